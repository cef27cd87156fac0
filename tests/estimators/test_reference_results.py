"""Real data, against mgcv and the R packages of the method's authors."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from models import US_MEAN, US_VARIANCE, plants, tracked_forecasts, us14, whole_days

from conftest import SHARED
from skmvgam import (
    BoostingEffectSelector,
    MCDCovarianceRegressor,
    MeanGAMRegressor,
    TemporalCopula,
    metrics,
)
from skmvgam.distributions import SampledDistribution
from skmvgam.inspection import calibration
from tests.data import PAPER

pytestmark = [pytest.mark.shared, pytest.mark.slow]


def reference(name):
    return pd.read_csv(SHARED / "reference" / f"{name}.csv")


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values)), axis=0))


@pytest.fixture(scope="module")
def gefcom():
    table = pd.read_csv(SHARED / "data" / "gefcom14" / "table.csv.gz")
    return table[table["year"] < 2011], table[table["year"] == 2011]


def test_us_demand_matches_bam_and_scm():
    study = us14()
    (X, y), (new, outcomes) = study.before("2019-01-01"), study.since("2019-01-01")
    mean = MeanGAMRegressor(US_MEAN).fit(X, y)
    np.testing.assert_allclose(
        rms(outcomes - mean.predict(new)), reference("us14_bam")["rmse_2019"], rtol=0.02
    )
    np.testing.assert_allclose(mean.edf_, reference("us14_bam")["edf"], rtol=0.02)
    model = MCDCovarianceRegressor(
        variance=US_VARIANCE, dependence="s(tod)", dependence_band=1, **PAPER
    )
    assert -model.fit(mean.transform(X), y).score(mean.transform(new), outcomes) == pytest.approx(
        104.74, abs=0.05
    )


def test_hourly_residuals_match_scm(gefcom):
    (train, test), expected = gefcom, reference("gefcom14_residuals14")
    variance = {f"res_h{hour}": f"dow + s(doy) + s(temps_h{hour}, k=5)" for hour in range(6, 20)}
    model = MCDCovarianceRegressor(
        "1", variance=variance, dependence="s(doy)", dependence_band=1, **PAPER
    )
    dist = model.fit(train, train[list(variance)]).predict_dist(test)
    assert -dist.logpdf(test).mean() == pytest.approx(expected["log_score"].mean(), abs=0.02)
    assert rms(rms(np.log(dist.std() / expected.filter(like="std_")))) < 0.02
    assert rms(rms(np.diagonal(dist.corr(), 1, 1, 2) - expected.filter(like="corr_"))) < 0.01


def test_the_joint_fit_matches_scm(gefcom):
    (train, test), expected = gefcom, reference("gefcom14_joint")
    model = MCDCovarianceRegressor(
        "dow + lag_{y} + s(doy, k=15) + s(temps_{y})",
        variance="dow + s(doy) + s(temps_{y}, k=5)",
        dependence="s(doy)",
        dependence_band=1,
        joint=True,
    )
    dist = model.fit(train, train[["h8", "h12", "h16", "h20"]]).predict_dist(test)
    assert -dist.logpdf(test).mean() == pytest.approx(14.642, abs=0.05)
    assert rms(rms((dist.mean() - expected.filter(like="mean_")) / dist.std())) < 0.05
    assert rms(rms(np.log(dist.std() / expected.filter(like="std_")))) < 0.03


def test_the_boosting_path_matches_covmoduk(gefcom):
    table, n, expected = pd.concat(gefcom), len(gefcom[0]), reference("gefcom14_boosting_path")
    y = table[[f"res_h{hour}" for hour in range(0, 24, 4)]]
    path = (
        BoostingEffectSelector(
            MCDCovarianceRegressor("0", **PAPER),
            candidates="s(doy) + s(temps_h12) + s(t)",
            n_steps=200,
            step="gradient",
            n_effects=0,
            cv=[(np.arange(n), np.arange(n, len(table)))],
        )
        .fit(table, y / y[:n].std())
        .path_
    )
    expected["covariate"] = "s(" + expected["covariate"] + ")"
    assert (
        path.iloc[:50, :3].fillna("").to_numpy().tolist()
        == expected.iloc[:50, :3].fillna("").to_numpy().tolist()
    )
    assert path["gain"].sum() == pytest.approx(expected["gain"].sum(), rel=0.005)


#: Log score, CRPS, the log score of linked hours, and the CRPS of a day's energy, peak and ramps.
#: The third is that of release 0.2. The mere gain from linking falls as the hours get better.
TRACKED = {
    "us14": (101.80, 5200, 86.64, (55_759, 3664, 894)),
    "new-york": (54.42, 330, 44.06, (4143, 257, 59.4)),
}


@pytest.mark.parametrize("name", TRACKED)
def test_a_tracked_year_is_sharp_and_calibrated_by_the_hour_and_by_the_day(name):
    past, dist, y = tracked_forecasts(name)
    log_score, crps, of_linked, most = TRACKED[name]
    assert metrics.log_score(y, dist) <= log_score and metrics.crps(y, dist) <= crps
    table = calibration(y, dist)
    assert table["coverage_0.9"].between(0.88, 0.92).all()
    assert table["coverage_0.99"].mean() >= 0.984

    dist, days = whole_days(name, dist)
    paths = TemporalCopula().fit(past, y).link(dist)
    assert -paths.logpdf(y, days).sum() / len(dist) <= of_linked
    total = paths.aggregate({"all": list(y)})
    # The US days have gaps between them, so the ramps below stay within each day.
    with pytest.warns(UserWarning, match="span a gap") if name == "us14" else nullcontext():
        total.diff()

    # One set of scenarios answers all three questions, since a year of them is slow to draw.
    n_draws = 2000 if name == "new-york" else 500  # whose energy is near its limit
    scenarios = total.sample(n_draws, random_state=0).reshape(n_draws, -1, 24)
    outcomes = y.loc[dist.index].sum(axis=1).to_numpy().reshape(-1, 24)
    for view, limit in zip((np.sum, np.max, np.diff), most, strict=True):
        forecast = SampledDistribution.from_samples(
            view(scenarios, axis=-1).reshape(n_draws, -1, 1)
        )
        pair = view(outcomes, axis=-1).reshape(-1, 1), forecast
        covered = metrics.coverage(*pair)
        assert metrics.crps(*pair) <= 1.01 * limit and covered >= 0.87
        assert covered <= 0.93


@pytest.mark.parametrize(("name", "most"), [("wind5", 0.0447), ("solar3", 0.0146)])
def test_bounded_power_is_sharp_and_its_total_is_calibrated(name, most):
    X, y, test, model = plants(name)
    dist = model.fit(X[~test], y[~test]).predict_dist(X[test])
    assert model.converged_
    assert metrics.pinball_loss(y, dist, np.arange(1, 20) / 20) / y.shape[1] <= most
    daylight = (X[test].filter(like="radiation") > 1).all(axis=1)
    assert 0.87 <= metrics.coverage(y, dist[daylight].aggregate({"total": list(y)})) <= 0.93
    if name == "solar3":
        assert dist[X[test]["tod"].between(12, 17)].marginal_cdf(0).min() > 0.99
