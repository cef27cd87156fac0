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
        return self.kept * rotated + taken * backward, taken * rotated - self.kept * backward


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
        sums = [lfilter([0, 1], [1, -pole], own) for pole, own in zip(poles, inputs.T, strict=True)]
        earlier = np.column_stack(sums)
        ages = np.arange(len(inputs)) - self.starts
        return earlier - earlier[self.starts] * poles ** ages[:, None]

    def states(self, stage: SlowStage) -> Array:
        """Return ``s(t - 1)``. It follows from the errors alone, in each of P's own directions."""
        values, vectors = np.linalg.eigh(stage.fisher)
        poles = stage.kept * np.cosh(values)
        inputs = np.sqrt(1 - stage.kept**2) * self.backward @ vectors
        inputs -= poles * np.tanh(values) * (self.forward @ vectors)
        return self.running(inputs, poles) @ vectors.T

    def rows_with(self, states: Array) -> Array:
        return np.flatnonzero(~np.isnan(self.forward[:, 0]) & states.any(axis=1))

    def after(self, stage: SlowStage) -> "Errors":
        forward, rotated = next_errors(stage.rotation, self.forward.T, self.states(stage).T)
        return self._replace(forward=forward.T, backward=stage.mixed(rotated.T, self.backward)[1])


def _best_pole(errors: Errors) -> float:
    """Return the pole of the running mean that says most of each response's next error."""
    n_rows = len(errors.starts)
    longest = min(_LONGEST_SHARE * n_rows, int((np.arange(n_rows) - errors.starts).max()))
    n_tried = int(np.log(max(longest / _SHORTEST, 1)) / np.log(_HALFLIFE_RATIO)) + 1
    poles = 0.5 ** (1 / (_SHORTEST * _HALFLIFE_RATIO ** np.arange(n_tried)))
    gains = []
    for pole in poles:
        means = errors.running(errors.backward, pole)
        rows = errors.rows_with(means)
        products = (errors.forward[rows] * means[rows]).sum(axis=0)
        gains.append((np.maximum(products, 0) ** 2 / ((means[rows] ** 2).sum(axis=0) + TINY)).sum())
    return float(poles[np.argmax(gains)])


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
        both = np.hstack([errors.forward[rows], states[rows]])
        (fisher,) = estimate_lag(Pairs(both, 0 * rows, errors.halves[rows], 1), _THRESHOLD)
        fisher = (fisher + fisher.T) / 2
        if not fisher.any():
            return None
        # The running mean keeps its pole in the direction of the largest correlation.
        stage = SlowStage(fisher, pole / np.cosh(np.linalg.norm(fisher, 2)))
    return stage
