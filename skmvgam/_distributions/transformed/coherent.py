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
        is_constant = (matrix == matrix[:1]).all()
        if is_constant:
            matrix = matrix[:1]
        no_shift = np.zeros((1, matrix.shape[1]))
        return cls(source, matrix, no_shift)

    @classmethod
    def adopt(cls, other: Law) -> Law:
        source = MappedLaw.adopt(other)
        if not isinstance(source, MappedLaw | CensoredLaw):
            return other
        identity = np.eye(other.n_responses)
        return cls.of(other, identity[None])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the parts' rows. If any source is censored, all are converted to that class."""
        sources: list[Law] = [part.source for part in parts]
        any_censored = any(isinstance(each, CensoredLaw) for each in sources)
        if any_censored:
            sources = [CensoredLaw.adopt(each) for each in sources]
        source = sources[0].concatenate(sources)
        assert isinstance(source, MappedLaw | CensoredLaw)

        lengths = [len(part) for part in parts]
        matrices = [part.matrix for part in parts]
        shifts = [part.shift for part in parts]
        matrix = stack_rows(matrices, lengths)
        shift = stack_rows(shifts, lengths)
        return cls(source, matrix, shift)

    def _alike(self) -> Iterator[tuple[Array, Self]]:
        """Yield each group of rows whose sums have the same parts, and its law."""
        flat = self.matrix.reshape(len(self.matrix), -1)
        signs = np.sign(flat)
        all_alike = (signs == signs[:1]).all()
        if all_alike:
            yield np.arange(len(self)), self
            return
        _, patterns = np.unique(signs, axis=0, return_inverse=True)
        for rows in grouped(patterns.ravel()):
            yield rows, self.take(rows)

    def _picked(self) -> Array:
        """Return the part that each line picks in the first row, or -1 for a sum."""
        lines = self.matrix[0]
        has_one_part = np.count_nonzero(lines, axis=1) == 1
        is_positive = lines.sum(axis=1) > 0
        parts = lines.argmax(axis=1)
        return np.where(has_one_part & is_positive, parts, -1)

    def _exact(self, lines: Array) -> Law:
        """Return the law of lines that pick distinct parts."""
        parts = self._picked()[lines]
        factors = self.matrix[:, lines, parts]
        shift = self.shift[:, lines]
        return self.source.select(parts).affine(shift, factors)

    def _line_margin(self, line: int, is_sum: bool) -> Law:
        """Return the law of one line, which is exact unless that is a sum."""
        lines = np.array([line])
        if not is_sum:
            return self._exact(lines)
        matrix = self.matrix[:, lines]
        shift = self.shift[:, lines]
        return SampledLaw(self.source, matrix, shift)

    def _by_margin(self, function: Callable[[Law, Array, int], Array], n_leading: int) -> Array:
        """Join the results ``(n_leading, rows, 1)`` of ``function(margin, rows, line)``."""
        joined = np.empty((n_leading, *self.shape))
        for rows, law in self._alike():
            for line, part in enumerate(law._picked()):
                margin = law._line_margin(line, is_sum=part < 0)
                values = function(margin, rows, line)
                joined[:, rows, line] = values[..., 0]
        return joined

    def _at_outcomes(self, method: str, y: Array, n_results: int = 1) -> Array:
        """Return ``(n_results, n, d)``, from this method of each margin at its own outcomes."""

        def of_margin(margin: Law, rows: Array, line: int) -> Array:
            outcomes = take_rows(y, rows)[:, [line]]
            evaluate = getattr(margin, method)
            return np.asarray(evaluate(outcomes))

        return self._by_margin(of_margin, n_results)

    def quantile(self, levels: Array) -> Array:
        def of_margin(margin: Law, rows: Array, line: int) -> Array:
            return margin.quantile(levels)

        return self._by_margin(of_margin, len(levels))

    def marginal_cdf(self, y: Array) -> Array:
        (cdf,) = self._at_outcomes("marginal_cdf", y)
        return cdf

    def marginal_logpdf(self, y: Array) -> Array:
        (log_density,) = self._at_outcomes("marginal_logpdf", y)
        return log_density

    def score_range(self, y: Array) -> tuple[Array, Array]:
        low, high = self._at_outcomes("score_range", y, n_results=2)
        return low, high

    def _first_picks(self, among: Array) -> Array:
        """Return the first of these lines to pick each part."""
        picked = self._picked()[among]
        parts, places = np.unique(picked, return_index=True)
        is_part = parts >= 0
        return among[places[is_part]]

    def _check_fixes_sums(self, among: Array) -> None:
        """Raise unless these lines pick every part that their sums have."""
        parts = np.arange(self.source.n_responses)
        picked = self._picked()[among]
        is_picked = np.isin(parts, picked)
        weights = self.matrix[0, among]
        if weights[:, ~is_picked].any():
            raise NoDensityError(
                "A series that is a sum of others has a density, and can be given, only beside all "
                "its parts. It has quantiles and samples, and so a CRPS."
            )

    def logpdf(self, y: Array) -> Array:
        """Return the log density ``(n,)`` of the first line to pick each part."""
        densities = np.empty(len(self))
        lines = np.arange(self.n_responses)
        for rows, law in self._alike():
            law._check_fixes_sums(lines)
            free = law._first_picks(lines)
            outcomes = take_rows(y, rows)[:, free]
            densities[rows] = law._exact(free).logpdf(outcomes)
        return densities

    def observed_logpdf(self, y: Array) -> Array:
        """A sum is left out, even where one of its parts is missing."""
        is_picked = np.empty(self.shape, dtype=bool)
        for rows, law in self._alike():
            is_picked[rows] = law._picked() >= 0
        without_sums = np.where(is_picked, y, np.nan)
        return super().observed_logpdf(without_sums)

    def linear(self, matrix: Array, shift: Array) -> Law:  # type: ignore[override]
        """Return the source's own kind of law, unless a sum stands beside its parts."""
        law = super().linear(matrix, shift)
        picked = law._picked()
        n_parts = len(set(picked) - {-1})
        differs_by_row = len(law.matrix) > 1
        has_sum_beside_parts = 0 < n_parts < len(picked)
        if differs_by_row or has_sum_beside_parts:
            return law
        if n_parts:
            return law._exact(np.arange(n_parts))
        return SampledLaw(law.source, law.matrix, law.shift)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        """Return the law of ``rest``. The given lines must pick every part of the given sums."""
        groups = list(self._alike())
        if len(groups) > 1:
            raise NoDensityError("The sums differ from row to row. Condition one origin at a time.")
        given_lines = np.array(given)
        self._check_fixes_sums(given_lines)

        # Undoing each line's shift and factor gives the value of its part.
        lines = self._first_picks(given_lines)
        parts = self._picked()[lines]
        columns = [given.index(line) for line in lines]
        unshifted = values[:, columns] - self.shift[:, lines]
        factors = self.matrix[:, lines, parts]
        of_parts = unshifted / factors

        others = np.setdiff1d(np.arange(self.source.n_responses), parts)
        source = self.source.condition(parts.tolist(), of_parts, others.tolist())
        assert isinstance(source, MappedLaw | CensoredLaw)

        # What the known parts add to the other lines becomes part of their shift.
        matrix = self.matrix[:, rest]
        known = matrix[..., parts] @ of_parts[..., None]
        shift = self.shift[:, rest] + known[..., 0]
        return type(self)(source, matrix[..., others], shift)


def combined(law: Law, matrix: Array) -> Law:
    """Return the law of ``matrix @ y``. If that only makes some of them sums, it has a density."""
    d = law.n_responses
    no_shift = np.zeros(len(matrix))
    is_square = matrix.shape == (d, d)
    is_projection = is_square and np.array_equal(matrix @ matrix, matrix)
    if is_projection:
        law = CoherentLaw.adopt(law)
    return law.linear(matrix, no_shift)
