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
    """The name of a linear predictor. Only an element of T has a predecessor."""

    parameter: Parameter
    response: str
    predecessor: str | None = None

    def labels(self) -> tuple[str, str, str | None]:
        """Return the response, parameter and predecessor, as tables show them."""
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
    """Yield every term of these predictors, with its place when they are laid end to end."""
    first_coef = 0
    first_penalty = 0
    for component in components:
        for term in component.predictor.terms:
            coefs = slice(first_coef, first_coef + term.size)
            penalties = slice(first_penalty, first_penalty + term.n_penalties)
            yield Placed(component, term, coefs, penalties)
            first_coef = coefs.stop
            first_penalty = penalties.stop


def _part_of(solution: Solution, coefs: slice, penalties: slice) -> Solution:
    """Return the part of a solution that concerns some coefficients and their penalties."""
    return replace(
        solution,
        coef=solution.coef[coefs],
        covariance=solution.covariance[coefs, coefs],
        edf=solution.edf[coefs],
        aliased=solution.aliased[coefs],
        log_smoothing=solution.log_smoothing[penalties],
    )


@stored("Fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """Predictors whose coefficients lie end to end in one solution."""

    components: tuple[Component, ...]
    solution: Solution
    n_rows: int
    notes: tuple[str, ...]
    #: For a least-squares mean, its covariance under the variance that was fitted afterwards.
    adjusted_covariance: Annotated[Array, floats("p", "p", finite=False)] | None = None

    @property
    def covariance(self) -> Array:
        """The covariance of the coefficients, ``(p, p)``, that standard errors and bands use."""
        if self.adjusted_covariance is None:
            return self.solution.covariance
        return self.adjusted_covariance

    def _check_stored(self) -> None:
        """Raise ValueError unless the solution has the sizes that the terms need."""
        terms = [placed.term for placed in place_terms(self.components)]
        n_coefs = sum(term.size for term in terms)
        n_penalties = sum(term.n_penalties for term in terms)

        has_coefs = len(self.solution.coef) == n_coefs
        has_smoothing = len(self.solution.log_smoothing) == n_penalties
        is_complete = self.components and has_coefs and has_smoothing
        require(is_complete, "the solution does not fit the terms")
        require(len(self.covariance) == n_coefs, "the covariance does not fit the terms")

    def slices(self) -> Iterator[tuple[Component, slice]]:
        """Pair each predictor with the place of its coefficients."""
        sizes = [component.predictor.size for component in self.components]
        return zip(self.components, consecutive_slices(sizes), strict=True)

    def apart(self) -> list["Fit"]:
        """Return one fit for each predictor, with its own part of the solution.

        The first fit keeps the notes.
        """
        fits = []
        first_penalty = 0
        for component, coefs in self.slices():
            terms = component.predictor.terms
            n_penalties = sum(term.n_penalties for term in terms)
            penalties = slice(first_penalty, first_penalty + n_penalties)
            first_penalty = penalties.stop

            solution = _part_of(self.solution, coefs, penalties)
            notes = self.notes if coefs.start == 0 else ()
            fits.append(Fit((component,), solution, self.n_rows, notes))
        return fits

    def responses(self) -> list[str]:
        """Return the responses that the predictors belong to, in order and without repeats."""
        names = (component.key.response for component in self.components)
        return list(dict.fromkeys(names))

    def n_dropped(self, n_rows: int) -> int:
        """Count how many of the model's ``n_rows`` this fit would have used, but could not."""
        parameter = self.components[0].key.parameter
        if parameter.role is Role.TAIL:
            return 0
        return n_rows - self.n_rows

    def predict(self, table: Table) -> dict[Key, Array]:
        """Return the values of each predictor: ``(n,)``, or ``(1,)`` for a constant."""
        coef = self.solution.coef
        values = {}
        for component, at in self.slices():
            values[component.key] = evaluate(component.predictor, coef[at], table)
        return values


def with_notes(fit: Fit, *notes: str) -> Fit:
    """Return the fit with more notes for the user."""
    return replace(fit, notes=(*fit.notes, *notes))


def unconverged(fit: Fit) -> Fit:
    """Return the fit marked as not converged, because a loop around it has not."""
    solution = replace(fit.solution, converged=False)
    return replace(fit, solution=solution)


def fits_with(fits: Sequence[Fit], key: Key) -> list[Fit]:
    """Return the fits that contain the predictor ``key``."""
    return [fit for fit in fits if any(c.key == key for c in fit.components)]
