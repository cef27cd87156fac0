"""With default arguments, no estimator is overconfident, reads its outcome or believes a code."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import Ridge

from skmvgam import (
    AdaptiveRegressor,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
    TemporalCopula,
    make_pipeline,
    metrics,
)
from skmvgam.distributions import GaussianDistribution, from_quantiles
from tests.data import KINDS, PAPER, assert_same_forecast, make, simulate

X, Y = simulate()
every_kind = pytest.mark.parametrize("kind", KINDS)


def plain_models(mean, **options):
    """A constant covariance about one mean, in each way that it can be written."""
    own = {"cv": None, "shrinkage": None} if options else {}
    return {
        "mean": MeanGAMRegressor(mean, **own),
        "mcd": MCDCovarianceRegressor(mean, variance="1", **options),
        "copula": GaussianCopulaMarginals(mean, marginal="gaussian", scale="1", **options),
        "pipeline": make_pipeline(
            MeanGAMRegressor(mean, **own), MCDCovarianceRegressor(variance="1", **options)
        ),
    }


@pytest.mark.parametrize("name", plain_models("1"))
@pytest.mark.parametrize("n", [20, 100])
def test_a_joint_region_of_many_responses_holds_its_level(name, n):
    rng, d = np.random.default_rng(3), 30
    y = rng.normal(size=(n + 1000, 2)) @ rng.normal(size=(2, d)) + rng.normal(size=(n + 1000, d))
    ones = pd.DataFrame({"one": np.ones(len(y))})
    dist = plain_models("1")[name].fit(ones[:n], y[:n]).predict_dist(ones[n:])
    distances = 2 * (dist.logpdf(dist.mean()) - dist.logpdf(y[n:]))
    assert np.mean(distances < stats.chi2.ppf(0.9, d)) > 0.75


@pytest.mark.parametrize("name", plain_models("1"))
def test_a_mean_that_follows_persistent_noise_does_not_narrow_the_spread(name):
    def coverage(seed, **options):
        rng = np.random.default_rng(seed)
        slow = lfilter([0.2], [1, -0.98], rng.normal(size=(3500, 4)), axis=0)[500:]
        covariates, y = pd.DataFrame(np.tanh(slow[:, 1:]), columns=list("uvw")), slow[:, 0]
        model = plain_models("s(u) + s(v) + s(w)", **options)[name].fit(covariates[:600], y[:600])
        return metrics.coverage(y[600:], model.predict_dist(covariates[600:]))

    default, in_sample = (np.mean([coverage(i, **each) for i in range(6)]) for each in ({}, PAPER))
    assert default > max(in_sample + 0.05, 0.78)


@pytest.mark.parametrize("as_number", [False, True])
def test_a_rare_level_with_a_large_effect_does_not_widen_the_spread(as_number):
    is_rare = np.isin(np.arange(len(X)), range(100, 106))
    covariates = X.assign(rare=is_rare.astype(float) if as_number else is_rare)
    y = X["noise"] + 100 * is_rare
    dist = MCDCovarianceRegressor("rare", variance="1").fit(covariates, y).predict_dist(covariates)
    assert dist.std().mean() == pytest.approx(1, abs=0.1)


def test_a_late_response_keeps_rows_in_every_fold():
    late = Y.assign(c=Y["c"].mask(np.arange(len(Y)) < 330))
    default, paper = (make("mcd", spread="1", missing="drop", **each) for each in ({}, PAPER))
    spreads = [model.fit(X, late).predict_dist(X).std()[:, 2].mean() for model in (default, paper)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.2)


@pytest.mark.parametrize("form", ["quantiles", "bounded", "gaussian"])
def test_independent_margins_get_their_correlation_from_the_outcomes(form):
    rng, n, levels = np.random.default_rng(0), 900, [0.1, 0.3, 0.5, 0.7, 0.9]
    y = np.sqrt(0.7) * rng.normal(size=(n, 1)) + np.sqrt(0.3) * rng.normal(size=(n, 4))
    hours = pd.date_range("2024", periods=n, freq="h")
    if form == "gaussian":
        dist = GaussianDistribution(np.zeros((n, 4)), np.eye(4), index=hours)
    else:
        lower = -2 if form == "bounded" else -np.inf
        quantiles, y = np.tile(stats.norm.ppf(levels)[:, None, None], (1, n, 4)), y.clip(lower)
        dist = from_quantiles(quantiles, levels, index=hours, bounds=(lower, None))
    for model, expected in (TemporalCopula(), 0.7), (TemporalCopula(dependence=None), 0):
        draws = model.fit(dist, y).link(dist[:20]).sample(300, random_state=0).reshape(-1, 4)
        assert np.corrcoef(draws.T)[0, 1:] == pytest.approx(expected, abs=0.07)


def test_a_forecasts_own_dependence_is_kept():
    dist = make("mcd").fit(X, Y).predict_dist(X)
    np.testing.assert_allclose(TemporalCopula().fit(dist, Y).link(dist).rows.corr(), dist.corr())


@every_kind
@pytest.mark.parametrize("code", [-99, 999.9, -9999, 65535, 9.97e36])
@pytest.mark.parametrize("where", ["a", "x"])
def test_a_code_in_training_is_treated_as_nan_is(kind, code, where):
    def tables(value):
        table = X.join(Y)
        table.loc[table.index[[7, 200]], where] = value
        return table[list(X)], table[list(Y)]

    with pytest.raises(ValueError, match=f"'{where}'.* 2 code.*mask"):
        make(kind).fit(*tables(code))
    with pytest.warns(UserWarning, match=f"'{where}'.* taken as missing"):
        coded = make(kind, missing="drop").fit(*tables(code))
    blank = make(kind, missing="drop").fit(*tables(np.nan))
    assert_same_forecast(coded.predict_dist(X), blank.predict_dist(X))


def test_nines_that_are_labels_or_among_their_neighbours_are_no_codes():
    covariates = X.assign(site=np.where(X["z"] > 0, 1, np.where(X["z"] > -0.5, 2, 99)), unused=-999)
    y = (80 + 5 * Y["a"]).round().clip(upper=99)
    assert (y == 99).any()
    covariates["price"] = np.resize([49.99, 59.99, 69.99, 99.99], len(X))
    assert MeanGAMRegressor("C(site) + price + x").fit(covariates, y).n_dropped_ == 0


@every_kind
def test_a_code_is_not_forecast_even_where_a_far_value_is_harmless(kind):
    model = make(kind, "g + s(x, bs='cc', period=1)").fit(X, Y)
    np.testing.assert_allclose(model.predict(X.assign(x=X["x"] + 50)), model.predict(X), atol=1e-8)
    with pytest.raises(ValueError, match=r"'x'.*-999.*X\['x'\].clip"):
        model.predict(X.assign(x=-999))


def test_a_tracker_learns_nothing_from_a_row_with_an_absurd_covariate():
    spoilt, gap = (AdaptiveRegressor(make("mcd")).fit(X[:300], Y[:300]) for _ in range(2))
    is_bad = np.arange(300, 350) == 340
    with pytest.warns(UserWarning, match="'x'.*Nothing is learnt"):
        spoilt.update(X[300:350].assign(x=X["x"][300:350].mask(is_bad, -999)), Y[300:350])
    gap.update(X[300:350][~is_bad], Y[300:350][~is_bad])
    assert_same_forecast(spoilt.predict_dist(X[350:]), gap.predict_dist(X[350:]))


def test_a_regressor_that_reads_the_outcome_is_refused_but_one_that_passes_it_over_is_not():
    table = X[["x"]].join(Y)
    with pytest.raises(ValueError, match=r"reads 'a', 'b', 'c'.*X.drop"):
        MCDCovarianceRegressor(Ridge(), variance="1").fit(table, Y)
    chosen = make_pipeline(ColumnTransformer([("x", "passthrough", ["x"])]), Ridge())
    model = MCDCovarianceRegressor(chosen, variance="1").fit(table, Y)
    assert model.predict_dist(table).std().min() > 0.5


@pytest.mark.parametrize("mark", ["n/a", "-"])
def test_whole_numbers_that_a_mark_has_made_text_are_no_factor(mark):
    text = (30 * X["x"]).astype(int).astype(str).mask(X["z"] > 0.9, mark)
    with pytest.raises(ValueError, match=f"'x'.*{mark!r}.*to_numeric"):
        MeanGAMRegressor().fit(X.assign(x=text), Y)
