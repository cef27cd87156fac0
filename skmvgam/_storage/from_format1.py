"""Format 1 to format 2. It spells out both formats' names, so that no refactoring changes it."""

from collections.abc import Callable
from typing import Any

from skmvgam._storage.document import Node, new_object, new_tuple
from skmvgam._utils.schema import require

# Format 1 kept all of an estimator's attributes together. These are the ones that fitting set.
_REGRESSOR = (
    "_layout _model _notes converged_ edf_ feature_names_in_ n_dropped_ n_features_in_"
    " n_iter_ responses_"
)
_SELECTOR = "_ranked_candidates best_estimator_ best_n_steps_ cv_results_ n_effects_ path_ ranking_"
_FITTED = {
    "BoostingEffectSelector": f"{_REGRESSOR} {_SELECTOR} df_ mean_estimators_",
    "CalendarFeatures": "feature_names_in_ n_features_in_ origin_ tz_",
    "GaussianCopulaMarginals": f"{_REGRESSOR} mean_estimators_",
    "MCDCovarianceRegressor": f"{_REGRESSOR} df_ mean_estimators_",
    "MeanGAMRegressor": _REGRESSOR,
    "Pipeline": "",
    "sklearn.Pipeline": "",
}
# Parameters that format 2 added, which are None in an older model.
_NEW_PARAMETERS = {
    "GaussianCopulaMarginals": ["bounds", "warp"],
    "MCDCovarianceRegressor": ["warp"],
}
# The class of margin in format 2 for each `marginal`, apart from the one with Pareto tails.
_MARGIN_CLASSES = {None: "ShiftMargin", "gaussian": "NormalMargin", "shash": "ShashMargin"}
_INFINITY = {"type": "float", "text": "inf"}


def _key(parameter: str, **names: Any) -> Node:
    return new_object("Key", parameter=new_object("Parameter", name=parameter), **names)


def _dependence(order: Node, df: Any, marginal: Any) -> Node:
    """Format 1 told the kinds of model apart by which of its fields were None."""
    if df is not None:
        return new_object("StudentDependence", order=order, df=df)
    if marginal is not None:
        return new_object("CopulaDependence", order=order)
    return new_object("GaussianDependence", order=order)


def _responses_with_tails(fits: Node) -> list[str]:
    """Return the responses that have a fitted Pareto tail. ``fits`` are in format 2 already."""
    responses = []
    for fit in fits["items"]:
        components = fit["arguments"]["components"]
        for component in components["items"]:
            key = component["arguments"]["key"]["arguments"]
            parameter = key["parameter"]["arguments"]
            if parameter["name"] == "upper_tail_scale":
                responses.append(key["response"])
    return responses


def _margin(marginal: Any, tail_probability: float) -> Node:
    if marginal == "shash-gpd":
        return new_object("ParetoTailsMargin", tail_probability=tail_probability, only=0)
    return new_object(_MARGIN_CLASSES[marginal])


def _model(
    names: Node, order: Node, blocks: Node, df: Any, marginal: Any, tail_probability: Any
) -> Node:
    """Return a model with a dependence and a margin for each response, and with no warps."""
    require(isinstance(tail_probability, float), "the field 'tail_probability' is not a number")
    dependence = _dependence(order, df, marginal)

    with_tails = _responses_with_tails(blocks)
    margins = []
    for name in names["items"]:
        probability = tail_probability if name in with_tails else 0.0
        margins.append(_margin(marginal, probability))

    return new_object(
        "Model",
        names=names,
        fits=blocks,
        dependence=dependence,
        margins=new_tuple(margins),
        extents=new_tuple([]),
        warps_means=False,
    )


def _numeric_margin(
    variable: Node, lower: Any, upper: Any, functions: Any, period: Any, origin: Any
) -> Node:
    """Return the basis of a numeric variable, which format 1 called a margin of its term."""
    require(isinstance(origin, int | float), "the field 'origin' is not a number")
    axis = new_object("Interval", variable=variable, lower=lower, upper=upper, period=period)
    if functions is None:
        return new_object("LinearBasis", axis=axis, origin=origin)
    return new_object("CurveBasis", axis=axis, functions=functions)


def _factor_margin(variable: Node, levels: Node, shares: Node, pooled: Node) -> Node:
    """Return the basis of a factor, which format 1 called a margin of its term."""
    axis = new_object("Levels", variable=variable, levels=levels, pooled=pooled, open=False)
    return new_object("IndicatorBasis", axis=axis, elsewhere=shares, from_first=False)


def _block(**fields: Any) -> Node:
    return new_object("Fit", adjusted_covariance=None, **fields)


def _bound_term(margins: Node, **fields: Any) -> Node:
    return new_object("BoundTerm", bases=margins, occupancy=None, **fields)


def _solution(**fields: Any) -> Node:
    return new_object("Solution", residual_df=_INFINITY, **fields)


# For each record of format 1 that changed, a function from its fields to its node in format 2.
_RECORDS: dict[str, Callable[..., Node]] = {
    "Block": _block,
    "BoundTerm": _bound_term,
    "FactorMargin": _factor_margin,
    "Key": _key,
    "NumericMargin": _numeric_margin,
    "Model": _model,
    "Solution": _solution,
}


def _migrate_estimator(node: Node) -> None:
    """Part an estimator's fitted state from its other attributes, and add what format 2 added."""
    kind = node["type"]
    extras = node["state"]
    state = {}
    for name in _FITTED[kind].split():
        if name in extras:
            state[name] = extras.pop(name)

    if state and kind == "CalendarFeatures":
        # If the parameter tz was set, it is not known whether the training times had a zone.
        has_zone = bool(state.get("tz_"))
        state["_needs_zone"] = has_zone and node["arguments"]["tz"] is None
        state["_listed"] = {"type": "list", "items": []}

    new_parameters = _NEW_PARAMETERS.get(kind, ())
    node["arguments"] |= dict.fromkeys(new_parameters)
    node["state"] = state or None
    node["extras"] = extras
    node.setdefault("requests", {})


def migrate(node: Node) -> None:
    """Rewrite one object of format 1, in place, as format 2."""
    kind = node["type"]
    if kind in _RECORDS:
        convert = _RECORDS[kind]
        node.update(convert(**node["arguments"]))
    elif kind in _FITTED:
        _migrate_estimator(node)
