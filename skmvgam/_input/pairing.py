"""Pair the rows of two tables by their labels."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.frames import index_of, take_rows_of
from skmvgam._utils.arrays import Array


def is_default_index(index: pd.Index) -> bool:
    """Whether it only counts the rows, as when a frame was made from an array."""
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def _reorders(index: pd.Index) -> bool:
    """Whether its labels are row numbers in another order, which no count can be paired with."""
    return index.dtype.kind in "iu" and index.sort_values().equals(pd.RangeIndex(len(index)))


def _has_zone(index: pd.Index) -> bool:
    return getattr(index, "tz", None) is not None


def _positions_in(labels: pd.Index, wanted: pd.Index, what: str) -> Array:
    """A label that both repeat as often, as when clocks go back, is paired in turn."""
    if labels.is_unique:
        return labels.get_indexer(wanted)
    codes, distinct = pd.factorize(labels)
    asked = distinct.get_indexer(wanted)
    n_given = np.bincount(codes[codes >= 0], minlength=len(distinct))
    n_asked = np.bincount(asked[asked >= 0], minlength=len(distinct))
    unclear = (n_given > 1) & (n_asked > 0) & (n_asked != n_given)
    if unclear.any():
        raise ValueError(
            f"{what} has the row label {distinct[unclear.argmax()]} more than once, so it is "
            "unclear which is meant. If clocks went back then, give the times a zone."
        )

    # Sorted by code, the missing labels come first, and then each label's rows in turn.
    by_code = np.argsort(codes, kind="stable")
    starts = (codes < 0).sum() + n_given.cumsum() - n_given
    n_earlier = pd.Series(asked).groupby(asked).cumcount()
    turn = np.where(n_given[asked] > 1, n_earlier, 0)
    return np.where(asked >= 0, by_code[starts[asked] + turn], -1)


def matched_rows(
    data: Any, index: pd.Index | None, n_rows: int, what: str, counts_rows: bool = False
) -> Any:
    """The rows of a pandas object that have these labels. Without labels, rows go by position.

    With ``counts_rows``, the labels are themselves positions in the data.
    """
    labels = index_of(data)
    if index is None or labels is None or labels.equals(index):
        return data
    if counts_rows and is_default_index(labels) and len(labels) > index.max():
        return take_rows_of(data, index.to_numpy())
    if is_default_index(labels) and len(labels) == n_rows:
        check_same_rows(index, labels, ("the forecast", what))
        return data

    wanted = comparable(index)
    labels = comparable(labels)
    if _has_zone(wanted) != _has_zone(labels):
        raise ValueError(
            f"The indexes of the forecast and {what} differ: only one has a time zone. Give the "
            f"other one with tz_localize, or pass {what}.to_numpy() to pair rows by position."
        )
    positions = _positions_in(labels, wanted, what)
    absent = positions < 0
    if absent.any():
        raise ValueError(
            f"The indexes of the forecast and {what} differ: {what} lacks {absent.sum()} of the "
            f"forecast's {n_rows} rows, such as {index[absent.argmax()]!r}. Take the rows that "
            f"it has with dist.loc[...], or pass {what}.to_numpy() to pair rows by position."
        )
    return take_rows_of(data, positions)


def comparable(index: pd.Index) -> pd.Index:
    """Arrow's timestamps as pandas' own, so that they are found by the same labels."""
    is_arrow_time = isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M"
    return pd.DatetimeIndex(index.astype(object)) if is_arrow_time else index


def check_same_rows(first: Any, second: Any, names: tuple[str, str]) -> None:
    """Refuse to pair rows whose labels differ. Either may be None, for unlabelled rows."""
    if first is None or second is None or first.equals(second):
        return
    if len(first) == len(second) and is_default_index(second) and not _reorders(first):
        return
    if len(first) == len(second):
        for position, (one, other) in enumerate(zip(first, second, strict=True)):
            if not np.all(one == other):
                detail = f"at position {position} one has {one} and the other {other}"
                break
        else:
            return
    else:
        detail = f"they have {len(first)} and {len(second)} rows"
    raise ValueError(
        f"The indexes of {names[0]} and {names[1]} differ: {detail}. Align them, for example with "
        f"{names[1]}.loc[...], or pass {names[1]}.to_numpy() to pair rows by position."
    )
