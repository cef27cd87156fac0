"""Track the spread, by the sizes of the errors over the scales that the model gave them.

The factor on a spread is the slow mean of those sizes, so a lasting change is followed in full,
times powers of the ratios of quicker means to it.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.correction.summaries import OriginPairs, TimeScales, are_absurd
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._adaptive.tracking.window import Window
from skmvgam._solver.degrees_of_freedom import fit_degrees_of_freedom
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import Averager, RunningMean, SeasonIndex, Totals
from skmvgam._utils.schema import floats, require, stored

# Half-lives: of the slow mean and the quick ones in paces, and of the seasonal one in turns.
_SLOW = 14
_QUICK = (0.125, 0.5, 3.0)
_SEASONAL = 7
# The slow mean is drawn to the usual size as by this many rows, and the others to it.
_PRIOR_ROWS = 5
# No size counts for more than this many times the latest ones, nor for less than this in all.
_LARGEST = 4
_LEAST = 0.02
# The slowest of the quick means stands in for the slow one where its log differs by well over this.
# At a pace of fewer steps than the second number, chance calls for more.
_GREAT_CHANGE = 0.4
_STEADY_PACE = 12
# The powers are drawn to zero by this much curvature.
_RIDGE = 40.0
_N_STEPS = 12
# No error's square counts for more than this in the scale.
_MOST_SQUARE = 25.0
_FEWEST_FOR_TAILS = 500


def _drawn_to(prior: Array | float, n_rows: float, means: Array, weights: Array) -> Array:
    return (np.nan_to_num(means) * weights + n_rows * prior) / (weights + n_rows)


class RecentSizes:
    """The running means of the sizes ``(n, d)`` of consecutive rows, which are about one."""

    def __init__(
        self,
        sizes: Array,
        seasons: Array,
        rhythm: TimeScales,
        start: int,
        earlier: dict[str, Totals],
    ) -> None:
        pace = rhythm.pace
        self._start = start
        self._great_change = _GREAT_CHANGE * max(1, (_STEADY_PACE / pace) ** 0.5)
        self._average = Averager(len(sizes), earlier)
        sizes = np.where(are_absurd(sizes, self._average, pace), np.nan, sizes)
        typical = self._average("typical", np.log1p(sizes), _QUICK[-1] * pace).before
        #: The sizes as they count.
        self.sizes = np.clip(sizes, _LEAST, _LARGEST * np.fmax(np.expm1(typical), 1))
        self._halflives = np.array([*_QUICK, _SEASONAL]) * pace
        self._slow = self._average("slow", self.sizes, _SLOW * pace)
        self._quick = [self._average(f"quick {h}", self.sizes, h * pace) for h in _QUICK]
        turns = SeasonIndex(seasons, rhythm.n_seasons[0])
        self._seasonal = self._average("seasonal", self.sizes, _SEASONAL, turns)

    def totals_before(self, position: int) -> dict[str, Totals]:
        return self._average.totals_before(position - self._start)

    def at(self, pairs: OriginPairs) -> tuple[Array, Array]:
        """Return the slow means ``(m, d)``, and the others' log ratios to them, ``(m, d, p)``."""
        rows = pairs.origins - self._start

        def state(mean: RunningMean, seasons: Array) -> tuple[Array, Array]:
            turns = mean.turns.count(rows, seasons)
            return mean.means[turns, seasons], mean.weights[turns, seasons]

        slow = _drawn_to(1.0, _PRIOR_ROWS, *state(self._slow, 0 * rows))
        states = [state(mean, 0 * rows) for mean in self._quick]
        states.append(state(self._seasonal, pairs.targets.seasons[:, 0]))
        others = np.stack([_drawn_to(slow, _PRIOR_ROWS, *each) for each in states], axis=-1)
        # A great change of size is believed at once, though training may have had none.
        change = np.log(others[..., len(_QUICK) - 1] / slow)
        slow = slow * np.exp(change**5 / (change**4 + self._great_change**4))
        # A mean says less of a lead that is long beside its half-life.
        fading = self._halflives / (self._halflives + pairs.leads[:, None, None])
        own = np.log(others / slow[..., None]) * fading
        of_all = np.broadcast_to(own.mean(axis=1, keepdims=True), own.shape)
        return slow, np.concatenate([own, of_all], axis=-1)


def _powers(ratios: Array, sizes: Array) -> Array:
    """Fit the sizes as exponential variables, whose log mean is linear in the ratios."""
    design = np.column_stack([np.ones(len(sizes)), ratios])
    information = design.T @ design + _RIDGE * np.eye(design.shape[1])
    coefficients = np.zeros(design.shape[1])
    for _ in range(_N_STEPS):
        surprises = np.minimum(sizes * np.exp(-design @ coefficients), _LARGEST) - 1
        coefficients += np.linalg.solve(information, design.T @ surprises - _RIDGE * coefficients)
    return coefficients[1:]


