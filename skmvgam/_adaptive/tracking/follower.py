"""Follow ``d`` series that should be zero: many filters, their blend, and an alarm for steps."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.tracking.blend import Blend
from skmvgam._adaptive.tracking.kalman import KalmanBank
from skmvgam._adaptive.tracking.screen import Screen
from skmvgam._adaptive.tracking.staleness import ages_within, at_ages
from skmvgam._input.time.ticks import Pace, Ticks
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.schema import floats, require, stored

# The first bank has levels alone. One of them shows a step within days, and one is the lasting
# level that the others fade to. Those two and the one between them can raise an alarm.
_QUICK, _LASTING = 2, 4
_ALARMED = slice(_QUICK, _LASTING + 1)
# Memories of the other banks, in their own rows: of a slot's level, of its terms' weights, and of
# the weights for all slots.
_SLOT_LEVELS, _SLOT_TERMS, _TERMS = (0.2, 5.0, 30.0), (3.0, 30.0), (4.0, 30.0, 400.0)
# Such a level is believed where its gap from the blend is a fifth beyond nearly all of those in
# training, and at least twice what nine in ten were within.
_RARE_GAPS = {0.9: 2.1, 0.998: 1.2}
_LEAST_GAP = 1e-6
# Learning looks at no more than the last so many rows, and so many values of terms.
_LEARNED_ROWS, _LEARNED_TERMS = 40_000, 6_000_000
_SAMPLED_ROWS = 4000  # enough to see how a forecast ages


class Series(NamedTuple):
    """What a follower sees of some rows. Arrays are ``(n, d)``, but for the terms."""

    ticks: Ticks
    values: Array  # NaN where not observed
    noise: Array  # how much they scatter, relative to an average row
    terms: Array  # (n, d, p): a constant, then standardised terms
    staleness: Array  # how many rows older than it might be the last known outcome is

    def take(self, rows: slice | Array) -> "Series":
        return Series(self.ticks.take(rows), *(part[rows] for part in self[1:]))


def _blank_banks(pace: Pace, d: int, p: int) -> tuple[KalmanBank, ...]:
    quick = 3 + 2 * pace.day
    levels = (0.2, 0.7 * quick**0.5, quick, 3.5 * quick, 12 * quick)
    plans = [(levels, 1, 1), (_SLOT_LEVELS, 1, pace.n_slots)][: 1 + (pace.n_slots > 1)]
    plans += [(_TERMS, p, 1), (_SLOT_TERMS, p, pace.n_slots)][: len(plans) * (p > 1)]
    return tuple(
        KalmanBank.blank(
            np.array(memories), pace.visit if slots > 1 else pace.step, d, size, pace.n_kept, slots
        )
        for memories, size, slots in plans
    )


def _forecasts(banks: tuple[KalmanBank, ...], rows: Series) -> Array:
    """Every filter's, ``(n, d, k)``."""
    return np.concatenate([bank.predict(rows.ticks, rows.terms) for bank in banks], axis=2)


def _deviations(forecasts: Array) -> Array:
    return forecasts - forecasts[..., _LASTING, None]


def _faded(forecasts: Array, shares: Array) -> Array:
    return forecasts - (1 - shares) * _deviations(forecasts)


