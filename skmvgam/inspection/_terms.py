"""The additive terms themselves: their shapes, and their parts in a prediction."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._compose.stages import FittedPipeline, LocatedPredictor
from skmvgam._forecaster.composition import forecaster_in
from skmvgam._input.frames import index_of
from skmvgam._input.names import listing, position_of, suggestion
from skmvgam._input.parameters import check_between, check_integer
from skmvgam._model.core.fits import Fit, Key, place_terms
from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.formula.design import combine_bases
from skmvgam._terms.formula.parser import parse
from skmvgam._terms.formula.syntax import FormulaError
from skmvgam._terms.formula.terms import BoundTerm
from skmvgam._utils.arrays import Array
from skmvgam.inspection._bands import with_bands
from skmvgam.inspection._of_forecaster import models_of_series

# The default number of grid points along each variable falls, so that the grid stays small.
_CURVE_POINTS = 100  # for one variable
_SURFACE_POINTS = 30  # for two
_VOLUME_POINTS = 10  # for more


class _FittedTerm(NamedTuple):
    """A term, the predictor and the fit that it is in, and where its coefficients are there."""

    term: BoundTerm
    key: Key
    fit: Fit
    coefs: slice


class _TermGrid(NamedTuple):
    """A term on a full grid over its variables."""

    columns: dict[str, Array]  # each variable as it is shown to the user, (n_grid,)
    design: Array  # the term's model matrix, (n_coefs, n_grid)


def _response_name(pipeline: FittedPipeline, response: Any) -> str | None:
    """Check a response that a user named, and return its name as text. None stays None."""
    if response is None:
        return None
    return pipeline.names[position_of(response, pipeline.names)]


def _matching_predictors(
    pipeline: FittedPipeline, response: Any, parameter: str | None, predecessor: Any
) -> dict[Key, LocatedPredictor]:
    """Return the predictors with this response, parameter and predecessor. None matches any."""
    if parameter is not None:
        known = dict.fromkeys(key.parameter.name for key in pipeline.predictors)
        position_of(parameter, list(known), what="parameter")
    response = _response_name(pipeline, response)
    predecessor = _response_name(pipeline, predecessor)

    return {
        key: located
        for key, located in pipeline.predictors.items()
        if response in (None, key.response)
        and parameter in (None, key.parameter.name)
        and predecessor in (None, key.predecessor)
    }


def _predictors_of_series(
    model: Any, response: Any, parameter: str | None
) -> dict[Key, LocatedPredictor]:
    """Return a forecaster's predictors of one series, with this parameter. None matches any."""
    predictors: dict[Key, LocatedPredictor] = {}
    # The margin has a mean too, which is zero, so the true one is put over it.
    for estimator in reversed(models_of_series(model, response)):
        predictors |= FittedPipeline(estimator).predictors
    if parameter is not None:
        position_of(parameter, [key.parameter.name for key in predictors], what="parameter")
    return {
        key: each for key, each in predictors.items() if parameter in (None, key.parameter.name)
    }


def _responses_of(key: Key) -> list[str]:
    """Return a predictor's response, and then its predecessor if it has one."""
    return [name for name in (key.response, key.predecessor) if name]


def _describe(key: Key) -> str:
    """Name a predictor for an error message, as in "dependence R02 R01"."""
    return " ".join([key.parameter.name, *_responses_of(key)])


def _is_named_by(fitted: _FittedTerm, text: str) -> bool:
    """Tell whether ``text`` is the term's formula, with or without its options and placeholders."""
    key = fitted.key
    label = fitted.term.label
    with suppress(FormulaError):
        formula = parse(text).resolve(key.response, key.predecessor)
        if len(formula.terms) == 1:
            (own,) = parse(label).terms
            without_options = replace(own, options=())
            return formula.terms[0] in (own, without_options)
    return text == label


