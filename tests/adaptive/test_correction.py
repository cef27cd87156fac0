"""The engine that corrects a forecast from its errors, on plain arrays."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skmvgam._adaptive.correction.corrector import Corrector
from skmvgam._adaptive.correction.regression import knots_up_to, leads_around
from skmvgam._adaptive.correction.summaries import KnownAhead, Summaries, TimeScales
from skmvgam._utils.ewma import RunningMean, SeasonIndex
from tests.forecaster.tables import persistent

RHYTHM = TimeScales(8.0, (8,))


def summaries(errors, start=0, earlier=None):
    rows = start + np.arange(len(errors))
    ahead = KnownAhead(
        np.zeros((*errors.shape, 1)), np.zeros((*errors.shape, 0)), rows[:, None] % 8, rows // 8
    )
    return Summaries(errors, ahead, RHYTHM, start, earlier)


def features(stretch, origins, lead):
    return stretch.features(stretch.pairs(origins, origins + lead))


def gappy(seed, shape=(120, 2)):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.3, np.nan, rng.normal(size=shape))


def fit(errors, final=0):
    folds = np.arange(len(errors)) * 5 // len(errors)
    corrector, _, learnt = Corrector.fit(
        summaries(errors), knots_up_to(8, 24), folds, 120, 15, final
    )
    return corrector, learnt


@given(st.integers(0, 99), st.sampled_from([0.5, 3, 40]), st.integers(1, 5))
def test_running_means_are_those_of_pandas(seed, halflife, n_seasons):
    values = gappy(seed)
    seasons = np.random.default_rng(seed).integers(n_seasons, size=len(values))
    means = RunningMean.of(values, halflife, SeasonIndex(seasons, n_seasons), None)
    by_season = pd.DataFrame(values).groupby(seasons)
    expected = by_season.transform(lambda column: column.ewm(halflife=halflife).mean())
    np.testing.assert_allclose(means.after, expected, atol=1e-12)


def test_a_mean_outlasts_any_gap():
    values = np.append(3.0, np.full(5000, np.nan))[:, None]
    turns = SeasonIndex(np.zeros(len(values), dtype=int), 1)
    assert RunningMean.of(values, 0.5, turns, None).after[-1] == 3


@given(st.integers(0, 99), st.integers(1, 100))
def test_summaries_can_be_resumed_at_any_row(seed, row):
    errors = gappy(seed)
    whole = summaries(errors)
    rest = summaries(errors[row:], row, whole.totals_before(row))
    origins = np.arange(row, 115)
    expected = features(whole, origins, 5)
    np.testing.assert_allclose(features(rest, origins, 5), expected, atol=1e-9)
    np.testing.assert_array_equal(rest.ages(origins), whole.ages(origins))


def test_a_shift_of_the_errors_moves_the_baseline_alone():
    errors = gappy(0)
    origins = np.arange(20, 110)
    before, after = summaries(errors), summaries(errors + 50)
    np.testing.assert_allclose(features(after, origins, 3), features(before, origins, 3), atol=1e-9)
    np.testing.assert_allclose(after.baseline(origins), before.baseline(origins) + 50)


@pytest.mark.parametrize(("horizon", "reach"), [(1, 1), (1, 50), (36, 336), (168, 100)])
def test_the_knots_learn_from_every_short_lead_and_none_beyond_the_reach(horizon, reach):
    leads = leads_around(knots_up_to(horizon, reach), np.arange(5000))
    assert set(range(1, min(horizon, reach) + 1)) <= set(leads.ravel())
    assert leads.max() == reach


@pytest.mark.parametrize("lead", [1, 4, 7, 20])
def test_an_autoregression_is_forecast_nearly_as_well_as_by_the_truth(lead):
    errors = persistent(np.random.default_rng(0), (6000, 3), 0.85)
    corrector, _ = fit(errors[:4000])
    origins = np.arange(4000, 5900)
    stretch = summaries(errors)
    correction = corrector.apply(
        corrector.coefficients, stretch, stretch.pairs(origins, origins + lead)
    )
    miss = np.abs(errors[origins + lead] - correction.shift).mean()
    best = np.abs(errors[origins + lead] - 0.85**lead * errors[origins]).mean()
    assert miss < 1.05 * best


@given(st.lists(st.integers(0, 400), max_size=4))
def test_rows_can_be_learnt_in_any_pieces(ends):
    errors = gappy(1, (400, 2))
    (corrector, start), stretch = fit(errors), summaries(errors)
    in_pieces = start
    for end in [*sorted(ends), 400]:
        in_pieces = corrector.learn(in_pieces, stretch, end)
    at_once = corrector.learn(start, stretch, 400)
    np.testing.assert_allclose(in_pieces.products, at_once.products, atol=1e-9)


def test_the_regression_follows_a_change_of_persistence():
    rng = np.random.default_rng(0)
    errors = np.vstack([persistent(rng, (2000, 2), 0.1), persistent(rng, (3000, 2), 0.9)])
    (corrector, learnt), stretch = fit(errors[:2000], final=2000), summaries(errors)
    origins = np.arange(4500, 4999, 5)
    live = corrector.forecast(learnt, stretch, stretch.pairs(origins, origins + 1)).shift
    fixed = corrector.apply(
        corrector.coefficients, stretch, stretch.pairs(origins, origins + 1)
    ).shift
    misses = [np.abs(errors[origins + 1] - shift).mean() for shift in (live, fixed)]
    assert misses[0] < 0.75 * misses[1]
