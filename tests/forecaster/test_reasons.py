"""The parts of a forecast, its effects and its plots."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from skmvgam import Forecaster, MeanGAMRegressor, plotting
from skmvgam.inspection import ale, decompose, partial_effect, term_contributions
from skmvgam.metrics import coverage
from tests.forecaster.tables import N, X, Y, demand, fitted

AHEAD = X[N : N + 12]


def true_effect(temperature):
    return 0.8 * np.abs(temperature - 16)


def test_the_parts_add_up_to_the_median_and_find_their_causes():
    model = fitted()
    parts = decompose(model, AHEAD)
    assert list(parts["b"]) == ["level", "calendar", "temp_b", "recent errors", "other experts"]
    assert_allclose(parts["b"].sum(axis=1), model.predict_dist(AHEAD).quantile(0.5)[:, 1])

    change = decompose(model, AHEAD - 3)["a"] - parts["a"]
    expected = true_effect(AHEAD["temp_a"] - 3) - true_effect(AHEAD["temp_a"])
    assert_allclose(change["temp_a"], expected, atol=1.5)
    assert not change[["level", "calendar"]].any(axis=None)

    raised = decompose(fitted().update(None, Y[N - 100 : N] + 20), AHEAD)["a"] - parts["a"]
    del raised["other experts"]
    assert raised.pop("recent errors").min() > 10 and not raised.any(axis=None)


def test_a_regressor_is_one_part():
    model = Forecaster(12, mean=Ridge()).fit(X[:N], Y["a"][:N])
    parts = decompose(model, AHEAD)["a"]
    assert list(parts) == ["level", "calendar", "regressor", "recent errors", "other experts"]
    with pytest.raises(TypeError, match="Ridge, which has no additive terms"):
        ale(model, X[:N], "temp_a")


@pytest.mark.slow
def test_ale_finds_the_true_effect_of_a_lasting_change():
    slopes = []
    for seed in range(4):
        weather, y = demand(24 * 150, d=1, seed=seed)
        effect = ale(Forecaster(12).fit(weather, y), weather, "temp_a", bins=10).query("x < 15")
        slopes.append(np.polyfit(effect["x"][1:], effect["effect"][1:], 1)[0])
    assert np.mean(slopes) == pytest.approx(-0.8, abs=0.12)
    assert_allclose(ale(fitted(), X[:N], "temp_b", ("mean", "a"))["effect"], 0, atol=1e-9)


def test_partial_effects_are_those_of_one_series():
    effect = partial_effect(fitted(), "s(temp_a)", "a")
    assert np.corrcoef(effect["effect"], true_effect(effect["x"]))[0, 1] > 0.9
    assert len(partial_effect(fitted(), "log(lead)", "b", parameter="scale")) > 1


def test_what_would_misdescribe_it_is_refused():
    with pytest.raises(ValueError, match="only its means"):
        ale(fitted(), X[:N], "temp_a", ("std", "a"))
    with pytest.raises(TypeError, match="decompose"):
        term_contributions(fitted(), AHEAD)
    with pytest.raises(TypeError, match="takes a Forecaster"):
        decompose(MeanGAMRegressor("temp_a").fit(X, Y), AHEAD)


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_the_plots_draw_the_models_numbers():
    pytest.importorskip("matplotlib")
    model = fitted()
    drawn = lines(plotting.plot_forecast(model, AHEAD, "b", y=Y))
    assert_allclose(drawn["Known"], Y["b"][N - 36 : N])
    assert_allclose(drawn["Median"], model.predict_dist(AHEAD).quantile(0.5)[:, 1])

    parts = decompose(model, AHEAD)
    assert_allclose(lines(plotting.plot_decomposition(parts, "a"))["temp_a"], parts["a", "temp_a"])

    replay = model.replay(X[N:], Y[N:])
    ax = plotting.plot_by_lead(Y, {"ours": replay}, "coverage", level=0.5)
    assert list(ax.lines[0].get_xdata()) == list(range(1, 13))
    assert lines(ax)["ours"][0] == pytest.approx(coverage(Y, replay[::12], level=0.5))
    by_lead = lines(plotting.plot_by_lead(Y, replay))["Forecast"]
    assert by_lead[0] < 0.7 * by_lead[-1]
