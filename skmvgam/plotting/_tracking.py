"""A plot of what tracking has corrected."""

import pandas as pd

from skmvgam._input.parameters import check_choice
from skmvgam.plotting._style import GREY, Axes, axes, moving_averages

#: Each correction's label, and its value where nothing is corrected.
_CORRECTIONS = {
    "mean": ("Shift of the mean", 0),
    "spread": ("Factor on the spread", 1),
    "dependence": ("Change in average correlation", 0),
}


def plot_adaptation(
    corrections: pd.DataFrame,
    correction: str = "mean",
    *,
    window: int | str | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw one of an adaptive model's corrections over time, for each response.

    Parameters
    ----------
    corrections : DataFrame of shape (n, 3 * d)
        From `~skmvgam.inspection.adaptation`.
    correction : {"mean", "spread", "dependence"}, default="mean"
        Which one to draw.
    window : int or str, default=None
        The length of a moving average, in rows or as a duration such as ``"7D"``. By default it is
        a fiftieth of the rows.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam import AdaptiveRegressor, MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import adaptation
    >>> from skmvgam.plotting import plot_adaptation
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = AdaptiveRegressor(MeanGAMRegressor("s(tod)")).fit(data.X[:960], data.y[:960])
    >>> plot_adaptation(adaptation(model, data.X[960:], data.y[960:]), "spread").get_ylabel()
    'Factor on the spread'
    """
    check_choice("correction", correction, _CORRECTIONS)
    if not isinstance(corrections, pd.DataFrame) or correction not in corrections:
        raise TypeError("plot_adaptation takes the result of skmvgam.inspection.adaptation.")
    ax, (label, neutral) = axes(ax, (9, 4)), _CORRECTIONS[correction]
    moving_averages(ax, corrections[correction], window)
    ax.axhline(neutral, color=GREY, linewidth=0.6)
    ax.set_ylabel(label)
    return ax
