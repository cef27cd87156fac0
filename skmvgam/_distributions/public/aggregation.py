"""How a forecast was made from another, so that it can be scored against that one's outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.paths.base import REDUCERS, Reducer
from skmvgam._input.frames import as_frame, column_names, has_names, index_of
from skmvgam._input.responses import read_outcomes
from skmvgam._utils.arrays import Array
from skmvgam._utils.silence import ignoring_warnings


def weighted_sums(y: Array, matrix: Array) -> Array:
    """Return ``y @ matrix.T``, with NaN just where a sum has a missing part."""
    is_part = matrix != 0
    has_missing_part = np.isnan(y) @ is_part.T
    sums = np.nan_to_num(y) @ matrix.T
    return np.where(has_missing_part, np.nan, sums)


def _row_labels(y: Any) -> pd.Index | None:
    """Return the index of ``y``, or None if it has none or only a range of numbers."""
    labels = index_of(y)
    return None if isinstance(labels, pd.RangeIndex) else labels


class Parts(NamedTuple):
    """The original responses, of which a forecast's responses are weighted sums."""

    names: list[str]
    #: The weights, of shape ``(responses, parts)``.
    matrix: Array

    def equals(self, other: "Parts | None") -> bool:
        if other is None or self.names != other.names:
            return False
        return np.array_equal(self.matrix, other.matrix)

    def aggregated(self, matrix: Array) -> "Parts":
        """Return the same parts, weighted for ``matrix`` times the present responses."""
        return Parts(self.names, matrix @ self.matrix)

    def without_unused(self) -> "Parts":
        """Return the parts that have a weight in some response."""
        is_used = self.matrix.any(axis=0)
        used = np.flatnonzero(is_used)
        names = [self.names[j] for j in used]
        return Parts(names, self.matrix[:, used])


class Reduction(NamedTuple):
    """How each row of a forecast is a function of a group of original rows, as a day's peak is."""

    how: str | Reducer
    #: The labels of the original rows.
    index: pd.Index
    #: For each row of the forecast, the positions of its original rows.
    groups: Sequence[Array]
    #: The responses of the original forecast.
    names: list[str]
    #: How the original forecast was itself made.
    aggregation: "Aggregation"
    #: Whether only the user can apply the function to ``y``, as when the original rows are ramps.
    needs_reduced_y: bool

    @classmethod
    def joined(cls, reductions: Sequence["Reduction"]) -> "Reduction":
        """Return the reduction of several forecasts that are put one after another."""
        first = reductions[0]
        groups = []
        n_earlier_rows = 0
        needs_reduced_y = False
        for reduction in reductions:
            groups += [rows + n_earlier_rows for rows in reduction.groups]
            n_earlier_rows += len(reduction.index)
            function_differs = reduction.how != first.how
            names_differ = reduction.names != first.names
            if function_differs or names_differ or reduction.needs_reduced_y:
                needs_reduced_y = True

        later_indexes = [reduction.index for reduction in reductions[1:]]
        index = first.index.append(later_indexes)
        return first._replace(index=index, groups=groups, needs_reduced_y=needs_reduced_y)

    def applies_to(self, y: Any, n_rows: int) -> bool:
        """Tell whether ``y`` has the original rows, rather than one for each of ``n_rows`` groups.

        With labels, it does if it has several rows of the longest group. Without, lengths decide.
        """
        labels = _row_labels(y)
        if labels is None:
            n_given = len(as_frame(y, "y"))
            return n_given != n_rows and n_given == len(self.index)

        no_rows = np.zeros(0, dtype=int)
        longest = max(self.groups, key=len, default=no_rows)
        if len(longest) <= 1:
            return False
        is_in_y = self.index[longest].isin(labels)
        return bool(is_in_y.sum() > 1)

    def outcomes(self, y: Any, allow_missing: bool) -> Array:
        """Apply the function to the original rows of ``y``, and return ``(groups, responses)``."""
        if self.needs_reduced_y:
            raise ValueError(
                "y has several rows for one row of this forecast, which is a function of ramps or "
                "a mix of functions. Apply that function to y first."
            )
        rows = np.concatenate(self.groups)
        if _row_labels(y) is None:
            if has_names(y):
                frame = as_frame(y, "y")
                y = frame.set_axis(self.index)
            else:
                y = np.asarray(y)[rows]
        labels = self.index[rows]
        values = self.aggregation.outcomes(y, self.names, labels, len(rows), allow_missing)
        return self._reduce(values)

    def _reduce(self, values: Array) -> Array:
        """Return ``(groups, responses)``, from the groups' rows one after another.

        A result is NaN if any of its values is.
        """
        sizes = np.array([len(group) for group in self.groups])
        ends = np.cumsum(sizes)
        by_group = np.split(values, ends[:-1])
        reducer = REDUCERS[self.how] if isinstance(self.how, str) else self.how
        # The function may warn of missing values, but its result for those is not used.
        with ignoring_warnings(RuntimeWarning):
            results = [reducer(group[None], axis=1) for group in by_group]
        reduced = np.vstack(results)

        divisors = sizes if self.how == "mean" else np.ones_like(sizes)
        has_missing = [np.isnan(group).any(axis=0) for group in by_group]
        return np.where(has_missing, np.nan, reduced / divisors[:, None])


