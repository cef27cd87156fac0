"""The pool of experts: who earns the weight, and that none of it depends on the future."""

import subprocess
import sys
import warnings
from copy import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from skmvgam import Forecaster, load, save
from skmvgam.experts import Chronos2
from skmvgam.extend import Expert
from skmvgam.inspection import decompose
from skmvgam.metrics import coverage
from tests.data import Climatology
from tests.forecaster.tables import LEVELS, N, X, Y, fitted, pinball_and_coverage, quantiles

AHEAD = X[N : N + 12]


class Oracle(Expert):
    """It reads the outcomes from the tests' table, until a time at which it loses its way."""

    context = 5

    def __init__(self, until=Y.index[-1]):
        self.until = until

    def predict_quantiles(self, X, y, X_future, levels):
        truth = Y.reindex(X_future.index).fillna(100).to_numpy()
        return truth + 30 * (y.index[-1] > self.until) + 0.5 * ndtri(levels)[:, None, None]


class Failing(Climatology):
    def __init__(self, how, since=Y.index[0]):
        self.how = how
        self.since = since

    def fit(self, X, y):
        if self.how == "fit":
            raise RuntimeError("no licence")
        return self

    def predict_quantiles(self, X, y, X_future, levels):
        found = super().predict_quantiles(X, y, X_future, levels)
        if y.index[-1] < self.since:
            return found
        if self.how == "error":
            raise RuntimeError("no licence")
        return found[1:] if self.how == "shape" else np.nan * found


@cache
def _pool(kind):
    experts = {"own": ["additive", Climatology()], "forest": ["forest", "autoregression", "simple"]}
    return fitted() if kind == "auto" else Forecaster(12, experts=experts[kind]).fit(X[:N], Y[:N])


@pytest.fixture(params=["auto", "forest", "own"])
def model(request):
    return copy(_pool(request.param))


def test_the_weights_add_up_and_are_in_the_summary():
    weights = fitted().weights_
    assert list(weights.index) == ["additive", "autoregression", "forest", "simple"]
    assert list(weights) == ["a", "b"] and (weights >= 0).all(axis=None)
    assert_allclose(weights.sum(), 1)
    assert f"{weights.loc['additive', 'b']:.2f}" in str(fitted().summary()).split("weights:")[1]


def test_a_replay_equals_live_use_through_a_file(model, tmp_path):
    replayed = model.replay(X[N : N + 96], Y[N : N + 96])
    for start in range(N, N + 96, 12):
        rows = slice(start, start + 12)
        expected = replayed.loc[X.index[rows]].quantile(LEVELS)
        assert_allclose(quantiles(model, X[rows]), expected, rtol=1e-9)
        save(model.update(X[rows], Y[rows]), tmp_path / "model")
        model = load(tmp_path / "model")


def test_no_forecast_depends_on_an_outcome_after_its_origin(model):
    rows = slice(N, N + 120)
    changed = Y[rows].copy()
    changed[60:] += np.random.default_rng(0).normal(0, 3, changed[60:].shape)
    first, second = (model.replay(X[rows], y).quantile(LEVELS) for y in (Y[rows], changed))
    assert_allclose(first[:, :72], second[:, :72], rtol=1e-12)
    assert np.abs(first - second)[:, 72:].min() > 0


def test_a_corrected_outcome_corrects_the_weights():
    rows, late = slice(N, N + 72), slice(N + 40, N + 72)
    wrong = Y[rows].copy()
    wrong[40:] += np.random.default_rng(0).normal(0, 3, wrong[40:].shape)
    right, mended = (copy(_pool("forest")).update(X[rows], y) for y in (Y[rows], wrong))
    assert (mended.weights_ - right.weights_).abs().max(axis=None) > 1e-3
    mended.update(X[late], Y[late])
    assert_allclose(mended.weights_, right.weights_, atol=1e-9)
    assert_allclose(*(quantiles(each, X[N + 72 : N + 84]) for each in (mended, right)), rtol=1e-9)


def test_the_file_does_not_grow(tmp_path):
    model, sizes = fitted(), []
    for rows in (slice(N, N + 420), slice(N + 420, None)):
        save(model.update(X[rows], Y[rows]), tmp_path / "model")
        sizes.append((tmp_path / "model").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]


