"""Forecast objects: each holds ``n`` joint distributions of ``d`` responses."""

from skmvgam._forecasts.base import JointDistribution, concatenate
from skmvgam._forecasts.kinds import (
    CopulaDistribution,
    GaussianDistribution,
    SampledDistribution,
    StudentTDistribution,
)
from skmvgam._forecasts.paths import PathDistribution
from skmvgam._laws.base import NoDensityError

__all__ = [
    "CopulaDistribution",
    "GaussianDistribution",
    "JointDistribution",
    "NoDensityError",
    "PathDistribution",
    "SampledDistribution",
    "StudentTDistribution",
    "concatenate",
]
