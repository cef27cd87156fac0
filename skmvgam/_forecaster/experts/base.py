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
        require((np.abs(self.columns + 0.5) < len(self.centres) + 1).all(), "a column is unknown")

    @classmethod
    def of(
        cls, covariates: Covariates, is_wanted: Array, series: Sequence[str], values: Array
    ) -> Self:
        """``values`` are the training rows, ``(n, c)``."""
        by_kind: dict[tuple[str, bool], Array] = {}
        for k in np.flatnonzero(is_wanted).tolist():
            name = other_spelling(covariates.names[k]) or covariates.names[k]
            owner = owner_of(name, list(series))
            kind = (name.removesuffix(f"_{owner}" * bool(owner)), owner is None)
            places = by_kind.setdefault(kind, np.full(len(series), -1))
            places[slice(None) if owner is None else list(series).index(owner)] = k

        columns = np.array([by_kind[kind] for kind in sorted(by_kind)], dtype=int)
        centres = np.nan_to_num(known_mean(values, axis=0))
        scales = np.sqrt(known_mean((values - centres) ** 2, axis=0))
        return cls(columns.reshape(-1, len(series)).T, centres, np.where(scales > 0, scales, 1.0))

    def standardised(self, values: Array) -> Array:
        """Take covariates ``(..., c)`` to each series' own, ``(..., d, k)``. It may lack some."""
        scaled = (values - self.centres) / self.scales
        absent = np.full((*values.shape[:-1], 1), np.nan)
        return np.concatenate([scaled, absent], axis=-1)[..., self.columns]


class RowValues:
    """Values ``(n, ...)`` of consecutive rows, which are read as NaN anywhere outside those."""

    def __init__(self, values: Array, start: int) -> None:
        self._start = start
        self._values = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])

    def at(self, positions: Array) -> Array:
        rows = positions - self._start
        return self._values[np.where(rows >= 0, np.minimum(rows, len(self._values) - 1), -1)]

    @cached_property
    def _running_totals(self) -> tuple[Array, Array]:
        values = np.roll(self._values, 1, axis=0)
        is_known = ~np.isnan(values)
        return np.cumsum(np.where(is_known, values, 0), axis=0), np.cumsum(is_known, axis=0)

    def mean(self, ends: Array, n_rows: int) -> Array:
        """Return the mean of so many rows, up to and including each of the positions ``ends``."""
        last = len(self._values) - 1
        after, before = (np.clip(ends + 1 - self._start - back, 0, last) for back in (0, n_rows))
        sums, counts = (totals[after] - totals[before] for totals in self._running_totals)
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
        has_moved = (self.regime.offsets != 0) | (self.regime.gains != 1)
        if not has_moved.any():
            return values
        flat = values.reshape(-1, values.shape[-1])
        moved = self.warps.to_user(change(self.warps.to_inner(flat)))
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
        by_series = own_columns(dates.columns, self.names if self.calendar.own else self.names[:1])
        numbers = {}
        for usual in ("tod", "doy", "daytype", "dayoff", "n_holidays", *SPECIAL_DAYS, SUMMER_TIME):
            if (name := self.calendar.names.get(usual, "")) in dates.columns:
                own = (columns[name] for columns in by_series)
                values = np.array(
                    [each.codes if isinstance(each, Factor) else each for each in own]
                )
                numbers[usual] = np.broadcast_to(values.T, (len(dates.days), len(self.names)))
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
        return list(map(SeasonIndex, self.dates.seasons.T, self.scales.n_seasons))

    def same_season(self, origins: Array, seasons: Array, cycle: int, n_turns: int) -> Array:
        """Return the latest positions ``(m, n_turns)`` that have the seasons ``(m, cycles)``.

        They follow the local clock. One that the context lacks is before ``start``.
        """
        rows = self._layouts[cycle].latest(origins - self.start, seasons[:, cycle], n_turns)
        return self.within_context(origins[:, None], self.start + rows)

    def within_context(self, origins: Array, positions: Array) -> Array:
        is_within = (origins - self.context < positions) & (positions <= origins)
        return np.where(is_within, positions, self.start - 1)

    @cached_property
    def _latest_rows(self) -> Array:
        rows = np.arange(len(self.outcomes))[:, None]
        return np.maximum.accumulate(np.where(np.isnan(self.ordinary), -1, rows), axis=0)

    def latest(self, origins: Array) -> Array:
        """Return each series' latest outcome ``(m, d)``, or NaN if the context has none."""
        rows = self._latest_rows[origins - self.start]
        values = np.take_along_axis(self.ordinary, rows, axis=0)
        is_within = (rows >= 0) & (self.start + rows > origins[:, None] - self.context)
        return np.where(is_within, values, np.nan)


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
        return self.origins * (self.members.max(initial=0) + 1) + self.members

    def take(self, rows: Array) -> "Questions":
        dates = self.dates.take(rows)
        return Questions(
            self.origins[rows], self.targets[rows], dates, self.covariates[rows], self.members[rows]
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

    def questions(self, origins: Array, targets: Array) -> Questions:
        rows = targets - self.past.start
        dates = self.past.dates.take(rows)
        return Questions(origins, targets, dates, self.covariates[rows], members=0 * rows)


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
