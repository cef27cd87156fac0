"""Covariates from timestamps."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skmvgam._arrays import Array
from skmvgam._input.frames import as_frame, column_names, in_training_order, labelled_like
from skmvgam._input.names import listing
from skmvgam._input.parameters import import_extra
from skmvgam._input.times import (
    read_times,
    read_timestamp,
    sole_time_column,
    zone_name,
)
from skmvgam._schema import Shape, require, stored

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
        local clock time.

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

    def _holiday_dates(self, years: list[int]) -> pd.DatetimeIndex:
        dates = [] if self.holidays is None else self.holidays
        if isinstance(dates, str):
            country, _, subdivision = dates.partition("-")
            calendars = import_extra("holidays", "holidays")
            try:
                dates = calendars.country_holidays(country, subdiv=subdivision or None, years=years)
            except NotImplementedError as error:
                raise ValueError(f"No holidays are known for {self.holidays!r}: {error}.") from None
        elif isinstance(dates, Mapping):  # a calendar of the holidays package fills as it is asked
            days = pd.date_range(f"{min(years)}-01-01", f"{max(years)}-12-31").date
            dates = [*(day for day in days if day in dates), *dates]
        return pd.DatetimeIndex([read_timestamp(date, "holidays").date() for date in dates])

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
        self._holiday_dates([times[0].year])
        self.origin_ = times.tz_localize(None).min().isoformat()
        self.tz_ = zone_name(times.tz or pd.Timestamp(0, tz=self.tz).tz)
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
        if taken := [name for name in _FEATURES if name in column_names(frame)]:
            raise ValueError(f"X already has the column(s) {listing(taken)}. Rename or drop them.")
        if not len(times):
            raise ValueError("X has no rows.")
        if times.tz is not None and self.tz_ is None:
            raise ValueError("These times have a zone, but the training times had none. Set tz.")
        clock = times.tz_localize(None)
        days = clock.normalize()
        holiday = days.isin(self._holiday_dates(clock.year.unique().tolist()))
        frame = in_training_order(frame, list(self.feature_names_in_)).assign(
            tod=np.asarray((clock - days) / pd.Timedelta(hours=1)),
            doy=np.asarray(clock.day_of_year, dtype=np.int64),
            dow=pd.Categorical.from_codes(clock.day_of_week, _WEEKDAYS),
            trend=np.asarray((clock - pd.Timestamp(self.origin_)) / _YEAR),
            daytype=pd.Categorical.from_codes(
                np.where(holiday, 7, clock.day_of_week), [*_WEEKDAYS, "Holiday"]
            ),
        )
        return labelled_like(frame, X)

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
