"""The scikit-learn class: it reads the arguments, calls the model, and gives the warnings."""

import warnings
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmvgam._distributions.public.base import JointDistribution, law_of, point_forecast
from skmvgam._distributions.public.paths import PathDistribution, linked
from skmvgam._forecaster.data.history import History, TableSetting
from skmvgam._forecaster.data.tables import Keys, TableLayout, Wide
from skmvgam._forecaster.fit.choices import Arguments
from skmvgam._forecaster.fit.pooling import read_experts
from skmvgam._forecaster.fit.training import train
from skmvgam._forecaster.live import Forecasts, LiveForecaster
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.spread import TOLERANCE
from skmvgam._forecaster.model.state import ForecasterState
from skmvgam._forecaster.reporting import summary_of_forecaster
from skmvgam._input.frames import index_of
from skmvgam._input.names import listing
from skmvgam._input.parameters import check_choice, check_n_jobs
from skmvgam._input.responses import read_weights
from skmvgam._input.time.durations import read_length
from skmvgam._input.time.ensemble import split_members
from skmvgam._input.time.finding import TakesTimes
from skmvgam._model.core.problem import Control
from skmvgam._model.reporting.summary import Summary
from skmvgam._utils.arrays import Array, average_rows
from skmvgam._utils.parallel import blas_threads
from skmvgam._utils.schema import OPTIONAL, Shape, require, stored


def _warn(notes: Sequence[str], stacklevel: int = 3) -> None:
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=stacklevel)


