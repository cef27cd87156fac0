"""Ordinary scikit-learn regressors as means, for joint forecasts with a constant covariance."""

from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from models import Study
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from skmvgam import MCDCovarianceRegressor
from skmvgam.distributions import JointDistribution, concatenate


def _ridge(n_knots: int, alpha: float) -> Any:
    features = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_include="category")),
        (
            SplineTransformer(n_knots=n_knots),
            make_column_selector(r"^(?!t$|wcap$)", dtype_include="number"),
        ),
        ("passthrough", ["t"]),
        sparse_threshold=0,
    )
    return make_pipeline(features, Ridge(alpha))


def _trees(n_leaves: int, n_trees: int) -> Any:
    return HistGradientBoostingRegressor(
        max_leaf_nodes=n_leaves,
        max_iter=n_trees,
        early_stopping=False,
        categorical_features="from_dtype",
        random_state=0,
    )


#: The settings that each baseline chooses among.
BASELINES = {
    "Ridge mean": [_ridge(*each) for each in product((6, 12), (0.1, 3))],
    "Boosted mean": [_trees(*each) for each in product((15, 63), (60, 200))],
}


def _means(settings: list[Any], X: pd.DataFrame, y: pd.Series, origins: list[int]) -> np.ndarray:
    """One region's honest means: out-of-fold before the test period, and forecasts in it.

    ``origins`` has the first row of the validation period, and then that of each test fold.
    """

    def forecast(regressor: Any, start: int, stop: int) -> np.ndarray:
        return clone(regressor).fit(X[:start], y[:start]).predict(X[start:stop])

    first, test = origins[:2]
    best = min(
        settings, key=lambda each: np.mean((forecast(each, first, test) - y[first:test]) ** 2)
    )
    later = [forecast(best, *fold) for fold in pairwise([*origins[1:], len(y)])]
    return np.concatenate([cross_val_predict(best, X[:test], y[:test], cv=5), *later])


def baseline(
    name: str, study: Study, first: int, folds: list[tuple[int, int]]
) -> JointDistribution:
    """Each region has the additive mean's covariates, and is tuned from the row ``first`` on."""
    X, y, origins = study.X, study.y, [first, *(start for start, _ in folds)]
    own = {r: [c for c in X if "_" not in c or c.endswith(f"_{r}")] for r in y}
    means = Parallel(-1)(delayed(_means)(BASELINES[name], X[own[r]], y[r], origins) for r in y)
    frame = pd.DataFrame(np.transpose(means), X.index, [f"mean__{region}" for region in y])
    model = MCDCovarianceRegressor(variance="1", shrinkage=None)
    return concatenate([model.fit(frame[:a], y[:a]).predict_dist(frame[a:b]) for a, b in folds])
