"""A fit: the predictors that one call of the solver estimates together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

from skmvgam._input.table import Table
from skmvgam._model.parameters import Parameter, Role
from skmvgam._solver.solver import Solution
from skmvgam._terms.formula.design import evaluate
from skmvgam._terms.formula.syntax import Formula
from skmvgam._terms.formula.terms import BoundTerm, Predictor
from skmvgam._utils.arrays import Array, consecutive_slices
from skmvgam._utils.schema import AnyFloat, floats, require, stored


@stored("Key")
class Key(NamedTuple):
    """Names a linear predictor."""

    parameter: Parameter
    response: str
    predecessor: str | None = None

    def labels(self) -> tuple[str, str, str | None]:
        """The response, parameter and predecessor, as tables show them."""
        return self.response, self.parameter.name, self.predecessor


Formulas = Mapping[Key, Formula]


@stored("Component")
@dataclass(frozen=True, eq=False)
class Component:
    """One named predictor in a fit."""

    key: Key
    predictor: Predictor
    #: For each smooth, by label: the p-value and the size of the pattern left in its residuals.
    patterns: dict[str, tuple[AnyFloat, AnyFloat]]


class Placed(NamedTuple):
    """A term, and where its coefficients and smoothing parameters stand in a fit."""

    component: Component
    term: BoundTerm
    coefs: slice
    penalties: slice


def place_terms(components: Sequence[Component]) -> Iterator[Placed]:
    coef = penalty = 0
    for component in components:
        for term in component.predictor.terms:
            ends = coef + term.size, penalty + term.n_penalties
            yield Placed(component, term, slice(coef, ends[0]), slice(penalty, ends[1]))
            coef, penalty = ends


@stored("Fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """Predictors, whose coefficients lie end to end in one solution."""

    components: tuple[Component, ...]
    solution: Solution
    n_rows: int
    notes: tuple[str, ...]
    #: For a least-squares mean, its covariance under the variance that was fitted afterwards.
    adjusted_covariance: Annotated[Array, floats("p", "p", finite=False)] | None = None

    @property
    def covariance(self) -> Array:
        """The one that standard errors and bands use."""
        adjusted = self.adjusted_covariance
        return self.solution.covariance if adjusted is None else adjusted

    def _check_stored(self) -> None:
        terms = [placed.term for placed in place_terms(self.components)]
        sizes = sum(term.size for term in terms), sum(term.n_penalties for term in terms)
        found = len(self.solution.coef), len(self.solution.log_smoothing)
        require(self.components and sizes == found, "the solution does not fit the terms")
        require(len(self.covariance) == sizes[0], "the covariance does not fit the terms")

    def slices(self) -> Iterator[tuple[Component, slice]]:
        sizes = [component.predictor.size for component in self.components]
        return zip(self.components, consecutive_slices(sizes), strict=True)

    def apart(self) -> list["Fit"]:
        """A fit for each predictor, with its part of the solution. The first keeps the notes."""
        fits, whole, start = [], self.solution, 0
        for component, at in self.slices():
            own = slice(start, start + sum(term.n_penalties for term in component.predictor.terms))
            solution = replace(
                whole,
                coef=whole.coef[at],
                covariance=whole.covariance[at, at],
                edf=whole.edf[at],
                aliased=whole.aliased[at],
                log_smoothing=whole.log_smoothing[own],
            )
            fits.append(Fit((component,), solution, self.n_rows, () if at.start else self.notes))
            start = own.stop
        return fits

    def responses(self) -> list[str]:
        return list(dict.fromkeys(component.key.response for component in self.components))

    def n_dropped(self, n_rows: int) -> int:
        """How many of the model's rows this fit would have used, but could not."""
        return 0 if self.components[0].key.parameter.role is Role.TAIL else n_rows - self.n_rows

    def predict(self, table: Table) -> dict[Key, Array]:
        coef = self.solution.coef
        return {c.key: evaluate(c.predictor, coef[at], table) for c, at in self.slices()}


def with_notes(fit: Fit, *notes: str) -> Fit:
    return replace(fit, notes=(*fit.notes, *notes))


def unconverged(fit: Fit) -> Fit:
    """The fit, when a loop around it has not converged."""
    return replace(fit, solution=replace(fit.solution, converged=False))


def fits_with(fits: Sequence[Fit], key: Key) -> list[Fit]:
    """The fits that contain a predictor."""
    return [fit for fit in fits if any(c.key == key for c in fit.components)]
