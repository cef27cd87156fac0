"""What the experts are given: the rows up to some origins, and the rows to forecast."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.summaries import TimeScales
from skmvgam._adaptive.faults.breaks import Regime
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.data.calendar import (
    SPECIAL_DAYS,
    SUMMER_TIME,
    Dates,
    RowCalendar,
    own_columns,
)
from skmvgam._forecaster.data.covariates import Covariates
from skmvgam._input.columns import Factor
from skmvgam._input.frames import other_spelling
from skmvgam._input.time.long import owner_of
from skmvgam._utils.arrays import Array, known_mean
from skmvgam._utils.ewma import SeasonIndex
from skmvgam._utils.schema import Shape, floats, require, stored

#: Every expert gives its quantiles at these levels.
LEVELS = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])
MEDIAN = len(LEVELS) // 2


@stored("CovariateKinds")
class CovariateKinds(NamedTuple):
    """Lines up the series' covariates, so that ``temp_a`` is to a what ``temp_b`` is to b."""

    #: The column of each of ``k`` kinds for each series, or -1 if it has none.
    columns: Annotated[Array, Shape("i", ("d", "k"))]
    centres: Annotated[Array, floats("c")]
    scales: Annotated[Array, floats("c")]

    def _check_stored(self) -> None:
        is_in_range = np.abs(self.columns + 0.5) < len(self.centres) + 1
        require(is_in_range.all(), "a column is unknown")

    @classmethod
    def of(
        cls, covariates: Covariates, is_wanted: Array, series: Sequence[str], values: Array
    ) -> Self:
        """``values`` are the training rows, ``(n, c)``."""
        d = len(series)
        # A kind is a name without its series, and whether all the series share that column.
        by_kind: dict[tuple[str, bool], Array] = {}
        for k in np.flatnonzero(is_wanted).tolist():
            name = covariates.names[k]
            name = other_spelling(name) or name
            owner = owner_of(name, list(series))
            stem = name.removesuffix(f"_{owner}") if owner else name
            kind = (stem, owner is None)
            places = by_kind.setdefault(kind, np.full(d, -1))
            if owner is None:
                places[:] = k
            else:
                places[list(series).index(owner)] = k
        in_order = [by_kind[kind] for kind in sorted(by_kind)]
        columns = np.array(in_order, dtype=int)

        centres = np.nan_to_num(known_mean(values, axis=0))
        variances = known_mean((values - centres) ** 2, axis=0)
        sds = np.sqrt(variances)
        return cls(
            columns=columns.reshape(-1, d).T,
            centres=centres,
            scales=np.where(sds > 0, sds, 1.0),
        )

    def standardised(self, values: Array) -> Array:
        """Take covariates ``(..., c)`` to each series' own, ``(..., d, k)``. It may lack some."""
        scaled = (values - self.centres) / self.scales
        # The column -1 reads this.
        absent = np.full((*values.shape[:-1], 1), np.nan)
        padded = np.concatenate([scaled, absent], axis=-1)
        return padded[..., self.columns]


class RowValues:
    """Values ``(n, ...)`` of consecutive rows, which are read as NaN anywhere outside those."""

    def __init__(self, values: Array, start: int) -> None:
        self._start = start
        # Every position outside the rows reads this one, which comes last.
        blank_row = np.full((1, *values.shape[1:]), np.nan)
        self._values = np.concatenate([values, blank_row])

    def at(self, positions: Array) -> Array:
        rows = positions - self._start
        blank_row = len(self._values) - 1
        rows = np.where(rows >= 0, np.minimum(rows, blank_row), blank_row)
        return self._values[rows]

    @cached_property
    def _running_totals(self) -> tuple[Array, Array]:
        """The sums and the counts ``(n + 1, ...)`` of the known values before each row."""
        values = np.roll(self._values, 1, axis=0)
        is_known = ~np.isnan(values)
        values = np.where(is_known, values, 0)
        sums = np.cumsum(values, axis=0)
        counts = np.cumsum(is_known, axis=0)
        return sums, counts

    def mean(self, ends: Array, n_rows: int) -> Array:
        """Return the mean of so many rows, up to and including each of the positions ``ends``."""
        last = len(self._values) - 1
        stops = ends + 1 - self._start
        after = np.clip(stops, 0, last)
        before = np.clip(stops - n_rows, 0, last)

        running_sums, running_counts = self._running_totals
        sums = running_sums[after] - running_sums[before]
        counts = running_counts[after] - running_counts[before]
        return sums / np.where(counts, counts, np.nan)


