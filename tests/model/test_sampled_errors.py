"""On many rows, a sample of them gives the standard errors of a mean."""

import numpy as np
import pandas as pd

from skmvgam import MCDCovarianceRegressor
from skmvgam._model.reporting import mean_errors
from skmvgam.inspection import partial_effect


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
