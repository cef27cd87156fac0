"""Axes, colours and labels that all the plots share."""

from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from skmvgam._input.parameters import import_extra, is_integer
from skmvgam._input.time.times import as_times, is_time_index
from skmvgam.distributions import JointDistribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes: TypeAlias = Any

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its pale yellow.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*", "<", ">", "h", "p"]
DIVERGING, SEQUENTIAL, GREY = "RdBu_r", "viridis", "#777777"


def axes(ax: "Axes | None", size: tuple[float, float] = (7, 4)) -> "Axes":
    """The axes given, or new ones."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def plain(name: Any) -> str:
    """A user's name as text: never mathematics, and never hidden from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def line_style(number: int) -> dict[str, Any]:
    dashes = ["-", "--", ":", "-."][number // len(COLOURS) % 4]
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": dashes}


def side_legend(ax: "Axes", title: str | None = None) -> None:
    """A legend beside the axes, where it covers nothing."""
    entries = len(ax.get_legend_handles_labels()[1])
    ax.legend(
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
        ncols=-(-entries // 16) or 1,
    )


def label_matrix(ax: "Axes", names: list[str]) -> None:
    labels = [plain(name) for name in names]
    ax.set_xticks(range(len(names)), labels, rotation=90)
    ax.set_yticks(range(len(names)), labels)


def one_row(dist: JointDistribution, at: Any) -> JointDistribution:
    """By position, or by label."""
    try:
        return dist[at if is_integer(at) else dist.index.get_loc(at)][:1]
    except (KeyError, IndexError):
        raise ValueError(f"The forecast has no row {at!r}.") from None


def time_axis(ax: "Axes", index: pd.Index) -> Any:
    """Label the x axis for these rows, and return their coordinates."""
    index = as_times(index, "The index") if is_time_index(index) else index
    if not isinstance(index, pd.DatetimeIndex):
        ax.set_xlabel(plain(index.name or "Row"))
        return (
            index.to_numpy() if index.dtype.kind in "iuf" else pd.RangeIndex(len(index)).to_numpy()
        )
    dates = import_extra("matplotlib.dates", "plot")
    locator = dates.AutoDateLocator(tz=index.tz, maxticks=8, minticks=3)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=index.tz))
    ax.set_xlabel(plain(index.name or "Time") + (f" ({index.tz})" if index.tz else ""))
    return (index.tz_convert(None) if index.tz else index).to_numpy()


def moving_averages(ax: "Axes", table: pd.DataFrame, window: int | str | None) -> None:
    """A line for each column, along the rows."""
    if is_time_index(table.index):
        table = table.set_axis(as_times(table.index, "The index"))
    elif isinstance(window, str):
        raise ValueError("The rows have no DatetimeIndex, so window must be a number of rows.")
    x = time_axis(ax, table.index)
    smooth = table.rolling(window or max(len(table) // 50, 1), center=True, min_periods=1).mean()
    for number, (name, values) in enumerate(smooth.items()):
        ax.plot(x, values, label=plain(name), linewidth=1.2, **line_style(number))
    side_legend(ax)
