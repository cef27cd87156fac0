"""Choose smoothing parameters by the Laplace approximation to the marginal likelihood.

The search runs on a second-order expansion of the log-likelihood, so its cost does not depend on
the number of rows. Fellner-Schall updates find the neighbourhood of the optimum, and Newton steps
on the same criterion finish the job: near their fixed point the updates alone crawl.
"""

from dataclasses import dataclass

import numpy as np

from skmvgam._solver import linalg
from skmvgam._solver.objective import Expansion
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.parallel import stop_if_cancelled

# Bounds on a log smoothing parameter, around the value at which penalty and data weigh the same.
_BELOW, _ABOVE = 15.0, 20.0
_GRADIENT_TOLERANCE = 1e-4
_MAX_STEP = 5.0
_MAX_UPDATES = 100
_HALVINGS = 4
# An entry below this share of a penalty's largest does not count toward its balance.
_NEGLIGIBLE_PENALTY = 1e-6
# Relative rounding error of a residual sum of squares, and absolute error of the criterion.
_SQUARES_NOISE, _CRITERION_NOISE = 1e-14, 1e-8
# Wiggliness is kept above the first, for its logarithm. Below the second it is rounding error.
_LEAST_WIGGLINESS, _MEASURABLE_WIGGLINESS = 1e-12, 1e-9
# Curvatures of the criterion, in balanced units, are raised to this, to bound Newton's step.
_LEAST_CURVATURE = 1e-3
# A smoothing parameter is stranded if it is this far from balance, with a gradient under the
# second value, while its Fellner-Schall update points back by more than the third.
_FAR_FROM_BALANCE, _PLATEAU_GRADIENT, _POINTS_HOME = 4.0, 0.02, 0.2
# On an approximate expansion, a step that adds less than this share of the gain is not worth it.
_WORTHWHILE_SHARE = 0.02
# A second peak is looked for in steps of this size, and taken if it is this much higher.
_FAR_STEP, _FAR_GAIN = 1.0, 2.0


def balanced_log_smoothing(hessian: Array, penalties: Array) -> Array:
    """For each penalty, the log smoothing parameter at which it weighs as much as the data."""
    information = hessian.diagonal()
    informed = (penalties > _NEGLIGIBLE_PENALTY * penalties.max(axis=1, initial=0)[:, None]) & (
        information > 0
    )
    informed |= (penalties > 0) & (information > 0) & (informed.sum(axis=0) == 0)
    return np.array(
        [
            np.log(information[columns] / penalty[columns]).mean() if columns.any() else 0.0
            for penalty, columns in zip(penalties, informed, strict=True)
        ]
    )


@dataclass(frozen=True)
class Point:
    """The penalised optimum of an expansion at one choice of smoothing parameters."""

    log_smoothing: Array
    criterion: float
    coef: Array
    factor: Array  # Cholesky factor of the penalised Hessian
    scale: float  # the profiled variance, or one


@dataclass(frozen=True)
class _Slopes:
    allowed: Array  # for each penalty, the wiggliness that the prior expects beyond the posterior's
    used: Array  # and the wiggliness of the estimate. The optimum has them equal.
    hessian: Array  # of minus the criterion

    @property
    def gradient(self) -> Array:
        return (self.allowed - self.used) / 2

    @property
    def fellner_schall(self) -> Array:
        """The update of Wood and Fasiolo (2017), on the log scale."""
        return np.log(self.allowed / self.used)


class MarginalLikelihood:
    """The criterion for one expansion, as a function of the log smoothing parameters."""

    def __init__(self, expansion: Expansion, penalties: Array, n_profiled: float | None) -> None:
        self._expansion = expansion
        self.is_exact = n_profiled is not None
        self._penalties = penalties
        self._penalised = penalties.any(axis=0)
        self._residual_df = None if n_profiled is None else n_profiled - (~self._penalised).sum()

    def at(self, log_smoothing: Array) -> Point | None:
        """Evaluate the criterion, or return None where the penalised Hessian is singular."""
        start = self._expansion
        penalty = np.exp(log_smoothing) @ self._penalties
        factor = linalg.penalised_cholesky(start.hessian, penalty)
        if factor is None:
            return None
        slope = start.gradient - penalty * start.coef
        step = linalg.solve(factor, slope)
        fit, scale = (slope @ step - penalty @ start.coef**2) / 2, 1.0
        if self._residual_df is not None:
            # An exact fit has no residual; rounding error then stands in for it.
            squares = max(-2 * (start.value + fit), -_SQUARES_NOISE * start.value, TINY)
            fit, scale = -self._residual_df / 2 * np.log(squares), squares / self._residual_df
        volume = np.log(penalty[self._penalised]).sum() / 2 - np.log(factor.diagonal()).sum()
        return Point(log_smoothing, float(fit + volume), start.coef + step, factor, float(scale))

    def whole(self, point: Point) -> Point | None:
        """The same point with every coefficient, for a subclass that leaves some out."""
        return point

    def slopes(self, point: Point) -> _Slopes:
        scaled = np.exp(point.log_smoothing)[:, None] * self._penalties
        shares = scaled[:, self._penalised] / scaled.sum(axis=0)[self._penalised]
        covariance = linalg.inverse(point.factor)
        allowed = shares.sum(axis=1) - scaled @ covariance.diagonal()
        pulls = scaled * point.coef
        used = pulls @ point.coef / point.scale
        hessian = np.diag(used - allowed) + shares @ shares.T
        hessian -= 2 * pulls @ covariance @ pulls.T / point.scale
        hessian -= scaled @ np.square(covariance, out=covariance) @ scaled.T
        if self._residual_df is not None:
            hessian -= np.outer(used, used) / self._residual_df
        allowed, used = np.maximum([allowed, used], _LEAST_WIGGLINESS)
        return _Slopes(allowed, used, hessian / 2)

    def far_peak(self, point: Point, balanced: Array) -> Point | None:
        """A much better point that is far along one smoothing parameter, if there is one.

        A fine pattern, such as a season over many years, gives the criterion a second peak. With
        the other parameters fixed, one eigendecomposition gives its whole profile.
        """
        covariance, strengths = linalg.inverse(point.factor), np.exp(point.log_smoothing)
        total, best_gain, best = strengths @ self._penalties, _FAR_GAIN, None
        for i, own in enumerate(strengths[:, None] * self._penalties):
            moves = np.arange(balanced[i] - _BELOW - point.log_smoothing[i], -_FAR_STEP, _FAR_STEP)
            if not len(moves) or not own.any():
                continue
            at, change = np.flatnonzero(own), np.expm1(moves)[:, None]
            root = np.sqrt(own[at])
            values, vectors = np.linalg.eigh(covariance[np.ix_(at, at)] * root * root[:, None])
            shrink = np.exp(moves)[:, None] - change * np.maximum(1 - values, _LEAST_WIGGLINESS)
            gains = -(change / shrink) @ (vectors.T @ (root * point.coef[at])) ** 2 / 2
            if self._residual_df is not None:
                left = np.maximum(1 - 2 * gains / (point.scale * self._residual_df), _SQUARES_NOISE)
                gains = -self._residual_df / 2 * np.log(left)
            share = own[at] / total[at]
            gains += np.log((1 - share + share * np.exp(moves)[:, None]) / shrink).sum(axis=1) / 2
            if gains.max() > best_gain:
                best_gain, best = gains.max(), point.log_smoothing.copy()
                best[i] += moves[gains.argmax()]
        found = None if best is None else self.at(best)
        return (
            found if found is not None and found.criterion > point.criterion + _FAR_GAIN else None
        )


