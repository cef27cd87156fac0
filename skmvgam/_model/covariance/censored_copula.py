"""Fit a copula to normal scores of which some are only known to lie beyond a bound.

This is stochastic EM: the hidden scores are drawn under the present copula, which is then fitted
again. A constant correlation is so cheap to refit that it does most of the work.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skmvgam._distributions.core.base import Correlated
from skmvgam._distributions.core.truncated import CERTAIN, filled, own_generator, ranges, redraw
from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.dependence import CopulaDependence
from skmvgam._solver.linalg import symmetric_power
from skmvgam._utils.arrays import TINY, Array, row_blocks

# Few rows are drawn several times over, up to this many times, to quieten the noise of drawing.
_ENOUGH_ROWS, _MOST_COPIES = 10_000, 8
_CONSTANT_ROUNDS, _VARYING_ROUNDS, _SWEEPS = 16, 6, 2
_ROUGH_TOLERANCE = 1.0  # nats
# A row in which every response is all but certain would only slow the rounds down. It keeps this
# much weight, so that the terms still know its levels and its range.
_TRACE = 1e-6


def _redraw_under(
    fits: Sequence[Fit], copula: CopulaDependence, scores: Residuals, state: "_State"
) -> None:
    columns = [name for fit in fits for c in fit.components for name in c.predictor.columns()]
    usable = np.flatnonzero(scores.table.complete(columns))
    for block in row_blocks(len(usable), 4 * len(copula.order) ** 2):
        rows = usable[block]
        eta = {k: v for fit in fits for k, v in fit.predict(scores.table.take(rows)).items()}
        law = copula.latent(
            np.zeros((len(rows), len(copula.order))), copula.cholesky(eta, copula.order)
        )
        assert isinstance(law, Correlated)
        state.redraw(rows, np.linalg.inv(law.correlation_root()), _SWEEPS)


class _State:
    """The scores ``(n, d)``, with the hidden ones drawn. One that is missing has any value."""

    def __init__(self, values: Array, sides: Array) -> None:
        self._missing, self._rng = np.isnan(values), own_generator()
        low, high = ranges(values, sides)
        self._low, self._high = (
            np.where(self._missing, -np.inf, low),
            np.where(self._missing, np.inf, high),
        )
        self.values = filled(self._low, self._high, np.asarray(self._rng.random(values.shape)))

    def redraw(self, rows: Array, whitening: Array, sweeps: int) -> None:
        values, limits = self.values[rows], (self._low[rows], self._high[rows])
        for _ in range(sweeps):
            redraw(values, whitening, limits, self._rng)
        self.values[rows] = values

    def settle_constant(self, weights: Array) -> None:
        rows = np.flatnonzero(
            (self._low < self._high).any(axis=1) & (weights > _TRACE * weights.max())
        )
        for _ in range(_CONSTANT_ROUNDS):
            moments = self.values.T * weights @ self.values
            units = np.sqrt(moments.diagonal()) + TINY
            self.redraw(rows, symmetric_power(moments / units / units[:, None], -0.5)[None], 1)

    def observed(self) -> Array:
        return np.ascontiguousarray(np.where(self._missing, np.nan, self.values).T)


def fit_censored_copula(
    names: tuple[str, ...],
    scores: Residuals,
    sides: Array,
    formulas: Formulas,
    control: Control,
    previous: Sequence[Fit],
) -> tuple[list[Fit], CopulaDependence]:
    """``scores`` holds a bound's score where ``sides``, ``(n, d)``, says that it is on one."""
    n = len(sides)
    telling = ~(-sides * scores.values.T > CERTAIN).all(axis=1)
    copies = int(np.clip(_ENOUGH_ROWS // n, 1, _MOST_COPIES))
    rows = np.tile(np.arange(n), copies)
    weights = (scores.table.weights * np.where(telling, 1, _TRACE))[rows] / copies
    scores = replace(
        scores, table=scores.table.take(rows).with_weights(weights), values=scores.values[:, rows]
    )
    state = _State(scores.values.T, sides[rows])
    state.settle_constant(weights)
    rough = replace(control, tol=_ROUGH_TOLERANCE, check_bases=False, verbose=False)
    for _ in range(_VARYING_ROUNDS * any(formula.terms for formula in formulas.values())):
        drawn = replace(scores, values=state.observed())
        previous, copula = CopulaDependence.fit(names, drawn, formulas, rough, previous)
        _redraw_under(previous, copula, scores, state)
    drawn = replace(scores, values=state.observed())
    control = replace(control, check_bases=control.check_bases and copies == 1)
    fits, copula = CopulaDependence.fit(names, drawn, formulas, control, previous)
    return [replace(fit, n_rows=fit.n_rows // copies) for fit in fits], copula
