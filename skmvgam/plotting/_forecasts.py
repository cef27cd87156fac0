"""Plots of one row's standard deviations and correlations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skmvgam._distributions.public.paths import as_rows
from skmvgam._input.names import listing
from skmvgam._input.parameters import import_extra
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution
from skmvgam.plotting._style import (
    DIVERGING,
    GREY,
    SEQUENTIAL,
    Axes,
    axes,
    label_matrix,
    one_row,
    plain,
)


def _one_row(dist: JointDistribution, at: Any) -> tuple[Array, Array, str]:
    """The standard deviations, the correlations and the label of one row."""
    row = one_row(as_rows(dist, "This plot"), at)
    return row.std()[0], row.corr()[0], plain(row.index[0])


def plot_correlation(dist: JointDistribution, at: Any = 0, *, ax: "Axes | None" = None) -> Axes:
    """Draw one row's correlations as a heat map, with the standard deviations beside the names.

    Parameters
    ----------
    dist : JointDistribution
        The forecasts.
    at : int or label, default=0
        The row: a position, or a label of ``dist.index`` such as a time.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_correlation
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> plot_correlation(data.truth, "2014-01-10 18:00").get_title()
    '2014-01-10 18:00:00'
    """
    std, corr, title = _one_row(dist, at)
    ax, d = axes(ax, (8.5, 7)), len(std)
    image = ax.imshow(corr, cmap=DIVERGING, vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.8)
    label_matrix(ax, dist.names)
    labels = [
        f"{plain(name)} ({float(f'{value:.3g}'):g})"
        for name, value in zip(dist.names, std, strict=True)
    ]
    ax.set_yticks(range(d), labels)
    ax.set(title=title, xlabel="Response", ylabel="Response (standard deviation)")
    if min(ax.bbox.size) / ax.figure.dpi / d > 0.3:
        for j, k in np.transpose(np.tril_indices(d, -1)).tolist():
            colour = "white" if abs(corr[j, k]) > 0.6 else "black"
            ax.text(k, j, f"{corr[j, k]:.2f}", ha="center", va="center", fontsize=7, color=colour)
    return ax


def plot_network(
    dist: JointDistribution,
    at: Any = 0,
    *,
    coordinates: Mapping[Any, tuple[float, float]] | None = None,
    threshold: float = 0.25,
    max_edges: int | None = 60,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw one row's standard deviations as nodes, and its correlations as edges.

    Parameters
    ----------
    dist : JointDistribution
        The forecasts.
    at : int or label, default=0
        The row: a position, or a label of ``dist.index`` such as a time.
    coordinates : dict, default=None
        ``{response: (x, y)}``, such as longitude and latitude. By default a circle.
    threshold : float, default=0.25
        Weaker correlations are not drawn.
    max_edges : int or None, default=60
        Beyond this many, only each response's strongest are drawn, and a caption says so.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_network
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> plot_network(data.truth, at=36).get_title()
    '2014-01-01 18:00:00'
    """
    std, corr, title = _one_row(dist, at)
    angles = 2 * np.pi * np.arange(len(std)) / len(std)
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    if coordinates is not None:
        places = {str(name): place for name, place in coordinates.items()}
        if absent := [name for name in dist.names if name not in places]:
            raise ValueError(f"coordinates has no place for {listing(absent)}.")
        points = np.array([places[name] for name in dist.names], dtype=float)
    ax = axes(ax, (8.5, 6.5))
    pairs = np.argwhere(np.triu(np.abs(corr) >= threshold, 1))
    if max_edges is not None and len(pairs) > max_edges:
        ranks = np.argsort(np.argsort(-np.abs(corr), axis=1, kind="stable"), axis=1)
        first = np.lexsort(
            [-np.abs(corr[tuple(pairs.T)]), np.minimum(ranks, ranks.T)[tuple(pairs.T)]]
        )
        caption = f"Each response's strongest edges: {max_edges} of {len(pairs)}"
        ax.text(0.5, 0, caption, transform=ax.transAxes, ha="center", color=GREY, fontsize="small")
        pairs = pairs[first[:max_edges]]
    pairs = pairs[np.argsort(np.abs(corr[tuple(pairs.T)]))]
    strengths = corr[tuple(pairs.T)]
    edges = import_extra("matplotlib.collections", "plot").LineCollection(
        points[pairs],
        array=strengths,
        cmap=DIVERGING,
        clim=(-1, 1),
        linewidths=0.5 + 4 * strengths**2,
    )
    ax.add_collection(edges)
    nodes = ax.scatter(
        points[:, 0], points[:, 1], s=220, c=std, cmap=SEQUENTIAL, edgecolors="white", zorder=3
    )
    for name, point, outward in zip(dist.names, points, points - points.mean(axis=0), strict=True):
        angle = np.arctan2(outward[1], outward[0])
        ax.annotate(
            plain(name),
            point,
            xytext=(11 * np.cos(angle), 13 * np.sin(angle)),
            textcoords="offset points",
            ha="center" if abs(np.cos(angle)) < 0.1 else "left" if outward[0] > 0 else "right",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
        )
    ax.figure.colorbar(edges, ax=ax, label="Correlation (edges)", shrink=0.7)
    ax.figure.colorbar(nodes, ax=ax, label="Standard deviation (nodes)", shrink=0.7)
    ax.margins(0.15)
    ax.set_title(title)
    ax.set_axis_off()
    return ax