def _terms_in(predictors: dict[Key, LocatedPredictor]) -> list[_FittedTerm]:
    """Return all the terms of these predictors, apart from the intercepts."""
    terms = []
    for key, located in predictors.items():
        fit = located.fit
        for placed in place_terms(fit.components):
            term = placed.term
            is_own = placed.component is located.component
            is_intercept = not term.bases
            if is_own and not is_intercept:
                terms.append(_FittedTerm(term, key, fit, placed.coefs))
    return terms


def _find_term(predictors: dict[Key, LocatedPredictor], text: str) -> _FittedTerm:
    """Return the one term of these predictors that ``text`` names, or raise a ValueError."""
    available = _terms_in(predictors)
    found = [fitted for fitted in available if _is_named_by(fitted, text)]
    if not found:
        labels = [fitted.term.label for fitted in available]
        raise ValueError(f"The model has no term {text!r} there. {suggestion(text, labels)}")
    if len(found) > 1:
        places = [_describe(fitted.key) for fitted in found]
        raise ValueError(
            f"{text!r} is in {listing(places, 6)}. Give response, parameter or predecessor."
        )
    return found[0]


def _default_n_points(term: BoundTerm) -> int:
    """Return the number of grid points along each numeric variable.

    It depends on the number of variables, not counting ``by`` or the factors inside a smooth.
    """
    n_variables = 0
    for name, axis in term.grid_axes().items():
        is_smoothed_factor = term.is_smooth and not isinstance(axis, Interval)
        if name != "by" and not is_smoothed_factor:
            n_variables += 1

    if n_variables == 1:
        return _CURVE_POINTS
    if n_variables == 2:
        return _SURFACE_POINTS
    return _VOLUME_POINTS


def _design_at(term: BoundTerm, values: dict[str, Array]) -> Array:
    """Return the term's model matrix, ``(n_coefs, n_grid)``, at values along its `grid_axes`."""
    if term.by and "by" in values:
        by = term.by.evaluate(values["by"], hold_edges=False)
    else:
        # A numeric `by` is held at one.
        by = np.ones((1, 1))

    # Each basis in turn takes as many of the other variables as it has axes.
    variables = (column for name, column in values.items() if name != "by")
    matrices = []
    for basis in term.bases:
        own = [next(variables) for _ in basis.axes]
        points = basis.points(own)
        matrices.append(basis.evaluate(points, hold_edges=False))

    by_level = by[:, None] * combine_bases(term, matrices)
    return by_level.reshape(term.size, -1)


def _on_grid(term: BoundTerm, n_points: int) -> _TermGrid:
    """Evaluate a term's basis functions at every combination of its variables' grid points."""
    # An axis gives its points twice: coded for the basis, and as they are shown to the user.
    axes = term.grid_axes()
    grids = {name: axis.grid(n_points) for name, axis in axes.items()}
    shape = [len(coded) for coded, _ in grids.values()]
    mesh = np.indices(shape).reshape(len(shape), -1)

    values = {}
    columns = {}
    for name, indices in zip(grids, mesh, strict=True):
        coded, shown = grids[name]
        values[name] = coded[indices]
        columns[name] = shown[indices]
    return _TermGrid(columns, _design_at(term, values))


def _plot_attrs(term: BoundTerm, key: Key) -> dict[str, Any]:
    """Return the ``attrs`` of a partial effect: its labels, and where a surface had data."""
    axes = term.grid_axes()
    attrs: dict[str, Any] = {}
    for name, axis in axes.items():
        variable = axis.variable
        attrs[name] = str(variable) if variable.transforms else variable.column

    responses = ", ".join(_responses_of(key))
    attrs["effect"] = f"Effect on {key.parameter.label} of {responses}"
    attrs["term"] = term.label
    if term.occupancy is not None:
        points = term.occupancy.points(list(axes.values()))
        named_points = zip(axes, points, strict=True)
        attrs["data_at"] = {name: values.tolist() for name, values in named_points}
    return attrs


