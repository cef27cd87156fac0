"""What every kind of path computes, and paths whose rows are not linked by a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads

#: A function ``f(samples, axis)`` that combines the rows of a group.
Reducer = Callable[..., Array]
#: A function of one group's outcomes and paths.
PathScore = Callable[[Array, "Paths"], float]
#: The reductions that have names. Each can also combine its own results on parts of a group, which
#: is why a mean is listed as a sum: whoever uses it divides at the end.
REDUCERS: dict[str, Reducer] = {"sum": np.sum, "mean": np.sum, "max": np.max, "min": np.min}
# A user's function is given at most this many numbers at a time, to limit memory.
_MAX_BATCH_NUMBERS = 2**24
# By default, about this many numbers are drawn in all, which limits the time,
_NUMBERS_DRAWN = 20_000_000
# but long paths get this many scenarios,
_LONG_PATH_DRAWS = 2000
# and short paths no more than this.
_SHORT_PATH_DRAWS = 20_000
# Fewer scenarios are drawn if the result would hold more numbers than this, which limits memory,
_MAX_NUMBERS_KEPT = 50_000_000
# but never fewer than this.
_MIN_DRAWS = 500


class Paths(ABC):
    """A joint law of ``n`` rows of ``k`` responses. A group is an array of rows, in order."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """``(n, k)``."""

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """Return the paths of some of the rows."""

    @abstractmethod
    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield draws of shape ``(rows, k, size)``, for one block of rows after another."""

    @abstractmethod
    def logpdf(self, y: Array) -> float:
        """Return the joint log density of the outcomes that are not NaN."""

    def split(self, groups: Sequence[Array]) -> Iterator[tuple[int, Self]]:
        """Yield each group's number and paths, in whatever order is quickest."""
        for number, rows in enumerate(groups):
            yield number, self.take(rows)

    def score_groups(self, y: Array, groups: Sequence[Array], score: PathScore) -> Array:
        """Return ``score(outcomes, paths)`` for each group, or NaN if it has no outcome."""
        scores = np.full(len(groups), np.nan)
        with blas_threads():
            for number, paths in self.split(groups):
                outcomes = y[groups[number]]
                if not np.isnan(outcomes).all():
                    scores[number] = score(outcomes, paths)
        return scores

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return draws of all the rows, of shape ``(n, k, size)``."""
        blocks = list(self.stream(size, rng))
        return np.concatenate(blocks)

    @abstractmethod
    def n_moments(self) -> Array:
        """As `Law.n_moments`."""

    def reduced_draws(self, how: str | Reducer, size: int, rng: np.random.Generator) -> Array:
        """Return draws of a function of all the rows, of shape ``(k, size)``."""
        if isinstance(how, str):
            return self._reduce_by_blocks(how, size, rng)
        return self._reduce_by_batches(how, size, rng)

    def _reduce_by_blocks(self, how: str, size: int, rng: np.random.Generator) -> Array:
        """Apply a named reduction to one block of rows at a time, and return ``(k, size)``."""
        n, k = self.shape
        reducer = REDUCERS[how]
        running = np.zeros((0, k, size))
        for block in self.stream(size, rng):
            running = reducer(np.concatenate([running, block]), axis=0)[None]
        if how == "mean":
            return running[0] / n
        return running[0]

    def _reduce_by_batches(self, how: Reducer, size: int, rng: np.random.Generator) -> Array:
        """Apply a user's function to a batch of whole paths at a time, and return ``(k, size)``."""
        n, k = self.shape
        batch_size = max(_MAX_BATCH_NUMBERS // (n * k), 1)
        batches = []
        for start in range(0, size, batch_size):
            count = int(min(batch_size, size - start))
            result = how(self.draw(count, rng).transpose(2, 0, 1), axis=1)
            reduced = np.asarray(result, dtype=float)
            is_finite = np.isfinite(reduced).all()
            if reduced.shape != (count, k) or not is_finite:
                raise ValueError(
                    f"how(samples, axis) must reduce samples of shape {(count, n, k)} along "
                    f"axis 1, to finite values of shape {(count, k)}; got shape {reduced.shape}."
                )
            batches.append(reduced.T)
        return np.hstack(batches)


class LinkablePaths(Paths):
    """Paths that a model links along time, and so all that a ``PathDistribution`` can hold."""

    @property
    @abstractmethod
    def n_drawn(self) -> int:
        """How many numbers are drawn for one scenario."""

    @property
    @abstractmethod
    def are_ramps(self) -> bool:
        """Whether the rows are changes."""

    @abstractmethod
    def linear(self, matrix: Array) -> Self:
        """Return the paths of linear combinations of the responses."""

    @abstractmethod
    def diff(self) -> Self:
        """Return the paths of each row minus the one before."""

    @abstractmethod
    def condition(self, y: Array) -> Self:
        """Return the paths of the later rows, given the outcomes ``y`` of the first ones."""

    @abstractmethod
    def rows(self) -> Law:
        """Return the law of each row by itself: in closed form if there is one, else a sample."""

    def _default_size(self, n_groups: int) -> int:
        """Return the number of scenarios to draw, for a result with this many rows."""
        affordable = _NUMBERS_DRAWN // self.n_drawn
        time_limit = np.clip(affordable, _LONG_PATH_DRAWS, _SHORT_PATH_DRAWS)
        memory_limit = max(_MAX_NUMBERS_KEPT // (n_groups * self.shape[1]), _MIN_DRAWS)
        return int(min(time_limit, memory_limit))

    def sampled_rows(self) -> EmpiricalLaw:
        draws = self.draw(self._default_size(self.shape[0]), np.random.default_rng(0))
        return EmpiricalLaw(draws, self.n_moments())

    def reduce(
        self,
        how: str | Reducer,
        groups: Sequence[Array],
        size: int | None,
        rng: np.random.Generator,
    ) -> Law:
        """Return a sample of a function of each group's rows, with one row for each group."""
        size = size or self._default_size(len(groups))
        draws = np.empty((len(groups), self.shape[1], size))
        for number, paths in self.split(groups):
            draws[number] = paths.reduced_draws(how, size, rng)
        # Nothing is known of the tails of a user's own function.
        return EmpiricalLaw(draws, self.n_moments() if isinstance(how, str) else None)


@dataclass(frozen=True, eq=False)
class UnlinkedPaths(Paths):
    """A law's rows as they are: independent, or a user's own scenarios."""

    law: Law

    @property
    def shape(self) -> tuple[int, int]:
        return self.law.shape

    def take(self, rows: Array) -> Self:
        return type(self)(self.law.take(rows))

    def n_moments(self) -> Array:
        return self.law.n_moments()

    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        numbers_per_row = size * self.shape[1]
        for _, block in self.law.blocks(numbers_per_row):
            yield block.scenarios(size, rng)

    def logpdf(self, y: Array) -> float:
        row_logpdfs = self.law.observed_logpdf(y)
        return float(np.nansum(row_logpdfs))
