"""Plots of an effect selection."""

from typing import Any

import numpy as np

from skmvgam._compose.base import unwrap_additive
from skmvgam._estimators.base import fitted_model
from skmvgam._estimators.selector import BoostingEffectSelector, ranked_candidates
from skmvgam._input.parameters import import_extra
from skmvgam.plotting._style import (
    COLOURS,
    GREY,
    MARKERS,
    SEQUENTIAL,
    Axes,
    axes,
    label_matrix,
    plain,
)

_LEAST_GAIN = 1e-3  # nats: the colour scale is logarithmic


def _selector_in(model: Any) -> BoostingEffectSelector:
    last = unwrap_additive(model)[1]
    if not isinstance(last, BoostingEffectSelector):
        raise TypeError(f"This plot needs a BoostingEffectSelector; got {type(last).__name__}.")
    return last


def plot_selected_effects(selector: Any, *, ax: "Axes | None" = None) -> Axes:
    """Draw the selected effects on the Cholesky factor: D on the diagonal, and T below it.

    A marker's shape names the effect, and its colour gives the cumulative gain.

    Parameters
    ----------
    selector : fitted BoostingEffectSelector
        Alone, or as the last step of a pipeline.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_selected_effects
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
    >>> model = MCDCovarianceRegressor("dow + s(tod) + s(wsp100_{y})")
    >>> selector = BoostingEffectSelector(model, candidates="s(tod)", n_steps=30)
    >>> selector = selector.fit(data.X, data.y)
    >>> plot_selected_effects(selector).get_ylabel()
    'Response'
    """
    selector = _selector_in(selector)
    ax, order = axes(ax, (9.5, 8)), list(fitted_model(selector).model.dependence.order)
    chosen = selector.ranking_.assign(candidate=ranked_candidates(selector))[: selector.n_effects_]
    chosen = chosen.assign(
        row=[order.index(name) for name in chosen["response"]],
        column=[
            order.index(k if isinstance(k, str) else j) for j, k in chosen.iloc[:, :2].to_numpy()
        ],
    )
    d = len(order)
    cells = np.ma.masked_equal(np.tri(d) + np.eye(d), 0)
    edges = np.arange(d + 1) - 0.5
    ax.pcolormesh(
        edges, edges, cells, cmap="Greys", vmin=0.5, vmax=7, edgecolors="white", linewidth=1
    )
    ax.set(xlabel="Predecessor (the diagonal is D)", ylabel="Response", ylim=(d - 0.5, -0.5))
    label_matrix(ax, order)
    if chosen.empty:
        ax.set_title("No effect was selected")
        return ax
    # Each cell's markers are laid out on a small square grid.
    groups = chosen.groupby(["row", "column"])
    counts, slot = groups["gain"].transform("size"), groups.cumcount()
    side = int(np.ceil(np.sqrt(counts.max())))
    x = chosen["column"] + (slot % side - (np.minimum(counts, side) - 1) / 2) * 0.9 / side
    y = chosen["row"] + (slot // side - (counts - 1) // side / 2) * 0.9 / side
    size = min(0.6 * 72 * min(ax.bbox.size) / ax.figure.dpi / d / side, 13) ** 2
    gains = chosen["gain"].clip(lower=_LEAST_GAIN)
    norm = import_extra("matplotlib.colors", "plot").LogNorm(gains.min() / 1.01, gains.max() * 1.01)
    for number, (candidate, rows) in enumerate(
        chosen.groupby("candidate", sort=False).groups.items()
    ):
        marker = MARKERS[number] if number < len(MARKERS) else f"${number + 1}$"
        points = ax.scatter(
            x[rows], y[rows], size, gains[rows], marker=marker, cmap=SEQUENTIAL, norm=norm
        )
        points.set(edgecolor="black", linewidth=0.3)
        ax.scatter([], [], 40, GREY, marker=marker, label=plain(candidate))
    ax.figure.colorbar(points, ax=ax, label="Cumulative log-likelihood gain", shrink=0.7)
    if d >= 8:
        ax.legend(loc="upper right", frameon=False, fontsize="small")
    else:
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small"
        )
    return ax


def _loss_curve(ax: Axes, x: Any, loss: Any, best: int, label: str, **style: Any) -> Axes:
    ax.plot(x, loss, color=COLOURS[0], **style)
    ax.axvline(best, color=COLOURS[1], linestyle="--", label=f"Chosen: {best}")
    ax.set(xlabel=label, ylabel="Validation log score")
    ax.ticklabel_format(useOffset=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_boosting_path(selector: Any, *, ax: "Axes | None" = None) -> Axes:
    """Draw the validation loss along the boosting steps, and mark the best.

    Parameters
    ----------
    selector : fitted BoostingEffectSelector
        Alone, or as the last step of a pipeline.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_boosting_path
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
    >>> model = MCDCovarianceRegressor("dow + s(tod) + s(wsp100_{y})")
    >>> selector = BoostingEffectSelector(model, candidates="s(tod)", n_steps=30)
    >>> selector = selector.fit(data.X, data.y)
    >>> plot_boosting_path(selector).get_xlabel()
    'Boosting step'
    """
    selector = _selector_in(selector)
    loss = selector.path_["validation_loss"]
    return _loss_curve(
        axes(ax), np.arange(len(loss)) + 1, loss, selector.best_n_steps_, "Boosting step"
    )


def plot_n_effects(selector: Any, *, ax: "Axes | None" = None) -> Axes:
    """Draw the validation loss against the number of effects, and mark the choice.

    Parameters
    ----------
    selector : fitted BoostingEffectSelector
        Alone, or as the last step of a pipeline.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam.plotting import plot_n_effects
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
    >>> model = MCDCovarianceRegressor("dow + s(tod) + s(wsp100_{y})")
    >>> selector = BoostingEffectSelector(model, candidates="s(tod)", n_steps=30)
    >>> selector = selector.fit(data.X, data.y)
    >>> plot_n_effects(selector).get_xlabel()
    'Number of effects'
    """
    selector = _selector_in(selector)
    if not (results := selector.cv_results_):
        raise ValueError("n_effects was fixed, so there is no curve to draw.")
    x, loss = results["n_effects"], -results["mean_test_score"]
    return _loss_curve(axes(ax), x, loss, selector.n_effects_, "Number of effects", marker=".")
