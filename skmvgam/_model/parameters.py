"""What a linear predictor can stand for. Behaviour follows from a role, never from a name."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from skmvgam._utils.arrays import MAX_EXPONENT, Array
from skmvgam._utils.schema import require, stored


class Role(Enum):
    """What a parameter does to a forecast."""

    MEAN = auto()  # the first stage
    LOCATION = auto()  # a margin's shift from the mean
    SPREAD = auto()  # a logarithm, whose inverse link gives a scale in the response's units
    SHAPE = auto()
    TAIL = auto()  # fitted to the far rows alone, so the others do not count as dropped
    DEPENDENCE = auto()

    @property
    def is_level(self) -> bool:
        """Whether it is in the response's units. Only those continue beyond the training range."""
        return self in (Role.MEAN, Role.LOCATION)


def identity(eta: Array) -> Array:
    return eta


def exp(eta: Array) -> Array:
    return np.exp(np.clip(eta, -MAX_EXPONENT, MAX_EXPONENT))


def _root_of_exp(eta: Array) -> Array:
    return exp(eta / 2)


_DECLARED: dict[str, "Parameter"] = {}


def _named(name: str) -> "Parameter":
    require(name in _DECLARED, f"there is no parameter {name!r}")
    return _DECLARED[name]


@stored("Parameter", only=["name"], build=_named)
@dataclass(frozen=True, eq=False)
class Parameter:
    """A quantity that has an additive model. Make one with `declare`."""

    name: str  # in summaries, and for ``parameter=``
    role: Role
    inverse_link: Callable[[Array], Array]
    label: str  # of its predictor, on a plot's axis
    argument: str | None  # the estimator's argument that holds its formula; None for a constant

    @property
    def is_plain_number(self) -> bool:
        """A shape with no formula is reported on its own scale. No test of zero applies to it."""
        return self.role in (Role.SHAPE, Role.TAIL) and self.argument is None

    # A copy is the same parameter, however it was made. Its name is all that need be kept.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameter) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return declare, astuple(self)

    def __getstate__(self) -> dict[str, str]:
        return {"name": self.name}

    def __setstate__(self, state: dict[str, str]) -> None:
        vars(self).update(vars(_named(state["name"])))

    def __repr__(self) -> str:
        return self.name


def declare(
    name: str,
    role: Role,
    inverse_link: Callable[[Array], Array] = identity,
    label: str | None = None,
    argument: str | None = None,
) -> Parameter:
    """The one parameter of this name, which margins may share."""
    new = Parameter(name, role, inverse_link, label or name, argument)
    if astuple(_DECLARED.setdefault(name, new)) != astuple(new):
        raise ValueError(f"The parameter {name!r} is already declared, with another meaning.")
    return _DECLARED[name]


MEAN = declare("mean", Role.MEAN)
VARIANCE = declare("variance", Role.SPREAD, _root_of_exp, "log D²")
DEPENDENCE = declare("dependence", Role.DEPENDENCE, label="T")
