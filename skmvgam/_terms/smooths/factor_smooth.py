"""``bs="fs"``: a random curve for each level of a factor."""

from dataclasses import dataclass

import numpy as np

from skmvgam._input.names import suggestion
from skmvgam._input.table import Table
from skmvgam._solver.linalg import weighted_product
from skmvgam._terms.bases.base import SplineBasis
from skmvgam._terms.smooths.base import SMOOTHS, OptionError, Penalised, Site, Smooth, Spline
from skmvgam._terms.smooths.curve import CurveSmooth
from skmvgam._terms.smooths.random_effect import random_levels
from skmvgam._terms.splines.penalties import diagonalise
from skmvgam._utils.arrays import TINY, Array

# The options that a factor smooth passes on to its curves.
_CURVE_OPTIONS = ("k", "m", "period")


def _gram_matrix(basis: SplineBasis, table: Table) -> Array:
    """Return the weighted mean over the rows of each product of two functions, ``(p, p)``."""
    blocks = basis.weighted_blocks(table)
    partial_sums = [weighted_product(matrix, shares, matrix) for matrix, shares in blocks]
    return np.sum(partial_sums, axis=0)


def _orthogonalise(gram: Array, penalty: Array, n_free: int) -> Array:
    """Return a change of basis, ``(p, p)``, that separates the free functions from the others.

    ``penalty`` is a diagonal, ``(p,)``, that leaves the first ``n_free`` functions unpenalised.
    These become orthonormal on the data, and the penalised ones become orthogonal to them.
    """
    free = slice(n_free)
    penalised = slice(n_free, None)
    free_gram = gram[free, free]
    change = np.eye(len(gram))

    # Each penalised function loses its regression on the free ones.
    regression = np.linalg.solve(free_gram, gram[free, penalised])
    change[free, penalised] = -regression
    cholesky = np.linalg.cholesky(free_gram)
    change[free, free] = np.linalg.inv(cholesky).T

    # The penalised functions get equal penalties, and the largest is as large as a free function.
    change[:, penalised] /= np.sqrt(penalty[penalised])
    mean_squares = (change * (gram @ change)).sum(axis=0)
    largest = mean_squares[penalised].max(initial=TINY)
    change[:, penalised] /= np.sqrt(largest)
    return change


def _as_random_curve(spline: Spline, table: Table) -> Penalised:
    """Split the functions into parts that are orthogonal on the data, each with its own penalty.

    The parts are the constant, each other unpenalised function such as the slope, and all the
    penalised functions together. The result has one basis, and a ridge penalty for each part.
    """
    rotation, diagonals = diagonalise(spline.roughness)
    penalty = diagonals.sum(axis=0)
    n_free = int((penalty == 0).sum())

    gram = _gram_matrix(spline.basis.combine(rotation), table)
    change = _orthogonalise(gram, penalty, n_free)
    basis = spline.basis.combine(rotation @ change)

    part_of_function = np.minimum(np.arange(len(gram)), n_free)
    parts = np.unique(part_of_function)
    is_in_part = parts[:, None] == part_of_function
    return Penalised((basis,), is_in_part.astype(float))


def _curve_classes() -> dict[str, type[CurveSmooth]]:
    """Return the choices of ``xt``, by name."""
    classes = {}
    for name, cls in SMOOTHS.items():
        if issubclass(cls, CurveSmooth) and cls.tensor_ready:
            classes[name] = cls
    return classes


@dataclass(frozen=True)
class FactorSmooth(Smooth):
    """A random curve for each level. All levels share one smoothness, and shrink toward zero."""

    name = "fs"
    arity = range(2, 3)
    is_random = True

    k: int | None = None
    xt: str = "tp"  # the curves' own basis, which takes the other options
    m: int | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        # Making the curve checks the options.
        self._curve()

    def _curve(self) -> CurveSmooth:
        """Return the smooth of the numeric variable, or raise `OptionError`."""
        choices = _curve_classes()
        if self.xt not in choices:
            advice = suggestion(self.xt, choices)
            raise OptionError("xt", f"xt cannot be {self.xt!r}", advice)
        curve_class = choices[self.xt]

        given = {}
        for option in _CURVE_OPTIONS:
            value = getattr(self, option)
            if value is None:
                continue
            if option not in curve_class.options():
                raise OptionError(option, f'xt="{self.xt}" takes no {option}')
            given[option] = value
        return curve_class(**given)

    @property
    def dimension(self) -> int:
        return self._curve().dimension

    def bind(self, site: Site) -> Penalised:
        """Return the product of a curve and the levels' indicators, which share its penalties."""
        if sum(site.is_factor) != 1:
            found = "factors" if all(site.is_factor) else "numeric columns"
            raise ValueError(
                f"{site.label} needs one number and one factor, but has two {found}. "
                "Write C(column) for a column of codes for groups."
            )
        factor_site = site.only(site.is_factor.index(True))
        number_site = site.only(site.is_factor.index(False))

        spline = self._curve().build(number_site)
        curve = _as_random_curve(spline, site.table)
        levels = random_levels(factor_site)
        penalties = np.repeat(curve.penalties, levels.size, axis=1)
        return Penalised((*curve.bases, levels), penalties)
