"""Look inside a pipeline, search or ensemble that serves as the mean."""

import re
from inspect import Parameter, signature
from typing import Any, NamedTuple

from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.metadata_routing import get_routing_for_object

from skmvgam._terms.bases.variables import NAME, quote
from skmvgam._utils.arrays import Array

_COLUMN = re.compile(rf"`((?:[^`]|``)*)`|{NAME.pattern}")


class Innermost(NamedTuple):
    """The regressor at the end of any pipelines, searches and target transforms."""

    regressor: Any
    #: What the names of its arguments must start with, for the outermost ``fit`` to pass them on.
    prefix: str


def is_frozen(regressor: Any) -> bool:
    return isinstance(regressor, FrozenEstimator)


def innermost_of(regressor: Any) -> Innermost:
    """Return the regressor inside any wrappers. A ``FrozenEstimator`` is not opened."""
    prefix = ""
    while not is_frozen(regressor):
        if isinstance(regressor, Pipeline):
            step_name, regressor = regressor.steps[-1]
            prefix += f"{step_name}__"
        elif hasattr(regressor, "refit") and hasattr(regressor, "estimator"):
            # Searches share no public base class, so they are known by their attributes.
            regressor = regressor.estimator
        elif isinstance(regressor, TransformedTargetRegressor) and regressor.regressor is not None:
            regressor = regressor.regressor
        else:
            break
    return Innermost(regressor, prefix)


def open_parts(regressor: Any) -> dict[str, Any]:
    """Return it and every estimator inside, by the prefix of their parameters, unless frozen."""
    params = regressor.get_params() if hasattr(regressor, "get_params") else {}
    parts = {f"{name}__": part for name, part in params.items() if hasattr(part, "fit")}
    parts[""] = regressor
    frozen = tuple(prefix for prefix, part in parts.items() if is_frozen(part))
    return {prefix: part for prefix, part in parts.items() if not prefix.startswith(frozen)}


def _is_ours(part: Any) -> bool:
    return hasattr(type(part), "predict_dist")


def has_formulas(regressor: Any) -> bool:
    """Whether a skmvgam estimator inside will be fitted, whose formulas may name the responses."""
    return any(map(_is_ours, open_parts(regressor).values()))


def takes_only_numbers(regressor: Any) -> bool:
    """Whether all its parts are scikit-learn's own, and none chooses or converts columns."""
    parts = open_parts(regressor).values()
    are_plain = all(type(part).__module__.startswith("sklearn.") for part in parts)
    converts = any(isinstance(part, ColumnTransformer | FunctionTransformer) for part in parts)
    return bool(parts) and are_plain and not converts


def formulas_that_lose_names(regressor: Any) -> list[str]:
    """The parameters that have ``{y}``, in parts that will get ``y`` as a nameless array.

    Pipelines and searches pass ``y`` on as it is. Ensembles and target transforms do not.
    """
    parts = open_parts(regressor)
    strips_names = tuple(
        prefix
        for prefix, part in parts.items()
        if not (isinstance(part, Pipeline) or hasattr(part, "refit") or _is_ours(part))
    )
    return [
        prefix + name
        for prefix, part in parts.items()
        if _is_ours(part) and prefix.startswith(strips_names)
        for name, value in part.get_params(deep=False).items()
        if isinstance(value, str) and "{y}" in value
    ]


def for_response(regressor: Any, response: str) -> Any:
    """Return a clone, with the response's name for each ``{y}`` that could not learn it."""

    def fill(column: re.Match[str]) -> str:
        if "{y}" not in column[0]:
            return column[0]
        name = column[0] if column[1] is None else column[1].replace("``", "`")
        return quote(name.replace("{y}", response))

    regressor = clone(regressor)
    for name in formulas_that_lose_names(regressor):
        formula = regressor.get_params()[name]
        regressor.set_params(**{name: _COLUMN.sub(fill, formula)})
    return regressor


def _requests_weights(regressor: Any) -> bool:
    if not get_config()["enable_metadata_routing"]:
        return False
    return bool(get_routing_for_object(regressor).consumes("fit", ["sample_weight"]))


def fit_weighted(regressor: Any, X: Any, y: Any, weights: Array) -> Any:
    """Fit it in place. Weights go to the parts that request them, or else to the innermost."""
    innermost, prefix = innermost_of(regressor)
    is_weighted = (weights != 1).any()
    if is_weighted and _requests_weights(regressor):
        return regressor.fit(X, y, sample_weight=weights)

    arguments = {}
    if is_weighted and not is_frozen(innermost):
        parameters = signature(innermost.fit).parameters
        kinds = [parameter.kind for parameter in parameters.values()]
        if "sample_weight" not in parameters and Parameter.VAR_KEYWORD not in kinds:
            name = type(innermost).__name__
            raise ValueError(f"The mean regressor {name} does not take sample_weight.")
        arguments[f"{prefix}sample_weight"] = weights
    with config_context(enable_metadata_routing=False):
        return regressor.fit(X, y, **arguments)
