"""Checks and facts about the training columns that the formulas' terms use."""

from collections.abc import Container, Iterable

from skmvgam._input.columns import Factor
from skmvgam._input.names import listing
from skmvgam._input.table import Table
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
    """Refuse a factor that looks like numbers stored as text, or like the rows' identifiers."""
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


def similar_level_notes(names: Iterable[str], table: Table) -> list[str]:
    """Return a warning for each factor with levels that differ only in case or spaces."""
    notes = []
    for name in dict.fromkeys(names):
        if not table.is_factor(name):
            continue
        similar = table.factor(name).strays()
        if similar:
            notes.append(
                f"Column {name!r} has the levels {listing(similar)}, which differ only in case "
                "or spaces, and get effects of their own. If they are the same, clean them, "
                "as with str.strip().str.lower()."
            )
    return notes


def range_limited_values(formulas: Iterable[Formula], table: Table) -> tuple[Array | Factor, ...]:
    """Return the columns that a mean cannot extrapolate in: factors, and smooths' variables."""
    terms = [term for formula in formulas for term in formula.terms]
    columns: dict[str, Array | Factor] = {}
    for term in terms:
        for atom in term.all_atoms():
            name = atom.variable.column
            is_by = atom is term.by
            if atom.as_factor or table.is_factor(name):
                # A random effect expects new levels, such as days, so its folds should too.
                if is_by or not _is_random_effect(term):
                    columns[name] = table.factor(name)
            elif term.is_smooth and not is_by:
                columns.setdefault(name, table[name])
    return tuple(columns.values())
