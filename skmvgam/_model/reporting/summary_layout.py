"""Which of a summary's lines and columns are printed."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._model.parameters import DEPENDENCE
from skmvgam._terms.formula.terms import INTERCEPT

# The columns that name a predictor.
_PREDICTOR = ["response", "parameter", "predecessor"]
# Beyond this many lines of terms, several responses are shown together.
_MAX_LINES = 60
# If more elements of T than this are constant, they are counted but not listed.
_MAX_CONSTANTS = 10


class _Section(NamedTuple):
    """A table to print, and its title."""

    title: str
    table: pd.DataFrame


def _full_section(title: str, table: pd.DataFrame) -> _Section:
    """Return a table of terms or coefficients, without the constant elements of T if many."""
    predecessors = table["predecessor"].astype(object).fillna("")
    table = table.assign(predecessor=predecessors)

    by_predictor = table.groupby(_PREDICTOR, sort=False)
    is_only_term = by_predictor["term"].transform("nunique") == 1
    is_element_of_t = table["parameter"] == DEPENDENCE.name
    is_intercept = table["term"] == INTERCEPT
    is_constant = is_only_term & is_element_of_t & is_intercept
    n_constants = is_constant.sum()
    if n_constants > _MAX_CONSTANTS:
        title = f"{title} ({n_constants} constant elements of T not shown)"
        table = table[~is_constant]

    if not table["predecessor"].any():
        table = table.drop(columns="predecessor")
    return _Section(title, table)


def _with_placeholder(term: str, name: Any, placeholder: str) -> str:
    """Replace ``name`` where it begins or ends a column's name, as in ``temp_north``."""
    if not isinstance(name, str):
        return term
    as_suffix = rf"(?<=_){re.escape(name)}(?!\w)"
    as_prefix = rf"(?<!\w){re.escape(name)}(?=_)"
    return re.sub(f"{as_suffix}|{as_prefix}", placeholder, term)


def _as_written(term: str, response: str, predecessor: Any) -> str:
    """Return a term as it was probably written, so that the responses' own columns line up."""
    term = _with_placeholder(term, response, "{y}")
    return _with_placeholder(term, predecessor, "{prev}")


def _brief_terms(terms: pd.DataFrame) -> _Section:
    """Return a table with one line for each term, which sums it up over all responses."""
    written = map(_as_written, terms["term"], terms["response"], terms["predecessor"])
    terms = terms.assign(term=list(written))
    by_term = terms.groupby(["parameter", "term"], sort=False)
    table = by_term.agg(
        predictors=("edf", "size"),
        least_edf=("edf", "min"),
        most_edf=("edf", "max"),
        median_p=("p", "median"),
        raise_k=("basis_too_small", "sum"),
    ).reset_index()

    title = "Terms of all responses"
    if len(table) > _MAX_LINES:
        title += f", the first {_MAX_LINES} of {len(table)}"
    title += " (each one's are in .terms and .coefficients)"
    return _Section(title, table[:_MAX_LINES])


def _brief_convergence(convergence: pd.DataFrame) -> _Section:
    """Return a table with one line for each kind of fit, which sums it up over all responses."""
    by_parameters = convergence.groupby("parameters", sort=False)
    table = by_parameters.agg(
        fits=("rows", "size"),
        most_dropped=("dropped", "max"),
        most_iterations=("iterations", "max"),
        converged=("converged", "sum"),
    )
    return _Section("Convergence", table.reset_index())


def sections(
    terms: pd.DataFrame, coefficients: pd.DataFrame, convergence: pd.DataFrame
) -> list[_Section]:
    """Return the tables to print, each with its title. They are brief if the model is large."""
    terms_title, shown_terms = _full_section("Terms", terms)
    is_long = len(shown_terms) > _MAX_LINES
    if is_long and terms["response"].nunique() > 1:
        return [_brief_terms(terms), _brief_convergence(convergence)]

    advice = np.where(shown_terms["basis_too_small"], "raise k", "")
    shown_terms = shown_terms.assign(basis_too_small=advice)
    after_edf = shown_terms.columns.get_loc("edf") + 1
    shown_terms.insert(after_edf, "p", shown_terms.pop("p"))

    coefficients_title, shown_coefficients = _full_section("Coefficients", coefficients)
    shown_coefficients = shown_coefficients.drop(columns="term")

    candidates = [
        _Section(terms_title, shown_terms),
        _Section(coefficients_title, shown_coefficients),
        _Section("Convergence", convergence),
    ]
    return [section for section in candidates if len(section.table)]
