"""Fit the autoregression one lag at a time, as Burg's method does.

Each lag's partial correlation is estimated from the forward and backward errors that the earlier
lags leave. Undoing that stage of the `lattice` then gives the errors for the next lag.
"""

from typing import NamedTuple

import numpy as np

from skmvgam._distributions.paths.lattice import next_errors, rotations
from skmvgam._distributions.paths.partial_correlation import (
    MIN_PAIRS,
    Pairs,
    common_correlation,
    correlation_of_sum,
    estimate_lag,
)
from skmvgam._distributions.paths.process import Persistence
from skmvgam._distributions.paths.roughness import RowEffects, shift_matrices
from skmvgam._distributions.paths.slow import Errors, SlowStage, estimate_slow_stage
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled

# The lags that are tried reach a little beyond one cycle, but to this many for a short cycle,
_MIN_LAGS = 8
# and to no more than this for a long one.
_MAX_LAGS = 50
# The state has lags times responses numbers, and the filter holds their covariance matrix.
_MAX_STATE_SIZE = 700
# Row effects need a decomposition for each row, which issues of more responses cannot afford.
_MOST_WITH_EFFECTS = 30
# A short history supports only one lag for this many rows.
_ROWS_PER_LAG = 10

# Lags up to this one are near. Far lags cost more time, and so need more evidence.
_N_NEAR_LAGS = 3
# A component is kept if its sum of squares is this many standard errors above its noise.
_NEAR_THRESHOLD = 4.0
_FAR_THRESHOLD = 6.0
# The least correlation that is kept at a far lag. It gains each response 0.001 nats.
_MIN_FAR_CORRELATION = 0.05
# The lags' small correlations are kept if their sum is this many standard errors from zero.
_SMALL_THRESHOLD = 3.0
_MOST_SLOW_STAGES = 2
# Beyond this, the sum's correlation is plain in the matrix, whose robust estimate is the better.
_LARGEST_OF_SUM = 0.5

# The rows are dealt to two halves in stretches of this many cycles, such as a week of days,
_CYCLES_PER_STRETCH = 7
# or in shorter ones, if there would be fewer stretches than this.
_MIN_STRETCHES = 8


class _Calendar(NamedTuple):
    """Where each row stands in time."""

    seasons: Array
    #: Flags the rows that are one step after the row before.
    follows: Array
    n_seasons: int


class _RowShifts(NamedTuple):
    """The arguments of `shift_matrices`, for every row."""

    shifts: Array  # (n, d + 1)
    direction: Array  # (d,)


def _min_pairs(d: int) -> int:
    """Return the number of pairs that a lag needs, which is more than twice the responses."""
    return max(MIN_PAIRS, 2 * d + 2)


def has_enough_pairs(normals: Array, follows: Array) -> bool:
    """Tell whether `estimate_persistence` has enough complete rows that follow a complete one."""
    is_complete = ~np.isnan(normals).any(axis=1)
    was_complete = np.roll(is_complete, 1)
    n_pairs = (follows & is_complete & was_complete).sum()
    d = normals.shape[1]
    return bool(n_pairs >= _min_pairs(d))


def _slow_stages(errors: Errors) -> tuple[SlowStage, ...]:
    """Estimate one slow stage after another, for as long as the errors call for them."""
    d = errors.forward.shape[1]
    stages: list[SlowStage] = []
    while len(stages) < _MOST_SLOW_STAGES:
        stage = estimate_slow_stage(errors, _min_pairs(d))
        if stage is None:
            break
        stages.append(stage)
        errors = errors.after(stage)
    return tuple(stages)


