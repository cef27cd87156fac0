"""One suite for every smooth, and then what is special to some."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmvgam import (
    BoostingEffectSelector,
    FormulaError,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
    load,
    save,
)
from skmvgam._model.reporting.smooth_tests import weighted_chi2_tail
from skmvgam._terms.smooths import thin_plate
from skmvgam._terms.smooths.base import SMOOTHS
from skmvgam.inspection import ale, partial_effect, term_contributions
from tests.data import assert_same_forecast
from tests.discovery import is_ours

LEVELS = np.array(list("abcdefgh"))


def terms_of(cls):
    """A term for each of a smooth's first two numbers of variables."""
    for count in cls.arity[:2]:
        numbers = ["x", "z"][: count - cls.is_random]
        if not (cls.is_random and count > cls.arity[0]):
            yield f's({", ".join(numbers + ["g"] * cls.is_random)}, bs="{cls.name}")'


TERMS = [term for cls in SMOOTHS.values() if is_ours(cls) for term in terms_of(cls)]
TENSORS = [f'te(x, z, bs="{n}")' for n, cls in SMOOTHS.items() if is_ours(cls) and cls.tensor_ready]
every_smooth = pytest.mark.parametrize("term", TERMS)


def simulate(term, n=2500, seed=0):
    """Covariates, an effect of the term's variables that any smooth can follow, and two noises."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x", "z", "noise"])
    X["g"] = LEVELS[level := rng.integers(len(LEVELS), size=n)]
    effect = np.zeros(n)
    if "(x" in term:
        effect += np.sin(2 * np.pi * X["x"]) * (
            1 + 0.5 * np.sin(2 * np.pi * X["z"]) * (", z" in term)
        )
    if "g," in term:
        effect += np.linspace(-1, 1, len(LEVELS))[level]
    return X, np.asarray(effect), rng.normal(size=(2, n))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def grid_of(effect):
    return pd.DataFrame({effect.attrs[name]: effect[name] for name in effect.filter(regex="^x")})


@pytest.mark.parametrize("term", TERMS + TENSORS)
def test_it_recovers_a_mean(term):
    X, effect, (e, _) = simulate(term)
    model = MeanGAMRegressor(term).fit(X, 3 + effect + 0.5 * e)
    assert rms(model.predict(X) - 3 - effect) < 0.11
    assert model.summary().terms["p"].iloc[-1] < 1e-20


@every_smooth
@pytest.mark.parametrize("options", [{}, {"family": "t"}, {"joint": True}], ids=str)
def test_it_recovers_a_variance_and_a_dependence(term, options):
    X, effect, (e, f) = simulate(term)
    a = np.exp(effect / 2) * e
    y = pd.DataFrame({"a": a, "b": effect * a + f})
    model = MCDCovarianceRegressor("1", variance={"a": term}, dependence=term, **options).fit(X, y)
    cov = model.predict_dist(X).cov()
    assert model.converged_
    assert rms(np.log(cov[:, 0, 0]) - effect) < 0.22
    assert rms(cov[:, 0, 1] / cov[:, 0, 0] - effect) < 0.22


@every_smooth
def test_it_recovers_a_margins_scale_and_skew(term):
    X, effect, (e, _) = simulate(term, 4000)
    y = np.exp(effect / 2) * np.sinh(np.arcsinh(e) + 0.4 * effect)
    model = GaussianCopulaMarginals("0", scale=term, skew=term).fit(X, y)
    assert model.converged_
    for parameter, truth in {"scale": effect / 2, "skew": 0.4 * effect}.items():
        assert rms(term_contributions(model, X, parameter=parameter).sum(axis=1) - truth) < 0.12


@every_smooth
def test_boosting_picks_it_where_it_acts_and_nowhere_else(term):
    X, effect, (e, f) = simulate(term)
    y = pd.DataFrame({"a": f, "b": np.exp(effect / 2) * e})
    selector = BoostingEffectSelector(
        MCDCovarianceRegressor("1"), candidates=f"s(noise) + {term}", n_steps=80
    )
    assert selector.fit(X, y).best_estimator_.variance == {"a": "1", "b": term}


@every_smooth
def test_effects_ale_plots_and_files_agree_with_predictions(term, tmp_path):
    plotting = pytest.importorskip("matplotlib") and pytest.importorskip("skmvgam.plotting")
    X, effect, (e, _) = simulate(term, 600)
    save(fitted := MeanGAMRegressor(term).fit(X, effect + 0.3 * e), tmp_path / "model")
    model = load(tmp_path / "model")
    np.testing.assert_array_equal(model.predict(X), fitted.predict(X))
    drawn = partial_effect(model, term)
    parts = term_contributions(model, grid_of(drawn))
    np.testing.assert_allclose(parts.iloc[:, -1], drawn["effect"], atol=1e-9)
    assert plotting.plot_term(drawn).has_data()
    local = ale(model, X, drawn.attrs["x"], bins=8)
    truth = np.linspace(-1, 1, 8) if "(g" in term else np.sin(2 * np.pi * local["x"])
    assert np.std(local["effect"] - truth) < 0.1 and (local["se"] < 0.1).all()


@every_smooth
def test_weights_order_and_origin_do_not_matter(term):
    X, effect, (e, _) = simulate(term, 200)
    y, weights = effect + 0.3 * e, np.arange(200) % 3
    weighted = MeanGAMRegressor(term, cv=None).fit(X, y, sample_weight=weights).predict_dist(X)
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(200), weights))
    moved = X.assign(x=X["x"] + 50, z=X["z"] - 7)
    repeated = MeanGAMRegressor(term, cv=None).fit(moved.iloc[rows], y[rows])
    assert_same_forecast(repeated.predict_dist(moved), weighted, rtol=1e-4)


@every_smooth
@pytest.mark.filterwarnings("ignore:The basis of")
@pytest.mark.parametrize("kind", ["few rows", "few values", "skewed", "gaps"])
def test_awkward_data_gives_a_sane_fit(term, kind):
    X, effect, (e, _) = simulate(term, 25 if kind == "few rows" else 400)
    X, y = (
        {
            "few values": X.assign(x=(X["x"] > 0.5) * 1.0, z=np.round(2 * X["z"])),
            "skewed": X.assign(x=np.exp(2 * stats.norm.ppf(X["x"]))),
            "gaps": X.mask(np.random.default_rng(1).random(X.shape) < 0.15),
        }.get(kind, X),
        effect + 0.3 * e,
    )
    model, seen = MeanGAMRegressor(term, missing="drop").fit(X, y), X.notna().all(axis=1)
    assert rms(model.predict(X[seen]) - y[seen]) <= 1.02 * y[seen].std()
    assert 0 <= model.summary().terms["p"].iloc[-1] <= 1


@every_smooth
def test_a_spread_holds_its_edge_value(term):
    X, effect, (e, _) = simulate(term, 600)
    model = MCDCovarianceRegressor("1", variance=term).fit(X, np.exp(effect / 2) * e)
    beyond, edge = (
        model.predict_dist(X.assign(x=x)).std()
        for x in (2 * X["x"].max() - X["x"].min(), X["x"].max())
    )
    np.testing.assert_allclose(beyond, edge)


@pytest.mark.slow
@pytest.mark.parametrize("term", [*TERMS, "g + s(x, by=g, k=5)"])
def test_p_values_hold_their_level(term):
    def p_value(seed):
        X, _, (e, _) = simulate(term, 120, seed)
        return MeanGAMRegressor(term, cv=None).fit(X, e).summary().terms["p"].iloc[-1]

    assert 0.01 <= np.mean([p_value(seed) < 0.05 for seed in range(150)]) <= 0.11


@pytest.mark.parametrize("df", [4, 60, np.inf])
@pytest.mark.parametrize("k", [1, 2, 9])
def test_the_tail_of_equal_weights_is_that_of_an_f(k, df):
    for p in (0.99, 0.5, 0.05, 1e-4, 1e-12):
        x = stats.chi2.isf(p, k) if df == np.inf else k * stats.f.isf(p, k, df)
        assert weighted_chi2_tail(3 * x, np.full(k, 3.0), df) == pytest.approx(
            p, rel=0.07 if p > 0.01 else 0.3
        )


@pytest.mark.parametrize("bs", ["cs", "ts"])
def test_a_shrinkage_smooth_of_noise_goes_to_nothing(bs):
    def edfs(seed):
        X, effect, (e, _) = simulate("s(x)", 300, seed)
        model = MeanGAMRegressor(f's(x) + s(noise, bs="{bs}") + s(x, by=z, bs="{bs}")')
        return model.fit(X, effect + e).summary().terms["edf"].iloc[-2:]

    assert (np.median([edfs(seed) for seed in range(15)], axis=0) < 0.01).all()


@pytest.mark.parametrize("term", ['s(g, bs="re")', 's(g, by=z, bs="re")', 's(x, g, bs="fs")'])
def test_a_new_level_gets_zero_without_being_asked(term):
    X, effect, (e, _) = simulate(term, 600)
    model = MCDCovarianceRegressor(term, variance=term).fit(X, effect + np.exp(effect) * e)
    parts = term_contributions(model, X.assign(g="new"))
    assert (parts.xs(term, axis=1, level="term") == 0).all(axis=None)


def test_codes_for_groups_and_either_order_of_variables():
    X, effect, (e, _) = simulate("s(x, g, ", 400)
    X["code"], y = pd.factorize(X["g"])[0], effect + e
    for first, second in [
        ('s(g, bs="re")', 's(C(code), bs="re")'),
        ('s(x, g, bs="fs")', 's(C(code), x, bs="fs")'),
    ]:
        fits = (MeanGAMRegressor(term).fit(X, y).predict_dist(X) for term in (first, second))
        assert_same_forecast(*fits, rtol=1e-5)


def test_a_random_effect_is_the_classical_shrinkage_estimate():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    y = rng.normal(size=40)[groups] + rng.normal(size=200)
    means = y.reshape(40, 5).mean(axis=1)
    within, between = y.reshape(40, 5).var(axis=1, ddof=1).mean(), 5 * means.var(ddof=1)
    fitted = (
        MeanGAMRegressor('s(C(x0), bs="re")').fit(groups[:, None], y).predict(groups[::5, None])
    )
    np.testing.assert_allclose(
        fitted, y.mean() + (1 - within / between) * (means - y.mean()), atol=1e-4
    )


@pytest.mark.parametrize("term", ['s(x, bs="tp")', "s(x, z)"])
def test_a_subset_of_knots_changes_a_thin_plate_spline_little(term, monkeypatch):
    X, effect, (e, _) = simulate(term, 1500)
    whole = MeanGAMRegressor(term).fit(X, effect + e).predict(X)
    monkeypatch.setattr(thin_plate, "_MAX_KNOTS", 1000)
    assert 0 < rms(MeanGAMRegressor(term).fit(X, effect + e).predict(X) - whole) < 0.05


def test_a_thin_plate_spline_does_not_depend_on_the_direction_of_the_axes():
    X, effect, (e, _) = simulate("s(x, z)", 300)
    turned = X.assign(x=0.6 * X["x"] + 0.8 * X["z"], z=0.8 * X["x"] - 0.6 * X["z"])
    fits = (
        MeanGAMRegressor("s(x, z)").fit(data, effect + e).predict_dist(data) for data in (X, turned)
    )
    assert_same_forecast(*fits, rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ('s(x, bs="re")', ValueError, r"column 'x' is numeric.*C\(x\).*by=x"),
        ('s(x, z, bs="fs")', ValueError, "one number and one factor, but has two numeric"),
        ('s(g, id, bs="fs")', ValueError, "two factors"),
        ('s(text, bs="re")', ValueError, "numbers stored as text"),
        ("s(x, g)", ValueError, "'g' must be numeric"),
        ('s(id, bs="re")', ValueError, r"too large.*limit is 10000.*s\(id.*with 10500"),
        ('s(x, id, bs="fs")', ValueError, "too large.*with 105000"),
        ("s(x, z, k=5000)", FormulaError, "limit 4 to 1000"),
        ("s(x, z, k=3)", FormulaError, "limit 4 to 1000"),
        ("s(x, z, m=1)", FormulaError, "m must be.*2 to 4"),
        ('s(g, bs="re", k=3)', FormulaError, "k needs"),
        ('s(x, bs="fs")', FormulaError, "takes 2 variable"),
        ("s(C(g))", FormulaError, "takes numbers"),
        ('te(x, g, bs=("cr", "re"))', FormulaError, "direction of a tensor"),
        ('s(x, g, bs="fs", xt="ad")', FormulaError, "xt cannot be"),
        ('s(x, g, bs="fs", period=2)', FormulaError, "takes no period"),
    ],
)
def test_a_smooth_that_cannot_be_made_says_why(term, error, message):
    X, _, (e, _) = simulate(term, 10_500)
    X = X.assign(id=X.index.astype(str), text=X["x"].round(2).astype(str))
    for model in (
        MeanGAMRegressor(term),
        BoostingEffectSelector(
            MCDCovarianceRegressor("1"), candidates=term, cv=[(X.index, X.index)]
        ),
    ):
        with pytest.raises(error, match=message):
            model.fit(X, e)
