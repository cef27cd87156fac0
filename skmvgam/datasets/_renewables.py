"""Simulated power of wind and solar plants."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils import Bunch

from skmvgam._input.parameters import check_integer, random_generator
from skmvgam.datasets._weather import STEPS_PER_DAY, persistent_noise, simulate_weather
from skmvgam.preprocessing import CalendarFeatures


def make_renewables(
    n_days: int = 365, *, n_wind: int = 3, n_solar: int = 2, random_state: Any = 0
) -> Bunch:
    """Simulate the half-hourly power of wind and solar plants, from 1 January 2022.

    Power follows the weather, of which ``X`` has a forecast whose errors persist and are alike at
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
    for name, value, least in (
        ("n_days", n_days, 1),
        ("n_wind", n_wind, 0),
        ("n_solar", n_solar, 0),
    ):
        check_integer(name, value, least)
    check_integer("n_wind + n_solar", n_wind + n_solar, 1)
    names = [*(f"W{j + 1}" for j in range(n_wind)), *(f"S{j + 1}" for j in range(n_solar))]
    rng, is_wind = random_generator(random_state), np.arange(len(names)) < n_wind
    times = pd.date_range("2022-01-01", periods=n_days * STEPS_PER_DAY, freq="30min", name="time")
    calendar = CalendarFeatures().fit_transform(pd.DataFrame(index=times))[["tod", "doy"]]
    weather, shape = simulate_weather(calendar, 1.0 - is_wind, rng), (len(times), len(names))
    errors = persistent_noise(rng, shape, days=0.2) * np.where(is_wind, 1, -1)
    speed = weather["wsp100"] + (1 + 0.08 * weather["wsp100"]) * errors
    wind = 1.08 * expit((speed - 9) / 1.8) - 0.04
    sun = 1.4 * weather["irr"] / 1000 * np.exp(0.3 * errors) - 0.01
    quarters = np.arange(len(times))[:, None] // (90 * STEPS_PER_DAY)
    capacity = np.round(100 + 40 * np.sin(2.4 * np.arange(len(names)))) + 5.0 * quarters
    y = pd.DataFrame(capacity * np.clip(np.where(is_wind, wind, sun), 0, 1), times, names)
    columns = {
        "capacity_": capacity,
        "weather_": np.where(is_wind, weather["wsp100"], weather["irr"]),
    }
    X = calendar.join([pd.DataFrame(v, times, names).add_prefix(k) for k, v in columns.items()])
    return Bunch(X=X, y=y, data=X, target=y)
