"""What a smooth must provide, and what it is told about the training data."""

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

#: The largest basis dimension that a formula may ask of one smooth.
MAX_K = 1000
#: The choices of ``bs``. A subclass of `Smooth` that has a name enters itself here.
SMOOTHS: dict[str, type["Smooth"]] = {}


class OptionError(Exception):
    """An option of a smooth has a value that cannot be used.

    Raise it in a smooth's ``__post_init__``. The user then gets a `~skmvgam.FormulaError` that
    points at the option in the formula.

    Parameters
    ----------
    option : str
        The name of the option.
    problem : str
        What is wrong, with no full stop, since the position is added to it.
    advice : str, default=""
        A sentence on what to write instead.

    Attributes
    ----------
    option, advice : str
        As given. The problem is the text of the error.

    Examples
    --------
    >>> from skmvgam.extend import OptionError
    >>> error = OptionError("m", "m must be even", advice="Try m=2.")
    >>> error.option, str(error)
    ('m', 'm must be even')
    """

    def __init__(self, option: str, problem: str, advice: str = "") -> None:
        super().__init__(problem)
        self.option = option
        self.advice = advice


def check_whole(option: str, value: Any, low: int, high: int) -> None:
    """Check that an option of a smooth is a whole number within limits.

    Parameters
    ----------
    option : str
        The name of the option.
    value : object
        Its value, as the formula gave it.
    low, high : int
        The least and the greatest value that are allowed.

    Raises
    ------
    OptionError
        If ``value`` is not an ``int`` from ``low`` to ``high``.

    Examples
    --------
    >>> from skmvgam.extend import OptionError, check_whole
    >>> check_whole("m", 3, low=1, high=4)
    >>> try:
    ...     check_whole("m", 2.5, low=1, high=4)
    ... except OptionError as error:
    ...     print(error)
    m must be a whole number within the limit 1 to 4
    """
    if not isinstance(value, int) or not low <= value <= high:
        problem = f"{option} must be a whole number within the limit {low} to {high}"
        raise OptionError(option, problem)


@dataclass(frozen=True)
class Site:
    """What a smooth is told when it is fitted: its variables, its role, and the training rows.

    `Smooth.bind` and `SplineSmooth.build` are given one. A smooth has no need to make its own.

    Attributes
    ----------
    label : str
        The whole term as a formula would write it, for messages.
    variables : tuple of Variable
        The smooth's variables, without ``by``. A direction of a tensor product has one.
    is_factor : tuple of bool
        Whether each variable is a factor, by its column's type or by ``C()``.
    table : Table
        The ``n`` training rows. ``table.weights`` has their weights, and
        ``interval.per_row(table)`` the values of a numeric variable, both of shape ``(n,)``.
    for_spread : bool
        Whether the predictor is something other than a mean or a location. Its ranges then leave
        out long tails, and its effects keep their edge values beyond them.
    centred : bool
        Whether other terms supply the constant, so that the smooth must leave it out.
    in_tensor : bool
        Whether the smooth is one of several directions of ``te`` or ``ti``.
    notes : list of str
        Sentences for the user, who gets them as warnings. A smooth may append to them.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.extend import LinearBasis, Penalised, Smooth
    >>> class Verbose(Smooth):
    ...     name = "verbose"
    ...
    ...     def bind(self, site):
    ...         (interval,) = site.intervals()
    ...         print(site.label, len(site.table), interval.lower, interval.upper)
    ...         return Penalised((LinearBasis(interval),), np.ones((1, 1)))
    >>> X = np.linspace(-1, 1, 50)[:, None]
    >>> model = MeanGAMRegressor('s(x0, bs="verbose")').fit(X, np.exp(X[:, 0]))
    s(x0, bs="verbose") 50 -1.0 1.0
    """

    label: str
    variables: tuple[Variable, ...]
    is_factor: tuple[bool, ...]
    table: Table
    for_spread: bool
    centred: bool
    in_tensor: bool
    notes: list[str]

    def intervals(self) -> tuple[Interval, ...]:
        """Return the training range of each variable. They must all be numeric.

        If one is constant this raises `Dropped`, and the term is left out with a warning.
        """
        intervals = []
        for variable in self.variables:
            interval = training_range(variable, self.table, self.for_spread)
            intervals.append(interval.varying())
        return tuple(intervals)

    def only(self, i: int) -> "Site":
        """Return the same site with only the variable at position ``i``."""
        kept = slice(i, i + 1)
        return replace(self, variables=self.variables[kept], is_factor=self.is_factor[kept])


