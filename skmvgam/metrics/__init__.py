"""Scores for joint forecasts. Each is ``f(y, dist, ...)``; all but coverage are losses."""

from skmvgam.metrics._joint import energy_score, log_score, variogram_score
from skmvgam.metrics._marginal import coverage, crps, marginal_log_score, pinball_loss
from skmvgam.metrics._scorer import make_dist_scorer

__all__ = [
    "coverage",
    "crps",
    "energy_score",
    "log_score",
    "make_dist_scorer",
    "marginal_log_score",
    "pinball_loss",
    "variogram_score",
]