class _LatticeFit:
    """Estimates one lag after another, from the errors that the earlier lags leave."""

    def __init__(self, normals: Array, calendar: _Calendar, spans_issues: bool = False) -> None:
        """Start at lag zero, where the forward and the backward errors are the normals."""
        self._spans_issues = spans_issues
        self._seasons = calendar.seasons
        self._follows = calendar.follows
        self._n_seasons = calendar.n_seasons

        n_rows = len(normals)
        wanted_stretch = _CYCLES_PER_STRETCH * calendar.n_seasons
        longest_stretch = n_rows // _MIN_STRETCHES
        stretch = min(wanted_stretch, longest_stretch)
        stretch_of_row = np.arange(n_rows) // max(stretch, 1)
        self._halves = stretch_of_row % 2

        #: The errors ``(n, d)`` at the last lag so far, with NaN in the rows that have none.
        self.forward = normals
        self._backward = normals
        #: For each lag so far, the partial correlations ``(seasons, d, d)`` on Fisher's scale.
        self.fisher: list[Array] = []
        #: For each lag, the common correlation that stands in for a negligible one, or zero.
        self.small: list[float] = []
        self._small_variance: list[float] = []
        #: For each lag, what the responses' sum has beyond all that, and the variance of this.
        self._of_sum: list[tuple[float, float]] = []
        #: The errors that the last lag of any other correlation leaves.
        self._clear = (0, normals, normals)

    def add_lag(self, row_shifts: _RowShifts | None = None) -> int:
        """Estimate the next lag, and return its number of pairs. If too few, no lag is added."""
        stop_if_cancelled()
        d = self.forward.shape[1]
        earlier_backward = np.roll(self._backward, 1, axis=0)
        follows = self._follows[:, None]
        earlier_backward = np.where(follows, earlier_backward, np.nan)
        pairs = np.hstack([self.forward, earlier_backward])
        row_sums = pairs @ np.ones(2 * d)  # NaN if any error is missing
        rows = np.flatnonzero(~np.isnan(row_sums))
        n_pairs = len(rows)
        if n_pairs < _min_pairs(d):
            return n_pairs

        complete = Pairs(
            errors=pairs[rows],
            seasons=self._seasons[rows],
            halves=self._halves[rows],
            n_seasons=self._n_seasons,
        )
        fisher = self._estimate(complete)
        excess = self._excess_of_sum(complete, fisher)
        self._of_sum.append((excess, 1 / n_pairs))

        # Adding c / d to every entry adds c in the direction of the sum.
        with_excess = fisher + excess / d
        if row_shifts is None:
            errors = self._errors_by_season(pairs, rows, with_excess)
        else:
            errors = self._errors_by_row(pairs, rows, with_excess, row_shifts)
        self.forward, self._backward = errors
        self.fisher.append(fisher)

        lag = len(self.fisher)
        is_clear = not self.small[-1]
        if is_clear or lag == 1:
            self._clear = (lag, self.forward, self._backward)
        return n_pairs

    def _excess_of_sum(self, pairs: Pairs, fisher: Array) -> float:
        """Return the partial correlation of the responses' sum that these matrices leave out.

        Where errors that the series share last longer than their own, that is spread thinly over
        all the entries and lags, and yet decides an issue's total.
        """
        d = fisher.shape[-1]
        if d == 1 or not self._spans_issues:
            return 0.0
        correlation = correlation_of_sum(pairs)
        season_totals = fisher.sum(axis=(1, 2))
        implied = season_totals[pairs.seasons].mean() / d
        largest = max(abs(correlation), abs(np.tanh(implied)))
        if largest > _LARGEST_OF_SUM:
            return 0.0
        return float(np.arctanh(correlation) - implied)

    def _shrunk_excesses(self) -> Array:
        """Return the lags' excesses, less the share of noise in their sum or their squares."""
        excesses, variances = np.transpose(self._of_sum)
        squared_sum = excesses.sum() ** 2
        sum_of_squares = excesses @ excesses
        noise_share = variances.sum() / max(squared_sum, sum_of_squares, TINY)
        return excesses * max(1 - noise_share, 0)

    def _has_small_sum(self, n_lags: int) -> bool:
        """Tell whether the first lags' small correlations add up to more than chance."""
        total = sum(self.small[:n_lags])
        variance = sum(self._small_variance[:n_lags])
        return abs(total) > _SMALL_THRESHOLD * variance**0.5

    def finished(self, is_first: Array | None) -> tuple[Array, tuple[SlowStage, ...]]:
        """Return the lags up to the last clear one, and the slow stages that their errors call for.

        Small correlations are each worth nothing, but may add up in a long total. In runs from
        the rows that ``is_first`` flags, all the lags are kept if those do.
        """
        n_lags, forward, backward = self._clear
        n_fitted = len(self.fisher)
        excesses = self._shrunk_excesses()
        if excesses.any() or (self._spans_issues and self._has_small_sum(n_fitted)):
            n_lags = n_fitted
            forward = self.forward
            backward = self._backward

        n, d = forward.shape
        fisher = np.array(self.fisher[:n_lags])
        if not self._has_small_sum(n_lags):
            small_lags = np.flatnonzero(self.small[:n_lags])
            fisher[small_lags] = 0
        fisher += excesses[:n_lags, None, None, None] / d

        starts = np.zeros(n, dtype=int)
        if is_first is not None:
            starts = np.maximum.accumulate(np.arange(n) * is_first)
        errors = Errors(forward, backward, self._halves, starts)
        return fisher, _slow_stages(errors)

    def _estimate(self, pairs: Pairs) -> Array:
        """Return the next lag's partial correlations ``(seasons, d, d)``."""
        lag = len(self.fisher) + 1
        is_near = lag <= _N_NEAR_LAGS
        threshold = _NEAR_THRESHOLD if is_near else _FAR_THRESHOLD
        fisher = estimate_lag(pairs, threshold)

        n_seasons, d, _ = fisher.shape
        least = 0 if is_near or self._spans_issues else _MIN_FAR_CORRELATION
        is_clear = (fisher**2).sum() > least**2 * n_seasons * d
        if is_clear:
            self.small.append(0.0)
            self._small_variance.append(0)
            return fisher

        small = common_correlation(pairs)
        n_products = len(pairs.errors) * d
        self.small.append(small)
        self._small_variance.append(1 / n_products)
        return np.zeros(fisher.shape) + small * np.eye(d)

    def _errors_by_season(self, pairs: Array, rows: Array, fisher: Array) -> Array:
        """Return the next forward and backward errors ``(2, n, d)``, with one rotation a season.

        They are NaN outside ``rows``.
        """
        n, d = self.forward.shape
        errors = np.full((2, n, d), np.nan)
        seasons = self._seasons[rows]
        if (fisher == fisher[0]).all():
            # One rotation serves all the rows.
            fisher = fisher[:1]
            seasons = np.zeros_like(seasons)
        for season, rotation in enumerate(rotations(fisher)):
            in_season = rows[seasons == season]
            own_pairs = pairs.take(in_season, axis=0)
            forward, backward = np.split(own_pairs.T, 2)
            forward, backward = next_errors(rotation, forward, backward)
            errors[0, in_season] = forward.T
            errors[1, in_season] = backward.T
        return errors

    def _errors_by_row(
        self, pairs: Array, rows: Array, fisher: Array, row_shifts: _RowShifts
    ) -> Array:
        """As `_errors_by_season`, where each row's shifts give it a rotation of its own."""
        n, d = self.forward.shape
        errors = np.full((2, n, d), np.nan)
        numbers_per_row = 8 * d * d
        for block in row_blocks(len(rows), numbers_per_row):
            in_block = rows[block]
            shifts = row_shifts.shifts[in_block]
            seasons = self._seasons[in_block]
            shifted = shift_matrices(shifts, row_shifts.direction)
            shifted += fisher[seasons]

            forward, backward = np.split(pairs[in_block, :, None], 2, axis=1)
            forward, backward = next_errors(rotations(shifted), forward, backward)
            errors[0, in_block] = forward[..., 0]
            errors[1, in_block] = backward[..., 0]
        return errors


