"""The tables on which forecasters are compared: two that `datasets` fetches, and your own."""

import re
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


def on_grid(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for every step. A row that is given twice counts once, and none is lost."""
    is_copy = table.reset_index(allow_duplicates=True).duplicated().to_numpy()
    table = table[~is_copy].sort_index()
    times = table.index.to_series()
    if table.index.has_duplicates:
        raise ValueError(
            f"The time {times[times.duplicated()].iloc[0]} has several rows. Keep one, or if "
            "clocks went back then, pass --local and the zone, as in --tz Europe/Berlin."
        )
    step = times.diff().mode()[0]
    phase = (times - times.iloc[0]) % step
    strays = times[phase != phase.mode()[0]]
    if len(strays):
        raise ValueError(
            f"{len(strays)} time(s), such as {strays.iloc[0]}, are off the others' steps of "
            f"{step}. Correct or delete those rows."
        )
    return table.asfreq(step)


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
    numeric = list(table.select_dtypes("number"))
    for own in series:
        if own not in numeric:
            raise ValueError(f"{own!r} is no column of numbers. Choose --series from {numeric}.")
    table = on_grid(table)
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


def _read_times(text: pd.Index, zone: str | None, is_local: bool, form: str) -> pd.DatetimeIndex:
    instants = pd.to_datetime(text, format=form, utc=True, errors="coerce")
    if instants.hasnans:
        raise ValueError(
            f"{text[instants.isna()][0]!r} is no time in the format {form}. Correct it, or pass "
            'the format, as in --format "%d/%m/%Y %H:%M".'
        )
    offsets = text.str.extract(r":\d\d\s*(Z|[-+]\d\d:?\d*)$", expand=False).dropna()
    if zone is None:
        if is_local or offsets.nunique() > 1:
            raise ValueError("The times follow a local clock. Name it, as in --tz Europe/Berlin.")
        return pd.to_datetime(text, format=form)
    if is_local and offsets.empty:
        return instants.tz_localize(None).tz_localize(zone, ambiguous="infer")
    return instants.tz_convert(zone)


def read_table(path: Path, zone: str | None, is_local: bool, form: str) -> pd.DataFrame:
    """Read a CSV file whose first column has the times.

    With a ``zone``, naive times are in UTC, unless they are said to be local.
    """
    header, _, rows = path.read_text(errors="replace").partition("\n")
    separator = max(",;\t", key=header.count)
    decimal = "," if separator != "," and re.search(r"\d,\d", rows) else "."
    table = pd.read_csv(path, sep=separator, decimal=decimal, index_col=0, na_values="-")
    table = table[table.index.notna() | table.notna().any(axis=1)]
    if len(table) < 2:
        raise ValueError("The file has fewer than two rows.")
    return table.set_axis(_read_times(table.index.map(str), zone, is_local, form))
