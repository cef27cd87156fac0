"""How a wrapper describes itself, and the functions that use that to reach through wrappers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmvgam._compose.rows import for_rows_of, with_times_for
from skmvgam._distributions.public.base import JointDistribution
from skmvgam._estimators.base import BaseAdditiveRegressor


@dataclass(frozen=True)
class Wrapping:
    """What a fitted wrapper holds, and what it does to the covariates and to the forecast.

    A function that is registered with `wrapped` returns one of these.

    Parameters
    ----------
    estimator : fitted estimator
        The estimator inside, which may be another wrapper. An opaque one that tracks may give None.
    steps : sequence of fitted transformers, default=()
        The transformers that ``X`` goes through before it reaches the estimator.
    adjust : callable, optional
        ``adjust(dist, X)`` returns the wrapper's forecast, given the estimator's forecast and the
        wrapper's own ``X``. By default the forecast is unchanged.
    opaque : str, default=""
        If the estimator's effects would misdescribe the wrapper, the message of the error that
        inspecting them raises.
    notes : callable, optional
        ``notes()`` returns the list of lines that the wrapper adds to a summary. By default
        there are none.
    convert : callable, optional
        ``convert(y)`` returns outcomes in the estimator's own units. By default they are
        unchanged.
    track : callable, optional
        For a wrapper that learns from outcomes, ``track(X, y)`` returns its forecast of ``X``.
        That is a replay of the outcomes ``y``, unless ``y`` is None.

    Examples
    --------
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.extend import Wrapping
    >>> model = MeanGAMRegressor("x0").fit([[0], [1], [2], [3]], [0.0, 1.1, 1.9, 3.0])
    >>> wrapping = Wrapping(model, notes=lambda: ["Demand is in GW."])
    >>> wrapping.estimator
    MeanGAMRegressor(formula='x0')
    >>> wrapping.notes()
    ['Demand is in GW.']
    """

    estimator: Any
    steps: Sequence[Any] = ()
    adjust: Callable[[JointDistribution, Any], JointDistribution] = lambda dist, X: dist
    opaque: str = ""
    notes: Callable[[], list[str]] = list
    convert: Callable[[Any], Any] = lambda y: y
    track: Callable[[Any, Any], JointDistribution] | None = None


def _is_search(estimator: Any) -> bool:
    """Tell a search by its attributes, since those of several libraries share no base class."""
    return hasattr(estimator, "refit") and hasattr(estimator, "scoring")


@singledispatch
def wrapped(estimator: Any) -> Wrapping | None:
    """Describe what a fitted wrapper holds.

    To add a kind of wrapper, decorate a function with ``@wrapped.register``, and annotate its
    argument with the wrapper's class. `predict_dist`, scorers, backtests and the inspection
    functions then reach through that wrapper. Searches need no registration.

    Parameters
    ----------
    estimator : fitted estimator
        Any estimator, whether it is a wrapper or not.

    Returns
    -------
    Wrapping or None
        None if the estimator is not a wrapper.

    Examples
    --------
    >>> from skmvgam import MCDCovarianceRegressor, predict_dist
    >>> from skmvgam.extend import Wrapping, wrapped
    >>> from skmvgam.datasets import make_net_demand
    >>> class Holder:
    ...     def __init__(self, model):
    ...         self.model = model
    >>> @wrapped.register
    ... def _holder(holder: Holder):
    ...     return Wrapping(holder.model)
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> model = MCDCovarianceRegressor("s(tod)", variance="1").fit(data.X, data.y)
    >>> wrapped(model) is None
    True
    >>> predict_dist(Holder(model), data.X[:5])
    <GaussianDistribution: 5 rows of R01, R02>
    """
    if not _is_search(estimator):
        return None
    check_is_fitted(estimator)
    if not hasattr(estimator, "best_estimator_"):
        raise ValueError("This search has no best_estimator_ to forecast with: set refit.")
    return Wrapping(estimator.best_estimator_)


def layers(estimator: Any) -> Iterator[Wrapping]:
    """Yield the `Wrapping` of each wrapper in turn, from the outermost inwards."""
    wrapping = wrapped(estimator)
    while wrapping is not None:
        yield wrapping
        wrapping = wrapped(wrapping.estimator)


def unwrap(estimator: Any) -> tuple[list[Any], Any]:
    """Return the transformers that ``X`` goes through, and the estimator that it then reaches.

    An opaque wrapper is not opened, so it is returned as the estimator.
    """
    steps: list[Any] = []
    for wrapping in layers(estimator):
        if wrapping.opaque:
            break
        steps += wrapping.steps
        estimator = wrapping.estimator
    return steps, estimator


def transform_through(steps: Sequence[Any], X: Any) -> Any:
    """Transform ``X``. A forecaster may be given None, which no step has anything to do with."""
    for step in steps if X is not None else ():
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
        _, estimator = estimator.steps[-1]

    # `wrapped` needs a fitted model, so this only asks whether it knows the class.
    fallback = wrapped.registry[object]
    is_registered = wrapped.dispatch(type(estimator)) is not fallback
    is_wrapper = is_registered or _is_search(estimator)
    if not is_wrapper and not hasattr(estimator, "predict_dist"):
        raise _no_distribution(estimator)


def unwrap_additive(estimator: Any) -> tuple[list[Any], BaseAdditiveRegressor]:
    """Return what `unwrap` does, but refuse a model that does not end in a fitted skmvgam one."""
    steps, last = unwrap(estimator)
    if not isinstance(last, BaseAdditiveRegressor):
        wrapping = wrapped(last)
        if wrapping is None:
            raise _no_distribution(last)
        raise TypeError(wrapping.opaque)
    check_is_fitted(last)
    return steps, last


def forecast(estimator: Any, X: Any, y: Any = None, tracked: bool = True) -> JointDistribution:
    """Return the forecast of ``X`` through any wrappers, as `predict_dist` does.

    An adaptive model replays the outcomes ``y`` if they are given. With ``tracked=False`` it is
    passed over, and the forecast is that of the model inside it.
    """
    return _forecast(estimator, X, y, tracked, given=X)


def _forecast(estimator: Any, X: Any, y: Any, tracked: bool, given: Any) -> JointDistribution:
    """``given`` is the user's own table, of which earlier steps have made ``X``."""
    wrapping = wrapped(estimator)
    transformed = X
    if wrapping is None:
        if not hasattr(estimator, "predict_dist"):
            raise _no_distribution(estimator)
        dist = estimator.predict_dist(X)
    elif wrapping.track is not None and tracked:
        dist = wrapping.track(with_times_for(estimator, X, given), y)
    elif wrapping.estimator is None and wrapping.opaque:
        raise TypeError(wrapping.opaque)
    else:
        # Only an adaptive model further in has any use for the outcomes.
        inner_y = None
        if y is not None and is_adaptive(estimator):
            inner_y = wrapping.convert(y)
        transformed = transform_through(wrapping.steps, X)
        inner = _forecast(wrapping.estimator, transformed, inner_y, tracked, given)
        dist = wrapping.adjust(inner, X)
    return for_rows_of(dist, X, transformed)


def is_adaptive(estimator: Any) -> bool:
    """Tell whether the estimator, or a wrapper inside it, learns from outcomes as they arrive."""
    return any(wrapping.track is not None for wrapping in layers(estimator))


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
