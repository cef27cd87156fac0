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
    n_parts = 1 + len(chosen)
    parts = np.zeros((n_rows, len(terms), n_parts))
    for j, own in enumerate(terms):
        # A response with few terms lacks some of the chosen ones, whose parts stay zero.
        places = np.flatnonzero(chosen < len(own))
        own_chosen = chosen[places]
        others = np.delete(own, own_chosen, axis=0)
        parts[:, j, 0] = others.sum(axis=0)
        parts[:, j, 1 + places] = own[own_chosen].T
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
        n_parts = 1 + len(self.chosen)
        require(self.centres.shape[1] == n_parts, "the terms differ")
        require((self.chosen >= 0).all(), "a term is unknown")
        require(self.units.min() > 0, "a size is not positive")

    @classmethod
    def of(cls, terms: Sequence[Array], units: Array) -> "Components":
        """Choose the terms that vary most, in the ``units`` of their responses."""
        most_terms = max(len(own) for own in terms)
        sizes = np.zeros(most_terms)
        for own, unit in zip(terms, units, strict=True):
            own_sizes = own.std(axis=1) / unit
            sizes[: len(own)] += own_sizes

        n_varying = np.count_nonzero(sizes > 0.01)
        n_chosen = np.clip(n_varying - 1, 0, _MOST_TERMS)
        largest_first = np.argsort(-sizes, kind="stable")
        chosen = largest_first[:n_chosen]

        parts = _parts(terms, chosen)
        return cls(
            chosen=chosen,
            centres=parts.mean(axis=0),
            limits=_FARTHEST * parts.std(axis=0),
            units=units,
        )

    @property
    def names(self) -> tuple[str, ...]:
        names = ["other terms"]
        names += [f"term {place}" for place in self.chosen]
        if self.by_season is not None:
            names.append("terms by season")
        return tuple(names)

    def known_ahead(
        self, timing: ForecastTimes, terms: Sequence[Array], scales: TimeScales
    ) -> KnownAhead:
        """Return the rows' seasons, and their centred components ``(n, d, components)``."""
        parts = _parts(terms, self.chosen) - self.centres
        parts = np.clip(parts, -self.limits, self.limits)
        if self.by_season is not None:
            weights = self.by_season[timing.season]
            weighted_sum = (parts * weights).sum(axis=-1)
            parts = np.dstack([parts, weighted_sum])

        # A longer cycle is a whole number of the first.
        places = timing.turn * scales.n_seasons[0] + timing.season
        return KnownAhead(
            components=parts / self.units[:, None],
            nowcasts=parts[..., :0],
            seasons=places[:, None] % scales.n_seasons,
            days=timing.turn,
        )
