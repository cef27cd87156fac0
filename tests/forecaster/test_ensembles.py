"""A forecast under a weather ensemble is the equal mixture of its members' own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from sklearn.preprocessing import StandardScaler

from skmvgam import Forecaster, make_pipeline
from skmvgam.distributions import concatenate
from skmvgam.metrics import crps
from tests.data import Climatology
from tests.forecaster.tables import N, X, Y, fitted

AHEAD, OUTCOMES = X[N : N + 12], Y[N : N + 12]
MEMBERS = {"cold": AHEAD - 3, "mild": AHEAD, "hot": AHEAD + 3}
TABLE = pd.concat(MEMBERS, names=["member"])


@pytest.mark.parametrize("experts", ["auto", "forest", ["additive", Climatology()]])
def test_it_is_the_mixture_of_the_members(experts):
    model = fitted() if experts == "auto" else Forecaster(12, experts=experts).fit(X[:N], Y[:N])
    mixed = model.predict_dist(TABLE, ensemble="member")
    own = [model.predict_dist(each) for each in MEMBERS.values()]
    means = np.array([each.mean() for each in own])
    assert mixed.index.equals(AHEAD.index) and mixed.origin.equals(own[0].origin)
    assert_allclose(model.predict(TABLE, ensemble="member"), means.mean(axis=0))
    assert_allclose(mixed.std() ** 2, np.mean([each.std() ** 2 for each in own], 0) + means.var(0))
    assert_allclose(mixed.logpdf(Y), logsumexp([each.logpdf(Y) for each in own], 0) - np.log(3))
    for level in (1e-4, 0.3, 0.95):
        quantiles = mixed.quantile(level)
        # A forest may draw one outcome twice, and the cdf then steps over the level.
        below = np.mean([each.marginal_cdf(quantiles - 1e-9) for each in own], 0)
        above = np.mean([each.marginal_cdf(quantiles + 1e-9) for each in own], 0)
        assert (below <= level * (1 + 1e-6)).all()
        assert (above >= level * (1 - 1e-6)).all()


def test_draws_sums_and_conditionals_agree():
    mixed = fitted().predict_dist(TABLE, ensemble="member")
    draws = mixed.sample(20_000, random_state=0)
    assert_allclose((draws < mixed.quantile(0.2)).mean(axis=0), 0.2, atol=0.015)
    assert_allclose(np.corrcoef(draws[:, 5].T), mixed.corr()[5], atol=0.03)
    total = mixed.aggregate({"total": ["a", "b"]})
    assert_allclose((draws.sum(axis=2) < total.quantile(0.9).T).mean(axis=0), 0.9, atol=0.015)
    given = mixed.condition({"a": OUTCOMES["a"]})
    assert_allclose(given.logpdf(Y) + mixed.select("a").logpdf(Y), mixed.logpdf(Y))
    assert_allclose(concatenate([mixed[:5], mixed[5:]]).quantile(0.1), mixed.quantile(0.1))
    misses = np.abs(draws - OUTCOMES.to_numpy()) - np.abs(draws - draws[::-1]) / 2
    assert crps(Y, mixed) == pytest.approx(misses.mean(axis=(0, 1)).sum(), rel=0.02)


def test_each_scenario_follows_one_member_throughout():
    members = {"cold": 0 * AHEAD + X.min(), "mild": 0 * AHEAD + 16}
    paths = fitted().predict_paths(pd.concat(members, names=["member"]), ensemble="member")
    own = [fitted().predict_paths(each) for each in members.values()]
    draws = paths.sample(4000, random_state=0)[..., 0]
    is_high = draws > paths.rows.mean()[:, 0]
    assert 0.45 < is_high.mean() < 0.55 and (is_high[:, 0] == is_high[:, -1]).mean() > 0.9

    for how in (lambda each: each.reduce("max"), lambda each: each.diff().reduce("min")):
        limit = how(paths).quantile(0.7)
        assert_allclose(np.mean([how(each).marginal_cdf(limit) for each in own], 0), 0.7, atol=0.02)
    assert_allclose(paths.logpdf(Y), logsumexp([each.logpdf(Y) for each in own]) - np.log(2))


def test_the_first_outcomes_say_which_member_is_right():
    later = fitted().predict_paths(TABLE, ensemble="member").condition(OUTCOMES[:6])
    right = fitted().predict_paths(AHEAD).condition(OUTCOMES[:6])
    assert_allclose(later.rows.quantile(0.5), right.rows.quantile(0.5), atol=0.3)
    assert_allclose(later.sample(4000, random_state=0).mean(axis=0), right.rows.mean(), atol=0.4)


def test_a_point_mass_stays_one():
    y = (Y - Y.median()).clip(lower=0)
    mixed = Forecaster(12).fit(X[:N], y[:N]).predict_dist(TABLE, ensemble="member")
    chances = mixed.marginal_cdf(0)
    assert chances.max() > 0.6 and ((mixed.quantile(0.5) == 0) == (chances >= 0.5)).all()


def test_members_may_be_a_column_in_any_order_long_or_in_a_pipeline():
    expected = fitted().predict(TABLE, ensemble="member")
    shuffled = TABLE.reset_index("member").sample(frac=1, random_state=0)
    assert_allclose(fitted().predict(shuffled, ensemble="member"), expected)

    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), Forecaster(12)).fit(
        X[:N], Y[:N]
    )
    assert_allclose(pipeline.predict(shuffled, ensemble="member"), expected, rtol=0.02)
    assert len(pipeline.predict_paths(TABLE, ensemble="member")) == 12

    def long(table, name):
        return pd.concat(
            {key: table.filter(regex=f"{key}$").set_axis([name], axis=1) for key in "ab"},
            names=["site"],
        ).reset_index("site")

    model = Forecaster(12, series="site").fit(long(X[:N], "temp"), long(Y[:N], "load"))
    assert_allclose(
        model.predict_dist(long(TABLE, "temp"), ensemble="member").mean(), expected, rtol=1e-6
    )


def test_bad_ensembles_name_the_cause():
    with pytest.raises(ValueError, match="'hot' lacks 1 of the 12 rows"):
        fitted().predict_dist(TABLE[:-1], ensemble="member")
    with pytest.raises(ValueError, match="no ensemble column 'year'"):
        fitted().predict_dist(TABLE, ensemble="year")
    with pytest.raises(ValueError, match="ensemble="):
        fitted().predict_dist(TABLE.droplevel("member"))
