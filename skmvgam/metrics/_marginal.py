"""Scores of each response by itself. They say nothing of the dependence."""

from typing import Any

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.public.arguments import read_probabilities
from skmvgam._distributions.public.base import JointDistribution
from skmvgam._distributions.public.paths import PathDistribution
from skmvgam._input.parameters import check_between
from skmvgam._utils.arrays import Array
from skmvgam.metrics import _from_samples
from skmvgam.metrics._scoring import Sampler, Scoring, in_blocks

# The memory allowed for each draw of a row, in numbers, when the CRPS is estimated from samples.
_WIDTH_PER_DRAW = 64

_Forecast = JointDistribution | PathDistribution


def marginal_log_score(
    y: Any,
    dist: _Forecast,
    *,
    per_response: bool = False,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """Minus the marginal log densities, summed over the responses.

    For a margin with density ``f`` it is ``-log f(y)``. On a point mass, ``f`` is its probability.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution or PathDistribution
        The forecasts.
    per_response : bool, default=False
        Keep the responses apart.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``
        With ``per_response``, a Series of shape (d,), or a DataFrame of shape (n, d).

    References
    ----------
    Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and estimation",
    Journal of the American Statistical Association 102, 359-378.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import marginal_log_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(marginal_log_score([[0.0, 2.0]], dist), 3)
    3.838
    """
    scoring = Scoring(y, dist, missing, per_row, sample_weight)
    return scoring.of_margins(lambda y, law: -law.marginal_logpdf(y), per_response)


def crps(
    y: Any,
    dist: _Forecast,
    *,
    n_samples: int = 1000,
    random_state: Any = 0,
    per_response: bool = False,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The continuous ranked probability score, summed over the responses.

    For independent draws ``X`` and ``X'`` from a margin it is ``E|X - y| - E|X - X'| / 2``. It is
    in the response's units, and for a point forecast it is the absolute error.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution or PathDistribution
        The forecasts.
    n_samples : int, default=1000
        The number of draws, where there is no closed form. A forecast made of samples uses its own.
    random_state : int, Generator or None, default=0
        The seed for those draws.
    per_response : bool, default=False
        Keep the responses apart.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``
        With ``per_response``, a Series of shape (d,), or a DataFrame of shape (n, d).

    References
    ----------
    Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and estimation",
    Journal of the American Statistical Association 102, 359-378.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import crps
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(crps([[0.0, 2.0]], dist), 3)
    1.686
    """
    scoring = Scoring(y, dist, missing, per_row, sample_weight)
    sampler = Sampler(n_samples, random_state)

    def sampled(y: Array, block: Law) -> Array:
        return _from_samples.crps(y, sampler.of_rows(block))

    def score(y: Array, law: Law) -> Array:
        exact = law.crps(y)
        if exact is not None:
            return exact
        estimate = in_blocks(sampled, width=_WIDTH_PER_DRAW * n_samples)
        return estimate(y, law)

    return scoring.of_margins(score, per_response)


def pinball_loss(
    y: Any,
    dist: _Forecast,
    q: Any = 0.5,
    *,
    per_response: bool = False,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The pinball loss of a marginal quantile, summed over the responses.

    For the forecast quantile ``x`` it is ``q (y - x)`` if ``y >= x``, and ``(1 - q) (x - y)`` if
    not.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution or PathDistribution
        The forecasts.
    q : float or list of float, default=0.5
        The quantile's probability. The loss is averaged over a list.
    per_response : bool, default=False
        Keep the responses apart.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``
        With ``per_response``, a Series of shape (d,), or a DataFrame of shape (n, d).

    References
    ----------
    Koenker and Bassett (1978), "Regression quantiles", Econometrica 46, 33-50.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import pinball_loss
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(pinball_loss([[0.0, 2.0]], dist, q=0.5), 3)
    1.0
    """
    levels = np.atleast_1d(read_probabilities(q))
    scoring = Scoring(y, dist, missing, per_row, sample_weight)

    def score(y: Array, law: Law) -> Array:
        errors = y - law.quantile(levels)
        # The loss of an error e is q e above the quantile, and (q - 1) e below it.
        slope = levels[:, None, None]
        losses = errors * np.where(errors < 0, slope - 1, slope)
        return losses.mean(axis=0)

    return scoring.of_margins(score, per_response)


def coverage(
    y: Any,
    dist: _Forecast,
    level: float = 0.9,
    *,
    per_response: bool = False,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The share of outcomes inside their central marginal intervals.

    An interval runs from the quantile at ``(1 - level) / 2`` to that at ``(1 + level) / 2``, with
    its ends. So where a forecast has a point mass, a true one covers more than ``level``.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution or PathDistribution
        The forecasts.
    level : float, default=0.9
        The intervals' probability.
    per_response : bool, default=False
        Keep the responses apart.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``
        With ``per_response``, a Series of shape (d,), or a DataFrame of shape (n, d).

    References
    ----------
    Gneiting, Balabdaoui and Raftery (2007), "Probabilistic forecasts, calibration and sharpness",
    Journal of the Royal Statistical Society B 69, 243-268.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import coverage
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(coverage([[0.0, 2.0]], dist, level=0.9), 3)
    0.5
    """
    check_between("level", level, 0, 1)
    scoring = Scoring(y, dist, missing, per_row, sample_weight)

    def score(y: Array, law: Law) -> Array:
        probabilities = np.array([1 - level, 1 + level]) / 2
        lower, upper = law.quantile(probabilities)
        return (lower <= y) & (y <= upper)

    return scoring.of_margins(score, per_response, averaged=True)
