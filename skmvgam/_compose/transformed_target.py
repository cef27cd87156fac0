"""scikit-learn's ``TransformedTargetRegressor``."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils.validation import check_is_fitted

from skmvgam._compose.base import Wrapping, wrapped
from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.probed import Probed, ProbedMap
from skmvgam._distributions.public.base import JointDistribution, labelled, law_of
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._input.responses import read_responses
from skmvgam._utils.arrays import Array

# A transform is probed at these many spreads from the centre, in random directions.
_DISTANCES = np.geomspace(0.1, 30, 64)[:, None]
_NEAR = 0.01
# It is affine if it misses by less than these shares of a spread's image, and of the centre's.
_BEND, _ROUNDING = 1e-7, 1e-12


def _call(method: Callable[[Array], Any], points: Array) -> Array:
    """Probes leave a transform's domain on purpose, so it may neither warn nor refuse them."""
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        config_context(assume_finite=True),
    ):
        return np.asarray(method(points), dtype=float).reshape(len(points), -1)


@dataclass(frozen=True, eq=False)
class _OneResponse:
    """A transformer's method as a function of one column, with the others held."""

    method: Callable[[Array], Any]
    others: Array
    j: int

    def __call__(self, values: Array) -> Array:
        points = np.tile(self.others, (len(values), 1))
        points[:, self.j] = values
        return _call(self.method, points)[:, self.j]


def _in_users_units(transformer: Any, law: Law) -> Law:
    """An affine transform, even one that mixes responses, keeps the law in its family."""
    d, (means, spreads) = law.shape[1], law.outline()
    centre, spread = np.median(means, axis=0), spreads.max(axis=0) + means.std(axis=0)
    steps = np.random.default_rng(0).standard_normal((len(_DISTANCES), d)) * _DISTANCES
    probes = centre + np.vstack([np.zeros(d), _NEAR * np.eye(d), np.eye(d), steps]) * spread
    middle, near, far, images = np.split(
        _call(transformer.inverse_transform, probes), [1, d + 1, 2 * d + 1]
    )
    with np.errstate(all="ignore"):
        moves = far - middle
        allowed = _BEND * np.abs(moves).sum(axis=0) + _ROUNDING * np.abs(middle)
        if (np.abs(middle + steps @ moves - images) <= allowed).all() and np.isfinite(moves).all():
            matrix = (moves / spread[:, None]).T
            return law.linear(matrix, middle[0] - matrix @ centre)
    try:
        if (
            near.shape != (d, d)
            or (np.abs(near - middle) > _ROUNDING * np.abs(middle))[~np.eye(d, dtype=bool)].any()
        ):
            raise ValueError("it mixes the responses")
        each = [
            Probed.of(
                _OneResponse(transformer.inverse_transform, centre, j),
                _OneResponse(transformer.transform, middle[0], j),
                centre[j],
                spread[j],
            )
            for j in range(d)
        ]
    except ValueError as error:
        raise ValueError(
            f"The target transform, {type(transformer).__name__}, must be affine, or else increase "
            f"in each response by itself, but {error}. Forecast the transformed target, and map "
            "samples back."
        ) from None
    lower, upper = np.array([probed.bounds for probed in each]).T[:, None]
    return InverseTransform(
        [ProbedMap(np.zeros((1, 1), int), (p,)) for p in each], lower, upper
    ).apply(law)


@wrapped.register
def _transformed_target(regressor: TransformedTargetRegressor) -> Wrapping:
    def in_users_units(dist: JointDistribution, X: Any) -> JointDistribution:
        law = _in_users_units(regressor.transformer_, law_of(dist))
        return labelled(law, dist.names if law.shape[1] == len(dist.names) else None, None)

    def transformed(y: Any) -> Array:
        """Outcomes that are not observed stay so, whatever the transformer makes of NaN."""
        values = read_responses(y, allow_missing=True)[0]
        filled = pd.DataFrame(values).ffill().bfill().fillna(1.0).to_numpy()
        converted = np.asarray(regressor.transformer_.transform(filled), dtype=float)
        return np.where(np.isnan(values), np.nan, converted.reshape(values.shape))

    check_is_fitted(regressor)
    advice = "Inspect the regressor_ inside a TransformedTargetRegressor instead."
    return Wrapping(regressor.regressor_, adjust=in_users_units, opaque=advice, convert=transformed)
