"""Forecast a missing covariate from its own past, and say how wrong that may be.

A value is its *climate*, plus an anomaly. The anomaly is forecast from the latest ones, and as much
of that forecast is kept as proved right in training at the same age.
"""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from skmvgam._distributions.core.matrices import shrunk_correlation
from skmvgam._utils.arrays import TINY, Array, any_observed, grouped
from skmvgam._utils.ewma import AllTotals, Averager, SeasonIndex
from skmvgam._utils.schema import floats, require, stored

_CLIMATE_RIDGE = 0.5  # rows
# The error is measured on this many rows. A season's own is drawn to that of all as by this many.
_MEASURED_ROWS = 3000
_PRIOR_ROWS = 2
# The values that a missing covariate may have had are stood for by twice this many.
_N_PAIRS = 8


@stored("CovariateSettings")
class CovariateSettings(NamedTuple):
    #: The unit of the half-lives, in steps.
    time_unit: float
    #: The half-lives of a covariate's running means. Buildings, water and habits all answer to the
    #: weather of the last hours and of the last day.
    fast: float = 0.125
    slow: float = 1.0
    #: A missing anomaly is its season's mean, with this half-life in turns,
    seasonal: float = 3.0
    #: plus the latest departure from that mean, which fades with this half-life.
    fading: float = 1.0
    #: An imputation's standard deviation is ignored below this share of the covariate's range.
    least_sd: float = 0.01
    #: A covariate's effect goes on for up to this many widths of its range, beyond that range.
    farthest: float = 3.0
    #: It is in doubt from this many widths on.
    nearest: float = 1e-6
    #: From this many on, a value is a code for "no value", whatever its digits.
    unthinkable: float = 1000.0

    def _check_stored(self) -> None:
        require(min(self) > 0, "a size is not positive")


def _harmonics(positions: Array, year: float) -> Array:
    """Return a constant, and the waves of a year and of half a year, ``(n, 5)``."""
    turns = np.outer(positions / year, [1, 2])
    angles = 2 * np.pi * turns
    constant = np.ones(len(positions))
    return np.column_stack([constant, np.cos(angles), np.sin(angles)])


def _climate_of(values: Array, layout: SeasonIndex, year: float | None) -> Array:
    """Return one covariate's coefficients, ``(seasons, 5)``."""
    coefficients = np.zeros((layout.n_seasons, 5))
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return coefficients

    # The waves are used only if all twelve months have been seen.
    months = known * 12 // (year or np.inf) % 12
    has_whole_year = len(np.unique(months)) == 12
    n_used = 5 if has_whole_year else 1
    harmonics = _harmonics(known, year or 1)[:, :n_used]

    # Each season has a ridge regression of its departures from the overall average.
    average = values[known].mean()
    coefficients[:, 0] = average
    departures = values[known] - average
    ridge = _CLIMATE_RIDGE * np.eye(n_used)
    seasons = layout.seasons[known]
    for rows in grouped(seasons):
        season = seasons[rows[0]]
        design = harmonics[rows]
        gram = design.T @ design + ridge
        moment = design.T @ departures[rows]
        coefficients[season, :n_used] += np.linalg.solve(gram, moment)
    return coefficients


@stored("Climate")
class Climate(NamedTuple):
    """Each covariate's usual value in each season. It follows the year, if one has been seen."""

    #: In steps.
    year: float
    coefficients: Annotated[Array, floats("seasons", "harmonics", "c")]

    def _check_stored(self) -> None:
        require(self.year > 0, "a size is not positive")
        require(self.coefficients.shape[1] == 5, "the harmonics differ")

    @classmethod
    def of(cls, values: Array, layout: SeasonIndex, year: float | None) -> "Climate":
        """Fit consecutive rows from position zero. Without a ``year`` it is constant."""
        n_covariates = values.shape[1]
        coefficients = np.zeros((layout.n_seasons, 5, n_covariates))
        for j, own in enumerate(values.T):
            coefficients[..., j] = _climate_of(own, layout, year)
        return cls(year or 1.0, coefficients)

    def only(self, kept: Array) -> "Climate":
        return Climate(self.year, self.coefficients[..., kept])

    def at(self, first: int, seasons: Array) -> Array:
        """Return the values ``(n, c)`` of consecutive rows from the position ``first``."""
        n_rows = len(seasons)
        n_covariates = self.coefficients.shape[-1]
        harmonics = _harmonics(first + np.arange(n_rows), self.year)
        values = np.zeros((n_rows, n_covariates))
        for k, wave in enumerate(harmonics.T):
            values += wave[:, None] * self.coefficients[seasons, k]
        return values


