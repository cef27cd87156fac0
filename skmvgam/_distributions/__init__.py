"""The mathematics of a forecast on arrays, and the labelled forecasts that users hold."""
