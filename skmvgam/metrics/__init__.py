"""Scores for joint forecasts. Each is ``f(y, dist, ...)``; all but coverage are losses."""

from skmvgam.metrics._scorer import make_dist_scorer
from skmvgam.metrics._scores import (
    coverage,
    crps,
    energy_score,
    log_score,
    marginal_log_score,
    pinball_loss,
    variogram_score,
)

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
