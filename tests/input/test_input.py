"""Ordinary and bad input, for all four estimators."""

import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skmvgam import FormulaError, MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam._distributions.public.base import law_of
from tests.data import KINDS, assert_same_forecast, make, simulate

X, Y = simulate(300)


@pytest.fixture(params=KINDS, scope="module")
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def fitted(kind):
    return make(kind).fit(X, Y)


def raises(message, error=ValueError):
    return pytest.raises(error, match=re.compile(message, re.S))


def to_polars(frame):
    return pytest.importorskip("polars").DataFrame({c: frame[c].tolist() for c in frame})


def to_arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.convert_dtypes(),
        lambda f: f.astype(object),
        lambda f: f.astype(
            {c: pd.CategoricalDtype(["top", "unused", "mid", "low"]) for c in f if c == "g"}
        ),
        lambda f: f.assign(**{c: f[c].map(Decimal) for c in f if c in "xa"}),
        to_arrow,
        to_polars,
    ],
    ids=["nullable", "object", "categorical", "decimal", "arrow", "polars"],
)
def test_containers_and_dtypes_give_the_same_fit(kind, fitted, convert):
    other = make(kind).fit(convert(X), convert(Y))
    assert_same_forecast(other.predict_dist(X), fitted.predict_dist(convert(X)), rtol=1e-5)


def test_arrays_of_any_number_type_even_read_only(kind):
    values, y = (1000 * X[["x", "z"]].to_numpy()).round(), Y.to_numpy(np.float32)
    expected = make(kind, "s(x0)", "s(x1, k=5)").fit(values, y.astype(float)).predict_dist(values)
    for dtype in (np.float32, np.int64):
        array = values.astype(dtype)
        array.flags.writeable = y.flags.writeable = False
        dist = make(kind, "s(x0)", "s(x1, k=5)").fit(array, y).predict_dist(array)
        assert dist.names == ["y0", "y1", "y2"]
        assert_same_forecast(dist, expected)


def test_predict_is_shaped_like_y(kind):
    assert make(kind).fit(X, Y["a"]).predict(X).shape == (300,)
    assert make(kind).fit(X, Y[["a"]]).predict(X).shape == (300, 1)


def test_column_order_and_unused_columns_do_not_matter(kind, fitted):
    cluttered = X.assign(id=range(300), when=X.index, text="x", empty=np.nan)
    cluttered = pd.concat([cluttered, cluttered[["text"]]], axis=1)
    assert_same_forecast(fitted.predict_dist(cluttered.iloc[:, ::-1]), fitted.predict_dist(X))
    assert_same_forecast(make(kind).fit(cluttered, Y).predict_dist(X), fitted.predict_dist(X))


def test_one_row_alone_is_predicted_as_in_a_batch(fitted):
    row = X.iloc[[7]].astype({"g": "category"})
    assert_same_forecast(fitted.predict_dist(row), fitted.predict_dist(X)[7])


def test_factor_codes_may_change_type(kind):
    codes = X.assign(g=X["g"].map({"low": 1, "mid": 2, "top": 10}).astype(int))
    model = make(kind, "C(g) + x").fit(codes, Y)
    for dtype in (float, "category", "Float32", object):
        assert_same_forecast(
            model.predict_dist(codes.astype({"g": dtype})), model.predict_dist(codes)
        )


def test_any_name_works_through_the_placeholder(kind, fitted):
    names = ["Île de France", "2.nd", "a`b (+)"]
    wide = X.assign(
        **{f"Temp (°C) {n}": X["x"] for n in names}, **{f"z_{n}": X["z"] for n in names}
    )
    model = make(kind, "g + s(`Temp (°C) {y}`, k=6)", "s(z_{y}, k=5)").fit(
        wide, Y.set_axis(names, axis=1)
    )
    assert model.predict_dist(wide).names == names
    assert_same_forecast(model.predict_dist(wide), fitted.predict_dist(X))


def test_integer_labels(kind, fitted):
    numbered, y = X.set_axis([7, 3, 1, 0], axis=1), Y.set_axis([2, 1, 0], axis=1)
    model = make(kind, "`0` + s(`7`, k=6)", "s(x3, k=5)").fit(numbered, y)
    assert model.score(numbered.iloc[:, ::-1], y.iloc[:, ::-1]) == pytest.approx(fitted.score(X, Y))


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_do_not_matter(kind, fitted, factor, shift):
    moved = X.assign(x=X["x"] * factor + shift, z=X["z"] * factor + shift)
    factors = np.array([factor, 1, 1 / factor])
    model = make(kind).fit(moved, Y * factors + shift)
    back = law_of(model.predict_dist(moved)).linear(np.diag(1 / factors), -shift / factors)
    assert_same_forecast(back, fitted.predict_dist(X), rtol=1e-4 if shift else 1e-7)
    if kind == "selector":
        pd.testing.assert_frame_equal(model.ranking_, fitted.ranking_, rtol=1e-3)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("s(few)", r"s\(few\) is reduced to k=4"),
        ("s(two, bs='ps')", "'two' has only 2"),
        ("poly(two, 3)", "reduced to degree 1"),
        ("s(one)", "'one' is constant"),
        ("one", "'one' is constant"),
        ("C(one)", "'one' is constant"),
        ("noise + twice", "twice is dropped.*collinear"),
        ("is_top", "is_top is dropped"),
    ],
)
def test_degenerate_terms_give_one_warning_that_names_them(kind, extra, message):
    steps = np.arange(300)
    data = X.assign(
        few=steps % 4, two=steps % 2, one=3.0, twice=2 * X["noise"] + 1, is_top=X["g"] == "top"
    )
    with pytest.warns(UserWarning, match=message) as caught:
        model = make(kind, f"g + s(x) + {extra}").fit(data, Y)
    assert len(caught) == 1
    assert np.isfinite(model.score(data, Y))


