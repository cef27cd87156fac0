"""The bootstrap's default block."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from skmvgam.distributions import GaussianDistribution
from skmvgam.metrics import crps
from skmvgam.model_selection import compare


@pytest.mark.parametrize("frequency", ["7D", "MS"])
def test_intervals_allow_for_autocorrelation_between_coarse_rows(frequency):
    times = pd.date_range("2000", periods=400, freq=frequency)
    pair = {
        name: GaussianDistribution(np.full((400, 1), mean), [[1.0]], index=times)
        for name, mean in [("low", -0.3), ("high", 0.3)]
    }
    noise = np.random.default_rng(0).normal(size=400)
    y = pd.DataFrame({"y0": lfilter([0.7], [1, -0.7], noise)}, times)

    def width(**options):
        gap = compare(pair, 0 * y, y, metrics={"crps": crps}, **options).differences("crps")
        return (gap["upper"] - gap["lower"]).item()

    # A mean of such errors has sqrt(1.7 / 0.3) = 2.4 times the spread of one of independent ones.
    assert 1.6 < width() / width(block=1) < 3.2
