"""The margin of a model whose latent variable is the residual itself."""

from typing import Self

import numpy as np

from skmvgam._distributions.core.maps import Affine
from skmvgam._model.margins.base import Fitter, Margin, Values
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


@stored("ShiftMargin")
class ShiftMargin(Margin):
    """Adds the mean. The spread is the dependence model's."""

    keeps_mean = True
    parameters = ()

    def map(self, values: Values, mean: Array) -> Affine:
        return Affine(mean, np.ones((1, 1)))

    def fit(self, fitter: Fitter) -> Self:
        return self