def _estimate_row_effects(normals: Array, features: Array, calendar: _Calendar) -> RowEffects:
    """Return the features' effects, from the shocks of a preliminary fit of two lags."""
    d = normals.shape[1]
    preliminary = _LatticeFit(normals, calendar)
    n_pairs = preliminary.add_lag()
    if n_pairs < _min_pairs(d):
        raise ValueError(
            f"There is too little history: {n_pairs} pair(s) of neighbouring rows have all their "
            f"outcomes, and {d} response(s) need at least {_min_pairs(d)}."
        )
    preliminary.add_lag()

    shocks = preliminary.forward
    first_lag = preliminary.fisher[0].mean(axis=0)
    no_effects = RowEffects.none(calendar.n_seasons, d)
    return no_effects.fitted(features, calendar.seasons, shocks, first_lag)


def estimate_persistence(
    normals: Array,
    features: Array,
    seasons: Array,
    follows: Array,
    n_seasons: int,
    is_first: Array | None = None,
) -> Persistence:
    """Return the autoregression fitted to normals ``(n, d)``, with NaN in the rows that have none.

    ``features`` are those of `features_of`. ``follows`` flags the rows that are one step after the
    row before. If the rows are the runs of several issues, ``is_first`` flags where each begins,
    and the lags try to span them.
    """
    n, d = normals.shape
    horizon = 0
    if is_first is not None:
        run_starts = np.flatnonzero(is_first)
        run_lengths = np.diff(run_starts, append=n)
        horizon = int(run_lengths.max())

    calendar = _Calendar(seasons, follows, n_seasons)
    effects = RowEffects.none(n_seasons, d)
    if not horizon or d <= _MOST_WITH_EFFECTS:
        effects = _estimate_row_effects(normals, features, calendar)

    lattice = _LatticeFit(normals, calendar, spans_issues=bool(horizon))
    if effects.slopes.any():
        shifts = effects.shifts(features, seasons)
        lattice.add_lag(_RowShifts(shifts, effects.direction))
    else:
        lattice.add_lag()

    wanted_lags = horizon or max(n_seasons + 2, _MIN_LAGS)
    affordable_lags = _MAX_STATE_SIZE // d
    estimable_lags = n // _ROWS_PER_LAG
    max_lags = min(wanted_lags, _MAX_LAGS, affordable_lags, estimable_lags)
    while len(lattice.fisher) < max_lags:
        n_pairs = lattice.add_lag()
        if n_pairs < _min_pairs(d):
            break

    fisher, slow = lattice.finished(is_first)
    return Persistence(fisher, effects, slow)


def first_lag_gain(normals: Array, follows: Array, seasons: Array, n_seasons: int) -> float:
    """Return the log density that the first lag adds to a pair of rows, under these seasons."""
    calendar = _Calendar(seasons, follows, n_seasons)
    lattice = _LatticeFit(normals, calendar)
    lattice.add_lag()
    has_pair = ~np.isnan(lattice.forward[:, 0])

    # log cosh z = -log(1 - r^2) / 2, for the correlation r = tanh z.
    singular_values = np.linalg.svd(lattice.fisher[0], compute_uv=False)
    by_season = np.log(np.cosh(singular_values)).sum(axis=1)
    log_jacobians = by_season[seasons[has_pair]]
    squares = (lattice.forward[has_pair] ** 2).sum(axis=1)
    log_densities = log_jacobians - squares / 2
    return float(log_densities.mean())
