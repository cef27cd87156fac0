"""The selection procedure: boost on the first split, then validate the number of effects on all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skmvgam._input.splits import Splits
from skmvgam._model.core.fits import Fit, Key
from skmvgam._model.core.fitted_mean import FittedMean
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import (
    Residuals,
    residuals_of,
    review_residuals,
    training_residuals,
)
from skmvgam._model.covariance.dependence import Dependence
from skmvgam._model.covariance.equations import by_equation
from skmvgam._model.mean.stage import MeanStage
from skmvgam._selection.equation_path import BoostingProblem, BoostingSettings, Candidates
from skmvgam._selection.growing import later_folds, runs_of
from skmvgam._selection.nested_models import Chain, validate_folds, with_effects
from skmvgam._selection.ranking import BoostingPath, RankedEffect, boost, rank
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import release_memory, run_tasks

# Fits that only compare models stop at a gain of one nat for so many rows. That moves predictors by
# a few percent, so the Newton step that ends each fit, at no cost, captures nearly all of it.
_ROWS_PER_NAT = 4000
# The fewest effects win among models whose total test log-likelihood is this near the best. By
# chance alone, a model beats the true one by so much at most one time in twenty.
_TIE = 3.0
# By default every number of effects up to this is tried, and then its multiples.
_GRID_STEP = 5
# Up to this many runs of folds are taken one at a time, which leaves the workers to the equations.
_FEW_RUNS = 3


@dataclass(frozen=True)
class ModelSpecification:
    """A mean and a covariance model to fit. It is all that selection knows of an estimator."""

    stage: MeanStage
    order: tuple[str, ...]  # of the equations
    formulas: dict[Key, Formula]  # of the equations, before any effect is added
    dependence_type: type[Dependence]
    control: Control
    band: int | None  # how far from the diagonal T may be searched


@dataclass(frozen=True)
class Selection:
    """What the procedure found."""

    path: BoostingPath
    best_n_steps: int
    ranking: list[RankedEffect]
    n_effects: int
    formulas: dict[Key, Formula]  # with the chosen effects
    cv_results: dict[str, Array]


@dataclass(frozen=True)
class _LaterRuns:
    """What every later run of folds needs. They start from the first fold's solutions."""

    observed: Observations
    model: ModelSpecification
    control: Control
    ranking_rows: Array  # the first fold's training rows
    grid: Sequence[int]
    chains: list[Chain]
    first_mean_fits: list[Fit]
    first_equation_fits: list[list[Fit]]
    candidates: Candidates
    settings: BoostingSettings  # which stop boosting where the first fold's was best


def _range_limited_columns(formulas: Sequence[Formula], observed: Observations) -> list[str]:
    """Return the columns that a fit cannot extrapolate in: factors, and smooths' variables."""
    terms = [term for formula in formulas for term in formula.terms]
    names = set()
    for term in terms:
        for atom in term.all_atoms():
            name = atom.variable.column
            if name in observed.mean_columns:
                continue
            is_smoothed = term.is_smooth and atom is not term.by
            if is_smoothed or atom.as_factor or observed.table.is_factor(name):
                names.add(name)
    return sorted(names)


def _test_residuals(
    observed: Observations, rows: Array, mean: FittedMean, order: Sequence[str]
) -> Residuals:
    """Return what a fitted mean leaves in these test rows."""
    test = observed.take(rows)
    if not test.table.weights.any():
        raise ValueError("A fold of cv is empty: all its test rows have zero weight.")
    return residuals_of(test, mean.predict(test), order)


def _validate_own_ranking(shared: _LaterRuns, train: Residuals, test: Residuals) -> Array:
    """Rank the effects on one fold's own training rows, and return its losses ``(1, grid)``."""
    model = shared.model
    equations = by_equation(model.formulas, model.order)
    problem = BoostingProblem(train, test, shared.settings, shared.control)
    path = boost(problem, equations, shared.candidates)
    effects = rank(path.steps)

    chains = [Chain.along(equation, effects, shared.grid) for equation in equations]
    validated = validate_folds(train, test, [], chains, model.dependence_type, shared.control)
    return validated.losses


def _validate_later_run(shared: _LaterRuns, run: Splits) -> Array:
    """Return the mean test losses in a run of folds after the first, ``(len(run), grid)``."""
    observed = shared.observed
    model = shared.model
    control = shared.control
    train_rows, test_rows = run[0]

    training = observed.take(train_rows)
    mean = model.stage.fit(training, control, shared.first_mean_fits)
    train = training_residuals(training, mean, model.order)
    test = _test_residuals(observed, test_rows, mean, model.order)

    # Test rows that helped to rank the effects would flatter them, so rank without those rows.
    has_effects = shared.settings.n_steps > 0
    if has_effects and np.isin(test_rows, shared.ranking_rows).any():
        return _validate_own_ranking(shared, train, test)

    later = later_folds(observed, run, model.stage, mean, model.order, control)
    warm_starts = shared.first_equation_fits
    validated = validate_folds(
        train, test, later, shared.chains, model.dependence_type, control, warm_starts
    )
    return validated.losses


