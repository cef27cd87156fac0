"""Find the dates on which daily or weekly series jump every time, such as paydays and Christmas.

A smooth of the season is too slow for those, and a level for every date would add noise to all the
others. So a date gets a level only if its outcomes stand out in nearly every turn of its cycle.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._input.columns import Factor
from skmvgam._utils.arrays import TINY, Array, grouped, known_quantiles, or_else

# A row is compared with the median of this many days, or weeks, around it.
_NEARBY_DAYS = 29
_NEARBY_WEEKS = 9
# A date must stand out by this many standard deviations, in at least this share of its turns.
_LEAST_SDS = 3.0
_MOST_TURNS = 0.75
# The chance that noise alone gives a series any date in one cycle.
_FALSE_ALARM = 0.01
# The median distance between two standard normal values.
_MEDIAN_DISTANCE = 0.954
# Weeks are counted from the middle of the year, 25 weeks before Christmas Day.
_YEAR = 365
_MIDYEAR = 184
_ORDINARY = "ordinary"


class _Cycle(NamedTuple):
    #: The format of a date's name. A date is its place in the cycle, and the cycle's number.
    label: str
    #: Each row's place, or -1 for none.
    places: Array


def _week_from(day_of_year: Array, first: int) -> Array:
    """Return the day on which each one's week begins, if weeks run on from ``_MIDYEAR + first``."""
    days_into_week = (day_of_year - _MIDYEAR - first) % _YEAR % 7
    return (day_of_year - days_into_week) % _YEAR


def _cycles(timetable: Timetable, positions: Array, is_daily: bool) -> list[_Cycle]:
    """Return the cycles of days, the shortest first; or the ways to number the weeks of a year."""
    times = timetable.labels(positions)
    if not is_daily:
        # The label of the week that holds one date falls on any of seven dates, by the year.
        is_after_leap_day = times.is_leap_year & (times.month > 2)
        day_of_year = times.day_of_year.to_numpy(int) - is_after_leap_day
        by_date = [_Cycle("week from day {}", _week_from(day_of_year, k)) for k in range(7)]
        return [*by_date, _Cycle("week {}", times.isocalendar()["week"].to_numpy(int))]

    days = times.day.to_numpy(int)
    months = times.month.to_numpy(int)
    # On business days, these are not the same dates in every month.
    is_first = timetable.labels(positions - 1).month != months
    is_last = timetable.labels(positions + 1).month != months
    n_days = times.tz_localize(None).to_numpy("datetime64[D]").astype(int)
    return [
        _Cycle("fortnight {}", n_days % 14),
        _Cycle("edge of month {}", np.select([is_first, is_last], [0, 1], -1)),
        _Cycle("day {}", days),
        _Cycle("date {:04}", 100 * months + days),
    ]


def _medians(values: Array) -> Array:
    return known_quantiles(values.T, [0.5])[:, 0]


def _departures(outcomes: Array, kinds_of_day: Array, is_daily: bool) -> Array:
    """Return the outcomes ``(n, d)`` less those around them, and less their weekday's effect."""
    span = _NEARBY_DAYS if is_daily else _NEARBY_WEEKS
    windows = pd.DataFrame(outcomes).rolling(span, center=True, min_periods=1)
    departures = outcomes - windows.median().to_numpy()
    if is_daily:
        for rows in grouped(kinds_of_day):
            departures[rows] -= _medians(departures[rows])
    return departures


def _stands_out(own: Array, shares_beyond: Array, sds: Array, n_places: int) -> Array:
    """Flag the series ``(d,)`` whose departures at one place, ``(turns, d)``, are far above zero.

    ``shares_beyond`` has the share ``p`` of all rows that reach each departure. By chance, ``k`` of
    ``n`` turns do so with a binomial probability.
    """
    n_turns = np.isfinite(own).sum(axis=0)
    k = np.arange(1, len(own) + 1)[:, None]
    # The k-th row now has the k-th largest departure. NaN comes last.
    largest = -np.sort(-own, axis=0)
    shares = or_else(np.sort(shares_beyond, axis=0), 1)
    chances = bdtrc(np.minimum(k - 1, n_turns), n_turns, shares)

    is_usual = k >= np.maximum(_MOST_TURNS * n_turns, 2)
    is_far = largest > _LEAST_SDS * sds
    is_unlikely = chances < _FALSE_ALARM / (2 * n_places)
    return np.asarray((is_usual & is_far & is_unlikely).any(axis=0))


def _places_that_recur(departures: Array, places: Array) -> list[int]:
    """Return the places in a cycle that stand out, and take their effects from ``departures``."""
    groups = [rows for rows in grouped(places) if len(rows) > 1]
    if not groups:
        return []
    # Two turns of one place differ by noise alone.
    changes = np.vstack([np.diff(departures[rows], axis=0) for rows in groups])
    sds = _medians(np.abs(changes)) / _MEDIAN_DISTANCE

    found = []
    for sign in (1, -1):
        signed = sign * departures
        is_far = signed > _LEAST_SDS * sds
        shares_beyond = (
            pd.DataFrame(signed).rank(method="max", ascending=False, pct=True).to_numpy()
        )
        for rows in groups:
            place = int(places[rows[0]])
            if place < 0 or is_far[rows].sum(axis=0).max() < 2:
                continue
            has_effect = _stands_out(signed[rows], shares_beyond[rows], sds, len(groups))
            if has_effect.any():
                departures[rows] -= np.where(has_effect, _medians(departures[rows]), 0)
                found.append(place)
    return sorted(set(found))


def recurring_dates(
    timetable: Timetable, outcomes: Array, kinds_of_day: Array, is_daily: bool
) -> tuple[tuple[int, int], ...]:
    """Return the cycle's number and the place of each date that stands out in any series."""
    departures = _departures(outcomes, kinds_of_day, is_daily)
    cycles = _cycles(timetable, np.arange(len(outcomes)), is_daily)
    if is_daily:
        return tuple(
            (number, place)
            for number, cycle in enumerate(cycles)
            for place in _places_that_recur(departures, cycle.places)
        )

    # The weeks are numbered in the one way that leaves least unexplained.
    found = []
    unexplained = []
    sizes = np.nansum(np.abs(departures), axis=0) + TINY
    for cycle in cycles:
        left = departures.copy()
        found.append(_places_that_recur(left, cycle.places))
        unexplained.append(np.nansum(np.abs(left) / sizes))
    best = int(np.argmin(unexplained))
    return tuple((best, place) for place in found[best])


def recurring_column(
    dates: tuple[tuple[int, int], ...], timetable: Timetable, positions: Array, is_daily: bool
) -> Factor:
    """Return which of the ``dates`` each row is. Of several, it is that of the longest cycle."""
    cycles = _cycles(timetable, positions, is_daily)
    codes = np.zeros(len(positions), dtype=int)
    levels = [_ORDINARY]
    for number, place in dates:
        cycle = cycles[number]
        codes[cycle.places == place] = len(levels)
        levels.append(cycle.label.format(place))
    return Factor(codes, tuple(levels), declared=True)
