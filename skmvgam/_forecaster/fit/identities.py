"""Find the series that are sums, differences or copies of others, up to rounding."""

from collections.abc import Iterator

import numpy as np

from skmvgam._forecaster.data.history import FEWEST_OUTCOMES
from skmvgam._forecaster.model.constraints import Identities
from skmvgam._utils.arrays import Array

# An identity may fail in this share of the rows, as where a meter is wrong.
_FAILING = 0.01
# Single precision rounds by less than this share of a value.
_PRECISION = 1e-6
# Weights are found from this many rows, and this many more for each possible part.
_ROWS = 100
_ROWS_PER_PART = 3
# An identity has ceased to hold if it fails in a quarter of the latest time unit, and this often.
_FEWEST_FAILURES = 3


def _changes(values: Array) -> Array:
    return np.diff(values[~np.isnan(values)])


def _movement(values: Array) -> float:
    """Return the root mean square of a series' changes."""
    changes = _changes(values)
    return float(np.linalg.norm(changes) / np.sqrt(max(len(changes), 1)))


def _resolution(values: Array) -> float:
    """Return the step to which a series may have been rounded."""
    gaps = _changes(np.unique(values))
    return float(gaps.min()) if len(gaps) else 0.0


def _possible_parts(is_known: Array, target: int, free: list[int]) -> tuple[Array, Array]:
    """Return the free series that are known with the target, and the rows that have all."""
    rows = is_known[:, target]
    n_shared = is_known[rows][:, free].sum(axis=0)
    parts: list[int] = []
    for j in np.array(free)[np.argsort(-n_shared, kind="stable")]:
        fewer = rows & is_known[:, j]
        if fewer.sum() >= min(2 * len(parts) + FEWEST_OUTCOMES, rows.sum()):
            rows = fewer
            parts.append(j)
    return np.array(parts, dtype=int), np.flatnonzero(rows)


def _candidates(parts: Array, target: Array) -> Iterator[Array]:
    """Yield weights that may give the ``target`` from the ``parts``, ``(n, k)``, simplest first.

    A copy and a grand total can be found from fewer rows than there are parts.
    """
    n_rows, n_parts = parts.shape
    yield np.ones(n_parts)
    yield np.eye(n_parts)[np.abs(parts - target[:, None]).mean(axis=0).argmin()]
    if n_rows < n_parts + FEWEST_OUTCOMES // 2:
        return

    sizes = np.abs(parts).max(axis=0)
    scaled = parts / np.where(sizes, sizes, 1)
    weights = np.linalg.lstsq(scaled, target, rcond=None)[0]
    # A few wrong readings would spoil the weights, so they are found again without the worst rows.
    misses = np.abs(target - scaled @ weights)
    is_kept = misses <= np.quantile(misses, 1 - 5 * _FAILING, method="higher")
    weights = np.linalg.lstsq(scaled[is_kept], target[is_kept], rcond=None)[0]
    weights /= np.where(sizes, sizes, 1)
    yield weights.round()
    if n_rows >= 2 * n_parts + FEWEST_OUTCOMES:
        shares = np.abs(weights) * sizes / np.abs(target).max()
        yield np.where(shares > _PRECISION, weights, 0)


class _Search:
    """The outcomes ``(n, d)``, and how finely each series is given."""

    def __init__(self, outcomes: Array) -> None:
        self._outcomes = outcomes
        self._is_known = ~np.isnan(outcomes)
        self._resolutions = np.array(list(map(_resolution, outcomes.T)))
        self._sizes = np.nanmax(np.abs(outcomes), axis=0)
        self.movements = np.array(list(map(_movement, outcomes.T)))

    def tolerance(self, target: int, weights: Array) -> float:
        """Return three standard deviations of the rounding, if that is small beside the changes."""
        contrast = weights.copy()
        contrast[target] = -1
        of_rounding = 3 * np.linalg.norm(contrast * self._resolutions) / np.sqrt(12)
        of_precision = _PRECISION * np.abs(contrast) @ self._sizes
        return float(of_precision + of_rounding * (of_rounding < self.movements[target] / 2))

    def _holds(self, target: int, weights: Array, rows: Array | slice, share: float) -> bool:
        """Failures are set against the target's moves, since sparse series agree on zeros."""
        parts = np.flatnonzero(weights)
        outcomes = self._outcomes[rows]
        misses = outcomes[:, target] - outcomes[:, parts] @ weights[parts]
        is_known = ~np.isnan(misses)
        n_moves = np.count_nonzero(np.diff(outcomes[is_known, target]))
        n_failures = (np.abs(misses) > self.tolerance(target, weights)).sum()
        return bool(len(parts) and n_moves > _FEWEST_FAILURES and n_failures <= share * n_moves)

    def as_sum(self, target: int, free: list[int]) -> Array | None:
        """Return the weights ``(d,)`` that make a series of the free ones, if there are any."""
        parts, rows = _possible_parts(self._is_known, target, free)
        rows = rows[np.diff(self._outcomes[rows, target], prepend=np.nan) != 0]
        if not len(parts) or len(rows) <= _FEWEST_FAILURES:
            return None
        rows = rows[:: max(len(rows) // (_ROWS + _ROWS_PER_PART * len(parts)), 1)]
        sample = self._outcomes[rows]
        for own in _candidates(sample[:, parts], sample[:, target]):
            weights = np.zeros(len(self._sizes))
            weights[parts] = own
            is_likely = self._holds(target, weights, rows, share=0.5)
            if is_likely and self._holds(target, weights, slice(None), _FAILING):
                return weights
        return None


def find_identities(outcomes: Array, n_bounds: Array, time_unit: float) -> Identities:
    """Search the outcomes ``(n, d)`` of series that have these numbers of bounds.

    Any series of an identity could be derived from the rest. The choice falls on one with the
    fewest bounds, which a sum would not keep; among unbounded ones, on any with a far shorter
    history; and then on the one whose term moves most, as a total does beside its parts.
    """
    search = _Search(outcomes)
    counts = np.isfinite(outcomes).sum(axis=0)
    is_short = (counts < counts.max() / 2) & (n_bounds == 0)

    def in_order(series: Array, factors: Array | float) -> list[int]:
        keys = np.array([factors * search.movements, is_short, -n_bounds])
        return list(series[np.lexsort(keys[:, series])])

    # Each identity is held as the contrast that is zero: its weights, and -1 for the derived one.
    first, *others = in_order(np.arange(len(counts)), 1)
    free = [first]
    contrasts: dict[int, Array] = {}
    for j in others:
        weights = search.as_sum(j, free)
        free.append(j)
        if weights is None:
            continue
        weights[j] = -1
        *_, chosen = in_order(np.flatnonzero(weights), np.abs(weights))
        free.remove(chosen)
        contrast = weights / -weights[chosen]
        contrasts = {k: each + each[chosen] * contrast for k, each in contrasts.items()}
        contrasts[chosen] = contrast

    derived = np.array(list(contrasts), dtype=int)
    weights = np.reshape(list(contrasts.values()), (-1, len(counts))) + np.eye(len(counts))[derived]
    n_failures = max(round(time_unit / 4), _FEWEST_FAILURES)
    return Identities(
        derived=derived,
        weights=weights,
        tolerances=np.array(list(map(search.tolerance, derived, weights))),
        n_failures=n_failures,
        n_latest=4 * n_failures,
    )
