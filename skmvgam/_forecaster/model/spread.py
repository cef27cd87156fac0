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
        transform = point.transform
        lower, upper = warped_bounds(transform, outcomes.shape)
        sides = transform.sides(outcomes)
        inner = transform.to_inner(outcomes)
        inner = np.select([sides < 0, sides > 0], [lower, upper], inner)
        return cls(*(np.array([inner, lower, upper]) - point.centres) / point.scales)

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


def _fit_as_asked(columns: Named, task: SpreadTask) -> GaussianCopulaMarginals:
    errors, *limits = task.standardised
    rows = np.flatnonzero(~np.isnan(errors))
    formulas = [parse(text).resolve(task.name) for text in (task.scale, task.near_bounds)]
    needed = {name for formula in formulas for name in formula.columns()}
    # An unknown name is left to the estimator, which suggests a known one.
    kept = needed if needed <= columns.keys() else columns.keys()
    frame = frame_of({name: column for name, column in columns.items() if name in kept}, rows)
    frame[MEAN_PREFIX + task.name] = np.zeros(len(rows))

    bounds: list[str | None] = [None, None]
    for side, (name, limit) in enumerate(zip(("lower__", "upper__"), limits, strict=True)):
        if np.isfinite(limit).all():
            frame[name] = limit[rows]
            bounds[side] = name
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
    return fit_roughly(margin, frame, pd.Series(errors[rows], name=task.name), TOLERANCE)


def _fit_plainly(task: SpreadTask) -> GaussianCopulaMarginals:
    """Fit a normal law of constant scale, with a few errors of the suggested size as a prior."""
    errors = np.clip(task.standardised.errors, -MAX_SCORE, MAX_SCORE)
    errors = np.append(errors[errors != 0], _PRIOR_ERRORS)
    no_bound = np.full(len(errors), np.inf)
    plain = SpreadTask(
        task.name, Standardised(errors, -no_bound, no_bound), "gaussian", "1", "1", False
    )
    return _fit_as_asked({}, plain)


def fit_margin(columns: Named, task: SpreadTask) -> tuple[GaussianCopulaMarginals, bool]:
    """Fit the law of one series' standardised errors, and tell whether that is a plainer one.

    Its warnings are kept as its notes.
    """
    errors, lower, upper = task.standardised
    if len(np.unique(errors[(lower < errors) & (errors < upper)])) >= FEWEST_OUTCOMES:
        try:
            return _fit_as_asked(own_columns(columns, [task.name])[0], task), False
        except ValueError:
            if task.is_own:
                raise
    return _fit_plainly(task), True


def _standard_map(margin: GaussianCopulaMarginals, table: Table) -> IncreasingMap:
    """Return the map from a normal score to a standardised error."""
    model = fitted_model(margin).model
    keys = model.margin_keys(model.names[0])
    values = margin_values(model.predictors(table), keys)
    return model.margins[0].map(values, np.zeros((1, 1)))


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
        require(names == self.names and len(names) == len(self.is_plainer), "the series differ")

    def table(self, point: PointForecast) -> Table:
        return table_of(spread_columns(point, self.names, self.lead), len(point.leads))

    def scores(self, point: PointForecast, outcomes: Array) -> Array:
        """Return the outcomes' normal scores ``(m, d)``. On a bound, a score is the bound's."""
        inner = point.transform.to_inner(outcomes)
        maps, _ = self.maps(point)
        scores = [each.inverse(inner[:, [j]])[0] for j, each in enumerate(maps)]
        return np.clip(np.hstack(scores), -MAX_SCORE, MAX_SCORE)

    def outcomes_at(self, point: PointForecast, scores: Array) -> Array:
        """Undo `scores`."""
        maps, _ = self.maps(point)
        inner = [each(scores[:, [j]]) for j, each in enumerate(maps)]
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
                factors = 1 if point.calibration is None else point.calibration[:, [j]]
                low, median, high = np.hsplit(standard(factors * _SCORES), 3)
                own_sds = scales * (high - low) / np.ptp(_SCORES)
                added[:, [j]] = sds / own_sds
                widened = scales * np.hypot(1, added[:, [j]])
                centres = centres + (scales - widened) * median
                scales = widened
            maps.append(Composed(standard, Affine(centres, scales)))
        return maps, added
