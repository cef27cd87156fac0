"""The formulas that ``"auto"`` stands for in a forecaster. They depend on no column's name."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from skmvgam._forecaster.data.calendar import (
    RECURRING,
    SPECIAL_DAYS,
    SUMMER_TIME,
    Named,
    RowCalendar,
)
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


class _Covariates(NamedTuple):
    """The names of the covariates, by the kind of term that each can have."""

    factors: list[str]
    #: Numbers that only rise or only fall.
    growing: list[str]
    #: Other numbers, with enough distinct values for a smooth and with too few.
    smooth: list[str]
    linear: list[str]


def _n_values(column: Array | Factor) -> int:
    if isinstance(column, Factor):
        return len(column.present())
    return len(np.unique(column))


def _cost(terms: list[_Term]) -> int:
    return sum(term.n_coefficients for term in terms)


def _joined(texts: list[str]) -> str:
    return " + ".join(texts) or "1"


def _are_correlated(ranks: Array, other_ranks: Array) -> bool:
    """Tell whether two columns of ranks are nearly in the same order, or in the reverse."""
    correlation = np.corrcoef(ranks, other_ranks)[0, 1]
    return bool(abs(correlation) > _SAME_RANKS)


def _follows_time(values: Array | Factor) -> bool:
    """Tell whether a covariate only rises or only falls, as an installed capacity does."""
    if isinstance(values, Factor) or _n_values(values) < _VALUES_FOR_SMOOTH:
        return False
    return _are_correlated(rankdata(values), np.arange(len(values)))


def repeats_calendar(values: Array | Factor, dates: Named) -> bool:
    """Tell whether a covariate is the hour or the day, which the calendar has already."""
    if _follows_time(values):
        # Within one year the day of the year does so too, and only its values tell it apart.
        for column in filter(_follows_time, dates.values()):
            differences = np.abs(np.asarray(values) - column)
            if differences.max() <= 1:
                return True
        return False

    given = values.codes if isinstance(values, Factor) else values
    ranks = rankdata(given)
    for column in dates.values():
        own = column.codes if isinstance(column, Factor) else column
        if isinstance(values, Factor) and isinstance(column, Factor):
            # Two factors are the same if their levels pair off one to one.
            pair_codes = own * len(values.levels) + given
            n_pairs = len(np.unique(pair_codes))
            if n_pairs == _n_values(column) == _n_values(values):
                return True
        elif np.ptp(own) and _are_correlated(ranks, rankdata(own)):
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
        by_option = f", by={by}" if by else ""
        return f's({self._names["tod"]}, bs="cc", period=24, k={k}{by_option})'

    def _flags(self) -> list[str]:
        """Return the columns of special days that are set in enough rows."""
        flags = []
        for own_name in (*SPECIAL_DAYS, "n_holidays"):
            name = self._names[own_name]
            column = self._columns.get(name)
            if column is None:
                continue
            n_set = np.count_nonzero(np.asarray(column))
            if n_set >= _ROWS_FOR_FLAG:
                flags.append(name)
        return flags

    def _calendar_terms(self) -> Iterator[_Term]:
        """Yield the terms of the calendar, the most needed first."""
        yield from self._day_and_week()
        yield from self._season_and_trend()
        if self._varies(RECURRING):
            name = self._names[RECURRING]
            yield _Term(f's({name}, bs="re")', _n_values(self._columns[name]))
        for name in self._flags():
            yield _Term(name, 1)
        if self._has_daily_smooth():
            yield from self._changes_of_daily_shape()

    def _day_and_week(self) -> Iterator[_Term]:
        """Yield the effects of the time of day, and of the kind of day."""
        calendar = self._calendar
        names = self._names
        if self._has_daily_smooth():
            size = min(self._n_times_of_day(), 48)
            yield _Term(self._daily_shape(48), size)
        elif calendar.is_within_days and self._varies("tod"):
            yield _Term(f"C({names['tod']})", self._n_times_of_day())

        of_day = "daykind" if calendar.is_within_days else "daytype"
        has_week = calendar.step_in_days <= 1 and self._n_days >= _DAYS_FOR_WEEK
        if has_week and self._varies(of_day):
            name = names[of_day]
            n_kinds = _n_values(self._columns[name])
            yield _Term(name, n_kinds - 1)

    def _season_and_trend(self) -> Iterator[_Term]:
        """Yield the smooths of the day of the year and of time, if the history is long enough."""
        calendar = self._calendar
        names = self._names
        has_season = self._n_days >= _DAYS_FOR_SEASON and calendar.step_in_days < 100
        if has_season:
            steps_per_year = round(365 / calendar.step_in_days)
            most = 12 if calendar.is_within_days else 20
            affordable = self._n_rows // _ROWS_PER_COEFFICIENT
            k = max(min(steps_per_year, most, affordable), 4)
            yield _Term(f's({names["doy"]}, bs="cc", period=366, k={k})', k - 2)

        days_per_bend = _DAYS_PER_SLOW_BEND if has_season else _DAYS_PER_BEND
        n_bends = np.nan_to_num(self._n_days / days_per_bend, nan=_MOST_BENDS)
        k = int(min(n_bends + 3, _MOST_BENDS, self._n_rows / _ROWS_PER_BEND))
        if k >= 3:
            # It only keeps drift out of the other terms, so it does not count against them.
            yield _Term(f"s({names['trend']}, k={k})", 0)

    def _changes_of_daily_shape(self) -> Iterator[_Term]:
        """Yield how the daily shape differs by the kind of day, the season and summer time."""
        names = self._names
        n_times = self._n_times_of_day()
        if self._n_days >= _DAYS_FOR_SHAPES and self._varies("daykind"):
            daykind = names["daykind"]
            n_kinds = _n_values(self._columns[daykind])
            size = n_kinds * (min(n_times, 24) - 2)
            yield _Term(self._daily_shape(24, by=daykind), size)
        if self._n_days >= _DAYS_FOR_SEASONAL_SHAPE:
            yield self._seasonal_shape(12)
        if SUMMER_TIME in names and self._varies(SUMMER_TIME):
            # Timers and the sun ignore the clock, so part of the daily shape jumps when it changes.
            shape = self._daily_shape(48, by=names[SUMMER_TIME])
            yield _Term(shape, min(n_times, 48))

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
            shape = self._daily_shape(8, by=quote(name))
            terms.append(_Term(shape, 8))
        elif self._calendar.is_daily and self._varies("daytype"):
            daytype = self._names["daytype"]
            shape = f's({daytype}, bs="re", by={quote(name)})'
            terms.append(_Term(shape, _n_values(self._columns[daytype])))
        return terms

    def _by_kind(self, covariates: list[str]) -> _Covariates:
        """Sort the covariates by the kind of term that each can have."""
        kinds = _Covariates(factors=[], growing=[], smooth=[], linear=[])
        for name in covariates:
            column = self._columns[name]
            if isinstance(column, Factor):
                kinds.factors.append(name)
            elif _follows_time(column):
                kinds.growing.append(name)
            elif _n_values(column) >= _VALUES_FOR_SMOOTH:
                kinds.smooth.append(name)
            else:
                kinds.linear.append(name)
        return kinds

    def _further_terms(self, kinds: _Covariates) -> list[list[_Term]]:
        """Return the terms beyond the main effects, as groups in order of priority."""
        smooth = kinds.smooth
        discrete = kinds.linear + kinds.factors
        flags = [name for name in discrete if _n_values(self._columns[name]) == 2]
        running = [name + ending for name in smooth for ending in SMOOTHED]
        pairs = combinations(map(quote, smooth), 2)
        return [
            [term for name in kinds.growing for term in self._scaled_by(name, smooth)],
            # An event, such as a shutdown, has a daily or weekly shape of its own.
            [term for name in flags for term in self._scaled_by(name, [])],
            [_Term(f"s({quote(name)}, k=6)", 5) for name in running],
            [term for name in smooth for term in self._by_hour(name)],
            [_Term(f"ti({first}, {second}, k=5)", 16) for first, second in pairs],
            [term for name in running for term in self._by_hour(name)],
        ]

    def _covariate_terms(self, covariates: list[str], budget: int) -> list[_Term]:
        """Give all the covariates the same kinds of term, one kind after another, as rows allow."""
        kinds = self._by_kind(covariates)
        plain = []
        for name in kinds.factors:
            n_levels = _n_values(self._columns[name])
            plain.append(_Term(f's({quote(name)}, bs="re")', n_levels))
        plain += [_Term(quote(name), 1) for name in kinds.linear]

        for k in (10, 5):
            smooths = [_Term(f"s({quote(name)}, k={k})", k - 1) for name in kinds.smooth]
            terms = plain + smooths
            if _cost(terms) <= budget:
                break
        else:
            # Even small smooths cost too much, so all the effects are linear, or there are none.
            linear = plain + [_Term(quote(name), 1) for name in kinds.smooth]
            affordable = max(budget, self._n_rows // _ROWS_PER_COEFFICIENT)
            return linear if _cost(linear) <= affordable else []

        # Neighbouring rows say much the same, so these terms need more of them.
        affordable = min(budget, self._n_rows // _VALUES_FOR_SMOOTH)
        for further in self._further_terms(kinds):
            if _cost(terms + further) <= affordable:
                terms += further
        return terms

    def usable(self, covariates: list[str]) -> list[str]:
        """Return the covariates that vary, and are neither names of rows nor the calendar again."""
        of_calendar = [name for name in self._names.values() if name in self._columns]
        dates = {name: self._columns[name] for name in of_calendar}
        # A promotion that has always been on one date may yet move.
        dates.pop(self._names[RECURRING], None)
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
            affordable = budget if terms else self._n_rows // 2
            if term.n_coefficients <= affordable:
                terms.append(term)
                budget -= term.n_coefficients
        terms += self._covariate_terms(covariates, min(budget, _MOST_FOR_COVARIATES))

        # A smooth of a covariate that follows time would be a trend, and be carried on. So that is
        # linear, and comes first, to have the slope that it shares with the trend.
        growing = [quote(name) for name in covariates if _follows_time(self._columns[name])]
        texts = [term.text for term in terms]
        return _joined(growing + texts)

    def variance(self, has_bounds: bool, n_leads: int) -> str:
        """Return the formula of the spread, relative to the size that recent errors suggest."""
        if self._n_rows < _ROWS_FOR_SOME_SPREAD:
            return "1"
        log_lead = f"log({self._names['lead']})"
        if self._n_rows < _ROWS_FOR_FULL_SPREAD:
            texts = [log_lead, "seasonal__{y}"]
            if has_bounds:
                texts.append("centre__{y}")
            return _joined(texts)

        texts = [f"s({log_lead}, k=5)"]
        if has_bounds:
            texts.append("s(centre__{y}, k=5)")
        for size in ("jumps__{y}", "swings__{y}", "seasonal__{y}"):
            texts += [size, f"{size}:{log_lead}"]
        texts += self._calendar_in_spread(n_leads)
        return _joined(texts)

    def _calendar_in_spread(self, n_leads: int) -> Iterator[str]:
        """Yield the calendar's terms in the formula of the spread."""
        names = self._names
        step_in_days = self._calendar.step_in_days
        if self._has_daily_smooth():
            yield self._daily_shape(12)
        if step_in_days <= 1:
            if self._varies("daykind"):
                yield names["daykind"]
            if names["christmas"] in self._flags():
                yield names["christmas"]

        # Recent errors show the spread of this season, and not that of the next.
        reaches_far = n_leads * step_in_days >= _FAR_DAYS
        if reaches_far and self._n_days >= _DAYS_FOR_SEASONAL_SPREAD:
            yield f's({names["doy"]}, bs="cc", period=366, k=8)'
            if self._has_daily_smooth():
                yield self._seasonal_shape(6).text

    def near_bounds(self) -> str:
        """Return the formula of the errors' location and skew, which a nearby bound distorts."""
        if self._n_rows < _ROWS_FOR_SOME_SPREAD:
            return "1"
        return "centre__{y}" if self._n_rows < _ROWS_FOR_FULL_SPREAD else "s(centre__{y}, k=6)"


def automatic_dependence(calendar: RowCalendar, n_rows: int, n_series: int) -> str:
    """Return the formula of the dependence. Errors that are further ahead have more in common."""
    has_few_series = 1 < n_series <= _MOST_SERIES_VARYING
    has_enough_rows = n_rows >= _ROWS_PER_SERIES_VARYING * n_series
    if has_few_series and has_enough_rows:
        return f"s(log({calendar.names['lead']}), k=4)"
    return "1"
