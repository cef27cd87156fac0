"""Scores as scikit-learn scorers."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest

from skmvgam._compose.base import forecast
from skmvgam._distributions.public.base import aggregate_outcomes
from skmvgam._distributions.public.labels import outcomes_for
from skmvgam._forecaster.composition import by_time
from skmvgam._input.names import position_of
from skmvgam.metrics._joint import energy_score, log_score, variogram_score
from skmvgam.metrics._marginal import coverage, crps, marginal_log_score, pinball_loss

_BUILT_IN = (
    log_score,
    variogram_score,
    energy_score,
    marginal_log_score,
    crps,
    pinball_loss,
    coverage,
)
_METRICS: dict[str, Any] = {metric.__name__: metric for metric in _BUILT_IN}
_DEFAULT_LEVEL = 0.9  # as in the signature of `coverage`


class _DistributionScorer:
    """The scorer that `make_dist_scorer` returns. It is a class so that it can be pickled."""

    def __init__(self, metric: Callable[..., Any], aggregate: Any, kwargs: dict[str, Any]) -> None:
        self._metric = metric
        self._aggregate = aggregate
        self._kwargs = kwargs
        self._weight_request: bool | str | None = True

    def __repr__(self) -> str:
        metric_name = getattr(self._metric, "__name__", self._metric)
        arguments = "".join(f", {name}={value!r}" for name, value in self._kwargs.items())
        return f"make_dist_scorer({metric_name}{arguments})"

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Forecast the rows of ``X``, and return minus the loss against ``y``."""
        dist = forecast(estimator, X, y)
        y = by_time(estimator, X, y).outcomes
        if self._aggregate is not None:
            allow_missing = self._kwargs.get("missing") == "drop"
            outcomes = outcomes_for(dist, y, allow_missing=allow_missing)
            y, dist = aggregate_outcomes(outcomes, dist, self._aggregate)

        # A user's own metric need not take weights, so they are passed only if there are any.
        weights = {}
        if sample_weight is not None:
            weights["sample_weight"] = sample_weight
        value = float(self._metric(y, dist, **self._kwargs, **weights))

        if self._metric is coverage:
            nominal = self._kwargs.get("level", _DEFAULT_LEVEL)
            return -abs(value - nominal)
        return -value

    def _accept_sample_weight(self) -> bool:
        """Tell whether the metric takes weights.

        When metadata routing is off, scikit-learn's searches ask this of each scorer in a dict.
        """
        return "sample_weight" in signature(self._metric).parameters

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether, or under which name, metadata routing passes weights. By default it does."""
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError("This needs sklearn.set_config(enable_metadata_routing=True).")
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the request for weights that scikit-learn's metadata routing reads."""
        request = MetadataRequest(owner=repr(self))
        if self._accept_sample_weight():
            request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request


def make_dist_scorer(
    metric: str | Callable[..., Any], aggregate: Any = None, **kwargs: Any
) -> Callable[..., float]:
    """Make a picklable scorer for ``scoring=``, for which larger is better.

    Parameters
    ----------
    metric : callable or str
        A loss ``f(y, dist, ...)``, or the name of one in `skmvgam.metrics`. The scorer returns
        minus the loss. For `coverage` it returns minus the distance from the nominal level, so
        that a search does not reward wide intervals.
    aggregate : dict or array-like of shape (k, d), default=None
        Score these combinations of the responses; see `JointDistribution.aggregate`.
    **kwargs
        Passed to ``metric``.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.metrics import make_dist_scorer, pinball_loss
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> flow = make_dist_scorer(pinball_loss, aggregate={"flow": {"R01": 1, "R02": -1}}, q=0.99)
    >>> cross_val_score(MeanGAMRegressor("s(tod)"), data.X, data.y, scoring=flow, cv=3).shape
    (3,)
    """
    if isinstance(metric, str):
        position_of(metric, list(_METRICS), "metric")
        metric = _METRICS[metric]
    if isinstance(metric, partial) and not metric.args:
        kwargs = metric.keywords | kwargs
        metric = metric.func

    if np.isscalar(aggregate):
        raise TypeError(
            f"aggregate must be a dict or a matrix; got {aggregate!r}. Name other arguments."
        )
    if not callable(metric):
        raise TypeError(f"metric must be a function f(y, dist) or its name; got {metric!r}.")
    if kwargs.get("per_row") or kwargs.get("per_response"):
        raise ValueError("A scorer returns one number, so per_row and per_response cannot be set.")

    # A mistyped argument fails now, and not in each fold.
    signature(metric).bind(None, None, **kwargs)
    return _DistributionScorer(metric, aggregate, kwargs)
