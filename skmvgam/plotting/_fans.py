"""Fans of intervals, along the rows or across the responses, and scenarios over them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.public.labels import (
    Labelled,
    outcomes_for,
    paired_by_time,
)
from skmvgam._distributions.public.paths import PathDistribution, as_rows
from skmvgam._input.frames import as_frame, column_names, has_names
from skmvgam._input.names import listing, position_of
from skmvgam._input.parameters import check_integer, import_extra
from skmvgam._input.responses import read_outcomes
from skmvgam._input.time.steps import usual_gap
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution
from skmvgam.plotting._style import (
    BLUE,
    VERMILION,
    Axes,
    as_label,
    axes_or_new,
    label_categories,
    one_row,
    side_legend,
    time_axis,
)

_FIGURE_SIZE = (9, 4)  # in inches
_GAP = 1.5  # rows that are more than this many usual steps apart are not joined
_LONE_HALF_WIDTH = 0.3  # in usual steps: a row between two gaps is drawn as a bar
_MICROSECONDS_PER_HOUR = 3_600_000_000  # the step, if there is only one time
_MAX_NAMED_RESPONSES = 48  # as many labels as fit under the axes
_MAX_NAME_CHARACTERS = 60  # as many characters as fit there side by side
_MAX_LARGE_POINTS = 50  # more outcomes than this get smaller markers


class _Curves(NamedTuple):
    """Several curves over the same points."""

    x: Array  # (n_points,)
    values: Array  # (n_curves, n_points)


def _response_name(dist: Labelled, response: Any) -> str:
    """Return the name of the response to draw. It may be left out if there is only one."""
    names = dist.names
    if response is not None:
        return names[position_of(response, names)]
    if len(names) > 1:
        raise ValueError(f"Name the response to draw: one of {listing(names)}.")
    return names[0]


def _outcomes_of_response(y: Any, dist: Labelled, name: str) -> Array:
    """Return one response's outcomes, ``(n,)``.

    ``y`` may have all the responses, only some, the parts of an aggregate, or just one column.
    """
    y, labels = paired_by_time(dist, y)
    frame = as_frame(y, "y")
    given = column_names(frame)
    is_named = has_names(y)

    def read(columns: list[str]) -> Array:
        outcomes = read_outcomes(y, columns, len(dist), labels, allow_missing=True)
        return outcomes[:, 0]

    has_every_response = set(dist.names) <= set(frame)
    if is_named and name in given and not has_every_response:
        return read([name])

    is_sole_response = is_named and given == dist.names
    is_table = len(given) > 1 or is_sole_response
    if is_table:
        outcomes = outcomes_for(dist, y, allow_missing=True)
        return outcomes[:, dist.names.index(name)]
    return read(given)


def _outcomes_of_row(y: Any, row: JointDistribution) -> Array:
    """Return one row's outcomes, ``(d,)``, from a table or from one value for each response."""
    if isinstance(y, pd.Series):
        y = y.to_frame(row.index[0]).T
    elif np.ndim(y) == 1:
        y = np.atleast_2d(y)
    return outcomes_for(row, y, allow_missing=True)[0]


def _broken_at_gaps(x: Array, values: Array) -> _Curves:
    """Sort curves ``(n_curves, n)`` by ``x``, and insert NaN wherever ``x`` has a gap.

    Matplotlib breaks lines and bands at NaN. A point between two gaps would then be invisible, so
    it becomes a short level stretch.
    """
    order = np.argsort(x, kind="stable")
    is_time = x.dtype.kind == "M"
    if is_time:
        x = x.astype("datetime64[us]")
    positions = x[order].astype(float)

    step: float = _MICROSECONDS_PER_HOUR if is_time else 1
    if len(set(positions)) > 1:
        step = usual_gap(positions)
    is_gap = np.diff(positions) > _GAP * step
    run_starts = np.flatnonzero(is_gap) + 1
    rows = np.arange(len(x))
    runs = np.split(rows, run_starts)

    n_curves = len(values)
    separator = np.full((n_curves, 1), np.nan)
    x_parts = []
    value_parts = []
    for run in runs:
        run_x = positions[run]
        run_values = values[:, order[run]]
        if len(run) <= 1:
            half_width = _LONE_HALF_WIDTH * step
            run_x = run_x + np.array([-half_width, half_width])
            run_values = np.repeat(run_values, 2, axis=1)
        x_parts += [run_x, run_x[-1:]]
        value_parts += [run_values, separator]

    # No separator is needed after the last run.
    joined_x = np.concatenate(x_parts[:-1])
    if is_time:
        joined_x = joined_x.astype("datetime64[us]")
    return _Curves(joined_x, np.hstack(value_parts[:-1]))


