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


def _calendar_features(past: Past, questions: Questions) -> Array:
    """Return the targets' calendar ``(m, d, p)``, with the day of the year on a circle."""
    numbers = past.calendar_numbers(questions.dates)
    if "doy" in numbers:
        angles = 2 * np.pi * numbers.pop("doy") / _DAYS_IN_YEAR
        numbers["sine"] = np.sin(angles)
        numbers["cosine"] = np.cos(angles)
    m = len(questions.targets)
    d = len(past.names)
    columns = list(numbers.values())
    by_feature = np.reshape(columns, (-1, m, d))
    return np.moveaxis(by_feature, 0, -1)


def _features(
    past: Past, questions: Questions, before: Array, kinds: CovariateKinds, ranks: Array
) -> Array:
    """Return ``(m, d, p)``: which series it is, the calendar, its covariates, and all series'.

    ``before`` has the covariates of the rows before the targets.
    """
    now, fast, slow = kinds.standardised(questions.covariates).swapaxes(0, 1)
    earlier = or_else(kinds.standardised(before), now)
    differs_by_series = (kinds.columns != kinds.columns[0]).any(axis=0)
    mean_of_all = known_mean(now[..., differs_by_series], axis=1)
    parts = [
        ranks[:, None],
        _calendar_features(past, questions),
        now,
        # A tree splits on one feature at a time, so it cannot work out these changes itself.
        now - earlier,
        now - fast,
        now - slow,
        mean_of_all[:, None],
    ]

    m = len(questions.targets)
    d = len(ranks)
    whole_parts = []
    for part in parts:
        width = part.shape[-1]
        whole_parts.append(np.broadcast_to(part, (m, d, width)))
    features = np.concatenate(whole_parts, axis=-1)
    # The trees compare in single precision.
    return np.nan_to_num(features).astype(np.float32)


def _units(outcomes: Array) -> tuple[Array, Array]:
    """Return each series' centre, and its mean absolute deviation from that, both ``(d,)``."""
    # Series may share leaves, so the floors that they rest on must meet.
    least = np.fmin.reduce(outcomes, axis=0)
    n_on_floor = (outcomes == least).sum(axis=0)
    n_in_tail = max(LEVELS[0] * len(outcomes), 1)
    rests = n_on_floor > n_in_tail
    means = known_mean(outcomes, axis=0)
    centres = np.where(rests, least, means)

    deviations = known_mean(np.abs(outcomes - centres), axis=0)
    scales = np.where(deviations > 0, deviations, 1.0)
    return centres, scales