class _Procedure:
    """Ranks the effects and chooses their number. Both parts share the first split's mean."""

    def __init__(
        self,
        observed: Observations,
        model: ModelSpecification,
        splits: Splits,
        candidates: Candidates,
        settings: BoostingSettings,
    ) -> None:
        """Fit the mean to the first split's training rows."""
        self._observed = observed
        self._model = model
        self._splits = splits
        self._candidates = candidates
        self._settings = settings
        self._equations = by_equation(model.formulas, model.order)
        self._first_train_rows, self._first_test_rows = splits[0]

        training_weight = observed.table.weights[self._first_train_rows].sum()
        self._exact_control = replace(model.control, check_bases=False)
        self._rough_control = replace(self._exact_control, tol=training_weight / _ROWS_PER_NAT)

        train = observed.take(self._first_train_rows)
        try:
            self._mean = model.stage.fit(train, self._exact_control)
            # Only its errors matter here, since the final fit gives the warnings.
            review_residuals(train, self._mean.means, model.stage.given, shrinks=False)
        except ValueError as error:
            error.add_note(f"This is in the {len(train.y)} training rows of the first split of cv.")
            raise
        self._residuals = training_residuals(train, self._mean, model.order)

    def boost(self) -> BoostingPath:
        """Boost on the first split's training rows, with validation losses on the other rows."""
        tested = np.unique(np.concatenate([test for _, test in self._splits]))
        unseen = np.setdiff1d(tested, self._first_train_rows)
        rows = unseen if len(unseen) else tested
        validation = _test_residuals(self._observed, rows, self._mean, self._model.order)

        problem = BoostingProblem(self._residuals, validation, self._settings, self._exact_control)
        path = boost(problem, self._equations, self._candidates)

        # A fold that ranks the effects again takes as many steps as were best here.
        self._settings = replace(self._settings, n_steps=path.best_n_steps())
        return path

    def _runs(self, effects: Sequence[RankedEffect]) -> list[Splits]:
        """Group the splits into runs, in which even the model with all effects can be updated."""
        mean_formulas = self._model.stage.formulas
        largest_model = with_effects(self._model.formulas, effects)
        formulas = [*mean_formulas.values(), *largest_model.values()]
        columns = _range_limited_columns(formulas, self._observed)
        return runs_of(self._observed, self._splits, columns)

    def _test_losses(self, effects: Sequence[RankedEffect], grid: Sequence[int]) -> Array:
        """Return the mean test loss of the first L effects for each L, ``(folds, len(grid))``."""
        observed = self._observed
        model = self._model
        control = self._rough_control
        quiet = replace(control, verbose=False)

        chains = [Chain.along(equation, effects, grid) for equation in self._equations]
        test = _test_residuals(observed, self._first_test_rows, self._mean, model.order)
        first_run, *later_runs = self._runs(effects)
        later = later_folds(observed, first_run, model.stage, self._mean, model.order, quiet)
        release_memory()
        first = validate_folds(self._residuals, test, later, chains, model.dependence_type, control)

        shared = _LaterRuns(
            observed=observed,
            model=model,
            control=quiet,
            ranking_rows=self._first_train_rows,
            grid=grid,
            chains=chains,
            first_mean_fits=self._mean.fits,
            first_equation_fits=first.fits,
            candidates=self._candidates,
            settings=self._settings,
        )
        n_jobs = control.n_jobs if len(later_runs) > _FEW_RUNS else 1
        progress = control.progress("Number of effects") if later_runs else None
        later_losses = run_tasks(
            _validate_later_run, shared, later_runs, n_jobs=n_jobs, progress=progress
        )
        return np.vstack([first.losses, *later_losses])

    def choose_n_effects(
        self, effects: Sequence[RankedEffect], grid: list[int]
    ) -> tuple[int, dict[str, Array]]:
        """Return how many effects to keep, and the scores behind that as ``cv_results_``."""
        scores = -self._test_losses(effects, grid)
        weights = self._observed.table.weights
        fold_weights = [weights[test].sum() for _, test in self._splits]
        mean_scores = np.average(scores, axis=0, weights=fold_weights)

        cv_results = {
            "n_effects": np.array(grid),
            "mean_test_score": mean_scores,
            "std_test_score": scores.std(axis=0),
        }
        for k, split_scores in enumerate(scores):
            cv_results[f"split{k}_test_score"] = split_scores

        margin = _TIE / sum(fold_weights)
        ties_with_best = mean_scores >= np.nanmax(mean_scores) - margin
        first_tie = int(np.argmax(ties_with_best))
        return grid[first_tie], cv_results


def _grid(requested: Sequence[int] | None, n_ranked: int) -> list[int]:
    """Return the numbers of effects to try, in rising order, with none above ``n_ranked``."""
    if not requested:
        multiples = range(0, n_ranked + _GRID_STEP, _GRID_STEP)
        requested = [*range(_GRID_STEP), *multiples]
    return sorted({min(number, n_ranked) for number in requested})


def select(
    observed: Observations,
    model: ModelSpecification,
    splits: Splits,
    candidates: Candidates,
    settings: BoostingSettings,
    n_effects: int | Sequence[int] | None,
) -> Selection:
    """Rank the candidates, and keep the best of them.

    ``n_effects`` is how many to keep, or the numbers to try, or None to try the default grid.
    """
    procedure = _Procedure(observed, model, splits, candidates, settings)
    path = procedure.boost()
    best_n_steps = path.best_n_steps()
    ranking = rank(path.steps[:best_n_steps])

    cv_results: dict[str, Array] = {}
    if isinstance(n_effects, int):
        n_kept = min(n_effects, len(ranking))
    else:
        grid = _grid(n_effects, len(ranking))
        n_kept, cv_results = procedure.choose_n_effects(ranking, grid)

    formulas = with_effects(model.formulas, ranking[:n_kept])
    release_memory()
    return Selection(path, best_n_steps, ranking, n_kept, formulas, cv_results)
