"""What the solver needs from a model, and what a model needs from a design."""

from dataclasses import dataclass
from typing import Protocol

from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Expansion:
    """The second-order Taylor expansion of a log-likelihood around ``coef``."""

    coef: Array
    value: float
    gradient: Array
    #: The Hessian of minus the log-likelihood, which is positive definite at a maximum.
    hessian: Array


class Objective(Protocol):
    """A log-likelihood as a function of the coefficients."""

    @property
    def n_rows(self) -> float:
        """The total weight of the rows."""

    @property
    def n_profiled(self) -> float | None:
        """For least squares, the number of rows from which the variance is profiled out.

        ``value`` is then minus half the residual sum of squares. None for a true log-likelihood.
        """

    def value(self, coef: Array) -> float:
        """Return the log-likelihood."""

    def slope(self, coef: Array) -> tuple[float, Array]:
        """Return the value and the gradient, without the cost of the Hessian."""

    def expand(self, coef: Array, expected: bool) -> Expansion:
        """Return the expansion at ``coef``, with the expected or the observed Hessian."""


class Design(Protocol):
    """A model matrix that is produced a block of rows at a time."""

    #: The number of coefficients.
    size: int

    def block(self, rows: slice) -> Array:
        """Return the transposed model matrix of these rows, ``(size, rows)``. Do not modify it."""
        ...
