"""Calendars of the holidays package, which are dicts that fill in as they are asked."""

import datetime
from copy import deepcopy
from inspect import signature
from typing import Any

from skmvgam._input.parameters import import_extra
from skmvgam._storage.document import Node

# The arguments of a calendar that are stored. It has an attribute of the same name for each.
_OPTIONS = ("subdiv", "observed", "language", "categories", "years", "expand")
# In this many years, every date falls on a weekend at least once.
_YEARS_COMPARED = 8


def is_calendar(value: Any) -> bool:
    """Tell a calendar by the name of its base class, without importing the holidays package."""
    return any(cls.__name__ == "HolidayBase" for cls in type(value).__mro__)


def _own_option_names(calendar: Any) -> list[str]:
    """The arguments that only this country's class has, such as Norway's ``include_sundays``."""
    parameters = signature(type(calendar).__init__).parameters
    return [name for name in parameters if name not in _OPTIONS and name in vars(calendar)]


def _as_published(node: Node) -> Any:
    """Return a node's calendar as the holidays package makes it, before the node's own changes."""
    holidays = import_extra("holidays", "holidays")
    if "parts" in node:
        first, *rest = map(calendar_from, node["parts"])
        return sum(rest, start=first)

    if node["is_market"]:
        supported = holidays.list_supported_financial()
        make = holidays.financial_holidays
    else:
        supported = holidays.list_supported_countries()
        make = holidays.country_holidays
    code = node["code"]
    if code not in supported:
        raise ValueError(f"no holidays are known for {code!r}")
    options = {name: node["options"][name] for name in _OPTIONS}
    calendar = make(code, **options)
    own_options = node.get("own_options")
    if not own_options:
        return calendar
    if not set(own_options) <= set(_own_option_names(calendar)):
        raise ValueError(f"the calendar of {code!r} has an unknown option")
    return type(calendar)(**options, **own_options)


def calendar_from(node: Node) -> Any:
    """Return the calendar that a node describes, with the days that the user removed or added."""
    calendar = _as_published(node)
    for text in node["removed"]:
        day = datetime.date.fromisoformat(text)
        calendar.pop(day, None)
    added = {datetime.date.fromisoformat(text): name for text, name in node["added"]}
    calendar.update(added)
    return calendar


def _published_node(calendar: Any) -> Node | None:
    """Return what `_as_published` needs, or None if the holidays package cannot make it again."""
    cls = type(calendar)
    if not cls.__module__.startswith("holidays."):
        return None
    if cls.__name__ == "HolidaySum":
        parts = [calendar_node(part) for part in calendar.holidays]
        if None in parts:
            return None
        return {"type": "calendar", "parts": parts}

    options = {}
    for name in _OPTIONS:
        value = getattr(calendar, name)
        options[name] = sorted(value) if isinstance(value, set) else value
    is_market = hasattr(calendar, "market")
    code = getattr(calendar, "market", None) or getattr(calendar, "country", None)
    if not code:
        return None
    own_options = {name: getattr(calendar, name) for name in _own_option_names(calendar)}
    return {
        "type": "calendar",
        "options": options,
        "own_options": own_options,
        "is_market": is_market,
        "code": code,
    }


def _agree_in_other_years(calendar: Any, published: Any) -> bool:
    """Whether both would mark the same days in years that the user's has not yet filled in."""
    latest = max(calendar.years, default=datetime.date.today().year)
    years = range(latest + 1, latest + 1 + _YEARS_COMPARED)
    marked = []
    for each in map(deepcopy, (calendar, published)):
        for year in years:
            each.get(datetime.date(year, 1, 1))
        marked.append({day for day in each if day.year in years})
    changed = set(calendar) ^ set(published)
    return marked[0] ^ marked[1] <= changed


def calendar_node(calendar: Any) -> Node | None:
    """Return a node that says how to make a calendar again, with the user's own changes.

    The result is None for a class of the user's own, or one whose rules have been changed.
    """
    node = _published_node(calendar)
    if node is None:
        return None

    # Asking for one day makes a calendar fill in that whole year.
    published = _as_published(node)
    for year in calendar.years:
        published.get(datetime.date(year, 1, 1))

    if not _agree_in_other_years(calendar, published):
        return None

    # Plain dicts do not fill in further years while they are compared.
    own_days = dict(calendar)
    published_days = dict(published)
    added = []
    for day, name in own_days.items():
        if day not in published_days:
            added.append([day.isoformat(), name])
    removed = []
    for day in published_days:
        if day not in own_days and day.year in calendar.years:
            removed.append(day.isoformat())
    return node | {"added": added, "removed": removed}
