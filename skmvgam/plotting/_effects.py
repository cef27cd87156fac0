"""Plots of term effects and accumulated local effects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skmvgam._input.parameters import check_between
from skmvgam._utils.arrays import TINY, Array
from skmvgam.plotting._style import (
    COLOURS,
    DIVERGING,
    GREY,
    Axes,
    axes,
    line_style,
    plain,
    side_legend,
)

_MAX_NAMED_CURVES = 28  # as many as there are line styles
_MAX_NAMED_LEVELS = 40  # as many labels as fit under the axes


def _curve(ax: Axes, effect: pd.DataFrame, label: Any) -> None:
    """A line with its band, or for a factor points with error bars, in the next colour."""
    number = sum(line.get_gid() == "effect" for line in ax.lines)
    style, label = line_style(number), None if label is None else plain(label)
    if not number:
        ax.axhline(0, color=GREY, linewidth=0.6)
    if effect["x"].dtype.kind in "iuf":
        ax.fill_between(
            effect["x"], effect["lower"], effect["upper"], color=style["color"], alpha=0.2, lw=0
        )
        ax.plot(effect["x"], effect["effect"], label=label, gid="effect", **style)
    else:
        x = np.arange(len(effect)) + 0.07 * ((number + 1) // 2) * (-1) ** number
        ax.vlines(x, effect["lower"], effect["upper"], color=style["color"])
        ax.plot(x, effect["effect"], "o", label=label, gid="effect", color=style["color"])
        levels = [plain(level) for level in effect["x"]]
        named = slice(None, None, -(-len(levels) // _MAX_NAMED_LEVELS))
        rotation = 90 if sum(map(len, levels)) > 40 else 0
        ax.set_xticks(range(len(levels))[named], levels[named], rotation=rotation)
    if label is not None:
        side_legend(ax)


def _curves(ax: Axes, levels: Any, title: str) -> None:
    """One curve for each level. Too many to tell apart are drawn thin, without bands or names."""
    if len(levels) <= _MAX_NAMED_CURVES:
        for level, rows in levels:
            _curve(ax, rows, level)
        side_legend(ax, plain(title))
        return
    ax.axhline(0, color=GREY, linewidth=0.6)
    for _, rows in levels:
        ax.plot(rows["x"], rows["effect"], color=COLOURS[0], alpha=0.4, linewidth=0.7)


def _far_from_data(effect: pd.DataFrame, too_far: float) -> Array:
    """Flag the points with no training row nearby, as a share of each variable's range."""
    data = pd.DataFrame(effect.attrs.get("data_at", {})).filter(list(effect))
    numeric = data.select_dtypes("number")
    if numeric.empty:
        return np.zeros(len(effect), dtype=bool)
    ranges = np.ptp(numeric.to_numpy(), axis=0) + TINY
    own = data.drop(columns=numeric.columns).apply(lambda levels: levels.isin(effect[levels.name]))
    near = numeric[own.all(axis=1)]
    return KDTree(near / ranges).query(effect[numeric.columns] / ranges)[0] > too_far


def _surface(ax: Axes, effect: pd.DataFrame, too_far: float) -> None:
    shown = effect["effect"].mask(_far_from_data(effect, too_far))
    if shown.isna().all():
        raise ValueError(
            "No training row is near this slice of the surface. Choose another, or raise too_far."
        )
    grid = effect.assign(effect=shown).pivot(index="x2", columns="x", values="effect")
    limit = float(grid.abs().max(axis=None)) or 1.0
    filled = ax.contourf(
        grid.columns, grid.index, grid, 14, cmap=DIVERGING, vmin=-limit, vmax=limit
    )
    ax.figure.colorbar(filled, ax=ax, label=plain(effect.attrs.get("effect", "Effect")))
    ax.set_ylabel(plain(effect.attrs.get("x2", "x2")))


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
    variables = [
        n for n in ("x", "x2", "x3", "x4", "by") if n in effect and effect[n].nunique() > 1
    ]
    if (
        len(variables) > 2
        or not set(variables) <= {"x", "x2", "by"}
        or (len(variables) == 2 and "x" not in variables)
    ):
        raise ValueError(
            "Only two variables can be drawn: first keep the rows at one value of the others."
        )
    ax, names = axes(ax), effect.attrs
    ax.set(title=plain(names.get("term", "")), ylabel=plain(names.get("effect", "Effect")))
    if len(variables) < 2:
        _curve(ax, effect, None)
    elif all(effect[name].dtype.kind in "iuf" for name in variables):
        _surface(ax, effect, too_far)
    else:
        along, group = (
            variables if effect[variables[1]].dtype.kind not in "iuf" else variables[::-1]
        )
        _curves(
            ax,
            effect.assign(x=effect[along]).groupby(effect[group], sort=False),
            names.get(group, group),
        )
        names = {"x": names.get(along, along)}
    ax.set_xlabel(plain(names.get("x", "x")))
    return ax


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
    ax = axes(ax)
    x, y = (plain(effect.attrs.get(name, name)) for name in ("x", "effect"))
    if ax.get_ylabel() not in ("", y):  # overlaid curves keep what their labels share
        y = y.partition(" of ")[0] if ax.get_ylabel().startswith(y.partition(" of ")[0]) else "ALE"
    if ax.get_xlabel() not in ("", x):
        stem = x.rpartition("_")[0]
        x = stem if stem and ax.get_xlabel().startswith(stem) else "Feature"
    _curve(ax, effect, label)
    ax.set(xlabel=x, ylabel=y)
    return ax
