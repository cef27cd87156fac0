"""A quantile forest on the covariates and the calendar (Meinshausen, 2006).

A row's forecast is the distribution of the training outcomes that share its leaves. The rows to
learn from are limited, so that the cost does not grow with the number of series. If that leaves
each too few, all share the same trees, in their own units. It reads no outcome after its fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._forecaster.experts.base import (
    LEVELS,
    CovariateKinds,
    Fits,
    Help,
    Member,
    Past,
    Questions,
    RowValues,
    Training,
)
from skmvgam._utils.arrays import Array, known_mean, known_quantiles, or_else
from skmvgam._utils.schema import Shape, floats, require, stored


class _Size(NamedTuple):
    n_trees: int
    #: Of all the series together.
    most_rows: int


_FINAL = _Size(n_trees=40, most_rows=40_000)
# The forest that is only tried, to begin the record, is smaller.
_TRIAL = _Size(n_trees=16, most_rows=20_000)
_LEAST_LEAF = 4
_SHARE_OF_FEATURES = 0.6
_FEWEST_FOR_OWN_TREES = 1000
# A leaf keeps this many quantiles of its outcomes.
_DRAWS_PER_LEAF = 4
_DAYS_IN_YEAR = 365.25


def _features(
    past: Past, questions: Questions, before: Array, kinds: CovariateKinds, ranks: Array
) -> Array:
    """Return ``(m, d, p)``: which series it is, the calendar, its covariates, and all series'.

    ``before`` has the covariates of the rows before the targets.
    """
    numbers = past.calendar_numbers(questions.dates)
    if "doy" in numbers:
        angles = 2 * np.pi * numbers.pop("doy") / _DAYS_IN_YEAR
        numbers |= {"sine": np.sin(angles), "cosine": np.cos(angles)}
    m, d = len(questions.targets), len(ranks)
    of_calendar = np.moveaxis(np.reshape(list(numbers.values()), (-1, m, d)), 0, -1)

    now, _, slow = kinds.standardised(questions.covariates).swapaxes(0, 1)
    earlier = or_else(kinds.standardised(before), now)
    differs = (kinds.columns != kinds.columns[0]).any(axis=0)
    of_all = known_mean(now[..., differs], axis=1)
    parts = [ranks[:, None], of_calendar, now, earlier, slow, of_all[:, None]]
    features = np.concatenate([np.broadcast_to(each, (m, d, each.shape[-1])) for each in parts], -1)
    # The trees compare in single precision.
    return np.nan_to_num(features).astype(np.float32)


def _leaf_draws(leaves: Array, outcomes: Array, offset: float) -> Array:
    """Return evenly spaced outcomes ``(leaves, draws)`` of each leaf, in the leaves' order."""
    ordered = outcomes[np.lexsort([outcomes, leaves])]
    _, counts = np.unique(leaves, return_counts=True)
    shares = (np.arange(_DRAWS_PER_LEAF) + offset) / _DRAWS_PER_LEAF
    firsts = np.cumsum(counts) - counts
    return ordered[(firsts[:, None] + counts[:, None] * shares).astype(int)]


