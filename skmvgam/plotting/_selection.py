"""Plots of an effect selection."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._compose.base import unwrap_additive
from skmvgam._estimators.base import fitted_model
from skmvgam._estimators.selector import BoostingEffectSelector, ranked_candidates
from skmvgam._input.parameters import import_extra
from skmvgam.plotting._style import (
    BLUE,
    GREY,
    SEQUENTIAL,
    VERMILION,
    Axes,
    as_label,
    axes_or_new,
    label_matrix,
)

_MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*", "<", ">", "h", "p"]
_LEAST_GAIN = 1e-3  # in nats: the colour scale is logarithmic, so it cannot reach zero
_GAIN_MARGIN = 1.01  # keeps the colour scale's ends apart, even if all gains are equal
_CELL_FILL = 0.9  # the share of a cell's width over which its markers are spread
_MARKER_FILL = 0.6  # the share of its own square's width that a marker takes up
_LEGEND_MARKER_AREA = 40  # in square points
_MAX_MARKER_WIDTH = 13  # in points
_POINTS_PER_INCH = 72
_MIN_RESPONSES_FOR_INNER_LEGEND = 8  # with this many, it fits in the empty upper triangle


class _MarkerLayout(NamedTuple):
    """Where each selected effect is drawn, and how large all the markers are."""

    x: pd.Series
    y: pd.Series
    area: float  # in square points


def _selector_in(model: Any) -> BoostingEffectSelector:
    """Return the fitted selector that is the model, or that is its last step."""
    _, last = unwrap_additive(model)
    if not isinstance(last, BoostingEffectSelector):
        raise TypeError(f"This plot needs a BoostingEffectSelector; got {type(last).__name__}.")
    return last


def _selected_effects(selector: BoostingEffectSelector, order: list[str]) -> pd.DataFrame:
    """Return the selected lines of ``ranking_``, with three more columns.

    ``candidate`` is the effect before the responses' names were filled in. ``row`` and ``column``
    give its cell in the Cholesky factor, whose responses are in ``order``.
    """
    ranking = selector.ranking_.assign(candidate=ranked_candidates(selector))
    effects = ranking[: selector.n_effects_]

    responses = effects["response"]
    predecessors = effects["predecessor"]
    rows = []
    columns = []
    for response, predecessor in zip(responses, predecessors, strict=True):
        row = order.index(response)
        # An effect on a variance has no predecessor, and lies on the diagonal.
        has_predecessor = isinstance(predecessor, str)
        column = order.index(predecessor) if has_predecessor else row
        rows.append(row)
        columns.append(column)
    return effects.assign(row=rows, column=columns)


def _draw_cells(ax: Axes, order: list[str]) -> None:
    """Draw the empty lower triangle of the Cholesky factor, with a darker diagonal."""
    n_responses = len(order)
    shades = np.tri(n_responses) + np.eye(n_responses)
    cells = np.ma.masked_equal(shades, 0)
    edges = np.arange(n_responses + 1) - 0.5
    ax.pcolormesh(
        edges, edges, cells, cmap="Greys", vmin=0.5, vmax=7, edgecolors="white", linewidth=1
    )
    ax.set_xlabel("Predecessor (the diagonal is D)")
    ax.set_ylabel("Response")
    ax.set_ylim(n_responses - 0.5, -0.5)
    label_matrix(ax, order)


def _lay_out_markers(ax: Axes, effects: pd.DataFrame, n_responses: int) -> _MarkerLayout:
    """Return the markers' places and size, for the table from `_selected_effects`.

    A cell's markers fill a small square grid line by line, and are centred in the cell. The grid
    is just large enough for the fullest cell.
    """
    cells = effects.groupby(["row", "column"])
    n_in_cell = cells["gain"].transform("size")
    number = cells.cumcount()
    side = math.ceil(math.sqrt(n_in_cell.max()))

    last_across = np.minimum(n_in_cell, side) - 1
    last_down = (n_in_cell - 1) // side
    across = number % side - last_across / 2
    down = number // side - last_down / 2
    x = effects["column"] + across * _CELL_FILL / side
    y = effects["row"] + down * _CELL_FILL / side

    usable_points = _MARKER_FILL * _POINTS_PER_INCH * min(ax.bbox.size) / ax.figure.dpi
    width = min(usable_points / n_responses / side, _MAX_MARKER_WIDTH)
    return _MarkerLayout(x, y, area=width**2)


def _draw_markers(ax: Axes, effects: pd.DataFrame, layout: _MarkerLayout) -> None:
    """Draw the effects, with a shape for each candidate, and a colour bar for the gains."""
    gains = effects["gain"].clip(lower=_LEAST_GAIN)
    lowest = gains.min() / _GAIN_MARGIN
    highest = gains.max() * _GAIN_MARGIN
    norm = import_extra("matplotlib.colors", "plot").LogNorm(lowest, highest)

    by_candidate = effects.groupby("candidate", sort=False).groups
    for number, (candidate, rows) in enumerate(by_candidate.items()):
        # When the shapes run out, a candidate is marked by its number.
        marker = _MARKERS[number] if number < len(_MARKERS) else f"${number + 1}$"
        x = layout.x[rows]
        y = layout.y[rows]
        colours = gains[rows]
        points = ax.scatter(x, y, layout.area, colours, marker=marker, cmap=SEQUENTIAL, norm=norm)
        points.set(edgecolor="black", linewidth=0.3)

        # An empty scatter gives the legend a grey marker of a fixed size.
        label = as_label(candidate)
        ax.scatter([], [], s=_LEGEND_MARKER_AREA, c=GREY, marker=marker, label=label)
    ax.figure.colorbar(points, ax=ax, label="Cumulative log-likelihood gain", shrink=0.7)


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
    ax = axes_or_new(ax, size=(9.5, 8))
    model = fitted_model(selector).model
    order = list(model.dependence.order)
    effects = _selected_effects(selector, order)

    _draw_cells(ax, order)
    if effects.empty:
        ax.set_title("No effect was selected")
        return ax

    layout = _lay_out_markers(ax, effects, n_responses=len(order))
    _draw_markers(ax, effects, layout)
    if len(order) >= _MIN_RESPONSES_FOR_INNER_LEGEND:
        ax.legend(loc="upper right", frameon=False, fontsize="small")
    else:
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small"
        )
    return ax


def _draw_loss_curve(ax: Axes, x: Any, loss: Any, chosen: int, **style: Any) -> None:
    """Draw a validation loss, and a vertical line at the value of ``x`` that was chosen."""
    ax.plot(x, loss, color=BLUE, **style)
    ax.axvline(chosen, color=VERMILION, linestyle="--", label=f"Chosen: {chosen}")
    ax.set_ylabel("Validation log score")
    ax.ticklabel_format(useOffset=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)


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
    steps = np.arange(1, len(loss) + 1)

    ax = axes_or_new(ax)
    _draw_loss_curve(ax, steps, loss, chosen=selector.best_n_steps_)
    ax.set_xlabel("Boosting step")
    return ax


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
    results = selector.cv_results_
    if not results:
        raise ValueError("n_effects was fixed, so there is no curve to draw.")
    n_effects = results["n_effects"]
    loss = -results["mean_test_score"]

    ax = axes_or_new(ax)
    _draw_loss_curve(ax, n_effects, loss, chosen=selector.n_effects_, marker=".")
    ax.set_xlabel("Number of effects")
    return ax
