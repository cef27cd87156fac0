"""Covariates from timestamps."""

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
from skmvgam._input.parameters import check_choice
from skmvgam._input.time.finding import check_no_other_times, read_times
from skmvgam._input.time.holidays import holiday_dates, whole_country, widely_kept, working_week
from skmvgam._input.time.special_days import (
    COUNT,
    FLAGS,
    HOLIDAY,
    SUNDAY,
    Days,
    count_between,
    dates_covered,
    evidence_of_effect,
    read_extras,
)
from skmvgam._input.time.stamps import (
    DAY,
    check_same_season,
    check_zone,
    in_zone,
    local_clock,
    read_timestamp,
    zone_name,
)
from skmvgam._input.time.steps import MONTH_END, Step
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import Shape, require, stored

_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_FEATURES = ["tod", "doy", "dow", "trend", "daytype"]
_YEAR = pd.Timedelta(days=365.25)


@stored("CalendarFeatures", estimator=True)
class CalendarFeatures(TransformerMixin, BaseEstimator):
    """Append calendar covariates to ``X``.

    They are ``tod``, the local clock time in hours; ``doy``, the day of the year; ``dow``, the
    weekday as a factor; ``trend``, years since the first training time; and ``daytype``, which is
    ``dow``, or ``"Holiday"``. A weekend day that the country works has the ``daytype`` of midweek.
    ``extra`` adds more.

    Parameters
    ----------
    time : str, default=None
        The timestamp column; by default the time index, or the only column of times.
    tz : str, default=None
        The time zone of the calendar, such as ``"Europe/London"``. By default it is that of the
        training times.
    holidays : str or list of dates, default=None
        A country code with an optional subdivision, such as ``"US"`` or ``"GB-SCT"``, which needs
        the ``holidays`` extra; a calendar of that package; or the dates themselves. A country has
        its own weekend, and the holidays that three quarters of its subdivisions keep.
    naive_tz : str, default=None
        The zone of timestamps that have none, such as ``"UTC"``. By default they are read as
        local clock time, and are an error if the training times had a zone.
    extra : "all" or list of str, default=()
        More columns. Four are 1 on some working days, and otherwise 0: ``"bridge"``, a single one
        between days off; ``"before_holiday"`` and ``"after_holiday"``; and ``"christmas"``, from
        24 December to 2 January. ``"n_holidays"`` counts the holidays inside a row, for rows of a
        week, a month or any other step. Each weekend day that is worked takes one off.
    stamp : {"auto", "start", "end"}, default="auto"
        For ``"n_holidays"``, whether a row's date is the first or the last that it covers. By
        default it is the last for rows at the ends of months. For weeks it is whichever explains
        ``y`` better; and without ``y``, the last if it is a Sunday, as ``resample("W")`` makes it.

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
    _step: Step | None  # of the training rows, if holidays are counted
    _stamps_end: bool  # whether a row's date is the last that it covers
    _country: str | None  # whose widely kept days are holidays too
    _weekend_end: int | None  # the last weekday of the weekend; None if the country has no say
    n_features_in_: int
    feature_names_in_: Annotated[Array, Shape("O", ("features",))]

    def _check_stored(self) -> None:
        read_timestamp(self.origin_, "origin_")
        require(self._weekend_end in (None, *range(7)), "the weekday is unknown")
        require(self.n_features_in_ == len(self.feature_names_in_), "the numbers of columns differ")

    def __init__(
        self,
        time: Any = None,
        *,
        tz: str | None = None,
        holidays: Any = None,
        naive_tz: str | None = None,
        extra: Any = (),
        stamp: str = "auto",
    ) -> None:
        self.time = time
        self.tz = tz
        self.holidays = holidays
        self.naive_tz = naive_tz
        self.extra = extra
        self.stamp = stamp

    def _local_times(self, X: Any, zone: str | None) -> pd.DatetimeIndex:
        """The rows' times, in ``zone`` if they are instants."""
        times = read_times(X, self.time, most_offsets=0 if zone is None else np.inf)
        if not len(times):
            raise ValueError("X has no rows.")
        check_zone(zone)
        if self.tz is None and zone_name(times.tz) != "UTC":
            check_same_season(times, zone, "X")
        if times.tz is None:
            check_zone(self.naive_tz)
            times = in_zone(times, self.naive_tz)
        return times if times.tz is None or zone is None else times.tz_convert(zone)

    def _listed_holidays(self, year: int, zone: str | None) -> list[str]:
        """Check the holidays. An iterator can be read only once, so its dates are returned."""
        dates = holiday_dates(self.holidays, [year], zone)
        if not isinstance(self.holidays, Iterator):
            return []
        listed = [str(day) for day in dates.date] or getattr(self, "_listed", [])
        if not listed:
            raise ValueError("holidays is an iterator that is used up. Pass a list.")
        return listed

    def fit(self, X: Any, y: Any = None) -> Self:
        """Record the time zone, and the origin of the trend.

        Parameters
        ----------
        X : DataFrame of shape (n, n_features)
            The data, with its timestamps.
        y : DataFrame or array-like of shape (n,) or (n, d), default=None
            Only to tell whether weeks are labelled by their first or their last days.

        Returns
        -------
        self
        """
        check_choice("stamp", self.stamp, ("auto", "start", "end"))
        counts_holidays = COUNT in read_extras(self.extra)
        times = self._local_times(X, self.tz)
        zone = zone_name(times.tz or pd.Timestamp(0, tz=self.tz).tz)
        self._local_times(X, zone)  # a zone that has no name is refused now
        if counts_holidays and times.nunique() < 2:
            raise ValueError(f"{COUNT} needs rows at two times or more, to find how long each is.")
        listed = self._listed_holidays(times[0].year, zone)
        check_no_other_times(X, self.time)

        self.origin_ = local_clock(times).min().isoformat()
        self.tz_ = zone
        self._listed = listed
        self._needs_zone = times.tz is not None
        self._step = Step.of(times) if counts_holidays else None
        self._country = whole_country(self.holidays)
        dates = local_clock(times).normalize()
        self._weekend_end = int(
            Days(dates.sort_values()[-1:], dates[:0], self.holidays).weekend_ends()[0]
        )
        self._stamps_end = self._reads_stamps_as_ends(dates, y)
        self.feature_names_in_ = np.array(column_names(as_frame(X)), dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        return self

    def _reads_stamps_as_ends(self, dates: pd.DatetimeIndex, y: Any) -> bool:
        step = self._step
        if self.stamp != "auto" or step is None or step.size <= DAY:
            return self.stamp == "end"
        if step.is_monthly:
            return step.unit == MONTH_END

        evidence = {False: 0.0, True: 0.0}
        if y is not None:
            numbers = as_frame(y, "y").select_dtypes("number").astype(float)
            by_date = numbers.groupby(dates).mean()
            for ends in evidence:
                counts = self._count_holidays(by_date.index, ends)
                evidence[ends] = evidence_of_effect(counts, by_date.to_numpy())
        if evidence[True] == evidence[False]:
            return bool(dates[0].day_of_week == SUNDAY)
        return evidence[True] > evidence[False]

    def _holidays_around(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """The holidays from the day before one date to the day after another, at least."""
        day = pd.Timedelta(days=1)
        years = list(range((first - day).year, (last + day).year + 1))
        listed = holiday_dates(self._listed or self.holidays, years, self.tz_)
        if self._country is None:
            return listed
        others = [day for year in years for day in widely_kept(self._country, year)]
        return listed.union(pd.DatetimeIndex(others))

    def _count_holidays(self, dates: pd.DatetimeIndex, ends: bool) -> Array:
        if self._step is None:
            raise ValueError(f"{COUNT} was added to extra after the fit. Fit again.")
        first, beyond = dates_covered(dates, self._step, ends)
        n_holidays = count_between(first, beyond, self._holidays_around(first.min(), beyond.max()))
        if self._weekend_end is None or self._step.size <= DAY:
            return n_holidays
        span = pd.date_range(first.min(), beyond.max())
        _, is_worked = working_week(self.holidays, span)
        return n_holidays - count_between(first, beyond, span[is_worked])

    def transform(self, X: Any) -> pd.DataFrame:
        """Append ``tod``, ``doy``, ``dow``, ``trend``, ``daytype`` and any extra columns.

        Parameters
        ----------
        X : DataFrame of shape (n, n_features)
            The data, with its timestamps.

        Returns
        -------
        DataFrame of shape (n, n_features + 5 + n_extra)
        """
        check_is_fitted(self)
        times = self._local_times(X, self.tz_)
        if times.tz is not None and self.tz_ is None:
            raise ValueError("These times have a zone, but the training times had none. Set tz.")
        if times.tz is None and self._needs_zone:
            raise ValueError(
                "These times have no zone, but the training times had one. Use tz_localize, or "
                "set naive_tz."
            )
        trained = list(self.feature_names_in_)
        frame = in_training_order(as_frame(X), trained, only=output_is_renamed(self))
        features, _ = calendar_at(self, local_clock(times))
        return labelled_like(with_columns(frame, features), X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that ``transform`` returns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names for the input's columns.

        Returns
        -------
        ndarray of shape (n_features + 5 + n_extra,)
        """
        check_is_fitted(self)
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array([*names, *_FEATURES, *read_extras(self.extra)], dtype=object)


def calendar_at(fitted: CalendarFeatures, clock: pd.DatetimeIndex) -> tuple[dict[str, Any], Days]:
    """Return the new columns for times on the local clock, and the days that they are made from."""
    dates = clock.normalize()
    weekend_end = fitted._weekend_end
    holidays = fitted._holidays_around(dates.min(), dates.max())
    days = Days(dates, holidays, week=None if weekend_end is None else fitted.holidays)
    weekdays = days.weekdays(SUNDAY if weekend_end is None else weekend_end)
    day_types = np.where(days.is_holiday(), HOLIDAY, weekdays)
    columns = {
        "tod": np.asarray((clock - dates) / pd.Timedelta(hours=1)),
        "doy": np.asarray(clock.day_of_year, dtype=np.int64),
        "dow": pd.Categorical.from_codes(clock.day_of_week, _WEEKDAYS),
        "trend": np.asarray((clock - pd.Timestamp(fitted.origin_)) / _YEAR),
        "daytype": pd.Categorical.from_codes(day_types, [*_WEEKDAYS, "Holiday"]),
    }
    for name in read_extras(fitted.extra):
        if name == COUNT:
            columns[name] = fitted._count_holidays(dates, fitted._stamps_end).astype(np.int64)
        else:
            columns[name] = FLAGS[name](days).astype(np.int64)
    return columns, days
