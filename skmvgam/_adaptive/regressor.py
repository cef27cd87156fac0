"""A model that is fitted once, and then keeps up with its own errors."""

import warnings
from collections.abc import Collection, Sequence
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmvgam._adaptive.notes import stuck_meter_notes
from skmvgam._adaptive.open_rows import ModelRows, OpenRows
from skmvgam._adaptive.tracked_model import (
    Run,
    final_step,
    fit_tracked,
    model_rows,
    run_trackers,
    without_own_times,
)
from skmvgam._adaptive.tracking.base import TRACKABLE
from skmvgam._adaptive.tracking.tracker import ErrorTracker
from skmvgam._compose.base import Wrapping, wrapped
from skmvgam._compose.pipeline import summary_of
from skmvgam._compose.stages import FittedPipeline
from skmvgam._distributions.core.base import Law
from skmvgam._distributions.public.base import JointDistribution, labelled, point_forecast
from skmvgam._distributions.public.labels import with_times_of, with_tracked_leads
from skmvgam._estimators.mcd import MCDCovarianceRegressor
from skmvgam._input.frames import as_frame, column_names, has_names, index_of, take_rows_of
from skmvgam._input.names import listing, position_of
from skmvgam._input.pairing import check_same_rows
from skmvgam._input.responses import read_outcomes, read_weights
from skmvgam._input.time.clock import Clock
from skmvgam._input.time.finding import TakesTimes, WithTimes
from skmvgam._input.time.forecast_times import ForecastTimes
from skmvgam._input.time.stamps import microseconds
from skmvgam._input.time.strays import check_no_stray
from skmvgam._model.reporting.summary import Summary
from skmvgam._utils.arrays import Array, any_observed, average_rows
from skmvgam._utils.parallel import blas_threads
from skmvgam._utils.schema import OPTIONAL, Shape, require, stored

_LONG_REPLAY = 20_000  # rows, which take several seconds


def _read_track(track: Any) -> list[str]:
    parts = [track] if isinstance(track, str) else track
    if not isinstance(parts, Collection):
        raise ValueError(f"track must list some of {listing(TRACKABLE)}; got {track!r}.")
    places = [position_of(part, TRACKABLE, "part to track") for part in parts]
    return [TRACKABLE[place] for place in places]


