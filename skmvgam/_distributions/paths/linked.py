"""Paths made by putting the normals of an autoregression through each row's law.

Row ``t`` is ``y_t = law_t.from_normals(u_t)``, where ``u_t`` follows the process of `process`.
Since each ``u_t`` is standard normal, each row keeps its law. The joint log density is::

    log p(y) = sum_t log p_t(y_t) + sum_t [log p(u_t | earlier rows) - log N(u_t; 0, I)]

The second sum is the log density of the copula along time, which the Kalman filter computes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from skmvgam._distributions.core.base import Law, NoDensityError
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.scales import TriangularScale
from skmvgam._distributions.paths.base import LinkablePaths, Reducer
from skmvgam._distributions.paths.process import Belief, Timeline
from skmvgam._distributions.sums.points import fewest_of_parts
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.coherent import combined
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._solver.linalg import independent_columns, polar_factor
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled


class _ExactObservation(NamedTuple):
    """What a row's uncensored outcomes say: ``loadings @ u_t = values``."""

    loadings: Array  # (observed, d)
    values: Array  # (observed,)


class _CensoredObservation(NamedTuple):
    """What one outcome on a bound says: ``low <= loading @ u_t <= high``."""

    loading: Array  # (d,)
    low: Array
    high: Array

    def probit(self) -> Array:
        """Return the normal quantile of the range's probability. One of its ends is infinite."""
        return min(self.high, -self.low)


class _Filtered(NamedTuple):
    """The result of filtering some outcomes."""

    #: The belief at the last row that has an outcome.
    belief: Belief | None
    #: What linking adds to the log densities of the rows by themselves.
    copula_logpdf: float


