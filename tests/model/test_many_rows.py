"""The shortcuts for very many rows give the results of the long way."""

import numpy as np
import pandas as pd

from skmvgam import MCDCovarianceRegressor, MeanGAMRegressor
from skmvgam._model.covariance import equations
from skmvgam._model.reporting import mean_errors
from skmvgam._solver import likelihood
from skmvgam._terms.formula import design
from skmvgam.inspection import partial_effect
from tests.data import simulate
from tests.releases.record import EVERY_TERM


def test_a_sample_gives_the_standard_errors_of_all_rows_even_where_those_are_rare(monkeypatch):
    rng, n = np.random.default_rng(0), 60_000
    X = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(["a", "b"], n, p=[0.999, 0.001])})
    y = np.sin(X["x"]) + np.exp(X["x"] / 2) * rng.normal(size=n)
    widths = []
    for n_sampled in (n, 5000):
        monkeypatch.setattr(mean_errors, "_SAMPLED_ROWS", n_sampled)
        model = MCDCovarianceRegressor("g + s(x)", variance="x").fit(X, y)
        effects = pd.concat([partial_effect(model, term) for term in ("g", "s(x)")])
        widths.append((effects["upper"] - effects["lower"]).to_numpy())
    np.testing.assert_allclose(*widths, rtol=0.05)
    assert not np.array_equal(*widths)


def test_a_start_from_a_sample_leads_to_the_same_fit(monkeypatch):
    """The sample has one row of the rare level, or none."""
    X, y = simulate(8000)
    X["rare"] = np.where(np.arange(len(X)) % 1000 == 0, "yes", "no")
    model = MCDCovarianceRegressor("x", variance="rare + s(x, k=5)", dependence="z")
    plain = model.fit(X, y).predict_dist(X).cov()
    monkeypatch.setattr(equations, "_MANY_ROWS", 1000)
    started = model.fit(X, y).predict_dist(X).cov()
    np.testing.assert_allclose(started, plain, rtol=0.02, atol=0.002 * plain.max())


def test_a_mean_that_is_too_large_to_keep_has_the_same_values(monkeypatch):
    X, y = simulate(1000)
    model = MeanGAMRegressor(EVERY_TERM, cv=3)
    kept = model.fit_transform(X, y)
    monkeypatch.setattr(likelihood, "CACHE_ELEMENTS", 0)
    monkeypatch.setattr(design, "_MAX_KEPT_BASIS", 0)
    monkeypatch.setattr(design, "_MAX_KEPT_SMALL", 0)
    pd.testing.assert_frame_equal(model.fit_transform(X, y), kept, rtol=1e-6, atol=1e-6)
