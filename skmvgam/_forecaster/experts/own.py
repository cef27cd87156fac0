"""A user's own expert, which is given frames, one origin at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skmvgam._forecaster.data.covariates import Covariates
from skmvgam._forecaster.experts.base import LEVELS, Fits, Help, Member, Past, Questions, Training
from skmvgam._utils.arrays import Array, grouped
from skmvgam._utils.parallel import stop_if_cancelled
from skmvgam._utils.schema import stored


class Expert(BaseEstimator, ABC):
    """A forecasting method of your own, for a `~skmvgam.Forecaster` to pool with its others.

    A subclass provides `predict_quantiles`, and `fit` if it has anything to learn. As for any
    scikit-learn estimator, its constructor only keeps its arguments. For `~skmvgam.save`, decorate
    it with ``@stored(name, estimator=True)``.

    Its frames have a row for every step, with NaN where there is no value, or where a reading was
    set aside. Outcomes from before a step in a series are moved to its present level. If it
    raises an error or gives NaN, it is left out of that forecast, with a warning.

    Attributes
    ----------
    context : int
        How many of the latest rows it is given. The default is 512.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.extend import Expert
    >>> class Climatology(Expert):
    ...     def predict_quantiles(self, X, y, X_future, levels):
    ...         return np.repeat(y.quantile(levels).to_numpy()[:, None], len(X_future), axis=1)
    >>> y = make_net_demand(n_days=20, n_regions=2, random_state=0).y  # simulated
    >>> model = Forecaster("6h", experts=["additive", Climatology()]).fit(None, y)
    >>> list(model.weights_.index)
    ['additive', 'Climatology']
    """

    context: int = 512

    def fit(self, X: pd.DataFrame, y: pd.DataFrame) -> Self:
        """Learn from training rows. By default there is nothing to learn.

        One clone is fitted to the earlier rows, and earns its first weight on the later ones.
        Another is fitted to all.

        Parameters
        ----------
        X : DataFrame of shape (n, n_features)
            The covariates that the forecaster uses.
        y : DataFrame of shape (n, d)
            The outcomes.

        Returns
        -------
        self
        """
        return self

    @abstractmethod
    def predict_quantiles(
        self, X: pd.DataFrame, y: pd.DataFrame, X_future: pd.DataFrame, levels: Array
    ) -> Any:
        """Forecast the rows after one origin. The same input must give the same result.

        Parameters
        ----------
        X : DataFrame of shape (context, n_features)
            The covariates up to the origin. A shorter history has fewer rows.
        y : DataFrame of shape (context, d)
            The outcomes of those rows.
        X_future : DataFrame of shape (n, n_known_ahead)
            The next rows' covariates as the origin knew them, without the ``observed`` ones.
        levels : ndarray of shape (n_levels,)
            The quantiles' levels, from 0.01 to 0.99.

        Returns
        -------
        array-like of shape (n_levels, n, d)
        """


@stored("OwnExpert")
@dataclass(frozen=True, eq=False)
class OwnExpert(Member):
    expert: Expert
    name: str
    series: tuple[str, ...]
    covariates: Covariates

    @classmethod
    def fit(cls, expert: Expert, name: str, covariates: Covariates, training: Training) -> Fits:
        """Fit one clone to the rows before the cut, and on demand another to all."""

        def up_to(end: int) -> OwnExpert:
            member = cls(
                expert=clone(expert),
                name=name,
                series=training.names,
                covariates=covariates,
            )
            positions = np.arange(training.past.start, end)
            X, y = member._frames(training.past, positions)
            member.expert.fit(X, y)
            return member

        early = up_to(training.cut)
        return Fits(early, lambda: up_to(training.end))

    def _frame(self, values: Array, index: pd.Index) -> pd.DataFrame:
        """Return covariates ``(n, c)`` as a frame, with the factors' codes as their levels."""
        names = list(self.covariates.names)
        frame = pd.DataFrame(values, index, columns=names)
        for name, levels in self.covariates.levels.items():
            codes = frame[name].fillna(-1).astype(int)
            frame[name] = pd.Categorical.from_codes(codes, levels)
        return frame

    def _frames(self, past: Past, positions: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the covariates at these positions, and the outcomes at their present level."""
        index = past.calendar.timetable.labels(positions)
        rows = positions - past.start
        outcomes = past.present.applied(past.outcomes[rows])
        X = self._frame(past.covariates[rows], index)
        y = pd.DataFrame(outcomes, index, list(self.series))
        return X, y

    def _future(self, past: Past, questions: Questions, help: Help) -> pd.DataFrame:
        """Return the covariates that are known ahead, from one origin to its last target."""
        origin = int(questions.origins[0])
        ahead = origin + 1 + np.arange(questions.leads.max())
        origins = np.full_like(ahead, origin)
        members = np.full_like(ahead, questions.members[0])
        values = help.covariates_at(origins, ahead, members)
        index = past.calendar.timetable.labels(ahead)
        frame = self._frame(values, index)
        is_known_ahead = ~self.covariates.is_observed
        return frame.loc[:, is_known_ahead]

    def _from_origin(self, past: Past, questions: Questions, help: Help) -> Array:
        """Answer the questions of one origin and member, ``(m, d, levels)``."""
        end = int(questions.origins[0]) + 1
        first = max(end - self.expert.context, past.start, 0)
        X_future = self._future(past, questions, help)
        context = np.arange(first, end)
        X, y = self._frames(past, context)
        given = self.expert.predict_quantiles(X, y, X_future, LEVELS.copy())

        quantiles = np.asarray(given, dtype=float)
        n_leads = questions.leads.max()
        wanted = (len(LEVELS), n_leads, len(self.series))
        if quantiles.shape != wanted:
            raise ValueError(f"its quantiles have the shape {quantiles.shape}, and not {wanted}")
        quantiles = past.present.undone(quantiles)
        by_lead = np.moveaxis(quantiles, 0, -1)
        return by_lead[questions.leads - 1]

    def quantiles(self, past: Past, questions: Questions, help: Help) -> Array:
        """Return ``(1, m, d, levels)``, with NaN and a warning where the expert fails."""
        quantiles = np.full(help.additive.shape, np.nan)
        problem = "it gave NaN or infinity"
        for rows in grouped(questions.issues):
            stop_if_cancelled()
            try:
                quantiles[rows] = self._from_origin(past, questions.take(rows), help)
            except Exception as error:
                problem = f"{type(error).__name__}: {error}"

        has_failed = ~np.isfinite(quantiles).all(axis=-1)
        if has_failed.any():
            help.notes.append(f"The expert {self.name!r} is left out where it failed ({problem}).")
        quantiles[has_failed] = np.nan
        return np.sort(quantiles, axis=-1)[None]
