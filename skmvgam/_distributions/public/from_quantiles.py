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
    """Return the levels as an array, in the order given."""
    levels = np.atleast_1d(read_probabilities(levels, "levels"))
    n_distinct = len(np.unique(levels))
    has_repeats = n_distinct < len(levels)
    is_inner = (levels > 0) & (levels < 1)
    if n_distinct < 2 or has_repeats or not is_inner.all():
        raise ValueError(
            "levels must be two or more different probabilities, strictly between 0 and 1; got "
            f"{levels.tolist()}. One quantile says nothing of the spread."
        )
    return levels


def _read_array(
    quantiles: Any, n_levels: int, names: Any, index: Any, origin: Any
) -> QuantileTable:
    """Return the table of an array of quantiles, with default labels for any not given."""
    values = as_floats(quantiles)
    if values.ndim == 2:
        values = values[..., None]
    if values.ndim != 3 or len(values) != n_levels or not values.size:
        raise ValueError(
            f"quantiles must have shape (levels, n, d), with {n_levels} levels; got "
            f"{np.shape(quantiles)}. numpy.moveaxis can put the levels first."
        )

    _, n, d = values.shape
    index = pd.RangeIndex(n) if index is None else pd.Index(index)
    if origin is not None:
        origin = as_times(origin, "origin") if is_time_index(index) else pd.Index(np.ravel(origin))
        if len(origin) == 1:
            origin = origin.repeat(n)
    if names is None:
        names = [f"y{j}" for j in range(d)]
    names = [str(name) for name in names]

    origins_fit = origin is None or len(origin) == n
    if len(names) != d or len(index) != n or not origins_fit:
        raise ValueError(f"names must have length {d}, and index and origin length {n}.")
    return QuantileTable(values, names, index, origin)


def _where(table: QuantileTable, flags: Any) -> str:
    """Count the flagged cells ``(n, d)``, and name the first."""
    row, j = np.argwhere(flags)[0]
    issue = "" if table.origin is None else f" from {table.origin[row]}"
    first = f"{table.names[j]!r} in row {table.index[row]}{issue}"
    return f"{flags.sum()} forecast(s), such as that of {first}"


def _check_bounds(lower: Array, upper: Array, table: QuantileTable) -> None:
    """Raise if a bound is missing, or the lower is above the upper."""
    is_missing = np.isnan(lower) | np.isnan(upper)
    if is_missing.any():
        raise ValueError(
            f"A bound is missing in {_where(table, is_missing)}. Use an infinity for no bound."
        )
    is_crossed = lower > upper
    if is_crossed.any():
        raise ValueError(f"The bounds cross in {_where(table, is_crossed)}.")


def _repaired(values: Array, lower: Array, upper: Array, table: QuantileTable) -> Array:
    """Return the quantiles sorted and within their bounds, and warn of each such change."""
    falls = np.diff(values, axis=0) < 0
    is_outside = (values < lower) | (values > upper)
    repairs = {
        "cross in {}, and are sorted": falls.any(axis=0),
        "pass a bound in {}, and are moved onto it": is_outside.any(axis=0),
    }
    for problem, flags in repairs.items():
        if flags.any():
            message = f"The quantiles {problem.format(_where(table, flags))}."
            warnings.warn(message, UserWarning, stacklevel=3)

    values = np.sort(values, axis=0)
    return np.clip(values, lower, upper)


def _below_bound(values: Array, scores: Array, bound: Array) -> Array:
    """Continue the first free quantiles ``(levels, n, d)`` in a line, over those on a bound.

    The bound's mass then ends where that line meets it, which is between two levels.
    """
    is_held = values <= bound
    n_held = is_held.sum(axis=0)
    first = np.minimum(n_held, len(scores) - 2)
    first_two = np.array([first, first + 1])
    first_value, second_value = np.take_along_axis(values, first_two, axis=0)
    first_score, second_score = scores[first_two]
    slope = (second_value - first_value) / (second_score - first_score)

    # The line is lowered if need be, so that the last held quantile stays on the bound.
    last_held = np.maximum(first - 1, 0)
    held_score = scores[last_held]
    start = first_value - slope * (first_score - held_score)
    start = np.minimum(start, bound)
    line = start + slope * (scores[:, None, None] - held_score)

    has_two_free = first == n_held
    return np.where(is_held & has_two_free, line, values)