@stored("AdaptiveRegressor", estimator=True)
class AdaptiveRegressor(TakesTimes, RegressorMixin, BaseEstimator):
    """Corrects a model's mean, spread and correlations from the errors seen since it was fitted.

    A row's forecast may use the outcomes whose time is at most its issue time minus ``delay``.
    How to correct each lead is learned from out-of-fold errors on the training rows, and the
    estimator's spread is fitted to what tracking leaves of them.

    Parameters
    ----------
    estimator : estimator, default=None
        Any of the four estimators, or a Pipeline that ends in one. By default it is
        ``MCDCovarianceRegressor()``.
    delay : str, Timedelta or int, default=1
        How long an outcome takes to be known: a duration, such as ``"24h"``, ``"2B"`` (business
        days) or ``"1MS"`` (a month), or a number of steps.
    issued : str, default=None
        The column of the times at which forecasts are made. By default it is each row's own time.
    time : str, default=None
        The timestamp column; by default the time index, or the only column of times. If there are
        no times, rows are consecutive steps, and each call's follow those that have been absorbed.
    period : str, Timedelta, int or None, default="1D"
        The cycle whose positions, such as the hours of a day, may drift apart. It follows the
        local clock of the training times.
    track : list of {"mean", "spread", "dependence"}, default=all three
        What is corrected.
    verbose : int, default=0
        Show progress bars. A replay of over 20,000 rows always has one.

    Attributes
    ----------
    estimator_ : estimator
        The fitted model, without the corrections.
    last_time_ : Timestamp or int
        The time of the last row that had an outcome; without times, its number.
    responses_ : list of str
        The responses' names.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they are all text.

    Examples
    --------
    >>> from skmvgam import AdaptiveRegressor, MCDCovarianceRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> X, y = data.X, data.y
    >>> inner = MCDCovarianceRegressor("s(tod) + s(wsp100_{y})", variance="s(tod)")
    >>> model = AdaptiveRegressor(inner, delay="24h").fit(X[:-96], y[:-96])
    >>> model.update(X[-96:-48], y[-96:-48]).last_time_
    Timestamp('2014-01-29 23:30:00')
    >>> model.predict_dist(X[-48:])
    <GaussianDistribution: 48 rows of R01, R02>
    """

    estimator_: BaseEstimator
    responses_: list[str]
    n_features_in_: int
    feature_names_in_: Annotated[Array, Shape("O", ("features",)), OPTIONAL]
    _clock: Clock
    _trackers: tuple[ErrorTracker, ...]  # the last one forecasts
    _open_rows: OpenRows

    def _check_stored(self) -> None:
        names = list(FittedPipeline(self.estimator_).names)
        sizes = {each.shape for each in self._trackers}
        expected = len(names), self._clock.seasons.count
        require(names == self.responses_ and sizes == {expected}, "the responses differ")

    def __init__(
        self,
        estimator: Any = None,
        *,
        delay: Any = 1,
        issued: Any = None,
        time: Any = None,
        period: Any = "1D",
        track: Any = TRACKABLE,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.delay = delay
        self.issued = issued
        self.time = time
        self.period = period
        self.track = track
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True  # `score` is a log density, not R^2
        return tags

    @property
    def last_time_(self) -> pd.Timestamp | int:
        return self._clock.label(self._clock.last)

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the estimator, learn how fast to adapt, and end up to date with these rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates, in order of time.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The responses.

        Returns
        -------
        self
        """
        model = MCDCovarianceRegressor() if self.estimator is None else clone(self.estimator)
        verbose = bool(final_step(model).verbose or self.verbose)
        track = _read_track(self.track)
        if y is None:
            raise ValueError("AdaptiveRegressor requires y to be passed, but the target y is None.")
        timed = WithTimes.of(X)
        X = timed.table
        frame = as_frame(X)

        clock = Clock.of(
            timed,
            y,
            delay=self.delay,
            issued=self.issued,
            time=self.time,
            period=self.period,
        )
        rows = clock.read(timed, y)
        check_no_stray(rows.times, clock.step)
        timing = clock.timing(rows)
        cadence = clock.cadence(timing)
        check_same_rows(index_of(X), index_of(y), ("X", "y"))

        covariates, responses = without_own_times(model, X, y, self.time, self.issued)
        trackers, open_rows, observed = fit_tracked(
            model,
            covariates,
            responses,
            cadence=cadence,
            timing=timing,
            track=track,
            n_correctable=clock.n_correctable,
            verbose=verbose,
        )

        self.__dict__.pop("feature_names_in_", None)
        if has_names(X) and all(isinstance(label, str) for label in frame.columns):
            self.feature_names_in_ = np.array(column_names(frame), dtype=object)
        self.estimator_ = model
        self.n_features_in_ = frame.shape[1]
        self.responses_ = list(FittedPipeline(model).names)
        self._clock = clock.after(timing, observed)
        self._trackers = trackers
        self._open_rows = open_rows
        return self

    def _outcomes(self, X: Any, y: Any) -> Array:
        """Return ``(n, d)``. A column of ``y`` that is no response and no covariate is an error."""
        check_is_fitted(self)
        names = self.responses_
        frame = as_frame(X)
        given = set(column_names(as_frame(y, "y")))
        unknown = given - {*names, *column_names(frame)}
        if has_names(y) and given.issuperset(names) and unknown:
            raise ValueError(
                f"y has the response(s) {listing(sorted(unknown))}, which the model was not fitted "
                f"to. Its responses are {listing(names)}."
            )
        return read_outcomes(y, names, len(frame), index_of(X), allow_missing=True)

    def _model_rows(self, X: Any, timing: ForecastTimes, y: Array) -> ModelRows:
        with blas_threads():
            stages = FittedPipeline(self.estimator_)
            return model_rows(stages, X, timing, y)

    def _run(self, trackers: Sequence[ErrorTracker], rows: ModelRows, label: str | None) -> Run:
        """Let the trackers absorb the rows, and warn of the stuck meters among them."""
        is_long = len(rows) > _LONG_REPLAY
        verbose = self.verbose or final_step(self.estimator_).verbose or is_long
        progress = label if verbose else None
        with blas_threads():
            stages = FittedPipeline(self.estimator_)
            run = run_trackers(trackers, stages, rows, progress)

        def time_of(row: int) -> pd.Timestamp | int:
            return self._clock.label(rows.timing.time[row])

        notes = stuck_meter_notes(self.responses_, rows.y, run.is_stuck, time_of)
        for note in notes:
            warnings.warn(note, UserWarning, stacklevel=4)
        return run

    def _forecast(self, X: Any, timing: ForecastTimes, y: Array, label: str | None = None) -> Law:
        """Return the rows' forecasts, each from the outcomes up to its cutoff. Nothing is kept."""
        is_forgotten = self._trackers[-1].forgotten(timing)
        forgotten = int(is_forgotten.sum())
        if forgotten:
            message = (
                f"{forgotten} row(s) were issued too long before last_time_={self.last_time_} for "
                "the model to recall what it knew then, so they are forecast without any outcome. "
                "To see how it would have done on past rows, use backtest."
            )
            warnings.warn(message, UserWarning, stacklevel=3)

        rows = self._model_rows(X, timing, y)
        return self._run(self._trackers, rows, label).law

    def _absorb(self, given: ModelRows) -> None:
        """Go back to before the first row that is new or changed, and absorb all from there."""
        earlier = self._open_rows
        if earlier.rows:
            rows, is_changed = earlier.rows.merged(given)
        else:
            rows = given
            is_changed = np.ones(len(given), dtype=bool)
        if not is_changed.any():
            return

        open_rows = earlier.keeping(rows, self._clock.n_correctable)
        n_more_open = len(open_rows) - len(earlier)
        first_changed = is_changed.argmax()
        rows = rows.take(np.arange(first_changed, len(rows)))

        first_time = rows.timing.time[0]
        trackers = [each.rewound(first_time, n_more_open) for each in self._trackers]
        self._trackers = self._run(trackers, rows, "Update").trackers
        self._open_rows = open_rows

    def update(self, X: Any, y: Any) -> Self:
        """Absorb later outcomes, with no refit. If this fails, the model is left as it was.

        A value that is given again replaces the old one, and NaN replaces nothing. Within the last
        14 days' worth of rows, or 14 rows if that is more, a late or corrected value leaves the
        model as if it had been right at once. Older rows are skipped, with a warning. A time that
        lies far after its neighbours is an error.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates, in order of time, as they were when the rows were forecast.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The outcomes, with NaN where there is none.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        timed = WithTimes.of(X)
        X = timed.table
        if not len(as_frame(X)) and not len(as_frame(y, "y")):
            return self
        outcomes = self._outcomes(X, y)
        rows = self._clock.read(timed, y)

        closed = self._open_rows.closed
        later = np.flatnonzero(microseconds(rows.times) > closed)
        skipped = len(outcomes) - len(later)
        if skipped:
            message = (
                f"{skipped} row(s) are no later than {self._clock.label(closed)}, which is too "
                "long ago to be changed, and are skipped. To use them, fit again."
            )
            warnings.warn(message, UserWarning, stacklevel=2)
        if not len(later):
            return self

        rows = rows.take(later)
        timing = self._clock.timing(rows)
        observed = any_observed(outcomes[later])
        if self._clock.is_timed:
            is_newer = timing.time > self._clock.last
            newer = rows.times[observed & is_newer]
            gaps = np.diff(self._trackers[-1].window.absorbed)
            longest_gap = gaps.max(initial=1)
            check_no_stray(newer, self._clock.step, self.last_time_, longest_gap)

        # A row is absorbed if it has an outcome, now or from before, and all the covariates.
        is_open = np.isin(timing.time, self._open_rows.times)
        usable = np.flatnonzero(observed | is_open)
        if len(usable):
            candidates = take_rows_of(X, later[usable])
            complete = FittedPipeline(self).complete_rows(candidates)
            usable = usable[complete]
        if len(usable):
            absorbed = later[usable]
            X = take_rows_of(X, absorbed)
            given = self._model_rows(X, timing.take(usable), outcomes[absorbed])
            self._absorb(given)
        self._clock = self._clock.after(timing, observed)
        return self

    def _replay(self, X: WithTimes, y: Any, outcomes: Array) -> tuple[Law, ForecastTimes]:
        """Return the forecasts of rows that follow all the absorbed ones, and their times."""
        rows = self._clock.read(X, y)
        timing = self._clock.timing(rows)
        if timing.time[0] <= self._clock.last:
            raise ValueError(
                f"Only rows later than last_time_={self.last_time_} can be replayed or scored, but "
                f"the first is at {self._clock.label(timing.time[0])}. Validate an adaptive model "
                "with a RollingOriginSplit or a TimeSeriesSplit."
            )
        law = self._forecast(X.table, timing, outcomes, "Replay")
        return law, timing

    def _labelled(
        self, law: Law, X: WithTimes, timing: ForecastTimes, known: Array
    ) -> JointDistribution:
        """``known`` has the time of the last outcome that each row could use."""
        elapsed = timing.time - known
        leads = np.rint(elapsed / self._clock.step.size).astype(int)
        dist = labelled(law, self.responses_, index_of(X.table))
        dist = with_times_of(dist, X.table)
        return with_tracked_leads(dist, leads)

    def replay(self, X: Any, y: Any) -> JointDistribution:
        """Forecast later rows, each as it would have been forecast. The model is not changed.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates, in order of time.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The outcomes, with NaN where there is none.

        Returns
        -------
        JointDistribution
            ``n`` forecasts of ``d`` responses.
        """
        timed = WithTimes.of(X)
        outcomes = self._outcomes(timed.table, y)
        law, timing = self._replay(timed, y, outcomes)
        return self._labelled(law, timed, timing, timing.cutoff)

    def predict_dist(self, X: Any) -> JointDistribution:
        """Forecast from what has been absorbed. The spread grows with the time since then.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates, in order of time.

        Returns
        -------
        JointDistribution
            ``n`` forecasts of ``d`` responses.
        """
        check_is_fitted(self)
        timed = WithTimes.of(X)
        rows = self._clock.read(timed)
        timing = self._clock.timing(rows)

        shape = (len(timing.time), len(self.responses_))
        no_outcomes = np.full(shape, np.nan)
        law = self._forecast(timed.table, timing, no_outcomes)
        known = np.minimum(timing.cutoff, self._clock.last)
        return self._labelled(law, timed, timing, known)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Forecast the mean, from what has been absorbed.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates, in order of time.
        return_std : bool, default=False
            Also return the forecast's standard deviations.

        Returns
        -------
        ndarray of shape (n,) or (n, d)
            Shaped like the ``y`` of ``fit``. With ``return_std``, a pair of them.
        """
        dist = self.predict_dist(X)
        is_flat = FittedPipeline(self).last.layout.flat
        return point_forecast(dist, is_flat, return_std)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log density of the outcomes that are observed, in a replay. Larger is better.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates of later rows.
        y : DataFrame or array-like of shape (n,) or (n, d)
            Their outcomes.
        sample_weight : array-like of shape (n,), default=None
            Weights for the average.

        Returns
        -------
        float
        """
        timed = WithTimes.of(X)
        outcomes = self._outcomes(timed.table, y)
        weights = read_weights(sample_weight, len(outcomes), index_of(timed.table))
        law, _ = self._replay(timed, y, outcomes)
        return average_rows(law.observed_logpdf(outcomes), weights)

    def summary(self) -> Summary:
        """Describe the model inside, and what is tracked.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        return summary_of(self)


@wrapped.register
def _adaptive(model: AdaptiveRegressor) -> Wrapping:
    def track(X: Any, y: Any) -> JointDistribution:
        return model.predict_dist(X) if y is None else model.replay(X, y)

    def notes() -> list[str]:
        return [
            f"Tracking has absorbed outcomes up to {model.last_time_}.",
            *model._trackers[-1].facts(),
        ]

    check_is_fitted(model)
    return Wrapping(model.estimator_, notes=notes, track=track)