def shifts_rest(regime: Regime, resting: Array) -> Array:
    """Flag the offsets of series that rest on a value, which the experts must not be given.

    The additive model learns that the offset leaves the rests where they are. The others cannot.
    """
    return (regime.offsets != 0) & ~np.isnan(resting)


class Present(NamedTuple):
    """Takes values ``(..., d)`` between the regime that was fitted and that after any breaks."""

    #: On the warped scale: ``(d,)``, or ``(n, d)`` for as many rows.
    regime: Regime
    warps: InverseTransform

    def _through(self, values: Array, change: Callable[[Array], Array]) -> Array:
        """Return the values after a change on the warped scale, in the series that have moved."""
        has_offset = self.regime.offsets != 0
        has_gain = self.regime.gains != 1
        has_moved = has_offset | has_gain
        if not has_moved.any():
            return values
        flat = values.reshape(-1, values.shape[-1])
        warped = self.warps.to_inner(flat)
        moved = self.warps.to_user(change(warped))
        return np.where(has_moved, moved, flat).reshape(values.shape)

    def applied(self, values: Array) -> Array:
        return self._through(values, self.regime.applied)

    def undone(self, values: Array) -> Array:
        return self._through(values, self.regime.undone)


@dataclass(frozen=True, eq=False)
class Past:
    """Consecutive rows from the position ``start``. An expert reads none after an origin.

    Nor does it read further back than ``context`` rows, so it does not matter where these begin.
    """

    start: int
    context: int
    #: ``(n, d)``, without the faults, and with the breaks undone that ``present`` puts back.
    outcomes: Array
    present: Present
    #: ``(n, d)``: flags for the rows in which a covariate had an effect out of the ordinary.
    is_event: Array
    #: ``(n, c)``, with NaN where there is none.
    covariates: Array
    dates: Dates
    scales: TimeScales
    calendar: RowCalendar
    names: tuple[str, ...]

    def calendar_numbers(self, dates: Dates) -> dict[str, Array]:
        """Return the calendar's columns that recur, by their usual names, as numbers ``(m, d)``."""
        # Unless some have holidays of their own, the first series stands for all.
        series = self.names if self.calendar.own else self.names[:1]
        by_series = own_columns(dates.columns, series)
        shape = (len(dates.days), len(self.names))

        numbers = {}
        for usual in ("tod", "doy", "daytype", "dayoff", "n_holidays", *SPECIAL_DAYS, SUMMER_TIME):
            name = self.calendar.names.get(usual, "")
            if name not in dates.columns:
                continue
            values = []
            for columns in by_series:
                column = columns[name]
                values.append(column.codes if isinstance(column, Factor) else column)
            numbers[usual] = np.broadcast_to(np.array(values).T, shape)
        return numbers

    @property
    def end(self) -> int:
        return self.start + len(self.outcomes)

    @cached_property
    def ordinary(self) -> Array:
        """The outcomes without the events, which only the additive model can account for."""
        return np.where(self.is_event, np.nan, self.outcomes)

    @cached_property
    def values(self) -> RowValues:
        return RowValues(self.ordinary, self.start)

    @cached_property
    def _layouts(self) -> list[SeasonIndex]:
        """For each cycle, an index of the rows by their seasons."""
        layouts = []
        for seasons, n_seasons in zip(self.dates.seasons.T, self.scales.n_seasons, strict=False):
            layouts.append(SeasonIndex(seasons, n_seasons))
        return layouts

    def same_season(self, origins: Array, seasons: Array, cycle: int, n_turns: int) -> Array:
        """Return the latest positions ``(m, n_turns)`` that have the seasons ``(m, cycles)``.

        They follow the local clock. One that the context lacks is before ``start``.
        """
        layout = self._layouts[cycle]
        rows = layout.latest(origins - self.start, seasons[:, cycle], n_turns)
        return self.within_context(origins[:, None], self.start + rows)

    def within_context(self, origins: Array, positions: Array) -> Array:
        """Return the positions, with one before ``start`` for any that its origin may not read."""
        is_recent = origins - self.context < positions
        is_past = positions <= origins
        return np.where(is_recent & is_past, positions, self.start - 1)

    @cached_property
    def _latest_rows(self) -> Array:
        """``(n, d)``: the latest row up to each that has an ordinary outcome, or else -1."""
        rows = np.arange(len(self.outcomes))[:, None]
        known_rows = np.where(np.isnan(self.ordinary), -1, rows)
        return np.maximum.accumulate(known_rows, axis=0)

    def latest(self, origins: Array) -> Array:
        """Return each series' latest outcome ``(m, d)``, or NaN if the context has none."""
        rows = self._latest_rows[origins - self.start]
        values = np.take_along_axis(self.ordinary, rows, axis=0)
        has_outcome = rows >= 0
        is_recent = self.start + rows > origins[:, None] - self.context
        return np.where(has_outcome & is_recent, values, np.nan)


