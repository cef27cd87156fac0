"""A periodic vector autoregression on a stretch of time, with its simulation and Kalman filter.

The normals of the rows follow::

    u_t = A_1(t) u_(t-1) + ... + A_p(t) u_(t-p) + B(t) e_t,      e_t ~ N(0, I)

where the matrices depend on the season of ``t``, and are such that ``cov(u_t) = I``. They are never
formed. The process is held as the partial correlations ``P_1(t), ..., P_p(t)`` of `lattice`, whose
notation this module shares. With one lag, ``A_1 = P_1`` and ``B = (I - P_1 P_1')^(1/2)``.

The *state* stacks the row's normals and its backward errors at each lag but the last::

    x_t = (u_t, b_1(t), ..., b_(p-1)(t))

The state of any `slow` stage comes after those. All its entries are independent and standard
normal, if nothing has been observed. One step sets ``f_p(t) = e_t`` and applies the stages from lag
``p`` down to lag 1, which gives ``u_t = f_0(t)`` and the new backward errors. That step is linear,
and is written::

    x_t = F_t x_(t-1) + G_t e_t
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from skmvgam._distributions.core.truncated import moments_between
from skmvgam._distributions.paths.lattice import rotated, rotated_alike, rotations
from skmvgam._distributions.paths.roughness import RowEffects, shift_matrices
from skmvgam._distributions.paths.slow import SlowStage
from skmvgam._solver.linalg import any_root
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import floats, require, stored

# A gap is shortened to the time in which the effect of a state falls below this,
_NEGLIGIBLE_EFFECT = 1e-6
# or to this many steps.
_MAX_MEMORY = 10_000
# That time is measured on this many random states, which is cheaper than on a whole basis.
_N_TRIAL_STATES = 4
# Where each step has its own rotation at the first lag, this many are computed together.
_CHUNK_SIZE = 64
# A belief's factor is made square again once it has this many columns for each row.
_MOST_COLUMNS = 1.5


@stored("Persistence")
@dataclass(frozen=True, eq=False)
class Persistence:
    """The parameters of the autoregression."""

    #: The partial correlations at each lag and in each season, on Fisher's scale.
    fisher: Annotated[Array, floats("lags", "slots", "d", "d")]
    effects: RowEffects
    #: The stages that follow the last lag.
    slow: tuple[SlowStage, ...] = ()

    def _check_stored(self) -> None:
        seasons_and_variables = self.fisher.shape[1:3]
        shapes_agree = self.effects.centres.shape[:2] == seasons_and_variables
        require(self.fisher.size and shapes_agree, "the effects do not fit the correlations")
        d = self.fisher.shape[2]
        require(all(len(stage.fisher) == d for stage in self.slow), "a slow stage does not fit")

    @property
    def n_lags(self) -> int:
        return len(self.fisher)

    @property
    def n_seasons(self) -> int:
        return self.fisher.shape[1]

    @cached_property
    def stages(self) -> list[Array | None]:
        """Each lag's rotations ``(seasons, 2d, 2d)``, or None if it only passes its errors on."""
        return [rotations(fisher) if fisher.any() else None for fisher in self.fisher]

    @cached_property
    def are_scalar(self) -> Array:
        """Flag the later lags whose matrix is one multiple of the identity in every season."""
        identity = np.eye(self.fisher.shape[-1])
        first_entries = self.fisher[:, :1, :1, :1]
        matches = self.fisher == first_entries * identity
        is_later = np.arange(self.n_lags) > 0
        return matches.all(axis=(1, 2, 3)) & is_later

    def _unshifted_timeline(self, n_steps: int) -> "Timeline":
        """Return a timeline that starts in the first season, and has no row effects."""
        seasons = np.arange(n_steps) % self.n_seasons
        no_shifts = np.zeros((n_steps, 0))
        return Timeline(self, seasons, no_shifts)

    @cached_property
    def memory(self) -> int:
        """The number of steps after which one row says nothing of another."""
        timeline = self._unshifted_timeline(_MAX_MEMORY)
        rng = np.random.default_rng(0)
        states = rng.standard_normal((timeline.state_size, _N_TRIAL_STATES))
        for position in range(_MAX_MEMORY):
            states = timeline.transition(position, states)
            if np.abs(states).max() < _NEGLIGIBLE_EFFECT:
                return position + 1
        return _MAX_MEMORY

    def autocorrelation(self, n_lags: int) -> Array:
        """Return the autocorrelations at lags 0 to ``n_lags``, without row effects.

        They are averaged over the variables and the seasons.
        """
        timeline = self._unshifted_timeline(self.n_seasons + n_lags + 1)
        d = timeline.d
        total = np.zeros(n_lags + 1)
        for start in range(self.n_seasons):
            # cov(x_(s+l), u_s) = F_(s+l) ... F_(s+1) cov(x_s, u_s)
            covariance = np.eye(timeline.state_size, d)
            for lag in range(n_lags + 1):
                total[lag] += np.trace(covariance[:d])
                covariance = timeline.transition(start + lag + 1, covariance)
        return total / (self.n_seasons * d)

    def along(
        self,
        steps: Array,
        seasons: Array,
        features: Array | None,
        is_first: Array | None = None,
        is_cyclic: bool = True,
    ) -> tuple["Timeline", Array]:
        """Return a timeline for ``n`` rows, and the rows' positions on it, of shape ``(n,)``.

        ``steps`` holds the ``n - 1`` numbers of steps from each row to the next. ``features`` are
        those of `features_of`, or None if there are no row effects. The process starts afresh at
        the rows that ``is_first`` flags. Seasons that are not cyclic are held through a gap.
        """
        if (steps > 1).any():
            steps = np.minimum(steps, self.memory)
        steps_to_row = np.append(1, steps)
        positions = np.cumsum(steps_to_row) - 1
        n_steps = positions[-1] + 1

        # Seasons in a gap are counted back from the next row, since the gap may be shortened.
        next_positions = np.repeat(positions, steps_to_row)
        next_seasons = np.repeat(seasons, steps_to_row)
        to_go = next_positions - np.arange(n_steps)
        step_seasons = (next_seasons - is_cyclic * to_go) % self.n_seasons

        if features is None:
            shifts = np.zeros((n_steps, 0))
        else:
            d = features.shape[1]
            shifts = np.zeros((n_steps, d + 1))
            has_no_gap = steps_to_row == 1
            row_shifts = self.effects.shifts(features, seasons)
            shifts[positions] = row_shifts * has_no_gap[:, None]
        restarts = () if is_first is None else positions[is_first].tolist()
        timeline = Timeline(self, step_seasons, shifts, frozenset(restarts))
        return timeline, positions


