"""Simulated tables of any size, and a stopwatch."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

YEAR = 8760


def hourly(n_rows: int, d: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Hourly loads that follow the hour and their own temperatures, with errors that persist."""
    rng = np.random.default_rng(0)
    hours = pd.date_range("2000", periods=n_rows, freq="h")
    names = [f"S{j}" for j in range(d)]

    def persistent(pole: float) -> np.ndarray:
        shocks = rng.normal(size=(n_rows, d)) + rng.normal(size=(n_rows, 1))
        return lfilter([np.sqrt(1 - pole**2)], [1, -pole], shocks, axis=0)

    turns = 2 * np.pi * np.arange(n_rows)[:, None]
    temperature = 12 - 8 * np.cos(turns / YEAR) + 3 * persistent(0.98)
    load = 100 + 10 * np.sin(turns / 24) + (temperature - 15) ** 2 / 10 + 2 * persistent(0.9)
    X = pd.DataFrame(temperature, hours, names).add_prefix("temp_")
    return X, pd.DataFrame(load, hours, names)


def monthly(n_rows: int, d: int) -> pd.DataFrame:
    """Random walks, each with a season of its own."""
    rng = np.random.default_rng(0)
    seasons = 10 * np.sin(np.arange(n_rows)[:, None] * np.pi / 6 + rng.random(d))
    values = 100 + seasons + rng.normal(size=(n_rows, d)).cumsum(axis=0)
    return pd.DataFrame(values, pd.date_range("2015", periods=n_rows, freq="MS")).add_prefix("S")


def cpu_seconds(call: Callable[[], Any]) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started
