"""scikit-learn's ``TransformedTargetRegressor``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from skmvgam._utils.silence import ignoring_warnings

# A transform is probed at these many spreads from the centre, in random directions.
_DISTANCES = np.geomspace(0.1, 30, 64)[:, None]
# Moving one response by this share of its spread shows whether the transform mixes responses.
_SMALL_STEP = 0.01
# An affine transform may miss its plane by this share of the image of one spread.
_AFFINE_TOLERANCE = 1e-7
# A difference below this share of the centre's image is rounding.
_ROUNDING = 1e-12


def _call(method: Callable[[Array], Any], points: Array) -> Array:
    """Return the images of ``points``, ``(n, d)``, under a transformer's method, as a matrix.

    Probes leave a transform's domain on purpose, so it may neither warn nor refuse them.
    """
    with (
        np.errstate(all="ignore"),
        ignoring_warnings(),
        config_context(assume_finite=True),
    ):
        images = np.asarray(method(points), dtype=float)
        return images.reshape(len(points), -1)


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


class _Probes(NamedTuple):
    """Points around a forecast of ``d`` responses, and their ``k`` values in the user's units."""

    #: ``(d,)``: the middle of the forecast, over all its rows.
    centre: Array
    #: ``(d,)``: how far the forecast reaches from there.
    spread: Array
    #: ``(m, d)``: random steps from the centre, in spreads.
    random_steps: Array
    #: ``(1, k)``: the image of the centre.
    at_centre: Array
    #: ``(d, k)``: the images after a small step in each response.
    at_small_steps: Array
    #: ``(d, k)``: the images after a step of one spread in each response.
    at_unit_steps: Array
    #: ``(m, k)``: the images after the random steps.
    at_random_steps: Array


def _probe(transformer: Any, law: Law) -> _Probes:
    """Evaluate the inverse transform around the values that ``law`` makes likely."""
    d = law.shape[1]
    means, spreads = law.centre_and_spread()
    centre = np.median(means, axis=0)
    spread = spreads.max(axis=0) + means.std(axis=0)

    rng = np.random.default_rng(0)
    directions = rng.standard_normal((len(_DISTANCES), d))
    random_steps = directions * _DISTANCES
    unit_steps = np.eye(d)
    small_steps = _SMALL_STEP * unit_steps
    steps = np.vstack([np.zeros(d), small_steps, unit_steps, random_steps])

    images = _call(transformer.inverse_transform, centre + steps * spread)
    images_by_kind = np.split(images, [1, d + 1, 2 * d + 1])
    return _Probes(centre, spread, random_steps, *images_by_kind)


def _through_affine(law: Law, probes: _Probes) -> Law | None:
    """Return the law in the user's units if the transform is affine, and otherwise None."""
    with np.errstate(all="ignore"):
        # For an affine transform, the unit steps predict the image of every other step.
        slopes = probes.at_unit_steps - probes.at_centre
        predicted = probes.at_centre + probes.random_steps @ slopes
        errors = np.abs(predicted - probes.at_random_steps)
        rounding = _ROUNDING * np.abs(probes.at_centre)
        tolerance = _AFFINE_TOLERANCE * np.abs(slopes).sum(axis=0) + rounding
        is_affine = (errors <= tolerance).all() and np.isfinite(slopes).all()
        if not is_affine:
            return None

        matrix = (slopes / probes.spread[:, None]).T
        shift = probes.at_centre[0] - matrix @ probes.centre
        return law.linear(matrix, shift)


def _mixes_responses(probes: _Probes) -> bool:
    """Tell whether the number of responses changes, or a step in one of them moves another."""
    d = len(probes.centre)
    if probes.at_small_steps.shape != (d, d):
        return True
    changes = np.abs(probes.at_small_steps - probes.at_centre)
    has_moved = changes > _ROUNDING * np.abs(probes.at_centre)
    off_diagonal = ~np.eye(d, dtype=bool)
    return bool(has_moved[off_diagonal].any())


def _increasing_functions(transformer: Any, probes: _Probes) -> list[Probed]:
    """Return each response's own increasing function, or raise ValueError to say why not."""
    if _mixes_responses(probes):
        raise ValueError("it mixes the responses")

    functions = []
    for j, centre in enumerate(probes.centre):
        to_user = _OneResponse(transformer.inverse_transform, probes.centre, j)
        from_user = _OneResponse(transformer.transform, probes.at_centre[0], j)
        function = Probed.of(to_user, from_user, centre, probes.spread[j])
        functions.append(function)
    return functions


def _in_users_units(transformer: Any, law: Law) -> Law:
    """Return the law of the user's target, given the law of the transformed one.

    An affine transform, even one that mixes responses, keeps the law in its family. Any other
    transform must be an increasing function of each response by itself.
    """
    probes = _probe(transformer, law)
    affine_law = _through_affine(law, probes)
    if affine_law is not None:
        return affine_law

    try:
        functions = _increasing_functions(transformer, probes)
    except ValueError as error:
        raise ValueError(
            f"The target transform, {type(transformer).__name__}, must be affine, or else increase "
            f"in each response by itself, but {error}. Forecast the transformed target, and map "
            "samples back."
        ) from None

    # Each map has a single function, number zero, for all rows. The bounds are (1, d).
    maps = [ProbedMap(np.zeros((1, 1), int), (function,)) for function in functions]
    bounds = np.array([function.bounds for function in functions])
    lower, upper = bounds.T[:, None]
    return InverseTransform(maps, lower, upper).apply(law)


@wrapped.register
def _transformed_target(regressor: TransformedTargetRegressor) -> Wrapping:
    """Describe a wrapper that maps forecasts back to the user's units, and outcomes forwards."""

    def in_users_units(dist: JointDistribution, X: Any) -> JointDistribution:
        law = _in_users_units(regressor.transformer_, law_of(dist))
        keeps_responses = law.shape[1] == len(dist.names)
        names = dist.names if keeps_responses else None
        return labelled(law, names, None)

    def transformed(y: Any) -> Array:
        """Transform outcomes. Missing ones stay so, whatever the transformer makes of NaN."""
        values = read_responses(y, allow_missing=True)[0]
        # A neighbour stands in for a missing value, or 1 if the whole response is missing.
        filled = pd.DataFrame(values).ffill().bfill().fillna(1.0)
        converted = regressor.transformer_.transform(filled.to_numpy())
        converted = np.asarray(converted, dtype=float).reshape(values.shape)
        return np.where(np.isnan(values), np.nan, converted)

    check_is_fitted(regressor)
    advice = "Inspect the regressor_ inside a TransformedTargetRegressor instead."
    return Wrapping(regressor.regressor_, adjust=in_users_units, opaque=advice, convert=transformed)
