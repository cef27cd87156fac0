"""Checks and facts about the training columns that the formulas' terms use."""

from collections.abc import Container, Iterable

from skmvgam._input.extremes import Extent
from skmvgam._input.names import check_spelt_apart
from skmvgam._input.table import Table
from skmvgam._model.core.observations import Guide
from skmvgam._terms.bases.variables import factor_of
from skmvgam._terms.formula.smooth_terms import smooths_of
from skmvgam._terms.formula.syntax import Atom, Formula, Term
from skmvgam._utils.arrays import Array


def distinct_terms(formulas: Iterable[Formula]) -> dict[Term, None]:
    """Return the formulas' terms in order and without repeats, as the keys of a dict."""
    return dict.fromkeys(term for formula in formulas for term in formula.terms)


def _is_random_effect(term: Term) -> bool:
    return term.is_smooth and smooths_of(term)[0].is_random


def _check_factor(atom: Atom, table: Table, allow_identifier: bool) -> None:
    """Refuse a factor of numbers stored as text, of rows' identifiers or of misspelt levels."""
    name = atom.variable.column
    is_factor = atom.as_factor or (table.is_factor(name) and atom.degree is None)
    if not is_factor:
        return

    complete_rows = table.take(table.complete([name]))
    factor = factor_of(atom.variable, complete_rows)
    number_text = None if atom.as_factor else factor.number_text()
    if number_text or (factor.is_identifier() and not allow_identifier):
        example = number_text or factor.levels[0]
        raise ValueError(
            f"Column {name!r} would be a factor with {len(factor.present())} levels, such as "
            f"{example!r}, in {len(table)} rows. If it holds numbers stored as "
            "text, convert it with pandas.to_numeric; if it is an identifier, leave it out."
        )
    check_spelt_apart(factor.present(), name)


def check_factors(terms: Iterable[Term], table: Table, mean_columns: Container[str]) -> None:
    """Refuse the columns that these terms would take as factors by mistake.

    The table does not yet hold ``mean_columns``, so those are skipped.
    """
    for term in terms:
        is_random = _is_random_effect(term)
        for atom in term.all_atoms():
            is_by = atom is term.by
            may_be_factor = term.kind == "product" or is_random or is_by
            if may_be_factor and atom.variable.column not in mean_columns:
                _check_factor(atom, table, allow_identifier=is_random and not is_by)


def measured_columns(terms: Iterable[Term]) -> list[str]:
    """Return the columns whose numbers are quantities to some term, and no labels."""
    names = [
        atom.variable.column
        for term in terms
        if not _is_random_effect(term)
        for atom in term.all_atoms()
        if not atom.as_factor
    ]
    return list(dict.fromkeys(names))


def _is_flag(values: Array) -> bool:
    """Tell whether a number has just two values, and so is a factor in all but name."""
    lower, upper = Extent.of(values)
    return lower < upper and not ((values > lower) & (values < upper)).any()


def fold_guides(formulas: Iterable[Formula], table: Table) -> list[Guide]:
    """Return the columns that a mean cannot extrapolate in: factors, and smooths' variables."""
    factors: dict[str, Guide] = {}
    dimensions: dict[str, int] = {}
    for term in distinct_terms(formulas):
        for position, atom in enumerate(term.all_atoms()):
            name = atom.variable.column
            is_by = atom is term.by
            if atom.as_factor or table.is_factor(name):
                # A random effect expects new levels, such as days, so its folds should too.
                if is_by or not _is_random_effect(term):
                    factors[name] = Guide(table.factor(name))
            elif term.is_smooth and not is_by:
                smooths = smooths_of(term)
                k = smooths[position].dimension if len(smooths) == len(term.atoms) else 1
                dimensions[name] = max(dimensions.get(name, 1), k)
            elif term.kind != "offset" and _is_flag(table.numbers(name)):
                factors[name] = Guide(table.factor(name))
    numbers = {name: Guide(table[name], k) for name, k in dimensions.items()}
    return list((numbers | factors).values())
