"""Scores against the scoringrules package, numerical integration, and their definitions."""

import numpy as np
import pytest
from scipy import integrate, stats

from skmvgam import metrics
from skmvgam.distributions import GaussianDistribution, StudentTDistribution
from tests.forecasts import MEAN, WITH_DENSITY, forecast

Y = MEAN + np.array([[0.7, -2.0, 0.1], [3.0, 0.2, -1.0]])
ALL = [getattr(metrics, name) for name in metrics.__all__ if name != "make_dist_scorer"]


@pytest.fixture
def sr():
    return pytest.importorskip("scoringrules")


def test_closed_forms_match_scoringrules(sr):
    gaussian, student = forecast("gaussian"), forecast("t")
    std, df = gaussian.std(), student.df[:, None]
    for ours, theirs in [
        (metrics.crps(Y, gaussian, per_row=True), sr.crps_normal(Y, MEAN, std)),
        (metrics.crps(Y, student, per_row=True), sr.crps_t(Y, df, MEAN, std)),
        (metrics.marginal_log_score(Y, gaussian, per_row=True), sr.logs_normal(Y, MEAN, std)),
        (metrics.marginal_log_score(Y, student, per_row=True), sr.logs_t(Y, df, MEAN, std)),
        (
            metrics.pinball_loss(Y, student, q=0.9, per_row=True),
            sr.quantile_score(Y, student.quantile(0.9), 0.9),
        ),
    ]:
        np.testing.assert_allclose(ours, theirs.sum(axis=1), rtol=1e-9)


@pytest.mark.parametrize("kind", ["gaussian", "t", "pareto", "sampled"])
def test_multivariate_scores_match_scoringrules_on_samples(sr, kind):
    dist = forecast(kind)
    y, draws = Y[:, : len(dist.names)], dist.sample(100_000, 1).transpose(1, 0, 2)
    options = {"per_row": True, "n_samples": 100_000}
    for p in (0.5, 1.0):
        theirs = sr.vs_ensemble(y, draws, p=p)
        np.testing.assert_allclose(
            metrics.variogram_score(y, dist, p=p, **options), theirs, rtol=0.04
        )
    theirs = sr.es_ensemble(y, draws, estimator="akr")
    np.testing.assert_allclose(metrics.energy_score(y, dist, **options), theirs, rtol=0.02)
    theirs = sr.crps_ensemble(y, draws.transpose(0, 2, 1)).sum(axis=1)
    np.testing.assert_allclose(metrics.crps(y, dist, **options), theirs, rtol=0.01)


@pytest.mark.parametrize("kind", WITH_DENSITY)
def test_crps_matches_its_integral(kind):
    dist, y = forecast(kind).select("a")[:1], 2.5

    def cdf(x):
        return dist.marginal_cdf([[x]]).item()

    below = integrate.quad(lambda x: cdf(x) ** 2, -60, y, points=dist.quantile([0.05]).ravel())[0]
    above = integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, 200, points=[4, 6, 10])[0]
    assert metrics.crps([[y]], dist) == pytest.approx(below + above, rel=1e-5)


@pytest.mark.parametrize("df", [None, 2.5, 4, 14.3, 59, 61, 1000])
@pytest.mark.parametrize("shift", [0, 1.3, 25, 5000])
@pytest.mark.parametrize("p", [0.5, 1])
def test_variogram_matches_its_integral(df, shift, p):
    mean, scale = [[shift, 0]], np.eye(2) / 2
    dist = (
        GaussianDistribution(mean, scale)
        if df is None
        else StudentTDistribution(mean, scale, df=df)
    )
    law = stats.norm if df is None else stats.t(df)
    edges = np.sinh(np.linspace(-25, 25, 40_001))
    moment = integrate.simpson(np.abs(shift + edges) ** p * law.pdf(edges), x=edges)
    assert metrics.variogram_score([[0, 0]], dist, p=p) == pytest.approx(2 * moment**2, rel=1e-4)


@pytest.mark.parametrize("metric", [metrics.crps, metrics.variogram_score, metrics.energy_score])
def test_sample_estimates_are_unbiased_even_with_three_draws(metric):
    dist, y = forecast("sampled"), np.array([[3.0, 2.0]])
    accurate = metric(y, dist[:1], n_samples=300_000)
    rough = metric(
        np.repeat(y, 40_000, axis=0), dist[np.zeros(40_000, int)], n_samples=3, per_row=True
    )
    assert rough.mean() == pytest.approx(accurate, abs=4 * rough.std() / 200 + 0.003 * accurate)


@pytest.mark.parametrize("metric", ALL)
def test_rows_weights_and_missing_outcomes(metric):
    dist = forecast("t")
    rows = metric(Y, dist, per_row=True)
    assert rows.shape == (2,)
    assert metric(Y, dist, sample_weight=[3, 1]) == pytest.approx(np.average(rows, weights=[3, 1]))
    partial = Y * [[1, np.nan, 1], [np.nan] * 3]
    with pytest.raises(ValueError, match="'a'.* 1 missing"):
        metric(partial, dist)
    expected = metric(Y[:1, [0, 2]], dist[:1].select(["a", "c"]))
    assert metric(partial, dist, missing="drop") == pytest.approx(expected)
    with pytest.raises(TypeError, match="predict_dist"):
        metric(Y, Y)


def test_coverage_counts_outcomes_inside_the_interval():
    assert metrics.coverage(Y, forecast("gaussian"), level=0.8) == pytest.approx(4 / 6)
