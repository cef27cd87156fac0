"""Running means of the errors up to an origin: their level, and their size."""

from dataclasses import dataclass
from math import prod
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.faults.evidence import RECURRENCE
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import AllTotals, Averager, RunningMean, SeasonIndex
from skmvgam._utils.schema import Shape, floats, require, stored

# The time unit of rows that have no cycle, or a very short one, in steps.
_PLAIN_UNIT = 7
# The time unit is cut until the history holds this many.
_UNITS_IN_HISTORY = 28


@stored("TimeScales")
@dataclass(frozen=True)
class TimeScales:
    """The scales of time on which errors are summarised."""

    #: The unit of the half-lives, in steps. It is the main cycle, as far as `of` allows.
    time_unit: float
    #: The number of seasons in each cycle, the main one first.
    n_seasons: tuple[int, ...]

    def _check_stored(self) -> None:
        require(self.n_seasons, "there is no cycle")
        require(min(self.time_unit, *self.n_seasons) > 0, "a size is not positive")

    @classmethod
    def of(cls, n_rows: int, cycle: float, n_seasons: tuple[int, ...]) -> "TimeScales":
        """Choose the unit for a history of ``n_rows``, whose main cycle has this many steps."""
        wanted = cycle if cycle >= 4 else _PLAIN_UNIT
        time_unit = np.clip(n_rows / _UNITS_IN_HISTORY, 1, wanted)
        return cls(float(time_unit), n_seasons)


@stored("SummarySettings")
class SummarySettings(NamedTuple):
    #: Half-lives in time units: of the errors' level, and of their size now and as a rule.
    level: float = 3.0
    present_size: float = 0.5
    usual_size: float = 7.0
    #: The half-life of their size in each season, in turns of the main cycle.
    seasonal_size: float = 28.0
    #: A deviation from the level is damped from this many times its usual size on.
    spike: float = 2.0
    #: An error is set aside if it is this many times as large as the latest ones, and as usual.
    absurd: float = 40.0
    #: Such errors are counted with this half-life, since those that recur are real.
    recurrence: float = RECURRENCE
    #: An error is quiet if its inflation is less than this.
    quiet: float = 1.2
    #: No size is taken to be less than this share of the usual one in training, nor a spike's limit
    #: less than the next. A series that has stood still would otherwise be taken to stay so.
    least_size: float = 0.02
    least_limit: float = 0.3

    def absurdity(self, errors: Array, average: Averager, time_unit: float) -> Array:
        """Return the log of each error ``(n, d)``, of usual size one, over the most to believe.

        On a log scale no single error can lift the limit, but a lasting change soon does. After
        ``k`` recent spells beyond it, it is also ``(1 + k)^2`` times as high.
        """
        logs = np.log1p(np.abs(errors))
        latest = average("log sizes", logs, self.present_size * time_unit).before
        excess = logs - np.log(self.absurd) - np.maximum(latest, np.log(2))

        # Garbage lasts too, but is near neither the error before it nor the latest ones' level.
        earlier = [
            average("unscreened errors", errors, own).before
            for own in (0, self.present_size * time_unit)
        ]
        jumps = np.log1p(np.abs(errors - np.array(earlier)).max(axis=0))
        usual = average("log jumps", jumps, self.usual_size * time_unit).before
        of_jumps = np.minimum(jumps, logs) - np.log(self.absurd) - np.maximum(usual, np.log(2))
        excess = np.fmax(excess, of_jumps)

        is_far = np.where(np.isnan(errors), np.nan, excess > 0)
        was_far = np.nan_to_num(average("far errors", is_far, 0).before)
        spells = average("first far errors", is_far * (1 - was_far), self.recurrence * time_unit)
        n_spells = np.nan_to_num(spells.before) * spells.weights[:-1, 0]
        return excess - 2 * np.log1p(np.maximum(n_spells - was_far, 0))


@stored("KnownAhead")
class KnownAhead(NamedTuple):
    """What is known of ``n`` rows, apart from their outcomes."""

    #: Parts of the mean, whose changes the regression may strengthen or damp.
    components: Annotated[Array, floats("n", "d", "components")]
    #: What observed covariates add to the mean. It is known only with the outcome.
    nowcasts: Annotated[Array, floats("n", "d", "nowcasts")]
    #: The row's season in each cycle.
    seasons: Annotated[Array, Shape("i", ("n", "cycles"))]
    #: A number that the rows of one day share. Prices and weather forecasts are made by the day.
    days: Annotated[Array, Shape("i", ("n",))]

    def take(self, rows: slice | Array) -> "KnownAhead":
        return KnownAhead(*(part[rows] for part in self))

    def followed_by(self, later: "KnownAhead") -> "KnownAhead":
        return KnownAhead(*map(np.concatenate, zip(self, later, strict=True)))


