"""Any mixture of updates, repeats, corrections, gaps, saves and loads equals one clean pass."""

import tempfile
from copy import copy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule
from numpy.testing import assert_allclose

import skmvgam
from tests.forecaster.tables import LEVELS, demand

pytestmark = pytest.mark.filterwarnings("ignore:The (meter|covariate|series)")

# Simulated days, so that the 14 open steps pass quickly and many rows are settled.
N, OPEN = 200, 14
X, Y = demand(N + 600, "D")
FAULTS = {
    "none": lambda y: y,
    "zeroed": lambda y: 0 * y,
    "doubled": lambda y: 2 * y,
    "raised": lambda y: y + 40,
    "absurd": lambda y: y + 1e6 * (np.arange(len(y)) == 0),
    "silent": lambda y: np.nan * y,
}


@cache
def fitted():
    return skmvgam.Forecaster(5).fit(X[:N], Y[:N])


class Feed(RuleBasedStateMachine):
    """Keeps the latest value that was given for each cell, beside the model that was given them."""

    def __init__(self):
        super().__init__()
        self.model = copy(fitted())
        self.X, self.y = np.nan * X[N:], np.nan * Y[N:]
        self.end = N

    def give(self, X, y):
        self.model.update(X, y)
        for kept, given in ((self.X, X), (self.y, y)):
            if given is not None:
                kept.update(given)

    def open_rows(self, back, n_rows):
        first = max(Y.index.get_loc(self.model.last_time_) - back, N)
        return slice(first, min(first + n_rows, self.end))

    @rule(n_rows=st.integers(1, 25), fault=st.sampled_from(list(FAULTS)), has_weather=st.booleans())
    def new_rows(self, n_rows, fault, has_weather):
        rows = slice(self.end, self.end + n_rows)
        self.end = rows.stop
        y = Y[rows].assign(a=FAULTS[fault](Y["a"][rows]))
        self.give(X[rows][::-1] if has_weather else None, y.sample(frac=1, random_state=0))

    @rule(n_rows=st.integers(1, 6))
    def gap(self, n_rows):
        self.end = min(self.end + n_rows, Y.index.get_loc(self.model.last_time_) + 10)

    @rule(back=st.integers(0, OPEN), n_rows=st.integers(1, 8), fault=st.sampled_from(list(FAULTS)))
    def late_or_corrected_outcomes(self, back, n_rows, fault):
        self.give(None, Y[self.open_rows(back, n_rows)][["a"]].apply(FAULTS[fault]))

    @rule(back=st.integers(0, OPEN), n_rows=st.integers(1, 8), error=st.sampled_from([0, 3]))
    def late_or_corrected_weather(self, back, n_rows, error):
        self.give(X[self.open_rows(back, n_rows)] + error, None)

    @rule(back=st.integers(0, OPEN))
    def job_runs_again(self, back):
        times = Y.index[self.open_rows(back, OPEN + 1)]
        self.model.update(self.X.loc[times], self.y.loc[times])

    @rule()
    def job_fails(self):
        with pytest.raises(ValueError, match="fit again"):
            self.model.update(X[self.end :][:3], Y[self.end :][:3].assign(c=1.0))

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            skmvgam.save(self.model, Path(folder, "model"))
            self.model = skmvgam.load(Path(folder, "model"))

    @invariant()
    def equals_one_pass_and_a_replay(self):
        ahead = X.loc[self.model.future()]
        live = self.model.predict_dist(ahead)
        clean = copy(fitted()).update(self.X, self.y).predict_dist(ahead)
        weather = self.X.copy()
        weather.update(ahead)
        replayed = fitted().replay(weather, self.y, [Y.index[N - 1], self.model.last_time_])[-5:]
        for other in (clean, replayed):
            assert_allclose(live.quantile(LEVELS), other.quantile(LEVELS), rtol=1e-7, atol=1e-7)
            assert_allclose(live.corr(), other.corr(), atol=1e-6)


TestFeed = pytest.mark.slow(Feed.TestCase)
TestFeed.settings = settings(max_examples=5, stateful_step_count=16)


@pytest.mark.slow
def test_a_replay_through_faults_equals_live_use_at_every_origin():
    y = Y[N : N + 90].copy()
    y.iloc[5:12, 0] = 0.0
    y.iloc[25:, 1] *= 2
    y.iloc[50:56, 0] += 50
    replayed = fitted().replay(X[N:], y.reindex(Y.index[N : N + 95]), 1)
    model = copy(fitted())
    for day in range(89):
        live = model.predict_dist(X[N + day :][:5]).quantile(LEVELS)
        assert_allclose(
            live, replayed[5 * day : 5 * day + 5].quantile(LEVELS), rtol=1e-7, atol=1e-7
        )
        model.update(X[N + day :][:1], y[day : day + 1])


@pytest.mark.slow
def test_years_of_updates_grow_nothing(tmp_path):
    weather, y = demand(N + 3650, "D")
    y.iloc[N:, 0] *= 1 + (np.arange(3650) // 200) % 2
    model, sizes = copy(fitted()), []
    for start in range(N, len(y), 365):
        skmvgam.save(model.update(weather[start:][:365], y[start:][:365]), tmp_path / "model")
        sizes.append((tmp_path / "model").stat().st_size)
    assert max(sizes) < 1.02 * min(sizes)
