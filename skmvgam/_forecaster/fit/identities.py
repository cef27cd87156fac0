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
    n_changes = max(len(changes), 1)
    return float(np.linalg.norm(changes) / np.sqrt(n_changes))


def _resolution(values: Array) -> float:
    """Return the step to which a series may have been rounded."""
    gaps = _changes(np.unique(values))
    return float(gaps.min()) if len(gaps) else 0.0


def _possible_parts(is_known: Array, target: int, free: list[int]) -> tuple[Array, Array]:
    """Return the free series that are known with the target, and the rows that have all."""
    rows = is_known[:, target]
    n_shared = is_known[rows][:, free].sum(axis=0)
    most_shared_first = np.argsort(-n_shared, kind="stable")

    parts: list[int] = []
    for j in np.array(free)[most_shared_first]:
        fewer = rows & is_known[:, j]
        n_needed = 2 * len(parts) + FEWEST_OUTCOMES
        if fewer.sum() >= min(n_needed, rows.sum()):
            rows = fewer
            parts.append(j)
    return np.array(parts, dtype=int), np.flatnonzero(rows)


def _trimmed_least_squares(design: Array, target: Array) -> Array:
    """Return the weights ``(k,)`` of the columns of ``design``, ``(n, k)``.

    A few wrong readings would spoil the weights, so they are found again without the worst rows.
    """
    weights, *_ = np.linalg.lstsq(design, target, rcond=None)
    misses = np.abs(target - design @ weights)
    largest_kept = np.quantile(misses, 1 - 5 * _FAILING, method="higher")
    is_kept = misses <= largest_kept
    weights, *_ = np.linalg.lstsq(design[is_kept], target[is_kept], rcond=None)
    return weights


def _candidates(parts: Array, target: Array) -> Iterator[Array]:
    """Yield weights that may give the ``target`` from the ``parts``, ``(n, k)``, simplest first.

    A copy and a grand total can be found from fewer rows than there are parts.
    """
    n_rows, n_parts = parts.shape
    yield np.ones(n_parts)
    distances = np.abs(parts - target[:, None]).mean(axis=0)
    nearest = distances.argmin()
    yield np.eye(n_parts)[nearest]
    if n_rows < n_parts + FEWEST_OUTCOMES // 2:
        return

    sizes = np.abs(parts).max(axis=0)
    units = np.where(sizes, sizes, 1)
    weights = _trimmed_least_squares(parts / units, target)
    weights /= units
    yield weights.round()
    if n_rows >= 2 * n_parts + FEWEST_OUTCOMES:
        # A part is dropped if its term is lost in the precision of the target.
        largest_terms = np.abs(weights) * sizes
        shares = largest_terms / np.abs(target).max()
        yield np.where(shares > _PRECISION, weights, 0)


