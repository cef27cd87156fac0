"""Forecast the next errors and their sizes, as a pure function of a fit and of the rows so far.

A row's weight depends on its age, and on coefficients that change only at fixed positions. So the
products of any stretch of rows can be added at any time, and a stretch that may yet be corrected
can be left out of what is kept. A *position* numbers a row from the start of the history.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction import regression
from skmvgam._adaptive.correction.summaries import OriginPairs, Sizes, Summaries
from skmvgam._utils.arrays import Array, grouped, rejoined, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import Shape, floats, require, stored

# Training rows that are older than this many of the regression's half-lives are left out.
_MEMORIES_KEPT = 4
# A knot is fitted to about this many rows of all series together, within these limits for each.
_ROWS_OF_ALL_SERIES = 120_000
_ROWS_OF_ONE_SERIES = (2000, 12_000)
# The summaries are not learnt from until they have run for this many paces.
WARM_UP = 5
#: After a fit, the running means start afresh this many paces before the rows that are kept.
RUN_IN_PACES = 120
_N_FOLDS = 5
_FOLD_STRETCH = 14  # paces
# Leads are learnt up to this many horizons or paces, whichever is longer, and this share of the
# rows.
_REACH_HORIZONS = 3
_REACH_PACES = 14
_REACH_SHARE = 0.2
# Whatever training showed, the errors grow at least as this power of a lead that it never had.
_LEAST_GROWTH = 0.02


class Correction(NamedTuple):
    """For ``m`` pairs of an origin and a target, what is expected of ``d`` series' errors."""

    shift: Array  # (m, d)
    #: ``(m, d)``: the size of what the shift leaves, up to a factor for each series.
    scale: Array
    sizes: Sizes
    #: ``(m, d)``: the part of the shift that comes from the signs.
    of_signs: Array


@stored("Learnt")
class NormalEquations(NamedTuple):
    """The regression's products of all the rows before the position ``end``, weighted by age."""

    products: Annotated[Array, floats("knots", "d", "columns", "columns")]
    #: The coefficients as they stood at the start of the period that ``end`` is in.
    coefficients: Annotated[Array, floats("knots", "d", "p")]
    end: int


def _rows(summaries: Summaries, origins: Array, targets: Array) -> tuple[Array, Array]:
    """Return the regression's rows ``(d, m, p + 1)``, and flags for those to learn from."""
    origins = np.maximum(origins, summaries.start)
    responses = summaries.errors[targets - summaries.start] - summaries.baseline(origins)
    is_known = ~np.isnan(responses + summaries.errors[origins - summaries.start])
    responses = np.where(is_known, responses, 0)
    pairs = summaries.pairs(origins, targets)
    rows = np.concatenate([summaries.features(pairs), responses[..., None]], axis=-1)
    # As in weighted least squares, a row counts for less where errors are expected to be large.
    rows /= summaries.expected_size(pairs)[..., None]
    return np.ascontiguousarray(rows.swapaxes(0, 1)), is_known.T


