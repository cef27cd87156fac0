"""The one hook of a wrapper, and everything that reaches through wrappers by it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmvgam._distributions.public.base import JointDistribution, with_row_labels
from skmvgam._estimators.base import BaseAdditiveRegressor
from skmvgam._input.frames import index_of


@dataclass(frozen=True)
class Wrapping:
    """What a fitted wrapper holds, and what it does on the way in and on the way out."""

    estimator: Any
    #: The transformers that ``X`` goes through first.
    steps: Sequence[Any] = ()
    #: Makes the wrapper's forecast from the estimator's, and the wrapper's own ``X``.
    adjust: Callable[[JointDistribution, Any], JointDistribution] = lambda dist, X: dist
    #: Why the effects of the estimator would misdescribe the wrapper, if they would.
    opaque: str = ""
    #: What it adds to a summary.
    notes: Callable[[], list[str]] = list
    #: Takes outcomes to the estimator's own units.
    convert: Callable[[Any], Any] = lambda y: y
    #: For a wrapper that learns from outcomes, its forecast of ``X``: a replay if ``y`` is given.
    track: Callable[[Any, Any], JointDistribution] | None = None


def _is_search(estimator: Any) -> bool:
    """Searches come from several libraries, and share no public base class."""
    return hasattr(estimator, "refit") and hasattr(estimator, "scoring")


@singledispatch
def wrapped(estimator: Any) -> Wrapping | None:
    """The hook. A wrapper registers a function for its class with ``@wrapped.register``."""
    if not _is_search(estimator):
        return None
    check_is_fitted(estimator)
    if not hasattr(estimator, "best_estimator_"):
        raise ValueError("This search has no best_estimator_ to forecast with: set refit.")
    return Wrapping(estimator.best_estimator_)


def unwrap(estimator: Any) -> tuple[list[Any], Any]:
    """The transformers on the way in, and the innermost estimator that can be seen."""
    steps: list[Any] = []
    while (wrapping := wrapped(estimator)) is not None and not wrapping.opaque:
        steps += wrapping.steps
        estimator = wrapping.estimator
    return steps, estimator


def transform_through(steps: Sequence[Any], X: Any) -> Any:
    for step in steps:
        X = step.transform(X)
    return X


def _no_distribution(estimator: Any) -> TypeError:
    name = type(estimator).__name__
    return TypeError(
        f"{name} forecasts no distribution. To make a joint forecaster of a regressor, use it as "
        f"the mean: skmvgam.MCDCovarianceRegressor(mean={name}(...))."
    )


def require_distribution(estimator: Any) -> None:
    """Refuse, before any fitting, a model that ends in a plain regressor."""
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    wraps = (
        _is_search(estimator) or wrapped.dispatch(type(estimator)) is not wrapped.registry[object]
    )
    if not wraps and not hasattr(estimator, "predict_dist"):
        raise _no_distribution(estimator)


def unwrap_additive(estimator: Any) -> tuple[list[Any], BaseAdditiveRegressor]:
    """As `unwrap`, for a model that must end in a fitted skmvgam estimator."""
    steps, last = unwrap(estimator)
    if not isinstance(last, BaseAdditiveRegressor):
        wrapping = wrapped(last)
        raise _no_distribution(last) if wrapping is None else TypeError(wrapping.opaque)
    check_is_fitted(last)
    return steps, last


def forecast(estimator: Any, X: Any, y: Any = None, tracked: bool = True) -> JointDistribution:
    """As `predict_dist`. An adaptive model replays ``y`` if it is given, or is passed over."""
    wrapping = wrapped(estimator)
    if wrapping is not None and wrapping.track is not None and tracked:
        dist = wrapping.track(X, y)
    elif wrapping is not None:
        inner_y = wrapping.convert(y) if y is not None and is_adaptive(estimator) else None
        inner = forecast(wrapping.estimator, transform_through(wrapping.steps, X), inner_y, tracked)
        dist = wrapping.adjust(inner, X)
    elif hasattr(estimator, "predict_dist"):
        dist = estimator.predict_dist(X)
    else:
        raise _no_distribution(estimator)
    return dist if index_of(X) is None else with_row_labels(dist, index_of(X))


def is_adaptive(estimator: Any) -> bool:
    while (wrapping := wrapped(estimator)) is not None and wrapping.track is None:
        estimator = wrapping.estimator
    return wrapping is not None


def predict_dist(estimator: Any, X: Any) -> JointDistribution:
    """Forecast the joint distribution, through any scikit-learn wrapper.

    Parameters
    ----------
    estimator : fitted estimator
        A skmvgam estimator, alone or inside pipelines, searches, ``FrozenEstimator``, or a
        ``TransformedTargetRegressor`` whose transform is affine, or increases in each response.
    X : DataFrame or array-like of shape (n, n_features)
        The covariates.

    Returns
    -------
    JointDistribution
        ``n`` forecasts of ``d`` responses.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor, predict_dist
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> model = make_pipeline(MeanGAMRegressor("s(tod)"), MCDCovarianceRegressor(variance="s(tod)"))
    >>> predict_dist(model.fit(data.X, data.y), data.X[:5])
    <GaussianDistribution: 5 rows of R01, R02>
    """
    return forecast(estimator, X)
