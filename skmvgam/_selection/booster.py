"""Component-wise gradient boosting of one equation, on plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from skmvgam._utils.arrays import MAX_EXPONENT, TINY, Array, consecutive_slices
from skmvgam._utils.parallel import stop_if_cancelled

# Eigenvalues of a matrix with a unit diagonal: below the first, a direction is not determined.
_SINGULAR, _ROUNDING = 1e-10, 1e-12
# Beyond this, the penalty or the data is lost in the other's rounding error.
_MAX_LOG_ZETA = 40.0
_MAX_LOG_VARIANCE = 2 * MAX_EXPONENT


def equal_edf_smoother(gram: Array, penalties: Array, edf: float) -> Array:
    """``inv(gram + zeta * penalty)``, with ``zeta`` set to give ``edf`` degrees of freedom.

    If the unpenalised columns alone would reach ``edf``, as a factor's do, they get a ridge.
    """
    penalty = sum((row / row.max() for row in penalties if row.any()), np.zeros(len(gram)))
    if (penalty == 0).sum() >= edf:
        penalty = np.where(penalty > 0, penalty, penalty[penalty > 0].min(initial=1))
    if penalty.any():
        penalty = penalty * np.median(gram.diagonal()[penalty > 0] / penalty[penalty > 0])
    # One basis diagonalises both matrices: `shares` of each direction belong to the data.
    total = gram + np.diag(penalty)
    units = 1 / np.sqrt(np.maximum(total.diagonal(), TINY))
    values, vectors = np.linalg.eigh(total * units * units[:, None])
    whitening = (
        units[:, None] * vectors[:, values > _SINGULAR] / np.sqrt(values[values > _SINGULAR])
    )
    shares, rotation = np.linalg.eigh(whitening.T @ gram @ whitening)
    directions, shares = (whitening @ rotation)[:, shares > _ROUNDING], shares[shares > _ROUNDING]

    def divisors(log_zeta: float) -> Array:
        return shares + np.exp(log_zeta) * np.where(shares < 1 - _ROUNDING, 1 - shares, 0)

    def excess(log_zeta: float) -> float:
        return float((shares / divisors(log_zeta)).sum() - edf)

    reachable = excess(-_MAX_LOG_ZETA) > 0 > excess(_MAX_LOG_ZETA)
    log_zeta = (
        brentq(excess, -_MAX_LOG_ZETA, _MAX_LOG_ZETA, xtol=_ROUNDING) if reachable else -np.inf
    )
    return directions / divisors(log_zeta) @ directions.T


@dataclass
class EquationState:
    """One equation on some rows. Boosting updates it in place."""

    basis: Array  # (p, n), all base learners side by side
    predecessors: Array  # (j, n)
    error: Array  # (n,)
    log_variance: Array  # (n,)
    weights: Array  # (n,)

    def __post_init__(self) -> None:
        self.precision = self.weights * np.exp(-self.log_variance)

    def gain(self, element: int, change: Array) -> float:
        """The exact rise in log-likelihood from adding ``change`` to a predictor.

        Elements 0 to ``j - 1`` are those of T, and element ``j`` is the log variance.
        """
        if element < len(self.predecessors):
            shift = change * self.predecessors[element]
            return float(-(self.precision * shift) @ (self.error + shift / 2))
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.weights @ change + (self.precision * self.error**2) @ np.expm1(-change)
        return float(-total / 2) if np.isfinite(total) else -np.inf

    def add(self, element: int, change: Array) -> None:
        if element < len(self.predecessors):
            self.error += change * self.predecessors[element]
        else:
            self.log_variance += change
            self.precision = self.weights * np.exp(
                -np.clip(self.log_variance, -_MAX_LOG_VARIANCE, _MAX_LOG_VARIANCE)
            )


class Step(NamedTuple):
    """Which predictor moved, along which base learner, and the log-likelihood that it gained."""

    element: int
    learner: int
    gain: float
    validation_gain: float


class Booster:
    """Runs one equation's path. ``coef``, ``(j + 1, p)``, is all that is needed to resume it."""

    def __init__(
        self,
        train: EquationState,
        validation: EquationState,
        smoothers: Sequence[Array],
        allowed: Array,
        learning_rate: float,
        scaled: bool,
        coef: Array | None,
    ) -> None:
        self._train, self._validation = train, validation
        self._slices = consecutive_slices([len(smoother) for smoother in smoothers])
        self._smoother = learning_rate * block_diag(*smoothers)
        self._scaled = scaled
        self._elements = np.flatnonzero(allowed.any(axis=1))  # allowed is (j + 1, learners)
        self._allowed = allowed[self._elements]
        self._regressors = train.predecessors[self._elements[self._elements < len(allowed) - 1]]
        self._squares = self._regressors**2
        self._scores = np.empty((len(self._elements), len(train.error)))
        self.coef = np.zeros((len(allowed), len(train.basis))) if coef is None else coef.copy()
        for element in np.flatnonzero(self.coef.any(axis=1)).tolist():
            for state in (train, validation):
                state.add(element, self.coef[element] @ state.basis)
        self._curvature = self._mean_curvature()

    def _mean_curvature(self) -> Array:
        if not self._scaled:
            return np.ones((len(self._elements), 1))
        of_t = np.dot(self._squares, self._train.precision) / self._train.weights.sum()
        return np.maximum(np.append(of_t, 0.5), TINY)[: len(self._elements), None]

    def step(self) -> Step:
        """Take the update that gains most."""
        stop_if_cancelled()
        gradients = self._gradients()
        updates = gradients @ self._smoother / self._curvature
        gain, i, learner, change = self._best_update(gradients, updates)
        element, at = int(self._elements[i]), self._slices[learner]
        if not np.isfinite(gain):
            return Step(element, learner, -np.inf, 0.0)
        held_out = updates[i, at] @ self._validation.basis[at]
        step = Step(element, learner, gain, self._validation.gain(element, held_out))
        self._train.add(element, change)
        self._validation.add(element, held_out)
        self.coef[element, at] += updates[i, at]
        if element == len(self.coef) - 1:
            self._curvature = self._mean_curvature()
        return step

    def _gradients(self) -> Array:
        """Of each searched predictor, in every base learner's coefficients."""
        train, n_t = self._train, len(self._regressors)
        pull = train.precision * train.error
        np.multiply(self._regressors, -pull, out=self._scores[:n_t])
        self._scores[n_t:] = (pull * train.error - train.weights) / 2
        return np.dot(self._scores, train.basis.T)

    def _best_update(self, gradients: Array, updates: Array) -> tuple[float, int, int, Array]:
        """Its gain, its searched predictor and base learner, and its values on the rows."""
        # The log-likelihood is concave in each predictor, so its first-order change bounds the
        # gain. Only candidates whose bound beats the best gain so far need the exact one.
        bounds = np.add.reduceat(gradients * updates, [at.start for at in self._slices], axis=1)
        bounds[~self._allowed] = -np.inf
        best = None
        for flat in np.argsort(-bounds, axis=None, kind="stable"):
            i, learner = divmod(int(flat), bounds.shape[1])
            if best is not None and bounds[i, learner] <= best[0]:
                break
            at = self._slices[learner]
            change = updates[i, at] @ self._train.basis[at]
            gain = self._train.gain(self._elements[i], change)
            if best is None or gain > best[0]:
                best = gain, i, learner, change
        assert best is not None
        return best
