"""What a linear predictor can stand for. Behaviour follows from a role, never from a name."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from skmvgam._utils.arrays import MAX_EXPONENT, Array
from skmvgam._utils.schema import require, stored


class Role(Enum):
    """What a parameter does to a forecast, which decides how it is fitted and reported.

    Attributes
    ----------
    MEAN
        The mean, which the first stage fits.
    LOCATION
        A margin's shift from that mean.
    SPREAD
        A scale. Its predictor is a logarithm, and its inverse link gives the scale in the
        response's units.
    SHAPE
        A shape, such as a skewness. Where rows are few, its predictor is drawn towards zero.
    TAIL
        A parameter that is fitted to the far rows alone, so the others do not count as dropped.
    DEPENDENCE
        An element of the Cholesky factor T.

    Examples
    --------
    >>> from skmvgam.extend import Role
    >>> Role.LOCATION.is_level, Role.SPREAD.is_level
    (True, False)
    """

    MEAN = auto()
    LOCATION = auto()
    SPREAD = auto()
    SHAPE = auto()
    TAIL = auto()
    DEPENDENCE = auto()

    @property
    def is_level(self) -> bool:
        """Whether it is a mean or a location. Only those continue beyond the training range."""
        return self in (Role.MEAN, Role.LOCATION)


def identity(eta: Array) -> Array:
    """The inverse link of a parameter that is its own predictor."""
    return eta


def exp(eta: Array) -> Array:
    """The inverse link of a positive parameter. It neither overflows nor reaches zero."""
    return np.exp(np.clip(eta, -MAX_EXPONENT, MAX_EXPONENT))


def _root_of_exp(eta: Array) -> Array:
    """Return the standard deviation that a log variance stands for."""
    return exp(eta / 2)


_DECLARED: dict[str, "Parameter"] = {}


def _named(name: str) -> "Parameter":
    """Return the declared parameter that a stored file or a pickle names."""
    require(name in _DECLARED, f"there is no parameter {name!r}")
    return _DECLARED[name]


@stored("Parameter", only=["name"], build=_named)
@dataclass(frozen=True, eq=False)
class Parameter:
    """A quantity that has an additive model. Make one with `declare`.

    Two parameters are equal if their names are. A stored model keeps only the name, so the
    parameter must be declared before the model is loaded.

    Attributes
    ----------
    name : str
        Its name in summaries, and for ``parameter=``.
    role : Role
        What it does to a forecast.
    inverse_link : callable
        Takes an array of the predictor's values to the parameter's values, of the same shape.
    label : str
        The label of its predictor, on a plot's axis.
    argument : str or None
        The estimator's argument that holds its formula. With None, it is a constant.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import SCALE
    >>> SCALE.name, SCALE.label, SCALE.argument
    ('scale', 'log scale', 'scale')
    >>> SCALE.inverse_link(np.zeros(2))
    array([1., 1.])
    """

    name: str
    role: Role
    inverse_link: Callable[[Array], Array]
    label: str
    argument: str | None

    @property
    def is_plain_number(self) -> bool:
        """Whether it is a shape or a tail parameter that has no formula.

        Such a number is reported on its own scale, and no test of zero applies to it.
        """
        is_shape_or_tail = self.role in (Role.SHAPE, Role.TAIL)
        return is_shape_or_tail and self.argument is None

    # A copy is the same parameter, however it was made. Its name is all that need be kept.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameter) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return declare, astuple(self)

    def __repr__(self) -> str:
        return self.name


def declare(
    name: str,
    role: Role,
    inverse_link: Callable[[Array], Array] = identity,
    label: str | None = None,
    argument: str | None = None,
) -> Parameter:
    """Return the one parameter of this name, and register it if it is new.

    Margins may share a parameter, by declaring it with the same arguments.

    Parameters
    ----------
    name : str
        Its name in summaries, in stored models, and for ``parameter=``.
    role : Role
        What it does to a forecast.
    inverse_link : callable, default=identity
        Takes an array of the predictor's values to the parameter's values, of the same shape.
        Define it at the top level of a module, so that it can be pickled.
    label : str, default=None
        The label of its predictor, on a plot's axis. By default it is the name.
    argument : str, default=None
        The estimator's argument that holds its formula, such as ``"skew"``. By default the
        parameter is a constant.

    Returns
    -------
    parameter : Parameter
        The same object, whenever this name is declared.

    Raises
    ------
    ValueError
        If the name is already declared with other arguments.

    Examples
    --------
    >>> from skmvgam.extend import LOCATION, Role, declare
    >>> declare("location", Role.LOCATION, argument="location") is LOCATION
    True
    >>> declare("location", Role.SHAPE)
    Traceback (most recent call last):
        ...
    ValueError: The parameter 'location' is already declared, with another meaning.
    """
    new = Parameter(name, role, inverse_link, label or name, argument)
    declared = _DECLARED.setdefault(name, new)
    if astuple(declared) != astuple(new):
        raise ValueError(f"The parameter {name!r} is already declared, with another meaning.")
    return declared


MEAN = declare("mean", Role.MEAN)
VARIANCE = declare("variance", Role.SPREAD, _root_of_exp, label="log D²")
DEPENDENCE = declare("dependence", Role.DEPENDENCE, label="T")
