"""The mean of one series, from the calendar and the covariates, on its warped scale."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd

from skmvgam._estimators.base import fitted_model
from skmvgam._estimators.mean_gam import MeanGAMRegressor
from skmvgam._forecaster.data.calendar import RECURRING, frame_of
from skmvgam._forecaster.data.covariates import BLANK, UNKNOWN
from skmvgam._input.columns import Factor
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit
from skmvgam._terms.formula.design import TermDesign
from skmvgam._terms.formula.terms import BoundTerm, Predictor
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.schema import Shape, floats, require, stored

#: The groups of terms. The first three, and `CHANGES`, are the `COMPONENTS` of the mean.
COVARIATES, SEASON, DAYS, REST, LEVEL = range(5)
#: What a fit to the changes from step to step adds to the mean.
CHANGES = 3
COMPONENTS = ("covariates", "season", "days", "changes")


def group_of(term: BoundTerm, names: dict[str, str]) -> int:
    """Return the group of a term, given the names of the calendar's columns."""
    columns = term.columns()
    is_trend = term.is_smooth and columns == {names["trend"]}
    if not columns or is_trend:
        return LEVEL

    of_calendar = set(names.values())
    # A recurring date is an event, as a covariate's rare effect is: the other experts know neither.
    if not columns <= of_calendar or names[RECURRING] in columns:
        return COVARIATES
    if names["doy"] in columns:
        return SEASON
    if columns <= {names["tod"], names["trend"]}:
        return REST
    return DAYS


def _terms_but_level(predictor: Predictor, groups: Array) -> Iterator[tuple[BoundTerm, int, slice]]:
    """Yield each term that is not of the level, its group, and the slice of its coefficients."""
    slices = predictor.slices()
    for term, group, own in zip(predictor.terms, groups, slices, strict=True):
        if group != LEVEL:
            yield term, group, own


def sums_of_terms(predictor: Predictor, groups: Array, coefficients: Array, table: Table) -> Array:
    """Return each group's sum for each of ``m`` sets of coefficients, ``(groups, m, n)``.

    The level is left out, since a smooth trend says nothing of the time after it ends.
    """
    n_rows = len(table)
    sums = np.zeros((LEVEL, len(coefficients), n_rows))
    for term, group, own in _terms_but_level(predictor, groups):
        design = TermDesign(term, table, predictor.hold_edges)
        own_coefficients = coefficients[:, own]
        for rows in row_blocks(n_rows, term.size):
            sums[group, :, rows] += design.dots(own_coefficients, rows)
    sums[COVARIATES] += predictor.offset(table)
    return sums


def mean_and_components(sums: Array, level: float) -> tuple[Array, Array]:
    """Make a mean ``(n,)`` and its components from the sums of the two fits, ``(groups, 2, n)``."""
    mean, from_changes = sums.sum(axis=0)
    of_groups = sums[:CHANGES, 0]
    components = np.column_stack([*of_groups, from_changes - mean])
    return level + mean, components


@stored("AdditiveMean")
@dataclass(frozen=True, eq=False)
class AdditiveMean:
    """An additive model, with a second set of coefficients that is fitted to the changes."""

    estimator: MeanGAMRegressor
    from_changes: Annotated[Array, floats("p")]
    groups: Annotated[Array, Shape("i", ("terms",))]
    #: The intercept, and the trend as it stood at the last training row.
    level: float

    def _check_stored(self) -> None:
        predictor = self._predictor
        require(len(self.from_changes) == predictor.size, "the coefficients differ")
        require(len(self.groups) == len(predictor.terms), "the terms differ")
        known_groups = set(range(LEVEL + 1))
        require(set(self.groups) <= known_groups, "a group is unknown")

    @cached_property
    def fit(self) -> Fit:
        return fitted_model(self.estimator).model.fits[0]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._predictor.columns())

    @property
    def _predictor(self) -> Predictor:
        return self.fit.components[0].predictor

    def evaluate(self, table: Table) -> tuple[Array, Array]:
        """Return the mean ``(n,)`` and the components ``(n, components)``."""
        coefficients = np.array([self.fit.solution.coef, self.from_changes])
        sums = sums_of_terms(self._predictor, self.groups, coefficients, table)
        return mean_and_components(sums, self.level)

    def parts(self, table: Table) -> Iterator[tuple[set[str], Array]]:
        """Yield the columns of each term but the level, and the term's value in each row."""
        predictor = self._predictor
        coefficients = self.fit.solution.coef
        for term, _, own in _terms_but_level(predictor, self.groups):
            design = TermDesign(term, table, predictor.hold_edges)
            yield term.columns(), design.dot(coefficients[own])

        for offset in predictor.offsets:
            alone = Predictor((), (offset,), predictor.hold_edges)
            yield {offset.column}, np.asarray(alone.offset(table))


def regressor_input(
    table: Table, columns: tuple[str, ...], as_codes: Container[str]
) -> pd.DataFrame:
    """Return the frame that a user's regressor is given. The calendar and ticks are numbers."""
    chosen = {}
    for name in columns:
        column = table[name]
        if isinstance(column, Factor) and name in as_codes:
            column = column.codes
        elif isinstance(column, Factor) and column.levels[1:] == (BLANK, UNKNOWN):
            column = (column.codes == 0).astype(float)
        chosen[name] = column
    return frame_of(chosen)


@stored("RegressorMean")
@dataclass(frozen=True, eq=False)
class RegressorMean:
    """A user's regressor. Its whole mean is the one component."""

    estimator: Any
    columns: tuple[str, ...]
    of_calendar: tuple[str, ...]
    #: The average of its training means.
    level: float

    def evaluate(self, table: Table) -> tuple[Array, Array]:
        """Return the mean ``(n,)`` and the components ``(n, components)``."""
        frame = regressor_input(table, self.columns, self.of_calendar)
        predicted = self.estimator.predict(frame)
        mean = np.asarray(predicted, dtype=float).reshape(len(table))
        if not np.isfinite(mean).all():
            kind = type(self.estimator).__name__
            raise ValueError(f"The mean, a {kind}, predicts NaN or infinity.")

        components = np.zeros((len(table), len(COMPONENTS)))
        components[:, COVARIATES] = mean - self.level
        return mean, components

    def parts(self, table: Table) -> Iterator[tuple[set[str], Array]]:
        """Yield its one part, which belongs to no column."""
        mean, _ = self.evaluate(table)
        yield set(), mean - self.level


@stored("ConstantMean")
@dataclass(frozen=True, eq=False)
class ConstantMean:
    """A level alone, for a series that has shown no more. The correction still follows it."""

    level: float

    @property
    def columns(self) -> tuple[str, ...]:
        return ()

    def evaluate(self, table: Table) -> tuple[Array, Array]:
        """Return the mean ``(n,)`` and the components ``(n, components)``."""
        mean = np.full(len(table), self.level)
        components = np.zeros((len(table), len(COMPONENTS)))
        return mean, components

    def parts(self, table: Table) -> Iterator[tuple[set[str], Array]]:
        return iter(())


SeriesMean = AdditiveMean | RegressorMean | ConstantMean