class Penalised(NamedTuple):
    """The functions of a smooth and their penalties, as `Smooth.bind` returns them.

    Attributes
    ----------
    bases : tuple of Basis
        The smooth's ``p`` functions are all the products of one function from each basis. The
        index of the last basis varies fastest. Most smooths have a single basis.
    penalties : ndarray of shape (n_penalties, p)
        The diagonal of each penalty matrix: penalty ``u`` of the coefficients ``b`` is
        ``sum(penalties[u] * b ** 2)``. Each gets its own smoothing parameter.

    Examples
    --------
    Five functions, of which the first is not penalised:

    >>> import numpy as np
    >>> from skmvgam.extend import CurveBasis, Interval, Penalised, Variable, b_splines
    >>> basis = CurveBasis(Interval(Variable("x"), 0.0, 10.0), b_splines(5, degree=3))
    >>> penalised = Penalised((basis,), np.array([[0.0, 1.0, 1.0, 1.0, 1.0]]))
    >>> penalised.penalties.shape
    (1, 5)
    """

    bases: tuple[Basis, ...]
    penalties: Array


@dataclass(frozen=True)
class Smooth(ABC):
    """A choice of ``bs`` in a formula, with its options.

    A subclass provides a ``name`` and `bind`, and can be used in formulas as soon as it is
    defined. To give it options, make it a frozen dataclass: each field is an option, and
    ``__post_init__`` checks them and raises `OptionError`.

    Subclass this directly for a smooth that takes factors. For numeric variables, `SplineSmooth`
    and `CurveSmooth` do more of the work.

    Parameters
    ----------
    n_variables : int, default=1
        How many variables the formula gives it. This is not an option.

    Attributes
    ----------
    name : str
        The value of ``bs`` that chooses it. This and the others are set on the class.
    arity : range, default=range(1, 2)
        The numbers of variables that it takes.
    is_random : bool, default=False
        Whether it is a random effect: it takes factors, and is never centred.
    tensor_ready : bool, default=False
        Whether it can be a direction of ``te`` or ``ti``.

    Examples
    --------
    A straight line whose slope is shrunk toward zero:

    >>> import numpy as np
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.extend import LinearBasis, Penalised, Smooth
    >>> class Ridge(Smooth):
    ...     name = "ridge"
    ...
    ...     def bind(self, site):
    ...         (interval,) = site.intervals()
    ...         mean = np.average(interval.per_row(site.table), weights=site.table.weights)
    ...         line = LinearBasis(interval, origin=float(mean))
    ...         return Penalised((line,), np.ones((1, 1)))
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(500, 1))
    >>> y = 2 * X[:, 0] + rng.normal(scale=0.1, size=500)
    >>> MeanGAMRegressor('s(x0, bs="ridge")').fit(X, y).predict([[0.5]]).round(1)
    array([1.])
    """

    name: ClassVar[str] = ""
    arity: ClassVar[range] = range(1, 2)
    is_random: ClassVar[bool] = False
    tensor_ready: ClassVar[bool] = False

    n_variables: int = 1

    def __init_subclass__(cls) -> None:
        # An inherited name does not count, or a subclass would take the place of its parent.
        if vars(cls).get("name"):
            SMOOTHS[cls.name] = cls

    @classmethod
    def options(cls) -> list[str]:
        """Return the names of the options that a formula can give it."""
        return [field.name for field in fields(cls) if field.name != "n_variables"]

    @property
    def dimension(self) -> int:
        """How many functions it has at least, if the data support them, before any centring."""
        return 1

    @abstractmethod
    def bind(self, site: Site) -> Penalised:
        """Fix the smooth's functions and penalties from the training rows.

        Parameters
        ----------
        site : Site
            Its variables and the rows. If ``site.centred``, the functions must not span the
            constant, unless the smooth is a random effect. In a direction of a tensor product
            that is not centred, the first function must be the constant.

        Returns
        -------
        Penalised
            The functions, and their diagonal penalties.

        Raises
        ------
        Dropped
            If the rows cannot support it. The term is then left out with a warning.
        """


