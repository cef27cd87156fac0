"""The distribution of each series around its centre.

An error is first divided by the size that recent errors suggest, so the spread follows a lasting
change in full. What is left has a skewed law whose scale is an additive model.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from skmvgam._distributions.core.maps import Affine, Composed, IncreasingMap
from skmvgam._estimators.base import fit_roughly, fitted_model
from skmvgam._estimators.copula import GaussianCopulaMarginals
from skmvgam._estimators.joining import MAX_SCORE
from skmvgam._forecaster.data.calendar import Named, frame_of, own_columns, own_tables, table_of
from skmvgam._forecaster.data.history import FEWEST_OUTCOMES
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.means import warped_bounds
from skmvgam._input.table import Table
from skmvgam._model.core.margin_fit import margin_values
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.parser import parse
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, require, stored

#: The columns ``<name>__<series>`` that a formula for the spread may use.
OF_FORECAST = ("centre", "jumps", "swings", "seasonal")
#: The margins and the copula are fitted until a step gains under this many nats, in all the rows.
TOLERANCE = 0.01
# Normal errors whose mean size is one have this root mean square.
_PRIOR_ERRORS = np.sqrt(np.pi / 2) * np.array([-1, -1, 1, 1])
_SCORES = ndtri([[0.05, 0.5, 0.95]])


def spread_columns(point: PointForecast, names: tuple[str, ...], lead: str) -> Named:
    """Return the columns of the targets, with those of the forecast itself."""
    sizes = point.sizes
    matrices = (point.centres, sizes.jumps, sizes.swings, sizes.seasonal)
    columns: Named = {lead: point.leads.astype(float)}
    for kind, matrix in zip(OF_FORECAST, matrices, strict=True):
        for name, values in zip(names, matrix.T, strict=True):
            columns[f"{kind}__{name}"] = np.ascontiguousarray(values)
    return columns | point.columns


class Standardised(NamedTuple):
    """Errors and their bounds, ``(m, d)`` or ``(m,)``, in units of the suggested size."""

    errors: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, point: PointForecast, outcomes: Array) -> "Standardised":
        """Return the errors of outcomes ``(m, d)``. One on a bound has exactly the bound's."""
        transform = point.transform
        lower, upper = warped_bounds(transform, outcomes.shape)
        sides = transform.sides(outcomes)
        inner = transform.to_inner(outcomes)
        on_lower = sides < 0
        on_upper = sides > 0
        inner = np.select([on_lower, on_upper], [lower, upper], inner)

        centred = np.array([inner, lower, upper]) - point.centres
        errors, lower, upper = centred / point.scales
        return cls(errors, lower, upper)

    def series(self, j: int) -> "Standardised":
        return Standardised(*(values[:, j] for values in self))


class SpreadTask(NamedTuple):
    name: str
    standardised: Standardised
    family: str
    scale: str
    #: The formula of the location and the skew, for a series that has bounds.
    near_bounds: str
    #: Whether the user wrote ``scale``, and so must be told if it cannot be fitted.
    is_own: bool


def _needed_columns(columns: Named, task: SpreadTask) -> Named:
    """Return the columns that the task's formulas use."""
    needed: set[str] = set()
    for text in (task.scale, task.near_bounds):
        formula = parse(text).resolve(task.name)
        needed.update(formula.columns())

    if not needed <= columns.keys():
        # An unknown name is left to the estimator, which suggests a known one.
        return columns
    return {name: column for name, column in columns.items() if name in needed}


def _fit_as_asked(columns: Named, task: SpreadTask) -> GaussianCopulaMarginals:
    """Return the margin of the task's family and formulas, fitted to its known errors."""
    errors, lower, upper = task.standardised
    rows = np.flatnonzero(~np.isnan(errors))
    frame = frame_of(_needed_columns(columns, task), rows)
    frame[MEAN_PREFIX + task.name] = np.zeros(len(rows))

    # A bound that every row has is given to the estimator as a column.
    bounds: list[str | None] = []
    for name, limit in (("lower__", lower), ("upper__", upper)):
        if np.isfinite(limit).all():
            frame[name] = limit[rows]
            bounds.append(name)
        else:
            bounds.append(None)

    shape = task.near_bounds if any(bounds) else "1"
    margin = GaussianCopulaMarginals(
        marginal=task.family,
        location=shape,
        scale=task.scale,
        skew=shape,
        bounds=tuple(bounds),
        shrinkage=None,
        handle_unknown="ignore",
    )
    response = pd.Series(errors[rows], name=task.name)
    return fit_roughly(margin, frame, response, TOLERANCE)


