"""The additive terms themselves: their shapes, and their parts in a prediction."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._compose.stages import FittedPipeline, LocatedPredictor
from skmvgam._input.frames import index_of
from skmvgam._input.names import listing, position_of, suggestion
from skmvgam._input.parameters import check_between, check_integer
from skmvgam._model.core.fits import Key, place_terms
from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.formula.design import combine_bases
from skmvgam._terms.formula.parser import parse
from skmvgam._terms.formula.syntax import FormulaError
from skmvgam._terms.formula.terms import BoundTerm
from skmvgam._utils.arrays import Array
from skmvgam.inspection._bands import with_bands


def _chosen(
    stages: FittedPipeline, response: Any, parameter: str | None, predecessor: Any
) -> dict[Key, LocatedPredictor]:
    """The predictors that match what is given."""
    if parameter is not None:
        position_of(
            parameter, list({key.parameter.name: None for key in stages.predictors}), "parameter"
        )
    names = [
        n if n is None else stages.names[position_of(n, stages.names)]
        for n in (response, predecessor)
    ]
    return {
        key: located
        for key, located in stages.predictors.items()
        if all(
            wanted in (None, part)
            for wanted, part in zip((names[0], parameter, names[1]), key.labels(), strict=True)
        )
    }


def _place(key: Key) -> str:
    return " ".join(filter(None, (key.parameter.name, *key[1:])))


def _answers_to(term: BoundTerm, key: Key, text: str) -> bool:
    """A term answers to its formula text, with or without its options and placeholders."""
    with suppress(FormulaError):
        asked = parse(text).resolve(key.response, key.predecessor).terms
        if len(asked) == 1 and term.bases:
            (own,) = parse(term.label).terms
            bare = type(own)(own.kind, own.atoms, own.by)
            return asked[0] in (own, bare)
    return text == term.label


def _find_term(model: Any, term: str, *where: Any) -> tuple[LocatedPredictor, BoundTerm, slice]:
    """The one term that answers to this text, and the place of its coefficients in its fit."""
    available = [
        (located, placed.term, placed.coefs)
        for located in _chosen(FittedPipeline(model), *where).values()
        for placed in place_terms(located.fit.components)
        if placed.component is located.component and placed.term.bases
    ]
    found = [item for item in available if _answers_to(item[1], item[0].component.key, term)]
    if not found:
        labels = [bound.label for _, bound, _ in available]
        raise ValueError(f"The model has no term {term!r} there. {suggestion(term, labels)}")
    if len(found) > 1:
        places = (_place(located.component.key) for located, _, _ in found)
        raise ValueError(
            f"{term!r} is in {listing(places, 6)}. Give response, parameter or predecessor."
        )
    return found[0]


def _on_grid(term: BoundTerm, n_points: int) -> tuple[dict[str, Array], Array]:
    """A grid over the term's variables, and its columns there. A numeric ``by`` is one."""
    points = {name: axis.grid(n_points) for name, axis in term.grid_axes().items()}
    mesh = np.indices([len(values) for values, _ in points.values()]).reshape(len(points), -1)
    values = {name: points[name][0][i] for name, i in zip(points, mesh, strict=True)}
    by = (
        term.by.evaluate(values.pop("by"), False) if term.by and "by" in values else np.ones((1, 1))
    )
    columns = iter(values.values())
    matrices = [b.evaluate(b.points([next(columns) for _ in b.axes]), False) for b in term.bases]
    design = (by[:, None] * combine_bases(term, matrices)).reshape(term.size, -1)
    return {name: points[name][1][i] for name, i in zip(points, mesh, strict=True)}, design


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
    located, bound, own = _find_term(model, term, response, parameter, predecessor)
    axes = bound.grid_axes()
    counted = [
        a for n, a in axes.items() if n != "by" and (isinstance(a, Interval) or not bound.is_smooth)
    ]
    n_points = {1: 100, 2: 30}.get(len(counted), 10) if n_points is None else n_points
    check_integer("n_points", n_points, 2)
    grid, design = _on_grid(bound, n_points)
    solution, key = located.fit.solution, located.component.key
    variance = (located.fit.covariance[own, own] @ design * design).sum(axis=0)
    result = with_bands(grid, solution.coef[own] @ design, variance, level)
    target = f"{key.parameter.label} of {', '.join(filter(None, key[1:]))}"
    names = {
        n: str(m.variable) if m.variable.transforms else m.variable.column for n, m in axes.items()
    }
    result.attrs = names | {"effect": f"Effect on {target}", "term": bound.label}
    if bound.occupancy is not None:
        points = bound.occupancy.points(list(axes.values()))
        result.attrs["data_at"] = {n: v.tolist() for n, v in zip(axes, points, strict=True)}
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
    stages, labels, columns = FittedPipeline(model), [], []
    inputs = stages.inputs(X)
    for key, located in _chosen(stages, response, parameter, None).items():
        for label, values in located.term_values(inputs[located.step].table):
            labels.append((key.response, key.parameter.name, key.predecessor or "", label))
            columns.append(values)
    if not columns:
        raise ValueError("The model has no additive term there.")
    header = pd.MultiIndex.from_tuples(
        labels, names=["response", "parameter", "predecessor", "term"]
    )
    return pd.DataFrame(np.column_stack(columns), index_of(X), header)
