"""The simple experts, against which any forecast is first checked.

Six give a point, and take its spread from their own errors in training. Two give the quantiles of
the same season's recent values.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.correction.regression import at_leads, evenly_spread, knots_up_to
from skmvgam._forecaster.experts.base import (
    LEVELS,
    Fits,
    Help,
    Member,
    Past,
    Questions,
    RowValues,
    Training,
)
from skmvgam._input.time.special_days import HOLIDAY
from skmvgam._utils.arrays import TINY, Array, known_mean, known_quantiles, or_else
from skmvgam._utils.schema import Shape, floats, require, stored

_N_POINTS = 6
# The errors at each knot are those of up to this many origins.
_N_ORIGINS = 400
_SIZE_SHARES = np.array([0, 0.4, 0.8])


@stored("SimpleSettings")
@dataclass(frozen=True)
class SimpleSettings:
    #: The turns of a cycle that give its shape, and that give the main cycle's recent values.
    n_turns: int = 8
    n_recent_turns: int = 28
    #: Without a longer cycle, this many latest rows stand in for its recent values.
    n_latest: int = 60
    #: The errors' size follows that of the changes over this many time units.
    size_span: float = 7.0


def _points(past: Past, questions: Questions, settings: SimpleSettings) -> Array:
    """Return ``(6, m, d)``: the last value and cycle, each with drift too; a level; a change."""
    origins, leads = questions.origins, questions.leads
    values = past.values
    n_seasons = past.scales.n_seasons
    last = past.latest(origins)
    changes = RowValues(np.diff(past.ordinary, axis=0), past.start + 1)
    drift = last + leads[:, None] * np.nan_to_num(changes.mean(origins, past.context - 1))

    # The shape is how far the target's season has lain from the means of the cycles before.
    in_cycle = past.same_season(
        origins, questions.dates.seasons, min(len(n_seasons) - 1, 1), settings.n_turns
    )
    turns = values.at(in_cycle)
    span = max(past.calendar.cycle, round(past.scales.time_unit))
    is_whole = in_cycle - leads[:, None] - span > origins[:, None] - past.context
    earlier_levels = values.mean(in_cycle - leads[:, None], span)
    shape = known_mean(np.where(is_whole[..., None], turns - earlier_levels, np.nan), axis=1)
    level = values.mean(origins, span) + np.nan_to_num(shape)

    # The change over the same stretch of the longest cycle suits a running total.
    ends = past.same_season(origins, questions.dates.seasons, len(n_seasons) - 1, settings.n_turns)
    starts = past.within_context(origins[:, None], ends - leads[:, None])
    change = known_mean(values.at(ends) - values.at(starts), axis=1)

    cycle = past.calendar.cycle
    (latest,) = past.same_season(origins, questions.dates.seasons, 0, n_turns=1).T
    growth = RowValues(past.ordinary[cycle:] - past.ordinary[:-cycle], past.start + cycle)
    slopes = np.nan_to_num(growth.mean(origins, max(past.context - cycle, 0))) / cycle
    grown = or_else(values.at(latest) + (questions.targets - latest)[:, None] * slopes, drift)
    points = np.array([last, drift, turns[:, 0], grown, level, last + change])
    return or_else(points, grown)


def _recent_values(past: Past, questions: Questions, settings: SimpleSettings) -> Array:
    """Return the quantiles ``(2, m, d, levels)`` of the season in a short and in a long cycle."""
    origins, seasons = questions.origins, questions.dates.seasons
    n_cycles = seasons.shape[1]
    short = past.same_season(origins, seasons, min(n_cycles - 1, 1), settings.n_recent_turns)
    if n_cycles > 1:
        turns = past.same_season(origins, seasons, n_cycles - 1, settings.n_turns)
        is_known = turns >= past.start
        long = np.hstack([turns - is_known, turns, turns + is_known])
    else:
        long = origins[:, None] - np.arange(settings.n_latest)
    long = past.within_context(origins[:, None], long)
    return np.array(
        [known_quantiles(past.values.at(rows).swapaxes(1, 2), LEVELS) for rows in (short, long)]
    )


def _changes(past: Past) -> RowValues:
    return RowValues(np.abs(np.diff(past.ordinary, axis=0)), past.start + 1)


def _growth(past: Past, origins: Array, usual_changes: Array, settings: SimpleSettings) -> Array:
    """Return by what share the latest changes have exceeded the usual ones, ``(m, d)``."""
    span = min(round(settings.size_span * past.scales.time_unit), past.context - 1)
    return or_else(_changes(past).mean(origins, span), usual_changes) / usual_changes - 1


def _size_shares(misses: Array, growth: Array) -> Array:
    """Return how far each series' errors ``(points, m, d)`` follow the size of its changes.

    It is the share under which they are likeliest, if they have a Laplace law.
    """
    sizes = 1 + _SIZE_SHARES[:, None, None, None] * growth
    scales = known_mean(np.abs(misses) / sizes, axis=2) + TINY
    costs = np.log(scales) + known_mean(np.log(sizes), axis=2)
    return _SIZE_SHARES[np.nansum(costs, axis=1).argmin(axis=0)]


@stored("SimpleExperts")
@dataclass(frozen=True, eq=False)
class SimpleExperts(Member):
    settings: SimpleSettings
    knots: Annotated[Array, Shape("i", ("knots",))]
    usual_changes: Annotated[Array, floats("d", finite=False)]
    size_shares: Annotated[Array, floats("d")]
    #: The quantiles of each point's errors, over their sizes.
    errors: Annotated[Array, floats("knots", "d", "points", "levels", finite=False)]

    def _check_stored(self) -> None:
        require(self.errors.shape[2:] == (_N_POINTS, len(LEVELS)), "the levels differ")

    @classmethod
    def fit(cls, training: Training) -> Fits:
        return Fits(cls._up_to(training, training.cut), lambda: cls._up_to(training, training.end))

    @classmethod
    def _up_to(cls, training: Training, end: int) -> Self:
        past = training.past
        settings = SimpleSettings()
        n_rows = end - past.start
        usual = _changes(past).mean(np.array([end - 1]), n_rows)[0]
        # A series that has never moved has no errors to go by.
        usual = np.where(usual > 0, usual, np.nan)

        reach = max(min(training.n_leads, n_rows // 3), 1)
        knots = knots_up_to(reach, reach)
        errors = []
        for lead in knots:
            first = max(past.start + n_rows // 6, end - lead - 4 * past.context)
            origins = np.arange(first, end - lead)
            origins = origins[evenly_spread(origins) * len(origins) < _N_ORIGINS]
            questions = training.questions(origins, origins + lead)
            misses = past.values.at(questions.targets) - _points(past, questions, settings)
            growth = _growth(past, origins, usual, settings)
            if lead == knots[0]:
                shares = _size_shares(misses, growth)
            misses /= 1 + shares * growth
            errors.append(known_quantiles(misses.transpose(2, 0, 1), LEVELS))
        return cls(settings, knots, usual, shares, np.array(errors))

    @property
    def n_forecasts(self) -> int:
        return _N_POINTS + 2

    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        d = len(self.usual_changes)
        leads = np.repeat(questions.leads[:, None], d, axis=1)
        errors = at_leads(self.errors, self.knots, leads, np.arange(d)).transpose(2, 0, 1, 3)
        # Beyond the knots, errors grow as those of a random walk do.
        sizes = np.sqrt(np.maximum(leads / self.knots[-1], 1))
        growth = _growth(past, questions.origins, self.usual_changes, self.settings)
        sizes *= 1 + self.size_shares * growth
        of_points = _points(past, questions, self.settings)[..., None] + sizes[..., None] * errors
        quantiles = np.concatenate([of_points, _recent_values(past, questions, self.settings)])
        if past.calendar.own:
            # The seasons have the holidays of most series, so they mislead on any other's own.
            numbers = past.calendar_numbers(questions.dates)
            for flags in (numbers["dayoff"], numbers["daytype"] == HOLIDAY):
                quantiles[:, flags != (flags.mean(axis=1, keepdims=True) > 0.5)] = np.nan
        return quantiles
