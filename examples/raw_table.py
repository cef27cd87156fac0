"""From a raw table of New York's hourly load to a plotted forecast. It downloads 3.5 MB once."""

from skmvgam import Forecaster, datasets, plotting

data = datasets.fetch_nyiso_load()
X, y = data.X[["forecast_N.Y.C.", "forecast_WEST"]], data.y[["N.Y.C.", "WEST"]]
model = Forecaster("36h", holidays="US", tz="America/New_York").fit(X, y[:"2018-12-16"])
plotting.plot_forecast(model, series="N.Y.C.", y=y).figure.savefig("forecast.png")