def _newton_step(slopes: _Slopes, moving: Array) -> Array:
    allowed, used = slopes.allowed[moving], slopes.used[moving]
    units = np.sqrt(allowed + used)
    values, vectors = np.linalg.eigh(
        slopes.hessian[np.ix_(moving, moving)] / units / units[:, None]
    )
    gradient = (allowed - used) / 2 / units
    step = vectors @ (vectors.T @ gradient / np.maximum(np.abs(values), _LEAST_CURVATURE)) / units
    # Toward an infinite or zero smoothing parameter the criterion flattens exponentially, and
    # Newton's step is always about one. Take three.
    flattening = (np.abs(np.abs(step) - 1) < 0.25) & (np.maximum(allowed, used) < 0.25)
    full = np.zeros(len(moving))
    full[moving] = np.where(flattening, 3 * step, step)
    return full


def _climb(
    criterion: MarginalLikelihood, point: Point, step: Array, bounds: tuple[Array, Array]
) -> Point | None:
    """Halve a step until the criterion does not fall."""
    step = np.clip(step, -_MAX_STEP, _MAX_STEP)
    for _ in range(_HALVINGS):
        trial = criterion.at(np.clip(point.log_smoothing + step, *bounds))
        if trial is not None and trial.criterion > point.criterion - _CRITERION_NOISE:
            return trial
        step = step / 2
    return None


def _stranded(slopes: _Slopes, to_balance: Array) -> Array:
    """On a plateau far from balance the gradient vanishes, but the ratio still points home."""
    return (
        (np.abs(to_balance) > _FAR_FROM_BALANCE)
        & (np.abs(slopes.gradient) < _PLATEAU_GRADIENT)
        & (slopes.fellner_schall * np.sign(to_balance) > _POINTS_HOME)
        & (slopes.allowed > _MEASURABLE_WIGGLINESS)
    )


def update_smoothing(
    criterion: MarginalLikelihood, point: Point, balanced: Array, reach: float, enough: float
) -> Point:
    """Climb from ``point``, moving no log smoothing parameter further than ``reach``.

    The search ends at a stationary point, or when a step gains less than ``enough``. If the
    expansion is only approximate, it also ends when a step adds little to the gain so far.
    """
    lower = np.maximum(balanced - _BELOW, point.log_smoothing - reach)
    upper = np.minimum(balanced + _ABOVE, point.log_smoothing + reach)
    gain, start = np.inf, point.criterion
    for count in range(_MAX_UPDATES):
        stop_if_cancelled()
        slopes, here = criterion.slopes(point), point.log_smoothing
        gradient, stranded = slopes.gradient, _stranded(slopes, balanced - here)
        moving = (np.abs(gradient) > _GRADIENT_TOLERANCE) | stranded
        moving &= np.where(gradient > 0, here < upper, here > lower)
        if not moving.any() or (gain < enough and not (stranded & moving).any()):
            break
        steps = [np.where(moving, slopes.fellner_schall, 0)]
        far = count < 2 and np.abs(gradient[moving]).max() > 1
        if not far:
            steps.insert(0, _newton_step(slopes, moving))
        trials = (_climb(criterion, point, step, (lower, upper)) for step in steps)
        better = next((trial for trial in trials if trial is not None), None)
        if better is None:
            break
        gain, point = better.criterion - point.criterion, better
        if not criterion.is_exact and gain < _WORTHWHILE_SHARE * (point.criterion - start):
            break
    return point


def clip_log_smoothing(log_smoothing: Array, balanced: Array) -> Array:
    return np.clip(log_smoothing, balanced - _BELOW, balanced + _ABOVE)
