"""Follow a table's rows through transformers, which may drop their labels or move them."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.public.base import JointDistribution, with_row_labels
from skmvgam._distributions.public.labels import is_forecasters
from skmvgam._input.frames import as_frame, index_of
from skmvgam._input.pairing import is_default_index
from skmvgam._input.time.finding import TakesTimes, WithTimes, times_if_clear
from skmvgam._input.time.stamps import microseconds
from skmvgam._input.time.unread import check_no_unread_times
from skmvgam._utils.arrays import Array


def with_times_for(estimator: Any, transformed: Any, X: Any) -> Any:
    """Return ``transformed``, with the times of ``X`` if the estimator has a use for them."""
    if not isinstance(estimator, TakesTimes) or transformed is X:
        return transformed
    times = times_if_clear(X, getattr(estimator, "issued", None))
    if times is None and X is not None and times_if_clear(transformed) is None:
        check_no_unread_times(X, "X")
    if times is None or len(times) != len(as_frame(transformed)):
        return transformed
    return WithTimes(transformed, times)


def _moved_by_label(before: pd.Index | None, after: pd.Index | None) -> Array | None:
    """Where each label went, if the two have the same ones and those are not mere counts."""
    if before is None or after is None or is_default_index(after) or not after.is_unique:
        return None
    if before.dtype.kind != after.dtype.kind or not before.is_unique:
        return None
    positions = after.get_indexer(before)
    return positions if (positions >= 0).all() else None


def _moved_by_time(X: Any, transformed: Any) -> Array | None:
    """Where each row went, if a step has sorted the times, and perhaps rounded or shifted them."""
    before = times_if_clear(X)
    after = times_if_clear(transformed)
    if before is None or after is None:
        return None
    order_before = np.argsort(microseconds(before), kind="stable")
    order_after = np.argsort(microseconds(after), kind="stable")
    are_same_times = before[order_before].equals(after[order_after])
    if not (are_same_times or (after.is_monotonic_increasing and after.is_unique)):
        return None
    return order_after[np.argsort(order_before)]


def for_rows_of(dist: JointDistribution, X: Any, transformed: Any) -> JointDistribution:
    """Label the forecast of ``transformed`` by the rows of ``X`` that it stands for.

    Rows that a step has reordered are put back. If it has added or dropped some, they keep the
    labels that it gave them. A forecaster's rows are times, and so stay as they are.
    """
    if is_forecasters(dist):
        return dist
    index = index_of(X)
    if transformed is not X and (index is not None or hasattr(X, "columns")):
        n_rows = len(as_frame(X, "y"))
        if len(dist) != n_rows:
            return _with_own_labels(dist, n_rows)
        positions = _moved_by_label(index, index_of(transformed))
        if positions is None:
            positions = _moved_by_time(X, transformed)
        if positions is not None and (np.diff(positions) != 1).any():
            dist = dist[positions]
    if index is None or len(dist) != len(index):
        return dist
    return with_row_labels(dist, index)


def _with_own_labels(dist: JointDistribution, n_given: int) -> JointDistribution:
    if is_default_index(dist.index):
        raise ValueError(
            f"A step of the pipeline made {len(dist)} rows of the {n_given} in X, and gave them no "
            "labels, so it is unclear what each forecast is for. Let it return a labelled frame."
        )
    return dist