def test_a_good_expert_earns_the_weight_and_loses_it_when_it_goes_bad():
    model = Forecaster(12, experts=["additive", Oracle(Y.index[N + 24])]).fit(X[:N], Y[:N])
    assert model.weights_.loc["Oracle"].min() > 0.95
    assert_allclose(model.predict(AHEAD), Y[N : N + 12], atol=0.5)
    model.update(X[N : N + 240], Y[N : N + 240])
    assert model.weights_.loc["Oracle"].max() < 0.05


def test_an_expert_sees_its_context_and_no_observed_covariate_ahead():
    seen = []

    class Spy(Climatology):
        def predict_quantiles(self, X, y, X_future, levels):
            seen.append((X, y, X_future))
            return super().predict_quantiles(X, y, X_future, levels)

    model = Forecaster(12, observed="temp_b", experts=["additive", Spy()]).fit(X[:N], Y[:N])
    model.predict(AHEAD[["temp_a"]])
    assert all(y.index[-1] < future.index[0] for _, y, future in seen)
    past, outcomes, future = seen[-1]
    assert_allclose(outcomes, Y[N - 48 : N])
    assert_allclose(past["temp_a"], X["temp_a"][N - 48 : N])
    assert list(future) == ["temp_a"] and (future.index == AHEAD.index).all()


@pytest.mark.parametrize("how", ["error", "nan", "shape", "fit"])
def test_an_expert_that_always_fails_is_left_out(how):
    with pytest.warns(UserWarning, match="'Failing' is left out"):
        model = Forecaster(12, experts=["additive", Failing(how)]).fit(X[:N], Y[:N])
    assert_array_equal(model.weights_, [[1, 1], [0, 0]])
    assert np.isfinite(quantiles(model, AHEAD)).all()


@pytest.mark.parametrize("how", ["error", "nan"])
def test_an_expert_that_fails_later_is_left_out_then(how):
    model = Forecaster(12, experts=["additive", Failing(how, Y.index[N - 1])]).fit(X[:N], Y[:N])
    with pytest.warns(UserWarning, match="'Failing' is left out"):
        parts = decompose(model, AHEAD)
    assert_allclose(parts.xs("other experts", axis=1, level="part"), 0, atol=0.3)


