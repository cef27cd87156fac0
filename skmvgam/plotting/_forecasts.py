"""Plots of one row's standard deviations and correlations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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
    as_label,
    axes_or_new,
    label_matrix,
    one_row,
)

_MIN_CELL_INCHES = 0.3  # a smaller cell has no room for its number
_DARK_CORRELATION = 0.6  # a stronger one has a dark cell, which needs white text
_NODE_AREA = 220  # in square points
_NAME_OFFSET_X = 11  # in points, from the middle of a node: just clear of its edge
_NAME_OFFSET_Y = 13  # further, since a name is centred vertically

_Coordinates = Mapping[Any, tuple[float, float]]


class _RowMoments(NamedTuple):
    """The second moments of one row of a forecast, and that row's label."""

    std: Array  # (d,)
    corr: Array  # (d, d)
    title: str


def _moments_at(dist: JointDistribution, at: Any) -> _RowMoments:
    row = one_row(as_rows(dist, "This plot"), at)
    std = row.std()[0]
    corr = row.corr()[0]
    title = as_label(row.index[0])
    return _RowMoments(std, corr, title)


def _write_correlations(ax: Axes, corr: Array) -> None:
    """Write the numbers in the cells below the diagonal."""
    for row in range(len(corr)):
        for column in range(row):
            value = corr[row, column]
            colour = "white" if abs(value) > _DARK_CORRELATION else "black"
            text = f"{value:.2f}"
            ax.text(column, row, text, ha="center", va="center", fontsize=7, color=colour)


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
    std, corr, title = _moments_at(dist, at)
    n_responses = len(std)
    ax = axes_or_new(ax, size=(8.5, 7))
    image = ax.imshow(corr, cmap=DIVERGING, vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.8)

    row_labels = []
    for name, value in zip(dist.names, std, strict=True):
        # Rounding first gives three digits, but shows 1234 as 1230 and not as 1.23e+03.
        rounded = float(f"{value:.3g}")
        row_labels.append(f"{as_label(name)} ({rounded:g})")
    label_matrix(ax, dist.names)
    ax.set_yticks(range(n_responses), row_labels)
    ax.set_title(title)
    ax.set_xlabel("Response")
    ax.set_ylabel("Response (standard deviation)")

    axes_inches = min(ax.bbox.size) / ax.figure.dpi
    if axes_inches / n_responses > _MIN_CELL_INCHES:
        _write_correlations(ax, corr)
    return ax


def _node_positions(names: list[str], coordinates: _Coordinates | None) -> Array:
    """Return each response's place, ``(d, 2)``: as given, or clockwise around a circle."""
    if coordinates is None:
        n_nodes = len(names)
        angles = 2 * np.pi * np.arange(n_nodes) / n_nodes
        x = np.sin(angles)
        y = np.cos(angles)
        return np.column_stack([x, y])

    places = {str(name): place for name, place in coordinates.items()}
    absent = [name for name in names if name not in places]
    if absent:
        raise ValueError(f"coordinates has no place for {listing(absent)}.")
    return np.array([places[name] for name in names], dtype=float)


def _strongest_pairs(corr: Array, pairs: Array, n_kept: int) -> Array:
    """Return ``n_kept`` of the pairs ``(n_pairs, 2)``, so that each response keeps its strongest.

    Each response ranks the others by absolute correlation. A pair has the better of the two ranks
    that its ends give each other, and the absolute correlation breaks ties.
    """
    strength = np.abs(corr)
    strongest_first = np.argsort(-strength, axis=1, kind="stable")
    ranks = np.argsort(strongest_first, axis=1)

    j, k = pairs.T
    better_rank = np.minimum(ranks[j, k], ranks[k, j])
    tie_breaker = -strength[j, k]
    order = np.lexsort([tie_breaker, better_rank])
    return pairs[order[:n_kept]]


def _draw_edges(ax: Axes, points: Array, corr: Array, pairs: Array) -> Any:
    """Join the pairs of nodes, the strongest on top, and return the collection of lines."""
    j, k = pairs.T
    values = corr[j, k]
    weakest_first = np.argsort(np.abs(values))
    values = values[weakest_first]
    segments = points[pairs[weakest_first]]
    widths = 0.5 + 4 * values**2

    collections = import_extra("matplotlib.collections", "plot")
    edges = collections.LineCollection(
        segments, array=values, cmap=DIVERGING, clim=(-1, 1), linewidths=widths
    )
    ax.add_collection(edges)
    return edges


def _name_nodes(ax: Axes, names: list[str], points: Array) -> None:
    """Write each name beside its node, on the side away from the centre of the network."""
    centre = points.mean(axis=0)
    for name, point in zip(names, points, strict=True):
        dx, dy = point - centre
        angle = np.arctan2(dy, dx)
        rightward = np.cos(angle)
        upward = np.sin(angle)
        is_nearly_vertical = abs(rightward) < 0.1
        if is_nearly_vertical:
            alignment = "center"
        elif dx > 0:
            alignment = "left"
        else:
            alignment = "right"

        ax.annotate(
            as_label(name),
            point,
            xytext=(_NAME_OFFSET_X * rightward, _NAME_OFFSET_Y * upward),
            textcoords="offset points",
            ha=alignment,
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
        )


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
    std, corr, title = _moments_at(dist, at)
    points = _node_positions(dist.names, coordinates)
    ax = axes_or_new(ax, size=(8.5, 6.5))

    is_strong = np.abs(corr) >= threshold
    pairs = np.argwhere(np.triu(is_strong, k=1))
    if max_edges is not None and len(pairs) > max_edges:
        caption = f"Each response's strongest edges: {max_edges} of {len(pairs)}"
        ax.text(0.5, 0, caption, transform=ax.transAxes, ha="center", color=GREY, fontsize="small")
        pairs = _strongest_pairs(corr, pairs, max_edges)
    edges = _draw_edges(ax, points, corr, pairs)

    x = points[:, 0]
    y = points[:, 1]
    nodes = ax.scatter(x, y, s=_NODE_AREA, c=std, cmap=SEQUENTIAL, edgecolors="white", zorder=3)
    _name_nodes(ax, dist.names, points)

    ax.figure.colorbar(edges, ax=ax, label="Correlation (edges)", shrink=0.7)
    ax.figure.colorbar(nodes, ax=ax, label="Standard deviation (nodes)", shrink=0.7)
    ax.margins(0.15)
    ax.set_title(title)
    ax.set_axis_off()
    return ax
