"""Turn whatever table a user has into a pandas frame, and pair its rows with another's."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config

from skmvgam._input.names import listing, repeated
from skmvgam._utils.arrays import Array

_UNLABELLED = "skmvgam_unlabelled_rows"
_PART = re.compile(r"""'([^']*)'|"([^"]*)"|(?<![\w.])(-?\d+)(?![\w.])""")  # of a tuple's text


def _is_polars(data: Any) -> bool:
    package, _, _ = type(data).__module__.partition(".")
    return package == "polars"


def _is_dask(data: Any) -> bool:
    kind = type(data)
    return hasattr(kind, "compute") and hasattr(kind, "index")


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own ``to_pandas`` needs."""
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        series = pd.Series(column.to_numpy(), name=column.name)
        zone = getattr(column.dtype, "time_zone", None)
        if zone is None:
            return series
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)

    series = pd.Series(column.to_list(), name=column.name)
    kind = type(column.dtype).__name__
    if kind == "Enum":
        categories = column.dtype.categories.to_list()
        return series.astype(pd.CategoricalDtype(categories, ordered=True))
    if kind == "Categorical":
        return series.astype("category")
    return series


def _in_memory(data: Any) -> Any:
    """Tables of other libraries as pandas' own, with their names. Others stay as they are."""
    if isinstance(data, pd.DataFrame | pd.Series) or _is_polars(data):
        return data
    if isinstance(data, np.ndarray):
        return pd.DataFrame(data) if data.dtype.names else data
    if _is_dask(data):
        return data.compute()
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    if hasattr(data, "columns"):
        columns = {name: np.asarray(data[name]) for name in data.columns}
        return pd.DataFrame(columns)
    return data


def take_rows_of(data: Any, rows: Array) -> Any:
    """Some rows of a table by position, in a container of its own kind where that is possible."""
    data = _in_memory(data)
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.take(rows)
    if isinstance(data, list):
        return [data[i] for i in rows]
    if _is_polars(data) or isinstance(data, np.ndarray):
        return data[rows]
    return np.asarray(data)[rows]


def has_names(data: Any) -> bool:
    """Whether the columns have names of their own."""
    if isinstance(data, pd.Series) or (_is_dask(data) and data.ndim == 1):
        return data.name is not None
    if isinstance(data, np.ndarray):
        return bool(data.dtype.names)
    if _is_polars(data) and not hasattr(data, "columns"):
        return bool(data.name)
    return hasattr(data, "columns")


def index_of(data: Any) -> pd.Index | None:
    """The row labels, for the kinds of table that have them."""
    if _is_dask(data):
        return data.index.compute()
    if not isinstance(data, pd.DataFrame | pd.Series):
        return None
    is_made_up = data.attrs.get(_UNLABELLED) and isinstance(data.index, pd.RangeIndex)
    return None if is_made_up else data.index


def labelled_like(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """Mark a transformer's new frame if its index is made up, so that it pairs with any ``y``."""
    if index_of(source) is None:
        frame.attrs[_UNLABELLED] = True
    return frame


def _from_array(data: Any, what: str) -> pd.DataFrame:
    """A frame of anything that NumPy reads as rows and columns."""
    array = np.asarray(data)
    if array.dtype.kind in "US" and isinstance(data, list | tuple):
        array = np.asarray(data, dtype=object)  # keep numbers that stand beside text
    if np.ma.isMaskedArray(data):
        is_masked = np.ma.getmaskarray(data)
        array = np.where(is_masked, np.nan, array)
    if what == "y" and array.ndim == 1:
        array = array[:, None]

    if array.ndim == 0:
        raise ValueError(
            f"{what} must be a table with a row for each time, but is the scalar {data!r}. To "
            "forecast a horizon, pass its rows, with their times and covariates."
        )
    if array.ndim != 2:
        raise ValueError(
            f"{what} must be a table of rows and columns, but has shape {array.shape}. "
            "Reshape your data with reshape(-1, 1) for one column, or reshape(1, -1) for one row."
        )
    names = [f"{what.lower()}{i}" for i in range(array.shape[1])]
    return pd.DataFrame(array, columns=names, copy=False)


def as_frame(data: Any, what: str = "X") -> pd.DataFrame:
    """View ``X`` or ``y`` as a frame. An array's columns are ``x0, x1, ...`` or ``y0, ...``."""
    if sparse.issparse(data):
        raise TypeError(f"{what} is a sparse matrix, but dense data is required: use toarray().")
    if _is_polars(data) and hasattr(data, "collect"):
        raise TypeError(f"{what} is a polars LazyFrame: call collect() first.")
    if isinstance(data, dict):
        raise TypeError(f"{what} is a dict: pass pandas.DataFrame({what}) instead.")

    data = _in_memory(data)
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data) and hasattr(data, "columns"):
        columns = {column.name: _from_polars(column) for column in data.get_columns()}
        return pd.DataFrame(columns)
    if what == "y" and (isinstance(data, pd.Series) or _is_polars(data)):
        series = _from_polars(data) if _is_polars(data) else data
        name = series.name if has_names(data) else "y0"
        return series.to_frame(name)
    return _from_array(data, what)


