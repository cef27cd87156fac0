"""`Forecaster`: from a raw table and a horizon to joint forecasts."""
