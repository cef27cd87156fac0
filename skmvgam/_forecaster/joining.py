"""Join the margins: across the series by a copula, and along the leads by an autoregression."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.paths.censored import normals_along_time
from skmvgam._distributions.paths.estimate import estimate_persistence, has_enough_pairs
from skmvgam._distributions.paths.linked import LinkedPaths
from skmvgam._distributions.paths.process import Persistence
from skmvgam._distributions.paths.roughness import RowEffects, features_of
from skmvgam._estimators.score_copula import ScoreCopula
from skmvgam._forecaster.calendar import Named, frame_of
from skmvgam._input.time.grid import MOST_SEASONS
from skmvgam._model.core.problem import Control
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


def completed(values: Array, n_leads: int = 1) -> Array:
    """Return values ``(m, d)``, of which at least half the rows are complete.

    Series may overlap too little for that. A series' missing values are then taken from its own
    rows at the same lead, which keeps its margin and its persistence, and weakens its correlations.
    """
    is_missing = np.isnan(values)
    if is_missing.any(axis=1).mean() <= 0.5:
        return values
    by_origin = values.reshape(-1, n_leads, values.shape[1]).copy()
    rng = np.random.default_rng(0)
    for series in np.moveaxis(by_origin, -1, 0):
        n_known = (~np.isnan(series)).sum(axis=1)
        donors = np.flatnonzero(n_known >= 0.9 * n_known.max())
        borrowed = series[rng.choice(donors, len(series))]
        series[...] = np.where(np.isnan(series), borrowed, series)
    return by_origin.reshape(values.shape)


def fit_dependence(
    columns: Named,
    scores: Array,
    sides: Array,
    names: tuple[str, ...],
    formula: Any,
    control: Control,
) -> ScoreCopula:
    frame = pd.DataFrame(completed(scores), columns=list(names))
    return ScoreCopula.fit(frame_of(columns), frame, sides, formula, control)


@stored("AlongLeads")
@dataclass(frozen=True, eq=False)
class AlongLeads:
    """How the errors of one origin persist from lead to lead. It may vary through the day."""

    persistence: Persistence

    @classmethod
    def fit(cls, law: Law, outcomes: Array, leads: Array, seasons: Array, n_seasons: int) -> Self:
        """Learn from forecasts of whole horizons, one origin after another."""
        n_leads = int(leads.max())
        follows = leads > 1
        if np.isnan(outcomes).any(axis=1).mean() > 0.5:
            scores = law.normal_scores(law.filled_with_median(outcomes))
            scores = completed(np.where(np.isnan(outcomes), np.nan, scores), n_leads)
            normals = (law.score_whitening() @ scores[..., None])[..., 0]
        else:
            normals = normals_along_time(law, outcomes, follows)
        if not has_enough_pairs(normals, follows):
            return cls.of_one_correlation(normals, follows)
        if n_seasons > MOST_SEASONS:
            n_seasons = 1
        seasons = seasons % n_seasons
        features = features_of(law, follows)
        persistence = estimate_persistence(normals, features, seasons, follows, n_seasons, n_leads)
        return cls(persistence)

    @classmethod
    def of_one_correlation(cls, normals: Array, follows: Array) -> Self:
        """With little history, all series share one correlation between neighbouring leads."""
        d = normals.shape[1]
        later, earlier = normals[follows], np.roll(normals, 1, axis=0)[follows]
        is_pair = ~np.isnan(later + earlier)
        later, earlier = later[is_pair], earlier[is_pair]
        correlation = 2 * later @ earlier / (later @ later + earlier @ earlier + 1)
        fisher = np.arctanh(correlation) * np.eye(d)[None, None]
        return cls(Persistence(fisher, RowEffects.none(1, d)))

    def link(self, law: Law, leads: Array, seasons: Array) -> LinkedPaths:
        """Join the rows of one origin's forecast, whose leads increase."""
        persistence = self.persistence
        steps = np.diff(leads)
        features = None
        if persistence.effects.slopes.any():
            features = features_of(law, np.append(False, steps == 1))
        seasons = seasons % persistence.n_seasons
        timeline, positions = persistence.along(steps, seasons, features)
        d = law.n_responses
        return LinkedPaths(law, np.arange(d), timeline, positions, np.eye(d))
