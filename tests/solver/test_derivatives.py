"""Every derivative against finite differences."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from skmvgam._distributions.core.scales import ModifiedCholesky
from skmvgam._solver.families.base import Family, outer_product
from skmvgam._solver.families.censored import Censored
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._solver.joint_likelihood import JointLikelihood
from skmvgam._solver.least_squares import LeastSquares
from skmvgam._solver.likelihood import Likelihood
from skmvgam._solver.smoothing import MarginalLikelihood
from skmvgam.inspection._jacobian import output_jacobian
from tests.discovery import subclasses

N = 30
FAMILIES = {cls.__name__: cls() for cls in subclasses(Family)}
FAMILIES |= {
    f"{n} with a floor": replace(f, floor=0.01) for n, f in FAMILIES.items() if hasattr(f, "floor")
}
FAMILIES["Gaussian in log scale"] = Gaussian(0.01, power=1)


@dataclass
class Dense:
    matrix: np.ndarray

    @property
    def size(self):
        return len(self.matrix)

    def block(self, rows):
        return self.matrix[:, rows]


def finite_differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    )


def objective_for(name, rng):
    def designs(count):
        return [Dense(rng.normal(size=(2, N))) for _ in range(count)]

    weights, y = rng.uniform(0.5, 2, N), rng.normal(size=(3, N))
    if name.startswith("joint"):
        observed = np.logical_and.accumulate(rng.uniform(size=(3, N)) < 0.9)
        objective = JointLikelihood(y, observed, designs(9), [0.1] * 9, weights, np.full(3, 0.01))
        objective.df = 5.0 if name == "joint t" else None
        return objective, 18
    if name == "least squares":
        x = rng.normal(size=(4, N))
        return LeastSquares(x @ x.T, x @ y[0], y[0] @ y[0], rng.normal(size=4), N), 4
    family = FAMILIES[name]
    q = family.n_predictors
    y = family.simulate(np.zeros((q, N)), rng)
    return Likelihood(family, y, designs(q), 0.1 * rng.normal(size=(q, N)), weights), 2 * q


@pytest.mark.parametrize("name", [*FAMILIES, "joint", "joint t", "least squares"])
def test_gradient_and_hessian(name):
    rng = np.random.default_rng(0)
    objective, size = objective_for(name, rng)
    coef = 0.15 * rng.normal(size=size)
    exact, expected = objective.expand(coef, False), objective.expand(coef, True)
    assert exact.value == pytest.approx(objective.value(coef), rel=1e-12)
    np.testing.assert_allclose(
        exact.gradient, finite_differences(objective.value, coef), 1e-6, 1e-6
    )
    curvature = -finite_differences(lambda at: objective.expand(at, False).gradient, coef)
    np.testing.assert_allclose(exact.hessian, curvature, 1e-6, 1e-6)
    np.testing.assert_allclose(expected.gradient, exact.gradient)
    np.testing.assert_allclose(objective.slope(coef)[1], exact.gradient)
    assert np.linalg.eigvalsh(expected.hessian).min() > 0


@pytest.mark.parametrize("cls", subclasses(Family))
def test_scores_average_zero_and_expected_curvature_is_the_mean_of_the_observed(cls):
    family, rng, n = cls(), np.random.default_rng(0), 2_000_000
    eta = np.tile(np.linspace(-0.1, 0.2, family.n_predictors)[:, None], n)
    y = family.simulate(eta, rng)
    exact, expected = family.derivatives(y, eta, False), family.derivatives(y, eta, True).curvature
    np.testing.assert_allclose(np.mean(exact.gradient, axis=1), 0, atol=0.003)
    observed = exact.curvature
    if cls is Censored:  # it gives a definite stand-in, so check the information identity instead
        expected = outer_product(exact.gradient)
    for pair, values in observed.items():
        assert values.mean() == pytest.approx(np.mean(expected.get(pair, 0)), abs=0.006)


@pytest.mark.parametrize("n_profiled", [None, N])
def test_marginal_likelihood_with_overlapping_penalties(n_profiled):
    rng = np.random.default_rng(1)
    expansion = objective_for("least squares", rng)[0].expand(np.ones(4), False)
    criterion = MarginalLikelihood(expansion, np.array([[0, 1, 2, 0], [0, 0, 1, 3.0]]), n_profiled)

    def gradient(at):
        slopes = criterion.slopes(criterion.at(at))
        return (slopes.allowed - slopes.used) / 2

    point = np.array([1.0, 2.0])
    numeric = finite_differences(lambda at: criterion.at(at).criterion, point)
    np.testing.assert_allclose(gradient(point), numeric, rtol=1e-6)
    hessian = criterion.slopes(criterion.at(point)).hessian
    np.testing.assert_allclose(hessian, -finite_differences(gradient, point), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "a", "b"),
    [("std", 2, 2), ("var", 3, 3), ("cov", 1, 3), ("corr", 3, 0), ("corr", 1, 2)],
)
def test_jacobians_of_the_covariance(kind, a, b):
    rng, below = np.random.default_rng(2), np.tril_indices(4, -1)
    point = 0.5 * rng.normal(size=10)
    scale = ModifiedCholesky(
        point[None, :4],
        np.eye(4),
        np.transpose(below),
        point[None, 4:],
        np.arange(4),
        np.ones((1, 4)),
    )

    def output(at):
        cov = replace(scale, log_variance=at[None, :4], varying_t=at[None, 4:]).matrices(1)[0]
        outputs = {"std": cov[a, a] ** 0.5, "corr": cov[a, b] / np.sqrt(cov[a, a] * cov[b, b])}
        return outputs.get(kind, cov[a, b])

    jacobian = output_jacobian(scale, kind, a, b)[0]
    exact = np.concatenate([jacobian.diagonal(), jacobian[below]])
    np.testing.assert_allclose(exact, finite_differences(output, point), atol=1e-8)
