"""The engine that corrects a forecast from its errors, on plain arrays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skmvgam._adaptive.correction.features import Features, FeatureSet
from skmvgam._adaptive.correction.kinds import Band
from skmvgam._adaptive.correction.regression import RegressionSettings, knots_up_to, leads_around
from skmvgam._adaptive.correction.summaries import ErrorRows, KnownAhead, TimeScales
from skmvgam._adaptive.correction.training import CorrectionFit
from skmvgam._utils.ewma import Average, RunningMean, SeasonIndex
from tests.forecaster.tables import persistent

FEATURE_SET = FeatureSet.default(TimeScales(8.0, (8,)), components=("nothing",))


def summaries(errors, start=0, earlier=None, feature_set=FEATURE_SET):
    rows = start + np.arange(len(errors))
    ahead = KnownAhead(
        np.zeros((*errors.shape, 1)), np.zeros((*errors.shape, 0)), rows[:, None] % 8, rows // 8
    )
    ones = np.ones(errors.shape)
    return Features(ErrorRows(start, errors, ones, ones < 0, ahead), feature_set, earlier)


def features(stretch, origins, lead):
    return stretch.matrix(stretch.pairs(origins, origins + lead))


def gappy(seed, shape=(120, 2)):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.3, np.nan, rng.normal(size=shape))


def fit(errors, final=0):
    folds = np.arange(len(errors)) * 5 // len(errors)
    knots = knots_up_to(8, 24)
    fitted = CorrectionFit(summaries(errors), knots, folds, RegressionSettings(), final)
    return fitted.corrector, fitted.equations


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


def test_a_running_mean_that_was_not_stored_is_an_error():
    totals = summaries(gappy(0)).totals_before(120)
    del totals[Average("damped errors", 12)]
    with pytest.raises(ValueError, match="lacks the running mean.*damped errors"):
        summaries(gappy(1), 120, totals)


def test_one_more_feature_is_one_more_column():
    longer = replace(FEATURE_SET, at_origin=(*FEATURE_SET.at_origin, Band(0, 5)))
    errors, origins = gappy(0), np.arange(20, 110)
    with_band = features(summaries(errors, feature_set=longer), origins, 3)
    without = np.delete(with_band, len(longer.at_origin), axis=-1)
    np.testing.assert_array_equal(without, features(summaries(errors), origins, 3))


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
    corrector, equations = fit(errors[:4000])
    origins = np.arange(4000, 5900)
    stretch = summaries(errors)
    correction = corrector.apply(
        equations.coefficients, stretch, stretch.pairs(origins, origins + lead)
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
    pairs = stretch.pairs(origins, origins + 1)
    later = corrector.solved(corrector.learn(learnt, stretch, origins[0]))
    live = corrector.apply(later, stretch, pairs).shift
    fixed = corrector.apply(learnt.coefficients, stretch, pairs).shift
    misses = [np.abs(errors[origins + 1] - shift).mean() for shift in (live, fixed)]
    assert misses[0] < 0.75 * misses[1]
