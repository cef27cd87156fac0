"""Axes, colours and labels that all the plots share."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from skmvgam._input.parameters import import_extra, is_integer
from skmvgam._input.time.stamps import as_times, is_time_index
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes: TypeAlias = Any

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its pale yellow.
BLUE = "#0072B2"
VERMILION = "#D55E00"
_GREEN = "#009E73"
_PURPLE = "#CC79A7"
_ORANGE = "#E69F00"
SKY_BLUE = "#56B4E9"
_BLACK = "#000000"
_COLOURS = [BLUE, VERMILION, _GREEN, _PURPLE, _ORANGE, SKY_BLUE, _BLACK]
_DASHES = ["-", "--", ":", "-."]
N_LINE_STYLES = len(_COLOURS) * len(_DASHES)

GREY = "#777777"  # for reference lines, and whatever else should not stand out
DIVERGING = "RdBu_r"  # the colour map for values on both sides of zero
SEQUENTIAL = "viridis"  # the colour map for positive values

_LEGEND_ROWS = 16  # as many entries as fit beside the axes in one column
_WINDOWS_PER_PLOT = 50  # by default, this many moving averages, end to end, span the rows


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (7, 4)) -> "Axes":
    """Return ``ax``, or if it is None the axes of a new figure of this size in inches."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    return ax


def as_label(name: Any) -> str:
    """Return a user's name as text that matplotlib shows as it is.

    Matplotlib would read ``$`` as the start of mathematics, and leave a label that starts with an
    underscore out of the legend.
    """
    text = str(name).replace("$", r"\$")
    if text.startswith("_"):
        return f" {text}"
    return text


def line_style(number: int) -> dict[str, Any]:
    """Return the colour and dashes of a line. The dashes change when the colours run out."""
    cycle, position = divmod(number, len(_COLOURS))
    dashes = _DASHES[cycle % len(_DASHES)]
    return {"color": _COLOURS[position], "linestyle": dashes}


def reference_line(ax: "Axes", y: float = 0) -> None:
    """Draw a thin horizontal line at the value that means no effect."""
    ax.axhline(y, color=GREY, linewidth=0.6)


def side_legend(ax: "Axes", title: str | None = None) -> None:
    """Put the legend beside the axes, where it covers nothing."""
    _, labels = ax.get_legend_handles_labels()
    n_columns = math.ceil(len(labels) / _LEGEND_ROWS)
    ax.legend(
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
        ncols=max(n_columns, 1),
    )


def label_categories(ax: "Axes", labels: list[str], max_labels: int, max_characters: int) -> None:
    """Label the positions 0, 1, ... of the x axis, or at most ``max_labels`` evenly spread ones.

    The labels are turned vertical if together they have more than ``max_characters``.
    """
    stride = math.ceil(len(labels) / max_labels)
    positions = range(0, len(labels), stride)
    n_characters = sum(map(len, labels))
    rotation = 90 if n_characters > max_characters else 0
    ax.set_xticks(positions, labels[::stride], rotation=rotation)


def label_matrix(ax: "Axes", names: list[str]) -> None:
    """Put the names along the rows and the columns of a square matrix."""
    labels = [as_label(name) for name in names]
    positions = range(len(names))
    ax.set_xticks(positions, labels, rotation=90)
    ax.set_yticks(positions, labels)


def one_row(dist: JointDistribution, at: Any) -> JointDistribution:
    """Return the forecast of one row. ``at`` is its position, or its label in the index."""
    try:
        # A label may match several rows, of which the first is taken.
        rows = at if is_integer(at) else dist.index.get_loc(at)
        return dist[rows][:1]
    except (KeyError, IndexError):
        raise ValueError(f"The forecast has no row {at!r}.") from None


def _date_axis(ax: "Axes", times: pd.DatetimeIndex) -> Array:
    """Label the x axis with dates in the times' own zone, and return the times without a zone."""
    dates = import_extra("matplotlib.dates", "plot")
    zone = times.tz
    locator = dates.AutoDateLocator(tz=zone, maxticks=8, minticks=3)
    formatter = dates.ConciseDateFormatter(locator, tz=zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(formatter)

    label = as_label(times.name or "Time")
    if zone:
        label += f" ({zone})"
        # Matplotlib takes times that have no zone to be in UTC.
        times = times.tz_convert(None)
    ax.set_xlabel(label)
    return times.to_numpy()


def time_axis(ax: "Axes", index: pd.Index) -> Array:
    """Label the x axis for these rows, and return their coordinates, ``(n,)``.

    The coordinates are the index's times or numbers. Rows with other labels are numbered.
    """
    if is_time_index(index):
        index = as_times(index, "The index")
    if isinstance(index, pd.DatetimeIndex):
        return _date_axis(ax, index)

    ax.set_xlabel(as_label(index.name or "Row"))
    if is_numeric(index):
        return index.to_numpy()
    return np.arange(len(index))


def is_numeric(values: pd.Series | pd.Index) -> bool:
    """Tell whether the values are integers or floats, as against levels or booleans."""
    return values.dtype.kind in "iuf"


def moving_averages(ax: "Axes", table: pd.DataFrame, window: int | str | None) -> None:
    """Draw each column's centred moving average along the rows, with a legend."""
    if is_time_index(table.index):
        times = as_times(table.index, "The index")
        table = table.set_axis(times)
    elif isinstance(window, str):
        raise ValueError("The rows have no DatetimeIndex, so window must be a number of rows.")
    x = time_axis(ax, table.index)

    if not window:
        window = max(len(table) // _WINDOWS_PER_PLOT, 1)
    averages = table.rolling(window, center=True, min_periods=1).mean()
    for number, (name, values) in enumerate(averages.items()):
        style = line_style(number)
        ax.plot(x, values, label=as_label(name), linewidth=1.2, **style)
    side_legend(ax)
