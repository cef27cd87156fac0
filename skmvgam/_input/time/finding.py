"""The one rule for which timestamps are the times of a table's rows.

They are the column or index level that the user names; or else the index, if it holds times; or
else the only column or level that does. A column of issue times is never a candidate.
"""

from math import inf
from typing import Any, NamedTuple

import pandas as pd
from pandas.api.types import is_string_dtype

from skmvgam._input.frames import Columns, as_frame, index_of
from skmvgam._input.names import listing, suggestion
from skmvgam._input.time.stamps import as_times, holds_times, is_time_dtype, is_time_index
from skmvgam._input.time.unread import check_no_unread_times


class WithTimes(NamedTuple):
    """A pipeline's transformed table, with the times that its rows had on the way in."""

    table: Any
    times: pd.DatetimeIndex | None

    @classmethod
    def of(cls, X: Any) -> "WithTimes":
        return X if isinstance(X, WithTimes) else cls(X, None)


class TakesTimes:
    """Marks an estimator whose methods also take their ``X`` as `WithTimes`."""


def has_time_index(X: Any) -> bool:
    return is_time_index(index_of(X))


def _holding_times(X: Any, issued: Any = None) -> dict[Any, pd.Series | pd.Index]:
    """The columns, and the levels of an index of several, that hold timestamps."""
    frame = X.to_frame() if isinstance(X, pd.Series) else as_frame(X)
    index = index_of(X)
    parts: list[tuple[Any, Any]] = []
    if isinstance(index, pd.MultiIndex):
        parts += zip(index.names, index.levels, strict=True)
    not_numeric = [dtype.kind not in "biuf" for dtype in frame.dtypes]
    if any(not_numeric):
        parts += frame.iloc[:, not_numeric].items()
    return {
        name: values for name, values in parts if name not in (None, issued) and holds_times(values)
    }


def time_columns(X: Any, issued: Any = None) -> list[Any]:
    """The columns and levels that could be the rows' times. Text counts if nothing else does."""
    found = _holding_times(X, issued)
    typed = [name for name, values in found.items() if is_time_dtype(values.dtype)]
    return typed or list(found)


def time_column(X: Any, time: Any = None, issued: Any = None) -> Any:
    """The name of the column or level that has the rows' times. None for the index, or no times."""
    if time is not None or has_time_index(X):
        return time
    candidates = time_columns(X, issued)
    return candidates[0] if len(candidates) == 1 else None


def column_or_level(X: Any, name: Any, kind: str, what: str = "X") -> pd.Series | pd.Index:
    """The values of a named column, or else of a named level of the index."""
    columns = Columns(as_frame(X))
    if str(name) in columns:
        return columns[str(name)]
    index = index_of(X)
    if index is not None and name in index.names:
        return index.get_level_values(name)
    raise ValueError(f"{what} has no {kind} column {name!r}. {suggestion(name, columns.names)}")


def _no_times(X: Any, issued: Any, what: str) -> ValueError:
    candidates = time_columns(X, issued)
    if candidates:
        return ValueError(
            f"{what} has no DatetimeIndex, and several columns of times: {listing(candidates)}. "
            "Name the one that has the rows' own with time=."
        )
    check_no_unread_times(X, what)
    return ValueError(f"{what} has no DatetimeIndex. Name its timestamp column with time=.")


def lost_times(table: Any, what: str) -> ValueError:
    """The error for later rows without times, of a model that was fitted to rows with them."""
    check_no_unread_times(table, what)
    return ValueError(
        f"{what} has no times, but the training rows had, so it is unclear which rows these are. "
        f"Give it a DatetimeIndex: pandas.DataFrame({what}).set_axis(times). After a transformer "
        "that returns arrays, use skmvgam.make_pipeline, which keeps the times."
    )


def read_times(
    X: Any, time: Any = None, *, issued: Any = None, most_offsets: float = inf, what: str = "X"
) -> pd.DatetimeIndex:
    """The times of a table's rows. ``issued`` names a column that is not them."""
    name = time_column(X, time, issued)
    if name is not None:
        values = column_or_level(X, name, "time", what)
        kind = "Index" if isinstance(values, pd.Index) else "Column"
        return as_times(values, f"{kind} {name!r}", most_offsets).rename(name)

    index = index_of(X)
    # An index of other text is read too, so that the error shows a value that is not a time.
    is_text = index is not None and index.nlevels == 1 and is_string_dtype(index)
    if has_time_index(X) or (is_text and not time_columns(X, issued)):
        return as_times(index, f"The index of {what}", most_offsets)
    raise _no_times(X, issued, what)


def find_times(X: Any, time: Any = None, issued: Any = None) -> pd.DatetimeIndex | None:
    """As `read_times`, but None for a table that has no times, or no clear choice of them."""
    if has_time_index(X) or time_column(X, time, issued) is not None:
        return read_times(X, time, issued=issued)
    return None


def times_if_clear(X: Any, issued: Any = None) -> pd.DatetimeIndex | None:
    """As `find_times`, but also None for what is no table, or has times that cannot be read."""
    try:
        return find_times(X, issued=issued)
    except (TypeError, ValueError):
        return None


def times_as_guide(X: Any) -> pd.DatetimeIndex | None:
    """Times for a caller that can do without: the first candidate, if it can be read."""
    try:
        if has_time_index(X):
            return read_times(X)
        candidates = time_columns(X)
        return read_times(X, candidates[0]) if candidates else None
    except ValueError:
        return None


def check_no_other_times(X: Any, time: Any, issued: Any = None) -> None:
    """Refuse ``X`` if other timestamps are as likely to be the rows' own as those chosen."""
    if time is not None:
        return
    chosen = time_column(X, issued=issued)
    others = {name: each for name, each in _holding_times(X, issued).items() if name != chosen}
    if chosen is None:
        # An index is the plain choice, unless it repeats where a column does not.
        index = index_of(X)
        if not has_time_index(X) or index is None or index.is_unique:
            return
        others = {name: values for name, values in others.items() if values.is_unique}
    if others:
        source = "the index" if chosen is None else f"the column {chosen!r}"
        raise ValueError(
            f"The rows' times could be in {source}, but {listing(others)} also holds times. Name "
            f"the right column with time=, such as time={next(iter(others))!r}."
        )
