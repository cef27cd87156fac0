"""Laws of a latent Gaussian or t that goes through increasing maps, and perhaps bounds."""
