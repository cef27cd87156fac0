"""The picture of a forecaster's scorecard."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.names import position_of
from skmvgam._input.parameters import import_extra
from skmvgam.inspection import scorecard
from skmvgam.plotting._style import Axes, as_label, axes_or_new, label_categories, side_legend

# Tints of Okabe and Ito's sky blue, orange and vermilion, on which black text can be read.
_TINTS = {"ok": "#DDF0FB", "look": "#F5D48A", "refit": "#E68A4D"}
_FORMATS = {"skill": "{:.2f}", "coverage": "{:.0%}", "bias": "{:.3g}", "n": "{:.0f}"}
_TITLES = {
    "skill": "Error over that of repeating the last cycle (under 1 is better)",
    "coverage": "Outcomes within the 90% interval",
    "bias": "Forecast less outcome, on average",
    "n": "Outcomes",
}
_MOST_SERIES = 30
_INCHES_PER_SERIES = 0.35


def _most_flagged(card: pd.DataFrame) -> pd.Index:
    """Return the series that were flagged most often, in the scorecard's order."""
    is_flagged = card["status"].ne("ok")
    n_flags = is_flagged.groupby("series", sort=False).sum()
    ranks = n_flags.rank(method="first", ascending=False)
    return n_flags.index[ranks <= _MOST_SERIES]


def _draw_cells(ax: Axes, values: pd.DataFrame, states: pd.DataFrame, score: str) -> None:
    """Write each value in a cell, which is tinted by its state: the number of its status."""
    colors = import_extra("matplotlib.colors", "plot")
    tints = colors.ListedColormap(list(_TINTS.values()))
    n_series, n_periods = values.shape
    x_edges = np.arange(n_periods + 1) - 0.5
    y_edges = np.arange(n_series + 1) - 0.5
    ax.pcolormesh(
        x_edges,
        y_edges,
        states.to_numpy(float),
        cmap=tints,
        vmin=0,
        vmax=2,
        edgecolors="white",
    )

    for (row, column), value in np.ndenumerate(values):
        if not np.isnan(value):
            text = _FORMATS[score].format(value)
            ax.text(column, row, text, ha="center", va="center", fontsize="small")


def plot_scorecard(card: Any, score: str = "skill", *, ax: "Axes | None" = None) -> Axes:
    """Draw a scorecard as a table of series and periods, coloured by the status.

    Of over 30 series it shows those that were flagged most often.

    Parameters
    ----------
    card : DataFrame or fitted Forecaster
        The result of `~skmvgam.inspection.scorecard`, or the model to make it from.
    score : {"skill", "coverage", "bias", "n"}, default="skill"
        The figure to write in each cell.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.plotting import plot_scorecard
    >>> y = make_net_demand(n_days=42, n_regions=1, random_state=0).y
    >>> model = Forecaster("12h").fit(None, y[:-672]).update(None, y[-672:])
    >>> plot_scorecard(model, "coverage").get_title()
    'Outcomes within the 90% interval'
    """
    position_of(score, list(_FORMATS), "score")
    if not isinstance(card, pd.DataFrame):
        card = scorecard(card)
    if card.index.names != ["series", "period"]:
        raise TypeError("plot_scorecard takes the result of inspection.scorecard.")
    if card.empty:
        raise ValueError("The scorecard is empty, since the model has had no update after its fit.")

    shown = _most_flagged(card)
    values = card[score].unstack().loc[shown]
    status_numbers = {status: k for k, status in enumerate(_TINTS)}
    states = card["status"].map(status_numbers).unstack().loc[shown]

    height = 1.8 + _INCHES_PER_SERIES * len(shown)
    ax = axes_or_new(ax, (9, height))
    _draw_cells(ax, values, states, score)
    # Empty patches give the legend its entries.
    for status, tint in _TINTS.items():
        ax.fill([], [], color=tint, label=status)

    periods = values.columns
    if isinstance(periods, pd.DatetimeIndex):
        periods = periods.strftime("%Y-%m-%d")
    period_labels = [str(period) for period in periods]
    label_categories(ax, period_labels, max_labels=12, max_characters=60)

    series_labels = [as_label(name) for name in shown]
    ax.set_yticks(range(len(shown)), series_labels)
    top_down = (len(shown) - 0.5, -0.5)
    ax.set(xlabel="Period from", ylim=top_down, title=_TITLES[score])
    side_legend(ax)
    return ax
