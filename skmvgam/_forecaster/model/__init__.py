"""A fitted forecaster, in the order of the data: rows, means, errors, correction, spread, law."""
