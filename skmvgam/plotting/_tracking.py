"""A plot of what tracking has corrected."""

from typing import NamedTuple

import pandas as pd

from skmvgam._input.parameters import check_choice
from skmvgam.plotting._style import Axes, axes_or_new, moving_averages, reference_line


class _Correction(NamedTuple):
    """A correction's label, and its value where nothing is corrected."""

    label: str
    neutral: float


_CORRECTIONS = {
    "mean": _Correction("Shift of the mean", neutral=0),
    "spread": _Correction("Factor on the spread", neutral=1),
    "dependence": _Correction("Change in average correlation", neutral=0),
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

    label, neutral = _CORRECTIONS[correction]
    ax = axes_or_new(ax, size=(9, 4))
    moving_averages(ax, corrections[correction], window)
    reference_line(ax, neutral)
    ax.set_ylabel(label)
    return ax