class OriginPairs(NamedTuple):
    """``m`` forecasts: the positions of their origins, their leads, and their targets."""

    origins: Array
    leads: Array
    targets: KnownAhead

    def take(self, rows: slice | Array) -> "OriginPairs":
        return OriginPairs(self.origins[rows], self.leads[rows], self.targets.take(rows))


class ErrorRows(NamedTuple):
    """Consecutive errors ``(n, d)`` from the position ``start``, whose usual size is about one."""

    start: int
    errors: Array
    #: How many times larger than usual each error may well be.
    inflation: Array
    #: Flags those that are small beside what their means account for.
    is_expected: Array
    ahead: KnownAhead

    @property
    def end(self) -> int:
        return self.start + len(self.errors)

    def parts(self) -> list[Array]:
        """Return all that may change in a row, as matrices."""
        n_rows = len(self.errors)
        of_means = (self.ahead.components[:n_rows], self.ahead.nowcasts[:n_rows])
        flat = [each.reshape(n_rows, prod(each.shape[1:])) for each in of_means]
        return [self.errors, self.inflation, self.is_expected, *flat]


class Sizes(NamedTuple):
    """How large the errors have been, for ``m`` forecasts of ``d`` series. Each is ``(m, d)``."""

    #: Over the last weeks.
    usual: Array
    #: The rest are logs of ratios to that. They are of the changes from step to step,
    jumps: Array
    #: of the deviations from the level,
    swings: Array
    #: and of the deviations in the target's own season.
    seasonal: Array


