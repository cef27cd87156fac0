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


def _with_drift(past: Past, questions: Questions, last: Array) -> Array:
    """Return the last values ``(m, d)``, carried on at the context's mean change per step."""
    differences = np.diff(past.ordinary, axis=0)
    changes = RowValues(differences, past.start + 1)
    mean_changes = changes.mean(questions.origins, past.context - 1)
    slopes = np.nan_to_num(mean_changes)
    return last + questions.leads[:, None] * slopes


def _season_with_drift(past: Past, questions: Questions) -> Array:
    """Return the season's latest values ``(m, d)``, carried on at the mean change per cycle."""
    cycle = past.calendar.cycle
    seasonal_differences = past.ordinary[cycle:] - past.ordinary[:-cycle]
    changes = RowValues(seasonal_differences, past.start + cycle)
    n_changes = max(past.context - cycle, 0)
    mean_changes = changes.mean(questions.origins, n_changes)
    slopes = np.nan_to_num(mean_changes) / cycle

    seasons = questions.dates.seasons
    same_season = past.same_season(questions.origins, seasons, cycle=0, n_turns=1)
    latest = same_season[:, 0]
    n_steps = questions.targets - latest
    return past.values.at(latest) + n_steps[:, None] * slopes


def _level_with_shape(past: Past, questions: Questions, same_season: Array) -> Array:
    """Return the latest mean plus the shape, ``(m, d)``, from the target's earlier turns.

    The shape is how far the target's season has lain from the means of the cycles before.
    """
    values = past.values
    origins = questions.origins
    time_unit = round(past.scales.time_unit)
    span = max(past.calendar.cycle, time_unit)

    earlier_origins = same_season - questions.leads[:, None]
    earlier_levels = values.mean(earlier_origins, span)
    departures = values.at(same_season) - earlier_levels
    # A level counts only if the context has all its rows.
    before_context = origins[:, None] - past.context
    is_whole = earlier_origins - span > before_context
    departures = np.where(is_whole[..., None], departures, np.nan)
    shape = known_mean(departures, axis=1)
    level = values.mean(origins, span)
    return level + np.nan_to_num(shape)


def _usual_change(past: Past, questions: Questions, n_turns: int) -> Array:
    """Return the mean change ``(m, d)`` over the same stretch of the longest cycle.

    That suits a running total.
    """
    origins = questions.origins
    longest_cycle = len(past.scales.n_seasons) - 1
    ends = past.same_season(origins, questions.dates.seasons, longest_cycle, n_turns)
    starts = ends - questions.leads[:, None]
    starts = past.within_context(origins[:, None], starts)
    changes = past.values.at(ends) - past.values.at(starts)
    return known_mean(changes, axis=1)


def _points(past: Past, questions: Questions, settings: SimpleSettings) -> Array:
    """Return ``(6, m, d)``: the last value and cycle, each with drift too; a level; a change."""
    last = past.latest(questions.origins)
    drift = _with_drift(past, questions, last)
    seasonal_drift = or_else(_season_with_drift(past, questions), drift)

    # The second cycle is used if there is one.
    n_cycles = len(past.scales.n_seasons)
    same_season = past.same_season(
        origins=questions.origins,
        seasons=questions.dates.seasons,
        cycle=min(n_cycles - 1, 1),
        n_turns=settings.n_turns,
    )
    seasonal = past.values.at(same_season[:, 0])
    level = _level_with_shape(past, questions, same_season)
    changed = last + _usual_change(past, questions, settings.n_turns)

    points = np.array([last, drift, seasonal, seasonal_drift, level, changed])
    return or_else(points, seasonal_drift)


def _recent_values(past: Past, questions: Questions, settings: SimpleSettings) -> Array:
    """Return the quantiles ``(2, m, d, levels)`` of the season in a short and in a long cycle."""
    origins = questions.origins
    seasons = questions.dates.seasons
    longest_cycle = seasons.shape[1] - 1
    short_cycle = min(longest_cycle, 1)
    short = past.same_season(origins, seasons, short_cycle, settings.n_recent_turns)
    if longest_cycle > 0:
        # Each turn that is known brings the rows on either side of it.
        turns = past.same_season(origins, seasons, longest_cycle, settings.n_turns)
        is_known = turns >= past.start
        long = np.hstack([turns - is_known, turns, turns + is_known])
    else:
        long = origins[:, None] - np.arange(settings.n_latest)
    long = past.within_context(origins[:, None], long)

    quantiles = []
    for positions in (short, long):
        values = past.values.at(positions).swapaxes(1, 2)
        quantiles.append(known_quantiles(values, LEVELS))
    return np.array(quantiles)


def _changes(past: Past) -> RowValues:
    """Return the size of each row's change from the one before."""
    sizes = np.abs(np.diff(past.ordinary, axis=0))
    return RowValues(sizes, past.start + 1)