def _expected_from(seasonal: Array, latest: Array) -> Array:
    """Until a season has had a value, the latest one stands in for its mean."""
    expected = np.where(np.isnan(seasonal), latest, seasonal)
    return np.nan_to_num(expected)


class Imputer:
    """The running means of ``n`` consecutive rows of anomalies, from the position ``first``."""

    def __init__(
        self,
        anomalies: Array,
        layout: SeasonIndex,
        first: int,
        settings: CovariateSettings,
        earlier: AllTotals | None = None,
    ) -> None:
        self.anomalies = anomalies
        self.layout = layout
        self.settings = settings
        average = Averager(len(anomalies), earlier, [layout])
        self.average = average

        # With a half-life of zero, a running mean is the latest known value.
        self._seasonal = average("anomalies", anomalies, settings.seasonal, cycle=0)
        self._latest = average("anomalies", anomalies, 0)
        self._expected = _expected_from(self._seasonal.before, self._latest.before)
        self._departures = average("departures", anomalies - self._expected, 0).after

        positions = first + np.arange(len(anomalies))[:, None]
        where_known = np.where(np.isnan(anomalies), np.nan, positions)
        last_known = average("positions", where_known, 0).after
        #: ``(n, c)``: the steps since each covariate's latest value, or infinity.
        self.ages = np.nan_to_num(positions - last_known, nan=np.inf)

    def _faded(self, departures: Array, ages: Array | int) -> Array:
        halflife = self.settings.fading * self.settings.time_unit
        remaining_share = 0.5 ** (ages / halflife)
        return np.nan_to_num(departures) * remaining_share

    def forecasts(self, rows: Array) -> Array:
        """Forecast these rows' anomalies from the earlier ones."""
        departures = self._faded(self._departures[rows], self.ages[rows])
        return self._expected[rows] + departures

    def tried(self, rows: Array, age: int) -> tuple[Array, Array]:
        """Return the rows' anomalies, and their forecasts had the last ``age`` been missing."""
        origins = np.maximum(rows - age, 0)
        seasons = self.layout.seasons[rows]
        seasonal = self._seasonal.at(origins, seasons)
        latest = self._latest.after[origins]
        forecasts = _expected_from(seasonal, latest)
        forecasts += self._faded(self._departures[origins], age)

        anomalies = self.anomalies[rows]
        has_origin = (rows >= age)[:, None]
        is_known_at_origin = self.ages[origins] == 0
        is_comparable = has_origin & is_known_at_origin & ~np.isnan(anomalies)
        anomalies = np.where(is_comparable, anomalies, np.nan)
        return anomalies, forecasts * is_comparable


def _mean_squares(misses: Array, prior: Array | float, n_prior: float) -> Array:
    """Return each column's mean square, as if ``n_prior`` more rows had the square ``prior``."""
    n_known = (~np.isnan(misses)).sum(axis=0)
    squares = np.nansum(misses**2, axis=0)
    return (squares + n_prior * prior) / (n_known + n_prior)


def _measured(imputer: Imputer, rows: Array, age: int) -> tuple[Array, Array]:
    """Return the best share of the forecasts at one age, and the misses that it leaves."""
    anomalies, forecasts = imputer.tried(rows, age)
    products = np.nansum(anomalies * forecasts, axis=0)
    squares = (forecasts**2).sum(axis=0) + TINY
    share = np.clip(products / squares, 0, 1)
    return share, anomalies - share * forecasts


