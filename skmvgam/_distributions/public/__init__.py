"""The forecasts that users hold: a law, with the names of its responses and its rows."""
