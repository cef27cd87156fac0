"""One suite for every kind of forecast."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from skmvgam import metrics
from skmvgam._distributions.public.base import labelled, law_of
from skmvgam.distributions import NoDensityError, StudentTDistribution, concatenate
from tests.forecasts import COV, INDEX, MEAN, NAMES, WITH_DENSITY, copula, forecast

ALL = [*WITH_DENSITY, "sampled", "mixture"]


def grid_integral(values, *axes):
    for axis in reversed(axes):
        values = integrate.simpson(values, x=axis)
    return values


def points_along(dist, j, size):
    return dist[:1].quantile(stats.norm.cdf(np.linspace(-5.5, 5.5, size)))[:, 0, j]


@pytest.mark.parametrize("kind", WITH_DENSITY)
def test_joint_density_integrates_to_one_and_to_its_margin(kind):
    dist = forecast(kind).select(["c", "a"])[:1]
    first, second = points_along(dist, 0, 401), points_along(dist, 1, 401)
    points = np.stack(np.meshgrid(first, second, indexing="ij"), axis=2).reshape(-1, 2)
    repeated = dist[np.zeros(len(points), dtype=int)]
    density = np.exp(repeated.logpdf(points)).reshape(401, 401)
    assert grid_integral(density, first, second) == pytest.approx(1, abs=3e-3)
    margin = np.exp(repeated.marginal_logpdf(points))[::401, 0]
    np.testing.assert_allclose(grid_integral(density, second)[120:280], margin[120:280], rtol=0.01)


@pytest.mark.parametrize("kind", WITH_DENSITY)
def test_marginal_density_is_the_slope_of_the_cdf(kind):
    dist = forecast(kind)
    for y in dist.quantile([0.002, 0.3, 0.97]):
        slope = (dist.marginal_cdf(y + 1e-6) - dist.marginal_cdf(y - 1e-6)) / 2e-6
        np.testing.assert_allclose(np.exp(dist.marginal_logpdf(y)), slope, rtol=1e-5)


@pytest.mark.parametrize("kind", ALL)
def test_quantile_inverts_cdf(kind):
    dist, levels = forecast(kind), [0.001, 0.05, 0.4, 0.95, 0.999]
    for level, y in zip(levels, dist.quantile(levels), strict=True):
        np.testing.assert_allclose(dist.marginal_cdf(y), level, rtol=1e-6)
    np.testing.assert_allclose(dist.interval(0.9), dist.quantile([0.05, 0.95]))


@pytest.mark.parametrize("kind", ALL)
def test_samples_match_moments_and_have_uniform_transforms(kind):
    dist = forecast(kind)
    draws = dist.sample(200_000, random_state=0)
    assert draws.shape == (200_000, len(dist), len(dist.names))
    assert np.abs((draws.mean(axis=0) - dist.mean()) / dist.std()).max() < 0.01
    np.testing.assert_allclose(draws.std(axis=0), dist.std(), rtol=0.02)
    for row in range(len(dist)):
        np.testing.assert_allclose(np.corrcoef(draws[:, row].T), dist.corr()[row], atol=0.012)
    np.testing.assert_allclose(np.einsum("njj->nj", dist.cov()), dist.std() ** 2)
    transforms = dist[np.ones(600, dtype=int)].marginal_cdf(draws[:600, 1])
    assert min(stats.kstest(column, "uniform").pvalue for column in transforms.T) > 0.001
    np.testing.assert_array_equal(dist.sample(3, 1), dist.sample(3, 1))


@pytest.mark.parametrize("kind", ["gaussian", "cholesky", "t", "shash", "pareto"])
def test_conditional_density_is_joint_over_marginal(kind):
    dist = forecast(kind)
    y = pd.DataFrame(dist.quantile(0.98) - [0, 3, 1], INDEX, NAMES)
    given = dist.condition({"c": y["c"], "a": y["a"].to_numpy()})
    assert given.names == ["b"]
    np.testing.assert_allclose(given.logpdf(y), dist.logpdf(y) - dist.select(["a", "c"]).logpdf(y))


@pytest.mark.parametrize("kind", ["gaussian", "cholesky", "t", "shash", "pareto"])
def test_aggregates_match_aggregated_samples(kind):
    dist, matrix = forecast(kind), np.array([[1, 1, 0], [-1, 0, 2], [0, -3, 0]])
    total = dist.aggregate({"ab": ["a", "b"], "flow": {"a": -1, "c": 2}, "minus": {"b": -3}})
    draws = dist.sample(100_000, 0) @ matrix.T
    for level in (0.02, 0.5, 0.9):
        np.testing.assert_allclose((draws <= total.quantile(level)).mean(axis=0), level, atol=0.006)
    np.testing.assert_allclose(total.mean(), dist.aggregate(matrix).mean())
    mirrored = dist.aggregate({"minus": {"b": -3}})
    np.testing.assert_allclose(mirrored.quantile(0.01)[:, 0], -3 * dist.quantile(0.99)[:, 1])


@pytest.mark.parametrize("kind", ALL)
def test_rows_and_labels_survive_slicing_joining_and_pickling(kind):
    dist = forecast(kind)
    joined = pickle.loads(pickle.dumps(concatenate([dist[0], dist[[False, True]]])))
    assert joined.index.equals(INDEX) and joined.names == dist.names
    pd.testing.assert_frame_equal(joined.to_frame([0.1]), dist.to_frame([0.1]))
    np.testing.assert_allclose(joined.cov(), dist.cov())
    assert len(dist[:0]) == 0 and len(list(dist)) == 2


def test_densities_match_scipy():
    y = MEAN + 1
    for row in range(2):
        normal = stats.multivariate_normal(MEAN[row], COV[row])
        assert forecast("gaussian").logpdf(y)[row] == pytest.approx(normal.logpdf(y[row]))
        student = stats.multivariate_t(MEAN[row], COV[row], df=forecast("t").df[row])
        assert forecast("t").logpdf(y)[row] == pytest.approx(student.logpdf(y[row]))
    dist = forecast("cholesky")
    normal = stats.multivariate_normal(dist.mean()[1], dist.cov()[1])
    assert dist.logpdf(y)[1] == pytest.approx(normal.logpdf(y[1]))


def test_t_and_sinh_arcsinh_tend_to_the_gaussian():
    gaussian, y = forecast("gaussian"), MEAN + 1
    for limit in (StudentTDistribution(MEAN, COV, df=1e7), copula(skew=0, delta=1)):
        np.testing.assert_allclose(limit.logpdf(y), gaussian.logpdf(y), rtol=1e-5)
        np.testing.assert_allclose(limit.quantile(0.99), gaussian.quantile(0.99), rtol=1e-5)
        np.testing.assert_allclose(limit.cov(), COV, rtol=1e-5)


def test_cdf_is_continuous_at_the_splices():
    dist = forecast("pareto")
    for threshold in dist.quantile([0.05, 0.95]):
        assert (
            np.abs(dist.marginal_cdf(threshold + 1e-9) - dist.marginal_cdf(threshold - 1e-9)).max()
            < 1e-8
        )


@pytest.mark.parametrize("kind", WITH_DENSITY)
@pytest.mark.parametrize("distance", [-40, 40, 1e6])
def test_scores_stay_finite_far_out(kind, distance):
    dist = forecast(kind)
    y = dist.mean() + distance * dist.std()
    assert np.isfinite(dist.logpdf(y)).all()
    assert (np.sign(distance) * law_of(dist).normal_scores(y) > 4).all()
    assert np.isfinite(law_of(dist).normal_scores(y)).all()


def test_a_density_that_does_not_exist_says_so():
    with pytest.raises(NoDensityError, match="no closed-form density"):
        forecast("sampled").logpdf(np.zeros((2, 2)))
    redundant = forecast("gaussian").aggregate({"a": ["a"], "b": ["b"], "ab": ["a", "b"]})
    assert np.isfinite(redundant.quantile(0.9)).all()
    with pytest.raises(NoDensityError, match="linearly dependent"):
        redundant.logpdf(np.zeros((2, 3)))


def test_named_outcomes_are_matched_by_name():
    dist, y = forecast("t"), pd.DataFrame(MEAN + 1, INDEX, NAMES)
    np.testing.assert_array_equal(
        dist.logpdf(y[["c", "a", "b"]].assign(extra="x")), dist.logpdf(MEAN + 1)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: d.logpdf(pd.DataFrame(MEAN, INDEX, ["a", "b", "C"])),
            "no column for response 'c'",
        ),
        (lambda d: d.logpdf(pd.DataFrame(MEAN, INDEX + 10, NAMES)), "lacks 1 of"),
        (lambda d: d.logpdf(MEAN[:1]), "shape"),
        (lambda d: d.logpdf(MEAN * [1, np.nan, 1]), "'b'.* 2 missing"),
        (lambda d: d.quantile(95), r"inside \(0, 1\)"),
        (lambda d: d.select(["A"]), "Did you mean 'a'"),
        (lambda d: d.aggregate({"s": ["a", "a"]}), "duplicated"),
        (lambda d: d.aggregate([[0, 0, 0]]), "only zero weights"),
        (lambda d: d.aggregate(np.eye(2)), "shape"),
        (lambda d: d.condition(dict.fromkeys(NAMES, 0)), "none is left"),
        (lambda d: d.condition({"a": [1, 2, 3]}), "one value or 2"),
        (lambda d: concatenate([d, d.select("a")]), "one kind"),
        (lambda d: type(d)(MEAN, -COV), "positive definite"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(forecast("gaussian"))


def test_series_are_read_by_their_labels():
    dist = forecast("gaussian")
    np.testing.assert_array_equal(dist.aggregate(pd.Series({"c": 1, "a": 0})).mean(), MEAN[:, 2:])
    with pytest.raises(ValueError, match="indexes"):
        dist[pd.Series([True, False], INDEX[::-1])]
    with pytest.raises(TypeError, match="row positions"):
        dist["2019":"2020"]


@pytest.mark.parametrize("kind", ["t", "pareto"])
def test_a_gaussian_joins_any_richer_kind(kind):
    parts = [forecast("cholesky"), forecast(kind)]
    expected = np.concatenate([part.logpdf(MEAN + 1) for part in parts])
    np.testing.assert_allclose(
        concatenate(parts).logpdf(np.tile(MEAN + 1, (2, 1))), expected, rtol=1e-5
    )


def test_any_mix_of_margins_can_be_joined_again_and_again():
    kinds = ["shash", "gaussian", "pareto", "mixed", "pareto", "gaussian"] * 40
    joined = forecast("pareto")[:0]
    for kind in kinds:
        joined = concatenate([joined, forecast(kind)])
    expected = np.concatenate([forecast(kind).quantile(0.999) for kind in kinds])
    np.testing.assert_allclose(joined.quantile(0.999), expected)
    np.testing.assert_allclose(joined[6:8].std(), forecast("mixed").std())


@pytest.mark.parametrize("kind", ALL)
def test_an_affine_map_for_each_row(kind):
    dist, rng = forecast(kind), np.random.default_rng(0)
    shift, factors = rng.uniform(0.5, 3, (2, *dist.mean().shape))
    moved = labelled(law_of(dist).affine(shift, factors), dist.names, None)
    assert type(moved) is type(dist)
    np.testing.assert_allclose(moved.quantile(0.99), shift + factors * dist.quantile(0.99))
    np.testing.assert_allclose(moved.std(), factors * dist.std())
    np.testing.assert_allclose(moved.corr(), dist.corr())
    total = moved[::-1].aggregate(np.ones(len(dist.names))).mean()[::-1, 0]
    np.testing.assert_allclose(total, (shift + factors * dist.mean()).sum(axis=1))


@pytest.mark.parametrize("kind", [*WITH_DENSITY, "sampled"])
def test_independent_normals_map_to_the_distribution(kind):
    dist = forecast(kind)
    size = len(dist.names)
    draws = law_of(dist).from_normals(np.random.default_rng(0).normal(size=(2, size, 100_000)))
    for level in (0.01, 0.5, 0.9):
        below = (draws <= dist.quantile(level)[:, :, None]).mean(axis=2)
        np.testing.assert_allclose(below, level, atol=0.015 * np.sqrt(level * (1 - level)))
    np.testing.assert_allclose(np.corrcoef(draws[0]), dist.corr()[0], atol=0.015)


@pytest.mark.parametrize("kind", WITH_DENSITY)
@pytest.mark.parametrize("size", [0, 1e-3, 1, 6])
def test_the_map_to_normals_inverts_and_favours_no_response(kind, size):
    law = law_of(forecast(kind))
    normals = size * np.random.default_rng(0).normal(size=law.shape)
    y = law.from_normals(normals[:, :, None])[:, :, 0]
    np.testing.assert_allclose(law.to_normals(y), normals, atol=1e-9)
    order = np.roll(np.arange(law.shape[1]), 1)
    np.testing.assert_allclose(
        law.select(order).to_normals(y[:, order]), normals[:, order], atol=1e-9
    )


@pytest.mark.parametrize("df", [1e9, 1e12, 1e16, 1e300])
def test_a_t_with_vast_degrees_of_freedom_is_the_normal(df):
    t, normal, y = StudentTDistribution(MEAN, COV, df=df), forecast("gaussian"), MEAN + 1.5
    for ask in (
        lambda dist: dist.logpdf(y),
        lambda dist: dist.marginal_cdf(y),
        lambda dist: dist.quantile(0.001),
        lambda dist: dist.cov(),
        lambda dist: dist.condition({dist.names[0]: 4.0}).std(),
        lambda dist: metrics.crps(y, dist),
        lambda dist: metrics.variogram_score(y, dist),
        lambda dist: law_of(dist).to_normals(y),
    ):
        np.testing.assert_allclose(ask(t), ask(normal), rtol=1e-6)
    assert t[1:].df == df and np.isfinite(t.sample(5, 0)).all()
