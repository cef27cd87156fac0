"""Read the members of a weather ensemble, or weather years, from one table of covariates."""

from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.frames import as_frame, column_names
from skmvgam._input.time.finding import WithTimes, column_or_level
from skmvgam._utils.arrays import Array, grouped


def split_members(X: Any, ensemble: Any) -> tuple[Any, pd.Index | None]:
    """Return ``X`` without the column or level that ``ensemble`` names, and each row's member."""
    if ensemble is None:
        return X, None
    if X is None:
        raise ValueError("ensemble names a column of X, but X is None.")
    frame = as_frame(WithTimes.of(X).table)
    labels = ensemble
    if not pd.api.types.is_list_like(ensemble):
        labels = column_or_level(frame, ensemble, "ensemble")
        is_other = np.array(column_names(frame)) != str(ensemble)
        X = frame.droplevel(ensemble) if np.all(is_other) else frame.loc[:, is_other]

    members = pd.Index(labels).to_flat_index()
    if len(members) != len(frame) or members.hasnans:
        raise ValueError(f"ensemble must give a member to each of the {len(frame)} rows of X.")
    return X, members


def rows_by_member(members: pd.Index) -> list[Array]:
    """Return the places of each member's rows, in order of the members' first rows."""
    return grouped(members.factorize()[0])


def check_complete(members: pd.Index, positions: Array, labels: pd.Index) -> None:
    """Refuse members that lack rows. ``labels`` are those of the distinct ``positions``."""
    distinct = np.unique(positions)
    for rows in rows_by_member(members):
        is_lacking = ~np.isin(distinct, positions[rows])
        if is_lacking.any():
            raise ValueError(
                f"The member {members[rows].tolist()[0]!r} lacks {is_lacking.sum()} of the "
                f"{len(distinct)} rows that the ensemble has, such as {labels[is_lacking][0]}. "
                "Every member needs the same times: for weather years, those to be forecast."
            )
