"""Track the spread, by the sizes of the errors over the scales that the model gave them.

The factor on a spread is the slow mean of those sizes, so a lasting change is followed in full,
times powers of the ratios of quicker means to it.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.summaries import OriginPairs, SummarySettings
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._adaptive.tracking.window import Window
from skmvgam._solver.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import AllTotals, Averager, RunningMean, SeasonIndex
from skmvgam._utils.schema import floats, require, stored

# The powers are drawn to zero by this much curvature.
_RIDGE = 40.0
_N_STEPS = 12
# No error's square counts for more than this in the scale.
_MOST_SQUARE = 25.0
_FEWEST_FOR_TAILS = 500


@stored("SpreadSettings")
class SpreadSettings(NamedTuple):
    #: These say which errors are absurd.
    summaries: SummarySettings
    #: Half-lives: of the slow mean and the quick ones in time units, of the seasonal one in turns.
    slow: float = 14.0
    quick: tuple[float, ...] = (0.125, 0.5, 3.0)
    seasonal: float = 7.0
    #: The slow mean is drawn to the usual size as by this many rows, and the others to it.
    prior_rows: float = 5.0
    #: No size counts for more than this many times the latest ones, nor for less than this in all.
    largest: float = 4.0
    least: float = 0.02
    #: The last quick mean stands in for the slow one where its log differs by well over this.
    great_change: float = 0.4
    #: With a time unit of fewer steps than this, chance calls for more.
    steady_unit: float = 12.0


class RecentSizes:
    """The running means of the sizes ``(n, d)`` of a window's rows, which are about one."""

    def __init__(
        self,
        sizes: Array,
        window: Window,
        start: int,
        settings: SpreadSettings,
        earlier: AllTotals | None = None,
    ) -> None:
        """The sizes are those of the rows from the position ``start``."""
        self._start = start
        self._settings = settings
        unit = window.scales.time_unit
        self._time_unit = unit

        first_row = start - window.start
        end_row = first_row + len(sizes)
        seasons = window.ahead.seasons[first_row:end_row, 0]
        cycle = SeasonIndex(seasons, window.scales.n_seasons[0])
        average = Averager(len(sizes), earlier, [cycle])
        self._average = average

        # Absurd sizes are left out, and the others are capped by the latest ones.
        is_absurd = settings.summaries.absurdity(sizes, average, unit) > 0
        sizes = np.where(is_absurd, np.nan, sizes)
        typical_halflife = settings.quick[-1] * unit
        log_typical = average("sound log sizes", np.log1p(sizes), typical_halflife)
        typical = np.expm1(log_typical.before)
        largest = settings.largest * np.fmax(typical, 1)
        sizes = np.clip(sizes, settings.least, largest)

        self._slow = average("sizes", sizes, settings.slow * unit)
        self._quick = [average("sizes", sizes, each * unit) for each in settings.quick]
        self._seasonal = average("sizes", sizes, settings.seasonal, cycle=0)

    def totals_before(self, position: int) -> AllTotals:
        return self._average.totals_before(position - self._start)

    def _shrunk(
        self, mean: RunningMean, origins: Array, seasons: Array | int, prior: Array | float
    ) -> Array:
        """Return a running mean at the origins, drawn toward a prior."""
        rows = origins - self._start
        turns = mean.layout.count(rows, np.asarray(seasons))
        weights = mean.weights[turns, seasons]
        means = np.nan_to_num(mean.means[turns, seasons])
        sums = means * weights
        n_prior = self._settings.prior_rows
        return (sums + n_prior * prior) / (weights + n_prior)

    def at(self, pairs: OriginPairs) -> tuple[Array, Array]:
        """Return the slow means ``(m, d)``, and the others' log ratios to them, ``(m, d, p)``."""
        settings = self._settings
        origins = pairs.origins
        slow = self._shrunk(self._slow, origins, 0, prior=1.0)
        quick = [self._shrunk(mean, origins, 0, slow) for mean in self._quick]
        seasons = pairs.targets.seasons[:, 0]
        seasonal = self._shrunk(self._seasonal, origins, seasons, slow)

        # A great change of size is believed at once, though training may have had none.
        by_chance = np.sqrt(settings.steady_unit / self._time_unit)
        great = settings.great_change * max(1, by_chance)
        change = np.log(quick[-1] / slow)
        believed_change = change**5 / (change**4 + great**4)
        slow = slow * np.exp(believed_change)

        # A mean says less of a lead that is long beside its half-life.
        halflives = np.append(settings.quick, settings.seasonal) * self._time_unit
        leads = pairs.leads[:, None, None]
        fading = halflives / (halflives + leads)
        own = np.dstack([*quick, seasonal]) / slow[..., None]
        own = np.log(own) * fading
        mean_over_series = own.mean(axis=1, keepdims=True)
        of_all = np.broadcast_to(mean_over_series, own.shape)
        return slow, np.dstack([own, of_all])


def _powers(ratios: Array, sizes: Array, largest: float) -> Array:
    """Fit the sizes as exponential variables, whose log mean is linear in the ratios."""
    intercept = np.ones(len(sizes))
    design = np.column_stack([intercept, ratios])
    n_columns = design.shape[1]

    # Fisher scoring. The information does not depend on the coefficients.
    penalty = _RIDGE * np.eye(n_columns)
    information = design.T @ design + penalty
    coefficients = np.zeros(n_columns)
    for _ in range(_N_STEPS):
        rates = np.exp(-design @ coefficients)
        relative = np.minimum(sizes * rates, largest)
        gradient = design.T @ (relative - 1) - _RIDGE * coefficients
        coefficients += np.linalg.solve(information, gradient)
    return coefficients[1:]