class Questions(NamedTuple):
    """``m`` pairs of an origin and a target, and what the origin knew of the target."""

    origins: Array
    targets: Array
    dates: Dates
    #: ``(m, 3, c)``: as in `Filled`.
    covariates: Array
    #: The member of an ensemble that each is for, or else zero.
    members: Array

    @property
    def leads(self) -> Array:
        return self.targets - self.origins

    @property
    def issues(self) -> Array:
        """A number that the questions of one origin and member share, and that rises with time."""
        n_members = self.members.max(initial=0) + 1
        return self.origins * n_members + self.members

    def take(self, rows: Array) -> "Questions":
        return Questions(
            origins=self.origins[rows],
            targets=self.targets[rows],
            dates=self.dates.take(rows),
            covariates=self.covariates[rows],
            members=self.members[rows],
        )


class Help(NamedTuple):
    """What an expert may draw on, beside the rows."""

    #: ``(m, d, levels)``: the additive model's quantiles.
    additive: Array
    #: ``(m, d)``: flags for the targets at which a covariate that matters is missing.
    is_imputed: Array
    #: ``(m, d)``: flags for those at which the additive model's median is on a bound.
    is_resting: Array
    #: Gives the covariates ``(n, c)`` that origins knew, of later positions and of members.
    covariates_at: Callable[[Array, Array, Array], Array]
    #: To which a warning can be added.
    notes: list[str]


class Training(NamedTuple):
    """The rows that experts are fitted to, from which any question can be put."""

    past: Past
    #: ``(n, 3, c)``
    covariates: Array
    names: tuple[str, ...]
    kinds: CovariateKinds
    #: The longest lead to learn.
    n_leads: int
    #: The rows from this position on are forecast, to begin each expert's record.
    cut: int
    n_jobs: int | None

    @property
    def end(self) -> int:
        return self.past.end

    def reach(self, end: int) -> int:
        """Return the longest lead to learn from the rows before the position ``end``."""
        n_rows = end - self.past.start
        longest = min(self.n_leads, n_rows // 3)
        return max(longest, 1)

    def questions(self, origins: Array, targets: Array) -> Questions:
        """Return the questions of these pairs, with the covariates of the training rows."""
        rows = targets - self.past.start
        return Questions(
            origins=origins,
            targets=targets,
            dates=self.past.dates.take(rows),
            covariates=self.covariates[rows],
            members=np.zeros_like(rows),
        )


class Member(ABC):
    """A fitted expert, which gives one or more forecasts of each row."""

    @property
    def n_forecasts(self) -> int:
        return 1

    @abstractmethod
    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        """Return ``(forecasts, m, d, levels)``, with NaN where it has nothing to say."""


class Fits(NamedTuple):
    """An expert as it was fitted before the cut, and a way to fit it to all the rows."""

    early: Member
    final: Callable[[], Member]