class Spline(NamedTuple):
    """The functions of a smooth before centring, and the penalty on a combination of them.

    `SplineSmooth.build` returns one.

    Attributes
    ----------
    basis : SplineBasis
        ``p`` functions, some combination of which is constant.
    roughness : Roughness
        The penalty on their ``p`` coefficients. It need not be diagonal.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import CurveBasis, Interval, Roughness, Spline, Variable, b_splines
    >>> basis = CurveBasis(Interval(Variable("x"), 0.0, 10.0), b_splines(6, degree=3))
    >>> second_differences = np.diff(np.eye(6), n=2, axis=0)
    >>> spline = Spline(basis, Roughness(second_differences, nullity=2))
    >>> spline.basis.size, spline.roughness.root.shape
    (6, (4, 6))
    """

    basis: SplineBasis
    roughness: Roughness


@dataclass(frozen=True)
class SplineSmooth(Smooth):
    """A smooth of numeric variables, which is centred and given diagonal penalties here.

    A subclass provides ``name``, ``min_k`` and `build`, and ``arity`` if it takes several
    variables. If it has a ``__post_init__``, that must call this class's, which checks ``k``.

    Parameters
    ----------
    n_variables : int, default=1
        How many variables the formula gives it.
    k : int, optional
        The basis dimension that the formula asks for. `dimension` fills in the default.

    Attributes
    ----------
    min_k : int
        The least ``k`` that a formula may ask for.
    default_k : int, default=10
        The basis dimension if the formula gives none.

    Examples
    --------
    A broken line, with a penalty on the steps between its values at the knots:

    >>> import numpy as np
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.extend import CurveBasis, Roughness, Spline, SplineSmooth, b_splines
    >>> class BrokenLine(SplineSmooth):
    ...     name = "broken"
    ...     min_k = 3
    ...
    ...     def build(self, site):
    ...         (interval,) = site.intervals()
    ...         basis = CurveBasis(interval, b_splines(self.dimension, degree=1))
    ...         steps = np.diff(np.eye(self.dimension), axis=0)
    ...         return Spline(basis, Roughness(steps, nullity=1))
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(500, 1))
    >>> y = np.abs(X[:, 0]) + rng.normal(scale=0.1, size=500)
    >>> MeanGAMRegressor('s(x0, bs="broken", k=5)').fit(X, y).predict([[-0.5], [0.8]]).round(1)
    array([0.5, 0.8])
    """

    k: int | None = None

    def __post_init__(self) -> None:
        check_whole("k", self.dimension, low=self.min_k, high=MAX_K)

    @property
    @abstractmethod
    def min_k(self) -> int:
        """The least ``k`` that a formula may ask for."""

    @property
    def default_k(self) -> int:
        """The basis dimension if the formula gives none."""
        return 10

    @property
    def dimension(self) -> int:
        """The basis dimension: ``k`` if the formula gives it, and otherwise the default."""
        return self.default_k if self.k is None else self.k

    @abstractmethod
    def build(self, site: Site) -> Spline:
        """Make the functions and their penalty, before any centring.

        Parameters
        ----------
        site : Site
            The smooth's variables and the training rows.

        Returns
        -------
        Spline
            Functions that span the constant, and their penalty.
        """

    def bind(self, site: Site) -> Penalised:
        """Build the spline, centre it if the site asks, and rotate it to diagonal penalties."""
        basis, roughness = self.build(site)
        if site.in_tensor and not roughness.interpolates:
            basis, roughness = _in_function_values(basis, roughness)

        means = basis.means(site.table) if site.centred else None
        rotation, penalties = diagonalise(roughness, means)
        rotated = basis.combine(rotation)
        return Penalised((rotated,), penalties)


def _in_function_values(basis: SplineBasis, roughness: Roughness) -> Spline:
    """Return the same spline, with its values at even points as the coefficients.

    A direction of a tensor product needs this form.
    """
    (axis,) = basis.axes
    points = axis.grid(basis.size).values
    to_values = basis.evaluate(points, hold_edges=False).T
    to_coefficients = np.linalg.inv(to_values)

    root = roughness.root @ to_coefficients
    # The constant function now has coefficients that are all one, which is the default.
    roughness = replace(roughness, root=root, constant=None)
    return Spline(basis.combine(to_coefficients), roughness)
