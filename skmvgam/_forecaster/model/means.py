"""What the calendar and the covariates say of a row, before any error is taken into account."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skmvgam._adaptive.correction.features import FeatureSet
from skmvgam._adaptive.correction.summaries import KnownAhead
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.data.calendar import (
    Dates,
    Named,
    RowCalendar,
    own_tables,
    rows_of,
    table_of,
)
from skmvgam._forecaster.data.covariates import Covariates, Filled
from skmvgam._forecaster.data.tables import on_grid
from skmvgam._forecaster.model.series_mean import COMPONENTS, COVARIATES, SeriesMean
from skmvgam._input.extremes import Extent
from skmvgam._input.table import Table
from skmvgam._model.core.transforms import ResponseTransform, inverse_transform_of
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.schema import require, stored

#: What the observed covariates add to a mean: as they are, and if they stayed so.
NOWCASTS = ("now", "held")
# The ensembles of missing covariates are evaluated in blocks, as if each row were this wide.
_ENSEMBLE_WIDTH = 2000


def warped_bounds(transform: InverseTransform, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the lower and the upper bounds on the warped scale, in that shape."""
    lower = transform.to_inner(np.broadcast_to(transform.lower, shape))
    upper = transform.to_inner(np.broadcast_to(transform.upper, shape))
    return lower, upper


def within_bounds(means: Array, transform: InverseTransform) -> Array:
    if not transform.has_bounds:
        return means
    lower, upper = warped_bounds(transform, means.shape)
    return np.clip(means, lower, upper)


def _repeated(columns: Named, n_rows: int, n_copies: int) -> Named:
    """Return copies of all the rows, one copy after another."""
    rows = np.tile(np.arange(n_rows), n_copies)
    return rows_of(columns, rows)


class Means(NamedTuple):
    """The means of ``n`` rows on the warped scale, which are NaN until they are evaluated."""

    means: Array  # (n, d)
    #: ``(n, d)``: the standard deviations that missing and record covariates give them.
    imputation_sds: Array
    #: The last axes are `COMPONENTS` and `NOWCASTS`.
    components: Array
    nowcasts: Array

    @classmethod
    def blank(cls, n_rows: int, d: int) -> "Means":
        """Return rows that are yet to be evaluated."""
        return cls(
            means=np.full((n_rows, d), np.nan),
            imputation_sds=np.zeros((n_rows, d)),
            components=np.zeros((n_rows, d, len(COMPONENTS))),
            nowcasts=np.zeros((n_rows, d, len(NOWCASTS))),
        )

    def take(self, rows: slice | Array) -> "Means":
        return Means(*(part[rows] for part in self))

    def put(self, rows: slice | Array, others: "Means") -> None:
        for own, given in zip(self, others, strict=True):
            own[rows] = given

    def known_ahead(self, dates: Dates, feature_set: FeatureSet, units: Array) -> KnownAhead:
        """Return the parts that the features name, in the units of the errors."""
        components = [COMPONENTS.index(name) for name in feature_set.components]
        nowcasts = [NOWCASTS.index(name) for name in feature_set.nowcasts]
        return KnownAhead(
            components=self.components.take(components, axis=-1) / units[:, None],
            nowcasts=self.nowcasts[..., nowcasts] / units[:, None],
            seasons=dates.seasons,
            days=dates.days,
        )

    def inflation(self, units: Array | float) -> Array:
        """Return how many times larger imputation makes the errors, whose unit is a mean size."""
        mean_size_per_sd = np.sqrt(2 / np.pi)  # of a normal error
        return np.hypot(1, mean_size_per_sd * self.imputation_sds / units)


