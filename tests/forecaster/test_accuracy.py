"""On simulated tables of every step, it beats the last cycle, with honest intervals."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skmvgam import Forecaster
from tests.forecaster.tables import LEVELS, demand, pinball_and_coverage

pytestmark = pytest.mark.slow


def replayed(X, y, n_train, horizon, cycle, **arguments):
    """Return the absolute error over that of repeating the last cycle, and the 90% coverage."""
    model = Forecaster(horizon, **arguments).fit(X[:n_train], y[:n_train])
    lower, median, upper = model.replay(X[n_train:], y[n_train:]).quantile(LEVELS)
    values = y.to_numpy()
    rows = np.arange(n_train, len(y))
    last_cycle = values[rows - cycle * ((rows - n_train) % horizon // cycle + 1)]
    ratio = np.abs(median - values[rows]).mean() / np.abs(last_cycle - values[rows]).mean()
    return ratio, ((lower <= values[rows]) & (values[rows] <= upper)).mean()


@pytest.mark.parametrize(
    ("step", "n_train", "n_test", "horizon", "cycle", "d"),
    [
        ("h", 672, 672, 24, 24, 2),
        ("h", 672, 672, 24, 24, 1),
        ("15min", 2688, 1344, 48, 96, 1),
        ("D", 730, 210, 14, 7, 2),
        ("B", 500, 200, 5, 5, 2),
        ("MS", 120, 48, 12, 12, 3),
        ("ME", 50, 36, 6, 12, 3),
    ],
)
@pytest.mark.parametrize("n_covariates", [0, 3])
def test_it_beats_the_last_cycle(step, n_train, n_test, horizon, cycle, d, n_covariates):
    results = []
    for seed in range(4):
        X, y = demand(n_train + n_test, step, d, seed)
        results.append(replayed(X.iloc[:, :n_covariates], y, n_train, horizon, cycle))
    ratio, coverage = np.mean(results, axis=0)
    assert ratio < 0.9 and 0.84 < coverage < 0.96


def test_growth_in_proportion_gets_a_warp():
    _, y = demand(144, "MS", 1)
    months = np.arange(144)[:, None]
    y = y * np.exp(0.015 * months + 0.3 * np.sin(months * np.pi / 6))
    assert "a warp by the power" in str(Forecaster(12).fit(None, y[:120]).summary())
    assert replayed(y[[]], y, 120, 12, 12)[0] < 0.9


@pytest.mark.parametrize("rate", [0.3, 8])
def test_counts_have_the_right_chance_of_zero(rate):
    X, level = demand(900, "D")
    counts = np.random.default_rng(0).poisson(rate * np.exp((level - level.mean()) / 10))
    y = pd.DataFrame(counts, level.index)
    replay = Forecaster(7, bounds=(0, None)).fit(X[:600], y[:600]).replay(X[600:], y[600:])
    assert replay.quantile(1e-6).min() >= 0
    assert replay.marginal_cdf(0).mean() == pytest.approx((counts[600:] == 0).mean(), abs=0.06)
    assert replay.mean().mean() == pytest.approx(counts[600:].mean(), rel=0.15)


def test_sums_and_totals_are_covered():
    X, y = demand(24 * 200, d=3)
    n_train = 24 * 80
    model = Forecaster(12).fit(X[:n_train], y[:n_train])
    inside = []
    for end in range(n_train, len(y) - 12, 29):
        rows = slice(end, end + 12)
        model.update(X[end - 29 : end], y[end - 29 : end])
        draws = model.predict_paths(X[rows]).sample(300, random_state=end).sum(axis=(1, 2))
        lower, upper = np.quantile(draws, [0.05, 0.95])
        inside.append(lower < y[rows].sum().sum() < upper)
    assert 0.8 < np.mean(inside) < 0.98


def test_the_spread_follows_a_lasting_change():
    """Errors grow fourfold. It catches up in weeks, is then rather wide, and settles in months."""
    X, y = demand(24 * 210)
    n_train = 24 * 60
    y.iloc[n_train:] += 6 * np.random.default_rng(0).normal(size=y[n_train:].shape)
    replay = Forecaster(12).fit(X[:n_train], y[:n_train]).replay(X[n_train:], y[n_train:])
    lower, upper = replay.interval(0.9)
    inside = (lower < y[n_train:]) & (y[n_train:] < upper)
    by_month = inside.to_numpy().reshape(5, -1).mean(axis=1)
    assert by_month[1:].min() > 0.83 and by_month[-1] < 0.96


def test_a_steady_trend_is_carried_on():
    line = np.arange(112.0) + 0.3 * np.random.default_rng(0).normal(size=112)
    y = pd.Series(line, pd.date_range("2000", periods=112, freq="MS"))
    np.testing.assert_allclose(Forecaster(12).fit(None, y[:100]).predict(), y[100:], atol=3)


@pytest.mark.parametrize("n_rows", [72, 130])
def test_a_series_that_began_late_gets_intervals_that_are_of_use(n_rows):
    """On average they are narrower than the series' whole range, and still hold the outcomes."""
    end, results = 24 * 40, []
    for seed in range(3):
        X, y = demand(24 * 55, seed=seed)
        late = y[:end].copy()
        late.iloc[: end - n_rows, 0] = np.nan
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the short history
            dist = Forecaster(24).fit(X[:end], late).replay(X[end:], y[end:]).select(["a"])
        width = np.diff(dist.interval(0.9), axis=0).mean()
        results.append([width / np.ptp(y["a"]), pinball_and_coverage(dist, y)[1]])
    share_of_range, coverage = np.mean(results, axis=0)
    assert share_of_range < 0.75 and coverage > 0.8
