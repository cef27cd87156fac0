"""A periodic vector autoregression on a stretch of time, and what can be known of its state."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._distributions.core.truncated import moments_between
from skmvgam._distributions.paths.lattice import rotations
from skmvgam._distributions.paths.roughness import RowEffects, shift_matrices
from skmvgam._solver.linalg import any_root
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import floats, require, stored

# A gap is shortened to the time in which a shock falls below this, or to so many steps.
_FORGOTTEN, _LONGEST_MEMORY = 1e-6, 10_000
_CHUNK = 64  # places whose first rotations are made together


@stored("Persistence")
@dataclass(frozen=True, eq=False)
class Persistence:
    """All that describes a process whose covariance at one time is the identity."""

    #: Partial correlations, on Fisher's scale.
    fisher: Annotated[Array, floats("lags", "slots", "d", "d")]
    effects: RowEffects

    def _check_stored(self) -> None:
        fits = self.fisher.size and self.effects.centres.shape[:2] == self.fisher.shape[1:3]
        require(fits, "the effects do not fit the correlations")

    @cached_property
    def stages(self) -> list[Array | None]:
        """Each lag's rotation in each slot. A lag with no correlation only passes errors on."""
        return [rotations(each) if each.any() else None for each in self.fisher]

    def _usual(self, n_places: int) -> "Timeline":
        slots = np.arange(n_places) % self.fisher.shape[1]
        return Timeline(self, slots, np.zeros((n_places, 0)))

    @cached_property
    def memory(self) -> int:
        """The steps after which one row says nothing of another."""
        timeline = self._usual(_LONGEST_MEMORY)
        state = np.random.default_rng(0).standard_normal((timeline.width, 4))
        for place in range(_LONGEST_MEMORY):
            if np.abs(state := timeline.moved(place, state)).max() < _FORGOTTEN:
                break
        return place + 1

    def autocorrelation(self, n_lags: int) -> Array:
        """From lag zero on, averaged over the variables and the slots, in usual rows."""
        _, n_slots, d, _ = self.fisher.shape
        timeline, total = self._usual(n_slots + n_lags + 1), np.zeros(n_lags + 1)
        for start in range(n_slots):
            shared = np.eye(timeline.width, d)
            for lag in range(n_lags + 1):
                total[lag] += np.trace(shared[:d])
                shared = timeline.moved(start + lag + 1, shared)
        return total / (n_slots * d)

    def along(self, steps: Array, slots: Array, features: Array | None) -> tuple["Timeline", Array]:
        """For rows this many steps after the one before, the timeline and their places on it."""
        counts = np.append(1, np.minimum(steps, self.memory) if (steps > 1).any() else steps)
        places = np.cumsum(counts) - 1
        n_slots = self.fisher.shape[1]
        every = (np.repeat(slots - places, counts) + np.arange(places[-1] + 1)) % n_slots
        shifts = np.zeros((len(every), 0 if features is None else features.shape[1] + 1))
        if features is not None:
            shifts[places] = self.effects.shifts(features, slots) * (counts == 1)[:, None]
        return Timeline(self, every, shifts), places


class Belief(NamedTuple):
    """The law of the state at a place on a timeline. Knowing nothing, it is standard normal."""

    place: int
    mean: Array
    covariance: Array | None  # None for the identity


