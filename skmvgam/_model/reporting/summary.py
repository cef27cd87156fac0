"""Tables that describe a fitted model."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skmvgam._model.core.basis_check import is_too_small
from skmvgam._model.core.fits import Fit, Placed, place_terms
from skmvgam._model.model import Model
from skmvgam._model.parameters import MEAN
from skmvgam._model.reporting.smooth_tests import smooth_p_values
from skmvgam._model.reporting.summary_layout import sections
from skmvgam._terms.formula.terms import BoundTerm
from skmvgam._utils.arrays import Array

_KEY = ["response", "parameter", "predecessor", "term"]
_STEP = 1e-6  # for the slope of an inverse link


def _coefficient_labels(term: BoundTerm) -> list[str]:
    labels = [":".join(parts) for parts in product(*(b.coefficient_labels() for b in term.bases))]
    return labels[term.skipped :] if term.bases else [term.label]


def _parametric_estimates(fit: Fit, placed: Sequence[Placed], start: int) -> tuple[Array, Array]:
    """Linear terms are centred inside. The intercept is reported as if they were not."""
    uncentre = np.eye(sum(each.term.size for each in placed))
    for each in placed:
        if each.term.centre is not None:
            uncentre[0, each.coefs] = -each.term.centre
    own = slice(start, start + len(uncentre))
    variances = ((uncentre @ fit.covariance[own, own]) * uncentre).sum(axis=1)
    both = np.array([uncentre @ fit.solution.coef[own], np.sqrt(np.maximum(variances, 0))])
    estimates, errors = np.where(fit.solution.aliased[own], np.nan, both)
    return estimates, errors


def _coefficient_rows(fit: Fit) -> Iterator[tuple[Any, ...]]:
    for component, at in fit.slices():
        parametric = [p for p in place_terms([component]) if not p.term.is_smooth]
        estimates, errors = _parametric_estimates(fit, parametric, at.start)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = estimates / errors
        if (parameter := component.key.parameter).is_plain_number:
            slope = np.subtract(*(parameter.inverse_link(estimates + s) for s in (_STEP, -_STEP)))
            estimates, errors = parameter.inverse_link(estimates), errors * slope / (2 * _STEP)
            ratios = np.full(len(ratios), np.nan)
        p_values = 2 * stats.t.sf(np.abs(ratios), fit.solution.residual_df)
        labels = [
            (p.term.label, label) for p in parametric for label in _coefficient_labels(p.term)
        ]
        for label, *numbers in zip(labels, estimates, errors, ratios, p_values, strict=True):
            yield *component.key.labels(), *label, *numbers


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

    A long one prints briefly, with a line for each term of all responses together.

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
        Parametric coefficients with ``estimate``, ``se``, ``z`` and ``p``. The last is a t
        test of the ratio ``z``. A factor's are differences from its first level, as in R. An
        estimate is NaN if its column was collinear. A Pareto shape is on its own scale.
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
        numbers = ["estimate", "se", "z", "p"]
        self.coefficients = pd.DataFrame(
            [row for fit in model.fits for row in _coefficient_rows(fit)],
            columns=[*_KEY, "coefficient", *numbers],
        ).astype(dict.fromkeys(numbers, float))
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

    def __repr__(self) -> str:
        parts = ["\n".join([self._title, *self.notes])]
        for title, frame in sections(self.terms, self.coefficients, self.convergence):
            text = frame.to_string(index=False, na_rep="", float_format="{:.4g}".format)
            parts.append(f"{title}\n{text}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        # The classes stop a notebook from typesetting a name with dollar signs as mathematics.
        parts = [f'<div class="tex2jax_ignore mathjax_ignore"><h3>{escape(self._title)}</h3>']
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        for title, frame in sections(self.terms, self.coefficients, self.convergence):
            table = frame.to_html(index=False, na_rep="", float_format="{:.4g}".format, escape=True)
            parts.append(f"<h4>{escape(title)}</h4>{table}")
        return "".join([*parts, "</div>"])


def with_earlier_means(summary: Summary, earlier: Summary, responses: Sequence[str]) -> Summary:
    """Put a pipeline's mean step into the summary of the step that took its means."""
    if not responses:
        return summary
    passed_on = summary.convergence["response"].isin(responses)
    summary.convergence = summary.convergence[
        ~passed_on | (summary.convergence["parameters"] != MEAN.name)
    ]
    for name in ("terms", "coefficients", "convergence"):
        first, later = getattr(earlier, name), getattr(summary, name)
        parts = [first[first["response"].isin(responses)], later]
        setattr(summary, name, pd.concat(parts, ignore_index=True))
    note = "The mean is an earlier step's, so its standard errors take the variance as constant."
    summary.notes = list(dict.fromkeys([*summary.notes, note, *earlier.notes]))
    return summary
