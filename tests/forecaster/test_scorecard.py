"""The live record of a forecaster, and when it says to look."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmvgam import Forecaster, load, plotting, save
from skmvgam.inspection import scorecard
from tests.forecaster.tables import N, X, Y, fitted
from tests.stored_models.month import CASES

WEEK = 168


def test_the_figures_are_those_of_a_replay():
    rows = slice(N, N + 4 * WEEK + 1)  # the clocks go back
    card = scorecard(fitted().update(X[rows], Y[rows]))
    replay = fitted().replay(X[rows], Y[rows])
    misses = (Y[rows] - replay.quantile(0.5)).abs().mean()
    means = card.drop(columns=["status", "reason"]).groupby("series").mean()
    assert card.loc["a"].index[0] == Y.index[N] and (card["status"] == "ok").all()
    assert_allclose(means["skill"], misses / Y.diff(24)[rows].abs().mean(), rtol=0.15)
    assert_allclose(means["coverage"], 0.9, atol=0.06)
    assert (means["bias"].abs() < misses / 2).all()
    assert list(card.loc["a", "n"]) == [WEEK, WEEK, WEEK + 1, WEEK]


def test_it_is_empty_after_a_fit_and_survives_files_and_corrections(tmp_path):
    model = fitted()
    assert scorecard(model).empty
    for start in range(N, N + 720, 120):
        rows = slice(start, start + 120)
        save(model.update(X[rows], Y[rows] + 1).update(None, Y[rows]), tmp_path / "model")
        model = load(tmp_path / "model")
    pd.testing.assert_frame_equal(
        scorecard(model), scorecard(fitted().update(X[N : N + 720], Y[N : N + 720]))
    )


@pytest.mark.parametrize("experts", ["auto", "additive"])
@pytest.mark.parametrize("n_sound", [0, WEEK])
def test_tripled_errors_are_flagged_within_a_week(experts, n_sound):
    model = Forecaster(12, experts=experts).fit(X[:N], Y[:N])
    usual = (Y[N:] - model.replay(X[N:], Y[N:]).quantile(0.5)).std()["a"]
    y = Y[N : N + n_sound + 3 * WEEK].copy()
    y.iloc[n_sound:, 0] += np.random.default_rng(0).normal(0, 8**0.5 * usual, 3 * WEEK)
    card = scorecard(model.update(X.loc[y.index], y))
    assert list(card.loc["a", "status"])[-3:] == ["look", "look", "refit"]
    assert (card.loc["b", "status"] == "ok").all()
    cells = [text.get_text() for text in plotting.plot_scorecard(card).texts]
    assert cells == [f"{skill:.2f}" for skill in card["skill"]]


@pytest.mark.filterwarnings("ignore:The (meter|series|covariate)")
def test_a_feed_in_fahrenheit_and_a_stuck_meter_are_named():
    rows = slice(N, N + WEEK)
    feed = X[rows].assign(temp_a=32 + 1.8 * X["temp_a"][rows])
    reasons = scorecard(fitted().update(feed, Y[rows].assign(b=50.0)))["reason"]
    assert "'temp_a' is mostly missing, or outside" in reasons["a"].item()
    assert "set aside" in reasons["b"].item()


@pytest.mark.parametrize(
    ("step", "n_rows"), [("D", 84), ("B", 60), ("W", 12), ("MS", 12), (None, 12)]
)
@pytest.mark.filterwarnings("ignore:The history")
def test_it_has_twelve_periods_at_any_step_and_few_false_flags(step, n_rows):
    y = pd.DataFrame(np.random.default_rng(0).normal(100, 3, (240, 20))).add_prefix("s")
    if step:
        y.index = pd.date_range("2000", periods=240, freq=step)
    card = scorecard(Forecaster(3).fit(None, y[:120]).update(None, y[120:]))
    assert len(card) == 12 * 20 and card.loc["s0"].index[0] == y.index[-n_rows]
    assert (card["status"] != "ok").mean() < 0.06


@pytest.mark.filterwarnings("ignore:The (series|covariate)")
def test_a_forecaster_of_release_0_3_gains_one():
    file, (X, y) = CASES["hourly"]
    card = scorecard(load(file).update(X[:120], y[:120]))
    assert card["n"].groupby("series").sum().min() > 100 and card["skill"].median() < 1


def test_a_series_that_stops_reporting_is_flagged():
    y = Y[N : N + 3 * WEEK].copy()
    y.iloc[WEEK:, 0] = np.nan
    card = scorecard(fitted().update(X[N : N + 3 * WEEK], y))
    latest = card.groupby("series").tail(1).droplevel("period")
    assert latest.loc["a", ["n", "status", "reason"]].tolist() == [0, "look", "no outcome has come"]
    assert latest.loc["b", "status"] == "ok"