def test_nested_smooths_are_silent(kind):
    assert make(kind, "g + s(x) + s(x, by=g, k=5) + te(z, x, k=4)").fit(X, Y).converged_


def test_far_outside_the_range_means_go_straight_and_spreads_hold(kind):
    model = make(kind, "s(x) + poly(noise, 2)", "s(z, k=5) + noise").fit(X, Y)
    far = X.iloc[[0] * 3].assign(x=[1.5, 2.5, 3.5], z=[2, 1e3, 1e12], noise=[-5, -10, -15])
    dist = model.predict_dist(far)
    assert np.abs(np.diff(dist.mean(), 2, axis=0)).max() < 1e-8
    edge = model.predict_dist(far.assign(z=X["z"].max(), noise=X["noise"].min()))
    np.testing.assert_allclose(dist.cov(), edge.cov())
    assert np.linalg.eigvalsh(dist.cov()).min() > 0


def test_an_unseen_level_is_an_error_or_the_average(kind, fitted):
    with raises("'g'.*'new'"):
        fitted.predict(X.assign(g="new"))
    model = make(kind, handle_unknown="ignore").fit(X, Y)
    shares = X["g"].value_counts(normalize=True)
    average = sum(share * model.predict(X.assign(g=level)) for level, share in shares.items())
    np.testing.assert_allclose(model.predict(X.assign(g="new")), average)


def test_internal_folds_survive_a_level_that_only_one_has(kind):
    rare = X.assign(g=np.where(np.arange(300) > 290, "late", X["g"]))
    options = {"mean": {"cv": 5}, "selector": {"cv": 3}}.get(kind, {"mean_cv": 5})
    model = make(kind, spread="s(z, k=5) + g", **options)
    if kind == "mean":
        assert model.fit_transform(rare, Y).filter(like="mean__").abs().max(axis=None) < 15
    assert np.isfinite(model.fit(rare, Y).score(rare, Y))


@pytest.mark.parametrize(
    ("values", "formula", "example"),
    [
        (X["x"].map("{:.3f}".format).str.replace(".", ","), "s(x)", "0,"),
        (X["x"].map("{:.1f}".format), "s(x)", r"0\.0"),
        (X["x"].map("{:.6f}".format), "x", r"0\."),
        (X["x"].map("{:.2f}".format), "auto", r"0\."),
        (X["x"].astype(object).mask(X["x"] > 0.99, "n/a"), "s(x)", "n/a"),
        ([f"id{i}" for i in range(300)], "x", "id0"),
    ],
)
def test_numbers_stored_as_text_are_refused(kind, values, formula, example):
    with raises(f"'x'.*'{example}"):
        make(kind, formula).fit(X.assign(x=values), Y)


@pytest.mark.parametrize(("column", "value"), [("x", np.nan), ("x", -np.inf), ("g", None)])
def test_nan_and_infinity_are_counted(kind, fitted, column, value):
    bad = X.assign(**{column: X[column].mask(np.arange(300) < 3, value)})
    for call in (lambda: make(kind).fit(bad, Y), lambda: fitted.predict(bad)):
        with raises(f"'{column}' has 3 "):
            call()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.assign(b=Y["b"].mask(np.arange(300) < 2)), "'b'.* 2 missing"),
        (Y.assign(b=1.5), "'b' are constant"),
        (Y.assign(d=Y["b"]), "'b', 'd' are duplicated or linearly dependent"),
        (Y.assign(total=1e6 * (Y["a"] + Y["c"]) + 7), "'a', 'c', 'total' are"),
        (Y.set_axis(["a", "b", "a"], axis=1), "duplicated names: 'a'"),
        (Y.assign(b=Y["b"].astype(str)), "'b' must be numeric"),
        (Y[::-1], "indexes of X and y differ"),
        (Y.shift(freq="1h"), "indexes of X and y differ"),
        (Y[:10].to_numpy(), "inconsistent numbers of rows"),
    ],
)
def test_bad_responses(kind, y, message):
    with raises(message):
        make(kind).fit(X, y)


@pytest.mark.parametrize("n", [0, 1, 3])
def test_too_few_rows(kind, n):
    with raises("Too few rows.*'a'"):
        make(kind).fit(X[:n], Y[:n])


