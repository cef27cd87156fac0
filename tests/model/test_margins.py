"""One suite for every margin."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmvgam import GaussianCopulaMarginals, load, save
from skmvgam._estimators.base import fitted_model
from skmvgam._model.margins.base import MARGINS
from skmvgam._model.parameters import Role, declare
from skmvgam.inspection import ale, calibration
from tests.discovery import is_ours

pytestmark = pytest.mark.parametrize("name", [n for n, cls in MARGINS.items() if is_ours(cls)])
Z = np.linspace(-5, 5, 41)[None] + 0.01


def map_of(name, mean):
    """A member of the margin's family, with a different shape in each predictor."""
    margin = MARGINS[name].from_arguments(GaussianCopulaMarginals().get_params())
    etas = np.linspace(0.2, -0.2, len(margin.parameters))
    values = {
        p: p.inverse_link(np.full((1, 1), eta))
        for p, eta in zip(margin.parameters, etas, strict=True)
    }
    return margin.map(values, mean)


def simulated(name, n):
    """Draws from the member of the family that is nearest to a skewed process."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "z"])
    y = 10 * X["x"] + np.exp(X["z"]) * stats.skewnorm.rvs(2, size=n, random_state=rng)
    truth = (
        GaussianCopulaMarginals("x", marginal=name, scale="z", tail_scale="z")
        .fit(X, y)
        .predict_dist(X)
    )
    return X, truth.sample(1, rng)[0], truth


def test_the_map_increases_and_inverts_with_the_right_slope(name):
    forward = map_of(name, np.array([[0.0], [7.0]]))
    y = forward(Z)
    assert (np.diff(y) > 0).all()
    np.testing.assert_allclose(y[1], y[0] + 7)
    z, log_slope = forward.inverse(y)
    np.testing.assert_allclose(z, np.tile(Z, (2, 1)), atol=1e-10)
    slope = (forward(Z + 1e-6) - forward(Z - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(log_slope) * slope, 1, rtol=1e-6)
    np.testing.assert_array_equal(forward.take(np.array([1]))(Z), y[1:])


def test_the_fit_recovers_its_own_family(name):
    X, y, truth = simulated(name, 20_000)
    model = GaussianCopulaMarginals("x", marginal=name, scale="z", tail_scale="z").fit(X, y)
    dist, levels = model.predict_dist(X), [0.05, 0.5, 0.95]
    errors = dist.quantile(levels) - truth.quantile(levels)
    assert model.converged_ and np.abs(errors / dist.std()).mean() < 0.04
    assert calibration(y, dist)["ks"].item() < 0.012
    declared = fitted_model(model).model.margins[0].parameters
    assert set(model.summary().terms["parameter"]) == {
        "mean",
        "variance",
        *(p.name for p in declared),
    }


def test_it_is_stored_and_explained(name, tmp_path):
    X, y, _ = simulated(name, 1500)
    model = GaussianCopulaMarginals("x", marginal=name, scale="z", tail_scale="z").fit(X, y)
    save(model, tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.score(X, y) == model.score(X, y)
    effect = ale(model, X, "z", "std", bins=4, n_draws=20)
    assert effect["effect"].is_monotonic_increasing and (effect["se"] > 0).all()


def test_its_parameters_cannot_be_given_another_meaning(name):
    for parameter in (
        MARGINS[name].from_arguments(GaussianCopulaMarginals().get_params()).parameters
    ):
        with pytest.raises(ValueError, match="already declared"):
            declare(parameter.name, Role.DEPENDENCE)
