"""Every basis and term type against mgcv. The R calls are in mgcv/make_cases.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skmvgam import GaussianCopulaMarginals, MeanGAMRegressor
from skmvgam._estimators.base import fitted_model
from skmvgam._formula.design import design_of
from skmvgam.inspection import term_contributions

FOLDER = Path(__file__).parent / "mgcv"
DATA, NEW, MEANS = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("data", "new", "means"))
FORMULAS = {
    "cr": "s(x) + s(z, k=7)",
    "cc": 's(hour, bs="cc", k=8, period=24)',
    "cc_range": 's(hour, bs="cc", k=8)',
    "ps": 's(x, bs="ps", k=15)',
    "ad": 's(x, bs="ad", k=40)',
    "numeric_by": "s(x, by=w)",
    "factor_by": "g + s(x, by=g)",
    "te": "te(x, z, k=c(6, 5))",
    "te_mixed": 'te(x, hour, bs=("ps", "cc"), k=(7, 6), period=24)',
    "te_by": "g + te(x, z, k=(5, 4), by=g)",
    "ti": "s(x) + s(z) + ti(x, z, k=(5, 4))",
    "parametric": "g + x + x:z + g:w + poly(z, 3) + C(hour)",
    "transforms": "s(sqrt(w)) + log(w):x + log1p(w) + abs(z) + offset(z)",
    "no_intercept": "0 + g + s(x)",
}


def fit(case, formula):
    model = MeanGAMRegressor(formula).fit(DATA, DATA["bump" if case == "ad" else "y"])
    return model, MEANS[MEANS["case"] == case]


@pytest.mark.parametrize("case", FORMULAS)
def test_fit_edf_and_standard_errors_match(case):
    model, expected = fit(case, FORMULAS[case])
    assert np.abs((model.predict(NEW) - expected["fit"]) / expected["se"]).max() < 0.02
    assert model.edf_[0] == pytest.approx(expected["edf"].iloc[0], abs=0.05)
    block = model._model.fits[0]
    design = design_of(block.components[0].predictor, fitted_model(model).read(NEW).table).block(
        slice(0, len(NEW))
    )
    se = np.sqrt((block.solution.covariance @ design * design).sum(axis=0))
    np.testing.assert_allclose(se, expected["se"], rtol=0.02)


def test_nested_smooths_match_to_a_fraction_of_a_standard_error():
    """mgcv deletes overlapping columns, where we let the penalties tell them apart."""
    model, expected = fit("nested", "g + s(x) + s(x, by=g, k=6) + te(x, z)")
    assert np.sqrt(np.mean(((model.predict(NEW) - expected["fit"]) / expected["se"]) ** 2)) < 0.25


@pytest.mark.parametrize(
    ("family", "marginal", "response"),
    [("gaulss", "gaussian", "spread"), ("shash", "shash", "skewed")],
)
def test_margins_match(family, marginal, response):
    model = GaussianCopulaMarginals("0", marginal=marginal, location="s(x)", scale="s(z)")
    model.fit(DATA, DATA[response])
    expected = pd.read_csv(FOLDER / "margins.csv").filter(like=family)
    for column, values in expected.items():
        ours = term_contributions(model, NEW, parameter=column.split("_")[1]).sum(axis=1)
        assert np.sqrt(np.mean((ours - values) ** 2)) < 0.02, column


def test_coefficients_and_standard_errors_match():
    table = MeanGAMRegressor("g + x + x:z").fit(DATA, DATA["y"]).summary().coefficients
    assert list(table["coefficient"]) == ["Intercept", "g[b]", "g[c]", "x", "x:z"]
    expected = pd.read_csv(FOLDER / "coefficients.csv", index_col=0)
    np.testing.assert_allclose(table[["estimate", "se"]], expected, rtol=1e-6)
