"""What the solver needs from a model, and what a model needs from a design."""

from dataclasses import dataclass
from typing import Protocol

from skmvgam._utils.arrays import Array


@dataclass(frozen=True)
class Expansion:
    """A log-likelihood to second order around ``coef``."""

    coef: Array
    value: float
    gradient: Array
    hessian: Array  # of minus the log-likelihood


class Objective(Protocol):
    """A log-likelihood as a function of the coefficients."""

    @property
    def n_rows(self) -> float:
        """The total weight."""

    @property
    def n_profiled(self) -> float | None:
        """For least squares, the number of rows from which the variance is profiled out.

        ``value`` is then minus half the residual sum of squares. None for a true log-likelihood.
        """

    def value(self, coef: Array) -> float: ...

    def slope(self, coef: Array) -> tuple[float, Array]:
        """The value and the gradient, without the cost of the Hessian."""

    def expand(self, coef: Array, expected: bool) -> Expansion: ...


class Design(Protocol):
    """A model matrix that is produced a block of rows at a time."""

    size: int  # the number of coefficients

    def block(self, rows: slice) -> Array:
        """The transposed model matrix of these rows, ``(size, rows)``. Not to be modified."""
        ...
