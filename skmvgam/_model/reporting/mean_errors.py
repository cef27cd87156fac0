"""Let the standard errors of least-squares means allow for the variance that was fitted later."""

from dataclasses import replace

import numpy as np

from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.fitted_mean import FittedMean, Noise
from skmvgam._model.core.observations import Observations
from skmvgam._model.core.problem import Control
from skmvgam._model.model import Model
from skmvgam._terms.formula.design import split_design
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.parallel import run_tasks

# Variances that differ by less than this share of their mean are constant but for rounding.
_CONSTANT = 1e-9
_FEWEST_ROWS = 8192  # in a block, since each block makes a law of every predictor
# Quantiles are much cheaper than the moments of a skewed margin.
_ONE_SIGMA = np.array([0.16, 0.84])


def _adjusted(table: Table, task: tuple[Fit, Noise, Array, Array]) -> Array | None:
    """Least squares is unchanged, so this is its sandwich, with the penalty as a prior."""
    fit, (scale, trust), variance, usable = task
    (component,), covariance = fit.components, fit.solution.covariance
    table, variance = table.take(usable), variance[usable]
    trust = np.ones(len(table)) if trust is None else trust[usable]
    ratio = trust * variance / np.average(trust * variance, weights=table.weights)
    if np.abs(ratio - 1).max() < _CONSTANT or not scale > 0 or not len(covariance):
        return None
    design = split_design(component.predictor, table)
    filling = design.products(np.zeros(len(table)), table.weights * trust * ratio)[0] / scale
    return covariance @ (filling + np.diag(fit.solution.prior_precision())) @ covariance


def with_mean_errors(
    model: Model, observed: Observations, mean: FittedMean, control: Control
) -> Model:
    """``model`` has the fits of ``mean`` first, if it has any."""
    if not model.n_varying or not any(len(fit.solution.coef) for fit in mean.fits):
        return model
    rows = observed.table.complete(model.columns())
    table, variances = observed.table.take(rows), np.empty((len(model.names), int(rows.sum())))
    for block in row_blocks(len(table), model.n_varying, _FEWEST_ROWS):
        part = table.take(np.arange(block.start, block.stop))
        law = model.law(model.predictors(part), np.zeros((len(part), len(model.names))))
        spreads = law.std() if model.keeps_means else np.subtract(*law.quantile(_ONE_SIGMA))
        variances[:, block] = spreads.T**2  # up to a factor
    seen = np.isfinite(mean.in_sample[rows] - observed.y[rows]).T
    noises = [n if n.trust is None else n._replace(trust=n.trust[rows]) for n in mean.noises]
    tasks = list(zip(mean.fits, noises, variances, seen, strict=True))
    adjusted = run_tasks(_adjusted, table, tasks, n_jobs=control.n_jobs)
    fits = [replace(fit, adjusted_covariance=a) for fit, a in zip(mean.fits, adjusted, strict=True)]
    return replace(model, fits=(*fits, *model.fits[len(fits) :]))
