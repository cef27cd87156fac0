"""What every score does: match the outcomes, score each row or group, and average."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.paths.base import Paths
from skmvgam._distributions.public.base import law_of, warn_of_moments
from skmvgam._distributions.public.labels import groups_of, outcomes_for, row_labels_of
from skmvgam._distributions.public.paths import (
    PathDistribution,
    as_rows,
    check_not_levels,
    paths_of,
)
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._distributions.sums.far_tails import sobol_normals
from skmvgam._distributions.sums.source import Source
from skmvgam._input.parameters import check_choice, check_integer, random_generator
from skmvgam._input.responses import read_weights
from skmvgam._utils.arrays import Array, average_rows

# These two set the size of a block of rows, and so which random numbers each row is given.
_WORK_ARRAYS = 8  # the arrays as large as the draws that a score is allowed
_FEWEST_RESPONSES = 8  # fewer responses are allowed the memory of this many

#: Takes outcomes ``(n, d)`` and their law to an array whose first axis is the rows.
_Score = Callable[[Array, Law], Array]
#: Takes one group's outcomes and its paths to a number.
_PathScore = Callable[[Array, Paths], float]


def in_blocks(score: _Score, width: int) -> _Score:
    """Return a score that works on blocks of rows, if one row needs ``width`` numbers of memory."""

    def blocked(y: Array, law: Law) -> Array:
        parts = [score(y[rows], block) for rows, block in law.blocks(width)]
        return np.concatenate(parts)

    return blocked


def sampling_width(n_responses: int, n_samples: int) -> int:
    """Return the ``width`` for `in_blocks` of a score that samples these responses together."""
    return _WORK_ARRAYS * max(n_responses, _FEWEST_RESPONSES) * n_samples


class FlatPath(NamedTuple):
    """The ``k`` observed values along a path, as if they were the responses of one row."""

    outcomes: Array  # (1, k)
    draws: Array  # (1, k, n_samples)


class Sampler:
    """Seeded draws for one call of a score."""

    def __init__(self, n_samples: int, random_state: Any) -> None:
        check_integer("n_samples", n_samples, 2)
        self._n_samples = n_samples
        self._rng = random_generator(random_state)
        self._is_checked = False
        self._sobol: list[Array] = []

    def _check(self, law: Law | Paths) -> None:
        """The first rows stand for all, since a tail's weight seldom differs between them."""
        if not self._is_checked:
            warn_of_moments(law, order=1, what="A score from samples")
        self._is_checked = True

    def of_rows(self, law: Law) -> Array:
        """Return draws ``(n, d, n_samples)``. A law that is a finite sample gives all of it."""
        self._check(law)
        return law.scenarios(self._n_samples, self._rng)

    def halves(self, law: Source) -> list[Array]:
        """Return two independent sets of Sobol points, which are more even than random draws."""
        self._check(law)
        if not self._sobol:
            size = self._n_samples // 2
            self._sobol = [sobol_normals(law.n_responses, size, self._rng) for _ in range(2)]
        # Each row has its own order and signs of the coordinates, so that rows' errors cancel.
        orders = self._rng.random((2, *law.shape)).argsort(axis=-1)
        signs = self._rng.choice([-1.0, 1.0], (2, *law.shape, 1))
        return [law.colour(self._sobol[k][0, orders[k]] * signs[k]) for k in range(2)]

    def of_path(self, y: Array, paths: Paths) -> FlatPath:
        """Draw paths, and keep the times and responses at which ``y`` is observed."""
        self._check(paths)
        observed = ~np.isnan(y)
        draws = paths.draw(self._n_samples, self._rng)[observed]
        return FlatPath(y[observed][None], draws[None])


class Scoring:
    """Checks the arguments that all scores share, and applies a score to rows, groups or margins.

    Each ``of_`` method returns the weighted mean of the scores, or with ``per_row`` all of them.
    """

    def __init__(self, y: Any, dist: Any, missing: str, per_row: bool, sample_weight: Any) -> None:
        """Match the outcomes and the weights with the forecast's rows."""
        is_paths = isinstance(dist, PathDistribution)
        self._dist = dist if is_paths else as_rows(dist, "A score")
        check_choice("missing", missing, ("raise", "drop"))
        allow_missing = missing == "drop"
        self._y = outcomes_for(dist, y, allow_missing)
        check_not_levels(dist, self._y)
        self._per_row = per_row
        labels = row_labels_of(dist)
        self._weights = read_weights(sample_weight, len(dist), labels)

    @property
    def is_empirical(self) -> bool:
        """Whether the forecast is a given set of scenarios for each row."""
        if isinstance(self._dist, PathDistribution):
            return False
        return isinstance(self._law, EmpiricalLaw)

    @property
    def _law(self) -> Law:
        return law_of(as_rows(self._dist, "A score"))

    def is_of_paths(self, by: Any) -> bool:
        """Tell whether groups of rows are to be scored as wholes."""
        return by is not None or isinstance(self._dist, PathDistribution)

    def _report(self, values: Array, weights: Array) -> Any:
        if self._per_row:
            return values
        return average_rows(values, weights)

    def of_rows(self, score: _Score) -> Any:
        """Apply a score that gives one number for each row."""
        values = score(self._y, self._law)
        return self._report(values, self._weights)

    def of_groups(self, score: _PathScore, by: Any) -> Any:
        """Apply a score to each group of rows. A group has its rows' mean weight."""
        groups, _ = groups_of(self._dist, by)
        paths = paths_of(self._dist)
        values = paths.score_groups(self._y, groups, score)
        weights = [self._weights[rows].mean() for rows in groups]
        return self._report(values, np.array(weights))

    def of_margins(self, score: _Score, per_response: bool, averaged: bool = False) -> Any:
        """Apply a score that gives ``(n, d)``, and sum it over each row's observed responses.

        With ``averaged`` the sum is a mean, and with ``per_response`` the responses stay apart.
        """
        law = self._law
        observed = np.isfinite(self._y)
        # A missing outcome is scored as if it were the median, and that score is discarded.
        filled = law.filled_with_median(self._y)
        values = np.where(observed, score(filled, law), np.nan)
        if per_response:
            return self._report_by_response(values, observed)

        counts = observed.sum(axis=1)
        totals = np.where(observed, values, 0).sum(axis=1)
        divisor = counts if averaged else 1
        row_scores = totals / np.where(counts > 0, divisor, np.nan)
        return self._report(row_scores, self._weights)

    def _report_by_response(self, values: Array, observed: Array) -> Any:
        """Label scores ``(n, d)``, and unless ``per_row`` is set, average them over the rows.

        The average is NaN for a response that is observed in no row of positive weight.
        """
        names = pd.Index(self._dist.names, name="response")
        if self._per_row:
            return pd.DataFrame(values, index=self._dist.index, columns=names)

        has_weight = self._weights > 0
        is_scored = observed[has_weight].any(axis=0)
        means = np.full(len(names), np.nan)
        for j in np.flatnonzero(is_scored):
            means[j] = average_rows(values[:, j], self._weights)
        return pd.Series(means, index=names)
