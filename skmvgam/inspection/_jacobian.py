"""Derivatives of an element of the covariance with respect to the Cholesky predictors.

The covariance is ``Σ = L D² L'``, where ``L`` is the inverse of ``T``. Therefore

    dΣ[i, j] / dT[r, s]   = -L[i, r] Σ[s, j] - L[j, r] Σ[s, i],
    dΣ[i, j] / dlog D²[r] = L[i, r] L[j, r] D²[r].
"""

import numpy as np

from skmvgam._distributions.core.scales import ModifiedCholesky
from skmvgam._utils.arrays import Array


def output_jacobian(scale: ModifiedCholesky, kind: str, a: int, b: int) -> Array:
    """Differentiate a "std", "var", "cov" or "corr" in each row, and return ``(n, d, d)``.

    ``a`` and ``b`` are the responses' positions in the Cholesky order. Below the diagonal are the
    derivatives in the elements of T, and on it those in log D². What is above it has no meaning.
    """
    inverse_t = scale.inverse_t()
    d_squared = np.exp(scale.log_variance)

    # Only columns a and b of Σ are needed. Each is (n, d).
    columns = {}
    for i in {a, b}:
        scaled_row = d_squared * inverse_t[:, i]
        product = inverse_t @ scaled_row[:, :, None]
        columns[i] = product[:, :, 0]

    def of_covariance(i: int, j: int, factor: Array) -> Array:
        """Return the derivatives of Σ[i, j], times a factor for each row."""
        row_i = inverse_t[:, i] * factor[:, None]
        row_j = inverse_t[:, j] * factor[:, None]
        column_i = columns[i][:, None]
        column_j = columns[j][:, None]

        jacobian = row_i[:, :, None] * -column_j
        jacobian -= row_j[:, :, None] * column_i
        diagonal_view = np.einsum("njj->nj", jacobian)
        diagonal_view[...] = row_i * inverse_t[:, j] * d_squared
        return jacobian

    var_a = columns[a][:, a]
    var_b = columns[b][:, b]
    if kind == "std":
        return of_covariance(a, a, factor=0.5 / np.sqrt(var_a))
    if kind != "corr":
        return of_covariance(a, b, factor=np.ones(len(var_a)))

    # d corr = d cov / sqrt(var_a var_b) - (corr / 2) (d var_a / var_a + d var_b / var_b)
    covariance = columns[a][:, b]
    normaliser = 1 / np.sqrt(var_a * var_b)
    half_corr = covariance * normaliser / 2
    return (
        of_covariance(a, b, factor=normaliser)
        - of_covariance(a, a, factor=half_corr / var_a)
        - of_covariance(b, b, factor=half_corr / var_b)
    )
