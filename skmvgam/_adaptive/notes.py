"""What a user is told of faulty readings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from skmvgam._utils.arrays import Array


def stuck_meter_notes(
    names: Sequence[str], readings: Array, is_stuck: Array, label: Callable[[int], Any]
) -> list[str]:
    """Name each series that has flagged ``readings``, ``(n, d)``. ``label`` names a row."""
    notes = []
    stuck_series = np.flatnonzero(is_stuck.any(axis=0))
    for j in stuck_series.tolist():
        rows = np.flatnonzero(is_stuck[:, j]).tolist()
        notes.append(
            f"The meter of {names[j]!r} looks stuck in {len(rows)} row(s) from {label(rows[0])} to "
            f"{label(rows[-1])}, where it last reads {readings[rows[-1], j]:g}. Nothing is learnt "
            "from those rows, and while it is stuck the forecast allows for its staying so."
        )
    return notes