def test_too_few_rows_for_the_formula():
    with raises("Too few rows for 'a'.* 6 unpenalised"):
        MeanGAMRegressor("poly(x, 3) + z + noise").fit(X[:6], Y[:6])


def test_bad_columns(kind, fitted):
    with raises("no column 'zz'.*Did you mean 'z'", FormulaError):
        make(kind, "s(zz)").fit(X, Y)
    with raises("no column 'x'.*Did you mean 'X'"):
        fitted.predict(X.rename(columns={"x": "X"}))
    with raises("'x' is duplicated"):
        make(kind).fit(pd.concat([X, X[["x"]]], axis=1), Y)
    with raises(r"log\(z\) is undefined in \d+ row"):
        make(kind, "log(z)").fit(X, Y)
    with raises("'x' holds times.*CalendarFeatures"):
        make(kind).fit(X.assign(x=X.index), Y)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-np.ones(300), "negative"),
        (np.full(300, np.nan), "NaN"),
        (pd.Series(np.ones(300), Y.index[::-1]), "indexes"),
    ],
)
def test_bad_weights(kind, weights, message):
    with raises(message):
        make(kind).fit(X, Y, sample_weight=weights)


def test_a_model_too_large_is_refused(kind):
    with raises("'a' is too large.*limit is 10000"):
        make(kind, "te(x, z, k=70, by=g)").fit(X, Y)
    with raises("'a', 'b', 'c' is too large"):
        make("mcd", "te(x, z, k=70)", joint=True).fit(X, Y)


@pytest.mark.parametrize("which", ["mcd", "copula"])
def test_no_convergence_names_the_response(which):
    with pytest.warns(ConvergenceWarning, match="'a'"):
        assert make(which, max_iter=1).fit(X, Y).converged_ is False


def test_a_failed_fit_changes_nothing(kind, fitted):
    model, data = make(kind), X.assign(one=1.0)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        (warned := make(kind, "s(x) + one")).fit(data, Y)
    with pytest.raises(ValueError, match="must be numeric"):
        model.fit(data.assign(x="text"), Y)
    for unfitted in (warned, model):
        assert vars(unfitted).keys() == vars(clone(unfitted)).keys()
        with pytest.raises(NotFittedError):
            unfitted.predict(X)
    before = dict(vars(model.fit(data, Y)))
    with pytest.raises(ValueError, match="constant"):
        model.fit(data, Y.assign(a=0))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="reduced"):
        model.fit(data.assign(x=data["x"].round()), Y)  # this fails after all the work is done
    assert vars(model).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(model).items())
    assert_same_forecast(model.predict_dist(X), fitted.predict_dist(X))
    pd.testing.assert_frame_equal(data, simulate(300)[0].assign(one=1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "student"}, "family must be one of"),
        ({"order": ["a", "b"]}, "leaves out 'c'"),
        ({"variance": {"A": "z"}}, "Did you mean 'a'"),
        ({"mean": {"a": "x"}}, "no formula for.*'b', 'c'"),
        ({"dependence": {("a", "b"): "z"}}, "not a predecessor"),
        ({"dependence_band": -1}, "dependence_band"),
        ({"mean_cv": 1}, "mean_cv"),
        ({"joint": True, "mean_cv": 5}, "joint=True"),
        ({"missing": "skip"}, "missing must be"),
    ],
)
def test_bad_parameters(options, message):
    with raises(message):
        MCDCovarianceRegressor(**{"mean": "x", "variance": "1"} | options).fit(X, Y)


@pytest.mark.parametrize("formula", ["g*x", "x*z", "x*z*g"])
def test_interactions_survive_a_shift(formula):
    moved = X.assign(x=X["x"] + 1e9, z=X["z"] - 1e5)
    expected = MeanGAMRegressor(formula).fit(X, Y).predict_dist(X)
    assert_same_forecast(
        MeanGAMRegressor(formula).fit(moved, Y).predict_dist(moved), expected, 1e-4
    )


def test_a_far_multiplier_still_modulates_its_smooth():
    y, moved = 4 * (X["x"] - 0.5) * np.sin(3 * X["z"]) + 0.1 * X["noise"], X.assign(x=X["x"] + 1e9)
    assert MeanGAMRegressor("s(z) + s(z, by=x)").fit(moved, y).score(moved, y) > 0.95


def test_long_integer_codes_stay_apart():
    codes = X.assign(g=10**17 + X["g"].map({"low": 0, "mid": 1, "top": 2}).astype(int))
    expected = MeanGAMRegressor("g").fit(X, Y).predict(X[:1])
    np.testing.assert_allclose(MeanGAMRegressor("C(g)").fit(codes, Y).predict(codes[:1]), expected)


@pytest.mark.parametrize("form", ["{}", "{:.3f} kW"])
def test_auto_refuses_rather_than_drops_numbers_stored_as_text(form):
    with raises("'x'.*numbers stored as text"):
        MeanGAMRegressor().fit(X.assign(x=X["x"].map(form.format)), Y)
