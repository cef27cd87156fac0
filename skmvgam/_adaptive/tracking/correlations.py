"""Track the correlations, by running covariances of errors that the model says are white.

A row's *surprise* is ``w w' - I``, for its whitened error ``w``. The corrected covariance of ``w``
is ``I`` plus shares of a slow and a quick mean of the surprises, which move once in a block of
rows.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from skmvgam._adaptive.tracking.censored import uniforms_at
from skmvgam._adaptive.tracking.window import Window
from skmvgam._distributions.core.matrices import diagonals, unit_rows
from skmvgam._utils.arrays import TINY, Array, any_observed, row_blocks
from skmvgam._utils.schema import floats, require, stored

_BLOCKS_PER_UNIT = 4
# The half-lives of the slow and the quick mean, in time units.
_HALFLIVES = (30.0, 3.0)
# The shares of the quick mean that are tried, on this many rows. None is zero, since the model was
# fitted to those rows, and later ones will gain more.
_QUICK_SHARES = (0.1, 0.2, 0.3)
_JUDGED_ROWS = 2000
# Chance is measured on the last so many time units.
_JUDGED_UNITS = 1000
_RIDGE = 1e-12


@stored("CorrelationSettings")
class CorrelationSettings(NamedTuple):
    #: The two shares add up to no more than this, which keeps the result positive definite.
    most_share: float = 0.95
    #: A score beyond this says more of its own margin than of the correlations.
    largest_score: float = 6.0


def _whitened_block(roots: Array, scores: Array, times: Array, df: float) -> Array:
    """As `whitened`, for rows that each have a score."""
    is_seen = ~np.isnan(scores)
    part = roots * is_seen[..., None]
    transposed = part.swapaxes(1, 2)
    correlation = part @ transposed
    diagonals(correlation)[...] = 1 + _RIDGE

    # Both the scores and the draws are projected on what the seen scores determine.
    draws = ndtri(uniforms_at(times, scores.shape[1]))
    both = np.dstack([np.nan_to_num(scores), part @ draws[..., None]])
    projected = transposed @ np.linalg.solve(correlation, both)
    of_seen, of_draws = np.moveaxis(projected, -1, 0)
    distances = (of_seen**2).sum(axis=1)
    weights = (df + is_seen.sum(axis=1)) / (df + distances)
    return np.sqrt(weights)[:, None] * of_seen + (draws - of_draws)


def whitened(roots: Array, scores: Array, times: Array, df: float, largest: float) -> Array:
    """Return errors ``(n, d)`` of covariance ``I``, given roots of the scores' correlations.

    What a missing score would have added is drawn, with the row's time as the seed. So is that of
    one beyond ``largest``. A t's row is weighted as in its likelihood.
    """
    d = scores.shape[1]
    white = np.full(scores.shape, np.nan)
    scores = np.where(np.abs(scores) < largest, scores, np.nan)
    observed = np.flatnonzero(any_observed(scores))
    for block in row_blocks(len(observed), 4 * d * d):
        rows = observed[block]
        white[rows] = _whitened_block(roots[rows], scores[rows], times[rows], df)
    return white


def _surprises(white: Array, size: int) -> Array:
    """Return the mean surprise ``(blocks, d, d)`` of each whole block. An empty row has none."""
    n, d = white.shape
    blocks = white[: n - n % size].reshape(-1, size, d)
    n_known = (~np.isnan(blocks[..., 0])).sum(axis=1)
    blocks = np.nan_to_num(blocks)
    surprises = blocks.swapaxes(1, 2) @ blocks
    diagonals(surprises)[...] -= n_known[:, None]
    return surprises / size


def _squares(matrices: Array) -> Array:
    """Return the squared distances from multiples of ``I``, which would change no correlation."""
    traces = diagonals(matrices).sum(axis=1)
    return (matrices**2).sum(axis=(1, 2)) - traces**2 / matrices.shape[1]


def _by_chance(white: Array, block: int, gain: float) -> float:
    """Return how large `_squares` of a running mean of surprises would be by chance alone."""
    # Errors persist, so chance is measured on whole time units, which are nearly independent.
    size = min(block * _BLOCKS_PER_UNIT, len(white))
    begun = white[np.isnan(white[:, 0]).argmin() :]
    squares = _squares(_surprises(begun[-_JUDGED_UNITS * size :], size))
    of_unit = squares.sum() / max(len(squares), 1)
    return max(float(of_unit * size / block * gain / 2), TINY)


def _deviance(covariances: Array, errors: Array) -> float:
    """Return minus twice the Gaussian log likelihood, up to a constant."""
    columns = errors[..., None]
    distances = columns * np.linalg.solve(covariances, columns)
    _, log_determinants = np.linalg.slogdet(covariances)
    return float(log_determinants.sum() + distances.sum())


@stored("Correlations")
@dataclass(frozen=True, eq=False)
class Correlations:
    """The two means of the surprises before the position ``end``, and what is made of them."""

    settings: CorrelationSettings
    block: int
    #: The share of a new block in each mean.
    gains: Annotated[Array, floats("two")]
    #: How large `_squares` of the slow mean would be by chance alone.
    noise: float
    quick_share: float
    end: int
    means: Annotated[Array, floats("two", "d", "d")]

    def _check_stored(self) -> None:
        require(len(self.gains) == 2, "there are not two means")
        require(min(self.block, self.noise) > 0, "a size is not positive")
        require(0 <= self.quick_share < self.settings.most_share, "a share is out of range")

    @classmethod
    def fit(
        cls, white: Array, origins: Array, time_unit: float, settings: CorrelationSettings
    ) -> Self:
        """Learn from consecutive rows, each of which knew those up to its origin."""
        d = white.shape[1]
        block = max(round(time_unit / _BLOCKS_PER_UNIT), 1)
        halflives = np.array(_HALFLIVES) * time_unit
        gains = 1 - 0.5 ** (block / halflives)
        blank = cls(
            settings=settings,
            block=block,
            gains=gains,
            noise=_by_chance(white, block, gains[0]),
            quick_share=0.0,
            end=0,
            means=np.zeros((2, d, d)),
        )

        known = np.flatnonzero(~np.isnan(white[:, 0] + origins))
        rows = np.random.default_rng(0).permutation(known)[:_JUDGED_ROWS]
        means = blank.means_at(white, origins[rows].astype(int))
        tried = [replace(blank, quick_share=share) for share in _QUICK_SHARES]
        return min(tried, key=lambda each: _deviance(each.covariances(means), white[rows]))

    def means_at(self, white: Array, origins: Array) -> Array:
        """Return the means ``(m, 2, d, d)`` at the origins. ``white`` begins at ``end``."""
        d = white.shape[1]
        n_blocks = (origins + 1 - self.end) // self.block
        found = np.empty((len(origins), 2, d, d))
        found[n_blocks == 0] = means = self.means
        for blocks in row_blocks(int(n_blocks.max(initial=0)), 4 * d * d):
            rows = slice(blocks.start * self.block, blocks.stop * self.block)
            paths = self._continued(means, _surprises(white[rows], self.block))
            is_here = (blocks.start < n_blocks) & (n_blocks <= blocks.stop)
            found[is_here] = paths[n_blocks[is_here] - blocks.start - 1]
            means = paths[-1]
        return found

    def _continued(self, means: Array, surprises: Array) -> Array:
        """Return both means after each of the next blocks, ``(blocks, 2, d, d)``."""
        paths = []
        for gain, mean in zip(self.gains, means, strict=True):
            start = (1 - gain) * mean[None]
            path, _ = lfilter([gain], [1, gain - 1], surprises, axis=0, zi=start)
            paths.append(path)
        return np.stack(paths, axis=1)

    def _open_rows(self, window: Window) -> Array:
        return window.cells.whitened[self.end - window.start :]

    def settled(self, window: Window) -> Self:
        """Take in for good the whole blocks before the open rows."""
        end = max(window.first_open // self.block * self.block, self.end)
        (means,) = self.means_at(self._open_rows(window), np.array([end - 1]))
        return replace(self, end=end, means=means)

    def covariances(self, means: Array) -> Array:
        """The slow mean is believed as far as it exceeds chance."""
        slow, quick = means.swapaxes(0, 1)
        squares = _squares(slow)
        belief = squares**2 / (squares**2 + self.noise**2 + TINY)
        slow_share = (self.settings.most_share - self.quick_share) * belief
        change = slow_share[:, None, None] * slow + self.quick_share * quick
        return np.eye(slow.shape[1]) + change

    def corrected(self, roots: Array, window: Window, origins: Array) -> Array:
        """Return roots ``(m, d, d)`` of the correlations, from the model's own."""
        latest, places = np.unique((origins + 1) // self.block, return_inverse=True)
        means = self.means_at(self._open_rows(window), latest * self.block - 1)
        factors = np.linalg.cholesky(self.covariances(means))
        return unit_rows(roots @ factors[places])
