"""Fans of intervals, along the rows or across the responses, and scenarios over them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.public.labels import Labelled, outcomes_for, row_labels_of
from skmvgam._distributions.public.paths import PathDistribution, as_rows
from skmvgam._input.frames import as_frame, column_names, has_names
from skmvgam._input.names import listing, position_of
from skmvgam._input.parameters import check_integer, import_extra
from skmvgam._input.responses import read_outcomes
from skmvgam._input.time.times import usual_step
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution
from skmvgam.plotting._style import (
    COLOURS,
    Axes,
    axes,
    one_row,
    plain,
    side_legend,
    time_axis,
)

_GAP = 1.5  # usual steps
_BAR = 0.3  # of a step: half the width at which a lone row is drawn
_MOST_LABELS = 48


def _observed(y: Any, dist: Labelled, name: str) -> Array:
    """One response's outcomes, from a table of them all or of its parts, or from its own column."""
    frame, j = as_frame(y, "y"), dist.names.index(name)
    is_table = frame.shape[1] > 1 or (has_names(y) and column_names(frame) == dist.names)
    if has_names(y) and name in column_names(frame) and not set(dist.names) <= set(frame):
        return read_outcomes(y, [name], len(dist), row_labels_of(dist), allow_missing=True)[:, 0]
    if is_table:
        return outcomes_for(dist, y, allow_missing=True)[:, j]
    return read_outcomes(y, column_names(frame), len(dist), row_labels_of(dist), True)[:, 0]


def _in_one_row(y: Any, row: JointDistribution) -> Array:
    """From a table, or from one value for each response."""
    if isinstance(y, pd.Series):
        y = y.to_frame(row.index[0]).T
    return outcomes_for(row, np.atleast_2d(y) if np.ndim(y) == 1 else y, allow_missing=True)[0]


def _response(dist: Labelled, response: Any) -> str:
    if response is None and len(dist.names) > 1:
        raise ValueError(f"Name the response to draw: one of {listing(dist.names)}.")
    return dist.names[0 if response is None else position_of(response, dist.names)]


def _broken_at_gaps(x: Array, values: Array) -> tuple[Array, Array]:
    """Sort the columns of ``values``, put NaN in each gap, and give a lone row some width."""
    order, is_time = np.argsort(x, kind="stable"), x.dtype.kind == "M"
    numbers = (x.astype("M8[us]") if is_time else x)[order].astype(float)
    step = usual_step(numbers) if len(set(numbers)) > 1 else 3_600_000_000 if is_time else 1
    places, parts = [], []
    for rows in np.split(np.arange(len(x)), np.flatnonzero(np.diff(numbers) > _GAP * step) + 1):
        own = numbers[rows] if len(rows) > 1 else numbers[rows] + step * np.array([-_BAR, _BAR])
        shown = np.broadcast_to(values[:, order[rows]], (len(values), len(own)))
        places += [own, own[-1:]]
        parts += [shown, np.full((len(values), 1), np.nan)]
    joined = np.concatenate(places[:-1])
    return joined.astype("M8[us]") if is_time else joined, np.hstack(parts[:-1])


def _levels(levels: Sequence[float]) -> tuple[list[float], list[float]]:
    """From the widest in, and the quantiles that they need, with the median last."""
    widest = sorted(np.atleast_1d(levels), reverse=True)
    return widest, [*((1 + side * level) / 2 for level in widest for side in (-1, 1)), 0.5]


def _draw_fan(ax: Axes, x: Array, quantiles: Array, levels: list[float]) -> None:
    x, (*bounds, median) = _broken_at_gaps(x, quantiles)
    shades = np.linspace(0.2, 0.55, len(levels))
    blues = import_extra("matplotlib", "plot").colormaps["Blues"](shades)
    for level, lower, upper, colour in zip(levels, bounds[::2], bounds[1::2], blues, strict=True):
        ax.fill_between(x, lower, upper, color=colour, linewidth=0, label=f"{100 * level:g}%")
    ax.plot(x, median, color=COLOURS[0], linewidth=1, label="Median")
    if quantiles.shape[1] == 1:
        ax.margins(x=2)


