"""A tail that explodes on one side gives a sensible moment, or none."""

import numpy as np
import pytest
from scipy import stats

from skmvgam import GaussianCopulaMarginals, metrics
from skmvgam._distributions.core.base import NoMomentError
from skmvgam._distributions.core.quadrature import Quadrature

LEVELS = (np.arange(3000) + 0.5) / 3000
X = np.zeros((3000, 1))


def log_johnson(df):
    errors = np.column_stack([stats.t.ppf(LEVELS, df)] * 2)
    y = np.exp(0.3 * np.random.default_rng(0).permuted(errors, axis=0))
    model = GaussianCopulaMarginals("1", marginal="johnson", warp="log", scale="1")
    return model.fit(X, y), y


def test_a_heavy_log_johnson_has_no_mean():
    model, _ = log_johnson(3)
    dist = model.predict_dist(X[:1])
    for moment in (dist.mean, dist.std):
        with pytest.raises(NoMomentError):
            moment()
    with pytest.warns(UserWarning, match="median"):
        np.testing.assert_allclose(model.predict(X[:1]), dist.quantile(0.5))
    with pytest.raises(NoMomentError):
        dist.aggregate({"total": dist.names}).mean()


def test_a_log_johnson_that_explodes_impossibly_far_out_has_the_datas_mean():
    model, y = log_johnson(10)
    dist = model.predict_dist(X[:1])
    np.testing.assert_allclose(dist.mean(), y.mean(), rtol=0.01)
    total = dist.aggregate({"total": dist.names})
    np.testing.assert_allclose(total.mean(), 2 * y.mean(), rtol=0.01)
    distance = np.abs(y[:, :1] - y[:, 0]).mean()
    expected = np.abs(y - 1).mean() - distance / 2
    assert metrics.crps([[1, 1]], dist) == pytest.approx(2 * expected, rel=0.03)


@pytest.mark.parametrize("side", [1, -1])
def test_no_tail_weight_gives_an_absurd_mean(side):
    deltas = np.geomspace(0.5, 10, 400)[:, None]

    def response(z):
        exponent = 0.3 * deltas * np.sinh(side * z / deltas)
        return side * np.exp(exponent.clip(max=300))

    means = side * Quadrature.of(response, [], heavy_tails=True, order=1).up_to_moment(1).mean()
    exists = ~np.isnan(means)
    assert not exists[0] and exists[-1] and (np.diff(exists.astype(int)) >= 0).all()
    assert ((means[exists] > 1.04) & (means[exists] < 1.1)).all()