def partial_effect(
    model: Any,
    term: str,
    response: Any = None,
    *,
    parameter: str | None = None,
    predecessor: Any = None,
    n_points: int | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """One term's effect on its linear predictor, over the training range, with a credible band.

    Parameters
    ----------
    model : fitted estimator
        A skmvgam estimator, alone or inside pipelines and searches.
    term : str
        The term, as in the formula or in ``summary()``. Options such as ``k`` may be left out.
    response : str, default=None
        The response. This and the next two are needed only to tell matching terms apart.
    parameter : str, default=None
        ``"mean"``, ``"variance"``, ``"dependence"``, or a copula margin's, such as ``"scale"``.
    predecessor : str, default=None
        The predecessor, for an element of T.
    n_points : int, default=None
        Grid points along each numeric variable; by default 100, or 30 for a surface.
    level : float, default=0.95
        The probability in the pointwise band.

    Returns
    -------
    DataFrame of shape (n_grid, 4 + n_variables)
        The grid as ``x`` (then ``x2``, ... for further variables, and ``by`` for a factor ``by``),
        with ``effect``, ``se``, ``lower`` and ``upper``. A numeric ``by`` is held at one. The
        variables' names are in ``attrs``. For a surface, ``attrs["data_at"]`` has the points of a
        fine grid near which there were training rows.

    Examples
    --------
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import partial_effect
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = MeanGAMRegressor("s(tod, k=20) + s(temp_{y})").fit(data.X, data.y)
    >>> list(partial_effect(model, "s(tod)", "R02").columns)
    ['x', 'effect', 'se', 'lower', 'upper']
    """
    check_between("level", level, 0, 1)
    if forecaster_in(model) is None:
        predictors = _matching_predictors(FittedPipeline(model), response, parameter, predecessor)
    else:
        predictors = _predictors_of_series(model, response, parameter)
    bound, key, fit, coefs = _find_term(predictors, term)
    if n_points is None:
        n_points = _default_n_points(bound)
    check_integer("n_points", n_points, 2)

    # At a grid point with design column x, the effect is coef' x, and its variance x' V x.
    columns, design = _on_grid(bound, n_points)
    covariance = fit.covariance[coefs, coefs]
    effect = fit.solution.coef[coefs] @ design
    variance = (covariance @ design * design).sum(axis=0)

    result = with_bands(columns, effect, variance, level)
    result.attrs = _plot_attrs(bound, key)
    return result


def term_contributions(
    model: Any, X: Any, response: Any = None, *, parameter: str | None = None
) -> pd.DataFrame:
    """Split predictions into the parts that each term contributes.

    Parameters
    ----------
    model : fitted estimator
        A skmvgam estimator, alone or inside pipelines and searches.
    X : DataFrame or array-like of shape (n, n_features)
        The rows to explain.
    response : str, default=None
        Keep one response's predictors.
    parameter : str, default=None
        Keep one parameter's predictors, such as ``"mean"`` or ``"variance"``.

    Returns
    -------
    DataFrame of shape (n, n_terms)
        Columns are ``(response, parameter, predecessor, term)``, with ``""`` for no predecessor.
        A predictor's columns, which include its intercept and offsets, add up to its value.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam import MeanGAMRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import term_contributions
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = MeanGAMRegressor("dow + s(tod)").fit(data.X, data.y)
    >>> parts = term_contributions(model, data.X[:5], "R01")
    >>> np.allclose(parts.sum(axis=1), model.predict(data.X[:5])[:, 0])
    True
    """
    pipeline = FittedPipeline(model)
    inputs = pipeline.inputs(X)
    predictors = _matching_predictors(pipeline, response, parameter, predecessor=None)

    labels = []
    columns = []
    for key, located in predictors.items():
        table = inputs[located.step].table
        predecessor = key.predecessor or ""
        for term, values in located.term_values(table):
            label = (key.response, key.parameter.name, predecessor, term)
            labels.append(label)
            columns.append(values)
    if not columns:
        raise ValueError("The model has no additive term there.")

    levels = ["response", "parameter", "predecessor", "term"]
    header = pd.MultiIndex.from_tuples(labels, names=levels)
    contributions = np.column_stack(columns)
    return pd.DataFrame(contributions, index=index_of(X), columns=header)
