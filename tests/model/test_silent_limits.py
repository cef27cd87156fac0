"""A prior or a warp that would decide the answer gives way to the data, or warns."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmvgam import GaussianCopulaMarginals, MCDCovarianceRegressor


def test_a_strong_varying_skew_is_recovered():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-2, 0, 8000)})
    y = np.sinh(np.arcsinh(rng.normal(size=8000)) + X["x"])
    model = GaussianCopulaMarginals("0", scale="1", skew="x").fit(X, y)
    found = model.predict_dist(pd.DataFrame({"x": [-1.9]})).quantile([0.05, 0.5, 0.95]).ravel()
    np.testing.assert_allclose(found, np.sinh(np.arcsinh([-1.645, 0, 1.645]) - 1.9), rtol=0.12)


def test_a_logit_warp_warns_of_curtailment_but_not_of_a_growing_plant():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"wind": 8 * rng.weibull(2, 2000), "limit": rng.choice([40.0, 100], 2000)})
    share = (1.05 / (1 + np.exp(4 - X["wind"] / 2 + rng.normal(0, 0.4, 2000)))).clip(upper=1)
    model = GaussianCopulaMarginals(
        "s(wind)", marginal="gaussian", scale="1", bounds=(0, "limit"), warp="logit"
    )
    model.fit(X, share * X["limit"])
    with pytest.warns(UserWarning, match="curtailment"):
        model.fit(X, np.minimum(100 * share, X["limit"]))


def t_errors(df, n=3000):
    """Evenly spaced quantiles, in a random order."""
    return np.random.default_rng(0).permutation(stats.t.ppf((np.arange(n) + 0.5) / n, df))


@pytest.mark.parametrize("joint", [False, True])
def test_a_t_warns_only_of_tails_that_are_clearly_beyond_its_floor(joint):
    X = np.zeros((3000, 1))
    model = MCDCovarianceRegressor("1", variance="1", family="t", joint=joint)
    assert model.fit(X, t_errors(2)).df_ == pytest.approx(2.1)
    with pytest.warns(UserWarning, match="far tails are understated"):
        model.fit(X, t_errors(1.5))
    assert "far tails are understated" in str(model.summary())