def _law_of(values: Array, levels: Array, lower: Array, upper: Array) -> Law:
    """A tie of the outermost quantiles is a bound, so its mass takes in the whole tail."""
    _, n, d = values.shape
    scores = ndtri(levels)
    lowest = values[0]
    highest = values[-1]
    lower = np.where(lowest == values[1], lowest, lower)
    upper = np.where(highest == values[-2], highest, upper)

    # The upper bound is the lower bound of the mirror image.
    values = _below_bound(values, scores, lower)
    mirrored = _below_bound(-values[::-1], -scores[::-1], -upper)
    values = -mirrored[::-1]

    maps = tuple(QuantileMap.through(scores, values[..., j].T) for j in range(d))
    identity = TriangularScale(np.eye(d)[None])
    independent = GaussianLaw(np.zeros((n, d)), identity)
    law = MappedLaw(independent, maps, standard=True)

    has_bounds = np.isfinite(lower).any() or np.isfinite(upper).any()
    has_masses = has_bounds or any(each.has_flats for each in maps)
    return CensoredLaw(law, lower, upper) if has_masses else law


def _with_names(table: QuantileTable, names: Sequence[Any]) -> QuantileTable:
    """Rename a frame's only series, or else select the series that have these names."""
    if len(names) == len(table.names) == 1:
        return table._replace(names=[str(names[0])])
    columns = [position_of(name, table.names, "series") for name in names]
    return table.select(columns)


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
    if levels is not None:
        levels = _read_levels(levels)

    if is_frame:
        if index is not None:
            raise ValueError("A frame of quantiles has times of its own, so leave index out.")
        table = read_quantile_table(quantiles, levels, origin, time, series, model)
        levels = table.levels
        if names is not None:
            table = _with_names(table, names)
    else:
        table = _read_array(quantiles, len(levels), names, index, origin)

    values = table.values[np.argsort(levels)]
    is_lacking = ~np.isfinite(values).all(axis=0)
    if is_lacking.any():
        raise ValueError(f"A quantile is missing or infinite in {_where(table, is_lacking)}.")
    lower, upper = read_bounds(bounds, table)
    _check_bounds(lower, upper, table)
    values = _repaired(values, lower, upper, table)

    law = _law_of(values, np.sort(levels), lower, upper)
    has_labels = index is not None or not isinstance(table.index, pd.RangeIndex)
    dist = labelled(law, table.names, table.index if has_labels else None)
    if table.origin is None:
        return dist
    origins, leads = _origins_and_leads(table)
    return with_origins(dist, origins, leads)


def _origins_and_leads(table: QuantileTable) -> tuple[pd.Index, pd.Index]:
    """Return each row's origin, in the rows' time zone, and its lead."""
    index = table.index
    origin = table.origin
    assert origin is not None
    if is_time_index(index):
        index = as_times(index, "index")
        check_same_kind(origin.tz, index.tz, "The origins", "the rows' times")
        if index.tz is not None:
            origin = origin.tz_convert(index.tz)
    elif origin.dtype.kind not in "iu" or index.dtype.kind not in "iu":
        raise ValueError("origin needs the rows' times as index, or whole numbers for both.")

    is_late = np.asarray(origin > index)
    if is_late.any():
        row = is_late.argmax()
        raise ValueError(f"The row {index[row]} is earlier than its origin, {origin[row]}.")
    lead = index - origin
    return origin.rename("origin"), lead.rename("lead")
