"""A margin that is mixed with a point mass, against the mixture's own formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from skmvgam._distributions.transformed.atoms import with_atoms
from skmvgam.distributions import GaussianDistribution
from skmvgam.extend import law_of

CHANCES = np.array([[0.0], [0.2], [0.5], [0.97]])
NORMAL = law_of(GaussianDistribution(np.full((4, 1), 10.0), [[4.0]]))


@pytest.mark.parametrize("value", [-200.0, 0.0, 11.0, 40.0])
def test_it_is_the_mixture(value):
    law = with_atoms(NORMAL, np.full((4, 1), value), CHANCES)
    for y in (5.0, 10.5, 14.0):
        outcomes = np.full((4, 1), y)
        cdf = CHANCES * (y >= value) + (1 - CHANCES) * norm.cdf(y, 10, 2)
        assert_allclose(law.marginal_cdf(outcomes), cdf, rtol=1e-9)
        assert_allclose(np.exp(law.logpdf(outcomes)), (1 - CHANCES[:, 0]) * norm.pdf(y, 10, 2))
    assert_allclose(np.exp(law.logpdf(np.full((4, 1), value)))[1:], CHANCES[1:, 0])

    variances = (1 - CHANCES) * (4 + CHANCES * (value - 10) ** 2)
    assert_allclose(law.mean(), 10 + CHANCES * (value - 10), atol=0.01)
    assert_allclose(law.std(), np.sqrt(variances), rtol=0.005)
    quantiles = law.quantile(np.linspace(0.01, 0.99, 99))
    assert (np.diff(quantiles, axis=0) >= 0).all()
