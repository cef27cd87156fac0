"""Fit the models: formulas and tables go in, and fits of named predictors come out."""
