"""Plots, with matplotlib (the ``plot`` extra). Each function takes an ``ax`` and returns it."""

from skmvgam.plotting._diagnostics import plot_loss, plot_pit, plot_qq, plot_score_differences
from skmvgam.plotting._effects import plot_ale, plot_term
from skmvgam.plotting._fans import plot_fan, plot_paths
from skmvgam.plotting._forecaster import plot_by_lead, plot_decomposition, plot_forecast
from skmvgam.plotting._forecasts import plot_correlation, plot_network
from skmvgam.plotting._scorecard import plot_scorecard
from skmvgam.plotting._selection import plot_boosting_path, plot_n_effects, plot_selected_effects
from skmvgam.plotting._tracking import plot_adaptation

__all__ = [
    "plot_adaptation",
    "plot_ale",
    "plot_boosting_path",
    "plot_by_lead",
    "plot_correlation",
    "plot_decomposition",
    "plot_fan",
    "plot_forecast",
    "plot_loss",
    "plot_n_effects",
    "plot_network",
    "plot_paths",
    "plot_pit",
    "plot_qq",
    "plot_score_differences",
    "plot_scorecard",
    "plot_selected_effects",
    "plot_term",
]
