"""Plots of calibration and of scores."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skmvgam._input.names import position_of
from skmvgam._utils.silence import ignoring_warnings
from skmvgam.distributions import JointDistribution
from skmvgam.inspection import quantile_residuals
from skmvgam.model_selection import Comparison
from skmvgam.plotting._style import (
    BLUE,
    GREY,
    SKY_BLUE,
    Axes,
    as_label,
    axes_or_new,
    line_style,
    moving_averages,
    reference_line,
    side_legend,
)

_MAX_NAMED = 8  # more coloured lines than this are hard to tell apart
_N_WORST = 5  # the number of responses that are named, when there are more
_BOX_HEIGHT = 0.5  # as a share of the distance between two models
_PALE_GREY = "#DDDDDD"  # for the pooled histogram, behind the lines


def _named_responses(residuals: pd.DataFrame) -> list[str]:
    """Return all the responses or, of many, those furthest from the diagonal of a QQ plot."""
    if len(residuals.columns) <= _MAX_NAMED:
        return list(residuals)

    levels = (residuals.rank() - 0.5) / residuals.count()
    squared_gaps = (residuals - ndtri(levels)) ** 2
    worst = squared_gaps.mean().nlargest(_N_WORST)
    return list(worst.index)


def _response_styles(residuals: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return each response's arguments for ``ax.plot``.

    Of many responses, the worst calibrated are named. The others are grey, and share one label.
    """
    styles = {}
    for number, name in enumerate(_named_responses(residuals)):
        style = line_style(number)
        style["label"] = as_label(name)
        styles[name] = style

    others = [name for name in residuals if name not in styles]
    for name in others:
        label = f"{len(others)} better ones" if name == others[0] else None
        styles[name] = {"label": label, "color": GREY, "alpha": 0.4, "zorder": 1.5}
    return styles


def plot_qq(y: Any, dist: JointDistribution, *, ax: "Axes | None" = None) -> Axes:
    """Draw each response's quantile residuals against standard normal quantiles.

    Of more than eight responses, only the five worst are named.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Missing ones are passed over.
    dist : JointDistribution
        The forecasts. Use its ``select`` to draw some responses.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_qq
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> plot_qq(data.y, data.truth).get_ylabel()
    'Quantile residual'
    """
    ax = axes_or_new(ax, size=(7, 5))
    table = quantile_residuals(y, dist, missing="drop")
    for name, style in _response_styles(table).items():
        residuals = np.sort(table[name].dropna())
        n_rows = len(residuals)
        levels = (np.arange(n_rows) + 0.5) / n_rows
        # A line through one point would be invisible.
        marker = "o" if n_rows < 2 else None
        normal_quantiles = ndtri(levels)
        ax.plot(normal_quantiles, residuals, linewidth=1.2, marker=marker, **style)

    ax.axline((0, 0), slope=1, color=GREY, linewidth=3, alpha=0.4, zorder=0)
    ax.set_xlabel("Standard normal quantile")
    ax.set_ylabel("Quantile residual")
    side_legend(ax)
    return ax


def plot_pit(y: Any, dist: JointDistribution, *, bins: int = 20, ax: "Axes | None" = None) -> Axes:
    """Draw histograms of the probability integral transform. Calibrated ones are flat.

    Of more than eight responses, only the five worst are named. With fewer rows than bins, only
    the histogram of all responses together is drawn.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Missing ones are passed over.
    dist : JointDistribution
        The forecasts. Use its ``select`` to draw some responses.
    bins : int, default=20
        The number of bins.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_pit
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> plot_pit(data.y, data.truth).get_ylabel()
    'Density'
    """
    ax = axes_or_new(ax, size=(7, 5))
    edges = np.linspace(0, 1, bins + 1)
    table = quantile_residuals(y, dist, missing="drop")
    table = table.dropna(axis=1, how="all")

    densities = {}
    for name, residuals in table.items():
        pit = ndtr(residuals.dropna())
        densities[name], _ = np.histogram(pit, edges, density=True)
    pooled = np.mean(list(densities.values()), axis=0)
    ax.stairs(pooled, edges, fill=True, color=_PALE_GREY, label="All")

    if len(table) >= bins:
        midpoints = edges[:-1] + 0.5 / bins
        for name, style in _response_styles(table).items():
            ax.plot(midpoints, densities[name], linewidth=1, **style)

    ax.axhline(1, color=GREY)
    ax.set_xlabel("Forecast probability of a lower outcome")
    ax.set_ylabel("Density")
    ax.set_xlim(0, 1)
    side_legend(ax)
    return ax


def _model_column(scores: pd.DataFrame, model: str) -> Any:
    """Return the label of the column that a user named. Labels are compared as text."""
    names = [str(name) for name in scores]
    position = position_of(model, names, what="model")
    return scores.columns[position]


