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
        end = min(position, self.record.end)
        return replace(self, record=self.record._replace(end=end))


class Block(NamedTuple):
    """The additive model's forecasts of some places among the targets, in one segment."""

    places: Array
    segment: Segment
    targets: Targets
    point: PointForecast


class ScoredTrials(NamedTuple):
    """Some trials, and a row of scores for each."""

    trials: Trials
    scores: TrialScores


def _in_blocks(issues: Array, d: int) -> list[Array]:
    """Return the places of a few issues at a time. No issue is in two groups."""
    order = np.argsort(issues, kind="stable")
    steps = np.diff(issues[order], prepend=-np.inf)
    issue_starts = np.flatnonzero(steps)

    # An issue goes into the block in which it starts.
    block_numbers = issue_starts * d // _BLOCK
    _, first_issues = np.unique(block_numbers, return_index=True)
    block_starts = issue_starts[first_issues]
    return np.split(order, block_starts[1:])


def help_from(means: RowMeans, notes: list[str]) -> Help:
    """Return the part of the experts' help that is the same for all targets."""

    def covariates_at(origins: Array, positions: Array, members: Array) -> Array:
        filled = means.as_issued(origins, positions, members)
        return np.where(filled.is_missing, np.nan, filled.values[:, 0])

    # `Pool.answers` fills in the empty arrays.
    return Help(
        additive=np.zeros(0),
        is_imputed=np.zeros(0),
        is_resting=np.zeros(0),
        covariates_at=covariates_at,
        notes=notes,
    )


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
        origins=pairs.origins,
        targets=pairs.origins + pairs.leads,
        dates=targets.dates,
        covariates=targets.covariates,
        members=targets.members,
    )
    limits = resting_limits(past, pairs.origins, model.bounds, pool.memory)
    lacks_covariate = targets.is_missing.sum(axis=1) > 0
    additive = Additive.of(
        spread=model.spread,
        point=point,
        limits=limits,
        is_missing=lacks_covariate,
        is_event=is_event,
    )

    d = is_event.shape[1]
    for places in _in_blocks(questions.issues, d):
        own_questions = questions.take(places)
        own_additive = Additive(*(part[places] for part in additive))
        yield places, pool.answers(past, own_questions, own_additive, help)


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
        pool = model.pool
        rows = means.rows
        self._model = model
        self._pool = pool
        self._state = state
        self._faults = faults
        self._hindcast = hindcast
        self._rows = rows
        self._end = rows.last + 1
        self._settled_sums = state.record.sums
        self.notes: list[str] = []
        self._help = help_from(means, self.notes)

        # An event is a row in which the covariates' effect is far from its running mean.
        n_rows = self._end - rows.start
        components = means.means.components[:n_rows]
        effects = components[..., COVARIATES] / faults.screen.units
        effects = pool.deseasonalised(effects, means.dates.seasons[:n_rows])
        lacks_outcome = np.isnan(faults.readings.given)
        effects = np.where(lacks_outcome, np.nan, effects)
        self._average = Averager(n_rows, state.totals)
        self._usual_effects = self._average("effects", effects, pool.memory)
        is_event = pool.are_events(effects - self._usual_effects.before)

        # Each segment writes its own reading of the outcomes over the one before.
        self._first = rows.start - len(state.outcomes)
        self._outcomes = np.vstack([state.outcomes, rows.outcomes[:n_rows]])
        self._is_event = np.vstack([state.is_event, is_event])
        self._covariates = np.vstack([state.covariates, rows.covariates[:n_rows]])

    def _regime(self, segment: Segment) -> Regime:
        """Return the offsets and gains ``(n, d)`` of a segment, without any that shift a rest."""
        regime = self._faults.regime(segment.positions, segment.as_of)
        resting = self._faults.screen.run_limits.resting
        is_ignored = shifts_rest(regime, resting)
        return Regime(
            offsets=regime.offsets * ~is_ignored,
            gains=np.where(is_ignored, 1, regime.gains),
        )

    def _past(self, segment: Segment) -> Past:
        """Return the rows as the segment reads them. Segments must come in order of time."""
        features = segment.features
        mean_model = self._model.mean_model
        positions = segment.positions
        outcomes = self._rows.outcomes_at(positions)
        is_unsound = np.isnan(segment.errors)
        outcomes = np.where(is_unsound, np.nan, outcomes)
        regime = self._regime(segment)
        row_by_row = Present(regime, mean_model.warps)
        self._outcomes[positions - self._first] = row_by_row.undone(outcomes)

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
        targets = block.targets
        past = self._past(block.segment)
        origin_rows = targets.uncorrected.pairs.origins - self._rows.start
        usual = self._usual_effects.after[origin_rows]
        effects = targets.effects / self._faults.screen.units
        effects = self._pool.deseasonalised(effects, targets.dates.seasons)
        is_event = self._pool.are_events(effects - usual)

        in_groups = answers_to(
            pool=self._pool,
            model=self._model,
            past=past,
            targets=targets,
            point=block.point,
            is_event=is_event,
            help=help,
        )
        for places, answers in in_groups:
            yield places, past, answers

    def _continued(
        self, sums: RecordSums, record: ScoredTrials, ends: Array, as_of: int
    ) -> list[RecordSums]:
        """Return the sums before each of ``ends``, with the record's later trials added."""
        trials, scores = record
        is_unsummed = sums.end <= trials.due
        is_due = trials.due < ends[-1]
        is_in_rows = trials.targets >= self._rows.start
        rows = np.flatnonzero(is_unsummed & is_due & is_in_rows)
        trials = trials.take(rows)
        scores = scores.take(rows)

        # A trial says nothing of an expert, if it met a fault or a break that is now known.
        is_spoilt = self._faults.spoilt(trials.origins, trials.targets, as_of)
        scores.losses[is_spoilt] = 0
        scores.calibration[is_spoilt] = 0
        return self._pool.weighting.continued(sums, trials, scores, ends)

    @property
    def _n_unsettled(self) -> int:
        """For so many rows, a trial may yet be spoilt, or be scored under its origin's weights."""
        return max(self._pool.schedule.longest, self._faults.screen.hindsight)

    def _sums(self, record: ScoredTrials, origins: Array, as_of: int) -> SumsAt:
        """Return the record's sums at each origin. Those that are final serve the next call too."""
        stored = self._state.record.sums
        ends = np.maximum(origins + 1, stored.end)
        ends, places = np.unique(ends, return_inverse=True)

        # Sums only go forward, so those of the last call are of no use to an earlier origin.
        earlier = self._settled_sums
        if earlier.end > ends[0]:
            earlier = stored
        final = max(ends[0] - 2 * self._n_unsettled, earlier.end)
        all_ends = np.append(final, ends)
        self._settled_sums, *at_ends = self._continued(earlier, record, all_ends, as_of)
        return SumsAt(
            losses=np.array([sums.losses for sums in at_ends]),
            calibration=np.array([sums.calibration for sums in at_ends]),
            places=places,
        )

    def _last_cycle(self, past: Past, trials: Trials) -> Array:
        """Return the latest outcomes ``(m, d)`` in the targets' seasons, as of their origins."""
        target_rows = trials.targets - past.start
        seasons = past.dates.seasons[target_rows]
        positions = past.same_season(trials.origins, seasons, cycle=0, n_turns=1)
        in_season = past.values.at(positions[:, 0])
        latest = past.latest(trials.origins)
        return past.present.applied(or_else(in_season, latest))

    def _score(self, record: ScoredTrials, rows: Array, past: Past, answers: Answers) -> None:
        """Write the scores of some of the record's trials, once those of all earlier ones are."""
        pool = self._pool
        trials, scores = record
        own = trials.take(rows)
        as_of = past.end - 1

        given = self._rows.outcomes_at(own.targets)
        target_rows = own.targets - past.start
        is_unsound = np.isnan(past.outcomes[target_rows])
        outcomes = np.where(is_unsound, np.nan, given)
        scores.losses[rows] = answers.losses(outcomes)

        sums = self._sums(record, own.origins, as_of)
        weights = pool.weights(sums, own.leads)
        pooled = answers.pooled(weights)
        normal = answers.scores(pooled, outcomes, own.targets)
        scores.calibration[rows] = pool.calibration_values(normal)

        if pool.members:
            # The sums now have the earlier of these trials too.
            sums = self._sums(record, own.origins, as_of)
            normal = normal / pool.factors(sums, own.leads)
        scores.results[rows] = results_of(
            given=given,
            outcomes=outcomes,
            medians=pooled[..., len(SCORES) // 2],
            naive=self._last_cycle(past, own),
            scores=normal,
        )

    @cached_property
    def _record(self) -> ScoredTrials:
        """The trials that are not yet summed for good, and their scores."""
        schedule = self._pool.schedule
        record = self._state.record
        first = record.sums.end
        trials = schedule.between(first, max(self._end, first))
        scored_until = min(record.end, self._end)
        n_scored = np.searchsorted(trials.due, scored_until)
        scores = record.scores.take(slice(n_scored))
        scored = ScoredTrials(trials, scores.padded(len(trials.due)))

        is_live = trials.origins >= self._model.centre.n_training_rows - 1
        is_unscored = trials.due >= record.end
        new = np.flatnonzero(is_live & is_unscored)
        if not schedule.waits:
            # A user's expert is asked for every lead of an origin, whichever have outcomes.
            has_outcome = any_observed(self._rows.outcomes_at(trials.targets[new]))
            new = new[has_outcome]
        if not len(new):
            return scored

        for block in self._hindcast(trials.take(new)):
            for places, past, answers in self._answers_to(block, self._help):
                rows = new[block.places[places]]
                self._score(scored, rows, past, answers)
        return scored

    def forecast(self, blocks: Iterable[Block], means: RowMeans) -> Iterator[Block]:
        """Yield the blocks with the pool's quantiles, and the factors for their scores."""
        pool = self._pool
        record = self._record
        help = help_from(means, self.notes)
        for block in blocks:
            pairs = block.targets.uncorrected.pairs
            groups = []
            quantiles = []
            factors = []
            for places, past, answers in self._answers_to(block, help):
                origins = pairs.origins[places]
                leads = pairs.leads[places]
                sums = self._sums(record, origins, as_of=past.end - 1)
                weights = pool.weights(sums, leads)
                groups.append(places)
                quantiles.append(answers.pooled(weights))
                factors.append(pool.factors(sums, leads))

            point = block.point._replace(
                pooled=rejoined(quantiles, groups),
                pooled_calibration=rejoined(factors, groups),
            )
            yield block._replace(point=point)

    def weights(self) -> Array:
        """Return the weights ``(d, experts)`` as they now stand, averaged over leads and levels."""
        pool = self._pool
        last = self._end - 1
        sums = self._sums(self._record, np.array([last]), as_of=last)
        at_knots = pool.weighting.weights(sums.losses[0], pool.is_pooled)

        leads = np.arange(1, pool.schedule.longest + 1)
        knot_shares = pool.weighting.shares(leads).mean(axis=0)
        part_sizes = PARTS.sum(axis=0)
        weights = np.einsum("k,kdpe,p->de", knot_shares, at_knots, part_sizes)
        return weights / weights.sum(axis=1, keepdims=True)

    def daily_totals(self, end: int) -> DailyTotals:
        """Return the totals of the live rows and trials before the position ``end``."""
        trials, scores = self._record
        has_results = scores.results.any(axis=(1, 2))
        is_counted = (trials.due < end) & has_results

        first_live = self._model.centre.n_training_rows
        first_unsummed = self._state.record.sums.end
        first = max(first_unsummed, first_live)
        positions = np.arange(first, end)
        has_outcome = ~np.isnan(self._rows.outcomes_at(positions))
        has_any = has_outcome.any(axis=1, keepdims=True)

        mean_model = self._model.mean_model
        covariates = self._rows.covariates[positions - self._rows.start]
        is_odd = mean_model.covariates.are_odd(covariates)
        odd_and_usual = np.dstack([is_odd & has_any, ~is_odd & has_any])

        added = [
            (trials.targets[is_counted], scores.results[is_counted]),
            (positions, has_outcome),
            (positions, odd_and_usual),
        ]
        return self._state.daily.added(mean_model.calendar, added, end)

    def settled(self, latest: Segment, start: int) -> PoolState:
        """Return the state for latest rows that begin at ``start``."""
        # The trials that fell due before the position `first` are summed for good.
        trials, scores = self._record
        earlier = self._state.record.sums
        first = max(latest.first_open - self._n_unsettled, earlier.end)
        (sums,) = self._continued(
            sums=earlier,
            record=self._record,
            ends=np.array([first]),
            as_of=self._end - 1,
        )
        record = Record(
            sums=sums,
            scores=scores.take(trials.due >= first),
            end=max(self._end, first),
        )

        past = self._past(latest)
        n_dropped = start - self._rows.start
        rows = slice(n_dropped, start - past.start)
        return PoolState(
            outcomes=past.outcomes[rows].copy(),
            is_event=past.is_event[rows].copy(),
            covariates=past.covariates[rows].copy(),
            totals=self._average.totals_before(n_dropped),
            record=record,
            daily=self.daily_totals(first),
        )
