"""Forecast the next errors and their sizes, as a pure function of a fit and of the rows so far.

A row's weight depends on its age, and on coefficients that change only at fixed positions. So the
products of any stretch of rows can be added at any time, and a stretch that may yet be corrected
can be left out of what is kept. A *position* numbers a row from the start of the history, and a
*row* from the start of the stretch that has been summarised.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction import regression
from skmvgam._adaptive.correction.summaries import Sizes, Summaries
from skmvgam._utils.arrays import Array, row_blocks
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import Shape, floats, require, stored

# The half-life of the regression, in paces. Training rows older than four of them are left out.
_MEMORY = 120
_MEMORIES_KEPT = 4
# A knot is fitted to about this many rows of all series together, within these limits for each.
_ROWS_OF_ALL_SERIES = 120_000
_ROWS_OF_ONE_SERIES = (2000, 12_000)
# The summaries are not learnt from until they have run for this many paces.
_WARM_UP = 5

# After training, the coefficients that judge new rows are fitted again this often in one memory.
_REFRESHES = 8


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
    #: The coefficients as they stood at the start of the period that ``end`` is in.
    coefficients: Annotated[Array, floats("knots", "d", "p")]
    end: int


def _pairs(summaries: Summaries, origins: Array, targets: Array) -> tuple[Array, Array]:
    """Return the regression's rows ``(d, m, p + 1)``, and flags for those to learn from."""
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
        sizes = [self.memory, self.penalties.min(), self.usual_miss.min()]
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
        for knot, leads in zip(knots, regression.leads_around(knots, targets), strict=True):
            stop_if_cancelled()
            origins = targets - leads
            rows, is_known = _pairs(summaries, np.maximum(origins, 0), targets)
            is_known = is_known & (origins >= first_origin)
            fits.append(
                regression.fit_knot(rows, is_known, recency, by_fold, summaries.priors(knot), knot)
            )

        penalties, priors, coefficients, held_out, usual_miss = map(
            np.array, zip(*fits, strict=True)
        )
        roughness = summaries.roughness(targets).mean(axis=0)
        corrector = cls(
            knots,
            memory,
            share,
            first_origin,
            n_rows,
            penalties,
            priors,
            coefficients,
            usual_miss,
            roughness,
        )
        return corrector, held_out.swapaxes(0, 1)

    def nothing_learnt(self, end: int) -> Learnt:
        """Return the products of no rows, which end a few memories before ``end``."""
        n_knots, d, p = self.coefficients.shape
        start = max(end - round(_MEMORIES_KEPT * self.memory), 0)
        return Learnt(np.zeros((n_knots, d, p + 1, p + 1)), self.coefficients, start)

    def moved(self, n_steps: int) -> Self:
        """Return the corrector for positions that are counted from this many steps earlier."""
        return replace(
            self, first_origin=self.first_origin + n_steps, first_period=self.first_period + n_steps
        )

    def periods(
        self, learnt: Learnt, summaries: Summaries, start: int, end: int
    ) -> Iterator[Learnt]:
        """Yield what has been learnt at the start of each later period, and last at ``end``."""
        length = max(round(self.memory / _REFRESHES), 1)
        n_begun = max((learnt.end - self.first_period) // length + 1, 1)
        for boundary in range(self.first_period + n_begun * length, end + 1, length):
            learnt = self._with_rows(learnt, summaries, start, boundary)
            learnt = learnt._replace(coefficients=self._solved(learnt))
            yield learnt
        yield self._with_rows(learnt, summaries, start, end)

    def _solved(self, learnt: Learnt) -> Array:
        return regression.coefficients_of(learnt.products, self.penalties, self.prior)

    def learn(self, learnt: Learnt, summaries: Summaries, start: int, end: int) -> Learnt:
        """Add the rows before the position ``end``. The summaries begin at ``start``."""
        (last,) = deque(self.periods(learnt, summaries, start, end), maxlen=1)
        return last

    def _with_rows(self, learnt: Learnt, summaries: Summaries, start: int, end: int) -> Learnt:
        """As `learn`, for rows that are all in one period."""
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

            residuals = regression.residuals_of(rows, learnt.coefficients)
            weights = regression.robust_weights(residuals, self.usual_miss)
            weights *= is_known & (origins >= self.first_origin)[:, None]
            weights *= 0.5 ** ((end - targets) / self.memory)
            products += regression.products_of(rows, weights)
        return Learnt(products, learnt.coefficients, end)

    def _growth(self, leads: Array) -> Array:
        """Return the usual miss at leads ``(m, d)``. Beyond the knots it grows as before."""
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
        # The usual size is half of changes and half of deviations. Changes decide the first leads,
        # and deviations the later ones, which matters once their ratio is no longer as in training.
        share_of_changes = 3 / (3 + leads)
        by_lead = np.exp((summaries.roughness(origins) - self.roughness) * (share_of_changes - 0.5))
        return Correction(shift, sizes.usual * by_lead * self._growth(leads), sizes)

    def forecast(
        self, learnt: Learnt, summaries: Summaries, start: int, origins: Array, targets: Array
    ) -> Correction:
        """Forecast the errors at the positions ``targets``, each from the rows to its origin."""
        parts = []
        order = np.argsort(origins, kind="stable")
        for pairs in np.split(order, np.flatnonzero(np.diff(origins[order])) + 1):
            origin = int(origins[pairs[0]])
            learnt = self.learn(learnt, summaries, start, end=origin + 1)
            coefficients = self._solved(learnt)
            rows = (origins[pairs] - start, targets[pairs] - start)
            parts.append(self.apply(coefficients, summaries, *rows))
        return joined(parts, order)

    def forecast_by_period(
        self, learnt: Learnt, summaries: Summaries, start: int, origins: Array, targets: Array
    ) -> Correction:
        """As `forecast`, but far quicker, with the coefficients of each target's period.

        The targets increase, and none has been learnt from.
        """
        parts = []
        for later in self.periods(learnt, summaries, start, int(targets[-1]) + 1):
            pairs = slice(*np.searchsorted(targets, [learnt.end, later.end]))
            rows = (origins[pairs] - start, targets[pairs] - start)
            parts.append(self.apply(learnt.coefficients, summaries, *rows))
            learnt = later
        return joined(parts, np.arange(len(targets)))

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