@stored("MeanModel")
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
        sizes = {len(field) for field in per_series}
        require(len(sizes) == 1, "the series differ")

    @property
    def whole_means(self) -> list[SeriesMean]:
        """Each series' mean with all its covariates."""
        pairs = zip(self.means, self.nowcasts, strict=True)
        return [nowcast or mean for mean, nowcast in pairs]

    def transform(self, values: Array) -> InverseTransform:
        """Return the warps, and the bounds in rows whose covariates are ``(n, 3, c)``."""
        columns = {}
        bounds_use_columns = any(transform.columns() for transform in self.transforms)
        if bounds_use_columns:
            columns = self.covariates.columns(values, are_bounds=True)
        table = table_of(columns, len(values))
        return inverse_transform_of(self.transforms, self.names, table)

    @property
    def warps(self) -> InverseTransform:
        """The transform without its bounds, on which no warp depends."""
        warps = [ResponseTransform(transform.warp) for transform in self.transforms]
        return inverse_transform_of(warps, self.names, table_of({}, 1))

    def warped(self, outcomes: Array) -> Array:
        return self.warps.to_inner(outcomes)

    def columns_alone(self, covariates: Array, positions: Array) -> Named:
        """Return the calendar and the covariates of any rows, with no earlier ones to go by."""
        first = int(positions.min())
        grid = np.arange(first, positions.max() + 1)
        dates = self.calendar.at(grid)
        n_covariates = covariates.shape[1]
        empty = np.full((len(grid), n_covariates), np.nan)
        values = on_grid(covariates, positions, first, empty)

        layout = self.calendar.layout(dates.seasons)
        filled, _ = self.covariates.derive(values, layout, first)
        columns = dates.columns | self.covariates.columns(filled.values)
        return rows_of(columns, positions - first)

    def _tables(self, of_calendar: Named, values: Array) -> list[Table]:
        """Return each series' table of the calendar, and of covariates ``(n, 3, c)``."""
        columns = of_calendar | self.covariates.columns(values)
        return own_tables(columns, self.names, len(values))

    def _at_values(self, of_calendar: Named, values: Array) -> tuple[Array, Array]:
        """Return the means ``(n, d)`` and their components, at some values of the covariates."""
        tables = self._tables(of_calendar, values)
        means = []
        components = []
        for series_mean, table in zip(self.means, tables, strict=True):
            mean, own_components = series_mean.evaluate(table)
            means.append(mean)
            components.append(own_components)

        transform = self.transform(values)
        bounded = within_bounds(np.column_stack(means), transform)
        return bounded, np.stack(components, axis=1)

    def _nowcasts(self, of_calendar: Named, filled: Filled, means: Array) -> Array:
        """Return what the observed covariates add to the means now, and would if they stayed."""
        added = np.zeros((*means.shape, len(NOWCASTS)))
        if not any(self.nowcasts):
            return added

        held = np.where(self.covariates.is_observed, filled.held(), filled.values)
        for place, values in enumerate([filled.values, held]):
            tables = self._tables(of_calendar, values)
            for j, nowcast in enumerate(self.nowcasts):
                if nowcast is not None:
                    whole_mean, _ = nowcast.evaluate(tables[j])
                    added[:, j, place] = whole_mean - means[:, j]
        return added

    def _ensemble(self, of_calendar: Named, filled: Filled) -> tuple[Array, Array]:
        """As `_at_values`, with a first axis for the values that missing covariates may have."""
        possible = self.covariates.possible(filled)
        n_members, n_rows = possible.shape[:2]
        repeated = _repeated(of_calendar, n_rows, n_members)
        member_after_member = np.concatenate(possible)
        means, components = self._at_values(repeated, member_after_member)
        shape = (n_members, n_rows, len(self.names))
        return means.reshape(shape), components.reshape(*shape, -1)

    def _at_records(self, of_calendar: Named, values: Array) -> tuple[Array, Array]:
        """Return what to add to the means ``(n, d)`` beyond the covariates' range, and their sds.

        An effect goes on in a straight line, unless that would turn it back. What it adds there is
        taken to be uncertain by half, or by half of what its slope across the range would add.
        """
        at_edge, at_average = self.covariates.within_range(values)
        tried = np.concatenate([values, at_edge, at_average])
        repeated = _repeated(of_calendar, len(values), n_copies=3)
        means, _ = self._at_values(repeated, tried)
        far, edge, average = np.split(means, 3)

        beyond = far - edge
        within = edge - average
        turns_back = beyond * within < 0
        added = np.where(turns_back, -beyond, 0)

        excess = self.covariates.excess(values).max(axis=(1, 2))
        from_slope = np.abs(within) * excess[:, None]
        sds = np.maximum(np.abs(beyond) / 2, from_slope)
        return added, sds

    def evaluate(self, of_calendar: Named, filled: Filled) -> Means:
        """Where a covariate is missing, the mean is averaged over its possible values."""
        means, components = self._at_values(of_calendar, filled.values)
        nowcasts = self._nowcasts(of_calendar, filled, means)
        sds = np.zeros(means.shape)

        uncertain = np.flatnonzero(self.covariates.are_uncertain(filled))
        for block in row_blocks(len(uncertain), _ENSEMBLE_WIDTH):
            rows = uncertain[block]
            own_calendar = rows_of(of_calendar, rows)
            members, parts = self._ensemble(own_calendar, filled.take(rows))
            means[rows] = members.mean(axis=0)
            sds[rows] = members.std(axis=0)
            components[rows] = parts.mean(axis=0)

        has_record = self.covariates.excess(filled.values).any(axis=(1, 2))
        rows = np.flatnonzero(has_record)
        if len(rows):
            own_calendar = rows_of(of_calendar, rows)
            added, record_sds = self._at_records(own_calendar, filled.values[rows])
            means[rows] += added
            components[rows, :, COVARIATES] += added
            sds[rows] = np.hypot(sds[rows], record_sds)
        return Means(means, sds, components, nowcasts)
