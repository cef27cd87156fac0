"""The selection procedure: boost on the first split, then validate the number of effects on all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skmvgam._arrays import Array
from skmvgam._estimators.mean_stage import FittedMean, MeanStage, residuals_of, review_residuals
from skmvgam._estimators.training import Sample
from skmvgam._estimators.two_stage import SearchSpace
from skmvgam._model.blocks import Block, Control
from skmvgam._model.mean import Splits
from skmvgam._model.nested_models import Chain, Effect, validate_fold
from skmvgam._model.ranking import Boosting, Candidates, Pick, boost
from skmvgam._model.rows import Residuals, by_row
from skmvgam._parallel import run_tasks

_ROWS_PER_NAT = 4000


@dataclass(frozen=True)
class _Folds:
    """What every later fold needs. They start from the first fold's solutions."""

    sample: Sample
    stage: MeanStage
    space: SearchSpace
    chains: list[Chain]
    control: Control
    first_mean: list[Block]
    first_rows: list[list[Block]]


def _held_out(sample: Sample, rows: Array, mean: FittedMean, order: Sequence[str]) -> Residuals:
    test = sample.take(rows)
    if not test.table.weights.any():
        raise ValueError("A fold of cv is empty: all its test rows have zero weight.")
    return residuals_of(test, mean.predict(test), order)


def _validate_later_fold(folds: _Folds, split: tuple[Array, Array]) -> Array:
    train, space = folds.sample.take(split[0]), folds.space
    mean = folds.stage.fit(train, folds.control, folds.first_mean)
    return validate_fold(
        residuals_of(train, mean.means, space.order),
        _held_out(folds.sample, split[1], mean, space.order),
        folds.chains,
        space.student,
        folds.control,
        folds.first_rows,
    )[0]


class Selection:
    """Fits the mean once for each fold, for both parts of the procedure."""

    def __init__(
        self, sample: Sample, stage: MeanStage, space: SearchSpace, splits: Splits, control: Control
    ) -> None:
        self._sample, self._stage, self._space, self._splits = sample, stage, space, splits
        # These fits only compare models. A gain this small moves the predictors by a few percent,
        # so the Newton step that ends each fit, at no cost, captures nearly all of it.
        tol = sample.table.weights[splits[0][0]].sum() / _ROWS_PER_NAT
        self._control = replace(control, check_bases=False, tol=tol)
        self._rows = by_row(space.formulas, space.order)
        train = sample.take(splits[0][0])
        try:
            self._mean = stage.fit(train, replace(control, check_bases=False))
            review_residuals(train, self._mean.means, stage.given)  # the final fit will warn
        except ValueError as error:
            error.add_note(f"This is in the {len(train.y)} training rows of the first split of cv.")
            raise
        self._residuals = residuals_of(train, self._mean.means, space.order)

    def boost(
        self, candidates: Candidates, boosting: Boosting
    ) -> tuple[list[Pick], float, list[str]]:
        tested = np.unique(np.concatenate([test for _, test in self._splits]))
        unseen = np.setdiff1d(tested, self._splits[0][0])
        rows = unseen if len(unseen) else tested
        validation = _held_out(self._sample, rows, self._mean, self._space.order)
        exact = replace(self._control, tol=Control.tol)
        return boost(self._residuals, validation, self._rows, candidates, boosting, exact)

    def validate(self, effects: Sequence[Effect], grid: Sequence[int]) -> Array:
        """The test loss of the first ``L`` effects, ``(folds, len(grid))``."""
        chains = [Chain.along(row, effects, grid) for row in self._rows]
        space, control = self._space, self._control
        test = _held_out(self._sample, self._splits[0][1], self._mean, space.order)
        first, rows = validate_fold(self._residuals, test, chains, space.student, control)
        quiet = replace(control, verbose=False)
        folds = _Folds(self._sample, self._stage, space, chains, quiet, self._mean.blocks, rows)
        progress = control.progress("Number of effects") if len(self._splits) > 1 else None
        later = run_tasks(
            _validate_later_fold, folds, self._splits[1:], n_jobs=control.n_jobs, progress=progress
        )
        return np.array([first, *later])
