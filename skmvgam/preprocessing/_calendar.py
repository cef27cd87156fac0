"""Covariates from timestamps."""

import warnings
from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skmvgam._input.frames import (
    as_frame,
    column_names,
    in_training_order,
    labelled_like,
    output_is_renamed,
    with_columns,
)
from skmvgam._input.time.times import (
    read_times,
    read_timestamp,
    sole_time_column,
    zone_name,
)
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, require, stored
from skmvgam.preprocessing._holidays import holiday_dates, subdivision_note

_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_FEATURES = ["tod", "doy", "dow", "trend", "daytype"]
_YEAR = pd.Timedelta(days=365.25)


@stored("CalendarFeatures", estimator=True)
class CalendarFeatures(TransformerMixin, BaseEstimator):
    """Append calendar covariates to ``X``.

    They are ``tod``, the local clock time in hours; ``doy``, the day of the year; ``dow``, the
    weekday as a factor; ``trend``, years since the first training time; and ``daytype``, which is
    ``dow``, or ``"Holiday"``.

    Parameters
    ----------
    time : str, default=None
        The timestamp column; by default the ``DatetimeIndex``, or the only column of datetimes.
    tz : str, default=None
        The time zone of the calendar, such as ``"Europe/London"``. By default it is that of the
        training times.
    holidays : str or list of dates, default=None
        A country code with an optional subdivision, such as ``"US"`` or ``"GB-SCT"``, which needs
        the ``holidays`` extra; a calendar of that package; or the dates themselves.
    naive_tz : str, default=None
        The zone of timestamps that have none, such as ``"UTC"``. By default they are read as
        local clock time, and are an error if the training times had a zone.

    Attributes
    ----------
    origin_ : str
        The local time at which ``trend`` is zero.
    tz_ : str or None
        The calendar's time zone.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmvgam.preprocessing import CalendarFeatures
    >>> X = pd.DataFrame({"time": ["2024-07-04T16:30Z", "2024-07-06T02:00Z"]})
    >>> calendar = CalendarFeatures("time", tz="America/New_York", holidays=["2024-07-04"])
    >>> calendar.fit_transform(X)[["tod", "doy", "dow", "daytype"]]
        tod  doy  dow  daytype
    0  12.5  186  Thu  Holiday
    1  22.0  187  Fri      Fri
    """

    origin_: str
    tz_: str | None
    _needs_zone: bool  # whether the training times had one
    _listed: list[str]  # the holidays, if they came as an iterator
    n_features_in_: int
    feature_names_in_: Annotated[Array, Shape("O", ("features",))]

    def _check_stored(self) -> None:
        read_timestamp(self.origin_, "origin_")
        require(self.n_features_in_ == len(self.feature_names_in_), "the numbers of columns differ")

    def __init__(
        self,
        time: Any = None,
        *,
        tz: str | None = None,
        holidays: Any = None,
        naive_tz: str | None = None,
    ) -> None:
        self.time = time
        self.tz = tz
        self.holidays = holidays
        self.naive_tz = naive_tz

    def _local_times(self, X: Any, zone: str | None) -> pd.DatetimeIndex:
        column = sole_time_column(X) if self.time is None else self.time
        times = read_times(X, column, need_zone=zone is None)
        try:
            if times.tz is None and self.naive_tz is not None:
                first = np.ones(len(times), dtype=bool)
                times = times.tz_localize(
                    self.naive_tz, ambiguous=first, nonexistent="shift_forward"
                )
            pd.Timestamp(0, tz=zone)
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"Unknown time zone: {error}. Use a name such as 'Europe/Paris'."
            ) from None
        return times if times.tz is None or zone is None else times.tz_convert(zone)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Record the time zone, and the origin of the trend.

        Parameters
        ----------
        X : DataFrame of shape (n, n_features)
            The data, with its timestamps.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        times = self._local_times(X, self.tz)
        if not len(times):
            raise ValueError("X has no rows.")
        zone, year = zone_name(times.tz or pd.Timestamp(0, tz=self.tz).tz), times[0].year
        listed: list[str] = []
        self._local_times(X, zone)  # a zone that has no name is refused now
        dates = holiday_dates(self.holidays, [year], zone)
        if isinstance(self.holidays, Iterator):
            listed = [str(day) for day in dates.date] or getattr(self, "_listed", [])
            if not listed:
                raise ValueError("holidays is an iterator that is used up. Pass a list.")
        if note := subdivision_note(self.holidays, year):
            warnings.warn(note, UserWarning, stacklevel=2)
        self.origin_, self.tz_ = times.tz_localize(None).min().isoformat(), zone
        self._listed, self._needs_zone = listed, times.tz is not None
        self.feature_names_in_ = np.array(column_names(as_frame(X)), dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Append ``tod``, ``doy``, ``dow``, ``trend`` and ``daytype``.

        Parameters
        ----------
        X : DataFrame of shape (n, n_features)
            The data, with its timestamps.

        Returns
        -------
        DataFrame of shape (n, n_features + 5)
        """
        check_is_fitted(self)
        frame, times = as_frame(X), self._local_times(X, self.tz_)
        if not len(times):
            raise ValueError("X has no rows.")
        if times.tz is not None and self.tz_ is None:
            raise ValueError("These times have a zone, but the training times had none. Set tz.")
        if times.tz is None and self._needs_zone:
            raise ValueError(
                "These times have no zone, but the training times had one. Use tz_localize, or "
                "set naive_tz."
            )
        clock = times.tz_localize(None)
        days = clock.normalize()
        years = clock.year.unique().tolist()
        holiday = days.isin(holiday_dates(self._listed or self.holidays, years, self.tz_))
        features = (
            np.asarray((clock - days) / pd.Timedelta(hours=1)),
            np.asarray(clock.day_of_year, dtype=np.int64),
            pd.Categorical.from_codes(clock.day_of_week, _WEEKDAYS),
            np.asarray((clock - pd.Timestamp(self.origin_)) / _YEAR),
            pd.Categorical.from_codes(
                np.where(holiday, 7, clock.day_of_week), [*_WEEKDAYS, "Holiday"]
            ),
        )
        frame = in_training_order(frame, list(self.feature_names_in_), output_is_renamed(self))
        return labelled_like(with_columns(frame, dict(zip(_FEATURES, features, strict=True))), X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that ``transform`` returns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names for the input's columns.

        Returns
        -------
        ndarray of shape (n_features + 5,)
        """
        check_is_fitted(self)
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array([*names, *_FEATURES], dtype=object)
