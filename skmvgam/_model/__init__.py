"""Fit the models: formulas and tables go in, and blocks of named predictors come out."""