class _Search:
    """The outcomes ``(n, d)``, and how finely each series is given."""

    def __init__(self, outcomes: Array) -> None:
        self._outcomes = outcomes
        self._is_known = ~np.isnan(outcomes)
        self._resolutions = np.array([_resolution(own) for own in outcomes.T])
        self._sizes = np.nanmax(np.abs(outcomes), axis=0)
        self.movements = np.array([_movement(own) for own in outcomes.T])

    def tolerance(self, target: int, weights: Array) -> float:
        """Return three standard deviations of the rounding, if that is small beside the changes."""
        contrast = weights.copy()
        contrast[target] = -1
        # Rounding to a step h leaves a uniform error, whose standard deviation is h / sqrt(12).
        steps = contrast * self._resolutions
        of_rounding = 3 * np.linalg.norm(steps) / np.sqrt(12)
        of_precision = _PRECISION * np.abs(contrast) @ self._sizes
        is_small = of_rounding < self.movements[target] / 2
        return float(of_precision + of_rounding * is_small)

    def _holds(self, target: int, weights: Array, rows: Array | slice, share: float) -> bool:
        """Failures are set against the target's moves, since sparse series agree on zeros."""
        parts = np.flatnonzero(weights)
        outcomes = self._outcomes[rows]
        total = outcomes[:, parts] @ weights[parts]
        misses = outcomes[:, target] - total
        is_known = ~np.isnan(misses)
        changes = np.diff(outcomes[is_known, target])
        n_moves = np.count_nonzero(changes)
        if not len(parts) or n_moves <= _FEWEST_FAILURES:
            return False

        fails = np.abs(misses) > self.tolerance(target, weights)
        return bool(fails.sum() <= share * n_moves)

    def as_sum(self, target: int, free: list[int]) -> Array | None:
        """Return the weights ``(d,)`` that make a series of the free ones, if there are any."""
        parts, rows = _possible_parts(self._is_known, target, free)
        # Only the rows in which the target moves count as evidence.
        values = self._outcomes[rows, target]
        changes = np.diff(values, prepend=np.nan)
        rows = rows[changes != 0]
        if not len(parts) or len(rows) <= _FEWEST_FAILURES:
            return None

        n_wanted = _ROWS + _ROWS_PER_PART * len(parts)
        stride = max(len(rows) // n_wanted, 1)
        rows = rows[::stride]
        sample = self._outcomes[rows]
        for own in _candidates(sample[:, parts], sample[:, target]):
            weights = np.zeros(len(self._sizes))
            weights[parts] = own
            is_likely = self._holds(target, weights, rows, share=0.5)
            if is_likely and self._holds(target, weights, slice(None), _FAILING):
                return weights
        return None


def _total_of(weights: Array, is_positive: Array, n_bounds: Array) -> int | None:
    """Return the series of a contrast that is a plain sum of parts which are never negative.

    That sum keeps a floor by itself, whereas a part that was derived could fall below zero.
    """
    involved = np.flatnonzero(weights)
    if len(involved) < 3 or not is_positive[involved].all():
        return None
    for sign in (1, -1):
        on_one_side = np.flatnonzero(sign * weights > 0)
        if len(on_one_side) == 1 and n_bounds[on_one_side[0]] <= 1:
            return int(on_one_side[0])
    return None


def _find_contrasts(
    search: _Search, is_short: Array, is_positive: Array, n_bounds: Array
) -> dict[int, Array]:
    """Return each identity as the contrast ``(d,)`` that is zero, by the series that is derived.

    A contrast has the weights of the parts, and -1 for the derived series.

    Any series of an identity could be derived from the rest. The choice falls on one with the
    fewest bounds, which a sum would not keep; among unbounded ones, on any with a far shorter
    history; and then on the one whose term moves most, as a total does beside its parts.
    """

    def in_order(series: Array, factors: Array | float) -> list[int]:
        """Sort some series, so that the best one to derive comes last."""
        keys = np.array([factors * search.movements, is_short, -n_bounds])
        order = np.lexsort(keys[:, series])
        return list(series[order])

    first, *others = in_order(np.arange(len(is_short)), 1)
    free = [first]
    contrasts: dict[int, Array] = {}
    for j in others:
        weights = search.as_sum(j, free)
        free.append(j)
        if weights is None:
            continue

        weights[j] = -1
        involved = np.flatnonzero(weights)
        *_, chosen = in_order(involved, np.abs(weights))
        total = _total_of(weights, is_positive, n_bounds)
        if total is not None and not is_short[chosen]:
            chosen = total
        free.remove(chosen)
        contrast = weights / -weights[chosen]
        # The chosen series is no longer free, so it is eliminated from the earlier identities.
        for k, earlier in contrasts.items():
            contrasts[k] = earlier + earlier[chosen] * contrast
        contrasts[chosen] = contrast
    return contrasts


def find_identities(outcomes: Array, n_bounds: Array, time_unit: float) -> Identities:
    """Search the outcomes ``(n, d)`` of series that have these numbers of bounds."""
    n_series = outcomes.shape[1]
    search = _Search(outcomes)
    n_known = np.isfinite(outcomes).sum(axis=0)
    is_short = (n_known < n_known.max() / 2) & (n_bounds == 0)
    is_positive = np.nanmin(outcomes, axis=0) >= 0
    contrasts = _find_contrasts(search, is_short, is_positive, n_bounds)

    derived = np.array(list(contrasts), dtype=int)
    stacked = np.reshape(list(contrasts.values()), (-1, n_series))
    # This cancels each derived series' own -1.
    weights = stacked + np.eye(n_series)[derived]
    tolerances = list(map(search.tolerance, derived, weights))
    n_failures = max(round(time_unit / 4), _FEWEST_FAILURES)
    return Identities(
        derived=derived,
        weights=weights,
        tolerances=np.array(tolerances),
        n_failures=n_failures,
        n_latest=4 * n_failures,
    )
