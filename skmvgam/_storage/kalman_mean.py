"""Carry over the correction of the mean from release 0.2's tracker.

The filters' levels become running means, and the weights that blended them become the regression's
coefficients. Their slopes on the terms become one more component of the mean. Its running means are
set so that the next cycle is forecast as it was. The regression then learns on.
"""

import numpy as np

from skmvgam._storage import format3_settings as old
from skmvgam._storage.document import Node, new_object
from skmvgam._storage.kalman_filters import (
    Filters,
    Positions,
    array_in,
    at_staleness,
    shares_among,
)
from skmvgam._utils.arrays import TINY, Array

# The mean size of an error whose scale is one.
_USUAL_MISS = 0.8
# The old coefficients count as this many time units of rows, in which a feature of the errors has
# this mean square.
_WORTH = 14
_MEAN_SQUARE = 0.1
_PENALTY = 30.0
# A filter is slow if its half-life is over this many time units.
_SLOW = 14


class KalmanMean:
    """A ``MeanTracker`` of ``d`` series."""

    def __init__(self, node: Node, line: Positions, has_issues: bool) -> None:
        """Find the terms that had slopes, lay out the features, and read the filters."""
        self._line = line
        self._units = array_in(node, "units")
        self._scaling = node["arguments"]["scaling"]
        self._factors = array_in(self._scaling, "factors")
        positions = array_in(self._scaling, "positions")
        self._chosen = np.unique(positions[self._factors > 0])
        term_sds = 1 / np.maximum(self._factors, TINY)
        self._sds = self._by_component(term_sds)

        term_names = old.term_names(self._chosen.tolist())
        names = [*term_names, "terms by season"]
        self.n_components = len(names)
        self._features = old.feature_set(line.scales(), names, [])
        # The columns that are held at the origin come first.
        at_origin = self._features["arguments"]["at_origin"]["items"]
        self._n_held = 1 + len(at_origin)
        self._seasonal_columns = self._n_held + np.arange(len(old.MAIN_CYCLE))
        self._halflives = [0, *old.level_halflives(line.unit)]

        follower = node["arguments"]["follower"]
        self._latest = Filters.of(follower, line.no_cutoffs)
        next_cutoffs = line.next_cutoffs(follower, has_issues)
        self._next = Filters.of(follower, next_cutoffs)

    def _by_component(self, values: Array) -> Array:
        """Move values ``(..., d, terms)`` of the old terms to the places of their components."""
        series, terms = np.nonzero(self._factors)
        positions = array_in(self._scaling, "positions")[series, terms]
        places = 1 + np.searchsorted(self._chosen, positions)
        n_places = 1 + len(self._chosen)
        moved = np.zeros((*values.shape[:-1], n_places))
        moved[..., series, places] = values[..., series, terms]
        return moved

    def components(self) -> Node:
        """Return the ``Components``: the chosen terms, and their slopes in each season."""
        centres = array_in(self._scaling, "centres")
        slopes = self._next.blended_slopes(self._next.weights)
        unscaled_slopes = slopes * self._factors * self._units[:, None]
        return new_object(
            "Components",
            chosen=self._chosen,
            centres=self._by_component(centres),
            limits=6 * self._sds,
            units=self._units,
            by_season=self._by_component(unscaled_slopes),
        )

    def _coefficients(self, weights: Array) -> Array:
        """Return the coefficients ``(d, p)`` that stand for the filters under these weights."""
        filters = self._latest
        line = self._line
        n_seasonal = len(old.MAIN_CYCLE) + len(line.n_seasons) - 1
        p = self._n_held + n_seasonal + 3 * self.n_components
        coefficients = np.zeros((len(weights), p))

        slowest = self._halflives[-1]
        baseline = filters.mean_with(slowest)[0]
        excess_weight = weights.sum(axis=1) - 1
        coefficients[:, 0] = excess_weight * baseline

        # What a slow filter has beyond the running means will last.
        is_slow = ~filters.is_seasonal & (filters.halflives > _SLOW * line.unit)
        as_means = [filters.mean_with(halflife) for halflife in filters.halflives]
        beyond_means = (filters.levels - np.dstack(as_means))[0]
        lasting = weights * is_slow * beyond_means
        coefficients[:, 0] += lasting.sum(axis=1)

        # A season's mean is that of its deviations, plus the level that they deviate from.
        of_seasons = filters.halflives * line.steps_in_turn + 3 * line.unit
        in_rows = np.where(filters.is_seasonal, of_seasons, filters.halflives)
        # A running mean is the baseline, plus all the bands that are slower than it.
        of_levels = weights @ shares_among(self._halflives, in_rows)
        of_bands = np.cumsum(of_levels, axis=1)[:, :-1]
        coefficients[:, 1 : len(self._halflives)] = of_bands

        seasonal_weights = weights * filters.is_seasonal
        by_turns = shares_among(old.MAIN_CYCLE, filters.halflives)
        coefficients[:, self._seasonal_columns] = seasonal_weights @ by_turns

        # The slopes fade as their filters do.
        fresh = self._next.blended_slopes(filters.weights)
        faded = self._next.blended_slopes(weights)
        products = (faded * fresh).sum(axis=(0, 2)) + TINY
        squares = (fresh**2).sum(axis=(0, 2)) + TINY
        coefficients[:, -1] = products / squares
        return coefficients

    def _equations(self, coefficients: Array) -> Node:
        """Return the products of made-up rows whose fit is these coefficients, (knots, d, p)."""
        n_knots, d, p = coefficients.shape
        of_terms = (self._sds / self._units[:, None]) ** 2
        of_seasonal_terms = np.full(d, _MEAN_SQUARE)
        of_components = np.column_stack([of_terms, of_seasonal_terms])

        # The constant comes first, and three features of each component come last.
        n_last = 3 * self.n_components
        squares = np.full((d, p), _MEAN_SQUARE)
        squares[:, 0] = 1
        squares[:, -n_last:] = np.tile(of_components, 3)

        # Each series is pulled toward the mean of all, so its rows overstate its difference.
        n_rows = _WORTH * self._line.unit
        differences = coefficients - coefficients.mean(axis=1, keepdims=True)
        overstated = coefficients + differences * (_PENALTY + 500) / n_rows

        # The features are uncorrelated. The last row and column have their products with the error.
        gram = squares[..., None] * np.eye(p)
        moments = squares * overstated
        products = np.zeros((n_knots, d, p + 1, p + 1))
        products[..., :p, :p] = gram
        products[..., :p, p] = moments
        products[..., p, :p] = moments
        return new_object(
            "NormalEquations",
            products=n_rows * products,
            coefficients=coefficients,
            end=self._line.end,
        )

    def _deviations(self, halflife: float) -> Array:
        means = self._latest.mean_with(halflife, is_seasonal=True)
        return means - means.mean(axis=0)

    def _held_and_offsets(self, coefficients: Array, weights: Array) -> tuple[Array, Array]:
        """Return the features at the origin, and how far their forecast exceeds the filters'."""
        levels = [self._latest.mean_with(halflife)[0] for halflife in self._halflives]
        baseline = levels[-1]
        bands = -np.diff(levels, axis=0)
        held = np.zeros((len(coefficients), self._n_held))
        held[:, 0] = 1
        held[:, 1 : len(levels)] = bands.T

        deviations = [self._deviations(halflife) for halflife in old.MAIN_CYCLE]
        of_seasons = coefficients[:, self._seasonal_columns]
        of_held = coefficients[:, : self._n_held]
        seasonal_effects = np.dstack(deviations) * of_seasons
        held_effects = held * of_held
        forecasts = seasonal_effects.sum(axis=-1)
        forecasts += baseline + held_effects.sum(axis=-1)
        offsets = forecasts - self._next.blended_levels(weights)

        # The constant's place holds the baseline.
        held[:, 0] = baseline
        return held, offsets

    def _by_knot(self, staleness: Array) -> Array:
        """Return the coefficients ``(knots, d, p)``. Each constant makes up its mean forecast."""
        weights = self._latest.faded_weights(staleness)
        coefficients = np.array([self._coefficients(faded) for faded in weights])
        _, offsets = self._held_and_offsets(coefficients[0], weights[0])
        for own, faded in zip(coefficients, weights, strict=True):
            _, excess = self._held_and_offsets(own, faded)
            # The last component takes up the offsets, as far as its coefficient goes.
            unexplained = excess - own[:, -1] * offsets
            own[:, 0] -= unexplained.mean(axis=0)
        return coefficients

    def _running_means(self, coefficients: Array) -> Node:
        """Those that the filters say nothing of start afresh."""
        line = self._line
        d = len(coefficients)
        held, offsets = self._held_and_offsets(coefficients, self._next.weights)
        is_last = np.arange(self.n_components) == self.n_components - 1
        components = offsets[..., None] * is_last
        components = components.reshape(len(offsets), -1)
        widths = {"sizes": 2, "products with size": 2, "nowcasts": 0}
        keys = old.keys_of_errors(line.unit, len(line.n_seasons))

        totals = []
        for key in keys.values():
            source, halflife, cycle = key
            worth: Array | float = 1
            if source == "features":
                means: Array = held.ravel()
            elif source == "components":
                means = components if cycle == 0 else components.mean(axis=0)
                worth = np.tile(is_last, d)
            elif source == "deviations" and cycle == 0:
                means = self._deviations(halflife)
            elif source.startswith(("errors", "damped", "quiet")):
                means = self._latest.mean_with(halflife)[0]
            elif source.startswith("sizes of"):
                means = np.ones(d)
                worth = 0.1
            else:
                width = widths.get(source, 1)
                means = np.full(d * width, np.nan)
            totals.append(line.totals(key, means, worth))
        return old.all_totals(totals)

    def correction(self, growth: Array) -> Node:
        """``growth`` has the factors on the variance, for `at_staleness`."""
        line = self._line
        knots = line.knots()
        staleness = np.maximum(knots - line.lead, 0)
        coefficients = self._by_knot(staleness)
        variance_factors = at_staleness(growth, staleness)
        d = len(self._units)

        corrector = new_object(
            "Corrector",
            feature_set=self._features,
            settings=old.tracker_regression(),
            knots=knots,
            share=1.0,
            first_origin=line.end,
            first_period=line.end,
            penalties=np.full(len(knots), _PENALTY),
            prior=coefficients.mean(axis=1),
            usual_miss=_USUAL_MISS * np.sqrt(variance_factors),
            roughness=np.zeros(d),
        )
        state = new_object(
            "CorrectionState",
            start=line.first_open,
            totals=self._running_means(coefficients[0]),
            equations=self._equations(coefficients),
        )
        return new_object(
            "MeanCorrection",
            corrector=corrector,
            by_day=np.ones((len(knots), 2)),
            usual_miss=np.full(d, _USUAL_MISS),
            state=state,
        )
