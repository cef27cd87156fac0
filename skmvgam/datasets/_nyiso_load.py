"""Hourly load of New York's 11 zones, with its day-ahead forecasts."""

import os
from pathlib import Path

import pandas as pd
from pandas.tseries.holiday import USFederalHolidayCalendar
from sklearn.utils import Bunch

from skmvgam.datasets._cache import cache_folder, cached_file
from skmvgam.preprocessing import CalendarFeatures

_URL = (
    "https://raw.githubusercontent.com/PrincetonUniversity/PGscen/"
    "306500d33bd853611883bdaf0f4df8bd67cf45b7/data/NYISO/Load/"
)
_LOAD_FILE = "load_actual_1h_zone_2018_2019_utc.csv"
_LOAD_URL = _URL + "Actual/"
_FORECAST_FILE = "load_day_ahead_forecast_zone_2018_2019_utc.csv"
_FORECAST_URL = _URL + "Day-ahead/"
_DESCRIPTION = """Hourly load of the 11 zones of the New York ISO, 2018 and 2019, in MW.

From the GitHub repository PrincetonUniversity/PGscen, by Carmona and Yang, under the MIT licence.
Each day-ahead forecast was issued 12 to 35 hours before its hour, so no covariate uses weather that
was not yet known.
"""


def _with_forecasts(load: pd.DataFrame, forecast_path: Path) -> pd.DataFrame:
    """Return the issue time, the zones' forecasts and their loads, in the hours that have all."""
    published = pd.read_csv(
        forecast_path, index_col="Forecast_time", parse_dates=["Issue_time", "Forecast_time"]
    )
    issued = published["Issue_time"].rename("issued")
    zones = load.columns
    forecasts = published[zones].astype(float).add_prefix("forecast_")
    table = pd.concat([issued, forecasts, load], axis=1, join="inner")
    return table.dropna().sort_index().rename_axis("time")


def fetch_nyiso_load(
    data_home: str | os.PathLike[str] | None = None, *, download_if_missing: bool = True
) -> Bunch:
    """Load the hourly load of New York's 11 zones, 2018 to 2019, with its day-ahead forecasts.

    The publishers' files (3.5 MB) are downloaded once from a pinned commit, and checked against
    their SHA-256 on every call.

    Parameters
    ----------
    data_home : path, default=None
        The folder that holds the files. By default it is the environment variable
        ``SKMVGAM_DATA``, or else ``~/skmvgam_data``.
    download_if_missing : bool, default=True
        If False, a missing file is an error.

    Returns
    -------
    Bunch
        ``X`` (also ``data``) : DataFrame of shape (17519, 16), indexed by UTC time
            ``issued``, the time at which the forecast was made; ``forecast_<zone>`` in MW; and
            ``tod``, ``doy``, ``dow`` and ``daytype`` in New York.
        ``y`` (also ``target``) : DataFrame of shape (17519, 11)
            Load in MW. Hours without both a load and a forecast are left out.
        ``frame`` : DataFrame of shape (17519, 28)
            A ``time`` column, the covariates and the responses.
        ``files`` : list of Path
            The raw files, of the loads and of the forecasts.
        ``DESCR`` : str
            The source and its terms.

    Examples
    --------
    >>> from skmvgam.datasets import fetch_nyiso_load
    >>> fetch_nyiso_load(download_if_missing=False).y.shape
    (17519, 11)
    """
    folder = cache_folder(data_home)
    load_path = cached_file(_LOAD_FILE, _LOAD_URL, folder, download_if_missing)
    forecast_path = cached_file(_FORECAST_FILE, _FORECAST_URL, folder, download_if_missing)
    paths = [load_path, forecast_path]

    load = pd.read_csv(load_path, index_col="Time", parse_dates=["Time"])
    zones = load.columns
    table = _with_forecasts(load, forecast_path)

    holidays = USFederalHolidayCalendar().holidays("2017-12-01", "2020-01-31")
    calendar = CalendarFeatures(tz="America/New_York", holidays=holidays)
    covariates = table.drop(columns=zones)
    X = calendar.fit_transform(covariates).drop(columns="trend")
    y = table[zones]
    frame = X.join(load).reset_index()
    return Bunch(X=X, y=y, data=X, target=y, frame=frame, files=paths, DESCR=_DESCRIPTION)
