"""Let the standard errors of least-squares means allow for the variance that was fitted later."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.fitted_mean import FittedMean, Noise
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.model import Model
from skmvgam._terms.bases.axes import joint_cells
from skmvgam._terms.formula.design import split_design
from skmvgam._terms.formula.terms import Predictor
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.parallel import run_tasks

# Variances that differ by less than this share of their mean are constant but for rounding.
_CONSTANT = 1e-9
# Each block of rows makes a law from every predictor, so small blocks would be slow.
_MIN_BLOCK_ROWS = 8192
# A normal has these quantiles at one standard deviation from its mean. Quantiles are much cheaper
# than the moments of a skewed margin.
_ONE_SIGMA_LEVELS = np.array([0.16, 0.84])
# Of over four times this many rows, about so many are sampled. Each term is also cut into this many
# cells, which each keep this many rows. A standard error is then right to a few percent at worst.
_SAMPLED_ROWS = 50_000
_CELLS = 64
_ROWS_PER_CELL = 300


class _Task(NamedTuple):
    """One response's least-squares mean, and what the whole model says about its errors."""

    fit: Fit
    noise: Noise
    #: ``(n,)``: the fitted variance of each row, up to a factor.
    variances: Array
    #: A mask of the rows that have a residual.
    has_residual: Array


def _sample(predictor: Predictor, table: Table) -> tuple[Array, Array]:
    """Flag the rows that are to stand for all, and return the chance with which each was taken.

    A row that is rare for any term is always taken, so every coefficient keeps its support.
    """
    n = len(table)
    shares = np.full(n, 1.0 if n < 4 * _SAMPLED_ROWS else _SAMPLED_ROWS / n)
    if shares[0] < 1:
        for axes in (term.axes() for term in predictor.terms if term.bases):
            cells = joint_cells(axes, [round(_CELLS ** (1 / len(axes)))] * len(axes), table)
            cells, _ = pd.factorize(cells)
            shares = np.maximum(shares, (_ROWS_PER_CELL / np.bincount(cells))[cells])
    rows = np.random.default_rng(0).random(n) < shares
    return rows, np.minimum(shares[rows], 1)


def _sandwich_covariance(table: Table, task: _Task) -> Array | None:
    """Return the covariance of a mean's coefficients, ``(p, p)``, under the fitted variances.

    The least-squares estimate is unchanged, so this is its sandwich covariance, with the penalty
    as a prior. The result is None if there is nothing to adjust.
    """
    solution = task.fit.solution
    (component,) = task.fit.components
    error_variance, outlier_weights = task.noise
    table = table.take(task.has_residual)
    variances = task.variances[task.has_residual]
    if outlier_weights is None:
        outlier_weights = np.ones(len(table))
    else:
        outlier_weights = outlier_weights[task.has_residual]

    # Each row's fitted variance over the one that least squares assumed, scaled to average one.
    ratios = outlier_weights * variances
    ratios = ratios / np.average(ratios, weights=table.weights)
    is_constant = np.abs(ratios - 1).max() < _CONSTANT
    covariance = solution.covariance
    if is_constant or not error_variance > 0 or not len(covariance):
        return None

    # V (X' W diag(ratios) X / error_variance + S) V, where V is the covariance of least squares,
    # W holds its weights, and S is the prior precision.
    rows, shares = _sample(component.predictor, table)
    weights = (table.weights * outlier_weights * ratios)[rows] / shares
    design = split_design(component.predictor, table.take(rows))
    gram, _ = design.products(np.zeros(len(weights)), weights)
    filling = gram / error_variance + np.diag(solution.prior_precision())
    return covariance @ filling @ covariance


def _fitted_variances(model: Model, table: Table) -> Array:
    """Return each response's forecast variance in each row, ``(d, n)``, up to a factor."""
    n_responses = len(model.names)
    variances = np.empty((n_responses, len(table)))
    for block in row_blocks(len(table), model.n_varying, min_rows=_MIN_BLOCK_ROWS):
        part = table.take(np.arange(block.start, block.stop))
        zero_means = np.zeros((len(part), n_responses))
        law = model.law(model.predictors(part), zero_means)
        if model.keeps_means:
            spreads = law.std()
        else:
            lower, upper = law.quantile(_ONE_SIGMA_LEVELS)
            spreads = upper - lower
        variances[:, block] = spreads.T**2
    return variances


def with_mean_errors(
    model: Model, observed: Observations, mean: FittedMean, control: Control
) -> Model:
    """Return the model with an adjusted covariance in each least-squares mean that needs one.

    If ``mean`` has any fits, they must be the first of the model's fits.
    """
    has_coefficients = any(len(fit.solution.coef) for fit in mean.fits)
    if not model.n_varying or not has_coefficients:
        return model

    rows = observed.table.complete(model.columns())
    table = observed.table.take(rows)
    variances = _fitted_variances(model, table)
    has_residual = np.isfinite(mean.in_sample[rows] - observed.y[rows]).T

    tasks = []
    for j, fit in enumerate(mean.fits):
        noise = mean.noises[j]
        if noise.trust is not None:
            noise = noise._replace(trust=noise.trust[rows])
        tasks.append(_Task(fit, noise, variances[j], has_residual[j]))
    covariances = run_tasks(_sandwich_covariance, table, tasks, n_jobs=control.n_jobs)

    fits = list(model.fits)
    for j, covariance in enumerate(covariances):
        fits[j] = replace(mean.fits[j], adjusted_covariance=covariance)
    return replace(model, fits=tuple(fits))
