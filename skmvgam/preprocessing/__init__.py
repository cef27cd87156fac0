"""Covariates from timestamps, and from the past of a series."""

from skmvgam.preprocessing._calendar import CalendarFeatures
from skmvgam.preprocessing._lags import make_lags

__all__ = ["CalendarFeatures", "make_lags"]