@stored("Forecaster", estimator=True)
class Forecaster(TakesTimes, RegressorMixin, BaseEstimator):
    """Joint forecasts of many series, from a raw table and a horizon.

    It writes an additive model of each series' calendar and covariates, corrects it from recent
    errors for each lead, and joins what is left across the series and along time. A forecast uses
    the outcomes that `fit` and `update` were given. The newest of them is its *origin*, and a row's
    *lead* is the time since.

    Parameters
    ----------
    horizon : int, str or Timedelta, default=24
        How far ahead it learns to forecast: a number of rows, or a duration such as ``"36h"``.
        ``"1D"`` is a day on the local clock.
    holidays : str, list of dates or dict, default=None
        As in `~skmvgam.preprocessing.CalendarFeatures`, such as ``"US"`` or ``"GB-SCT"``; or
        ``{series: holidays}``, in which a series that is left out has none.
    tz : str, default=None
        The time zone of the calendar. By default it is that of the training times.
    bounds : "auto", (lower, upper), dict or None, default="auto"
        Limits for every series, or ``{series: (lower, upper)}``. Each is a number, None, or the
        name of a column, such as ``"capacity_{y}"``. The forecast has a point mass on each. With
        ``"auto"``, also for a series that a dict leaves out, they are the floor and the ceiling
        that the history rests on, or zero for a series that comes near it and was never negative.
        A later outcome beyond such a bound moves it.
    time : str, default=None
        The timestamp column; by default the time index, or the only column of times. Without any
        times, rows are consecutive steps.
    series : str, default=None
        The column that names the series, in a long table.
    issued : str, default=None
        The column of the times at which the covariates were issued, if they are forecasts. One time
        may then have several rows, and a forecast uses the newest issue at or before its origin.
        `predict_dist` also takes a later issue, for a time for which it is given no earlier one.
    observed : list of str, default=()
        The columns that are known only up to the origin, such as measured weather. Their later
        values are never read. ``"temp_{y}"`` stands for that of every series.
    mean : str, dict or regressor, default="auto"
        A formula in place of the automatic one, ``{series: formula}``, or any regressor.
    variance : str or dict, default="auto"
        The formula for the log of the spread, relative to the size of recent errors. It may use
        ``lead``, in steps.
    dependence : str or dict, default="auto"
        The formula for the dependence between the series, as in `GaussianCopulaMarginals`. It may
        use ``lead`` too.
    experts : str, Expert or list of them, default="auto"
        What is pooled, under weights from each one's record: ``"additive"``, ``"autoregression"``,
        ``"forest"``, ``"simple"``, `~skmvgam.experts.Chronos2`, or your own
        `~skmvgam.extend.Expert`. ``"auto"`` stands for the first four, also in a list.
    screen : bool, default=True
        Set aside codes such as -999, absurd outcomes, and meters that are stuck or dead. False
        believes every finite value.
    n_jobs : int, default=None
        The number of joblib workers, among which the series are shared.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    responses_ : list of str
        The series' names.
    last_time_ : Timestamp or int
        The time of the newest outcome, or without times its row number.
    step_ : Timedelta or None
        The usual time between rows.
    horizon_ : int
        The horizon in steps, with a day of 24 hours.
    weights_ : DataFrame of shape (n_experts, d)
        Each expert's weight for each series as it now stands, averaged over the leads.
    bounds_ : dict
        Each series' ``(lower, upper)`` as they now stand, with None for no bound.
    formulas_ : dict
        What was fitted as ``"mean"``, ``"variance"`` and ``"dependence"``, in the forms that those
        arguments accept.
    n_features_in_ : int
        The number of columns of ``X``, without its times and series.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they have any.

    See Also
    --------
    skmvgam.inspection.decompose : Split a forecast into its reasons.
    skmvgam.inspection.scorecard : See whether the live model is still good.
    skmvgam.inspection.screened : List the values that are set aside.
    skmvgam.plotting.plot_forecast : Draw the recent outcomes and the forecast.

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)  # simulated half-hours
    >>> weather = data.X[["temp_R01", "temp_R02"]]
    >>> model = Forecaster("12h").fit(weather[:-48], data.y[:-48])
    >>> model = model.update(weather[-48:-24], data.y[-48:-24])
    >>> model.predict_dist(weather[-24:]).quantile([0.05, 0.95]).shape
    (2, 24, 2)
    >>> model.predict_paths(weather[-24:]).aggregate({"both": ["R01", "R02"]}).reduce("max")
    <SampledDistribution: 1 rows of both>
    """

    _model: ForecastModel
    _state: ForecasterState
    _layout: TableLayout
    _notes: tuple[str, ...]
    formulas_: dict[str, Any]
    n_features_in_: int
    feature_names_in_: Annotated[Array, Shape("O", ("features",)), OPTIONAL]

    def _check_stored(self) -> None:
        means = self._model.mean_model
        rows = self._state.rows
        require(self._layout.names == means.names, "the series differ")
        n_series = len(means.names)
        n_covariates = len(means.covariates.names)
        require(rows.outcomes.shape[1] == n_series, "the series differ")
        require(rows.covariates.shape[1] == n_covariates, "the columns differ")
        self._state.correction.check_fits(self._model.centre.corrector)

    def __init__(
        self,
        horizon: Any = 24,
        *,
        holidays: Any = None,
        tz: str | None = None,
        bounds: Any = "auto",
        time: Any = None,
        series: Any = None,
        issued: Any = None,
        observed: Any = (),
        mean: Any = "auto",
        variance: Any = "auto",
        dependence: Any = "auto",
        experts: Any = "auto",
        screen: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.horizon = horizon
        self.holidays = holidays
        self.tz = tz
        self.bounds = bounds
        self.time = time
        self.series = series
        self.issued = issued
        self.observed = observed
        self.mean = mean
        self.variance = variance
        self.dependence = dependence
        self.experts = experts
        self.screen = screen
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = True
        # `score` is a log density, not R².
        tags.regressor_tags.poor_score = True
        return tags

    @property
    def responses_(self) -> list[str]:
        return list(self._layout.names)

    @property
    def last_time_(self) -> Any:
        return self._model.timetable.label(self._state.rows.last)

    @property
    def step_(self) -> pd.Timedelta | None:
        step = self._model.timetable.step
        return None if step is None else step.nominal

    @property
    def horizon_(self) -> int:
        return self._model.horizon.n_steps

    @property
    def bounds_(self) -> dict[str, tuple[Any, Any]]:
        with blas_threads():
            return live_forecaster(self).bounds()

    @property
    def weights_(self) -> pd.DataFrame:
        with blas_threads():
            return live_forecaster(self).weights()

    def fit(self, X: Any, y: Any) -> Self:
        """Choose and fit the model. If this fails, the estimator is left as it was.

        Rows may be absent, unsorted or NaN in either table, and series may start and end at
        different times. Covariates that reach beyond the last outcome are kept for the next
        forecast.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features), or None
            Covariates that are known ahead, numeric or categorical. A column
            ``<anything>_<series>`` belongs to that series, and any other to all.
        y : DataFrame or array-like of shape (n,) or (n, d)
            The outcomes, with a column for each series; or in a long table, one column.

        Returns
        -------
        self
        """
        read_length("horizon", self.horizon, 1)
        check_n_jobs(self.n_jobs)
        check_choice("screen", self.screen, (True, False))
        if y is None:
            raise ValueError("Forecaster requires y to be passed, but the target y is None.")

        keys = Keys(self.time, self.series, self.issued)
        layout, wide_X, wide_y = TableLayout.of(X, y, keys, has_tz=self.tz is not None)
        columns = [] if wide_X is None else list(wide_X.values)
        setting = TableSetting(
            horizon=self.horizon,
            holidays=self.holidays,
            tz=self.tz,
            observed=layout.observed_among(self.observed, columns),
            screens=bool(self.screen),
        )
        arguments = Arguments(
            mean=self.mean,
            variance=self.variance,
            dependence=self.dependence,
            bounds=self.bounds,
            experts=read_experts(self.experts),
        )
        control = Control(
            tol=TOLERANCE,
            check_bases=False,
            n_jobs=self.n_jobs,
            verbose=bool(self.verbose),
        )

        with blas_threads():
            history = History.read(wide_X, wide_y, setting)
            trained = train(history, arguments, control)
            live = LiveForecaster(trained.model, trained.state, layout)
            state = live.with_later_rows(wide_X, wide_y)
        _warn(trained.notes)
        if trained.unconverged:
            names = listing(trained.unconverged)
            message = f"The fit did not converge for {names}. Simplify the formulas."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        self.__dict__.pop("feature_names_in_", None)
        if layout.is_named and layout.columns:
            self.feature_names_in_ = np.array(layout.columns, dtype=object)
        self.n_features_in_ = len(layout.columns)
        self.formulas_ = trained.formulas
        self._model = trained.model
        self._state = state
        self._layout = layout
        self._notes = tuple(trained.notes)
        return self

    def update(self, X: Any, y: Any) -> Self:
        """Take in later outcomes and covariates, in any order. A failed call changes nothing.

        A value that is given again replaces the old one, and NaN replaces nothing. Within 14 days
        of ``last_time_``, or 14 steps if that is longer, a late or corrected value leaves the model
        as if it had been right at once. Older rows are skipped, with a warning. Rows of one call
        that give one time different values are refused.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features), or None
            The covariates.
        y : DataFrame or array-like of shape (n,) or (n, d), or None
            The outcomes, of all the series or of some.

        Returns
        -------
        self
        """
        with blas_threads():
            state, notes = live_forecaster(self).updated(X, y)
        _warn(notes)
        self._state = state
        return self

    def withdraw(self, times: Any, series: Any = None) -> Self:
        """Forget some outcomes, as if they had never been given. A failed call changes nothing.

        It reaches as far back as a correction by `update` does. If the newest outcomes go,
        ``last_time_`` goes back. What `fit` has learnt from a row stays.

        Parameters
        ----------
        times : time or list of times
            The rows, or one date for all its rows; or without times, their numbers.
        series : str or list of str, default=None
            The series; by default all.

        Returns
        -------
        self

        Examples
        --------
        >>> from skmvgam import Forecaster
        >>> from skmvgam.datasets import make_net_demand
        >>> y = make_net_demand(n_days=20, n_regions=1, random_state=0).y
        >>> model = Forecaster("12h").fit(None, y[:-2]).update(None, y[-2:])
        >>> model.withdraw(y.index[-1]).last_time_ == y.index[-2]
        True
        """
        with blas_threads():
            state, notes = live_forecaster(self).withdrawn(times, series)
        _warn(notes)
        self._state = state
        return self

    def future(self) -> pd.Index:
        """The times of the next horizon, without those at which the table has no outcomes.

        Returns
        -------
        DatetimeIndex of shape (n,)
            Without times, the rows' numbers.
        """
        live = live_forecaster(self)
        return live.timetable.labels(live.future())

    def _forecast(self, X: Any, ensemble: Any) -> tuple[JointDistribution, Forecasts, Wide | None]:
        """Give the warnings, and return the distribution, its forecasts and ``X`` as read."""
        live = live_forecaster(self)
        X, members = split_members(X, ensemble)
        wide_X, _ = self._layout.read(X, None, members)
        with blas_threads():
            made = live.ahead(wide_X)
            dist = live.distribution(made)
        _warn(made.notes, stacklevel=4)
        return dist, made, wide_X

    def predict_dist(self, X: Any = None, *, ensemble: Any = None) -> JointDistribution:
        """Forecast the joint distribution of the series in each later row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features), or None
            The rows to forecast, after ``last_time_``; by default those of `future`. They need
            times if the training rows had them. A row beyond the horizon gets a warning.
        ensemble : str or array-like of shape (n,), default=None
            The column or index level of ``X`` that labels weather members or years, or those
            labels. All members need the same times. The forecast is their equal mixture.

        Returns
        -------
        JointDistribution
            With an ``origin`` and a ``lead``. It has one row for each time of a long ``X``, or of
            an ensemble.
        """
        dist, _, _ = self._forecast(X, ensemble)
        return dist

    def predict_paths(self, X: Any = None, *, ensemble: Any = None) -> PathDistribution:
        """Forecast all the rows together, for scenarios, totals, peaks and ramps.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features), or None
            As in `predict_dist`.
        ensemble : str or array-like of shape (n,), default=None
            As in `predict_dist`. Each scenario follows one member throughout.

        Returns
        -------
        PathDistribution
            In order of time. Each row has the distribution that `predict_dist` gives it.
        """
        dist, made, _ = self._forecast(X, ensemble)
        _, in_order = np.unique(made.targets, return_index=True)
        dist = dist[in_order]
        with blas_threads():
            paths = live_forecaster(self).paths(made, in_order)
        return linked(paths, dist, self._model.timetable.step)

    def predict(self, X: Any = None, *, ensemble: Any = None) -> Array:
        """Forecast the mean.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features), or None
            As in `predict_dist`.
        ensemble : str or array-like of shape (n,), default=None
            As in `predict_dist`.

        Returns
        -------
        ndarray of shape (n,) or (n, d)
            In the layout of ``y``. A long ``X`` gets one value for each row. Any other, or an
            ensemble, gets after a fit to a long table the rows of ``to_frame(layout="long")``.
        """
        dist, made, wide_X = self._forecast(X, ensemble)
        layout = self._layout
        with blas_threads():
            means = point_forecast(dist, flat=False, return_std=False)
        if wide_X is not None and wide_X.long is not None and ensemble is None:
            long = wide_X.long
            columns = pd.Index(layout.names).get_indexer(long.names)
            rows = made.index.get_indexer(long.times)[long.rows]
            return means[rows, columns[long.series]]
        if layout.is_flat or layout.is_long:
            return means.ravel()
        return means

    def _replay(self, X: Any, y: Any, origins: Any) -> tuple[JointDistribution, Forecasts]:
        """Give the warnings, and return a replay's distribution and its forecasts."""
        live = live_forecaster(self)
        wide_X, wide_y = self._layout.read(X, y)
        if wide_y is None:
            raise ValueError("A replay needs the outcomes, but y is None.")
        with blas_threads():
            made = live.replayed(wide_X, wide_y, origins)
            dist = live.distribution(made)
        _warn(made.notes, stacklevel=4)
        return dist, made

    def replay(self, X: Any, y: Any, origins: Any = None) -> JointDistribution:
        """Make the forecasts that live use would have made. The model is not changed.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features), or None
            The covariates of rows after ``last_time_``.
        y : DataFrame or array-like of shape (n,) or (n, d)
            Their outcomes, with NaN where there is none.
        origins : Schedule, str, Timedelta, int or list of times, default=None
            A `~skmvgam.model_selection.Schedule`; or how often a forecast is made, starting at
            ``last_time_``; or the last time that is known to each. By default the horizons lie end
            to end, so each row is forecast once.

        Returns
        -------
        JointDistribution
            The rows of ``y`` within a horizon of each origin, with their ``origin`` and ``lead``.
            Scores find its rows in a wide ``y`` by their times.
        """
        dist, _ = self._replay(X, y, origins)
        return dist

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log density of the outcomes that are observed, in a replay. Larger is better.

        An outcome beyond an inferred bound counts as on it.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features), or None
            The covariates of rows after ``last_time_``.
        y : DataFrame or array-like of shape (n,) or (n, d)
            Their outcomes.
        sample_weight : array-like of shape (n_times,), default=None
            Weights for the average.

        Returns
        -------
        float
        """
        dist, made = self._replay(X, y, origins=None)
        weights = read_weights(sample_weight, len(dist), index_of(y))
        transform = made.point.transform
        outcomes = np.clip(made.outcomes, transform.lower, transform.upper)
        with blas_threads():
            log_densities = law_of(dist).observed_logpdf(outcomes)
            return average_rows(log_densities, weights)

    def summary(self) -> Summary:
        """Describe the fit: the formulas that it chose, their terms, and its warnings.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        return summary_of_forecaster(live_forecaster(self), self.formulas_, self._notes)


def live_forecaster(forecaster: Forecaster) -> LiveForecaster:
    """Return a forecaster as it stands. Other packages reach its model only through this."""
    check_is_fitted(forecaster, "formulas_")
    return LiveForecaster(forecaster._model, forecaster._state, forecaster._layout)
