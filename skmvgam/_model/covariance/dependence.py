"""The joint law of the latent variables: how it is fitted, and what its predictors make."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.scales import ModifiedCholesky
from skmvgam._distributions.core.student import StudentLaw
from skmvgam._model.core.fits import Fit, Formulas, Key, unconverged
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.equations import Sweep, by_equation, equation_keys
from skmvgam._model.covariance.fixed_intercepts import with_new_errors_variance
from skmvgam._model.covariance.joint_fit import JointProblem
from skmvgam._model.covariance.student_sweeps import StudentSweeps
from skmvgam._model.margins.base import Margin
from skmvgam._solver.degrees_of_freedom import Distances, fit_degrees_of_freedom
from skmvgam._solver.families.base import LOG_2PI
from skmvgam._solver.families.student import log_generator
from skmvgam._utils.arrays import MAX_EXPONENT, Array
from skmvgam._utils.schema import require, stored

# A joint fit's degrees of freedom have converged once the change in 1 / df, times the root of the
# number of rows, is below this. That is a small share of its standard error.
_DF_TOLERANCE = 0.01


@dataclass(frozen=True)
class Dependence(ABC):
    """A centred law whose scale matrix has an additive modified Cholesky decomposition."""

    #: The responses, in the order of the equations.
    order: tuple[str, ...]
    #: Whether `score_gaussian_fit` looks at the training rows, which are costly to keep.
    scores_by_training_rows: ClassVar[bool] = False
    #: Whether it expects outliers, which the mean should then resist too.
    has_heavy_tails: ClassVar[bool] = False

    @classmethod
    def fit(
        cls,
        order: tuple[str, ...],
        residuals: Residuals,
        formulas: Formulas,
        control: Control,
        previous: Sequence[Fit],
    ) -> tuple[list[Fit], Self]:
        """Return the fit of each equation, and the fitted dependence.

        Unless a subclass says otherwise, the equations are Gaussian and are fitted separately.
        """
        equations = by_equation(formulas, order)
        sweep = Sweep(residuals, control)
        fitted = sweep.run(equations, previous, label="Covariance")
        return [with_new_errors_variance(fit, residuals.shrunk) for fit in fitted.fits], cls(order)

    @classmethod
    def score_gaussian_fit(cls, train: Callable[[], Distances], test: Distances) -> Array:
        """Return the log density of each test row's standardised errors, under this kind of law.

        The distances come from a Gaussian fit. ``train`` computes those of its training rows.
        """
        return -(test.dimension * LOG_2PI + test.distance) / 2

    def fit_jointly(self, problem: JointProblem) -> tuple[Fit, Self]:
        """Fit the means and the equations again, together."""
        return problem.solve(), self

    def predictor_keys(self) -> list[Key]:
        """Return the keys of all predictors, equation by equation."""
        keys = []
        for j in range(len(self.order)):
            keys += equation_keys(self.order, j)
        return keys

    def cholesky(self, eta: Mapping[Key, Array], names: Sequence[str]) -> ModifiedCholesky:
        """Return the scale matrix for these values of the predictors, in the order of ``names``.

        Each value in ``eta`` is ``(n,)``, or ``(1,)`` for a predictor that is constant.
        """
        d = len(self.order)
        max_log_variance = 2 * MAX_EXPONENT
        log_variances = []
        constant_t = np.eye(d)
        varying = {}
        for j in range(d):
            *element_keys, variance_key = equation_keys(self.order, j)
            log_variance = np.clip(eta[variance_key], -max_log_variance, max_log_variance)
            log_variances.append(log_variance)
            for k, key in enumerate(element_keys):
                element = eta[key]
                if len(element) == 1:
                    constant_t[j, k] = element[0]
                else:
                    varying[j, k] = element

        varying_at = np.array(list(varying), dtype=int).reshape(-1, 2)
        varying_t = np.zeros((1, 0))
        if varying:
            varying_t = np.column_stack(list(varying.values()))

        columns = np.broadcast_arrays(*log_variances)
        positions = [names.index(name) for name in self.order]
        return ModifiedCholesky(
            log_variance=np.column_stack(columns),
            constant_t=constant_t,
            varying_at=varying_at,
            varying_t=varying_t,
            order=np.array(positions),
            factors=np.ones((1, d)),
        )

    @abstractmethod
    def latent(self, zeros: Array, scale: ModifiedCholesky) -> Law:
        """Return the law of the latent variables, whose location ``zeros`` is ``(n, d)``."""

    @property
    def variance_ratio(self) -> float:
        """The factor that turns the scale matrix into the covariance."""
        return 1.0

    def attributes(self) -> dict[str, float]:
        """Return what it adds to an estimator's public attributes."""
        return {}

    def facts(self, margins: Sequence[Margin]) -> list[str]:
        """Return the sentences that it adds to a summary."""
        return []


