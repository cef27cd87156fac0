"""How a forecast was made from others, so that it can be scored against their outcomes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.paths.base import REDUCERS, Reducer
from skmvgam._input.frames import as_frame, column_names, has_names, index_of
from skmvgam._input.responses import read_outcomes
from skmvgam._utils.arrays import Array


def weighted_sums(y: Array, matrix: Array) -> Array:
    """A sum with a missing part is missing."""
    return np.where(np.isnan(y) @ (matrix != 0).T, np.nan, np.nan_to_num(y) @ matrix.T)


class Parts(NamedTuple):
    """Each response is a weighted sum of these."""

    names: list[str]
    matrix: Array

    def equals(self, other: "Parts") -> bool:
        return self.names == other.names and np.array_equal(self.matrix, other.matrix)

    def then(self, matrix: Array) -> "Parts":
        return Parts(self.names, matrix @ self.matrix)


class Reduction(NamedTuple):
    """Each row is a function of several earlier ones."""

    how: str | Reducer
    index: pd.Index  # of the earlier rows
    groups: Sequence[Array]
    names: list[str]
    aggregation: "Aggregation"
    by_hand: bool  # whether only the user can apply it, as when the earlier rows are ramps

    @classmethod
    def joined(cls, each: Sequence["Reduction"]) -> "Reduction":
        first, starts = each[0], np.cumsum([0, *(len(own.index) for own in each)])
        groups = [
            rows + start for own, start in zip(each, starts, strict=False) for rows in own.groups
        ]
        differ = any(
            (own.how, own.names, own.by_hand) != (first.how, first.names, False) for own in each
        )
        index = first.index.append([own.index for own in each[1:]])
        return first._replace(index=index, groups=groups, by_hand=differ)

    def is_asked_for(self, y: Any, n_rows: int) -> bool:
        """Whether ``y`` has the earlier rows, rather than one for each group."""
        if (labels := index_of(y)) is None or isinstance(labels, pd.RangeIndex):
            return n_rows != len(as_frame(y, "y")) == len(self.index)
        longest = max(self.groups, key=len, default=np.zeros(0, dtype=int))
        return bool(len(longest) > 1 and self.index[longest].isin(labels).sum() > 1)

    def outcomes(self, y: Any, allow_missing: bool) -> Array:
        if self.by_hand:
            raise ValueError(
                "y has several rows for one row of this forecast, which is a function of ramps or "
                "a mix of functions. Apply that function to y first."
            )
        used = np.concatenate(self.groups)
        if index_of(y) is None or isinstance(index_of(y), pd.RangeIndex):
            y = as_frame(y, "y").set_axis(self.index) if has_names(y) else np.asarray(y)[used]
        values = self.aggregation.outcomes(
            y, self.names, self.index[used], len(used), allow_missing
        )
        parts = np.split(values, np.cumsum([len(rows) for rows in self.groups])[:-1])
        how: Any = REDUCERS.get(self.how) if isinstance(self.how, str) else self.how
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            reduced = np.vstack([how(part[None], axis=1) for part in parts])
        counts = np.array([[len(part) if self.how == "mean" else 1] for part in parts])
        return np.where([np.isnan(part).any(axis=0) for part in parts], np.nan, reduced / counts)


@dataclass(frozen=True)
class Aggregation:
    """Responses may be sums of parts, or of the results of a reduction."""

    parts: Parts | None = None
    reduction: Reduction | None = None
    #: Whether the row labels are positions in data that had none of their own.
    counts_rows: bool = False

    @classmethod
    def joined(cls, aggregations: Sequence["Aggregation"]) -> "Aggregation":
        """What is left when forecasts are joined: the parts that they all have."""
        parts = aggregations[0].parts
        for other in (aggregation.parts for aggregation in aggregations):
            if not (parts and other and parts.equals(other)):
                parts = None
        reductions = [
            aggregation.reduction for aggregation in aggregations if aggregation.reduction
        ]
        reduction = Reduction.joined(reductions) if len(reductions) == len(aggregations) else None
        return cls(parts, reduction, all(aggregation.counts_rows for aggregation in aggregations))

    def aggregated(self, names: list[str], matrix: Array) -> "Aggregation":
        parts = Parts(names, matrix) if self.parts is None else self.parts.then(matrix)
        return Aggregation(parts, self.reduction, self.counts_rows)

    def take(self, rows: Array) -> "Aggregation":
        own = self.reduction
        reduction = own and own._replace(groups=[own.groups[i] for i in rows])
        return Aggregation(self.parts, reduction, self.counts_rows)

    def _parts_in(self, y: Any, names: Sequence[str]) -> Parts | None:
        """The parts that ``y`` gives, if it does not give the responses themselves."""
        if self.parts is None:
            return None
        frame, (every, matrix) = as_frame(y, "y"), self.parts
        if not has_names(y) or every == [f"y{j}" for j in range(len(every))] != column_names(frame):
            is_whole = len(names) != frame.shape[1] == len(every)
            return self.parts if is_whole and not set(names) <= set(column_names(frame)) else None
        used, given = np.asarray(matrix.any(axis=0)), set(column_names(frame))
        parts = Parts(
            [name for name, uses in zip(every, used, strict=True) if uses], matrix[:, used]
        )
        # A column that has a part's name is that part, even if a sum has taken the name.
        is_direct = set(names) <= given and not set(names) & set(every)
        return parts if set(parts.names) <= given and not is_direct else None

    def outcomes(
        self, y: Any, names: Sequence[str], index: pd.Index | None, n_rows: int, allow_missing: bool
    ) -> Array:
        if self.reduction and self.reduction.is_asked_for(y, n_rows):
            values = self.reduction.outcomes(y, allow_missing)
            return values if self.parts is None else weighted_sums(values, self.parts.matrix)
        parts = self._parts_in(y, names)
        wanted = names if parts is None else parts.names
        values = read_outcomes(y, wanted, n_rows, index, allow_missing, self.counts_rows)
        return values if parts is None else weighted_sums(values, parts.matrix)
