"""Forecast a missing covariate from its own past, and say how wrong that may be."""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from skmvgam._adaptive.correction.averages import Averager, Turns
from skmvgam._distributions.core.matrices import shrunk_correlation
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import floats, require, stored

# A missing value is its season's mean, with this half-life in turns, plus the latest departure from
# that mean, which fades with this half-life in paces.
_SEASONAL_TURNS = 3
_FADING = 1.0
# The doubt is measured on this many rows. A season's own is drawn to that of all as by this many.
_MEASURED_ROWS = 3000
_PRIOR_ROWS = 2
# The values that a missing covariate may have had are stood for by twice this many.
_N_PAIRS = 8


class Filling:
    """The running means of ``n`` consecutive rows of covariates, from the position ``first``."""

    def __init__(
        self, values: Array, turns: Turns, first: int, average: Averager, usual: Array, pace: float
    ) -> None:
        self.values = values
        self.turns = turns
        self.pace = pace
        self._usual = usual
        self._seasonal = average("seasonal", values, _SEASONAL_TURNS, turns)
        self._latest = average("latest", values, 0)
        self._expected = self._expected_from(self._seasonal.before, self._latest.before)
        self._departures = average("departure", values - self._expected, 0).after

        positions = first + np.arange(len(values))[:, None]
        seen_at = average("seen at", np.where(np.isnan(values), np.nan, positions), 0).after
        #: ``(n, c)``: the steps since each covariate's latest value, or infinity.
        self.ages = np.nan_to_num(positions - seen_at, nan=np.inf)

    def _expected_from(self, seasonal: Array, latest: Array) -> Array:
        """Until a season has had a value, the latest one stands in for its mean."""
        expected = np.where(np.isnan(seasonal), latest, seasonal)
        return np.where(np.isnan(expected), self._usual, expected)

    def _faded(self, departures: Array, ages: Array) -> Array:
        return np.nan_to_num(departures) * 0.5 ** (ages / (_FADING * self.pace))

    def filled(self) -> Array:
        forecasts = self._expected + self._faded(self._departures, self.ages)
        return np.where(np.isnan(self.values), forecasts, self.values)

    def misses(self, rows: Array, age: int) -> Array:
        """Return the errors that filling these rows would have made after ``age`` missing ones."""
        origins = np.maximum(rows - age, 0)
        seasonal = self._seasonal.at(origins, self.turns.seasons[rows])
        forecasts = self._expected_from(seasonal, self._latest.after[origins])
        forecasts += self._faded(self._departures[origins], np.array(age))
        is_comparable = (rows >= age)[:, None] & (self.ages[origins] == 0)
        return np.where(is_comparable, self.values[rows] - forecasts, np.nan)


def _mean_squares(misses: Array, prior: Array, n_prior: float) -> Array:
    n_known = (~np.isnan(misses)).sum(axis=0)
    return (np.nansum(misses**2, axis=0) + n_prior * prior) / (n_known + n_prior)


def _shocks(misses: Array, values: Array, is_factor: Array) -> Array:
    """Return standard normal points with the misses' correlation, and for a factor its codes."""
    rng = np.random.default_rng(0)
    levels = (np.arange(2 * _N_PAIRS) + 0.5) / (2 * _N_PAIRS)
    half = np.tile(ndtri(levels[:_N_PAIRS, None]), len(is_factor))
    half = rng.permuted(half, axis=0) * rng.choice([-1, 1], half.shape)
    shocks = np.vstack([half, -half]) @ np.linalg.cholesky(shrunk_correlation(misses)).T
    shocks /= shocks.std(axis=0)
    for j in np.flatnonzero(is_factor):
        codes = values[~np.isnan(values[:, j]), j]
        shocks[:, j] = (
            rng.permutation(np.quantile(codes, levels, method="lower")) if len(codes) else 0
        )
    return shocks


@stored("Doubt")
class Doubt(NamedTuple):
    """The standard deviation of a filled value is a factor for its age times one for its season."""

    #: At the ages 1, 2, 4 and so on.
    by_age: Annotated[Array, floats("ages", "c")]
    by_season: Annotated[Array, floats("seasons", "c")]
    #: How many standard deviations each member of an ensemble adds.
    shocks: Annotated[Array, floats("members", "c")]

    def _check_stored(self) -> None:
        require(all(map(len, self)), "a table is empty")

    @classmethod
    def of(cls, filling: Filling, is_factor: Array) -> "Doubt":
        values = filling.values
        n_rows = len(values)
        rows = np.random.default_rng(0).permutation(n_rows)[:_MEASURED_ROWS]
        # Past the ages that training can show, a value is as far off as any other one is.
        others = np.random.default_rng(1).permutation(values)
        unrelated = _mean_squares(values - others, np.zeros(len(is_factor)), 1)
        ages = 2 ** np.arange(int(np.log2(max(n_rows / 3, 1))) + 1)
        shown = [_mean_squares(filling.misses(rows, age), unrelated, 1) for age in ages.tolist()]
        by_age = np.maximum.accumulate([*shown, shown[-1], unrelated], axis=0)

        misses = filling.misses(rows, round(filling.pace))
        of_all = _mean_squares(misses, unrelated, 1) + TINY
        seasons = filling.turns.seasons[rows]
        by_season = [
            _mean_squares(misses[seasons == season], of_all, _PRIOR_ROWS) / of_all
            for season in range(filling.turns.n_seasons)
        ]
        return cls(np.sqrt(by_age), np.sqrt(by_season), _shocks(misses, values, is_factor))

    def only(self, kept: Array) -> "Doubt":
        return Doubt(*(table[:, kept] for table in self))

    def at(self, ages: Array, seasons: Array) -> Array:
        """Return the standard deviations at these ages ``(n, c)``, in these seasons ``(n,)``."""
        places = np.log2(np.maximum(ages, 1))
        doublings = np.arange(len(self.by_age))
        by_age = [
            np.interp(own, doublings, table)
            for own, table in zip(places.T, self.by_age.T, strict=True)
        ]
        return np.column_stack(by_age) * self.by_season[seasons]