def test_the_pool_is_one_calibrated_joint_distribution():
    dist = fitted().replay(X[N:], Y[N:])
    assert (np.diff(dist.quantile(np.linspace(0.001, 0.999, 50)), axis=0) > 0).all()
    assert 0.85 < coverage(Y, dist) < 0.95 and np.isfinite(dist.logpdf(Y)).all()
    assert 0.84 < coverage(Y, dist.aggregate({"total": ["a", "b"]})) < 0.96

    first = dist[:1].select(["a"])
    grid = np.linspace(*first.quantile([1e-5, 1 - 1e-5]).ravel(), 801)
    densities = [np.exp(first.logpdf([[value]])[0]) for value in grid]
    assert np.sum(densities) * (grid[1] - grid[0]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("step", ["D", "W"])
def test_a_random_walk_is_forecast_about_as_well_as_by_its_last_value(step):
    times = pd.date_range("2015-01-04", periods=400, freq=step)
    y = pd.DataFrame(
        np.random.default_rng(0).normal(size=(400, 4)).cumsum(axis=0), times, [*"abcd"]
    )
    dist = Forecaster(4).fit(None, y[:200]).replay(None, y[200:])
    levels = np.arange(1, 10)[:, None, None] / 10
    spread = np.sqrt(np.tile(np.arange(1, 5), 50))[:, None] * ndtri(levels)
    misses = y[200:].to_numpy() - np.repeat(y[199:-1:4].to_numpy(), 4, axis=0) - spread
    best = np.maximum(levels * misses, (levels - 1) * misses).mean()
    assert pinball_and_coverage(dist, y)[0] < 1.1 * best


def test_the_forest_takes_over_where_the_covariates_interact():
    rng = np.random.default_rng(0)
    times = pd.date_range("2023-01-01", periods=3000, freq="h")
    X = pd.DataFrame(rng.normal(size=(3000, 3)), times, ["u", "v", "w"])
    y = (10.0 * (X > 0).all(axis=1) + rng.normal(size=3000)).to_frame("a")
    pool, alone = (
        Forecaster(12, experts=experts).fit(X[:2500], y[:2500]) for experts in ("auto", "additive")
    )
    losses = [pinball_and_coverage(each.replay(X[2500:], y[2500:]), y)[0] for each in (pool, alone)]
    assert pool.weights_.loc["forest", "a"] > 0.8 and losses[0] < 0.8 * losses[1]


@pytest.mark.parametrize(
    ("experts", "error", "message"),
    [
        ("forrest", ValueError, "forest"),
        ([], ValueError, "empty"),
        ([Climatology], TypeError, "instances of"),
    ],
)
def test_bad_experts_are_named(experts, error, message):
    with pytest.raises(error, match=message):
        Forecaster(12, experts=experts).fit(X[:N], Y[:N])


def test_the_package_does_not_import_torch():
    code = "import sys, skmvgam.experts; assert not {'torch', 'chronos'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture(scope="module")
def chronos():
    """The real model. It is loaded by name, which is the one download that the tests may make."""
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("chronos")
        return Chronos2(context=256).fit(X, Y)


@pytest.mark.slow
def test_chronos_earns_weight_and_is_stored_without_its_weights(chronos, tmp_path):
    model = Forecaster(12, experts=["simple", chronos]).fit(X[:N], Y[:N])
    assert model.weights_.loc["Chronos2"].min() > 0.5
    save(model, tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 2e6
    assert_allclose(quantiles(load(tmp_path / "model"), AHEAD), quantiles(model, AHEAD), rtol=1e-5)


def test_a_lag_that_the_training_rows_lacked_does_not_come_into_play():
    """The history is just under a week, so a week's lag is first known in the replay."""
    times = pd.date_range("2023-01-02", periods=24 * 9, freq="h")
    y = pd.Series(500 + np.random.default_rng(0).normal(2, 1, len(times)).cumsum(), times, name="a")
    dist = (
        Forecaster(3, experts=["simple", "autoregression"]).fit(None, y[:160]).replay(None, y[160:])
    )
    assert np.abs(dist.quantile(0.5)[:, 0] - y[160:]).max() < 15


def test_the_forest_keeps_the_zeros_of_series_that_share_its_leaves():
    rng = np.random.default_rng(0)
    sales = (rng.random((365, 6)) < 0.1) * rng.integers(1, 4, (365, 6))
    y = pd.DataFrame(sales, pd.date_range("2022", periods=365), [*"abcdef"])
    dist = Forecaster(7, experts="forest").fit(None, y).predict_dist()
    assert dist.marginal_cdf(0).mean() == pytest.approx(0.9, abs=0.05)


def test_a_history_may_end_in_a_stuck_run():
    y = Y[:N].copy()
    y[-30:] = y.iloc[-30].to_numpy()
    with pytest.warns(UserWarning, match="stuck"):
        assert np.isfinite(Forecaster(12).fit(X[:N], y).predict(AHEAD)).all()


@pytest.mark.filterwarnings("ignore:The (meter|series)")
def test_a_collapse_that_creeps_back_is_followed_from_its_third_reading():
    times = pd.date_range("2005", periods=126, freq="MS")
    y = pd.Series(np.random.default_rng(1).normal(500, 10, 126) + 80 * np.cos(times.month), times)
    y.iloc[120:] *= [0.02, 0.04, 0.12, 0.2, 0.3, 0.3]
    medians = Forecaster(2).fit(None, y[:120]).replay(None, y[120:], origins=1).quantile(0.5)
    assert medians[6::2].max() < 250 and medians.min() >= 0


def test_the_upper_tail_has_weights_of_its_own():
    """A machine that runs at 5 kW for some working hours never draws twice that."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2023-01-02", periods=24 * 80, freq="h")
    starts = np.repeat(rng.normal(9, 1.5, 80), 24)
    y = pd.Series(
        5
        * np.clip(3 - np.abs(times.hour - starts - 3), 0, 1)
        * np.repeat(rng.random(80) < 0.7, 24),
        times,
    )
    replay = Forecaster(24, bounds=(0, None)).fit(None, y[:1440]).replay(None, y[1440:])
    assert np.quantile(replay.quantile(0.99), 0.99) < 10


@pytest.mark.parametrize("rate", [0.04, 0.2])
def test_the_mean_of_intermittent_sales_is_near_their_rate(rate):
    sales = np.random.default_rng(2).random((400, 8)) < rate
    y = pd.DataFrame(
        sales * np.random.default_rng(3).integers(1, 5, sales.shape),
        pd.date_range("2022", periods=400),
    )
    assert Forecaster(7).fit(None, y).predict().mean() == pytest.approx(2.5 * rate, rel=0.4)
