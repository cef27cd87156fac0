"""The centre of a forecast: each series' mean, plus the correction from its recent errors."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.averages import Turns
from skmvgam._adaptive.correction.corrector import Correction, Corrector
from skmvgam._adaptive.correction.summaries import KnownAhead, Rhythm, Sizes, Summaries
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.calendar import Named, RowCalendar
from skmvgam._forecaster.covariates import Covariates, Derived
from skmvgam._forecaster.ledger import Ledger
from skmvgam._forecaster.mean import AdditiveMean, RegressorMean
from skmvgam._forecaster.tables import on_grid
from skmvgam._input.table import Table
from skmvgam._model.core.transforms import ResponseTransform, inverse_transform_of
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored


class Given(NamedTuple):
    """Rows of a user's table as numbers, and their positions."""

    values: Array
    positions: Array

    def take(self, rows: Array) -> "Given":
        return Given(self.values[rows], self.positions[rows])


class Outlook(NamedTuple):
    """What is known of ``m`` forecasts of ``d`` series, before their spread is."""

    #: The calendar and the covariates at each target.
    columns: Named
    #: The steps from each origin to its target.
    leads: Array
    #: These three are ``(m, d)``, on the warped scale. See `Correction`.
    means: Array
    centres: Array
    scales: Array
    sizes: Sizes
    transform: InverseTransform
    #: ``(m, d)``: the factors for the normal scores, from `calibration`.
    stretch: Array | None = None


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


def outlook_of(
    columns: Named,
    leads: Array,
    means: Array,
    correction: Correction,
    units: Array,
    transform: InverseTransform,
) -> Outlook:
    """Put a correction, which is in ``units``, together with the means that it corrects."""
    centres = means + units * correction.shift
    return Outlook(
        columns, leads, means, centres, units * correction.scale, correction.sizes, transform
    )


def _lengthened(values: Array, n_rows: int) -> Array:
    absent = np.full((n_rows - len(values), values.shape[1]), np.nan)
    return np.vstack([values, absent])


