"""A `TemporalCopula` joins any model's quantiles, across the series and along the leads."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import skmvgam
from skmvgam import AdaptiveRegressor, MCDCovarianceRegressor, TemporalCopula, metrics
from skmvgam.distributions import from_quantiles

LEVELS = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
NAMES = list("abcd")
ALL = {"all": NAMES}
SHAPES = {"plain": lambda z: z, "skewed": lambda z: np.exp(z / 5), "zeros": lambda z: z.clip(0)}


def issued(shape="plain", n_issues=1200, every=13, horizon=36, a=0.9):
    """The true quantiles of an autoregression, from origins whose horizons overlap."""
    n = n_issues * every + horizon + 1
    hours = pd.date_range("2022", periods=n, freq="h", tz="UTC")
    shocks = (
        np.random.default_rng(0).normal(size=(n, 4)) @ np.linalg.cholesky(0.6 + 0.4 * np.eye(4)).T
    )
    z = lfilter([1], [1, -a], shocks, axis=0)
    origins = np.repeat(every * np.arange(n_issues), horizon)
    leads = np.tile(np.arange(1, horizon + 1), n_issues)
    spread = np.sqrt((1 - a ** (2 * leads)) / (1 - a**2))[:, None]
    quantiles = a ** leads[:, None] * z[origins] + stats.norm.ppf(LEVELS)[:, None, None] * spread
    labels = {"names": NAMES, "index": hours[origins + leads], "origin": hours[origins]}
    dist = from_quantiles(SHAPES[shape](quantiles), LEVELS, **labels)
    return dist, pd.DataFrame(SHAPES[shape](z), hours, NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_sums_and_totals_are_covered_and_margins_are_kept(shape):
    dist, y = issued(shape, n_issues=2400, every=7, horizon=12, a=0.8)
    past, later = dist[: 800 * 12], dist[800 * 12 :]
    paths = TemporalCopula(dependence="1").fit(past, y).link(later)
    assert_allclose(paths.rows.quantile(LEVELS), later.quantile(LEVELS), atol=1e-9)

    totals = paths.aggregate(ALL).reduce("sum", by="origin", n_samples=500)
    assert len(totals) == 1600 and 0.87 <= metrics.coverage(y, totals) <= 0.93
    if shape != "zeros":  # whose intervals also hold the point mass at their end
        assert 0.87 <= metrics.coverage(y, paths.rows[::13].aggregate(ALL)) <= 0.93
        assert metrics.coverage(y, later[::13].aggregate(ALL)) < 0.75


def test_a_total_has_its_true_spread_whatever_the_order_of_the_rows(tmp_path):
    dist, y = issued(n_issues=400)
    shuffled = dist[np.random.default_rng(0).permutation(len(dist))]
    skmvgam.save(TemporalCopula(dependence="s(lead, k=4)").fit(shuffled, y), tmp_path / "copula")
    paths = skmvgam.load(tmp_path / "copula").link(dist[:72])
    true_variance = (((1 - 0.9 ** np.arange(1, 37)) / 0.1) ** 2).sum()
    assert_allclose(paths.reduce("sum", by="origin").std(), true_variance**0.5, rtol=0.08)
    with pytest.raises(ValueError, match="count one time twice"):
        paths.reduce("sum")
    ramps = paths.diff()
    assert len(ramps) == 70
    assert_allclose(ramps[:1].rows.std(), np.sqrt(1 + 0.1**2), rtol=0.15)


def test_the_dependence_may_follow_a_covariate():
    rng, hours = np.random.default_rng(0), pd.date_range("2024", periods=4000, freq="h")
    X = pd.DataFrame({"wind": rng.uniform(0, 1, 4000)}, hours)
    first, second = rng.normal(size=(2, 4000))
    r = 0.9 * X["wind"]
    y = pd.DataFrame({"a": first, "b": r * first + np.sqrt(1 - r**2) * second}, hours)
    quantiles = stats.norm.ppf(LEVELS)[:, None, None] + np.zeros((4000, 2))
    dist = from_quantiles(quantiles, LEVELS, names=list(y), index=hours)
    copula = TemporalCopula(dependence="s(wind, k=5)").fit(dist, y, X)
    found = copula.link(dist[:20], X).rows.corr()[:, 0, 1]
    assert_allclose(found, r[:20], atol=0.12)
    with pytest.raises(ValueError, match="'wind', which X lacks"):
        copula.link(dist[:20])


def test_a_few_issues_with_gaps_are_enough():
    dist, y = issued(n_issues=6, horizon=12)
    y.iloc[::5, 1] = np.nan
    paths = TemporalCopula(dependence="1").fit(dist, y).link(dist[:12])
    independent = np.sqrt((dist[:12].std() ** 2).sum(axis=0))
    assert (paths.reduce("sum").std() > 1.3 * independent).all()


def test_leads_beyond_those_fitted_get_a_warning():
    rng, hours = np.random.default_rng(0), pd.date_range("2024", periods=1048, freq="h")
    X = pd.DataFrame({"x": rng.normal(size=1048)}, hours)
    y = X["x"] + lfilter([1], [1, -0.95], rng.normal(size=1048))
    model = AdaptiveRegressor(MCDCovarianceRegressor("x", variance="1"), delay=1)
    copula = TemporalCopula().fit(model.fit(X[:600], y[:600]).replay(X[600:-48], y[600:-48]), y)
    with pytest.warns(UserWarning, match="48 steps ahead.* leads of up to 1"):
        copula.link(model.update(X[600:-48], y[600:-48]).predict_dist(X[-48:]))


@pytest.mark.parametrize(("n_lasting", "n_quick"), [(1, 20), (20, 1)], ids=["shared", "own"])
def test_a_total_is_right_where_shared_errors_last_otherwise_than_own_ones(n_lasting, n_quick):
    rng, (n_issues, horizon, d) = np.random.default_rng(0), (100, 24, 20)
    errors = (
        0.45 * rng.normal(size=(n_issues, 1, n_lasting))
        + 0.7 * rng.normal(size=(n_issues, horizon, n_quick))
        + 0.55 * rng.normal(size=(n_issues, horizon, d))
    )
    hours = pd.date_range("2022", periods=n_issues * horizon, freq="h")
    quantiles = stats.norm.ppf(LEVELS)[:, None, None] + np.zeros((len(hours), d))
    origins = hours.floor("D") - pd.Timedelta("1h")
    dist = from_quantiles(quantiles, LEVELS, index=hours, origin=origins)
    paths = TemporalCopula(dependence="1").fit(dist, errors.reshape(-1, d)).link(dist[:horizon])
    totals = paths.sample(3000, random_state=0).sum(axis=(1, 2))
    assert totals.std() == pytest.approx(errors.sum(axis=(1, 2)).std(), rel=0.12)