def _growth(past: Past, origins: Array, usual_changes: Array, settings: SimpleSettings) -> Array:
    """Return by what share the latest changes have exceeded the usual ones, ``(m, d)``."""
    span = round(settings.size_span * past.scales.time_unit)
    span = min(span, past.context - 1)
    latest_changes = _changes(past).mean(origins, span)
    latest_changes = or_else(latest_changes, usual_changes)
    return latest_changes / usual_changes - 1


def _size_shares(misses: Array, growth: Array) -> Array:
    """Return how far each series' errors ``(points, m, d)`` follow the size of its changes.

    It is the share under which they are likeliest, if they have a Laplace law.
    """
    candidates = _SIZE_SHARES[:, None, None, None]
    sizes = 1 + candidates * growth
    relative_errors = np.abs(misses) / sizes
    scales = known_mean(relative_errors, axis=2) + TINY
    mean_log_sizes = known_mean(np.log(sizes), axis=2)
    # This is minus the mean log likelihood at the best scale, up to a constant.
    costs = np.log(scales) + mean_log_sizes
    total_costs = np.nansum(costs, axis=1)
    return _SIZE_SHARES[total_costs.argmin(axis=0)]


def _training_origins(past: Past, end: int, lead: int) -> Array:
    """Return a sample of the latest origins whose targets at this lead are before ``end``."""
    n_rows = end - past.start
    after_warm_up = past.start + n_rows // 6
    stop = end - lead
    first = max(after_warm_up, stop - 4 * past.context)
    origins = np.arange(first, stop)
    is_taken = evenly_spread(origins) * len(origins) < _N_ORIGINS
    return origins[is_taken]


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
        points_by_levels = (_N_POINTS, len(LEVELS))
        require(self.errors.shape[2:] == points_by_levels, "the levels differ")

    @classmethod
    def fit(cls, training: Training) -> Fits:
        early = cls._up_to(training, training.cut)
        return Fits(early, lambda: cls._up_to(training, training.end))

    @classmethod
    def _up_to(cls, training: Training, end: int) -> Self:
        """Return the experts with the errors that they made before the position ``end``."""
        past = training.past
        settings = SimpleSettings()
        n_rows = end - past.start
        last_position = np.array([end - 1])
        usual = _changes(past).mean(last_position, n_rows)[0]
        # A series that has never moved has no errors to go by.
        usual = np.where(usual > 0, usual, np.nan)

        reach = training.reach(end)
        knots = knots_up_to(reach, reach)
        errors = []
        for lead in knots:
            origins = _training_origins(past, end, lead)
            questions = training.questions(origins, origins + lead)
            outcomes = past.values.at(questions.targets)
            misses = outcomes - _points(past, questions, settings)

            growth = _growth(past, origins, usual, settings)
            # The shares of the shortest lead serve for all.
            if lead == knots[0]:
                shares = _size_shares(misses, growth)
            misses /= 1 + shares * growth
            by_series = misses.transpose(2, 0, 1)
            errors.append(known_quantiles(by_series, LEVELS))
        return cls(
            settings=settings,
            knots=knots,
            usual_changes=usual,
            size_shares=shares,
            errors=np.array(errors),
        )

    @property
    def n_forecasts(self) -> int:
        return _N_POINTS + 2

    def _around_points(self, past: Past, questions: Questions) -> Array:
        """Return ``(6, m, d, levels)``: each point plus the quantiles of its errors."""
        d = len(self.usual_changes)
        leads = np.repeat(questions.leads[:, None], d, axis=1)
        by_row = at_leads(
            table=self.errors,
            knots=self.knots,
            leads=leads,
            columns=np.arange(d),
        )
        # From (m, d, points, levels) to (points, m, d, levels).
        errors = by_row.transpose(2, 0, 1, 3)

        # Beyond the knots, errors grow as those of a random walk do.
        lead_ratios = np.maximum(leads / self.knots[-1], 1)
        sizes = np.sqrt(lead_ratios)
        growth = _growth(past, questions.origins, self.usual_changes, self.settings)
        sizes *= 1 + self.size_shares * growth

        points = _points(past, questions, self.settings)
        return points[..., None] + sizes[..., None] * errors

    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        """Return ``(8, m, d, levels)``: around the six points, and of the recent values."""
        of_points = self._around_points(past, questions)
        of_seasons = _recent_values(past, questions, self.settings)
        quantiles = np.concatenate([of_points, of_seasons])
        if past.calendar.own:
            # The seasons have the holidays of most series, so they mislead on any other's own.
            numbers = past.calendar_numbers(questions.dates)
            is_holiday = numbers["daytype"] == HOLIDAY
            for flags in (numbers["dayoff"], is_holiday):
                majority = flags.mean(axis=1, keepdims=True) > 0.5
                quantiles[:, flags != majority] = np.nan
        return quantiles
