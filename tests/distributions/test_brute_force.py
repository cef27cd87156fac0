"""Every kind of forecast, and its sums and reductions, agrees with counting its own draws."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from skmvgam import GaussianCopulaMarginals, MCDCovarianceRegressor, TemporalCopula, metrics
from skmvgam._distributions.public.base import labelled, law_of
from skmvgam.distributions import GaussianDistribution, from_quantiles
from tests.forecasts import NAMES, WITH_DENSITY, forecast

N_DRAWS = 400_000
LEVELS = np.array([0.002, 0.02, 0.2, 0.5, 0.8, 0.98, 0.998])
HOURS = pd.date_range("2024", periods=1500, freq="h")
X = pd.DataFrame({"x": np.zeros(len(HOURS))}, HOURS)


def errors(df, seed=0):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(len(HOURS), 3)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T
    values = normals / np.sqrt(rng.chisquare(df, (len(HOURS), 1)) / df)
    return pd.DataFrame(values, HOURS, NAMES)


def mcd(**options):
    return MCDCovarianceRegressor("1", variance="1", **options)


def margins(**options):
    return GaussianCopulaMarginals("1", scale="1", **options)


FITTED = {
    "heavy t": (mcd(family="t"), errors(2.5)),
    "log-normal": (mcd(warp="log"), np.exp(errors(1000))),
    "log-t": (mcd(family="t", warp="log"), np.exp(1 + 0.4 * errors(3))),
    "asinh-t": (mcd(family="t", warp="asinh"), np.sinh(errors(4))),
    "johnson": (margins(marginal="johnson"), errors(3)),
    "log-johnson": (margins(marginal="johnson", warp="log"), np.exp(0.3 * errors(4))),
    "heavy pareto": (margins(marginal="shash-gpd"), errors(2.5)),
    "bounded": (margins(marginal="gaussian", bounds=(-0.5, 2)), errors(1000).clip(-0.5, 2)),
}
QUANTILES = {
    "light quantiles": stats.uniform.ppf,
    "heavy quantiles": stats.t(1.5).ppf,
    "tied quantiles": lambda levels: stats.poisson.ppf(levels, 1.5),
}
KINDS = [*(kind for kind in WITH_DENSITY if kind != "conditional"), *FITTED, *QUANTILES]


@cache
def four_hours(kind):
    if kind in FITTED:
        model, y = FITTED[kind]
        return model.fit(X, y).predict_dist(X[:4])
    if kind in QUANTILES:
        levels = np.arange(1, 20) / 20
        values = QUANTILES[kind](levels)[:, None, None] * np.arange(1.0, 13).reshape(4, 3)
        return from_quantiles(values, levels, names=NAMES, index=HOURS[:4])
    return labelled(law_of(forecast(kind)).take(np.array([0, 1, 1, 0])), NAMES, HOURS[:4])


@cache
def along_time():
    scores = lfilter([0.6], [1, -0.8], errors(1000), axis=0)
    standard = GaussianDistribution(0 * scores, 0.5 + 0.5 * np.eye(3), names=NAMES, index=HOURS)
    return TemporalCopula().fit(standard, scores)


def assert_counts_agree(dist, draws, levels=LEVELS, n_points=np.inf):
    """Each level lies between the shares of the draws below its quantile, and up to it."""
    by_cell = np.moveaxis(draws, 0, -1).copy()  # far quicker to count
    for level, quantile in zip(levels, dist.quantile(levels)[..., None], strict=True):
        tail = min(level, 1 - level)
        # Five standard errors, and the few percent to which a sum's tail is sampled.
        slack = 5 * np.sqrt(tail * (1 / len(draws) + 1 / n_points)) + min(0.15 * tail, 0.005)
        rounding = 1e-5 * (1 + np.abs(quantile))
        assert ((by_cell < quantile - rounding).mean(axis=-1) <= level + slack).all(), level
        assert ((by_cell <= quantile + rounding).mean(axis=-1) >= level - slack).all(), level


@pytest.mark.parametrize("kind", KINDS)
def test_margins_and_sums(kind):
    dist = four_hours(kind)[:2]
    draws = dist.sample(N_DRAWS, random_state=0)
    assert_counts_agree(dist, draws)
    points = np.quantile(draws, 0.7, axis=0) + 1e-9
    np.testing.assert_allclose(
        dist.marginal_cdf(points), (draws <= points).mean(axis=0), atol=0.005
    )
    sums = dist.aggregate({"total": NAMES, "flow": {"a": 1, "b": -1}})
    assert_counts_agree(sums, draws @ np.array([[1, 1, 1], [1, -1, 0]]).T)


@pytest.mark.parametrize("kind", KINDS)
def test_paths_and_reductions(kind):
    dist = four_hours(kind)
    paths = along_time().link(dist)
    draws = paths.sample(N_DRAWS // 4, random_state=1)
    assert_counts_agree(dist, draws)
    total, totals = paths.aggregate({"total": NAMES}), draws.sum(axis=2, keepdims=True)
    for how, reduce in {"sum": np.sum, "max": np.max, "min": np.min}.items():
        reduced = reduce(totals, axis=1, keepdims=True)
        assert_counts_agree(total.reduce(how), reduced, n_points=20_000)
    assert_counts_agree(paths.diff().rows, np.diff(draws, axis=1), LEVELS[1:-1], n_points=2000)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sums_score_is_right_or_says_that_its_mean_does_not_exist(kind):
    dist = four_hours(kind)[:1]
    total = dist.aggregate({"total": NAMES})
    first, second = dist.sample(N_DRAWS, random_state=2).sum(axis=2).reshape(2, -1)
    outcome = np.quantile(first, 0.8)
    has_mean = kind not in ("log-t", "asinh-t", "log-johnson")
    with nullcontext() if has_mean else pytest.warns(UserWarning, match="mean that does not exist"):
        score = metrics.crps(np.array([[outcome]]), total, n_samples=40_000)
    if has_mean:
        by_definition = np.abs(first - outcome).mean() - np.abs(first - second).mean() / 2
        assert score == pytest.approx(by_definition, rel=0.05)
