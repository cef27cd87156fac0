"""Fit the mean of one series, and find its errors on rows that the fit left out.

`MeanGAMRegressor` chooses the bases and the smoothing. With those held, the coefficients are fitted
twice more. One fit resists outliers. The other is to ``y_t - rho y_(t-1)``: errors persist, so that
fit has the better shapes from one step to the next, and the correction weighs the two by lead.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmvgam._adaptive.faults.evidence import are_expected
from skmvgam._estimators.base import fit_roughly, fitted_model, with_model
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._forecaster.data.calendar import Named, frame_of
from skmvgam._forecaster.model.series_mean import (
    COVARIATES,
    LEVEL,
    AdditiveMean,
    ConstantMean,
    RegressorMean,
    SeriesMean,
    group_of,
    mean_and_components,
    regressor_input,
    sums_of_terms,
)
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.problem import PenalisedProblem
from skmvgam._model.margins.warps import RootWarp, Warp
from skmvgam._model.mean.composite import for_response
from skmvgam._solver.least_squares import LeastSquares, refit_without
from skmvgam._terms.formula.design import split_design
from skmvgam._terms.formula.terms import Predictor
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.ewma import RunningMean

# Huber's weights fall once a residual is this many times the median one.
_HUBER = 1.5
_RHO = 0.95
# An event is missed by this many times the median error.
_EVENT = 10
# The weight of a change across a gap. It only fixes an effect that no other change shows.
_AFTER_GAP = 1e-6
# In nats. The smoothing parameters matter little once their criterion is this near its peak.
_TOLERANCE = 0.1
#: A root is chosen only if it cuts the absolute error by this share.
_CLEAR_GAIN = 0.02
_ROOTS = (RootWarp(2), RootWarp(4))
_NO_BOUND = np.zeros((1, 1))


class MeanTask(NamedTuple):
    """One series' training data, in ``n`` consecutive rows."""

    name: str
    #: A formula or a regressor, or None for a level alone.
    mean: Any
    #: Whether the user gave it, and so must be told if it cannot be fitted.
    is_own: bool
    #: The columns that the series may use.
    columns: Named
    y: Array
    #: Flags the rows to fit.
    is_used: Array
    may_warp: bool


class MeanSetting(NamedTuple):
    """What the series have in common."""

    #: The fold of each row.
    folds: Array
    calendar_names: dict[str, str]
    horizon: int
    #: The first row that the forward fit leaves out, if there is to be such a fit.
    cut: int | None


class MeanResult(NamedTuple):
    mean: SeriesMean
    warp: Warp
    #: The mean ``(n,)`` and its components, each row's from the fit that left out its fold.
    held_out: Array
    held_out_components: Array
    #: What the outcomes are screened by, in the user's units. An additive mean has seen them, so
    #: that a covariate can account for an event that happened once.
    expected: Array
    #: The covariates' part of the whole fit's mean.
    effects: Array
    #: The mean and its components from the rows before the cut alone, if those are enough.
    forward: tuple[Array, Array] | None = None


def _huber_weights(residuals: Array) -> Array:
    """Return weights that average one, so that the smoothing keeps its strength."""
    sizes = np.abs(residuals)
    limit = _HUBER * np.median(sizes)
    # Where most residuals are nearly zero, as at night for solar power, the rest are no outliers.
    limit = max(limit, sizes.mean() / 2) + TINY
    weights = limit / np.maximum(sizes, limit)
    return weights / weights.mean()


