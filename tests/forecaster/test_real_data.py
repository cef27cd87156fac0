"""On real demand, it stays as accurate and as well calibrated as release 0.3 was."""

import pytest

from skmvgam import Forecaster
from skmvgam.datasets import fetch_nyiso_load
from tests.forecaster.tables import pinball_and_coverage

pytestmark = [pytest.mark.shared, pytest.mark.slow]
ZONES = ["CAPITL", "N.Y.C.", "WEST"]


@pytest.mark.parametrize(
    ("covariates", "loss_of_0_3"),
    [([], 35.19), ([f"forecast_{zone}" for zone in ZONES], 21.29)],
    ids=["calendar", "operator's forecast"],
)
def test_three_new_york_zones_for_half_a_year(covariates, loss_of_0_3):
    data = fetch_nyiso_load()
    X, y = data.X[covariates], data.y[ZONES]
    model = Forecaster(36, holidays="US", tz="America/New_York").fit(X[:"2018"], y[:"2018"])
    later = slice("2019-01", "2019-06")
    loss, coverage = pinball_and_coverage(model.replay(X[later], y[later]), y)
    assert loss < 1.01 * loss_of_0_3
    assert coverage == pytest.approx(0.9, abs=0.03)
