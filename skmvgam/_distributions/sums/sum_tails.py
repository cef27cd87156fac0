"""Far quantiles and probabilities of a source's weighted sums."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._distributions.core.base import UnresolvedLevelError
from skmvgam._distributions.sums.far_tails import (
    N_TAIL_POINTS,
    TIERS,
    Tail,
    choose_proposal,
    upper_tail,
)
from skmvgam._distributions.sums.source import QuickColour, Source
from skmvgam._utils.arrays import Array, row_blocks, take_rows
from skmvgam._utils.parallel import in_place_of_blas

# A tail probability such as 1 - 0.99 must not fall beyond the edge of a tier by rounding alone.
_WITHIN_ROUNDING = 1 - 1e-6


def is_far(levels: Array) -> Array:
    """Flag the levels that are so far out that they need importance sampling."""
    probabilities = np.minimum(levels, 1 - levels)
    return np.asarray(probabilities < TIERS[0] * _WITHIN_ROUNDING)


class _Region(NamedTuple):
    """The part of a sum's tails that one importance sample serves."""

    side: int  # -1 for the lower tail, which is found as the upper tail of minus the sum; else 1
    tier: int


class _WeightedSum(NamedTuple):
    """One weighted sum in some rows of a block, as a function of independent normals."""

    colour: QuickColour
    weights: Array  # (n, d), for the whole block
    shift: Array  # (n, 1), likewise
    rows: slice

    def parts(self, normals: Array) -> Array:
        """Return the weighted parts, ``(rows, d, m)``, each up to a constant."""
        values, units, _ = self.colour(self.rows, normals)
        weights = self.weights[self.rows, :, None]
        return weights * units * values

    def sums(self, normals: Array) -> Array:
        """Return the sums, ``(rows, m)``."""
        sums = self.colour(self.rows, normals).sums(self.weights[self.rows, None])
        return sums[:, 0] + take_rows(self.shift, self.rows)


class SumTails(NamedTuple):
    """The far tails of one sum, ``weights @ y + shift``, where ``y`` follows ``source``."""

    source: Source
    weights: Array  # (n, d)
    shift: Array  # (n, 1)

    def _take(self, rows: slice | Array) -> "SumTails":
        source = self.source.take(rows)
        weights = take_rows(self.weights, rows)
        shift = take_rows(self.shift, rows)
        return SumTails(source, weights, shift)

    def _used_responses(self) -> Array:
        """Return the positions of the responses in the sum, or of all if the sum has none."""
        if not self.weights.any():
            return np.arange(self.source.n_responses)
        is_used = self.weights.any(axis=0)
        return np.flatnonzero(is_used)

    def _select(self, responses: Array) -> "SumTails":
        """Return the same sum, from a source that has only these responses."""
        if len(responses) == self.source.n_responses:
            return self
        source = self.source.select(responses)
        assert isinstance(source, Source)
        weights = self.weights[:, responses]
        return SumTails(source, weights, self.shift)

    def _sample(
        self, regions: Sequence[_Region], receive: Callable[[slice, _Region, Tail], None]
    ) -> None:
        """Estimate the upper tail of ``side`` times the sum in each region, in all rows.

        Tails are too large to keep, so each is passed to ``receive`` with its rows and its region.
        That may happen in several threads.

        Responses that are not in the sum are left out, which saves time and adds accuracy. That
        makes a matrix for each row, so it is done a block at a time.
        """
        responses = self._used_responses()
        d = len(responses)

        def sample_block(block: slice) -> None:
            """Choose the proposals for a whole block, and sample them a few rows at a time."""
            in_block = self._take(block)
            source, weights, shift = in_block._select(responses)
            weights = np.broadcast_to(weights, source.shape)
            colour = source.quick_colour()
            directions = source.directions()

            for region in regions:
                side, tier = region
                every_row = slice(None)
                signed = _WeightedSum(colour, side * weights, side * shift, every_row)
                proposal = choose_proposal(signed.parts, directions, tier)
                for rows in row_blocks(len(source), width=d * N_TAIL_POINTS):
                    in_rows = signed._replace(rows=rows)
                    tail = upper_tail(in_rows.sums, proposal.take(rows))
                    start = block.start + rows.start
                    stop = block.start + rows.stop
                    receive(slice(start, stop), region, tail)

        width = max(32 * d * d, N_TAIL_POINTS)
        n = len(self.source)
        blocks = list(row_blocks(n, width))
        in_place_of_blas(sample_block, blocks)

    def quantile(self, levels: Array) -> Array:
        """Return the quantiles, ``(len(levels), n)``, at levels for which `is_far` holds."""
        probabilities = np.minimum(levels, 1 - levels)
        rarest = TIERS[-1]
        if (probabilities < rarest * _WITHIN_ROUNDING).any():
            level = levels[probabilities.argmin()]
            raise UnresolvedLevelError(
                f"The level {level:.12g} cannot be resolved for a sum of "
                f"non-Gaussian margins. Its tail probability must be at least {rarest:g}."
            )

        regions = []
        inner_edges = TIERS[1:-1]
        for level, probability in zip(levels, probabilities, strict=True):
            side = -1 if level < 0.5 else 1
            tier = int((probability < inner_edges).sum())
            regions.append(_Region(side, tier))

        n = len(self.source)
        quantiles = np.empty((len(levels), n))

        def receive(rows: slice, sampled: _Region, tail: Tail) -> None:
            for i, region in enumerate(regions):
                if region == sampled:
                    signed_quantile = tail.quantile(probabilities[i])
                    quantiles[i, rows] = region.side * signed_quantile

        self._sample(sorted(set(regions)), receive)
        return quantiles

    def _probability_beyond(self, y: Array, region: _Region) -> Array:
        """Return the probability, ``(n,)``, that the sum is beyond ``y`` on the region's side."""
        probabilities = np.empty(len(y))

        def receive(rows: slice, sampled: _Region, tail: Tail) -> None:
            signed_y = sampled.side * y[rows]
            probabilities[rows] = tail.probability(signed_y)

        self._sample([region], receive)
        return probabilities

    def refined_cdf(self, cdf: Array, y: Array) -> Array:
        """Return a rough ``cdf`` at ``y``, both ``(n,)``, with its far values estimated again."""
        cdf = cdf.copy()
        for side in (-1, 1):
            beyond = cdf.copy() if side < 0 else 1 - cdf
            far = np.flatnonzero(beyond < TIERS[0])

            # A row moves on to the next tier while its estimate lies beyond the present one.
            rows = far
            for tier, tier_end in enumerate(TIERS[1:]):
                region = _Region(side, tier)
                tails = self._take(rows)
                beyond[rows] = tails._probability_beyond(y[rows], region)
                rows = rows[beyond[rows] < tier_end]

            refined = beyond[far]
            cdf[far] = refined if side < 0 else 1 - refined
        return cdf
