"""What an adaptive model has corrected."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._compose.base import forecast, is_adaptive
from skmvgam._distributions.public.base import law_of
from skmvgam._utils.arrays import TINY, Array
from skmvgam.distributions import JointDistribution


def _mean_correlation(dist: JointDistribution) -> Array:
    """Return each response's average correlation with the others, ``(n, d)``."""
    n_responses = len(dist.names)
    blocks = law_of(dist).blocks(width=n_responses**2)
    sums = [block.corr().sum(axis=2) for _, block in blocks]

    # Each sum includes the response's correlation with itself.
    n_others = max(n_responses - 1, 1)
    return (np.concatenate(sums) - 1) / n_others


class _CentreAndWidth(NamedTuple):
    """The median of each margin, and the width of its central 90% interval. Each is ``(n, d)``."""

    median: Array
    width: Array


def _centre_and_width(dist: JointDistribution) -> _CentreAndWidth:
    lower, median, upper = dist.quantile([0.05, 0.5, 0.95])
    # With TINY, the ratio of two widths that are both zero is one.
    return _CentreAndWidth(median, width=upper - lower + TINY)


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

    corrected = forecast(model, X, y)
    uncorrected = forecast(model, X, tracked=False)
    after = _centre_and_width(corrected)
    before = _centre_and_width(uncorrected)
    corrections = {
        "mean": after.median - before.median,
        "spread": after.width / before.width,
        "dependence": _mean_correlation(corrected) - _mean_correlation(uncorrected),
    }

    labels = [list(corrections), corrected.names]
    columns = pd.MultiIndex.from_product(labels, names=["correction", "response"])
    values = np.hstack(list(corrections.values()))
    return pd.DataFrame(values, index=corrected.index, columns=columns)
