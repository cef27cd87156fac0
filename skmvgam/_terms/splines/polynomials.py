"""Orthogonal polynomials, for ``poly``."""

import numpy as np

from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.arrays import Array


def orthogonal_polynomials(points: Array, weights: Array, degree: int) -> Piecewise:
    """Return polynomials on [0, 1] of degrees 1 to ``degree``.

    Over the weighted ``points`` they have mean zero, variance one and no correlation.
    """
    powers = np.vander(points, degree + 1, increasing=True)
    root_shares = np.sqrt(weights / weights.sum())

    # If sqrt(W) X = QR, the columns of X inv(R) are orthonormal under the weights W.
    triangle = np.linalg.qr(powers * root_shares[:, None], mode="r")
    # With these signs, every leading coefficient is positive.
    signs = np.sign(np.diag(triangle))
    coefficients = np.linalg.inv(triangle * signs[:, None])

    # There is one interval. The first polynomial is the constant, and is left out.
    breaks = np.array([0.0, 1.0])
    return Piecewise(breaks, coefficients[None, :, 1:])