class Summaries:
    """The level and the size of the errors, after each of some rows."""

    def __init__(
        self,
        rows: ErrorRows,
        scales: TimeScales,
        settings: SummarySettings,
        earlier: AllTotals | None,
    ) -> None:
        """``earlier`` has the totals of the rows before these."""
        self.start = rows.start
        self.end = rows.end
        self.ahead = rows.ahead
        self.time_unit = scales.time_unit
        self._settings = settings
        self._level_halflife = settings.level * scales.time_unit
        cycles = list(map(SeasonIndex, rows.ahead.seasons.T, scales.n_seasons))
        self.average = Averager(len(rows.errors), earlier, cycles)

        deflated = rows.errors / rows.inflation
        absurdity = settings.absurdity(deflated, self.average, self.time_unit)
        #: ``(n, d)``: flags for the errors that are set aside.
        self.is_absurd = (absurdity > 0) & ~rows.is_expected
        sound = np.where(self.is_absurd, np.nan, rows.errors)
        #: ``(n, d)``: the errors without those, and without their inflation.
        self.errors = self._deflated(sound, rows.inflation)
        self._is_known = ~np.isnan(self.errors)
        self.components = self.where_known(rows.ahead.components)
        self.nowcasts = self.where_known(rows.ahead.nowcasts)

        #: ``(n, d)``: those with their spikes damped, and their changes and deviations.
        self.damped = self._damped()
        self.changes = self.damped - self.level(0).before
        self.deviations = self.damped - self.level(self._level_halflife).after
        self._summarise_sizes()
        self._summarise_latest(rows.inflation)

    def where_known(self, values: Array) -> Array:
        """Return values ``(n, d, ...)`` with NaN where a series has no outcome."""
        is_known = np.expand_dims(self._is_known, tuple(range(2, values.ndim)))
        return np.where(is_known, values, np.nan)

    def level(self, halflife: float) -> RunningMean:
        return self.average("damped errors", self.damped, halflife)

    def seasonal(self, halflife: float, cycle: int) -> RunningMean:
        return self.average("deviations", self.deviations, halflife, cycle)

    def _deflated(self, errors: Array, inflation: Array) -> Array:
        """Shrink inflated errors toward the level of the quiet ones, to their usual size."""
        quiet = np.where(inflation < self._settings.quiet, errors, np.nan)
        level = self.average("quiet errors", quiet, self._level_halflife).after
        self._quiet_level = np.nan_to_num(level)
        return errors + (errors - self._quiet_level) * (1 / inflation - 1)

    def _damped(self) -> Array:
        """Return the errors with their spikes cut down, since those say little of what follows."""
        settings = self._settings
        size_halflife = settings.usual_size * self.time_unit
        damped = self.errors
        # A spike also lifts the level and the size that it is judged by, but less the second time.
        for source in ("errors", "errors damped once"):
            level = self.average(source, damped, self._level_halflife).after
            sizes = np.abs(damped - level)
            size = self.average(f"sizes of {source}", sizes, size_halflife).after
            limit = settings.spike * np.maximum(size, settings.least_limit)
            damped = level + limit * np.arcsinh((self.errors - level) / limit)
        return damped

    def _summarise_sizes(self) -> None:
        """Average the sizes of the changes and of the deviations, side by side."""
        settings = self._settings
        sizes = np.abs(np.stack([self.changes, self.deviations], axis=-1))
        present = self.average("sizes", sizes, settings.present_size * self.time_unit)
        usual = self.average("sizes", sizes, settings.usual_size * self.time_unit)
        self._present_sizes = present.after
        self._usual_sizes = usual.after
        self._seasonal_size = self.average(
            "sizes of deviations", sizes[..., 1], settings.seasonal_size, cycle=0
        )

    def _summarise_latest(self, inflation: Array) -> None:
        positions = np.arange(self.start, self.end, dtype=float)[:, None]
        latest = self.average("positions", self.where_known(positions), 0).after
        self._ages = np.nan_to_num(positions - latest)
        inflation = self.average("inflation", self.where_known(inflation), 0).after
        self._latest_inflation = np.nan_to_num(inflation, nan=1.0)

    def totals_before(self, position: int) -> AllTotals:
        """Return the totals from which the rows from ``position`` on can be summarised again."""
        return self.average.totals_before(position - self.start)

    def pairs(self, origins: Array, targets: Array) -> OriginPairs:
        """Pair positions that are both among these rows."""
        ahead = self.ahead.take(targets - self.start)
        return OriginPairs(origins, targets - origins, ahead)

    def ages(self, origins: Array) -> Array:
        """Return the steps since each series' latest outcome, ``(m, d)``."""
        return self._ages[origins - self.start]

    def inflation(self, origins: Array) -> Array:
        """Return the inflation ``(m, d)`` of each series' latest error."""
        return self._latest_inflation[origins - self.start]

    def inflated(self, errors: Array, origins: Array, inflation: Array) -> Array:
        """Put inflation back into forecasts of errors, ``(m, d)``."""
        level = self._quiet_level[origins - self.start]
        return errors + (errors - level) * (inflation - 1)

    def is_same_day(self, pairs: OriginPairs) -> Array:
        return pairs.targets.days == self.ahead.days[pairs.origins - self.start]

    def at_targets(self, mean: RunningMean, pairs: OriginPairs, cycle: int | None) -> Array:
        """Read a running mean at each origin: in the target's season, if it has a ``cycle``."""
        rows = pairs.origins - self.start
        if cycle is None:
            return mean.after[rows]
        return mean.at(rows, pairs.targets.seasons[:, cycle])

    def _floored(self, sizes: Array) -> Array:
        return np.nan_to_num(sizes, nan=1.0) + self._settings.least_size

    def size_in_own_season(self) -> Array:
        """Return the deviations' usual size ``(n, d)`` in each row's season."""
        return self._seasonal_size.after + self._settings.least_size

    def size_in_season(self, pairs: OriginPairs) -> Array:
        """Return the deviations' usual size ``(m, d)`` in each target's season."""
        return self._floored(self.at_targets(self._seasonal_size, pairs, cycle=0))

    def usual_size(self, origins: Array) -> Array:
        """Return the geometric mean of the usual change and the usual deviation, ``(m, d)``."""
        sizes = self._floored(self._usual_sizes[origins - self.start])
        return np.sqrt(sizes.prod(axis=-1))

    def last_usual_size(self) -> Array:
        """Return `usual_size` after the last row, ``(d,)``."""
        return self.usual_size(np.array([self.end - 1]))[0]

    def roughness(self, origins: Array) -> Array:
        """Return the log of the usual change over the usual deviation, ``(m, d)``."""
        sizes = self._floored(self._usual_sizes[origins - self.start])
        return np.log(sizes[..., 0] / sizes[..., 1])

    def sizes(self, pairs: OriginPairs) -> Sizes:
        """Return the sizes of the errors, as they were known at the origins."""
        present = self._floored(self._present_sizes[pairs.origins - self.start])
        usual = self.usual_size(pairs.origins)
        return Sizes(
            usual=usual,
            jumps=np.log(present[..., 0] / usual),
            swings=np.log(present[..., 1] / usual),
            seasonal=np.log(self.size_in_season(pairs) / usual),
        )

    def expected_size(self, pairs: OriginPairs) -> Array:
        """Return a rough size ``(m, d)`` of the errors at the targets, which is about one."""
        sizes = self.sizes(pairs)
        size = sizes.usual * np.exp((sizes.swings + sizes.seasonal) / 2)
        least = self._settings.least_limit
        return (size + least) / (1 + least)
