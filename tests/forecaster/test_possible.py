"""Forecasts keep the bounds and the sums that a history shows, and no series stops the others."""

import warnings
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import TimeSeriesSplit

import skmvgam
from conftest import SHARED
from skmvgam import Forecaster, metrics
from skmvgam.distributions import NoDensityError
from skmvgam.inspection import decompose
from skmvgam.model_selection import backtest
from tests.forecaster.tables import (
    LEVELS,
    N,
    X,
    Y,
    demand,
    fitted,
    persistent,
    pinball_and_coverage,
)

DAYS = pd.date_range("2022", periods=500)
RNG = np.random.default_rng(0)
WIND = pd.Series(np.clip(0.4 + 0.45 * persistent(RNG, (500,), 0.6), 0, 1), DAYS, name="a")


@pytest.mark.parametrize(
    ("values", "bounds"),
    [
        (WIND, (0, 1)),
        (30 * WIND - 5, (-5, 25)),
        (RNG.poisson(2, 500), (0, None)),
        (RNG.lognormal(size=500), (0, None)),
        (RNG.random(500) < 0.3, (0, 1)),
        (RNG.normal(100, 5, 500).round(), (None, None)),
        (RNG.normal(1, 1, 500), (None, None)),
    ],
    ids=["wind", "shifted", "counts", "skewed", "on or off", "rounded", "signed"],
)
def test_bounds_are_those_that_the_history_rests_on(values, bounds):
    y = pd.Series(values, DAYS, name="a", dtype=float)
    model = Forecaster(7).fit(None, y[:400])
    assert model.bounds_ == {"a": bounds}
    low, high = model.replay(None, y[400:]).quantile([0.001, 0.999])
    assert bounds[0] is None or low.min() >= bounds[0]
    assert bounds[1] is None or high.max() <= bounds[1]


def test_bounds_may_be_given_for_some_series_or_for_none():
    y = pd.DataFrame({"a": WIND, "b": WIND.to_numpy()[::-1], "c": np.roll(WIND, 100)})
    model = Forecaster(7, bounds={"a": None, "b": (0, 2)}).fit(None, y[:-1])
    assert model.bounds_ == {"a": (None, None), "b": (0, 2), "c": (0, 1)}
    with pytest.raises(ValueError, match="'b' has 1 outcome.* above"):
        model.update(None, y[-1:] + 3)
    assert Forecaster(7, bounds=None).fit(None, WIND).predict_dist().quantile(0.01).min() < 0


def test_an_outcome_beyond_an_inferred_bound_is_believed_and_moves_it_from_then_on():
    model = Forecaster(7).fit(None, WIND[:400])
    later = WIND[400:] + 0.5 * (np.arange(100) >= 21)
    replay = model.replay(None, later)
    assert replay[:21].quantile(0.999).max() <= 1 and replay[-21:].quantile(0.9).min() > 1
    assert np.isfinite(model.score(None, later))
    model.update(None, later[:49])
    assert model.bounds_["a"] == (0, 2)
    assert_allclose(
        model.predict_dist().quantile(LEVELS), replay[49:56].quantile(LEVELS), rtol=1e-9
    )


def test_a_series_gets_zero_once_it_has_come_near_it():
    y = pd.Series(100 + 5 * RNG.normal(size=500), DAYS, name="a")
    model = Forecaster(7).fit(None, y[:400])
    assert model.bounds_["a"] == (None, None)
    model.update(None, y[400:] * np.geomspace(1, 0.03, 100))
    assert model.bounds_["a"] == (0, None)


def with_sums(y):
    return y.assign(total=y["a"] + y["b"], copy=y["b"])


@cache
def summing():
    return Forecaster(12).fit(X[:N], with_sums(Y)[:N])


PARTS = demand(24 * 30, d=4)[1]


@pytest.mark.parametrize(
    ("weights", "decimals"),
    [
        ([1, 1, 1, 1], 9),
        ([1, 1, 0, 0], 1),
        ([1, 1, 1, 0], 0),
        ([2, 0, -1, 0], 2),
        ([0, 0, 1000, 0], 9),
        ([1.37, 0, 0, 0.8], 9),
    ],
)
@pytest.mark.parametrize("share_missing", [0, 0.1])
def test_a_sum_is_kept_in_every_scenario(weights, decimals, share_missing):
    y = PARTS.assign(sum=PARTS @ weights).round(decimals).iloc[:, ::-1]
    y = y.mask(np.random.default_rng(0).random(y.shape) < share_missing)
    model = Forecaster(6).fit(None, y)
    for dist in (model.predict_dist(), model.predict_paths()):
        draws = dist.sample(50, random_state=0)
        assert_allclose(draws[..., :0:-1] @ weights, draws[..., 0], rtol=1e-6)


