"""Paths: known autoregressions, closed forms against samples, and awkward calendars."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

from skmvgam import AdaptiveRegressor, TemporalCopula, load, metrics, plotting, save
from skmvgam._distributions.public.base import labelled, law_of
from skmvgam.distributions import GaussianDistribution, NoDensityError, SampledDistribution
from skmvgam.inspection import calibration
from skmvgam.model_selection import RollingOriginSplit, backtest, compare
from tests.data import make, stream
from tests.forecasts import forecast

PHI, NAMES = 0.8, ["a", "b", "c"]
CORRELATION = 0.64 * np.eye(3) + 0.36


def truth(n, persistence=PHI, **options):
    """The true forecast of each row by itself, and the outcomes."""
    X, y = stream(n, persistence=persistence, **options)
    x = X["x"].to_numpy()
    mean, cov = np.tile(3 * np.sin(3 * x)[:, None], 3), np.exp(x)[:, None, None] * CORRELATION
    return GaussianDistribution(mean, cov, names=NAMES, index=y.index), y


DIST, Y = truth(6000)
COPULA = TemporalCopula().fit(DIST, Y)
TOTAL = {"total": NAMES}


def dense(dist, phi):
    """The covariance of all rows and responses, under a first-order autoregression."""
    scale = np.repeat(dist.std()[:, 0], 3)
    hours = (dist.index - dist.index[0]) / pd.Timedelta("1h")
    lags = np.abs(np.subtract.outer(np.array(hours), np.array(hours)))
    return scale * np.kron(phi**lags, CORRELATION) * scale[:, None]


def of_kind(kind, n):
    dist = forecast(kind)
    return labelled(law_of(dist).take(np.arange(n) % 2), dist.names, Y.index[:n])


def test_it_recovers_an_autoregression():
    assert COPULA.n_lags_ == 1 and COPULA.step_ == pd.Timedelta("1h")
    np.testing.assert_allclose(COPULA.autocorrelation_[:8], PHI ** np.arange(8), atol=0.02)


def test_it_recovers_a_second_lag_and_responses_that_differ():
    noise = np.random.default_rng(0).normal(size=(2, 8000))
    y = np.column_stack([lfilter([1], [1, -1.2, 0.5], noise[0]), noise[1]])
    hours = pd.date_range("2020", periods=8000, freq="h")
    dist = GaussianDistribution(0 * y, np.diag([1.5 / 0.5 / 0.81, 1]), index=hours)
    draws = TemporalCopula().fit(dist, y).link(dist[:3]).sample(40_000, 0)
    found = [np.corrcoef(draws[:, :, j].T)[0, 1:] for j in range(2)]
    np.testing.assert_allclose(found, [[0.8, 0.46], [0, 0]], atol=0.035)


def test_persistence_may_vary_through_the_day():
    hours, rng = pd.date_range("2020", periods=24 * 300, freq="h"), np.random.default_rng(0)
    y, phi = rng.normal(size=len(hours)), np.where(hours.hour == 6, 0.2, 0.9)
    for i in range(1, len(y)):
        y[i] = phi[i] * y[i - 1] + np.sqrt(1 - phi[i] ** 2) * y[i]
    dist = GaussianDistribution(np.zeros((len(y), 1)), [[1.0]], index=hours)
    ramps = TemporalCopula().fit(dist, y).link(dist[:24]).diff().rows
    np.testing.assert_allclose(1 - ramps.std()[:, 0] ** 2 / 2, phi[1:24], atol=0.15)
    assert np.ptp(TemporalCopula(None).fit(dist, y).link(dist[:24]).diff().rows.std()) < 1e-9


@pytest.mark.parametrize("n", [60, 500, 5000])
def test_independent_errors_show_no_persistence(n):
    for seed in range(5):
        assert TemporalCopula().fit(*truth(n, 0.0, seed=seed)).n_lags_ == 0


@pytest.mark.parametrize("kind", ["gaussian", "cholesky", "t", "shash", "pareto", "sampled"])
def test_linking_leaves_every_row_as_it_was(kind):
    dist = of_kind(kind, 400)
    wander = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=dist.mean().shape), 0)
    y = law_of(dist).from_normals(wander[:, :, None])[:, :, 0]
    paths = TemporalCopula().fit(dist, y).link(dist[:4])
    np.testing.assert_array_equal(paths.rows.quantile(0.9), dist[:4].quantile(0.9))
    draws = paths.sample(50_000, 0)
    for level in (0.02, 0.5, 0.9):
        below = (draws <= dist[:4].quantile(level)).mean(axis=0)
        np.testing.assert_allclose(below, level, atol=0.02 * np.sqrt(level * (1 - level)))
    np.testing.assert_allclose(np.corrcoef(draws[:, 3].T), dist[:4].corr()[3], atol=0.02)
    assert stats.spearmanr(draws[:, 0, 0], draws[:, 2, 0]).statistic == pytest.approx(0.62, abs=0.1)
    np.testing.assert_array_equal(paths.sample(3, 1), paths.sample(3, 1))


@given(st.permutations(NAMES))
def test_the_order_of_the_responses_does_not_matter(order):
    other = DIST[:1500].select(order)
    fitted = [TemporalCopula().fit(each, Y) for each in (DIST[:1500], other)]
    first, second = fitted[0].link(DIST[:30]), fitted[1].link(other[:30]).select(NAMES)
    np.testing.assert_allclose(first.logpdf(Y), second.logpdf(Y))
    np.testing.assert_allclose(first.sample(2, 0), second.sample(2, 0), atol=1e-7)
    np.testing.assert_allclose(first.logpdf(Y), fitted[0].link(other[:30]).logpdf(Y))


@pytest.mark.parametrize("rows", [np.arange(8), np.array([0, 1, 4, 5, 9, 700])])
def test_densities_sums_ramps_and_conditionals_match_a_dense_gaussian(rows):
    dist, y, n = DIST[rows], Y.iloc[rows], len(rows)
    paths, cov = COPULA.link(dist), dense(dist, COPULA.autocorrelation_[1])
    errors = (y - dist.mean()).to_numpy().ravel()
    assert paths.logpdf(y) == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(errors))
    assert paths.aggregate(TOTAL).reduce("sum").std() ** 2 == pytest.approx(cov.sum())
    assert paths.reduce("mean").cov().sum() == pytest.approx(cov.sum() / n**2)
    ramps = np.kron(np.diff(np.eye(n), axis=0), np.eye(3))
    has_gaps = (np.diff(rows) > 1).any()
    with pytest.warns(UserWarning, match="span a gap") if has_gaps else nullcontext():
        changes = paths.diff()
    variances = changes.rows.std().ravel() ** 2  # a long gap forgets all but a millionth
    np.testing.assert_allclose(variances, np.diag(ramps @ cov @ ramps.T), rtol=1e-6)
    seen, given_ = [0, 1, 2, 3, 5], y[:2].mask(np.arange(6).reshape(2, 3) == 4)
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, 6:]).T
    later = paths.condition(given_).rows
    np.testing.assert_allclose(
        (later.mean() - dist.mean()[2:]).ravel(), gain @ errors[seen], atol=1e-6
    )
    np.testing.assert_allclose(
        later.std().ravel() ** 2, np.diag(cov[6:, 6:] - gain @ cov[seen, 6:])
    )


@pytest.mark.parametrize("kind", ["gaussian", "t", "shash"])
def test_a_conditional_density_is_the_joint_over_the_first_rows(kind):
    paths = COPULA.link(of_kind(kind, 6))
    y = paths.sample(1, 0)[0]
    later = paths.condition(y[:2])
    assert later.logpdf(y[2:]) == pytest.approx(paths.logpdf(y) - paths[:2].logpdf(y[:2]))
    draws = later.sample(20_000, 0)
    np.testing.assert_allclose((draws <= later.rows.quantile(0.9)).mean(axis=0), 0.9, atol=0.015)


@pytest.mark.slow
def test_days_are_calibrated_where_independent_hours_are_not():
    dist, y = truth(24 * 500, seed=1)
    total = COPULA.link(dist).aggregate(TOTAL)
    for how in ("sum", "max", "min", lambda samples, axis: np.ptp(samples, axis)):
        days = total.reduce(how, "1D", n_samples=300)
        assert len(days) == 500 and metrics.coverage(y, days) == pytest.approx(0.9, abs=0.04)
    assert calibration(y.diff(), total.diff())["std"].item() == pytest.approx(1, abs=0.03)
    unlinked = TemporalCopula().fit(*truth(500, 0.0)).link(dist).aggregate(TOTAL)
    assert metrics.coverage(y, unlinked.reduce("sum", "1D")) < 0.6


@pytest.mark.parametrize(
    "score", [metrics.log_score, metrics.energy_score, metrics.variogram_score]
)
def test_scores_of_days_prefer_the_true_persistence(score):
    dist = DIST[: 24 * 120].select("a")
    paths = COPULA.link(DIST[: 24 * 120]).select("a")
    assert score(Y, paths, by="1D") < score(Y, dist, by="1D")
    assert score(Y, paths, by="1D", per_row=True).shape == (120,)


def test_own_scenarios_score_as_the_paths_that_they_came_from():
    paths = COPULA.link(DIST[:240])
    own = SampledDistribution.from_samples(paths.sample(2000, 1), NAMES, paths.index)
    for score in (metrics.energy_score, metrics.variogram_score):
        assert score(Y, own, by="1D") == pytest.approx(score(Y, paths, by="1D"), rel=0.02)
    assert metrics.crps(Y, own) == pytest.approx(metrics.crps(Y, paths), rel=0.01)
    with pytest.raises(NoDensityError, match="made of samples"):
        metrics.log_score(Y, own)
    with pytest.raises(ValueError, match="cannot be resolved by 2000"):
        own.quantile(1e-5)


@pytest.mark.parametrize(("day", "hours"), [("2020-03-29", 23), ("2020-10-25", 25)])
def test_days_on_which_clocks_change(day, hours):
    dist, y = truth(24 * 310, tz="Europe/Paris")
    paths = TemporalCopula().fit(dist[np.arange(len(y)) % 50 > 0], y).link(dist.loc[day])
    assert len(paths) == hours and paths.to_frame(2).shape == (2 * hours, 5)
    energy = paths.reduce("sum", "1D")
    np.testing.assert_allclose(energy.mean(), dist.loc[day].mean().sum(axis=0, keepdims=True))
    assert list(energy.index) == [pd.Timestamp(day, tz="Europe/Paris")]


def test_a_total_beside_its_parts_stays_their_sum():
    both = DIST[:1000].aggregate({"a": ["a"], "b": ["b"], "ab": ["a", "b"]})
    draws = TemporalCopula().fit(both, Y).link(both[:5]).sample(10, 0)
    np.testing.assert_allclose(draws[..., 0] + draws[..., 1], draws[..., 2], atol=1e-9)


@pytest.mark.parametrize("kind", ["mcd", "copula"])
def test_a_backtest_of_an_adaptive_model_is_linked_stored_and_drawn(kind, tmp_path):
    X, y = stream(1500, persistence=PHI)
    model = AdaptiveRegressor(make(kind, "s(x)", "x"), delay="24h")
    past = backtest(model, X, y, cv=RollingOriginSplit(700, step=400))
    copula = TemporalCopula().fit(past, y)
    assert copula.autocorrelation_[1] == pytest.approx(PHI, abs=0.05)
    save(copula, tmp_path / "copula")
    paths, again = (each.link(past[:48]) for each in (copula, load(tmp_path / "copula")))
    np.testing.assert_array_equal(paths.sample(2, 0), again.sample(2, 0))
    pytest.importorskip("matplotlib")
    lines = plotting.plot_paths(paths, "a", size=4, y=y).lines
    np.testing.assert_allclose(lines[-1].get_ydata(), paths.sample(4, 0)[-1, :, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TemporalCopula().fit(forecast("t"), np.ones((2, 3))), "no time index"),
        (lambda: TemporalCopula().fit(DIST[:20], Y), "too little history"),
        (lambda: TemporalCopula().fit(DIST[:1], Y), "too little history"),
        (lambda: TemporalCopula("soon").fit(DIST, Y), "period must be"),
        (lambda: COPULA.link(DIST[[0, 1, 1]]), "repeat"),
        (lambda: COPULA.link(DIST[[1, 0]]), "sorted by time"),
        (lambda: COPULA.link(truth(9, freq="30min")[0]), "time step"),
        (lambda: COPULA.link(truth(9, freq="2h")[0]), "time step"),
        (lambda: COPULA.link(truth(9, tz="UTC")[0]), "time zone"),
        (lambda: COPULA.link(DIST[:9].select(["a", "b"])), "fitted to 'a', 'b', 'c'"),
        (lambda: COPULA.link(DIST[:9])[::-1], "in order"),
        (lambda: COPULA.link(DIST[:9]).condition(Y[:9]), "none is left"),
        (lambda: COPULA.link(DIST[5:9]).condition(Y[:7]), "which the paths do not"),
        (lambda: COPULA.link(DIST[:9]).reduce("median"), "how must be"),
        (lambda: COPULA.link(DIST[:9]).reduce(lambda s, axis: s), "must reduce"),
        (lambda: COPULA.link(DIST[:9]).reduce("sum", [1, 2]), "9 labels"),
        (lambda: COPULA.link(DIST[:9]).diff().logpdf(Y), "before diff"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_ramps_that_are_scored_against_levels_warn():
    hours = pd.date_range("2024", periods=500, freq="h")
    errors = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=500))
    y = pd.DataFrame({"a": 10 + errors}, hours)
    dist = GaussianDistribution(np.full((500, 1), 10.0), [[1.0]], names=["a"], index=hours)
    ramps = TemporalCopula().fit(dist, y).link(dist).diff()

    def compared(y, dist):
        return compare({"ramps": dist}, y[[]], y, n_resamples=20)

    def of_total(y, dist):
        return metrics.crps(y, dist[:48].aggregate({"total": ["a"]}).rows)

    for score in (metrics.coverage, calibration, compared, of_total):
        with pytest.raises(ValueError, match=r"against y\.diff\(\)"):
            score(y, ramps)
        score(y.diff(), ramps)
    # Ramps that are merely far wilder than forecast are not levels.
    metrics.coverage(20 * y.diff(), ramps)
