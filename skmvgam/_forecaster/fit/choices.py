"""Settle what is fitted to each series: the user's formulas, or else automatic ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._adaptive.faults.dead import is_counter
from skmvgam._estimators.mean_argument import is_additive, is_auto
from skmvgam._estimators.transform_arguments import read_transforms
from skmvgam._forecaster.data.calendar import own_columns, rows_of, table_of
from skmvgam._forecaster.data.covariates import source_of
from skmvgam._forecaster.data.history import FEWEST_OUTCOMES, History
from skmvgam._forecaster.fit.bounds import resting_bounds
from skmvgam._forecaster.fit.formulas import AutomaticFormulas, automatic_dependence
from skmvgam._forecaster.fit.mean import MeanTask, warped
from skmvgam._input.frames import Columns
from skmvgam._input.names import position_of
from skmvgam._model.core.transforms import (
    PLAIN,
    ResponseTransform,
    check_outcomes,
    inverse_transform_of,
)
from skmvgam._model.margins.warps import Warp
from skmvgam._terms.formula.parser import parse
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array

# A root would open a wide gap above zero, which harms if more than this share of rows are there.
_FEW_ZEROS = 0.05
# The errors' skew and tails are estimated from this many outcomes on. Where bounds hold more than
# this share of them, as they do of small counts, the rest must have this many distinct values.
_ROWS_FOR_SHAPE = 55
_LARGE_MASS = 0.25
_VALUES_FOR_SHAPE = 200


class Arguments(NamedTuple):
    """The forecaster's arguments that say what is fitted."""

    mean: Any
    variance: Any
    dependence: Any
    bounds: Any
    #: The user's own expert or None, by each one's name.
    experts: dict[str, Any]


def _own_value(given: Any, name: str, names: tuple[str, ...]) -> Any:
    """Return an argument's value for one series. One that a dict leaves out is automatic."""
    if is_additive(given):
        given = given.formula
    if not isinstance(given, Mapping):
        return given
    by_name = {}
    for key, value in given.items():
        place = position_of(key, names, "series")
        by_name[names[place]] = value
    return by_name.get(name, "auto")


def _columns_in(formula: Any, argument: str, name: str) -> list[str]:
    """Return the columns that a formula uses for one series."""
    if not isinstance(formula, str):
        raise TypeError(f"{argument} must be a formula string; got {formula!r}.")
    predecessor = name if argument == "dependence" else None
    return parse(formula).resolve(name, predecessor).columns()


def _given_bounds(history: History, bounds: Any) -> list[ResponseTransform | None]:
    """Return each series' bounds as the user gave them, or None if they are to be inferred."""
    names = history.names
    given = {name: _own_value(bounds, name, names) for name in names}
    pairs = {name: pair for name, pair in given.items() if not is_auto(pair)}
    no_rows = pd.DataFrame(columns=list(history.covariates.names))
    transforms = read_transforms(None, pairs, names, Columns(no_rows))

    bounds_by_series = []
    for name, transform in zip(names, transforms, strict=True):
        for column in transform.columns():
            if history.is_observed(column):
                raise ValueError(f"A bound must be known ahead, but {column!r} is among observed.")
        bounds_by_series.append(transform if name in pairs else None)
    return bounds_by_series


