"""Paths over times that have gaps, or steps of the calendar."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from skmvgam import TemporalCopula
from skmvgam.distributions import GaussianDistribution


def linked(frequency, rows):
    times = pd.date_range("1980", periods=400, freq=frequency)
    dist = GaussianDistribution(np.zeros((400, 1)), [[1.0]], index=times)
    y = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=400))
    return TemporalCopula().fit(dist, y).link(dist[rows])


def test_a_change_across_a_gap_is_named():
    with pytest.warns(UserWarning, match="1 change.* gap .* 1980-01-01 06:00"):
        linked("h", np.r_[0:7, 18:24]).diff()


@pytest.mark.parametrize("frequency", ["B", "MS", "ME"])
def test_weekends_and_long_months_are_no_gaps(frequency):
    ramps = linked(frequency, np.arange(15)).diff().rows.std()
    assert np.allclose(ramps, ramps[0])


def test_empty_periods_cost_nothing():
    assert len(linked("D", np.arange(300)).reduce("sum", by="1ms")) == 300