def _across_responses(ax: Axes, dist: JointDistribution) -> Array:
    x, labels = np.arange(len(dist.names)), [plain(name) for name in dist.names]
    shown = slice(None, None, -(-len(labels) // _MOST_LABELS))
    ax.set_xticks(x[shown], labels[shown], rotation=90 if len("".join(labels)) > 60 else 0)
    ax.set(xlabel="Response", ylabel="Forecast", title=plain(dist.index[0]))
    return x


def plot_fan(
    dist: JointDistribution,
    response: Any = None,
    *,
    y: Any = None,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    at: Any = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw the median and central intervals of one response along the rows, or of one row.

    A fan breaks at gaps in the rows. One row's fan runs across the responses, which suits a day of
    hourly prices.

    Parameters
    ----------
    dist : JointDistribution
        The forecasts, or their aggregates.
    response : str, default=None
        The response; not needed if there is only one, or only one row.
    y : DataFrame or array-like of shape (n,) or (n, d), default=None
        Outcomes to draw as points. A frame's rows and columns are matched by label.
    levels : list of float, default=(0.5, 0.9, 0.99)
        The intervals' probabilities.
    at : int or label, default=None
        Draw this row across the responses: a position, or a label of ``dist.index``.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_fan
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> plot_fan(data.truth[:96].aggregate({"Total": list(data.y)}), y=data.y).get_ylabel()
    'Total'
    >>> plot_fan(data.truth, at="2014-01-10 18:00").get_xlabel()
    'Response'
    """
    dist, (levels, tails) = as_rows(dist, "plot_fan"), _levels(levels)
    if at is not None and response is not None:
        raise ValueError("Give response to draw along the rows, or at to draw one row; not both.")
    if at is not None or (response is None and len(dist) == 1 < len(dist.names)):
        row, ax = one_row(dist, 0 if at is None else at), axes(ax, (9, 4))
        x, quantiles = _across_responses(ax, row), row.quantile(tails)[:, 0]
        seen = None if y is None else _in_one_row(y, row)
    else:
        name, ax = _response(dist, response), axes(ax, (9, 4))
        x, quantiles = time_axis(ax, dist.index), dist.select(name).quantile(tails)[:, :, 0]
        seen = None if y is None else _observed(y, dist, name)
        ax.set_ylabel(plain(name))
    _draw_fan(ax, x, quantiles, levels)
    if seen is not None:
        ax.plot(x, seen, ".", color="black", ms=3 if len(x) > 50 else 6, label="Observed", zorder=5)
    side_legend(ax)
    return ax


def plot_paths(
    paths: PathDistribution,
    response: Any = None,
    *,
    size: int = 10,
    y: Any = None,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    random_state: Any = 0,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw scenarios of one response over its fan.

    Parameters
    ----------
    paths : PathDistribution
        The paths. Any other forecast is drawn with its rows independent, for comparison.
    response : str, default=None
        The response; not needed if there is only one.
    size : int, default=10
        The number of scenarios.
    y : DataFrame or array-like of shape (n,) or (n, d), default=None
        Outcomes to draw as points.
    levels : list of float, default=(0.5, 0.9, 0.99)
        The intervals' probabilities.
    random_state : int, Generator or None, default=0
        The seed.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam import TemporalCopula
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.plotting import plot_paths
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> paths = TemporalCopula().fit(data.truth, data.y).link(data.truth[-48:])
    >>> plot_paths(paths, "R01", y=data.y).get_ylabel()
    'R01'
    """
    check_integer("size", size, 1)
    name = _response(as_rows(paths, "plot_paths"), response)
    ax = plot_fan(as_rows(paths, "plot_paths"), name, y=y, levels=levels, ax=ax)
    draws = paths.select(name).sample(size, random_state)[:, :, 0]
    x, draws = _broken_at_gaps(time_axis(ax, paths.index), draws)
    lines = ax.plot(x, draws.T, color=COLOURS[1], linewidth=0.7, alpha=min(1, 3 / size**0.6))
    lines[0].set_label("Scenarios")
    side_legend(ax)
    return ax
