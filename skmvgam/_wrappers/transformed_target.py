"""scikit-learn's ``TransformedTargetRegressor``."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils.validation import check_is_fitted

from skmvgam._arrays import Array
from skmvgam._forecasts.base import JointDistribution, labelled, law_of
from skmvgam._input.responses import read_responses
from skmvgam._wrappers.base import Wrapping, wrapped

# A transform is probed at these many spreads from the centre, in random directions.
_DISTANCES = np.geomspace(0.1, 30, 64)[:, None]
# It is affine if it misses by less than these shares of a spread's image, and of the centre's.
_BEND, _ROUNDING = 1e-7, 1e-12


def _affine_inverse(transformer: Any, dist: JointDistribution) -> tuple[Array, Array]:
    """The matrix and shift of a target transformer's inverse, found by probing it."""
    d = len(dist.names)
    centre, spread = dist.mean().mean(axis=0), dist.std().max(axis=0) + dist.mean().std(axis=0)
    steps = np.random.default_rng(0).standard_normal((len(_DISTANCES), d)) * _DISTANCES
    with np.errstate(all="ignore"):
        probes = centre + np.vstack([np.zeros(d), np.eye(d), steps]) * spread
        images = np.asarray(transformer.inverse_transform(probes), dtype=float).reshape(
            len(probes), -1
        )
        moves = images[1 : d + 1] - images[0]
        misses = np.abs(images[0] + steps @ moves - images[d + 1 :])
        allowed = _BEND * np.abs(moves).sum(axis=0) + _ROUNDING * np.abs(images[0])
        if not (misses <= allowed).all():
            raise ValueError(
                f"The target transform of this TransformedTargetRegressor, "
                f"{type(transformer).__name__}, is not affine, so the forecast does not stay in "
                "its family. Forecast the transformed target, and map quantiles or samples back."
            )
    matrix = (moves / spread[:, None]).T
    return matrix, images[0] - matrix @ centre


@wrapped.register
def _transformed_target(regressor: TransformedTargetRegressor) -> Wrapping:
    def in_users_units(dist: JointDistribution, X: Any) -> JointDistribution:
        matrix, shift = _affine_inverse(regressor.transformer_, dist)
        names = dist.names if len(shift) == len(dist.names) else None
        return labelled(law_of(dist).linear(matrix, shift), names, None)

    def transformed(y: Any) -> Array:
        """Outcomes that are not observed stay so, whatever the transformer makes of NaN."""
        values = read_responses(y, allow_missing=True)[0]
        filled = pd.DataFrame(values).ffill().bfill().fillna(1.0).to_numpy()
        converted = np.asarray(regressor.transformer_.transform(filled), dtype=float)
        return np.where(np.isnan(values), np.nan, converted.reshape(values.shape))

    check_is_fitted(regressor)
    advice = "Inspect the regressor_ inside a TransformedTargetRegressor instead."
    return Wrapping(regressor.regressor_, adjust=in_users_units, opaque=advice, convert=transformed)
