"""The mathematics of a forecast: distributions on plain arrays, with no names or row labels."""
