"""Format 1 to format 2. It spells out both formats' names, so that no refactoring changes it."""

from collections.abc import Callable
from typing import Any

from skmvgam._storage.document import Node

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


def _new(kind: str, **arguments: Any) -> Node:
    return {"type": kind, "arguments": arguments}


def _model(names: Node, order: Node, blocks: Node, **rest: Any) -> Node:
    return _new("Model", names=names, order=order, fits=blocks, **rest)


_RECORDS: dict[str, Callable[..., Node]] = {
    "Block": lambda **fields: _new("Fit", **fields),
    "Model": _model,
}


def migrate(node: Node) -> None:
    if node["type"] in _RECORDS:
        node.update(_RECORDS[node["type"]](**node["arguments"]))
    elif node["type"] in _FITTED:
        others, names = node["state"], _FITTED[node["type"]].split()
        state = {name: others.pop(name) for name in names if name in others}
        node.update(state=state or None, extras=others, requests=node.get("requests", {}))
