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
from skmvgam._model.covariance.joint_fit import JointProblem
from skmvgam._model.covariance.student_sweeps import StudentSweeps
from skmvgam._model.margins.base import Margin
from skmvgam._solver.degrees_of_freedom import Distances, fit_degrees_of_freedom
from skmvgam._solver.families.base import LOG_2PI
from skmvgam._solver.families.student import log_generator
from skmvgam._utils.arrays import MAX_EXPONENT, Array
from skmvgam._utils.schema import require, stored

# A change in 1 / df, times the root of the number of rows: a small share of its standard error.
_DF_TOLERANCE = 0.01


@dataclass(frozen=True)
class Dependence(ABC):
    """A centred law whose scale matrix has an additive modified Cholesky decomposition."""

    order: tuple[str, ...]  # of the equations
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
        """Fit the equations. Unless a subclass says otherwise, they are Gaussian and separate."""
        sweep = Sweep(residuals, control)
        return sweep.run(by_equation(formulas, order), previous, "Covariance")[0], cls(order)

    @classmethod
    def score_gaussian_fit(cls, train: Callable[[], Distances], test: Distances) -> Array:
        """The log density of test rows' standardised errors, had the fit been of this kind."""
        return -(test.dimension * LOG_2PI + test.distance) / 2

    def fit_jointly(self, problem: JointProblem) -> tuple[Fit, Self]:
        """Fit the means and the equations again, together."""
        return problem.solve(), self

    def predictor_keys(self) -> list[Key]:
        return [key for j in range(len(self.order)) for key in equation_keys(self.order, j)]

    def cholesky(self, eta: Mapping[Key, Array], names: Sequence[str]) -> ModifiedCholesky:
        """The scale matrix for these values of the predictors, in the order of ``names``."""
        d = len(self.order)
        constant, varying, log_variances = np.eye(d), {}, []
        for j in range(d):
            *elements, log_variance = (eta[key] for key in equation_keys(self.order, j))
            log_variances.append(np.clip(log_variance, -2 * MAX_EXPONENT, 2 * MAX_EXPONENT))
            for k, values in enumerate(elements):
                if len(values) == 1:
                    constant[j, k] = values[0]
                else:
                    varying[j, k] = values
        return ModifiedCholesky(
            log_variance=np.column_stack(np.broadcast_arrays(*log_variances)),
            constant_t=constant,
            varying_at=np.array(list(varying), dtype=int).reshape(-1, 2),
            varying_t=np.column_stack(list(varying.values())) if varying else np.zeros((1, 0)),
            order=np.array([names.index(name) for name in self.order]),
            factors=np.ones((1, d)),
        )

    @abstractmethod
    def latent(self, zeros: Array, scale: ModifiedCholesky) -> Law:
        """The law, whose location ``zeros`` is ``(n, d)``."""

    @property
    def variance_ratio(self) -> float:
        """The covariance over the scale matrix."""
        return 1.0

    def attributes(self) -> dict[str, float]:
        """What it adds to an estimator's public attributes."""
        return {}

    def facts(self, margins: Sequence[Margin]) -> list[str]:
        """What it adds to a summary."""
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
    scores_by_training_rows = has_heavy_tails = True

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
        fits, df = StudentSweeps(residuals, by_equation(formulas, order), control).solve(previous)
        return fits, cls(order, df)

    @classmethod
    def score_gaussian_fit(cls, train: Callable[[], Distances], test: Distances) -> Array:
        """The degrees of freedom, and a factor on the scale matrix, come from the training rows."""
        df, scale = fit_degrees_of_freedom(*train())
        return (
            log_generator(test.distance / scale, test.dimension, df)
            - test.dimension * np.log(scale) / 2
        )

    def fit_jointly(self, problem: JointProblem) -> tuple[Fit, Self]:
        df = self.df
        for _ in range(problem.control.max_iter):
            fit = problem.solve(df)
            distances = problem.distances(fit)
            better = fit_degrees_of_freedom(*distances, rescale=False)[0]
            if abs(1 / better - 1 / df) * np.sqrt(distances.weights.sum()) < _DF_TOLERANCE:
                return fit, replace(self, df=df)
            df = better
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
        return GaussianLaw(zeros, scale.times(scale.diagonal() ** -0.5))

    def facts(self, margins: Sequence[Margin]) -> list[str]:
        kinds = ", ".join(dict.fromkeys(margin.name for margin in margins))
        return [f"{kinds} margins; variance and dependence describe the copula."]
