"""The same forecast from any form of table, and clear errors for those that are wrong."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from skmvgam import Forecaster, FormulaError
from skmvgam.datasets import make_net_demand
from skmvgam.preprocessing import to_wide
from tests.forecaster.tables import N, X, Y, demand, fitted, quantiles

AHEAD = slice(N, N + 12)
DAILY_X, DAILY_Y = demand(200, "D")


def long(rows):
    parts = [
        pd.DataFrame({"zone": name, "temp": X[f"temp_{name}"], "load": Y[name]})[rows] for name in Y
    ]
    return pd.concat(parts).reset_index()


def test_a_long_table_gives_the_same_forecast_as_the_wide_one():
    train, ahead = long(slice(N)), long(AHEAD).sample(frac=1, random_state=0)
    model = Forecaster("12h", series="zone").fit(train.drop(columns="load"), train["load"])
    assert_allclose(quantiles(model, ahead), quantiles(fitted(), X[AHEAD]), rtol=1e-8)

    table = model.predict_dist(ahead).to_frame(layout="long")
    assert list(table)[:5] == ["time", "series", "origin", "lead", "mean"]
    matched = ahead.merge(table, left_on=["time", "zone"], right_on=["time", "series"], how="left")
    assert_allclose(model.predict(ahead), matched["mean"])
    assert_allclose(
        to_wide(table, "series", time="time", values="mean"), fitted().predict(X[AHEAD])
    )


def test_a_long_y_may_stand_beside_a_wide_x():
    model = Forecaster(12, series="zone").fit(X[:N], long(slice(N)).drop(columns="temp"))
    assert_allclose(model.predict(X[AHEAD]), fitted().predict(X[AHEAD]).ravel(), rtol=1e-8)


def as_polars(frame):
    columns = {name: frame[name].to_numpy() for name in frame}
    return pl.DataFrame(columns | {"day": [str(time) for time in frame.index]})


@pytest.mark.parametrize(
    "form",
    [
        lambda X, y: (X.sample(frac=1, random_state=0), y[::-1]),
        lambda X, y: (X.reset_index(), y.to_numpy()),
        lambda X, y: (X.to_period("D"), y.to_period("D")),
        lambda X, y: (as_polars(X), as_polars(y)),
        lambda X, y: (X, pd.concat([y, y[-5:]])),
    ],
)
def test_other_forms_of_the_same_rows_give_the_same_forecast(form):
    X, y = DAILY_X[["temp_a"]], DAILY_Y[["a"]]
    expected = quantiles(Forecaster(7).fit(X[:-7], y[:-7]), X[-7:])
    assert_allclose(quantiles(Forecaster("7D").fit(*form(X[:-7], y[:-7])), X[-7:]), expected)


def test_units_and_the_order_of_series_do_not_matter():
    X, y = DAILY_X, DAILY_Y - 200
    expected = quantiles(Forecaster(7).fit(X[:-7], y[:-7]), X[-7:])
    model = Forecaster(7).fit(1e3 * X[:-7], 1e-6 * y[["b", "a"]][:-7])
    assert_allclose(1e6 * quantiles(model, 1e3 * X[-7:])[..., ::-1], expected, rtol=1e-4)


def test_absent_rows_are_the_same_as_nan_and_series_may_barely_overlap():
    y = DAILY_Y.copy()
    y.iloc[:110, 0] = y.iloc[115:, 1] = y.iloc[50:60] = np.nan
    first, second = (Forecaster(7).fit(None, each) for each in (y, y.dropna(how="all")))
    assert_allclose(quantiles(first, None), quantiles(second, None))
    assert np.isfinite(first.predict_paths().sample(3)).all()


def test_rows_without_times_are_consecutive_steps():
    y = DAILY_Y["a"].to_numpy()
    model = Forecaster(5).fit(None, y[:150]).update(None, y[150:190])
    assert model.last_time_ == 189 and list(model.future()) == [190, 191, 192, 193, 194]
    assert model.predict().shape == (5,) and list(model.predict_dist().lead) == [1, 2, 3, 4, 5]
    assert model.predict_paths().diff().sample(2).shape == (2, 4, 1)


def test_a_column_belongs_to_the_series_that_it_names_and_any_other_to_all():
    rng = np.random.default_rng(0)
    X = DAILY_X.assign(
        sale=rng.choice(["none", "some", "big"], 200), row=list(map(str, range(200)))
    )
    y = DAILY_Y.add(10.0 * (X["sale"] == "big"), axis=0)
    model = Forecaster(7).fit(X.drop(columns="row").assign(row="r" + X["row"])[:-7], y[:-7])
    formula = model.formulas_["mean"]["a"]
    assert "temp_a" in formula and "sale" in formula
    assert "temp_b" not in formula and "row" not in formula
    with_sale, without = (model.predict(X[-7:].assign(sale=sale)) for sale in ("big", "none"))
    assert_allclose(with_sale - without, 10, atol=2.5)
    with pytest.warns(match="'sale' are missing or unknown"):
        model.predict(X[-7:].assign(sale="huge"))


def test_columns_that_repeat_the_calendar_are_left_out():
    data = make_net_demand(n_days=15, n_regions=1, random_state=0)
    model = Forecaster(6).fit(data.X[["tod", "dow", "temp_R01"]], data.y)
    formula = model.formulas_["mean"]["R01"]
    assert "s(tod_," in formula and "s(tod," not in formula and "dow" not in formula


def test_the_formulas_that_it_chose_give_the_same_model_again():
    model = fitted()
    again = Forecaster(12, **model.formulas_).fit(X[:N], Y[:N])
    assert_allclose(quantiles(again, X[AHEAD]), quantiles(model, X[AHEAD]))
    text = str(model.summary())
    assert "s(temp_{y}, k=10)" in text and "variance: log(lead)" in text


def test_formulas_and_regressors_may_be_the_users_own():
    own = {"mean": "dow + s(temp_{y})", "variance": "s(lead, k=4) + temp_a", "dependence": "lead"}
    model = Forecaster(7, **own).fit(DAILY_X[:-7], DAILY_Y[:-7])
    assert set(model.summary().terms["term"]) >= {"dow", "s(temp_b)", "s(lead, k=4)", "lead"}
    model = Forecaster(7, mean=Ridge()).fit(DAILY_X[:150], DAILY_Y[:150])
    assert model.score(DAILY_X[150:], DAILY_Y[150:]) > -6.5


def test_a_bound_may_be_a_column():
    X = DAILY_X.assign(limit=np.where(np.arange(200) < 195, DAILY_Y.max(axis=None) - 1, 90.0))
    y = DAILY_Y[:-7].clip(upper=X["limit"].max())
    model = Forecaster(7, bounds=(None, "limit")).fit(X[:-7], y)
    assert_allclose(model.predict_dist(X[-7:]).quantile(0.999)[-5:], 90)
    with pytest.raises(ValueError, match="above its upper bound"):
        model.update(X[-7:], DAILY_Y[-7:] + 50)


@pytest.mark.parametrize(
    ("arguments", "y", "message"),
    [
        ({}, DAILY_Y[:5], "n_samples=5.*at least 8"),
        ({"horizon": 10**6}, DAILY_Y, "1000000 steps of 2 series; the limit"),
        ({}, pd.DataFrame(np.eye(501)), "501 series; the limit"),
        ({}, DAILY_Y.assign(b=np.nan), "'b' has no outcome at all"),
        ({}, long(slice(N)).drop(columns="temp"), "series="),
        ({}, pd.concat([DAILY_Y, DAILY_Y + 1]), "different values"),
        ({"series": "zone"}, long(slice(N)), "one column of outcomes"),
        ({"series": "site"}, DAILY_Y, "no series column 'site'"),
        ({"time": "when"}, DAILY_Y.reset_index(drop=True), "no time column 'when'"),
        ({"horizon": 0}, DAILY_Y, "horizon must be"),
        ({"horizon": "1h"}, DAILY_Y, "shorter than the step"),
        ({"horizon": "7D"}, DAILY_Y.to_numpy(), "no times"),
        ({"holidays": ["2023-05-01"]}, DAILY_Y.to_numpy(), "need times"),
        ({"bounds": (100, None)}, DAILY_Y, "below its lower bound"),
    ],
)
def test_bad_input_is_named(arguments, y, message):
    with pytest.raises(ValueError, match=message):
        Forecaster(**arguments).fit(None, y)


@pytest.mark.parametrize("argument", ["mean", "variance", "dependence"])
def test_an_unknown_column_in_a_formula_is_named(argument):
    with pytest.raises(FormulaError, match="'tmp_a'"):
        Forecaster(7, **{argument: "s(tmp_a)"}).fit(DAILY_X, DAILY_Y)


def test_a_short_history_warns_and_says_how_much_it_needs(capsys):
    with pytest.warns(match="only 30 outcomes.*needs 72"):
        model = Forecaster(6, verbose=1).fit(None, Y[:30])
    assert np.isfinite(model.predict_paths().sample(2)).all()
    assert "Means" in capsys.readouterr().err


def test_days_that_are_kept_in_utc_follow_the_local_clock():
    _, y = demand(235, "D", tz="Europe/Berlin")
    local = Forecaster(14).fit(None, y)
    in_utc = Forecaster(14, tz="Europe/Berlin").fit(None, y.tz_convert("UTC"))
    assert in_utc.future().equals(local.future().tz_convert("UTC"))
    assert_allclose(in_utc.predict(), local.predict())


def test_rows_without_times_keep_their_places_after_missing_outcomes():
    X, y = DAILY_X[["temp_a"]].to_numpy(), DAILY_Y["a"].to_numpy().copy()
    y[147:150] = y[168:170] = np.nan
    pieces = Forecaster(5).fit(X[:150], y[:150]).update(X[150:170], y[150:170])
    assert pieces.last_time_ == 167 and pieces.future()[0] == 170
    whole = Forecaster(5).fit(X[:147], y[:147]).update(X[147:190], y[147:190])
    pieces.update(X[170:190], y[170:190])
    assert_allclose(pieces.predict(X[190:195]), whole.predict(X[190:195]))
    with pytest.raises(ValueError, match="needs y"):
        pieces.update(X[190:], None)
