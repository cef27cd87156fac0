"""Plots of term effects and accumulated local effects."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam.plotting._style import DIVERGING, GREY, Axes, axes, line_style, plain, side_legend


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
        ax.set_xticks(range(len(levels)), levels, rotation=90 if sum(map(len, levels)) > 40 else 0)
    if label is not None:
        side_legend(ax)


def _surface(ax: Axes, effect: pd.DataFrame) -> None:
    grid = effect.pivot(index="x2", columns="x", values="effect")
    limit = float(grid.abs().max(axis=None)) or 1.0
    filled = ax.contourf(
        grid.columns, grid.index, grid, 14, cmap=DIVERGING, vmin=-limit, vmax=limit
    )
    ax.figure.colorbar(filled, ax=ax, label=plain(effect.attrs.get("effect", "Effect")))
    ax.set_ylabel(plain(effect.attrs.get("x2", "x2")))


def plot_term(effect: pd.DataFrame, *, ax: "Axes | None" = None) -> Axes:
    """Draw a term: a curve with its band, one for each level, a factor's levels, or a surface.

    Parameters
    ----------
    effect : DataFrame
        From `~skmvgam.inspection.partial_effect`.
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
        _surface(ax, effect)
    else:
        along, group = (
            variables if effect[variables[1]].dtype.kind not in "iuf" else variables[::-1]
        )
        for level, rows in effect.groupby(group, sort=False):
            _curve(ax, rows.assign(x=rows[along]), level)
        side_legend(ax, plain(names.get(group, group)))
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
