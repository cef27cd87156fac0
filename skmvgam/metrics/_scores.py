"""The scores. Each computes one value for each row, and `_report` averages them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmvgam._arrays import Array, average_rows
from skmvgam._forecasts.arguments import read_probabilities
from skmvgam._forecasts.base import (
    law_of,
    outcomes_for,
    row_labels_of,
)
from skmvgam._input.parameters import check_between, check_choice, check_integer, random_generator
from skmvgam._input.responses import read_weights
from skmvgam._laws.base import Law
from skmvgam.distributions import JointDistribution
from skmvgam.metrics import _from_samples

_Score = Callable[[Array, Law], Array]


def _outcomes(y: Any, dist: JointDistribution, missing: str) -> Array:
    if not isinstance(dist, JointDistribution):
        raise TypeError(
            "A score takes (y, dist), where dist is a forecast from predict_dist; got "
            f"{type(dist).__name__}. For scoring=, wrap it in make_dist_scorer."
        )
    check_choice("missing", missing, ("raise", "drop"))
    return outcomes_for(dist, y, allow_missing=missing == "drop")


def _report(rows: Array, dist: JointDistribution, per_row: bool, sample_weight: Any) -> Any:
    weights = read_weights(sample_weight, len(dist), row_labels_of(dist))
    return rows if per_row else average_rows(rows, weights)


def _sum_margins(y: Array, dist: JointDistribution, score: _Score) -> Array:
    """Sum a marginal score over each row's observed responses; NaN if there are none."""
    observed, law = np.isfinite(y), law_of(dist)
    values = score(y if observed.all() else np.where(observed, y, law.mean()), law)
    return np.where(observed.any(axis=1), np.where(observed, values, 0).sum(axis=1), np.nan)


def _in_blocks(score: _Score, width: int) -> _Score:
    """Apply a score to blocks of rows, given its work array's size for one row."""

    def blocked(y: Array, law: Law) -> Array:
        return np.concatenate([score(y[rows], block) for rows, block in law.blocks(width)])

    return blocked


def _sampler(n_samples: int, random_state: Any) -> Callable[[Law], Array]:
    check_integer("n_samples", n_samples, 2)
    rng = random_generator(random_state)
    return lambda law: law.draw(n_samples, rng)


