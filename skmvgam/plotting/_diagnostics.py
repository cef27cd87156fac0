"""Plots of calibration and of scores."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skmvgam._input.names import position_of
from skmvgam.distributions import JointDistribution
from skmvgam.inspection import quantile_residuals
from skmvgam.model_selection import Comparison
from skmvgam.plotting._style import (
    COLOURS,
    GREY,
    Axes,
    axes,
    line_style,
    moving_averages,
    plain,
    side_legend,
)

_MOST_NAMED, _WORST = 8, 5


def _styles(residuals: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Of many responses, the worst calibrated are named, and the others are grey."""
    named = list(residuals)
    if len(named) > _MOST_NAMED:
        levels = (residuals.rank() - 0.5) / residuals.count()
        named = list(((residuals - ndtri(levels)) ** 2).mean().nlargest(_WORST).index)
    styles = {name: {"label": plain(name), **line_style(i)} for i, name in enumerate(named)}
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
    ax = axes(ax, (7, 5))
    table = quantile_residuals(y, dist, missing="drop")
    for name, style in _styles(table).items():
        residuals = np.sort(table[name].dropna())
        normal = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
        ax.plot(
            normal, residuals, linewidth=1.2, marker="o" if len(residuals) < 2 else None, **style
        )
    ax.axline((0, 0), slope=1, color=GREY, linewidth=3, alpha=0.4, zorder=0)
    ax.set(xlabel="Standard normal quantile", ylabel="Quantile residual")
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
    ax, edges = axes(ax, (7, 5)), np.linspace(0, 1, bins + 1)
    table = quantile_residuals(y, dist, missing="drop").dropna(axis=1, how="all")
    densities = {
        n: np.histogram(ndtr(v.dropna()), edges, density=True)[0] for n, v in table.items()
    }
    pooled = np.mean(list(densities.values()), axis=0)
    ax.stairs(pooled, edges, fill=True, color="#DDDDDD", label="All")
    for name, style in _styles(table).items() if len(table) >= bins else ():
        ax.plot(edges[:-1] + 0.5 / bins, densities[name], linewidth=1, **style)
    ax.axhline(1, color=GREY)
    ax.set(xlabel="Forecast probability of a lower outcome", ylabel="Density", xlim=(0, 1))
    side_legend(ax)
    return ax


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
    if resamples.shape[1] < 2:
        raise ValueError(
            f"Fewer than two models have a bootstrapped {score}. Is there only one block?"
        )
    names = [str(name) for name in resamples]
    reference = resamples.columns[0 if baseline is None else position_of(baseline, names, "model")]
    differences = resamples.drop(columns=reference).sub(resamples[reference], axis=0)
    ax, rows = axes(ax, (7, 1.5 + 0.35 * differences.shape[1])), np.arange(differences.shape[1])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # one warning will do
        box = comparison.differences(score, baseline=reference, level=0.5).set_index("model")
    whiskers = comparison.differences(score, baseline=reference).set_index("model")
    ends = (
        table.loc[differences.columns, ["lower", "upper"]].to_numpy().T for table in (whiskers, box)
    )
    (low, high), (lower, upper), median = *ends, differences.median().to_numpy()
    ax.hlines(rows, low, high, color=COLOURS[0])
    ax.barh(rows, upper - lower, 0.5, lower, color=COLOURS[5], edgecolor=COLOURS[0], zorder=2)
    ax.vlines(median, rows - 0.25, rows + 0.25, color="black", zorder=3)
    ax.axvline(0, color=GREY, linestyle="--")
    ax.set_yticks(rows, [plain(name) for name in differences])
    ax.use_sticky_edges = False
    ax.set(
        xlabel=plain(f"{score}, minus that of {reference}"),
        ylabel="Model",
        ylim=(len(rows) - 0.4, -0.6),
    )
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
    position_of(score, list(comparison.table.columns), "score")
    losses: pd.DataFrame = comparison.losses[score].dropna(axis=1, how="all").sort_index()
    ax, label = axes(ax, (9, 4)), score
    if baseline is not None:
        reference = losses.columns[position_of(baseline, [str(name) for name in losses], "model")]
        losses = losses.drop(columns=reference).sub(losses[reference], axis=0)
        label = f"{score}, minus that of {reference}"
        ax.axhline(0, color=GREY, linewidth=0.6)
    moving_averages(ax, losses, window)
    ax.set_ylabel(plain(label))
    return ax
