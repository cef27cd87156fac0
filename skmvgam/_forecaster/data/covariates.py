"""A forecaster's covariates: read as numbers, filled where they are missing, and smoothed."""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
import pandas as pd

from skmvgam._adaptive.faults.evidence import Recurrence
from skmvgam._forecaster.data.calendar import Named
from skmvgam._forecaster.data.imputation import Climate, CovariateSettings, ImputationError, Imputer
from skmvgam._forecaster.data.set_aside import Decoded
from skmvgam._input.columns import Factor, as_factor, as_numbers, convert_column
from skmvgam._input.extremes import Extent, find_codes, later_codes
from skmvgam._input.frames import other_spelling
from skmvgam._input.names import check_spelt_apart, plain_spelling
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import AllTotals, Averager, SeasonIndex
from skmvgam._utils.schema import Shape, require, stored

#: The endings of a covariate's running means.
SMOOTHED = ("__fast", "__slow")
#: The level of a factor whose value is missing, or was not seen in training.
UNKNOWN = "(unknown)"


def source_of(column: str, names: Container[str]) -> str | None:
    """Return the covariate among ``names`` that a column is, or is a running mean of."""
    candidates = [column, *(column.removesuffix(ending) for ending in SMOOTHED)]
    return next((name for name in candidates if name in names), None)


def _places_among(known: tuple[str, ...], labels: tuple[str, ...]) -> Array:
    """Return each label's place, or -1. One in another case or with stray spaces is the same."""
    exact = {label: j for j, label in enumerate(known)}
    plain = {plain_spelling(label): j for label, j in exact.items()}
    places = [exact.get(label, plain.get(plain_spelling(label), -1)) for label in labels]
    return np.array(places, dtype=int)


def _range_of(values: Array, settings: CovariateSettings) -> Extent:
    """Return the range of a column, without any far values that neither recur nor last."""
    known = values[np.isfinite(values)]
    extent = Extent.of_sound(known)
    known = known[extent.beyond(known) <= settings.unthinkable]
    time_unit = settings.time_unit
    is_far = extent.beyond(known) > 0
    n_spells = (np.diff(is_far, prepend=0) > 0).sum()
    if not n_spells:
        return extent
    lasts = is_far.sum() > n_spells * time_unit
    recurs = Recurrence(len(known), time_unit).is_natural(n_spells, is_far.sum())
    return Extent.of(known) if lasts or recurs else extent


class Filled(NamedTuple):
    """Covariates in ``n`` rows. Along the middle axis are each one and its running means."""

    #: ``(n, 3, c)``. A missing factor stays NaN.
    values: Array
    #: ``(n, 3, c)``: the standard deviations of what was filled in.
    sds: Array
    #: ``(n, c)``
    is_missing: Array

    def take(self, rows: slice | Array) -> "Filled":
        return Filled(*(part[rows] for part in self))

    def as_certain(self) -> "Filled":
        return Filled(self.values, 0 * self.sds, np.zeros_like(self.is_missing))

    def held(self) -> Array:
        """Return the values as they would come to be, if each covariate stayed as it is."""
        return np.broadcast_to(self.values[:, :1], self.values.shape)


class Derived(NamedTuple):
    """Consecutive rows, and the running means that made them."""

    filled: Filled
    averager: Averager


