"""Format 3's forecasters and trackers, to format 4: with names for what their arrays hold."""

from collections.abc import Callable

import numpy as np

from skmvgam._storage import format3_settings as old
from skmvgam._storage import pool_of_one
from skmvgam._storage.document import Node, new_object, new_tuple
from skmvgam._utils.arrays import Array

# For each record whose words changed, its new name and those of its fields.
_RENAMED: dict[str, tuple[str, dict[str, str]]] = {
    "Alarm": ("BreakDetector", {}),
    "Cells": ("WindowCells", {}),
    "Covariates": ("Covariates", {"doubt": "error"}),
    "Centre": ("Centre", {"n_rows": "n_training_rows"}),
    "Doubt": ("ImputationError", {}),
    "ErrorScreen": ("ErrorScreen", {"alarms": "detectors"}),
    "ErrorTracker": (
        "ErrorTracker",
        {"guides": "components", "shifts": "mean", "widths": "spread", "noticed": "faults"},
    ),
    "ForecastModel": ("ForecastModel", {"foresight": "mean_model", "of_doubts": "of_imputation"}),
    "Foresight": ("MeanModel", {}),
    "Guides": ("Components", {}),
    "Jump": ("Break", {}),
    "KnownAhead": ("KnownAhead", {"guides": "components", "signs": "nowcasts"}),
    "Learnt": ("NormalEquations", {}),
    "Ledger": ("ForecasterState", {"sheet": "rows", "noticed": "faults", "memory": "correction"}),
    "Memory": ("CorrectionState", {"learnt": "equations"}),
    "Noticed": ("FaultState", {"jumps": "breaks"}),
    "Record": ("CalibrationSums", {}),
    "Rhythm": ("TimeScales", {"pace": "time_unit"}),
    "Sheet": ("LatestRows", {}),
    "Shifts": ("MeanCorrection", {}),
    "Widths": ("SpreadCorrection", {}),
    "Window": ("Window", {"rhythm": "scales"}),
}
# The fields that follow from the others.
_DROPPED = {
    "Corrector": ("memory", "period", "coefficients"),
    "Sheet": ("seasons", "days", "foreseen"),
}
# The records that only gained their settings.
_SETTINGS = {
    "Alarm": "BreakSettings",
    "Correlations": "CorrelationSettings",
    "Floors": "FloorSettings",
}


def _rekey(owner: Node, keys: dict[str, old.Key]) -> None:
    fields = owner["arguments"]
    totals = [(keys[name], node) for name, node in fields["totals"]["items"]]
    fields["totals"] = old.all_totals(totals)


def _keys_of_errors(scales: Node) -> dict[str, old.Key]:
    fields = scales["arguments"]
    return old.keys_of_errors(fields["time_unit"], len(fields["n_seasons"]["items"]))


def _set(node: Node, **fields: object) -> None:
    node["arguments"] |= new_object("", **fields)["arguments"]


def _array(node: Node, name: str) -> Array:
    return np.asarray(node["arguments"][name]["values"])


def _screen(node: Node) -> None:
    """Its means were fitted without the readings that they could have accounted for."""
    unknown = np.nan * _array(node, "units")
    _set(node, usual_means=unknown)
    _set(node["arguments"]["run_limits"], ceilings=unknown)


def _sheet(node: Node) -> None:
    given = np.hstack([_array(node, "outcomes"), _array(node, "covariates")])
    _set(node, codes=np.nan * given)


def _record(node: Node) -> None:
    _set(node, sums=_array(node, "sums")[None], weights=_array(node, "weights")[None])


def _spread(node: Node) -> None:
    n_series = len(node["arguments"]["names"]["items"])
    _set(node, is_plainer=np.zeros(n_series, dtype=bool))


def _no_constraints(model: Node, d: int) -> None:
    """It had only the bounds that it was given, and its file cannot show an identity."""
    infinite = np.full(d, np.inf)
    bounds = new_object(
        "InferredBounds",
        is_inferred=np.zeros(d, dtype=bool),
        lower=-infinite,
        upper=infinite,
        near_zero=-infinite,
        room=2.0,
    )
    identities = new_object(
        "Identities",
        derived=np.zeros(0, dtype=int),
        weights=np.zeros((0, d)),
        tolerances=np.zeros(0),
        n_failures=1,
        n_latest=1,
    )
    _set(model, bounds=bounds, identities=identities, set_aside=new_tuple([]))


def _checkpoints(node: Node) -> None:
    fields = node["arguments"]
    fields |= old.checkpoints(fields["short"])["arguments"]


def _components(node: Node) -> None:
    node["arguments"]["by_season"] = None


