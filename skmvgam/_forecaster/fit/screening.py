"""Screen the training rows as an update would: by their errors, and so after a fit of the means.

The faults and the breaks that are found would have spoilt that fit, so it is made again without
them. With hindsight, a fault can be dated however late it shows, and what recurs later is real
from its first time.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.summaries import SummarySettings
from skmvgam._adaptive.faults.breaks import Regime
from skmvgam._adaptive.faults.evidence import Recurrence
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, Readings
from skmvgam._adaptive.faults.stuck import RunLimits
from skmvgam._adaptive.notes import stuck_meter_notes
from skmvgam._forecaster.data.history import History
from skmvgam._forecaster.data.notes import absurd_outcome_notes
from skmvgam._forecaster.data.set_aside import ABSURD, DEAD, STUCK, SetAside, set_aside
from skmvgam._forecaster.experts.base import shifts_rest
from skmvgam._forecaster.fit.bounds import are_constant
from skmvgam._input.extremes import Extent
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.ewma import Averager


class Taming(NamedTuple):
    """A scale that is logarithmic beyond the bulk of each series, ``(d,)``.

    A first fit on it is not ruled by a few values of 10^9, and yet learns what accounts for them.
    """

    lower: Array
    upper: Array

    @classmethod
    def of(cls, readings: Array) -> Self:
        extents = [Extent.of_sound(own) for own in readings.T]
        lower, upper = np.transpose(extents)
        return cls(lower, upper)

    def are_far(self, values: Array) -> Array:
        return (values < self.lower) | (values > self.upper)

    def _beyond(self, values: Array, function: np.ufunc) -> Array:
        """Apply ``function`` to how far the values lie beyond the bulk, in widths of the bulk."""
        edges = np.clip(values, self.lower, self.upper)
        has_width = self.upper > self.lower
        widths = np.where(has_width, self.upper - self.lower, 1)
        excess = (values - edges) / widths
        distances = function(np.abs(excess))
        return edges + widths * np.sign(excess) * distances

    def applied(self, values: Array) -> Array:
        return self._beyond(values, np.log1p)

    def undone(self, tamed: Array, readings: Array) -> Array:
        """Take means back to the scale of the readings. None goes further than those do."""
        lowest = np.nanmin(readings, axis=0)
        highest = np.nanmax(readings, axis=0)
        tamed_ends = self.applied(np.array([lowest, highest]))
        within = np.clip(tamed, *tamed_ends)
        return self._beyond(within, np.expm1)


def _bursts(errors: Array, limit: float, time_unit: float) -> Array:
    """Flag one series' errors that lie far beyond a gap, in spells that end and are not natural."""
    known = np.flatnonzero(~np.isnan(errors))
    own = errors[known]
    bulk = Extent.of_sound(own)
    excess = own - np.clip(own, bulk.lower, bulk.upper)
    is_far = np.abs(excess) > limit
    lasts_to_end = np.logical_and.accumulate(is_far[::-1])[::-1]
    is_far &= ~lasts_to_end

    # A burst may have a few ordinary values in it.
    far_rows = np.flatnonzero(is_far)
    gaps = np.diff(far_rows, prepend=-np.inf)
    n_spells = int((gaps > time_unit).sum())
    recurrence = Recurrence(len(known), time_unit)
    is_natural = recurrence.is_natural(n_spells, len(far_rows))

    flags = np.zeros(len(errors), dtype=bool)
    flags[known] = is_far & ~is_natural
    return flags


def _are_absurd(errors: Array, time_unit: float) -> Array:
    """Flag the errors that are absurd beside both the earlier and the later ones, or in bursts."""
    settings = SummarySettings()
    n_rows = len(errors)
    forward = settings.absurdity(errors, Averager(n_rows), time_unit)
    backward = settings.absurdity(errors[::-1], Averager(n_rows), time_unit)
    is_absurd = np.fmin(forward, backward[::-1]) > 0

    limit = 2 * settings.absurd
    in_bursts = [_bursts(own, limit, time_unit) for own in errors.T]
    return is_absurd | np.column_stack(in_bursts)


