"""Run the pool on a forecaster's rows: score the trials that have fallen due, and forecast."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.state import Segment
from skmvgam._adaptive.faults.breaks import Regime
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._forecaster.experts.base import Help, Past, Present, Questions, shifts_rest
from skmvgam._forecaster.model.averaging import Additive, Answers, resting_limits
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.pool import Pool
from skmvgam._forecaster.model.record import ExpertRecord, Trials
from skmvgam._forecaster.model.series_mean import COVARIATES
from skmvgam._forecaster.model.targets import RowMeans, Targets
from skmvgam._utils.arrays import Array, any_observed, rejoined
from skmvgam._utils.ewma import AllTotals, Averager
from skmvgam._utils.schema import Shape, floats, require, stored

# The experts answer about this many pairs of a target and a series at a time.
_BLOCK = 20_000


@stored("PoolState")
@dataclass(frozen=True, eq=False)
class PoolState:
    """The experts' record, and the rows before the latest ones, as in `Past`."""

    outcomes: Annotated[Array, floats("n", "d", finite=False)]
    is_event: Annotated[Array, Shape("b", ("n", "d"))]
    covariates: Annotated[Array, floats("n", "c", finite=False)]
    #: The running mean of the covariates' effects. None starts it afresh.
    totals: AllTotals | None
    record: ExpertRecord

    def _check_stored(self) -> None:
        require(self.totals, "the running means are missing")

    def changed_from(self, position: int) -> Self:
        """Return it with the trials from this position on to be scored again."""
        return replace(self, record=self.record._replace(end=min(position, self.record.end)))


class Block(NamedTuple):
    """The additive model's forecasts of some places among the targets, in one segment."""

    places: Array
    segment: Segment
    targets: Targets
    point: PointForecast