@stored("GaussianDependence")
class GaussianDependence(Dependence):
    """Gaussian residuals."""

    def latent(self, zeros: Array, scale: ModifiedCholesky) -> Law:
        return GaussianLaw(zeros, scale)


@stored("StudentDependence")
@dataclass(frozen=True)
class StudentDependence(Dependence):
    """Multivariate t residuals."""

    df: float
    scores_by_training_rows = True
    has_heavy_tails = True

    def _check_stored(self) -> None:
        require(self.df > 2, "the degrees of freedom are not above 2")

    @classmethod
    def fit(
        cls,
        order: tuple[str, ...],
        residuals: Residuals,
        formulas: Formulas,
        control: Control,
        previous: Sequence[Fit],
    ) -> tuple[list[Fit], Self]:
        """Return the fit of each equation, and the dependence with its degrees of freedom."""
        equations = by_equation(formulas, order)
        fits, df = StudentSweeps(residuals, equations, control).solve(previous)
        return [with_new_errors_variance(fit, residuals.shrunk) for fit in fits], cls(order, df)

    @classmethod
    def score_gaussian_fit(cls, train: Callable[[], Distances], test: Distances) -> Array:
        """Score the test rows as a t, with degrees of freedom and scale from the training rows."""
        df, scale = fit_degrees_of_freedom(*train())
        standard_log_density = log_generator(test.distance / scale, test.dimension, df)
        half_log_determinant = test.dimension * np.log(scale) / 2
        return standard_log_density - half_log_determinant

    def fit_jointly(self, problem: JointProblem) -> tuple[Fit, Self]:
        """Alternate between all coefficients and the degrees of freedom, and return both fits."""
        df = self.df
        for _ in range(problem.control.max_iter):
            fit = problem.solve(df)
            distances = problem.distances(fit)
            new_df, _scale = fit_degrees_of_freedom(*distances, rescale=False)

            n_rows = distances.weights.sum()
            change = abs(1 / new_df - 1 / df) * np.sqrt(n_rows)
            if change < _DF_TOLERANCE:
                return fit, replace(self, df=df)
            df = new_df
        return unconverged(fit), replace(self, df=df)

    def latent(self, zeros: Array, scale: ModifiedCholesky) -> Law:
        return StudentLaw.of(zeros, scale, self.df)

    @property
    def variance_ratio(self) -> float:
        return self.df / (self.df - 2)

    def attributes(self) -> dict[str, float]:
        return {"df_": self.df}

    def facts(self, margins: Sequence[Margin]) -> list[str]:
        return [f"Student-t with {self.df:.4g} degrees of freedom."]


@stored("CopulaDependence")
class CopulaDependence(Dependence):
    """Standard normal scores: the scale matrix is rescaled to a correlation."""

    def latent(self, zeros: Array, scale: ModifiedCholesky) -> Law:
        correlation = scale.times(scale.diagonal() ** -0.5)
        return GaussianLaw(zeros, correlation)

    def facts(self, margins: Sequence[Margin]) -> list[str]:
        distinct_names = dict.fromkeys(margin.name for margin in margins)
        kinds = ", ".join(distinct_names)
        return [f"{kinds} margins; variance and dependence describe the copula."]
