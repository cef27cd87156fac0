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
BLANK = "(blank)"
#: The level of a factor whose value is missing, or was not seen in training.
UNKNOWN = "(unknown)"


def source_of(column: str, names: Container[str]) -> str | None:
    """Return the covariate among ``names`` that a column is, or is a running mean of."""
    if column in names:
        return column
    for ending in SMOOTHED:
        source = column.removesuffix(ending)
        if source in names:
            return source
    return None


def _places_among(known: tuple[str, ...], labels: tuple[str, ...]) -> Array:
    """Return each label's place, or -1. One in another case or with stray spaces is the same."""
    exact = {label: j for j, label in enumerate(known)}
    plain = {plain_spelling(label): j for label, j in exact.items()}
    places = []
    for label in labels:
        if label in exact:
            places.append(exact[label])
        else:
            places.append(plain.get(plain_spelling(label), -1))
    return np.array(places, dtype=int)


def _range_of(values: Array, settings: CovariateSettings) -> Extent:
    """Return the range of a column, without any far values that neither recur nor last."""
    known = values[np.isfinite(values)]
    extent = Extent.of_sound(known)
    known = known[extent.beyond(known) <= settings.unthinkable]
    is_far = extent.beyond(known) > 0
    starts_spell = np.diff(is_far, prepend=0) > 0
    n_spells = starts_spell.sum()
    if not n_spells:
        return extent

    n_far = is_far.sum()
    time_unit = settings.time_unit
    lasts = n_far > n_spells * time_unit
    recurs = Recurrence(len(known), time_unit).is_natural(n_spells, n_far)
    return Extent.of(known) if lasts or recurs else extent


def _levels_of(factor: Factor, name: str) -> tuple[str, ...]:
    """Return the levels that occur, and refuse a column that holds numbers as text."""
    if example := factor.number_text():
        raise ValueError(
            f"Column {name!r} holds numbers as text, such as {example!r}. Convert it "
            f"with pandas.to_numeric(X[{name!r}], errors='coerce'), or read the file "
            "with the right decimal= mark. If they are levels, use astype('category')."
        )
    return tuple(factor.present())


def _is_blank_when_ordinary(column: Array | Factor) -> bool:
    """Tell whether a column names or ticks events, such as promotions, and is blank between them.

    A feed that began late is blank only before that, and a coarser one at regular steps.
    """
    if isinstance(column, Factor):
        is_given = column.codes >= 0
        has_one_label = len(column.present()) == 1
    else:
        is_given = ~np.isnan(column)
        has_one_label = bool((column[is_given] == 1).all())
        if not has_one_label:
            return False
    if is_given.all() or not is_given.any():
        return False
    # One label says nothing but by where it is absent.
    if has_one_label:
        return True

    steps = np.diff(np.flatnonzero(is_given))
    is_mostly_blank = steps.mean() > 2
    usual_step = np.median(steps)
    is_coarser = usual_step > 1 and not (steps % usual_step).any()
    return bool(is_mostly_blank and not is_coarser)


def _level_codes(column: Array | Factor, levels: tuple[str, ...]) -> Array:
    """Return each row's place among the ``levels``, ``(n,)``, or NaN if it has none of them."""
    factor = column if isinstance(column, Factor) else as_factor(column)
    places = _places_among(levels, factor.levels)
    # A missing value has the code -1, which picks the entry that is appended.
    of_missing = levels.index(BLANK) if BLANK in levels else -1
    codes = np.append(places, of_missing)[factor.codes]
    return np.where(codes < 0, np.nan, codes)


