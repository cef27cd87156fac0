"""What was known of each target's covariates at its origin, and the means that follow from that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.data.calendar import Dates, Named
from skmvgam._forecaster.data.covariates import Derived, Filled
from skmvgam._forecaster.model.means import MeanModel, Means
from skmvgam._forecaster.model.state import RecentRows
from skmvgam._utils.arrays import Array, grouped, rejoined
from skmvgam._utils.ewma import SeasonIndex


class Prospect(NamedTuple):
    """The targets of ``m`` forecasts."""

    dates: Dates
    filled: Filled
    #: The calendar and the covariates, as formulas may use them.
    columns: Named
    foreseen: Means
    transform: InverseTransform


class Prospects:
    """A sheet whose covariates have been filled and smoothed, once."""

    def __init__(self, foresight: MeanModel, sheet: RecentRows) -> None:
        self._foresight = foresight
        self.sheet = sheet
        self._derived = self._derive(sheet.covariates, sheet.start)
        self.filled = self._derived.filled

    def _derive(self, covariates: Array, first: int) -> Derived:
        sheet = self.sheet
        seasons = sheet.seasons[first - sheet.start :][: len(covariates), 0]
        turns = SeasonIndex(seasons, self._foresight.calendar.n_seasons[0])
        is_first = first == sheet.start
        totals = (
            sheet.totals if is_first else self._derived.averager.totals_before(first - sheet.start)
        )
        return self._foresight.covariates.derive(covariates, turns, first, totals)

    def starting_at(self, start: int) -> RecentRows:
        totals = self._derived.averager.totals_before(start - self.sheet.start)
        return self.sheet.starting_at(start, totals)

    def evaluate(self, positions: Array) -> Means:
        """Return the means at these positions, and keep those that the sheet lacked."""
        sheet = self.sheet
        rows = positions - sheet.start
        lacking = np.unique(rows[np.isnan(sheet.foreseen.means[rows, 0])])
        if len(lacking):
            dates = self._foresight.calendar.at(sheet.start + lacking)
            new = self._foresight.evaluate(dates, self.filled.take(lacking))
            self.sheet = replace(sheet, foreseen=sheet.foreseen.with_rows(lacking, new))
        return self.sheet.foreseen.take(rows)

    def as_issued(self, origins: Array, targets: Array) -> Filled:
        """Return the targets' covariates from the issues that each origin had."""
        issues = self.sheet.issues
        if issues is None:
            return self.filled.take(targets - self.sheet.start)
        groups = grouped(issues.vintages(origins))
        parts = []
        for group in groups:
            origin = int(origins[group].min())
            end = int(targets[group].max()) + 1
            values = issues.newest(origin + 1, end, origin, self._foresight.covariates.is_observed)
            parts.append(self._derive(values, origin + 1).filled.take(targets[group] - origin - 1))
        return rejoined(parts, groups)

    def columns(self, dates: Dates, filled: Filled, origins: Array) -> Named:
        """An observed covariate keeps the value that it had at the origin."""
        covariates = self._foresight.covariates
        latest = self.filled.values[origins - self.sheet.start]
        values = np.where(covariates.is_observed, latest, filled.values)
        return dates.columns | covariates.columns(values)

    def at(self, origins: Array, targets: Array) -> Prospect:
        foresight = self._foresight
        dates = foresight.calendar.at(targets)
        filled = self.as_issued(origins, targets)
        has_issues = self.sheet.issues is not None
        foreseen = foresight.evaluate(dates, filled) if has_issues else self.evaluate(targets)
        columns = self.columns(dates, filled, origins)
        return Prospect(
            dates, filled, columns, foreseen, foresight.transform(columns, len(targets))
        )
