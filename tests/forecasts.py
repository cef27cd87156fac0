"""A two-row forecast of every kind, with known parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skmvgam.distributions import CopulaDistribution, GaussianDistribution, StudentTDistribution
from skmvgam.distributions._margins import Margins
from skmvgam.distributions._scales import ModifiedCholesky

NAMES, INDEX = ["a", "b", "c"], pd.Index([10, 20])
MEAN = np.array([[1.0, -2, 3], [0.5, 0.5, 9]])
COV = np.array(
    [[[1, 0.6, -0.4], [0.6, 2, 0.3], [-0.4, 0.3, 1.5]], [[4, 1, 1], [1, 1, 0.5], [1, 0.5, 2]]]
)
WITH_DENSITY = ["gaussian", "cholesky", "t", "shash", "pareto", "conditional"]


def copula(skew=0.4, delta=0.8, tails=False):
    gaussian, ones = GaussianDistribution(MEAN, COV), np.ones((1, 3, 1))
    margins = Margins(
        MEAN[..., None], gaussian.std()[..., None], skew * ones, delta * ones, 0 * ones, *[ones] * 4
    )
    if tails:
        margins = replace(
            margins, tail_probability=0.05 * ones, lower_shape=0.001 * ones, upper_shape=0.15 * ones
        )
    latent = GaussianDistribution(0 * MEAN, gaussian.corr())
    return CopulaDistribution._of(margins, latent, standard=True)._label(NAMES, INDEX)


def forecast(kind):
    if kind == "gaussian":
        return GaussianDistribution(MEAN, COV, names=NAMES, index=INDEX)
    if kind == "cholesky":
        scale = ModifiedCholesky(
            log_variance=np.array([[0, 0.5, -0.3], [1, 0, 0.2]]),
            constant_t=np.array([[1, 0, 0], [0.4, 1, 0], [-0.2, 0, 1]]),
            varying_at=np.array([[2, 1]]),
            varying_t=np.array([[0.5], [-0.6]]),
            order=np.array([2, 0, 1]),
            factors=np.array([[1, 2, 0.5]]),
        )
        return GaussianDistribution._of(MEAN, scale)._label(NAMES, INDEX)
    if kind == "t":
        return StudentTDistribution(MEAN, COV, df=[7, 90], names=NAMES, index=INDEX)
    if kind == "conditional":
        return copula(tails=True).condition({"b": [1.0, -1.0]})
    if kind == "sampled":
        return copula(tails=True).aggregate({"total": NAMES, "flow": {"a": 1, "b": -1}})
    return copula(tails=kind == "pareto")
