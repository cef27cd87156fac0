"""Say whether a live forecaster is still good."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

from skmvgam._forecaster.composition import reach_forecaster
from skmvgam._forecaster.data.covariates import source_of
from skmvgam._forecaster.live import LiveForecaster
from skmvgam._forecaster.model.run import ForecastRun
from skmvgam._forecaster.model.scorecard import N_PERIODS, RESULTS, DailyTotals, period_of
from skmvgam._input.names import listing
from skmvgam._input.time.stamps import DAY, from_microseconds, in_zone
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads

OK, LOOK, REFIT = "ok", "look", "refit"
# The mean error of n days, or longer rows, is flagged from 1 + this / sqrt(n) times the usual one.
_OF_CHANCE = 2.25
# The usual error follows that of the latest periods which were not flagged, over this many days.
_MEMORY = 28
# A flag that has lasted this many periods calls for a new fit.
_LASTING = 3


def _by_period(totals: Array) -> Array:
    return np.asarray(
        totals.reshape(N_PERIODS, len(totals) // N_PERIODS, *totals.shape[1:]).sum(axis=1)
    )


def _periods(live: LiveForecaster, daily: DailyTotals) -> pd.Index:
    """Return the time at which each period begins."""
    calendar = live.mean_model.calendar
    firsts = daily.last + 1 - period_of(calendar) * np.arange(N_PERIODS, 0, -1)
    if calendar.is_within_days:
        return in_zone(from_microseconds(firsts * DAY), live.timetable.zone and calendar.zone)
    return live.timetable.labels(firsts)


def _growth(sizes: Array, limits: Array, in_training: float, n_remembered: int) -> Array:
    """Return one series' mean errors over the usual one where they pass their limits, or NaN.

    The usual error is the geometric mean of that in training, and that of the latest sound periods.
    """
    growth = np.full(len(sizes), np.nan)
    sound: list[float] = []
    for period in np.flatnonzero(~np.isnan(sizes)):
        usual = [in_training, np.median(sound[-n_remembered:] or [np.nan])]
        usual = [size for size in usual if size > 0]
        ratio = sizes[period] / gmean(usual) if usual else 1
        if ratio > limits[period]:
            growth[period] = ratio
        else:
            sound.append(sizes[period])
    return growth


def _reasons(
    live: LiveForecaster, daily: DailyTotals, totals: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """Return what is wrong in each period and series, or ""."""
    counts = totals["n_sound"]
    length = period_of(live.mean_model.calendar)
    sizes = (totals["misses"] / counts).to_numpy()
    limits = (1 + _OF_CHANCE / (counts / live.timetable.day).clip(upper=length) ** 0.5).to_numpy()
    by_series = zip(sizes.T, limits.T, live.model.pool.weighting.usual_errors, strict=True)
    growth = [_growth(*each, _MEMORY // length) for each in by_series]
    reasons = pd.DataFrame(np.transpose(growth), counts.index, counts.columns)
    reasons = reasons.map(
        lambda ratio: f"errors are {ratio:.1f} times the usual" if ratio > 0 else ""
    )
    reasons = reasons.mask(totals["n_aside"] > counts, "most outcomes are set aside")

    reasons = reasons.mask(_by_period(daily.n_outcomes) == 0, "no outcome has come")

    names = live.mean_model.covariates.names
    aliases = live.mean_model.covariates.aliases
    n_odd, n_usual = np.moveaxis(_by_period(daily.n_odd), -1, 0)
    is_odd = n_odd > n_usual
    for j, mean in enumerate(live.mean_model.whole_means):
        is_used = np.isin(
            names, [source_of(aliases.get(each, each), names) or "" for each in mean.columns]
        )
        for period in np.flatnonzero((is_odd & is_used).any(axis=1)):
            odd = listing(np.array(names)[is_odd[period] & is_used])
            reasons.iloc[period, j] = f"{odd} is mostly missing, or outside the range of training"
    return reasons


def scorecard(model: Any) -> pd.DataFrame:
    """Give the live record of the last twelve weeks, or twelve rows if those are longer.

    As outcomes arrive, a forecaster scores about one forecast of each, from leads that spread over
    its horizon. The record begins with the first `~skmvgam.Forecaster.update`, follows corrected
    values, and is saved with the model. The last week ends on the day of ``last_time_``.

    Parameters
    ----------
    model : fitted Forecaster
        Alone, or inside pipelines and searches.

    Returns
    -------
    DataFrame of shape (n_series * n_periods, 6)
        By ``series`` and ``period``, the time at which that begins. ``n`` counts the outcomes, and
        ``coverage`` is the share within their 90% intervals. ``bias`` is the mean of the median
        less the outcome. ``skill`` is the median's absolute error over that of repeating the last
        cycle, so under 1 is better. ``status`` is ``"ok"``; ``"look"`` if the errors have about
        doubled, or most outcomes or a covariate are missing or unusable; or ``"refit"`` in the
        third such period running. ``reason`` says which.

    Examples
    --------
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import scorecard
    >>> y = make_net_demand(n_days=42, n_regions=1, random_state=0).y  # simulated half-hours
    >>> model = Forecaster("12h").fit(None, y[:-672]).update(None, y[-672:])
    >>> list(scorecard(model)["status"])
    ['ok', 'ok']
    """
    live, _ = reach_forecaster(model, None, "scorecard")
    with blas_threads():
        daily = ForecastRun(live.model, live.state).pool.daily_totals(live.last + 1)
    periods = _periods(live, daily).rename("period")
    series = pd.Index(live.layout.names, name="series")
    by_result = np.moveaxis(_by_period(daily.results), -1, 0)
    totals = {
        name: pd.DataFrame(own, periods, series)
        for name, own in zip(RESULTS, by_result, strict=True)
    }

    reasons = _reasons(live, daily, totals)
    n_outcomes = pd.DataFrame(_by_period(daily.n_outcomes).astype(int), periods, series)
    is_live = n_outcomes.any(axis=1)
    is_flagged = (reasons != "").mul(is_live, axis=0)
    has_lasted = is_flagged.rolling(_LASTING).sum() == _LASTING
    counts = totals["n_sound"]
    columns = {
        "n": n_outcomes,
        "coverage": totals["n_covered"] / counts,
        "bias": totals["errors"] / counts,
        "skill": totals["misses"] / totals["naive_misses"],
        "status": pd.DataFrame(
            np.select([has_lasted, is_flagged], [REFIT, LOOK], OK), periods, series
        ),
        "reason": reasons,
    }
    return pd.DataFrame({name: own.unstack() for name, own in columns.items()}).loc[
        np.tile(is_live, len(series))
    ]