def log_score(
    y: Any,
    dist: JointDistribution,
    *,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """Minus the joint log density.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Named columns are matched by name.
    dist : JointDistribution
        The forecasts.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores each row's observed responses. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import log_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(log_score([[0.0, 2.0]], dist), 3)
    4.361
    """
    outcomes = _outcomes(y, dist, missing)
    return _report(-law_of(dist).observed_logpdf(outcomes), dist, per_row, sample_weight)


def marginal_log_score(
    y: Any,
    dist: JointDistribution,
    *,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """Minus the marginal log densities, summed over the responses.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Named columns are matched by name.
    dist : JointDistribution
        The forecasts.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores each row's observed responses. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import marginal_log_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(marginal_log_score([[0.0, 2.0]], dist), 3)
    3.838
    """
    rows = _sum_margins(_outcomes(y, dist, missing), dist, lambda y, d: -d.marginal_logpdf(y))
    return _report(rows, dist, per_row, sample_weight)


def crps(
    y: Any,
    dist: JointDistribution,
    *,
    n_samples: int = 1000,
    random_state: Any = 0,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The continuous ranked probability score, summed over the responses.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Named columns are matched by name.
    dist : JointDistribution
        The forecasts.
    n_samples : int, default=1000
        Draws for each row, where there is no closed form.
    random_state : int, Generator or None, default=0
        The seed for those draws.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores each row's observed responses. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import crps
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(crps([[0.0, 2.0]], dist), 3)
    1.686
    """
    outcomes, draw = _outcomes(y, dist, missing), _sampler(n_samples, random_state)

    def sampled(y: Array, block: Law) -> Array:
        return _from_samples.crps(y, draw(block))

    def score(y: Array, law: Law) -> Array:
        exact = law.crps(y)
        return _in_blocks(sampled, 64 * n_samples)(y, law) if exact is None else exact

    return _report(_sum_margins(outcomes, dist, score), dist, per_row, sample_weight)


def pinball_loss(
    y: Any,
    dist: JointDistribution,
    q: Any = 0.5,
    *,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The pinball loss of a marginal quantile, summed over the responses.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Named columns are matched by name.
    dist : JointDistribution
        The forecasts.
    q : float or list of float, default=0.5
        The quantile's probability. The loss is averaged over a list.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores each row's observed responses. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import pinball_loss
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(pinball_loss([[0.0, 2.0]], dist, q=0.5), 3)
    1.0
    """
    levels = np.atleast_1d(read_probabilities(q))

    def score(y: Array, law: Law) -> Array:
        errors = y - law.quantile(levels)
        return (errors * (levels[:, None, None] - (errors < 0))).mean(axis=0)

    rows = _sum_margins(_outcomes(y, dist, missing), dist, score)
    return _report(rows, dist, per_row, sample_weight)


def variogram_score(
    y: Any,
    dist: JointDistribution,
    p: float = 0.5,
    *,
    n_samples: int = 1000,
    random_state: Any = 0,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The variogram score, summed over all ordered pairs of responses.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Named columns are matched by name.
    dist : JointDistribution
        The forecasts.
    p : float, default=0.5
        The order, in (0, 2].
    n_samples : int, default=1000
        Draws for each row, where there is no closed form.
    random_state : int, Generator or None, default=0
        The seed for those draws.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores each row's observed responses. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import variogram_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(variogram_score([[0.0, 2.0]], dist, p=1), 3)
    2.89
    """
    check_between("p", p, 0, 2, closed=True)
    outcomes, draw = _outcomes(y, dist, missing), _sampler(n_samples, random_state)
    d = len(dist.names)
    j, k = np.triu_indices(d, 1)

    def sampled(y: Array, block: Law) -> Array:
        return _from_samples.variogram(y, draw(block), p)

    def score(y: Array, block: Law) -> Array:
        moments = block.difference_moments(p)
        if moments is None:
            pairs = _in_blocks(sampled, 8 * max(d, 8) * n_samples)(y, block)
        else:
            pairs = (np.abs(y[:, j] - y[:, k]) ** p - moments) ** 2
        observed = np.isfinite(y)
        total = 2 * np.where(observed[:, j] & observed[:, k], pairs, 0).sum(axis=1)
        return np.where(observed.any(axis=1), total, np.nan)

    return _report(_in_blocks(score, d * d)(outcomes, law_of(dist)), dist, per_row, sample_weight)


def energy_score(
    y: Any,
    dist: JointDistribution,
    *,
    n_samples: int = 1000,
    random_state: Any = 0,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The energy score, estimated without bias from seeded samples.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Named columns are matched by name.
    dist : JointDistribution
        The forecasts.
    n_samples : int, default=1000
        Draws for each row.
    random_state : int, Generator or None, default=0
        The seed for those draws.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores each row's observed responses. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import energy_score
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(energy_score([[0.0, 2.0]], dist, n_samples=20_000), 1)
    1.4
    """
    outcomes, draw = _outcomes(y, dist, missing), _sampler(n_samples, random_state)

    def sampled(y: Array, block: Law) -> Array:
        return _from_samples.energy(y, draw(block))

    rows = law_of(dist).score_observed(
        outcomes, _in_blocks(sampled, 8 * max(len(dist.names), 8) * n_samples)
    )
    return _report(rows, dist, per_row, sample_weight)


def coverage(
    y: Any,
    dist: JointDistribution,
    level: float = 0.9,
    *,
    per_row: bool = False,
    sample_weight: Any = None,
    missing: str = "raise",
) -> Any:
    """The share of outcomes inside their central marginal intervals.

    Parameters
    ----------
    y : DataFrame or array-like of shape (n, d)
        The outcomes. Named columns are matched by name.
    dist : JointDistribution
        The forecasts.
    level : float, default=0.9
        The intervals' probability.
    per_row : bool, default=False
        Return each row's value.
    sample_weight : array-like of shape (n,), default=None
        Weights for the mean over the rows.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` scores each row's observed responses. A row with none is NaN, and not averaged.

    Returns
    -------
    float, or ndarray of shape (n,) with ``per_row``

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> from skmvgam.metrics import coverage
    >>> dist = GaussianDistribution([[0.0, 0.0]], [[1.0, 0.5], [0.5, 1.0]])
    >>> round(coverage([[0.0, 2.0]], dist, level=0.9), 3)
    0.5
    """
    outcomes = _outcomes(y, dist, missing)
    lower, upper = dist.interval(level)
    counts = np.isfinite(outcomes).sum(axis=1)
    inside = ((lower <= outcomes) & (outcomes <= upper)).sum(axis=1)
    return _report(inside / np.where(counts > 0, counts, np.nan), dist, per_row, sample_weight)
