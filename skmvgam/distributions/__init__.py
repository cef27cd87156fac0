"""Forecast objects: each holds ``n`` joint distributions of ``d`` responses."""

from skmvgam.distributions._base import JointDistribution, NoDensityError, concatenate
from skmvgam.distributions._copula import CopulaDistribution
from skmvgam.distributions._gaussian import GaussianDistribution
from skmvgam.distributions._sampled import SampledDistribution
from skmvgam.distributions._student import StudentTDistribution

__all__ = [
    "CopulaDistribution",
    "GaussianDistribution",
    "JointDistribution",
    "NoDensityError",
    "SampledDistribution",
    "StudentTDistribution",
    "concatenate",
]
