"""Track the mean: the engine's correction, and the size of what that leaves at each lead."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.corrector import Corrector
from skmvgam._adaptive.correction.features import Features
from skmvgam._adaptive.correction.regression import (
    RegressionSettings,
    at_leads,
    knots_up_to,
    leads_around,
)
from skmvgam._adaptive.correction.state import (
    CorrectionState,
    OnlineCorrection,
    Segment,
    TargetMeans,
)
from skmvgam._adaptive.correction.summaries import OriginPairs
from skmvgam._adaptive.correction.training import CorrectionFit, folds_of, reach_for
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._adaptive.tracking.window import Window
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored

# Every row is an origin, so the coefficients are solved only once in a period. Fewer rows than the
# first that is trusted cannot tell one lead from another.
_REGRESSION = RegressionSettings(
    halflife=60.0,
    period=3.0,
    solves_each_origin=False,
    first_trusted=20,
    least_square=1e-9,
)
# A lead gets a knot to itself if this share of the rows have it.
_COMMON_LEAD = 0.3
# Each knot's errors within a day and across days are compared on this many rows. They differ if
# they are this many standard errors apart.
_COMPARED_ROWS = 2000
_CLEAR = 3


class TrackedMeans(NamedTuple):
    """The corrected means of ``n`` rows. Each array is ``(n, d)``."""

    centres: Array
    #: The factors on the spreads: for the lead, and for any break.
    by_lead: Array
    gains: Array


def _knots(leads: Array, time_unit: float, n_rows: int) -> Array:
    """A knot learns from the leads around it, unless those are knots too."""
    horizon = int(np.quantile(leads, 0.95))
    reach = reach_for(horizon, time_unit, n_rows)
    last_near_lead = max(horizon, round(time_unit))
    spaced = knots_up_to(last_near_lead, reach)

    distinct, counts = np.unique(leads, return_counts=True)
    is_common = counts >= _COMMON_LEAD * len(leads)
    common = distinct[is_common]
    with_neighbours = common[:, None] + [-1, 0, 1]
    around = np.clip(with_neighbours, 1, reach)
    return np.union1d(spaced, around).astype(int)


def fit_correction(features: Features, leads: Array, final: int) -> CorrectionFit:
    """Fit the engine for forecasts with these leads. Rows from ``final`` on may yet change."""
    n_rows = len(features.errors)
    knots = _knots(leads, features.time_unit, n_rows)
    folds = folds_of(n_rows, features.time_unit)
    return CorrectionFit(
        features=features,
        knots=knots,
        folds=folds,
        settings=_REGRESSION,
        final=final,
    )


def _relative_sizes(misses: Array, is_same_day: Array) -> Array:
    """Return the mean of the misses ``(m, d)`` on a later day and on the same, over that of all.

    Both are one, unless they clearly differ.
    """
    is_known = ~np.isnan(misses)
    misses = np.nan_to_num(misses)
    totals = misses.sum(axis=0)
    totals = np.where(totals, totals, np.inf)
    # Each series' misses are taken over their own mean.
    relative = misses * is_known.sum(axis=0) / totals

    # Each group is drawn to one as by one more miss.
    groups = np.array([~is_same_day, is_same_day])
    counts = groups @ is_known.sum(axis=1)
    sums = groups @ relative.sum(axis=1)
    sizes = (sums + 1) / (counts + 1)

    n_rows = groups.sum(axis=1)
    variances = 1 / (n_rows + 1)
    standard_error = np.sqrt(variances.sum())
    log_ratio = np.ptp(np.log(sizes))
    if log_ratio > _CLEAR * standard_error:
        return sizes
    return np.ones(2)


def _sizes_by_day(fit: CorrectionFit, scales: Array) -> Array:
    """Return `MeanCorrection.by_day`, given the model's own scales at each position."""
    features = fit.features
    known = np.flatnonzero(any_observed(features.errors))
    # The first row has no origin before it.
    candidates = known[known > 0]
    rng = np.random.default_rng(0)
    rows = rng.permutation(candidates)[:_COMPARED_ROWS]
    targets = features.start + rows

    by_day = []
    for leads in leads_around(fit.corrector.knots, targets):
        origins = np.maximum(targets - leads, features.start)
        pairs = features.pairs(origins, targets)
        shifts = fit.held_out(pairs).shift
        misses = np.abs(features.errors[rows] - shifts)

        own_leads = leads[:, None] + features.ages(origins)
        growth = fit.corrector.growth(own_leads)
        relative = misses / scales[targets] / growth
        sizes = _relative_sizes(relative, features.is_same_day(pairs))
        by_day.append(sizes)
    return np.array(by_day)


