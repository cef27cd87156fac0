"""Settle what is fitted to each series: the user's formulas, or else automatic ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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
    by_name = {names[position_of(key, names, "series")]: value for key, value in given.items()}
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
    covariates = Columns(pd.DataFrame(columns=list(history.covariates.names)))
    transforms = read_transforms(None, pairs, names, covariates)
    for column in (name for each in transforms for name in each.columns()):
        if history.is_observed(column):
            raise ValueError(f"A bound must be known ahead, but {column!r} is among observed.")
    return [own if name in pairs else None for name, own in zip(names, transforms, strict=True)]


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
        self.transform = transform = bounds or resting_bounds(y)

        rows = np.flatnonzero(~np.isnan(y))
        #: Whether it is too short or too flat for more than a level.
        self.is_simple = len(rows) < FEWEST_OUTCOMES or not np.ptp(y[rows])
        (self._columns,) = own_columns(history.columns, [name])
        self._of_calendar = [name for name in history.dates.columns if name in self._columns]
        names = [*self._of_calendar, *history.covariates_of(self.name)]
        columns = rows_of({name: self._columns[name] for name in names}, rows)
        automatic = AutomaticFormulas(history.calendar, columns, rows)
        self.near_bounds = automatic.near_bounds()

        offered = [name for name in history.covariates_of(self.name) if name not in history.copies]
        #: A formula or a regressor.
        self.mean = _own_value(arguments.mean, self.name, history.names)
        self.has_own_mean = not is_auto(self.mean)
        if not self.has_own_mean:
            self.mean = automatic.mean(automatic.usable(offered))
        if self.is_simple:
            self.mean = "1"
        if isinstance(self.mean, str):
            self._mean_columns = _columns_in(self.mean, "mean", self.name)
        elif hasattr(self.mean, "fit"):
            own = automatic.usable(offered)
            self._mean_columns = [column for column in history.columns if source_of(column, own)]
        else:
            raise TypeError(
                f"mean must be a formula, a dict of formulas or a regressor; got {self.mean!r}."
            )

        self.variance = _own_value(arguments.variance, self.name, history.names)
        self.has_own_variance = not is_auto(self.variance)
        if not self.has_own_variance:
            self.variance = automatic.variance(not transform.is_plain, history.n_leads)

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
        if len(inside) < _ROWS_FOR_SHAPE:
            return "gaussian"
        if len(inside) < (1 - _LARGE_MASS) * is_known.sum():
            return "shash" if len(np.unique(inside)) >= _VALUES_FOR_SHAPE else "gaussian"
        # Errors have heavy tails, unless two bounds cut them off.
        return "johnson" if self.transform.n_bounds < 2 else "shash"

    def mean_task(self) -> MeanTask:
        """Return the task of the mean, without the covariates that are known only to the origin."""
        if self.is_simple:
            return self._task(None, [])
        is_observed = self._history.is_observed
        mean = self.mean
        if isinstance(mean, str) and any(map(is_observed, self._mean_columns)):
            terms = [
                term
                for term in parse(mean).resolve(self.name).terms
                if not any(map(is_observed, Formula((term,)).columns()))
            ]
            mean = str(Formula(tuple(terms)))
        return self._task(mean, [name for name in self._mean_columns if not is_observed(name)])

    def nowcast_task(self, warp: Warp) -> MeanTask | None:
        """Return the task of the mean with all its covariates, if that is another."""
        if not any(map(self._history.is_observed, self._mean_columns)):
            return None
        task = self._task(self.mean, self._mean_columns)
        return task._replace(y=warped(warp, task.y), may_warp=False)

    def _task(self, mean: Any, needed: list[str]) -> MeanTask:
        history = self._history
        # An unknown name is left to the estimator, which suggests a known one.
        are_known = set(needed) <= set(history.columns)
        kept = [*self._of_calendar, *needed] if are_known else list(self._columns)

        # Rows with a filled or a far covariate are left out, unless they are most of the history.
        is_used = ~np.isnan(self._y)
        is_complete = history.is_doubtful[:, history.sources_of(needed)].sum(axis=1) == 0
        if is_complete[is_used].mean() >= 0.5:
            is_used &= is_complete

        # A root suits a series that is positive, or that seldom rests on its bound of zero.
        known = self._y[~np.isnan(self._y)]
        most_zeros = _FEW_ZEROS if self.transform.lower == 0 else 0
        is_positive = np.mean(known <= 0) <= most_zeros
        may_warp = bool(is_positive) and self.transform.upper is None
        columns = {name: self._columns[name] for name in kept}
        return MeanTask(self.name, mean, self.has_own_mean, columns, self._y, is_used, may_warp)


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
        history = self._history
        choice = SeriesChoice(history, history.names[j], y, self._arguments, self._given_bounds[j])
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
        is_dict = isinstance(self.dependence, Mapping)
        texts = list(self.dependence.values()) if is_dict else [self.dependence]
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
