"""Format 1 to format 2. It spells out both formats' names, so that no refactoring changes it."""

from collections.abc import Callable, Iterable
from typing import Any

from skmvgam._storage.document import Node
from skmvgam._utils.schema import require

# Format 1 kept an estimator's attributes in one bag. These are the ones that fitting set.
_FORECASTER = "_layout _model _notes converged_ edf_ feature_names_in_ n_dropped_ n_features_in_"
_FORECASTER += " n_iter_ responses_"
_SELECTOR = "_ranked_candidates best_estimator_ best_n_steps_ cv_results_ n_effects_ path_ ranking_"
_FITTED = {
    "BoostingEffectSelector": f"{_FORECASTER} {_SELECTOR} df_ mean_estimators_",
    "CalendarFeatures": "feature_names_in_ n_features_in_ origin_ tz_",
    "GaussianCopulaMarginals": f"{_FORECASTER} mean_estimators_",
    "MCDCovarianceRegressor": f"{_FORECASTER} df_ mean_estimators_",
    "MeanGAMRegressor": _FORECASTER,
    "Pipeline": "",
    "sklearn.Pipeline": "",
}
_NEW_PARAMETERS = {
    "GaussianCopulaMarginals": ["bounds", "warp"],
    "MCDCovarianceRegressor": ["warp"],
}
_INFINITY = {"type": "float", "text": "inf"}


def _new(kind: str, /, **arguments: Any) -> Node:
    return {"type": kind, "arguments": arguments}


def _tuple(items: Iterable[Any]) -> Node:
    return {"type": "tuple", "items": list(items)}


def _key(parameter: str, **names: Any) -> Node:
    return _new("Key", parameter=_new("Parameter", name=parameter), **names)


def _model(
    names: Node, order: Node, blocks: Node, df: Any, marginal: Any, tail_probability: Any
) -> Node:
    """Format 1 told the kinds of model apart by which of its fields were None."""
    require(isinstance(tail_probability, float), "the field 'tail_probability' is not a number")
    dependence = _new("GaussianDependence" if marginal is None else "CopulaDependence", order=order)
    if df is not None:
        dependence = _new("StudentDependence", order=order, df=df)
    components = [c for fit in blocks["items"] for c in fit["arguments"]["components"]["items"]]
    keys = [component["arguments"]["key"]["arguments"] for component in components]
    tailed = [
        k["response"] for k in keys if k["parameter"]["arguments"]["name"] == "upper_tail_scale"
    ]

    def margin(name: str) -> Node:
        if marginal == "shash-gpd":
            return _new(
                "ParetoTailsMargin", tail_probability=tail_probability * (name in tailed), only=0
            )
        return _new(
            {None: "ShiftMargin", "gaussian": "NormalMargin", "shash": "ShashMargin"}[marginal]
        )

    margins = _tuple(map(margin, names["items"]))
    unwarped = {"extents": _tuple([]), "warps_means": False}
    return _new(
        "Model", names=names, fits=blocks, dependence=dependence, margins=margins, **unwarped
    )


def _numeric_margin(
    variable: Node, lower: Any, upper: Any, functions: Any, period: Any, origin: Any
) -> Node:
    require(isinstance(origin, int | float), "the field 'origin' is not a number")
    axis = _new("Interval", variable=variable, lower=lower, upper=upper, period=period)
    if functions is None:
        return _new("LinearBasis", axis=axis, origin=origin)
    return _new("CurveBasis", axis=axis, functions=functions)


def _factor_margin(variable: Node, levels: Node, shares: Node, pooled: Node) -> Node:
    axis = _new("Levels", variable=variable, levels=levels, pooled=pooled, open=False)
    return _new("IndicatorBasis", axis=axis, elsewhere=shares, from_first=False)


_RECORDS: dict[str, Callable[..., Node]] = {
    "Block": lambda **fields: _new("Fit", adjusted_covariance=None, **fields),
    "BoundTerm": lambda margins, **fields: _new(
        "BoundTerm", bases=margins, occupancy=None, **fields
    ),
    "FactorMargin": _factor_margin,
    "Key": _key,
    "NumericMargin": _numeric_margin,
    "Model": _model,
    "Solution": lambda **fields: _new("Solution", residual_df=_INFINITY, **fields),
}


def migrate(node: Node) -> None:
    if node["type"] in _RECORDS:
        node.update(_RECORDS[node["type"]](**node["arguments"]))
    elif node["type"] in _FITTED:
        others, names = node["state"], _FITTED[node["type"]].split()
        state = {name: others.pop(name) for name in names if name in others}
        if state and node["type"] == "CalendarFeatures":  # with tz set, it is not known
            state["_needs_zone"] = bool(state.get("tz_")) and node["arguments"]["tz"] is None
            state["_listed"] = {"type": "list", "items": []}
        node["arguments"] |= dict.fromkeys(_NEW_PARAMETERS.get(node["type"], ()))
        node.update(state=state or None, extras=others, requests=node.get("requests", {}))
