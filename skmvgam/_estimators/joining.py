"""Join any margins: across the series by a copula, and along the leads by an autoregression."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.paths.censored import normals_along_time
from skmvgam._distributions.paths.estimate import (
    estimate_persistence,
    first_lag_gain,
    has_enough_pairs,
)
from skmvgam._distributions.paths.process import Persistence, Timeline
from skmvgam._distributions.paths.roughness import RowEffects, quick_features_of
from skmvgam._estimators.score_copula import ScoreCopula
from skmvgam._model.core.problem import Control
from skmvgam._solver.linalg import independent_columns
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored

#: A normal score is clipped at this size, so that one absurd reading decides nothing.
MAX_SCORE = 5.0
_LEAST_APART = 0.01
# Leads are put in classes, of which each doubling has this many.
_CLASSES_PER_DOUBLING = 2


def _have_longer_step(values: Array, leads: Array) -> Array:
    """Flag the series ``(d,)`` that are never known at neighbouring leads, though others are."""
    is_known = ~np.isnan(values)
    has_pairs = (is_known[1:] & is_known[:-1])[np.diff(leads) == 1].any(axis=0)
    return ~has_pairs & has_pairs.any()


def _needs_completing(values: Array, leads: Array) -> bool:
    return bool(np.isnan(values).any(axis=1).mean() > 0.5 or _have_longer_step(values, leads).any())


def completed(values: Array, leads: Array) -> Array:
    """Return values ``(m, d)``, of which at least half the rows are complete.

    Series may overlap too little for that. A series' missing values are then taken from another of
    its issues, which keeps its margin and its persistence, and weakens its correlations. An issue
    begins wherever ``leads`` does not rise. A series that is read less often than the others is
    interpolated along each issue.
    """
    if not _needs_completing(values, leads):
        return values
    issues = np.cumsum(np.diff(leads, prepend=np.inf) <= 0) - 1
    _, places = np.unique(leads, return_inverse=True)
    by_issue = np.full((issues[-1] + 1, places.max() + 1, values.shape[1]), np.nan)
    by_issue[issues, places] = values
    for j in np.flatnonzero(_have_longer_step(values, leads)):
        between = pd.DataFrame(by_issue[..., j]).interpolate(axis=1, limit_direction="both")
        by_issue[..., j] = between.to_numpy()
    rng = np.random.default_rng(0)
    for series in np.moveaxis(by_issue, -1, 0):
        n_known = (~np.isnan(series)).sum(axis=1)
        donors = np.flatnonzero(n_known >= 0.9 * n_known.max())
        borrowed = series[rng.choice(donors, len(series))]
        series[...] = np.where(np.isnan(series), borrowed, series)
    return by_issue[issues, places]


def scores_of(law: Law, outcomes: Array) -> tuple[Array, Array]:
    """Return the normal scores and the sides that `fit_dependence` takes."""
    filled = law.filled_with_median(outcomes)
    low, high = law.score_range(filled)
    sides = np.isinf(high).astype(int) - np.isinf(low)
    scores = np.select([sides < 0, sides > 0], [high, low], law.normal_scores(filled))
    is_missing = np.isnan(outcomes)
    return np.where(is_missing, np.nan, np.clip(scores, -MAX_SCORE, MAX_SCORE)), sides * ~is_missing


def _told_apart(scores: Array) -> Array:
    """Add a little noise to any series whose scores the others determine, as a copy's are."""
    complete = scores[~np.isnan(scores).any(axis=1)]
    centred = complete - complete[:1]
    is_determined = ~independent_columns(centred.T @ centred)
    noise = np.random.default_rng(0).normal(0, _LEAST_APART, scores.shape)
    return scores + noise * is_determined


def fit_dependence(
    columns: pd.DataFrame,
    scores: Array,
    sides: Array,
    names: tuple[str, ...],
    formula: Any,
    control: Control,
) -> ScoreCopula:
    """Fit normal scores ``(m, d)``. ``sides`` flags those that are a bound's."""
    scores = _told_apart(completed(scores, leads=np.ones(len(scores))))
    frame = pd.DataFrame(scores, columns=list(names))
    return ScoreCopula.fit(columns, frame, sides, formula, control)


class IssueRows(NamedTuple):
    """Rows of one issue after another. Each array is ``(m,)``, and leads rise within an issue."""

    leads: Array
    seasons: Array
    is_first: Array

    @property
    def follows(self) -> Array:
        return ~self.is_first & (np.diff(self.leads, prepend=0) == 1)


def _classes_of(leads: Array) -> Array:
    """Number the leads 1, 2, 3, 4 and 5, 6 and 7, 8 to 11 and so on, from zero."""
    classes = (_CLASSES_PER_DOUBLING * np.log2(np.maximum(leads, 1))).astype(int)
    return np.maximum(classes - 1, 0)


@stored("AlongLeads")
@dataclass(frozen=True, eq=False)
class AlongLeads:
    """How the errors of one issue persist. That varies with the lead, or else with the season."""

    persistence: Persistence
    by_lead: bool

    @classmethod
    def fit(cls, law: Law, outcomes: Array, rows: IssueRows, n_seasons: int) -> Self:
        """Learn from the forecasts of many issues, which may overlap."""
        follows = rows.follows
        if _needs_completing(outcomes, rows.leads):
            scores = law.normal_scores(law.filled_with_median(outcomes))
            scores = completed(np.where(np.isnan(outcomes), np.nan, scores), rows.leads)
            normals = (law.score_whitening() @ scores[..., None])[..., 0]
        else:
            normals = normals_along_time(law, outcomes, follows)
        if not has_enough_pairs(normals, follows):
            return cls._of_one_correlation(normals, follows)

        classes = _classes_of(rows.leads)
        options = {
            True: (classes, int(classes.max()) + 1),
            False: (rows.seasons % n_seasons, n_seasons),
        }
        by_lead = max(options, key=lambda key: first_lag_gain(normals, follows, *options[key]))
        seasons, n_seasons = options[by_lead]
        features = quick_features_of(law, follows)
        persistence = estimate_persistence(
            normals, features, seasons, follows, n_seasons, rows.is_first
        )
        return cls(persistence, by_lead)

    @classmethod
    def _of_one_correlation(cls, normals: Array, follows: Array) -> Self:
        """With little history, all series share one correlation between neighbouring leads."""
        d = normals.shape[1]
        later, earlier = normals[follows], np.roll(normals, 1, axis=0)[follows]
        is_pair = ~np.isnan(later + earlier)
        later, earlier = later[is_pair], earlier[is_pair]
        correlation = 2 * later @ earlier / (later @ later + earlier @ earlier + 1)
        fisher = np.arctanh(correlation) * np.eye(d)[None, None]
        return cls(Persistence(fisher, RowEffects.none(1, d)), by_lead=False)

    def along(self, law: Law, rows: IssueRows, order: Array) -> tuple[Timeline, Array]:
        """As `Persistence.along`. The issues are independent of one another.

        ``order`` has the place in the process of each of the law's responses.
        """
        persistence = self.persistence
        features = None
        if persistence.effects.slopes.any():
            features = quick_features_of(law, rows.follows)[:, np.argsort(order)]
        steps = np.where(rows.is_first[1:], 1, np.diff(rows.leads))
        seasons = rows.seasons % persistence.n_seasons
        if self.by_lead:
            seasons = np.minimum(_classes_of(rows.leads), persistence.n_seasons - 1)
        return persistence.along(
            steps, seasons, features, rows.is_first, is_cyclic=not self.by_lead
        )
