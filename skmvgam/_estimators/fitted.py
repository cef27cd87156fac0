"""A fitted estimator as the packages above see it, and how it reads new rows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law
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


class NewRows(NamedTuple):
    """Rows to forecast, in the three forms that a model may need."""

    X: Any  # as the user gave them, for a foreign regressor
    frame: pd.DataFrame  # with columns named as in training
    table: Table


@dataclass(frozen=True)
class FittedModel:
    """What an estimator has learned, with the settings that bear on a forecast."""

    name: str  # of the estimator's class
    model: Model
    reported: Model  # the part that summaries and effects describe
    layout: Layout
    regressors: Sequence[Any]  # of a foreign mean
    has_feature_names: bool
    ignores_unknown: bool
    allows_missing: bool

    def takes_mean_column(self, response: str) -> bool:
        """Whether this response's mean is simply its ``mean__`` column."""
        own = (c.predictor for _, c, _ in self.model.components() if c.key == Key(MEAN, response))
        passed_on = (Variable(MEAN_PREFIX + response),)
        return any(not predictor.terms and predictor.offsets == passed_on for predictor in own)

    def read(self, X: Any) -> NewRows:
        frame = self._frame(X)
        rows, wanted = NewRows(X, frame, self._table(frame)), self.mean_columns()
        if not wanted:
            return rows
        means = self.means(rows)
        means = (
            self.model.inverse_transform(rows.table).to_user(means)
            if self.model.transforms
            else means
        )
        columns = {name: np.ascontiguousarray(means[:, j]) for name, j in wanted.items()}
        return NewRows(X, frame, rows.table.with_columns(columns))

    def mean_columns(self) -> dict[str, int]:
        """The ``mean__`` columns that the model makes itself, with their responses' positions."""
        used = set(self.model.columns()) - set(self.layout.columns)
        return {
            MEAN_PREFIX + n: j for j, n in enumerate(self.model.names) if MEAN_PREFIX + n in used
        }

    def _frame(self, X: Any) -> pd.DataFrame:
        """Without names, columns go by position."""
        frame, layout = as_frame(X), self.layout
        if has_names(X) and (layout.named or set(frame.columns) & set(layout.columns)):
            return frame
        if frame.shape[1] != len(layout.columns):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {self.name} is expecting "
                f"{len(layout.columns)} features as input."
            )
        if self.has_feature_names or has_names(X):
            message = (
                f"Only one of X and the data that {self.name} was fitted on has feature "
                "names, so columns are matched by position."
            )
            warnings.warn(message, UserWarning, stacklevel=4)
        return frame.set_axis(list(layout.columns), axis=1)

    def complete(self, X: Any) -> Array:
        """Flag the rows that a fit would have used, had they been observed."""
        frame = self._frame(X)
        if not self.allows_missing:
            return np.ones(len(frame), dtype=bool)
        used = set(self.model.columns()) - set(self.mean_columns())
        return self._table(frame, allow_missing=True).complete(used)

    def _table(self, frame: pd.DataFrame, allow_missing: bool = False) -> Table:
        columns, names = (
            Columns(frame),
            sorted(set(self.model.columns()) - set(self.mean_columns())),
        )
        if not len(frame):
            raise ValueError("X has no rows (0 samples) to predict.")
        for name in names:
            if name not in columns:
                unused = [other for other in columns.names if other not in names]
                advice = suggestion(name, unused) if unused else ""
                raise ValueError(
                    f"X has no column {name!r}, which the model uses. {advice}".strip()
                )
        advice = "Prediction never drops rows: fill them in, or leave those rows out."
        return Table.read(
            columns,
            names,
            allow_missing=allow_missing,
            advice=advice,
            ignore_unknown=self.ignores_unknown,
        )

    def means(self, rows: NewRows) -> Array:
        """The first stage's means ``(n, d)``, on the warped scale. A margin may add to them."""
        if not self.regressors:
            return self.model.means(rows.table)
        X, columns, trained = rows.X, Columns(rows.frame), list(self.layout.columns)
        if self.layout.named and columns.names != trained and all(n in columns for n in trained):
            X = rows.frame.iloc[:, [columns.position(name) for name in trained]]
        return predict_regressors(self.regressors, X)

    def law(self, rows: NewRows) -> Law:
        law = self.model.law(self.model.predictors(rows.table), self.means(rows))
        return self.model.inverse_transform(rows.table).apply(law) if self.model.transforms else law
