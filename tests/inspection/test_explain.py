"""Explanations by interpret-community."""

import sys

import numpy as np
import pandas as pd
import pytest

from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor, make_pipeline
from skmvgam.inspection import explain
from skmvgam.preprocessing import CalendarFeatures
from tests.data import MEAN, SPREAD, simulate

METHODS = ["permutation", "shap", "mimic"]


def linear_data(n=200):
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-01-01", periods=n, freq="h", name="when")
    X = pd.DataFrame(rng.normal(size=(n, 2)), times, ["u", "v"])
    return X, 2 * X["u"] + X["v"] + 0.1 * rng.normal(size=n)


@pytest.mark.explain
@pytest.mark.parametrize("method", METHODS)
def test_the_planted_driver_ranks_first(method):
    X, y = simulate(1500)
    model = MCDCovarianceRegressor(MEAN, variance=SPREAD, dependence="s(x, k=5)").fit(X, y)
    explanation = explain(model, X.assign(when=X.index), ("std", "a"), method=method)
    assert type(explanation).__module__.startswith(("interpret_community", "abc"))
    assert explanation.get_ranked_global_names()[0] == "z"


@pytest.mark.explain
@pytest.mark.parametrize("method", METHODS)
def test_importances_are_in_the_outputs_units_whatever_the_covariates_are_in(method):
    def importances(X, y, unit=1.0):
        model = MeanGAMRegressor("u + v").fit(X, unit * y)
        found = explain(model, X, method=method, max_rows=20).get_feature_importance_dict()
        return [found[name] / unit for name in "uv"]

    X, y = linear_data()
    plain = importances(X, y)
    assert plain[0] > plain[1] > 0
    others = [importances(X * [1e-9, 1], y), importances(X.add([1e7, 0]), y + 1e5)]
    np.testing.assert_allclose([*others, importances(X, y, 1e-12)], [plain] * 3, rtol=1e-4)


@pytest.mark.explain
@pytest.mark.parametrize("method", ["shap", "mimic"])
def test_a_rows_parts_add_up_to_its_output_and_its_values_are_shown(method):
    X, y = linear_data(30)
    model = MeanGAMRegressor("u + v").fit(X, y + 100)
    explanation = explain(model, X, method=method)
    totals = np.sum(explanation.local_importance_values, axis=1) + explanation.expected_values
    np.testing.assert_allclose(totals, model.predict(X), rtol=1e-6)
    np.testing.assert_array_equal(explanation.eval_data, X)
    np.testing.assert_allclose(explanation.eval_y_predicted, model.predict(X))


@pytest.mark.explain
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("where", ["first step", "by name", "inside the mean"])
def test_the_time_index_is_a_feature_of_any_model_that_reads_it(where, method):
    X, y = linear_data()
    y += 9 * np.sin(X.index.hour.to_numpy() * np.pi / 12)
    calendar = CalendarFeatures("when" if where == "by name" else None)
    model = make_pipeline(calendar, MeanGAMRegressor("u + v + s(tod)"))
    if where == "inside the mean":
        model = MCDCovarianceRegressor(model, variance="1")
    assert explain(model.fit(X, y), X, method=method).get_ranked_global_names()[0] == "when"


@pytest.mark.parametrize("error", ["ModuleNotFoundError('gone')", "TypeError('not allowed')"])
def test_an_import_that_fails_says_what_to_install(error, tmp_path, monkeypatch):
    (tmp_path / "interpret_community.py").write_text(f"raise {error}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "interpret_community", raising=False)
    X, y = linear_data()
    with pytest.raises(ImportError, match=r'(?s)(gone|not allowed).*pip install ".\[explain\]"'):
        explain(MeanGAMRegressor("u").fit(X, y), X)