def _likeliest_scales(scores: Array, df: float) -> Array:
    """Return each response's scale under a t, drawn to one as by one more row."""
    scales = np.ones(scores.shape[1])
    counts = 1 + (~np.isnan(scores)).sum(axis=0)
    for _ in range(3 * _N_STEPS):
        squares = np.minimum((scores / scales) ** 2, _MOST_SQUARE)
        weighted = np.nansum((df + 1) * squares / (df + squares), axis=0)
        scales *= np.sqrt((weighted + 1) / counts)
    return np.maximum(scales, _LEAST)


def _tail_df(scores: Array, df: float) -> float:
    """Margins often have heavier tails than the joint t says. Meet them halfway."""
    squares = (scores / _likeliest_scales(scores, df))[~np.isnan(scores)] ** 2
    if len(squares) < _FEWEST_FOR_TAILS:
        return df
    ones = np.ones(len(squares))
    of_margins, _ = fit_degrees_of_freedom(squares, ones.astype(int), ones)
    return 2 / (1 / df + 1 / of_margins)


def usual_sizes(scores: Array) -> Array:
    """Return the mean size of each response's scores, which no absurd one moves."""
    sizes = np.nan_to_num(np.abs(scores))
    counts = (~np.isnan(scores)).sum(axis=0)
    return (np.minimum(sizes, _LARGEST).sum(axis=0) + 1) / (counts + 1)


@stored("Widths")
@dataclass(frozen=True, eq=False)
class SpreadCorrection:
    """How `RecentSizes` make the factors on the spreads."""

    usual_sizes: Annotated[Array, floats("d")]
    powers: Annotated[Array, floats("p")]
    scales: Annotated[Array, floats("d")]
    #: The degrees of freedom, for a law whose tails are free.
    df: float
    #: The running means as they stood before the position ``start``.
    start: int = 0
    totals: dict[str, Totals] = field(default_factory=dict)

    def _check_stored(self) -> None:
        require(len(self.powers) == 2 * (len(_QUICK) + 1), "a power is missing")
        sizes = [self.usual_sizes.min(), self.scales.min(), self.df - 2]
        require(min(sizes) > 0, "a size is out of range")

    @classmethod
    def fit(
        cls,
        usual: Array,
        slow: Array,
        ratios: Array,
        scores: Array,
        df: float,
        has_free_tails: bool,
    ) -> Self:
        """Learn from the ``scores`` of some rows, and what `RecentSizes.at` knew of those."""
        is_known = ~np.isnan(scores)
        powers = _powers(ratios[is_known], (np.abs(scores) / usual / slow)[is_known])
        left = scores / (slow * np.exp(ratios @ powers))
        df = _tail_df(left, df) if has_free_tails else df
        return cls(usual, powers, _likeliest_scales(left, df), df)

    def factors(self, slow: Array, ratios: Array) -> Array:
        return self.scales * slow * np.exp(ratios @ self.powers)

    def _sizes(self, findings: Faults, window: Window, as_of: int) -> RecentSizes:
        rows = window.rows(self.start, as_of)
        is_spoilt = findings.spoilt(self.start, as_of, window.cells.origins[rows])
        sizes = np.where(is_spoilt, np.nan, np.abs(window.cells.scores[rows]) / self.usual_sizes)
        seasons = window.ahead.seasons[rows, 0]
        return RecentSizes(sizes, seasons, window.rhythm, self.start, self.totals)

    def _settled(self, findings: Faults, sizes: RecentSizes, first_open: int) -> Self:
        start = max(first_open - findings.screen.hindsight, self.start)
        return replace(self, start=start, totals=sizes.totals_before(start))

    def settled(self, findings: Faults, window: Window, first_open: int) -> Self:
        """Take in for good the rows that no origin from ``first_open`` on can read anew."""
        return self._settled(findings, self._sizes(findings, window, window.end - 1), first_open)

    def run(self, findings: Faults, window: Window, pairs: OriginPairs) -> tuple[Self, Array]:
        """Return the factors ``(m, d)``. Rows are settled on the way, to keep memory flat."""
        factors = np.empty((len(pairs.leads), len(self.scales)))
        state = self
        for rows in findings.epochs(pairs.origins):
            as_of = int(pairs.origins[rows].max())
            sizes = state._sizes(findings, window, as_of)
            factors[rows] = self.factors(*sizes.at(pairs.take(rows)))
            state = state._settled(findings, sizes, min(as_of, window.first_open))
        return state, factors
