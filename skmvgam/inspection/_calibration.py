"""Whether outcomes look like draws from their forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skmvgam._distributions.public.arguments import read_probabilities
from skmvgam._distributions.public.base import law_of
from skmvgam._distributions.public.labels import groups_of, outcomes_for
from skmvgam._distributions.public.paths import as_rows, check_not_levels
from skmvgam._input.parameters import check_choice
from skmvgam.distributions import JointDistribution


def quantile_residuals(y: Any, dist: JointDistribution, *, missing: str = "raise") -> pd.DataFrame:
    """Each outcome's marginal cdf, on the normal scale. Calibrated ones are standard normal.

    On a point mass, the cdf is a seeded uniform draw from its step (Dunn and Smyth, 1996).

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution
        The forecasts.
    missing : {"raise", "drop"}, default="raise"
        With ``"drop"``, a missing outcome's residual is NaN.

    Returns
    -------
    DataFrame of shape (n, d)

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.inspection import quantile_residuals
    >>> quantile_residuals([[7.0]], GaussianDistribution([[1.0]], [[4.0]]))
        y0
    0  3.0
    """
    check_choice("missing", missing, ("raise", "drop"))
    dist = as_rows(dist, "Calibration")
    outcomes = outcomes_for(dist, y, allow_missing=missing == "drop")
    check_not_levels(dist, outcomes)
    law = law_of(dist)

    # A missing outcome is scored as if it were the median, and that score is discarded.
    scores = law.normal_scores(law.filled_with_median(outcomes))
    is_missing = np.isnan(outcomes)
    residuals = np.where(is_missing, np.nan, scores)
    return pd.DataFrame(residuals, index=dist.index, columns=dist.names)


def calibration(
    y: Any,
    dist: JointDistribution,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    *,
    by: Any = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Summarise each response's calibration.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution
        The forecasts.
    levels : list of float, default=(0.5, 0.9, 0.99)
        The central intervals whose coverage is wanted.
    by : str or array-like of shape (n,), default=None
        Split the rows by ``"hour"``, ``"weekday"`` or ``"month"``; by a backtest's ``"origin"`` or
        ``"lead"``; by a frequency such as ``"QS"``; or by a label for each row.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` uses the outcomes that are observed.

    Returns
    -------
    DataFrame of shape (d, 5 + len(levels))
        The quantile residuals' ``mean``, ``std``, ``skew`` and excess ``kurtosis`` (ideally 0, 1,
        0 and 0); ``ks``, the largest gap between nominal and observed probabilities; and
        ``coverage_<level>``. With ``by``, there is a line for each group and response.

    Examples
    --------
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import calibration
    >>> data = make_net_demand(n_days=200, n_regions=2, random_state=0)
    >>> calibration(data.y, data.truth)["coverage_0.9"].round(1).tolist()
    [0.9, 0.9]
    """
    residuals = quantile_residuals(y, dist, missing=missing)
    if by is None:
        return _summarise(residuals, levels)

    groups, labels = groups_of(dist, by)
    tables = [_summarise(residuals.iloc[rows], levels) for rows in groups]
    level_name = labels.name or "group"
    return pd.concat(tables, keys=labels, names=[level_name])


def _kolmogorov_smirnov(residuals: pd.DataFrame) -> pd.Series:
    """Return the largest gap between each column's empirical cdf and the standard normal's."""
    counts = residuals.count()
    ranks = residuals.rank(method="first")
    nominal = ndtr(residuals)

    # At each residual, the empirical cdf jumps from (rank - 1) / n to rank / n.
    above = ranks / counts - nominal
    below = nominal - (ranks - 1) / counts
    return np.maximum(above, below).max()


def _summarise(residuals: pd.DataFrame, levels: Sequence[float]) -> pd.DataFrame:
    """Return the table of `calibration` for one group of rows, with a line for each response."""
    moments = residuals.agg(["mean", "std", "skew", "kurtosis"])
    table = moments.T.rename_axis("response")
    table["ks"] = _kolmogorov_smirnov(residuals)

    counts = residuals.count()
    probabilities = read_probabilities(levels, "levels")
    for level in np.atleast_1d(probabilities):
        half_width = ndtri((1 + level) / 2)
        is_inside = residuals.abs() <= half_width
        table[f"coverage_{level:g}"] = is_inside.sum() / counts
    return table
