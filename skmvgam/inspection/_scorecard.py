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
    """Add up the totals of consecutive days, ``(days, ...)``, to ``(periods, ...)``."""
    period_length = len(totals) // N_PERIODS
    by_period = totals.reshape(N_PERIODS, period_length, *totals.shape[1:])
    return np.asarray(by_period.sum(axis=1))


def _periods(live: LiveForecaster, daily: DailyTotals) -> pd.Index:
    """Return the time at which each period begins."""
    calendar = live.mean_model.calendar
    periods_back = np.arange(N_PERIODS, 0, -1)
    firsts = daily.last + 1 - period_of(calendar) * periods_back
    if calendar.is_within_days:
        midnights = from_microseconds(firsts * DAY)
        return in_zone(midnights, live.timetable.zone and calendar.zone)
    return live.timetable.labels(firsts)


def _growth(sizes: Array, limits: Array, in_training: float, n_remembered: int) -> Array:
    """Return one series' mean errors over the usual one where they pass their limits, or NaN.

    The usual error is the geometric mean of that in training, and that of the latest sound periods.
    """
    growth = np.full(len(sizes), np.nan)
    sound: list[float] = []
    for period in np.flatnonzero(~np.isnan(sizes)):
        remembered = sound[-n_remembered:]
        of_late = np.median(remembered) if remembered else np.nan
        usual = [size for size in (in_training, of_late) if size > 0]
        ratio = sizes[period] / gmean(usual) if usual else 1
        if ratio > limits[period]:
            growth[period] = ratio
        else:
            sound.append(sizes[period])
    return growth


def _growth_reason(ratio: float) -> str:
    return f"errors are {ratio:.1f} times the usual" if ratio > 0 else ""


def _error_ratios(live: LiveForecaster, totals: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return `_growth` for each period and series."""
    counts = totals["n_sound"]
    length = period_of(live.mean_model.calendar)
    sizes = (totals["misses"] / counts).to_numpy()
    n_days = (counts / live.timetable.day).clip(upper=length)
    limits = (1 + _OF_CHANCE / n_days**0.5).to_numpy()

    usual_errors = live.model.pool.weighting.usual_errors
    n_remembered = _MEMORY // length
    growth = []
    for own_sizes, own_limits, in_training in zip(sizes.T, limits.T, usual_errors, strict=True):
        growth.append(_growth(own_sizes, own_limits, in_training, n_remembered))
    ratios = np.transpose(growth)
    return pd.DataFrame(ratios, index=counts.index, columns=counts.columns)


def _reasons(
    live: LiveForecaster, daily: DailyTotals, totals: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """Return what is wrong in each period and series, or ""."""
    # A later reason replaces an earlier one.
    reasons = _error_ratios(live, totals).map(_growth_reason)
    is_mostly_aside = totals["n_aside"] > totals["n_sound"]
    reasons = reasons.mask(is_mostly_aside, "most outcomes are set aside")
    has_no_outcome = _by_period(daily.n_outcomes) == 0
    reasons = reasons.mask(has_no_outcome, "no outcome has come")

    names = live.mean_model.covariates.names
    aliases = live.mean_model.covariates.aliases
    row_counts = _by_period(daily.n_odd)
    n_odd = row_counts[..., 0]
    n_usual = row_counts[..., 1]
    is_odd = n_odd > n_usual
    for j, mean in enumerate(live.mean_model.whole_means):
        columns = [aliases.get(column, column) for column in mean.columns]
        sources = [source_of(column, names) or "" for column in columns]
        is_used = np.isin(names, sources)
        is_at_fault = is_odd & is_used
        for period in np.flatnonzero(is_at_fault.any(axis=1)):
            odd = listing(np.array(names)[is_at_fault[period]])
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
        run = ForecastRun(live.model, live.state)
        daily = run.pool.daily_totals(live.last + 1)

    periods = _periods(live, daily).rename("period")
    series = pd.Index(live.layout.names, name="series")
    by_result = np.moveaxis(_by_period(daily.results), -1, 0)
    totals = {}
    for name, own in zip(RESULTS, by_result, strict=True):
        totals[name] = pd.DataFrame(own, periods, series)

    reasons = _reasons(live, daily, totals)
    outcome_counts = _by_period(daily.n_outcomes).astype(int)
    n_outcomes = pd.DataFrame(outcome_counts, periods, series)
    is_live = n_outcomes.any(axis=1)
    is_flagged = (reasons != "").mul(is_live, axis=0)
    has_lasted = is_flagged.rolling(_LASTING).sum() == _LASTING
    status = np.select([has_lasted, is_flagged], [REFIT, LOOK], default=OK)

    counts = totals["n_sound"]
    columns = {
        "n": n_outcomes,
        "coverage": totals["n_covered"] / counts,
        "bias": totals["errors"] / counts,
        "skill": totals["misses"] / totals["naive_misses"],
        "status": pd.DataFrame(status, periods, series),
        "reason": reasons,
    }
    long_columns = {name: wide.unstack() for name, wide in columns.items()}
    card = pd.DataFrame(long_columns)
    is_shown = np.tile(is_live, len(series))
    return card.loc[is_shown]
