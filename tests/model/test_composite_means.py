"""Pipelines, ensembles and target transforms as the mean."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(200, 2)), columns=["x_a", "x_N. Y."])
Y = pd.DataFrame(3 * X.to_numpy() + 0.1 * RNG.normal(size=(200, 2)), columns=["a", "N. Y."])
OWN = MeanGAMRegressor("x_{y}")


@pytest.mark.parametrize(
    "mean",
    [
        VotingRegressor([("own", OWN), ("linear", LinearRegression())]),
        StackingRegressor([("own", OWN)], LinearRegression(), cv=2),
        TransformedTargetRegressor(OWN, transformer=StandardScaler()),
        make_pipeline(OWN, LinearRegression()),
    ],
    ids=lambda mean: type(mean).__name__,
)
def test_each_response_finds_its_own_column(mean):
    model = MCDCovarianceRegressor(mean, variance="1").fit(X, Y)
    assert np.allclose(model.predict(X), 3 * X, atol=0.1)


def test_routed_weights_reach_every_step_that_asks():
    weights = np.where(X["x_a"] > 0, 9.0, 1.0)
    with sklearn.config_context(enable_metadata_routing=True):
        steps = [
            step.set_fit_request(sample_weight=True) for step in (StandardScaler(), Ridge(500))
        ]
        mean = make_pipeline(*steps)
        model = MCDCovarianceRegressor(mean, variance="1").fit(X, Y, sample_weight=weights)
        assert np.allclose(model.predict(X), mean.fit(X, Y, sample_weight=weights).predict(X))


@pytest.mark.parametrize("mean", [Ridge(), make_pipeline(StandardScaler(), Ridge())])
def test_a_column_of_times_is_named(mean):
    timed = X.assign(stamp=pd.date_range("2024", periods=200))
    with pytest.raises(ValueError, match="times in 'stamp'"):
        MCDCovarianceRegressor(mean, variance="1").fit(timed, Y)
