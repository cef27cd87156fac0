"""Forecast the next errors and their sizes, as a pure function of a fit and of the rows so far.

A row's weight depends on its age, and on coefficients that change only at fixed positions. So the
products of any consecutive rows can be added at any time, and those that may yet be corrected can
be left out of what is kept. A *position* numbers a row from the start of the history.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction import regression
from skmvgam._adaptive.correction.features import Features, FeatureSet
from skmvgam._adaptive.correction.regression import RegressionSettings
from skmvgam._adaptive.correction.summaries import OriginPairs, Sizes
from skmvgam._utils.arrays import Array, any_observed, grouped, rejoined, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import Shape, floats, require, stored


class Correction(NamedTuple):
    """For ``m`` pairs of an origin and a target, what is expected of ``d`` series' errors."""

    shift: Array  # (m, d)
    #: ``(m, d)``: the size of what the shift leaves, up to a factor for each series.
    scale: Array
    sizes: Sizes
    #: ``(m, d)``: the part of the shift that comes from observed covariates.
    of_nowcasts: Array


@stored("NormalEquations")
class NormalEquations(NamedTuple):
    """The regression's products of all the rows before the position ``end``, weighted by age."""

    products: Annotated[Array, floats("knots", "d", "columns", "columns")]
    #: The coefficients as they stood at the start of the period that ``end`` is in.
    coefficients: Annotated[Array, floats("knots", "d", "p")]
    end: int


#: Equations that have been worked out already, in order of their ends.
Known = Sequence[NormalEquations]


def _latest_of(known: Known, equations: NormalEquations, end: int) -> NormalEquations:
    """Return those from which the fewest rows are left to add, before ``end``."""
    for each in reversed(known):
        if equations.end < each.end <= end:
            return each
    return equations


def regression_rows(features: Features, origins: Array, targets: Array) -> tuple[Array, Array]:
    """Return the regression's rows ``(d, m, p + 1)``, and flags for those to learn from."""
    origins = np.maximum(origins, features.start)
    at_origins = features.errors[origins - features.start]
    at_targets = features.errors[targets - features.start]
    responses = at_targets - features.baseline(origins)
    is_known = ~np.isnan(responses + at_origins)
    responses[~is_known] = 0

    pairs = features.pairs(origins, targets)
    # As in weighted least squares, a row counts for less where errors are expected to be large.
    factors = 1 / features.expected_size(pairs).T
    rows = np.empty((*factors.shape, features.n_columns + 1))
    design = features.matrix(pairs).swapaxes(0, 1)
    np.multiply(design, factors[..., None], out=rows[..., :-1])
    rows[..., -1] = responses.T * factors
    return rows, is_known.T


