"""Correct a fitted model's forecasts from the errors seen since."""
