"""Validate the models that take the first L ranked effects, for a grid of L.

More effects change only the equations that they belong to, so each equation fits its own chain of
nested models, each from the last one's solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.dependence import Dependence
from skmvgam._model.covariance.equations import equation_errors, equation_with_more, fit_equation
from skmvgam._selection.growing import LaterFold, without_covariance
from skmvgam._selection.ranking import RankedEffect
from skmvgam._solver.degrees_of_freedom import Distances
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array, scatter
from skmvgam._utils.parallel import run_tasks


def with_effects(formulas: Formulas, effects: Sequence[RankedEffect]) -> dict[Key, Formula]:
    """Return the formulas, each with the terms of its own effects added."""
    extended = {}
    for key, formula in formulas.items():
        terms = [effect.term for effect in effects if effect.key == key]
        extended[key] = formula.plus(*terms)
    return extended


@dataclass(frozen=True)
class Chain:
    """One equation's distinct models along the grid, smallest first."""

    models: Sequence[Formulas]
    model_at: list[int]  # for each grid point, the position of its model

    @classmethod
    def along(
        cls, formulas: Formulas, effects: Sequence[RankedEffect], grid: Sequence[int]
    ) -> "Chain":
        """Make the chain of the equation that has these formulas before any effect is added."""
        own_ranks = [rank for rank, effect in enumerate(effects) if effect.key in formulas]
        own_effects = [effects[rank] for rank in own_ranks]

        # For each L in the grid, how many of the first L effects belong to this equation.
        counts = np.searchsorted(own_ranks, grid)
        distinct_counts, model_at = np.unique(counts, return_inverse=True)
        models = [with_effects(formulas, own_effects[:count]) for count in distinct_counts]
        return cls(models, list(model_at))

    @property
    def largest(self) -> Formulas:
        return self.models[-1]


class ValidatedRun(NamedTuple):
    """The result of validating every model on a run of folds."""

    losses: Array  # (folds, grid), mean log scores on the test rows
    fits: list[list[Fit]]  # in the first fold, by equation and model, for other runs to start from


class _TestedModel(NamedTuple):
    """One model of one equation, and what its score in each fold of a run is made of."""

    fit: Fit  # of the first fold
    log_variances: list[float]  # in each fold, summed over the test rows with their weights
    squares: list[Array]  # in each fold, the test rows' squared standardised errors
    training_squares: Array | None  # the same for the first fold's training rows, if needed


@dataclass(frozen=True)
class _Run:
    """The residuals of a run of folds, which all equations share."""

    train: Residuals  # of the first fold
    tests: list[Residuals]  # of every fold
    additions: list[Residuals]  # the training rows that each later fold adds
    keeps_training_squares: bool
    control: Control


class _ChainTask(NamedTuple):
    chain: Chain
    warm_starts: Sequence[Fit]  # one for each model, or none


class _TestRows(NamedTuple):
    """The test rows of one fold that an equation can use."""

    mask: Array
    table: Table
    residuals: Array  # (j + 1, rows)


def _test_model(
    run: _Run, formulas: Formulas, previous: Sequence[Fit], tests: Sequence[_TestRows]
) -> _TestedModel:
    """Fit one model in the first fold, update it for each later one, and test it in all."""
    fit, training_squares = fit_equation(run.train, formulas, run.control, previous)
    tested = _TestedModel(
        fit=without_covariance(fit),
        log_variances=[],
        squares=[],
        training_squares=training_squares if run.keeps_training_squares else None,
    )

    floor = float(run.train.floors[len(formulas) - 1])
    for added, test in zip([None, *run.additions], tests, strict=True):
        if added is not None:
            _, added_table, added_residuals = added.of_equation(formulas)
            fit = equation_with_more(fit, added_table, added_residuals, floor)

        error, log_variance = equation_errors(fit, test.table, test.residuals)
        squares = error**2 * np.exp(-log_variance)
        tested.squares.append(scatter(squares, test.mask, fill=0))
        tested.log_variances.append(float(test.table.weights @ log_variance))
    return tested


