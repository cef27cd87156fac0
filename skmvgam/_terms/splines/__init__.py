"""Piecewise polynomials and their penalties. Knows nothing of formulas or likelihoods."""
