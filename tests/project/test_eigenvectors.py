"""No result depends on which eigenvectors or singular vectors LAPACK happens to return.

Their signs are arbitrary, and so are their directions within a space of equal values. Each BLAS
kernel makes its own choice. Here every decomposition is made to return another valid one.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from scipy.stats import ortho_group

import skmvgam
from skmvgam import inspection
from tests.data import make, simulate, stream
from tests.releases.record import models, numbers_of
from tests.stored_models import behaviour

#: Values this close, as a share of the largest, are equal but for rounding.
TIED = 1e-13
FILES = sorted((Path(__file__).parents[1] / "stored_models").glob("format2/*.skmvgam"))
RNG = np.random.default_rng(0)


def mixing(values):
    """A random orthogonal matrix that mixes only the vectors whose values are tied."""
    if values.ndim > 1:
        return np.reshape([mixing(each) for each in values], (*values.shape, values.shape[-1]))
    matrix = np.diag(RNG.choice([-1.0, 1.0], len(values)))
    apart = np.abs(np.diff(values)) > TIED * np.abs(values).max(initial=0)
    for tied in np.split(np.arange(len(values)), np.flatnonzero(apart) + 1):
        if len(tied) > 1:
            matrix[np.ix_(tied, tied)] = ortho_group.rvs(len(tied), random_state=RNG)
    return matrix


def other_eigenvectors(original):
    def decompose(*args, **kwargs):
        values, vectors = original(*args, **kwargs)
        return values, vectors @ mixing(values)

    return decompose


def other_singular_vectors(original):
    def decompose(*args, **kwargs):
        if not kwargs.get("compute_uv", True):
            return original(*args, **kwargs)
        left, values, right = original(*args, **kwargs)
        rank, shared = values.shape[-1], mixing(values)
        for vectors in (left, right.swapaxes(-1, -2)):
            vectors[..., :rank] = vectors[..., :rank] @ shared
            vectors[..., rank:] = vectors[..., rank:] @ mixing(np.zeros(vectors.shape[-1] - rank))
        return left, values, right

    return decompose


def other_null_space(original):
    def decompose(*args, **kwargs):
        vectors = original(*args, **kwargs)
        return vectors @ mixing(np.zeros(vectors.shape[1]))

    return decompose


def scramble(monkeypatch):
    """Replace each decomposition wherever the package can reach it."""
    ours = [module for name, module in sys.modules.items() if name.startswith("skmvgam")]
    for home, name, other in [
        (np.linalg, "eigh", other_eigenvectors),
        (scipy.linalg, "eigh", other_eigenvectors),
        (scipy.sparse.linalg, "eigsh", other_eigenvectors),
        (np.linalg, "svd", other_singular_vectors),
        (scipy.linalg, "svd", other_singular_vectors),
        (scipy.linalg, "null_space", other_null_space),
    ]:
        original = getattr(home, name)
        users = [module for module in ours if getattr(module, name, None) is original]
        for module in [*users, *([home] if home is np.linalg else [])]:
            monkeypatch.setattr(module, name, other(original))


def assert_unmoved(monkeypatch, compute, tolerance=1e-6):
    expected = compute()
    scramble(monkeypatch)
    for name, values in compute().items():
        np.testing.assert_allclose(values, expected[name], tolerance, tolerance, err_msg=name)


def bands_of(model, X):
    outputs = [("mean", "a"), ("std", "b"), ("corr", "a", "b"), ("quantile", "c", 0.9)]
    outputs = outputs[:1] if isinstance(model, skmvgam.Forecaster) else outputs
    return {str(o): inspection.ale(model, X, "z", o, bins=3, n_draws=4) for o in outputs}


def test_the_scrambled_decompositions_are_other_ones_and_still_right(monkeypatch):
    matrix = np.diag([1.0, 2.0, 2.0, 3.0])
    scramble(monkeypatch)
    values, vectors = np.linalg.eigh(matrix)
    left, singular, right = np.linalg.svd(matrix)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-12)
    np.testing.assert_allclose(left * singular @ right, matrix, atol=1e-12)
    assert np.count_nonzero(vectors) == np.count_nonzero(left) == 6


MORE = {
    "random curves": make("mean", "s(x, g, bs='fs', k=5) + s(z, noise, bs='ts', k=8)"),
    "surfaces": make("copula", "te(x, z, bs='tp', k=4)", "s(x, z, k=8)", marginal="gaussian"),
    "null spaces": make("copula", spread="s(z, bs='tp', m=3, k=6) + s(x, bs='cc', period=1, k=7)"),
}


@pytest.mark.parametrize("name", [*models(), *MORE])
def test_a_fit_its_seeded_draws_and_its_bands_do_not_move(name, monkeypatch):
    X, y = simulate(904, df=8)
    X = X.drop(columns="g") if name == "foreign mean" else X

    def compute():
        model = (models() | MORE)[name].fit(X[:900], y[:900])
        dist = model.predict_dist(X[900:])
        found = numbers_of(dist, y[900:]) | bands_of(model, X[:100])
        summary = model.summary()
        found["terms"] = summary.terms.select_dtypes(float)
        found["coefficients"] = summary.coefficients.select_dtypes(float)
        return found | {"sample": dist.sample(2, random_state=0)}

    assert_unmoved(monkeypatch, compute)


@pytest.mark.parametrize("side", [6, 15], ids=["dense", "Lanczos"])
@pytest.mark.parametrize("k", range(8, 14))
def test_a_surface_on_a_square_grid_does_not_move(side, k, monkeypatch):
    """The grid's symmetry ties eigenvalues in pairs, and some ``k`` cuts through a pair."""
    X = np.tile(np.indices((side, side)).reshape(2, -1).T, (3, 1)) / side
    y = np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1]) + RNG.normal(size=len(X)) / 10
    model = skmvgam.MeanGAMRegressor(f"s(x0, x1, bs='ts', k={k})")

    def compute():
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # k is small
            return {"mean": model.fit(X, y).predict(X)}

    assert_unmoved(monkeypatch, compute)


@pytest.mark.parametrize("file", [f for f in FILES if f.stem != "along_time"], ids=lambda f: f.stem)
def test_a_stored_models_simulated_bands_do_not_move(file, monkeypatch):
    assert_unmoved(monkeypatch, lambda: bands_of(skmvgam.load(file), behaviour.X[:100]))


def test_paths_do_not_move(monkeypatch):
    X, y = stream(1500, persistence=0.8)
    dist = skmvgam.MCDCovarianceRegressor("s(x)", variance="x").fit(X, y).predict_dist(X)

    def compute():
        paths = skmvgam.TemporalCopula().fit(dist, y).link(dist[:24])
        return {
            "sample": paths.sample(2, random_state=0),
            "peak": paths.reduce("max").quantile(0.9),
            "logpdf": paths.logpdf(y[:24]),
        }

    assert_unmoved(monkeypatch, compute)
