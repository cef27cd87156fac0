"""Estimate partial correlations one lag at a time, keeping only the structure that recurs."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from skmvgam._distributions.paths.lattice import LARGEST, flipped, next_errors, rotations
from skmvgam._distributions.paths.process import Persistence
from skmvgam._distributions.paths.roughness import RowEffects, shift_matrices
from skmvgam._solver.linalg import symmetric_function, symmetric_power
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled

# Lags reach a little beyond one cycle, within these limits. The state has lags times responses.
_FEWEST_LAGS, _MOST_LAGS, _LARGEST_STATE, _ROWS_PER_LAG = 8, 50, 700, 10
# Fewer pairs of neighbouring rows than this, or than twice the responses, say too little.
_FEWEST_PAIRS = 30
# Pairs are weighted as under a t, since a few jumps would otherwise roughen every path.
_ROBUST_DF, _REWEIGHTINGS = 8.0, 3
_BREAK = 2.5  # a slot whose pairs are this many times as far out as usual has a break
# A slot borrows this many rows for each response from the others, and needs so many more than that.
_BORROWED, _SPARE_ROWS = 0.3, 8
# A part is kept if it is this many standard errors above its noise. Far lags cost more time.
_CLEAR, _CLEAR_IF_FAR, _NEAR_LAGS = 4.0, 6.0, 3
_CHANCE = 3e-5  # and noise alone must be this unlikely to give it, which binds for a small part
_WORTHWHILE = 0.05  # the least correlation at a far lag: it gains each response 0.001 nats
_CYCLES_PER_STRETCH, _FEWEST_STRETCHES = 7, 8


def _partial(moments: Array) -> Array:
    """A partial correlation on Fisher's scale, from the second moments of two errors.

    Where errors persist, it is moved so that it leaves as much variance as the data do, even if
    the forecasts' spread is a little off. Ramps and densities depend on that variance.
    """
    d = moments.shape[-1] // 2
    own, other = moments[..., :d, :d], moments[..., d:, d:]
    plain = symmetric_power(own, -0.5) @ moments[..., :d, d:] @ symmetric_power(other, -0.5)
    left, values, right = np.linalg.svd(plain)
    log_size = flipped(left) @ symmetric_function(own, lambda v: np.log(np.maximum(v, TINY))) @ left
    persistence = np.minimum(values**2, LARGEST**2)
    lasting = persistence[..., None] * persistence[..., None, :]
    size = symmetric_function(log_size * lasting / 2, np.exp)
    variance = size * (1 - persistence)[..., None, :] @ size
    fisher = symmetric_function(
        variance, lambda v: np.arctanh(np.clip(1 - v, 0, LARGEST**2) ** 0.5)
    )
    return left @ fisher @ right


def _parts(matrices: Array) -> Iterator[tuple[Array, float]]:
    """Orthogonal parts that favour no response, and how many free numbers each has."""
    d = matrices.shape[-1]
    identity = np.eye(d)
    common = np.einsum("...jj->...", matrices)[..., None, None] / d * identity
    yield common, 1
    if d > 1:
        across = matrices * (1 - identity)
        yield matrices * identity - common, d - 1
        for sign in (1, -1):
            yield (across + sign * flipped(across)) / 2, d * (d - 1) / 2


def _recurring(estimates: Array, n_free: int, n_pairs: int, clear: float) -> Array:
    """Shrink each part by its noise, seen in two halves of the rows. The whole comes third."""
    kept = np.zeros(estimates.shape[1:])
    for (first, second, whole), size in _parts(estimates):
        least = n_free * size * len(whole) / n_pairs
        noise = max(((first - second) ** 2).sum() / 4, least) / ((whole**2).sum() + TINY)
        count = n_free * size
        if noise < 1 / max(1 + clear * (2 / count) ** 0.5, chdtri(count, _CHANCE) / count):
            kept += (1 - noise) * whole
    return kept


def _moments(pairs: Array, weights: Array, cells: list[Array], n_slots: int) -> tuple[Array, ...]:
    """Second moments of each half and of the whole: pooled, and by slot. Also the slots' rows."""
    size = pairs.shape[1]
    sums, counts = np.zeros((3, n_slots, size, size)), np.zeros((3, n_slots, 1, 1))
    for cell, rows in enumerate(cells):
        at = divmod(cell, n_slots)
        sums[at], counts[at] = pairs[rows].T * weights[rows] @ pairs[rows], len(rows)
    sums[2], counts[2] = sums[0] + sums[1], counts[0] + counts[1]
    pooled = sums.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    borrowed = _BORROWED * size / 2 * np.array([0.5, 0.5, 1])[:, None, None, None]
    return pooled, (sums + borrowed * pooled) / (counts + borrowed), counts[2]


