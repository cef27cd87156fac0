"""Validate the models that take the first L ranked effects, for a grid of L.

More effects change only the equations that they belong to, so each equation fits its own chain of
nested models, each from the last one's solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.dependence import Dependence
from skmvgam._model.covariance.equations import equation_errors, equation_with_more, fit_equation
from skmvgam._selection.growing import LaterFold, without_covariance
from skmvgam._solver.degrees_of_freedom import Distances
from skmvgam._terms.formula.syntax import Formula, Term
from skmvgam._utils.arrays import Array, scatter
from skmvgam._utils.parallel import run_tasks

Effect = tuple[Key, Term]


def with_effects(formulas: Formulas, effects: Sequence[Effect]) -> dict[Key, Formula]:
    return {key: f.plus(*(term for k, term in effects if k == key)) for key, f in formulas.items()}


@dataclass(frozen=True)
class Chain:
    """One equation's distinct models along the grid, and which one each grid point uses."""

    models: list[Formulas]
    used: list[int]

    @classmethod
    def along(cls, formulas: Formulas, effects: Sequence[Effect], grid: Sequence[int]) -> "Chain":
        own = [i for i, (key, _) in enumerate(effects) if key in formulas]
        counts, used = np.unique(np.searchsorted(own, grid), return_inverse=True)
        return cls(
            [with_effects(formulas, [effects[i] for i in own[:c]]) for c in counts], list(used)
        )


class _Tested(NamedTuple):
    fit: Fit  # of the first fold
    log_variances: list[float]  # in each fold, summed over the test rows with their weights
    squares: list[Array]  # on those rows
    training_squares: Array | None


@dataclass(frozen=True)
class _Shared:
    train: Residuals
    tests: list[Residuals]
    additions: list[Residuals]
    keeps_training_squares: bool
    control: Control


def _fit_chain(shared: _Shared, task: tuple[Chain, Sequence[Fit]]) -> list[_Tested]:
    chain, earlier = task
    # Every model is scored on the same rows: those that are complete for the largest.
    tests = [test.of_equation(chain.models[-1]) for test in shared.tests]
    tested: list[_Tested] = []
    for i, formulas in enumerate(chain.models):
        previous = [earlier[i]] if earlier else [t.fit for t in tested[-1:]]
        fit, squares = fit_equation(shared.train, formulas, shared.control, previous)
        kept = squares if shared.keeps_training_squares else None
        tested.append(_Tested(without_covariance(fit), [], [], kept))
        floor = float(shared.train.floors[len(formulas) - 1])
        for added, (rows, table, values) in zip([None, *shared.additions], tests, strict=True):
            if added is not None:
                fit = equation_with_more(fit, *added.of_equation(formulas)[1:], floor)
            error, log_variance = equation_errors(fit, table, values)
            tested[-1].squares.append(scatter(error**2 * np.exp(-log_variance), rows, fill=0))
            tested[-1].log_variances.append(float(table.weights @ log_variance))
    return tested


def _training_distances(tested: Sequence[_Tested], weights: Array) -> Distances:
    squares = np.array([each.training_squares for each in tested])
    return Distances(squares.sum(axis=0), (squares > 0).sum(axis=0), weights)


def validate_folds(
    train: Residuals,
    test: Residuals,
    later: Sequence[LaterFold],
    chains: Sequence[Chain],
    kind: type[Dependence],
    control: Control,
    earlier: Sequence[Sequence[Fit]] | None = None,
) -> tuple[Array, list[list[Fit]]]:
    """Mean log scores ``(1 + len(later), grid)``, and the first fold's fits, for others to resume.

    The fits are Gaussian, which keeps the equations separate. ``kind`` says how they are scored.
    """
    tasks = [(chain, earlier[j] if earlier else ()) for j, chain in enumerate(chains)][::-1]
    tests, additions = [test, *(fold.test for fold in later)], [fold.added for fold in later]
    shared = _Shared(train, tests, additions, kind.scores_by_training_rows, control)
    fits = run_tasks(_fit_chain, shared, tasks, n_jobs=control.n_jobs)[::-1]
    weights = np.concatenate([each.table.weights for each in tests])
    folds = np.repeat(np.arange(len(tests)), [len(each.table) for each in tests])
    dimension = np.hstack([np.sum([t.usable(c.models[-1]) for c in chains], axis=0) for t in tests])
    losses = np.empty((len(tests), len(chains[0].used)))
    for point in range(losses.shape[1]):
        tested = [fitted[chain.used[point]] for fitted, chain in zip(fits, chains, strict=True)]
        distance = np.sum([np.concatenate(each.squares) for each in tested], axis=0)
        measure = partial(_training_distances, tested, train.table.weights)
        log_density = kind.score_gaussian_fit(measure, Distances(distance, dimension, weights))
        log_variances = np.sum([each.log_variances for each in tested], axis=0)
        losses[:, point] = log_variances / 2 - np.bincount(folds, weights * log_density)
    return losses / np.bincount(folds, weights)[:, None], [[t.fit for t in each] for each in fits]
