"""Read the arguments ``candidates``, ``n_effects`` and ``cv`` of the effect selector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.mean_argument import is_auto
from skmvgam._input.parameters import check_choice, check_integer, is_integer
from skmvgam._input.splits import Splits, read_splits
from skmvgam._model.core.fits import Key
from skmvgam._selection.procedure import ModelSpecification
from skmvgam._terms.formula.syntax import Formula, Term

#: For each element of D or T, its candidates, each with its text before names are filled in.
CandidateTexts = dict[Key, dict[Term, str]]


def read_n_effects(given: Any) -> int | list[int] | None:
    """Return how many effects to keep, or the numbers to try, or None for ``"auto"``."""
    if isinstance(given, str):
        check_choice("n_effects", given, ("auto",))
        return None

    numbers = list(given) if np.iterable(given) else [given]
    if not numbers:
        # An empty list is refused with the message for any other value that is no integer.
        check_integer("n_effects", given, 0)
    for number in numbers:
        check_integer("n_effects", number, 0)

    if is_integer(given):
        return int(given)
    return [int(number) for number in numbers]


def read_cv(cv: Any, data: FitArguments, chooses_n_effects: bool) -> Splits:
    """Return the selector's splits. None holds out the last quarter of the rows with weight."""
    if cv is None:
        rows = np.flatnonzero(data.weights)
        n_test = max(len(rows) // 4, 1)
        n_train = len(rows) - n_test
        cv = [(rows[:n_train], rows[n_train:])]
    splits = read_splits(cv, data.X, data.y, len(data.y), "cv")

    overlaps = (np.isin(test, train).any() for train, test in splits)
    if chooses_n_effects and any(overlaps):
        data.notes.append(
            "A split of cv tests rows that it trains on, so every effect will seem to help. "
            "Give it test rows of its own."
        )
    return splits


def _parse_terms(given: Any, data: FitArguments) -> list[Term]:
    """Return the terms of a formula, or of a list of formulas. An empty text has none."""
    if isinstance(given, list | tuple):
        texts = given
    elif given != "":
        texts = [given]
    else:
        texts = []

    terms: list[Term] = []
    for text in texts:
        terms += data.formula(text, "candidates").terms
    return terms


def _terms_by_response(given: Any, data: FitArguments) -> dict[str, list[Term]]:
    """Return each response's candidate terms, before names are filled in."""
    if isinstance(given, Mapping):
        by_response = {data.response_name(name): _parse_terms(given[name], data) for name in given}
    else:
        by_response = dict.fromkeys(data.names, _parse_terms(given, data))

    for terms in by_response.values():
        if any(term.kind == "offset" for term in terms):
            raise ValueError("An offset has nothing to estimate, so it cannot be a candidate.")
    return by_response


def _distance_from_diagonal(key: Key, order: Sequence[str]) -> int:
    column = key.predecessor or key.response
    return order.index(key.response) - order.index(column)


def _new_terms(key: Key, formula: Formula, terms: Sequence[Term]) -> dict[Term, str]:
    """Fill in one element's names, and return the terms that its formula lacks, with their texts.

    A term with ``{prev}`` is no candidate for an element of D, which has no predecessor.
    """
    texts = {}
    for term in terms:
        if key.predecessor is None and term.uses_predecessor():
            continue
        resolved = Formula((term,)).resolve(key.response, key.predecessor)
        resolved_term = resolved.terms[0]
        if resolved_term not in formula.terms:
            texts[resolved_term] = str(term)
    return texts


def read_candidates(
    given: Any, data: FitArguments, model: ModelSpecification, diagonal_only: bool
) -> CandidateTexts:
    """Return the candidates of each element that is searched and has any."""
    by_response = _terms_by_response(given, data)
    band = 0 if diagonal_only else model.band

    candidates = {}
    for key, formula in model.formulas.items():
        if band is not None and _distance_from_diagonal(key, model.order) > band:
            continue
        new_terms = _new_terms(key, formula, by_response.get(key.response, ()))
        if new_terms:
            candidates[key] = new_terms

    if not candidates and not is_auto(given):
        raise ValueError(
            f"The candidate list is empty: candidates={given!r} has no term to add "
            "to the estimator's formulas."
        )
    return candidates
