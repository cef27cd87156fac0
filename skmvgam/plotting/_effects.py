"""Plots of term effects and accumulated local effects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skmvgam._input.parameters import check_between
from skmvgam._utils.arrays import TINY, Array
from skmvgam.plotting._style import (
    BLUE,
    DIVERGING,
    N_LINE_STYLES,
    Axes,
    as_label,
    axes_or_new,
    is_numeric,
    label_categories,
    line_style,
    reference_line,
    side_legend,
)

_MAX_NAMED_LEVELS = 40  # as many labels as fit under the axes
_MAX_LEVEL_CHARACTERS = 40  # as many characters as fit there side by side
_OVERLAY_SHIFT = 0.07  # between overlaid error bars, as a share of the distance between levels
_N_CONTOURS = 14  # about this many bands of colour make a surface
_EFFECT_ID = "effect"  # marks the lines that show an effect, so that overlays can count them


def _draw_band(ax: Axes, effect: pd.DataFrame, label: str | None, number: int) -> None:
    """Draw a numeric variable's effect as a line inside its band, in style ``number``."""
    style = line_style(number)
    colour = style["color"]
    x = effect["x"]
    lower = effect["lower"]
    upper = effect["upper"]
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, lw=0)
    ax.plot(x, effect["effect"], label=label, gid=_EFFECT_ID, **style)


def _draw_error_bars(ax: Axes, effect: pd.DataFrame, label: str | None, number: int) -> None:
    """Draw a factor's effect as points with error bars, in style ``number``."""
    # Overlaid effects go alternately to the left and right, and ever further out.
    n_shifts = (number + 1) // 2
    side = -1 if number % 2 else 1
    shift = _OVERLAY_SHIFT * n_shifts * side
    x = np.arange(len(effect)) + shift

    colour = line_style(number)["color"]
    ax.vlines(x, effect["lower"], effect["upper"], color=colour)
    ax.plot(x, effect["effect"], "o", label=label, gid=_EFFECT_ID, color=colour)
    levels = [as_label(level) for level in effect["x"]]
    label_categories(ax, levels, _MAX_NAMED_LEVELS, _MAX_LEVEL_CHARACTERS)


def _draw_effect(ax: Axes, effect: pd.DataFrame, name: Any) -> None:
    """Draw an effect of one variable in the next unused style. A name adds it to the legend."""
    n_drawn = sum(line.get_gid() == _EFFECT_ID for line in ax.lines)
    if n_drawn == 0:
        reference_line(ax)

    label = None if name is None else as_label(name)
    if is_numeric(effect["x"]):
        _draw_band(ax, effect, label, n_drawn)
    else:
        _draw_error_bars(ax, effect, label, n_drawn)
    if label is not None:
        side_legend(ax)


def _draw_by_level(ax: Axes, effect: pd.DataFrame, along: str, factor: str) -> None:
    """Draw the effect along one of its columns, once for each level of another.

    If there are too many levels to tell apart, the curves are thin, without bands or names.
    """
    curves = effect.assign(x=effect[along])
    levels = curves.groupby(effect[factor], sort=False)
    if len(levels) > N_LINE_STYLES:
        reference_line(ax)
        for _, rows in levels:
            ax.plot(rows["x"], rows["effect"], color=BLUE, alpha=0.4, linewidth=0.7)
        return

    for level, rows in levels:
        _draw_effect(ax, rows, level)
    side_legend(ax, title=_label_of(effect, factor))


def _label_of(effect: pd.DataFrame, column: str) -> str:
    """Return the label that the table's ``attrs`` give a column, or else the column's name."""
    return as_label(effect.attrs.get(column, column))


def _far_from_data(effect: pd.DataFrame, too_far: float) -> Array:
    """Flag the grid points with no training row within ``too_far``, ``(n_grid,)``.

    Distances are measured with each numeric variable's range counted as one.
    """
    data_at = effect.attrs.get("data_at", {})
    data = pd.DataFrame(data_at)
    data = data.filter(list(effect))
    numeric = data.select_dtypes("number")
    if numeric.empty:
        return np.zeros(len(effect), dtype=bool)

    # Only the training rows at the levels that are being drawn count.
    is_relevant = np.ones(len(data), dtype=bool)
    for factor in data.columns.drop(numeric.columns):
        is_drawn = data[factor].isin(effect[factor])
        is_relevant &= is_drawn.to_numpy()

    ranges = np.ptp(numeric.to_numpy(), axis=0) + TINY
    tree = KDTree(numeric[is_relevant] / ranges)
    grid = effect[numeric.columns]
    distances, _ = tree.query(grid / ranges)
    return distances > too_far