@stored("Covariates")
@dataclass(frozen=True, eq=False)
class Covariates:
    """``c`` columns, each held as floats: a factor as the codes of its levels."""

    names: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    #: Flags those that are known only up to the origin.
    is_observed: Annotated[Array, Shape("b", ("c",))]
    extents: tuple[Extent, ...]
    settings: CovariateSettings
    #: Whether a code such as -999 counts as missing.
    finds_codes: bool
    #: How a missing value is filled, once that has been learnt.
    climate: Climate | None = None
    error: ImputationError | None = None

    def _check_stored(self) -> None:
        sizes = {len(self.names), len(self.is_observed), len(self.extents)}
        sizes.add(self.climate.coefficients.shape[2] if self.climate else -1)
        sizes.add(self.error.shocks.shape[1] if self.error else -1)
        require(len(sizes) == 1, "the columns differ")

    @classmethod
    def fit(
        cls, frame: pd.DataFrame, time_unit: float, observed: Container[str], finds_codes: bool
    ) -> Self:
        """Learn each column's levels, or its range."""
        settings = CovariateSettings(time_unit)
        levels = {}
        extents = []
        for name, values in frame.items():
            column = convert_column(values, name)
            if isinstance(column, Factor) and (column.declared or column.numbers is None):
                if example := column.number_text():
                    raise ValueError(
                        f"Column {name!r} holds numbers as text, such as {example!r}. Convert it "
                        f"with pandas.to_numeric(X[{name!r}], errors='coerce'), or read the file "
                        "with the right decimal= mark. If they are levels, use astype('category')."
                    )
                levels[name] = tuple(column.present())
                extents.append(Extent(0.0, float(len(levels[name]))))
                continue
            numbers = as_numbers(column, name)
            if finds_codes:
                extents.append(_range_of(numbers[~find_codes(numbers)], settings))
            else:
                extents.append(Extent.of(numbers))
        is_observed = np.array([name in observed for name in frame.columns], dtype=bool)
        return cls(tuple(frame.columns), levels, is_observed, tuple(extents), settings, finds_codes)

    @property
    def _is_factor(self) -> Array:
        return np.array([name in self.levels for name in self.names], dtype=bool)

    @cached_property
    def aliases(self) -> dict[str, str]:
        """The columns by their spellings in a formula, as ``temp_a`` is of ``("temp", "a")``."""
        aliases: dict[str, str] = {}
        for name in self.names:
            spelling = other_spelling(name)
            if spelling and spelling not in self.names:
                endings = [""] if name in self.levels else ["", *SMOOTHED]
                aliases |= {spelling + ending: name + ending for ending in endings}
        return aliases

    def check_levels(self) -> None:
        for name, levels in self.levels.items():
            check_spelt_apart(levels, name)

    def with_imputation(self, values: Array, layout: SeasonIndex, year: float | None) -> Self:
        """Learn from consecutive training rows how to fill a value, and how wrong that may be."""
        climate = Climate.of(self._capped(values), layout, year)
        anomalies = self._capped(values) - climate.at(0, layout.seasons)
        imputer = Imputer(anomalies, layout, 0, self.settings)
        error = ImputationError.of(imputer, values, self._is_factor)
        return replace(self, climate=climate, error=error)

    def only(self, kept: Array) -> Self:
        """Return the covariates that the mask flags."""
        places = np.flatnonzero(kept)
        names = tuple(self.names[j] for j in places)
        return replace(
            self,
            names=names,
            levels={name: each for name, each in self.levels.items() if name in names},
            is_observed=self.is_observed[kept],
            climate=self.climate and self.climate.only(kept),
            extents=tuple(self.extents[j] for j in places),
            error=self.error and self.error.only(kept),
        )

    def read(self, frame: pd.DataFrame, recent: Array | None = None) -> Decoded:
        """Return the values ``(n, c)`` that follow the ``recent`` ones, and the codes among them.

        An absent column, an infinity and a new level are NaN.
        """
        values = np.full((len(frame), len(self.names)), np.nan)
        is_code = np.zeros(values.shape, dtype=bool)
        recent = values[:0] if recent is None else recent
        for j, name in enumerate(self.names):
            if name not in frame.columns:
                continue
            column = convert_column(frame[name], name)
            if name in self.levels:
                factor = column if isinstance(column, Factor) else as_factor(column)
                codes = _places_among(self.levels[name], factor.levels)
                codes = np.append(codes, -1)[factor.codes]
                values[:, j] = np.where(codes < 0, np.nan, codes)
                continue
            numbers = as_numbers(column, name)
            values[:, j] = np.where(np.isinf(numbers), np.nan, numbers)
            if self.finds_codes:
                extent = self.extents[j]
                is_code[:, j] = later_codes(values[:, j], extent, recent[:, j])
                is_code[:, j] |= extent.beyond(values[:, j]) > self.settings.unthinkable
        return Decoded.of(values, is_code)

    @cached_property
    def _edges(self) -> tuple[Array, Array, Array]:
        """The ends of the ranges, and their widths. A factor or a constant has no outside."""
        lower, upper = np.reshape(self.extents, (-1, 2)).T
        return lower, upper, np.where(self._is_factor | (lower == upper), np.inf, upper - lower)

    def _capped(self, values: Array) -> Array:
        lower, upper, widths = self._edges
        reach = self.settings.farthest * widths
        return np.clip(values, lower - reach, upper + reach)

    def excess(self, values: Array) -> Array:
        """Return how many widths of its range each record value, ``(..., c)``, lies beyond it."""
        lower, upper, widths = self._edges
        excess = np.fmax(np.maximum(lower - values, values - upper) / widths, 0)
        is_record = (excess > self.settings.nearest) & ~self.is_observed
        return np.minimum(excess, self.settings.farthest) * is_record

    def are_odd(self, values: Array) -> Array:
        """Flag the values ``(n, c)`` that are missing, or outside the range of training."""
        lower, upper, _ = self._edges
        return ~((lower <= values) & (values <= upper))

    def within_range(self, values: Array) -> tuple[Array, Array]:
        """Return values ``(n, 3, c)`` with the records at the range's edge, and at the average."""
        assert self.climate is not None
        lower, upper, _ = self._edges
        is_record = (self.excess(values) > 0).any(axis=1, keepdims=True)
        values = self._capped(values)
        # A running mean loses its share of the row's own excess.
        halflives = self.settings.time_unit * np.array([self.settings.fast, self.settings.slow])
        shares = np.append(1, 1 - 0.5 ** (1 / halflives))[:, None]
        own_excess = values[:, :1] - np.clip(values[:, :1], lower, upper)
        at_edge = np.clip(values - shares * own_excess, lower, upper)
        average = self.climate.coefficients[:, 0].mean(axis=0)
        return np.where(is_record, at_edge, values), np.where(is_record, average, values)

    def derive(
        self, values: Array, layout: SeasonIndex, first: int, earlier: AllTotals | None = None
    ) -> Derived:
        """Fill and smooth consecutive rows from the position ``first``, after those ``earlier``."""
        is_missing = np.isnan(values)
        if not self.names:
            nothing = np.zeros((len(values), 1 + len(SMOOTHED), 0))
            return Derived(Filled(nothing, nothing, is_missing), Averager(0))

        assert self.climate is not None
        settings = self.settings
        climate = self.climate.at(first, layout.seasons)
        capped = self._capped(values)
        imputer = Imputer(capped - climate, layout, first, settings, earlier)
        both = self._imputed(capped, climate, imputer)
        smoothed = [
            imputer.average("values and sds", both, halflife * settings.time_unit).after
            for halflife in (settings.fast, settings.slow)
        ]
        filled, sds = np.stack([both, *smoothed], axis=2).swapaxes(0, 1)
        # A column that is a bound must keep its own value.
        np.copyto(filled[:, 0], values, where=~is_missing)
        return Derived(Filled(filled, sds, is_missing), imputer.average)

    def _imputed(self, values: Array, climate: Array, imputer: Imputer) -> Array:
        """Return the filled values and their standard deviations, ``(n, 2, c)``."""
        assert self.error is not None
        rows = np.flatnonzero(np.isnan(values).any(axis=1))
        is_missing = np.isnan(values[rows])
        shares, sds = self.error.at(imputer.ages[rows], imputer.layout.seasons[rows])
        forecasts = climate[rows] + shares * imputer.forecasts(rows)
        forecasts = np.clip(forecasts, *np.transpose(self.extents))

        both = np.stack([values, np.zeros(values.shape)], axis=1)
        both[rows, 0] = np.where(is_missing & ~self._is_factor, forecasts, values[rows])
        both[rows, 1] = sds * is_missing
        return both

    def are_uncertain(self, filled: Filled) -> Array:
        """Flag the rows ``(n,)`` in which a covariate that should be known ahead is not."""
        widths = np.array([extent.upper - extent.lower for extent in self.extents])
        is_wide = (filled.sds > self.settings.least_sd * widths).any(axis=1)
        is_uncertain = np.where(self._is_factor, filled.is_missing, is_wide)
        return np.asarray((is_uncertain & ~self.is_observed).any(axis=1))

    def possible(self, filled: Filled) -> Array:
        """Return values ``(members, n, 3, c)`` that span what the missing ones may have been."""
        assert self.error is not None
        shocks = self.error.shocks[:, None, None]
        lower, upper = np.transpose(self.extents)
        values = filled.values
        numbers = values + shocks * filled.sds
        numbers = np.clip(numbers, np.fmin(lower, values), np.fmax(upper, values))
        codes = np.where(filled.is_missing[:, None], shocks, values)
        return np.where(self._is_factor, codes, numbers)

    def columns(self, values: Array, *, are_bounds: bool = False) -> Named:
        """Return the columns that formulas may use, from values ``(n, 3, c)``."""
        values = values if are_bounds else self._capped(values)
        columns: Named = {}
        for place, ending in reversed(list(enumerate(["", *SMOOTHED]))):
            for j, name in enumerate(self.names):
                if name not in self.levels:
                    columns[name + ending] = np.ascontiguousarray(values[:, place, j])
        for name, levels in self.levels.items():
            codes = values[:, 0, self.names.index(name)]
            codes = np.nan_to_num(codes, nan=len(levels))
            columns[name] = Factor(codes.astype(int), (*levels, UNKNOWN), declared=True)
        return columns | {alias: columns[name] for alias, name in self.aliases.items()}