@stored("Forest")
@dataclass(frozen=True, eq=False)
class Forest(Member):
    kinds: CovariateKinds
    #: The series' places in order of their names, and their units.
    ranks: Annotated[Array, Shape("i", ("d",))]
    centres: Annotated[Array, floats("d", finite=False)]
    scales: Annotated[Array, floats("d")]
    #: A node that is a split is its number, and one that is a leaf the complement of its number.
    roots: Annotated[Array, Shape("i", ("d", "trees"))]
    children: Annotated[Array, Shape("i", ("splits", "two"))]
    columns: Annotated[Array, Shape("i", ("splits",))]
    thresholds: Annotated[Array, floats("splits")]
    draws: Annotated[Array, floats("leaves", "draws")]

    def _check_stored(self) -> None:
        own = np.arange(len(self.children))[:, None]
        is_leaf = (self.children < 0) & (~self.children < len(self.draws))
        is_later = (own < self.children) & (self.children < len(own))
        require((is_leaf | is_later).all(), "a tree has a loop")

    @classmethod
    def fit(cls, training: Training) -> Fits:
        early = cls._up_to(training, training.cut, _TRIAL)
        return Fits(early, lambda: cls._up_to(training, training.end, _FINAL))

    @classmethod
    def _up_to(cls, training: Training, end: int, size: _Size) -> Self:
        past = training.past
        targets = np.arange(past.start, end)
        outcomes = past.outcomes[: len(targets)]
        # Series may share leaves, so the floors that they rest on must meet.
        least = np.fmin.reduce(outcomes, axis=0)
        rests = (outcomes == least).sum(axis=0) > max(LEVELS[0] * len(outcomes), 1)
        centres = np.where(rests, least, known_mean(outcomes, axis=0))
        scales = known_mean(np.abs(outcomes - centres), axis=0)
        scales = np.where(scales > 0, scales, 1.0)
        order = np.argsort(training.names)
        ranks = np.argsort(order)

        is_taken = evenly_spread(targets) * np.isfinite(outcomes).sum() < size.most_rows
        questions = training.questions(targets[is_taken] - 1, targets[is_taken])
        responses = (outcomes[is_taken] - centres) / scales
        before = RowValues(past.covariates, past.start).at(questions.targets - 1)
        features = _features(past, questions, before, training.kinds, ranks)

        # On the calendar alone, a leaf of under a day would repeat one past day's weather.
        day = 1 if training.kinds.columns.size else past.calendar.timetable.day
        forest = ExtraTreesRegressor(
            size.n_trees,
            min_samples_leaf=max(_LEAST_LEAF, round(day * is_taken.mean())),
            max_features=_SHARE_OF_FEATURES,
            n_jobs=training.n_jobs,
            random_state=0,
        )
        is_known = ~np.isnan(responses)
        has_enough = is_known.sum(axis=0).min() >= _FEWEST_FOR_OWN_TREES
        groups = order[:, None] if has_enough else order[None]
        trees = [
            tree
            for group in groups
            for tree in _grown(
                forest,
                features[:, group][is_known[:, group]],
                responses[:, group][is_known[:, group]],
            )
        ]
        roots, *nodes = _as_arrays(trees)
        by_group = roots.reshape(-1, size.n_trees)
        roots = np.broadcast_to(by_group, (len(order), size.n_trees))[ranks]
        return cls(training.kinds, ranks, centres, scales, roots, *nodes)

    def _leaves(self, features: Array) -> Array:
        """Return the leaves ``(m, d, trees)`` that features ``(m, d, p)`` reach."""
        m, _, p = features.shape
        nodes = np.tile(self.roots.ravel(), m)
        firsts = np.repeat(np.arange(0, features.size, p), self.roots.shape[1])
        going = np.flatnonzero(nodes >= 0)
        while len(going):
            splits = nodes[going]
            goes_right = (
                features.take(firsts[going] + self.columns[splits]) > self.thresholds[splits]
            )
            nodes[going] = reached = self.children.take(2 * splits + goes_right)
            going = going[reached >= 0]
        return ~nodes.reshape(m, *self.roots.shape)

    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        origins = questions.origins
        earlier = np.maximum(questions.targets - 1, origins + 1)
        ahead = help.covariates_at(origins, earlier, questions.members)
        at_origins = past.covariates[origins - past.start]
        before = np.where(questions.leads[:, None] > 1, ahead, at_origins)
        features = _features(past, questions, before, self.kinds, self.ranks)
        draws = self.draws[self._leaves(features)].reshape(*features.shape[:2], -1)
        quantiles = self.centres[:, None] + self.scales[:, None] * known_quantiles(draws, LEVELS)
        return np.where(help.is_imputed[..., None], np.nan, quantiles)[None]


def _grown(forest: Any, features: Array, responses: Array) -> Iterator[tuple[Any, Array]]:
    """Fit scikit-learn's forest, and yield each of its trees with the draws of its leaves."""
    # Single precision makes the trees the same in any units.
    for k, estimator in enumerate(forest.fit(features, responses.astype(np.float32))):
        tree = estimator.tree_
        yield tree, _leaf_draws(tree.apply(features), responses, (k + 0.5) / len(forest))


def _as_arrays(trees: list[tuple[Any, Array]]) -> tuple[Array, Array, Array, Array, Array]:
    """Return the last five fields of a `Forest`, with the roots in one row."""
    roots, children, columns, thresholds, draws = [], [], [], [], []
    n_splits = n_leaves = 0
    for tree, own_draws in trees:
        is_split = tree.children_left >= 0
        nodes = np.where(
            is_split, n_splits + np.cumsum(is_split) - 1, ~(n_leaves + np.cumsum(~is_split) - 1)
        )
        roots.append(nodes[0])
        children.append(nodes[np.column_stack([tree.children_left, tree.children_right])[is_split]])
        columns.append(tree.feature[is_split])
        thresholds.append(tree.threshold[is_split])
        draws.append(own_draws)
        n_splits += is_split.sum()
        n_leaves += (~is_split).sum()
    return (
        np.array(roots),
        np.vstack(children),
        np.hstack(columns),
        np.hstack(thresholds),
        np.vstack(draws),
    )
