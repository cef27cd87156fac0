"""Fit the correction to a history of errors, and forecast that history out of fold."""

from typing import NamedTuple

import numpy as np

from skmvgam._adaptive.correction import regression
from skmvgam._adaptive.correction.corrector import (
    Correction,
    Corrector,
    NormalEquations,
    regression_rows,
)
from skmvgam._adaptive.correction.features import Features
from skmvgam._adaptive.correction.regression import RegressionSettings
from skmvgam._adaptive.correction.summaries import OriginPairs
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import stop_if_cancelled

# Training rows that are older than this many of the regression's half-lives are left out.
_HALFLIVES_KEPT = 4
# A knot is fitted to about this many rows of all series together, within these limits for each.
_ROWS_OF_ALL_SERIES = 120_000
_ROWS_OF_ONE_SERIES = (2000, 12_000)
#: The running means are not learnt from until they have run for this many time units.
WARM_UP = 5
# They start afresh this many time units before the rows that are kept.
_RUN_IN = 120
_N_FOLDS = 5
#: Most errors have faded after this many time units.
PERSISTENCE = 14
# Leads are learnt up to this many horizons, or as far as errors persist, within this share of the
# rows.
_REACH_HORIZONS = 3
_REACH_SHARE = 0.2


def _warm_up(n_rows: Array | int, time_unit: float) -> Array:
    """Return how many of a history's first rows serve only to start the running means."""
    return np.minimum(round(WARM_UP * time_unit), n_rows // 5)


def have_begun(is_known: Array, time_unit: float) -> Array:
    """Flag the rows ``(n, d)`` after each series' own warm-up, since one may begin late."""
    n_seen = np.cumsum(is_known, axis=0)
    return n_seen > _warm_up(n_seen[-1], time_unit)


def folds_of(n_rows: int, time_unit: float) -> Array:
    """Deal consecutive rows to the folds, in blocks that outlast most errors."""
    block_length = PERSISTENCE * time_unit
    n_blocks = max(round(n_rows / block_length), _N_FOLDS)
    blocks = np.arange(n_rows) * n_blocks // n_rows
    return blocks % _N_FOLDS


def reach_for(horizon: int, time_unit: float, n_rows: int) -> int:
    """Return the longest lead to learn from a history of ``n_rows``."""
    wanted = max(_REACH_HORIZONS * horizon, PERSISTENCE * time_unit)
    reach = min(wanted, _REACH_SHARE * n_rows)
    return max(int(reach), 1)


def first_live_row(first_needed: int, time_unit: float) -> int:
    """Return the position at which the running means start afresh, after a fit.

    The regression learns from errors that were made out of fold. The running means go on from the
    errors of the whole fit, since that makes the later forecasts.
    """
    return max(first_needed - round(_RUN_IN * time_unit), 0)


class HeldOutCorrection(NamedTuple):
    """The regression without each fold."""

    corrector: Corrector
    #: ``(folds, knots, d, p)``.
    coefficients: Array
    #: The fold of each row from the position ``start`` on.
    folds: Array
    start: int

    def forecast(self, features: Features, pairs: OriginPairs) -> Correction:
        """Forecast training errors, each without the fold of its origin."""
        folds = self.folds[pairs.origins - self.start]
        return self.corrector.apply_each(self.coefficients, folds, features, pairs)


class CorrectionFit:
    """The regression at each knot, fitted to all the rows and without each fold."""

    def __init__(
        self,
        features: Features,
        knots: Array,
        folds: Array,
        settings: RegressionSettings,
        final: int,
        most_rows: int = _ROWS_OF_ALL_SERIES,
    ) -> None:
        """``folds`` has each row's fold. Rows from the position ``final`` on may yet change."""
        self.features = features
        self._folds = folds
        self._settings = settings
        self._final = max(final, features.start)
        self._halflife = settings.halflife * features.time_unit
        n_warming = _warm_up(len(features.errors), features.time_unit)
        self._first_origin = features.start + int(n_warming)
        is_known = ~np.isnan(features.errors)
        self._has_begun = have_begun(is_known, features.time_unit)
        self._targets, share = self._chosen_targets(most_rows)

        fits = []
        products = []
        leads_by_knot = regression.leads_around(knots, self._targets)
        for knot, leads in zip(knots, leads_by_knot, strict=True):
            fit, final_products = self._fit_knot(knot, leads)
            fits.append(fit)
            products.append(final_products)

        coefficients = np.array([fit.coefficients for fit in fits])
        #: What the final rows teach.
        self.equations = NormalEquations(np.array(products), coefficients, self._final)
        self.corrector = Corrector(
            feature_set=features.feature_set,
            settings=settings,
            knots=knots,
            share=share,
            first_origin=self._first_origin,
            first_period=features.end,
            penalties=np.array([fit.penalty for fit in fits]),
            prior=np.array([fit.prior for fit in fits]),
            usual_miss=np.array([fit.usual_miss for fit in fits]),
            roughness=self._mean_roughness(),
        )
        held_out = np.stack([fit.held_out for fit in fits], axis=1)
        self.without_folds = HeldOutCorrection(
            corrector=self.corrector,
            coefficients=held_out,
            folds=folds,
            start=features.start,
        )

    def _chosen_targets(self, most_rows: int) -> tuple[Array, float]:
        """Return the positions to learn from, and their share of the recent ones."""
        features = self.features
        oldest_age = round(_HALFLIVES_KEPT * self._halflife)
        first = max(features.end - oldest_age, features.start)
        recent = np.arange(first, features.end)

        d = features.errors.shape[1]
        n_wanted = np.clip(most_rows / d, *_ROWS_OF_ONE_SERIES)
        share = min(float(n_wanted / len(recent)), 1.0)
        is_chosen = regression.thinned(recent, share)
        return recent[is_chosen], share

    def _fit_knot(self, knot: int, leads: Array) -> tuple[regression.KnotFit, Array]:
        """Return the fit at one knot, and the products of its final rows."""
        stop_if_cancelled()
        features = self.features
        targets = self._targets
        origins = targets - leads
        rows, is_known = regression_rows(features, origins, targets)

        origin_rows = np.maximum(origins - features.start, 0)
        has_begun = self._has_begun[origin_rows]
        is_after_warm_up = origins >= self._first_origin
        ages = features.end - targets
        folds = self._folds[targets - features.start]
        n_folds = self._folds.max() + 1
        data = regression.KnotRows(
            rows=rows,
            is_known=is_known & has_begun.T & is_after_warm_up,
            recency=0.5 ** (ages / self._halflife),
            folds=[np.flatnonzero(folds == k) for k in range(n_folds)],
            lead=knot,
        )
        fit = regression.fit_knot(data, features.priors(knot), self._settings)

        # The weights are put back to what they were at the first row that is not final.
        n_open = features.end - self._final
        growth = 2 ** (n_open / self._halflife)
        is_final = targets < self._final
        weights = fit.weights * is_final * growth
        return fit, regression.products_of(rows, weights)

    def _mean_roughness(self) -> Array:
        """Return the mean roughness ``(d,)`` at the targets, after each series' warm-up."""
        is_counted = self._has_begun[self._targets - self.features.start]
        roughness = self.features.roughness(self._targets)
        totals = (roughness * is_counted).sum(axis=0)
        counts = is_counted.sum(axis=0)
        return totals / np.maximum(counts, 1)

    def held_out(self, pairs: OriginPairs) -> Correction:
        return self.without_folds.forecast(self.features, pairs)
