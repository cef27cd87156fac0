"""Running means of the errors up to an origin: their level, and their size."""

from dataclasses import dataclass
from math import prod
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.faults.evidence import RECURRENCE
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import AllTotals, Averager, RunningMean, SeasonIndex
from skmvgam._utils.schema import AnyFloat, Shape, floats, require, stored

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
    absurd: AnyFloat = 40.0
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
        excess = self._excess(errors, average, time_unit)
        is_missing = np.isnan(errors)
        is_far = np.where(is_missing, np.nan, excess > 0)
        n_spells = self._n_earlier_spells(is_far, average, time_unit)
        return excess - 2 * np.log1p(n_spells)

    def _excess(self, errors: Array, average: Averager, time_unit: float) -> Array:
        """As `absurdity`, without the allowance for recent spells."""
        present_halflife = self.present_size * time_unit
        usual_halflife = self.usual_size * time_unit
        log_absurd = np.log(self.absurd)
        # Sizes are taken as log(1 + size), and this is that of the usual size, one.
        least_log = np.log(2)

        logs = np.log1p(np.abs(errors))
        latest = average("log sizes", logs, present_halflife).before
        of_sizes = logs - log_absurd - np.maximum(latest, least_log)

        # Garbage lasts too, but is near neither the error before it nor the latest ones' level.
        previous = average("unscreened errors", errors, 0).before
        level = average("unscreened errors", errors, present_halflife).before
        references = np.array([previous, level])
        jumps = np.abs(errors - references).max(axis=0)
        jumps = np.log1p(jumps)
        usual = average("log jumps", jumps, usual_halflife).before
        of_jumps = np.minimum(jumps, logs) - log_absurd - np.maximum(usual, least_log)
        return np.fmax(of_sizes, of_jumps)

    def _n_earlier_spells(self, is_far: Array, average: Averager, time_unit: float) -> Array:
        """Count the recent spells of far errors before each row ``(n, d)``, weighted by age."""
        was_far = average("far errors", is_far, 0).before
        was_far = np.nan_to_num(was_far)
        begins_spell = is_far * (1 - was_far)
        halflife = self.recurrence * time_unit
        spells = average("first far errors", begins_spell, halflife)

        # A running mean times its weight is a running sum.
        weights = spells.weights[:-1, 0]
        n_spells = np.nan_to_num(spells.before) * weights
        # A spell that is still under way does not count.
        return np.maximum(n_spells - was_far, 0)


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
        """Return these rows and then the later ones."""
        return KnownAhead(
            components=np.concatenate([self.components, later.components]),
            nowcasts=np.concatenate([self.nowcasts, later.nowcasts]),
            seasons=np.concatenate([self.seasons, later.seasons]),
            days=np.concatenate([self.days, later.days]),
        )


