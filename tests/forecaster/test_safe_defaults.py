"""A forecaster reads no outcome that it forecasts, and scores find outcomes by their times."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn

from skmvgam import Forecaster, MeanGAMRegressor
from skmvgam.metrics import crps
from skmvgam.model_selection import RollingOriginSplit, backtest, compare
from skmvgam.preprocessing import to_long

RNG = np.random.default_rng(0)
HOURS = pd.date_range("2024-05-01", periods=400, freq="h", name="time")
X = pd.DataFrame(RNG.normal(10, 3, (400, 2)), HOURS, ["temp_a", "temp_b"])
Y = pd.DataFrame(100 + 3 * X.to_numpy() + RNG.normal(0, 2, (400, 2)), HOURS, ["a", "b"])
N = 388
COPIES = {
    "in other units": 32 + 1.8 * Y["a"],
    "rounded": Y["a"].round(),
    "rounded, in thousandths": (Y["a"] / 1000).round(4),
    "rounded, in other units": (32 + 1.8 * Y["a"]).round(1),
    "with gaps": Y["a"].mask(X["temp_b"] > 13),
    "before it was cleaned": Y["a"].mask(X["temp_b"] > 16, 0),
    "its log": np.log(Y["a"]),
    "the total": Y["a"] + Y["b"],
    "a difference": Y["a"] - Y["b"],
}


@pytest.fixture(scope="module")
def model():
    return Forecaster(12).fit(X[:N], Y[:N])


def test_the_outcomes_own_columns_are_left_out(model):
    table = X.join(Y)
    np.testing.assert_allclose(
        Forecaster(12).fit(table[:N], Y[:N]).predict(table[N:]), model.predict(X[N:])
    )


@pytest.mark.parametrize("copy", COPIES)
def test_a_copy_under_another_name_is_left_out(copy, model):
    with pytest.warns(UserWarning, match="leaves out 'other'"):
        fitted = Forecaster(12).fit(X.assign(other=COPIES[copy])[:N], Y[:N])
    assert fitted.formulas_ == model.formulas_


def test_the_parts_of_an_outcome_are_left_out(model):
    parts = X.assign(one=Y["a"] * RNG.random(400), other=lambda table: Y["a"] - table["one"])
    with pytest.warns(UserWarning, match="leaves out 'one', 'other'"):
        assert Forecaster(12).fit(parts[:N], Y[:N]).formulas_ == model.formulas_


def test_a_lag_under_the_outcomes_name_and_a_sharp_forecast_are_kept():
    known = pd.DataFrame({"a": Y["a"].shift(24).bfill(), "vendor": Y["a"] + X["temp_b"] / 20})
    formula = Forecaster(12).fit(known, Y["a"]).formulas_["mean"]["a"]
    assert "s(a," in formula and "s(vendor," in formula


def test_levels_that_are_spelt_alike_are_refused_in_training_and_matched_later():
    kinds = pd.DataFrame({"kind": np.where(X["temp_a"] > 10, "sale", "plain")}, HOURS)
    with pytest.raises(ValueError, match="'Sale ', 'sale'.*str.strip"):
        Forecaster(2).fit(kinds.mask(X[["temp_b"]].to_numpy() > 16, "Sale "), Y)
    fitted = Forecaster(2).fit(kinds, Y)
    forecasts = [
        fitted.predict(pd.DataFrame({"kind": each}, fitted.future())) for each in ("sale", "Sale ")
    ]
    np.testing.assert_array_equal(*forecasts)


@pytest.mark.parametrize("mean", ["auto", "temp_{y}"])
def test_labels_of_two_levels_belong_to_their_series(mean):
    pivoted = X.set_axis(pd.MultiIndex.from_product([["temp"], ["a", "b"]]), axis=1)
    found, right = (
        Forecaster(12, mean=mean).fit(x[:N], Y[:N]).predict(x[N:]) for x in (pivoted, X)
    )
    np.testing.assert_allclose(found, right)


@pytest.mark.parametrize(
    "setting", [{"transform_output": "polars"}, {"enable_metadata_routing": True}], ids=str
)
def test_scikit_learns_configuration_changes_nothing(setting, model):
    with sklearn.config_context(**setting):
        found = Forecaster(12).fit(X[:N], Y[:N]).predict(X[N:])
    np.testing.assert_allclose(found, model.predict(X[N:]))


FORMS = {
    "newest first": lambda y: y[::-1].reset_index(),
    "text": lambda y: y[::-1].reset_index().astype({"time": str}),
    "polars": lambda y: pl.DataFrame(
        {name: each.to_numpy() for name, each in y[::-1].reset_index().items()}
    ),
    "long": lambda y: to_long(y).sample(frac=1, random_state=0),
    "long, in the index": lambda y: to_long(y).set_index(["series", "time"])["value"],
}


@pytest.mark.parametrize("form", FORMS)
def test_outcomes_are_found_by_time_in_every_form(form, model):
    paths = model.predict_paths(X[N:])
    for dist in paths.rows, paths.aggregate({"sum": ["a", "b"]}).reduce("max"):
        assert crps(FORMS[form](Y[N:]), dist) == pytest.approx(crps(Y, dist))
    with pytest.raises(ValueError, match="y lacks 12 of the forecast's 12 rows"):
        crps(FORMS[form](Y[:12]), paths)


@pytest.mark.parametrize("form", ["newest first", "long"])
def test_a_comparison_finds_them_by_time(form, model):
    dist = model.predict_dist(X[N:])
    table = compare({"ours": dist}, None, FORMS[form](Y), metrics={"crps": crps}).table
    assert table["crps"].item() == pytest.approx(crps(Y, dist))


def test_a_forecast_from_a_column_of_times_remembers_them():
    table, cv = Y.reset_index(), RollingOriginSplit("2024-05-14", step="7D")
    of_formula = MeanGAMRegressor("temp_{y}").fit(X, Y).predict_dist(X.reset_index())
    for dist in backtest(Forecaster(12), None, table, cv=cv), of_formula:
        assert crps(FORMS["newest first"](Y), dist) == pytest.approx(crps(table, dist))


def test_outcomes_whose_times_cannot_be_read_are_not_scored_by_position(model):
    table = Y[N:].reset_index().assign(time=HOURS[N:].strftime("%d-%b-%y %H:%M"))
    with pytest.raises(ValueError, match="'time'.*to_datetime"):
        crps(table, model.predict_dist(X[N:]))
