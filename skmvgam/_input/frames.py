"""Turn whatever table a user has into a pandas frame, and pair its rows with another's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skmvgam._arrays import Array
from skmvgam._input.names import listing, repeated

_UNLABELLED = "skmvgam_unlabelled_rows"


def _is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own ``to_pandas`` needs."""
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        series = pd.Series(column.to_numpy(), name=column.name)
        zone = getattr(column.dtype, "time_zone", None)
        return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
    series = pd.Series(column.to_list(), name=column.name)
    coded = type(column.dtype).__name__ in ("Categorical", "Enum")
    return series.astype("category") if coded else series


def has_names(data: Any) -> bool:
    """Whether the columns have names of their own."""
    if isinstance(data, pd.Series):
        return data.name is not None
    if _is_polars(data) and not hasattr(data, "columns"):
        return bool(data.name)
    return hasattr(data, "columns")


def index_of(data: Any) -> pd.Index | None:
    """The row labels, for the kinds of table that have them."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return None
    return (
        None
        if data.attrs.get(_UNLABELLED) and isinstance(data.index, pd.RangeIndex)
        else data.index
    )


def labelled_like(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """Mark a transformer's new frame if its index is made up, so that it pairs with any ``y``."""
    if index_of(source) is None:
        frame.attrs[_UNLABELLED] = True
    return frame


def as_frame(data: Any, what: str = "X") -> pd.DataFrame:
    """View ``X`` or ``y`` as a frame. An array's columns are ``x0, x1, ...`` or ``y0, ...``."""
    prefix = what.lower()
    if sparse.issparse(data):
        raise TypeError(f"{what} is a sparse matrix, but dense data is required: use toarray().")
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data) and hasattr(data, "collect"):
        raise TypeError(f"{what} is a polars LazyFrame: call collect() first.")
    if _is_polars(data) and hasattr(data, "columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):
        return data.to_pandas()
    if what == "y" and (isinstance(data, pd.Series) or _is_polars(data)):
        series = _from_polars(data) if _is_polars(data) else data
        return series.to_frame(series.name if has_names(data) else "y0")
    if isinstance(data, dict):
        raise TypeError(f"{what} is a dict: pass pandas.DataFrame({what}) instead.")
    array = np.asarray(data)
    if array.dtype.kind in "US" and isinstance(data, list | tuple):
        array = np.asarray(data, dtype=object)  # keep numbers that stand beside text
    if np.ma.isMaskedArray(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    if what == "y" and array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(
            f"{what} must be a table of rows and columns, but has shape {array.shape}. "
            "Reshape your data with reshape(-1, 1) for one column, or reshape(1, -1) for one row."
        )
    return pd.DataFrame(array, columns=[f"{prefix}{i}" for i in range(array.shape[1])], copy=False)


def as_column(values: Any) -> pd.Series:
    return _from_polars(values) if _is_polars(values) else pd.Series(values)


def column_names(frame: pd.DataFrame) -> list[str]:
    return [str(label) for label in frame.columns]


def in_training_order(frame: pd.DataFrame, trained: Sequence[str]) -> pd.DataFrame:
    """Put known columns back in their training places: ``set_output`` names them by position."""
    names = column_names(frame)
    if not len(set(names)) == len(names) == len(set(trained)) == len(trained):
        return frame
    others = (i for i, name in enumerate(names) if name not in trained)
    return frame.iloc[:, [names.index(name) if name in names else next(others) for name in trained]]


class Columns:
    """Finds a frame's columns by name. An integer label ``3`` also answers to ``x3``."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.names = column_names(frame)
        self._positions = {f"x{name}": i for i, name in enumerate(self.names) if name.isdigit()}
        self._positions |= {name: i for i, name in enumerate(self.names)}
        self._repeated = set(repeated(self.names))

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def position(self, name: str) -> int:
        if self.names[self._positions[name]] in self._repeated:
            raise ValueError(
                f"Column {name!r} is duplicated in X, so it is unclear which one is meant. "
                "Rename or drop one."
            )
        return self._positions[name]

    def __getitem__(self, name: str) -> pd.Series:
        position, labels = self.position(name), self.frame.columns
        by_label = labels.is_unique and isinstance(labels[position], str)  # which is much quicker
        return self.frame[labels[position]] if by_label else self.frame.iloc[:, position]


def is_default_index(index: pd.Index) -> bool:
    """Whether it only counts the rows, as when a frame was made from an array."""
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def _reorders(index: pd.Index) -> bool:
    """Whether its labels are row numbers in another order, which no count can be paired with."""
    return index.dtype.kind in "iu" and index.sort_values().equals(pd.RangeIndex(len(index)))


def _positions_in(labels: pd.Index, wanted: pd.Index, what: str) -> Array:
    """A label that both repeat as often, as when clocks go back, is paired in turn."""
    if labels.is_unique:
        return labels.get_indexer(wanted)
    codes, distinct = pd.factorize(labels)
    asked = distinct.get_indexer(wanted)
    have, want = (np.bincount(c[c >= 0], minlength=len(distinct)) for c in (codes, asked))
    if (unclear := (have > 1) & (want > 0) & (want != have)).any():
        raise ValueError(
            f"{what} has the row label {distinct[unclear.argmax()]} more than once, so it is "
            "unclear which is meant. If clocks went back then, give the times a zone."
        )
    turn = np.where(have[asked] > 1, pd.Series(asked).groupby(asked).cumcount(), 0)
    found = np.argsort(codes, kind="stable")[
        (codes < 0).sum() + (have.cumsum() - have)[asked] + turn
    ]
    return np.where(asked >= 0, found, -1)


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
        return data.iloc[index.to_numpy()]
    if is_default_index(labels) and len(labels) == n_rows:
        check_same_rows(index, labels, ("the forecast", what))
        return data
    wanted, labels = comparable(index), comparable(labels)
    if (getattr(wanted, "tz", None) is None) != (getattr(labels, "tz", None) is None):
        positions = np.full(n_rows, -1)
    else:
        positions = _positions_in(labels, wanted, what)
    if (absent := positions < 0).any():
        raise ValueError(
            f"The indexes of the forecast and {what} differ: {what} lacks {absent.sum()} of the "
            f"forecast's {n_rows} rows, such as {index[absent.argmax()]!r}. Take the rows that "
            f"it has with dist.loc[...], or pass {what}.to_numpy() to pair rows by position."
        )
    return data.iloc[positions]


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
        labels = enumerate(zip(first, second, strict=True))
        differ = next(((i, a, b) for i, (a, b) in labels if not np.all(a == b)), None)
        if differ is None:
            return
        detail = "at position {} one has {} and the other {}".format(*differ)
    else:
        detail = f"they have {len(first)} and {len(second)} rows"
    raise ValueError(
        f"The indexes of {names[0]} and {names[1]} differ: {detail}. Align them, for example with "
        f"{names[1]}.loc[...], or pass {names[1]}.to_numpy() to pair rows by position."
    )


def check_unique_names(names: list[str], what: str) -> None:
    if twice := repeated(names):
        raise ValueError(f"{what} has duplicated names: {listing(twice)}.")
