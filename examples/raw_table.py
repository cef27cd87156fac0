"""From a raw table to a picture of its forecast. The data are simulated, so nothing is fetched."""

from skmvgam import Forecaster, datasets, plotting

data = datasets.make_net_demand(n_days=90, n_regions=3)
weather, demand = data.X.filter(regex="^(temp|wsp100|irr)_"), data.y
model = Forecaster("36h").fit(weather[:-72], demand[:-72])
plotting.plot_forecast(model, weather[-72:], "R03", y=demand).figure.savefig("raw_table.png")
print("The forecast is in raw_table.png")
