"""A forecaster's fan, its reasons, and its scores against the lead."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmvgam import metrics
from skmvgam._compose.base import predict_dist
from skmvgam._distributions.public.base import labelled
from skmvgam._distributions.public.labels import groups_of, outcomes_for, paired_by_time
from skmvgam._distributions.public.paths import as_rows
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._forecaster.composition import reach_forecaster
from skmvgam._input.names import listing, position_of
from skmvgam._input.parameters import check_integer, import_extra
from skmvgam._input.time.finding import has_time_index
from skmvgam._utils.arrays import Array
from skmvgam.plotting._fans import plot_fan
from skmvgam.plotting._style import (
    BLUE,
    GREY,
    Axes,
    as_label,
    axes_or_new,
    line_style,
    reference_line,
    side_legend,
    time_axis,
)

_TWO_PANELS = (9, 6)  # in inches
_HORIZONS_SHOWN = 3
# A lead is scored only if it has this share of the forecasts that the commonest one has.
_LEAST_SHARE = 0.25
_SCORES: dict[str, Callable[..., Any]] = {
    "crps": metrics.crps,
    "log_score": metrics.log_score,
    "coverage": metrics.coverage,
}
# Leads are given in the longest unit of which the last has at least this many.
_LEAD_UNITS = {"days": "1D", "hours": "1h", "minutes": "1min", "seconds": "1s"}
_UNITS_IN_LEAD = 3


def plot_forecast(
    model: Any,
    X: Any = None,
    series: Any = None,
    *,
    y: Any = None,
    history: int | None = None,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    ax: "Axes | None" = None,
) -> Axes:
    """Draw a forecaster's recent outcomes, and the fan of its forecast.

    Parameters
    ----------
    model : fitted Forecaster
        Alone, or inside pipelines and searches.
    X : DataFrame or array-like of shape (n, n_features), default=None
        The rows to forecast, as in `~skmvgam.Forecaster.predict_dist`.
    series : str, default=None
        The series to draw; by default the first.
    y : DataFrame or array-like of shape (n,) or (n, d), default=None
        Outcomes of the forecast's rows, to draw as points.
    history : int, default=None
        How many steps before the forecast to draw, of those that the model keeps. By default it is
        three horizons.
    levels : list of float, default=(0.5, 0.9, 0.99)
        The intervals' probabilities.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.plotting import plot_forecast
    >>> data = make_net_demand(n_days=20, n_regions=1, random_state=0)
    >>> plot_forecast(Forecaster("12h").fit(None, data.y)).get_ylabel()
    'R01'
    """
    live, _ = reach_forecaster(model, None, "plot_forecast")
    names = live.layout.names
    j = 0 if series is None else position_of(series, names, "series")
    if history is None:
        history = _HORIZONS_SHOWN * live.model.n_leads
    check_integer("history", history, 1)

    dist = predict_dist(model, X)
    ax = plot_fan(dist, names[j], y=y, levels=levels, ax=ax)

    labels, outcomes = live.recent_outcomes(history)
    is_numbered = live.timetable.step is None and dist.index.dtype.kind in "iu"
    if is_numbered:
        # Rows without times are numbered as the forecast's own are.
        labels += dist.index[0] - live.last - 1
    x = time_axis(ax, labels)
    ax.plot(
        x,
        outcomes[:, j],
        ".-",
        color="black",
        linewidth=1,
        markersize=2,
        label="Known",
    )
    ax.axvline(x[-1], color=GREY, linewidth=0.6)
    side_legend(ax)
    return ax


def _outcomes_at(y: Any, name: str, index: pd.Index) -> Array:
    """Return one series' outcomes, ``(n,)``, in the rows that have these labels."""
    # Outcomes are matched to a forecast, so a blank one carries the labels.
    blank = EmpiricalLaw(np.zeros((len(index), 1, 2)))
    rows = labelled(blank, [name], index)
    y, times = paired_by_time(rows, y)
    if has_time_index(y) and times is not None:
        # The later outcomes may be yet to come.
        later = times[times > y.index.max()]
        y = y.reindex(y.index.union(later))
    return outcomes_for(rows, y, allow_missing=True)[:, 0]


