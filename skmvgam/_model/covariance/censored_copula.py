"""Fit a copula to normal scores of which some are only known to lie beyond a bound.

This is stochastic EM: the censored scores are drawn under the present copula, which is then fitted
again. A constant correlation is so cheap to refit that it does most of the work.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.core.truncated import (
    CERTAIN,
    filled,
    gibbs_impute,
    own_generator,
    ranges,
)
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.dependence import CopulaDependence
from skmvgam._model.covariance.shrinkage import with_shrinkage
from skmvgam._solver.linalg import symmetric_power
from skmvgam._utils.arrays import TINY, Array, row_blocks

# A small data set is repeated to make up to this many rows, which quietens the noise of drawing.
_ENOUGH_ROWS = 10_000
# It is repeated no more than this many times.
_MOST_COPIES = 8
# The rounds of EM under a constant correlation, with one Gibbs sweep in each.
_CONSTANT_ROUNDS = 16
# Under shrinkage, that correlation is drawn to the identity by this many rows for each response.
_PRIOR_ROWS = 0.1
# The further rounds, which refit the equations, if the correlation depends on covariates.
_VARYING_ROUNDS = 6
# The Gibbs sweeps in each of those further rounds.
_SWEEPS = 2
# Their fits only serve to draw from, and so stop at this tolerance, in nats.
_ROUGH_TOLERANCE = 1.0
# A row in which every response is all but certain to be on its bound would only slow the rounds
# down. It keeps this share of its weight, so that the terms still know its levels and its range.
_UNINFORMATIVE_WEIGHT = 1e-6


class _ImputedScores:
    """Normal scores ``(n, d)``, with the present draws in place of the censored ones.

    A missing score is drawn too, from an unlimited range, but is never passed on to a fit.
    """

    def __init__(self, values: Array, sides: Array) -> None:
        """Begin with independent draws. ``sides`` is -1 or +1 where a score is censored."""
        self._missing = np.isnan(values)
        low, high = ranges(values, sides)
        self._low = np.where(self._missing, -np.inf, low)
        self._high = np.where(self._missing, np.inf, high)

        self._rng = own_generator()
        uniform = np.asarray(self._rng.random(values.shape))
        self._values = filled(self._low, self._high, uniform)

    def redraw(self, rows: Array, whitening: Array, n_sweeps: int) -> None:
        """Continue the Gibbs chain of these rows, under the copula that has this whitening."""
        low = self._low[rows]
        high = self._high[rows]
        start = self._values[rows]
        drawn = gibbs_impute(low, high, whitening, self._rng, n_sweeps=n_sweeps, start=start)
        self._values[rows] = drawn

    def run_constant_rounds(self, weights: Array, n_prior_rows: float) -> None:
        """Alternate between estimating one correlation for all rows, and redrawing under it."""
        is_unknown = self._low < self._high
        has_unknown = is_unknown.any(axis=1)
        is_informative = weights > _UNINFORMATIVE_WEIGHT * weights.max()
        rows = np.flatnonzero(has_unknown & is_informative)

        for _ in range(_CONSTANT_ROUNDS):
            products = (self._values.T * weights) @ self._values
            products += n_prior_rows * np.eye(len(products))
            lengths = np.sqrt(products.diagonal()) + TINY
            correlation = products / lengths / lengths[:, None]
            whitening = symmetric_power(correlation, -0.5)
            self.redraw(rows, whitening[None], n_sweeps=1)

    def for_fitting(self) -> Array:
        """Return the scores as ``(d, n)``, with NaN again for the missing ones."""
        values = np.where(self._missing, np.nan, self._values)
        return np.ascontiguousarray(values.T)


def latent_law(fits: Sequence[Fit], copula: CopulaDependence, table: Table) -> Law:
    """Return the law of the scores in the table's rows."""
    eta = {}
    for fit in fits:
        eta.update(fit.predict(table))
    d = len(copula.order)
    means = np.zeros((len(table), d))
    cholesky = copula.cholesky(eta, copula.order)
    return copula.latent(means, cholesky)


