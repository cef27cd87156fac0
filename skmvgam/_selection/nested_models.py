"""Validate the models that take the first L ranked effects, for a grid of L.

More effects change only the equations that they belong to, so each equation fits its own chain of
nested models, each from the last one's solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skmvgam._arrays import Array, scatter
from skmvgam._fitting.degrees_of_freedom import Distances
from skmvgam._formula.syntax import Formula, Term
from skmvgam._model.dependence import Dependence
from skmvgam._model.draft import Control
from skmvgam._model.equations import equation_errors, fit_equation
from skmvgam._model.fits import Fit, Formulas, Key
from skmvgam._model.residuals import Residuals
from skmvgam._parallel import run_tasks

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
    fit: Fit
    log_variance: float  # summed over the test rows, with their weights
    squares: Array  # on the test rows
    training_squares: Array | None


@dataclass(frozen=True)
class _Shared:
    train: Residuals
    test: Residuals
    keeps_training_squares: bool
    control: Control


def _fit_chain(shared: _Shared, task: tuple[Chain, Sequence[Fit]]) -> list[_Tested]:
    chain, earlier = task
    # Every model is scored on the same rows: those that are complete for the largest.
    rows, table, values = shared.test.of_equation(chain.models[-1])
    tested: list[_Tested] = []
    for i, formulas in enumerate(chain.models):
        previous = [earlier[i]] if earlier else [t.fit for t in tested[-1:]]
        fit, squares = fit_equation(shared.train, formulas, shared.control, previous)
        error, log_variance = equation_errors(fit, table, values)
        test_squares = scatter(error**2 * np.exp(-log_variance), rows, fill=0)
        total = float(table.weights @ log_variance)
        tested.append(
            _Tested(fit, total, test_squares, squares if shared.keeps_training_squares else None)
        )
    return tested


def _training_distances(tested: Sequence[_Tested], weights: Array) -> Distances:
    squares = np.array([each.training_squares for each in tested])
    return Distances(squares.sum(axis=0), (squares > 0).sum(axis=0), weights)


def validate_fold(
    train: Residuals,
    test: Residuals,
    chains: Sequence[Chain],
    kind: type[Dependence],
    control: Control,
    earlier: Sequence[Sequence[Fit]] | None = None,
) -> tuple[Array, list[list[Fit]]]:
    """Each grid point's mean log score on the test rows, and the fits, for other folds to resume.

    The fits are Gaussian, which keeps the equations separate. ``kind`` says how they are scored.
    """
    tasks = [(chain, earlier[j] if earlier else ()) for j, chain in enumerate(chains)][::-1]
    shared = _Shared(train, test, kind.scores_by_training_rows, control)
    fits = run_tasks(_fit_chain, shared, tasks, n_jobs=control.n_jobs)[::-1]
    weights = test.table.weights
    dimension = np.sum([test.usable(chain.models[-1]) for chain in chains], axis=0)
    losses = np.empty(len(chains[0].used))
    for point in range(len(losses)):
        tested = [fitted[chain.used[point]] for fitted, chain in zip(fits, chains, strict=True)]
        distance = np.sum([each.squares for each in tested], axis=0)
        measure = partial(_training_distances, tested, train.table.weights)
        log_density = kind.score_gaussian_fit(measure, Distances(distance, dimension, weights))
        losses[point] = sum(each.log_variance for each in tested) / 2 - weights @ log_density
    return losses / weights.sum(), [[each.fit for each in fitted] for fitted in fits]
