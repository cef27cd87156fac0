"""How pipelines, searches, scorers and backtests reach a forecaster, whose rows are times."""

from typing import Any, NamedTuple

from sklearn.pipeline import Pipeline

from skmvgam._compose.base import Wrapping, transform_through, unwrap, wrapped
from skmvgam._compose.rows import with_times_for
from skmvgam._distributions.public.base import JointDistribution
from skmvgam._forecaster.data.tables import Keys, read_rows, wide_outcomes
from skmvgam._forecaster.estimator import Forecaster, live_forecaster
from skmvgam._forecaster.live import LiveForecaster
from skmvgam._input.frames import has_names
from skmvgam._input.time.steps import Step
from skmvgam._utils.arrays import any_observed


@wrapped.register
def _forecaster(forecaster: Forecaster) -> Wrapping:
    """A forecaster wraps no other estimator, and follows later outcomes by a replay."""

    def track(X: Any, y: Any) -> JointDistribution:
        if y is None:
            return forecaster.predict_dist(X)
        return forecaster.replay(X, y)

    opaque = (
        "A Forecaster's forecast also depends on recent errors, so this would misdescribe it. Use "
        "inspection.decompose, ale or partial_effect."
    )
    return Wrapping(None, opaque=opaque, track=track)


def forecaster_in(estimator: Any) -> Forecaster | None:
    """Return the forecaster that a pipeline or a search ends in, fitted or not, if it has one."""
    while not isinstance(estimator, Forecaster):
        if isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        elif hasattr(estimator, "estimator"):
            estimator = getattr(estimator, "best_estimator_", estimator.estimator)
        else:
            return None
    return estimator


def reach_forecaster(model: Any, X: Any, caller: str) -> tuple[LiveForecaster, Any]:
    """Return the fitted forecaster inside any wrappers, and ``X`` as it reaches that."""
    steps, last = unwrap(model)
    if not isinstance(last, Forecaster):
        raise TypeError(f"{caller} takes a Forecaster; got a {type(model).__name__}.")
    live = live_forecaster(last)
    transformed = transform_through(steps, X)
    return live, with_times_for(last, transformed, X)


class ByTime(NamedTuple):
    """A user's outcomes, as a forecaster's rows need them."""

    #: With a row for each time, and a column for each series.
    outcomes: Any
    #: Whether the forecast has other rows than the user's tables. It has fewer than a long table
    #: or one of issues, and than one with blank rows between its steps.
    has_other_rows: bool


def by_time(estimator: Any, X: Any, y: Any) -> ByTime:
    """Return ``y`` for scoring an estimator's forecast. Only a forecaster's needs any change."""
    forecaster = forecaster_in(estimator)
    if forecaster is None:
        return ByTime(y, has_other_rows=False)
    keys = Keys(forecaster.time, forecaster.series, forecaster.issued)
    _, rows = read_rows(X, y, keys)
    if rows is None or rows.times is None:
        return ByTime(y, has_other_rows=False)

    wide = wide_outcomes(rows, forecaster.series)
    is_long = wide.long is not None
    outcomes = wide.values.set_axis(wide.times)
    if not is_long and not has_names(y) and hasattr(forecaster, "formulas_"):
        outcomes = outcomes.set_axis(forecaster.responses_, axis=1)

    has_issues = forecaster.issued is not None and outcomes.index.has_duplicates
    if has_issues:
        outcomes = outcomes.groupby(level=0).last()
    has_outcome = any_observed(outcomes.to_numpy())
    step_of_outcomes = Step.of_rows(outcomes.index, has_outcome)
    has_blanks = step_of_outcomes != Step.of(outcomes.index)
    return ByTime(outcomes, has_other_rows=is_long or has_issues or has_blanks)
