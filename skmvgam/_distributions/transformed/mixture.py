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
    below, above = (logsumexp(log_ndtr(sign * scores) + log_weights, axis=1) for sign in (1, -1))
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


@dataclass(frozen=True, eq=False)
class MixtureLaw(PointLaw):
    """In each row, one of ``k`` members is drawn by its weight, and the responses from its law."""

    #: It has ``n * k`` rows: all the members of the first row, and so on.
    members: Law
    log_weights: Array  # (n, k)

    @classmethod
    def of(cls, laws: Law, k: int, log_weights: Array | None = None) -> Self:
        """``laws`` has all the rows of one member after another. ``log_weights`` is ``(k,)``."""
        by_row = np.arange(len(laws)).reshape(k, -1).T
        weights = log_softmax(np.zeros(k) if log_weights is None else log_weights)
        return cls(laws.take(by_row.ravel()), np.broadcast_to(weights, by_row.shape))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.log_weights), self.members.n_responses

    @property
    def _k(self) -> int:
        return self.log_weights.shape[1]

    def _for_members(self, values: Array) -> Array:
        """Repeat each row's values for its members."""
        return np.repeat(np.broadcast_to(values, (len(self), *values.shape[1:])), self._k, axis=0)

    def _by_row(self, values: Array) -> Array:
        return values.reshape(*self.log_weights.shape, *values.shape[1:])

    def _averaged(self, values: Array) -> Array:
        return np.einsum("nk,nk...->n...", np.exp(self.log_weights), values)

    def take(self, rows: slice | Array) -> Self:
        places = np.arange(self.log_weights.size).reshape(self.log_weights.shape)[rows]
        return type(self)(self.members.take(places.ravel()), self.log_weights[rows])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len({part._k for part in parts}) > 1:
            raise ValueError("Only ensembles that have as many members can be concatenated.")
        members = concatenated([part.members for part in parts])
        return cls(members, np.concatenate([part.log_weights for part in parts]))

    @property
    def has_point_masses(self) -> bool:
        return self.members.has_point_masses

    def n_moments(self) -> Array:
        return self.members.n_moments()

    def dependence_pattern(self) -> Array:
        return self.members.dependence_pattern()

    def mean(self) -> Array:
        return self._averaged(self._by_row(self.members.mean()))

    def _deviations(self) -> Array:
        means = self._by_row(self.members.mean())
        return means - self._averaged(means)[:, None]

    def std(self) -> Array:
        squares = self._by_row(self.members.std()) ** 2 + self._deviations() ** 2
        return np.sqrt(self._averaged(squares))

    def cov(self) -> Array:
        deviations = self._deviations()
        between = deviations[..., None] * deviations[..., None, :]
        return self._averaged(self._by_row(self.members.cov()) + between)

    def _no_density(self) -> NoDensityError:
        return NoDensityError("The members of this mixture have no density.")

    def _log_mean(self, logs: Array) -> Array:
        return np.asarray(logsumexp(self._by_row(logs).T + self.log_weights.T, axis=-2).T)

    def logpdf(self, y: Array) -> Array:
        return self._log_mean(self.members.logpdf(self._for_members(y)))

    def marginal_logpdf(self, y: Array) -> Array:
        return self._log_mean(self.members.marginal_logpdf(self._for_members(y)))

    def observed_logpdf(self, y: Array) -> Array:
        return self._log_mean(self.members.observed_logpdf(self._for_members(y)))

    def marginal_cdf(self, y: Array) -> Array:
        cdf = self._averaged(self._by_row(self.members.marginal_cdf(self._for_members(y))))
        return np.minimum(cdf, 1)

    def score_range(self, y: Array) -> tuple[Array, Array]:
        ends = self.members.score_range(self._for_members(y))
        low, high = (
            _mixed_scores(self._by_row(each), self.log_weights[..., None]) for each in ends
        )
        return low, high

    def _points(self) -> Iterator[tuple[slice, Array]]:
        for rows, block in self.blocks(width=4 * self.n_responses * _N_POINTS):
            yield rows, block.draw(_N_POINTS, own_generator())

    def _solved(self, scores: Array) -> Array:
        """Return the quantiles ``(levels, n)`` of one response, by the Illinois method.

        Each lies between the least and the greatest of the members' own.
        """
        of_members = self._by_row(self.members.quantile(ndtr(scores))[..., 0].T)
        ends = np.array([of_members.min(axis=1).ravel(), of_members.max(axis=1).ravel()])
        wanted = np.tile(scores, len(self))
        law = self.take(np.repeat(np.arange(len(self)), len(scores)))

        def misses_at(values: Array, law: "MixtureLaw", wanted: Array) -> Array:
            """They are zero within a point mass, and finite beyond a bound."""
            low, high = (each[:, 0] for each in law.score_range(values[:, None]))
            return np.clip(np.clip(wanted, low, high) - wanted, -10, 10)

        misses = np.array([misses_at(each, law, wanted) for each in ends])
        found = np.where(np.abs(misses[0]) <= np.abs(misses[1]), *ends)
        going = np.flatnonzero((misses[0] < -_TOLERANCE) & (misses[1] > _TOLERANCE))
        moved = np.full(len(found), -1)
        for _ in range(_MOST_STEPS):
            if not len(going):
                break
            (low, high), (below, above) = ends[:, going], misses[:, going]
            found[going] = tried = low + (high - low) * below / (below - above)
            miss = misses_at(tried, law.take(going), wanted[going])
            side = (miss > 0).astype(int)
            # An end that stays twice counts for half, so that it is soon moved too.
            misses[1 - side, going] /= 1 + (side == moved[going])
            ends[side, going], misses[side, going], moved[going] = tried, miss, side
            going = going[(np.abs(miss) > _TOLERANCE) & (low < tried) & (tried < high)]
        return found.reshape(len(self), -1).T

    def quantile(self, levels: Array) -> Array:
        quantiles = np.empty((len(levels), *self.shape))
        for j in range(self.n_responses):
            margin = replace(self, members=self.members.select([j]))
            if isinstance(margin.members, PointLaw):
                for rows, points in margin._points():
                    quantiles[:, rows, j] = EmpiricalLaw(points).quantile(levels)[..., 0]
                continue
            for rows, block in margin.blocks(width=self._k * len(levels)):
                quantiles[:, rows, j] = block._solved(ndtri(levels))
        return quantiles

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Each member draws as many points as any is asked for, and gives the first of them."""
        counts = rng.multinomial(size, softmax(self.log_weights, axis=1))
        draws = self._by_row(self.members.draw(int(counts.max()), rng))
        is_given = np.arange(draws.shape[-1]) < counts[..., None]
        chosen = draws.swapaxes(2, 3)[is_given].reshape(len(self), size, self.n_responses)
        order = rng.permuted(np.tile(np.arange(size), (len(self), 1)), axis=1)
        return np.take_along_axis(chosen, order[..., None], axis=1).swapaxes(1, 2)

    def affine(self, shift: Array, factors: Array) -> Self:
        members = self.members.affine(self._for_members(shift), self._for_members(factors))
        return replace(self, members=members)

    def linear(self, matrix: Array, shift: Array) -> Self:
        return replace(self, members=self.members.linear(matrix, shift))

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        """The given values also say which members are the likelier."""
        values = self._for_members(values)
        members = self.members.condition(given, values, rest)
        evidence = self._by_row(self.members.select(given).logpdf(values))
        return type(self)(members, log_softmax(self.log_weights + evidence, axis=1))
