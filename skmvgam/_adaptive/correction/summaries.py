"""Summaries of the errors up to an origin, from which the error at a later target is forecast.

Every feature is a difference, so a shift of all the errors moves the forecast by just that shift.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.averages import Averager, RunningMean, Totals, Turns
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, floats, require, stored

# Half-lives, in paces: of the errors' level, and of their size now and as a rule.
_LEVEL = 3
_PRESENT_SIZE = 0.5
_USUAL_SIZE = 14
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
# No size is taken to be less than this share of the usual one in training, nor a spike's limit less
# than the second. A series that has stood still would otherwise be taken to stay so.
_LEAST_SIZE = 0.02
_LEAST_LIMIT = 0.3


@stored("Rhythm")
@dataclass(frozen=True)
class Rhythm:
    """The scales of time on which errors are summarised."""

    #: The unit of the half-lives, in steps. It is one cycle, unless the history is short.
    pace: float
    #: The number of seasons in each cycle, the main one first.
    n_seasons: tuple[int, ...]

    def _check_stored(self) -> None:
        require(self.pace > 0 and min(self.n_seasons, default=0) > 0, "a size is not positive")

    def share_in_usual_size(self, n_steps: Array) -> Array:
        """Return the weight in the errors' usual size of all the rows that are this old or more."""
        return 0.5 ** (n_steps / (_USUAL_SIZE * self.pace))

    def halflives(self) -> list[float]:
        """Return the half-lives of the recent means, in steps."""
        n_longer = int(np.log(_LONGEST * self.pace / _SHORTEST_STEPS) / np.log(4))
        return [_SHORTEST_STEPS * 4.0**power for power in range(n_longer + 1)]


@stored("KnownAhead")
class KnownAhead(NamedTuple):
    """What is known of ``n`` rows before their outcomes are."""

    #: Parts of the mean, whose changes the regression may strengthen or damp.
    guides: Annotated[Array, floats("n", "d", "guides")]
    #: The row's season in each cycle.
    seasons: Annotated[Array, Shape("i", ("n", "cycles"))]
    #: A number that the rows of one day share. Prices and weather forecasts are made by the day.
    days: Annotated[Array, Shape("i", ("n",))]

    def take(self, rows: slice | Array) -> "KnownAhead":
        return KnownAhead(*(part[rows] for part in self))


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


def _mean_of_others(values: Array) -> Array:
    """For each series in ``(n, d)``, return the mean of the others, with NaN counted as zero."""
    values = np.nan_to_num(values)
    return (values.sum(axis=1, keepdims=True) - values) / max(values.shape[1] - 1, 1)


class Summaries:
    """The running means of a stretch of errors ``(n, d)``, whose usual size is about one."""

    def __init__(
        self, errors: Array, ahead: KnownAhead, rhythm: Rhythm, earlier: dict[str, Totals]
    ) -> None:
        """``earlier`` has the totals of the rows before these."""
        self.errors = errors
        self._ahead = ahead
        self._rhythm = rhythm
        self._average = Averager(len(errors), earlier)
        self._turns = list(map(Turns, ahead.seasons.T, rhythm.n_seasons))
        self._is_known = ~np.isnan(errors)

        damped = self._damped()
        level = self._average("damped level", damped, _LEVEL * rhythm.pace).after
        deviations = damped - level
        self._summarise_sizes(damped, deviations)
        self._summarise_seasons(deviations)
        self._summarise_guides()
        self._summarise_origins(damped, deviations)

        steps = self._average("steps known", self._where_known(self._steps_so_far()), 0).after
        #: ``(n, d)``: the steps since each series' latest outcome.
        self.ages = np.nan_to_num(self._steps_so_far() - steps)

    def totals_before(self, row: int) -> dict[str, Totals]:
        """Return the totals from which the rows from ``row`` on can be summarised again."""
        totals = self._average.totals_before(row)
        # Steps are counted from the first row of a stretch.
        totals["steps known"].means[...] -= row
        return totals

    def _steps_so_far(self) -> Array:
        return np.arange(len(self.errors), dtype=float)[:, None]

    def _where_known(self, values: Array) -> Array:
        """Return values ``(n, d, ...)`` with NaN where a series has no outcome."""
        is_known = self._is_known.reshape(self._is_known.shape + (1,) * (values.ndim - 2))
        return np.where(is_known, values, np.nan)

    def _damped(self) -> Array:
        """Return the errors with their spikes cut down, since those say little of what follows."""
        pace = self._rhythm.pace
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
        pace = self._rhythm.pace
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
        pace = self._rhythm.pace
        self._latest_guides = self._average("latest guides", guides, 0).after
        self._level_guides = self._average("level guides", guides, _LEVEL * pace).after
        self._seasonal_guides = self._average("seasonal guides", guides, _LEVEL, self._turns[0])

    def _summarise_origins(self, damped: Array, deviations: Array) -> None:
        """Make the features that depend on the origin alone. A gap holds them as they were."""
        pace = self._rhythm.pace
        recent = [
            self._average(f"recent {halflife:g}", damped, halflife).after
            for halflife in self._rhythm.halflives()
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
        #: ``(n, d)``: the error that is expected from each origin, before the regression adds to
        #: it.
        self.baseline = baselines[..., 0]

    def _size_in_season(self, origins: Array, targets: Array) -> Array:
        size = self._seasonal_size.at(origins, self._ahead.seasons[targets, 0])
        return np.nan_to_num(size, nan=1.0) + _LEAST_SIZE

    def features(self, origins: Array, targets: Array) -> Array:
        """Return the features ``(m, d, p)`` of ``m`` pairs of rows. The first is the constant."""
        ahead = self._ahead
        target = ahead.take(targets)
        seasonal = [mean.at(origins, target.seasons[:, cycle]) for cycle, mean in self._seasonal]
        is_today = target.days == ahead.days[origins]
        columns = [
            np.ones((*seasonal[0].shape, 1)),
            self._plain[origins],
            self._slopes[origins] * self._size_in_season(origins, targets)[..., None],
            self._of_today[origins] * is_today[:, None, None],
            np.stack(seasonal, axis=-1),
            target.guides - self._latest_guides[origins],
            target.guides - self._level_guides[origins],
            target.guides - self._seasonal_guides.at(origins, target.seasons[:, 0]),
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
        priors = np.zeros((3, self.features(no_rows, no_rows).shape[-1]))
        halflives = np.array(self._rhythm.halflives())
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
        sizes = np.nan_to_num(self._usual_sizes[origins], nan=1.0) + _LEAST_SIZE
        return np.sqrt(sizes.prod(axis=-1))

    def roughness(self, origins: Array) -> Array:
        """Return the log of the usual change over the usual deviation, ``(m, d)``."""
        sizes = np.nan_to_num(self._usual_sizes[origins], nan=1.0) + _LEAST_SIZE
        return np.log(sizes[..., 0] / sizes[..., 1])

    def sizes(self, origins: Array, targets: Array) -> Sizes:
        """Return the sizes of the errors, as they were known at the origins."""
        present_sizes = np.nan_to_num(self._present_sizes[origins], nan=1.0) + _LEAST_SIZE
        usual = self.usual_size(origins)
        present = np.log(present_sizes / usual[..., None])
        seasonal = np.log(self._size_in_season(origins, targets) / usual)
        return Sizes(usual, present[..., 0], present[..., 1], seasonal)
