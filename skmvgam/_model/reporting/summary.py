"""Tables that describe a fitted model."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from skmvgam._model.core.basis_check import is_too_small
from skmvgam._model.core.fits import Fit, Placed, place_terms
from skmvgam._model.model import Model
from skmvgam._model.parameters import MEAN, Parameter
from skmvgam._model.reporting.smooth_tests import smooth_p_values
from skmvgam._model.reporting.summary_layout import sections
from skmvgam._terms.formula.terms import BoundTerm
from skmvgam._utils.arrays import Array

# The columns that name a term.
_KEY = ["response", "parameter", "predecessor", "term"]
# The step of the central difference that gives the slope of an inverse link.
_STEP = 1e-6
# Printed tables show four significant digits.
_FORMAT_NUMBER = "{:.4g}".format


class _Estimates(NamedTuple):
    """Coefficients and their standard errors, each ``(p,)``, with NaN for aliased ones."""

    values: Array
    standard_errors: Array


def _coefficient_labels(term: BoundTerm) -> list[str]:
    """Return a label for each coefficient of a parametric term."""
    if not term.bases:
        return [term.label]
    basis_labels = [basis.coefficient_labels() for basis in term.bases]
    labels = [":".join(parts) for parts in product(*basis_labels)]
    return labels[term.skipped :]


def _parametric_estimates(fit: Fit, parametric: Sequence[Placed], start: int) -> _Estimates:
    """Return the estimates of one predictor's parametric terms, which begin at ``start``.

    Linear terms are centred for fitting. The intercept is reported as if they were not.
    """
    # The reported intercept is the fitted one, less each slope times the centre of its column.
    size = sum(placed.term.size for placed in parametric)
    uncentre = np.eye(size)
    for placed in parametric:
        centre = placed.term.centre
        if centre is not None:
            uncentre[0, placed.coefs] = -centre

    # The variances are the diagonal of uncentre @ covariance @ uncentre.T.
    own = slice(start, start + size)
    values = uncentre @ fit.solution.coef[own]
    covariance = fit.covariance[own, own]
    variances = ((uncentre @ covariance) * uncentre).sum(axis=1)
    standard_errors = np.sqrt(np.maximum(variances, 0))

    aliased = fit.solution.aliased[own]
    values[aliased] = np.nan
    standard_errors[aliased] = np.nan
    return _Estimates(values, standard_errors)


def _through_inverse_link(parameter: Parameter, estimates: _Estimates) -> _Estimates:
    """Return estimates on the parameter's own scale, with standard errors by the delta method."""
    above = parameter.inverse_link(estimates.values + _STEP)
    below = parameter.inverse_link(estimates.values - _STEP)
    values = parameter.inverse_link(estimates.values)
    standard_errors = estimates.standard_errors * (above - below) / (2 * _STEP)
    return _Estimates(values, standard_errors)


def _coefficient_rows(fit: Fit) -> Iterator[tuple[Any, ...]]:
    """Yield a row of `Summary.coefficients` for each parametric coefficient of a fit."""
    for component, coefs in fit.slices():
        placed_terms = place_terms([component])
        parametric = [placed for placed in placed_terms if not placed.term.is_smooth]
        estimates = _parametric_estimates(fit, parametric, coefs.start)

        parameter = component.key.parameter
        if parameter.is_plain_number:
            # No test of zero applies to a shape that has no formula.
            estimates = _through_inverse_link(parameter, estimates)
            ratios = np.full(len(estimates.values), np.nan)
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = estimates.values / estimates.standard_errors
        upper_tails = stats.t.sf(np.abs(ratios), fit.solution.residual_df)
        p_values = 2 * upper_tails

        predictor_labels = component.key.labels()
        labels = []
        for placed in parametric:
            term = placed.term
            for coefficient in _coefficient_labels(term):
                labels.append((*predictor_labels, term.label, coefficient))
        numbers = zip(*estimates, ratios, p_values, strict=True)
        for row_labels, row_numbers in zip(labels, numbers, strict=True):
            yield *row_labels, *row_numbers


def _term_rows(fit: Fit) -> Iterator[tuple[Any, ...]]:
    """Yield a row of `Summary.terms` for each term of a fit."""
    solution = fit.solution
    placed_terms = place_terms(fit.components)
    p_values = smooth_p_values(fit)
    for placed, p_value in zip(placed_terms, p_values, strict=True):
        component = placed.component
        label = placed.term.label
        edf = float(solution.edf[placed.coefs].sum())
        is_estimated = ~solution.aliased[placed.coefs]
        size = int(is_estimated.sum())

        pattern = component.patterns.get(label, (np.nan, np.nan))
        pattern_p, _ = pattern
        too_small = is_too_small(pattern, edf, size)
        key = (*component.key.labels(), label)
        yield *key, size, edf, pattern_p, too_small, p_value


