"""Track the correlations, by running covariances of errors that the model says are white.

A row's *surprise* is ``w w' - I``, for its whitened error ``w``. The corrected covariance of ``w``
is ``I`` plus shares of a slow and a quick mean of the surprises, which move once in a block of
rows.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from skmvgam._adaptive.tracking.censored import uniforms_at
from skmvgam._adaptive.tracking.window import Window
from skmvgam._distributions.core.matrices import diagonals, unit_rows
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.schema import floats, require, stored

_BLOCKS_PER_PACE = 4
# The half-lives of the slow and the quick mean, in paces.
_HALFLIVES = (30.0, 3.0)
# The shares of the quick mean that are tried, on this many rows. None is zero, since the model was
# fitted to those rows, and later ones will gain more.
_QUICK_SHARES = (0.1, 0.2, 0.3)
_JUDGED_ROWS = 2000
# Chance is measured on the last so many paces.
_JUDGED_PACES = 1000
# The two shares add up to no more than this, which keeps the result positive definite.
_MOST_SHARE = 0.95
# A score beyond this says more of its own margin than of the correlations.
_LARGEST_SCORE = 6.0
_RIDGE = 1e-12


def whitened(roots: Array, scores: Array, times: Array, df: float) -> Array:
    """Return errors ``(n, d)`` of covariance ``I``, given roots of the scores' correlations.

    What a missing score would have added is drawn, with the row's time as the seed. A t's row is
    weighted as in its likelihood.
    """
    n, d = scores.shape
    white = np.full((n, d), np.nan)
    is_seen = np.abs(scores) < _LARGEST_SCORE
    observed = np.flatnonzero(is_seen.any(axis=1))
    for block in row_blocks(len(observed), 4 * d * d):
        rows = observed[block]
        seen = is_seen[rows]
        part = roots[rows] * seen[..., None]
        correlation = part @ part.swapaxes(1, 2)
        diagonals(correlation)[...] = 1 + _RIDGE
        draws = ndtri(uniforms_at(times[rows], d))[..., None]
        known = np.where(seen, scores[rows], 0)[..., None]
        both = part.swapaxes(1, 2) @ np.linalg.solve(correlation, np.dstack([known, part @ draws]))
        of_seen, of_draws = np.moveaxis(both, -1, 0)
        weights = (df + seen.sum(axis=1)) / (df + (of_seen**2).sum(axis=1))
        white[rows] = np.sqrt(weights)[:, None] * of_seen + (draws[..., 0] - of_draws)
    return white


def _surprises(white: Array, size: int) -> Array:
    """Return the mean surprise ``(blocks, d, d)`` of each whole block. An empty row has none."""
    blocks = white[: len(white) // size * size].reshape(-1, size, white.shape[1])
    n_known = (~np.isnan(blocks[..., 0])).sum(axis=1)
    blocks = np.nan_to_num(blocks)
    surprises = blocks.swapaxes(1, 2) @ blocks
    diagonals(surprises)[...] -= n_known[:, None]
    return surprises / size


def _squares(matrices: Array) -> Array:
    """Return the squared distances from multiples of ``I``, which would change no correlation."""
    traces = diagonals(matrices).sum(axis=1)
    return (matrices**2).sum(axis=(1, 2)) - traces**2 / matrices.shape[1]


@stored("Correlations")
@dataclass(frozen=True, eq=False)
class Correlations:
    """The two means of the surprises before the position ``end``, and what is made of them."""

    block: int
    #: The share of a new block in each mean.
    gains: Annotated[Array, floats("two")]
    #: How large `_squares` of the slow mean would be by chance alone.
    noise: float
    quick_share: float
    end: int
    means: Annotated[Array, floats("two", "d", "d")]

    def _check_stored(self) -> None:
        require(self.block > 0 and len(self.gains) == 2, "there are not two means")
        require(0 <= self.quick_share < _MOST_SHARE and self.noise > 0, "a share is out of range")

    @classmethod
    def fit(cls, white: Array, origins: Array, pace: float) -> Self:
        """Learn from consecutive rows, each of which knew those up to its origin."""
        n, d = white.shape
        block = max(round(pace / _BLOCKS_PER_PACE), 1)
        gains = 1 - 0.5 ** (block / (np.array(_HALFLIVES) * pace))
        # Errors persist, so chance is measured on whole paces, which are nearly independent.
        size = min(block * _BLOCKS_PER_PACE, n)
        begun = white[np.isnan(white[:, 0]).argmin() :]
        squares = _squares(_surprises(begun[-_JUDGED_PACES * size :], size))
        of_pace = squares.sum() / max(len(squares), 1)
        noise = max(float(of_pace * size / block * gains[0] / 2), TINY)
        blank = cls(block, gains, noise, 0.0, 0, np.zeros((2, d, d)))

        known = np.flatnonzero(~np.isnan(white[:, 0] + origins))
        rows = np.random.default_rng(0).permutation(known)[:_JUDGED_ROWS]
        means = blank.means_at(white, origins[rows].astype(int))
        losses = []
        for share in _QUICK_SHARES:
            covariances = replace(blank, quick_share=share).covariances(means)
            errors = white[rows, :, None]
            distances = (errors * np.linalg.solve(covariances, errors)).sum()
            losses.append(np.linalg.slogdet(covariances)[1].sum() + distances)
        return replace(blank, quick_share=_QUICK_SHARES[np.argmin(losses)])

    def means_at(self, white: Array, origins: Array) -> Array:
        """Return the means ``(m, 2, d, d)`` at the origins. ``white`` begins at ``end``."""
        d = white.shape[1]
        n_blocks = (origins + 1 - self.end) // self.block
        found = np.empty((len(origins), 2, d, d))
        found[n_blocks == 0] = means = self.means
        for blocks in row_blocks(int(n_blocks.max(initial=0)), 4 * d * d):
            rows = slice(blocks.start * self.block, blocks.stop * self.block)
            surprises = _surprises(white[rows], self.block)
            paths = [
                lfilter([gain], [1, gain - 1], surprises, axis=0, zi=(1 - gain) * mean[None])[0]
                for gain, mean in zip(self.gains, means, strict=True)
            ]
            both = np.stack(paths, axis=1)
            is_here = (blocks.start < n_blocks) & (n_blocks <= blocks.stop)
            found[is_here] = both[n_blocks[is_here] - blocks.start - 1]
            means = both[-1]
        return found

    def _open_rows(self, window: Window) -> Array:
        return window.cells.whitened[self.end - window.start :]

    def settled(self, window: Window, first_open: int) -> Self:
        """Take in for good the whole blocks before ``first_open``."""
        end = max(first_open // self.block * self.block, self.end)
        (means,) = self.means_at(self._open_rows(window), np.array([end - 1]))
        return replace(self, end=end, means=means)

    def covariances(self, means: Array) -> Array:
        """The slow mean is believed as far as it exceeds chance."""
        slow, quick = means.swapaxes(0, 1)
        squares = _squares(slow)
        belief = squares**2 / (squares**2 + self.noise**2 + TINY)
        slow_share = (_MOST_SHARE - self.quick_share) * belief
        return np.eye(slow.shape[1]) + slow_share[:, None, None] * slow + self.quick_share * quick

    def corrected(self, roots: Array, window: Window, origins: Array) -> Array:
        """Return roots ``(m, d, d)`` of the correlations, from the model's own."""
        latest, places = np.unique((origins + 1) // self.block, return_inverse=True)
        means = self.means_at(self._open_rows(window), latest * self.block - 1)
        return unit_rows(roots @ np.linalg.cholesky(self.covariances(means))[places])
