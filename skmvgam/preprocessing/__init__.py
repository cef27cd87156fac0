"""Covariates from timestamps, and from the past of a series."""

from skmvgam._estimators.calendar_features import CalendarFeatures
from skmvgam.preprocessing._lags import make_lags
from skmvgam.preprocessing._reshape import to_long, to_wide

__all__ = ["CalendarFeatures", "make_lags", "to_long", "to_wide"]
