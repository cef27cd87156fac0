"""The solver's own routes to LAPACK and BLAS give what NumPy's plain ones do."""

import numpy as np
import pytest

from skmvgam._solver import linalg

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("size", [0, 1, 7, 300])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_factor_its_inverse_and_its_solution(size, order):
    columns, diagonal = RNG.normal(size=(size, 2 * size)), RNG.uniform(1, 2, size)
    matrix = np.asarray(columns @ columns.T, order=order)
    matrix.flags.writeable = False
    total = matrix + np.diag(diagonal)

    factor = np.asarray(linalg.cholesky(matrix, diagonal), order=order)
    inverse = linalg.inverse(factor)
    np.testing.assert_allclose(factor, np.linalg.cholesky(total), atol=1e-10)
    np.testing.assert_allclose(inverse @ total, np.eye(size), atol=1e-10)
    np.testing.assert_allclose(total @ linalg.solve(factor, diagonal), diagonal)


@pytest.mark.parametrize("corner", [0.5, np.nan, np.inf])
def test_an_indefinite_matrix_has_no_factor(corner):
    assert linalg.cholesky(np.array([[1, 1], [1, corner]]), np.zeros(2)) is None


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("least", [0, -0.1, -10])
def test_a_weighted_product_takes_weights_of_either_sign(size, least):
    columns, weights = RNG.normal(size=(size, 200)), RNG.uniform(least, 1, 200)
    product = linalg.weighted_product(columns, weights, columns)
    np.testing.assert_allclose(product, columns * weights @ columns.T, atol=1e-10)
