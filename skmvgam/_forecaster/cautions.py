"""What a fitted forecaster warns of, when it takes in rows or forecasts them."""

import numpy as np

from skmvgam._adaptive.notes import stuck_meter_notes
from skmvgam._forecaster.data.covariates import SMOOTHED
from skmvgam._forecaster.data.issues import Issues
from skmvgam._forecaster.data.notes import absurd_outcome_notes, missing_notes
from skmvgam._forecaster.data.opening import Opening
from skmvgam._forecaster.data.rows import Given, LatestRows
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.means import MeanModel
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.run import ForecastRun
from skmvgam._input.names import listing
from skmvgam._utils.arrays import Array, any_observed

# Only a series that has no more than this share of the rows is searched for hours of its own.
_MOST_IF_CLOSED = 0.9


def too_old(timetable: Timetable, tables: list[Given | Issues | None], earliest: int) -> list[str]:
    """Count the rows that have values before the position ``earliest``."""
    skipped: set[int] = set()
    for given in filter(None, tables):
        positions = given.positions[any_observed(given.values)]
        skipped.update(positions[positions < earliest])
    if not skipped:
        return []
    return [
        f"{len(skipped)} row(s) are earlier than {timetable.label(earliest)}, which is "
        "too long ago to be changed, and are skipped. To use them, fit again."
    ]


def stuck_meters(model: MeanModel, run: ForecastRun, positions: Array) -> list[str]:
    """Name the meters that are stuck at any of these positions."""
    readings = run.rows.outcomes_at(positions)
    has_reading = ~np.isnan(readings)
    is_stuck = run.faults.is_stuck(positions, run.rows.last) & has_reading
    label = model.calendar.timetable.label
    return stuck_meter_notes(
        names=model.names,
        readings=readings,
        is_stuck=is_stuck,
        label=lambda row: label(positions[row]),
    )


def of_experts(run: ForecastRun) -> list[str]:
    """Name the experts that have failed."""
    return list(dict.fromkeys(run.pool.notes))


def of_update(model: MeanModel, run: ForecastRun, positions: Array) -> list[str]:
    """Warn of what is missing, stuck or absurd at the positions that were given outcomes."""
    rows = positions - run.rows.start
    is_missing = np.isnan(run.rows.covariates[rows])
    outcomes = run.rows.outcomes[rows]
    return [
        *missing_notes(is_missing, model.covariates.names, "row(s) with outcomes"),
        *stuck_meters(model, run, positions),
        *absurd_outcome_notes(model.names, outcomes, run.is_absurd[rows]),
        *of_experts(run),
    ]


def of_skipped_rows(model: MeanModel, rows: LatestRows, targets: Array, future: Array) -> list[str]:
    """Warn of covariates that are missing before the targets, if their running means are used."""
    before_last_target = future[future < targets.max()]
    skipped = np.setdiff1d(before_last_target, targets)
    is_missing = np.isnan(rows.covariates[skipped - rows.start])

    used = {column for mean in model.means for column in mean.columns}
    names = model.covariates.names
    is_smoothed = np.zeros(len(names), dtype=bool)
    for k, name in enumerate(names):
        is_smoothed[k] = any(name + ending in used for ending in SMOOTHED)
    is_missing &= is_smoothed
    return missing_notes(is_missing, names, "row(s) between the origin and those to forecast")


def of_origin(
    model: ForecastModel, run: ForecastRun, point: PointForecast, targets: Array
) -> list[str]:
    """Warn of stuck meters and failed identities at the origin, and of later issues."""
    assert point.staying is not None and point.identities_hold is not None
    notes = []
    last = run.rows.last
    names = np.array(model.mean_model.names)
    stuck = names[point.staying.chances.any(axis=0)]
    if len(stuck):
        notes.append(
            f"The meter of {listing(stuck)} looks stuck, and may stay so or move again. To "
            "forecast only what it should read, withdraw those rows."
        )

    has_failed = ~point.identities_hold[0]
    failed = names[model.identities.derived[has_failed]]
    if len(failed):
        notes.append(
            f"The series {listing(failed)} no longer follow from the others, which have changed "
            "or fallen silent. Each is forecast by itself. If that lasts, fit again."
        )

    issues = run.rows.issues
    n_late = 0 if issues is None else issues.passed_over(last, targets)
    if n_late:
        notes.append(
            f"{n_late} row(s) have an issue from after the origin, "
            f"last_time_={model.timetable.label(last)}, and are forecast from an earlier "
            "one. To use a later issue, give it alone as X."
        )
    return notes


def _closed_series(model: ForecastModel, rows: LatestRows, targets: Array) -> list[str]:
    """Return the series that have no outcomes at times like these, though others do."""
    positions = rows.with_outcomes
    is_known = ~np.isnan(rows.outcomes_at(positions))
    shares = is_known.mean(axis=0)
    gappy = np.flatnonzero((shares > 0) & (shares <= _MOST_IF_CLOSED))
    if not len(gappy) or not len(targets):
        return []

    calendar = model.mean_model.calendar
    slots = calendar.at(positions).slots
    wanted = calendar.at(targets).slots
    always = Opening.always(model.horizon.opening.settings)
    names = []
    for j in gappy:
        # A series that has ended, or not yet begun, is not closed.
        known = np.flatnonzero(is_known[:, j])
        span = slice(known[0], known[-1] + 1)
        opening = always.after(slots[span], is_known[span, j], len(slots))
        if not opening.is_open(wanted).all():
            names.append(model.mean_model.names[j])
    return names


def of_times(
    model: ForecastModel, rows: LatestRows, targets: Array, future: Array, first: int
) -> list[str]:
    """Warn of targets that are closed, or beyond the horizon. That starts at ``first``."""
    notes = []
    label = model.timetable.label
    is_open = np.isin(targets, future)
    is_within_horizon = (first <= targets) & (targets < future[-1])
    closed = targets[is_within_horizon & ~is_open]
    if len(closed):
        notes.append(
            f"{len(closed)} row(s), such as {label(closed[0])}, "
            "are at times that have had no outcomes, so their forecasts are a guess. To leave "
            "them out of totals, give X.reindex(model.future())."
        )

    names = _closed_series(model, rows, targets[is_open])
    if names:
        notes.append(
            f"The series {listing(names)} have had no outcomes at some of these times, so those "
            "forecasts are a guess. If they are zero then, say so: y.fillna(0)."
        )

    n_beyond = (targets > future[-1]).sum()
    if n_beyond:
        notes.append(
            f"{n_beyond} row(s) lie beyond the horizon, which ends at "
            f"{label(future[-1])}. Their forecasts are wider, and less "
            "sharp than those of a model with a longer horizon."
        )
    return notes
