"""Notice times that are in no form that is read, so that their rows are never merely counted.

Nothing here reads a time. It only says what the table holds, and which line of pandas converts it.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.frames import as_frame, index_of
from skmvgam._utils.silence import ignoring_warnings

# A column is judged by this many of its distinct values, and fewer than the second are mere levels.
_SAMPLE = 200
_FEWEST_TIMES = 8
_YEAR = re.compile(r"(?<![\d.,])(19|20)\d\d(?![\d,])")
_NUMBER_OR_CLOCK = re.compile(r"\s*[-+]?\d+([.,]\d+|(:\d\d)+)?\s*")
# Whole numbers such as 20240131, by their number of digits.
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEARS = (1900, 2100)
# Whole minutes since 1970, from 1989 to 2096; and a spreadsheet's days since 1899, over as long.
_UNIX_SECONDS = (6e8, 4e9)
_UNIX_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SPREADSHEET_DAYS = (32_000, 72_000)
_PARTS_OF_A_YEAR = {"quarter", "week", "doy", "dayofyear", "day_of_year"}
_NAMES_A_TIME = re.compile(r"(?<![a-z])(date|time|datetime|timestamp|day|ds)(?![a-z])", re.I)
_WORD = re.compile("[A-Za-zÀ-ÿ]+")


def _sample(values: pd.Series | pd.Index) -> pd.Series:
    """Distinct values from the first to the last, where a row of totals or of units would be."""
    known = values.dropna()
    distinct = pd.Series((known if known.dtype.kind in "iuf" else known.astype(str)).unique())
    places = np.linspace(0, len(distinct) - 1, min(len(distinct), _SAMPLE))
    return distinct.iloc[places.astype(int)]


def _resembles_date(text: str) -> bool:
    if _NUMBER_OR_CLOCK.fullmatch(text) or not re.search(r"\d", text):
        return False
    # One word may be a month in any language.
    if _YEAR.search(text) and len(_WORD.findall(text)) <= 1:
        return True
    with ignoring_warnings(Warning):
        return not pd.isna(pd.to_datetime(text, errors="coerce"))


def _numbers_format(numbers: pd.Series, name: Any) -> str | None:
    """The arguments of ``pandas.to_datetime`` for numbers that can only be times."""
    is_named = bool(_NAMES_A_TIME.search(str(name)))
    if is_named and numbers.between(*_SPREADSHEET_DAYS).all():
        return "unit='D', origin='1899-12-30'"
    for unit, in_second in _UNIX_UNITS.items():
        seconds = numbers / in_second
        if seconds.between(*_UNIX_SECONDS).all() and (is_named or (seconds % 60 == 0).all()):
            return f"unit={unit!r}"
    if not (numbers % 1 == 0).all():
        return None

    digits = numbers.map(int).astype(str)
    form = _DIGITS.get(digits.str.len().min())
    if form and pd.to_datetime(digits, format=form, errors="coerce").dt.year.between(*_YEARS).all():
        return f"format={form!r}"
    is_week = (numbers // 100).between(*_YEARS) & (numbers % 100).between(1, 53)
    if is_week.all():
        return "format=..."
    return None


def _problem(values: pd.Series | pd.Index, name: Any, code: str) -> str | None:
    """What is wrong with a column that holds times, and its mend. ``code`` is its expression."""
    if isinstance(values.dtype, pd.IntervalDtype):
        if values.dtype.subtype.kind != "M":
            return None
        return f"intervals of time. Use their starts: {code} = pandas.IntervalIndex({code}).left"
    sample = _sample(values)
    if len(sample) < _FEWEST_TIMES or values.dtype.kind in "mc":
        return None

    if values.dtype.kind not in "iuf":
        texts = sample.astype(str)
        is_date = texts.map(_resembles_date) | texts.str.fullmatch(r"(19|20)\d{4}(\d\d)*")
        if is_date.mean() <= 0.5:
            return None
        if not is_date.all():
            stray = texts[~is_date].iloc[0]
            return (
                f"dates, but also values such as {stray!r}. Keep the rows where {code} != "
                f"{stray!r}, and then: {code} = pandas.to_datetime({code}, format=...)"
            )
        arguments: str | None = "format=..."
    else:
        arguments = _numbers_format(sample, name)
    return arguments and (
        f"dates such as {str(sample.iloc[0])!r}, in a form that could be misread. Convert them: "
        f"{code} = pandas.to_datetime({code}, {arguments})"
    )


def _are_years_out_of_turn(index: pd.Index) -> bool:
    """Consecutive years may as well be counted."""
    if index.dtype.kind not in "iu" or len(index) < _FEWEST_TIMES:
        return False
    is_meant = "year" in str(index.name).lower() or index.is_monotonic_decreasing
    return bool(is_meant and index.isin(range(*_YEARS)).all() and (np.diff(index) != 1).any())


def _problems(table: Any, what: str) -> Iterator[str]:
    frame, index = as_frame(table, "y"), index_of(table)
    if isinstance(index, pd.MultiIndex):
        first = index.levels[0]
        if first.name is None and first.dtype.kind in "iu" and first.isin(range(*_YEARS)).all():
            yield f"The index of {what} has dates in parts. Join them with pandas.to_datetime"
        frame = frame.reset_index(allow_duplicates=True)
    elif isinstance(index, pd.TimedeltaIndex):
        yield f"The index of {what} has durations. Add their start: {what}.index += start"
    elif index is not None and _are_years_out_of_turn(index):
        yield (
            f"The index of {what} has years that are not consecutive. Convert them: "
            f"{what}.index = pandas.to_datetime({what}.index, format='%Y')"
        )
    elif index is not None and (problem := _problem(index, index.name, f"{what}.index")):
        yield f"The index of {what} has {problem}"

    for name, values in frame.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            continue
        if problem := _problem(values, name, f"{what}[{name!r}]"):
            yield f"Column {name!r} of {what} has {problem}"

    by_meaning = {str(name).lower(): name for name in frame.columns}
    of_year = sorted(by_meaning.keys() & _PARTS_OF_A_YEAR)
    if "year" in by_meaning and of_year and "month" not in by_meaning:
        yield (
            f"{what} has its dates as a year and a {of_year[0]}. Join them as text, and make that "
            "the index with pandas.to_datetime(..., format=...)"
        )
    parts = [by_meaning[part] for part in ("year", "month", "day", "hour") if part in by_meaning]
    if {"year", "month"} <= by_meaning.keys():
        first_day = ".assign(day=1)" * ("day" not in by_meaning)
        joined = f"pandas.to_datetime({what}.reset_index()[{parts!r}]{first_day})"
        yield f"{what} has its dates in parts. Join them: {what}.index = {joined}"


def check_no_unread_times(table: Any, what: str) -> None:
    """Refuse a table in which no times were found, if it seems to have some after all."""
    for problem in _problems(table, what):
        raise ValueError(
            f"{problem}. If those are not the rows' times, leave them out, or make them levels "
            "with astype('category')."
        )
