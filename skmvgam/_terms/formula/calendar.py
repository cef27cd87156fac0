"""Tell which columns are positions in a cycle and which are trends, and where the two get mixed."""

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
    is_season: bool


# A column is known by its name, if its values fit. `CalendarFeatures` makes the first two.
_CYCLES = {
    "tod": Cycle(24, 0, False),
    "doy": Cycle(365.25, 1, True),
    "hour": Cycle(24, 0, False),
    "day_of_year": Cycle(365.25, 1, True),
    "dayofyear": Cycle(365.25, 1, True),
    "month": Cycle(12, 1, True),
}
_TREND = "trend"
_PARTS_OF_A_YEAR = 24
# A trend is mistaken for the season if the time of year explains this share of it. That is so for
# histories of up to 18 months or so.
_CONFOUNDED = 0.5
# A column that time explains to within this share is a straight line in it, clock changes aside.
_STRAIGHT = 1e-4
# A straight continuation into the new year is harmless over this share of a year.
_SHORT_GAP = 1 / 8


class Calendar:
    """The training rows' numeric columns, seen against their times, if they have any."""

    def __init__(self, numbers: Callable[[str], Array | None], times: Array | None) -> None:
        self._numbers, self._times = numbers, times

    def cycle(self, name: str) -> Cycle | None:
        cycle = _CYCLES.get(name.lower())
        if cycle is None or (values := self._numbers(name)) is None or np.isnan(values).all():
            return None
        low, high = np.nanmin(values), np.nanmax(values)
        # A fraction of the cycle, or a count of half-hours, has another period.
        fits = low >= 0 and high <= np.ceil(cycle.period) and (high > 1 or low == high)
        return cycle if fits else None

    def seasons(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if (cycle := self.cycle(name)) and cycle.is_season]

    def _part_of_year(self, season: str) -> Array:
        cycle, values = self.cycle(season), self._numbers(season)
        assert cycle is not None and values is not None
        return np.floor(np.mod((values - cycle.first) / cycle.period, 1) * _PARTS_OF_A_YEAR)

    def share_of_year(self, season: str) -> float:
        """How much of the year the rows have seen."""
        parts = pd.Series(self._part_of_year(season)).nunique()
        cycle = self.cycle(season)
        return parts / min(_PARTS_OF_A_YEAR, cycle.period if cycle else 1)

    def is_trend(self, name: str, beside_season: bool) -> bool:
        """By its name; as a straight line in time; or, beside a season, as one that never turns."""
        if self.cycle(name) or (values := self._numbers(name)) is None:
            return False
        if name == _TREND or self._times is None:
            return name == _TREND
        seen = np.isfinite(values)
        values, times = values[seen], self._times[seen] - self._times.min()
        if len(pd.unique(values[:: len(values) // 1000 + 1])) < 3 or not np.ptp(times):
            return False
        if np.corrcoef(values, times)[0, 1] ** 2 > 1 - _STRAIGHT:
            return True
        steps = np.diff(values[np.argsort(times, kind="stable")]) if beside_season else None
        return steps is not None and bool((steps >= 0).all() or (steps <= 0).all())

    def _explained(self, trend: str, season: str) -> float:
        values = pd.Series(self._numbers(trend))
        by_season = values.groupby(self._part_of_year(season)).transform("mean")
        return float(by_season.var() / max(values.var(), TINY))

    def confounds(self, trend: str, season: str) -> bool:
        """Whether the history is too short to tell the two apart."""
        return self._explained(trend, season) > _CONFOUNDED

    def notes(self, formula: Formula) -> Iterator[str]:
        """What is unsafe about the way that a written mean uses time."""
        terms = [term for term in formula.terms if term.kind != "offset"]
        uses = [
            (term, i, atom.variable.column) for term in terms for i, atom in enumerate(term.atoms)
        ]
        for season in self.seasons(dict.fromkeys(name for _, _, name in uses)):
            for term, i, name in uses:
                if name == season:
                    yield from self._new_year_notes(term, i, season)
                elif self.is_trend(name, beside_season=True):
                    yield from self._trend_notes(term, name, season)

    def _trend_notes(self, term: Term, trend: str, season: str) -> Iterator[str]:
        if self.confounds(trend, season):
            yield (
                f"The history is too short to tell the trend {trend!r} from the season {season!r}. "
                "They can cancel in training, and then drift far apart in forecasts. Leave the "
                "trend out until there are about two years."
            )
        elif term.is_smooth:
            yield (
                f"A smooth of the trend {trend!r} can imitate the season {season!r}, and forecasts "
                "continue its last slope. Make the trend linear."
            )

    def _new_year_notes(self, term: Term, i: int, season: str) -> Iterator[str]:
        parts, cycle = self._part_of_year(season), self.cycle(season)
        first, last = np.nanmin(parts) / _PARTS_OF_A_YEAR, (np.nanmax(parts) + 1) / _PARTS_OF_A_YEAR
        wraps = any(values[min(i, len(values) - 1)] == "cc" for _, values in term.options)
        if (
            cycle
            and term.is_smooth
            and not wraps
            and first > _SHORT_GAP
            and last > 1 - 2 * _SHORT_GAP
        ):
            yield (
                f"The training rows have no {season!r} near the start of the year, so a smooth of "
                f'it will jump at the new year. Give it bs="cc", period={cycle.period}.'
            )