class OriginPairs(NamedTuple):
    """``m`` forecasts: the positions of their origins, their leads, and their targets."""

    origins: Array
    leads: Array
    targets: KnownAhead

    def take(self, rows: slice | Array) -> "OriginPairs":
        """Return some of the forecasts."""
        return OriginPairs(
            origins=self.origins[rows],
            leads=self.leads[rows],
            targets=self.targets.take(rows),
        )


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
        matrices = [self.errors, self.inflation, self.is_expected]
        for of_means in (self.ahead.components, self.ahead.nowcasts):
            n_columns = prod(of_means.shape[1:])
            matrix = of_means[:n_rows].reshape(n_rows, n_columns)
            matrices.append(matrix)
        return matrices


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

        cycles = []
        seasons_by_cycle = rows.ahead.seasons.T
        for seasons, n_seasons in zip(seasons_by_cycle, scales.n_seasons, strict=False):
            cycles.append(SeasonIndex(seasons, n_seasons))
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
        previous = self.level(0).before
        level = self.level(self._level_halflife).after
        self.changes = self.damped - previous
        self.deviations = self.damped - level
        self._summarise_sizes()
        self._summarise_latest(rows.inflation)

    def where_known(self, values: Array) -> Array:
        """Return values ``(n, d, ...)`` with NaN where a series has no outcome."""
        extra_axes = tuple(range(2, values.ndim))
        is_known = np.expand_dims(self._is_known, extra_axes)
        return np.where(is_known, values, np.nan)

    def level(self, halflife: float) -> RunningMean:
        return self.average("damped errors", self.damped, halflife)

    def seasonal(self, halflife: float, cycle: int) -> RunningMean:
        return self.average("deviations", self.deviations, halflife, cycle)

    def _deflated(self, errors: Array, inflation: Array) -> Array:
        """Shrink inflated errors toward the level of the quiet ones, to their usual size."""
        is_quiet = inflation < self._settings.quiet
        quiet = np.where(is_quiet, errors, np.nan)
        level = self.average("quiet errors", quiet, self._level_halflife).after
        self._quiet_level = np.nan_to_num(level)

        # This is level + deviations / inflation, but leaves an error without inflation exact.
        deviations = errors - self._quiet_level
        return errors + deviations * (1 / inflation - 1)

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
            # arcsinh(x) is nearly x for small x, and grows only as log(x).
            damped = level + limit * np.arcsinh((self.errors - level) / limit)
        return damped

    def _summarise_sizes(self) -> None:
        """Average the sizes of the changes and of the deviations, side by side."""
        settings = self._settings
        sizes = np.stack([self.changes, self.deviations], axis=-1)
        sizes = np.abs(sizes)
        present_halflife = settings.present_size * self.time_unit
        usual_halflife = settings.usual_size * self.time_unit
        self._present_sizes = self.average("sizes", sizes, present_halflife).after
        self._usual_sizes = self.average("sizes", sizes, usual_halflife).after

        of_deviations = sizes[..., 1]
        self._seasonal_size = self.average(
            "sizes of deviations", of_deviations, settings.seasonal_size, cycle=0
        )

    def _summarise_latest(self, inflation: Array) -> None:
        """Find the age and the inflation of each series' latest error, after each row."""
        # With a half-life of zero, a running mean is the latest value that is known.
        positions = np.arange(self.start, self.end, dtype=float)[:, None]
        known_positions = self.where_known(positions)
        latest = self.average("positions", known_positions, 0).after
        self._ages = np.nan_to_num(positions - latest)

        known_inflation = self.where_known(inflation)
        latest_inflation = self.average("inflation", known_inflation, 0).after
        self._latest_inflation = np.nan_to_num(latest_inflation, nan=1.0)

    def totals_before(self, position: int) -> AllTotals:
        """Return the totals from which the rows from ``position`` on can be summarised again."""
        return self.average.totals_before(position - self.start)

    def pairs(self, origins: Array, targets: Array) -> OriginPairs:
        """Pair positions that are both among these rows."""
        ahead = self.ahead.take(targets - self.start)
        leads = targets - origins
        return OriginPairs(origins, leads, ahead)

    def ages(self, origins: Array) -> Array:
        """Return the steps since each series' latest outcome, ``(m, d)``."""
        return self._ages[origins - self.start]

    def inflation(self, origins: Array) -> Array:
        """Return the inflation ``(m, d)`` of each series' latest error."""
        return self._latest_inflation[origins - self.start]

    def inflated(self, errors: Array, origins: Array, inflation: Array) -> Array:
        """Put inflation back into forecasts of errors, ``(m, d)``."""
        level = self._quiet_level[origins - self.start]
        deviations = errors - level
        return errors + deviations * (inflation - 1)

    def is_same_day(self, pairs: OriginPairs) -> Array:
        origin_days = self.ahead.days[pairs.origins - self.start]
        return pairs.targets.days == origin_days

    def at_targets(self, mean: RunningMean, pairs: OriginPairs, cycle: int | None) -> Array:
        """Read a running mean at each origin: in the target's season, if it has a ``cycle``."""
        rows = pairs.origins - self.start
        if cycle is None:
            return mean.after[rows]
        seasons = pairs.targets.seasons[:, cycle]
        return mean.at(rows, seasons)

    def _floored(self, sizes: Array) -> Array:
        return np.nan_to_num(sizes, nan=1.0) + self._settings.least_size

    def size_in_own_season(self) -> Array:
        """Return the deviations' usual size ``(n, d)`` in each row's season."""
        return self._seasonal_size.after + self._settings.least_size

    def size_in_season(self, pairs: OriginPairs) -> Array:
        """Return the deviations' usual size ``(m, d)`` in each target's season."""
        sizes = self.at_targets(self._seasonal_size, pairs, cycle=0)
        return self._floored(sizes)

    def usual_size(self, origins: Array) -> Array:
        """Return the geometric mean of the usual change and the usual deviation, ``(m, d)``."""
        sizes = self._floored(self._usual_sizes[origins - self.start])
        return np.sqrt(sizes.prod(axis=-1))

    def last_usual_size(self) -> Array:
        """Return `usual_size` after the last row, ``(d,)``."""
        last_position = np.array([self.end - 1])
        return self.usual_size(last_position)[0]

    def roughness(self, origins: Array) -> Array:
        """Return the log of the usual change over the usual deviation, ``(m, d)``."""
        sizes = self._floored(self._usual_sizes[origins - self.start])
        usual_change = sizes[..., 0]
        usual_deviation = sizes[..., 1]
        return np.log(usual_change / usual_deviation)

    def sizes(self, pairs: OriginPairs) -> Sizes:
        """Return the sizes of the errors, as they were known at the origins."""
        rows = pairs.origins - self.start
        present = self._floored(self._present_sizes[rows])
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
        log_ratio = (sizes.swings + sizes.seasonal) / 2
        size = sizes.usual * np.exp(log_ratio)
        least = self._settings.least_limit
        return (size + least) / (1 + least)