@stored("MeanCorrection")
@dataclass(frozen=True, eq=False)
class MeanCorrection:
    """Updates change only its state."""

    corrector: Corrector
    #: Factors on a knot's usual miss, where the target is on a later day and on the origin's own.
    by_day: Annotated[Array, floats("knots", "two")]
    #: The size of the errors at the usual lead, which the model's own spread describes.
    usual_miss: Annotated[Array, floats("d")]
    state: CorrectionState

    def _check_stored(self) -> None:
        n_knots, d = self.corrector.usual_miss.shape
        require(self.by_day.shape == (n_knots, 2), "the knots differ")
        require(len(self.usual_miss) == d, "the series differ")
        least_size = min(self.by_day.min(), self.usual_miss.min())
        require(least_size > 0, "a size is not positive")
        self.state.check_fits(self.corrector)

    @classmethod
    def of(cls, fit: CorrectionFit, pairs: OriginPairs, scales: Array) -> Self:
        """``pairs`` are the training rows' forecasts, and ``scales`` the model's own."""
        unscaled = cls(
            corrector=fit.corrector,
            by_day=_sizes_by_day(fit, scales),
            usual_miss=np.ones(scales.shape[1]),
            state=CorrectionState(0, None, fit.equations),
        )
        misses = unscaled.factors(fit.features, pairs)
        geometric_means = np.exp(np.log(misses).mean(axis=0))
        return replace(unscaled, usual_miss=geometric_means)

    @property
    def widest(self) -> Array:
        """The factors ``(d,)`` at the longest lead that was learnt."""
        return self.corrector.usual_miss.max(axis=0) / self.usual_miss

    def factors(self, features: Features, pairs: OriginPairs) -> Array:
        """Return how many times larger than at the usual lead the errors are, ``(m, d)``."""
        ages = features.ages(pairs.origins)
        leads = pairs.leads[:, None] + ages
        is_up_to_date = ages == 0
        is_same_day = features.is_same_day(pairs)[:, None] & is_up_to_date
        columns = is_same_day.astype(int)
        by_day = at_leads(self.by_day, self.corrector.knots, leads, columns)
        return self.corrector.growth(leads) * by_day / self.usual_miss

    def _online(self, faults: Faults, window: Window) -> OnlineCorrection:
        first_open = partial(min, window.first_open)
        return OnlineCorrection(self.corrector, faults, window.ahead, first_open)

    def of_earlier_rows(
        self, faults: Faults, window: Window, pairs: OriginPairs
    ) -> tuple[Array, Array]:
        """Return the shifts and the factors of rows from before those that were fitted."""
        # With the equations put at the last row, nothing is learnt from these.
        equations = self.state.equations._replace(end=window.end)
        state = self.state._replace(equations=equations)
        online = self._online(faults, window)

        shape = (len(pairs.leads), len(self.usual_miss))
        shifts = np.empty(shape)
        factors = np.empty(shape)
        for rows, segment in online.segments(state, pairs.origins):
            own = pairs.take(rows)
            shifts[rows] = segment.correction(own).shift
            factors[rows] = self.factors(segment.features, own)
        return shifts, factors

    def run(
        self, faults: Faults, window: Window, pairs: OriginPairs, means: Array
    ) -> tuple[TrackedMeans, Segment]:
        """Correct the means. The second result is where that leaves off."""
        targets = TargetMeans(pairs, means, inflation=np.ones(means.shape))
        online = self._online(faults, window)

        made = TrackedMeans(
            centres=np.empty(means.shape),
            by_lead=np.empty(means.shape),
            gains=np.empty(means.shape),
        )
        for rows, segment in online.segments(self.state, pairs.origins):
            own = targets.take(rows)
            corrected = segment.forecast(own)
            made.centres[rows] = corrected.centres
            made.by_lead[rows] = self.factors(segment.features, own.pairs)
            made.gains[rows] = corrected.gains
        return made, segment

    def settled(self, faults: Faults, window: Window) -> Self:
        """Learn for good from the rows that no later origin can read anew."""
        online = self._online(faults, window)
        segment = Segment(online, self.state, as_of=window.end - 1)
        return replace(self, state=segment.settled())
