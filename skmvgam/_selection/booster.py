"""Component-wise gradient boosting of one equation, on plain arrays.

Equation ``j`` has ``j + 1`` predictors, here called its elements: numbers 0 to ``j - 1`` are its
elements of T, and number ``j`` is its log variance. A base learner is a penalised regression on
one candidate term. There are ``n`` rows, and the base learners have ``p`` coefficients in all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from skmvgam._utils.arrays import MAX_EXPONENT, TINY, Array, consecutive_slices
from skmvgam._utils.parallel import stop_if_cancelled

# A matrix with a unit diagonal does not determine a direction whose eigenvalue is below this.
_SINGULAR = 1e-10
# A share that is this near to zero or one differs from it by rounding error alone.
_ROUNDING = 1e-12
# Beyond this, the penalty or the data is lost in the other's rounding error.
_MAX_LOG_ZETA = 40.0
# Within this limit, a precision neither overflows nor underflows.
_MAX_LOG_VARIANCE = 2 * MAX_EXPONENT
# The expected curvature of one normal row's log density in its log variance.
_LOG_VARIANCE_CURVATURE = 0.5
# Bounds that are found in single precision are raised by this factor, to remain bounds.
_SLACK = 1.001


def _combined_penalty(gram: Array, penalties: Array, edf: float) -> Array:
    """Add a term's diagonal penalties up to one diagonal ``(k,)``, on the scale of ``gram``."""
    normalised = (diagonal / diagonal.max() for diagonal in penalties if diagonal.any())
    penalty = sum(normalised, np.zeros(len(gram)))

    # If the unpenalised columns alone would reach `edf`, as a factor's do, they get a ridge.
    n_unpenalised = (penalty == 0).sum()
    if n_unpenalised >= edf:
        ridge = penalty[penalty > 0].min(initial=1)
        penalty = np.where(penalty > 0, penalty, ridge)

    if penalty.any():
        penalised = penalty > 0
        ratios = gram.diagonal()[penalised] / penalty[penalised]
        penalty = penalty * np.median(ratios)
    return penalty


def _diagonalise_together(gram: Array, penalty: Array) -> tuple[Array, Array]:
    """Return directions ``V``, ``(k, r)``, and the share ``(r,)`` of each that belongs to the data.

    They satisfy ``V' gram V = diag(shares)`` and ``V' diag(penalty) V = diag(1 - shares)``.
    Directions of which the data say nothing are left out.
    """
    total = gram + np.diag(penalty)
    diagonal = np.maximum(total.diagonal(), TINY)
    scales = 1 / np.sqrt(diagonal)
    eigenvalues, eigenvectors = np.linalg.eigh(total * scales * scales[:, None])

    determined = eigenvalues > _SINGULAR
    roots = np.sqrt(eigenvalues[determined])
    whitening = scales[:, None] * eigenvectors[:, determined] / roots

    shares, rotation = np.linalg.eigh(whitening.T @ gram @ whitening)
    directions = whitening @ rotation
    has_data = shares > _ROUNDING
    return directions[:, has_data], shares[has_data]


def equal_edf_smoother(gram: Array, penalties: Array, edf: float) -> Array:
    """Return ``inv(gram + zeta * penalty)``, with ``zeta`` set to give ``edf`` degrees of freedom.

    ``gram`` and the result are ``(k, k)``, and each line of ``penalties`` is a diagonal. If no
    ``zeta`` gives ``edf``, as for a term with fewer columns than that, it is zero.
    """
    penalty = _combined_penalty(gram, penalties, edf)
    directions, data_shares = _diagonalise_together(gram, penalty)
    is_penalised = data_shares < 1 - _ROUNDING
    penalty_shares = np.where(is_penalised, 1 - data_shares, 0)

    def eigenvalues(log_zeta: float) -> Array:
        return data_shares + np.exp(log_zeta) * penalty_shares

    def excess_edf(log_zeta: float) -> float:
        edf_by_direction = data_shares / eigenvalues(log_zeta)
        return float(edf_by_direction.sum() - edf)

    if excess_edf(-_MAX_LOG_ZETA) > 0 > excess_edf(_MAX_LOG_ZETA):
        log_zeta = brentq(excess_edf, -_MAX_LOG_ZETA, _MAX_LOG_ZETA, xtol=_ROUNDING)
    else:
        log_zeta = -np.inf
    return directions / eigenvalues(log_zeta) @ directions.T


