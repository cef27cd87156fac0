"""Far quantiles of sums of non-Gaussian margins."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from skmvgam import GaussianCopulaMarginals, MCDCovarianceRegressor
from skmvgam._distributions.sums import sum_tails

LEVELS = np.array([1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 0.009, 0.011, 0.5])
BOTH_SIDES = np.r_[LEVELS, 1 - LEVELS[-2::-1]]


@pytest.fixture(scope="module")
def heavy():
    rng = np.random.default_rng(0)
    X, y = np.zeros((5000, 1)), rng.standard_t(5, (5000, 6)) + rng.standard_t(5, (5000, 1))
    model = GaussianCopulaMarginals("1", scale="1", marginal="shash-gpd").fit(X, y)
    return model.predict_dist(X[:1])


@pytest.mark.parametrize("weights", [np.ones(6), [1, 1, -1, -1, 0, 0]], ids=["sum", "difference"])
def test_far_quantiles_are_exceeded_as_often_as_they_say(heavy, weights):
    total = heavy.aggregate(weights)
    draws, (low, high) = total.sample(2_000_000, 0).ravel(), total.quantile([0.001, 0.999]).ravel()
    np.testing.assert_allclose([np.mean(draws < low), np.mean(draws > high)], 0.001, rtol=0.12)


def test_a_sum_that_is_all_one_part_has_its_exact_tails(heavy):
    quantiles = heavy.aggregate([1, 1e-9, 0, 0, 0, 0]).quantile(LEVELS[:5]).ravel()
    exact = [heavy.select("y0").marginal_cdf(value).item() for value in quantiles]
    np.testing.assert_allclose(exact, LEVELS[:5], rtol=0.1)


def test_a_sum_of_nearly_normal_margins_has_normal_tails():
    X, y = np.zeros((500, 1)), 1e5 + np.random.default_rng(0).normal(size=(500, 4)).cumsum(axis=1)
    model = MCDCovarianceRegressor("1", variance="1", warp="log").fit(X, y)
    total = model.predict_dist(X[:1]).aggregate(np.ones(4))
    z = ((total.quantile(LEVELS[:5]) - total.mean()) / total.std()).ravel()
    np.testing.assert_allclose(stats.norm.cdf(z), LEVELS[:5], rtol=0.1)


def test_they_keep_rising_and_invert_the_cdf(heavy):
    total = heavy.aggregate(np.ones(6))
    quantiles = total.quantile(BOTH_SIDES).ravel()
    assert (np.diff(quantiles) > 0).all()
    found = [total.marginal_cdf(value).item() for value in quantiles[1:5]]
    np.testing.assert_allclose(found, LEVELS[1:5], rtol=0.01)


@pytest.mark.parametrize("level", [1e-10, 1 - 1e-12])
def test_a_level_that_cannot_be_resolved_is_refused(heavy, level):
    with pytest.raises(ValueError, match="cannot be resolved.*at least 1e-09"):
        heavy.aggregate(np.ones(6)).quantile([0.5, level])


def test_a_sum_has_the_same_tails_whatever_else_is_forecast(heavy):
    among = heavy.aggregate({"pair": ["y1", "y4"], "one": ["y2"], "all": list(heavy.names)})
    alone = heavy.select(["y1", "y4"]).aggregate(np.ones(2))
    quantiles = among.quantile([1e-6, 0.999])[:, 0]
    np.testing.assert_allclose(quantiles[:, 0], alone.quantile([1e-6, 0.999]).ravel(), rtol=1e-6)
    exact = [heavy.select("y2").marginal_cdf(value).item() for value in quantiles[:, 1]]
    np.testing.assert_allclose([exact[0], 1 - exact[1]], [1e-6, 0.001], rtol=0.02)


def test_leaving_a_response_out_of_a_sum_makes_no_matrix_for_every_row(monkeypatch):
    rng, (n, d) = np.random.default_rng(0), (20_000, 30)
    X, y = rng.uniform(size=(n, 1)), rng.normal(size=(300, d))
    model = MCDCovarianceRegressor("1", variance="x0", warp="asinh").fit(X[:300], y)
    total = model.predict_dist(X).aggregate(np.r_[np.ones(d - 1), 0])
    monkeypatch.setattr(sum_tails, "in_place_of_blas", lambda read, blocks: read(blocks[0]))
    tracemalloc.start()
    total.quantile(0.999)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * d * d / 2
