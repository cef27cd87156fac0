"""Forecast objects: each holds ``n`` joint distributions of ``d`` responses."""

from skmvgam._distributions.core.base import NoDensityError
from skmvgam._distributions.public.base import JointDistribution, concatenate
from skmvgam._distributions.public.from_quantiles import from_quantiles
from skmvgam._distributions.public.kinds import (
    CopulaDistribution,
    GaussianDistribution,
    MixtureDistribution,
    SampledDistribution,
    StudentTDistribution,
)
from skmvgam._distributions.public.paths import PathDistribution

__all__ = [
    "CopulaDistribution",
    "GaussianDistribution",
    "JointDistribution",
    "MixtureDistribution",
    "NoDensityError",
    "PathDistribution",
    "SampledDistribution",
    "StudentTDistribution",
    "concatenate",
    "from_quantiles",
]
