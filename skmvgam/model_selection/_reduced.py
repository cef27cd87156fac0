"""Compare forecasts of totals or peaks, given the rows that they were reduced from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.public.base import JointDistribution, labelled, law_of
from skmvgam._distributions.public.labels import first_reduced_rows, outcomes_for
from skmvgam._input.frames import as_frame, index_of


def reduced_rows(model: Any, y: Any) -> pd.Index | None:
    """Return the first row of each group, if the model is a forecast of groups of the rows of y."""
    return first_reduced_rows(model, y) if isinstance(model, JointDistribution) else None


def on_reduced_rows(
    models: Mapping[str, Any], X: Any, y: Any, missing: str
) -> tuple[dict[str, JointDistribution], pd.DataFrame, pd.DataFrame]:
    """Return the forecasts, and tables with a row for each group. ``X`` keeps each one's first."""
    name, first = next(item for item in models.items() if reduced_rows(item[1], y) is not None)
    values = outcomes_for(first, y, allow_missing=missing == "drop")
    outcomes = pd.DataFrame(values, first.index, first.names)
    plain = {}
    for other, dist in models.items():
        is_same = isinstance(dist, JointDistribution) and dist.index.equals(first.index)
        if is_same and reduced_rows(dist, y) is not None:
            own = pd.DataFrame(outcomes_for(dist, y, allow_missing=True), columns=dist.names)
            is_same = np.allclose(own.reindex(columns=first.names), values, equal_nan=True)
        if not is_same:
            raise ValueError(
                f"{name!r} is a reduction of several rows, such as their total, but {other!r} is "
                "not the same one. Reduce every forecast in the same way."
            )
        plain[other] = labelled(law_of(dist), dist.names, dist.index)

    labels = index_of(X)
    rows = np.full(len(first), -1)
    if labels is not None and labels.is_unique:
        rows = labels.get_indexer(reduced_rows(first, y))
    covariates = as_frame(X).iloc[rows].set_axis(first.index) if (rows >= 0).all() else outcomes[[]]
    return plain, covariates, outcomes
