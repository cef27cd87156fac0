"""A law in which some responses are sums of the others, in every scenario."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from skmvgam._distributions.core.base import Law, NoDensityError
from skmvgam._distributions.sums.sampled import SampledLaw
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._utils.arrays import Array, grouped, stack_rows, take_rows


class CoherentLaw(SampledLaw):
    """The law of ``matrix @ y + shift``, in which some lines only pick and scale a part.

    Those keep their parts' exact margins, and the density is theirs, since they fix the sums.
    Which lines they are may differ from row to row.
    """

    @classmethod
    def of(cls, parts: Law, matrix: Array) -> Law:
        """``matrix`` is ``(n, d, d)``, or has one row for all."""
        source = MappedLaw.adopt(parts)
        assert isinstance(source, MappedLaw | CensoredLaw)
        if (matrix == matrix[:1]).all():
            matrix = matrix[:1]
        return cls(source, matrix, np.zeros((1, matrix.shape[1])))

    @classmethod
    def adopt(cls, other: Law) -> Law:
        if not isinstance(MappedLaw.adopt(other), MappedLaw | CensoredLaw):
            return other
        return cls.of(other, np.eye(other.n_responses)[None])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        sources: list[Law] = [part.source for part in parts]
        if any(isinstance(source, CensoredLaw) for source in sources):
            sources = list(map(CensoredLaw.adopt, sources))
        source = sources[0].concatenate(sources)
        assert isinstance(source, MappedLaw | CensoredLaw)
        lengths = list(map(len, parts))
        matrix = stack_rows([part.matrix for part in parts], lengths)
        return cls(source, matrix, stack_rows([part.shift for part in parts], lengths))

    def _alike(self) -> Iterator[tuple[Array, Self]]:
        """Yield each group of rows whose sums have the same parts, and its law."""
        signs = np.sign(self.matrix).reshape(len(self.matrix), -1)
        if (signs == signs[:1]).all():
            yield np.arange(len(self)), self
            return
        _, patterns = np.unique(signs, axis=0, return_inverse=True)
        for rows in grouped(patterns.ravel()):
            yield rows, self.take(rows)

    def _picked(self) -> Array:
        """Return the part that each line picks in the first row, or -1 for a sum."""
        lines = self.matrix[0]
        picks = (np.count_nonzero(lines, axis=1) == 1) & (lines.sum(axis=1) > 0)
        return np.where(picks, lines.argmax(axis=1), -1)

    def _exact(self, lines: Array) -> Law:
        """Return the law of lines that pick distinct parts."""
        parts = self._picked()[lines]
        factors = self.matrix[:, lines, parts]
        return self.source.select(parts).affine(self.shift[:, lines], factors)

    def _by_margin(self, function: Callable[[Law, Array, int], Array], n_leading: int) -> Array:
        """Join the results ``(n_leading, rows, 1)`` of ``function(margin, rows, line)``."""
        joined = np.empty((n_leading, *self.shape))
        for rows, law in self._alike():
            for line, part in enumerate(law._picked()):
                own = np.array([line])
                margin: Law = SampledLaw(law.source, law.matrix[:, own], law.shift[:, own])
                if part >= 0:
                    margin = law._exact(own)
                joined[:, rows, line] = function(margin, rows, line)[..., 0]
        return joined

    def _at_outcomes(self, method: str, y: Array, n_results: int = 1) -> Array:
        def of_margin(margin: Law, rows: Array, line: int) -> Array:
            return np.asarray(getattr(margin, method)(take_rows(y, rows)[:, [line]]))

        return self._by_margin(of_margin, n_results)

    def quantile(self, levels: Array) -> Array:
        return self._by_margin(lambda margin, *_: margin.quantile(levels), len(levels))

    def marginal_cdf(self, y: Array) -> Array:
        return self._at_outcomes("marginal_cdf", y)[0]

    def marginal_logpdf(self, y: Array) -> Array:
        return self._at_outcomes("marginal_logpdf", y)[0]

    def score_range(self, y: Array) -> tuple[Array, Array]:
        low, high = self._at_outcomes("score_range", y, n_results=2)
        return low, high

    def _first_picks(self, among: Array) -> Array:
        """Return the first of these lines to pick each part."""
        picked = self._picked()[among]
        parts, places = np.unique(picked, return_index=True)
        return among[places[parts >= 0]]

    def _check_fixes_sums(self, among: Array) -> None:
        is_picked = np.isin(np.arange(self.source.n_responses), self._picked()[among])
        if self.matrix[0, among][:, ~is_picked].any():
            raise NoDensityError(
                "A series that is a sum of others has a density, and can be given, only beside all "
                "its parts. It has quantiles and samples, and so a CRPS."
            )

    def logpdf(self, y: Array) -> Array:
        densities = np.empty(len(self))
        lines = np.arange(self.n_responses)
        for rows, law in self._alike():
            law._check_fixes_sums(lines)
            free = law._first_picks(lines)
            densities[rows] = law._exact(free).logpdf(take_rows(y, rows)[:, free])
        return densities

    def observed_logpdf(self, y: Array) -> Array:
        """A sum is left out, even where one of its parts is missing."""
        is_picked = np.empty(self.shape, dtype=bool)
        for rows, law in self._alike():
            is_picked[rows] = law._picked() >= 0
        return super().observed_logpdf(np.where(is_picked, y, np.nan))

    def linear(self, matrix: Array, shift: Array) -> Law:  # type: ignore[override]
        """Return the source's own kind of law, unless a sum stands beside its parts."""
        law = super().linear(matrix, shift)
        picked = law._picked()
        n_parts = len(set(picked) - {-1})
        if len(law.matrix) > 1 or 0 < n_parts < len(picked):
            return law
        if n_parts:
            return law._exact(np.arange(n_parts))
        return SampledLaw(law.source, law.matrix, law.shift)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        if len(list(self._alike())) > 1:
            raise NoDensityError("The sums differ from row to row. Condition one origin at a time.")
        self._check_fixes_sums(np.array(given))
        lines = self._first_picks(np.array(given))
        parts = self._picked()[lines]
        outcomes = values[:, list(map(given.index, lines))]
        of_parts = (outcomes - self.shift[:, lines]) / self.matrix[:, lines, parts]

        others = np.setdiff1d(np.arange(self.source.n_responses), parts)
        source = self.source.condition(parts.tolist(), of_parts, others.tolist())
        assert isinstance(source, MappedLaw | CensoredLaw)
        matrix = self.matrix[:, rest]
        known = matrix[..., parts] @ of_parts[..., None]
        return type(self)(source, matrix[..., others], self.shift[:, rest] + known[..., 0])


def combined(law: Law, matrix: Array) -> Law:
    """Return the law of ``matrix @ y``. If that only makes some of them sums, it has a density."""
    d = law.n_responses
    if matrix.shape == (d, d) and np.array_equal(matrix @ matrix, matrix):
        return CoherentLaw.adopt(law).linear(matrix, np.zeros(d))
    return law.linear(matrix, np.zeros(len(matrix)))
