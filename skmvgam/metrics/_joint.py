"""Scores of all the responses together, in one row or along a path."""

from typing import Any

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.paths.base import Paths
from skmvgam._distributions.public.base import JointDistribution
from skmvgam._distributions.public.paths import PathDistribution
from skmvgam._distributions.sums.source import Source
from skmvgam._input.parameters import check_between
from skmvgam._utils.arrays import Array
from skmvgam.metrics import _from_samples
from skmvgam.metrics._scoring import Sampler, Scoring, in_blocks, sampling_width

# Where draws are few or costly, each is paired with this many others.
_PAIRINGS = 16

_Forecast = JointDistribution | PathDistribution


def log_score(
    y: Any,
    dist: _Forecast,
    *,
    by: Any = None,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """Minus the joint log density.

    For a density ``f`` it is ``-log f(y)``, in nats. A difference of 1 means that one forecast made
    the outcome ``e`` times as likely. For responses on a point mass, ``f`` is a probability.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution or PathDistribution
        The forecasts.
    by : str, array-like of shape (n,) or None, default=None
        Score groups of rows as wholes, such as days with ``"1D"``; see `PathDistribution`. Without
        it, paths are one group, and any other forecast's rows are scored one by one.
    per_row : bool, default=False
        Return each row's value, or each group's.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows. A group gets its rows' mean weight.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    References
    ----------
    Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and estimation",
    Journal of the American Statistical Association 102, 359-378.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import log_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(log_score([[0.0, 2.0]], dist), 3)
    4.361
    """
    scoring = Scoring(y, dist, missing, per_row, sample_weight)
    if scoring.is_of_paths(by):
        return scoring.of_groups(lambda y, paths: -paths.logpdf(y), by)
    return scoring.of_rows(lambda y, law: -law.observed_logpdf(y))


def variogram_score(
    y: Any,
    dist: _Forecast,
    p: float = 0.5,
    *,
    by: Any = None,
    n_samples: int = 1000,
    random_state: Any = 0,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The variogram score, summed over all ordered pairs of responses.

    For a draw ``X``, each pair adds ``(|y_j - y_k|^p - E|X_j - X_k|^p)^2``. Along a path, the pairs
    are those of all its times and responses. It is more sensitive to correlations than the energy
    score is.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution or PathDistribution
        The forecasts.
    p : float, default=0.5
        The order, in (0, 2].
    by : str, array-like of shape (n,) or None, default=None
        Score groups of rows as wholes, such as days with ``"1D"``; see `PathDistribution`. Without
        it, paths are one group, and any other forecast's rows are scored one by one.
    n_samples : int, default=1000
        The number of draws, where there is no closed form. A copula's are scrambled Sobol points.
        A forecast made of samples uses its own.
    random_state : int, Generator or None, default=0
        The seed for those draws.
    per_row : bool, default=False
        Return each row's value, or each group's.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows. A group gets its rows' mean weight.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    References
    ----------
    Scheuerer and Hamill (2015), "Variogram-based proper scoring rules for probabilistic forecasts
    of multivariate quantities", Monthly Weather Review 143, 1321-1334.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import variogram_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(variogram_score([[0.0, 2.0]], dist, p=1), 3)
    2.89
    """
    check_between("p", p, 0, 2, closed=True)
    scoring = Scoring(y, dist, missing, per_row, sample_weight)
    sampler = Sampler(n_samples, random_state)
    n_responses = len(dist.names)
    j, k = np.triu_indices(n_responses, 1)

    # Both scores below double the sum over j < k, to count each pair in both orders.
    def of_path(y: Array, paths: Paths) -> float:
        outcomes, draws = sampler.of_path(y, paths)
        return 2 * _from_samples.variogram(outcomes, draws, p).sum()

    def sampled(y: Array, block: Law) -> Array:
        if not isinstance(block, Source):
            return _from_samples.variogram(y, sampler.of_rows(block), p)
        # The product of two independent estimates has the square as its mean.
        first, second = (_from_samples.difference_moments(own, p) for own in sampler.halves(block))
        powers = np.abs(y[:, j] - y[:, k]) ** p
        return (powers - first) * (powers - second)

    def score(y: Array, block: Law) -> Array:
        """Return each row's score over its observed pairs, ``(n,)``, exactly if the law allows."""
        moments = block.difference_moments(p)
        if moments is None:
            width = sampling_width(n_responses, n_samples)
            pairs = in_blocks(sampled, width)(y, block)
        else:
            powers = np.abs(y[:, j] - y[:, k]) ** p
            pairs = (powers - moments) ** 2

        observed = np.isfinite(y)
        both_observed = observed[:, j] & observed[:, k]
        total = 2 * np.where(both_observed, pairs, 0).sum(axis=1)
        any_observed = observed.any(axis=1)
        return np.where(any_observed, total, np.nan)

    if scoring.is_of_paths(by):
        return scoring.of_groups(of_path, by)
    return scoring.of_rows(in_blocks(score, width=n_responses**2))


def energy_score(
    y: Any,
    dist: _Forecast,
    *,
    by: Any = None,
    n_samples: int = 1000,
    random_state: Any = 0,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The energy score, estimated without bias from seeded samples.

    For independent draws ``X`` and ``X'`` it is ``E||X - y|| - E||X - X'|| / 2``, the CRPS in many
    dimensions. Along a path, the norm is over all its times and responses.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. A frame may have more rows and columns, which are matched by label.
    dist : JointDistribution or PathDistribution
        The forecasts.
    by : str, array-like of shape (n,) or None, default=None
        Score groups of rows as wholes, such as days with ``"1D"``; see `PathDistribution`. Without
        it, paths are one group, and any other forecast's rows are scored one by one.
    n_samples : int, default=1000
        The number of draws, where there is no closed form. A forecast made of samples uses its own.
    random_state : int, Generator or None, default=0
        The seed for those draws.
    per_row : bool, default=False
        Return each row's value, or each group's.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows. A group gets its rows' mean weight.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores the outcomes that are observed. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    References
    ----------
    Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and estimation",
    Journal of the American Statistical Association 102, 359-378.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import energy_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(energy_score([[0.0, 2.0]], dist, n_samples=20_000), 1)
    1.4
    """
    scoring = Scoring(y, dist, missing, per_row, sample_weight)
    sampler = Sampler(n_samples, random_state)
    pairings = _PAIRINGS if scoring.is_empirical else 1

    def of_path(y: Array, paths: Paths) -> float:
        outcomes, draws = sampler.of_path(y, paths)
        return _from_samples.energy(outcomes, draws, _PAIRINGS).item()

    def sampled(y: Array, block: Law) -> Array:
        return _from_samples.energy(y, sampler.of_rows(block), pairings)

    if scoring.is_of_paths(by):
        return scoring.of_groups(of_path, by)
    width = sampling_width(len(dist.names), n_samples)
    score = in_blocks(sampled, width)
    return scoring.of_rows(lambda y, law: law.score_observed(y, score))
