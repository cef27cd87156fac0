"""Maximise the marginal likelihood of one expansion over the log smoothing parameters.

Fellner-Schall updates find the neighbourhood of the optimum, and Newton steps on the same
criterion finish the job: near their fixed point the updates alone crawl. Throughout, ``balanced``
holds the log smoothing parameters at which each penalty weighs as much as the data.
"""

import numpy as np

from skmvgam._solver import linalg
from skmvgam._solver.smoothing import CriterionDerivatives, MarginalLikelihood, Point
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import stop_if_cancelled

# A log smoothing parameter may be this far below its balanced value.
_MAX_BELOW_BALANCE = 15.0
# And it may be this far above.
_MAX_ABOVE_BALANCE = 20.0
# A parameter whose gradient is smaller than this has converged.
_GRADIENT_TOLERANCE = 1e-4
# No step moves a log smoothing parameter further than this.
_MAX_STEP = 5.0
# The most steps in one search.
_MAX_UPDATES = 100
# A step is given up after this many halvings.
_HALVINGS = 4
# The absolute rounding error of the criterion.
_CRITERION_NOISE = 1e-8
# The first steps, up to this many, are Fellner-Schall updates while some gradient exceeds one.
_FELLNER_SCHALL_STEPS = 2
# On an approximate expansion, a step that adds less than this share of the gain is not worth it.
_WORTHWHILE_SHARE = 0.02

# Curvatures of the criterion, in scaled units, are raised to this, to bound Newton's step.
_MIN_CURVATURE = 1e-3
# Toward an infinite or zero smoothing parameter the criterion flattens exponentially, and Newton's
# step is always about one. Such a step is made this many times as long.
_FLAT_STEP_FACTOR = 3
# It is recognised by a length that is this close to one.
_FLAT_STEP_TOLERANCE = 0.25
# And by a wiggliness, both allowed and used, below this.
_FLAT_WIGGLINESS = 0.25

# A parameter is stuck on a plateau only if it is further than this from its balanced value.
_PLATEAU_DISTANCE = 4.0
# Its gradient must be below this.
_PLATEAU_GRADIENT = 0.02
# Its Fellner-Schall update must point back toward the balanced value by more than this.
_PLATEAU_UPDATE = 0.2
# Its wiggliness must be above this, below which it is rounding error.
_MEASURABLE_WIGGLINESS = 1e-9

# A second peak is looked for on a grid with this spacing.
_PEAK_GRID_STEP = 1.0
# It is taken if it is this many nats higher.
_PEAK_GAIN = 2.0


def clip_log_smoothing(log_smoothing: Array, balanced: Array) -> Array:
    """Bring log smoothing parameters within their bounds."""
    lower = balanced - _MAX_BELOW_BALANCE
    upper = balanced + _MAX_ABOVE_BALANCE
    return np.clip(log_smoothing, lower, upper)


def update_smoothing(
    criterion: MarginalLikelihood, point: Point, balanced: Array, reach: float, enough: float
) -> Point:
    """Return the best point found from ``point``, moving no parameter further than ``reach``.

    The search ends at a stationary point, or when a step gains less than ``enough``. If the
    expansion is only approximate, it also ends when a step adds little to the gain so far.
    """
    lower = np.maximum(balanced - _MAX_BELOW_BALANCE, point.log_smoothing - reach)
    upper = np.minimum(balanced + _MAX_ABOVE_BALANCE, point.log_smoothing + reach)
    initial_criterion = point.criterion
    gain = np.inf
    for n_updates in range(_MAX_UPDATES):
        stop_if_cancelled()
        derivatives = criterion.slopes(point)
        gradient = derivatives.gradient
        current = point.log_smoothing

        is_steep = np.abs(gradient) > _GRADIENT_TOLERANCE
        on_plateau = _is_on_plateau(derivatives, balanced - current)
        has_room = np.where(gradient > 0, current < upper, current > lower)
        moving = (is_steep | on_plateau) & has_room
        if not moving.any():
            break
        # A small gain is no sign of convergence while a parameter is crossing a plateau.
        if gain < enough and not (on_plateau & moving).any():
            break

        better = None
        for step in _candidate_steps(derivatives, moving, n_updates):
            better = _halve_step(criterion, point, step, lower, upper)
            if better is not None:
                break
        if better is None:
            break

        gain = better.criterion - point.criterion
        point = better
        total_gain = point.criterion - initial_criterion
        if not criterion.is_exact and gain < _WORTHWHILE_SHARE * total_gain:
            break
    return point


