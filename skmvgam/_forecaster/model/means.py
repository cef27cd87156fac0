"""What the calendar and the covariates say of a row, before any error is taken into account."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.summaries import KnownAhead
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.data.calendar import Dates, Named, RowCalendar
from skmvgam._forecaster.data.covariates import Covariates, Filled
from skmvgam._forecaster.data.tables import on_grid
from skmvgam._forecaster.model.series_mean import N_GUIDES, AdditiveMean, RegressorMean
from skmvgam._input.extremes import Extent
from skmvgam._input.table import Table
from skmvgam._model.core.transforms import ResponseTransform, inverse_transform_of
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.ewma import SeasonIndex
from skmvgam._utils.schema import floats, require, stored

SeriesMean = AdditiveMean | RegressorMean
# The ensembles of missing covariates are evaluated in blocks, as if each row were this wide.
_ENSEMBLE_WIDTH = 2000


def table_of(columns: Named, n_rows: int) -> Table:
    return Table(columns, np.ones(n_rows), ignore_unknown=True)


def rows_of(columns: Named, rows: slice | Array) -> Named:
    return {name: column[rows] for name, column in columns.items()}


def warped_bounds(transform: InverseTransform, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the lower and the upper bounds on the warped scale, in that shape."""
    lower = transform.to_inner(np.broadcast_to(transform.lower, shape))
    upper = transform.to_inner(np.broadcast_to(transform.upper, shape))
    return lower, upper


def within_bounds(means: Array, transform: InverseTransform) -> Array:
    return np.clip(means, *warped_bounds(transform, means.shape)) if transform.has_bounds else means


@stored("Foreseen")
class Means(NamedTuple):
    """The means of ``n`` rows on the warped scale, which are NaN until they are needed."""

    means: Annotated[Array, floats("n", "d", finite=False)]
    #: The standard deviations that missing covariates give them.
    doubts: Annotated[Array, floats("n", "d")]
    #: As in `KnownAhead`, but not yet in the units of the errors.
    guides: Annotated[Array, floats("n", "d", "guides")]
    signs: Annotated[Array, floats("n", "d", "signs")]

    def take(self, rows: slice | Array) -> "Means":
        return Means(*(part[rows] for part in self))

    def with_rows(self, rows: Array, others: "Means") -> "Means":
        changed = Means(*(part.copy() for part in self))
        for own, given in zip(changed, others, strict=True):
            own[rows] = given
        return changed

    def known_ahead(self, seasons: Array, days: Array, units: Array) -> KnownAhead:
        return KnownAhead(self.guides / units[:, None], self.signs / units[:, None], seasons, days)

    def noise(self, units: Array) -> Array:
        """Return how many times larger the doubts make the errors, whose unit is a mean size."""
        return np.hypot(1, np.sqrt(2 / np.pi) * self.doubts / units)


@stored("Foresight")
@dataclass(frozen=True, eq=False)
class MeanModel:
    """The fitted means of ``d`` series, and all that they are evaluated from."""

    names: tuple[str, ...]
    calendar: RowCalendar
    covariates: Covariates
    transforms: tuple[ResponseTransform, ...]
    #: The ranges of the training outcomes.
    extents: tuple[Extent, ...]
    #: Without the covariates that are known only up to the origin; and with them, if there are any.
    means: tuple[SeriesMean, ...]
    nowcasts: tuple[SeriesMean | None, ...]

    def _check_stored(self) -> None:
        per_series = (self.names, self.transforms, self.extents, self.means, self.nowcasts)
        require(len(set(map(len, per_series))) == 1, "the series differ")

    @property
    def whole_means(self) -> list[SeriesMean]:
        """Each series' mean with all its covariates."""
        return [nowcast or mean for mean, nowcast in zip(self.means, self.nowcasts, strict=True)]

    def transform(self, columns: Named, n_rows: int) -> InverseTransform:
        return inverse_transform_of(self.transforms, self.names, table_of(columns, n_rows))

    def warped(self, outcomes: Array) -> Array:
        """A warp depends on no bound, so none is needed."""
        warps = [ResponseTransform(transform.warp) for transform in self.transforms]
        return inverse_transform_of(warps, self.names, table_of({}, 1)).to_inner(outcomes)

    def columns_alone(self, covariates: Array, positions: Array) -> Named:
        """Return the calendar and the covariates of any rows, with no earlier ones to go by."""
        first = int(positions.min())
        dates = self.calendar.at(np.arange(first, positions.max() + 1))
        empty = np.full((len(dates.days), covariates.shape[1]), np.nan)
        turns = SeasonIndex(dates.seasons[:, 0], self.calendar.n_seasons[0])
        derived = self.covariates.derive(
            on_grid(covariates, positions, first, empty), turns, first, {}
        )
        columns = dates.columns | self.covariates.columns(derived.filled.values)
        return rows_of(columns, positions - first)

    def unforeseen(self, n_rows: int) -> Means:
        shape = (n_rows, len(self.names))
        n_signs = 2 if any(self.nowcasts) else 0
        guides, signs = np.zeros((*shape, N_GUIDES)), np.zeros((*shape, n_signs))
        return Means(np.full(shape, np.nan), np.zeros(shape), guides, signs)

    def _means_and_guides(self, columns: Named, n_rows: int) -> tuple[Array, Array]:
        table = table_of(columns, n_rows)
        means, guides = zip(*(mean.evaluate(table) for mean in self.means), strict=True)
        bounded = within_bounds(np.column_stack(means), self.transform(columns, n_rows))
        return bounded, np.stack(guides, axis=1)

    def _signs(self, dates: Named, filled: Filled, means: Array) -> Array:
        """Return what the observed covariates add to the means now, and would if they stayed."""
        signs = self.unforeseen(len(means)).signs
        is_observed = self.covariates.is_observed
        held = np.where(is_observed, filled.held(), filled.values)
        for place, values in enumerate([filled.values, held][: signs.shape[-1]]):
            table = table_of(dates | self.covariates.columns(values), len(means))
            for j, nowcast in enumerate(self.nowcasts):
                if nowcast is not None:
                    signs[:, j, place] = nowcast.evaluate(table)[0] - means[:, j]
        return signs

    def evaluate(self, dates: Dates, filled: Filled) -> Means:
        """Where a covariate is missing, the mean is averaged over its possible values."""
        columns = dates.columns | self.covariates.columns(filled.values)
        means, guides = self._means_and_guides(columns, len(dates.days))
        signs = self._signs(dates.columns, filled, means)
        doubts = np.zeros(means.shape)
        doubtful = np.flatnonzero(self.covariates.are_doubtful(filled))
        for block in row_blocks(len(doubtful), _ENSEMBLE_WIDTH):
            rows = doubtful[block]
            possible = self.covariates.possible(filled.take(rows))
            repeated = np.tile(rows, len(possible))
            columns = rows_of(dates.columns, repeated) | self.covariates.columns(
                np.concatenate(possible)
            )
            own_means, own_guides = (
                each.reshape(len(possible), len(rows), *each.shape[1:])
                for each in self._means_and_guides(columns, len(repeated))
            )
            means[rows] = own_means.mean(axis=0)
            doubts[rows] = own_means.std(axis=0)
            guides[rows] = own_guides.mean(axis=0)
        return Means(means, doubts, guides, signs)
