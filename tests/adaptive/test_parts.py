"""The screen, the spread and the correlations, on plain arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skmvgam._adaptive.correction.summaries import SummarySettings
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, Readings
from skmvgam._adaptive.faults.stuck import RunLimits, Runs
from skmvgam._adaptive.tracking.correlations import Correlations, CorrelationSettings, whitened
from skmvgam._adaptive.tracking.spread import SpreadCorrection, SpreadSettings
from skmvgam._distributions.core.matrices import with_added_part
from skmvgam._input.extremes import Extent
from tests.forecaster.tables import persistent

HOURS = np.arange(3000)
MEANS = 50 + 10 * np.sin(HOURS * np.pi / 12)[:, None]
VALUES = MEANS + persistent(np.random.default_rng(0), MEANS.shape, 0.8)


def readings(values):
    return Readings(0, values, values, MEANS, np.ones(values.shape))


def faults(values):
    screen = ErrorScreen.fit(readings(VALUES), readings(VALUES).run_limits(24), 24)
    return Faults(screen, readings(values))


def faults_in(series):
    """Flags for the stuck and the dead readings of a history that no mean accounts for."""
    unexpected = np.zeros(series.shape, dtype=bool)
    return np.logical_or(*RunLimits.of(series, unexpected, 24).faults_in(series, unexpected))


@given(st.lists(st.sampled_from([0.0, 1.0, np.nan]), min_size=1, max_size=30), st.integers(0, 30))
def test_runs_count_equal_readings_through_gaps_and_in_pieces(values, cut):
    column = np.array(values)[:, None]
    known = [value for value in values if value == value]
    expected = next((i for i, value in enumerate(known[::-1]) if value != known[-1]), len(known))
    runs = Runs.none(1)
    for piece in (column[:cut], column[cut:]):
        runs = runs.continued(piece, np.ones(piece.shape, dtype=bool)).at(-1)
    assert runs.counts == expected


@pytest.mark.parametrize(
    "series",
    [
        np.round(VALUES),
        np.maximum(VALUES - 50, 0),
        np.random.default_rng(0).poisson(0.3, MEANS.shape),
    ],
    ids=["rounded", "solar", "counts"],
)
def test_runs_that_are_in_a_series_nature_are_no_fault_but_an_outage_is(series):
    series = series.astype(float)
    assert not faults_in(series).any()
    series[1000:1120] = 0
    is_stuck = faults_in(series)
    assert is_stuck[1000:1120].all() and is_stuck.sum() < 145


@pytest.mark.parametrize(("offset", "gain"), [(20, 1), (0, 0.5), (-150, 3)])
def test_a_break_is_found_dated_and_measured(offset, gain):
    found = faults(np.where(HOURS[:, None] >= 1501, offset + gain * VALUES, VALUES))
    first = found.breaks(3000)[0]
    assert first.start == 1501 and first.found < 1501 + 48
    regime = found.regime(HOURS[-24:], as_of=3000)
    assert np.abs(regime.applied(MEANS[-24:]) - (offset + gain * MEANS[-24:])).max() < 1.5 * gain
    assert not found.breaks(first.found - 1)


@pytest.mark.parametrize("spell", [0, 30], ids=["calm", "volatile"])
def test_a_spell_of_large_errors_is_no_break(spell):
    noise = (
        spell * np.random.default_rng(1).normal(size=VALUES.shape) * (HOURS[:, None] // 100 == 15)
    )
    assert not faults(VALUES + noise).breaks(3000)


def test_the_spread_recovers_a_known_power_and_scale():
    rng = np.random.default_rng(0)
    ratios = 0.4 * rng.normal(size=(5000, 2, 8))
    scores = [1, 2] * np.exp(0.7 * ratios[..., 1]) * rng.normal(size=(5000, 2))
    recent = (np.ones((5000, 2)), ratios)
    settings = SpreadSettings(SummarySettings())
    spread = SpreadCorrection.fit(settings, np.array([0.8, 1.6]), recent, scores, 1e6, False)
    np.testing.assert_allclose(spread.powers, 0.7 * (np.arange(8) == 1), atol=0.07)
    np.testing.assert_allclose(spread.scales, [1, 2], rtol=0.05)


def test_whitened_errors_are_white_whatever_is_missing():
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(0.8 + 0.2 * np.eye(3))
    scores = rng.normal(size=(20_000, 3)) @ root.T
    scores[:, :2][rng.random((20_000, 2)) < 0.4] = np.nan
    white = whitened(np.broadcast_to(root, (20_000, 3, 3)), scores, np.arange(20_000.0), 1e6, 6)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.04)


def test_the_correlations_stay_under_chance_and_follow_a_change():
    white = np.random.default_rng(0).normal(size=(9000, 2))
    tracker = Correlations.fit(white[:3000], np.arange(3000.0) - 1, 24, CorrelationSettings())
    white[5000:] = white[5000:] @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T
    before, after = tracker.covariances(tracker.means_at(white, np.array([4999, 8999])))[:, 0, 1]
    assert abs(before) < 0.06 and after == pytest.approx(0.57, abs=0.08)


def test_an_added_part_mixes_the_correlations_by_their_variances():
    own, added = 0.2 + 0.8 * np.eye(2), 0.9 + 0.1 * np.eye(2)
    (root,) = with_added_part(np.linalg.cholesky(own)[None], np.full((1, 2), 2.0), added)
    np.testing.assert_allclose(root @ root.T, (own + 4 * added) / 5)


@pytest.mark.parametrize(("code", "share"), [(-999, 0.2), (-99, 0.01), (5000, 0.05)])
def test_a_sound_range_leaves_out_a_code_and_keeps_a_heavy_tail(code, share):
    rng = np.random.default_rng(0)
    rain = rng.exponential(size=5000) ** 2 * (rng.random(5000) < 0.2)
    spoilt = np.append(rain, np.full(round(5000 * share), code))
    assert Extent.of_sound(spoilt) == Extent.of(rain)


def test_zero_is_no_fault_in_a_series_that_comes_near_it_by_nature():
    far = 100 + 10 * np.random.default_rng(0).normal(size=(3000, 1))
    far[1000] = 0.3
    assert np.flatnonzero(faults_in(far)).tolist() == [1000]
    passing, closing = far.copy(), far.copy()
    passing[2000] = 15
    closing[::168] = 0
    for series in (passing, closing):
        assert not faults_in(series).any()
