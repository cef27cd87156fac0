"""Tables that describe a fitted model."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skmvgam._formula.terms import INTERCEPT, BoundTerm
from skmvgam._model.basis_check import is_too_small
from skmvgam._model.fits import Fit, place_terms
from skmvgam._model.model import Model
from skmvgam._model.smooth_tests import smooth_p_values
from skmvgam._parameters import DEPENDENCE

_KEY = ["response", "parameter", "predecessor", "term"]


def _coefficient_labels(term: BoundTerm) -> list[str]:
    labels = [":".join(parts) for parts in product(*(b.coefficient_labels() for b in term.bases))]
    return labels[term.skipped :] if term.bases else [term.label]


def _coefficient_rows(fit: Fit) -> Iterator[tuple[Any, ...]]:
    coef, covariance = fit.solution.coef, fit.solution.covariance
    for component, at in fit.slices():
        parametric = [p for p in place_terms([component]) if not p.term.is_smooth]
        size = sum(placed.term.size for placed in parametric)
        # Linear terms are centred inside. The intercept is reported as if they were not.
        uncentre = np.eye(size)
        for placed in parametric:
            if placed.term.centre is not None:
                uncentre[0, placed.coefs] = -placed.term.centre
        own = slice(at.start, at.start + size)
        estimates = np.where(fit.solution.aliased[own], np.nan, uncentre @ coef[own])
        errors = np.sqrt(np.maximum(((uncentre @ covariance[own, own]) * uncentre).sum(axis=1), 0))
        for placed in parametric:
            for i, label in enumerate(_coefficient_labels(placed.term), placed.coefs.start):
                yield (
                    *component.key.labels(),
                    placed.term.label,
                    label,
                    estimates[i],
                    errors[i],
                )


def _term_rows(fit: Fit) -> Iterator[tuple[Any, ...]]:
    placed = place_terms(fit.components)
    for (component, term, coefs, _), p in zip(placed, smooth_p_values(fit), strict=True):
        edf = float(fit.solution.edf[coefs].sum())
        size = int((~fit.solution.aliased[coefs]).sum())
        pattern = component.patterns.get(term.label, (np.nan, np.nan))
        flag = is_too_small(pattern, edf, size)
        yield *component.key.labels(), term.label, size, edf, pattern[0], flag, p


class Summary:
    """What an estimator's ``summary()`` returns. Print it, display it, or use its frames.

    In every frame a predictor is named by ``response``, ``parameter`` and, for an element of T,
    ``predecessor``.

    Attributes
    ----------
    terms : DataFrame
        One row for each term: its ``n_coefficients``, its effective degrees of freedom ``edf``,
        the p-value ``pattern_p`` of a test for structure left in a smooth's residuals,
        ``basis_too_small``, which suggests a larger ``k``, and the p-value ``p`` of a test that
        a smooth is zero.
    coefficients : DataFrame
        Parametric coefficients with ``estimate``, ``se``, ``z`` and ``p``. A factor's are
        differences from its first level. An estimate is NaN if its column was collinear.
    convergence : DataFrame
        One row for each fit: ``rows`` used, rows ``dropped``, ``iterations`` and ``converged``.
    notes : list of str
        Facts about the whole model, and the warnings that the fit gave.

    Examples
    --------
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=1, random_state=0)
    >>> summary = MeanGAMRegressor("dow + s(tod)").fit(data.X, data.y).summary()
    >>> list(summary.to_frame()["term"])
    ['Intercept', 'dow', 's(tod)']
    """

    def __init__(self, title: str, model: Model, n_rows: int, notes: Sequence[str] = ()) -> None:
        self._title = title
        self.terms = pd.DataFrame(
            [row for fit in model.fits for row in _term_rows(fit)],
            columns=[*_KEY, "n_coefficients", "edf", "pattern_p", "basis_too_small", "p"],
        )
        table = pd.DataFrame(
            [row for fit in model.fits for row in _coefficient_rows(fit)],
            columns=[*_KEY, "coefficient", "estimate", "se"],
        ).astype({"estimate": float, "se": float})
        table["se"] = table["se"].where(table["estimate"].notna())
        table["z"] = table["estimate"] / table["se"]
        self.coefficients = table.assign(p=2 * ndtr(-table["z"].abs()))
        self.convergence = pd.DataFrame(
            [
                (
                    ", ".join(fit.responses()),
                    ", ".join(dict.fromkeys(c.key.parameter.name for c in fit.components)),
                    fit.n_rows,
                    fit.n_dropped(n_rows),
                    fit.solution.n_iter,
                    fit.solution.converged,
                )
                for fit in model.fits
            ],
            columns=["response", "parameters", "rows", "dropped", "iterations", "converged"],
        )
        self.notes = list(dict.fromkeys([*notes, *model.notes()]))

    def to_frame(self) -> pd.DataFrame:
        """The table of terms, with one row for each term of each predictor."""
        return self.terms.copy()

    def _sections(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """The tables as they are shown, without the many constant elements of T."""
        for title, frame in (("Terms", self.terms), ("Coefficients", self.coefficients)):
            frame = frame.assign(predecessor=frame["predecessor"].astype(object).fillna(""))
            alone = frame.groupby(_KEY[:3], sort=False)["term"].transform("nunique") == 1
            hidden = alone & (frame["parameter"] == DEPENDENCE.name) & (frame["term"] == INTERCEPT)
            if hidden.sum() > 10:
                title, frame = (
                    f"{title} ({hidden.sum()} constant elements of T not shown)",
                    frame[~hidden],
                )
            if not frame["predecessor"].any():
                frame = frame.drop(columns="predecessor")
            if "coefficient" in frame:
                frame = frame.drop(columns="term")
            else:
                frame = frame.assign(
                    basis_too_small=np.where(frame["basis_too_small"], "raise k", "")
                )
                frame.insert(frame.columns.get_loc("edf") + 1, "p", frame.pop("p"))
            if len(frame):
                yield title, frame
        yield "Convergence", self.convergence

    def __repr__(self) -> str:
        parts = ["\n".join([self._title, *self.notes])]
        for title, frame in self._sections():
            text = frame.to_string(index=False, na_rep="", float_format="{:.4g}".format)
            parts.append(f"{title}\n{text}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        # The classes stop a notebook from typesetting a name with dollar signs as mathematics.
        parts = [f'<div class="tex2jax_ignore mathjax_ignore"><h3>{escape(self._title)}</h3>']
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        for title, frame in self._sections():
            table = frame.to_html(index=False, na_rep="", float_format="{:.4g}".format, escape=True)
            parts.append(f"<h4>{escape(title)}</h4>{table}")
        return "".join([*parts, "</div>"])