def by_origin(origins: Array, d: int) -> list[Array]:
    """Return the places of a few origins at a time. No origin is in two groups."""
    order = np.argsort(origins, kind="stable")
    firsts = np.flatnonzero(np.diff(origins[order], prepend=-np.inf))
    _, chosen = np.unique(firsts * d // _BLOCK, return_index=True)
    return np.split(order, firsts[chosen[1:]])


def help_from(means: RowMeans, notes: list[str]) -> Help:
    """Return the part of the experts' help that is the same for all targets."""

    def covariates_at(origins: Array, positions: Array) -> Array:
        filled = means.as_issued(origins, positions)
        return np.where(filled.is_missing, np.nan, filled.values[:, 0])

    return Help(np.zeros(0), np.zeros(0), covariates_at, notes)


def answers_to(
    pool: Pool,
    model: ForecastModel,
    past: Past,
    targets: Targets,
    point: PointForecast,
    is_event: Array,
    help: Help,
) -> Iterator[tuple[Array, Answers]]:
    """Yield the places of a few origins' targets at a time, and the experts' answers."""
    pairs = targets.uncorrected.pairs
    questions = Questions(
        pairs.origins, pairs.origins + pairs.leads, targets.dates, targets.covariates
    )
    limits = resting_limits(past, pairs.origins, model.bounds, pool.memory)
    additive = Additive.of(model.spread, point, limits, is_event)
    for places in by_origin(pairs.origins, is_event.shape[1]):
        own = Additive(*(part[places] for part in additive))
        yield places, pool.answers(past, questions.take(places), own, help)


class PoolRun:
    """The experts' view of a forecaster's rows, and their record up to its last outcome."""

    def __init__(
        self,
        model: ForecastModel,
        state: PoolState,
        means: RowMeans,
        faults: Faults,
        hindcast: Callable[[Trials], Iterator[Block]],
    ) -> None:
        """``hindcast`` makes the additive model's forecasts of trials."""
        assert model.pool is not None
        self._model = model
        self._pool = pool = model.pool
        self._state = state
        self._faults = faults
        self._hindcast = hindcast
        self._rows = rows = means.rows
        self._end = rows.last + 1
        self.notes: list[str] = []
        self._help = help_from(means, self.notes)

        n_rows = self._end - rows.start
        effects = means.means.components[:n_rows, :, COVARIATES] / faults.screen.units
        effects = np.where(np.isnan(faults.readings.given), np.nan, effects)
        self._average = Averager(n_rows, state.totals)
        self._usual_effects = self._average("effects", effects, pool.memory)

        # Each segment writes its own reading of the outcomes over the one before.
        self._first = rows.start - len(state.outcomes)
        self._outcomes = np.vstack([state.outcomes, rows.outcomes[:n_rows]])
        self._is_event = np.vstack(
            [state.is_event, pool.are_events(effects - self._usual_effects.before)]
        )
        self._covariates = np.vstack([state.covariates, rows.covariates[:n_rows]])

    def _past(self, segment: Segment) -> Past:
        """Return the rows as the segment reads them. Segments must come in order of time."""
        features = segment.features
        mean_model = self._model.mean_model
        positions = np.arange(features.start, features.end)
        given = np.where(np.isnan(features.errors), np.nan, self._rows.outcomes_at(positions))
        regime = self._faults.regime(positions, segment.as_of)
        is_ignored = shifts_rest(regime, self._faults.screen.run_limits.resting)
        regime = Regime(regime.offsets * ~is_ignored, np.where(is_ignored, 1, regime.gains))
        self._outcomes[positions - self._first] = Present(regime, mean_model.warps).undone(given)

        start = features.start - len(self._state.outcomes)
        rows = slice(start - self._first, features.end - self._first)
        return Past(
            start=start,
            context=self._pool.context,
            outcomes=self._outcomes[rows],
            present=Present(regime.take(-1), mean_model.warps),
            is_event=self._is_event[rows],
            covariates=self._covariates[rows],
            dates=mean_model.calendar.at(np.arange(start, features.end)),
            scales=features.feature_set.scales,
            calendar=mean_model.calendar,
        )

    def _answers(self, blocks: Iterator[Block]) -> Iterator[tuple[Array, Past, Answers]]:
        for places, segment, targets, point in blocks:
            past = self._past(segment)
            usual = self._usual_effects.after[targets.uncorrected.pairs.origins - self._rows.start]
            is_event = self._pool.are_events(targets.effects / self._faults.screen.units - usual)
            for own, answers in answers_to(
                self._pool, self._model, past, targets, point, is_event, self._help
            ):
                yield places[own], past, answers

    def _sums(
        self, trials: Trials, values: Array, origins: Array, as_of: int
    ) -> tuple[Array, Array]:
        """Return the record's sums at each distinct origin, and which are each origin's.

        A trial says nothing of an expert, if it met a fault or a break that has since been found.
        """
        record = self._state.record
        rows = np.flatnonzero((trials.targets >= self._rows.start) & (trials.due <= origins.max()))
        own = trials.take(rows)
        values = values[rows] * ~self._faults.spoilt(own.origins, own.targets, as_of)[..., None]
        ends, places = np.unique(np.maximum(origins + 1, record.start), return_inverse=True)
        return self._pool.weighting.sums(record.sums, record.start, own, values, ends), places

    @cached_property
    def _record(self) -> tuple[Trials, Array]:
        """The trials that are not yet summed for good, and their values."""
        pool, record = self._pool, self._state.record
        trials = pool.schedule.between(record.start, max(self._end, record.start))
        values = np.zeros((len(trials.due), *record.values.shape[1:]))
        n_scored = np.searchsorted(trials.due, min(record.end, self._end))
        values[:n_scored] = record.values[:n_scored]

        is_live = trials.origins >= self._model.centre.n_training_rows - 1
        new = np.flatnonzero(is_live & (trials.due >= record.end))
        if not pool.schedule.waits:
            # A user's expert is asked for every lead of an origin, whichever have outcomes.
            new = new[any_observed(self._rows.outcomes_at(trials.targets[new]))]
        if not len(new):
            return trials, values

        for places, past, answers in self._answers(self._hindcast(trials.take(new))):
            rows = new[places]
            own = trials.take(rows)
            is_sound = ~np.isnan(past.outcomes[own.targets - past.start])
            outcomes = np.where(is_sound, self._rows.outcomes_at(own.targets), np.nan)
            values[rows, :, :-2] = answers.losses(outcomes)
            weights = pool.weights(
                *self._sums(trials, values, own.origins, past.end - 1), own.targets - own.origins
            )
            scores = answers.scores(answers.pooled(weights), outcomes, own.targets)
            values[rows, :, -2:] = pool.calibration_values(scores)
        return trials, values

    def forecast(
        self, origins: Array, leads: Array, blocks: Iterator[Block]
    ) -> tuple[Array, Array]:
        """Return the pool's quantiles ``(m, d, scores)``, and the factors for their scores."""
        pool = self._pool
        record = self._record
        groups = []
        parts = []
        factors = []
        for places, past, answers in self._answers(blocks):
            sums = self._sums(*record, origins[places], past.end - 1)
            groups.append(places)
            parts.append(answers.pooled(pool.weights(*sums, leads[places])))
            factors.append(pool.factors(*sums, leads[places]))
        return rejoined(parts, groups), rejoined(factors, groups)

    def weights(self) -> Array:
        """Return the weights ``(d, experts)`` as they now stand, averaged over the leads."""
        pool = self._pool
        (sums,), _ = self._sums(*self._record, np.array([self._end - 1]), self._end - 1)
        shares = pool.weighting.shares(np.arange(1, pool.schedule.longest + 1)).mean(axis=0)
        return np.tensordot(shares, pool.weighting.weights(sums[..., :-2], pool.priors), axes=1)

    def settled(self, latest: Segment, start: int) -> PoolState:
        """Return the state for latest rows that begin at ``start``."""
        trials, values = self._record
        # A trial may yet be spoilt, or be scored again under the weights at its origin.
        n_kept = max(self._pool.schedule.longest, self._faults.screen.hindsight)
        first = max(latest.first_open - n_kept, self._state.record.start)
        (sums,), _ = self._sums(trials, values, np.array([first - 1]), self._end - 1)
        past = self._past(latest)
        rows = slice(start - self._rows.start, start - past.start)
        return PoolState(
            outcomes=past.outcomes[rows].copy(),
            is_event=past.is_event[rows].copy(),
            covariates=past.covariates[rows].copy(),
            totals=self._average.totals_before(start - self._rows.start),
            record=ExpertRecord(first, sums, max(self._end, first), values[trials.due >= first]),
        )
