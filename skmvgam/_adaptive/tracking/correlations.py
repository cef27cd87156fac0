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
    uniforms = uniforms_at(times, scores.shape[1])
    draws = ndtri(uniforms)
    drawn_scores = part @ draws[..., None]
    both = np.dstack([np.nan_to_num(scores), drawn_scores])
    projected = transposed @ np.linalg.solve(correlation, both)
    of_seen, of_draws = np.moveaxis(projected, -1, 0)
    of_unseen = draws - of_draws

    # A t's weight falls with the squared Mahalanobis distance of the seen scores.
    n_seen = is_seen.sum(axis=1)
    distances = (of_seen**2).sum(axis=1)
    weights = (df + n_seen) / (df + distances)
    return np.sqrt(weights)[:, None] * of_seen + of_unseen


def whitened(roots: Array, scores: Array, times: Array, df: float, largest: float) -> Array:
    """Return errors ``(n, d)`` of covariance ``I``, given roots of the scores' correlations.

    What a missing score would have added is drawn, with the row's time as the seed. So is that of
    one beyond ``largest``. A t's row is weighted as in its likelihood.
    """
    d = scores.shape[1]
    white = np.full(scores.shape, np.nan)
    is_moderate = np.abs(scores) < largest
    scores = np.where(is_moderate, scores, np.nan)
    observed = np.flatnonzero(any_observed(scores))
    for block in row_blocks(len(observed), 4 * d * d):
        rows = observed[block]
        white[rows] = _whitened_block(roots[rows], scores[rows], times[rows], df)
    return white


def _surprises(white: Array, size: int) -> Array:
    """Return the mean surprise ``(blocks, d, d)`` of each whole block. An empty row has none."""
    n, d = white.shape
    n_in_blocks = n - n % size
    blocks = white[:n_in_blocks].reshape(-1, size, d)
    is_known = ~np.isnan(blocks[..., 0])
    n_known = is_known.sum(axis=1)

    blocks = np.nan_to_num(blocks)
    surprises = blocks.swapaxes(1, 2) @ blocks
    diagonals(surprises)[...] -= n_known[:, None]
    return surprises / size


def _squares(matrices: Array) -> Array:
    """Return the squared distances from multiples of ``I``, which would change no correlation."""
    d = matrices.shape[1]
    traces = diagonals(matrices).sum(axis=1)
    squared_norms = (matrices**2).sum(axis=(1, 2))
    return squared_norms - traces**2 / d


def _by_chance(white: Array, block: int, gain: float) -> float:
    """Return how large `_squares` of a running mean of surprises would be by chance alone."""
    # Errors persist, so chance is measured on whole time units, which are nearly independent.
    size = min(block * _BLOCKS_PER_UNIT, len(white))
    first_known = np.isnan(white[:, 0]).argmin()
    begun = white[first_known:]
    judged = begun[-_JUDGED_UNITS * size :]
    squares = _squares(_surprises(judged, size))
    of_unit = squares.sum() / max(len(squares), 1)

    # A running mean has about gain / 2 times the variance of one of its terms.
    of_block = of_unit * size / block
    of_running_mean = float(of_block * gain / 2)
    return max(of_running_mean, TINY)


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

        is_known = ~np.isnan(white[:, 0] + origins)
        rng = np.random.default_rng(0)
        shuffled = rng.permutation(np.flatnonzero(is_known))
        rows = shuffled[:_JUDGED_ROWS]
        means = blank.means_at(white, origins[rows].astype(int))

        def deviance(candidate: "Correlations") -> float:
            covariances = candidate.covariances(means)
            return _deviance(covariances, white[rows])

        candidates = [replace(blank, quick_share=share) for share in _QUICK_SHARES]
        return min(candidates, key=deviance)

    def means_at(self, white: Array, origins: Array) -> Array:
        """Return the means ``(m, 2, d, d)`` at the origins. ``white`` begins at ``end``."""
        d = white.shape[1]
        n_rows = origins + 1 - self.end
        n_blocks = n_rows // self.block
        most_blocks = int(n_blocks.max(initial=0))

        means = self.means
        found = np.empty((len(origins), 2, d, d))
        found[n_blocks == 0] = means
        for blocks in row_blocks(most_blocks, 4 * d * d):
            rows = slice(blocks.start * self.block, blocks.stop * self.block)
            surprises = _surprises(white[rows], self.block)
            paths = self._continued(means, surprises)

            is_here = (blocks.start < n_blocks) & (n_blocks <= blocks.stop)
            places = n_blocks[is_here] - blocks.start - 1
            found[is_here] = paths[places]
            means = paths[-1]
        return found

    def _continued(self, means: Array, surprises: Array) -> Array:
        """Return both means after each of the next blocks, ``(blocks, 2, d, d)``."""
        paths = []
        for gain, mean in zip(self.gains, means, strict=True):
            # The filter is mean <- (1 - gain) * mean + gain * surprise.
            path, _ = lfilter(
                b=[gain],
                a=[1, gain - 1],
                x=surprises,
                axis=0,
                zi=(1 - gain) * mean[None],
            )
            paths.append(path)
        return np.stack(paths, axis=1)

    def _open_rows(self, window: Window) -> Array:
        first_row = self.end - window.start
        return window.cells.whitened[first_row:]

    def settled(self, window: Window) -> Self:
        """Take in for good the whole blocks before the open rows."""
        n_whole_blocks = window.first_open // self.block
        end = max(n_whole_blocks * self.block, self.end)
        white = self._open_rows(window)
        last_position = np.array([end - 1])
        (means,) = self.means_at(white, last_position)
        return replace(self, end=end, means=means)

    def covariances(self, means: Array) -> Array:
        """The slow mean is believed as far as it exceeds chance."""
        slow, quick = means.swapaxes(0, 1)
        squares = _squares(slow)
        belief = squares**2 / (squares**2 + self.noise**2 + TINY)

        most_slow_share = self.settings.most_share - self.quick_share
        slow_share = most_slow_share * belief
        change = slow_share[:, None, None] * slow + self.quick_share * quick
        return np.eye(slow.shape[1]) + change

    def corrected(self, roots: Array, window: Window, origins: Array) -> Array:
        """Return roots ``(m, d, d)`` of the correlations, from the model's own."""
        # The origins that have seen the same whole blocks share one factorisation.
        n_blocks = (origins + 1) // self.block
        distinct, places = np.unique(n_blocks, return_inverse=True)
        block_ends = distinct * self.block - 1

        white = self._open_rows(window)
        means = self.means_at(white, block_ends)
        factors = np.linalg.cholesky(self.covariances(means))
        return unit_rows(roots @ factors[places])
