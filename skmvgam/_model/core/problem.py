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
from skmvgam._utils.arrays import Array, consecutive_slices


@dataclass(frozen=True)
class Control:
    """Settings that every fit shares."""

    max_iter: int = 200
    tol: float = 1e-6  # the gain in log (marginal) likelihood below which a fit has converged
    check_bases: bool = True
    holds_smoothing: bool = False  # whether a warm start keeps its smoothing parameters
    n_jobs: int | None = None
    verbose: bool = False

    def progress(self, label: str) -> str | None:
        return label if self.verbose else None


def usable_rows(table: Table, formulas: Formulas, observed: Array) -> Array:
    """Flag the rows that have weight, an observed response, and every column of the formulas."""
    columns = [name for formula in formulas.values() for name in formula.columns()]
    return observed & (table.weights > 0) & table.complete(columns)


def _aliasing_notes(components: Sequence[Component], aliased: Array) -> Iterator[str]:
    """Overlap between smooths, or between an interaction and its factors, goes without saying."""
    for component, term, coefs, _ in place_terms(components) if aliased.any() else ():
        dropped = int(aliased[coefs].sum())
        if not dropped:
            continue
        relatives = [
            other
            for other in component.predictor.terms
            if other is not term and other.columns() & term.columns()
        ]
        if term.is_smooth and any(other.is_smooth for other in relatives):
            continue
        if term.has_factor() and len(term.all_bases()) > 1 and dropped < term.size:
            continue
        fate = "is dropped" if dropped == term.size else f"loses {dropped} of {term.size} columns"
        yield f"The term {term.label} {fate}: it is collinear with, or nested in, other terms."


def check_size(sizes: Sequence[tuple[str, int]], keys: Iterable[Key]) -> None:
    """Refuse terms, given by label and number of coefficients, that are too many for one fit."""
    if (total := sum(size for _, size in sizes)) > MAX_COEFFICIENTS:
        label, size = max(sizes, key=lambda term: term[1])
        raise ValueError(
            f"The model for {listing(dict.fromkeys(key.response for key in keys))} is too large "
            f"for memory: it has at least {total} coefficients to fit together, and the limit is "
            f"{MAX_COEFFICIENTS}. The largest term is {label}, with {size}."
        )


def check_smooth_sizes(formulas: Formulas) -> None:
    """Refuse predictors that are too large to fit together, before any pass over the rows."""
    terms = (term for f in formulas.values() for term in f.terms if term.is_smooth)
    check_size([(str(t), prod(s.dimension - 1 for s in smooths_of(t))) for t in terms], formulas)


def require_rows(formulas: Formulas, table: Table) -> None:
    if not len(table):
        columns = dict.fromkeys(name for f in formulas.values() for name in f.columns())
        also = f", with the column(s) {listing(columns)}" if columns else ""
        raise ValueError(
            f"Too few rows: none is complete for {list(formulas)[-1].response!r}{also}."
        )


class PenalisedProblem:
    """Predictors that are bound to their rows and ready to be fitted."""

    def __init__(self, components: Sequence[Component], table: Table, notes: Sequence[str]) -> None:
        self.components, self.table, self._notes = list(components), table, list(notes)
        self.predictors = [component.predictor for component in components]
        self.size = sum(predictor.size for predictor in self.predictors)
        self._who = listing(dict.fromkeys(component.key.response for component in components))
        self._placed = list(place_terms(components))
        check_size([(p.term.label, p.term.size) for p in self._placed], [c.key for c in components])
        self.penalties = np.zeros((sum(p.term.n_penalties for p in self._placed), self.size))
        for _, term, coefs, penalties in self._placed:
            if term.n_penalties:
                self.penalties[penalties, coefs] = term.penalties()
        self.n_unpenalised = int((~self.penalties.any(axis=0)).sum())

    @classmethod
    def bind(cls, formulas: Formulas, table: Table) -> "PenalisedProblem":
        require_rows(formulas, table)
        check_smooth_sizes(formulas)
        components, notes = [], []
        for key, formula in formulas.items():
            predictor, new_notes = bind(formula, table, not key.parameter.role.is_level)
            components.append(Component(key, predictor, {}))
            notes += new_notes
        return cls(components, table, notes)

    def constants(self, values: Sequence[float]) -> Array:
        """Coefficients that put each predictor that has an intercept at about the given value."""
        coef, weights = np.zeros(self.size), self.table.weights
        slices = consecutive_slices([predictor.size for predictor in self.predictors])
        for predictor, at, value in zip(self.predictors, slices, values, strict=True):
            if predictor.has_intercept:
                coef[at.start] = value
                if predictor.offsets:
                    coef[at.start] -= np.average(predictor.offset(self.table), weights=weights)
        return coef

    def resume(self, coef: Array, previous: Sequence[Fit]) -> Start:
        """Overwrite starting values with those of the terms that earlier fits also had."""
        coef, log_smoothing = coef.copy(), np.full(len(self.penalties), np.nan)
        earlier = {
            (old.component.key, old.term.label): (old, fit.solution)
            for fit in previous
            for old in place_terms(fit.components)
        }
        for new in self._placed:
            old, solution = earlier.get((new.component.key, new.term.label), (None, None))
            if old is None or solution is None:
                continue
            if (old.term.size, old.term.n_penalties) == (new.term.size, new.term.n_penalties):
                coef[new.coefs] = solution.coef[old.coefs]
                log_smoothing[new.penalties] = solution.log_smoothing[old.penalties]
        return Start(coef, log_smoothing)

    def start(self, objective: Objective, cold: Array, previous: Sequence[Fit]) -> Start:
        """Resume from earlier fits, unless they describe these rows worse than constants do."""
        if not previous:
            return Start(cold)
        warm = self.resume(cold, previous)
        # The warm start goes second, since an objective may keep its last pass for the solver.
        with np.errstate(all="ignore"):
            return warm if objective.value(cold) <= objective.value(warm.coef) else Start(cold)

    def solve(
        self,
        objective: Objective,
        start: Start,
        control: Control,
        pseudo_observations: Mapping[Key, PseudoObservations] | None = None,
    ) -> Fit:
        objective = with_pseudo_observations(
            objective, self.components, self.table, pseudo_observations or {}
        )
        if control.holds_smoothing and start.log_smoothing is not None:
            start = replace(start, holds_smoothing=True)
        if self.table.weights.sum() <= self.n_unpenalised:
            raise ValueError(
                f"Too few rows for {self._who}: n_samples={len(self.table)}, and the formulas "
                f"have {self.n_unpenalised} unpenalised coefficients."
            )
        try:
            solution = fit_penalised(
                objective, self.penalties, start, max_iter=control.max_iter, tol=control.tol
            )
        except FloatingPointError as error:
            raise ValueError(f"The model for {self._who} cannot be fitted: {error}.") from None
        notes = (*self._notes, *_aliasing_notes(self.components, solution.aliased))
        return Fit(tuple(self.components), solution, len(self.table), notes)
