"""Every basis and term type against mgcv. The R calls are in mgcv/make_cases.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skmvgam import GaussianCopulaMarginals, MeanGAMRegressor
from skmvgam._estimators.base import fitted_model
from skmvgam._terms.formula.design import design_of
from skmvgam.inspection import term_contributions

FOLDER = Path(__file__).parents[1] / "mgcv"
DATA, NEW, MEANS = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("data", "new", "means"))
DATA = DATA.join(pd.read_csv(FOLDER / "more_data.csv"))
NEW, MEANS = (
    NEW.join(DATA[["site", "u", "v", "t"]]),
    pd.concat([MEANS, pd.read_csv(FOLDER / "more_means.csv")]),
)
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
    "tp": 's(x, bs="tp") + s(z, bs="tp", k=7)',
    "tp_orders": 's(x, bs="tp", m=1) + s(z, bs="tp", m=3)',
    "tp_surface": "s(x, z)",
    "tp_three": "s(x, u, v)",
    "tp_four": "s(x, u, v, t, k=100)",
    "tp_by": 'g + s(x, z, by=g, k=15) + s(u, by=w, bs="tp")',
    "tp_tensor": 'te(x, z, bs="tp")',
    "cs": 's(x, bs="cs") + s(z, bs="cs") + s(u, bs="cs")',
    "ts": 's(x, bs="ts") + s(z, bs="ts") + s(u, bs="ts")',
    "ts_surface": 's(x, z, bs="ts")',
    "re": 's(x) + s(site, bs="re")',
    "re_slope": 'w + s(site, bs="re") + s(site, by=w, bs="re")',
    "re_crossed": 's(site, bs="re") + s(site, g, bs="re")',
    "fs": 's(x) + s(x, site, bs="fs", k=6)',
    "fs_cyclic": 's(hour, g, bs="fs", k=6, xt="cc", period=24)',
}
TESTED = {
    "curves": 's(x) + s(z, bs="tp") + s(u, bs="ps") + s(site, bs="re")',
    "surfaces": "s(x, u) + te(z, w)",
    "cyclic": 's(x, bs="cc") + s(z, by=w)',
    "strong": "s(x) + s(z) + ti(x, z) + s(hour)",
    "few_rows": "s(x, k=5) + s(z, k=5)",
}


def fit(case, formula):
    model = MeanGAMRegressor(formula).fit(
        DATA, DATA["bump" if case == "ad" else "panel" if "site" in formula else "y"]
    )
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


def test_a_cubic_factor_smooth_matches_to_a_fraction_of_a_standard_error():
    """We give the level and the slope a variance each. Here mgcv gives them to two mixtures."""
    model, expected = fit("fs_cubic", 's(x, site, bs="fs", k=6, xt="cr")')
    assert np.abs((model.predict(NEW) - expected["fit"]) / expected["se"]).max() < 0.1
    assert model.edf_[0] == pytest.approx(expected["edf"].iloc[0], abs=0.05)


@pytest.mark.parametrize("case", TESTED)
def test_p_values_of_smooths_match(case):
    """mgcv's are good to about 1e-6, and it gives zero below that."""
    data = DATA[:25] if case == "few_rows" else DATA
    model = MeanGAMRegressor(TESTED[case]).fit(data, data["y" if case == "strong" else "weak"])
    expected = pd.read_csv(FOLDER / "p_values.csv").query("case == @case")["p"]
    np.testing.assert_allclose(model.summary().terms["p"].dropna(), expected, 0.03, 1e-6)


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


@pytest.mark.parametrize("case", ["co2", "sunspots"])
def test_the_higher_of_two_peaks_of_the_criterion_is_found(case):
    data = pd.read_csv(FOLDER / "series.csv").query("case == @case")
    model = MeanGAMRegressor(f"s(t, k={data['k'].iloc[0]})", cv=None).fit(data, data["y"])
    assert model.edf_[0] == pytest.approx(data["edf"].iloc[0], abs=0.05)
