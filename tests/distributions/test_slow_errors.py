"""A small slow part of the errors decides the spread of long totals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

from skmvgam import TemporalCopula, metrics
from skmvgam.distributions import GaussianDistribution
from skmvgam.model_selection import compare

# Each part's share of the variance, and its autoregressive coefficient.
QUICK_AND_SLOW = [(0.8, 0.7), (0.2, 0.998)]


def fitted(parts, step="h", n=24 * 730, d=1, seed=0):
    rng = np.random.default_rng(seed)
    y = sum(
        lfilter([np.sqrt(share * (1 - a**2))], [1, -a], rng.normal(size=(n + 3000, d)), axis=0)
        for share, a in parts
    )[3000:]
    index = pd.date_range("2020", periods=n, freq=step)
    dist = GaussianDistribution(np.zeros((n, d)), np.eye(d), index=index)
    return TemporalCopula().fit(dist, y), dist, pd.DataFrame(y, index, dist.names)


def true_spread(parts, n):
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return sum(share * a**lags for share, a in parts).sum() ** 0.5


@pytest.mark.parametrize("parts", [QUICK_AND_SLOW, [(0.9, 0.5), (0.1, 0.995)], [(1, 0.8)]])
@pytest.mark.parametrize(("step", "lengths"), [("h", (24, 168, 720)), ("15min", (96,))])
def test_totals_have_their_true_spread(parts, step, lengths):
    copula, dist, _ = fitted(parts, step)
    for n in lengths:
        truth = true_spread(parts, n)
        assert copula.link(dist[:n]).reduce("sum").std().item() == pytest.approx(truth, rel=0.25)


def test_a_slow_error_is_found_behind_one_of_middling_speed():
    parts = [(0.4, 0.5), (0.4, 0.95), (0.2, 0.998)]
    copula, dist, _ = fitted(parts, d=3)
    month = copula.link(dist[:720]).reduce("sum")
    assert_allclose(month.std(), true_spread(parts, 720), rtol=0.25)


def test_a_faint_slow_error_is_seldom_missed():
    parts = [(0.95, 0.8), (0.05, 0.995)]
    truth = true_spread(parts, 720)
    fits = (fitted(parts, seed=seed) for seed in range(8))
    spreads = np.array([copula.link(dist[:720]).reduce("sum").std() for copula, dist, _ in fits])
    assert (np.abs(spreads / truth - 1) < 0.25).sum() >= 7


def test_draws_sums_and_densities_describe_one_process():
    copula, dist, y = fitted(QUICK_AND_SLOW, n=8000, d=2)
    assert copula.autocorrelation_[48] > 0.08
    rows = [0, 1, 2, 30, 31, 300]
    paths = copula.link(dist[rows])
    draws = paths.sample(200_000, random_state=0)
    assert_allclose(draws.std(axis=0), 1, atol=0.01)
    assert_allclose(draws.sum(axis=1).std(axis=0), paths.reduce("sum").std()[0], rtol=0.01)
    joint = stats.multivariate_normal(cov=np.cov(draws.reshape(-1, 12).T))
    assert_allclose(paths.logpdf(y), joint.logpdf(y.to_numpy()[rows].ravel()), atol=0.1)


def test_compare_reduces_the_outcomes_as_the_metrics_do():
    copula, dist, y = fitted([(1, 0.8)], n=24 * 60)
    totals = copula.link(dist).reduce("sum", by="1D")
    table = compare({"totals": totals}, y[[]], y).table
    assert table.loc["totals", "crps"] == pytest.approx(metrics.crps(y, totals))
    with pytest.raises(ValueError, match="reduction"):
        compare({"totals": totals, "hours": dist}, y[[]], y)
