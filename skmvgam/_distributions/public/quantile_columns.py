"""Read the names that forecasting libraries give to their columns of quantiles."""

import re
from typing import Any, NamedTuple

import numpy as np

_NUMBER = r"(?P<number>\d*\.?\d+(e-\d+)?)"
# Nixtla's, in per cent: "ETS-lo-80" and "TimeGPT-q-10".
_NIXTLA = re.compile(rf"(?P<owner>.+)-(?P<kind>lo|hi|q)-{_NUMBER}")
# This package's "q0.1", Chronos' "0.1", and darts' "load_q0.10" and "load_0.1".
_PLAIN = re.compile(rf"((?P<owner>.+?)_)??q?_?{_NUMBER}")


class QuantileColumn(NamedTuple):
    #: The series or the model that it belongs to, or "" if its name does not say.
    owner: str
    #: NaN for a column that has no quantiles.
    level: float
    is_of_model: bool = False


def _end_of_interval(coverage: float, is_lower: bool) -> float:
    if is_lower:
        return (1 - coverage) / 2
    return (1 + coverage) / 2


def _read(label: Any) -> QuantileColumn:
    """Return what a column's name says, with a level that may be any number."""
    if isinstance(label, tuple):
        # sktime's are (series, level), and (series, coverage, "lower").
        owner, *rest = label
        level = _read(rest[0]).level
        if len(rest) > 1:
            level = _end_of_interval(level, rest[1] == "lower")
        return QuantileColumn(str(owner), level)

    label = str(label)
    if label.endswith("-median"):
        model = label.removesuffix("-median")
        return QuantileColumn(model, 0.5, is_of_model=True)
    if found := _NIXTLA.fullmatch(label):
        kind = found["kind"]
        level = float(found["number"]) / 100
        if kind != "q":
            level = _end_of_interval(level, is_lower=kind == "lo")
        return QuantileColumn(found["owner"], level, is_of_model=True)
    if found := _PLAIN.fullmatch(label):
        level = float(found["number"])
        return QuantileColumn(found["owner"] or "", level)
    return QuantileColumn("", np.nan)


def quantile_column(label: Any) -> QuantileColumn:
    """Return what a column's name says. Its level is rounded, so that equal ones are equal."""
    column = _read(label)
    level = np.nan
    if 0 < column.level < 1:
        level = round(column.level, 12)
    return column._replace(level=level)
