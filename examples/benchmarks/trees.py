"""Boosted quantile trees: one model for each response and level, each tuned by itself."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

LEAVES = (4, 16)


def pinball(errors: np.ndarray, level: float) -> np.ndarray:
    """``errors`` are outcomes minus quantiles."""
    return errors * (level - (errors < 0))


def tuned_quantile(
    X: pd.DataFrame,
    y: pd.Series,
    X_test: pd.DataFrame,
    level: float,
    column_sets: Sequence[list[str]],
    validates: np.ndarray,
) -> np.ndarray:
    """Choose the columns, the leaves and the number of trees on the rows flagged in ``validates``.

    The winner is then fitted to all the rows.
    """

    def trial(columns: list[str], leaves: int) -> tuple[float, list[str], int, int]:
        trees = HistGradientBoostingRegressor(
            max_leaf_nodes=leaves, max_iter=500, early_stopping=True, **fixed
        )
        held = {"X_val": X.loc[validates, columns], "y_val": y[validates]}
        scores = trees.fit(X.loc[~validates, columns], y[~validates], **held).validation_score_
        return scores.max(), columns, leaves, max(int(scores.argmax()), 1)

    fixed = {"loss": "quantile", "quantile": level, "min_samples_leaf": 50, "random_state": 0}
    _, columns, leaves, n_trees = max(trial(*each) for each in product(column_sets, LEAVES))
    trees = HistGradientBoostingRegressor(
        max_leaf_nodes=leaves, max_iter=n_trees, early_stopping=False, **fixed
    )
    return trees.fit(X[columns], y).predict(X_test[columns])