def _row_calendar(node: Node) -> None:
    node["arguments"]["own"] = new_tuple([])
    node["arguments"]["recurring"] = new_tuple([])


def _timetable(node: Node) -> None:
    node["arguments"]["open_days"] = 14


def _covariates(node: Node) -> None:
    fields = node["arguments"]
    fields["settings"] = old.settings("CovariateSettings", time_unit=fields.pop("pace"))
    fields["finds_codes"] = True


def _ledger(node: Node) -> None:
    fields = node["arguments"]
    fields["calibration"] = fields["correction"]["arguments"].pop("record")
    unknown = np.nan * _array(fields["faults"], "levels")
    fields["extremes"] = new_object("Extremes", lowest=unknown, highest=unknown)


def _forecast_model(node: Node) -> None:
    """The horizon was a number of steps, of which none was closed."""
    fields = node["arguments"]
    mean_model = fields["mean_model"]["arguments"]
    nothing = np.zeros(0, dtype=int)
    opening = new_object(
        "Opening", cycles=nothing, slots=nothing, settings=old.settings("OpeningSettings")
    )
    fields["n_leads"] = fields["horizon"]
    fields["horizon"] = new_object(
        "Horizon", length=fields["n_leads"], opening=opening, calendar=mean_model["calendar"]
    )

    _no_constraints(node, d=len(mean_model["names"]["items"]))

    centre = fields["centre"]["arguments"]
    scales = centre.pop("rhythm")
    components = ["covariates", "season", "days", "changes"]
    nowcasts = ["now", "held"] if any(mean_model["nowcasts"]["items"]) else []
    centre["corrector"]["arguments"] |= {
        "feature_set": old.feature_set(scales, components, nowcasts),
        "settings": old.settings("RegressionSettings"),
    }
    fields["calibration"] = new_object(
        "Calibration",
        settings=old.settings("CalibrationSettings", time_unit=scales["arguments"]["time_unit"]),
        in_training=fields.pop("in_training"),
    )


def _forecaster(node: Node) -> None:
    """The keys of its running means depend on the scales of time, which the model has."""
    node["arguments"] |= {"experts": "additive", "screen": True}
    if not node["state"]:
        return
    node["state"]["_state"] = state = node["state"].pop("_ledger")
    centre = node["state"]["_model"]["arguments"]["centre"]["arguments"]
    scales = centre["corrector"]["arguments"]["feature_set"]["arguments"]["scales"]
    time_unit = scales["arguments"]["time_unit"]
    _rekey(state["arguments"]["correction"], _keys_of_errors(scales))
    _rekey(state["arguments"]["rows"], old.keys_of_covariates(time_unit))
    pool_of_one.add_to(node["state"]["_model"], state, scales)


def _tracker(node: Node) -> None:
    fields = node["arguments"]
    scales = fields["window"]["arguments"]["scales"]
    if spread := fields["spread"]:
        spread["arguments"]["settings"] = old.spread_settings()
        _rekey(spread, old.keys_of_sizes(scales["arguments"]["time_unit"]))
    if fields["mean"] is None:
        return
    mean = fields["mean"]["arguments"]
    chosen = fields["components"]["arguments"]["chosen"]["values"]
    mean["corrector"]["arguments"] |= {
        "feature_set": old.feature_set(scales, old.term_names(chosen.tolist()), []),
        "settings": old.tracker_regression(),
    }
    mean["state"] = new_object(
        "CorrectionState",
        start=mean.pop("start"),
        totals=mean.pop("totals"),
        equations=mean.pop("learnt"),
    )
    _rekey(mean["state"], _keys_of_errors(scales))


_CHANGES: dict[str, Callable[[Node], None]] = {
    "Checkpoints": _checkpoints,
    "Covariates": _covariates,
    "ErrorScreen": _screen,
    "ErrorTracker": _tracker,
    "ForecastModel": _forecast_model,
    "Forecaster": _forecaster,
    "Guides": _components,
    "Ledger": _ledger,
    "Record": _record,
    "RowCalendar": _row_calendar,
    "Sheet": _sheet,
    "Spread": _spread,
    "Timetable": _timetable,
}


def migrate(node: Node) -> None:
    """Rewrite one object of format 3, in place, if it is part of a forecaster or a tracker."""
    kind = node["type"]
    fields = node["arguments"]
    node["type"], names = _RENAMED.get(kind, (kind, {}))
    for name, new_name in names.items():
        fields[new_name] = fields.pop(name)
    for name in _DROPPED.get(kind, ()):
        del fields[name]
    if kind in _SETTINGS:
        fields["settings"] = old.settings(_SETTINGS[kind])
    if kind in _CHANGES:
        _CHANGES[kind](node)