def _robust_weights(pairs: Array, groups: list[Array]) -> Array:
    """A row is far out only by the standard of its slot, so a daily break is not discounted."""
    weights, size = np.ones(len(pairs)), pairs.shape[1]
    for _ in range(_REWEIGHTINGS):
        white = pairs @ symmetric_power(pairs.T * weights @ pairs / len(pairs), -0.5)
        distances = (white**2).sum(axis=1)
        usual = np.median(distances)
        for rows in (rows for rows in groups if len(rows) >= _FEWEST_PAIRS):
            if (ratio := np.median(distances[rows]) / (usual + TINY)) > _BREAK:
                distances[rows] /= ratio
        weights = (_ROBUST_DF + size) / (_ROBUST_DF + distances)
    squares = (pairs**2).sum(axis=1)
    return weights * (squares.sum() + TINY) / (weights @ squares + TINY)


def _grouped(codes: Array, n_groups: int) -> list[Array]:
    ends = np.bincount(codes, minlength=n_groups).cumsum()
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def _one_lag(pairs: Array, slots: Array, halves: Array, n_slots: int, clear: float) -> Array:
    """Each slot's partial correlation on Fisher's scale, from forward and backward errors."""
    (n, size), cells = pairs.shape, _grouped(halves * n_slots + slots, 2 * n_slots)
    weights = _robust_weights(pairs, _grouped(slots, n_slots))
    pooled, by_slot, counts = _moments(pairs, weights, cells, n_slots)
    fisher = np.tile(_recurring(_partial(pooled), 1, n, clear), (n_slots, 1, 1))
    if n_slots > 1 and np.median(counts[counts > 0]) >= size / 2 + _SPARE_ROWS:
        own = _partial(by_slot)
        fisher += _recurring(own - own.mean(axis=1, keepdims=True), n_slots - 1, n, clear)
    return fisher


class _LatticeFit:
    """Estimates one lag after another, from the errors that the earlier lags leave."""

    def __init__(self, normals: Array, slots: Array, follows: Array, n_slots: int) -> None:
        self._slots, self._follows, self._n_slots = slots, follows, n_slots
        self.forward = self._backward = normals
        stretch = max(min(_CYCLES_PER_STRETCH * n_slots, len(slots) // _FEWEST_STRETCHES), 1)
        self._halves = np.arange(len(slots)) // stretch % 2
        self.found: list[Array] = []

    def add_lag(self, shifts: tuple[Array, Array] | None = None) -> int:
        """Returns the number of pairs. If they are too few, no lag is added."""
        stop_if_cancelled()
        slots, d = self._slots, self.forward.shape[1]
        earlier = np.where(self._follows[:, None], np.roll(self._backward, 1, axis=0), np.nan)
        pairs = np.hstack([self.forward, earlier])
        rows = np.flatnonzero(~np.isnan(pairs).any(axis=1))
        if len(rows) < _fewest_pairs(d):
            return len(rows)
        clear = _CLEAR if len(self.found) < _NEAR_LAGS else _CLEAR_IF_FAR
        fisher = _one_lag(pairs[rows], slots[rows], self._halves[rows], self._n_slots, clear)
        if len(self.found) >= _NEAR_LAGS and (fisher**2).sum() < _WORTHWHILE**2 * len(fisher) * d:
            fisher[:] = 0
        errors = np.full((2, len(slots), d), np.nan)
        if shifts is None:
            for slot, rotation in enumerate(rotations(fisher)):
                own = rows[slots[rows] == slot]
                errors[:, own] = flipped(
                    np.array(next_errors(rotation, *np.split(pairs[own].T, 2)))
                )
        else:
            for own in (rows[block] for block in row_blocks(len(rows), 8 * d * d)):
                rotation = rotations(fisher[slots[own]] + shift_matrices(shifts[0][own], shifts[1]))
                both = next_errors(rotation, *np.split(pairs[own, :, None], 2, axis=1))
                errors[:, own] = np.array(both)[..., 0]
        self.forward, self._backward = errors
        self.found.append(fisher)
        return len(rows)


def _fewest_pairs(d: int) -> int:
    return max(_FEWEST_PAIRS, 2 * d + 2)


def estimate_persistence(
    normals: Array, features: Array, slots: Array, follows: Array, n_slots: int
) -> Persistence:
    """From ``(n, d)`` normals, with NaN in the rows that have none.

    ``follows`` flags the rows that are one step after the row before.
    """
    (n, d), pilot = normals.shape, _LatticeFit(normals, slots, follows, n_slots)
    if (n_pairs := pilot.add_lag()) < _fewest_pairs(d):
        raise ValueError(
            f"There is too little history: {n_pairs} pair(s) of neighbouring rows have all their "
            f"outcomes, and {d} response(s) need at least {_fewest_pairs(d)}."
        )
    pilot.add_lag()
    effects = RowEffects.none(n_slots, d).fitted(
        features, slots, pilot.forward, pilot.found[0].mean(axis=0)
    )
    stages = _LatticeFit(normals, slots, follows, n_slots)
    stages.add_lag(
        (effects.shifts(features, slots), effects.direction) if effects.slopes.any() else None
    )
    most = min(max(n_slots + 2, _FEWEST_LAGS), _MOST_LAGS, _LARGEST_STATE // d, n // _ROWS_PER_LAG)
    while len(stages.found) < most and stages.add_lag() >= _fewest_pairs(d):
        pass
    n_lags = max((i + 1 for i, each in enumerate(stages.found) if each.any()), default=1)
    return Persistence(np.array(stages.found[:n_lags]), effects)
