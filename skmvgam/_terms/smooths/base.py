"""What a smooth must provide, and what it is given to bind itself with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skmvgam._input.table import Table
from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.bases.base import Basis, SplineBasis
from skmvgam._terms.bases.ranges import training_range
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.splines.penalties import Roughness, diagonalise
from skmvgam._utils.arrays import Array

MAX_K = 1000
#: The choices of ``bs``.
SMOOTHS: dict[str, type["Smooth"]] = {}


class OptionError(Exception):
    """A smooth cannot be made as written. The parser points at the option."""

    def __init__(self, option: str, problem: str, advice: str = "") -> None:
        super().__init__(problem)
        self.option, self.advice = option, advice


def check_whole(option: str, value: Any, low: int, high: int) -> None:
    if not isinstance(value, int) or not low <= value <= high:
        raise OptionError(
            option, f"{option} must be a whole number within the limit {low} to {high}"
        )


@dataclass(frozen=True)
class Site:
    """Where a smooth is bound: its variables, on the training rows."""

    label: str  # of the whole term
    variables: tuple[Variable, ...]
    is_factor: tuple[bool, ...]  # for each variable, by its column's type or by ``C()``
    table: Table
    for_spread: bool  # the predictor is not a mean or a location
    centred: bool  # whether other terms supply the constant
    in_tensor: bool
    notes: list[str]  # for the user; a smooth appends to them

    def intervals(self) -> tuple[Interval, ...]:
        """The range of each variable, all of which are numeric. It may raise `Dropped`."""
        return tuple(
            training_range(v, self.table, self.for_spread).varying() for v in self.variables
        )

    def only(self, i: int) -> "Site":
        """The site of one of the variables."""
        return replace(
            self, variables=self.variables[i : i + 1], is_factor=self.is_factor[i : i + 1]
        )


class Penalised(NamedTuple):
    """The row-wise product of some bases, and the diagonals of its penalties."""

    bases: tuple[Basis, ...]
    penalties: Array  # (penalties, product of the sizes)


@dataclass(frozen=True)
class Smooth(ABC):
    """A choice of ``bs``, with its options.

    A subclass with a ``name`` can be used in formulas. Its dataclass fields are its options, and
    it checks them in ``__post_init__``.
    """

    name: ClassVar[str] = ""
    #: How many variables it takes.
    arity: ClassVar[range] = range(1, 2)
    #: Whether it is a random effect: it takes factors, and is never centred.
    is_random: ClassVar[bool] = False
    #: Whether it can be a direction of ``te`` or ``ti``.
    tensor_ready: ClassVar[bool] = False

    n_variables: int = 1

    def __init_subclass__(cls) -> None:
        if vars(cls).get("name"):
            SMOOTHS[cls.name] = cls

    @classmethod
    def options(cls) -> list[str]:
        return [each.name for each in fields(cls)[1:]]

    @property
    def dimension(self) -> int:
        """How many functions it has at least, if the data support them, before any centring."""
        return 1

    @abstractmethod
    def bind(self, site: Site) -> Penalised:
        """Fix its functions. It may raise `Dropped`."""


class Spline(NamedTuple):
    """Functions that span the constant, and how wiggly a combination of them is."""

    basis: SplineBasis
    roughness: Roughness


@dataclass(frozen=True)
class SplineSmooth(Smooth):
    """A smooth of numbers. It only builds a `Spline`, and centring is done here for all."""

    k: int | None = None

    def __post_init__(self) -> None:
        check_whole("k", self.dimension, self.min_k, MAX_K)

    @property
    @abstractmethod
    def min_k(self) -> int: ...

    @property
    def default_k(self) -> int:
        return 10

    @property
    def dimension(self) -> int:
        return self.default_k if self.k is None else self.k

    @abstractmethod
    def build(self, site: Site) -> Spline: ...

    def bind(self, site: Site) -> Penalised:
        basis, roughness = self.build(site)
        if site.in_tensor and not roughness.interpolates:
            basis, roughness = _in_function_values(basis, roughness)
        rotation, penalties = diagonalise(
            roughness, basis.means(site.table) if site.centred else None
        )
        return Penalised((basis.combine(rotation),), penalties)


def _in_function_values(basis: SplineBasis, roughness: Roughness) -> Spline:
    """Reparametrise by the values at even points, as a direction of a tensor product needs."""
    (axis,) = basis.axes
    to_coefficients = np.linalg.inv(basis.evaluate(axis.grid(basis.size)[0], hold_edges=False).T)
    rotated = replace(roughness, root=roughness.root @ to_coefficients, constant=None)
    return Spline(basis.combine(to_coefficients), rotated)
