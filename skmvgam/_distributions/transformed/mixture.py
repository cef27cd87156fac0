"""A mixture of laws, as of the forecasts under the members of a weather ensemble."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, log_softmax, logsumexp, ndtr, ndtri, ndtri_exp, softmax

from skmvgam._distributions.core.base import Law, NoDensityError, concatenated
from skmvgam._distributions.core.truncated import own_generator
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._distributions.sums.points import PointLaw
from skmvgam._utils.arrays import Array

# A mixture of sums is known by this many draws.
_N_POINTS = 2**14
# A quantile is sought until its normal score is within this of the one that is wanted.
_TOLERANCE = 1e-9
_MOST_STEPS = 100


def _mixed_scores(scores: Array, log_weights: Array) -> Array:
    """Return the mixture's normal scores from the members' ``(n, members, d)``, by either tail."""
    log_below = logsumexp(log_ndtr(scores) + log_weights, axis=1)
    log_above = logsumexp(log_ndtr(-scores) + log_weights, axis=1)
    log_nearer_tail = np.minimum(log_below, log_above)
    signs = np.where(log_below < log_above, 1, -1)
    return signs * ndtri_exp(log_nearer_tail)


@dataclass(frozen=True, eq=False)
class MixtureLaw(PointLaw):
    """In each row, one of ``k`` members is drawn by its weight, and the responses from its law."""

    #: It has ``n * k`` rows: all the members of the first row, and so on.
    members: Law
    log_weights: Array  # (n, k)

    @classmethod
    def of(cls, laws: Law, k: int, log_weights: Array | None = None) -> Self:
        """``laws`` has all the rows of one member after another. ``log_weights`` is ``(k,)``."""
        by_member = np.arange(len(laws)).reshape(k, -1)
        by_row = by_member.T
        members = laws.take(by_row.ravel())

        if log_weights is None:
            log_weights = np.zeros(k)
        normalised = log_softmax(log_weights)
        return cls(members, np.broadcast_to(normalised, by_row.shape))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.log_weights), self.members.n_responses

    @property
    def _k(self) -> int:
        return self.log_weights.shape[1]

    def _for_members(self, values: Array) -> Array:
        """Repeat each row's values for its members."""
        shape = (len(self), *values.shape[1:])
        of_rows = np.broadcast_to(values, shape)
        return np.repeat(of_rows, self._k, axis=0)

    def _by_row(self, values: Array) -> Array:
        """Split the members' values ``(n * k, ...)`` into ``(n, k, ...)``."""
        n, k = self.log_weights.shape
        return values.reshape(n, k, *values.shape[1:])

    def _averaged(self, values: Array) -> Array:
        """Return the weighted mean ``(n, ...)`` of the members' values ``(n, k, ...)``."""
        weights = np.exp(self.log_weights)
        return np.einsum("nk,nk...->n...", weights, values)

    def take(self, rows: slice | Array) -> Self:
        member_rows = self._by_row(np.arange(self.log_weights.size))
        taken_rows = member_rows[rows].ravel()
        members = self.members.take(taken_rows)
        return type(self)(members, self.log_weights[rows])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        member_counts = {part._k for part in parts}
        if len(member_counts) > 1:
            raise ValueError("Only ensembles that have as many members can be concatenated.")
        member_laws = [part.members for part in parts]
        members = concatenated(member_laws)
        log_weights = np.concatenate([part.log_weights for part in parts])
        return cls(members, log_weights)

    @property
    def has_point_masses(self) -> bool:
        return self.members.has_point_masses

    def n_moments(self) -> Array:
        return self.members.n_moments()

    def dependence_pattern(self) -> Array:
        return self.members.dependence_pattern()

    def mean(self) -> Array:
        means = self._by_row(self.members.mean())
        return self._averaged(means)

    def _deviations(self) -> Array:
        """Return each member's mean less the mixture's, ``(n, k, d)``."""
        means = self._by_row(self.members.mean())
        overall_mean = self._averaged(means)
        return means - overall_mean[:, None]

    def std(self) -> Array:
        # The law of total variance: that within the members, plus that between their means.
        within = self._by_row(self.members.std()) ** 2
        between = self._deviations() ** 2
        variance = self._averaged(within + between)
        return np.sqrt(variance)

    def cov(self) -> Array:
        deviations = self._deviations()
        between = deviations[..., None] * deviations[..., None, :]
        total = self._by_row(self.members.cov()) + between
        return self._averaged(total)

    def _no_density(self) -> NoDensityError:
        return NoDensityError("The members of this mixture have no density.")

    def _log_mean(self, logs: Array) -> Array:
        """Return the log of the weighted mean density, from the members' log densities."""
        # Transposing puts the members and the rows last, whether or not there are columns.
        log_terms = self._by_row(logs).T + self.log_weights.T
        log_sums = logsumexp(log_terms, axis=-2)
        return np.asarray(log_sums.T)

    def logpdf(self, y: Array) -> Array:
        outcomes = self._for_members(y)
        log_densities = self.members.logpdf(outcomes)
        return self._log_mean(log_densities)

    def marginal_logpdf(self, y: Array) -> Array:
        outcomes = self._for_members(y)
        log_densities = self.members.marginal_logpdf(outcomes)
        return self._log_mean(log_densities)

    def observed_logpdf(self, y: Array) -> Array:
        outcomes = self._for_members(y)
        log_densities = self.members.observed_logpdf(outcomes)
        return self._log_mean(log_densities)

    def marginal_cdf(self, y: Array) -> Array:
        outcomes = self._for_members(y)
        member_cdfs = self.members.marginal_cdf(outcomes)
        cdf = self._averaged(self._by_row(member_cdfs))
        return np.minimum(cdf, 1)

    def score_range(self, y: Array) -> tuple[Array, Array]:
        outcomes = self._for_members(y)
        member_lows, member_highs = self.members.score_range(outcomes)
        log_weights = self.log_weights[..., None]
        low = _mixed_scores(self._by_row(member_lows), log_weights)
        high = _mixed_scores(self._by_row(member_highs), log_weights)
        return low, high

    def _points(self) -> Iterator[tuple[slice, Array]]:
        width = 4 * self.n_responses * _N_POINTS
        for rows, block in self.blocks(width):
            points = block.draw(_N_POINTS, own_generator())
            yield rows, points

    def _bracket(self, scores: Array) -> Array:
        """Return the least and the greatest of the members' quantiles, ``(2, n * levels)``."""
        quantiles = self.members.quantile(ndtr(scores))
        by_row = self._by_row(quantiles[..., 0].T)
        least = by_row.min(axis=1).ravel()
        greatest = by_row.max(axis=1).ravel()
        return np.array([least, greatest])

    def _misses(self, values: Array, wanted: Array) -> Array:
        """Return how far the normal scores of one response's values exceed those wanted, ``(n,)``.

        That is zero within a point mass, and finite beyond a bound.
        """
        low, high = self.score_range(values[:, None])
        nearest = np.clip(wanted, low[:, 0], high[:, 0])
        return np.clip(nearest - wanted, -10, 10)

    def _solved(self, scores: Array) -> Array:
        """Return the quantiles ``(levels, n)`` of one response, by the Illinois method.

        Each lies between the least and the greatest of the members' own.
        """
        # There is one equation for each row and level.
        n = len(self)
        ends = self._bracket(scores)
        wanted = np.tile(scores, n)
        rows = np.repeat(np.arange(n), len(scores))
        law = self.take(rows)

        misses = np.array([law._misses(end, wanted) for end in ends])
        low, high = ends
        low_misses, high_misses = misses
        is_low_nearer = np.abs(low_misses) <= np.abs(high_misses)
        found = np.where(is_low_nearer, low, high)
        is_bracketed = (low_misses < -_TOLERANCE) & (high_misses > _TOLERANCE)
        unsolved = np.flatnonzero(is_bracketed)
        last_side = np.full(len(found), -1)

        for _ in range(_MOST_STEPS):
            if not len(unsolved):
                break
            # Try where the chord between the two ends crosses zero.
            low, high = ends[:, unsolved]
            below, above = misses[:, unsolved]
            step = (high - low) * below / (below - above)
            tried = low + step
            found[unsolved] = tried
            unsolved_law = law.take(unsolved)
            miss = unsolved_law._misses(tried, wanted[unsolved])

            # An end that stays twice counts for half, so that it is soon moved too.
            side = (miss > 0).astype(int)
            is_same_side = side == last_side[unsolved]
            misses[1 - side, unsolved] /= 1 + is_same_side
            ends[side, unsolved] = tried
            misses[side, unsolved] = miss
            last_side[unsolved] = side

            is_off = np.abs(miss) > _TOLERANCE
            is_inside = (low < tried) & (tried < high)
            unsolved = unsolved[is_off & is_inside]
        return found.reshape(n, -1).T

    def quantile(self, levels: Array) -> Array:
        """Return ``(len(levels), n, d)``: from draws if the members are known only by points."""
        n_levels = len(levels)
        quantiles = np.empty((n_levels, *self.shape))
        for j in range(self.n_responses):
            members = self.members.select([j])
            margin = replace(self, members=members)
            if isinstance(members, PointLaw):
                for rows, points in margin._points():
                    found = EmpiricalLaw(points).quantile(levels)
                    quantiles[:, rows, j] = found[..., 0]
            else:
                scores = ndtri(levels)
                for rows, block in margin.blocks(width=self._k * n_levels):
                    quantiles[:, rows, j] = block._solved(scores)
        return quantiles

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Each member draws as many points as any is asked for, and gives the first of them."""
        n, d = self.shape
        weights = softmax(self.log_weights, axis=1)
        counts = rng.multinomial(size, weights)
        n_drawn = int(counts.max())
        draws = self._by_row(self.members.draw(n_drawn, rng))
        is_given = np.arange(n_drawn) < counts[..., None]
        chosen = draws.swapaxes(2, 3)[is_given]
        chosen = chosen.reshape(n, size, d)

        # The points are in order of member, so each row is shuffled.
        order = np.tile(np.arange(size), (n, 1))
        order = rng.permuted(order, axis=1)
        shuffled = np.take_along_axis(chosen, order[..., None], axis=1)
        return shuffled.swapaxes(1, 2)

    def affine(self, shift: Array, factors: Array) -> Self:
        shift = self._for_members(shift)
        factors = self._for_members(factors)
        members = self.members.affine(shift, factors)
        return replace(self, members=members)

    def linear(self, matrix: Array, shift: Array) -> Self:
        members = self.members.linear(matrix, shift)
        return replace(self, members=members)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        """The given values also say which members are the likelier."""
        values = self._for_members(values)
        members = self.members.condition(given, values, rest)

        # Bayes' rule.
        log_likelihoods = self.members.select(given).logpdf(values)
        log_joint = self.log_weights + self._by_row(log_likelihoods)
        log_posterior = log_softmax(log_joint, axis=1)
        return type(self)(members, log_posterior)