@dataclass(frozen=True, eq=False)
class LinkedPaths(LinkablePaths):
    """The paths of ``combination @ y @ matrix.T``, where the rows of ``y`` follow ``law``.

    The rows of ``y`` are called the source rows, where they must be told from those of the result.
    """

    law: Law
    #: Which variable of the process belongs to each of the law's responses, of shape ``(d,)``.
    order: Array
    timeline: Timeline
    #: The position of each of the law's rows on the timeline.
    positions: Array
    #: Combines the responses, and has shape ``(k, d)``.
    matrix: Array
    #: Combines the rows, as for ramps. None keeps them as they are.
    combination: sparse.csr_array | None = None
    #: What earlier outcomes have said of the state, or None if there are none.
    belief: Belief | None = None

    @property
    def shape(self) -> tuple[int, int]:
        n = self._row_weights.shape[0]
        return n, self.k

    @property
    def d(self) -> int:
        """The number of the law's responses."""
        return len(self.order)

    @property
    def k(self) -> int:
        """The number of responses, once they are combined."""
        return len(self.matrix)

    @property
    def _n_source_rows(self) -> int:
        return len(self.positions)

    @property
    def _row_weights(self) -> sparse.csr_array:
        """``combination`` as a matrix, even where it is the identity."""
        if self.combination is None:
            return sparse.eye_array(self._n_source_rows, format="csr")
        return self.combination

    @property
    def _keeps_responses(self) -> bool:
        """Whether ``matrix`` is the identity."""
        return np.array_equal(self.matrix, np.eye(self.d))

    def n_moments(self) -> Array:
        return fewest_of_parts(self.law.n_moments(), self.matrix)

    def _with_source_rows(self, rows: Array, combination: sparse.csr_array | None) -> Self:
        law = self.law.take(rows)
        positions = self.positions[rows]
        return replace(self, law=law, positions=positions, combination=combination)

    def take(self, rows: Array) -> Self:
        """Return the paths of some rows, which keep only the source rows that they need."""
        if self.combination is None:
            return self._with_source_rows(rows, combination=None)
        chosen = self.combination[rows]
        source_rows, columns = np.unique(chosen.indices, return_inverse=True)
        shape = (len(rows), len(source_rows))
        combination = sparse.csr_array((chosen.data, columns, chosen.indptr), shape=shape)
        return self._with_source_rows(source_rows, combination)

    def linear(self, matrix: Array) -> Self:
        """Return the paths of linear combinations of the responses."""
        return replace(self, matrix=matrix @ self.matrix)

    def diff(self) -> Self:
        """Return the paths of each row minus the one before."""
        weights = self._row_weights
        differences = weights[1:] - weights[:-1]
        return replace(self, combination=differences)

    def initial_belief(self) -> Belief:
        """Return the belief at the first source row."""
        first_position = int(self.positions[0])
        return self.timeline.belief_at(first_position, self.belief)

    def split(self, groups: Sequence[Array]) -> Iterator[tuple[int, Self]]:
        """Yield each group's number and paths in order of time, carrying the belief forward."""
        belief = self.belief
        first_rows = [rows[0] for rows in groups]
        for number in np.argsort(first_rows).tolist():
            stop_if_cancelled()
            paths = self.take(groups[number])
            if belief is not None:
                belief = replace(paths, belief=belief).initial_belief()
            yield number, replace(paths, belief=belief)

    def from_normals(self, rows: slice, normals: Array) -> Array:
        return self.law.take(rows).from_normals(normals)

    def _stream_source_rows(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield draws of ``y @ matrix.T``, of shape ``(rows, k, size)``, block by block."""
        d = self.d
        numbers_per_row = d * (size + d)
        blocks = list(row_blocks(self._n_source_rows, numbers_per_row))
        positions = [self.positions[rows] for rows in blocks]
        belief = self.initial_belief()
        simulated = self.timeline.simulate(belief, positions, size, rng)

        keeps_responses = self._keeps_responses
        for rows, normals in zip(blocks, simulated, strict=True):
            values = self.from_normals(rows, normals[:, self.order])
            yield values if keeps_responses else self.matrix @ values

    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield draws ``(rows, k, size)``, each row's as soon as its source rows are drawn."""
        weights = self.combination
        if weights is None:
            yield from self._stream_source_rows(size, rng)
            return

        row_starts = weights.indptr[:-1]
        first_sources = np.minimum.reduceat(weights.indices, row_starts)
        last_sources = np.maximum.reduceat(weights.indices, row_starts)
        k = self.k

        # The buffer holds the draws of the source rows from start to stop.
        buffer = np.zeros((0, k * size))
        start = 0
        n_done = 0
        for block in self._stream_source_rows(size, rng):
            buffer = np.vstack([buffer, block.reshape(len(block), -1)])
            stop = start + len(buffer)
            n_ready = int(np.searchsorted(last_sources, stop))
            ready_weights = weights[n_done:n_ready, start:stop]
            yield (ready_weights @ buffer).reshape(-1, k, size)

            first_needed = first_sources[n_ready:].min(initial=self._n_source_rows)
            new_start = min(first_needed, stop)
            buffer = buffer[new_start - start :]
            start = new_start
            n_done = n_ready

    def _loadings(self, matrix: Array) -> Array:
        """Return the slopes of ``matrix @ y_t`` on ``u_t``, to first order: ``(n, k, d)``."""
        slopes = matrix @ self.law.normal_root()
        in_process_order = np.argsort(self.order)
        return slopes[:, :, in_process_order]

    def _gaussian_sums(self, groups: Sequence[Array]) -> GaussianLaw:
        """Return the exact law of the sum of each group's rows, if ``law`` is Gaussian."""
        n_groups = len(groups)
        k = self.k
        means = np.empty((n_groups, k))
        covariances = np.empty((n_groups, k, k))
        for number, paths in self.split(groups):
            weights = paths._row_weights.sum(axis=0)
            loadings = weights[:, None, None] * paths._loadings(self.matrix)
            belief = paths.initial_belief()
            shift, covariance = self.timeline.moments_of_sum(belief, paths.positions, loadings)
            source_mean = weights @ paths.law.mean()
            unconditional_mean = self.matrix @ source_mean
            means[number] = shift + unconditional_mean
            covariances[number] = covariance
        scale = TriangularScale.of_covariance(covariances)
        return GaussianLaw(means, scale)

    @property
    def n_drawn(self) -> int:
        return self._n_source_rows * self.d

    @property
    def are_ramps(self) -> bool:
        return self.combination is not None

    def reduce(
        self,
        how: str | Reducer,
        groups: Sequence[Array],
        size: int | None,
        rng: np.random.Generator,
    ) -> Law:
        """Return the law of a function of each group's rows, with one row for each group.

        A Gaussian's sums and means are exact. Anything else is a sample of ``size`` scenarios.
        """
        n_groups = len(groups)
        is_gaussian = isinstance(self.law, GaussianLaw)
        if is_gaussian and how in ("sum", "mean"):
            divisors = np.ones((n_groups, 1))
            if how == "mean":
                divisors[:, 0] = [len(rows) for rows in groups]
            no_shift = np.zeros((1, 1))
            sums = self._gaussian_sums(groups)
            return sums.affine(no_shift, 1 / divisors)
        return super().reduce(how, groups, size, rng)

    def rows(self) -> Law:
        """Return the law of each row by itself: in closed form if there is one, else a sample."""
        if self.combination is None and self.belief is None:
            if self._keeps_responses:
                return self.law
            return combined(self.law, self.matrix)

        n_rows = self.shape[0]
        if isinstance(self.law, GaussianLaw):
            single_rows = list(np.arange(n_rows)[:, None])
            return self._gaussian_sums(single_rows)

        if self.combination is None:
            conditional = self._conditional_copula()
            if conditional is not None:
                return combined(conditional, self.matrix)
        return self.sampled_rows()

    def _conditional_copula(self) -> Law | None:
        """Return the source rows' law given the belief, or None unless it has a Gaussian copula.

        The belief moves the latent Gaussian. The margins' maps and bounds stay as they are.
        """
        law = self.law
        uncensored = law.free if isinstance(law, CensoredLaw) else law
        if not isinstance(uncensored, MappedLaw):
            return None
        if not isinstance(uncensored.latent, GaussianLaw):
            return None

        identity = np.eye(self.d)
        latent_paths = replace(self, law=uncensored.latent, matrix=identity)
        latent = latent_paths.rows()
        assert isinstance(latent, GaussianLaw)
        conditional = replace(uncensored, latent=latent, standard=False)
        if isinstance(law, CensoredLaw):
            return replace(law, free=conditional)
        return conditional

    def _unconditional_rows(self) -> Law:
        """Return the law of each row by itself, without what earlier outcomes have said."""
        return replace(self, belief=None).rows()

    def _exact_observations(self, y: Array) -> dict[int, _ExactObservation]:
        """Return what the outcomes that are not NaN say, for each row that has any."""
        observations = {}
        is_observed = ~np.isnan(y)
        patterns, codes = np.unique(is_observed, axis=0, return_inverse=True)
        for code, pattern in enumerate(patterns):
            columns = np.flatnonzero(pattern)
            if not len(columns):
                continue
            # A response that the others determine, such as their total, says nothing more.
            gram = self.matrix[columns] @ self.matrix[columns].T
            columns = columns[independent_columns(gram)]
            matrix = self.matrix[columns]

            rows = np.flatnonzero(codes.ravel() == code)
            paths = self.take(rows)
            no_shift = np.zeros(len(columns))
            outcomes = y[np.ix_(rows, columns)]
            observed_law = paths.law.linear(matrix, no_shift)
            normals = observed_law.to_normals(outcomes)
            loadings = polar_factor(paths._loadings(matrix))
            for i, row in enumerate(rows.tolist()):
                observations[row] = _ExactObservation(loadings[i], normals[i])
        return observations

    def _censored_observations(
        self, y: Array
    ) -> tuple[Array, dict[int, list[_CensoredObservation]]]:
        """Return flags ``(n, k)`` for the outcomes on a point mass, and what they say, by row."""
        observations: dict[int, list[_CensoredObservation]] = {}
        if not self.law.has_point_masses:
            return np.zeros(y.shape, dtype=bool), observations

        law = self._unconditional_rows()
        filled_y = law.filled_with_median(y)
        low, high = law.score_range(filled_y)
        is_censored = (low < high) & ~np.isnan(y)

        # A normal score has unit variance, so its loading has unit length.
        loadings = self._loadings(self.matrix)
        lengths = np.linalg.norm(loadings, axis=2, keepdims=True)
        loadings /= lengths + TINY
        for row, column in np.argwhere(is_censored).tolist():
            cell = (row, column)
            observation = _CensoredObservation(loadings[cell], low[cell], high[cell])
            observations.setdefault(row, []).append(observation)
        return is_censored, observations

    def _filter(self, y: Array) -> _Filtered:
        """Run the Kalman filter through the outcomes ``(n, k)``, skipping those that are NaN.

        In each row the exact outcomes come first, and then the censored ones from the least
        likely on. Each of those adds its log probability given all that came before, minus its log
        probability given only its own row.
        """
        if self.combination is not None:
            raise NoDensityError(
                "Ramps have no density here, and cannot be conditioned on. Use logpdf or condition "
                "before diff."
            )
        is_censored, censored = self._censored_observations(y)
        uncensored_y = np.where(is_censored, np.nan, y)
        exact = self._exact_observations(uncensored_y)
        observed_rows = exact.keys() | censored.keys()

        timeline = self.timeline
        belief = self.belief
        copula_logpdf = 0.0
        for row in sorted(observed_rows):
            position = int(self.positions[row])
            belief = timeline.belief_at(position, belief)
            if row in exact:
                belief, log_ratio = timeline.observe(belief, *exact[row])
                copula_logpdf += log_ratio
            if row not in censored:
                continue

            unlinked = timeline.belief_at(position, earlier=None)
            if row in exact:
                unlinked, _ = timeline.observe(unlinked, *exact[row])
            least_likely_first = sorted(censored[row], key=_CensoredObservation.probit)
            for observation in least_likely_first:
                belief, linked_log_mass = timeline.observe_range(belief, *observation)
                unlinked, unlinked_log_mass = timeline.observe_range(unlinked, *observation)
                copula_logpdf += linked_log_mass - unlinked_log_mass
        return _Filtered(belief, copula_logpdf)

    def logpdf(self, y: Array) -> float:
        copula_logpdf = self._filter(y).copula_logpdf
        row_logpdfs = self._unconditional_rows().observed_logpdf(y)
        return float(np.nansum(row_logpdfs)) + copula_logpdf

    def condition(self, y: Array) -> Self:
        """Return the paths of the later rows, given the outcomes ``y`` of the first ones."""
        rows = np.arange(self.shape[0])
        n_given = len(y)
        past = self.take(rows[:n_given])
        future = self.take(rows[n_given:])
        belief = past._filter(y).belief
        return replace(future, belief=belief)
