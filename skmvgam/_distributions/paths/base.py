"""What every kind of path computes, and paths whose rows are not linked by a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads

Reducer = Callable[..., Array]
#: How the rows of a group are combined. These can also combine parts of a group.
REDUCERS: dict[str, Reducer] = {"sum": np.sum, "mean": np.sum, "max": np.max, "min": np.min}
_HELD_NUMBERS = 2**24  # of one group's draws at a time


class Paths(ABC):
    """A joint law of ``n`` rows of ``k`` responses. A group is an array of rows, in order."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def take(self, rows: Array) -> Self: ...

    @abstractmethod
    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Draws ``(rows, k, size)``, for one block of rows after another."""

    @abstractmethod
    def logpdf(self, y: Array) -> float:
        """The joint log density of the outcomes that are not NaN."""

    def split(self, groups: Sequence[Array]) -> Iterator[tuple[int, Self]]:
        """Each group's number and paths, in whatever order is quickest."""
        return ((i, self.take(rows)) for i, rows in enumerate(groups))

    def score_groups(
        self, y: Array, groups: Sequence[Array], score: Callable[[Array, Self], float]
    ) -> Array:
        """Score each group's outcomes against its paths; NaN if it has none."""
        scores = np.full(len(groups), np.nan)
        with blas_threads():
            for i, part in self.split(groups):
                if not np.isnan(y[groups[i]]).all():
                    scores[i] = score(y[groups[i]], part)
        return scores

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return np.concatenate(list(self.stream(size, rng)))

    def reduced_draws(self, how: str | Reducer, size: int, rng: np.random.Generator) -> Array:
        """Draws ``(k, size)`` of a function of all the rows."""
        n, k = self.shape
        if isinstance(how, str):
            total = np.zeros((0, k, size))
            for block in self.stream(size, rng):
                total = REDUCERS[how](np.concatenate([total, block]), axis=0)[None]
            return total[0] / (n if how == "mean" else 1)
        parts, most = [], max(_HELD_NUMBERS // (n * k), 1)
        for count in np.diff([*range(0, size, most), size]):
            part = np.asarray(how(self.draw(count, rng).transpose(2, 0, 1), axis=1), dtype=float)
            if part.shape != (count, k) or not np.isfinite(part).all():
                raise ValueError(
                    f"how(samples, axis) must reduce samples of shape {(int(count), n, k)} along "
                    f"axis 1, to finite values of shape {(int(count), k)}; got shape {part.shape}."
                )
            parts.append(part.T)
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class UnlinkedPaths(Paths):
    """A law's rows as they are: independent, or a user's own scenarios."""

    law: Law

    @property
    def shape(self) -> tuple[int, int]:
        return self.law.shape

    def take(self, rows: Array) -> Self:
        return type(self)(self.law.take(rows))

    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        return (block.scenarios(size, rng) for _, block in self.law.blocks(size * self.shape[1]))

    def logpdf(self, y: Array) -> float:
        return float(np.nansum(self.law.observed_logpdf(y)))
