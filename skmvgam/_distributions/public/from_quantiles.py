"""Make a forecast of any model's quantiles."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.quantile_map import QuantileMap
from skmvgam._distributions.core.scales import TriangularScale
from skmvgam._distributions.public.arguments import read_probabilities
from skmvgam._distributions.public.base import JointDistribution, labelled, with_origins
from skmvgam._distributions.public.quantile_bounds import read_bounds
from skmvgam._distributions.public.quantile_tables import (
    QuantileTable,
    as_floats,
    read_quantile_table,
)
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._input.names import position_of
from skmvgam._input.time.stamps import as_times, check_same_kind, is_time_index
from skmvgam._utils.arrays import Array


def _read_levels(levels: Any) -> Array:
    levels = np.atleast_1d(read_probabilities(levels, "levels"))
    if len(np.unique(levels)) < max(len(levels), 2) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            "levels must be two or more different probabilities, strictly between 0 and 1; got "
            f"{levels.tolist()}. One quantile says nothing of the spread."
        )
    return levels


def _read_array(
    quantiles: Any, n_levels: int, names: Any, index: Any, origin: Any
) -> QuantileTable:
    values = as_floats(quantiles)
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim != 3 or len(values) != n_levels or not values.size:
        raise ValueError(
            f"quantiles must have shape (levels, n, d), with {n_levels} levels; got "
            f"{np.shape(quantiles)}. numpy.moveaxis can put the levels first."
        )
    _, n, d = values.shape
    index = pd.RangeIndex(n) if index is None else pd.Index(index)
    if origin is not None:
        origin = as_times(origin, "origin") if is_time_index(index) else pd.Index(np.ravel(origin))
        origin = origin.repeat(n) if len(origin) == 1 else origin
    names = [f"y{j}" for j in range(d)] if names is None else list(map(str, names))
    if (len(names), len(index), n if origin is None else len(origin)) != (d, n, n):
        raise ValueError(f"names must have length {d}, and index and origin length {n}.")
    return QuantileTable(values, names, index, origin)


def _where(table: QuantileTable, flags: Any) -> str:
    """Count the flagged cells ``(n, d)``, and name the first."""
    row, j = np.argwhere(flags)[0]
    issue = "" if table.origin is None else f" from {table.origin[row]}"
    first = f"{table.names[j]!r} in row {table.index[row]}{issue}"
    return f"{flags.sum()} forecast(s), such as that of {first}"


def _check_bounds(lower: Array, upper: Array, table: QuantileTable) -> None:
    is_missing = np.isnan(lower) | np.isnan(upper)
    if is_missing.any():
        raise ValueError(
            f"A bound is missing in {_where(table, is_missing)}. Use an infinity for no bound."
        )
    if (lower > upper).any():
        raise ValueError(f"The bounds cross in {_where(table, lower > upper)}.")


def _below_bound(values: Array, scores: Array, bound: Array) -> Array:
    """Continue the first free quantiles ``(levels, n, d)`` in a line, over those on a bound.

    The bound's mass then ends where that line meets it, which is between two levels.
    """
    n_held = (values <= bound).sum(axis=0)
    first = np.minimum(n_held, len(scores) - 2)
    free, following = np.take_along_axis(values, np.array([first, first + 1]), axis=0)
    slope = (following - free) / (scores[first + 1] - scores[first])
    last_held = np.maximum(first - 1, 0)
    start = np.minimum(free - slope * (scores[first] - scores[last_held]), bound)
    line = start + slope * (scores[:, None, None] - scores[last_held])
    return np.where((values <= bound) & (first == n_held), line, values)


def _law_of(values: Array, levels: Array, lower: Array, upper: Array) -> Law:
    """A tie of the outermost quantiles is a bound, so its mass takes in the whole tail."""
    _, n, d = values.shape
    scores = ndtri(levels)
    lower = np.where(values[0] == values[1], values[0], lower)
    upper = np.where(values[-1] == values[-2], values[-1], upper)
    values = _below_bound(values, scores, lower)
    values = -_below_bound(-values[::-1], -scores[::-1], -upper)[::-1]

    maps = tuple(QuantileMap.through(scores, values[..., j].T) for j in range(d))
    independent = GaussianLaw(np.zeros((n, d)), TriangularScale(np.eye(d)[None]))
    law = MappedLaw(independent, maps, standard=True)
    has_masses = np.isfinite(np.stack([lower, upper])).any() or any(each.has_flats for each in maps)
    return CensoredLaw(law, lower, upper) if has_masses else law


def from_quantiles(
    quantiles: Any,
    levels: Any = None,
    *,
    names: Sequence[Any] | None = None,
    index: Any = None,
    origin: Any = None,
    bounds: Any = None,
    time: Any = None,
    series: Any = None,
    model: Any = None,
) -> JointDistribution:
    """Make a forecast of any model's quantiles, which `~skmvgam.TemporalCopula` can make joint.

    It has those quantiles exactly, and its responses are independent. Between the quantiles it is
    linear in the normal score, so those of a normal law give that law. Each tail goes on as the
    last three quantiles suggest, but no lighter than a normal's and no heavier than about an
    exponential's.

    Quantiles that cross are sorted, and those beyond a bound are moved onto it, each with a
    warning. Equal ones are a point mass, which at either end takes in the whole tail, and
    reaches to where the next two quantiles point. A missing, masked or infinite one is an
    error that names its row.

    Parameters
    ----------
    quantiles : array-like of shape (n_levels, n, d), or DataFrame
        As ``quantile`` returns them; shape ``(n_levels, n)`` is one response. A frame has a row for
        each time and series, and a column for each level, named as ``"0.1"`` or ``"q0.1"``. It may
        instead have a column ``level`` beside one of values. The frames of ``to_frame``, Nixtla's
        libraries, darts and sktime are read as they come.
    levels : array-like of shape (n_levels,), default=None
        Two or more probabilities, in any order; by default all that a frame has.
    names : list of str, default=None
        The responses' names; by default ``y0, y1, ...``, or a frame's series.
    index : array-like of shape (n,), default=None
        The rows' times or labels. Times may repeat across origins. A frame has its own.
    origin : array-like of shape (n,), time or str, default=None
        The last time that was known to each row's forecast, or to all. For a frame it may name a
        column, by default ``origin`` or ``cutoff``.
    bounds : (lower, upper), dict or None, default=None
        Limits for every response, or ``{response: (lower, upper)}``. Each is a number, None, or the
        name of a column of the frame. It may also be a Series, labelled by series, by time or as
        the frame's rows; a DataFrame with a column for each series; or an array of shape ``(n,)``,
        ``(d,)`` or ``(n, d)``. One that could be read in two ways is refused.
    time, series : str, default=None
        A frame's columns of times and of series, if it has several that could be.
    model : str, default=None
        Whose quantiles to read, if a frame has those of several models, as in ``"ETS-lo-80"``.

    Returns
    -------
    CopulaDistribution
        Of ``n`` rows. Those of a frame are in order of origin and time.

    Examples
    --------
    >>> from skmvgam.distributions import from_quantiles
    >>> dist = from_quantiles([[[8.0]], [[10.0]], [[13.0]]], [0.1, 0.5, 0.9], names=["load"])
    >>> dist.quantile([0.5, 0.9, 0.99]).round(1).ravel()
    array([10. , 13. , 16.2])
    """
    is_frame = hasattr(quantiles, "columns")
    if levels is None and not is_frame:
        raise ValueError("An array of quantiles needs their levels.")
    levels = None if levels is None else _read_levels(levels)
    if is_frame:
        if index is not None:
            raise ValueError("A frame of quantiles has times of its own, so leave index out.")
        table = read_quantile_table(quantiles, levels, origin, time, series, model)
        levels = table.levels
        if names is not None and len(names) == len(table.names) == 1:
            table = table._replace(names=[str(names[0])])
        elif names is not None:
            columns = [position_of(name, table.names, "series") for name in names]
            table = table.select(columns)
    else:
        table = _read_array(quantiles, len(levels), names, index, origin)

    values = table.values[np.argsort(levels)]
    is_lacking = ~np.isfinite(values).all(axis=0)
    if is_lacking.any():
        raise ValueError(f"A quantile is missing or infinite in {_where(table, is_lacking)}.")
    lower, upper = read_bounds(bounds, table)
    _check_bounds(lower, upper, table)
    repairs = {
        "cross in {}, and are sorted": (np.diff(values, axis=0) < 0).any(axis=0),
        "pass a bound in {}, and are moved onto it": ((values < lower) | (values > upper)).any(
            axis=0
        ),
    }
    for problem, flags in repairs.items():
        if flags.any():
            message = f"The quantiles {problem.format(_where(table, flags))}."
            warnings.warn(message, UserWarning, stacklevel=2)
    values = np.clip(np.sort(values, axis=0), lower, upper)

    law = _law_of(values, np.sort(levels), lower, upper)
    has_labels = index is not None or not isinstance(table.index, pd.RangeIndex)
    dist = labelled(law, table.names, table.index if has_labels else None)
    return dist if table.origin is None else with_origins(dist, *_origins_and_leads(table))


def _origins_and_leads(table: QuantileTable) -> tuple[pd.Index, pd.Index]:
    index, origin = table.index, table.origin
    assert origin is not None
    if is_time_index(index):
        index = as_times(index, "index")
        check_same_kind(origin.tz, index.tz, "The origins", "the rows' times")
        origin = origin if index.tz is None else origin.tz_convert(index.tz)
    elif origin.dtype.kind not in "iu" or index.dtype.kind not in "iu":
        raise ValueError("origin needs the rows' times as index, or whole numbers for both.")
    is_late = np.asarray(origin > index)
    if is_late.any():
        row = is_late.argmax()
        raise ValueError(f"The row {index[row]} is earlier than its origin, {origin[row]}.")
    return origin.rename("origin"), (index - origin).rename("lead")
