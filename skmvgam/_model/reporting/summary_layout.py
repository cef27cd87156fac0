"""Which of a summary's lines and columns are printed."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._model.parameters import DEPENDENCE
from skmvgam._terms.formula.terms import INTERCEPT

_PREDICTOR = ["response", "parameter", "predecessor"]
# Beyond this many lines of terms, several responses are shown together.
_MAX_LINES = 60
_MAX_CONSTANTS = 10


def _in_full(title: str, frame: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """A table as it is, but for the constant elements of T if they are many."""
    frame = frame.assign(predecessor=frame["predecessor"].astype(object).fillna(""))
    alone = frame.groupby(_PREDICTOR, sort=False)["term"].transform("nunique") == 1
    hidden = alone & (frame["parameter"] == DEPENDENCE.name) & (frame["term"] == INTERCEPT)
    if hidden.sum() > _MAX_CONSTANTS:
        title, frame = f"{title} ({hidden.sum()} constant elements of T not shown)", frame[~hidden]
    return title, frame if frame["predecessor"].any() else frame.drop(columns="predecessor")


def _with_placeholders(term: str, response: str, predecessor: Any) -> str:
    """A term as it was probably written, so that the responses' own columns line up."""
    for name, placeholder in ((response, "{y}"), (predecessor, "{prev}")):
        if isinstance(name, str):
            term = re.sub(
                rf"(?<=_){re.escape(name)}(?!\w)|(?<!\w){re.escape(name)}(?=_)", placeholder, term
            )
    return term


def _together(terms: pd.DataFrame) -> pd.DataFrame:
    written = map(_with_placeholders, terms["term"], terms["response"], terms["predecessor"])
    groups = terms.assign(term=list(written)).groupby(["parameter", "term"], sort=False)
    return groups.agg(
        predictors=("edf", "size"),
        least_edf=("edf", "min"),
        most_edf=("edf", "max"),
        median_p=("p", "median"),
        raise_k=("basis_too_small", "sum"),
    ).reset_index()


def sections(
    terms: pd.DataFrame, coefficients: pd.DataFrame, convergence: pd.DataFrame
) -> list[tuple[str, pd.DataFrame]]:
    """The tables to show, each under its title."""
    title, shown = _in_full("Terms", terms)
    if len(shown) > _MAX_LINES and terms["response"].nunique() > 1:
        fits = convergence.groupby("parameters", sort=False).agg(
            fits=("rows", "size"),
            most_dropped=("dropped", "max"),
            most_iterations=("iterations", "max"),
            converged=("converged", "sum"),
        )
        together = _together(terms)
        rest = f", the first {_MAX_LINES} of {len(together)}" if len(together) > _MAX_LINES else ""
        title = f"Terms of all responses{rest} (each one's are in .terms and .coefficients)"
        return [(title, together[:_MAX_LINES]), ("Convergence", fits.reset_index())]
    shown = shown.assign(basis_too_small=np.where(shown["basis_too_small"], "raise k", ""))
    shown.insert(shown.columns.get_loc("edf") + 1, "p", shown.pop("p"))
    heading, estimates = _in_full("Coefficients", coefficients)
    tables = [
        (title, shown),
        (heading, estimates.drop(columns="term")),
        ("Convergence", convergence),
    ]
    return [(title, table) for title, table in tables if len(table)]
