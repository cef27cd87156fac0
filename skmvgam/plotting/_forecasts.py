"""Plots of a forecast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skmvgam._arrays import Array
from skmvgam._forecasts.base import (
    outcomes_for,
    row_labels_of,
)
from skmvgam._input.frames import as_frame, column_names, has_names
from skmvgam._input.names import listing, position_of
from skmvgam._input.parameters import import_extra, is_integer
from skmvgam._input.responses import read_outcomes
from skmvgam.distributions import JointDistribution
from skmvgam.plotting._style import (
    COLOURS,
    DIVERGING,
    SEQUENTIAL,
    Axes,
    axes,
    label_matrix,
    plain,
    side_legend,
    time_axis,
)


def _one_row(dist: JointDistribution, at: Any) -> tuple[Array, Array, str]:
    """The standard deviations, the correlations and the label of one row."""
    try:
        row = dist[at if is_integer(at) else dist.index.get_loc(at)][:1]
        return row.std()[0], row.corr()[0], plain(row.index[0])
    except (KeyError, IndexError):
        raise ValueError(f"The forecast has no row {at!r}.") from None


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
        side = 1 if outward[0] >= 0 else -1
        ax.annotate(
            plain(name),
            point,
            xytext=(10 * side, 5 if outward[1] >= 0 else -5),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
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


def _observed(y: Any, dist: JointDistribution, j: int) -> Array:
    """One response's outcomes, from a table of them all or from its own column."""
    name, frame = dist.names[j], as_frame(y, "y")
    if has_names(y) and set(column_names(frame)) & set(dist.names):
        return read_outcomes(y, [name], len(dist), row_labels_of(dist), allow_missing=True)[:, 0]
    if frame.shape[1] == 1:
        return read_outcomes(
            y, column_names(frame), len(dist), row_labels_of(dist), allow_missing=True
        )[:, 0]
    return outcomes_for(dist, y, allow_missing=True)[:, j]


def plot_fan(
    dist: JointDistribution,
    response: Any = None,
    *,
    y: Any = None,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    ax: "Axes | None" = None,
) -> Axes:
    """Draw a response's median and central intervals along the rows.

    Parameters
    ----------
    dist : JointDistribution
        The forecasts, or their aggregates.
    response : str, default=None
        The response; not needed if there is only one.
    y : DataFrame or array-like of shape (n,) or (n, d), default=None
        Outcomes to draw as points.
    levels : list of float, default=(0.5, 0.9, 0.99)
        The intervals' probabilities.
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
    >>> total = data.truth[:96].aggregate({"Total": list(data.y)})
    >>> plot_fan(total, y=data.y[:96].sum(axis=1)).get_ylabel()
    'Total'
    """
    if response is None and len(dist.names) > 1:
        raise ValueError(f"Name the response to draw: one of {listing(dist.names)}.")
    j = 0 if response is None else position_of(response, dist.names)
    ax, levels = axes(ax, (9, 4)), sorted(np.atleast_1d(levels), reverse=True)
    x = time_axis(ax, dist.index)
    order = np.argsort(x, kind="stable")
    tails = [(1 + side * level) / 2 for level in levels for side in (-1, 1)]
    *bounds, median = dist.select(dist.names[j])[order].quantile([*tails, 0.5])[:, :, 0]
    blues = import_extra("matplotlib", "plot").colormaps["Blues"](
        np.linspace(0.2, 0.55, len(levels))
    )
    for level, lower, upper, colour in zip(levels, bounds[::2], bounds[1::2], blues, strict=True):
        ax.fill_between(
            x[order], lower, upper, color=colour, linewidth=0, label=f"{100 * level:g}%"
        )
    ax.plot(x[order], median, color=COLOURS[0], linewidth=1, label="Median")
    if y is not None:
        ax.plot(x, _observed(y, dist, j), ".", color="black", ms=3, label="Observed")
    ax.set_ylabel(plain(dist.names[j]))
    side_legend(ax)
    return ax