@dataclass(frozen=True)
class Aggregation:
    """How a forecast was made: by a reduction over rows, then by sums of responses.

    Either step may be absent. The default describes a forecast that comes straight from a model.
    """

    parts: Parts | None = None
    reduction: Reduction | None = None
    #: Whether the row labels are positions in data that had none of their own.
    counts_rows: bool = False
    #: Whether each row is a change from the one before.
    of_ramps: bool = False

    @classmethod
    def joined(cls, aggregations: Sequence["Aggregation"]) -> "Aggregation":
        """Return the aggregation of several forecasts that are put one after another.

        The parts are kept if all have the same ones, and the reductions if all have one.
        """
        parts = aggregations[0].parts
        for other in aggregations:
            if parts is not None and not parts.equals(other.parts):
                parts = None

        reduction = None
        reductions = [each.reduction for each in aggregations if each.reduction]
        if len(reductions) == len(aggregations):
            reduction = Reduction.joined(reductions)

        counts_rows = all(each.counts_rows for each in aggregations)
        of_ramps = all(each.of_ramps for each in aggregations)
        return cls(parts, reduction, counts_rows, of_ramps)

    def aggregated(self, names: list[str], matrix: Array) -> "Aggregation":
        """Return the aggregation after the responses ``names`` are combined by ``matrix``."""
        if self.parts is None:
            return replace(self, parts=Parts(names, matrix))
        parts = self.parts.aggregated(matrix)
        return replace(self, parts=parts)

    def take(self, rows: Array) -> "Aggregation":
        """Return the aggregation of some of the forecast's rows."""
        if self.reduction is None:
            return self
        groups = [self.reduction.groups[row] for row in rows]
        reduction = self.reduction._replace(groups=groups)
        return replace(self, reduction=reduction)

    def original_names(self) -> list[str]:
        """Return the responses of the forecasts from which this one was made."""
        names = self.parts.names if self.parts else []
        if self.reduction is None:
            return names
        return [*names, *self.reduction.names, *self.reduction.aggregation.original_names()]

    def _parts_in(self, y: Any, names: Sequence[str]) -> Parts | None:
        """Return the parts to read from ``y``, or None to read the responses ``names`` directly."""
        if self.parts is None:
            return None
        frame = as_frame(y, "y")
        part_names = self.parts.names
        n_parts = len(part_names)

        # Unless both y and the parts have names to match, the number of columns decides.
        has_default_names = part_names == [f"y{j}" for j in range(n_parts)]
        parts_are_unnamed = has_default_names and part_names != column_names(frame)
        if parts_are_unnamed or not has_names(y):
            n_columns = frame.shape[1]
            if n_columns != n_parts or n_columns == len(names):
                return None
            has_responses = set(names) <= set(column_names(frame))
            return None if has_responses else self.parts

        columns = set(column_names(frame))
        # A column that has a part's name is that part, even if a sum has taken the name.
        has_responses = columns.issuperset(names)
        reuses_a_name = not set(names).isdisjoint(part_names)
        if has_responses and not reuses_a_name:
            return None
        parts = self.parts.without_unused()
        return parts if columns.issuperset(parts.names) else None

    def outcomes(
        self, y: Any, names: Sequence[str], index: pd.Index | None, n_rows: int, allow_missing: bool
    ) -> Array:
        """Return the outcomes ``(n_rows, len(names))`` of a forecast with these names and index.

        ``y`` may hold them directly, or hold the original rows or responses.
        """
        if self.reduction and self.reduction.applies_to(y, n_rows):
            parts = self.parts
            values = self.reduction.outcomes(y, allow_missing)
        else:
            parts = self._parts_in(y, names)
            wanted = names if parts is None else parts.names
            values = read_outcomes(y, wanted, n_rows, index, allow_missing, self.counts_rows)

        if parts is None:
            return values
        return weighted_sums(values, parts.matrix)