def _redraw_under(
    fits: Sequence[Fit], copula: CopulaDependence, scores: Residuals, imputed: _ImputedScores
) -> None:
    """Redraw the censored scores under a fitted copula, in the rows that have its covariates."""
    columns: list[str] = []
    for fit in fits:
        for component in fit.components:
            columns.extend(component.predictor.columns())
    usable = np.flatnonzero(scores.table.complete(columns))

    d = len(copula.order)
    for block in row_blocks(len(usable), width=4 * d**2):
        rows = usable[block]
        law = latent_law(fits, copula, scores.table.take(rows))
        assert isinstance(law, Correlated)
        whitening = np.linalg.inv(law.correlation_root())
        imputed.redraw(rows, whitening, n_sweeps=_SWEEPS)


def _row_weights(scores: Residuals, sides: Array) -> Array:
    """Return the rows' weights, ``(n,)``, which are tiny where the outcomes tell nothing."""
    # The probability of being on a bound is Phi(-side * score).
    is_certain = -sides * scores.values.T > CERTAIN
    is_uninformative = is_certain.all(axis=1)
    shares = np.where(is_uninformative, _UNINFORMATIVE_WEIGHT, 1)
    return scores.table.weights * shares


def fit_censored_copula(
    names: tuple[str, ...],
    scores: Residuals,
    sides: Array,
    formulas: Formulas,
    control: Control,
    previous: Sequence[Fit],
    shrinks: bool,
    times: Array | None,
) -> tuple[list[Fit], CopulaDependence]:
    """Return the fits of the copula's equations, and the copula.

    ``sides``, ``(n, d)``, is -1 on a lower bound, +1 on an upper one, and otherwise 0. On a bound,
    ``scores`` holds the bound's normal score. The fits in ``previous`` are a warm start.
    """
    # The copies of a row share its weight, and each gets its own draws.
    n = len(sides)
    n_wanted = _ENOUGH_ROWS // n
    n_copies = int(np.clip(n_wanted, 1, _MOST_COPIES))
    rows = np.tile(np.arange(n), n_copies)
    weights = _row_weights(scores, sides)[rows] / n_copies
    table = scores.table.take(rows).with_weights(weights)
    values = scores.values[:, rows]
    scores = replace(scores, table=table, values=values)

    imputed = _ImputedScores(scores.values.T, sides[rows])
    n_prior_rows = _PRIOR_ROWS * len(names) if shrinks else 0.0
    imputed.run_constant_rounds(weights, n_prior_rows)
    if shrinks:
        # One copy of the rows, at their whole weights, chooses the shrinkage.
        at_whole_weights = table.with_weights(weights * n_copies)
        drawn = Residuals(at_whole_weights, imputed.for_fitting(), scores.floors)
        shrunk = with_shrinkage(drawn, times, n_rows=n).shrunk
        scores = replace(scores, shrunk=shrunk)

    correlation_varies = any(formula.terms for formula in formulas.values())
    if correlation_varies:
        rough = replace(control, tol=_ROUGH_TOLERANCE, check_bases=False, verbose=False)
        for _ in range(_VARYING_ROUNDS):
            drawn = replace(scores, values=imputed.for_fitting())
            previous, copula = CopulaDependence.fit(names, drawn, formulas, rough, previous)
            _redraw_under(previous, copula, scores, imputed)

    # The check of the bases would take the copies for independent rows.
    if n_copies > 1:
        control = replace(control, check_bases=False)
    drawn = replace(scores, values=imputed.for_fitting())
    fits, copula = CopulaDependence.fit(names, drawn, formulas, control, previous)
    fits = [replace(fit, n_rows=fit.n_rows // n_copies) for fit in fits]
    return fits, copula
