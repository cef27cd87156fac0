"""The formula language."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skmvgam import FormulaError, MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam._terms.formula.parser import parse
from tests.data import simulate

PIECES = [*"+-:*(),=`{}~ 01", "s(", "te(", "ti(", "C(", "poly(", "offset(", "log(", "c(", "x", "z"]
PIECES += [
    "k=",
    "by=",
    "bs=",
    "period=",
    "m=",
    '"cc"',
    "'ad'",
    "'fs'",
    "'re'",
    "xt=",
    "5",
    "1e400",
    "{y}",
    "{prev}",
    "é",
]
atoms = st.sampled_from(["x", "`a b`", "`a``b`", "temp_{y}", "sqrt(abs(z))", "é.1"])
terms = st.one_of(
    atoms,
    st.builds("{}:C({})".format, atoms, atoms),
    st.builds("poly({}, {})".format, atoms, st.integers(1, 4)),
    st.builds("s({}, by={}, k={})".format, atoms, atoms, st.integers(3, 30)),
    st.builds("ti({}, {}, bs=c('cr', 'cc'), period=24.5)".format, atoms, atoms),
)


@settings(max_examples=1500)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_parses_or_raises_the_formula_error(text):
    try:
        formula = parse(text)
    except FormulaError:
        return
    assert parse(str(formula)) == formula


@settings(max_examples=100)
@given(st.lists(terms, min_size=1, max_size=4), st.text(min_size=1).filter(lambda s: "{" not in s))
def test_a_resolved_formula_prints_as_text_that_reads_back(chosen, response):
    formula = parse(" + ".join(chosen)).resolve(response)
    assert parse(str(formula)) == formula


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("x*z", "x + z + x:z"),
        ("x - 1", "0 + x"),
        ("1 + x + x", "x"),
        ("te(x, z, k=4)", "te(x,z,k=c(4,4))"),
    ],
)
def test_equivalent_spellings(text, same):
    assert parse(text) == parse(same)


@pytest.mark.parametrize(
    ("text", "culprit", "message"),
    [
        ("g + s(nois)", "nois", "no column 'nois'.*Did you mean 'noise'"),
        ("x + tee(x, z)", "tee", "Did you mean 'te'"),
        ("s(x, kk=5)", "kk", "Did you mean 'k'"),
        ("s(x, sp=1)", "sp", "always estimated"),
        ("t2(x, z)", "t2", r"Use te\(\)"),
        ("s(x, bs='gp')", "'gp'", "Unknown basis"),
        ("s(x, z, bs='cr')", "'cr'", r"te\(\)"),
        ("x + + z", "+ z", "Expected a column name"),
        ("a ~ x", "~", "right-hand side"),
        ("Temp (C)", "Temp", "Unknown function"),
        ("s(x, k=2.5)", "2.5", "whole number"),
        ("s(x, k=100000)", "100000", "limit"),
        ("te(x, z, k=(500, 500))", "(500", "limit is 10000"),
        ("te(x, z, k=(3, 4, 5))", "(3", "2 value"),
        ("s(x, period=24)", "24", 'bs="cc"'),
        ("s(x_{prev})", "x_", "dependence formula"),
        ("__import__('os')", "__import__", "Unknown function"),
        ("log(" * 9 + "x" + ")" * 9, "log(x", "depth limit of 8"),
    ],
)
def test_a_mistake_is_pointed_at(text, culprit, message):
    with pytest.raises(FormulaError, match=re.compile(message, re.S)) as caught:
        MeanGAMRegressor(text).fit(*simulate(50))
    _, shown, caret, *_ = str(caught.value).split("\n")
    assert shown[caret.index("^") :].startswith(culprit)


@pytest.mark.parametrize(
    ("text", "message"), [(" ", "empty"), ("x + " * 10_000 + "x", "limit is 20000")]
)
def test_empty_and_endless_formulas(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text)


def test_placeholders_and_dicts_give_each_element_its_own_columns():
    X, y = simulate()
    X = X.assign(w_a=X["x"], w_b=X["z"], w_c=X["noise"])
    short = MCDCovarianceRegressor(
        "s(x)", variance="w_{y}", dependence="w_{prev}", dependence_band=1
    )
    spelled = MCDCovarianceRegressor(
        dict.fromkeys("abc", "s(x)"),
        variance={"a": "x", "b": "z", "c": "noise"},
        dependence={("b", "a"): "x", ("c", "b"): "z"},
    )
    assert short.fit(X, y).score(X, y) == pytest.approx(spelled.fit(X, y).score(X, y))


def test_zero_and_offsets_fix_a_predictor():
    X, y = simulate()
    model = MCDCovarianceRegressor("0 + offset(x)", variance="0 + offset(z)", dependence="0").fit(
        X, y
    )
    dist = model.predict_dist(X)
    np.testing.assert_allclose(dist.mean(), np.tile(X[["x"]], 3))
    np.testing.assert_allclose(dist.cov(), np.exp(X["z"].to_numpy())[:, None, None] * np.eye(3))


def test_a_cyclic_smooth_repeats():
    X, y = simulate()
    model = MeanGAMRegressor('s(x, bs="cc", period=1)').fit(X, y)
    np.testing.assert_allclose(model.predict(X.assign(x=X["x"] - 3)), model.predict(X), atol=1e-10)


def test_auto_leaves_out_times_identifiers_and_mean_columns():
    X, y = simulate()
    X = X.assign(when=X.index, iso=X.index.astype(str), id=[f"r{i}" for i in range(len(X))])
    X = X.assign(mean__other=X["x"], flag=X["z"] > 0, few=np.arange(len(X)) % 4)
    terms = MeanGAMRegressor().fit(X, y["a"]).summary().terms["term"]
    assert list(terms) == ["Intercept", "g", "flag", "s(x)", "s(z)", "s(noise)", "s(few, k=4)"]


def test_auto_shrinks_to_fit_few_rows_and_says_what_it_leaves_out():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="leaves out 'x8'"):
        model = MeanGAMRegressor().fit(rng.normal(size=(20, 12)), rng.normal(size=20))
    assert model.edf_[0] == pytest.approx(9)
