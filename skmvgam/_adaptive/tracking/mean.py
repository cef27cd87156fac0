"""Track the mean: the engine's correction, and the size of what that leaves at each lead."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.corrector import (
    Correction,
    Corrector,
    NormalEquations,
    folds_of,
    reach_for,
)
from skmvgam._adaptive.correction.regression import between_knots, knots_up_to, leads_around
from skmvgam._adaptive.correction.summaries import OriginPairs, Summaries
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._adaptive.tracking.window import Window
from skmvgam._utils.arrays import Array
from skmvgam._utils.ewma import Totals
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import floats, require, stored

# The regression's half-life, and the time after which its coefficients are solved again, in paces.
_MEMORY = 60
_PERIOD = 3
# A lead gets a knot to itself if this share of the rows have it.
_COMMON_LEAD = 0.3
# Each knot's errors within a day and across days are compared on this many rows. They differ if
# they are this many standard errors apart.
_COMPARED_ROWS = 2000
_CLEAR = 3
# So few rows cannot tell one lead from another, and give only the level of the errors.
_TOO_FEW_ROWS = 20


class Shifted(NamedTuple):
    """What to add to ``m`` means, and the factors on their spreads. Each is ``(m, d)``."""

    shifts: Array
    factors: Array


def _knots(leads: Array, pace: float, n_rows: int) -> Array:
    """A knot learns from the leads around it, unless those are knots too."""
    horizon = int(np.quantile(leads, 0.95))
    reach = reach_for(horizon, pace, n_rows)
    distinct, counts = np.unique(leads, return_counts=True)
    common = distinct[counts >= _COMMON_LEAD * len(leads)]
    own = np.clip(np.concatenate([common - 1, common, common + 1]), 1, reach)
    return np.union1d(knots_up_to(max(horizon, round(pace)), reach), own).astype(int)


def _believed(correction: Correction, summaries: Summaries, pairs: OriginPairs) -> Array:
    is_early = pairs.origins[:, None] < _TOO_FEW_ROWS
    return np.where(is_early, summaries.baseline(pairs.origins), correction.shift)


@stored("Shifts")
@dataclass(frozen=True, eq=False)
class MeanCorrection:
    """Updates change the last three fields alone."""

    corrector: Corrector
    #: Factors on a knot's usual miss, where the target is on a later day and on the origin's own.
    by_day: Annotated[Array, floats("knots", "two")]
    #: The size of the errors at the usual lead, which the model's own spread describes.
    usual_miss: Annotated[Array, floats("d")]
    #: The running means as they stood before the position ``start``, and the regression's sums.
    start: int
    totals: dict[str, Totals]
    learnt: NormalEquations

    def _check_stored(self) -> None:
        n_knots, d = self.corrector.usual_miss.shape
        require(self.by_day.shape == (n_knots, 2) and len(self.usual_miss) == d, "the sizes differ")
        require(min(self.by_day.min(), self.usual_miss.min()) > 0, "a size is not positive")

    @classmethod
    def fit(
        cls, summaries: Summaries, pairs: OriginPairs, scales: Array, final: int
    ) -> tuple[Self, Shifted]:
        """Learn from a history, and forecast ``pairs`` out of fold. ``scales`` are the model's.

        The rows from the position ``final`` on will be learnt from again, once they are settled.
        """
        pace = summaries.rhythm.pace
        n_rows, d = summaries.errors.shape
        start = summaries.start
        folds = folds_of(n_rows, pace)
        corrector, held_out, learnt = Corrector.fit(
            summaries, _knots(pairs.leads, pace, n_rows), folds, _MEMORY, _PERIOD, final
        )

        def forecast(pairs: OriginPairs) -> Array:
            correction = corrector.apply_each(
                held_out, folds[pairs.origins - start], summaries, pairs
            )
            return _believed(correction, summaries, pairs)

        known = np.flatnonzero(~np.isnan(summaries.errors).all(axis=1))
        rows = np.random.default_rng(0).permutation(known[known > 0])[:_COMPARED_ROWS]
        targets = start + rows
        by_day = []
        for leads in leads_around(corrector.knots, targets):
            tried = summaries.pairs(np.maximum(targets - leads, start), targets)
            misses = np.abs(summaries.errors[rows] - forecast(tried)) / scales[targets]
            misses /= corrector.growth(leads[:, None] + summaries.ages(tried.origins))
            by_day.append(_relative_sizes(misses, summaries.is_same_day(tried)))

        unscaled = cls(corrector, np.array(by_day), np.ones(d), 0, {}, learnt)
        misses = unscaled.factors(summaries, pairs)
        usual_miss = np.exp(np.log(misses).mean(axis=0))
        return replace(unscaled, usual_miss=usual_miss), Shifted(
            forecast(pairs), misses / usual_miss
        )

    def factors(self, summaries: Summaries, pairs: OriginPairs) -> Array:
        """Return how many times larger than at the usual lead the errors are, ``(m, d)``."""
        ages = summaries.ages(pairs.origins)
        leads = pairs.leads[:, None] + ages
        is_same_day = (summaries.is_same_day(pairs)[:, None] & (ages == 0)).astype(int)
        earlier, later, weight = between_knots(self.corrector.knots, leads)
        by_day = (1 - weight) * self.by_day[earlier, is_same_day]
        by_day += weight * self.by_day[later, is_same_day]
        return self.corrector.growth(leads) * by_day / self.usual_miss

    def _summaries(self, findings: Faults, window: Window, as_of: int) -> Summaries:
        ahead = window.ahead.take(window.rows(self.start, as_of))
        errors = findings.errors(self.start, as_of)
        return Summaries(errors, ahead, window.rhythm, self.start, self.totals)

    def _settled(
        self,
        findings: Faults,
        summaries: Summaries,
        periods: list[NormalEquations],
        first_open: int,
    ) -> Self:
        screen = findings.screen
        start = max(screen.first_needed(first_open, self.corrector.reach), self.start)
        learnt = self.corrector.learn_from(periods, summaries, first_open - screen.hindsight)
        return replace(self, start=start, totals=summaries.totals_before(start), learnt=learnt)

    def of_earlier_rows(self, findings: Faults, window: Window, pairs: OriginPairs) -> Shifted:
        """Forecast rows from before those that were fitted, and learn nothing from them."""
        frozen = replace(self, learnt=self.learnt._replace(end=window.end))
        return frozen.run(findings, window, pairs)[1]

    def settled(self, findings: Faults, window: Window, first_open: int) -> Self:
        """Learn for good from the rows that no origin from ``first_open`` on can read anew."""
        summaries = self._summaries(findings, window, as_of=window.end - 1)
        return self._settled(findings, summaries, [self.learnt], first_open)

    def run(self, findings: Faults, window: Window, pairs: OriginPairs) -> tuple[Self, Shifted]:
        """Forecast the errors, in their units. Rows are settled on the way, to keep memory flat."""
        shifted = Shifted(*np.empty((2, len(pairs.leads), len(self.usual_miss))))
        state = self
        epochs = findings.epochs(pairs.origins)
        for rows in epochs:
            stop_if_cancelled()
            these = pairs.take(rows)
            as_of = int(these.origins.max())
            summaries = state._summaries(findings, window, as_of)
            periods = self.corrector.periods(state.learnt, summaries, as_of + 1)
            correction = self.corrector.forecast_by_period(
                periods, summaries, these, these.origins + 1
            )
            shifted.shifts[rows] = _believed(correction, summaries, these)
            shifted.factors[rows] = self.factors(summaries, these)
            if rows is not epochs[-1] or len(periods) > 1:
                state = state._settled(findings, summaries, periods, min(as_of, window.first_open))
        return state, shifted

    @property
    def widest(self) -> Array:
        """The factors ``(d,)`` at the longest lead that was learnt."""
        return self.corrector.usual_miss.max(axis=0) / self.usual_miss


def _relative_sizes(misses: Array, is_same_day: Array) -> Array:
    """Return the mean of the misses ``(m, d)`` on a later day and on the same, over that of all.

    Both are one, unless they clearly differ.
    """
    is_known = ~np.isnan(misses)
    misses = np.nan_to_num(misses)
    totals = misses.sum(axis=0)
    relative = misses * is_known.sum(axis=0) / np.where(totals, totals, np.inf)
    groups = np.array([~is_same_day, is_same_day])
    sizes = (groups @ relative.sum(axis=1) + 1) / (groups @ is_known.sum(axis=1) + 1)
    standard_error = np.sqrt((1 / (groups.sum(axis=1) + 1)).sum())
    return sizes if np.ptp(np.log(sizes)) > _CLEAR * standard_error else np.ones(2)
