"""Forecast a missing covariate from its own past, and say how wrong that may be.

A value is its *climate*, plus an anomaly. The anomaly is forecast from the latest ones, and as much
of that forecast is kept as proved right in training at the same age.
"""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from skmvgam._distributions.core.matrices import shrunk_correlation
from skmvgam._utils.arrays import TINY, Array, grouped
from skmvgam._utils.ewma import Averager, SeasonIndex
from skmvgam._utils.schema import floats, require, stored

# A missing anomaly is its season's mean, with this half-life in turns, plus the latest departure
# from that mean, which fades with this half-life in paces.
_SEASONAL_TURNS = 3
_FADING = 1.0
_CLIMATE_RIDGE = 0.5  # rows
# The doubt is measured on this many rows. A season's own is drawn to that of all as by this many.
_MEASURED_ROWS = 3000
_PRIOR_ROWS = 2
# The values that a missing covariate may have had are stood for by twice this many.
_N_PAIRS = 8


def _harmonics(positions: Array, year: float) -> Array:
    """Return a constant, and the waves of a year and of half a year, ``(n, 5)``."""
    angles = 2 * np.pi * np.outer(positions / year, [1, 2])
    return np.column_stack([np.ones(len(positions)), np.cos(angles), np.sin(angles)])


@stored("Climate")
class Climate(NamedTuple):
    """Each covariate's usual value in each season. It follows the year, if one has been seen."""

    #: In steps.
    year: float
    coefficients: Annotated[Array, floats("seasons", "harmonics", "c")]

    def _check_stored(self) -> None:
        require(self.year > 0 and self.coefficients.shape[1] == 5, "the harmonics differ")

    @classmethod
    def of(cls, values: Array, turns: SeasonIndex, year: float | None) -> "Climate":
        """Fit consecutive rows from position zero. Without a ``year`` it is constant."""
        positions = np.arange(len(values))
        harmonics = _harmonics(positions, year or 1)
        coefficients = np.zeros((turns.n_seasons, harmonics.shape[1], values.shape[1]))
        for j, own in enumerate(values.T):
            known = np.flatnonzero(~np.isnan(own))
            n_months = len(np.unique(known * 12 // (year or np.inf) % 12))
            n_used = harmonics.shape[1] if n_months == 12 else 1
            coefficients[:, 0, j] = average = own[known].mean() if len(known) else 0
            for rows in map(known.__getitem__, grouped(turns.seasons[known])) if len(known) else ():
                design = harmonics[rows, :n_used]
                gram = design.T @ design + _CLIMATE_RIDGE * np.eye(n_used)
                fit = np.linalg.solve(gram, design.T @ (own[rows] - average))
                coefficients[turns.seasons[rows[0]], :n_used, j] += fit
        return cls(year or 1.0, coefficients)

    def only(self, kept: Array) -> "Climate":
        return Climate(self.year, self.coefficients[..., kept])

    def at(self, first: int, seasons: Array) -> Array:
        """Return the values ``(n, c)`` of consecutive rows from the position ``first``."""
        harmonics = _harmonics(first + np.arange(len(seasons)), self.year)
        values = np.zeros((len(seasons), self.coefficients.shape[-1]))
        for k, wave in enumerate(harmonics.T):
            values += wave[:, None] * self.coefficients[seasons, k]
        return values


class Imputer:
    """The running means of ``n`` consecutive rows of anomalies, from the position ``first``."""

    def __init__(
        self, values: Array, turns: SeasonIndex, first: int, average: Averager, pace: float
    ) -> None:
        self.values = values
        self.turns = turns
        self.pace = pace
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
        return np.nan_to_num(np.where(np.isnan(seasonal), latest, seasonal))

    def _faded(self, departures: Array, ages: Array) -> Array:
        return np.nan_to_num(departures) * 0.5 ** (ages / (_FADING * self.pace))

    def forecasts(self, rows: Array) -> Array:
        """Forecast these rows' anomalies from the earlier ones."""
        return self._expected[rows] + self._faded(self._departures[rows], self.ages[rows])

    def tried(self, rows: Array, age: int) -> tuple[Array, Array]:
        """Return the rows' anomalies, and their forecasts had the last ``age`` been missing."""
        origins = np.maximum(rows - age, 0)
        seasonal = self._seasonal.at(origins, self.turns.seasons[rows])
        forecasts = self._expected_from(seasonal, self._latest.after[origins])
        forecasts += self._faded(self._departures[origins], np.array(age))
        is_comparable = (rows >= age)[:, None] & (self.ages[origins] == 0)
        is_comparable &= ~np.isnan(self.values[rows])
        return np.where(is_comparable, self.values[rows], np.nan), forecasts * is_comparable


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
class ImputationError(NamedTuple):
    """The standard deviation of a filled value is a factor for its age times one for its season."""

    #: At the ages 1, 2, 4 and so on, as is the share of a forecast that is kept.
    shares: Annotated[Array, floats("ages", "c")]
    by_age: Annotated[Array, floats("ages", "c")]
    by_season: Annotated[Array, floats("seasons", "c")]
    #: How many standard deviations each member of an ensemble adds.
    shocks: Annotated[Array, floats("members", "c")]

    def _check_stored(self) -> None:
        require(all(map(len, self)), "a table is empty")

    @classmethod
    def of(cls, filling: Imputer, codes: Array, is_factor: Array) -> "ImputationError":
        """Learn from the training rows. A factor's ``codes`` are as they were given."""
        n_rows = len(codes)
        rows = np.random.default_rng(0).permutation(n_rows)[:_MEASURED_ROWS]
        of_climate = _mean_squares(filling.values, np.zeros(len(is_factor)), 1)

        def measured(age: int) -> tuple[Array, Array]:
            anomalies, forecasts = filling.tried(rows, age)
            share = np.nansum(anomalies * forecasts, axis=0) / ((forecasts**2).sum(axis=0) + TINY)
            share = np.clip(share, 0, 1)
            return share, anomalies - share * forecasts

        ages = 2 ** np.arange(int(np.log2(max(n_rows / 3, 1))) + 1)
        shares, misses = zip(*map(measured, ages.tolist()), strict=True)
        # Past the ages that training can show, its climate is itself in doubt.
        squares = [*(_mean_squares(each, of_climate, 1) for each in misses), 2 * of_climate]
        by_age = np.sqrt(np.maximum.accumulate(squares, axis=0))
        by_age = np.insert(by_age, -1, by_age[-2], axis=0)

        _, after_pace = measured(round(filling.pace))
        of_all = _mean_squares(after_pace, of_climate, 1) + TINY
        seasons = filling.turns.seasons[rows]
        by_season = [
            _mean_squares(after_pace[seasons == season], of_all, _PRIOR_ROWS) / of_all
            for season in range(filling.turns.n_seasons)
        ]
        kept = np.array([*shares, shares[-1], shares[-1]])
        return cls(kept, by_age, np.sqrt(by_season), _shocks(after_pace, codes, is_factor))

    def only(self, kept: Array) -> "ImputationError":
        return ImputationError(*(table[:, kept] for table in self))

    def at(self, ages: Array, seasons: Array) -> tuple[Array, Array]:
        """Return the shares and the standard deviations, at ages ``(n, c)`` in seasons ``(n,)``."""
        places = np.log2(np.maximum(ages, 1))
        doublings = np.arange(len(self.by_age))
        shares, by_age = (
            np.column_stack(
                [
                    np.interp(own, doublings, each)
                    for own, each in zip(places.T, table.T, strict=True)
                ]
            )
            for table in (self.shares, self.by_age)
        )
        return shares, by_age * self.by_season[seasons]
