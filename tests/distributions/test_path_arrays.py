"""The mathematics of paths, on plain arrays: against closed forms, dense normals and known truth.

All data are simulated. A tolerance on an estimate is several standard errors, for any seed.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.signal import lfilter

from skmvgam._distributions.core.base import NoDensityError
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.scales import TriangularScale
from skmvgam._distributions.paths.base import UnlinkedPaths
from skmvgam._distributions.paths.censored import impute_along_time
from skmvgam._distributions.paths.estimate import estimate_persistence
from skmvgam._distributions.paths.lattice import next_errors, rotations
from skmvgam._distributions.paths.linked import LinkedPaths
from skmvgam._distributions.paths.process import Persistence
from skmvgam._distributions.paths.roughness import RowEffects, features_of
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.mapped import MappedLaw

#: The first-lag correlations of two responses in three seasons. None is symmetric.
PERIODIC = np.array(
    [
        [[0.7, 0.2], [-0.1, 0.5]],
        [[0.3, -0.3], [0.2, 0.8]],
        [[-0.4, 0.1], [0.3, 0.6]],
    ]
)
TIMES = {"regular": np.arange(7), "with gaps": np.array([1, 2, 5, 6, 8, 15, 16])}
with_and_without_gaps = pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def on_singular_values(function, matrices):
    left, values, right = np.linalg.svd(matrices)
    return left * function(values)[..., None, :] @ right


def process(partial_correlations):
    """The process with these partial correlations ``(lags, seasons, d, d)``."""
    _, n_seasons, d, _ = np.shape(partial_correlations)
    fisher = on_singular_values(np.arctanh, partial_correlations)
    return Persistence(fisher, RowEffects.none(n_seasons, d))


def scalar_process(*partial_correlations):
    return process(np.reshape(partial_correlations, (-1, 1, 1, 1)))


def gaussian(mean, std, correlation=0.0):
    d = mean.shape[1]
    root = np.linalg.cholesky((1 - correlation) * np.eye(d) + correlation)
    return GaussianLaw(mean, TriangularScale(std[:, :, None] * root))


def standard(n, d=1, correlation=0.0):
    return gaussian(np.zeros((n, d)), np.ones((n, d)), correlation)


def censored_at_zero(law):
    d = law.shape[1]
    return CensoredLaw(MappedLaw.adopt(law), np.zeros((1, d)), np.full((1, d), np.inf))


def link(law, persistence, times, features=None):
    d = law.shape[1]
    seasons = times % persistence.fisher.shape[1]
    timeline, positions = persistence.along(np.diff(times), seasons, features)
    return LinkedPaths(law, np.arange(d), timeline, positions, np.eye(d))


def periodic_covariance(times):
    """``cov(u_t, u_s) = P_t ... P_(s+1)``, for all the times together."""

    def block(later, earlier):
        if later < earlier:
            return block(earlier, later).T
        product = np.eye(2)
        for time in range(earlier + 1, later + 1):
            product = PERIODIC[time % 3] @ product
        return product

    return np.block([[block(t, s) for s in times] for t in times])


def periodic_paths(times, rng):
    """Paths of correlated responses, with the mean and covariance of their flattened rows."""
    n = len(times)
    mean = rng.normal(size=(n, 2))
    std = rng.uniform(0.5, 2, size=(n, 2))
    law = gaussian(mean, std, correlation=0.6)
    roots = linalg.block_diag(*(std[:, :, None] * linalg.sqrtm([[1, 0.6], [0.6, 1]])))
    covariance = roots @ periodic_covariance(times) @ roots.T
    return link(law, process(PERIODIC[None]), times), mean.ravel(), covariance


def sum_of(paths, how="sum"):
    return paths.reduce(how, [np.arange(paths.shape[0])], None, np.random.default_rng(0))


def autoregression(phi, shape, rng):
    """Independent columns of unit variance."""
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=shape), axis=0)


def varying_autoregression(correlations, rng):
    """``u_t = P_t u_(t-1) + (I - P_t P_t')^(1/2) e_t``, from ``P`` of shape ``(n, d, d)``."""
    n, d, _ = correlations.shape
    roots = np.linalg.cholesky(np.eye(d) - correlations @ correlations.swapaxes(1, 2))
    normals = (roots @ rng.normal(size=(n, d, 1)))[:, :, 0]
    for t in range(1, n):
        normals[t] += correlations[t] @ normals[t - 1]
    return normals


def estimate(normals, n_seasons=1, features=None, follows=None):
    rows = np.arange(len(normals))
    features = np.zeros((*normals.shape, 4)) if features is None else features
    follows = rows > 0 if follows is None else follows
    return estimate_persistence(normals, features, rows % n_seasons, follows, n_seasons)


def partial_correlations(persistence):
    return on_singular_values(np.tanh, persistence.fisher)


# The lattice


def test_a_stage_is_orthogonal_whatever_its_parameters(rng):
    stages = rotations(rng.normal(size=(4, 3, 3)) * np.reshape([0, 0.1, 1, 100], (4, 1, 1)))
    assert_allclose(stages @ stages.swapaxes(1, 2), np.tile(np.eye(6), (4, 1, 1)), atol=1e-9)


def test_a_stage_holds_the_partial_correlation_and_the_roots_of_what_it_leaves():
    partial = PERIODIC[0]
    forward_root = linalg.sqrtm(np.eye(2) - partial @ partial.T)
    backward_root = linalg.sqrtm(np.eye(2) - partial.T @ partial)
    expected = np.block([[forward_root, partial], [-partial.T, backward_root]])
    assert_allclose(rotations(on_singular_values(np.arctanh, partial)), expected)


def test_the_next_errors_undo_a_stage(rng):
    stage = rotations(rng.normal(size=(2, 2)))
    higher_forward, earlier_backward = rng.normal(size=(2, 2, 5))
    forward, higher_backward = np.split(stage @ np.vstack([higher_forward, earlier_backward]), 2)
    found = next_errors(stage, forward, earlier_backward)
    assert_allclose(found, [higher_forward, higher_backward])


def test_a_perfect_correlation_can_still_be_undone():
    found = next_errors(rotations(np.array([[1e3]])), np.ones((1, 1)), np.zeros((1, 1)))
    assert np.isfinite(found).all()


# The autoregression


def test_one_lag_gives_geometric_autocorrelations():
    assert_allclose(scalar_process(-0.8).autocorrelation(6), (-0.8) ** np.arange(7))


@pytest.mark.parametrize("partials", [(0.8, -0.5), (0.6, 0, 0.4), (0, 0, 0.7)])
def test_several_lags_give_the_autocorrelations_of_durbin_and_levinson(partials):
    coefficients = np.zeros(0)
    for partial in partials:
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
    impulse = lfilter([1], np.append(1, -coefficients), np.arange(500) == 0)
    covariances = np.correlate(impulse, impulse, "full")[499:509]
    found = scalar_process(*partials).autocorrelation(9)
    assert_allclose(found, covariances / covariances[0], atol=1e-12)


def test_periodic_autocorrelations_are_averaged_over_seasons_and_responses():
    covariance = periodic_covariance(np.arange(7))
    expected = [covariance.diagonal(2 * lag)[:6].mean() for lag in range(5)]
    assert_allclose(process(PERIODIC[None]).autocorrelation(4), expected)


def test_linking_leaves_each_row_as_it_was_whatever_the_lags_and_effects(rng):
    effects = RowEffects(np.zeros((3, 2, 4)), np.ones(4), np.array([0.6, 0.8]), np.ones((2, 5)) / 5)
    persistence = Persistence(rng.normal(size=(3, 3, 2, 2)) / 2, effects)
    features = rng.normal(size=(70, 2, 4))
    paths = link(standard(70, 2), persistence, np.arange(70), features)
    draws = paths.draw(4000, rng)
    assert_allclose(draws @ draws.swapaxes(1, 2) / 4000, np.tile(np.eye(2), (70, 1, 1)), atol=0.13)


@with_and_without_gaps
def test_draws_have_the_periodic_autocovariances(times, rng):
    draws = link(standard(7, 2), process(PERIODIC[None]), times).draw(40_000, rng)
    assert_allclose(np.cov(draws.reshape(14, -1)), periodic_covariance(times), atol=0.04)


@with_and_without_gaps
def test_the_density_is_that_of_a_dense_normal(times, rng):
    paths, mean, covariance = periodic_paths(times, rng)
    y = rng.normal(size=(7, 2))
    expected = stats.multivariate_normal(mean, covariance).logpdf(y.ravel())
    assert paths.logpdf(y) == pytest.approx(expected)


def test_the_density_under_several_lags_is_that_of_a_toeplitz_normal(rng):
    persistence = scalar_process(0.6, 0, -0.4)
    y = rng.normal(size=(9, 1))
    dense = stats.multivariate_normal(cov=linalg.toeplitz(persistence.autocorrelation(8)))
    paths = link(standard(9), persistence, np.arange(9))
    assert paths.logpdf(y) == pytest.approx(dense.logpdf(y[:, 0]))


@with_and_without_gaps
def test_missing_outcomes_are_integrated_out_of_the_density(times, rng):
    paths, mean, covariance = periodic_paths(times, rng)
    y = rng.normal(size=14)
    y[[0, 4, 5, 9]] = np.nan
    seen = ~np.isnan(y)
    dense = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    assert paths.logpdf(y.reshape(7, 2)) == pytest.approx(dense.logpdf(y[seen]))


def test_a_long_gap_is_shortened_and_leaves_the_rows_independent_and_in_season(rng):
    times = np.array([0, 1, 3 * 10**8 + 1, 3 * 10**8 + 2])
    persistence = process(PERIODIC[None])
    paths = link(standard(4, 2), persistence, times)
    y = rng.normal(size=(4, 2))
    covariance = linalg.block_diag(periodic_covariance([0, 1]), periodic_covariance([1, 2]))
    expected = stats.multivariate_normal(cov=covariance).logpdf(y.ravel())
    assert persistence.memory < 100
    assert paths.logpdf(y) == pytest.approx(expected, abs=1e-3)


@with_and_without_gaps
def test_conditioning_on_a_past_gives_the_conditional_normal(times, rng):
    paths, mean, covariance = periodic_paths(times, rng)
    past = rng.normal(size=6)
    past[5] = np.nan
    slopes = np.linalg.solve(covariance[:5, :5], covariance[:5, 6:]).T
    later_mean = mean[6:] + slopes @ (past[:5] - mean[:5])
    later_covariance = covariance[6:, 6:] - slopes @ covariance[:5, 6:]

    later = paths.condition(past.reshape(3, 2))
    assert_allclose(later.rows().mean().ravel(), later_mean)
    assert_allclose(later.rows().std().ravel() ** 2, later_covariance.diagonal())
    assert_allclose(sum_of(later).cov().sum(), later_covariance.sum())
    y = rng.normal(size=8)
    expected = stats.multivariate_normal(later_mean, later_covariance).logpdf(y)
    assert later.logpdf(y.reshape(4, 2)) == pytest.approx(expected)
    assert_allclose(later.draw(20_000, rng).mean(axis=2).ravel(), later_mean, atol=0.08)


def test_an_outcome_on_a_bound_adds_its_probability_given_the_past():
    paths = link(censored_at_zero(standard(2)), scalar_process(0.8), np.arange(2))
    expected = stats.norm.logpdf(0.5) + stats.norm.logcdf(0, loc=0.8 * 0.5, scale=0.6)
    assert paths.logpdf(np.array([[0.5], [0.0]])) == pytest.approx(expected)


def test_a_past_on_a_bound_passes_on_the_moments_of_a_truncated_normal():
    paths = link(censored_at_zero(standard(2)), scalar_process(0.8), np.arange(2))
    past = stats.truncnorm(-np.inf, 0)
    later = stats.norm(0.8 * past.mean(), np.sqrt(0.8**2 * past.var() + 0.6**2))
    found = paths.condition(np.zeros((1, 1))).rows().quantile(np.array([0.9, 0.99]))
    assert_allclose(found.ravel(), later.ppf([0.9, 0.99]))


# Estimation


def test_white_noise_is_given_no_persistence(rng):
    persistence = estimate(rng.normal(size=(3000, 2)), n_seasons=4)
    assert persistence.fisher.shape == (1, 4, 2, 2)
    assert not persistence.fisher.any()


def test_estimation_finds_the_order_and_the_partial_correlations(rng):
    series = lfilter([1], [1, -1.2, 0.5], rng.normal(size=(8000, 1)), axis=0)
    found = partial_correlations(estimate(series / series.std()))
    assert_allclose(found.ravel(), [0.8, -0.5], atol=0.05)


def test_estimation_finds_cross_correlations_that_change_with_the_season(rng):
    normals = varying_autoregression(np.tile(PERIODIC, (4000, 1, 1)), rng)
    found = partial_correlations(estimate(normals, n_seasons=3))
    assert_allclose(found, PERIODIC[None], atol=0.08)


def test_estimation_pairs_no_rows_across_a_gap_or_a_missing_row(rng):
    kept = np.flatnonzero(rng.random(10_000) < 0.6)
    normals = autoregression(0.7, (10_000, 1), rng)[kept]
    normals[::10] = np.nan
    follows = np.append(False, np.diff(kept) == 1)
    found = partial_correlations(estimate(normals, follows=follows))
    assert found[0].item() == pytest.approx(0.7, abs=0.05)


def test_estimation_finds_persistence_that_moves_with_a_feature(rng):
    features = rng.normal(size=(8000, 1, 4))
    fisher = 1.5 + 0.3 * features[:, :, :1]
    normals = varying_autoregression(np.tanh(fisher), rng)
    effects = estimate(normals, features=features).effects
    slopes_along_direction = effects.slopes[1, :4]
    assert slopes_along_direction[0] == pytest.approx(0.3, abs=0.08)
    assert not slopes_along_direction[1:].any()


def test_too_few_pairs_of_rows_are_refused(rng):
    with pytest.raises(ValueError, match="too little history: 29 pair"):
        estimate(rng.normal(size=(30, 1)))


def test_features_are_the_spread_and_the_moves_since_the_row_before():
    mean = np.array([[0.0, 0], [6, 0], [0, 0]])
    std = np.array([[1.0, 8], [4, 8], [1, 1]])
    features = features_of(gaussian(mean, std), np.array([False, True, False]))
    assert_allclose(np.exp(features[1]), [[2, 4, 0.5 + 6 / 4, 4], [8, 4, 0.5, 1]])
    assert np.isnan(features[[0, 2]]).all()


# Imputation


def test_without_censoring_imputation_only_whitens(rng):
    law = standard(20, 2, correlation=0.6)
    y = rng.uniform(1, 2, size=(20, 2))
    follows = np.arange(20) > 0
    assert_array_equal(impute_along_time(law, y, follows), law.to_normals(y))
    assert_allclose(impute_along_time(censored_at_zero(law), y, follows), law.to_normals(y))


def test_imputation_keeps_what_was_seen_and_stays_beyond_the_bound(rng):
    law = standard(300, 2, correlation=0.6)
    y = np.maximum(law.from_normals(autoregression(0.8, (300, 2, 1), rng))[:, :, 0], 0)
    normals = impute_along_time(censored_at_zero(law), y, np.arange(300) > 0)
    completed = law.from_normals(normals[:, :, None])[:, :, 0]
    assert_allclose(np.maximum(completed, 0), y, atol=1e-9)
    assert (completed[y == 0] < 0).all()


def test_imputation_restores_persistence_only_between_neighbours(rng):
    law = censored_at_zero(standard(6000))
    y = np.maximum(autoregression(0.8, (6000, 1), rng), 0)
    linked = impute_along_time(law, y, np.arange(6000) > 0)[:, 0]
    apart = impute_along_time(law, y, np.zeros(6000, dtype=bool))[:, 0]
    assert np.corrcoef(linked[1:], linked[:-1])[0, 1] == pytest.approx(0.8, abs=0.05)
    assert linked.std() == pytest.approx(1, abs=0.1)
    assert np.corrcoef(apart[1:], apart[:-1])[0, 1] < 0.7


# Reductions


@with_and_without_gaps
@pytest.mark.parametrize("how", ["sum", "mean"])
def test_gaussian_sums_and_means_of_groups_are_exact(how, times, rng):
    paths, mean, covariance = periodic_paths(times, rng)
    groups = [np.array([4, 6]), np.array([0, 1, 2, 5]), np.array([3])]
    reduced = paths.reduce(how, groups, None, rng)
    for i, rows in enumerate(groups):
        weights = np.kron(np.isin(np.arange(7), rows), np.eye(2))
        if how == "mean":
            weights /= len(rows)
        assert_allclose(reduced.mean()[i], weights @ mean)
        assert_allclose(reduced.cov()[i], weights @ covariance @ weights.T)


def test_ramps_of_a_total_have_the_moments_of_differences(rng):
    paths, mean, covariance = periodic_paths(TIMES["with gaps"], rng)
    weights = np.kron(np.diff(np.eye(7), axis=0), np.ones((1, 2)))[[1, 2, 5]]
    ramps = paths.linear(np.ones((1, 2))).diff().take(np.array([1, 2, 5]))
    std = np.sqrt((weights @ covariance @ weights.T).diagonal())
    assert_allclose(ramps.rows().mean()[:, 0], weights @ mean)
    assert_allclose(ramps.rows().std()[:, 0], std)
    assert_allclose(ramps.draw(20_000, rng).std(axis=2)[:, 0], std, rtol=0.03)


def test_ramps_are_differences_of_the_same_draws_across_blocks():
    paths = link(standard(250), scalar_process(0.8), np.arange(250))
    blocks = list(paths.stream(10_000, np.random.default_rng(0)))
    ramps = paths.diff().draw(10_000, np.random.default_rng(0))
    assert len(blocks) > 1
    assert_array_equal(ramps, np.diff(np.concatenate(blocks), axis=0))


def test_ramps_have_no_density():
    ramps = link(standard(3), scalar_process(0.8), np.arange(3)).diff()
    with pytest.raises(NoDensityError, match="Ramps"):
        ramps.logpdf(np.zeros((2, 1)))


def test_the_expected_maximum_of_two_rows_has_its_closed_form():
    paths = link(standard(2), scalar_process(0.5), np.arange(2))
    assert sum_of(paths, "max").mean().item() == pytest.approx(np.sqrt(0.5 / np.pi), abs=0.04)


@pytest.mark.parametrize("how", ["sum", "mean", "max", "min"])
def test_a_named_reduction_is_numpys_function_of_the_same_draws(how, rng):
    paths = periodic_paths(np.arange(7), rng)[0]
    named = paths.reduced_draws(how, 50, np.random.default_rng(0))
    called = paths.reduced_draws(getattr(np, how), 50, np.random.default_rng(0))
    assert_allclose(named, called)


def test_a_function_that_reduces_the_wrong_axis_is_refused(rng):
    with pytest.raises(ValueError, match="along axis 1"):
        UnlinkedPaths(standard(3)).reduced_draws(lambda draws, axis: draws.sum(axis=0), 10, rng)


def test_unlinked_groups_add_their_rows_densities_and_are_nan_without_outcomes():
    y = np.array([[0.5], [np.nan], [-1.0], [np.nan]])
    groups = [np.arange(3), np.array([3])]
    scores = UnlinkedPaths(standard(4)).score_groups(y, groups, lambda y, paths: paths.logpdf(y))
    assert_allclose(scores, [stats.norm.logpdf([0.5, -1]).sum(), np.nan])
