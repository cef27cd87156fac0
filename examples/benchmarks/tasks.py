"""The tables on which forecasters are compared: two that `datasets` fetches, and your own."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from skmvgam import datasets
from skmvgam.preprocessing import CalendarFeatures

LEVELS = np.array([0.05, *np.arange(1, 10) / 10, 0.95])
# The other regions and zones of these two tables took part in the forecaster's design.
US_REGIONS = ["NYIS", "MISO", "LGEE", "TVA", "CPLE", "SCEG", "FPC", "TEC"]
NEW_YORK_ZONES = ["CENTRL", "GENESE", "LONGIL", "MILLWD", "NORTH"]


@dataclass
class Task:
    """Both tables are on one grid. From the origin ``i``, the rows before ``i`` are known."""

    name: str
    X: pd.DataFrame
    y: pd.DataFrame
    horizon: int
    origins: np.ndarray
    holidays: str | None = None
    bounds: tuple[float, float] | None = None

    @property
    def day(self) -> int:
        """The number of rows in a day, and at least one."""
        return max(round(pd.Timedelta("1D") / (self.y.index[1] - self.y.index[0])), 1)

    def covariates_of(self, series: str) -> pd.DataFrame:
        """Return the series' own columns, the shared ones, and a flag for holidays."""
        others = tuple(f"_{name}" for name in self.y if name != series)
        own = self.X[[name for name in self.X if not name.endswith(others)]]
        own = own.rename(columns=lambda name: name.removesuffix(f"_{series}"))
        own = pd.get_dummies(own, dtype=float) if own.shape[1] else own
        if self.holidays:
            calendar = CalendarFeatures(holidays=self.holidays).fit_transform(self.y[[]])
            own = own.assign(holiday=(calendar["daytype"] == "Holiday").astype(float))
        return own

    def outcomes(self, origins: np.ndarray) -> np.ndarray:
        """Return ``(origins, horizon, series)``."""
        return self.y.to_numpy()[origins[:, None] + np.arange(self.horizon)]


def spread_evenly(first: int, last: int, n_origins: int) -> np.ndarray:
    """Return origins that fall on every hour and weekday in turn."""
    spacing = max((last - first) // n_origins, 1)
    while np.gcd(spacing, 24 * 7) > 1:
        spacing -= 1
    return np.arange(first, last + 1, spacing)[:n_origins]


def task_of(
    name: str,
    table: pd.DataFrame,
    series: list[str],
    test: str,
    horizon: int,
    n_origins: int,
    holidays: str | None = None,
    bounds: tuple[float, float] | None = None,
) -> Task:
    """The columns that are not among ``series`` are covariates. Testing starts at ``test``."""
    table = table.sort_index()
    table = table.asfreq(table.index.to_series().diff().mode()[0])
    first = table.index.searchsorted(pd.Timestamp(test, tz=table.index.tz))
    if not 0 < first <= len(table) - horizon:
        raise ValueError(f"The table has no rows before {test}, or no whole horizon after it.")
    origins = spread_evenly(first, len(table) - horizon, n_origins)
    return Task(name, table.drop(columns=series), table[series], horizon, origins, holidays, bounds)


def fetched(name: str, horizon: int, n_origins: int) -> Task:
    """Return US demand with observed temperatures, or New York's with the operator's forecasts."""
    fetch, series, prefix = {
        "us": (datasets.fetch_us_demand, US_REGIONS, "temp"),
        "new-york": (datasets.fetch_nyiso_load, NEW_YORK_ZONES, "forecast"),
    }[name]
    data = fetch()
    table = data.y[series].join(data.X[[f"{prefix}_{own}" for own in series]])
    table = table.tz_convert("America/New_York")
    return task_of(name, table, series, "2019", horizon, n_origins, holidays="US")


def read_table(path: Path, zone: str | None) -> pd.DataFrame:
    """Read a CSV file whose first column has the times. With a ``zone``, naive ones are UTC."""
    table = pd.read_csv(path, index_col=0)
    times = pd.to_datetime(table.index, utc=zone is not None)
    return table.set_axis(times if zone is None else times.tz_convert(zone))
