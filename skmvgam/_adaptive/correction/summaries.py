"""Summaries of the errors up to an origin, from which the error at a later target is forecast.

Every feature is a difference, so a shift of all the errors moves the forecast by just that shift.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import Averager, RunningMean, SeasonIndex, Totals
from skmvgam._utils.schema import Shape, floats, require, stored

# Rows that have no cycle, or a very short one, are summarised at this pace, in steps.
_PLAIN_PACE = 7
# The pace is cut until the history holds this many.
_PACES_IN_HISTORY = 28
# Half-lives, in paces: of the errors' level, and of their size now and as a rule.
_LEVEL = 3
_PRESENT_SIZE = 0.5
_USUAL_SIZE = 7
# The recent means have half-lives from this many steps to this many paces, each four times the
# last.
_SHORTEST_STEPS = 3
_LONGEST = 40
# Half-lives of the seasonal means, in turns: of the main cycle, of any other, and of the size.
_MAIN_CYCLE = (0, 2, 7, 28)
_OTHER_CYCLES = (3,)
_SEASONAL_SIZE = 28
# A deviation from the level is damped from this many times its usual size on.
_SPIKE = 2
# What the damping takes off is a feature too, up to this many times the usual error in training.
_LARGEST_SPIKE = 20
# An error is set aside if it is this many times the size of the latest ones, and of the usual one.
_ABSURD = 40
# An error is quiet if its noise is less than this.
_QUIET = 1.2
# No size is taken to be less than this share of the usual one in training, nor a spike's limit less
# than the second. A series that has stood still would otherwise be taken to stay so.
_LEAST_SIZE = 0.02
_LEAST_LIMIT = 0.3


@stored("Rhythm")
@dataclass(frozen=True)
class TimeScales:
    """The scales of time on which errors are summarised."""

    #: The unit of the half-lives, in steps. It is one cycle, unless the history is short.
    pace: float
    #: The number of seasons in each cycle, the main one first.
    n_seasons: tuple[int, ...]

    def _check_stored(self) -> None:
        require(self.pace > 0 and min(self.n_seasons, default=0) > 0, "a size is not positive")

    @classmethod
    def of(cls, n_rows: int, cycle: float, n_seasons: tuple[int, ...]) -> "TimeScales":
        """Choose the pace for a history of ``n_rows``, whose main cycle has this many steps."""
        pace = cycle if cycle >= 4 else _PLAIN_PACE
        return cls(float(max(min(pace, n_rows / _PACES_IN_HISTORY), 1)), n_seasons)

    def share_in_usual_size(self, n_steps: Array) -> Array:
        """Return the weight in the errors' usual size of all the rows that are this old or more."""
        return 0.5 ** (n_steps / (_USUAL_SIZE * self.pace))

    def halflives(self) -> list[float]:
        """Return the half-lives of the recent means, in steps."""
        n_longer = int(np.log(_LONGEST * self.pace / _SHORTEST_STEPS) / np.log(4))
        return [_SHORTEST_STEPS * 4.0**power for power in range(n_longer + 1)]


@stored("KnownAhead")
class KnownAhead(NamedTuple):
    """What is known of ``n`` rows, apart from their outcomes."""

    #: Parts of the mean, whose changes the regression may strengthen or damp.
    guides: Annotated[Array, floats("n", "d", "guides")]
    #: Components that are known only with the outcomes, and so are never read at a target.
    signs: Annotated[Array, floats("n", "d", "signs")]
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


def are_absurd(errors: Array, average: Averager, pace: float) -> Array:
    """Flag the errors ``(n, d)``, of usual size one, that are too large to be believed.

    On a log scale no single error can lift the limit, but a lasting change soon does.
    """
    logs = np.log1p(np.abs(errors))
    latest = average("log size", logs, _PRESENT_SIZE * pace).before
    return logs > np.log(_ABSURD) + np.maximum(latest, np.log(2))


