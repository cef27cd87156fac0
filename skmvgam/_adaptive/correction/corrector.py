"""Forecast the next errors and their sizes, as a pure function of a fit and of the rows so far.

The rows' weights in the regression depend only on the fit, and on their age. So the products of
any stretch of rows can be added at any time, and a stretch that may yet be corrected can be left
out of what is kept. A *position* numbers a row from the start of the history, and a *row* from
the start of the stretch that has been summarised.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction import regression
from skmvgam._adaptive.correction.summaries import Sizes, Summaries
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import Shape, floats, require, stored

# The half-life of the regression, in paces. Training rows older than three of them are left out.
_MEMORY = 180
_MEMORIES_KEPT = 3
# A knot is fitted to about this many rows of all series together, within these limits for each.
_ROWS_OF_ALL_SERIES = 120_000
_ROWS_OF_ONE_SERIES = (2000, 12_000)
# The summaries are not learnt from until they have run for this many paces.
_WARM_UP = 5


class Correction(NamedTuple):
    """For ``m`` pairs of an origin and a target, what is expected of ``d`` series' errors."""

    shift: Array  # (m, d)
    #: ``(m, d)``: the size of what the shift leaves, up to a factor for each series.
    scale: Array
    sizes: Sizes


@stored("Learnt")
class Learnt(NamedTuple):
    """The regression's products of all the rows before the position ``end``, weighted by age."""

    products: Annotated[Array, floats("knots", "d", "columns", "columns")]
    end: int


def _pairs(summaries: Summaries, origins: Array, targets: Array) -> tuple[Array, Array]:
    """Return the regression's rows ``(d, m, p + 1)``, and flags ``(d, m)`` for those to learn from."""
    responses = summaries.errors[targets] - summaries.baseline[origins]
    is_known = ~np.isnan(responses + summaries.errors[origins])
    responses = np.where(is_known, responses, 0)
    rows = np.concatenate([summaries.features(origins, targets), responses[..., None]], axis=-1)
    return np.ascontiguousarray(rows.swapaxes(0, 1)), is_known.T