class Belief(NamedTuple):
    """The normal distribution of the state at one position, given what has been observed.

    Its covariance is ``I - W W'``. Each observation adds a column to ``W``, so after a few rows
    that is far smaller than the covariance itself.
    """

    position: int
    mean: Array  # (state_size,)
    #: ``W``, of shape ``(state_size, observations)``.
    explained: Array

    @property
    def is_blank(self) -> bool:
        """Whether nothing has been observed."""
        return not self.explained.size

    def covariance(self, n_columns: int) -> Array:
        """Return the first columns of ``cov(x_t)``. The first ``d`` are ``cov(x_t, u_t)``."""
        identity = np.eye(len(self.mean), n_columns)
        return identity - self.explained @ self.explained[:n_columns].T

    def updated(self, shift: Array, gains: Array) -> "Belief":
        """Move the mean by ``shift``, and take ``gains @ gains.T`` off the covariance."""
        explained = np.hstack([self.explained, gains])
        state_size, n_columns = explained.shape
        if n_columns > _MOST_COLUMNS * state_size:
            # With W' = Q R, the square matrix R' has the same product as W.
            upper = np.linalg.qr(explained.T, mode="r")
            explained = np.asarray(upper).T
        return Belief(self.position, self.mean + shift, explained)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The process at every step of a stretch of time, whether or not that step has a row.

    A *position* is the number of a step, counted from zero.
    """

    persistence: Persistence
    #: The season of each step.
    seasons: Array
    #: The shifts of the first lag's correlation, ``(steps, d + 1)``; or ``(steps, 0)`` for none.
    shifts: Array
    #: The positions at which nothing earlier matters.
    restarts: frozenset[int] = frozenset()
    # The shifted rotations of the chunk of steps that was used last, under that chunk's number.
    _cache: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def d(self) -> int:
        return self.persistence.fisher.shape[2]

    @property
    def state_size(self) -> int:
        n_stages = self.persistence.n_lags + len(self.persistence.slow)
        return n_stages * self.d

    def _rotation(self, position: int, lag: int) -> Array | None:
        """Return one stage's rotation ``(2d, 2d)``, or None if it changes nothing."""
        if lag == 1 and self.shifts.size:
            return self._shifted_rotation(position)
        by_season = self.persistence.stages[lag - 1]
        if by_season is None:
            return None
        return by_season[self.seasons[position]]

    def _shifted_rotation(self, position: int) -> Array:
        """Return the rotation ``(2d, 2d)`` of the first lag, under this step's row effects."""
        number, within_chunk = divmod(position, _CHUNK_SIZE)
        chunk = self._cache.get(number)
        if chunk is None:
            start = number * _CHUNK_SIZE
            steps = slice(start, start + _CHUNK_SIZE)
            direction = self.persistence.effects.direction
            first_lag = self.persistence.fisher[0]
            fisher = first_lag[self.seasons[steps]]
            fisher = fisher + shift_matrices(self.shifts[steps], direction)
            chunk = rotations(fisher)
            self._cache.clear()
            self._cache[number] = chunk
        return chunk[within_chunk]

    def stage(
        self, position: int, lag: int, forward: Array, backward: Array
    ) -> tuple[Array, Array]:
        """Apply one lag's rotation to the forward and the backward errors, each ``(d, m)``."""
        rotation = self._rotation(position, lag)
        if rotation is None:
            return forward, backward
        if self.persistence.are_scalar[lag - 1]:
            return rotated_alike(rotation, forward, backward)
        return rotated(rotation, forward, backward)

    def _run_lattice(self, position: int, earlier: list[Array], shock: Array) -> list[Array]:
        """Return the backward errors ``b_0(t), ..., b_(p-1)(t)`` and the slow states.

        Each is ``(d, m)``. ``earlier`` holds the same at ``t - 1``, and ``shock`` is ``e_t``. Both
        are overwritten.
        """
        forward = shock
        # Entry l - 1 starts as b_(l-1)(t-1), and the stage for lag l turns it into b_l(t).
        backward = list(earlier)
        n_lags = self.persistence.n_lags
        slow = list(enumerate(self.persistence.slow, start=n_lags))
        for place, stage in reversed(slow):
            forward, backward[place] = rotated(stage.rotation, forward, backward[place])
        for lag in range(n_lags, 0, -1):
            forward, backward[lag - 1] = self.stage(position, lag, forward, backward[lag - 1])

        # The last lag's backward error is not kept, but feeds the slow states.
        passed_on = backward[n_lags - 1]
        for place, stage in slow:
            backward[place], passed_on = stage.mixed(backward[place], passed_on)
        slow_states = backward[n_lags:]
        return [forward, *backward[: n_lags - 1], *slow_states]

    def transition(self, position: int, state: Array) -> Array:
        """Return ``F_t @ state``, where ``t`` is this position. ``state`` may have many columns."""
        if position in self.restarts:
            return np.zeros(state.shape)
        n_stages = self.state_size // self.d
        by_stage = state.copy().reshape(n_stages, self.d, -1)
        no_shock = np.zeros(by_stage.shape[1:])
        errors = self._run_lattice(position, list(by_stage), no_shock)
        return np.concatenate(errors).reshape(state.shape)

    def _blank(self, position: int) -> Belief:
        mean = np.zeros(self.state_size)
        explained = np.zeros((self.state_size, 0))
        return Belief(position, mean, explained)

    def predict(self, belief: Belief) -> Belief:
        """Return the belief one step later.

        Its mean is ``F m``. Since ``F F' + G G' = I``, its covariance is ``I - (F W) (F W)'``.
        """
        position = belief.position + 1
        if belief.is_blank or position in self.restarts:
            return self._blank(position)
        side_by_side = np.column_stack([belief.mean, belief.explained])
        moved = self.transition(position, side_by_side)
        mean = moved[:, 0]
        explained = moved[:, 1:]
        return Belief(position, mean, explained)

    def belief_at(self, position: int, earlier: Belief | None) -> Belief:
        """Return the belief at a position, from an earlier one, or from None for no information."""
        if earlier is None or earlier.is_blank:
            return self._blank(position)
        n_steps = position - earlier.position
        if n_steps > self.persistence.memory:
            return self._blank(position)

        belief = earlier
        while belief.position < position:
            belief = self.predict(belief)
        return belief

    def observe(self, belief: Belief, loadings: Array, values: Array) -> tuple[Belief, float]:
        """Update the belief with ``loadings @ u_t = values``, as the Kalman filter does.

        ``loadings`` has shape ``(k, d)`` and orthonormal rows. The second result is the values'
        log density under the belief, minus their log density as independent standard normals.
        """
        d = self.d
        cross_covariance = belief.covariance(d) @ loadings.T
        innovation_covariance = loadings @ cross_covariance[:d]
        root = np.linalg.cholesky(innovation_covariance)
        predicted = loadings @ belief.mean[:d]
        innovation = values - predicted

        right_sides = np.column_stack([innovation, cross_covariance.T])
        whitened = solve_triangular(root, right_sides, lower=True)
        white_innovation = whitened[:, 0]
        gains = whitened[:, 1:]

        fall_in_squares = values @ values - white_innovation @ white_innovation
        half_log_determinant = np.log(root.diagonal()).sum()
        log_ratio = fall_in_squares / 2 - half_log_determinant
        shift = white_innovation @ gains
        return belief.updated(shift, gains.T), log_ratio

    def observe_range(
        self, belief: Belief, loading: Array, low: Array, high: Array
    ) -> tuple[Belief, float]:
        """Update the belief with ``low <= loading @ u_t <= high``, by matching moments.

        The new belief is the normal with the mean and covariance of the truncated one. The second
        result is the range's log probability under the old belief.
        """
        d = self.d
        cross_covariance = belief.covariance(d) @ loading
        prior_variance = loading @ cross_covariance[:d]
        std = np.sqrt(max(prior_variance, TINY))
        centre = loading @ belief.mean[:d]

        standard_low = (low - centre) / std
        standard_high = (high - centre) / std
        shift, variance, log_probability = moments_between(standard_low, standard_high)

        gain = cross_covariance / std
        explained_std = np.sqrt(1 - variance)
        updated = belief.updated(shift * gain, explained_std * gain[:, None])
        return updated, float(log_probability)

    def first_state(self, belief: Belief, size: int, rng: np.random.Generator) -> Array:
        """Return draws ``(state_size, size)`` from a belief."""
        state = rng.standard_normal((self.state_size, size))
        if belief.is_blank:
            return state
        root = any_root(belief.covariance(self.state_size))
        return belief.mean[:, None] + root @ state

    def simulate(
        self, belief: Belief, blocks: list[Array], size: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Yield normals of shape ``(rows, d, size)`` for each block of positions.

        The positions increase, and none is before the belief's own.
        """
        d = self.d
        errors = list(self.first_state(belief, size, rng).reshape(-1, d, size))

        position = belief.position
        for block in blocks:
            normals = np.empty((len(block), d, size))
            for row, row_position in enumerate(block.tolist()):
                while position < row_position:
                    position += 1
                    if position in self.restarts:
                        errors = list(rng.standard_normal((len(errors), d, size)))
                    shock = rng.standard_normal((d, size))
                    errors = self._run_lattice(position, errors, shock)
                normals[row] = errors[0]
            yield normals

    def moments_of_sum(
        self, belief: Belief, positions: Array, loadings: Array
    ) -> tuple[Array, Array]:
        """Return the mean ``(k,)`` and covariance ``(k, k)`` of a weighted sum of the normals.

        Its terms are ``loadings[i] @ u_t`` at ``t = positions[i]``. ``loadings`` is ``(n, k, d)``.
        """
        d = self.d
        k = loadings.shape[1]
        mean = np.zeros(k)
        covariance = np.zeros((k, k))
        # The covariance of the current state with the sum of the terms so far.
        state_with_sum = np.zeros((self.state_size, k))
        for position, loading in zip(positions.tolist(), loadings, strict=True):
            while belief.position < position:
                belief = self.predict(belief)
                state_with_sum = self.transition(belief.position, state_with_sum)

            term_with_sum = loading @ state_with_sum[:d]
            state_with_term = belief.covariance(d) @ loading.T
            term_covariance = loading @ state_with_term[:d]

            mean += loading @ belief.mean[:d]
            covariance += term_with_sum + term_with_sum.T + term_covariance
            state_with_sum = state_with_sum + state_with_term
        return mean, covariance