@stored("Follower")
@dataclass(frozen=True, eq=False)
class Follower:
    """Forecasts a series from its own past, at whatever rates have lately served it best."""

    screen: Screen
    banks: tuple[KalmanBank, ...]
    blend: Blend
    #: For each staleness, how much of a filter's departure from the lasting level is left.
    fading: Annotated[Array, floats("ages", "k")]
    alarm: Annotated[Array, floats("d", "levels")]  # gaps from the blend that mean a step

    def _check_stored(self) -> None:
        sizes = [len(bank.rates) for bank in self.banks]
        require(sizes and sizes[0] > _LASTING, "the levels are missing")
        require(self.alarm.shape[1] == 1 + _LASTING - _QUICK, "an alarm is missing")
        shape = len(self.alarm), sum(sizes)
        series = {len(self.screen.level), *(bank.covariance.shape[1] for bank in self.banks)}
        fits = self.blend.weights.states.shape[1:] == shape and self.fading.shape[1] == shape[1]
        require(fits and series == {shape[0]}, "the filters do not fit the blend")

    @property
    def n_terms(self) -> int:
        return max(bank.covariance.shape[-1] for bank in self.banks)

    def _correction(self, forecasts: Array, faded: Array, weights: Array) -> Array:
        """The blend, pulled toward each level that is alarmingly far from it, the slowest first."""
        blended, quick = (weights * faded).sum(axis=2), forecasts[..., _QUICK]
        # A gap that no move of the level explains is a slot's own shape, or a term's.
        moves = np.array([0 * quick, quick, quick - forecasts[..., _LASTING]])
        lowest, highest = blended + moves.min(axis=0), blended + moves.max(axis=0)
        for level in range(_LASTING, _QUICK - 1, -1):
            gap, alarm = forecasts[..., level] - blended, self.alarm[:, level - _QUICK]
            pulled = blended + gap * (1 - (alarm / np.maximum(np.abs(gap), alarm)) ** 4)
            # A slow level may not pull back from a step.
            blended = np.clip(pulled, np.minimum(blended, quick), np.maximum(blended, quick))
        return np.clip(blended, lowest, highest)

    def run(self, rows: Series, widening: Array | float = 1.0) -> tuple[Self, Array, Array]:
        """Absorb the rows. Also returns the forecast of each, and the values as screened.

        ``widening`` is how much more a value scatters about its forecast for being stale.
        """
        screen, values = self.screen.run(rows.ticks.slot, rows.values, rows.noise * widening)
        banks = tuple(b.absorb(rows.ticks, values, rows.noise, rows.terms) for b in self.banks)
        forecasts, noise = _forecasts(banks, rows), rows.noise * widening
        faded = _faded(forecasts, at_ages(self.fading, rows.staleness))
        blend = self.blend.absorb(rows.ticks, faded / noise[..., None], values / noise)
        correction = self._correction(forecasts, faded, blend.weights.known(rows.ticks))
        return replace(self, screen=screen, banks=banks, blend=blend), correction, values


class Lesson(NamedTuple):
    """A follower that is ready for the rows that it was learned from, and how it fared on them."""

    follower: Follower
    errors: Array  # (ages, m, d), over the noise: of a sample of the rows, at each staleness


def learn_follower(pace: Pace, rows: Series) -> Lesson:
    """The filters run once, and keep all their states, so that any staleness can be tried."""
    _, d, p = rows.terms.shape
    rows = rows.take(
        slice(-max(min(_LEARNED_ROWS, _LEARNED_TERMS // (d * p)), _SAMPLED_ROWS), None)
    )
    n = len(rows.values)
    values = Screen.blank(d, pace.n_slots).run(rows.ticks.slot, rows.values, rows.noise)[1]
    blank = _blank_banks(pace, d, p)
    banks = tuple(bank.absorb(rows.ticks, values, rows.noise, rows.terms) for bank in blank)
    values = np.where(rows.staleness < max(pace.lead / pace.step / 4, 1), values, np.nan)
    blocks = row_blocks(n, 4 * d * p)
    fresh = np.concatenate([_forecasts(banks, rows.take(block)) for block in blocks])
    blend = Blend.learn(pace, fresh / rows.noise[..., None], values / rows.noise)
    weights = blend.weights.latest()
    gaps = np.abs(fresh[..., _ALARMED] - (weights * fresh).sum(axis=2, keepdims=True))
    rare = [margin * np.quantile(gaps, level, axis=0) for level, margin in _RARE_GAPS.items()]
    alarm = np.max(rare, axis=0, initial=_LEAST_GAP)
    # A slow level has shown little of its range, which is at least that of a mean of quick ones.
    rates = banks[0].rates[_ALARMED]
    alarm = np.maximum(alarm, alarm[:, :1] * (rates / rates[0]) ** 0.25)
    sample = np.sort(np.random.default_rng(0).permutation(n)[:_SAMPLED_ROWS])
    chosen, fresh, values = rows.take(sample), fresh[sample], values[sample]
    follower = Follower(Screen.blank(d, pace.n_slots), blank, blend, np.ones((1, 1)), alarm)
    fading, errors = [np.ones(fresh.shape[2])], []
    for age in ages_within(n):
        ticks = chosen.ticks._replace(cutoff=chosen.ticks.cutoff - age * pace.step)
        stale = _forecasts(banks, chosen._replace(ticks=ticks))
        if age:
            then, now = (_deviations(each) / chosen.noise[..., None] for each in (stale, fresh))
            left = (then * now).sum(axis=(0, 1)) / ((then**2).sum(axis=(0, 1)) + TINY)
            fading.append(np.clip(left, 0, fading[-1]) if pace.is_timed else fading[0])
        correction = follower._correction(stale, _faded(stale, fading[-1]), weights)
        errors.append((values - correction) / chosen.noise)
    return Lesson(replace(follower, fading=np.array(fading)), np.array(errors))
