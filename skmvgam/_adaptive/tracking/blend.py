"""Weights for several forecasts of an error, by least squares that forgets the distant past."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.tracking.trail import Trail
from skmvgam._input.time.ticks import Pace, Ticks
from skmvgam._utils.arrays import TINY, Array, any_observed
from skmvgam._utils.schema import floats, require, stored

# The settings that learning chooses from, the most cautious first. A half-life is in days. A ridge
# is a share of the information that a forecast usually brings, so it does not hold back one that
# has come to say much more than it did in training.
_HALF_LIVES = (1000.0, 300.0, 90.0)
_RIDGES = (10.0, 1.0, 0.1, 0.02, 0.002)
_OWN_RIDGES = (30.0, 3.0, 0.3, 0.03)
_USUAL = (0.02, 3.0, 90.0)  # where there is drift: ridge, own ridge and half-life
_PRIOR_DAYS = 3.0  # the ridge is also worth this many days' rows, for the start
# Gains, in standard errors, that count as clear: over the most cautious setting, and the usual one.
_CLEAR_GAINS = (1.5, 2.0)
# Tracking the training rows starts from this share of what learning saw in them.
_HEAD_START = 0.25
# The shared weights serve the joint forecast by this share, and its margins by the rest.
_JOINT_SHARE = 0.7
_FEWEST_BLOCKS, _MOST_BLOCKS = 20, 200
_LEAST_INFORMATION = 1e-9


def _products(forecasts: Array, values: Array, whitener: Array) -> Array:
    """Cross-products of ``[forecasts, values]``: all series' together, then each one's own."""
    seen = ~np.isnan(values)[..., None]
    columns = np.where(seen, np.concatenate([forecasts, values[..., None]], axis=2), 0)
    white, width = whitener @ columns, columns.shape[2]
    products = np.zeros((len(values), len(whitener) + 1, width, width))
    np.matmul(white.swapaxes(1, 2), white, out=products[:, 0])
    np.multiply(columns[..., None], columns[:, :, None], out=products[:, 1:])
    # The square of the values is of no use, so that corner counts them instead.
    products[:, 0, -1, -1], products[:, 1:, -1, -1] = seen.sum(axis=(1, 2)), seen[..., 0]
    return products


def _ridge_step(sums: Array, start: Array, penalty: Array) -> Array:
    gram, moment = sums[..., :-1, :-1].copy(), sums[..., :-1, -1:]
    slope = moment - gram @ start
    np.einsum("...kk->...k", gram)[...] += penalty
    return start + np.linalg.solve(gram, slope)


@stored("Blend")
@dataclass(frozen=True, eq=False)
class Blend:
    """Each series' weights are shrunk toward those of all the series, and those toward zero."""

    decay: float  # in a row
    ridge: float
    own_ridge: float
    prior_rows: float
    information: Annotated[Array, floats("series", "k")]  # in a usual row, as in `sums`
    whitener: Annotated[Array, floats("d", "d")]
    sums: Annotated[Array, floats("series", "columns", "columns")]
    weights: Trail  # (d, k)

    def _check_stored(self) -> None:
        d, k = self.weights.states.shape[1:]
        sizes = len(self.whitener), self.information.shape, self.sums.shape
        require(sizes == (d, (d + 1, k), (d + 1, k + 1, k + 1)), "the sums do not fit the weights")
        require(min(self.ridge, self.own_ridge, self.information.min()) > 0, "a ridge is zero")

    def _solve(self, sums: Array) -> Array:
        counts, d = sums[:, :, -1, -1:], len(self.whitener)
        shared = (self.ridge * counts[:, :1] + d * self.prior_rows) * self.information[0]
        own = (self.own_ridge * counts[:, 1:] + d * self.prior_rows) * self.information[1:]
        zeros = np.zeros((len(self.information[0]), 1))
        return _ridge_step(sums[:, 1:], _ridge_step(sums[:, :1], zeros, shared), own)[..., 0]

    def absorb(self, ticks: Ticks, forecasts: Array, values: Array) -> Self:
        """``forecasts`` are ``(n, d, k)``. They and the values are in units of their noise."""
        rows = np.flatnonzero(any_observed(values))
        sums, last = _products(forecasts[rows], values[rows], self.whitener), self.sums
        for row in sums:
            row += self.decay * last
            last = row
        weights = self.weights.extended(ticks.take(rows), self._solve(sums))
        return replace(self, sums=last.copy(), weights=weights)

    def _losses(self, blocks: Array, size: int, lag: int) -> Array:
        """Each block's change in squared error, with weights from the blocks ``lag`` before."""
        sums = blocks.copy()
        for i in range(1, len(sums)):
            sums[i] += self.decay**size * sums[i - 1]
        weights, later = self._solve(sums[:-lag]), blocks[lag:, 1:]
        pulled = (later[..., :-1, :-1] @ weights[..., None])[..., 0] - 2 * later[..., :-1, -1]
        return (weights * pulled).sum(axis=(1, 2))

    @classmethod
    def learn(cls, pace: Pace, forecasts: Array, values: Array) -> Self:
        """Choose the settings under which earlier rows' weights best serve later rows."""
        n, d, k = forecasts.shape
        whitener, size = _whitener(values), block_size(pace, n)
        blocks = np.array(
            [
                _products(forecasts[i : i + size], values[i : i + size], whitener).sum(axis=0)
                for i in range(0, n, size)
            ]
        )
        total = blocks.sum(axis=0)
        information = np.einsum("skk->sk", total)[:, :-1] / np.maximum(total[:, -1, -1:], 1)
        information = np.maximum(information, _LEAST_INFORMATION)
        blank = Trail.blank(np.zeros((d, k)), pace.n_kept)
        rest = _PRIOR_DAYS * pace.day, information, whitener, 0 * total, blank
        settings = list(product(_RIDGES, _OWN_RIDGES, _HALF_LIVES))
        options = [cls(0.5 ** (1 / (days * pace.day)), a, b, *rest) for a, b, days in settings]
        lag = 1 + int(pace.lead / pace.step / size)
        losses = [option._losses(blocks, size, lag) for option in options]
        chosen = options[cautious_choice(losses, settings.index(_USUAL))]
        share = min(_HEAD_START, 1 / (1 - chosen.decay) / n)
        sums = share * total
        start = Trail.blank(chosen._solve(sums[None])[0], pace.n_kept)
        return replace(chosen, sums=sums, weights=start)