def _leaf_draws(leaves: Array, outcomes: Array, offset: float) -> Array:
    """Return evenly spaced outcomes ``(leaves, draws)`` of each leaf, in the leaves' order."""
    by_leaf_then_size = np.lexsort([outcomes, leaves])
    ordered = outcomes[by_leaf_then_size]
    _, counts = np.unique(leaves, return_counts=True)
    shares = (np.arange(_DRAWS_PER_LEAF) + offset) / _DRAWS_PER_LEAF
    firsts = np.cumsum(counts) - counts
    places = firsts[:, None] + counts[:, None] * shares
    return ordered[places.astype(int)]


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
        n_splits = len(self.children)
        n_leaves = len(self.draws)
        parents = np.arange(n_splits)[:, None]
        is_leaf = (self.children < 0) & (~self.children < n_leaves)
        is_later = (parents < self.children) & (self.children < n_splits)
        require((is_leaf | is_later).all(), "a tree has a loop")

    @classmethod
    def fit(cls, training: Training) -> Fits:
        early = cls._up_to(training, training.cut, _TRIAL)
        return Fits(early, lambda: cls._up_to(training, training.end, _FINAL))

    @classmethod
    def _up_to(cls, training: Training, end: int, size: _Size) -> Self:
        """Return the forest of the rows before the position ``end``."""
        past = training.past
        targets = np.arange(past.start, end)
        outcomes = past.outcomes[: len(targets)]
        centres, scales = _units(outcomes)
        order = np.argsort(training.names)
        ranks = np.argsort(order)

        n_outcomes = np.isfinite(outcomes).sum()
        is_taken = evenly_spread(targets) * n_outcomes < size.most_rows
        targets = targets[is_taken]
        origins = targets - 1
        questions = training.questions(origins, targets)
        responses = (outcomes[is_taken] - centres) / scales
        before = RowValues(past.covariates, past.start).at(origins)
        features = _features(past, questions, before, training.kinds, ranks)

        # On the calendar alone, a leaf of under a day would repeat one past day's weather.
        has_covariates = training.kinds.columns.size > 0
        steps_per_leaf = 1 if has_covariates else past.calendar.timetable.day
        rows_per_leaf = round(steps_per_leaf * is_taken.mean())
        forest = ExtraTreesRegressor(
            size.n_trees,
            min_samples_leaf=max(_LEAST_LEAF, rows_per_leaf),
            max_features=_SHARE_OF_FEATURES,
            n_jobs=training.n_jobs,
            random_state=0,
        )
        trees = _trees_of_series(forest, features, responses, order)

        roots, children, columns, thresholds, draws = _as_arrays(trees)
        by_group = roots.reshape(-1, size.n_trees)
        by_rank = np.broadcast_to(by_group, (len(order), size.n_trees))
        return cls(
            kinds=training.kinds,
            ranks=ranks,
            centres=centres,
            scales=scales,
            roots=by_rank[ranks],
            children=children,
            columns=columns,
            thresholds=thresholds,
            draws=draws,
        )

    def _leaves(self, features: Array) -> Array:
        """Return the leaves ``(m, d, trees)`` that features ``(m, d, p)`` reach."""
        m, _, p = features.shape
        d, n_trees = self.roots.shape
        # Each row, series and tree has a node, and a place where its features begin when flattened.
        nodes = np.tile(self.roots.ravel(), m)
        firsts = np.repeat(np.arange(0, features.size, p), n_trees)

        # All go down together, one level at a time.
        going = np.flatnonzero(nodes >= 0)
        while len(going):
            splits = nodes[going]
            values = features.take(firsts[going] + self.columns[splits])
            goes_right = values > self.thresholds[splits]
            reached = self.children.take(2 * splits + goes_right)
            nodes[going] = reached
            going = going[reached >= 0]
        return ~nodes.reshape(m, d, n_trees)

    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        """Return ``(1, m, d, levels)``: the quantiles of the draws in each row's leaves."""
        # The row before a target is the origin itself, or else a later one as the origin knew it.
        origins = questions.origins
        earlier = np.maximum(questions.targets - 1, origins + 1)
        ahead = help.covariates_at(origins, earlier, questions.members)
        at_origins = past.covariates[origins - past.start]
        is_after_origin = questions.leads[:, None] > 1
        before = np.where(is_after_origin, ahead, at_origins)
        features = _features(past, questions, before, self.kinds, self.ranks)

        m, d, _ = features.shape
        leaves = self._leaves(features)
        draws = self.draws[leaves].reshape(m, d, -1)
        standardised = known_quantiles(draws, LEVELS)
        quantiles = self.centres[:, None] + self.scales[:, None] * standardised
        quantiles = np.where(help.is_imputed[..., None], np.nan, quantiles)
        return quantiles[None]


def _trees_of_series(
    forest: Any, features: Array, responses: Array, order: Array
) -> list[tuple[Any, Array]]:
    """Grow a forest for each series in ``order``, or one for all if any has too few rows."""
    is_known = ~np.isnan(responses)
    n_known = is_known.sum(axis=0)
    has_enough = n_known.min() >= _FEWEST_FOR_OWN_TREES
    groups = order[:, None] if has_enough else order[None]

    trees: list[tuple[Any, Array]] = []
    for group in groups:
        is_used = is_known[:, group]
        own_features = features[:, group][is_used]
        own_responses = responses[:, group][is_used]
        trees.extend(_grown(forest, own_features, own_responses))
    return trees


def _grown(forest: Any, features: Array, responses: Array) -> Iterator[tuple[Any, Array]]:
    """Fit scikit-learn's forest, and yield each of its trees with the draws of its leaves."""
    # Single precision makes the trees the same in any units.
    forest.fit(features, responses.astype(np.float32))
    for k, estimator in enumerate(forest):
        tree = estimator.tree_
        leaves = tree.apply(features)
        # Each tree keeps other quantiles of its leaves, so that together they cover the levels.
        offset = (k + 0.5) / len(forest)
        yield tree, _leaf_draws(leaves, responses, offset)


def _as_arrays(trees: list[tuple[Any, Array]]) -> tuple[Array, Array, Array, Array, Array]:
    """Return the last five fields of a `Forest`, with the roots in one row."""
    roots = []
    children = []
    columns = []
    thresholds = []
    draws = []
    n_splits = 0
    n_leaves = 0
    for tree, own_draws in trees:
        is_split = tree.children_left >= 0
        # Splits and leaves are numbered apart, and on from those of the earlier trees.
        split_numbers = n_splits + np.cumsum(is_split) - 1
        leaf_numbers = n_leaves + np.cumsum(~is_split) - 1
        nodes = np.where(is_split, split_numbers, ~leaf_numbers)
        left_and_right = np.column_stack([tree.children_left, tree.children_right])

        roots.append(nodes[0])
        children.append(nodes[left_and_right[is_split]])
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
