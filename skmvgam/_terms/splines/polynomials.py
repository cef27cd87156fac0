"""Orthogonal polynomials, for ``poly``."""

import numpy as np

from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array


def orthogonal_polynomials(distinct: Array, weights: Array, degree: int) -> Piecewise:
    """Polynomials of degrees 1 to ``degree``, with weighted mean zero and covariance one."""
    design = np.vander(distinct, degree + 1, increasing=True)
    upper = np.linalg.qr(design * np.sqrt(weights / weights.sum())[:, None], mode="r")
    coefficients = np.linalg.inv(upper * np.sign(np.diag(upper))[:, None])
    return Piecewise(np.array([0.0, 1.0]), coefficients[None, :, 1:])
