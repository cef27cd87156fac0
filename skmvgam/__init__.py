"""Joint probabilistic forecasts from additive covariance matrix models."""

from skmvgam import (
    datasets,
    distributions,
    experts,
    extend,
    inspection,
    metrics,
    model_selection,
    preprocessing,
)
from skmvgam._adaptive.regressor import AdaptiveRegressor
from skmvgam._compose.base import predict_dist
from skmvgam._compose.pipeline import Pipeline, make_pipeline
from skmvgam._estimators.copula import GaussianCopulaMarginals
from skmvgam._estimators.mcd import MCDCovarianceRegressor
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._estimators.selector import BoostingEffectSelector
from skmvgam._estimators.temporal_copula import TemporalCopula
from skmvgam._forecaster.estimator import Forecaster
from skmvgam._storage.files import load, save
from skmvgam._terms.formula.syntax import FormulaError
from skmvgam._utils.version import __version__

__all__ = [
    "AdaptiveRegressor",
    "BoostingEffectSelector",
    "Forecaster",
    "FormulaError",
    "GaussianCopulaMarginals",
    "MCDCovarianceRegressor",
    "MeanGAMRegressor",
    "Pipeline",
    "TemporalCopula",
    "__version__",
    "datasets",
    "distributions",
    "experts",
    "extend",
    "inspection",
    "load",
    "make_pipeline",
    "metrics",
    "model_selection",
    "predict_dist",
    "preprocessing",
    "save",
]
