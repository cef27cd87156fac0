"""Let persistence depend on the forecast itself.

Where a forecast is wider than usual, it is mostly the slow part of the error that is large, so the
standardised path is smoother. Where the forecast moves fast, the path is rougher.

Let ``v`` be the most persistent direction of the normals, and ``Q = I - v v'``. On Fisher's scale,
a row's partial correlation at the first lag is that of its season, plus::

    Q diag(s_1, ..., s_d) Q + s v v'

The shift ``s_j`` is linear in the features of response ``j``, with the same slopes for all the
responses. The shift ``s`` is linear in the features' average under the weights ``v_j^2``.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import floats, require, stored

_N_FEATURES = 4
# The features that the direction uses. For it, the second would repeat the first.
_DIRECTION_FEATURES = np.array([1, 0, 1, 1])
# A direction is treated apart only if it is this much more persistent than any other.
_MIN_EIGENVALUE_GAP = 0.05
# A feature is clipped at this many standard deviations, so that no effect is extrapolated far.
_MAX_FEATURE = 3.0
# A forecast's standard deviation is at least this, so that it has a logarithm.
_MIN_STD = 1e-100
# A feature that varies by less than this, in itself or given the others, counts as constant.
_CONSTANT_TOLERANCE = 1e-6
# An effect is kept if it is this many standard errors from zero.
_MIN_T_RATIO = 4.0
# Standard errors come from this many stretches of rows, to allow for serial dependence.
_N_STRETCHES = 40
# With fewer rows, the stretches would be too short.
_MIN_ROWS = 400
# A squared standardised shock is capped at this, so that outliers do not decide the slopes.
_MAX_SQUARE = 25.0
_N_SCORING_STEPS = 8
# Below this correlation at the first lag, there is too little persistence to vary.
_MIN_PERSISTENCE = 0.5


def features_of(law: Law, follows: Array) -> Array:
    """Return the features ``(n, d, 4)`` of each row's forecast and the one before it.

    They are the log spread, its average over the responses, how far the mean moves, and how far
    the log spread moves. They are NaN unless the row ``follows`` the one before by one step.
    """
    centre, spread = law.centre_and_spread()
    return _features(centre, spread, follows)


def quick_features_of(law: Law, follows: Array) -> Array:
    """As `features_of`, from three quantiles in place of the moments, which need quadrature."""
    free = law.free if isinstance(law, CensoredLaw) else law
    levels = ndtr(np.array([-1.0, 0.0, 1.0]))
    low, median, high = free.quantile(levels)
    half_width = (high - low) / 2
    return _features(median, half_width, follows)


def _features(mean: Array, std: Array, follows: Array) -> Array:
    """Return the features ``(n, d, 4)`` of `features_of`, from centres and spreads ``(n, d)``."""
    std = np.maximum(std, _MIN_STD)
    ramp = _changes(mean)
    log_spread_change = _changes(np.log(std))

    # The spread is taken halfway between the two rows.
    log_spread = np.log(std) - log_spread_change / 2
    average_log_spread = log_spread.mean(axis=1, keepdims=True)
    relative_ramp = np.abs(ramp) / std
    features = [
        log_spread,
        np.broadcast_to(average_log_spread, log_spread.shape),
        np.log(0.5 + relative_ramp),
        np.abs(log_spread_change),
    ]
    stacked = np.stack(features, axis=2)
    return np.where(follows[:, None, None], stacked, np.nan)


def _changes(values: Array) -> Array:
    """Return each row minus the one before, and zero for the first."""
    return np.diff(values, axis=0, prepend=values[:1])


def _fit_log_variance(x: Array, squares: Array) -> tuple[Array, Array]:
    """Fit ``E[squares] = constant * exp(x @ slopes)`` by Fisher scoring.

    ``x`` is ``(n, d, features)`` and ``squares`` is ``(n, d)``. Returns the slopes and their
    sandwich standard errors, which take stretches of rows to be independent.
    """
    slopes = np.zeros(x.shape[2])
    information = np.einsum("ndk,ndl->kl", x, x)
    inverse_information = np.linalg.pinv(information, rcond=_CONSTANT_TOLERANCE)
    for _ in range(_N_SCORING_STEPS):
        ratios = squares * np.exp(-x @ slopes)
        ratios = np.minimum(ratios, _MAX_SQUARE)
        constant = ratios.mean() + TINY
        scores = np.einsum("ndk,nd->nk", x, ratios / constant - 1)
        slopes += inverse_information @ scores.sum(axis=0)

    n_rows = len(x)
    stretch_length = n_rows // _N_STRETCHES
    starts = np.arange(0, n_rows, stretch_length)
    stretch_scores = np.add.reduceat(scores, starts)
    influences = stretch_scores @ inverse_information
    standard_errors = np.linalg.norm(influences, axis=0)
    return slopes, standard_errors


def _significant_effects(x: Array, shocks: Array) -> Array:
    """Return the slopes of the shocks' log variance, and then an intercept: ``(features + 1,)``.

    Backward elimination sets the slopes that are not significant to zero. The intercept is
    relative to the mean square, and keeps the variance right on average.
    """
    if not shocks.any():
        x = 0 * x
    squares = shocks**2
    slopes, standard_errors = _fit_log_variance(x, squares)
    x = x.copy()
    while slopes.any():
        kept = np.flatnonzero(slopes)
        t_ratios = np.abs(slopes[kept]) / (standard_errors[kept] + TINY)
        if t_ratios.min() >= _MIN_T_RATIO:
            break
        weakest = kept[t_ratios.argmin()]
        x[:, :, weakest] = 0
        slopes, standard_errors = _fit_log_variance(x, squares)
        is_in_model = x.any(axis=(0, 1))
        slopes *= is_in_model
        standard_errors *= is_in_model

    ratios = squares * np.exp(-x @ slopes)
    constant = ratios.mean() + TINY
    mean_square = squares.mean() + TINY
    intercept = np.log(constant / mean_square)
    return np.append(slopes, intercept)


def shift_matrices(shifts: Array, direction: Array) -> Array:
    """Return ``Q diag(s_1, ..., s_d) Q + s v v'`` for each row, of shape ``(n, d, d)``.

    ``shifts`` has shape ``(n, d + 1)``, with ``s`` last, and ``direction`` is ``v``.
    """
    along = np.outer(direction, direction)
    across = np.eye(len(direction)) - along
    response_shifts = shifts[:, None, :-1]
    direction_shifts = shifts[:, -1, None, None]
    return across * response_shifts @ across + direction_shifts * along


class _StandardisedFeatures(NamedTuple):
    """The covariates of the two kinds of shift, in the order of `RowEffects.slopes`."""

    of_responses: Array  # (n, d, features)
    of_direction: Array  # (n, 1, features)


@stored("RowEffects")
@dataclass(frozen=True, eq=False)
class RowEffects:
    """How a row's features shift its partial correlation at the first lag, on Fisher's scale.

    The most persistent direction, which is usually the total's, has slopes of its own.
    """

    #: The features' means in each season.
    centres: Annotated[Array, floats("slots", "d", "features")]
    #: One over the features' standard deviations, or zero for a feature that is constant.
    factors: Annotated[Array, floats("features")]
    #: The unit vector ``v``, or zero if no direction stands out.
    direction: Annotated[Array, floats("d")]
    #: One row for the responses' shifts, and one for the direction's. Intercepts come last.
    slopes: Annotated[Array, floats("kinds", "columns")]

    def _check_stored(self) -> None:
        has_factors = len(self.factors) == _N_FEATURES
        has_slopes = self.slopes.shape == (2, _N_FEATURES + 1)
        require(has_factors and has_slopes, "a feature is missing")

    @classmethod
    def none(cls, n_seasons: int, d: int) -> Self:
        """Return effects that shift nothing."""
        return cls(
            centres=np.zeros((n_seasons, d, _N_FEATURES)),
            factors=np.zeros(_N_FEATURES),
            direction=np.zeros(d),
            slopes=np.zeros((2, _N_FEATURES + 1)),
        )

    def _standardised(self, features: Array, seasons: Array) -> _StandardisedFeatures:
        """Centre, scale and clip the features. A missing one is taken to be at its mean."""
        values = (features - self.centres[seasons]) * self.factors
        values = np.nan_to_num(values)
        values = np.clip(values, -_MAX_FEATURE, _MAX_FEATURE)
        averages = self.direction**2 @ values
        of_direction = averages[:, None] * _DIRECTION_FEATURES
        return _StandardisedFeatures(values, of_direction)

    def shifts(self, features: Array, seasons: Array) -> Array:
        """Return each row's ``(s_1, ..., s_d, s)`` for `shift_matrices`: ``(n, d + 1)``."""
        standardised = self._standardised(features, seasons)
        columns = []
        for x, coefficients in zip(standardised, self.slopes, strict=True):
            slopes = coefficients[:-1]
            intercept = coefficients[-1]
            columns.append(x @ slopes + intercept)
        return np.hstack(columns)

    def _with_scaling_of(self, features: Array, seasons: Array) -> Self:
        """Return these effects, with the centres and factors that standardise these features."""
        n_seasons = len(self.centres)
        # A season that has no rows keeps the overall mean.
        overall_mean = features.mean(axis=0)
        centres = np.tile(overall_mean, (n_seasons, 1, 1))
        for season in np.unique(seasons):
            in_season = seasons == season
            centres[season] = features[in_season].mean(axis=0)

        deviations = features - centres[seasons]
        spreads = deviations.std(axis=(0, 1))
        varies = spreads > _CONSTANT_TOLERANCE
        factors = np.zeros(len(spreads))
        factors[varies] = 1 / spreads[varies]
        return replace(self, centres=centres, factors=factors)

    def fitted(self, features: Array, seasons: Array, shocks: Array, fisher: Array) -> Self:
        """Return the effects that explain the size of the shocks, or ``self`` if data are too weak.

        ``shocks`` ``(n, d)`` are the forward errors that the first lags leave, or NaN. ``fisher``
        ``(d, d)`` is the first lag's partial correlation, averaged over the seasons.
        """
        is_missing = np.isnan(shocks + features[:, :, 0])
        is_complete = ~is_missing.any(axis=1)
        symmetric_part = (fisher + fisher.T) / 2
        eigenvalues, eigenvectors = np.linalg.eigh(symmetric_part)
        # The typical correlation, and the direction's.
        correlations = np.tanh([eigenvalues.mean(), eigenvalues[-1]])
        typical_correlation = correlations[0]
        n_complete = is_complete.sum()
        if n_complete < _MIN_ROWS or typical_correlation < _MIN_PERSISTENCE:
            return self

        direction = eigenvectors[:, -1]
        gaps = np.diff(eigenvalues)
        if len(gaps) and gaps[-1] < _MIN_EIGENVALUE_GAP:
            direction = 0 * direction

        features = features[is_complete]
        seasons = seasons[is_complete]
        effects = self._with_scaling_of(features, seasons)
        effects = replace(effects, direction=direction)
        x = effects._standardised(features, seasons)

        shocks = shocks[is_complete]
        shocks_along = shocks @ direction[:, None]
        shocks_across = shocks - shocks_along * direction
        slopes_across = _significant_effects(x.of_responses, shocks_across)
        slopes_along = _significant_effects(x.of_direction, shocks_along)
        log_variance_slopes = np.array([slopes_across, slopes_along])

        # A shock's log variance is log(1 - tanh(z)^2), whose derivative in z is -2 tanh(z).
        slopes = -log_variance_slopes / (2 * correlations[:, None])
        return replace(effects, slopes=slopes)
