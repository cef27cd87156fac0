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
from skmvgam._selection.growing import later_folds, runs_of
from skmvgam._selection.nested_models import Chain, Effect, validate_folds, with_effects
from skmvgam._selection.ranking import Path, boost, rank
from skmvgam._selection.runner import Boosting, Candidates
from skmvgam._terms.formula.syntax import Formula, Term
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
_FEW_RUNS = 3


@dataclass(frozen=True)
class Search:
    """All that selection needs to know of an estimator."""

    stage: MeanStage
    order: tuple[str, ...]
    formulas: dict[Key, Formula]  # of the equations, before any effect is added
    kind: type[Dependence]
    control: Control
    band: int | None  # how far from the diagonal T may be searched


@dataclass(frozen=True)
class Selection:
    """What the procedure found."""

    path: Path
    best_n_steps: int
    ranking: list[tuple[Key, Term, float]]
    n_effects: int
    formulas: dict[Key, Formula]  # with the chosen effects
    cv_results: dict[str, Array]


@dataclass(frozen=True)
class _Folds:
    """What every later fold needs. They start from the first fold's solutions."""

    observed: Observations
    search: Search
    control: Control
    ranked_on: Array  # the first fold's training rows
    grid: Sequence[int]
    chains: list[Chain]
    first_mean: list[Fit]
    first_equations: list[list[Fit]]
    candidates: Candidates
    boosting: Boosting  # which stops where the first fold's did


def _with_ranges(formulas: Sequence[Formula], observed: Observations) -> list[str]:
    """The columns that a fit cannot extrapolate in: factors, and the variables of smooths."""
    atoms = {
        (a, t.is_smooth and a is not t.by) for f in formulas for t in f.terms for a in t.all_atoms()
    }
    used = {(atom.variable.column, is_smooth or atom.as_factor) for atom, is_smooth in atoms}
    known = {(name, own) for name, own in used if name not in observed.mean_columns}
    return sorted({name for name, own in known if own or observed.table.is_factor(name)})


def _held_out(
    observed: Observations, rows: Array, mean: FittedMean, order: Sequence[str]
) -> Residuals:
    test = observed.take(rows)
    if not test.table.weights.any():
        raise ValueError("A fold of cv is empty: all its test rows have zero weight.")
    return residuals_of(test, mean.predict(test), order)


def _validate_later_run(folds: _Folds, run: Splits) -> Array:
    train, search, control = folds.observed.take(run[0][0]), folds.search, folds.control
    mean = search.stage.fit(train, control, folds.first_mean)
    residuals = training_residuals(train, mean, search.order)
    test = _held_out(folds.observed, run[0][1], mean, search.order)
    if not folds.boosting.n_steps or not np.isin(run[0][1], folds.ranked_on).any():
        later = later_folds(folds.observed, run, search.stage, mean, search.order, control)
        models = folds.chains, search.kind, control, folds.first_equations
        return validate_folds(residuals, test, later, *models)[0]
    # These test rows helped to rank the effects, and would flatter them. Rank without them.
    equations = by_equation(search.formulas, search.order)
    path = boost(residuals, test, equations, folds.candidates, folds.boosting, folds.control)
    effects = [(key, term) for key, term, _ in rank(path.picks)]
    chains = [Chain.along(equation, effects, folds.grid) for equation in equations]
    return validate_folds(residuals, test, [], chains, search.kind, folds.control)[0]