def _terms_table(fits: Sequence[Fit]) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    for fit in fits:
        rows.extend(_term_rows(fit))
    columns = [*_KEY, "n_coefficients", "edf", "pattern_p", "basis_too_small", "p"]
    return pd.DataFrame(rows, columns=columns)


def _coefficients_table(fits: Sequence[Fit]) -> pd.DataFrame:
    """Return a table with a row for each parametric coefficient of the fits."""
    rows: list[tuple[Any, ...]] = []
    for fit in fits:
        rows.extend(_coefficient_rows(fit))
    numeric = ["estimate", "se", "z", "p"]
    table = pd.DataFrame(rows, columns=[*_KEY, "coefficient", *numeric])
    if rows:
        return table
    # Only an empty table needs its types set, which is slow.
    return table.astype(dict.fromkeys(numeric, float))


def _convergence_table(fits: Sequence[Fit], n_rows: int | None) -> pd.DataFrame:
    """Return a table with a row for each fit of a model that was given ``n_rows`` rows."""
    rows = []
    for fit in fits:
        names = [component.key.parameter.name for component in fit.components]
        parameters = ", ".join(dict.fromkeys(names))
        responses = ", ".join(fit.responses())
        n_dropped = 0 if n_rows is None else fit.n_dropped(n_rows)
        solution = fit.solution
        row = (responses, parameters, fit.n_rows, n_dropped, solution.n_iter, solution.converged)
        rows.append(row)
    columns = ["response", "parameters", "rows", "dropped", "iterations", "converged"]
    return pd.DataFrame(rows, columns=columns)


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

    def __init__(
        self, title: str, model: Model, n_rows: int | None, notes: Sequence[str] = ()
    ) -> None:
        self._title = title
        self.terms = _terms_table(model.fits)
        self.coefficients = _coefficients_table(model.fits)
        self.convergence = _convergence_table(model.fits, n_rows)
        all_notes = [*notes, *model.notes()]
        self.notes = list(dict.fromkeys(all_notes))

    def to_frame(self) -> pd.DataFrame:
        """The table of terms, with one row for each term of each predictor."""
        return self.terms.copy()

    def __repr__(self) -> str:
        heading = "\n".join([self._title, *self.notes])
        parts = [heading]
        for title, frame in sections(self.terms, self.coefficients, self.convergence):
            text = frame.to_string(index=False, na_rep="", float_format=_FORMAT_NUMBER)
            parts.append(f"{title}\n{text}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        """Return the title, the notes and the tables as HTML, for a notebook."""
        # The classes stop a notebook from typesetting a name with dollar signs as mathematics.
        parts = [f'<div class="tex2jax_ignore mathjax_ignore"><h3>{escape(self._title)}</h3>']
        for note in self.notes:
            parts.append(f"<p>{escape(note)}</p>")
        for title, frame in sections(self.terms, self.coefficients, self.convergence):
            table = frame.to_html(index=False, na_rep="", float_format=_FORMAT_NUMBER, escape=True)
            parts.append(f"<h4>{escape(title)}</h4>{table}")
        parts.append("</div>")
        return "".join(parts)


def with_earlier_means(summary: Summary, earlier: Summary, responses: Sequence[str]) -> Summary:
    """Add a pipeline's mean step to the summary of the later step that took its means.

    ``earlier`` is the summary of the mean step, and ``responses`` are those whose means were
    taken. ``summary`` is changed in place, and returned.
    """
    if not responses:
        return summary

    # The later step's own fits of those means estimate nothing, so they are not listed.
    convergence = summary.convergence
    is_taken = convergence["response"].isin(responses)
    is_mean = convergence["parameters"] == MEAN.name
    summary.convergence = convergence[~(is_taken & is_mean)]

    def joined(first: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
        is_wanted = first["response"].isin(responses)
        taken = first[is_wanted]
        return pd.concat([taken, later], ignore_index=True)

    summary.terms = joined(earlier.terms, summary.terms)
    summary.coefficients = joined(earlier.coefficients, summary.coefficients)
    summary.convergence = joined(earlier.convergence, summary.convergence)

    note = "The mean is an earlier step's, so its standard errors take the variance as constant."
    notes = [*summary.notes, note, *earlier.notes]
    summary.notes = list(dict.fromkeys(notes))
    return summary
