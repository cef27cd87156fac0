"""A record of the values that nothing is learnt from, and why."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, stored

CODE = "code"
PADDING = "before the start"
STUCK = "stuck"
DEAD = "near zero"
ABSURD = "absurd"


class Decoded(NamedTuple):
    """Some values, with the codes for "no value" taken out. Each is NaN where the other is not."""

    values: Array
    codes: Array

    @classmethod
    def of(cls, values: Array, is_code: Array) -> "Decoded":
        return cls(
            values=np.where(is_code, np.nan, values),
            codes=np.where(is_code, values, np.nan),
        )


@stored("SetAside")
class SetAside(NamedTuple):
    """The values of one series or covariate that are set aside for one reason."""

    column: str
    reason: str
    positions: Annotated[Array, Shape("i", ("m",))]
    values: Annotated[Array, floats("m")]


def set_aside(
    reason: str, names: Sequence[str], values: Array, flags: Array | bool = True, start: int = 0
) -> list[SetAside]:
    """Return a record for each column of ``values``, ``(n, k)``, that has flagged numbers."""
    flags = flags & ~np.isnan(values)
    records = []
    for name, column, is_flagged in zip(names, values.T, flags.T, strict=True):
        if not is_flagged.any():
            continue
        positions = start + np.flatnonzero(is_flagged)
        records.append(SetAside(name, reason, positions, column[is_flagged]))
    return records