@stored("Corrector")
@dataclass(frozen=True, eq=False)
class Corrector:
    """The part of the regression that updates leave as it is."""

    feature_set: FeatureSet
    settings: RegressionSettings
    knots: Annotated[Array, Shape("i", ("knots",))]
    #: The share of the rows that is learnt from, and the position of the first origin that is.
    share: float
    first_origin: int
    #: The position after the training rows, at which the first period starts.
    first_period: int
    #: The strength of the pull on the coefficients, and what it is toward.
    penalties: Annotated[Array, floats("knots")]
    prior: Annotated[Array, floats("knots", "p")]
    #: The mean absolute residual in training, out of fold.
    usual_miss: Annotated[Array, floats("knots", "d")]
    #: The mean of `Summaries.roughness` in training.
    roughness: Annotated[Array, floats("d")]

    def _check_stored(self) -> None:
        gaps = np.diff(self.knots, prepend=0)
        require(len(gaps) and gaps.min() > 0, "knots repeat")
        require(self.penalties.min() > 0, "a penalty is not positive")
        require(self.usual_miss.min() > 0, "a size is not positive")

    @property
    def reach(self) -> int:
        """The longest lead that is learnt from."""
        return int(self.knots[-1])

    @property
    def time_unit(self) -> float:
        return self.feature_set.scales.time_unit

    def _decay(self, ages: Array | int) -> Array:
        halflife = self.settings.halflife * self.time_unit
        return np.asarray(0.5 ** (ages / halflife))

    def solved(self, equations: NormalEquations) -> Array:
        """Return the coefficients ``(knots, d, p)``."""
        return regression.coefficients_of(
            products=equations.products,
            penalties=self.penalties,
            prior=self.prior,
            settings=self.settings,
        )

    def periods(
        self, equations: NormalEquations, features: Features, end: int, known: Known = ()
    ) -> list[NormalEquations]:
        """Return ``equations``, and those at the start of each later period up to ``end``."""
        length = max(round(self.settings.period * self.time_unit), 1)
        elapsed = equations.end - self.first_period
        n_begun = max(elapsed // length + 1, 1)
        next_start = self.first_period + n_begun * length

        periods = [equations]
        for start in range(next_start, end + 1, length):
            latest = _latest_of(known, periods[-1], start)
            if latest.end < start:
                latest = self._with_rows(latest, features, start)
                coefficients = self.solved(latest)
                latest = latest._replace(coefficients=coefficients)
            periods.append(latest)
        return periods

    def learn(
        self, equations: NormalEquations, features: Features, end: int, known: Known = ()
    ) -> NormalEquations:
        """Add the rows before the position ``end``."""
        nearest = _latest_of(known, equations, end)
        last_period = self.periods(nearest, features, end)[-1]
        return self._with_rows(last_period, features, end)

    def _with_rows(
        self, equations: NormalEquations, features: Features, end: int
    ) -> NormalEquations:
        """As `learn`, for rows that are all in one period."""
        if end <= equations.end:
            return equations
        positions = np.arange(equations.end, end)
        has_outcome = any_observed(features.errors[positions - features.start])
        is_chosen = regression.thinned(positions, self.share)
        positions = positions[has_outcome & is_chosen]

        coefficients = equations.coefficients
        elapsed = end - equations.end
        products = equations.products * self._decay(elapsed)
        for block in row_blocks(len(positions), width=coefficients.size):
            stop_if_cancelled()
            targets = positions[block]
            rows, is_known = self._rows_by_knot(features, targets)
            residuals = regression.residuals_of(rows, coefficients)
            weights = regression.robust_weights(residuals, self.usual_miss)
            recency = self._decay(end - targets)
            weights *= is_known * recency
            products += regression.products_of(rows, weights)
        return NormalEquations(products, coefficients, end)

    def _rows_by_knot(self, features: Features, targets: Array) -> tuple[Array, Array]:
        """Return `regression_rows` for all the knots, ``(knots, d, m, p + 1)``."""
        n_knots, d = self.usual_miss.shape
        leads = regression.leads_around(self.knots, targets)
        origins = (targets - leads).ravel()
        repeated_targets = np.tile(targets, n_knots)
        rows, is_known = regression_rows(features, origins, repeated_targets)
        is_after_warm_up = origins >= self.first_origin
        is_known = is_known & is_after_warm_up

        shape = (d, n_knots, len(targets))
        rows = rows.reshape(*shape, -1).swapaxes(0, 1)
        is_known = is_known.reshape(shape).swapaxes(0, 1)
        return rows, is_known

    def growth(self, leads: Array) -> Array:
        """Return the usual miss at leads ``(m, d)``. Beyond the knots it grows as before."""
        # A longer lead is never taken to have a smaller miss.
        rising_miss = np.maximum.accumulate(self.usual_miss, axis=0)
        log_miss = np.log(rising_miss)
        series = np.arange(leads.shape[1])
        within = regression.at_leads(log_miss, self.knots, leads, series)

        # The exponent is 0 for errors that return to their level, and 1/2 for a random walk.
        middle = (len(self.knots) - 1) // 2
        log_span = np.log(self.reach / self.knots[middle])
        rise = log_miss[-1] - log_miss[middle]
        exponent = rise / log_span if log_span else 0.5
        exponent = np.clip(exponent, self.settings.least_growth, 1)
        beyond = np.maximum(leads / self.reach, 1) ** exponent
        return np.exp(within) * beyond

    def _scales(self, features: Features, origins: Array, leads: Array) -> Array:
        """Return the errors' size at leads ``(m, d)``, relative to `Summaries.usual_size`."""
        # The usual size is half of changes and half of deviations. Changes decide the first leads,
        # and deviations the later ones, which matters once their ratio is no longer as in training.
        balanced = self.settings.balanced_lead
        share_of_changes = balanced / (balanced + leads)
        roughness = features.roughness(origins) - self.roughness
        log_factors = roughness * (share_of_changes - 0.5)
        return np.exp(log_factors) * self.growth(leads)

    def apply(self, coefficients: Array, features: Features, pairs: OriginPairs) -> Correction:
        """Forecast the errors with ``coefficients``, ``(knots, d, p)``."""
        _, d, p = coefficients.shape
        # A series that has fallen silent is forecast from its own latest outcome.
        leads = pairs.leads[:, None] + features.ages(pairs.origins)
        added = np.zeros(leads.shape)
        of_nowcasts = np.zeros(leads.shape)
        series = np.arange(d)
        for block in row_blocks(len(leads), width=d * p):
            terms = regression.at_leads(coefficients, self.knots, leads[block], series)
            terms *= features.matrix(pairs.take(block))
            added[block] = terms.sum(axis=-1)
            nowcast_terms = terms[..., features.is_nowcast]
            of_nowcasts[block] = nowcast_terms.sum(axis=-1)
        is_too_early = pairs.origins < self.settings.first_trusted
        added[is_too_early] = 0

        sizes = features.sizes(pairs)
        return Correction(
            shift=features.baseline(pairs.origins) + added,
            scale=sizes.usual * self._scales(features, pairs.origins, leads),
            sizes=sizes,
            of_nowcasts=of_nowcasts,
        )

    def apply_each(
        self,
        coefficients: Sequence[Array] | Array,
        chosen: Array,
        features: Features,
        pairs: OriginPairs,
    ) -> Correction:
        """As `apply`, where ``chosen`` says which of the coefficients serve each pair."""
        groups = grouped(chosen)
        parts = []
        for group in groups:
            choice = chosen[group[0]]
            own_pairs = pairs.take(group)
            correction = self.apply(coefficients[choice], features, own_pairs)
            parts.append(correction)
        return rejoined(parts, groups)
