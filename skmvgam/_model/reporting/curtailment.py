"""Warn where a logit takes for a plant's size a bound that only cuts its output off."""

import numpy as np

from skmvgam._model.core.observations import Observations

# A bound is tight where the range is under this share of its widest.
_TIGHT = 0.9
# Outcomes must rest on it more often there: by this share of rows, and this many standard errors.
_MORE_OFTEN = 0.03
_CLEAR = 4.0


def curtailment_notes(observed: Observations) -> list[str]:
    """A change of size leaves the share of rows on a bound as it was. A curtailment raises it."""
    notes = []
    for j, transform in enumerate(observed.transforms):
        if not (transform.warp.needs_bounds and transform.columns()):
            continue
        lower, upper = transform.bounds(observed.table)
        widths = (upper - lower)[:, 0]
        is_known = np.isfinite(observed.y[:, j]) & (widths > 0)
        is_tight = widths < _TIGHT * widths[is_known].max(initial=0)
        groups = np.array([is_known & is_tight, is_known & ~is_tight])
        counts = groups.sum(axis=1)
        for side, bound in ((-1, transform.lower), (1, transform.upper)):
            if not isinstance(bound, str) or not counts.all():
                continue
            shares = (groups & (observed.sides_of(j) == side)).sum(axis=1) / counts
            standard_error = np.sqrt((shares * (1 - shares) / counts).sum())
            if shares[0] - shares[1] > max(_MORE_OFTEN, _CLEAR * standard_error):
                notes.append(
                    f"Response {observed.names[j]!r} rests on its bound {bound!r} more often where "
                    "that is tight, as under curtailment. A logit warp takes a bound for the size "
                    "of the plant, and scales the whole forecast by it. If the bound only cuts the "
                    "output off, leave the warp out."
                )
    return notes