def test_groups_and_their_grand_total_are_found_among_more_series_than_rows():
    y = pd.DataFrame(50 + RNG.normal(size=(24, 30)), pd.date_range("2020", periods=24, freq="MS"))
    y = y.add_prefix("s").assign(total=y.sum(axis=1))
    with warnings.catch_warnings(action="ignore"):
        draws = Forecaster(2).fit(None, y).predict_dist().sample(5, random_state=0)
    assert_allclose(draws[..., :-1].sum(axis=-1), draws[..., -1])


def test_series_that_only_resemble_each_other_stay_free():
    sparse = (RNG.random((500, 2)) < 0.02) * 1.0
    close = RNG.normal(size=500)
    y = pd.DataFrame(sparse, DAYS, ["a", "b"])
    y = y.assign(c=close, d=close + 0.01 * RNG.normal(size=500), e=1.8 * close + 32)
    y["f"] = np.where(RNG.random(500) < 0.95, close, close + 1)
    assert "is forecast as" not in str(Forecaster(3).fit(None, y).summary())


def test_sums_leave_their_parts_forecasts_and_density_as_they_were():
    ours, alone = (
        each.replay(X[N:], y[N:]) for each, y in [(summing(), with_sums(Y)), (fitted(), Y)]
    )
    parts = ours.select(["a", "b"])
    assert pinball_and_coverage(parts, Y)[0] < 1.02 * pinball_and_coverage(alone, Y)[0]
    assert metrics.log_score(with_sums(Y), ours) == pytest.approx(metrics.log_score(Y, parts))
    assert metrics.log_score(Y, parts) < metrics.log_score(Y, alone) + 0.05

    ours = ours[:12]
    a, b, total, copy = ours.quantile(LEVELS).T
    assert_allclose(b, copy)
    assert_allclose(a, parts[:12].quantile(LEVELS).T[0])
    assert_allclose(total, parts[:12].aggregate([[1, 1]]).quantile(LEVELS).T[0], rtol=1e-3)
    with pytest.raises(NoDensityError):
        ours.select(["a", "total"]).logpdf(with_sums(Y)[["a", "total"]])


def test_a_forecast_with_sums_serves_every_use(tmp_path):
    y, rows = with_sums(Y), slice(N, N + 12)
    skmvgam.save(summing(), tmp_path / "model")
    model = skmvgam.load(tmp_path / "model")
    paths = model.predict_paths(X[rows])
    given = paths.rows.condition({"a": 100.0}).mean()
    assert_allclose(given[:, 1], 100 + given[:, 0])
    later = paths.condition(y[rows][:3]).sample(5, random_state=0)
    assert_allclose(later[..., 2], later[..., :2].sum(axis=-1))
    assert np.isfinite(paths.logpdf(y[rows]))
    assert np.isfinite(metrics.crps(y[rows], paths.rows))
    assert np.isfinite(model.score(X[rows], y[rows].mask(np.eye(12, 4) > 0)))
    assert_allclose(decompose(model, X[rows])["total"].sum(axis=1), paths.rows.quantile(0.5)[:, 2])

    totals, usual = (
        each.predict_paths(X[rows]).reduce("sum").std()[0, :2] for each in (model, fitted())
    )
    assert_allclose(totals, usual, rtol=0.12)


def test_a_total_that_ceases_to_add_up_is_forecast_by_itself():
    y = with_sums(Y)[N : N + 24 * 12].copy()
    y.loc[y.index[48] :, "total"] += 30
    model = deepcopy(summing())
    replay = model.replay(X[N:], y)
    gaps = replay.mean() @ [-1, -1, 1, 0]
    assert np.abs(gaps[:48]).max() < 1e-6 and abs(gaps[-48:].mean() - 30) < 5
    model.update(X[N:], y[:-12])
    with pytest.warns(match="'total' no longer follow"):
        live = model.predict_dist()
    assert_allclose(live.quantile(LEVELS), replay[-12:].quantile(LEVELS), rtol=1e-8)
    assert np.isfinite(metrics.log_score(y, replay))


def test_a_backtest_joins_folds_whose_bounds_and_sums_differ():
    y = pd.DataFrame({"a": WIND + (np.arange(500) < 250), "b": RNG.normal(size=500)})
    y["total"] = y["a"] + y["b"] + RNG.normal(size=500) * (np.arange(500) > 300)
    with warnings.catch_warnings(action="ignore"):
        dist = backtest(Forecaster(7), None, y, cv=TimeSeriesSplit(3))
    gaps = dist.sample(3, random_state=0) @ [1, 1, -1]
    assert np.abs(gaps[:, :100]).max() < 1e-9 < np.abs(gaps[:, -100:]).min()
    assert np.isfinite(dist.quantile(LEVELS)).all()


