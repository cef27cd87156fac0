"""What the engine is told of a row before its outcome: its seasons, and the parts of its mean."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.summaries import KnownAhead, TimeScales
from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, require, stored

# The largest terms are guides, since the cost grows with the square of their number.
_MOST_TERMS = 6
# A guide is held within this many standard deviations of its training mean.
_FARTHEST = 6.0


def _parts(terms: Sequence[Array], chosen: Array) -> Array:
    """Return each response's chosen terms and the sum of the rest, ``(n, d, guides)``."""
    parts = np.zeros((terms[0].shape[1], len(terms), 1 + len(chosen)))
    for j, own in enumerate(terms):
        has_term = chosen < len(own)
        parts[:, j, 1:][:, has_term] = own[chosen[has_term]].T
        parts[:, j, 0] = np.delete(own, chosen[has_term], axis=0).sum(axis=0)
    return parts


@stored("Guides")
class Components(NamedTuple):
    """Which terms are guides, by their place in the formula, and their sizes in training."""

    chosen: Annotated[Array, Shape("i", ("terms",))]
    centres: Annotated[Array, floats("d", "guides")]
    limits: Annotated[Array, floats("d", "guides")]
    units: Annotated[Array, floats("d")]

    def _check_stored(self) -> None:
        require(self.centres.shape[1] == 1 + len(self.chosen), "the terms differ")
        require(self.chosen.min(initial=0) >= 0 and self.units.min() > 0, "a size is not positive")

    @classmethod
    def of(cls, terms: Sequence[Array], units: Array) -> "Components":
        sizes = np.zeros(max(map(len, terms)))
        for own, unit in zip(terms, units, strict=True):
            sizes[: len(own)] += own.std(axis=1) / unit
        n_chosen = min(_MOST_TERMS, max(np.count_nonzero(sizes > 0.01) - 1, 0))
        chosen = np.argsort(-sizes, kind="stable")[:n_chosen]
        parts = _parts(terms, chosen)
        return cls(chosen, parts.mean(axis=0), _FARTHEST * parts.std(axis=0), units)

    def known_ahead(
        self, ticks: ForecastTimes, terms: Sequence[Array], rhythm: TimeScales
    ) -> KnownAhead:
        parts = np.clip(_parts(terms, self.chosen) - self.centres, -self.limits, self.limits)
        # A longer cycle is a whole number of the first.
        places = ticks.turn * rhythm.n_seasons[0] + ticks.slot
        seasons = places[:, None] % rhythm.n_seasons
        return KnownAhead(parts / self.units[:, None], parts[..., :0], seasons, ticks.turn)
