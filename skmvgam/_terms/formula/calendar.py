"""Tell which columns are positions in a cycle and which are trends, and where the two get mixed.

A season, in this module, is a column that gives the time of year.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._terms.formula.syntax import Formula, Term
from skmvgam._utils.arrays import TINY, Array


class Cycle(NamedTuple):
    """How a calendar column wraps around."""

    period: float
    first: float  # the least value that such a column has
    is_season: bool  # whether the cycle is a year


_HOUR_OF_DAY = Cycle(period=24, first=0, is_season=False)
_DAY_OF_YEAR = Cycle(period=365.25, first=1, is_season=True)
_MONTH = Cycle(period=12, first=1, is_season=True)
# A column is known by its name, if its values fit. `CalendarFeatures` makes the first two.
_CYCLES = {
    "tod": _HOUR_OF_DAY,
    "doy": _DAY_OF_YEAR,
    "hour": _HOUR_OF_DAY,
    "day_of_year": _DAY_OF_YEAR,
    "dayofyear": _DAY_OF_YEAR,
    "month": _MONTH,
}
# A numeric column of this name is a trend, whatever its values.
_TREND = "trend"
# The year is cut into half-months, to tell which parts of it the rows have seen.
_PARTS_OF_A_YEAR = 24
# A trend is mistaken for the season if the time of year explains this share of it. That is so for
# histories of up to 18 months or so.
_CONFOUNDED = 0.5
# A column that time explains to within this share is a straight line in it, clock changes aside.
_STRAIGHT = 1e-4
# A straight continuation into the new year is harmless over this share of a year.
_SHORT_GAP = 1 / 8
# A column with fewer distinct values is a flag, even if it changes only once.
_FEWEST_TREND_VALUES = 3
# To save time, those values are counted in at most this many rows.
_SAMPLED_ROWS = 1000


class _Use(NamedTuple):
    """One place where a formula uses a column."""

    term: Term
    position: int  # among the term's atoms
    column: str


def _uses(formula: Formula) -> Iterator[_Use]:
    """Yield each use of a column in a formula, other than as an offset or a ``by``."""
    for term in formula.terms:
        if term.kind != "offset":
            for position, atom in enumerate(term.atoms):
                yield _Use(term, position, atom.variable.column)


def _is_cyclic(use: _Use) -> bool:
    """Tell whether the term gives this column a cyclic basis, through ``bs`` or ``xt``."""
    for _, values in use.term.options:
        # An option of s() has one value for all its variables.
        position = min(use.position, len(values) - 1)
        if values[position] == "cc":
            return True
    return False


def _is_monotone(values: Array, times: Array) -> bool:
    """Tell whether the values never fall, or never rise, as time goes on."""
    order = np.argsort(times, kind="stable")
    steps = np.diff(values[order])
    return bool((steps >= 0).all() or (steps <= 0).all())


class Calendar:
    """The training rows' numeric columns, seen against their times, if they have any.

    ``numbers`` returns the column of a given name, or None if it is absent or not numeric.
    """

    def __init__(self, numbers: Callable[[str], Array | None], times: Array | None) -> None:
        self._numbers = numbers
        self._times = times

    def cycle(self, name: str) -> Cycle | None:
        """Return the cycle that a column's name suggests, if its values fit that cycle."""
        cycle = _CYCLES.get(name.lower())
        if cycle is None:
            return None
        values = self._numbers(name)
        if values is None or np.isnan(values).all():
            return None

        # A fraction of the cycle, or a count of half-hours, has another period.
        low = np.nanmin(values)
        high = np.nanmax(values)
        is_within = low >= 0 and high <= np.ceil(cycle.period)
        is_fraction = high <= 1 and low != high
        return cycle if is_within and not is_fraction else None

    def seasons(self, names: Iterable[str]) -> list[str]:
        """Return those of the columns that give the time of year."""
        seasons = []
        for name in names:
            cycle = self.cycle(name)
            if cycle is not None and cycle.is_season:
                seasons.append(name)
        return seasons

    def _cycle_of_season(self, season: str) -> Cycle:
        cycle = self.cycle(season)
        assert cycle is not None
        return cycle

    def _part_of_year(self, season: str) -> Array:
        """Return the half-month of each row, ``(n,)``: from 0 to 23, or NaN if it is missing."""
        cycle = self._cycle_of_season(season)
        values = self._numbers(season)
        assert values is not None
        phase = np.mod((values - cycle.first) / cycle.period, 1)
        return np.floor(phase * _PARTS_OF_A_YEAR)

    def share_of_year(self, season: str) -> float:
        """Return the share of the year that the rows have seen."""
        n_seen = pd.Series(self._part_of_year(season)).nunique()
        # A column of months can reach only twelve of the parts.
        period = self._cycle_of_season(season).period
        return n_seen / min(_PARTS_OF_A_YEAR, period)

    def is_trend(self, name: str, beside_season: bool) -> bool:
        """Tell whether a column is a trend.

        It is if it is named "trend", or is a straight line in time. If there is a season as well,
        it is enough that the column only rises or only falls.
        """
        if self.cycle(name) is not None:
            return False
        values = self._numbers(name)
        if values is None:
            return False
        if name == _TREND:
            return True
        if self._times is None:
            return False

        seen = np.isfinite(values)
        values = values[seen]
        times = self._times[seen] - self._times.min()
        stride = len(values) // _SAMPLED_ROWS + 1
        n_distinct = len(pd.unique(values[::stride]))
        if n_distinct < _FEWEST_TREND_VALUES or not np.ptp(times):
            return False

        correlation = np.corrcoef(values, times)[0, 1]
        if correlation**2 > 1 - _STRAIGHT:
            return True
        return beside_season and _is_monotone(values, times)

    def confounds(self, trend: str, season: str) -> bool:
        """Tell whether the history is too short to tell a trend from a season."""
        values = self._numbers(trend)
        assert values is not None
        parts = self._part_of_year(season)
        is_known = ~np.isnan(values + parts)
        if not is_known.any():
            return False

        values = values[is_known]
        parts = parts[is_known].astype(int)
        seasonal_means = np.bincount(parts, values)[parts] / np.bincount(parts)[parts]
        explained = seasonal_means.var() / max(values.var(), TINY)
        return float(explained) > _CONFOUNDED

    def notes(self, formula: Formula) -> Iterator[str]:
        """Yield a warning for each unsafe way in which the user's formula for a mean uses time."""
        uses = list(_uses(formula))
        columns = dict.fromkeys(use.column for use in uses)
        for season in self.seasons(columns):
            for use in uses:
                if use.column == season:
                    yield from self._new_year_notes(use)
                elif self.is_trend(use.column, beside_season=True):
                    yield from self._trend_notes(use, season)

    def _trend_notes(self, use: _Use, season: str) -> Iterator[str]:
        """Yield a warning if this use of a trend can be mistaken for the season."""
        trend = use.column
        if self.confounds(trend, season):
            yield (
                f"The history is too short to tell the trend {trend!r} from the season {season!r}. "
                "They can cancel in training, and then drift far apart in forecasts. Leave the "
                "trend out until there are about two years."
            )
        elif use.term.is_smooth:
            yield (
                f"A smooth of the trend {trend!r} can imitate the season {season!r}, and forecasts "
                "continue its last slope. Make the trend linear."
            )

    def _new_year_notes(self, use: _Use) -> Iterator[str]:
        """Yield a warning if a smooth of a season will soon meet the unseen start of a year."""
        if not use.term.is_smooth or _is_cyclic(use):
            return

        # The earliest and the latest time of year in the rows, as shares of the year.
        season = use.column
        parts = self._part_of_year(season)
        earliest = np.nanmin(parts) / _PARTS_OF_A_YEAR
        latest = (np.nanmax(parts) + 1) / _PARTS_OF_A_YEAR

        misses_start = earliest > _SHORT_GAP
        nears_end = latest > 1 - 2 * _SHORT_GAP
        if misses_start and nears_end:
            period = self._cycle_of_season(season).period
            yield (
                f"The training rows have no {season!r} near the start of the year, so a smooth of "
                f'it will jump at the new year. Give it bs="cc", period={period}.'
            )