@dataclass(frozen=True, eq=False)
class Findings:
    """What the screen finds in the ``n`` training rows. Arrays are ``(n, d)``."""

    readings: Array
    run_limits: RunLimits
    #: The flags of the readings that are set aside, by the reason.
    faults: dict[str, Array]
    is_expected: Array
    regime: Regime

    @classmethod
    def of(cls, history: History, means: Array, steady: Array) -> Self:
        """Judge the readings by their ``means``, and learn what is ordinary from ``steady``."""
        given = history.readings
        time_unit = history.scales.time_unit
        readings = Readings(
            start=0,
            given=given,
            values=given,
            means=means,
            inflation=np.ones(given.shape),
        )
        run_limits = readings.run_limits(time_unit)
        if not history.screens:
            run_limits = run_limits.lifted()

        learnt_from = readings._replace(given=steady, values=steady)
        screen = ErrorScreen.fit(learnt_from, run_limits, history.day)
        found = Faults(screen, readings)

        last = len(given) - 1
        is_stuck, _ = run_limits.faults_in(given, found.is_expected)
        seems_stuck = found.is_stuck(readings.positions, last)
        is_dead = seems_stuck & ~is_stuck & ~np.isnan(given)
        errors = np.where(is_stuck, np.nan, found.errors(0, last))
        is_absurd = _are_absurd(errors, time_unit) & ~found.is_expected & history.screens
        return cls(
            readings=given,
            run_limits=run_limits,
            faults={
                STUCK: is_stuck,
                DEAD: is_dead,
                ABSURD: is_absurd,
            },
            is_expected=found.is_expected,
            regime=found.regime(readings.positions, last),
        )

    @property
    def sound(self) -> Array:
        """The readings that are not set aside."""
        by_reason = list(self.faults.values())
        is_faulty = np.any(by_reason, axis=0)
        return np.where(is_faulty, np.nan, self.readings)

    @property
    def has_breaks(self) -> bool:
        return not self._has_regime_of(0).all()

    def _has_regime_of(self, base: int) -> Array:
        offsets, gains = self.regime
        return (offsets == offsets[base]) & (gains == gains[base])

    def steady(self, base: int) -> Array:
        """Return the sound readings as they would have been in the regime of the row ``base``."""
        sound = self.sound
        at_base = self.regime.take(base)
        moved = at_base.applied(self.regime.undone(sound))
        is_positive = np.nanmin(sound, axis=0) >= 0
        moved = np.where(is_positive, np.maximum(moved, 0), moved)

        is_resting = sound == self.run_limits.resting
        stays = self._has_regime_of(base) | is_resting
        return np.where(stays, sound, moved)

    def in_first_regime(self, means: Array) -> Array:
        """Return the ``means`` with the swings of each series' rows before its first break.

        A fit across a break has swings between those of its two sides, which would hide the gain.
        """
        means = means.copy()
        is_first = np.logical_and.accumulate(self._has_regime_of(0), axis=0)
        sound = self.sound
        has_break = ~is_first[-1]
        for j in np.flatnonzero(has_break):
            rows = is_first[:, j] & ~np.isnan(sound[:, j])
            first_means = means[rows, j]
            swings = means[:, j] - first_means.mean()
            errors = sound[rows, j] - first_means

            # The slope is drawn to zero as by a prior of standard deviation one.
            cross_product = swings[rows] @ errors
            sum_of_squares = swings[rows] @ swings[rows]
            slope = cross_product / (sum_of_squares + errors.var() + TINY)
            means[:, j] += slope * swings
        return means

    def since(self, base: int, values: Array) -> Array:
        """Return ``values`` from the row ``base`` on, and the `steady` readings before it."""
        is_earlier = np.arange(len(values))[:, None] < base
        is_moved = is_earlier & ~self._has_regime_of(base)
        return np.where(is_moved, self.steady(base), values)

    def records(self, names: tuple[str, ...]) -> list[SetAside]:
        """Return the records of the readings that are set aside."""
        records: list[SetAside] = []
        for reason, flags in self.faults.items():
            records += set_aside(reason, names, self.readings, flags)
        return records

    def notes(self, history: History) -> list[str]:
        """Return the warnings of absurd outcomes and of stuck meters."""
        is_stuck = self.faults[STUCK] | self.faults[DEAD]
        label = history.calendar.timetable.label
        return [
            *absurd_outcome_notes(history.names, self.readings, self.faults[ABSURD]),
            *stuck_meter_notes(history.names, self.readings, is_stuck, label),
        ]


class Screened(NamedTuple):
    """The training rows ``(n, d)``, with the breaks undone that lie before the rows to be kept.

    The means are those of the regime in which the kept rows begin. Later breaks stay in, and are
    found and followed as they would be in an update.
    """

    readings: Array
    #: Without the faults, nor the constant series, which say nothing of how errors go.
    outcomes: Array
    #: Without the later breaks too.
    steady: Array
    #: The same, but with no break undone in a series that the experts must see as it is.
    for_experts: Array
    run_limits: RunLimits

    @classmethod
    def of(cls, findings: Findings, first_kept: int) -> Self:
        """Undo the breaks that lie before the row ``first_kept``."""
        outcomes = findings.since(first_kept, findings.sound)
        is_constant = are_constant(outcomes)
        is_left_out = is_constant & ~is_constant.all()
        steady = findings.steady(first_kept)
        is_rest_shifted = shifts_rest(findings.regime, findings.run_limits.resting)
        is_as_given = is_rest_shifted.any(axis=0)

        # The last reading stays even if it is absurd, since it may be the first of a new level.
        is_absurd = findings.faults[ABSURD]
        readings = findings.readings.copy()
        readings[:-1][is_absurd[:-1]] = np.nan
        return cls(
            readings=findings.since(first_kept, readings),
            outcomes=np.where(is_left_out, np.nan, outcomes),
            steady=steady,
            for_experts=np.where(is_as_given, findings.sound, steady),
            run_limits=findings.run_limits,
        )
