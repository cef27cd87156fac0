"""The first stage of a fit: the mean of each response."""
