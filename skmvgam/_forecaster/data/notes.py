"""What a forecaster tells its user of values that are missing or absurd."""

from collections.abc import Sequence

import numpy as np

from skmvgam._input.names import listing
from skmvgam._utils.arrays import Array


def missing_notes(is_missing: Array, names: tuple[str, ...], rows: str) -> list[str]:
    """Name the covariates that are flagged in any row of ``is_missing``, ``(n, c)``."""
    if not is_missing.any():
        return []
    lacking = np.array(names)[is_missing.any(axis=0)]
    n_lacking = is_missing.any(axis=1).sum()
    return [
        f"The covariate(s) {listing(lacking)} are missing or unknown in {n_lacking} of "
        f"{len(is_missing)} {rows}. They are forecast there from their earlier values, and the "
        "model allows for that doubt. If a blank amount means none, use fillna(0)."
    ]


def absurd_outcome_notes(names: Sequence[str], values: Array, is_absurd: Array) -> list[str]:
    """Name each series that has flagged ``values``, ``(n, d)``."""
    notes = []
    for name, outcomes, flags in zip(names, values.T, is_absurd.T, strict=True):
        absurd = outcomes[flags]
        if len(absurd):
            notes.append(
                f"The series {name!r} has {len(absurd)} outcome(s) too far from the others to be "
                f"believed, such as {absurd[0]:g}. Nothing is learnt from them."
            )
    return notes


def code_notes(names: Sequence[str], codes: Array, rows: str) -> list[str]:
    """Name each covariate that has ``codes``, which are ``(n, c)`` and NaN elsewhere."""
    notes = []
    for name, column in zip(names, codes.T, strict=True):
        found = column[~np.isnan(column)]
        if len(found):
            notes.append(
                f"The covariate {name!r} is absurd in {len(found)} {rows}, where it has a code "
                f"such as {found[0]:g}. They are taken as missing."
            )
    return notes
