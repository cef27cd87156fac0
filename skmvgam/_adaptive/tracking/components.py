"""What the engine is told of a row before its outcome: its seasons, and the parts of its mean."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.summaries import KnownAhead, TimeScales
from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, require, stored

# Only the largest terms are components, since the cost grows with the square of their number.
_MOST_TERMS = 6
# A component is held within this many standard deviations of its training mean.
_FARTHEST = 6.0


def _parts(terms: Sequence[Array], chosen: Array) -> Array:
    """Return the sum of each response's other terms, and its chosen ones, ``(n, d, parts)``."""
    n_rows = terms[0].shape[1]
    parts = np.zeros((n_rows, len(terms), 1 + len(chosen)))
    for j, own in enumerate(terms):
        places = np.flatnonzero(chosen < len(own))
        parts[:, j, 1 + places] = own[chosen[places]].T
        parts[:, j, 0] = np.delete(own, chosen[places], axis=0).sum(axis=0)
    return parts


@stored("Components")
class Components(NamedTuple):
    """Which terms are components, by their place in the formula, and their sizes in training."""

    chosen: Annotated[Array, Shape("i", ("terms",))]
    centres: Annotated[Array, floats("d", "components")]
    limits: Annotated[Array, floats("d", "components")]
    units: Annotated[Array, floats("d")]
    #: Weights on the others, by season, that make one more component. Only a model of release 0.2
    #: has them.
    by_season: Annotated[Array, floats("seasons", "d", "components")] | None = None

    def _check_stored(self) -> None:
        require(self.centres.shape[1] == 1 + len(self.chosen), "the terms differ")
        require((self.chosen >= 0).all(), "a term is unknown")
        require(self.units.min() > 0, "a size is not positive")

    @classmethod
    def of(cls, terms: Sequence[Array], units: Array) -> "Components":
        """Choose the terms that vary most, in the ``units`` of their responses."""
        sizes = np.zeros(max(map(len, terms)))
        for own, unit in zip(terms, units, strict=True):
            sizes[: len(own)] += own.std(axis=1) / unit
        n_varying = np.count_nonzero(sizes > 0.01)
        n_chosen = np.clip(n_varying - 1, 0, _MOST_TERMS)
        chosen = np.argsort(-sizes, kind="stable")[:n_chosen]
        parts = _parts(terms, chosen)
        return cls(chosen, parts.mean(axis=0), _FARTHEST * parts.std(axis=0), units)

    @property
    def names(self) -> tuple[str, ...]:
        names = ("other terms", *(f"term {place}" for place in self.chosen))
        return names if self.by_season is None else (*names, "terms by season")

    def known_ahead(
        self, timing: ForecastTimes, terms: Sequence[Array], scales: TimeScales
    ) -> KnownAhead:
        parts = _parts(terms, self.chosen) - self.centres
        parts = np.clip(parts, -self.limits, self.limits)
        if self.by_season is not None:
            weighted = parts * self.by_season[timing.season]
            parts = np.dstack([parts, weighted.sum(axis=-1)])
        # A longer cycle is a whole number of the first.
        places = timing.turn * scales.n_seasons[0] + timing.season
        return KnownAhead(
            components=parts / self.units[:, None],
            nowcasts=parts[..., :0],
            seasons=places[:, None] % scales.n_seasons,
            days=timing.turn,
        )
