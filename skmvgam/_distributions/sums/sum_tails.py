"""Far quantiles and probabilities of a source's weighted sums."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._distributions.core.base import UnresolvedLevelError
from skmvgam._distributions.sums.far_tails import N_TAIL_POINTS, TIERS, Tail, proposal, upper_tail
from skmvgam._distributions.sums.source import QuickColour, Source
from skmvgam._utils.arrays import TINY, Array, row_blocks, take_rows
from skmvgam._utils.parallel import in_place_of_blas

_WITHIN_ROUNDING = 1 - 1e-6


def is_far(levels: Array) -> Array:
    return np.asarray(np.minimum(levels, 1 - levels) < TIERS[0] * _WITHIN_ROUNDING)


class _Summed(NamedTuple):
    """One weighted sum in some rows of a block, as a function of independent normals."""

    colour: QuickColour
    weights: Array
    shift: Array
    rows: slice

    def parts(self, normals: Array) -> Array:
        values, units, _ = self.colour(self.rows, normals)
        return self.weights[self.rows, :, None] * units * values

    def sums(self, normals: Array) -> Array:
        (values, units, centres), weights = self.colour(self.rows, normals), self.weights[self.rows]
        size = np.abs(factors := weights * units[..., 0]).max(axis=1, keepdims=True) + TINY
        sums = size * ((factors / size).astype(values.dtype)[:, None] @ values)[:, 0]
        return (
            sums
            + (weights * centres[..., 0]).sum(axis=1, keepdims=True)
            + take_rows(self.shift, self.rows)
        )


class SumTails(NamedTuple):
    """Of one sum, ``weights @ y + shift``. The weights are ``(n, d)`` and the shift ``(n, 1)``."""

    source: Source
    weights: Array
    shift: Array

    def _take(self, rows: slice | Array) -> "SumTails":
        weights, shift = take_rows(self.weights, rows), take_rows(self.shift, rows)
        return SumTails(self.source.take(rows), weights, shift)

    def _read(
        self, wanted: Sequence[tuple[int, int]], read: Callable[[slice, int, int, Tail], None]
    ) -> None:
        """Give ``read`` some rows' upper tail of side times sum, for each side and tier.

        Responses that are not in the sum are left out, which saves time and adds accuracy. That
        makes a matrix for each row, so it is done a block at a time.
        """
        parts = np.flatnonzero(self.weights.any(axis=0) | ~self.weights.any())
        n, d = len(self.source), len(parts)

        def of_block(rows: slice) -> None:
            source, weights, shift = self._take(rows)
            if d < source.shape[1]:
                chosen = source.select(parts)
                assert isinstance(chosen, Source)
                source, weights = chosen, weights[:, parts]
            colour, own = source.quick_colour(), source.directions()
            for side, tier in wanted:
                signed = side * np.broadcast_to(weights, source.shape)
                summed = _Summed(colour, signed, side * shift, slice(None))
                shifts, counts = proposal(summed.parts, own, tier)
                for part in row_blocks(len(source), d * N_TAIL_POINTS):
                    tail = upper_tail(summed._replace(rows=part).sums, shifts[part], counts[part])
                    read(slice(rows.start + part.start, rows.start + part.stop), side, tier, tail)

        in_place_of_blas(of_block, list(row_blocks(n, max(32 * d * d, N_TAIL_POINTS))))

    def quantile(self, levels: Array) -> Array:
        """``(levels, n)``, for levels that are far."""
        tails, sides = np.minimum(levels, 1 - levels), np.where(levels < 0.5, -1, 1)
        if (tails < TIERS[-1] * _WITHIN_ROUNDING).any():
            raise UnresolvedLevelError(
                f"The level {levels[tails.argmin()]:.12g} cannot be resolved for a sum of "
                f"non-Gaussian margins. Its tail probability must be at least {TIERS[-1]:g}."
            )
        tiers = (tails[:, None] < TIERS[1:-1]).sum(axis=1)
        quantiles = np.empty((len(levels), len(self.source)))

        def read(rows: slice, side: int, tier: int, tail: Tail) -> None:
            for at in np.flatnonzero((sides == side) & (tiers == tier)):
                quantiles[at, rows] = side * tail.quantile(tails[at])

        self._read(sorted({*zip(sides.tolist(), tiers.tolist(), strict=True)}), read)
        return quantiles

    def _beyond(self, y: Array, side: int, tier: int) -> Array:
        found = np.empty(len(y))

        def read(rows: slice, side: int, _: int, tail: Tail) -> None:
            found[rows] = tail.probability(side * y[rows])

        self._read([(side, tier)], read)
        return found

    def corrected(self, cdf: Array, y: Array) -> Array:
        """Rough probabilities ``(n,)``, with those that are far out found again."""
        cdf = cdf.copy()
        for side in (-1, 1):
            own = cdf.copy() if side < 0 else 1 - cdf
            far = rows = np.flatnonzero(own < TIERS[0])
            for tier in range(len(TIERS) - 1):
                own[rows] = self._take(rows)._beyond(y[rows], side, tier)
                rows = rows[own[rows] < TIERS[tier + 1]]
            cdf[far] = own[far] if side < 0 else 1 - own[far]
        return cdf