@stored("Corrector")
@dataclass(frozen=True, eq=False)
class Corrector:
    """The part of the regression that updates leave as it is."""

    knots: Annotated[Array, Shape("i", ("knots",))]
    #: The half-life of a row's weight, in steps.
    memory: float
    #: The share of the rows that is learnt from, and the position of the first origin that is.
    share: float
    first_origin: int
    penalties: Annotated[Array, floats("knots")]
    #: The fit to the training rows, by which later rows are weighted. See `regression.KnotFit`.
    coefficients: Annotated[Array, floats("knots", "d", "p")]
    usual_miss: Annotated[Array, floats("knots", "d")]
    usual_length: Annotated[Array, floats("knots", "d")]

    def _check_stored(self) -> None:
        require(len(self.knots) and (np.diff(self.knots, prepend=0) > 0).all(), "knots repeat")
        sizes = [self.memory, self.penalties.min(), self.usual_miss.min(), self.usual_length.min()]
        require(min(sizes) > 0, "a size is not positive")

    @property
    def reach(self) -> int:
        """The longest lead that is learnt from."""
        return int(self.knots[-1])

    @classmethod
    def fit(
        cls, summaries: Summaries, knots: Array, pace: float, folds: Array
    ) -> tuple[Self, Array]:
        """Fit a history that starts at position zero, whose rows are in these ``folds``.

        The second result has the coefficients without each fold, ``(folds, knots, d, p)``.
        """
        n_rows, d = summaries.errors.shape
        memory = _MEMORY * pace
        first_origin = min(round(_WARM_UP * pace), n_rows // 5)
        targets = np.arange(max(n_rows - round(_MEMORIES_KEPT * memory), 0), n_rows)
        n_wanted = np.clip(_ROWS_OF_ALL_SERIES / d, *_ROWS_OF_ONE_SERIES)
        share = min(float(n_wanted / len(targets)), 1.0)
        targets = targets[regression.thinned(targets, share)]

        recency = 0.5 ** ((n_rows - targets) / memory)
        by_fold = [np.flatnonzero(folds[targets] == fold) for fold in range(folds.max() + 1)]
        fits = []
        for leads in regression.leads_around(knots, targets):
            stop_if_cancelled()
            origins = targets - leads
            rows, is_known = _pairs(summaries, np.maximum(origins, 0), targets)
            is_known = is_known & (origins >= first_origin)
            fits.append(regression.fit_knot(rows, is_known, recency, by_fold))

        fit = regression.KnotFit(*map(np.array, zip(*fits, strict=True)))
        penalties = np.asarray(fit.penalty)
        weighting = (fit.coefficients, fit.usual_miss, fit.usual_length)
        corrector = cls(knots, memory, share, first_origin, penalties, *weighting)
        return corrector, fit.held_out.swapaxes(0, 1)

    def nothing_learnt(self, end: int) -> Learnt:
        """Return the products of no rows, to which those from a little before ``end`` can be added."""
        n_knots, d, p = self.coefficients.shape
        start = max(end - round(_MEMORIES_KEPT * self.memory), 0)
        return Learnt(np.zeros((n_knots, d, p + 1, p + 1)), start)

    def learn(self, learnt: Learnt, summaries: Summaries, start: int, end: int) -> Learnt:
        """Add the rows before the position ``end``. The summaries begin at the position ``start``."""
        if end <= learnt.end:
            return learnt
        n_knots, d, p = self.coefficients.shape
        positions = np.arange(learnt.end, end)
        has_outcome = ~np.isnan(summaries.errors[positions - start]).all(axis=1)
        positions = positions[has_outcome & regression.thinned(positions, self.share)]

        products = learnt.products * 0.5 ** ((end - learnt.end) / self.memory)
        for block in row_blocks(len(positions), width=n_knots * d * p):
            stop_if_cancelled()
            targets = positions[block]
            origins = targets - regression.leads_around(self.knots, targets)
            origin_rows = np.maximum(origins.ravel() - start, 0)
            rows, is_known = _pairs(summaries, origin_rows, np.tile(targets - start, n_knots))
            rows = rows.reshape(d, n_knots, len(targets), p + 1).swapaxes(0, 1)
            is_known = is_known.reshape(d, n_knots, len(targets)).swapaxes(0, 1)

            residuals = regression.residuals_of(rows, self.coefficients)
            lengths = regression.lengths_of(rows)
            weights = regression.robust_weights(
                residuals, lengths, self.usual_miss, self.usual_length
            )
            weights *= is_known & (origins >= self.first_origin)[:, None]
            weights *= 0.5 ** ((end - targets) / self.memory)
            products += regression.products_of(rows, weights)
        return Learnt(products, end)

    def _growth(self, leads: Array) -> Array:
        """Return the usual miss at the ``leads``, ``(m, d)``. Beyond the knots it grows as before."""
        log_miss = np.log(np.maximum.accumulate(self.usual_miss, axis=0))
        earlier, later, weight = regression.between_knots(self.knots, leads)
        series = np.arange(leads.shape[1])
        within = (1 - weight) * log_miss[earlier, series] + weight * log_miss[later, series]

        # The exponent is 0 for errors that return to their level, and 1/2 for a random walk.
        middle = (len(self.knots) - 1) // 2
        log_span = np.log(self.reach / self.knots[middle])
        exponent = np.minimum((log_miss[-1] - log_miss[middle]) / log_span, 1) if log_span else 0.5
        return np.exp(within) * np.maximum(leads / self.reach, 1) ** exponent

    def apply(
        self, coefficients: Array, summaries: Summaries, origins: Array, targets: Array
    ) -> Correction:
        """Forecast the errors at the rows ``targets``, with ``coefficients``, ``(knots, d, p)``."""
        _, d, p = coefficients.shape
        series = np.arange(d)
        # A series that has fallen silent is forecast from its own latest outcome.
        leads = (targets - origins)[:, None] + summaries.ages[origins]
        shift = summaries.baseline[origins]
        for block in row_blocks(len(targets), width=d * p):
            features = summaries.features(origins[block], targets[block])
            earlier, later, weight = regression.between_knots(self.knots, leads[block])
            for knot, share in ((earlier, 1 - weight), (later, weight)):
                shift[block] += share * np.einsum(
                    "mdp,mdp->md", features, coefficients[knot, series]
                )

        sizes = summaries.sizes(origins, targets)
        return Correction(shift, sizes.usual * self._growth(leads), sizes)

    def forecast(
        self, learnt: Learnt, summaries: Summaries, start: int, origins: Array, targets: Array
    ) -> Correction:
        """Forecast the errors at the positions ``targets``, each from all the rows to its origin."""
        parts = []
        order = np.argsort(origins, kind="stable")
        for pairs in np.split(order, np.flatnonzero(np.diff(origins[order])) + 1):
            origin = int(origins[pairs[0]])
            learnt = self.learn(learnt, summaries, start, end=origin + 1)
            coefficients = regression.coefficients_of(learnt.products, self.penalties)
            rows = (origins[pairs] - start, targets[pairs] - start)
            parts.append(self.apply(coefficients, summaries, *rows))
        return joined(parts, order)

    def forecast_held_out(
        self, held_out: Array, summaries: Summaries, folds: Array, origins: Array, targets: Array
    ) -> Correction:
        """Forecast training errors, each with the coefficients that left out its origin's fold."""
        by_fold = [np.flatnonzero(folds[origins] == fold) for fold in range(len(held_out))]
        parts = [
            self.apply(coefficients, summaries, origins[pairs], targets[pairs])
            for coefficients, pairs in zip(held_out, by_fold, strict=True)
        ]
        return joined(parts, np.concatenate(by_fold))


def joined(parts: list[Correction], order: Array) -> Correction:
    """Join corrections, whose pairs end to end are those at the places ``order``."""
    places = np.argsort(order)
    flat_parts = [(part.shift, part.scale, *part.sizes) for part in parts]
    shift, scale, *sizes = (np.concatenate(each)[places] for each in zip(*flat_parts, strict=True))
    return Correction(shift, scale, Sizes(*sizes))