class _Refitter:
    """Fits the coefficients of an additive mean again, to all its rows and without each fold.

    If some rows are flagged as late, a last fit is without those.
    """

    def __init__(
        self, fit: Fit, table: Table, folds: Array, n_folds: int, is_late: Array | None
    ) -> None:
        self._fit = fit
        self._table = table
        self._predictor = fit.components[0].predictor
        self._penalties = PenalisedProblem(fit.components, table, notes=[]).penalties
        self._design = split_design(self._predictor, table)
        self._in_fold = [folds == fold for fold in range(n_folds)]
        self._left_out = list(self._in_fold)
        if is_late is not None:
            self._left_out.append(is_late)

    def _solve(
        self, by_fold: Sequence[tuple[Array, Array]], origin: Array, strength: float
    ) -> Array:
        """Return the coefficients ``(1 + folds, p)``, from each fold's ``X'WX`` and ``X'Wy``."""
        # The late rows are in the folds too, so they are not counted again.
        n_folds = len(self._in_fold)
        grams, moments = zip(*by_fold[:n_folds], strict=True)
        gram = np.sum(grams, axis=0)
        moment = np.sum(moments, axis=0)
        whole = LeastSquares(
            gram=gram,
            moment=moment,
            squares=0.0,
            origin=origin,
            n_rows=len(self._table),
        )
        penalties = strength * self._penalties

        # The first fit leaves out nothing.
        left_out = [(0 * gram, 0 * moment)]
        if len(by_fold) > 1:
            left_out += by_fold
        solution = self._fit.solution
        coefficients = [refit_without(whole, out, penalties, solution) for out in left_out]
        return np.array(coefficients)

    def _centred(self, y: Array) -> tuple[Array, Array]:
        """Return ``y`` less its offsets and its average, and the coefficients of that average."""
        target = y - self._predictor.offset(self._table)
        origin = np.zeros(self._predictor.size)
        if self._predictor.has_intercept:
            origin[0] = target.mean()
        return target - origin[:1].sum(), origin

    def least_squares(self, y: Array, weights: Array) -> Array:
        """Return the coefficients ``(1 + folds, p)`` under these weights."""
        target, origin = self._centred(y)
        by_fold = [self._design.products(target, weights * rows) for rows in self._left_out]
        return self._solve(by_fold, origin, strength=1.0)

    def held_out_means(self, responses: Sequence[Array], weights: Array) -> list[Array]:
        """Return each row's mean without its fold, for several responses that share ``X'WX``."""
        centred = [self._centred(y) for y in responses]
        targets = np.array([target for target, _ in centred])
        origins = np.array([origin for _, origin in centred])

        by_fold = []
        for rows in self._in_fold:
            gram, _ = self._design.products(targets[0], weights * rows)
            moments = self._design.moments(targets * weights * rows)
            by_fold.append((gram, moments))
        coefficients = self._solve(by_fold, origins.T, strength=1.0)

        in_fold = np.array(self._in_fold)
        means = []
        for own in np.moveaxis(coefficients, -1, 0):
            without_each_fold = self.fitted(own[1:])
            means.append((without_each_fold * in_fold).sum(axis=0))
        return means

    def fitted(self, coefficients: Array) -> Array:
        """Return the means ``(m, n)`` of ``m`` sets of coefficients."""
        offset = self._predictor.offset(self._table)
        return self._design.dot(coefficients) + offset

    def weights_for(self, y: Array, coefficients: Array | None = None) -> Array:
        """Return Huber's weights under some coefficients, by default those of the first fit."""
        if coefficients is None:
            coefficients = self._fit.solution.coef
        (means,) = self.fitted(coefficients[None])
        return _huber_weights(y - means)

    def robust(self, y: Array) -> Array:
        """Return the coefficients ``(1 + folds, p)`` after two rounds of reweighting."""
        target, origin = self._centred(y)
        products = self._design.products(target, self.weights_for(y))
        (first,) = self._solve([products], origin, strength=1.0)
        return self.least_squares(y, self.weights_for(y, first))

    def to_changes(self, y: Array, follows: Array, robust: Array) -> Array:
        """Fit ``y_t - rho y_(t-1)``, in the rows that are one step after the row before."""
        if follows.sum() < len(y) / 2:
            return robust
        (means,) = self.fitted(robust[:1])
        residuals = y - means
        changes = residuals - _RHO * np.roll(residuals, 1)
        weights = np.full(len(y), _AFTER_GAP)
        weights[follows] = _huber_weights(changes[follows])

        target, origin = self._centred(y)
        design = self._design.differenced(_RHO)
        target = target[1:] - _RHO * target[:-1]
        by_fold = []
        for rows in self._left_out:
            own_weights = weights * rows
            by_fold.append(design.products(target, own_weights[1:]))
        # The changes' variance is 1 - rho^2 times that of the errors.
        return self._solve(by_fold, origin, strength=1 - _RHO**2)


def warped(warp: Warp, y: Array) -> Array:
    """Return the outcomes ``(n,)`` on the scale of the warp."""
    unwarp = warp.map(_NO_BOUND, _NO_BOUND)
    values, _ = unwarp.inverse(y[:, None])
    return values[:, 0]


def _unwarped(warp: Warp, z: Array) -> Array:
    """Undo `warped`."""
    unwarp = warp.map(_NO_BOUND, _NO_BOUND)
    return unwarp(z[:, None])[:, 0]


