"""The means of a forecaster's recent rows, and of the targets that are forecast from them."""

from typing import NamedTuple

import numpy as np

from skmvgam._adaptive.correction.features import FeatureSet
from skmvgam._adaptive.correction.state import TargetMeans
from skmvgam._adaptive.correction.summaries import KnownAhead, OriginPairs
from skmvgam._adaptive.faults.screen import Readings
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.data.calendar import Dates, Named, rows_of
from skmvgam._forecaster.data.covariates import Filled
from skmvgam._forecaster.data.rows import FilledRows, LatestRows
from skmvgam._forecaster.model.means import MeanModel, Means
from skmvgam._forecaster.model.series_mean import COVARIATES
from skmvgam._utils.arrays import Array


class Targets(NamedTuple):
    """``m`` rows to forecast, as they were known at their origins."""

    #: The calendar and the covariates, as formulas may use them.
    columns: Named
    #: ``(m, c)``: flags for the covariates that were missing.
    is_missing: Array
    transform: InverseTransform
    uncorrected: TargetMeans
    dates: Dates
    #: ``(m, 3, c)``: as in `Filled`.
    covariates: Array
    #: ``(m, d)``: the covariates' part of the means.
    effects: Array
    #: The member of an ensemble that each row is for, or else zero.
    members: Array

    def take(self, rows: Array) -> "Targets":
        """Return only these rows."""
        return Targets(
            columns=rows_of(self.columns, rows),
            is_missing=self.is_missing[rows],
            transform=self.transform.take(rows),
            uncorrected=self.uncorrected.take(rows),
            dates=self.dates.take(rows),
            covariates=self.covariates[rows],
            effects=self.effects[rows],
            members=self.members[rows],
        )


class RowMeans(FilledRows):
    """Recent rows whose means are each evaluated once, when they are first needed."""

    def __init__(self, model: MeanModel, rows: LatestRows, known: Means | None = None) -> None:
        """``known`` has the means of the first rows, if they are at hand."""
        super().__init__(model.calendar, model.covariates, rows)
        self._model = model
        self.means = Means.blank(*rows.outcomes.shape)
        if known:
            self.means.put(slice(len(known.means)), known)

    def evaluate(self, positions: Array, filled: Filled) -> Means:
        """Return the means at these positions, under these covariates."""
        of_calendar = rows_of(self.dates.columns, positions - self.rows.start)
        return self._model.evaluate(of_calendar, filled)

    def at(self, positions: Array) -> Means:
        """Return the means at these positions, under their own covariates."""
        rows = positions - self.rows.start
        is_lacking = np.isnan(self.means.means[rows, 0])
        lacking = np.unique(rows[is_lacking])
        if len(lacking):
            filled = self.filled.take(lacking)
            new = self.evaluate(self.rows.start + lacking, filled)
            self.means.put(lacking, new)
        return self.means.take(rows)

    def readings(self, units: Array | float) -> Readings:
        """Return the rows up to the last outcome, given the usual size of their errors."""
        self.at(self.rows.with_outcomes)  # This fills in their means.
        n_rows = self.rows.last + 1 - self.rows.start
        rows = slice(n_rows)
        outcomes = self.rows.outcomes[rows]
        means = self.means.take(rows)
        return Readings(
            start=self.rows.start,
            given=outcomes,
            values=self._model.warped(outcomes),
            means=means.means,
            inflation=means.inflation(units),
        )

    def known_ahead(self, feature_set: FeatureSet, units: Array) -> KnownAhead:
        """Return what the correction knows of the rows of the `readings`."""
        return self.means.known_ahead(self.dates, feature_set, units)

    def targets(
        self,
        origins: Array,
        positions: Array,
        feature_set: FeatureSet,
        units: Array,
        members: Array | None = None,
    ) -> Targets:
        """Return what each origin knew of the position that it forecasts."""
        if members is None:
            members = np.zeros_like(origins)
        filled = self.as_issued(origins, positions, members)
        means = self.at(positions) if self.has_one_future else self.evaluate(positions, filled)

        dates = self.dates.take(positions - self.rows.start)
        ahead = means.known_ahead(dates, feature_set, units)
        pairs = OriginPairs(
            origins=origins,
            leads=positions - origins,
            targets=ahead,
        )
        uncorrected = TargetMeans(
            pairs=pairs,
            means=means.means,
            inflation=means.inflation(units),
        )
        columns = self.columns(origins, positions, filled)
        return Targets(
            columns=columns,
            is_missing=filled.is_missing,
            transform=self._model.transform(filled.values),
            uncorrected=uncorrected,
            dates=dates,
            covariates=filled.values,
            effects=means.components[..., COVARIATES],
            members=members,
        )