class Filled(NamedTuple):
    """Covariates in ``n`` rows. Along the middle axis are each one and its running means."""

    #: ``(n, 3, c)``. A missing factor stays NaN.
    values: Array
    #: ``(n, 3, c)``: the standard deviations of what was filled in.
    sds: Array
    #: ``(n, c)``
    is_missing: Array

    def take(self, rows: slice | Array) -> "Filled":
        return Filled(
            values=self.values[rows],
            sds=self.sds[rows],
            is_missing=self.is_missing[rows],
        )

    def as_certain(self) -> "Filled":
        return Filled(
            values=self.values,
            sds=0 * self.sds,
            is_missing=np.zeros_like(self.is_missing),
        )

    def held(self) -> Array:
        """Return the values as they would come to be, if each covariate stayed as it is."""
        unsmoothed = self.values[:, :1]
        return np.broadcast_to(unsmoothed, self.values.shape)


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
        sizes = {
            len(self.names),
            len(self.is_observed),
            len(self.extents),
            self.climate.coefficients.shape[2] if self.climate else -1,
            self.error.shocks.shape[1] if self.error else -1,
        }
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
            has_blank_level = _is_blank_when_ordinary(column)
            if has_blank_level and not isinstance(column, Factor):
                column = as_factor(column)
            if isinstance(column, Factor) and (
                has_blank_level or column.declared or column.numbers is None
            ):
                levels[name] = _levels_of(column, name) + (BLANK,) * has_blank_level
                n_levels = len(levels[name])
                extents.append(Extent(0.0, float(n_levels)))
                continue
            numbers = as_numbers(column, name)
            if finds_codes:
                is_code = find_codes(numbers)
                extents.append(_range_of(numbers[~is_code], settings))
            else:
                extents.append(Extent.of(numbers))

        is_observed = [name in observed for name in frame.columns]
        return cls(
            names=tuple(frame.columns),
            levels=levels,
            is_observed=np.array(is_observed, dtype=bool),
            extents=tuple(extents),
            settings=settings,
            finds_codes=finds_codes,
        )

    @property
    def _is_factor(self) -> Array:
        return np.array([name in self.levels for name in self.names], dtype=bool)

    @cached_property
    def aliases(self) -> dict[str, str]:
        """The columns by their spellings in a formula, as ``temp_a`` is of ``("temp", "a")``."""
        aliases: dict[str, str] = {}
        for name in self.names:
            spelling = other_spelling(name)
            if not spelling or spelling in self.names:
                continue
            aliases[spelling] = name
            if name not in self.levels:
                for ending in SMOOTHED:
                    aliases[spelling + ending] = name + ending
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
        levels = {name: each for name, each in self.levels.items() if name in names}
        return replace(
            self,
            names=names,
            levels=levels,
            is_observed=self.is_observed[kept],
            climate=self.climate and self.climate.only(kept),
            extents=tuple(self.extents[j] for j in places),
            error=self.error and self.error.only(kept),
        )

    def read(self, frame: pd.DataFrame, recent: Array | None = None) -> Decoded:
        """Return the values ``(n, c)`` that follow the ``recent`` ones, and the codes among them.

        An absent column, an infinity and a new level are NaN.
        """
        shape = (len(frame), len(self.names))
        values = np.full(shape, np.nan)
        is_code = np.zeros(shape, dtype=bool)
        if recent is None:
            recent = values[:0]

        for j, name in enumerate(self.names):
            if name not in frame.columns:
                continue
            column = convert_column(frame[name], name)
            if name in self.levels:
                values[:, j] = _level_codes(column, self.levels[name])
                continue

            numbers = as_numbers(column, name)
            values[:, j] = np.where(np.isinf(numbers), np.nan, numbers)
            if self.finds_codes:
                extent = self.extents[j]
                is_no_value = later_codes(values[:, j], extent, recent[:, j])
                is_too_far = extent.beyond(values[:, j]) > self.settings.unthinkable
                is_code[:, j] = is_no_value | is_too_far
        return Decoded.of(values, is_code)

    @cached_property
    def _edges(self) -> tuple[Array, Array, Array]:
        """The ends of the ranges, and their widths. A factor or a constant has no outside."""
        lower, upper = np.reshape(self.extents, (-1, 2)).T
        has_no_outside = self._is_factor | (lower == upper)
        widths = np.where(has_no_outside, np.inf, upper - lower)
        return lower, upper, widths

    def _capped(self, values: Array) -> Array:
        lower, upper, widths = self._edges
        reach = self.settings.farthest * widths
        return np.clip(values, lower - reach, upper + reach)

    def excess(self, values: Array) -> Array:
        """Return how many widths of its range each record value, ``(..., c)``, lies beyond it."""
        lower, upper, widths = self._edges
        excess = np.maximum(lower - values, values - upper) / widths
        excess = np.fmax(excess, 0)  # zero inside the range, and where a value is missing
        is_record = (excess > self.settings.nearest) & ~self.is_observed
        return np.minimum(excess, self.settings.farthest) * is_record

    def are_odd(self, values: Array) -> Array:
        """Flag the values ``(n, c)`` that are missing, or outside the range of training."""
        lower, upper, _ = self._edges
        is_inside = (lower <= values) & (values <= upper)
        return ~is_inside

    def within_range(self, values: Array) -> tuple[Array, Array]:
        """Return values ``(n, 3, c)`` with the records at the range's edge, and at the average."""
        assert self.climate is not None
        lower, upper, _ = self._edges
        # A covariate and its running means count as a record together.
        is_beyond = self.excess(values) > 0
        is_record = is_beyond.any(axis=1, keepdims=True)
        values = self._capped(values)

        # A running mean loses its share of the row's own excess.
        settings = self.settings
        halflives = settings.time_unit * np.array([settings.fast, settings.slow])
        newest_weights = 1 - 0.5 ** (1 / halflives)
        shares = np.append(1, newest_weights)[:, None]
        unsmoothed = values[:, :1]
        own_excess = unsmoothed - np.clip(unsmoothed, lower, upper)
        at_edge = np.clip(values - shares * own_excess, lower, upper)
        at_edge = np.where(is_record, at_edge, values)

        constants = self.climate.coefficients[:, 0]
        at_average = np.where(is_record, constants.mean(axis=0), values)
        return at_edge, at_average

    def derive(
        self, values: Array, layout: SeasonIndex, first: int, earlier: AllTotals | None = None
    ) -> Derived:
        """Fill and smooth consecutive rows from the position ``first``, after those ``earlier``."""
        is_missing = np.isnan(values)
        if not self.names:
            nothing = np.zeros((len(values), 1 + len(SMOOTHED), 0))
            no_columns = Filled(nothing, nothing, is_missing)
            return Derived(no_columns, Averager(0))

        assert self.climate is not None
        settings = self.settings
        climate = self.climate.at(first, layout.seasons)
        capped = self._capped(values)
        imputer = Imputer(capped - climate, layout, first, settings, earlier)
        both = self._imputed(capped, climate, imputer)

        smoothed = []
        for halflife in (settings.fast, settings.slow):
            running_mean = imputer.average("values and sds", both, halflife * settings.time_unit)
            smoothed.append(running_mean.after)
        stacked = np.stack([both, *smoothed], axis=2)  # (n, 2, 3, c)
        filled, sds = stacked.swapaxes(0, 1)
        # A column that is a bound must keep its own value.
        np.copyto(filled[:, 0], values, where=~is_missing)
        return Derived(Filled(filled, sds, is_missing), imputer.average)

    def _imputed(self, values: Array, climate: Array, imputer: Imputer) -> Array:
        """Return the filled values and their standard deviations, ``(n, 2, c)``."""
        assert self.error is not None
        has_gap = np.isnan(values).any(axis=1)
        rows = np.flatnonzero(has_gap)
        is_missing = np.isnan(values[rows])
        seasons = imputer.layout.seasons[rows]
        shares, sds = self.error.at(imputer.ages[rows], seasons)
        forecasts = climate[rows] + shares * imputer.forecasts(rows)
        lower, upper = np.transpose(self.extents)
        forecasts = np.clip(forecasts, lower, upper)

        no_doubt = np.zeros(values.shape)
        both = np.stack([values, no_doubt], axis=1)
        is_imputed = is_missing & ~self._is_factor
        both[rows, 0] = np.where(is_imputed, forecasts, values[rows])
        both[rows, 1] = sds * is_missing
        return both

    def are_uncertain(self, filled: Filled) -> Array:
        """Flag the rows ``(n,)`` in which a covariate that should be known ahead is not."""
        widths = np.array([extent.upper - extent.lower for extent in self.extents])
        least_sds = self.settings.least_sd * widths
        is_wide = (filled.sds > least_sds).any(axis=1)
        is_uncertain = np.where(self._is_factor, filled.is_missing, is_wide)
        is_lacking = is_uncertain & ~self.is_observed
        return np.asarray(is_lacking.any(axis=1))

    def possible(self, filled: Filled) -> Array:
        """Return values ``(members, n, 3, c)`` that span what the missing ones may have been."""
        assert self.error is not None
        shocks = self.error.shocks[:, None, None]
        lower, upper = np.transpose(self.extents)
        values = filled.values
        numbers = values + shocks * filled.sds
        # A value that was given outside the range stays where it is.
        lowest = np.fmin(lower, values)
        highest = np.fmax(upper, values)
        numbers = np.clip(numbers, lowest, highest)

        # A factor's shocks are the codes of its levels.
        codes = np.where(filled.is_missing[:, None], shocks, values)
        return np.where(self._is_factor, codes, numbers)

    def columns(self, values: Array, *, are_bounds: bool = False) -> Named:
        """Return the columns that formulas may use, from values ``(n, 3, c)``."""
        if not are_bounds:
            values = self._capped(values)
        columns: Named = {}
        endings = list(enumerate(["", *SMOOTHED]))
        # The covariates themselves come last, so that one named like a running mean replaces it.
        for place, ending in reversed(endings):
            for j, name in enumerate(self.names):
                if name not in self.levels:
                    columns[name + ending] = np.ascontiguousarray(values[:, place, j])

        for name, levels in self.levels.items():
            j = self.names.index(name)
            unknown_code = len(levels)
            codes = np.nan_to_num(values[:, 0, j], nan=unknown_code)
            columns[name] = Factor(
                codes=codes.astype(int),
                levels=(*levels, UNKNOWN),
                declared=True,
            )
        aliased = {alias: columns[name] for alias, name in self.aliases.items()}
        return columns | aliased