def _best_warp(refitter: _Refitter, y: Array, horizon: int) -> Warp:
    """Choose the scale on which the mean, plus its errors of half a horizon ago, misses least.

    Outliers are resisted on every scale, or a root would win merely by damping them.
    """
    half_horizon = (horizon + 1) // 2
    lead = min(half_horizon, len(y) // 4 + 1)
    weights = refitter.weights_for(y)
    warps = (Warp(), *_ROOTS)
    responses = [warped(warp, y) for warp in warps]
    means = refitter.held_out_means(responses, weights)

    misses = {}
    for warp, z, mean in zip(warps, responses, means, strict=True):
        # The level is the running mean of the errors, under Huber's weights.
        weighted = np.column_stack([weights * (z - mean), weights])
        sums = RunningMean.of(weighted, halflife=2 * lead).after
        level = sums[:, 0] / sums[:, 1]
        centres = mean[lead:] + level[:-lead]
        forecasts = np.maximum(_unwarped(warp, centres), 0)
        misses[warp] = np.abs(y[lead:] - forecasts).mean()

    best = min(misses, key=misses.__getitem__)
    is_clear_gain = misses[best] < (1 - _CLEAR_GAIN) * misses[Warp()]
    return best if is_clear_gain else Warp()


def _with_coefficients(estimator: MeanGAMRegressor, coefficients: Array) -> MeanGAMRegressor:
    model = fitted_model(estimator).model
    fit, *others = model.fits
    solution = replace(fit.solution, coef=coefficients)
    fit = replace(fit, solution=solution)
    model = replace(model, fits=(fit, *others))
    return with_model(estimator, model)


def _seen_in_one_fold(y: Array, whole: Array, held_out: Array) -> Array:
    """Flag the rows of an event that a covariate accounts for, and that no other fold has.

    Later forecasts will know it, so its errors out of fold would say nothing of theirs.
    """
    usual = whole.mean()
    is_expected = are_expected(y, whole, usual)
    is_expected_out_of_fold = are_expected(y, held_out, usual)
    is_learnt = is_expected & ~is_expected_out_of_fold
    misses = np.abs(y - held_out)
    return is_learnt & (misses > _EVENT * np.median(misses))


class _FirstFit(NamedTuple):
    """The fit that chooses an additive mean's bases and smoothing."""

    estimator: MeanGAMRegressor
    predictor: Predictor
    refitter: _Refitter
    warp: Warp
    #: The outcomes of the rows that are fitted, on the scale of the warp.
    y: Array


def _fit_on_best_scale(
    setting: MeanSetting, task: MeanTask, used: Array, table: Table
) -> _FirstFit:
    """Fit the formula to the rows ``used``, which ``table`` has, and again if a root is better."""
    frame = frame_of(task.columns, used)
    folds = setting.folds[used]
    n_folds = setting.folds.max() + 1
    is_late = used >= setting.cut if setting.cut else None
    estimator = MeanGAMRegressor(task.mean, cv=None, handle_unknown="ignore")

    def fit_to(y: Array, warp: Warp) -> _FirstFit:
        """Fit outcomes that are on the scale of ``warp``."""
        response = pd.Series(y, name=task.name)
        fit_roughly(estimator, frame, response, _TOLERANCE)
        fit = fitted_model(estimator).model.fits[0]
        return _FirstFit(
            estimator=estimator,
            predictor=fit.components[0].predictor,
            refitter=_Refitter(fit, table, folds, n_folds, is_late),
            warp=warp,
            y=y,
        )

    plain = fit_to(task.y[used], Warp())
    predictor = plain.predictor
    if task.may_warp and predictor.has_intercept and not predictor.offsets:
        warp = _best_warp(plain.refitter, plain.y, setting.horizon)
        if warp != Warp():
            return fit_to(warped(warp, plain.y), warp)
    return plain


def _refit(
    first: _FirstFit, calendar_names: dict[str, str], used: Array, every_row: Table
) -> tuple[AdditiveMean, Array]:
    """Return the mean, and the sums of its groups of terms in every row, ``(groups, 2, fits, n)``.

    The second axis has the robust fit and the fit to the changes. The third has the whole fit, one
    without each fold, and any without the late rows.
    """
    refitter = first.refitter
    robust = refitter.robust(first.y)
    follows = np.append(False, np.diff(used) == 1)
    from_changes = refitter.to_changes(first.y, follows, robust)

    predictor = first.predictor
    group_of_term = [group_of(term, calendar_names) for term in predictor.terms]
    groups = np.array(group_of_term, dtype=int)
    coefficients = np.vstack([robust, from_changes])
    sums = sums_of_terms(predictor, groups, coefficients, every_row)
    sums = sums.reshape(LEVEL, 2, len(robust), -1)

    # The level is what the groups of terms leave of the last fitted value.
    last_fitted = refitter.fitted(robust[:1])[0, -1]
    last_sums = sums[:, 0, 0, used[-1]]
    mean = AdditiveMean(
        estimator=_with_coefficients(first.estimator, robust[0]),
        from_changes=from_changes[0],
        groups=groups,
        level=last_fitted - last_sums.sum(),
    )

    # A fold's terms are put on the level of the whole fit, so that its errors show no jumps.
    averages = sums[..., used].mean(axis=-1, keepdims=True)
    sums += averages[:, :, :1] - averages
    return mean, sums


def _held_out_sums(sums: Array, level: float, folds: Array, used: Array, y: Array) -> Array:
    """Return each row's sums from the fit that left out its fold, ``(groups, 2, n)``.

    ``sums`` are those of `_refit`, and ``y`` has the outcomes of the rows ``used``.
    """
    fit_of_row = 1 + folds
    means = level + sums[:, 0].sum(axis=0)
    whole = means[0, used]
    held_out = means[fit_of_row[used], used]

    # An event that only one fold has gets the whole fit, which is the first.
    is_lone_event = _seen_in_one_fold(y, whole, held_out)
    fit_of_row[used[is_lone_event]] = 0
    rows = np.arange(len(folds))
    return sums[:, :, fit_of_row, rows]


def _fit_additive(setting: MeanSetting, task: MeanTask) -> MeanResult:
    """Fit a formula to all the rows, without each fold, and to the rows before any cut."""
    weights = np.ones(len(task.y))
    every_row = Table(task.columns, weights, ignore_unknown=True)
    used = np.flatnonzero(task.is_used)
    first = _fit_on_best_scale(setting, task, used, every_row.take(used))
    mean, sums = _refit(first, setting.calendar_names, used, every_row)
    level = mean.level

    # A step is one outlier among the changes, so their fit does not take it for a season.
    of_changes = level + sums[:, 1, 0].sum(axis=0)
    held_out_sums = _held_out_sums(sums, level, setting.folds, used, first.y)
    held_out, components = mean_and_components(held_out_sums, level)
    forward = None
    if setting.cut:
        forward = mean_and_components(sums[:, :, -1], level)

    return MeanResult(
        mean=mean,
        warp=first.warp,
        held_out=held_out,
        held_out_components=components,
        expected=_unwarped(first.warp, of_changes),
        # A view would keep all the sums in memory.
        effects=sums[COVARIATES, 0, 0].copy(),
        forward=forward,
    )


def _fit_regressor(setting: MeanSetting, task: MeanTask) -> MeanResult:
    """Fit the user's regressor to all the rows, without each fold, and to those before any cut."""
    n_rows = len(task.y)
    table = Table(task.columns, np.ones(n_rows))
    # The correction follows the level, so a regressor has no use for the trend.
    trend = setting.calendar_names["trend"]
    columns = tuple(name for name in task.columns if name != trend)
    columns = columns or tuple(task.columns)
    of_calendar = tuple(setting.calendar_names.values())
    frame = regressor_input(table, columns, of_calendar)
    level = float(task.y[task.is_used].mean())

    def fit_to(rows: Array) -> RegressorMean:
        regressor = clone(for_response(task.mean, task.name))
        fitted = regressor.fit(frame[rows], task.y[rows])
        return RegressorMean(fitted, columns, of_calendar, level)

    whole = fit_to(task.is_used)
    means, components = whole.evaluate(table)
    for fold in np.unique(setting.folds):
        in_fold = setting.folds == fold
        in_other_folds = task.is_used & ~in_fold
        if in_other_folds.any():
            without = fit_to(in_other_folds)
            means[in_fold], components[in_fold] = without.evaluate(table.take(in_fold))

    forward = None
    if setting.cut:
        is_early = np.arange(n_rows) < setting.cut
        forward = fit_to(task.is_used & is_early).evaluate(table)

    return MeanResult(
        mean=whole,
        warp=Warp(),
        held_out=means,
        held_out_components=components,
        expected=means,
        effects=components[:, COVARIATES],
        forward=forward,
    )


def _fit_level(task: MeanTask) -> MeanResult:
    """Take the median as the mean of every row."""
    mean = ConstantMean(float(np.nanmedian(task.y)))
    no_columns = Table({}, np.ones(len(task.y)))
    means, components = mean.evaluate(no_columns)
    return MeanResult(
        mean=mean,
        warp=Warp(),
        held_out=means,
        held_out_components=components,
        expected=means,
        effects=0 * means,
    )


def _own_folds(folds: Array, is_used: Array) -> Array:
    """Return the common folds, unless one would leave out too much of a short series."""
    n_folds = folds.max() + 1
    n_used = is_used.sum()
    largest_fold = np.bincount(folds[is_used]).max()
    if largest_fold <= 2 * n_used / n_folds:
        return folds
    ranks = np.maximum(np.cumsum(is_used) - 1, 0)
    return ranks * n_folds // n_used


def fit_mean(setting: MeanSetting, task: MeanTask) -> MeanResult:
    """Fit one series' mean. An additive one gives no warnings, but keeps them as its notes."""
    if task.mean is None:
        return _fit_level(task)

    n_early = task.is_used[: setting.cut].sum()
    has_early_rows = 2 * n_early >= task.is_used.sum()
    cut = setting.cut if has_early_rows else None
    folds = _own_folds(setting.folds, task.is_used)
    own = setting._replace(folds=folds, cut=cut)

    fit = _fit_additive if isinstance(task.mean, str) else _fit_regressor
    try:
        return fit(own, task)
    except ValueError:
        if task.is_own:
            raise
        return _fit_level(task)
