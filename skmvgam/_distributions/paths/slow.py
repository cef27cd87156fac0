"""The slow stages of a `lattice`, which carry errors that last far longer than its lags reach.

An ordinary stage meets the backward error of one step before. A slow stage meets a state ``s``,
which keeps most of what it held. With ``b`` the backward error that the earlier stages pass on::

    f_(l-1)(t) =   C f_l(t) + P s(t-1)
    r(t)       = -P' f_l(t) + D s(t-1)
    s(t)       =   a r(t) + c b(t),        c = (1 - a^2)^(1/2)

and ``c r(t) - a b(t)`` is passed on. Each step is orthogonal, so no row's covariance changes. With
``a = 0`` it is an ordinary stage. Since ``s`` is nearly a running mean of ``b``, one such stage
after one lag gives the sum of a quick and a slow first-order autoregression. What is slower still
is passed on with its sign intact, for the next stage to find.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from scipy.signal import lfilter

from skmvgam._distributions.paths.lattice import next_errors, rotations
from skmvgam._distributions.paths.partial_correlation import Pairs, estimate_lag
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import floats, require, stored

# The half-lives that are tried for the running mean are these many times apart, from this many
# steps up to this share of the rows.
_HALFLIFE_RATIO = 1.6
_SHORTEST = 2.0
_LONGEST_SHARE = 0.02
# A component is kept if its sum of squares is this many standard errors above its noise. That is
# lenient, since a slow error that is missed makes long totals far too narrow.
_THRESHOLD = 2.0
_N_ROUNDS = 3


@stored("SlowStage")
@dataclass(frozen=True, eq=False)
class SlowStage:
    """A symmetric partial correlation on Fisher's scale, and the share ``a`` that is kept."""

    fisher: Annotated[Array, floats("d", "d")]
    kept: float

    def _check_stored(self) -> None:
        require(0 <= self.kept < 1, "the share is out of range")

    @cached_property
    def rotation(self) -> Array:
        return rotations(self.fisher)

    def mixed(self, rotated: Array, backward: Array) -> tuple[Array, Array]:
        """Return ``s(t)`` and what is passed on, from ``r(t)`` and ``b(t)``."""
        taken = np.sqrt(1 - self.kept**2)
        state = self.kept * rotated + taken * backward
        passed_on = taken * rotated - self.kept * backward
        return state, passed_on


class Errors(NamedTuple):
    """The forward and backward errors ``(n, d)`` that the stages so far leave, or NaN."""

    forward: Array
    backward: Array
    #: As in `Pairs`.
    halves: Array
    #: For each row, the first row of its run. A state starts afresh there.
    starts: Array

    def running(self, inputs: Array, poles: Array | float) -> Array:
        """Return ``x(t - 1)``, for ``x(t) = pole x(t - 1) + input(t)`` in each column and run."""
        inputs = np.nan_to_num(inputs)
        poles = np.broadcast_to(poles, inputs.shape[1])
        sums = []
        for pole, column in zip(poles, inputs.T, strict=True):
            sums.append(lfilter([0, 1], [1, -pole], column))
        earlier = np.column_stack(sums)

        # The filter runs through all the rows, so what is left from before each run is taken off.
        ages = np.arange(len(inputs)) - self.starts
        decay = poles ** ages[:, None]
        return earlier - earlier[self.starts] * decay

    def states(self, stage: SlowStage) -> Array:
        """Return ``s(t - 1)``. It follows from the errors alone, in each of P's own directions."""
        values, vectors = np.linalg.eigh(stage.fisher)
        poles = stage.kept * np.cosh(values)
        taken = np.sqrt(1 - stage.kept**2)
        correlations = np.tanh(values)
        inputs = taken * self.backward @ vectors
        inputs -= poles * correlations * (self.forward @ vectors)
        return self.running(inputs, poles) @ vectors.T

    def rows_with(self, states: Array) -> Array:
        """Return the rows that have both a forward error and a state that is not zero."""
        has_error = ~np.isnan(self.forward[:, 0])
        has_state = states.any(axis=1)
        return np.flatnonzero(has_error & has_state)

    def after(self, stage: SlowStage) -> "Errors":
        """Return the errors that this stage leaves."""
        states = self.states(stage)
        forward, rotated = next_errors(stage.rotation, self.forward.T, states.T)
        _, passed_on = stage.mixed(rotated.T, self.backward)
        return self._replace(forward=forward.T, backward=passed_on)


def _explained_squares(errors: Errors, pole: float) -> float:
    """Return the forward errors' sum of squares that this pole's running means explain.

    Each response is regressed on its own running mean, with a slope that is not negative.
    """
    means = errors.running(errors.backward, pole)
    rows = errors.rows_with(means)
    means = means[rows]
    products = (errors.forward[rows] * means).sum(axis=0)
    products = np.maximum(products, 0)
    squares = (means**2).sum(axis=0)
    explained = products**2 / (squares + TINY)
    return explained.sum()


def _best_pole(errors: Errors) -> float:
    """Return the pole of the running mean that says most of each response's next error."""
    n_rows = len(errors.starts)
    ages = np.arange(n_rows) - errors.starts
    longest = min(_LONGEST_SHARE * n_rows, int(ages.max()))
    log_range = np.log(max(longest / _SHORTEST, 1))
    n_tried = int(log_range / np.log(_HALFLIFE_RATIO)) + 1
    halflives = _SHORTEST * _HALFLIFE_RATIO ** np.arange(n_tried)
    poles = 0.5 ** (1 / halflives)

    gains = [_explained_squares(errors, pole) for pole in poles]
    best = np.argmax(gains)
    return float(poles[best])


def estimate_slow_stage(errors: Errors, min_pairs: int) -> SlowStage | None:
    """Return the stage that these errors call for, if any.

    The states depend on the partial correlation, so the two are estimated in turn.
    """
    pole = _best_pole(errors)
    d = errors.forward.shape[1]
    stage = SlowStage(np.zeros((d, d)), pole)
    for _ in range(_N_ROUNDS):
        states = errors.states(stage)
        rows = errors.rows_with(states)
        if len(rows) < min_pairs:
            return None

        pairs = Pairs(
            errors=np.hstack([errors.forward[rows], states[rows]]),
            seasons=np.zeros_like(rows),
            halves=errors.halves[rows],
            n_seasons=1,
        )
        (fisher,) = estimate_lag(pairs, _THRESHOLD)
        fisher = (fisher + fisher.T) / 2
        if not fisher.any():
            return None
        # The running mean keeps its pole in the direction of the largest correlation.
        largest = np.linalg.norm(fisher, 2)
        stage = SlowStage(fisher, kept=pole / np.cosh(largest))
    return stage
