"""Simulated power of wind and solar plants."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils import Bunch

from skmvgam._input.parameters import check_integer, random_generator
from skmvgam._utils.arrays import Array
from skmvgam.datasets._weather import (
    STEPS_PER_DAY,
    half_hours,
    persistent_noise,
    simulate_weather,
    uneven_sizes,
)
from skmvgam.preprocessing import CalendarFeatures


def _wind_share(forecast_speed: Array, errors: Array) -> Array:
    """Return wind power over capacity, ``(n, d)``, before it is clipped to [0, 1].

    The power curve overshoots at both ends, so that clipping leaves a point mass on each.
    """
    error_scale = 1 + 0.08 * forecast_speed
    speed = forecast_speed + error_scale * errors
    return 1.08 * expit((speed - 9) / 1.8) - 0.04


def _solar_share(forecast_irradiance: Array, errors: Array) -> Array:
    """Return solar power over capacity, ``(n, d)``, before it is clipped to [0, 1]."""
    forecast_share = 1.4 * forecast_irradiance / 1000
    return forecast_share * np.exp(0.3 * errors) - 0.01


def _capacity(n_rows: int, n_plants: int) -> Array:
    """Return each plant's capacity in MW, ``(n_rows, n_plants)``. It grows every 90 days."""
    initial = np.round(uneven_sizes(n_plants, mean=100, amplitude=40, phase=0))
    rows_per_quarter = 90 * STEPS_PER_DAY
    quarters = np.arange(n_rows) // rows_per_quarter
    return initial + 5.0 * quarters[:, None]


def make_renewables(
    n_days: int = 365, *, n_wind: int = 3, n_solar: int = 2, random_state: Any = 0
) -> Bunch:
    """Simulate the half-hourly power of wind and solar plants, from 1 January 2022.

    Power follows the weather, of which ``X`` has a forecast whose errors persist and correlate at
    neighbouring plants. Wind power is exactly zero in a calm and exactly the capacity in a gale,
    and solar power is zero at night. Capacities grow in steps.

    Parameters
    ----------
    n_days : int, default=365
        The number of days.
    n_wind, n_solar : int, default=3 and 2
        The numbers of plants, named ``W1, W2, ...`` and ``S1, S2, ...``.
    random_state : int, Generator, RandomState or None, default=0
        The seed.

    Returns
    -------
    Bunch
        ``X`` (also ``data``) : DataFrame of shape (48 * n_days, 2 + 2 * (n_wind + n_solar))
            Indexed by time. ``tod``, ``doy``, and for each plant ``capacity_`` (MW) and
            ``weather_``, the forecast wind speed (m/s) or irradiance (W/m²).
        ``y`` (also ``target``) : DataFrame of shape (48 * n_days, n_wind + n_solar)
            Power in MW.

    Examples
    --------
    >>> from skmvgam.datasets import make_renewables
    >>> data = make_renewables(n_days=7)
    >>> list(data.y), float(data.y["S1"].min())
    (['W1', 'W2', 'W3', 'S1', 'S2'], 0.0)
    """
    check_integer("n_days", n_days, 1)
    check_integer("n_wind", n_wind, 0)
    check_integer("n_solar", n_solar, 0)
    check_integer("n_wind + n_solar", n_wind + n_solar, 1)
    rng = random_generator(random_state)

    names = [f"W{j + 1}" for j in range(n_wind)]
    names += [f"S{j + 1}" for j in range(n_solar)]
    n_plants = len(names)
    is_wind = np.arange(n_plants) < n_wind
    n_rows = n_days * STEPS_PER_DAY
    times = half_hours("2022-01-01", n_rows)
    calendar = CalendarFeatures().fit_transform(pd.DataFrame(index=times))
    calendar = calendar[["tod", "doy"]]

    # The wind plants are in the windy north, and the solar plants in the sunny south.
    southness = np.where(is_wind, 0.0, 1.0)
    weather = simulate_weather(calendar, southness, rng)
    speed = weather["wsp100"]
    irradiance = weather["irr"]

    # With opposite signs, more wind than was forecast goes with less sun.
    signs = np.where(is_wind, 1, -1)
    shape = (n_rows, n_plants)
    errors = persistent_noise(rng, shape, days=0.2) * signs
    wind = _wind_share(speed, errors)
    solar = _solar_share(irradiance, errors)
    share = np.where(is_wind, wind, solar)
    capacity = _capacity(n_rows, n_plants)
    power = capacity * np.clip(share, 0, 1)
    forecast = np.where(is_wind, speed, irradiance)

    def by_plant(values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, index=times, columns=names)

    y = by_plant(power)
    capacities = by_plant(capacity).add_prefix("capacity_")
    forecasts = by_plant(forecast).add_prefix("weather_")
    X = calendar.join([capacities, forecasts])
    return Bunch(X=X, y=y, data=X, target=y)