def block_size(pace: Pace, n_rows: int) -> int:
    """The rows in a block whose losses are added up: a day's, unless that makes few or many."""
    return max(min(int(pace.day), n_rows // _FEWEST_BLOCKS), -(-n_rows // _MOST_BLOCKS))


def cautious_choice(losses: list[Array], usual: int) -> int:
    """Choose an option, given each one's loss in each block of rows.

    The first holds unless the best clearly beats it, and then the usual one holds likewise.
    """
    best = int(np.argmin([each.sum() for each in losses]))
    for option, errors in zip((0, usual), _CLEAR_GAINS, strict=True):
        gains = losses[option] - losses[best]
        if len(gains) < 3 or gains.sum() <= errors * gains.std() * len(gains) ** 0.5:
            return option
    return best


def correlation_of(values: Array) -> Array:
    """About zero, of ``(n, d)`` values with NaN for gaps, and shrunk as by ``d`` more rows."""
    filled, d = np.nan_to_num(values), values.shape[1]
    filled = filled / np.sqrt((filled**2).sum(axis=0) + TINY)
    correlation = filled.T @ filled * len(values) / (len(values) + d)
    np.fill_diagonal(correlation, 1)
    return correlation


def _whitener(values: Array) -> Array:
    spectrum, vectors = np.linalg.eigh(correlation_of(values))
    precision = _JOINT_SHARE / (spectrum + 0.01) + 1 - _JOINT_SHARE
    return vectors * np.sqrt(precision) @ vectors.T
