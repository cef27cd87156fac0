"""Ordinary scikit-learn regressors as joint forecasters, each with a constant covariance."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer
from threadpoolctl import threadpool_limits

from skmvgam import MCDCovarianceRegressor


class OwnColumns(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Fit each region on the shared columns and its own, as the additive mean does."""

    def __init__(self, regressor: Any, regions: list[str]) -> None:
        self.regressor = regressor
        self.regions = regions

    def _columns(self, X: pd.DataFrame, region: str) -> pd.DataFrame:
        return X[[name for name in X if "_" not in name or name.endswith(f"_{region}")]]

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> Self:
        pairs = zip(self.regions, y.T, strict=True)
        with threadpool_limits(1, "openmp"):  # the folds already run in parallel
            self.fitted_ = {r: clone(self.regressor).fit(self._columns(X, r), v) for r, v in pairs}
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        with threadpool_limits(1, "openmp"):
            return np.column_stack(
                [m.predict(self._columns(X, r)) for r, m in self.fitted_.items()]
            )


def baselines(regions: list[str]) -> dict[str, MCDCovarianceRegressor]:
    features = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_include="category")),
        (
            SplineTransformer(n_knots=12, extrapolation="linear"),
            make_column_selector(r"^(?!t$|wcap$)", dtype_include="number"),
        ),
        ("passthrough", ["t"]),
        sparse_threshold=0,
    )
    regressors = {
        "Ridge": make_pipeline(features, Ridge()),
        "Gradient boosting": HistGradientBoostingRegressor(
            learning_rate=0.15, early_stopping=False, categorical_features="from_dtype"
        ),
    }
    return {
        name: MCDCovarianceRegressor(
            OwnColumns(regressor, regions), variance="1", mean_cv=3, n_jobs=-1
        )
        for name, regressor in regressors.items()
    }
