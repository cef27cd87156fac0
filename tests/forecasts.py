"""A two-row forecast of every kind, with known parameters."""

import numpy as np
import pandas as pd
from scipy import stats

from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.maps import Affine, Composed
from skmvgam._distributions.core.scales import ModifiedCholesky
from skmvgam._distributions.public.base import labelled, law_of
from skmvgam._distributions.transformed.mapped import through_maps
from skmvgam._distributions.transformed.mixture import MixtureLaw
from skmvgam._model.margins.pareto_tails import ParetoTailsMap
from skmvgam._model.margins.shash import SinhArcsinhMap
from skmvgam.distributions import GaussianDistribution, StudentTDistribution, concatenate

NAMES, INDEX = ["a", "b", "c"], pd.Index([10, 20])
MEAN = np.array([[1.0, -2, 3], [0.5, 0.5, 9]])
COV = np.array(
    [[[1, 0.6, -0.4], [0.6, 2, 0.3], [-0.4, 0.3, 1.5]], [[4, 1, 1], [1, 1, 0.5], [1, 0.5, 2]]]
)
WITH_DENSITY = ["gaussian", "cholesky", "t", "shash", "pareto", "conditional", "mixed"]


def copula(skew=0.4, delta=0.8, tails=False):
    gaussian, one, maps = GaussianDistribution(MEAN, COV), np.ones((1, 1)), []
    for mean, std in zip(MEAN.T[:, :, None], gaussian.std().T[:, :, None], strict=True):
        body = Composed(SinhArcsinhMap(skew * one, delta * one), Affine(mean, std))
        splice = stats.norm.isf(0.05) * one
        maps.append(
            ParetoTailsMap(body, splice, one, 0.001 * one, one, 0.15 * one) if tails else body
        )
    latent = law_of(GaussianDistribution(0 * MEAN, gaussian.corr()))
    return labelled(through_maps(latent, maps), NAMES, INDEX)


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
        return labelled(GaussianLaw(MEAN, scale), NAMES, INDEX)
    if kind == "t":
        return StudentTDistribution(MEAN, COV, df=[7, 90], names=NAMES, index=INDEX)
    if kind == "conditional":
        return copula(tails=True).condition({"b": [1.0, -1.0]})
    if kind == "mixed":
        return concatenate([copula(tails=True)[:1], copula(skew=-0.2)[1:]])
    if kind == "mixture":
        members = law_of(concatenate([copula(skew=0.3), copula(skew=-0.4)]))
        return labelled(MixtureLaw.of(members, 2), NAMES, INDEX)
    if kind == "sampled":
        return copula(tails=True).aggregate({"total": NAMES, "flow": {"a": 1, "b": -1}})
    return copula(tails=kind == "pareto")