def _shocks(misses: Array, values: Array, is_factor: Array) -> Array:
    """Return standard normal points with the misses' correlation, and for a factor its codes."""
    rng = np.random.default_rng(0)
    n_members = 2 * _N_PAIRS
    levels = (np.arange(n_members) + 0.5) / n_members

    # Each column has the lower normal quantiles in an order and with signs of its own. The other
    # half of the points are their mirror images.
    lower_quantiles = ndtri(levels[:_N_PAIRS, None])
    half = np.tile(lower_quantiles, len(is_factor))
    half = rng.permuted(half, axis=0)
    signs = rng.choice([-1, 1], half.shape)
    half = half * signs
    root = np.linalg.cholesky(shrunk_correlation(misses))
    shocks = np.vstack([half, -half]) @ root.T
    shocks /= shocks.std(axis=0)

    shocks[:, is_factor] = 0
    has_codes = is_factor & any_observed(values.T)
    for j in np.flatnonzero(has_codes):
        codes = np.nanquantile(values[:, j], levels, method="lower")
        shocks[:, j] = rng.permutation(codes)
    return shocks


def _errors_by_age(imputer: Imputer, rows: Array, of_climate: Array) -> tuple[Array, Array]:
    """Return the shares and the standard deviations, ``(ages, c)``, at ages 1, 2, 4 and so on."""
    oldest = max(len(imputer.anomalies) / 3, 1)
    n_doublings = int(np.log2(oldest))
    shares = []
    squares = []
    for doubling in range(n_doublings + 1):
        share, misses = _measured(imputer, rows, 2**doubling)
        shares.append(share)
        squares.append(_mean_squares(misses, of_climate, 1))

    # Past the ages that training can show, its climate is itself uncertain.
    shares += [share, share]
    squares += [squares[-1], 2 * of_climate]
    rising_squares = np.maximum.accumulate(squares, axis=0)
    return np.array(shares), np.sqrt(rising_squares)


def _factors_by_season(misses: Array, seasons: Array, n_seasons: int, of_climate: Array) -> Array:
    """Return each season's root mean square miss over that of all seasons, ``(seasons, c)``."""
    of_all = _mean_squares(misses, of_climate, 1) + TINY
    squares = []
    for season in range(n_seasons):
        of_season = misses[seasons == season]
        squares.append(_mean_squares(of_season, of_all, _PRIOR_ROWS))
    variance_ratios = squares / of_all
    return np.sqrt(variance_ratios)


@stored("ImputationError")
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
    def of(cls, imputer: Imputer, codes: Array, is_factor: Array) -> "ImputationError":
        """Learn from the training rows. A factor's ``codes`` are as they were given."""
        rng = np.random.default_rng(0)
        rows = rng.permutation(len(codes))[:_MEASURED_ROWS]
        of_climate = _mean_squares(imputer.anomalies, 0, 1)
        shares, by_age = _errors_by_age(imputer, rows, of_climate)

        # The seasons' factors and the correlations are measured at an age of one time unit.
        age = round(imputer.settings.time_unit)
        _, misses = _measured(imputer, rows, age)
        layout = imputer.layout
        by_season = _factors_by_season(misses, layout.seasons[rows], layout.n_seasons, of_climate)
        return cls(
            shares=shares,
            by_age=by_age,
            by_season=by_season,
            shocks=_shocks(misses, codes, is_factor),
        )

    def only(self, kept: Array) -> "ImputationError":
        return ImputationError(*(table[:, kept] for table in self))

    def at(self, ages: Array, seasons: Array) -> tuple[Array, Array]:
        """Return the shares and the standard deviations, at ages ``(n, c)`` in seasons ``(n,)``."""
        places = np.log2(np.maximum(ages, 1))
        doublings = np.arange(len(self.by_age))
        shares = np.empty(ages.shape)
        by_age = np.empty(ages.shape)
        for j, own in enumerate(places.T):
            shares[:, j] = np.interp(own, doublings, self.shares[:, j])
            by_age[:, j] = np.interp(own, doublings, self.by_age[:, j])
        return shares, by_age * self.by_season[seasons]
