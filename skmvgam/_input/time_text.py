"""Text that can be only one time."""

import re

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_YEAR = r"(?P<year>\d{4})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = [
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
    rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME}[-/, ]*{_YEAR}",
    rf"{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}",
]
_CLOCK = (
    r"(?:(?:,? +|T)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?|(?= ?[ap]m))"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [re.compile(date + _CLOCK, re.IGNORECASE) for date in _DATES]


def as_iso(text: str) -> tuple[str, int] | None:
    """ISO 8601 text and the days to add, since 24:00 ends its day; or None."""
    matches = (form.fullmatch(text.strip()) for form in _FORMS)
    found = next(filter(None, matches), None)
    if found is None:
        return None
    name = found["month"].lower()
    month = int(name) if name.isdigit() else _MONTH_NUMBERS.get(name)
    if month is None:
        return None

    hour = int(found["hour"] or 0)
    if found["half"]:
        if not 1 <= hour <= 12:
            return None
        hour %= 12
        if found["half"].lower() == "pm":
            hour += 12
    minutes = found["rest"] or ":00"
    ends_day = hour == 24 and not minutes.strip(":0.")
    if ends_day:
        hour = 0

    zone = found["zone"] or ""
    if zone.isalpha():
        zone = "Z"
    date = f"{found['year']}-{month:02d}-{int(found['day']):02d}"
    return f"{date}T{hour:02d}{minutes}{zone}", int(ends_day)
