"""Turn a long table into a wide one, and back."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from skmvgam._input.columns import label_of
from skmvgam._input.frames import as_frame, check_unique_names, column_names
from skmvgam._input.names import listing, position_of
from skmvgam._input.time.finding import read_times, time_column
from skmvgam._input.time.long import LongTable, owner_of


def _labels_in(frame: pd.DataFrame, names: Any) -> list[Any]:
    """The frame's own labels for one name, or for a list of them."""
    listed = names if is_list_like(names) else [names]
    known = column_names(frame)
    return [frame.columns[position_of(name, known, "column")] for name in listed]


def to_wide(
    table: Any, series: Any = None, *, time: Any = None, values: Any = None, shared: Any = ()
) -> pd.DataFrame:
    """Turn a table with a row for each series and time into one with a column for each series.

    A row that is repeated counts once. Two different values for one series and time are an error.

    Parameters
    ----------
    table : DataFrame of shape (n, n_columns)
        The long table, from pandas or polars, in any order.
    series : str, default=None
        The column or index level that names the series. By default it is the only column of text or
        categories that tells apart the rows of one time.
    time : str, default=None
        The timestamp column; by default the time index, or the only column of times.
    values : str or list of str, default=None
        The columns to spread. With one name, the result's columns are the series, as ``y`` needs.
        With a list they are ``<column>_<series>``, which a formula finds as ``<column>_{y}``. By
        default they are all others with any value, named in the first way if there is only one.
    shared : str or list of str, default=()
        Columns that are the same for all series, and stay single.

    Returns
    -------
    DataFrame of shape (n_times, n_series * n_values + n_shared)
        With a sorted time index, and NaN where a series has no row. The series are in the order of
        their first rows.

    See Also
    --------
    to_long : The inverse.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmvgam.preprocessing import to_wide
    >>> table = pd.DataFrame({
    ...     "day": ["2024-01-01", "2024-01-01", "2024-01-02"],
    ...     "site": ["north", "south", "north"],
    ...     "load": [5.0, 7.0, 6.0],
    ... })
    >>> to_wide(table)
                north  south
    day
    2024-01-01    5.0    7.0
    2024-01-02    6.0    NaN
    """
    long = LongTable.read(table, series, time)
    check_unique_names(column_names(long.values), "table")
    single = _labels_in(long.values, shared)
    if values is None:
        spread = [label for label in long.values if label not in single]
        # A spreadsheet's trailing separator leaves a column with nothing in it.
        spread = [label for label in spread if long.values[label].notna().any()] or spread
        is_one = len(spread) == 1
    else:
        spread = _labels_in(long.values, values)
        is_one = not is_list_like(values)
    if not spread and not single:
        raise ValueError("table has no values, apart from its times and series.")

    columns = [
        (name if is_one else f"{label}_{name}", column)
        for label in spread
        for name, column in long.by_series(label).items()
    ]
    columns += [(str(label), long.shared(label)) for label in single]
    check_unique_names([name for name, _ in columns], "The wide table")
    return pd.DataFrame(dict(columns), index=long.times)


def to_long(
    table: Any,
    names: Any = None,
    *,
    time: Any = None,
    series: str = "series",
    value: str = "value",
    drop_missing: bool = False,
) -> pd.DataFrame:
    """Turn a table with a column for each series into one with a row for each series and time.

    Parameters
    ----------
    table : DataFrame of shape (n_times, n_columns)
        The wide table, from pandas or polars.
    names : list of str, default=None
        The series. A column ``<column>_<series>`` then becomes part of ``<column>``, and one that
        belongs to no series is repeated for each. By default every column is a series.
    time : str, default=None
        The timestamp column; by default the time index, or the only column of times.
    series, value : str, default="series" and "value"
        What to call the result's columns for the series' names and for their own values.
    drop_missing : bool, default=False
        Leave out the rows in which a series has no value of its own.

    Returns
    -------
    DataFrame of shape (n_series * n_times, n_values + 2)
        The series, the time and the values, series after series.

    See Also
    --------
    to_wide : The inverse.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmvgam.preprocessing import to_long
    >>> days = pd.date_range("2024-01-01", periods=2)
    >>> wide = pd.DataFrame({"north": [5.0, 6.0], "temp_north": [1.0, 2.0]}, days)
    >>> to_long(wide, ["north"], series="site", value="load")
        site       time  load  temp
    0  north 2024-01-01   5.0   1.0
    1  north 2024-01-02   6.0   2.0
    """
    frame = as_frame(table, "y")
    time = time_column(frame, time)
    times = read_times(frame, time, what="table")
    frame = frame.drop(columns=[time], errors="ignore").reset_index(drop=True)
    frame.columns = column_names(frame)
    check_unique_names(list(frame), "table")
    if names is None:
        names = list(frame)
    names = [label_of(name) for name in (names if is_list_like(names) else [names])]
    check_unique_names(names, "names")

    # For each series, the wide columns that it owns and their names in the long table.
    owned: dict[str, list[tuple[str, str]]] = {name: [] for name in names}
    shared = []
    for column in frame:
        owner = owner_of(column, names)
        if column in owned:
            owned[column].append((column, value))
        elif owner is not None:
            owned[owner].append((column, column.removesuffix(f"_{owner}")))
        else:
            shared.append(column)
    absent = [name for name in names if not owned[name]]
    if absent or not names:
        raise ValueError(f"table has no column for the series {listing(absent)}.")

    time_name = "time" if times.name is None else str(times.name)
    parts = []
    for name, columns in owned.items():
        wide_names = [wide for wide, _ in columns]
        long_names = [long for _, long in columns]
        check_unique_names([series, time_name, *long_names, *shared], "The long table")
        part = frame[wide_names + shared].set_axis(long_names + shared, axis=1)
        part.insert(0, time_name, times)
        part.insert(0, series, np.repeat(name, len(part)))
        parts.append(part.dropna(subset=long_names, how="all") if drop_missing else part)
    return pd.concat(parts, ignore_index=True)