def as_column(values: Any) -> pd.Series:
    return _from_polars(values) if _is_polars(values) else pd.Series(values)


def column_names(frame: pd.DataFrame) -> list[str]:
    return [str(label) for label in frame.columns]


def output_is_renamed(transformer: Any) -> bool:
    """Whether ``set_output`` will name the columns of a transformer's result, by position."""
    own = getattr(transformer, "_sklearn_output_config", {})  # which has no public reader
    default = get_config()["transform_output"]
    return own.get("transform", default) != "default"


def in_training_order(frame: pd.DataFrame, trained: Sequence[str], only: bool) -> pd.DataFrame:
    """Put known columns back in their training places. With ``only``, it has just those."""
    names = column_names(frame)
    if names == list(trained):
        return frame
    if only:
        columns = Columns(frame)
        absent = [name for name in trained if name not in columns]
        if absent:
            raise ValueError(
                f"X has no column {listing(absent)}. Under set_output, a transformer needs every "
                "column that it was fitted with."
            )
        positions = [columns.position(name) for name in trained]
        return frame.iloc[:, positions]

    if len(names) != len(trained) or repeated(names) or repeated(trained):
        return frame
    # Columns that training did not have fill the places of the absent ones, in turn.
    others = (i for i, name in enumerate(names) if name not in trained)
    positions = []
    for name in trained:
        if name in names:
            positions.append(names.index(name))
        else:
            positions.append(next(others))
    return frame.iloc[:, positions]


def with_columns(frame: pd.DataFrame, new: Mapping[str, Any]) -> pd.DataFrame:
    """Append columns, whose names stay plain beside labels of several levels."""
    taken = [name for name in new if name in column_names(frame)]
    if taken:
        raise ValueError(f"X already has the column(s) {listing(taken)}. Rename or drop them.")

    added = pd.DataFrame(new, index=frame.index)
    joined = pd.concat([frame, added], axis=1)
    joined.attrs = {}
    if _UNLABELLED in frame.attrs:
        joined.attrs[_UNLABELLED] = frame.attrs[_UNLABELLED]
    return joined


def other_spelling(name: str) -> str | None:
    """``x3`` for the label 3, and ``temp_a`` for ``("temp", "a")``."""
    if name.isdigit():
        return f"x{name}"
    is_tuple = name.startswith("(") and name.endswith(")")
    if not is_tuple:
        return None
    parts = ["".join(groups) for groups in _PART.findall(name)]
    return "_".join(filter(None, parts)) if parts else None


class Columns:
    """Finds a frame's columns by name, or by the spelling that suits a formula."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.names = column_names(frame)

        # A column's own name wins over another's spelling.
        self._positions: dict[str, int] = {}
        spellings = []
        for i, name in enumerate(self.names):
            if spelling := other_spelling(name):
                self._positions[spelling] = i
                spellings.append(spelling)
        for i, name in enumerate(self.names):
            self._positions[name] = i

        ambiguous = set(repeated(spellings)) - set(self.names)
        self._repeated = ambiguous.union(repeated(self.names))

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def position(self, name: str) -> int:
        position = self._positions[name]
        own_name = self.names[position]
        if name in self._repeated or own_name in self._repeated:
            raise ValueError(
                f"Column {name!r} is duplicated in X, so it is unclear which one is meant. "
                "Rename or drop one."
            )
        return position

    def __getitem__(self, name: str) -> pd.Series:
        position = self.position(name)
        label = self.frame.columns[position]
        if self.frame.columns.is_unique and isinstance(label, str):
            return self.frame[label]  # which is much quicker
        return self.frame.iloc[:, position]


def check_unique_names(names: list[str], what: str) -> None:
    if twice := repeated(names):
        raise ValueError(f"{what} has duplicated names: {listing(twice)}.")