@stored("Corrector")
@dataclass(frozen=True, eq=False)
class Corrector:
    """The part of the regression that updates leave as it is."""

    knots: Annotated[Array, Shape("i", ("knots",))]
    #: The half-life of a row's weight, in steps.
    memory: float
    #: After training, the coefficients that judge new rows are fitted again after this many steps.
    period: int
    #: The share of the rows that is learnt from, and the position of the first origin that is.
    share: float
    first_origin: int
    #: The position after the training rows, at which the first period starts.
    first_period: int
    #: The strength of the pull on the coefficients, and what it is toward.
    penalties: Annotated[Array, floats("knots")]
    prior: Annotated[Array, floats("knots", "p")]
    #: The fit to the training rows. See `regression.KnotFit`.
    coefficients: Annotated[Array, floats("knots", "d", "p")]
    usual_miss: Annotated[Array, floats("knots", "d")]
    #: The mean of `Summaries.roughness` in training.
    roughness: Annotated[Array, floats("d")]

    def _check_stored(self) -> None:
        require(len(self.knots) and (np.diff(self.knots, prepend=0) > 0).all(), "knots repeat")
        sizes = [self.memory, self.period, self.penalties.min(), self.usual_miss.min()]
        require(min(sizes) > 0, "a size is not positive")

    @property
    def reach(self) -> int:
        """The longest lead that is learnt from."""
        return int(self.knots[-1])

    @classmethod
    def fit(
        cls,
        summaries: Summaries,
        knots: Array,
        folds: Array,
        memory: float,
        period: float,
        final: int,
    ) -> tuple[Self, Array, NormalEquations]:
        """Fit a history whose rows are in these ``folds``.

        ``memory`` and ``period`` are in paces. The second result has the coefficients without each
        fold, ``(folds, knots, d, p)``. The third is what the rows before the position ``final``
        teach.
        """
        n_rows, d = summaries.errors.shape
        pace = summaries.rhythm.pace
        memory *= pace
        first_origin = summaries.start + int(_warm_up(n_rows, pace))
        has_begun = have_begun(~np.isnan(summaries.errors), pace)
        targets = np.arange(summaries.start, summaries.end)[-round(_MEMORIES_KEPT * memory) :]
        n_wanted = np.clip(_ROWS_OF_ALL_SERIES / d, *_ROWS_OF_ONE_SERIES)
        share = min(float(n_wanted / len(targets)), 1.0)
        targets = targets[regression.thinned(targets, share)]

        recency = 0.5 ** ((summaries.end - targets) / memory)
        as_of_final = (targets < final) * 0.5 ** ((final - summaries.end) / memory)
        by_fold = [
            np.flatnonzero(folds[targets - summaries.start] == fold)
            for fold in range(folds.max() + 1)
        ]
        fits = []
        products = []
        for knot, leads in zip(knots, regression.leads_around(knots, targets), strict=True):
            stop_if_cancelled()
            origins = targets - leads
            rows, is_known = _rows(summaries, origins, targets)
            is_known = is_known & (origins >= first_origin)
            is_known &= has_begun[np.maximum(origins - summaries.start, 0)].T
            *fit, weights = regression.fit_knot(
                rows, is_known, recency, by_fold, summaries.priors(knot), knot
            )
            fits.append(fit)
            products.append(regression.products_of(rows, weights * as_of_final))

        penalties, priors, coefficients, held_out, usual_miss = map(
            np.array, zip(*fits, strict=True)
        )
        counted = has_begun[targets - summaries.start]
        roughness = (summaries.roughness(targets) * counted).sum(axis=0)
        roughness /= np.maximum(counted.sum(axis=0), 1)
        corrector = cls(
            knots,
            memory,
            max(round(period * pace), 1),
            share,
            first_origin,
            summaries.end,
            penalties,
            priors,
            coefficients,
            usual_miss,
            roughness,
        )
        return (
            corrector,
            held_out.swapaxes(0, 1),
            NormalEquations(np.array(products), coefficients.copy(), final),
        )

    def periods(
        self, learnt: NormalEquations, summaries: Summaries, end: int
    ) -> list[NormalEquations]:
        """Return ``learnt``, and what has been learnt at the start of each period up to ``end``."""
        length = self.period
        n_begun = max((learnt.end - self.first_period) // length + 1, 1)
        periods = [learnt]
        for boundary in range(self.first_period + n_begun * length, end + 1, length):
            learnt = self._with_rows(periods[-1], summaries, boundary)
            periods.append(learnt._replace(coefficients=self._solved(learnt)))
        return periods

    def _solved(self, learnt: NormalEquations) -> Array:
        return regression.coefficients_of(learnt.products, self.penalties, self.prior)

    def learn(self, learnt: NormalEquations, summaries: Summaries, end: int) -> NormalEquations:
        """Add the rows before the position ``end``."""
        return self._with_rows(self.periods(learnt, summaries, end)[-1], summaries, end)

    def learn_from(
        self, periods: list[NormalEquations], summaries: Summaries, end: int
    ) -> NormalEquations:
        """As `learn`, going on from the last of the `periods` that starts by ``end``."""
        begun = [learnt for learnt in periods[1:] if learnt.end <= end]
        return self.learn([periods[0], *begun][-1], summaries, end)

    def _with_rows(
        self, learnt: NormalEquations, summaries: Summaries, end: int
    ) -> NormalEquations:
        """As `learn`, for rows that are all in one period."""
        if end <= learnt.end:
            return learnt
        n_knots, d, p = self.coefficients.shape
        positions = np.arange(learnt.end, end)
        has_outcome = ~np.isnan(summaries.errors[positions - summaries.start]).all(axis=1)
        positions = positions[has_outcome & regression.thinned(positions, self.share)]

        products = learnt.products * 0.5 ** ((end - learnt.end) / self.memory)
        for block in row_blocks(len(positions), width=n_knots * d * p):
            stop_if_cancelled()
            targets = positions[block]
            origins = targets - regression.leads_around(self.knots, targets)
            rows, is_known = _rows(summaries, origins.ravel(), np.tile(targets, n_knots))
            rows = rows.reshape(d, n_knots, len(targets), p + 1).swapaxes(0, 1)
            is_known = is_known.reshape(d, n_knots, len(targets)).swapaxes(0, 1)

            residuals = regression.residuals_of(rows, learnt.coefficients)
            weights = regression.robust_weights(residuals, self.usual_miss)
            weights *= is_known & (origins >= self.first_origin)[:, None]
            weights *= 0.5 ** ((end - targets) / self.memory)
            products += regression.products_of(rows, weights)
        return NormalEquations(products, learnt.coefficients, end)

    def growth(self, leads: Array) -> Array:
        """Return the usual miss at leads ``(m, d)``. Beyond the knots it grows as before."""
        log_miss = np.log(np.maximum.accumulate(self.usual_miss, axis=0))
        earlier, later, weight = regression.between_knots(self.knots, leads)
        series = np.arange(leads.shape[1])
        within = (1 - weight) * log_miss[earlier, series] + weight * log_miss[later, series]

        # The exponent is 0 for errors that return to their level, and 1/2 for a random walk.
        middle = (len(self.knots) - 1) // 2
        log_span = np.log(self.reach / self.knots[middle])
        exponent = (log_miss[-1] - log_miss[middle]) / log_span if log_span else 0.5
        exponent = np.clip(exponent, _LEAST_GROWTH, 1)
        return np.exp(within) * np.maximum(leads / self.reach, 1) ** exponent

    def apply(self, coefficients: Array, summaries: Summaries, pairs: OriginPairs) -> Correction:
        """Forecast the errors with ``coefficients``, ``(knots, d, p)``."""
        _, d, p = coefficients.shape
        series = np.arange(d)
        # A series that has fallen silent is forecast from its own latest outcome.
        leads = pairs.leads[:, None] + summaries.ages(pairs.origins)
        shift = summaries.baseline(pairs.origins)
        of_signs = np.zeros(shift.shape)
        for block in row_blocks(len(leads), width=d * p):
            features = summaries.features(pairs.take(block))
            earlier, later, weight = regression.between_knots(self.knots, leads[block])
            blended = coefficients[earlier, series] * (1 - weight[..., None])
            blended += coefficients[later, series] * weight[..., None]
            terms = features * blended
            shift[block] += terms.sum(axis=-1)
            of_signs[block] = terms[..., p - summaries.n_of_signs :].sum(axis=-1)

        sizes = summaries.sizes(pairs)
        # The usual size is half of changes and half of deviations. Changes decide the first leads,
        # and deviations the later ones, which matters once their ratio is no longer as in training.
        share_of_changes = 3 / (3 + leads)
        roughness = summaries.roughness(pairs.origins) - self.roughness
        by_lead = np.exp(roughness * (share_of_changes - 0.5))
        return Correction(shift, sizes.usual * by_lead * self.growth(leads), sizes, of_signs)

    def apply_each(
        self,
        coefficients: Sequence[Array] | Array,
        chosen: Array,
        summaries: Summaries,
        pairs: OriginPairs,
    ) -> Correction:
        """As `apply`, where ``chosen`` says which of the coefficients serve each pair."""
        groups = grouped(chosen)
        parts = [
            self.apply(coefficients[chosen[group[0]]], summaries, pairs.take(group))
            for group in groups
        ]
        return rejoined(parts, groups)

    def forecast(
        self, learnt: NormalEquations, summaries: Summaries, pairs: OriginPairs
    ) -> Correction:
        """Forecast the errors, with all that the rows up to each origin teach."""
        groups = grouped(pairs.origins)
        parts = []
        for group in groups:
            learnt = self.learn(learnt, summaries, end=int(pairs.origins[group[0]]) + 1)
            parts.append(self.apply(self._solved(learnt), summaries, pairs.take(group)))
        return rejoined(parts, groups)

    def forecast_by_period(
        self, periods: list[NormalEquations], summaries: Summaries, pairs: OriginPairs, ends: Array
    ) -> Correction:
        """As `forecast`, but quicker: each pair learns from the whole periods before its end."""
        chosen = np.searchsorted([learnt.end for learnt in periods[1:]], ends, side="right")
        return self.apply_each(
            [learnt.coefficients for learnt in periods], chosen, summaries, pairs
        )


def _warm_up(n_rows: Array | int, pace: float) -> Array:
    """Return how many of a history's first rows serve only to start the running means."""
    return np.minimum(round(WARM_UP * pace), n_rows // 5)


def have_begun(is_known: Array, pace: float) -> Array:
    """Flag the rows ``(n, d)`` after each series' own warm-up, since one may begin late."""
    n_seen = np.cumsum(is_known, axis=0)
    return n_seen > _warm_up(n_seen[-1], pace)


def folds_of(n_rows: int, pace: float) -> Array:
    """Deal consecutive rows to the folds, in stretches that outlast most errors."""
    n_stretches = max(round(n_rows / (_FOLD_STRETCH * pace)), _N_FOLDS)
    return np.arange(n_rows) * n_stretches // n_rows % _N_FOLDS


def reach_for(horizon: int, pace: float, n_rows: int) -> int:
    """Return the longest lead to learn from a history of ``n_rows``."""
    wanted = max(_REACH_HORIZONS * horizon, _REACH_PACES * pace)
    return max(int(min(wanted, _REACH_SHARE * n_rows)), 1)