@dataclass
class EquationState:
    """One equation on some rows. Boosting updates it in place.

    Up to a constant, its log-likelihood is ``-sum(weights * (h + exp(-h) * error²)) / 2``, where
    ``h`` is the log variance. ``precision`` holds ``weights * exp(-h)``.
    """

    basis: Array  # (p, n), all base learners side by side
    predecessors: Array  # (j, n)
    error: Array  # (n,)
    log_variance: Array  # (n,)
    weights: Array  # (n,)

    def __post_init__(self) -> None:
        self.precision = self.weights * np.exp(-self.log_variance)

    def gain(self, element: int, change: Array) -> float:
        """Return the exact rise in log-likelihood from adding ``change`` ``(n,)`` to an element."""
        if element < len(self.predecessors):
            # The squared error rises by 2 * shift * (error + shift / 2).
            shift = change * self.predecessors[element]
            return -float(np.dot(self.precision * shift, self.error + 0.5 * shift))

        # The gain needs no relative precision, and expm1 would take three times as long.
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self.precision * self.error**2
            deviance_rise = np.dot(self.weights, change) + np.dot(squares, np.exp(-change) - 1)
        if not np.isfinite(deviance_rise):
            return -np.inf
        return float(-deviance_rise / 2)

    def add(self, element: int, change: Array) -> None:
        """Add ``change`` ``(n,)`` to an element."""
        if element < len(self.predecessors):
            self.error += change * self.predecessors[element]
        else:
            self.log_variance += change
            clipped = np.clip(self.log_variance, -_MAX_LOG_VARIANCE, _MAX_LOG_VARIANCE)
            self.precision = self.weights * np.exp(-clipped)


class BoostingStep(NamedTuple):
    """Which element moved, along which base learner, and the log-likelihood that it gained."""

    element: int
    learner: int
    gain: float
    validation_gain: float


class _Update(NamedTuple):
    """A step that could be taken."""

    gain: float
    position: int  # of its element, among those that are searched
    learner: int
    coef_change: Array
    change: Array  # (n,), what it adds to the element on the training rows


def _single(values: Array) -> tuple[Array, Array]:
    """Return lines ``(..., n)`` in single precision, and the factors taken out of them."""
    largest = np.maximum(values.max(axis=-1, initial=TINY), -values.min(axis=-1, initial=0))
    scaled = np.empty(values.shape, dtype=np.float32)
    return np.multiply(values, 1 / largest[..., None], out=scaled), largest