@stored("Centre")
@dataclass(frozen=True, eq=False)
class Centre:
    """The fitted parts that turn a ledger into the centres of forecasts. Updates change none."""

    names: tuple[str, ...]
    calendar: RowCalendar
    covariates: Covariates
    transforms: tuple[ResponseTransform, ...]
    means: tuple[AdditiveMean | RegressorMean, ...]
    #: The usual size of each series' errors, in which the correction measures them.
    units: Annotated[Array, floats("d")]
    rhythm: Rhythm
    corrector: Corrector
    #: The number of training rows.
    n_rows: int
    #: How many times larger the last training errors are out of fold than in the whole fit.
    optimism: Annotated[Array, floats("d")]

    def _check_stored(self) -> None:
        per_series = (
            self.names,
            self.transforms,
            self.means,
            self.units,
            self.corrector.usual_miss.T,
        )
        require(len(set(map(len, per_series))) == 1, "the series differ")
        require((self.units > 0).all(), "a size is not positive")

    def _derived(self, ledger: Ledger) -> Derived:
        turns = Turns(ledger.ahead.seasons[:, 0], self.rhythm.n_seasons[0])
        return self.covariates.derive(
            ledger.covariates, turns, ledger.start, ledger.covariate_totals
        )

    def transform(self, columns: Named, n_rows: int) -> InverseTransform:
        return inverse_transform_of(self.transforms, self.names, table_of(columns, n_rows))

    def transform_at(self, ledger: Ledger, positions: Array) -> InverseTransform:
        """Return the warps and the bounds at some of the ledger's positions."""
        has_columns = any(transform.columns() for transform in self.transforms)
        return self.transform(
            self.columns(ledger, positions) if has_columns else {}, len(positions)
        )

    def columns(self, ledger: Ledger, positions: Array) -> Named:
        """Return the calendar and the covariates at some of the ledger's positions."""
        covariates = rows_of(self._derived(ledger).columns, positions - ledger.start)
        return self.calendar.at(positions).columns | covariates

    def columns_alone(self, covariates: Array, positions: Array) -> Named:
        """Return the calendar and the covariates of any rows, without those that the ledger has."""
        first = int(positions.min())
        dates = self.calendar.at(np.arange(first, positions.max() + 1))
        empty = np.full((len(dates.days), covariates.shape[1]), np.nan)
        turns = Turns(dates.seasons[:, 0], self.rhythm.n_seasons[0])
        derived = self.covariates.derive(
            on_grid(covariates, positions, first, empty), turns, first, {}
        )
        return rows_of(dates.columns | derived.columns, positions - first)

    def with_covariates(self, ledger: Ledger, given: Given | None, end: int) -> Ledger:
        """Return the ledger with these covariates, and with rows up to the position ``end``."""
        if given is not None and len(given.positions):
            end = max(end, int(given.positions.max()) + 1)
        n_rows = max(end, ledger.end) - ledger.start
        earlier = _lengthened(ledger.covariates, n_rows)
        covariates = earlier
        if given is not None:
            covariates = on_grid(given.values, given.positions, ledger.start, earlier)

        # A covariate enters running means, so a change reaches every later row.
        is_changed = ((covariates != earlier) & ~np.isnan(covariates)).any(axis=1)
        is_changed[len(ledger.outcomes) :] = True
        if not is_changed.any():
            return ledger
        outcomes = _lengthened(ledger.outcomes, n_rows)
        changed = replace(ledger, outcomes=outcomes, covariates=covariates)
        return self.with_means(changed, first_row=int(is_changed.argmax()))

    def with_means(self, ledger: Ledger, first_row: int) -> Ledger:
        """Return the ledger with the means and the calendar computed afresh from one row on."""
        kept = ledger.ahead.take(slice(first_row))
        dates = self.calendar.at(np.arange(ledger.start + first_row, ledger.end))
        seasons = np.vstack([kept.seasons, dates.seasons])
        ahead = KnownAhead(kept.guides, seasons, np.append(kept.days, dates.days))
        covariates = self._derived(replace(ledger, ahead=ahead)).columns
        columns = dates.columns | rows_of(covariates, slice(first_row, None))

        n_rows = len(dates.days)
        table = table_of(columns, n_rows)
        means, guides = zip(*(mean.evaluate(table) for mean in self.means), strict=True)
        bounded = within_bounds(np.column_stack(means), self.transform(columns, n_rows))
        scaled_guides = np.stack(guides, axis=1) / self.units[:, None]
        ahead = ahead._replace(guides=np.concatenate([kept.guides, scaled_guides]))
        return replace(ledger, means=np.vstack([ledger.means[:first_row], bounded]), ahead=ahead)

    def summaries(self, ledger: Ledger) -> Summaries:
        """Summarise the errors of all the ledger's rows."""
        # A warp depends on no bound, so any value serves for one that is a column.
        no_bounds = [ResponseTransform(transform.warp) for transform in self.transforms]
        warps = inverse_transform_of(no_bounds, self.names, table_of({}, 1))
        errors = (warps.to_inner(ledger.outcomes) - ledger.means) / self.units
        return Summaries(errors, ledger.ahead, self.rhythm, ledger.error_totals)

    def settled(self, ledger: Ledger, summaries: Summaries, first_open: int) -> Ledger:
        """Let the regression learn from the rows before ``first_open``, and drop what it can."""
        learnt = self.corrector.learn(ledger.learnt, summaries, ledger.start, first_open)
        row = max(first_open - self.corrector.reach - ledger.start, 0)
        return replace(
            ledger.from_row(row),
            covariate_totals=self._derived(ledger).averager.totals_before(row),
            error_totals=summaries.totals_before(row),
            learnt=learnt,
        )

    def _outlook(
        self, ledger: Ledger, origins: Array, targets: Array, correction: Correction
    ) -> Outlook:
        # The errors' usual size is too small for as long as it rests on the training rows.
        in_training = self.rhythm.share_in_usual_size(np.maximum(origins + 1 - self.n_rows, 0))
        widening = 1 + in_training[:, None] * (self.optimism - 1)
        correction = correction._replace(scale=correction.scale * widening)
        columns = self.columns(ledger, targets)
        means = ledger.means[targets - ledger.start]
        transform = self.transform(columns, len(targets))
        return outlook_of(columns, targets - origins, means, correction, self.units, transform)

    def outlook(
        self, ledger: Ledger, summaries: Summaries, origins: Array, targets: Array
    ) -> Outlook:
        """Forecast the positions ``targets``, with all that the rows up to each origin teach."""
        correction = self.corrector.forecast(
            ledger.learnt, summaries, ledger.start, origins, targets
        )
        return self._outlook(ledger, origins, targets, correction)

    def outlook_by_period(
        self, ledger: Ledger, summaries: Summaries, origins: Array, targets: Array
    ) -> Outlook:
        """As `outlook`, but with coefficients that are solved for only now and then."""
        correction = self.corrector.forecast_by_period(
            ledger.learnt, summaries, ledger.start, origins, targets
        )
        return self._outlook(ledger, origins, targets, correction)