def _test_chain(run: _Run, task: _ChainTask) -> list[_TestedModel]:
    """Fit and test each model of one equation's chain, in order."""
    # Every model is scored on the same rows: those that are complete for the largest.
    largest = task.chain.largest
    tests = [_TestRows(*test.of_equation(largest)) for test in run.tests]

    tested: list[_TestedModel] = []
    for i, formulas in enumerate(task.chain.models):
        if task.warm_starts:
            previous = [task.warm_starts[i]]
        elif tested:
            previous = [tested[-1].fit]
        else:
            previous = []
        tested.append(_test_model(run, formulas, previous, tests))
    return tested


def _training_distances(equations: Sequence[_TestedModel], weights: Array) -> Distances:
    """Return the training rows' squared Mahalanobis distances under one model."""
    squares = np.array([equation.training_squares for equation in equations])
    dimension = (squares > 0).sum(axis=0)
    return Distances(squares.sum(axis=0), dimension, weights)


def _test_dimensions(tests: Sequence[Residuals], chains: Sequence[Chain]) -> Array:
    """Count the equations that are scored in each test row, fold after fold, ``(rows,)``."""
    counts = []
    for test in tests:
        is_scored = [test.usable(chain.largest) for chain in chains]
        counts.append(np.sum(is_scored, axis=0))
    return np.hstack(counts)


def _mean_losses(
    run: _Run,
    chains: Sequence[Chain],
    tested: Sequence[Sequence[_TestedModel]],
    dependence_type: type[Dependence],
) -> Array:
    """Combine the equations' tested models into mean log scores, ``(folds, grid)``."""
    n_folds = len(run.tests)
    n_points = len(chains[0].model_at)
    fold_sizes = [len(test.table) for test in run.tests]
    fold_of_row = np.repeat(np.arange(n_folds), fold_sizes)
    weights = np.concatenate([test.table.weights for test in run.tests])
    dimension = _test_dimensions(run.tests, chains)

    losses = np.empty((n_folds, n_points))
    for point in range(n_points):
        equations = []
        for models, chain in zip(tested, chains, strict=True):
            equations.append(models[chain.model_at[point]])

        distance = np.sum([np.concatenate(equation.squares) for equation in equations], axis=0)
        test_distances = Distances(distance, dimension, weights)
        training_distances = partial(_training_distances, equations, run.train.table.weights)
        log_density = dependence_type.score_gaussian_fit(training_distances, test_distances)

        # That density is of the standardised errors. The log variances give its Jacobian.
        log_variances = np.sum([equation.log_variances for equation in equations], axis=0)
        log_likelihoods = np.bincount(fold_of_row, weights * log_density)
        losses[:, point] = log_variances / 2 - log_likelihoods

    fold_weights = np.bincount(fold_of_row, weights)
    return losses / fold_weights[:, None]


def validate_folds(
    train: Residuals,
    test: Residuals,
    later: Sequence[LaterFold],
    chains: Sequence[Chain],
    dependence_type: type[Dependence],
    control: Control,
    warm_starts: Sequence[Sequence[Fit]] | None = None,
) -> ValidatedRun:
    """Score every model on a run: its first fold, of ``train`` and ``test``, and the later ones.

    The fits are Gaussian, which keeps the equations separate. ``dependence_type`` says how they
    are scored. ``warm_starts`` are the ``fits`` of another run's result.
    """
    run = _Run(
        train=train,
        tests=[test, *(fold.test for fold in later)],
        additions=[fold.added for fold in later],
        keeps_training_squares=dependence_type.scores_by_training_rows,
        control=control,
    )
    tasks = []
    for j, chain in enumerate(chains):
        own_starts = warm_starts[j] if warm_starts else ()
        tasks.append(_ChainTask(chain, own_starts))

    # Long equations go first, so that the workers finish together.
    tasks.reverse()
    tested = run_tasks(_test_chain, run, tasks, n_jobs=control.n_jobs)
    tested.reverse()

    losses = _mean_losses(run, chains, tested, dependence_type)
    fits = [[model.fit for model in models] for models in tested]
    return ValidatedRun(losses, fits)
