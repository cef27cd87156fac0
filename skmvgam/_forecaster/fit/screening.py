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
        return cls(*np.transpose([Extent.of_sound(own) for own in readings.T]))

    def are_far(self, values: Array) -> Array:
        return (values < self.lower) | (values > self.upper)

    def _beyond(self, values: Array, function: np.ufunc) -> Array:
        edges = np.clip(values, self.lower, self.upper)
        widths = np.where(self.upper > self.lower, self.upper - self.lower, 1)
        excess = (values - edges) / widths
        return edges + widths * np.sign(excess) * function(np.abs(excess))

    def applied(self, values: Array) -> Array:
        return self._beyond(values, np.log1p)

    def undone(self, tamed: Array, readings: Array) -> Array:
        """Take means back to the scale of the readings. None goes further than those do."""
        ends = np.array([np.nanmin(readings, axis=0), np.nanmax(readings, axis=0)])
        return self._beyond(np.clip(tamed, *self.applied(ends)), np.expm1)


def _bursts(errors: Array, limit: float, time_unit: float) -> Array:
    """Flag one series' errors that lie far beyond a gap, in spells that end and are not natural."""
    known = np.flatnonzero(~np.isnan(errors))
    own = errors[known]
    is_far = np.abs(own - np.clip(own, *Extent.of_sound(own))) > limit
    is_far &= ~np.logical_and.accumulate(is_far[::-1])[::-1]
    # A burst may have a few ordinary values in it.
    n_spells = (np.diff(np.flatnonzero(is_far), prepend=-np.inf) > time_unit).sum()
    flags = np.zeros(len(errors), dtype=bool)
    flags[known] = is_far & ~Recurrence(len(known), time_unit).is_natural(
        int(n_spells), int(is_far.sum())
    )
    return flags


def _are_absurd(errors: Array, time_unit: float) -> Array:
    """Flag the errors that are absurd beside both the earlier and the later ones, or in bursts."""
    settings = SummarySettings()
    forward = settings.absurdity(errors, Averager(len(errors)), time_unit)
    backward = settings.absurdity(errors[::-1], Averager(len(errors)), time_unit)
    in_bursts = [_bursts(own, 2 * settings.absurd, time_unit) for own in errors.T]
    return (np.fmin(forward, backward[::-1]) > 0) | np.column_stack(in_bursts)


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
        readings = Readings(0, given, given, means, inflation=np.ones(given.shape))
        run_limits = readings.run_limits(time_unit)
        if not history.screens:
            run_limits = run_limits.lifted()

        learnt_from = readings._replace(given=steady, values=steady)
        screen = ErrorScreen.fit(learnt_from, run_limits, history.day)
        found = Faults(screen, readings)

        last = len(given) - 1
        is_stuck, _ = run_limits.faults_in(given, found.is_expected)
        is_dead = found.is_stuck(readings.positions, last) & ~is_stuck & ~np.isnan(given)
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
        return np.where(np.any(list(self.faults.values()), axis=0), np.nan, self.readings)

    @property
    def has_breaks(self) -> bool:
        return not self._has_regime_of(0).all()

    def _has_regime_of(self, base: int) -> Array:
        offsets, gains = self.regime
        return (offsets == offsets[base]) & (gains == gains[base])

    def steady(self, base: int) -> Array:
        """Return the sound readings as they would have been in the regime of the row ``base``."""
        sound = self.sound
        moved = self.regime.take(base).applied(self.regime.undone(sound))
        is_positive = np.nanmin(sound, axis=0) >= 0
        moved = np.where(is_positive, np.maximum(moved, 0), moved)
        stays = self._has_regime_of(base) | (sound == self.run_limits.resting)
        return np.where(stays, sound, moved)

    def in_first_regime(self, means: Array) -> Array:
        """Return the ``means`` with the swings of each series' rows before its first break.

        A fit across a break has swings between those of its two sides, which would hide the gain.
        """
        means = means.copy()
        is_first = np.logical_and.accumulate(self._has_regime_of(0), axis=0)
        sound = self.sound
        for j in np.flatnonzero(~is_first[-1]):
            rows = is_first[:, j] & ~np.isnan(sound[:, j])
            swings = means[:, j] - means[rows, j].mean()
            errors = sound[rows, j] - means[rows, j]
            # The slope is drawn to zero as by a prior of standard deviation one.
            slope = swings[rows] @ errors / (swings[rows] @ swings[rows] + errors.var() + TINY)
            means[:, j] += slope * swings
        return means

    def since(self, base: int, values: Array) -> Array:
        """Return ``values`` from the row ``base`` on, and the `steady` readings before it."""
        is_earlier = np.arange(len(values))[:, None] < base
        return np.where(is_earlier & ~self._has_regime_of(base), self.steady(base), values)

    def records(self, names: tuple[str, ...]) -> list[SetAside]:
        return [
            record
            for reason, flags in self.faults.items()
            for record in set_aside(reason, names, self.readings, flags)
        ]

    def notes(self, history: History) -> list[str]:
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
        outcomes = findings.since(first_kept, findings.sound)
        is_constant = are_constant(outcomes)
        steady = findings.steady(first_kept)
        is_as_given = shifts_rest(findings.regime, findings.run_limits.resting).any(axis=0)
        # The last reading stays even if it is absurd, since it may be the first of a new level.
        readings = findings.readings.copy()
        readings[:-1][findings.faults[ABSURD][:-1]] = np.nan
        return cls(
            readings=findings.since(first_kept, readings),
            outcomes=np.where(is_constant & ~is_constant.all(), np.nan, outcomes),
            steady=steady,
            for_experts=np.where(is_as_given, findings.sound, steady),
            run_limits=findings.run_limits,
        )
