"""What a margin must provide, and what it is given to fit itself with."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Protocol, Self

from skmvgam._distributions.core.maps import IncreasingMap
from skmvgam._model.parameters import Parameter
from skmvgam._solver.families.base import Family
from skmvgam._utils.arrays import Array

#: Each parameter in each row, on its own scale: ``(n, 1)``, or ``(1, 1)`` for a constant.
Values = Mapping[Parameter, Array]
#: The predictors of a family, in its order, each with the constant that it starts from.
Starts = Mapping[Parameter, float]

#: The choices of ``marginal``.
MARGINS: dict[str, type["Margin"]] = {}


class Fitter(Protocol):
    """One response's training rows, and the solver. It knows the formulas; a margin does not."""

    response: str
    y: Array  # (n,), on the warped scale if there is one
    mean: Array  # (n,), from the first stage: an offset to the location
    weights: Array
    floor: float  # see `Gaussian`
    limits: tuple[Array, Array]  # the bounds on that scale, which may be infinite
    sides: Array  # -1 and +1 for the outcomes on them, which every fit takes as censored

    def fit(
        self,
        family: Family,
        y: Array,
        starts: Starts,
        rows: Array | None = None,
        constant: bool = False,
        sign: int = 1,
    ) -> Values:
        """Fit a family to its ``y``, ``(columns, n)``, and return the values in every row.

        ``rows`` flags the rows to fit to. With ``constant``, the formulas are set aside.
        ``sign`` is -1 if ``y`` falls as the response rises.
        """

    def start_from(self, family: Family, y: Array, starts: Starts) -> None:
        """Let later fits start from a rough fit of a simpler family, unless they start warm."""

    def n_unpenalised(self, parameters: Iterable[Parameter]) -> int:
        """How many of these parameters' coefficients have only the data to determine them."""

    def varies(self, parameters: Iterable[Parameter]) -> bool:
        """Whether any of these parameters has more than a constant in its formula."""

    def note(self, text: str) -> None:
        """Tell the user something about the last fit."""


@dataclass(frozen=True)
class Margin(ABC):
    """An increasing map from a latent variable to one response, and how to estimate it.

    A subclass with a ``name`` is a choice of ``marginal``. Its dataclass fields are set from the
    estimator's arguments of the same names.
    """

    name: ClassVar[str] = ""
    #: Whether the map only adds the first stage's mean, which then is the forecast's mean.
    keeps_mean: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if vars(cls).get("name"):
            MARGINS[cls.name] = cls

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        return cls(
            **{field.name: arguments.get(field.name, field.default) for field in fields(cls)}
        )

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that get an additive model."""

    @abstractmethod
    def map(self, values: Values, mean: Array) -> IncreasingMap:
        """The map in each row, given the first stage's mean ``(n, 1)``."""

    @abstractmethod
    def fit(self, fitter: Fitter) -> "Margin":
        """Fit the parameters. Returns this margin, or a simpler one that the data can support."""