def plot_decomposition(
    parts: pd.DataFrame, series: Any = None, *, y: Any = None, ax: "Axes | None" = None
) -> Axes:
    """Draw a forecast beside what the calendar alone gives, and below that, why the two differ.

    Parameters
    ----------
    parts : DataFrame
        The result of `~skmvgam.inspection.decompose`.
    series : str, default=None
        The series to draw; not needed if there is only one.
    y : DataFrame or Series, default=None
        The outcomes, which are matched by label. What the forecast missed is then a part too.
    ax : matplotlib Axes, default=None
        Where to draw the reasons alone; by default a new figure has both panels.

    Returns
    -------
    matplotlib Axes
        That of the reasons.

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import decompose
    >>> from skmvgam.plotting import plot_decomposition
    >>> data = make_net_demand(n_days=20, n_regions=1, random_state=0)
    >>> parts = decompose(Forecaster("12h").fit(None, data.y))
    >>> plot_decomposition(parts, "R01").get_title()
    'R01'
    """
    is_decomposition = isinstance(parts, pd.DataFrame) and parts.columns.names == ["series", "part"]
    if not is_decomposition:
        raise TypeError("plot_decomposition takes the result of inspection.decompose.")
    names = list(parts.columns.unique("series"))
    if series is None and len(names) > 1:
        raise ValueError(f"Name the series to draw: one of {listing(names)}.")
    j = 0 if series is None else position_of(series, names, "series")
    name = names[j]

    own = parts[name].sort_index()
    forecast = own.sum(axis=1)
    usual = own.pop("level") + own.pop("calendar")

    top = None
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, panels = pyplot.subplots(2, sharex=True, figsize=_TWO_PANELS, layout="constrained")
        top, ax = panels
    x = time_axis(ax, own.index)
    marker = "o" if len(x) == 1 else None
    outcomes = None
    if y is not None:
        outcomes = _outcomes_at(y, name, own.index)

    for number, (part, values) in enumerate(own.items()):
        style = line_style(number + 1)
        ax.plot(x, values, label=as_label(part), linewidth=1.5, marker=marker, **style)
        ax.fill_between(x, values, color=style["color"], alpha=0.15, linewidth=0)
    if outcomes is not None:
        errors = outcomes - forecast
        ax.plot(x, errors, ".", color="black", label="not foreseen")
    reference_line(ax)
    ax.set(title=as_label(name), ylabel="Added to the calendar's")
    side_legend(ax, title="Due to")

    if top is not None:
        top.plot(x, usual, "--", color=GREY, marker=marker, label="From the calendar alone")
        top.plot(x, forecast, color=BLUE, linewidth=2, marker=marker, label="Forecast")
        if outcomes is not None:
            top.plot(x, outcomes, ".", color="black", label="Outcome")
        top.set_ylabel(as_label(name))
        side_legend(top)
    return ax


def _lead_axis(leads: pd.Index) -> tuple[Array, str]:
    """Return the leads as numbers, and the label of their axis."""
    if not isinstance(leads, pd.TimedeltaIndex):
        return leads.to_numpy(), "Lead (rows)"

    unit = "seconds"
    for candidate, size in _LEAD_UNITS.items():
        if leads.max() >= _UNITS_IN_LEAD * pd.Timedelta(size):
            unit = candidate
            break
    in_units = leads / pd.Timedelta(_LEAD_UNITS[unit])
    return np.asarray(in_units), f"Lead ({unit})"


def _draw_counts(ax: Axes, x: Array, counts: pd.Series) -> None:
    """Draw bars along the bottom, on a second scale."""
    bars = ax.twinx()
    spacing = np.diff(x).min() if len(x) > 1 else 1
    bars.bar(x, counts, width=0.8 * spacing, color=GREY, alpha=0.25)
    most = counts.max()
    # The tallest bar takes a seventh of the height.
    bars.set_ylim(0, 7 * max(most, 1))
    bars.set_yticks([0, most])
    bars.set_ylabel("Forecasts", loc="bottom", color=GREY)

    # Make room for the bars below the lines.
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) / 5, high)


def plot_by_lead(
    y: Any,
    dist: Any,
    score: str | Callable[..., Any] = "crps",
    *,
    level: float = 0.9,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw the mean score, or the coverage, of replays or backtests against the lead.

    Bars show how many forecasts each lead has. One that has under a quarter of the most, as only a
    day of 25 hours reaches, gets no score.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame's rows and columns are matched by label, and NaN is left out.
    dist : JointDistribution or dict
        A forecast whose rows have an ``origin``, or ``{name: forecast}``.
    score : {"crps", "log_score", "coverage"} or callable, default="crps"
        What to draw. A function is ``f(y, dist, per_row=True)``.
    level : float, default=0.9
        The probability in the intervals whose coverage is drawn.
    ax : matplotlib Axes, default=None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.plotting import plot_by_lead
    >>> y = make_net_demand(n_days=25, n_regions=1, random_state=0).y
    >>> replay = Forecaster("12h").fit(None, y[:-240]).replay(None, y[-240:])
    >>> plot_by_lead(y, replay, "coverage").get_xlabel()
    'Lead (hours)'
    """
    options: dict[str, Any] = {}
    if isinstance(score, str):
        position_of(score, list(_SCORES), "score")
        options["missing"] = "drop"
        if score == "coverage":
            options["level"] = level
        score = _SCORES[score]

    forecasts = dist if isinstance(dist, Mapping) else {"Forecast": dist}
    by_lead = {}
    counts = {}
    for name, each in forecasts.items():
        rows = as_rows(each, "plot_by_lead")
        groups, leads = groups_of(rows, "lead")
        scores = pd.Series(score(y, rows, per_row=True, **options))
        scores_by_lead = [scores.iloc[group] for group in groups]
        n_scored = pd.Series([own.count() for own in scores_by_lead], leads)
        means = pd.Series([own.mean() for own in scores_by_lead], leads)
        has_enough = n_scored >= _LEAST_SHARE * n_scored.max()
        by_lead[name] = means.where(has_enough)
        counts[name] = n_scored

    table = pd.DataFrame(by_lead).sort_index()
    x, label = _lead_axis(table.index)
    ax = axes_or_new(ax)
    for number, (name, values) in enumerate(table.items()):
        style = line_style(number)
        ax.plot(x, values, marker=".", label=as_label(name), **style)
    ax.set_xlabel(label)
    score_name = getattr(score, "__name__", "score")
    ax.set_ylabel(as_label(score_name))
    if score is metrics.coverage:
        reference_line(ax, level)
    if isinstance(dist, Mapping):
        ax.legend(frameon=False, fontsize="small")

    fewest = pd.DataFrame(counts).sort_index().min(axis=1)
    _draw_counts(ax, x, fewest)
    return ax