def _relative_to(scores: pd.DataFrame, reference: Any) -> pd.DataFrame:
    """Return the other models' scores, minus those of the reference model."""
    others = scores.drop(columns=reference)
    return others.sub(scores[reference], axis=0)


def _draw_boxes(ax: Axes, medians: pd.Series, boxes: pd.DataFrame, whiskers: pd.DataFrame) -> None:
    """Draw a horizontal box plot for each model in the index of ``medians``, from the top down.

    ``boxes`` and ``whiskers`` are tables from `Comparison.differences`.
    """
    models = medians.index
    rows = np.arange(len(models))

    whiskers = whiskers.set_index("model").loc[models]
    lowest = whiskers["lower"].to_numpy()
    highest = whiskers["upper"].to_numpy()
    ax.hlines(rows, lowest, highest, color=BLUE)

    boxes = boxes.set_index("model").loc[models]
    left = boxes["lower"].to_numpy()
    right = boxes["upper"].to_numpy()
    widths = right - left
    ax.barh(rows, widths, _BOX_HEIGHT, left, color=SKY_BLUE, edgecolor=BLUE, zorder=2)

    tops = rows - _BOX_HEIGHT / 2
    bottoms = rows + _BOX_HEIGHT / 2
    ax.vlines(medians.to_numpy(), tops, bottoms, color="black", zorder=3)

    labels = [as_label(name) for name in models]
    ax.set_yticks(rows, labels)
    # Bars would otherwise leave no margin at their base.
    ax.use_sticky_edges = False
    ax.set_ylim(len(models) - 0.4, -0.6)


def plot_score_differences(
    comparison: Comparison,
    score: str = "log_score",
    *,
    baseline: str | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw bootstrapped differences in a score. Whiskers span 95%, and negative is better.

    Parameters
    ----------
    comparison : Comparison
        From `~skmvgam.model_selection.compare`.
    score : str, default="log_score"
        A column of its table.
    baseline : str, default=None
        The model to compare the others with; by default the first.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_score_differences
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=60, n_regions=3, random_state=0)
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.model_selection import compare
    >>> models = {"flat": MeanGAMRegressor("1"), "daily": MeanGAMRegressor("s(tod)")}
    >>> comparison = compare(models, data.X, data.y, cv=3)
    >>> plot_score_differences(comparison, "crps").get_xlabel()
    'crps, minus that of flat'
    """
    comparison = comparison.overall
    resamples = comparison.bootstrap(score).dropna(axis=1, how="all")
    if len(resamples.columns) < 2:
        raise ValueError(
            f"Fewer than two models have a bootstrapped {score}. Point forecasts and scenarios "
            'have no density, so give score="crps"; and a bootstrap needs more than one block.'
        )
    reference = resamples.columns[0]
    if baseline is not None:
        reference = _model_column(resamples, baseline)
    medians = _relative_to(resamples, reference).median()
    height = 1.5 + 0.35 * len(medians)
    ax = axes_or_new(ax, size=(7, height))

    # Both calls would give the same warning, and one will do.
    with ignoring_warnings(UserWarning):
        boxes = comparison.differences(score, baseline=reference, level=0.5)
    whiskers = comparison.differences(score, baseline=reference)

    _draw_boxes(ax, medians, boxes, whiskers)
    ax.axvline(0, color=GREY, linestyle="--")
    label = f"{score}, minus that of {reference}"
    ax.set_xlabel(as_label(label))
    ax.set_ylabel("Model")
    return ax


def plot_loss(
    comparison: Comparison,
    score: str = "log_score",
    *,
    baseline: str | None = None,
    window: int | str | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw each model's score over time, as a moving average.

    Parameters
    ----------
    comparison : Comparison
        From `~skmvgam.model_selection.compare`.
    score : str, default="log_score"
        A column of its table.
    baseline : str, default=None
        Draw differences from this model.
    window : int or str, default=None
        The average's length, in rows or as a duration such as ``"7D"``. By default it is a
        fiftieth of the rows.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_loss
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.model_selection import compare
    >>> models = {"flat": MeanGAMRegressor("1"), "daily": MeanGAMRegressor("s(tod)")}
    >>> comparison = compare(models, data.X, data.y, cv=3)
    >>> plot_loss(comparison, window="1D").get_ylabel()
    'log_score'
    """
    position_of(score, list(comparison.table.columns), what="score")
    losses: pd.DataFrame = comparison.losses[score]
    losses = losses.dropna(axis=1, how="all").sort_index()
    ax = axes_or_new(ax, size=(9, 4))

    label = score
    if baseline is not None:
        reference = _model_column(losses, baseline)
        losses = _relative_to(losses, reference)
        label = f"{score}, minus that of {reference}"
        reference_line(ax)

    moving_averages(ax, losses, window)
    ax.set_ylabel(as_label(label))
    return ax
