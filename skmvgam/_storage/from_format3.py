"""Format 3 to format 4. It spells out both formats' names, so that no refactoring changes it.

Where a default or a word has changed its meaning, the old one is written out. So a model keeps the
settings that it was fitted with, also when it is cloned and fitted again.
"""

from collections.abc import Callable

from skmvgam._storage import from_format3_online, from_kalman_tracker
from skmvgam._storage.document import Node, new_object

_HOUR = 3_600_000_000
_DAY = 24 * _HOUR


def _default_estimator() -> Node:
    """What ``estimator=None`` stood for."""
    node = new_object(
        "MCDCovarianceRegressor",
        mean=None,
        variance="auto",
        dependence="1",
        dependence_band=None,
        family="gaussian",
        joint=False,
        mean_cv=None,
        order=None,
        warp=None,
        shrinkage=None,
        handle_unknown="error",
        missing="raise",
        max_iter=200,
        warm_start=False,
        n_jobs=None,
        verbose=0,
    )
    return node | {"state": None, "extras": {}, "requests": {}}


def _two_stage(node: Node) -> None:
    """``mean_cv="auto"`` gave a formula no folds. A regressor's are as they were."""
    arguments = node["arguments"]
    mean = arguments["mean"]
    is_regressor = isinstance(mean, dict) and mean["type"] != "dict"
    if arguments["mean_cv"] == "auto" and not is_regressor:
        arguments["mean_cv"] = None


def _mean_gam(node: Node) -> None:
    node["arguments"]["shrinkage"] = None


def _wrapper(node: Node) -> None:
    if node["arguments"]["estimator"] is None:
        node["arguments"]["estimator"] = _default_estimator()


def _adaptive(node: Node) -> None:
    """Between rows under a day apart, a delay of whole days was elapsed time."""
    _wrapper(node)
    arguments = node["arguments"]
    if not node["state"]:
        return
    clock = node["state"]["_clock"]["arguments"]
    # It kept none of its rows' covariates, so only later rows can be corrected.
    node["state"]["_open_rows"] = new_object("OpenRows", closed=clock["last"], rows=None)
    for tracker in node["state"]["_trackers"]["items"]:
        if tracker["type"] == "Tracker":
            from_kalman_tracker.migrate(tracker, has_issues=clock["issued"] is not None)
    if isinstance(arguments["delay"], int):
        return
    elapsed = clock["delay"]["arguments"]["microseconds"]
    if elapsed and not elapsed % _DAY and clock["step"]["arguments"]["size"] < _DAY:
        arguments["delay"] = f"{elapsed / _HOUR:.0f}h"


def _clock(node: Node) -> None:
    """The earlier rows' times served only a delay that counted rows."""
    fields = node["arguments"]
    recent = fields.pop("recent")["values"]
    if recent.ndim != 1 or recent.dtype != float or type(fields.pop("needs_times")) is not bool:
        raise ValueError("a Clock has a field of the wrong type")
    fields["latest"] = float(recent[-1])


def _calendar_features(node: Node) -> None:
    """Every weekend was Saturday and Sunday, and a country had only its own list of holidays."""
    state = node["state"]
    if not state:
        return
    stamp, step = node["arguments"]["stamp"], state["_step"]
    is_month_end = step is not None and step["arguments"]["unit"] == "month end"
    stamps_end = stamp == "end" or (stamp == "auto" and is_month_end)
    state |= {"_stamps_end": stamps_end, "_country": None, "_weekend_end": None}


def _table_layout(node: Node) -> None:
    node["arguments"]["offset"] = None


_CHANGES: dict[str, Callable[[Node], None]] = {
    "AdaptiveRegressor": _adaptive,
    "BoostingEffectSelector": _wrapper,
    "CalendarFeatures": _calendar_features,
    "Clock": _clock,
    "GaussianCopulaMarginals": _two_stage,
    "MCDCovarianceRegressor": _two_stage,
    "MeanGAMRegressor": _mean_gam,
    "TableLayout": _table_layout,
}


def migrate(node: Node) -> None:
    """Rewrite one object of format 3, in place, as format 4."""
    if change := _CHANGES.get(node["type"]):
        change(node)
    else:
        from_format3_online.migrate(node)
