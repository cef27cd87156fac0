"""The formulas that ``"auto"`` stands for in a forecaster. They depend on no column's name."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from skmvgam._forecaster.data.calendar import SPECIAL_DAYS, SUMMER_TIME, Named, RowCalendar
from skmvgam._forecaster.data.covariates import SMOOTHED
from skmvgam._input.columns import Factor
from skmvgam._terms.bases.variables import quote
from skmvgam._utils.arrays import Array

# A mean gets a coefficient for this many outcomes, and no more than this many for its covariates.
_ROWS_PER_COEFFICIENT = 3
_MOST_FOR_COVARIATES = 400
# Days of history that are needed for the kinds of day, for their own daily shapes, for the season's
# effect on the daily shape, and to tell the season itself from the trend.
_DAYS_FOR_WEEK = 13
_DAYS_FOR_SHAPES = 20
_DAYS_FOR_SEASONAL_SHAPE = 270
_DAYS_FOR_SEASON = 700
# The trend gets a coefficient for this many days; and beside a season, for this many.
_DAYS_PER_BEND = 45
_DAYS_PER_SLOW_BEND = 240
_MOST_BENDS = 20
_ROWS_PER_BEND = 8
# A flag needs this many rows, and a smooth this many distinct values.
_ROWS_FOR_FLAG = 3
_VALUES_FOR_SMOOTH = 12
# A covariate repeats a column of the calendar if their ranks are correlated by more than this.
_SAME_RANKS = 0.999
# Outcomes that are needed before a spread follows the forecast, and before it follows all else.
_ROWS_FOR_SOME_SPREAD = 150
_ROWS_FOR_FULL_SPREAD = 1500
# A horizon of this many days reaches into another season. That season's own spread takes three
# years to learn: from two, it is only how far the one year was from the other.
_FAR_DAYS = 14
_DAYS_FOR_SEASONAL_SPREAD = 1050
# The dependence varies only among this many series or fewer, with this many outcomes for each.
_MOST_SERIES_VARYING = 20
_ROWS_PER_SERIES_VARYING = 500


class _Term(NamedTuple):
    text: str
    n_coefficients: int


def _n_values(column: Array | Factor) -> int:
    return len(column.present()) if isinstance(column, Factor) else len(np.unique(column))


def _cost(terms: list[_Term]) -> int:
    return sum(term.n_coefficients for term in terms)


def _joined(texts: list[str]) -> str:
    return " + ".join(texts) or "1"


def _follows_time(values: Array | Factor) -> bool:
    """Tell whether a covariate only rises or only falls, as an installed capacity does."""
    if isinstance(values, Factor) or _n_values(values) < _VALUES_FOR_SMOOTH:
        return False
    return bool(abs(np.corrcoef(rankdata(values), np.arange(len(values)))[0, 1]) > _SAME_RANKS)


def repeats_calendar(values: Array | Factor, dates: Named) -> bool:
    """Tell whether a covariate is the hour or the day, which the calendar has already."""
    if _follows_time(values):
        # Within one year the day of the year does so too, and only its values tell it apart.
        return any(
            _follows_time(column) and np.abs(np.asarray(values) - column).max() <= 1
            for column in dates.values()
        )
    given = values.codes if isinstance(values, Factor) else values
    ranks = rankdata(given)
    for column in dates.values():
        own = column.codes if isinstance(column, Factor) else column
        if isinstance(values, Factor) and isinstance(column, Factor):
            n_pairs = len(np.unique(own * len(values.levels) + given))
            if n_pairs == _n_values(column) == _n_values(values):
                return True
        elif np.ptp(own) and abs(np.corrcoef(ranks, rankdata(own))[0, 1]) > _SAME_RANKS:
            return True
    return False


class AutomaticFormulas:
    """Writes the formulas of one series, from the columns in the rows that have its outcomes."""

    def __init__(self, calendar: RowCalendar, columns: Named, positions: Array) -> None:
        self._calendar = calendar
        self._columns = columns
        self._names = calendar.names
        self._n_rows = len(positions)
        self._n_days = (np.ptp(positions) + 1) * calendar.step_in_days

    def _varies(self, own_name: str) -> bool:
        column = self._columns.get(self._names[own_name])
        return column is not None and _n_values(column) > 1

    def _has_daily_smooth(self) -> bool:
        return self._calendar.is_within_days and self._n_times_of_day() >= 4

    def _n_times_of_day(self) -> int:
        return _n_values(self._columns[self._names["tod"]])

    def _daily_shape(self, most: int, by: str = "") -> str:
        k = min(self._n_times_of_day(), most)
        return f's({self._names["tod"]}, bs="cc", period=24, k={k}{by and f", by={by}"})'

    def _flags(self) -> list[str]:
        names = [self._names[name] for name in (*SPECIAL_DAYS, "n_holidays")]
        present = [name for name in names if self._columns.get(name) is not None]
        return [
            n for n in present if np.count_nonzero(np.asarray(self._columns[n])) >= _ROWS_FOR_FLAG
        ]

    def _calendar_terms(self) -> Iterator[_Term]:
        """Yield the terms of the calendar, the most needed first."""
        calendar = self._calendar
        names = self._names
        if self._has_daily_smooth():
            yield _Term(self._daily_shape(48), min(self._n_times_of_day(), 48))
        elif calendar.is_within_days and self._varies("tod"):
            yield _Term(f"C({names['tod']})", self._n_times_of_day())

        of_day = "daykind" if calendar.is_within_days else "daytype"
        has_week = calendar.step_in_days <= 1 and self._n_days >= _DAYS_FOR_WEEK
        if has_week and self._varies(of_day):
            yield _Term(names[of_day], _n_values(self._columns[names[of_day]]) - 1)

        has_season = self._n_days >= _DAYS_FOR_SEASON and calendar.step_in_days < 100
        if has_season:
            k = min(round(365 / calendar.step_in_days), 12 if calendar.is_within_days else 20)
            k = max(min(k, self._n_rows // _ROWS_PER_COEFFICIENT), 4)
            yield _Term(f's({names["doy"]}, bs="cc", period=366, k={k})', k - 2)

        days_per_bend = _DAYS_PER_SLOW_BEND if has_season else _DAYS_PER_BEND
        n_bends = np.nan_to_num(self._n_days / days_per_bend, nan=_MOST_BENDS)
        k = int(min(n_bends + 3, _MOST_BENDS, self._n_rows / _ROWS_PER_BEND))
        if k >= 3:
            # It only keeps drift out of the other terms, so it does not count against them.
            yield _Term(f"s({names['trend']}, k={k})", 0)

        yield from (_Term(name, 1) for name in self._flags())
        if (
            self._has_daily_smooth()
            and self._n_days >= _DAYS_FOR_SHAPES
            and self._varies("daykind")
        ):
            n_kinds = _n_values(self._columns[names["daykind"]])
            size = n_kinds * (min(self._n_times_of_day(), 24) - 2)
            yield _Term(self._daily_shape(24, by=names["daykind"]), size)
        if self._has_daily_smooth() and self._n_days >= _DAYS_FOR_SEASONAL_SHAPE:
            yield self._seasonal_shape(12)
        if self._has_daily_smooth() and SUMMER_TIME in names and self._varies(SUMMER_TIME):
            # Timers and the sun ignore the clock, so part of the daily shape jumps when it changes.
            size = min(self._n_times_of_day(), 48)
            yield _Term(self._daily_shape(48, by=names[SUMMER_TIME]), size)

    def _seasonal_shape(self, k: int) -> _Term:
        names = self._names
        k = min(self._n_times_of_day(), k)
        text = f'ti({names["doy"]}, {names["tod"]}, bs="cc", period=(366, 24), k=(6, {k}))'
        return _Term(text, 4 * (k - 2))

    def _by_hour(self, name: str) -> list[_Term]:
        if not self._has_daily_smooth():
            return []
        k = min(self._n_times_of_day(), 6)
        text = f'ti({quote(name)}, {self._names["tod"]}, bs=("cr", "cc"), period=24, k=(5, {k}))'
        return [_Term(text, 4 * (k - 2))]

    def _scaled_by(self, name: str, smooth: list[str]) -> list[_Term]:
        """Return the effects that a covariate such as a capacity may multiply."""
        terms = [_Term(f"s({quote(other)}, by={quote(name)}, k=5)", 5) for other in smooth]
        if self._has_daily_smooth():
            terms.append(_Term(self._daily_shape(8, by=quote(name)), 8))
        return terms

    def _covariate_terms(self, covariates: list[str], budget: int) -> list[_Term]:
        """Give all the covariates the same kinds of term, one kind after another, as rows allow."""
        factors = [name for name in covariates if isinstance(self._columns[name], Factor)]
        numbers = [name for name in covariates if name not in factors]
        growing = [name for name in numbers if _follows_time(self._columns[name])]
        numbers = [name for name in numbers if name not in growing]
        smooth = [name for name in numbers if _n_values(self._columns[name]) >= _VALUES_FOR_SMOOTH]
        flags = [name for name in numbers if _n_values(self._columns[name]) == 2]
        plain = [
            _Term(f's({quote(name)}, bs="re")', _n_values(self._columns[name])) for name in factors
        ]
        plain += [_Term(quote(name), 1) for name in numbers if name not in smooth]

        for k in (10, 5):
            terms = plain + [_Term(f"s({quote(name)}, k={k})", k - 1) for name in smooth]
            if _cost(terms) <= budget:
                break
        else:
            linear = plain + [_Term(quote(name), 1) for name in smooth]
            return (
                linear
                if _cost(linear) <= max(budget, self._n_rows // _ROWS_PER_COEFFICIENT)
                else []
            )

        running = [name + ending for name in smooth for ending in SMOOTHED]
        pairs = combinations(map(quote, smooth), 2)
        further_kinds = [
            [term for name in growing for term in self._scaled_by(name, smooth)],
            # An event, such as a shutdown, has a daily shape of its own.
            [term for name in flags for term in self._scaled_by(name, [])],
            [_Term(f"s({quote(name)}, k=6)", 5) for name in running],
            [term for name in smooth for term in self._by_hour(name)],
            [_Term(f"ti({first}, {second}, k=5)", 16) for first, second in pairs],
            [term for name in running for term in self._by_hour(name)],
        ]
        for further in further_kinds:
            # Neighbouring rows say much the same, so these terms need more of them.
            if _cost(terms + further) <= min(budget, self._n_rows // _VALUES_FOR_SMOOTH):
                terms += further
        return terms

    def usable(self, covariates: list[str]) -> list[str]:
        """Return the covariates that vary, and are neither names of rows nor the calendar again."""
        dates = {
            name: self._columns[name] for name in self._names.values() if name in self._columns
        }
        usable = []
        for name in covariates:
            column = self._columns[name]
            is_name = isinstance(column, Factor) and column.is_identifier()
            if _n_values(column) > 1 and not is_name and not repeats_calendar(column, dates):
                usable.append(name)
        return usable

    def mean(self, covariates: list[str]) -> str:
        """Return the mean's formula, with as many terms as the rows can support."""
        budget = self._n_rows // _ROWS_PER_COEFFICIENT
        terms: list[_Term] = []
        for term in self._calendar_terms():
            # A cycle is worth having even if it has been seen only twice.
            if term.n_coefficients <= (budget if terms else self._n_rows // 2):
                terms.append(term)
                budget -= term.n_coefficients
        terms += self._covariate_terms(covariates, min(budget, _MOST_FOR_COVARIATES))
        # A smooth of a covariate that follows time would be a trend, and be carried on. So that is
        # linear, and comes first, to have the slope that it shares with the trend.
        growing = [quote(name) for name in covariates if _follows_time(self._columns[name])]
        return _joined([*growing, *(term.text for term in terms)])

    def variance(self, has_bounds: bool, n_leads: int) -> str:
        """Return the formula of the spread, relative to the size that recent errors suggest."""
        if self._n_rows < _ROWS_FOR_SOME_SPREAD:
            return "1"
        names = self._names
        log_lead = f"log({names['lead']})"
        if self._n_rows < _ROWS_FOR_FULL_SPREAD:
            return _joined([log_lead, "seasonal__{y}", *["centre__{y}"] * has_bounds])

        texts = [f"s({log_lead}, k=5)", *["s(centre__{y}, k=5)"] * has_bounds]
        for size in ("jumps__{y}", "swings__{y}", "seasonal__{y}"):
            texts += [size, f"{size}:{log_lead}"]
        if self._has_daily_smooth():
            texts.append(self._daily_shape(12))
        if self._calendar.step_in_days <= 1:
            texts += [names["daykind"]] if self._varies("daykind") else []
            texts += [name for name in self._flags() if name == names["christmas"]]
        # Recent errors show the spread of this season, and not that of the next.
        if (
            self._n_days >= _DAYS_FOR_SEASONAL_SPREAD
            and n_leads * self._calendar.step_in_days >= _FAR_DAYS
        ):
            texts.append(f's({names["doy"]}, bs="cc", period=366, k=8)')
            texts += [self._seasonal_shape(6).text] if self._has_daily_smooth() else []
        return _joined(texts)

    def near_bounds(self) -> str:
        """Return the formula of the errors' location and skew, which a nearby bound distorts."""
        if self._n_rows < _ROWS_FOR_SOME_SPREAD:
            return "1"
        return "centre__{y}" if self._n_rows < _ROWS_FOR_FULL_SPREAD else "s(centre__{y}, k=6)"


def automatic_dependence(calendar: RowCalendar, n_rows: int, n_series: int) -> str:
    """Return the formula of the dependence. Errors that are further ahead have more in common."""
    varies = 1 < n_series <= _MOST_SERIES_VARYING and n_rows >= _ROWS_PER_SERIES_VARYING * n_series
    return f"s(log({calendar.names['lead']}), k=4)" if varies else "1"