class SeriesChoice:
    """The mean, the spread and the bounds of one series, whose outcomes are ``y``."""

    def __init__(
        self,
        history: History,
        name: str,
        y: Array,
        arguments: Arguments,
        bounds: ResponseTransform | None,
    ) -> None:
        self._history = history
        self._y = y
        self.name = name
        self.has_own_bounds = bounds is not None
        self.transform = bounds or resting_bounds(y)

        rows = np.flatnonzero(~np.isnan(y))
        is_short = len(rows) < FEWEST_OUTCOMES
        #: Whether it is too short or too flat for more than a level.
        self.is_simple = is_short or not np.ptp(y[rows])

        (self._columns,) = own_columns(history.columns, [name])
        self._of_calendar = [name for name in history.dates.columns if name in self._columns]
        names = [*self._of_calendar, *history.covariates_of(name)]
        columns = {column: self._columns[column] for column in names}
        automatic = AutomaticFormulas(history.calendar, rows_of(columns, rows), rows)
        self.near_bounds = automatic.near_bounds()

        #: A formula or a regressor.
        self.mean = _own_value(arguments.mean, name, history.names)
        self.has_own_mean = not is_auto(self.mean)
        if not self.has_own_mean:
            self.mean = automatic.mean(self._usable_covariates(automatic))
        if self.is_simple:
            self.mean = "1"
        self._mean_columns = self._columns_of_mean(automatic)

        self.variance = _own_value(arguments.variance, name, history.names)
        self.has_own_variance = not is_auto(self.variance)
        if not self.has_own_variance:
            has_bounds = not self.transform.is_plain
            self.variance = automatic.variance(has_bounds, history.n_leads)

    def _usable_covariates(self, automatic: AutomaticFormulas) -> list[str]:
        """Return the covariates that an automatic formula or a regressor is given."""
        history = self._history
        covariates = history.covariates_of(self.name)
        offered = [name for name in covariates if name not in history.copies]
        return automatic.usable(offered)

    def _columns_of_mean(self, automatic: AutomaticFormulas) -> list[str]:
        """Return the columns in the mean's formula, or those of a regressor's covariates."""
        if isinstance(self.mean, str):
            return _columns_in(self.mean, "mean", self.name)
        if not hasattr(self.mean, "fit"):
            raise TypeError(
                f"mean must be a formula, a dict of formulas or a regressor; got {self.mean!r}."
            )
        usable = self._usable_covariates(automatic)
        return [column for column in self._history.columns if source_of(column, usable)]

    def columns(self) -> list[str]:
        """Return the columns that its formulas and its bounds use."""
        of_variance = _columns_in(self.variance, "variance", self.name)
        return [*self._mean_columns, *of_variance, *self.transform.columns()]

    def family(self) -> str:
        """Choose the margin."""
        table = table_of(self._history.bound_columns, len(self._y))
        bounds = inverse_transform_of([self.transform], [self.name], table)
        sides = bounds.sides(self._y[:, None])[:, 0]
        is_known = ~np.isnan(self._y)
        inside = self._y[is_known & (sides == 0)]
        n_inside = len(inside)

        if n_inside < _ROWS_FOR_SHAPE:
            return "gaussian"
        if n_inside < (1 - _LARGE_MASS) * is_known.sum():
            n_distinct = len(np.unique(inside))
            return "shash" if n_distinct >= _VALUES_FOR_SHAPE else "gaussian"
        # Errors have heavy tails, unless two bounds cut them off.
        return "johnson" if self.transform.n_bounds < 2 else "shash"

    def mean_task(self) -> MeanTask:
        """Return the task of the mean, without the covariates that are known only to the origin."""
        if self.is_simple:
            return self._task(None, [])
        is_observed = self._history.is_observed
        mean = self.mean
        if isinstance(mean, str) and any(map(is_observed, self._mean_columns)):
            terms = []
            for term in parse(mean).resolve(self.name).terms:
                columns = Formula((term,)).columns()
                if not any(map(is_observed, columns)):
                    terms.append(term)
            mean = str(Formula(tuple(terms)))
        known_ahead = [name for name in self._mean_columns if not is_observed(name)]
        return self._task(mean, known_ahead)

    def nowcast_task(self, warp: Warp) -> MeanTask | None:
        """Return the task of the mean with all its covariates, if that is another."""
        if not any(map(self._history.is_observed, self._mean_columns)):
            return None
        task = self._task(self.mean, self._mean_columns)
        return task._replace(y=warped(warp, task.y), may_warp=False)

    def _rows_to_fit(self, needed: list[str]) -> Array:
        """Flag the rows ``(n,)`` to which a mean of the ``needed`` columns is fitted."""
        history = self._history
        is_used = ~np.isnan(self._y)
        # Rows with a filled or a far covariate are left out, unless they are most of the history.
        is_doubtful = history.is_doubtful[:, history.sources_of(needed)]
        is_complete = is_doubtful.sum(axis=1) == 0
        if is_complete[is_used].mean() >= 0.5:
            is_used &= is_complete
        return is_used

    def _may_warp(self) -> bool:
        """A root suits a series that is positive, or that seldom rests on its bound of zero."""
        known = self._y[~np.isnan(self._y)]
        most_zeros = _FEW_ZEROS if self.transform.lower == 0 else 0
        is_positive = np.mean(known <= 0) <= most_zeros
        # A counter rises as fast after a reset as before, which it would not do on a root's scale.
        return bool(is_positive) and self.transform.upper is None and not is_counter(known)

    def _task(self, mean: Any, needed: list[str]) -> MeanTask:
        """Return the task of fitting a mean to the calendar and the ``needed`` columns."""
        # An unknown name is left to the estimator, which suggests a known one.
        are_known = set(needed) <= set(self._history.columns)
        kept = [*self._of_calendar, *needed] if are_known else list(self._columns)
        return MeanTask(
            name=self.name,
            mean=mean,
            is_own=self.has_own_mean,
            columns={name: self._columns[name] for name in kept},
            y=self._y,
            is_used=self._rows_to_fit(needed),
            may_warp=self._may_warp(),
        )


class Choices:
    """What is fitted to all the series."""

    def __init__(self, history: History, arguments: Arguments) -> None:
        self._history = history
        self._arguments = arguments
        self._given_bounds = _given_bounds(history, arguments.bounds)
        self._by_place: dict[int, SeriesChoice] = {}
        self.dependence = arguments.dependence
        self.has_own_dependence = not is_auto(self.dependence)
        if not self.has_own_dependence:
            self.dependence = automatic_dependence(
                history.calendar, len(history), len(history.names)
            )

    def choose(self, j: int, y: Array) -> SeriesChoice:
        """Settle one series, or settle it again, for these outcomes."""
        choice = SeriesChoice(
            history=self._history,
            name=self._history.names[j],
            y=y,
            arguments=self._arguments,
            bounds=self._given_bounds[j],
        )
        self._by_place[j] = choice
        return choice

    @property
    def series(self) -> list[SeriesChoice]:
        return list(self._by_place.values())

    def check_bounds(self, outcomes: Array) -> None:
        """Refuse outcomes ``(n, d)`` that lie beyond the user's own bounds."""
        history = self._history
        transforms = [own or PLAIN for own in self._given_bounds]
        table = table_of(history.bound_columns, len(history))
        bounds = inverse_transform_of(transforms, history.names, table)
        check_outcomes(transforms, history.names, bounds, outcomes)

    def used_covariates(self) -> Array:
        """Flag the covariates that a formula or a bound needs."""
        if isinstance(self.dependence, Mapping):
            texts = list(self.dependence.values())
        else:
            texts = [self.dependence]
        columns = []
        for series in self.series:
            columns += series.columns()
            for text in texts:
                columns += _columns_in(text, "dependence", series.name)
        return self._history.sources_of(columns)

    def formulas(self) -> dict[str, Any]:
        """Return ``formulas_``."""
        means = {series.name: series.mean for series in self.series}
        are_written = all(isinstance(mean, str) for mean in means.values())
        return {
            "mean": means if are_written else self._arguments.mean,
            "variance": {series.name: series.variance for series in self.series},
            "dependence": self.dependence,
        }
