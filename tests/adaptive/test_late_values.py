"""A late or corrected value leaves a tracker as if it had been right at once."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import skmvgam
from skmvgam import (
    AdaptiveRegressor,
    GaussianCopulaMarginals,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
)
from tests.forecaster.tables import demand

WEATHER, Y = demand(1300)
X = WEATHER.assign(shift=np.array(["night", "day", "late"])[WEATHER.index.hour // 8])
N, END = 800, 1250
ESTIMATORS = {
    "formula": MCDCovarianceRegressor("shift + s(temp_{y})", variance="shift", family="t"),
    "bounded": GaussianCopulaMarginals(
        "temp_{y}", scale="1", marginal="gaussian", bounds=(None, 200)
    ),
    "regressor": MCDCovarianceRegressor(Ridge(), variance="temp_{y}"),
    "pipeline": skmvgam.make_pipeline(
        MeanGAMRegressor("temp_{y}"), MCDCovarianceRegressor(variance="1")
    ),
}


@cache
def fitted(kind):
    columns = WEATHER if kind == "regressor" else X
    model = AdaptiveRegressor(ESTIMATORS[kind], delay="6h").fit(columns[:N], Y[:N])
    return model, columns


def assert_same(model, other, rows):
    ours, theirs = model.predict_dist(rows), other.predict_dist(rows)
    assert_allclose(ours.quantile([0.1, 0.9]), theirs.quantile([0.1, 0.9]), rtol=1e-8)
    assert_allclose(ours.corr(), theirs.corr(), rtol=1e-6)
    assert model.last_time_ == other.last_time_


@pytest.mark.slow
@pytest.mark.parametrize("kind", ESTIMATORS)
@settings(max_examples=3)
@given(st.permutations(range(5)))
def test_late_repeated_and_corrected_pieces_equal_one_clean_update(tmp_path_factory, kind, order):
    trained, columns = fitted(kind)
    start = END - 250
    model = deepcopy(trained).update(columns[N:start], Y[N:start])
    wrong = slice(start + 30, END - 100)
    model.update(columns[wrong].assign(temp_a=10.0), Y[wrong] + 3)
    path = tmp_path_factory.mktemp("late") / "model"
    if kind != "regressor":
        skmvgam.save(model, path)
        model = skmvgam.load(path)
    for piece in [*order, order[0]]:
        rows = slice(start + 50 * piece, start + 50 * (piece + 1))
        model.update(columns[rows], Y[rows].assign(a=np.nan))
        model.update(columns[rows], Y[rows].assign(b=np.nan))
    assert_same(model, deepcopy(trained).update(columns[N:END], Y[N:END]), columns[END:][:12])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_training_rows_that_are_sent_again_change_nothing(kind):
    trained, columns = fitted(kind)
    model = deepcopy(trained).update(columns[N - 300 : N], Y[N - 300 : N])
    assert_same(model, trained, columns[N:][:12])


def test_a_meter_that_was_late_for_the_fit_is_taken_in():
    late = Y[:N].mask(pd.DataFrame({"a": False, "b": np.arange(N) >= N - 48}, Y.index[:N]))
    estimator = MCDCovarianceRegressor("s(temp_{y})", variance="1", missing="drop")
    model = AdaptiveRegressor(estimator).fit(X[:N], late)
    before = model.predict_dist(X[N:][:1]).std()[0, 1]
    assert (
        model.update(X[N - 48 : N], Y[N - 48 : N]).predict_dist(X[N:][:1]).std()[0, 1] < before / 2
    )


def test_older_rows_are_skipped_with_a_warning():
    trained, columns = fitted("formula")
    with pytest.warns(match="10 row.*too long ago"):
        model = deepcopy(trained).update(columns[:10], Y[:10] + 5)
    assert_same(model, trained, columns[N:][:12])