def _mean_of_others(values: Array) -> Array:
    """For each series in ``(n, d)``, return the mean of the others, with NaN counted as zero."""
    values = np.nan_to_num(values)
    return (values.sum(axis=1, keepdims=True) - values) / max(values.shape[1] - 1, 1)


class Summaries:
    """The running means of a stretch of errors ``(n, d)``, whose usual size is about one."""

    def __init__(
        self,
        errors: Array,
        ahead: KnownAhead,
        rhythm: TimeScales,
        start: int = 0,
        earlier: dict[str, Totals] | None = None,
        noise: Array | None = None,
    ) -> None:
        """The rows begin at the position ``start``. ``earlier`` has the totals of those before.

        ``noise`` says how many times larger than usual each error may well be. It is taken out.
        """
        self.start = start
        self.end = start + len(errors)
        #: How many of the features, the last ones, are made of the signs.
        self.n_of_signs = 2 * ahead.signs.shape[-1]
        self._ahead = ahead
        self.rhythm = rhythm
        self._average = Averager(len(errors), earlier or {})
        self._turns = list(map(SeasonIndex, ahead.seasons.T, rhythm.n_seasons))
        self._noise = np.ones(errors.shape) if noise is None else noise
        #: ``(n, d)``: flags for the errors that are set aside.
        self.is_absurd = are_absurd(errors / self._noise, self._average, rhythm.pace)
        #: ``(n, d)``: the errors without those, and without their noise.
        self.errors = self._without_noise(np.where(self.is_absurd, np.nan, errors))
        self._is_known = ~np.isnan(self.errors)

        damped = self._damped()
        level = self._average("damped level", damped, _LEVEL * rhythm.pace).after
        deviations = damped - level
        self._summarise_sizes(damped, deviations)
        self._summarise_seasons(deviations)
        self._summarise_guides()
        self._summarise_origins(damped, deviations)

        positions = start + np.arange(len(errors), dtype=float)[:, None]
        latest = self._average("latest position", self._where_known(positions), 0).after
        noise = self._average("latest noise", self._where_known(self._noise), 0).after
        self._latest_noise = np.nan_to_num(noise, nan=1.0)
        self._ages = np.nan_to_num(positions - latest)

    def totals_before(self, position: int) -> dict[str, Totals]:
        """Return the totals from which the rows from ``position`` on can be summarised again."""
        return self._average.totals_before(position - self.start)

    def pairs(self, origins: Array, targets: Array) -> OriginPairs:
        """Pair positions that are both among these rows."""
        return OriginPairs(origins, targets - origins, self._ahead.take(targets - self.start))

    def ages(self, origins: Array) -> Array:
        """Return the steps since each series' latest outcome, ``(m, d)``."""
        return self._ages[origins - self.start]

    def baseline(self, origins: Array) -> Array:
        """Return the error ``(m, d)`` that is expected before the regression adds to it."""
        return self._baseline[origins - self.start]

    def is_same_day(self, pairs: OriginPairs) -> Array:
        return pairs.targets.days == self._ahead.days[pairs.origins - self.start]

    def _without_noise(self, errors: Array) -> Array:
        """Shrink noisy errors toward the level of the quiet ones, until they are of usual size."""
        quiet = np.where(self._noise < _QUIET, errors, np.nan)
        level = self._average("quiet level", quiet, _LEVEL * self.rhythm.pace).after
        self._quiet_level = np.nan_to_num(level)
        return errors + (errors - self._quiet_level) * (1 / self._noise - 1)

    def noise(self, origins: Array) -> Array:
        """Return the noise ``(m, d)`` of each series' latest error."""
        return self._latest_noise[origins - self.start]

    def with_noise(self, errors: Array, origins: Array, noise: Array) -> Array:
        """Put noise back into forecasts of errors, ``(m, d)``."""
        return errors + (errors - self._quiet_level[origins - self.start]) * (noise - 1)

    def _where_known(self, values: Array) -> Array:
        """Return values ``(n, d, ...)`` with NaN where a series has no outcome."""
        is_known = self._is_known.reshape(self._is_known.shape + (1,) * (values.ndim - 2))
        return np.where(is_known, values, np.nan)

    def _damped(self) -> Array:
        """Return the errors with their spikes cut down, since those say little of what follows."""
        pace = self.rhythm.pace
        damped = self.errors
        # A spike also lifts the level and the size that it is judged by, but less so the second
        # time.
        for turn in range(2):
            level = self._average(f"level {turn}", damped, _LEVEL * pace).after
            size = self._average(
                f"deviation {turn}", np.abs(damped - level), _USUAL_SIZE * pace
            ).after
            limit = _SPIKE * np.maximum(size, _LEAST_LIMIT)
            damped = level + limit * np.arcsinh((self.errors - level) / limit)
        return damped

    def _summarise_sizes(self, damped: Array, deviations: Array) -> None:
        pace = self.rhythm.pace
        self._previous = self._average("latest", damped, 0).before
        sizes = np.abs(np.stack([damped - self._previous, deviations], axis=-1))
        self._present_sizes = self._average("present sizes", sizes, _PRESENT_SIZE * pace).after
        self._usual_sizes = self._average("usual sizes", sizes, _USUAL_SIZE * pace).after
        self._seasonal_size = self._average(
            "seasonal size", np.abs(deviations), _SEASONAL_SIZE, self._turns[0]
        )

    def _summarise_seasons(self, deviations: Array) -> None:
        self._seasonal: list[tuple[int, RunningMean]] = []
        for cycle, turns in enumerate(self._turns):
            for halflife in _OTHER_CYCLES if cycle else _MAIN_CYCLE:
                mean = self._average(f"cycle {cycle}, {halflife}", deviations, halflife, turns)
                self._seasonal.append((cycle, mean))

    def _summarise_guides(self) -> None:
        """The errors say what the guides' past values were worth, so only their changes matter."""
        guides = self._where_known(self._ahead.guides)
        pace = self.rhythm.pace
        self._latest_guides = self._average("latest guides", guides, 0).after
        self._level_guides = self._average("level guides", guides, _LEVEL * pace).after
        self._seasonal_guides = self._average("seasonal guides", guides, _LEVEL, self._turns[0])
        signs = self._where_known(self._ahead.signs)
        self._level_signs = self._average("level signs", signs, _LEVEL * pace).after
        self._latest_signs = self._average("latest signs", signs, 0).after
        self._seasonal_signs = self._average("seasonal signs", signs, _LEVEL, self._turns[0])

    def _summarise_origins(self, damped: Array, deviations: Array) -> None:
        """Make the features that depend on the origin alone. A gap holds them as they were."""
        pace = self.rhythm.pace
        recent = [
            self._average(f"recent {halflife:g}", damped, halflife).after
            for halflife in self.rhythm.halflives()
        ]
        baseline = recent[-1]
        # The latest error is split into bands, each of which lasts about four times as long.
        plain = [faster - slower for faster, slower in pairwise([damped, *recent])]
        spikes = np.clip(self.errors - damped, -_LARGEST_SPIKE, _LARGEST_SPIKE)
        plain += [spikes, damped - self._previous]
        # A season's mean is worth less where the origin's own error has already shown it.
        plain += [mean.before for _, mean in self._seasonal]

        # The slopes of the deviations on their seasonal size, which carry an error in proportion.
        size = self._seasonal_size.after + _LEAST_SIZE
        products = np.stack([deviations * size, self._where_known(size**2)], axis=-1)
        slopes = []
        for number, halflife in enumerate([0, _SHORTEST_STEPS, _LEVEL * pace]):
            means = self._average(f"slope {number}", products, halflife).after
            slopes.append(means[..., 0] / means[..., 1])

        of_today = [damped - recent[0], deviations]
        plain += [_mean_of_others(values) for values in of_today]
        parts = [[baseline], plain, slopes, of_today]
        stacked = np.nan_to_num(np.stack([each for part in parts for each in part], axis=-1))
        held = np.nan_to_num(self._average("origins", self._where_known(stacked), 0).after)
        ends = np.cumsum([len(part) for part in parts])
        baselines, self._plain, self._slopes, self._of_today = np.split(held, ends[:-1], axis=-1)
        self._baseline = baselines[..., 0]

    def _size_in_season(self, pairs: OriginPairs) -> Array:
        size = self._seasonal_size.at(pairs.origins - self.start, pairs.targets.seasons[:, 0])
        return np.nan_to_num(size, nan=1.0) + _LEAST_SIZE

    def features(self, pairs: OriginPairs) -> Array:
        """Return the features ``(m, d, p)``. The first is the constant."""
        rows = pairs.origins - self.start
        target = pairs.targets
        seasonal = [mean.at(rows, target.seasons[:, cycle]) for cycle, mean in self._seasonal]
        columns = [
            np.ones((*seasonal[0].shape, 1)),
            self._plain[rows],
            self._slopes[rows] * self._size_in_season(pairs)[..., None],
            self._of_today[rows] * self.is_same_day(pairs)[:, None, None],
            np.stack(seasonal, axis=-1),
            target.guides - self._latest_guides[rows],
            target.guides - self._level_guides[rows],
            target.guides - self._seasonal_guides.at(rows, target.seasons[:, 0]),
            self._latest_signs[rows] - self._level_signs[rows],
            self._seasonal_signs.at(rows, target.seasons[:, 0]) - self._level_signs[rows],
        ]
        features = np.concatenate(columns, axis=-1)
        features[np.isnan(features)] = 0
        return features

    def priors(self, lead: int) -> Array:
        """Return three guesses at the coefficients, ``(3, p)``, for a history too short to tell.

        Under the first, each band fades at its own half-life. The second is a random walk, and the
        third goes on along the errors' recent slope.
        """
        no_rows = np.zeros(0, dtype=int)
        priors = np.zeros((3, self.features(self.pairs(no_rows, no_rows)).shape[-1]))
        halflives = np.array(self.rhythm.halflives())
        bands = priors[:, 1 : 1 + len(halflives)]
        bands[0] = 0.5 ** (lead / halflives)
        bands[1:] = 1
        # A running mean lags behind a straight line by 1 / (2^(1 / halflife) - 1) steps. So the
        # second band, over the difference of its two lags, is the slope.
        fast_lag, slow_lag = 1 / (2 ** (1 / halflives[:2]) - 1)
        bands[2, 0] = bands[0, 0]
        bands[2, 1] += (lead + (1 - bands[0, 0]) * fast_lag) / (slow_lag - fast_lag)
        return priors

    def usual_size(self, origins: Array) -> Array:
        """Return the geometric mean of the usual change and the usual deviation, ``(m, d)``."""
        sizes = np.nan_to_num(self._usual_sizes[origins - self.start], nan=1.0) + _LEAST_SIZE
        return np.sqrt(sizes.prod(axis=-1))

    def roughness(self, origins: Array) -> Array:
        """Return the log of the usual change over the usual deviation, ``(m, d)``."""
        sizes = np.nan_to_num(self._usual_sizes[origins - self.start], nan=1.0) + _LEAST_SIZE
        return np.log(sizes[..., 0] / sizes[..., 1])

    def expected_size(self, pairs: OriginPairs) -> Array:
        """Return a rough size ``(m, d)`` of the errors at the targets, which is about one."""
        sizes = self.sizes(pairs)
        size = sizes.usual * np.exp((sizes.swings + sizes.seasonal) / 2)
        return (size + _LEAST_LIMIT) / (1 + _LEAST_LIMIT)

    def sizes(self, pairs: OriginPairs) -> Sizes:
        """Return the sizes of the errors, as they were known at the origins."""
        present_sizes = self._present_sizes[pairs.origins - self.start]
        present_sizes = np.nan_to_num(present_sizes, nan=1.0) + _LEAST_SIZE
        usual = self.usual_size(pairs.origins)
        present = np.log(present_sizes / usual[..., None])
        seasonal = np.log(self._size_in_season(pairs) / usual)
        return Sizes(usual, present[..., 0], present[..., 1], seasonal)
