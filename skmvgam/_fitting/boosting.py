"""Component-wise gradient boosting of the Cholesky factor's rows.

A step changes one row alone, so each row has a path of its own, and the path of the whole model
is their greedy merge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from skmvgam._arrays import Array, consecutive_slices
from skmvgam._parallel import stop_if_cancelled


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
    units = 1 / np.sqrt(np.maximum(total.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(total * units * units[:, None])
    whitening = units[:, None] * vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    shares, rotation = np.linalg.eigh(whitening.T @ gram @ whitening)
    directions, shares = (whitening @ rotation)[:, shares > 1e-12], shares[shares > 1e-12]

    def divisors(log_zeta: float) -> Array:
        return shares + np.exp(log_zeta) * np.where(shares < 1 - 1e-12, 1 - shares, 0)

    def excess(log_zeta: float) -> float:
        return float((shares / divisors(log_zeta)).sum() - edf)

    log_zeta = brentq(excess, -40, 40, xtol=1e-12) if excess(-40) > 0 > excess(40) else -np.inf
    return directions / divisors(log_zeta) @ directions.T


@dataclass
class RowState:
    """One Cholesky row on some observations. Boosting updates it in place."""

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
            self.precision = self.weights * np.exp(-np.clip(self.log_variance, -600, 600))


class Step(NamedTuple):
    element: int
    learner: int
    gain: float
    validation_gain: float


class RowBooster:
    """Runs one row's path. ``coef``, ``(j + 1, p)``, is all that is needed to resume it."""

    def __init__(
        self,
        train: RowState,
        validation: RowState,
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
        return np.maximum(np.append(of_t, 0.5), 1e-300)[: len(self._elements), None]

    def step(self) -> Step:
        stop_if_cancelled()
        train, n_t = self._train, len(self._regressors)
        pull = train.precision * train.error
        np.multiply(self._regressors, -pull, out=self._scores[:n_t])
        self._scores[n_t:] = (pull * train.error - train.weights) / 2
        gradients = np.dot(self._scores, train.basis.T)
        updates = gradients @ self._smoother / self._curvature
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
            change = updates[i, at] @ train.basis[at]
            gain = train.gain(self._elements[i], change)
            if best is None or gain > best[0]:
                best = gain, i, learner, change
        assert best is not None
        gain, i, learner, change = best
        element, at = int(self._elements[i]), self._slices[learner]
        if not np.isfinite(gain):
            return Step(element, learner, -np.inf, 0.0)
        held_out = updates[i, at] @ self._validation.basis[at]
        step = Step(element, learner, gain, self._validation.gain(element, held_out))
        train.add(element, change)
        self._validation.add(element, held_out)
        self.coef[element, at] += updates[i, at]
        if element == len(self.coef) - 1:
            self._curvature = self._mean_curvature()
        return step


def merge_paths(paths: Sequence[Sequence[Step]]) -> tuple[Array, Array, Array]:
    """Order the rows' steps as if each global step took the row that offers the largest gain.

    A step cannot come before its row's earlier ones, so it ranks by the least gain up to it.
    Returns each step's row, its position in that row's path, and that least gain.
    """
    least = np.concatenate([np.minimum.accumulate([s.gain for s in path]) for path in paths])
    rows = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    positions = np.concatenate([np.arange(len(path)) for path in paths])
    order = np.argsort(-least, kind="stable")
    return rows[order], positions[order], least[order]