class _Procedure:
    """Fits the mean once for each fold, for both parts of the procedure."""

    def __init__(
        self,
        observed: Observations,
        search: Search,
        splits: Splits,
        candidates: Candidates,
        boosting: Boosting,
    ) -> None:
        self._candidates, self._boosting = candidates, boosting
        self._observed, self._search, self._splits = observed, search, splits
        tol = observed.table.weights[splits[0][0]].sum() / _ROWS_PER_NAT
        self._exact = replace(search.control, check_bases=False)
        self._rough = replace(self._exact, tol=tol)
        self._equations = by_equation(search.formulas, search.order)
        train = observed.take(splits[0][0])
        try:
            self._mean = search.stage.fit(train, self._exact)
            review_residuals(train, self._mean.means, search.stage.given)  # the final fit warns
        except ValueError as error:
            error.add_note(f"This is in the {len(train.y)} training rows of the first split of cv.")
            raise
        self._residuals = training_residuals(train, self._mean, search.order)

    def boost(self) -> Path:
        """Run on the first split's training rows, and find where to stop on the other rows."""
        tested = np.unique(np.concatenate([test for _, test in self._splits]))
        unseen = np.setdiff1d(tested, self._splits[0][0])
        rows = unseen if len(unseen) else tested
        validation = _held_out(self._observed, rows, self._mean, self._search.order)
        path = boost(
            self._residuals,
            validation,
            self._equations,
            self._candidates,
            self._boosting,
            self._exact,
        )
        self._boosting = replace(self._boosting, n_steps=path.best_n_steps())
        return path

    def validate(self, effects: Sequence[Effect], grid: Sequence[int]) -> Array:
        """The test loss of the first ``L`` effects, ``(folds, len(grid))``."""
        chains = [Chain.along(equation, effects, grid) for equation in self._equations]
        search, control = self._search, self._rough
        test = _held_out(self._observed, self._splits[0][1], self._mean, search.order)
        formulas = [
            *search.stage.formulas.values(),
            *with_effects(search.formulas, effects).values(),
        ]
        run, *runs = runs_of(self._observed, self._splits, _with_ranges(formulas, self._observed))
        quiet = replace(control, verbose=False)
        later = later_folds(self._observed, run, search.stage, self._mean, search.order, quiet)
        release_memory()
        first, fits = validate_folds(self._residuals, test, later, chains, search.kind, control)
        folds = _Folds(
            self._observed,
            search,
            quiet,
            self._splits[0][0],
            grid,
            chains,
            self._mean.fits,
            fits,
            self._candidates,
            self._boosting,
        )
        # One run at a time leaves the workers to its equations.
        n_jobs = control.n_jobs if len(runs) > _FEW_RUNS else 1
        progress = control.progress("Number of effects") if runs else None
        return np.vstack(
            [first, *run_tasks(_validate_later_run, folds, runs, n_jobs=n_jobs, progress=progress)]
        )

    def count(self, effects: Sequence[Effect], grid: list[int]) -> tuple[int, dict[str, Array]]:
        """How many effects to keep, and the scores behind that."""
        scores = -self.validate(effects, grid)
        sizes = [self._observed.table.weights[test].sum() for _, test in self._splits]
        mean = np.average(scores, axis=0, weights=sizes)
        results = {"n_effects": np.array(grid), "mean_test_score": mean}
        results["std_test_score"] = scores.std(axis=0)
        results |= {f"split{k}_test_score": split for k, split in enumerate(scores)}
        return grid[int(np.argmax(mean >= np.nanmax(mean) - _TIE / sum(sizes)))], results


def select(
    observed: Observations,
    search: Search,
    splits: Splits,
    candidates: Candidates,
    boosting: Boosting,
    n_effects: int | Sequence[int] | None,
) -> Selection:
    """Rank the candidates, and keep ``n_effects``: a number, the best of several, or any (None)."""
    procedure = _Procedure(observed, search, splits, candidates, boosting)
    path = procedure.boost()
    ranking = rank(path.picks[: path.best_n_steps()])
    effects = [(key, term) for key, term, _ in ranking]
    results: dict[str, Array] = {}
    if isinstance(n_effects, int):
        kept = min(n_effects, len(effects))
    else:
        grid = n_effects or [*range(_GRID_STEP), *range(0, len(effects) + _GRID_STEP, _GRID_STEP)]
        kept, results = procedure.count(effects, sorted({min(n, len(effects)) for n in grid}))
    formulas = with_effects(search.formulas, effects[:kept])
    release_memory()
    return Selection(path, path.best_n_steps(), ranking, kept, formulas, results)