def _fan_probabilities(levels: list[float]) -> list[float]:
    """Return the probabilities of each interval's lower and upper end, and last the median's."""
    probabilities = []
    for level in levels:
        lower = (1 - level) / 2
        upper = (1 + level) / 2
        probabilities += [lower, upper]
    return [*probabilities, 0.5]


def _draw_fan(ax: Axes, x: Array, quantiles: Array, levels: list[float]) -> None:
    """Draw the bands and the median. ``levels`` run from the widest, which is palest, inwards.

    ``quantiles`` is ``(2 * len(levels) + 1, len(x))``, in the order of `_fan_probabilities`.
    """
    curves = _broken_at_gaps(x, quantiles)
    blues = import_extra("matplotlib", "plot").colormaps["Blues"]
    shades = np.linspace(0.2, 0.55, len(levels))
    colours = blues(shades)
    for i, level in enumerate(levels):
        lower = curves.values[2 * i]
        upper = curves.values[2 * i + 1]
        label = f"{100 * level:g}%"
        ax.fill_between(curves.x, lower, upper, color=colours[i], linewidth=0, label=label)

    median = curves.values[-1]
    ax.plot(curves.x, median, color=BLUE, linewidth=1, label="Median")
    # A single bar would otherwise fill the axes.
    if len(x) == 1:
        ax.margins(x=2)


def _draw_outcomes(ax: Axes, x: Array, outcomes: Array | None) -> None:
    """Draw the outcomes, if there are any, as points on top of everything else."""
    if outcomes is None:
        return
    size = 3 if len(x) > _MAX_LARGE_POINTS else 6
    ax.plot(x, outcomes, ".", color="black", ms=size, label="Observed", zorder=5)


def _fan_across_responses(ax: Axes, row: JointDistribution, y: Any, levels: list[float]) -> None:
    """Draw the fan of one row, with its responses along the x axis."""
    labels = [as_label(name) for name in row.names]
    label_categories(ax, labels, _MAX_NAMED_RESPONSES, _MAX_NAME_CHARACTERS)
    ax.set_xlabel("Response")
    ax.set_ylabel("Forecast")
    ax.set_title(as_label(row.index[0]))

    x = np.arange(len(labels))
    quantiles = row.quantile(_fan_probabilities(levels))
    outcomes = None if y is None else _outcomes_of_row(y, row)
    _draw_fan(ax, x, quantiles[:, 0], levels)
    _draw_outcomes(ax, x, outcomes)


def _fan_along_rows(
    ax: Axes, dist: JointDistribution, name: str, y: Any, levels: list[float]
) -> None:
    """Draw the fan of one response, with the rows along the x axis."""
    x = time_axis(ax, dist.index)
    ax.set_ylabel(as_label(name))

    margin = dist.select(name)
    quantiles = margin.quantile(_fan_probabilities(levels))
    outcomes = None if y is None else _outcomes_of_response(y, dist, name)
    _draw_fan(ax, x, quantiles[:, :, 0], levels)
    _draw_outcomes(ax, x, outcomes)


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
    dist = as_rows(dist, "plot_fan")
    widest_first = sorted(np.atleast_1d(levels), reverse=True)
    if at is not None and response is not None:
        raise ValueError("Give response to draw along the rows, or at to draw one row; not both.")

    is_one_row_of_many_responses = len(dist) == 1 and len(dist.names) > 1
    if at is None and response is None and is_one_row_of_many_responses:
        at = 0

    if at is not None:
        row = one_row(dist, at)
        ax = axes_or_new(ax, _FIGURE_SIZE)
        _fan_across_responses(ax, row, y, widest_first)
    else:
        name = _response_name(dist, response)
        ax = axes_or_new(ax, _FIGURE_SIZE)
        _fan_along_rows(ax, dist, name, y, widest_first)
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
    dist = as_rows(paths, "plot_paths")
    name = _response_name(dist, response)
    ax = plot_fan(dist, name, y=y, levels=levels, ax=ax)

    draws = paths.select(name).sample(size, random_state)
    x = time_axis(ax, paths.index)
    x, scenarios = _broken_at_gaps(x, draws[:, :, 0])

    # The more scenarios there are, the fainter each is.
    alpha = min(1, 3 / size**0.6)
    lines = ax.plot(x, scenarios.T, color=VERMILION, linewidth=0.7, alpha=alpha)
    lines[0].set_label("Scenarios")
    side_legend(ax)
    return ax