def _is_on_plateau(derivatives: CriterionDerivatives, to_balance: Array) -> Array:
    """Flag the parameters that are stuck on a plateau, far from their balanced values.

    The gradient, a difference of two tiny numbers, vanishes there. The Fellner-Schall update uses
    their ratio, and still points back.
    """
    is_far = np.abs(to_balance) > _PLATEAU_DISTANCE
    is_flat = np.abs(derivatives.gradient) < _PLATEAU_GRADIENT
    points_back = derivatives.fellner_schall * np.sign(to_balance) > _PLATEAU_UPDATE
    is_measurable = derivatives.allowed > _MEASURABLE_WIGGLINESS
    return is_far & is_flat & points_back & is_measurable


def _candidate_steps(
    derivatives: CriterionDerivatives, moving: Array, n_updates: int
) -> list[Array]:
    """Return the steps to try in turn, each ``(m,)``, and zero except where ``moving``."""
    fellner_schall = np.where(moving, derivatives.fellner_schall, 0)
    steepest = np.abs(derivatives.gradient[moving]).max()
    if n_updates < _FELLNER_SCHALL_STEPS and steepest > 1:
        return [fellner_schall]
    return [_newton_step(derivatives, moving), fellner_schall]


def _newton_step(derivatives: CriterionDerivatives, moving: Array) -> Array:
    """Return Newton's step, ``(m,)``, in the parameters that are flagged as ``moving``."""
    allowed = derivatives.allowed[moving]
    used = derivatives.used[moving]
    hessian = derivatives.hessian[np.ix_(moving, moving)]

    # In these units the curvatures are comparable. Their absolute values make the step go uphill.
    units = np.sqrt(allowed + used)
    gradient = derivatives.gradient[moving] / units
    scaled_hessian = hessian / units / units[:, None]
    values, vectors = np.linalg.eigh(scaled_hessian)
    curvatures = np.maximum(np.abs(values), _MIN_CURVATURE)
    along_vectors = vectors.T @ gradient / curvatures
    step = vectors @ along_vectors / units

    is_about_one = np.abs(np.abs(step) - 1) < _FLAT_STEP_TOLERANCE
    is_flat = np.maximum(allowed, used) < _FLAT_WIGGLINESS
    step[is_about_one & is_flat] *= _FLAT_STEP_FACTOR

    full_step = np.zeros(len(moving))
    full_step[moving] = step
    return full_step


def _halve_step(
    criterion: MarginalLikelihood, point: Point, step: Array, lower: Array, upper: Array
) -> Point | None:
    """Halve a step until the criterion does not fall, and return that point, or else None."""
    step = np.clip(step, -_MAX_STEP, _MAX_STEP)
    for _ in range(_HALVINGS):
        log_smoothing = np.clip(point.log_smoothing + step, lower, upper)
        trial = criterion.at(log_smoothing)
        if trial is not None and trial.criterion > point.criterion - _CRITERION_NOISE:
            return trial
        step = step / 2
    return None


def climb_to_highest_peak(
    criterion: MarginalLikelihood, point: Point, balanced: Array, enough: float
) -> Point:
    """From a peak of the criterion, go on to any that is clearly higher, and return the last.

    A fine pattern, such as a season over many years, gives the criterion a second peak.
    """
    for _ in range(len(balanced)):
        distant = _better_distant_point(criterion, point, balanced)
        if distant is None:
            break
        point = update_smoothing(criterion, distant, balanced, reach=np.inf, enough=enough)
    return point


def _better_distant_point(
    criterion: MarginalLikelihood, point: Point, balanced: Array
) -> Point | None:
    """Return a much better point that has one smoothing parameter far lower, if there is one."""
    covariance = linalg.inverse(point.factor)
    to_lower_bound = balanced - _MAX_BELOW_BALANCE - point.log_smoothing
    best_gain = _PEAK_GAIN
    best_log_smoothing = None
    for i, penalty in enumerate(criterion.penalties):
        moves = np.arange(to_lower_bound[i], -_PEAK_GRID_STEP, _PEAK_GRID_STEP)
        if not len(moves) or not penalty.any():
            continue
        gains = criterion.gains_along(point, covariance, i, moves)
        if gains.max() > best_gain:
            best_gain = gains.max()
            best_log_smoothing = point.log_smoothing.copy()
            best_log_smoothing[i] += moves[gains.argmax()]
    if best_log_smoothing is None:
        return None

    # The profile is subject to rounding error, so the gain is confirmed directly.
    found = criterion.at(best_log_smoothing)
    if found is not None and found.criterion > point.criterion + _PEAK_GAIN:
        return found
    return None
