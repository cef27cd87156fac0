"""Text that can be only one time."""

import re

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_YEAR, _DAY, _NAME = (
    r"(?P<year>\d{4})",
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    r"(?P<month>[a-z]{3,9})\.?",
)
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
    found = next(filter(None, (form.fullmatch(text.strip()) for form in _FORMS)), None)
    if found is None:
        return None
    month = (
        int(found["month"])
        if found["month"].isdigit()
        else _MONTH_NUMBERS.get(found["month"].lower())
    )
    hour, rest, zone = int(found["hour"] or 0), found["rest"] or ":00", found["zone"] or ""
    if month is None or (found["half"] and not 1 <= hour <= 12):
        return None
    hour = hour % 12 + 12 * (found["half"].lower() == "pm") if found["half"] else hour
    ends_day = hour == 24 and not rest.strip(":0.")
    clock = f"{0 if ends_day else hour:02d}{rest}{'Z' if zone.isalpha() else zone}"
    return f"{found['year']}-{month:02d}-{int(found['day']):02d}T{clock}", int(ends_day)