@pytest.mark.slow
@pytest.mark.shared
def test_a_substations_net_demand_is_its_demand_less_its_solar_power():
    table = pd.read_csv(SHARED / "data" / "substation.csv.gz", index_col="time", parse_dates=True)
    y = table.loc["2019-03":"2019-06", ["demand", "pv", "net"]]
    with warnings.catch_warnings(action="ignore"):
        draws = Forecaster("24h").fit(None, y).predict_paths().sample(100, random_state=0)
    assert_allclose(draws @ [1, -1, -1], 0, atol=1e-9)
    assert draws[..., 1].min() == 0


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, 7.0, -3e9])
@pytest.mark.parametrize("bounds", ["auto", None])
def test_a_constant_series_is_forecast_as_constant_until_it_moves(value, bounds):
    y = Y.assign(c=value)
    model = Forecaster(12, bounds=bounds).fit(X[:N], y[:N])
    assert "'c' has a simpler model: it is constant" in str(model.summary())
    assert (model.predict_paths(X[N:][:12]).sample(20, random_state=0)[..., 2] == value).all()
    replay = model.replay(X[N:], y[N:])
    assert_allclose(replay.mean()[:, 2], value)
    loss, _ = pinball_and_coverage(replay.select(["a", "b"]), Y)
    assert loss < 1.02 * pinball_and_coverage(fitted().replay(X[N:], Y[N:]), Y)[0]
    assert np.isfinite(model.score(X[N:], y[N:]))

    size = abs(value) or 10
    y.iloc[N:, 2] += size * (0.5 + 0.1 * np.random.default_rng(0).normal(size=len(y) - N))
    loss, coverage = pinball_and_coverage(model.replay(X[N:], y[N:])[-240:].select(["c"]), y)
    assert loss < 0.05 * size and coverage > 0.75


def test_a_table_of_constants_is_forecast():
    model = Forecaster(3).fit(None, pd.DataFrame({"a": 0.0, "b": 2.0}, DAYS[:30]))
    assert (model.predict_paths().sample(3) == [0, 2]).all()


@pytest.mark.slow
@pytest.mark.parametrize("n_outcomes", [1, 2, 5, 8, 20])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)], ids=["new", "ended"])
def test_a_short_series_gets_a_simpler_model_and_spoils_no_other(n_outcomes, rows):
    is_known = (np.arange(N) >= N - n_outcomes)[rows]
    y = Y[:N].assign(c=(Y["a"] / 2 + 5 * np.cos(np.arange(len(Y))))[:N].where(is_known))
    with pytest.warns(match="history of 'c' is short"):
        model = Forecaster(12).fit(X[:N], y)
    assert n_outcomes >= 8 or "'c' has a simpler model" in str(model.summary())
    replay = model.replay(X[N:], Y[N:])
    loss, _ = pinball_and_coverage(replay.select(["a", "b"]), Y)
    assert loss < 1.03 * pinball_and_coverage(fitted().replay(X[N:], Y[N:]), Y)[0]
    assert np.abs(replay[:12].quantile(0.5)[:, 2] - 50).max() < 25


def test_one_sale_in_a_short_history_gives_a_modest_forecast():
    y = pd.Series(2.0 * (np.arange(24) == 18), pd.date_range("2015", periods=24, freq="QS"))
    assert Forecaster(4).fit(None, y).predict_dist().quantile(0.9).max() < 3


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_rare_sales_are_no_faults(unit):
    y = pd.Series(unit * (np.arange(500) % 97 == 50) * (1 + np.arange(500) % 3), DAYS, name="a")
    assert Forecaster(7).fit(None, y).bounds_["a"] == (0, None)


def test_the_mean_of_bounded_series_is_derived_and_not_one_of_them():
    y = pd.DataFrame({"a": WIND, "b": WIND.to_numpy()[::-1], "c": np.roll(WIND, 100)})
    model = Forecaster(7).fit(None, y.assign(mean=y.mean(axis=1)).iloc[:, ::-1])
    assert "'mean' is forecast as" in str(model.summary())
    assert model.predict_dist().quantile(0.01).min() == 0


@pytest.mark.parametrize("row", [100, 450], ids=["in training", "later"])
def test_a_stray_below_a_floor_leaves_the_point_mass_where_it_was(row):
    y = WIND.copy()
    y.iloc[row] = -0.05
    replay = Forecaster(7).fit(None, y[:400]).replay(None, y[400:])
    assert replay[-40:].quantile(0.1).min() == 0 and replay.quantile(0.001).min() >= -0.1


def test_a_total_whose_parts_fall_silent_is_forecast_by_itself():
    y = with_sums(Y)[N : N + 240].assign(a=np.nan, b=np.nan, copy=np.nan)
    forecast = summing().replay(X[N:], y + 40)[-48:].select("total")
    assert np.abs(forecast.quantile(0.5)[:, 0] - y["total"][-48:] - 40).mean() < 8