def _fit_plainly(task: SpreadTask) -> GaussianCopulaMarginals:
    """Fit a normal law of constant scale, with a few errors of the suggested size as a prior."""
    errors = np.clip(task.standardised.errors, -MAX_SCORE, MAX_SCORE)
    errors = np.append(errors[errors != 0], _PRIOR_ERRORS)
    no_bound = np.full(len(errors), np.inf)
    plain = SpreadTask(
        name=task.name,
        standardised=Standardised(errors, -no_bound, no_bound),
        family="gaussian",
        scale="1",
        near_bounds="1",
        is_own=False,
    )
    return _fit_as_asked({}, plain)


def fit_margin(columns: Named, task: SpreadTask) -> tuple[GaussianCopulaMarginals, bool]:
    """Fit the law of one series' standardised errors, and tell whether that is a plainer one.

    Its warnings are kept as its notes.
    """
    errors, lower, upper = task.standardised
    is_inside = (lower < errors) & (errors < upper)
    n_distinct = len(np.unique(errors[is_inside]))
    if n_distinct >= FEWEST_OUTCOMES:
        try:
            (of_series,) = own_columns(columns, [task.name])
            return _fit_as_asked(of_series, task), False
        except ValueError:
            if task.is_own:
                raise
    return _fit_plainly(task), True


def _standard_map(margin: GaussianCopulaMarginals, table: Table) -> IncreasingMap:
    """Return the map from a normal score to a standardised error."""
    model = fitted_model(margin).model
    keys = model.margin_keys(model.names[0])
    values = margin_values(model.predictors(table), keys)
    zero_mean = np.zeros((1, 1))
    return model.margins[0].map(values, zero_mean)


@stored("Spread")
@dataclass(frozen=True, eq=False)
class Spread:
    """A fitted margin for each series."""

    names: tuple[str, ...]
    #: The name of the lead's column.
    lead: str
    margins: tuple[GaussianCopulaMarginals, ...]
    #: Flags those that are plain normal laws, since no other could be fitted.
    is_plainer: Annotated[Array, Shape("b", ("d",))]

    def _check_stored(self) -> None:
        names = tuple(each.responses_[0] for each in self.margins)
        have_flags = len(names) == len(self.is_plainer)
        require(names == self.names and have_flags, "the series differ")

    def table(self, point: PointForecast) -> Table:
        columns = spread_columns(point, self.names, self.lead)
        return table_of(columns, len(point.leads))

    def scores(self, point: PointForecast, outcomes: Array) -> Array:
        """Return the outcomes' normal scores ``(m, d)``. On a bound, a score is the bound's."""
        inner = point.transform.to_inner(outcomes)
        maps, _ = self.maps(point)
        scores = []
        for j, to_warped in enumerate(maps):
            own_scores, _ = to_warped.inverse(inner[:, [j]])
            scores.append(own_scores)
        return np.clip(np.hstack(scores), -MAX_SCORE, MAX_SCORE)

    def outcomes_at(self, point: PointForecast, scores: Array) -> Array:
        """Undo `scores`."""
        maps, _ = self.maps(point)
        inner = []
        for j, to_warped in enumerate(maps):
            inner.append(to_warped(scores[:, [j]]))
        return point.transform.to_user(np.hstack(inner))

    def maps(self, point: PointForecast) -> tuple[list[IncreasingMap], Array]:
        """Return the map from each series' normal score to its outcome on the warped scale.

        The second result has the sizes ``(m, d)`` of imputation's errors beside the others.
        """
        columns = spread_columns(point, self.names, self.lead)
        tables = own_tables(columns, self.names, len(point.leads))

        maps: list[IncreasingMap] = []
        added = np.zeros(point.centres.shape)
        for j, estimator in enumerate(self.margins):
            standard = _standard_map(estimator, tables[j])
            centres = point.centres[:, [j]]
            scales = point.scales[:, [j]]
            sds = point.imputation_sds[:, [j]]
            if sds.any():
                # The variances add, as the 90% interval measures them, and the median stays.
                scores = _SCORES
                if point.calibration is not None:
                    scores = point.calibration[:, [j]] * _SCORES
                quantiles = standard(scores)
                low, median, high = np.hsplit(quantiles, 3)
                own_sds = scales * (high - low) / np.ptp(_SCORES)
                relative_sds = sds / own_sds
                added[:, [j]] = relative_sds

                widened = scales * np.hypot(1, relative_sds)
                centres = centres + (scales - widened) * median
                scales = widened
            maps.append(Composed(standard, Affine(centres, scales)))
        return maps, added