@dataclass(frozen=True, eq=False)
class Timeline:
    """Every step of a stretch of time, whether or not it has a row.

    The state is the row's own normals, and then its backward errors at each lag but the last.
    """

    persistence: Persistence
    slots: Array
    shifts: Array  # (places, d + 1), of the first lag's correlations; or (places, 0)
    _chunks: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def d(self) -> int:
        return self.persistence.fisher.shape[2]

    @property
    def width(self) -> int:
        return len(self.persistence.fisher) * self.d

    def _rotation(self, place: int, lag: int) -> Array | None:
        if lag > 1 or not self.shifts.size:
            stage = self.persistence.stages[lag - 1]
            return None if stage is None else stage[self.slots[place]]
        number, within = divmod(place, _CHUNK)
        if (chunk := self._chunks.get(number)) is None:
            at = slice(number * _CHUNK, (number + 1) * _CHUNK)
            shifts = shift_matrices(self.shifts[at], self.persistence.effects.direction)
            chunk = rotations(self.persistence.fisher[0, self.slots[at]] + shifts)
            self._chunks.clear()
            self._chunks[number] = chunk
        return chunk[within]

    def _advance(self, place: int, errors: list[Array], forward: Array) -> list[Array]:
        """The backward errors at a place, each ``(d, m)``, from those before and a shock."""
        new = [forward, *errors]
        for lag in range(len(errors), 0, -1):
            if (rotation := self._rotation(place, lag)) is not None:
                forward, new[lag] = (rotation @ np.vstack([forward, new[lag]])).reshape(
                    2, self.d, -1
                )
        return [forward, *new[1:-1]]

    def moved(self, place: int, state: Array, shock: Array | None = None) -> Array:
        """The state at a place, from the one before. It may have several columns."""
        errors = list(state.reshape(len(self.persistence.fisher), self.d, -1))
        forward = np.zeros(errors[0].shape) if shock is None else shock
        return np.vstack(self._advance(place, errors, forward)).reshape(state.shape)

    def step(self, belief: Belief) -> Belief:
        place, covariance = belief.place + 1, belief.covariance
        if covariance is None:
            return belief._replace(place=place)
        shock = self.moved(place, np.zeros((self.width, self.d)), np.eye(self.d))
        covariance = self.moved(place, self.moved(place, covariance).T) + shock @ shock.T
        return Belief(place, self.moved(place, belief.mean), covariance)

    def start(self, place: int, earlier: Belief | None) -> Belief:
        """The belief at a place, from an earlier one or from knowing nothing."""
        if (
            earlier is None
            or earlier.covariance is None
            or place - earlier.place > self.persistence.memory
        ):
            return Belief(place, np.zeros(self.width), None)
        while earlier.place < place:
            earlier = self.step(earlier)
        return earlier

    def _with_row(self, belief: Belief) -> Array:
        """The covariance of the state with the row's normals."""
        own = belief.covariance
        return np.eye(self.width, self.d) if own is None else own[:, : self.d]

    def observe(self, belief: Belief, loadings: Array, values: Array) -> tuple[Belief, float]:
        """Learn ``loadings @ normals`` of the row. Also returns the gain in log density."""
        shared = self._with_row(belief) @ loadings.T
        root = np.linalg.cholesky(loadings @ shared[: self.d])
        surprise = values - loadings @ belief.mean[: self.d]
        white = solve_triangular(root, np.column_stack([surprise, shared.T]), lower=True)
        surprise, gains = white[:, 0], white[:, 1:]
        gain = (values @ values - surprise @ surprise) / 2 - np.log(root.diagonal()).sum()
        before = np.eye(self.width) if belief.covariance is None else belief.covariance
        return Belief(belief.place, belief.mean + surprise @ gains, before - gains.T @ gains), gain

    def observe_range(
        self, belief: Belief, loading: Array, low: Array, high: Array
    ) -> tuple[Belief, float]:
        """Learn that ``loading @ normals`` is in a range. The belief keeps the right mean and
        covariance, and stays Gaussian. Also returns the range's log probability.
        """
        shared = self._with_row(belief) @ loading
        spread, centre = (
            np.sqrt(max(loading @ shared[: self.d], TINY)),
            loading @ belief.mean[: self.d],
        )
        shift, variance, log_mass = moments_between(
            (low - centre) / spread, (high - centre) / spread
        )
        before, gain = (
            np.eye(self.width) if belief.covariance is None else belief.covariance,
            shared / spread,
        )
        covariance = before - (1 - variance) * np.outer(gain, gain)
        return Belief(belief.place, belief.mean + shift * gain, covariance), float(log_mass)

    def simulate(
        self, belief: Belief, blocks: list[Array], size: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Normals ``(rows, d, size)`` for each block of places, from the belief's own place on."""
        place, state = belief.place, rng.standard_normal((self.width, size))
        if belief.covariance is not None:
            state = belief.mean[:, None] + any_root(belief.covariance) @ state
        errors = list(state.reshape(-1, self.d, size))
        for places in blocks:
            normals = np.empty((len(places), self.d, size))
            for row, wanted in zip(normals, places.tolist(), strict=True):
                while place < wanted:
                    place += 1
                    errors = self._advance(place, errors, rng.standard_normal((self.d, size)))
                row[:] = errors[0]
            yield normals

    def moments(self, belief: Belief, places: Array, loadings: Array) -> tuple[Array, Array]:
        """The mean and covariance of the sum of ``loadings[i] @ normals`` at ``places[i]``."""
        d, k = self.d, loadings.shape[1]
        mean, covariance, shared = np.zeros(k), np.zeros((k, k)), np.zeros((self.width, k))
        for place, own in zip(places.tolist(), loadings, strict=True):
            while belief.place < place:
                belief = self.step(belief)
                shared = self.moved(belief.place, shared)
            cross, new = own @ shared[:d], self._with_row(belief) @ own.T
            mean += own @ belief.mean[:d]
            covariance += cross + cross.T + own @ new[:d]
            shared = shared + new
        return mean, covariance
