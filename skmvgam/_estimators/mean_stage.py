"""The first stage of a two-stage fit: every form of ``mean``, and the residuals that it leaves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from skmvgam._arrays import Array
from skmvgam._estimators.training import Sample, Training, read_splits, take_rows_of
from skmvgam._formula.automatic import MEAN_PREFIX
from skmvgam._formula.syntax import Atom, Formula, Term, Variable
from skmvgam._input.names import listing
from skmvgam._input.parameters import is_integer
from skmvgam._input.responses import check_responses
from skmvgam._input.table import Table
from skmvgam._model.blocks import Block, Control, Key
from skmvgam._model.mean import Splits, average_over_folds, fit_means, fold_masks
from skmvgam._model.rows import Residuals
from skmvgam._parallel import run_tasks


def _weight_arguments(regressor: Any, weights: Array) -> dict[str, Array]:
    if (weights == 1).all():
        return {}
    prefix, last = "", regressor
    while isinstance(last, Pipeline):
        prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
    if not has_fit_parameter(last, "sample_weight"):
        raise ValueError(f"The mean regressor {type(last).__name__} does not take sample_weight.")
    return {f"{prefix}sample_weight": weights}


def _fit_regressor(sample: Sample, task: tuple[Any, Any, Array, Array]) -> tuple[Any, Array]:
    """Fit a clone to some responses on some rows, and predict others."""
    regressor, responses, train, test = task
    y = sample.y[:, responses]
    train = np.flatnonzero(train & np.isfinite(y.reshape(len(y), -1)).all(axis=1))
    train = train[sample.table.weights[train] > 0]
    arguments = _weight_arguments(regressor, sample.table.weights[train])
    with config_context(enable_metadata_routing=False):
        fitted = clone(regressor).fit(take_rows_of(sample.X, train), y[train], **arguments)
    return fitted, predict_regressors([fitted], take_rows_of(sample.X, np.flatnonzero(test)))


def predict_regressors(regressors: Sequence[Any], X: Any) -> Array:
    means = np.column_stack([np.asarray(r.predict(X), dtype=float) for r in regressors])
    if not np.isfinite(means).all():
        raise ValueError(
            f"The mean regressor {type(regressors[0]).__name__} predicts NaN or infinity."
        )
    return means


@dataclass(frozen=True)
class FittedMean:
    blocks: list[Block]
    regressors: list[Any]  # foreign ones: one for all responses, or one for each
    means: Array  # on the training rows; out-of-fold if there are folds

    def predict(self, sample: Sample) -> Array:
        """Means for new rows, with NaN where a covariate is missing."""
        if self.regressors:
            return predict_regressors(self.regressors, sample.X)
        return predict_where_complete(self.blocks, sample.table)


def predict_where_complete(blocks: Sequence[Block], table: Table) -> Array:
    means = np.full((len(table), len(blocks)), np.nan)
    for j, block in enumerate(blocks):
        rows = table.complete(block.components[0].predictor.columns())
        (means[rows, j],) = block.predict(table.take(rows)).values()
    return means


@dataclass(frozen=True)
class MeanStage:
    """How to fit the mean: from ``formulas``, or with a foreign ``regressor``."""

    formulas: dict[Key, Formula]
    regressor: Any = None
    cv: Any = None
    given: bool = False  # the means are columns of X

    @classmethod
    def read(cls, mean: Any, cv: Any, data: Training) -> "MeanStage":
        automatic = isinstance(cv, str) and cv == "auto"
        if hasattr(mean, "_additive_mean"):
            mean, own_cv = mean._additive_mean()
            cv, automatic = own_cv if automatic else cv, False
        if hasattr(mean, "fit") and hasattr(mean, "predict"):
            return cls({}, mean, 5 if automatic else cv)
        if mean is not None and not isinstance(mean, str | Mapping):
            raise TypeError(
                f"mean must be a formula, a dict of formulas or a regressor; got {mean!r}."
            )
        cv = None if automatic else cv
        supplied = [name for name in data.columns.names if name.startswith(MEAN_PREFIX)]
        if mean is not None or not supplied:
            return cls(data.per_response("auto" if mean is None else mean, "mean", "mean"), cv=cv)
        if absent := [MEAN_PREFIX + n for n in data.names if MEAN_PREFIX + n not in supplied]:
            raise ValueError(
                f"X has the mean column(s) {listing(supplied)}, but not {listing(absent)}. "
                "Supply one for every response, or set mean=."
            )
        if cv is not None:
            data.notes.append(
                f"mean_cv has no effect on means that come as {MEAN_PREFIX} columns. "
                "Set cv on the MeanGAMRegressor that makes them."
            )
        offsets = {n: Term("offset", (Atom(Variable(MEAN_PREFIX + n)),)) for n in data.names}
        return cls({Key("mean", n): Formula((t,), False) for n, t in offsets.items()}, given=True)

    @property
    def needs_X(self) -> bool:
        return self.regressor is not None or not (self.cv is None or is_integer(self.cv))

    def fit(self, sample: Sample, control: Control, previous: Sequence[Block] = ()) -> FittedMean:
        splits: Splits = []
        if self.cv is not None:
            X = sample.y if sample.X is None else sample.X
            splits = read_splits(self.cv, X, sample.y, len(sample.y), "mean_cv")
        if self.regressor is not None:
            return self._fit_foreign(sample, splits, control)
        fit = fit_means(sample.table, sample.y, self.formulas, splits, control, previous)
        return FittedMean(
            fit.blocks, [], fit.in_sample if fit.out_of_fold is None else fit.out_of_fold
        )

    def _fit_foreign(self, sample: Sample, splits: Splits, control: Control) -> FittedMean:
        n_rows, d = sample.y.shape
        tagged = hasattr(self.regressor, "__sklearn_tags__")
        together = tagged and d > 1 and get_tags(self.regressor).target_tags.multi_output
        groups = [slice(None)] if together and np.isfinite(sample.y).all() else list(range(d))
        everything = np.ones(n_rows, dtype=bool)
        folds = [(~left_out, tested) for left_out, tested in fold_masks(splits, n_rows)]
        tasks = [
            (self.regressor, g, *fold)
            for fold in [(everything, everything), *folds]
            for g in groups
        ]
        progress = control.progress("Means")
        results = run_tasks(_fit_regressor, sample, tasks, n_jobs=control.n_jobs, progress=progress)
        means, *held_out = (
            np.hstack([values for _, values in results[i : i + len(groups)]])
            for i in range(0, len(results), len(groups))
        )
        if folds:
            means = average_over_folds(held_out, [tested for _, tested in folds])
        return FittedMean([], [fitted for fitted, _ in results[: len(groups)]], means)


def residuals_of(sample: Sample, means: Array, order: Sequence[str]) -> Residuals:
    positions = [sample.names.index(name) for name in order]
    values = np.empty((len(order), len(means)))
    floors = np.empty(len(order))
    for row, j in enumerate(positions):
        values[row] = sample.y[:, j] - means[:, j]
        seen = np.isfinite(values[row]) & (sample.table.weights > 0)
        squares = np.mean(values[row, seen] ** 2) if seen.any() else 0.0
        spread = np.var(sample.y[seen, j]) if seen.any() else 0.0
        floors[row] = 1e-14 * squares + 1e-22 * spread + 1e-300
    return Residuals(sample.table, values, floors)


def review_residuals(sample: Sample, means: Array, given: bool) -> list[str]:
    """Refuse residuals that have no joint density, and warn about suspicious ones."""
    used = sample.table.weights > 0
    notes, exact, worse, tied = [], [], [], []
    for j, name in enumerate(sample.names):
        seen = used & np.isfinite(sample.y[:, j] - means[:, j])
        y = sample.y[seen, j]
        if len(y) < 2:
            raise ValueError(f"Too few rows: response {name!r} has {len(y)} with a residual.")
        share = np.mean((y - means[seen, j]) ** 2) / max(np.var(y), 1e-300)
        exact += [name] if share < 1e-16 else []
        worse += [name] if given and share > 1 + 0.1 + 10 / len(y) else []
        tied += [name] if len(y) >= 50 and np.mean(y == 0) > 0.1 else []
    if exact:
        notes.append(
            f"The mean fits {listing(exact)} exactly, so the forecast has almost no spread. If it "
            "has memorised the training rows, cross-fit it."
        )
    elif len(sample.names) > 1:
        check_responses((sample.y - means)[used], sample.names, "residuals of the responses")
    if worse:
        notes.append(
            f"The {MEAN_PREFIX} columns for {listing(worse)} fit worse than a constant. "
            "Has a scaler or another transformer changed them? Put MeanGAMRegressor after it."
        )
    if tied:
        notes.append(
            f"The response(s) {listing(tied)} have many exact zeros, which a continuous density "
            "cannot describe. Consider leaving those rows out."
        )
    return notes
