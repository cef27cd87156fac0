"""Let persistence depend on the forecast itself.

Where a forecast is wider than usual, it is mostly the slow part of the error that is large, so the
standardised path is smoother. Where the forecast moves fast, the path is rougher.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._utils.arrays import TINY, Array
from skmvgam._utils.schema import floats, require, stored

_N_FEATURES = 4
_OWN_FEATURES = np.array([1, 0, 1, 1])  # for the direction, the second would repeat the first
_DISTINCT = 0.05  # how much more persistent than any other a direction must be
_FARTHEST = 3.0  # standard deviations of a feature, beyond which it is held
_LEAST_SCALE, _CONSTANT = 1e-100, 1e-6
# An effect is kept if it is so many standard errors from zero, judged over this many stretches.
_CLEAR, _STRETCHES, _FEWEST_ROWS = 4.0, 40, 400
_MOST_SQUARE, _STEPS = 25.0, 8
_LEAST_PERSISTENCE = 0.5  # below which there is too little to vary


def features_of(law: Law, follows: Array) -> Array:
    """``(n, d, 4)``, from each row and the one before; NaN where there is none before.

    They are the log spread, its average over the responses, and how far the mean and the spread
    move.
    """
    mean, std = law.outline()
    std = np.maximum(std, _LEAST_SCALE)
    ramp, swing = (np.diff(each, axis=0, prepend=each[:1]) for each in (mean, np.log(std)))
    logs = np.log(std) - swing / 2
    common = np.broadcast_to(logs.mean(axis=1, keepdims=True), logs.shape)
    features = [logs, common, np.log(0.5 + np.abs(ramp) / std), np.abs(swing)]
    return np.where(follows[:, None, None], np.stack(features, axis=2), np.nan)


def _regress(x: Array, squares: Array) -> tuple[Array, Array]:
    """A log-linear model of the squares ``(n, d)``: its slopes, and their standard errors."""
    coef, inverse = np.zeros(x.shape[2]), np.linalg.pinv(np.einsum("ndk,ndl->kl", x, x), _CONSTANT)
    for _ in range(_STEPS):
        ratios = np.minimum(squares * np.exp(-x @ coef), _MOST_SQUARE)
        scores = np.einsum("ndk,nd->nk", x, ratios / (ratios.mean() + TINY) - 1)
        coef += inverse @ scores.sum(axis=0)
    stretches = np.add.reduceat(scores, np.arange(0, len(x), len(x) // _STRETCHES))
    return coef, np.linalg.norm(stretches @ inverse, axis=0)


def _clear_effects(x: Array, squares: Array) -> Array:
    """Slopes of the log variance, where they are clear, and an intercept that keeps its average."""
    x, (coef, errors) = x.copy(), _regress(x, squares)
    while len(kept := np.flatnonzero(coef)):
        ratios = np.abs(coef[kept]) / (errors[kept] + TINY)
        if ratios.min() >= _CLEAR:
            break
        x[:, :, kept[ratios.argmin()]] = 0
        coef, errors = (part * x.any(axis=(0, 1)) for part in _regress(x, squares))
    return np.append(
        coef, np.log((np.mean(squares * np.exp(-x @ coef)) + TINY) / (squares.mean() + TINY))
    )


def shift_matrices(shifts: Array, direction: Array) -> Array:
    """``(n, d, d)``, from each response's shift off the direction, and then the shift along it."""
    along = np.outer(direction, direction)
    across = np.eye(len(direction)) - along
    return across * shifts[:, None, :-1] @ across + shifts[:, -1, None, None] * along


@stored("RowEffects")
@dataclass(frozen=True, eq=False)
class RowEffects:
    """Moves the partial correlations at the first lag, on Fisher's scale.

    The most persistent direction, which is usually the total's, has slopes of its own.
    """

    centres: Annotated[Array, floats("slots", "d", "features")]
    factors: Annotated[Array, floats("features")]  # that standardise them
    direction: Annotated[Array, floats("d")]
    slopes: Annotated[Array, floats("kinds", "columns")]  # off it and along it; intercepts last

    def _check_stored(self) -> None:
        fits = len(self.factors) == _N_FEATURES and self.slopes.shape == (2, _N_FEATURES + 1)
        require(fits, "a feature is missing")

    @classmethod
    def none(cls, n_slots: int, d: int) -> Self:
        centres, slopes = np.zeros((n_slots, d, _N_FEATURES)), np.zeros((2, _N_FEATURES + 1))
        return cls(centres, np.zeros(_N_FEATURES), np.zeros(d), slopes)

    def _standardised(self, features: Array, slots: Array) -> tuple[Array, Array]:
        """Each response's features, and the direction's."""
        values = np.nan_to_num((features - self.centres[slots]) * self.factors)
        values = np.clip(values, -_FARTHEST, _FARTHEST)
        return values, (self.direction**2 @ values)[:, None] * _OWN_FEATURES

    def shifts(self, features: Array, slots: Array) -> Array:
        """``(n, d + 1)``, for `shift_matrices`."""
        pairs = zip(self._standardised(features, slots), self.slopes, strict=True)
        return np.hstack([x @ slopes[:-1] + slopes[-1] for x, slopes in pairs])

    def fitted(self, features: Array, slots: Array, shocks: Array, fisher: Array) -> Self:
        """``shocks`` are what the first lags leave, or NaN. ``fisher`` is the first's average."""
        rows = ~np.isnan(shocks + features[:, :, 0]).any(axis=1)
        values, vectors = np.linalg.eigh((fisher + fisher.T) / 2)
        persistence, direction = np.tanh([values.mean(), values[-1]]), vectors[:, -1]
        if rows.sum() < _FEWEST_ROWS or persistence[0] < _LEAST_PERSISTENCE:
            return self
        if len(values) > 1 and values[-1] - values[-2] < _DISTINCT:
            direction = 0 * direction
        features, slots, along = features[rows], slots[rows], shocks[rows] @ direction[:, None]
        centres = np.tile(features.mean(axis=0), (len(self.centres), 1, 1))
        for slot in np.unique(slots):
            centres[slot] = features[slots == slot].mean(axis=0)
        spreads = (features - centres[slots]).std(axis=(0, 1))
        factors = (spreads > _CONSTANT) / np.maximum(spreads, _CONSTANT)
        centred = replace(self, centres=centres, factors=factors, direction=direction)
        parts = shocks[rows] - along * direction, along
        pairs = zip(centred._standardised(features, slots), parts, strict=True)
        slopes = np.array([_clear_effects(x * part.any(), part**2) for x, part in pairs])
        # A shock's log variance falls by twice the correlation for each unit on Fisher's scale.
        return replace(centred, slopes=-slopes / (2 * persistence[:, None]))
