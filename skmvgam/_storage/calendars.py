"""Calendars of the holidays package, which are dicts that fill in as they are asked."""

import datetime
from typing import Any

from skmvgam._input.parameters import import_extra
from skmvgam._storage.document import Node

_OPTIONS = ("subdiv", "observed", "language", "categories", "years", "expand")


def is_calendar(value: Any) -> bool:
    return any(cls.__name__ == "HolidayBase" for cls in type(value).__mro__)


def _as_published(node: Node) -> Any:
    holidays = import_extra("holidays", "holidays")
    if "parts" in node:
        first, *rest = map(calendar_from, node["parts"])
        return sum(rest, first)
    kind = "financial" if node["is_market"] else "countries"
    if node["code"] not in getattr(holidays, f"list_supported_{kind}")():
        raise ValueError(f"no holidays are known for {node['code']!r}")
    make = holidays.financial_holidays if node["is_market"] else holidays.country_holidays
    return make(node["code"], **{name: node["options"][name] for name in _OPTIONS})


def calendar_from(node: Node) -> Any:
    calendar = _as_published(node)
    for day in node["removed"]:
        calendar.pop(datetime.date.fromisoformat(day), None)
    calendar.update({datetime.date.fromisoformat(day): name for day, name in node["added"]})
    return calendar


def calendar_node(calendar: Any) -> Node | None:
    """How to make it again, with the user's own changes; None for a class of the user's own."""
    node: Node = {"type": "calendar"}
    if not type(calendar).__module__.startswith("holidays."):
        return None
    if type(calendar).__name__ == "HolidaySum":
        node["parts"] = [calendar_node(part) for part in calendar.holidays]
        if None in node["parts"]:
            return None
    else:
        options = {name: getattr(calendar, name) for name in _OPTIONS}
        node["options"] = {k: sorted(v) if isinstance(v, set) else v for k, v in options.items()}
        node["is_market"] = hasattr(calendar, "market")
        if not (code := getattr(calendar, "market", None) or getattr(calendar, "country", None)):
            return None
        node["code"] = code
    published = _as_published(node)
    for year in calendar.years:
        published.get(datetime.date(year, 1, 1))
    own, others = dict(calendar), dict(published)
    added = [[day.isoformat(), name] for day, name in own.items() if day not in others]
    removed = [day.isoformat() for day in others if day not in own and day.year in calendar.years]
    return node | {"added": added, "removed": removed}