class Booster:
    """Runs one equation's path. ``coef``, ``(j + 1, p)``, is all that is needed to resume it.

    ``allowed``, ``(j + 1, learners)``, flags the base learners that may act on each element. With
    ``scaled``, each element's gradient is divided by its mean expected curvature.
    """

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
        """Start from ``coef``, or from zero. The two states must not yet include ``coef``."""
        self._train = train
        self._validation = validation
        self._scaled = scaled

        sizes = [len(smoother) for smoother in smoothers]
        self._slices = consecutive_slices(sizes)
        self._smoother = learning_rate * block_diag(*smoothers)

        # Only the elements that have a candidate are searched.
        self._variance_element = len(allowed) - 1
        self._searched = np.flatnonzero(allowed.any(axis=1))
        self._allowed = allowed[self._searched]
        self._searches_variance = self._variance_element in self._searched

        searched_in_t = self._searched[self._searched < self._variance_element]
        predecessors = train.predecessors[searched_in_t]
        self._squared_predecessors = predecessors**2

        # A step's time goes on reading these, so the search for candidates has half-size copies.
        self._predecessors, self._predecessor_sizes = _single(predecessors)
        self._basis, self._basis_sizes = _single(train.basis)
        self._scores = np.empty((len(self._searched), len(train.error)), dtype=np.float32)

        if coef is None:
            self.coef = np.zeros((len(allowed), len(train.basis)))
        else:
            self.coef = coef.copy()
        self._add_coef_to_states()
        self._curvature = self._mean_curvature()

    def _add_coef_to_states(self) -> None:
        has_moved = self.coef.any(axis=1)
        for element in np.flatnonzero(has_moved).tolist():
            for state in (self._train, self._validation):
                state.add(element, self.coef[element] @ state.basis)

    def _mean_curvature(self) -> Array:
        """Return what each searched element's gradient is divided by, ``(searched, 1)``."""
        if not self._scaled:
            return np.ones((len(self._searched), 1))

        total_weight = self._train.weights.sum()
        curvature = np.dot(self._squared_predecessors, self._train.precision) / total_weight
        if self._searches_variance:
            curvature = np.append(curvature, _LOG_VARIANCE_CURVATURE)
        return np.maximum(curvature, TINY)[:, None]

    def step(self) -> BoostingStep:
        """Take the update that gains most, and describe it. Without a finite gain nothing moves."""
        stop_if_cancelled()
        best = self._best_update()
        element = int(self._searched[best.position])
        if not np.isfinite(best.gain):
            return BoostingStep(element, best.learner, gain=-np.inf, validation_gain=0.0)

        columns = self._slices[best.learner]
        validation_change = best.coef_change @ self._validation.basis[columns]
        validation_gain = self._validation.gain(element, validation_change)

        self._train.add(element, best.change)
        self._validation.add(element, validation_change)
        self.coef[element, columns] += best.coef_change
        if element == self._variance_element:
            self._curvature = self._mean_curvature()
        return BoostingStep(element, best.learner, best.gain, validation_gain)

    def _rough_gradients(self, of_error: Array, of_variance: Array) -> Array:
        """Return the log-likelihood's gradient in the coefficients, ``(searched, p)``."""
        n_in_t = len(self._predecessors)
        of_error, error_size = _single(of_error)
        np.multiply(self._predecessors, of_error, out=self._scores[:n_in_t])
        sizes = self._predecessor_sizes * error_size
        if self._searches_variance:
            self._scores[-1], variance_size = _single(of_variance)
            sizes = np.append(sizes, variance_size)
        return np.dot(self._scores, self._basis.T) * np.outer(sizes, self._basis_sizes)

    def _update(self, position: int, learner: int, scores: Array) -> _Update:
        """Return one candidate's exact update, given its element's score in each row."""
        columns = self._slices[learner]
        basis = self._train.basis[columns]
        gradient = np.dot(basis, scores)
        coef_change = gradient @ self._smoother[columns, columns] / self._curvature[position]
        change = np.dot(coef_change, basis)
        gain = self._train.gain(int(self._searched[position]), change)
        return _Update(gain, position, learner, coef_change, change)

    def _best_update(self) -> _Update:
        """Return the allowed update that gains most."""
        # A row's score is -precision * error * predecessor for an element of T, and
        # (precision * error² - weight) / 2 for the log variance.
        train = self._train
        of_error = -train.precision * train.error
        of_variance = -(of_error * train.error + train.weights) / 2
        gradients = self._rough_gradients(of_error, of_variance)
        updates = gradients @ self._smoother / self._curvature

        # The log-likelihood is concave in each predictor, so its first-order change bounds the
        # gain. Only candidates whose bound beats the best gain so far need the exact one.
        starts = [columns.start for columns in self._slices]
        bounds = _SLACK * np.add.reduceat(gradients * updates, starts, axis=1)
        bounds[~self._allowed] = -np.inf

        best: _Update | None = None
        for flat_index in np.argsort(-bounds, axis=None, kind="stable"):
            position, learner = divmod(int(flat_index), len(starts))
            if best is not None and bounds[position, learner] <= best.gain:
                break
            element = self._searched[position]
            is_variance = element == self._variance_element
            scores = of_variance if is_variance else of_error * train.predecessors[element]
            update = self._update(position, learner, scores)
            if best is None or update.gain > best.gain:
                best = update
        assert best is not None
        return best
