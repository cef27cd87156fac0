"""Derivatives of an element of the covariance with respect to the Cholesky predictors."""

import numpy as np

from skmvgam._distributions.core.scales import ModifiedCholesky
from skmvgam._utils.arrays import Array


def output_jacobian(scale: ModifiedCholesky, kind: str, a: int, b: int) -> Array:
    """For positions ``a`` and ``b`` in the Cholesky order, ``(n, d, d)``.

    Below the diagonal are the derivatives in the elements of T, and on it those in log D².
    """
    inverse, variances = scale.inverse_t(), np.exp(scale.log_variance)
    columns = {i: (inverse @ (variances * inverse[:, i])[:, :, None])[:, :, 0] for i in {a, b}}

    def of_covariance(i: int, j: int, factor: Array) -> Array:
        left, right = inverse[:, i] * factor[:, None], inverse[:, j] * factor[:, None]
        jacobian = left[:, :, None] * -columns[j][:, None]
        jacobian -= right[:, :, None] * columns[i][:, None]
        np.einsum("njj->nj", jacobian)[...] = left * inverse[:, j] * variances
        return jacobian

    var_a, var_b = columns[a][:, a], columns[b][:, b]
    if kind == "std":
        return of_covariance(a, a, 0.5 / np.sqrt(var_a))
    if kind != "corr":
        return of_covariance(a, b, np.ones(len(var_a)))
    norm = 1 / np.sqrt(var_a * var_b)
    half = columns[a][:, b] * norm / 2
    return (
        of_covariance(a, b, norm)
        - of_covariance(a, a, half / var_a)
        - of_covariance(b, b, half / var_b)
    )
