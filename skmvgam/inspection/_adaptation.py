"""What an adaptive model has corrected."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._compose.base import forecast, is_adaptive
from skmvgam._distributions.public.base import law_of
from skmvgam._utils.arrays import TINY, Array
from skmvgam.distributions import JointDistribution


def _mean_correlation(dist: JointDistribution) -> Array:
    """Of each response with the others."""
    d = len(dist.names)
    sums = [block.corr().sum(axis=2) for _, block in law_of(dist).blocks(d * d)]
    return (np.concatenate(sums) - 1) / max(d - 1, 1)


def adaptation(model: Any, X: Any, y: Any) -> pd.DataFrame:
    """Replay later rows, and show how each forecast differs from that of the model inside.

    Parameters
    ----------
    model : fitted estimator
        An `~skmvgam.AdaptiveRegressor`, alone or inside pipelines and searches. It is not changed.
    X : DataFrame or array-like of shape (n, n_features)
        The covariates of rows later than the model's ``last_time_``.
    y : DataFrame or array-like of shape (n,) or (n, d)
        Their outcomes, with NaN where there is none.

    Returns
    -------
    DataFrame of shape (n, 3 * d)
        Columns are ``(correction, response)``. ``mean`` is the shift of the median, in the
        response's units. ``spread`` is the factor on the width of the 90% interval. ``dependence``
        is the change in the response's average correlation with the others.

    Examples
    --------
    >>> from skmvgam import AdaptiveRegressor, MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import adaptation
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = AdaptiveRegressor(MeanGAMRegressor("s(tod)")).fit(data.X[:960], data.y[:960])
    >>> adaptation(model, data.X[960:], data.y[960:])["mean"].shape
    (480, 2)
    """
    if not is_adaptive(model):
        raise TypeError(f"adaptation needs an AdaptiveRegressor; got {type(model).__name__}.")
    tracked, plain = forecast(model, X, y), forecast(model, X, tracked=False)
    after, before = (dist.quantile([0.05, 0.5, 0.95]) for dist in (tracked, plain))
    corrections = {
        "mean": after[1] - before[1],
        "spread": (after[2] - after[0] + TINY) / (before[2] - before[0] + TINY),
        "dependence": _mean_correlation(tracked) - _mean_correlation(plain),
    }
    columns = pd.MultiIndex.from_product(
        [list(corrections), tracked.names], names=["correction", "response"]
    )
    return pd.DataFrame(np.hstack(list(corrections.values())), tracked.index, columns)
