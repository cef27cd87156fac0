"""The Gaussian location-scale margin, on which others build."""

from typing import Self

import numpy as np

from skmvgam._distributions.core.maps import Affine
from skmvgam._distributions.core.truncated import censored_moments
from skmvgam._model.margins.base import Fitter, Margin, Values
from skmvgam._model.parameters import Parameter, Role, declare, exp
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored

LOCATION = declare("location", Role.LOCATION, argument="location")
SCALE = declare("scale", Role.SPREAD, exp, "log scale", argument="scale")


def location_and_scale(values: Values, mean: Array) -> Affine:
    return Affine(mean + values[LOCATION], values[SCALE])


def residual_moments(fitter: Fitter) -> dict[Parameter, float]:
    """Starting values for the location and the log scale."""
    (centre,), (spread,) = censored_moments(fitter.y - fitter.mean, fitter.sides, fitter.weights)
    return {LOCATION: centre, SCALE: np.log(spread**2 + fitter.floor) / 2}


@stored("NormalMargin")
class NormalMargin(Margin):
    """A shift and a stretch, so that the forecast stays Gaussian."""

    name = "gaussian"
    parameters = (LOCATION, SCALE)

    def map(self, values: Values, mean: Array) -> Affine:
        return location_and_scale(values, mean)

    def fit(self, fitter: Fitter) -> Self:
        residuals = (fitter.y - fitter.mean)[None]
        fitter.fit(Gaussian(fitter.floor, power=1), residuals, residual_moments(fitter))
        return self
