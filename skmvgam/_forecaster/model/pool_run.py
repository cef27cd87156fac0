"""Run the pool on a forecaster's rows: score the trials that have fallen due, and forecast."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np

from skmvgam._adaptive.correction.state import Segment
from skmvgam._adaptive.faults.breaks import Regime
from skmvgam._adaptive.faults.screen import Faults
from skmvgam._forecaster.experts.base import Help, Past, Present, Questions, shifts_rest
from skmvgam._forecaster.model.averaging import SCORES, Additive, Answers, resting_limits
from skmvgam._forecaster.model.centre import PointForecast
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.pool import Pool
from skmvgam._forecaster.model.record import Record, RecordSums, Trials, TrialScores
from skmvgam._forecaster.model.scorecard import DailyTotals, results_of
from skmvgam._forecaster.model.series_mean import COVARIATES
from skmvgam._forecaster.model.targets import RowMeans, Targets
from skmvgam._forecaster.model.weights import PARTS, SumsAt
from skmvgam._utils.arrays import Array, any_observed, or_else, rejoined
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
    record: Record
    #: Of the live trials that are in the record's sums.
    daily: DailyTotals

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


def _in_blocks(issues: Array, d: int) -> list[Array]:
    """Return the places of a few issues at a time. No issue is in two groups."""
    order = np.argsort(issues, kind="stable")
    firsts = np.flatnonzero(np.diff(issues[order], prepend=-np.inf))
    _, chosen = np.unique(firsts * d // _BLOCK, return_index=True)
    return np.split(order, firsts[chosen[1:]])


def help_from(means: RowMeans, notes: list[str]) -> Help:
    """Return the part of the experts' help that is the same for all targets."""

    def covariates_at(origins: Array, positions: Array, members: Array) -> Array:
        filled = means.as_issued(origins, positions, members)
        return np.where(filled.is_missing, np.nan, filled.values[:, 0])

    return Help(np.zeros(0), np.zeros(0), np.zeros(0), covariates_at, notes)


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
        pairs.origins,
        pairs.origins + pairs.leads,
        targets.dates,
        targets.covariates,
        targets.members,
    )
    limits = resting_limits(past, pairs.origins, model.bounds, pool.memory)
    is_imputed = targets.is_missing.sum(axis=1) > 0
    additive = Additive.of(model.spread, point, limits, is_imputed, is_event)
    for places in _in_blocks(questions.issues, is_event.shape[1]):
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
        self._model = model
        self._pool = pool = model.pool
        self._state = state
        self._faults = faults
        self._hindcast = hindcast
        self._rows = rows = means.rows
        self._end = rows.last + 1
        self._settled_sums = state.record.sums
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
        positions = segment.positions
        given = np.where(np.isnan(segment.errors), np.nan, self._rows.outcomes_at(positions))
        regime = self._faults.regime(positions, segment.as_of)
        is_ignored = shifts_rest(regime, self._faults.screen.run_limits.resting)
        regime = Regime(regime.offsets * ~is_ignored, np.where(is_ignored, 1, regime.gains))
        self._outcomes[positions - self._first] = Present(regime, mean_model.warps).undone(given)

        start = segment.state.start - len(self._state.outcomes)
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
            names=mean_model.names,
        )

    def _answers_to(self, block: Block, help: Help) -> Iterator[tuple[Array, Past, Answers]]:
        """Yield the places in the block of a few origins' targets, and the experts' answers."""
        _, segment, targets, point = block
        past = self._past(segment)
        usual = self._usual_effects.after[targets.uncorrected.pairs.origins - self._rows.start]
        is_event = self._pool.are_events(targets.effects / self._faults.screen.units - usual)
        for places, answers in answers_to(
            self._pool, self._model, past, targets, point, is_event, help
        ):
            yield places, past, answers

    def _continued(
        self, sums: RecordSums, record: tuple[Trials, TrialScores], ends: Array, as_of: int
    ) -> list[RecordSums]:
        """A trial says nothing of an expert, if it met a fault or a break that is now known."""
        trials, scores = record
        is_wanted = (sums.end <= trials.due) & (trials.due < ends[-1])
        rows = np.flatnonzero(is_wanted & (trials.targets >= self._rows.start))
        trials, scores = trials.take(rows), scores.take(rows)
        is_spoilt = self._faults.spoilt(trials.origins, trials.targets, as_of)
        scores.losses[is_spoilt] = scores.calibration[is_spoilt] = 0
        return self._pool.weighting.continued(sums, trials, scores, ends)

    @property
    def _n_unsettled(self) -> int:
        """For so many rows, a trial may yet be spoilt, or be scored under its origin's weights."""
        return max(self._pool.schedule.longest, self._faults.screen.hindsight)

    def _sums(self, record: tuple[Trials, TrialScores], origins: Array, as_of: int) -> SumsAt:
        """Return the record's sums at each origin. Those that are final serve the next call too."""
        stored = self._state.record.sums
        ends, places = np.unique(np.maximum(origins + 1, stored.end), return_inverse=True)
        earlier = self._settled_sums if self._settled_sums.end <= ends[0] else stored
        final = max(ends[0] - 2 * self._n_unsettled, earlier.end)
        self._settled_sums, *sums = self._continued(earlier, record, np.append(final, ends), as_of)
        _, losses, calibration = map(np.array, zip(*sums, strict=True))
        return SumsAt(losses, calibration, places)

    def _last_cycle(self, past: Past, trials: Trials) -> Array:
        """Return the latest outcomes ``(m, d)`` in the targets' seasons, as of their origins."""
        seasons = past.dates.seasons[trials.targets - past.start]
        (rows,) = past.same_season(trials.origins, seasons, cycle=0, n_turns=1).T
        return past.present.applied(or_else(past.values.at(rows), past.latest(trials.origins)))

    def _score(
        self, record: tuple[Trials, TrialScores], rows: Array, past: Past, answers: Answers
    ) -> None:
        """Write the scores of some of the record's trials, once those of all earlier ones are."""
        pool = self._pool
        trials, scores = record
        own = trials.take(rows)
        given = self._rows.outcomes_at(own.targets)
        outcomes = np.where(np.isnan(past.outcomes[own.targets - past.start]), np.nan, given)
        scores.losses[rows] = answers.losses(outcomes)

        sums = self._sums(record, own.origins, past.end - 1)
        pooled = answers.pooled(pool.weights(sums, own.leads))
        normal = answers.scores(pooled, outcomes, own.targets)
        scores.calibration[rows] = pool.calibration_values(normal)
        if pool.members:
            # The sums now have the earlier of these trials too.
            sums = self._sums(record, own.origins, past.end - 1)
            normal = normal / pool.factors(sums, own.leads)
        medians = pooled[..., len(SCORES) // 2]
        naive = self._last_cycle(past, own)
        scores.results[rows] = results_of(given, outcomes, medians, naive, normal)

    @cached_property
    def _record(self) -> tuple[Trials, TrialScores]:
        """The trials that are not yet summed for good, and their scores."""
        pool, record = self._pool, self._state.record
        trials = pool.schedule.between(record.sums.end, max(self._end, record.sums.end))
        n_scored = np.searchsorted(trials.due, min(record.end, self._end))
        scores = record.scores.take(slice(n_scored)).padded(len(trials.due))

        is_live = trials.origins >= self._model.centre.n_training_rows - 1
        new = np.flatnonzero(is_live & (trials.due >= record.end))
        if not pool.schedule.waits:
            # A user's expert is asked for every lead of an origin, whichever have outcomes.
            new = new[any_observed(self._rows.outcomes_at(trials.targets[new]))]
        if not len(new):
            return trials, scores

        for block in self._hindcast(trials.take(new)):
            for places, past, answers in self._answers_to(block, self._help):
                self._score((trials, scores), new[block.places[places]], past, answers)
        return trials, scores

    def forecast(self, blocks: Iterable[Block], means: RowMeans) -> Iterator[Block]:
        """Yield the blocks with the pool's quantiles, and the factors for their scores."""
        pool = self._pool
        record = self._record
        help = help_from(means, self.notes)
        for block in blocks:
            pairs = block.targets.uncorrected.pairs
            groups, parts, factors = [], [], []
            for places, past, answers in self._answers_to(block, help):
                sums = self._sums(record, pairs.origins[places], past.end - 1)
                groups.append(places)
                parts.append(answers.pooled(pool.weights(sums, pairs.leads[places])))
                factors.append(pool.factors(sums, pairs.leads[places]))
            point = block.point._replace(
                pooled=rejoined(parts, groups), pooled_calibration=rejoined(factors, groups)
            )
            yield block._replace(point=point)

    def weights(self) -> Array:
        """Return the weights ``(d, experts)`` as they now stand, averaged over leads and levels."""
        pool = self._pool
        leads = np.arange(1, pool.schedule.longest + 1)
        (losses,), _, _ = self._sums(self._record, np.array([self._end - 1]), self._end - 1)
        at_knots = pool.weighting.weights(losses, pool.is_pooled)
        shares = pool.weighting.shares(leads).mean(axis=0)
        weights = np.einsum("k,kdpe,p->de", shares, at_knots, PARTS.sum(axis=0))
        return weights / weights.sum(axis=1, keepdims=True)

    def daily_totals(self, end: int) -> DailyTotals:
        """Return the totals of the live rows and trials before the position ``end``."""
        trials, scores = self._record
        is_counted = (trials.due < end) & scores.results.any(axis=(1, 2))
        first = max(self._state.record.sums.end, self._model.centre.n_training_rows)
        positions = np.arange(first, end)
        has_outcome = ~np.isnan(self._rows.outcomes_at(positions))
        mean_model = self._model.mean_model
        is_odd = mean_model.covariates.are_odd(self._rows.covariates[positions - self._rows.start])

        has_any = has_outcome.any(axis=1, keepdims=True)
        added = [
            (trials.targets[is_counted], scores.results[is_counted]),
            (positions, has_outcome),
            (positions, np.dstack([is_odd & has_any, ~is_odd & has_any])),
        ]
        return self._state.daily.added(mean_model.calendar, added, end)

    def settled(self, latest: Segment, start: int) -> PoolState:
        """Return the state for latest rows that begin at ``start``."""
        trials, scores = self._record
        earlier = self._state.record.sums
        first = max(latest.first_open - self._n_unsettled, earlier.end)
        (sums,) = self._continued(earlier, self._record, np.array([first]), self._end - 1)
        past = self._past(latest)
        rows = slice(start - self._rows.start, start - past.start)
        return PoolState(
            outcomes=past.outcomes[rows].copy(),
            is_event=past.is_event[rows].copy(),
            covariates=past.covariates[rows].copy(),
            totals=self._average.totals_before(start - self._rows.start),
            record=Record(sums, scores.take(trials.due >= first), max(self._end, first)),
            daily=self.daily_totals(first),
        )