def _draw_surface(ax: Axes, effect: pd.DataFrame, too_far: float) -> None:
    """Draw an effect of two numeric variables as filled contours, where there were data."""
    is_far = _far_from_data(effect, too_far)
    shown = effect["effect"].mask(is_far)
    if shown.isna().all():
        raise ValueError(
            "No training row is near this slice of the surface. Choose another, or raise too_far."
        )
    masked = effect.assign(effect=shown)
    grid = masked.pivot(index="x2", columns="x", values="effect")

    # Symmetric limits put zero in the middle of the colour map.
    largest = float(grid.abs().max(axis=None))
    limit = largest or 1.0
    contours = ax.contourf(
        grid.columns, grid.index, grid, _N_CONTOURS, cmap=DIVERGING, vmin=-limit, vmax=limit
    )
    label = as_label(effect.attrs.get("effect", "Effect"))
    ax.figure.colorbar(contours, ax=ax, label=label)
    ax.set_ylabel(_label_of(effect, "x2"))


def _varying_columns(effect: pd.DataFrame) -> list[str]:
    """Return the grid's columns that have several values, or raise if they cannot be drawn."""
    varying = []
    for column in ("x", "x2", "x3", "x4", "by"):
        if column in effect and effect[column].nunique() > 1:
            varying.append(column)

    is_curve = varying in ([], ["x"], ["x2"], ["by"])
    is_surface = varying == ["x", "x2"]
    is_curve_by_level = varying == ["x", "by"]
    if not (is_curve or is_surface or is_curve_by_level):
        raise ValueError(
            "Only two variables can be drawn: first keep the rows at one value of the others."
        )
    return varying


def plot_term(effect: pd.DataFrame, *, too_far: float = 0.1, ax: "Axes | None" = None) -> Axes:
    """Draw a term: a curve with its band, one for each level, a factor's levels, or a surface.

    Parameters
    ----------
    effect : DataFrame
        From `~skmvgam.inspection.partial_effect`.
    too_far : float, default=0.1
        A surface is left blank where the nearest training row is further than this, with each
        variable's range counted as one. ``numpy.inf`` draws all of it.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_term
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.inspection import partial_effect
    >>> model = MeanGAMRegressor("te(tod, temp_{y})").fit(data.X, data.y)
    >>> plot_term(partial_effect(model, "te(tod, temp_{y})", "R01")).get_ylabel()
    'temp_R01'
    """
    check_between("too_far", too_far, 0, np.inf, closed=True)
    variables = _varying_columns(effect)
    ax = axes_or_new(ax)
    term = effect.attrs.get("term", "")
    target = effect.attrs.get("effect", "Effect")
    ax.set_title(as_label(term))
    ax.set_ylabel(as_label(target))

    along = "x"
    if len(variables) < 2:
        _draw_effect(ax, effect, name=None)
    elif all(is_numeric(effect[name]) for name in variables):
        _draw_surface(ax, effect, too_far)
    else:
        along, factor = variables
        if is_numeric(effect[factor]):
            along, factor = factor, along
        _draw_by_level(ax, effect, along, factor)
    ax.set_xlabel(_label_of(effect, along))
    return ax


def _shared_xlabel(existing: str, new: str) -> str:
    """Return what overlaid features' names share: "temp", of "temp_R01" and "temp_R02"."""
    if existing in ("", new):
        return new
    stem, _, _ = new.rpartition("_")
    if stem and existing.startswith(stem):
        return stem
    return "Feature"


def _shared_ylabel(existing: str, new: str) -> str:
    """Return what overlaid outputs' names share: "ALE on the mean", if only responses differ."""
    if existing in ("", new):
        return new
    stem, _, _ = new.partition(" of ")
    if existing.startswith(stem):
        return stem
    return "ALE"


def plot_ale(effect: pd.DataFrame, *, label: str | None = None, ax: "Axes | None" = None) -> Axes:
    """Draw an accumulated local effect with its band. Call again on the same axes to overlay.

    Parameters
    ----------
    effect : DataFrame
        From `~skmvgam.inspection.ale`.
    label : str, default=None
        The curve's name in the legend.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_ale
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> from skmvgam import MCDCovarianceRegressor
    >>> from skmvgam.inspection import ale
    >>> model = MCDCovarianceRegressor("s(tod)", variance="s(tod)").fit(data.X, data.y)
    >>> plot_ale(ale(model, data.X, "tod", ("std", "R01"))).get_ylabel()
    'ALE on the standard deviation of R01'
    """
    ax = axes_or_new(ax)
    xlabel = _shared_xlabel(ax.get_xlabel(), _label_of(effect, "x"))
    ylabel = _shared_ylabel(ax.get_ylabel(), _label_of(effect, "effect"))
    _draw_effect(ax, effect, label)
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    return ax
