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
    """One response's training rows and the solver, as `Margin.fit` is given them.

    The estimator makes the fitter, so there is nothing to subclass. The fitter knows the formulas
    and keeps the fits. A margin only says which family to fit to which values.

    Attributes
    ----------
    response : str
        The name of the response.
    y : ndarray of shape (n,)
        The outcomes, on the warped scale if there is one. None is missing.
    mean : ndarray of shape (n,)
        The first stage's mean, which is an offset to the location.
    weights : ndarray of shape (n,)
        The rows' weights, all positive.
    floor : float
        A tiny variance for a family to add to each squared error. It bounds the likelihood where
        errors are exactly zero.
    limits : tuple of two ndarrays of shape (n,)
        The lower and upper bounds on the scale of ``y``. They may be infinite.
    sides : ndarray of shape (n,)
        -1 for an outcome on its lower bound, +1 on its upper bound, and otherwise 0. Every fit
        takes the outcomes on a bound as censored, for which the family needs its tail methods.

    Examples
    --------
    A margin's ``fit`` would call this for a family whose predictors are a location and a log scale.

    >>> from skmvgam.extend import Fitter, residual_moments
    >>> def fit_to_residuals(fitter: Fitter, family):
    ...     residuals = fitter.y - fitter.mean
    ...     starts = residual_moments(fitter)
    ...     return fitter.fit(family, residuals[None], starts)
    """

    response: str
    y: Array
    mean: Array
    weights: Array
    floor: float
    limits: tuple[Array, Array]
    sides: Array

    def fit(
        self,
        family: Family,
        y: Array,
        starts: Starts,
        rows: Array | None = None,
        constant: bool = False,
        sign: int = 1,
    ) -> Values:
        """Fit an additive model for each predictor of a family, and keep the fit.

        Parameters
        ----------
        family : Family
            The log density to maximise.
        y : ndarray of shape (n_columns, n)
            The family's data, which is usually the residuals as one column.
        starts : dict of Parameter to float
            The family's predictors, in its order, each with the constant that it starts from.
        rows : ndarray of bool of shape (n,), default=None
            Flags the rows to fit to. By default they all are.
        constant : bool, default=False
            Whether to set the formulas aside, and fit constants.
        sign : {1, -1}, default=1
            -1 if ``y`` falls as the response rises, which swaps the sides of censoring.

        Returns
        -------
        values : dict of Parameter to ndarray
            Each parameter fitted so far, on its own scale and in every row: ``(n, 1)``, or
            ``(1, 1)`` for a constant.
        """

    def start_from(self, family: Family, y: Array, starts: Starts) -> None:
        """Let later fits start from a rough fit of a simpler family, unless they start warm.

        The arguments are as for `fit`.
        """

    def n_unpenalised(self, parameters: Iterable[Parameter]) -> int:
        """Count these parameters' coefficients that have only the data to determine them."""

    def varies(self, parameters: Iterable[Parameter]) -> bool:
        """Tell whether any of these parameters has more than a constant in its formula."""

    def note(self, text: str) -> None:
        """Tell the user something about the last fit."""


@dataclass(frozen=True)
class Margin(ABC):
    """An increasing map from a latent variable to one response, and how to estimate it.

    In a copula the latent variable is standard normal. A subclass must provide `parameters`, `map`
    and `fit`. If it also sets ``name``, it becomes a choice of ``marginal``.

    A margin is immutable and holds no estimates, since the fitter keeps those. If a subclass is a
    frozen dataclass, its fields are set from the estimator's arguments of the same names. To save
    a model that uses it, decorate it with ``stored``.

    Attributes
    ----------
    name : str
        The value of ``marginal`` that chooses this class. With none, it is not registered.
    keeps_mean : bool
        Whether the map only adds the first stage's mean, which then is the forecast's mean. It is
        False for every margin of a copula.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import LOCATION, SCALE, Gaussian, Margin, location_and_scale
    >>> from skmvgam.extend import residual_moments
    >>> class MyNormal(Margin):
    ...     parameters = (LOCATION, SCALE)
    ...
    ...     def map(self, values, mean):
    ...         return location_and_scale(values, mean)
    ...
    ...     def fit(self, fitter):
    ...         family = Gaussian(fitter.floor, power=1)
    ...         residuals = fitter.y - fitter.mean
    ...         fitter.fit(family, residuals[None], residual_moments(fitter))
    ...         return self
    >>> values = {LOCATION: np.zeros((1, 1)), SCALE: np.full((1, 1), 2.0)}
    >>> to_response = MyNormal().map(values, mean=np.array([[10.0]]))
    >>> to_response(np.array([[-1.0, 0.0, 1.0]]))
    array([[ 8., 10., 12.]])
    """

    name: ClassVar[str] = ""
    keeps_mean: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # An inherited name would displace the parent class.
        if vars(cls).get("name"):
            MARGINS[cls.name] = cls

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Return a margin whose fields are the estimator's arguments of the same names."""
        options = {}
        for field in fields(cls):
            options[field.name] = arguments.get(field.name, field.default)
        return cls(**options)

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that get an additive model. A class attribute will do."""

    @abstractmethod
    def map(self, values: Values, mean: Array) -> IncreasingMap:
        """Return the map from the latent variable to the response, in each row.

        Parameters
        ----------
        values : dict of Parameter to ndarray
            Each of `parameters` on its own scale: ``(n, 1)``, or ``(1, 1)`` for a constant.
        mean : ndarray of shape (n, 1)
            The first stage's mean.

        Returns
        -------
        map : IncreasingMap
            Takes latent values ``(n, n_points)`` to the response, warped if it has a warp.
        """

    @abstractmethod
    def fit(self, fitter: Fitter) -> "Margin":
        """Fit the parameters, by one or more calls of ``fitter.fit``.

        Parameters
        ----------
        fitter : Fitter
            The training rows of one response, and the solver.

        Returns
        -------
        margin : Margin
            This margin, or a simpler one that the data can support. Each of its `parameters` must
            have been fitted exactly once.
        """
