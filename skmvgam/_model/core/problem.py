"""Bind formulas to their rows, find starting values, and call the solver."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Component, Fit, Formulas, Key, place_terms
from skmvgam._model.core.pseudo_observations import PseudoObservations, with_pseudo_observations
from skmvgam._solver.objective import Objective
from skmvgam._solver.solver import MAX_COEFFICIENTS, Start, fit_penalised
from skmvgam._terms.formula.binding import bind
from skmvgam._terms.formula.smooth_terms import smooths_of
from skmvgam._terms.formula.terms import BoundTerm, Predictor
from skmvgam._utils.arrays import Array, consecutive_slices


@dataclass(frozen=True)
class Control:
    """Settings that every fit shares."""

    max_iter: int = 200
    #: The gain in log (marginal) likelihood below which a fit has converged.
    tol: float = 1e-6
    #: Whether to test each smooth for a pattern left in the residuals.
    check_bases: bool = True
    #: Whether a warm start keeps its smoothing parameters.
    holds_smoothing: bool = False
    n_jobs: int | None = None
    verbose: bool = False

    def progress(self, label: str) -> str | None:
        """Return the label under which to report progress, or None to report none."""
        return label if self.verbose else None


def _columns_of(formulas: Formulas) -> list[str]:
    return [name for formula in formulas.values() for name in formula.columns()]


def _list_responses(keys: Iterable[Key]) -> str:
    """Name the responses of these predictors, each once, for a message."""
    responses = dict.fromkeys(key.response for key in keys)
    return listing(responses)


def usable_rows(table: Table, formulas: Formulas, observed: Array) -> Array:
    """Flag the rows that have weight, an observed response, and every column of the formulas."""
    has_weight = table.weights > 0
    is_complete = table.complete(_columns_of(formulas))
    return observed & has_weight & is_complete


def _is_expected_aliasing(term: BoundTerm, predictor: Predictor, n_dropped: int) -> bool:
    """Tell whether the term's loss of ``n_dropped`` columns goes without saying.

    It does where smooths of a variable overlap, and where an interaction overlaps its factors.
    """
    if term.is_smooth:
        for other in predictor.terms:
            is_other_smooth = other is not term and other.is_smooth
            if is_other_smooth and other.columns() & term.columns():
                return True

    is_interaction = term.has_factor() and len(term.all_bases()) > 1
    return is_interaction and n_dropped < term.size


def _aliasing_notes(components: Sequence[Component], aliased: Array) -> Iterator[str]:
    """Yield a note for each term that has unexpectedly lost columns, flagged in ``aliased``."""
    if not aliased.any():
        return
    for component, term, coefs, _ in place_terms(components):
        n_dropped = int(aliased[coefs].sum())
        if not n_dropped or _is_expected_aliasing(term, component.predictor, n_dropped):
            continue
        if n_dropped == term.size:
            fate = "is dropped"
        else:
            fate = f"loses {n_dropped} of {term.size} columns"
        yield f"The term {term.label} {fate}: it is collinear with, or nested in, other terms."


def check_size(sizes: Sequence[tuple[str, int]], keys: Iterable[Key]) -> None:
    """Refuse terms, given by label and number of coefficients, that are too many for one fit."""
    total = sum(size for _, size in sizes)
    if total > MAX_COEFFICIENTS:
        label, size = max(sizes, key=lambda term: term[1])
        raise ValueError(
            f"The model for {_list_responses(keys)} is too large for memory: it has at least "
            f"{total} coefficients to fit together, and the limit is {MAX_COEFFICIENTS}. "
            f"The largest term is {label}, with {size}."
        )


def check_smooth_sizes(formulas: Formulas) -> None:
    """Refuse predictors that are too large to fit together, before any pass over the rows."""
    sizes = []
    for formula in formulas.values():
        for term in formula.terms:
            if term.is_smooth:
                least_size = prod(smooth.dimension - 1 for smooth in smooths_of(term))
                sizes.append((str(term), least_size))
    check_size(sizes, keys=formulas)


def require_rows(formulas: Formulas, table: Table) -> None:
    """Refuse a table that has no rows, and name the columns that had to be complete."""
    if len(table):
        return
    response = list(formulas)[-1].response
    columns = dict.fromkeys(_columns_of(formulas))
    with_columns = f", with the column(s) {listing(columns)}" if columns else ""
    raise ValueError(f"Too few rows: none is complete for {response!r}{with_columns}.")


class PenalisedProblem:
    """Predictors that are bound to their rows and ready to be fitted.

    Their ``size`` coefficients lie end to end. ``penalties`` is ``(n_penalties, size)``, and has
    the diagonal of each penalty matrix. No penalty touches ``n_unpenalised`` of the coefficients.
    """

    def __init__(self, components: Sequence[Component], table: Table, notes: Sequence[str]) -> None:
        """``notes`` tell what binding reduced or dropped. The fit passes them on."""
        self.components = list(components)
        self.table = table
        self.predictors = [component.predictor for component in components]
        self.size = sum(predictor.size for predictor in self.predictors)
        self.notes = list(notes)
        self._placed = list(place_terms(components))

        keys = [component.key for component in components]
        terms = [placed.term for placed in self._placed]
        self._responses = _list_responses(keys)
        check_size([(term.label, term.size) for term in terms], keys)

        n_penalties = sum(term.n_penalties for term in terms)
        self.penalties = np.zeros((n_penalties, self.size))
        for _, term, coefs, penalties in self._placed:
            if term.n_penalties:
                self.penalties[penalties, coefs] = term.penalties()
        is_unpenalised = ~self.penalties.any(axis=0)
        self.n_unpenalised = int(is_unpenalised.sum())

    @classmethod
    def bind(cls, formulas: Formulas, table: Table) -> "PenalisedProblem":
        """Return the problem of these formulas, whose bases are built from the table's rows."""
        require_rows(formulas, table)
        check_smooth_sizes(formulas)

        components = []
        notes = []
        for key, formula in formulas.items():
            for_spread = not key.parameter.role.is_level
            predictor, new_notes = bind(formula, table, for_spread)
            components.append(Component(key, predictor, patterns={}))
            notes += new_notes
        return cls(components, table, notes)

    def constants(self, values: Sequence[float]) -> Array:
        """Return coefficients, ``(size,)``, that put each predictor at about its given value.

        Only intercepts are set, so a predictor that has none ignores its value.
        """
        coef = np.zeros(self.size)
        weights = self.table.weights
        sizes = [predictor.size for predictor in self.predictors]
        slices = consecutive_slices(sizes)
        for predictor, at, value in zip(self.predictors, slices, values, strict=True):
            if not predictor.has_intercept:
                continue
            intercept = at.start
            coef[intercept] = value
            if predictor.offsets:
                offset = predictor.offset(self.table)
                coef[intercept] -= np.average(offset, weights=weights)
        return coef

    def resume(self, coef: Array, previous: Sequence[Fit]) -> Start:
        """Return a start at ``coef``, but with the estimates of the terms that earlier fits had.

        A term is the same if its predictor, label and sizes are.
        """
        earlier = {}
        for fit in previous:
            for old in place_terms(fit.components):
                name = (old.component.key, old.term.label)
                earlier[name] = (old, fit.solution)

        coef = coef.copy()
        log_smoothing = np.full(len(self.penalties), np.nan)
        for new in self._placed:
            name = (new.component.key, new.term.label)
            if name not in earlier:
                continue
            old, solution = earlier[name]
            same_size = old.term.size == new.term.size
            same_penalties = old.term.n_penalties == new.term.n_penalties
            if same_size and same_penalties:
                coef[new.coefs] = solution.coef[old.coefs]
                log_smoothing[new.penalties] = solution.log_smoothing[old.penalties]
        return Start(coef, log_smoothing)

    def start(self, objective: Objective, cold: Array, previous: Sequence[Fit]) -> Start:
        """Return a start from earlier fits, unless the coefficients ``cold`` fit better."""
        if not previous:
            return Start(cold)
        warm = self.resume(cold, previous)

        # The warm start goes second, since an objective may keep its last pass for the solver.
        with np.errstate(all="ignore"):
            cold_value = objective.value(cold)
            warm_value = objective.value(warm.coef)
        if cold_value <= warm_value:
            return warm
        return Start(cold)

    def solve(
        self,
        objective: Objective,
        start: Start,
        control: Control,
        pseudo_observations: Mapping[Key, PseudoObservations] | None = None,
    ) -> Fit:
        """Return the fit that maximises the objective, with the penalties and pseudo-observations.

        Raises ValueError if there are too few rows, or if the solver fails numerically.
        """
        objective = with_pseudo_observations(
            objective, self.components, self.table, pseudo_observations or {}
        )
        if control.holds_smoothing and start.log_smoothing is not None:
            start = replace(start, holds_smoothing=True)

        n_rows = len(self.table)
        if self.table.weights.sum() <= self.n_unpenalised:
            raise ValueError(
                f"Too few rows for {self._responses}: n_samples={n_rows}, and the formulas "
                f"have {self.n_unpenalised} unpenalised coefficients."
            )

        try:
            solution = fit_penalised(
                objective, self.penalties, start, max_iter=control.max_iter, tol=control.tol
            )
        except FloatingPointError as error:
            message = f"The model for {self._responses} cannot be fitted: {error}."
            raise ValueError(message) from None

        aliasing_notes = _aliasing_notes(self.components, solution.aliased)
        notes = (*self.notes, *aliasing_notes)
        return Fit(tuple(self.components), solution, n_rows, notes)
