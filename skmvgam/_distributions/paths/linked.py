"""Paths made by putting a process's normals through each row's law."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from skmvgam._distributions.core.base import Law, NoDensityError
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.scales import TriangularScale
from skmvgam._distributions.paths.base import Paths, Reducer
from skmvgam._distributions.paths.process import Belief, Timeline
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._solver.linalg import independent_columns, polar_factor
from skmvgam._utils.arrays import TINY, Array, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled

# By default, about this many numbers are drawn, in between the first two numbers of scenarios.
_DRAWN, _FEW_DRAWS, _MANY_DRAWS = 20_000_000, 2000, 20_000
# Fewer scenarios, but at least so many, are drawn if more numbers than this would be kept.
_KEPT, _FEWEST_DRAWS = 50_000_000, 500


@dataclass(frozen=True, eq=False)
class LinkedPaths(Paths):
    """The paths of ``combination @ y @ matrix.T``, where the rows of ``y`` follow ``law``."""

    law: Law
    order: Array  # (d,), where each of the law's responses stands in the process
    timeline: Timeline
    places: Array  # of the law's rows
    matrix: Array  # (k, d)
    combination: sparse.csr_array | None = None  # of rows, as for ramps; None keeps them
    belief: Belief | None = None  # what earlier outcomes have said

    @property
    def shape(self) -> tuple[int, int]:
        return self._rows.shape[0], len(self.matrix)

    @property
    def _rows(self) -> sparse.csr_array:
        own = self.combination
        return sparse.eye_array(len(self.places), format="csr") if own is None else own

    def _only(self, rows: Array, combination: sparse.csr_array | None) -> Self:
        law, places = self.law.take(rows), self.places[rows]
        return replace(self, law=law, places=places, combination=combination)

    def take(self, rows: Array) -> Self:
        if self.combination is None:
            return self._only(rows, None)
        chosen = self.combination[rows]
        used, columns = np.unique(chosen.indices, return_inverse=True)
        parts, shape = (chosen.data, columns, chosen.indptr), (len(rows), len(used))
        return self._only(used, sparse.csr_array(parts, shape=shape))

    def linear(self, matrix: Array) -> Self:
        return replace(self, matrix=matrix @ self.matrix)

    def diff(self) -> Self:
        return replace(self, combination=self._rows[1:] - self._rows[:-1])

    def _started(self) -> Belief:
        return self.timeline.start(int(self.places[0]), self.belief)

    def split(self, groups: Sequence[Array]) -> Iterator[tuple[int, Self]]:
        belief = self.belief
        for i in np.argsort([rows[0] for rows in groups]).tolist():
            stop_if_cancelled()
            part = replace(self.take(groups[i]), belief=belief)
            belief = belief and part._started()
            yield i, replace(part, belief=belief)

    def _source_blocks(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        d = len(self.order)
        blocks = list(row_blocks(len(self.places), d * (size + d)))
        normals = self.timeline.simulate(
            self._started(), [self.places[b] for b in blocks], size, rng
        )
        is_plain = np.array_equal(self.matrix, np.eye(d))
        for rows, block in zip(blocks, normals, strict=True):
            values = self.law.take(rows).from_normals(block[:, self.order])
            yield values if is_plain else self.matrix @ values

    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        if (rows := self.combination) is None:
            yield from self._source_blocks(size, rng)
            return
        firsts, lasts = (
            f.reduceat(rows.indices, rows.indptr[:-1]) for f in (np.minimum, np.maximum)
        )
        held, start, done = np.zeros((0, len(self.matrix) * size)), 0, 0
        for block in self._source_blocks(size, rng):
            held = np.vstack([held, block.reshape(len(block), -1)])
            ready = int(np.searchsorted(lasts, start + len(held)))
            yield (rows[done:ready, start : start + len(held)] @ held).reshape(-1, *block.shape[1:])
            needed = min(firsts[ready:].min(initial=len(self.places)), start + len(held))
            held, start, done = held[needed - start :], needed, ready

    def _loadings(self, matrix: Array) -> Array:
        """How ``matrix @ y`` depends on the process, to first order: ``(n, k, d)``."""
        return (matrix @ self.law.normal_root())[:, :, np.argsort(self.order)]

    def _gaussian_sums(self, groups: Sequence[Array]) -> GaussianLaw:
        k = len(self.matrix)
        means, covariances = np.empty((len(groups), k)), np.empty((len(groups), k, k))
        for i, part in self.split(groups):
            weights = part._rows.sum(axis=0)
            loadings = weights[:, None, None] * part._loadings(self.matrix)
            means[i], covariances[i] = self.timeline.moments(part._started(), part.places, loadings)
            means[i] += self.matrix @ (weights @ part.law.mean())
        return GaussianLaw(means, TriangularScale.of_covariance(covariances))

    def _usual_size(self, n_groups: int) -> int:
        drawn = np.clip(_DRAWN // (len(self.places) * len(self.order)), _FEW_DRAWS, _MANY_DRAWS)
        return int(min(drawn, max(_KEPT // (n_groups * len(self.matrix)), _FEWEST_DRAWS)))

    def reduce(
        self,
        how: str | Reducer,
        groups: Sequence[Array],
        size: int | None,
        rng: np.random.Generator,
    ) -> Law:
        """The law of a function of each group's rows."""
        if isinstance(self.law, GaussianLaw) and how in ("sum", "mean"):
            counts = np.array([[len(rows) if how == "mean" else 1] for rows in groups])
            return self._gaussian_sums(groups).affine(np.zeros((1, 1)), 1 / counts)
        size = size or self._usual_size(len(groups))
        draws = np.empty((len(groups), len(self.matrix), size))
        for i, part in self.split(groups):
            draws[i] = part.reduced_draws(how, size, rng)
        return EmpiricalLaw(draws)

    def rows(self) -> Law:
        """The law of each row by itself."""
        law, zeros, identity = self.law, np.zeros(len(self.matrix)), np.eye(len(self.order))
        if self.combination is None and self.belief is None:
            return law if np.array_equal(self.matrix, identity) else law.linear(self.matrix, zeros)
        if isinstance(law, GaussianLaw):
            return self._gaussian_sums(list(np.arange(self.shape[0])[:, None]))
        free = law.free if isinstance(law, CensoredLaw) else law
        if (
            isinstance(free, MappedLaw)
            and isinstance(free.latent, GaussianLaw)
            and self.combination is None
        ):
            latent = replace(self, law=free.latent, matrix=identity).rows()
            assert isinstance(latent, GaussianLaw)
            free = replace(free, latent=latent, standard=False)
            law = replace(law, free=free) if isinstance(law, CensoredLaw) else free
            return law.linear(self.matrix, zeros)
        return EmpiricalLaw(self.draw(self._usual_size(self.shape[0]), np.random.default_rng(0)))

    def _exact(self, y: Array) -> dict[int, tuple[Array, Array]]:
        """For each row with an outcome, its normals' loadings on the process, and their values."""
        observations: dict[int, tuple[Array, Array]] = {}
        patterns, codes = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        for code, pattern in enumerate(patterns):
            if not len(seen := np.flatnonzero(pattern)):
                continue
            seen = seen[independent_columns(self.matrix[seen] @ self.matrix[seen].T)]
            rows, matrix = np.flatnonzero(codes.ravel() == code), self.matrix[seen]
            part = self.take(rows)
            normals = part.law.linear(matrix, np.zeros(len(seen))).to_normals(y[np.ix_(rows, seen)])
            pairs = zip(polar_factor(part._loadings(matrix)), normals, strict=True)
            observations |= dict(zip(rows.tolist(), pairs, strict=True))
        return observations

    def _ranges(self, y: Array) -> tuple[Array, dict[int, list[tuple[Array, Array, Array]]]]:
        """Flag the outcomes on a point mass. For each, also its score's loading and its range."""
        found: dict[int, list[tuple[Array, Array, Array]]] = {}
        if not self.law.has_point_masses:
            return np.zeros(y.shape, dtype=bool), found
        rows = replace(self, belief=None).rows()
        low, high = rows.score_range(rows.usual(y))
        hidden, loadings = (low < high) & ~np.isnan(y), self._loadings(self.matrix)
        loadings /= np.linalg.norm(loadings, axis=2, keepdims=True) + TINY
        for row, j in np.argwhere(hidden).tolist():
            found.setdefault(row, []).append((loadings[row, j], low[row, j], high[row, j]))
        return hidden, found

    def _filter(self, y: Array) -> tuple[Belief | None, float]:
        """The belief after these outcomes, and what linking adds to their log density."""
        if self.combination is not None:
            raise NoDensityError(
                "Ramps have no density here, and cannot be conditioned on. Use logpdf or condition "
                "before diff."
            )
        hidden, ranges = self._ranges(y)
        exact, timeline = self._exact(np.where(hidden, np.nan, y)), self.timeline
        belief, total = self.belief, 0.0
        for row in sorted(exact | ranges):
            belief, alone = (timeline.start(int(self.places[row]), b) for b in (belief, None))
            if row in exact:
                belief, gain = timeline.observe(belief, *exact[row])
                alone = timeline.observe(alone, *exact[row])[0] if row in ranges else alone
                total += gain
            for known in sorted(ranges.get(row, []), key=lambda each: min(each[2], -each[1])):
                belief, linked_mass = timeline.observe_range(belief, *known)
                alone, own_mass = timeline.observe_range(alone, *known)
                total += linked_mass - own_mass
        return belief, total

    def logpdf(self, y: Array) -> float:
        gain, rows = self._filter(y)[1], replace(self, belief=None).rows()
        return float(np.nansum(rows.observed_logpdf(y))) + gain

    def condition(self, y: Array) -> Self:
        """The paths of the rows after those of ``y``."""
        first, later = np.split(np.arange(self.shape[0]), [len(y)])
        return replace(self.take(later), belief=self.take(first)._filter(y)[0])
