"""What every score does: match the outcomes, score each row or group, and average."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.paths.base import Paths
from skmvgam._distributions.public.base import law_of
from skmvgam._distributions.public.labels import groups_of, outcomes_for, row_labels_of
from skmvgam._distributions.public.paths import PathDistribution, as_rows, paths_of
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._input.parameters import check_choice, check_integer, random_generator
from skmvgam._input.responses import read_weights
from skmvgam._utils.arrays import Array, average_rows

_Score = Callable[[Array, Law], Array]


def in_blocks(score: _Score, width: int) -> _Score:
    """Apply a score to blocks of rows, given its work array's size for one row."""

    def blocked(y: Array, law: Law) -> Array:
        return np.concatenate([score(y[rows], block) for rows, block in law.blocks(width)])

    return blocked


class Sampler:
    """Seeded draws for one call of a score."""

    def __init__(self, n_samples: int, random_state: Any) -> None:
        check_integer("n_samples", n_samples, 2)
        self._size, self._rng = n_samples, random_generator(random_state)

    def of_rows(self, law: Law) -> Array:
        return law.scenarios(self._size, self._rng)

    def of_path(self, y: Array, paths: Paths) -> tuple[Array, Array]:
        """The observed outcomes and their draws, as if they were the responses of one row."""
        seen = ~np.isnan(y)
        return y[seen][None], paths.draw(self._size, self._rng)[seen][None]


class Scoring:
    """The arguments that all scores share."""

    def __init__(self, y: Any, dist: Any, missing: str, per_row: bool, sample_weight: Any) -> None:
        self._dist = dist if isinstance(dist, PathDistribution) else as_rows(dist, "A score")
        check_choice("missing", missing, ("raise", "drop"))
        self._y, self._per_row = outcomes_for(dist, y, missing == "drop"), per_row
        self._weights = read_weights(sample_weight, len(dist), row_labels_of(dist))

    @property
    def is_finite(self) -> bool:
        """Whether the forecast is a given set of scenarios."""
        return not self.is_of_paths(None) and isinstance(self._law, EmpiricalLaw)

    @property
    def _law(self) -> Law:
        return law_of(as_rows(self._dist, "A score"))

    def is_of_paths(self, by: Any) -> bool:
        return by is not None or isinstance(self._dist, PathDistribution)

    def _report(self, values: Array, weights: Array) -> Any:
        return values if self._per_row else average_rows(values, weights)

    def of_rows(self, score: _Score) -> Any:
        return self._report(score(self._y, self._law), self._weights)

    def of_groups(self, score: Callable[[Array, Paths], float], by: Any) -> Any:
        groups = groups_of(self._dist, by)[0]
        values = paths_of(self._dist).score_groups(self._y, groups, score)
        return self._report(values, np.array([self._weights[rows].mean() for rows in groups]))

    def of_margins(self, score: _Score, per_response: bool, averaged: bool = False) -> Any:
        """Sum or average a score over each row's observed responses, or keep them apart."""
        y, law, observed = self._y, self._law, np.isfinite(self._y)
        values = np.where(observed, score(law.usual(y), law), np.nan)
        if not per_response:
            counts, total = observed.sum(axis=1), np.where(observed, values, 0).sum(axis=1)
            divisors = np.where(counts > 0, counts if averaged else 1, np.nan)
            return self._report(total / divisors, self._weights)
        names = pd.Index(self._dist.names, name="response")
        if self._per_row:
            return pd.DataFrame(values, self._dist.index, names)
        scored = np.asarray(observed[self._weights > 0].any(axis=0))
        pairs = zip(values.T, scored, strict=True)
        return pd.Series([average_rows(v, self._weights) if s else np.nan for v, s in pairs], names)
