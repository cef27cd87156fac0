"""Format 2 to format 3. It spells out both formats' names, so that no refactoring changes it."""

from collections.abc import Callable
from typing import Any

from skmvgam._storage.document import Node, new_object


def _step(size: float, zone: str | None) -> Node:
    """In format 2 every step was elapsed time."""
    return new_object("Step", unit="elapsed", size=size, zone=zone)


def _seasons(period: float, count: int, zone: str | None) -> Node:
    """In format 2 every cycle had a fixed length on the local clock."""
    width = new_object("Step", unit="clock", size=period / count, zone=zone)
    return new_object("Seasons", width=width, count=count)


def _layout(**fields: Any) -> Node:
    """Format 2 did not record the columns' ranges."""
    return new_object("Layout", extents={"type": "dict", "items": []}, **fields)


def _persistence(**fields: Any) -> Node:
    return new_object("Persistence", slow={"type": "tuple", "items": []}, **fields)


def _time_grid(step: float, n_slots: int, zone: str | None) -> Node:
    return new_object(
        "TimeGrid", step=_step(step, zone), seasons=_seasons(step * n_slots, n_slots, zone)
    )


def _clock(
    zone: str | None,
    delay_rows: int,
    delay: float,
    step: float,
    period: float,
    n_slots: int,
    **fields: Any,
) -> Node:
    """Format 2 had a delay in rows and one in microseconds, of which one was zero."""
    elapsed = new_object("Duration", months=0, days=0, business_days=0, microseconds=delay)
    return new_object(
        "Clock",
        needs_times=fields["is_timed"],
        step=_step(step, zone),
        delay=delay_rows or elapsed,
        seasons=_seasons(period, n_slots, zone),
        **fields,
    )


# For each record of format 2 that changed, a function from its fields to its node in format 3.
_RECORDS: dict[str, Callable[..., Node]] = {
    "Clock": _clock,
    "Layout": _layout,
    "Persistence": _persistence,
    "TimeGrid": _time_grid,
}
# The parameters that format 3 added to an estimator, with their defaults.
_NEW_PARAMETERS: dict[str, dict[str, Any]] = {
    "CalendarFeatures": {"extra": {"type": "tuple", "items": []}, "stamp": "auto"},
    "GaussianCopulaMarginals": {"shrinkage": None},
    "MCDCovarianceRegressor": {"shrinkage": None},
    "TemporalCopula": {"dependence": None},
}
# What it added to a fitted estimator's state.
_NEW_STATE: dict[str, dict[str, Any]] = {
    "CalendarFeatures": {"_step": None},
    "TemporalCopula": {"_by_lead": None, "_longest_lead": None, "_copula": None},
}


def migrate(node: Node) -> None:
    """Rewrite one object of format 2, in place, as format 3."""
    kind = node["type"]
    if kind in _RECORDS:
        convert = _RECORDS[kind]
        node.update(convert(**node["arguments"]))
    node["arguments"] |= _NEW_PARAMETERS.get(kind, {})
    if node.get("state"):
        node["state"] |= _NEW_STATE.get(kind, {})