def _likeliest_scales(scores: Array, df: float, least: float) -> Array:
    """Return each response's scale under a t, drawn to one as by one more row."""
    scales = np.ones(scores.shape[1])
    is_known = ~np.isnan(scores)
    counts = 1 + is_known.sum(axis=0)
    for _ in range(3 * _N_STEPS):
        standardised = scores / scales
        squares = np.minimum(standardised**2, _MOST_SQUARE)
        # A step of EM, in which a square has the weight (df + 1) / (df + square).
        weighted = (df + 1) * squares / (df + squares)
        totals = np.nansum(weighted, axis=0)
        scales *= np.sqrt((totals + 1) / counts)
    return np.maximum(scales, least)


def _tail_df(scores: Array, df: float) -> float:
    """Margins often have heavier tails than the joint t says. Meet them halfway."""
    squares = scores[~np.isnan(scores)] ** 2
    if len(squares) < _FEWEST_FOR_TAILS:
        return df
    ones = np.ones(len(squares))
    of_margins, _ = fit_degrees_of_freedom(squares, ones.astype(int), ones)
    return 2 / (1 / df + 1 / of_margins)


def usual_sizes(scores: Array, settings: SpreadSettings) -> Array:
    """Return the mean size of each response's scores, which no absurd one moves."""
    sizes = np.minimum(np.abs(scores), settings.largest)
    totals = np.nansum(sizes, axis=0)
    is_known = ~np.isnan(scores)
    counts = is_known.sum(axis=0)
    return (totals + 1) / (counts + 1)


@stored("SpreadCorrection")
@dataclass(frozen=True, eq=False)
class SpreadCorrection:
    """How `RecentSizes` make the factors on the spreads."""

    settings: SpreadSettings
    usual_sizes: Annotated[Array, floats("d")]
    #: Of each quick mean and the seasonal one: first a series' own, then the mean over all series.
    powers: Annotated[Array, floats("p")]
    scales: Annotated[Array, floats("d")]
    #: The degrees of freedom, for a law whose tails are free.
    df: float
    #: The running means as they stood before the position ``start``.
    start: int = 0
    totals: AllTotals | None = None

    def _check_stored(self) -> None:
        n_means = len(self.settings.quick) + 1
        require(len(self.powers) == 2 * n_means, "a power is missing")
        require(self.totals, "the running means are missing")
        sizes = [self.usual_sizes.min(), self.scales.min(), self.df - 2]
        require(min(sizes) > 0, "a size is out of range")

    @classmethod
    def fit(
        cls,
        settings: SpreadSettings,
        usual: Array,
        recent: tuple[Array, Array],
        scores: Array,
        df: float,
        has_free_tails: bool,
    ) -> Self:
        """Learn from the ``scores`` of some rows, and what `RecentSizes.at` knew of those."""
        slow, ratios = recent
        is_known = ~np.isnan(scores)
        sizes = np.abs(scores) / usual / slow
        powers = _powers(ratios[is_known], sizes[is_known], settings.largest)

        factors = slow * np.exp(ratios @ powers)
        left = scores / factors
        if has_free_tails:
            pilot_scales = _likeliest_scales(left, df, settings.least)
            df = _tail_df(left / pilot_scales, df)
        return cls(
            settings=settings,
            usual_sizes=usual,
            powers=powers,
            scales=_likeliest_scales(left, df, settings.least),
            df=df,
        )

    def factors(self, slow: Array, ratios: Array) -> Array:
        return self.scales * slow * np.exp(ratios @ self.powers)

    def _sizes(self, faults: Faults, window: Window, as_of: int) -> RecentSizes:
        """Return the running means of the sizes up to ``as_of``, without those spoilt by faults."""
        rows = window.rows(self.start, as_of)
        cells = window.cells.take(rows)
        sizes = np.abs(cells.scores) / self.usual_sizes

        positions = np.arange(self.start, as_of + 1)
        is_spoilt = faults.spoilt(cells.origins, positions, as_of)
        sizes[is_spoilt] = np.nan
        return RecentSizes(
            sizes=sizes,
            window=window,
            start=self.start,
            settings=self.settings,
            earlier=self.totals,
        )

    def _settled(self, faults: Faults, sizes: RecentSizes, first_open: int) -> Self:
        final = first_open - faults.screen.hindsight
        start = max(final, self.start)
        totals = sizes.totals_before(start)
        return replace(self, start=start, totals=totals)

    def settled(self, faults: Faults, window: Window) -> Self:
        """Take in for good the rows that no later origin can read anew."""
        sizes = self._sizes(faults, window, as_of=window.end - 1)
        return self._settled(faults, sizes, window.first_open)

    def run(self, faults: Faults, window: Window, pairs: OriginPairs) -> tuple[Self, Array]:
        """Return the factors ``(m, d)``. Rows are settled on the way, to keep memory flat."""
        shape = (len(pairs.leads), len(self.scales))
        factors = np.empty(shape)
        state = self
        for rows in faults.segments(pairs.origins):
            own = pairs.take(rows)
            as_of = int(own.origins.max())
            sizes = state._sizes(faults, window, as_of)
            slow, ratios = sizes.at(own)
            factors[rows] = self.factors(slow, ratios)

            first_open = min(as_of, window.first_open)
            state = state._settled(faults, sizes, first_open)
        return state, factors
