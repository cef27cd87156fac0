"""What is known when: updates, replays and stored models."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import skmvgam
from skmvgam.metrics import log_score
from tests.forecaster.tables import LEVELS, N, X, Y, fitted, quantiles

HOUR = pd.Timedelta("1h")


def test_a_forecast_has_its_times_origin_and_leads():
    model = fitted()
    dist = model.predict_dist(X[N : N + 12])
    assert model.last_time_ == Y.index[N - 1]
    assert model.future().equals(Y.index[N : N + 12]) and dist.index.equals(model.future())
    assert (dist.origin == model.last_time_).all()
    assert list(dist.lead) == [HOUR * steps for steps in range(1, 13)]
    assert list(dist[3:].aggregate({"both": ["a", "b"]}).lead) == list(dist.lead[3:])
    assert_allclose(model.predict(X[N : N + 12]), dist.mean())


def test_replay_equals_live_use_and_changes_nothing():
    y = Y.mask(np.random.default_rng(0).random(Y.shape) < 0.1)
    y.iloc[N + 395 : N + 402] = np.nan
    ends = [N, N + 5, N + 400, N + 401 + 24 * 15]
    model, live = fitted(), fitted()
    before = quantiles(model, X[N : N + 12])
    replay = model.replay(X[N:], y[N:], origins=Y.index[np.subtract(ends, 1)])
    for number, (seen, end) in enumerate(zip([N, *ends], ends, strict=False)):
        live.update(X[seen:end], y[seen:end])
        with pytest.warns(match="beyond the horizon") if number == 2 else np.errstate():
            expected = live.predict_dist(X[end : end + 12])
        own = replay[12 * number : 12 * (number + 1)]
        assert_allclose(own.quantile(LEVELS), expected.quantile(LEVELS), rtol=1e-9)
        assert_allclose(own.corr(), expected.corr(), rtol=1e-7)
    assert_allclose(quantiles(model, X[N : N + 12]), before, rtol=0)


@settings(max_examples=6)
@given(st.integers(0, 60))
def test_no_forecast_depends_on_an_outcome_after_its_origin(n_horizons):
    cut = N + 12 * n_horizons
    changed = Y.copy()
    changed.iloc[cut:] += 40
    model = fitted()
    first, second = (model.replay(X[N:], y[N:]).quantile(LEVELS) for y in (Y, changed))
    known = cut - N + 12
    assert_allclose(first[:, :known], second[:, :known], rtol=1e-12)
    assert np.abs(first - second)[:, known : known + 3].min() > 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The covariate")
@settings(max_examples=6)
@given(st.permutations(range(6)))
def test_late_repeated_and_corrected_pieces_equal_one_clean_update(order):
    start, end = N + 400, N + 640
    model = fitted().update(X[N:start], Y[N:start])
    model.update(X[start : end - 50] + 3, Y[start : end - 50] * 2)
    for piece in [*order, order[0]]:
        rows = slice(start + 40 * piece, start + 40 * (piece + 1))
        model.update(None, Y[rows][["b"]]).update(X[rows][::-1], Y[rows].assign(b=np.nan))
    clean = fitted().update(X[N:end], Y[N:end])
    assert_allclose(quantiles(model, X[end:][:12]), quantiles(clean, X[end:][:12]), rtol=1e-9)


def test_rows_that_are_too_old_are_skipped_and_a_failed_update_changes_nothing():
    model = fitted()
    before = quantiles(model, X[N : N + 12])
    with pytest.warns(match="10 row.*are skipped"):
        model.update(X[:10], Y[:10] + 5)
    with pytest.raises(ValueError, match="series 'c'.*fit again"):
        model.update(X[N:], Y[N:].assign(c=1.0))
    with pytest.raises(ValueError, match="not on the steps"):
        model.update(None, Y[N:].shift(freq="10min"))
    with pytest.raises(ValueError, match="far after"):
        model.update(None, Y[N : N + 1].shift(freq="3650D"))
    with pytest.raises(ValueError, match="far after"):
        model.update(X[N : N + 1].shift(freq="3650D"), None)
    with pytest.raises(ValueError, match="y has no times, but the training rows had"):
        model.update(None, Y[N:].to_numpy())
    model.update(X[:0], Y[:0])
    assert_allclose(quantiles(model, X[N : N + 12]), before, rtol=0)


def test_rows_up_to_the_origin_point_to_replay():
    with pytest.raises(ValueError, match="at or before the origin.*replay"):
        fitted().predict_dist(X[N - 1 : N + 5])
    with pytest.raises(ValueError, match="split by time"):
        fitted().replay(X, Y)


def test_beyond_the_horizon_it_warns_and_stays_calibrated():
    model = fitted()
    inside = []
    for end in range(N, len(Y) - 100, 60):
        model.update(X[end - 60 : end], Y[end - 60 : end])
        with pytest.warns(match="88 row.*beyond the horizon"):
            lower, upper = model.predict_dist(X[end : end + 100]).interval(0.9)
        outcomes = Y[end : end + 100].to_numpy()
        inside.append(((lower < outcomes) & (outcomes < upper))[12:])
    assert 0.82 < np.mean(inside) < 0.97


def test_a_silent_series_is_forecast_from_its_own_last_outcome():
    rows = slice(N, N + 48)
    widths = []
    for y in (Y[rows], Y[rows].assign(b=np.nan)):
        lower, upper = fitted().update(X[rows], y).predict_dist(X[N + 48 :][:1]).interval()
        widths.append((upper - lower)[0])
    ratio_a, ratio_b = widths[1] / widths[0]
    assert 0.8 < ratio_a < 1.25 and ratio_b > 1.7


def test_missing_covariates_are_named_and_those_given_early_are_kept():
    model = fitted()
    with pytest.warns(match="'temp_b' are missing or unknown in 12 of 12"):
        assert np.isfinite(quantiles(model, X[N : N + 12][["temp_a"]])).all()
    expected = quantiles(model, X[N : N + 12])
    assert_allclose(quantiles(model.update(X[N : N + 12], None), None), expected)


@pytest.mark.parametrize(("origins", "n_origins"), [("6h", 8), ("1D", 2), (3, 16), (None, 4)])
def test_origins_may_be_a_frequency(origins, n_origins):
    replay = fitted().replay(X[N : N + 48], Y[N : N + 48], origins)
    assert replay.origin.nunique() == n_origins and replay.origin[0] == Y.index[N - 1]
    assert replay.lead.min() == HOUR and replay.lead.max() == 12 * HOUR


def test_score_is_the_log_density_of_a_replay():
    model = fitted()
    assert model.score(X[N:], Y[N:]) == pytest.approx(-log_score(Y, model.replay(X[N:], Y[N:])))


def test_paths_keep_the_rows_and_make_totals_wider_than_independence_would():
    model = fitted()
    dist, paths = model.predict_dist(X[N : N + 12]), model.predict_paths(X[N : N + 12][::-1])
    assert_allclose(paths.rows.quantile(LEVELS), dist.quantile(LEVELS))
    assert paths.lead.equals(dist.lead)
    independent = np.sqrt((dist.std() ** 2).sum(axis=0))
    assert (paths.reduce("sum").std()[0] > 2 * independent).all()
    assert paths.condition(Y[N : N + 6]).rows.std()[0, 0] < 0.7 * dist.std()[6, 0]


def test_a_stored_model_goes_on_as_it_would_have_and_does_not_grow(tmp_path):
    path = tmp_path / "model.skmvgam"
    skmvgam.save(fitted(), path)
    sizes = []
    for start in range(N, N + 800, 200):
        rows = slice(start, start + 200)
        skmvgam.save(skmvgam.load(path).update(X[rows], Y[rows]), path)
        sizes.append(path.stat().st_size)
    live = fitted().update(X[N : N + 800], Y[N : N + 800])
    later = X[N + 800 :][:12]
    assert_allclose(quantiles(skmvgam.load(path), later), quantiles(live, later), rtol=1e-9)
    assert max(sizes) < 1.02 * sizes[0]


def test_what_an_update_keeps_in_memory_changes_no_forecast(tmp_path):
    model = fitted().update(X[N : N + 400], Y[N : N + 400])
    for rows, shift in ((slice(N + 400, N + 430), 0), (slice(N + 200, N + 210), 5)):
        skmvgam.save(model, tmp_path / "model")
        pair = [
            each.update(X[rows], Y[rows] + shift)
            for each in (model, skmvgam.load(tmp_path / "model"))
        ]
        assert_allclose(*(each.predict(X[N + 430 : N + 442]) for each in pair), rtol=1e-10)


def test_the_sums_of_a_pool_are_those_of_its_draws():
    dist = fitted().predict_dist(X[N : N + 3])
    totals = dist.sample(200_000, random_state=0).sum(axis=2)
    quantiles = dist.aggregate({"all": dist.names}).quantile([0.05, 0.5, 0.95])
    assert_allclose(
        (totals < quantiles.swapaxes(1, 2)).mean(axis=1).T, [[0.05, 0.5, 0.95]] * 3, atol=0.005
    )
