"""A fitted estimator as the packages above see it, and how it reads new rows."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law
from skmvgam._input.extremes import Extent, numeric_columns
from skmvgam._input.frames import Columns, as_frame, has_names
from skmvgam._input.names import suggestion
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Key
from skmvgam._model.core.fitted_mean import predict_regressors
from skmvgam._model.model import Model
from skmvgam._model.parameters import MEAN
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


@stored("Layout")
@dataclass(frozen=True)
class Layout:
    """What the training data looked like."""

    columns: tuple[str, ...]
    named: bool  # whether X had column names
    flat: bool  # whether y had one dimension
    n_rows: int  # of positive weight
    extents: dict[str, Extent]  # of the columns in which a far value is refused


class NewRows(NamedTuple):
    """Rows to forecast, in the three forms that a model may need."""

    X: Any  # as the user gave them, for an external regressor
    frame: pd.DataFrame  # with columns named as in training
    table: Table  # the columns that the formulas use, converted


@dataclass(frozen=True)
class FittedModel:
    """What an estimator has learned, with the settings that bear on a forecast."""

    name: str  # of the estimator's class
    model: Model
    reported: Model  # the part that summaries and effects describe
    layout: Layout
    regressors: Sequence[Any]  # of an external mean
    has_feature_names: bool
    ignores_unknown: bool
    allows_missing: bool

    def takes_mean_column(self, response: str) -> bool:
        """Tell whether this response's mean is simply its ``mean__`` column."""
        key = Key(MEAN, response)
        column = Variable(MEAN_PREFIX + response)
        for _, component, _ in self.model.components():
            predictor = component.predictor
            if component.key == key and not predictor.terms and predictor.offsets == (column,):
                return True
        return False

    def mean_columns(self) -> dict[str, int]:
        """Return the ``mean__`` columns that the model makes itself, with responses' positions."""
        not_in_training = set(self.model.columns()) - set(self.layout.columns)
        positions = {}
        for j, response in enumerate(self.model.names):
            name = MEAN_PREFIX + response
            if name in not_in_training:
                positions[name] = j
        return positions

    def _needed_columns(self) -> set[str]:
        """Return the columns that ``X`` has to supply."""
        return set(self.model.columns()) - set(self.mean_columns())

    def read(self, X: Any) -> NewRows:
        """Check and convert new rows, and add the ``mean__`` columns that the model makes."""
        frame = self._frame(X)
        rows = NewRows(X, frame, self._table(frame))
        for _, problem, mend in self._absurd(frame):
            raise ValueError(f"{problem} {mend}")
        mean_columns = self.mean_columns()
        if not mean_columns:
            return rows

        # Formulas see the means in the user's units.
        means = self.means(rows)
        if self.model.transforms:
            means = self.model.inverse_transform(rows.table).to_user(means)
        columns = {name: np.ascontiguousarray(means[:, j]) for name, j in mean_columns.items()}
        return rows._replace(table=rows.table.with_columns(columns))

    def _absurd(self, frame: pd.DataFrame) -> Iterator[tuple[Array, str, str]]:
        """Yield flags for a column's absurd values, their description and a mend.

        A far value does no harm where its effects hold their edges or repeat, unless it is a code.
        """
        continued = self.layout.extents if self.regressors else self.model.continued_columns
        for name, values in numeric_columns(frame, self.layout.extents).items():
            extent = self.layout.extents[name]
            is_absurd = extent.absurd(values) if name in continued else extent.codes(values)
            if is_absurd.any():
                problem = (
                    f"Column {name!r} has {is_absurd.sum()} value(s) far outside its training "
                    f"range of {extent}, such as {values[is_absurd][0]:g}."
                )
                mend = (
                    "If that is a code or a fault, fill it in or leave its row out. If it is true, "
                    f"forecast for the range's edge: X[{name!r}].clip({extent.lower:g}, "
                    f"{extent.upper:g})."
                )
                yield is_absurd, problem, mend

    def complete(self, X: Any) -> Array:
        """Flag the rows ``(n,)`` that can be learnt from. An absurd covariate gets a warning."""
        frame = self._frame(X)
        is_complete = np.ones(len(frame), dtype=bool)
        if self.allows_missing:
            is_complete = self._table(frame, allow_missing=True).complete(self._needed_columns())
        for is_absurd, problem, _ in self._absurd(frame):
            warnings.warn(
                f"{problem} Nothing is learnt from those rows.", UserWarning, stacklevel=4
            )
            is_complete &= ~is_absurd
        return is_complete

    def _frame(self, X: Any) -> pd.DataFrame:
        """Return ``X`` as a frame with the training names. Unnamed columns go by position."""
        frame = as_frame(X)
        trained = self.layout.columns
        if has_names(X) and (self.layout.named or set(frame.columns) & set(trained)):
            return frame

        n_columns = frame.shape[1]
        if n_columns != len(trained):
            raise ValueError(
                f"X has {n_columns} features, but {self.name} is expecting "
                f"{len(trained)} features as input."
            )
        if self.has_feature_names or has_names(X):
            message = (
                f"Only one of X and the data that {self.name} was fitted on has feature "
                "names, so columns are matched by position."
            )
            warnings.warn(message, UserWarning, stacklevel=4)
        return frame.set_axis(list(trained), axis=1)

    def _table(self, frame: pd.DataFrame, allow_missing: bool = False) -> Table:
        """Check and convert the columns that the model needs from the frame."""
        columns = Columns(frame)
        needed = sorted(self._needed_columns())
        if not len(frame):
            raise ValueError("X has no rows (0 samples) to predict.")

        for name in needed:
            if name not in columns:
                unused = [other for other in columns.names if other not in needed]
                advice = suggestion(name, unused) if unused else ""
                message = f"X has no column {name!r}, which the model uses. {advice}"
                raise ValueError(message.strip())

        return Table.read(
            columns,
            needed,
            allow_missing=allow_missing,
            advice="Prediction never drops rows: fill them in, or leave those rows out.",
            ignore_unknown=self.ignores_unknown,
        )

    def means(self, rows: NewRows) -> Array:
        """Return the first stage's means ``(n, d)``, on the warped scale.

        A margin may add to them, so they need not be the forecast's means.
        """
        if not self.regressors:
            return self.model.means(rows.table)

        # An external regressor needs exactly the training columns, in their order.
        X = rows.X
        columns = Columns(rows.frame)
        trained = list(self.layout.columns)
        columns_differ = self.layout.named and columns.names != trained
        if columns_differ and all(name in columns for name in trained):
            positions = [columns.position(name) for name in trained]
            X = rows.frame.iloc[:, positions]
        return predict_regressors(self.regressors, X)

    def law(self, rows: NewRows) -> Law:
        """Return the forecast for these rows, in the user's units."""
        law = self.model.law(self.model.predictors(rows.table), self.means(rows))
        if not self.model.transforms:
            return law
        return self.model.inverse_transform(rows.table).apply(law)
