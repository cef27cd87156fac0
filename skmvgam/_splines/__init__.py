"""Spline bases and their penalties. Knows nothing of formulas or likelihoods."""
