"""Properties that hold for any data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

from skmvgam._solver import likelihood
from skmvgam._utils import arrays as _arrays
from tests.data import KINDS, assert_same_forecast, make, simulate

seeds = st.integers(0, 10_000)
few = settings(max_examples=4)
MODELS = [
    ("mean", {}),
    ("mcd", {}),
    ("mcd", {"family": "t"}),
    ("mcd", {"joint": True}),
    ("copula", {"marginal": "shash-gpd", "tail_probability": 0.2, "dependence": "x"}),
]
each_model = pytest.mark.parametrize(("kind", "options"), MODELS, ids=[str(m) for m in MODELS])


@each_model
@few
@given(seed=seeds)
def test_integer_weights_equal_repeated_rows(kind, options, seed):
    X, y = simulate(250, seed, df=8)
    counts = np.random.default_rng(seed).integers(0, 3, 250)
    rows = np.repeat(np.arange(250), counts)
    weighted = make(kind, **options).fit(X, y, sample_weight=counts)
    repeated = make(kind, **options).fit(X.iloc[rows], y.iloc[rows])
    assert_same_forecast(weighted.predict_dist(X), repeated.predict_dist(X), rtol=1e-5)


@each_model
@few
@given(seed=seeds, powers=st.lists(st.integers(-8, 8), min_size=4, max_size=4))
def test_row_order_and_units_do_not_matter(kind, options, seed, powers):
    X, y = simulate(250, seed, df=8)
    rows, (unit, *units) = np.random.default_rng(seed).permutation(250), 10.0 ** np.array(powers)
    moved = X.assign(z=(X["z"] + 3) * unit)
    other = make(kind, **options).fit(moved.iloc[rows], (y * units).iloc[rows]).predict_dist(moved)
    expected = make(kind, **options).fit(X, y).predict_dist(X).aggregate(np.diag(units))
    assert_same_forecast(other, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*(did not converge|suggests overfitting)")
@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds, n=st.integers(50, 120), reach=st.floats(1, 1e9))
def test_covariances_are_positive_definite_anywhere(kind, seed, n, reach):
    X, y = simulate(n, seed, df=3)
    new = X.assign(x=min(reach, 5) * (X["x"] - 0.5), z=reach * X["z"])
    dist = make(kind).fit(X, y).predict_dist(new)
    assert np.isfinite(dist.mean()).all()
    assert np.linalg.eigvalsh(dist.corr()).min() > 0


@pytest.mark.parametrize("kind", KINDS)
def test_n_jobs_changes_neither_the_result_nor_the_process(kind):
    X, y = simulate()
    before = threadpool_info()
    one, two = (make(kind, n_jobs=n_jobs).fit(X, y).predict_dist(X) for n_jobs in (1, 2))
    assert_same_forecast(one, two, rtol=1e-12)
    assert threadpool_info() == before


@each_model
def test_blocks_of_rows_and_their_cache_do_not_matter(kind, options, monkeypatch):
    X, y = simulate(df=8)
    whole = make(kind, **options).fit(X, y).predict_dist(X)
    monkeypatch.setattr(_arrays, "_MAX_BLOCK_ROWS", 90)
    monkeypatch.setattr(likelihood, "CACHE_ELEMENTS", 2000)
    assert_same_forecast(make(kind, **options).fit(X, y).predict_dist(X), whole, rtol=1e-6)


def test_weights_that_sum_to_one_are_not_one_observation():
    X, y = simulate()
    normalised = make("mcd").fit(X, y, sample_weight=np.full(400, 1 / 400))
    assert_same_forecast(normalised.predict_dist(X), make("mcd").fit(X, y).predict_dist(X))
