"""Fit the experts, and begin their record with forecasts that are made forward in time.

Each is fitted to the rows before a *cut*, and forecasts the later ones. Folds in the middle of a
history would flatter a trend, and a covariate that drifts. Those that earn a weight are then fitted
to all the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from skmvgam._adaptive.faults.breaks import Regime
from skmvgam._forecaster.data.history import History
from skmvgam._forecaster.data.rows import FilledRows
from skmvgam._forecaster.experts.autoregression import Autoregression
from skmvgam._forecaster.experts.base import (
    CovariateKinds,
    Fits,
    Past,
    Present,
    Training,
)
from skmvgam._forecaster.experts.forest import Forest
from skmvgam._forecaster.experts.own import Expert, OwnExpert
from skmvgam._forecaster.experts.simple import SimpleExperts
from skmvgam._forecaster.fit.mean import MeanResult
from skmvgam._forecaster.fit.out_of_fold import Forward, recent_rows
from skmvgam._forecaster.fit.screening import Screened
from skmvgam._forecaster.model.averaging import Answers
from skmvgam._forecaster.model.calibration import (
    Calibration,
    CalibrationSettings,
    CalibrationSums,
    optimism,
)
from skmvgam._forecaster.model.centre import Centre
from skmvgam._forecaster.model.constraints import Extremes
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.pool import ADDITIVE, AnyMember, Pool
from skmvgam._forecaster.model.pool_run import PoolState, answers_to, help_from
from skmvgam._forecaster.model.record import Record, RecordSums, Trials, TrialSchedule, TrialScores
from skmvgam._forecaster.model.scorecard import DailyTotals
from skmvgam._forecaster.model.weights import SumsAt, WeightSettings
from skmvgam._input.names import position_of
from skmvgam._input.parameters import check_integer
from skmvgam._model.core.problem import Control
from skmvgam._utils.arrays import Array, any_observed, known_quantiles
from skmvgam._utils.ewma import RunningMean

_BUILT_IN: dict[str, Callable[[Training], Fits]] = {
    "autoregression": Autoregression.fit,
    "forest": Forest.fit,
    "simple": SimpleExperts.fit,
}
# A forest is large, so it is kept only if it has earned this weight for some series and lead.
_LEAST_FOR_FOREST = 0.1
# The trials take this many time units, or this many horizons, but at most a third of the history.
_TRIAL_UNITS = 120
_TRIAL_HORIZONS = 5
# They have up to this many pairs of a target and a series; or with a user's expert, origins.
_MOST_TRIALS = 30_000
_MOST_OWN_ORIGINS = 40
# The half-lives of the two sums of losses, in time units. They are at least this many horizons,
# since the trials within one horizon have much the same errors.
_HALFLIVES = (60.0, 2.0)
_LEAST_HORIZONS = (12.0, 1.0)
# In time units: the half-life of the covariates' usual effect, and the context.
_EFFECT_HALFLIFE = 7.0
_CONTEXT = 57
_MOST_CONTEXT = 20_000
# The powers of the two sums of losses. A short record says less, so they are halved for a history
# that has this many independent errors.
_POWERS = (8.0, 5.0)
_HALF_POWER = 6.0
# An effect is an event beyond this many times its median departure, plus this many usual errors.
# Heat waves stay within that, and a long closure does not move a median.
_FENCE = 15.0
_EVENT_UNITS = 5.0
# Experts are fitted to this many of the latest rows.
_MOST_ROWS = 60_000


def read_experts(given: Any) -> dict[str, Expert | None]:
    """Read the argument ``experts``, as the user's own or None by each one's name."""
    wanted = given if isinstance(given, list | tuple) else [given]
    choices = ("auto", ADDITIVE, *_BUILT_IN)
    experts: dict[str, Expert | None] = {}
    for each in wanted:
        if isinstance(each, Expert):
            check_integer("An expert's context", each.context, 1)
            name = type(each).__name__
            n_alike = sum(other.split()[0] == name for other in experts)
            if n_alike:
                name = f"{name} {n_alike + 1}"
            experts[name] = each
        elif not isinstance(each, str):
            raise TypeError(
                f"experts takes names, and instances of skmvgam.extend.Expert; got {each!r}."
            )
        else:
            name = choices[position_of(each, choices, "expert")]
            names = choices[1:] if name == "auto" else [name]
            experts |= dict.fromkeys(names)
    if not experts:
        raise ValueError('experts is empty. For the additive model alone, give "additive".')
    return experts


def cut_for(history: History) -> int:
    """Return the position of the first row that the experts are tried on."""
    wanted = max(_TRIAL_UNITS * history.scales.time_unit, _TRIAL_HORIZONS * history.n_leads)
    n_trial_rows = int(min(wanted, len(history) / 3))
    return len(history) - n_trial_rows


def pool_of_one(history: History, centre: Centre, usual_errors: Array) -> Pool:
    """Return the pool of the additive model alone, whose trials serve the scorecard."""
    time_unit = history.scales.time_unit
    n_series = len(history.names)
    longest = min(history.n_leads, centre.corrector.reach)
    halflives = tuple(
        max(n_units * time_unit, n_horizons * longest)
        for n_units, n_horizons in zip(_HALFLIVES, _LEAST_HORIZONS, strict=True)
    )
    n_independent = float(np.median(history.n_independent))
    powers = tuple(each * n_independent / (n_independent + _HALF_POWER) for each in _POWERS)

    # The calibration starts from the mean clipped score of a spread that needs no factor.
    settings = CalibrationSettings(time_unit)
    clipped_means, factors = settings.table()
    as_expected = np.interp(1, factors, clipped_means)
    calibration = Calibration(settings, np.full(n_series, as_expected))
    return Pool(
        members=(),
        owners=(ADDITIVE,),
        names=(ADDITIVE,),
        schedule=TrialSchedule.of(time_unit, longest, waits=False),
        weighting=WeightSettings(halflives, powers, usual_errors, longest),
        calibration=calibration.allowing_for(history.n_independent),
        context=max(history.scales.n_seasons),
        usual_effects=np.full((2, n_series), np.nan),
        effects_by_season=np.zeros((1, n_series)),
        memory=1,
    )


def first_state(
    history: History,
    model: ForecastModel,
    outcomes: Array,
    is_event: Array,
    sums: RecordSums | None,
    start: int,
) -> PoolState:
    """Return the pool's state, for latest rows that begin at ``start``."""
    pool = model.pool
    # The record is put back to where it would have stood, before the rows that are open.
    hindsight = model.centre.screen.hindsight
    first = history.first_open - max(pool.schedule.longest, hindsight)
    if sums is None:
        sums = pool.weighting.no_sums(first, n_experts=1)
    sums = pool.weighting.moved(sums, first)

    context = pool.context
    for member in pool.members:
        if isinstance(member, OwnExpert):
            context = max(context, member.expert.context)

    def earlier(values: Array, blank: float | bool) -> Array:
        """Return the ``context`` rows before ``start``, blank where the history has none."""
        padding = np.full((context, values.shape[1]), blank)
        padded = np.vstack([padding, values[:start]])
        return padded[start:]

    used = np.isin(history.covariates.names, model.mean_model.covariates.names)
    n_series = len(history.names)
    n_covariates = int(used.sum())
    return PoolState(
        outcomes=earlier(outcomes, np.nan),
        is_event=earlier(is_event, False),
        covariates=earlier(history.given[:, used], np.nan),
        totals=None,
        record=Record(sums, TrialScores.none(sums), first),
        daily=DailyTotals.none(n_series, n_covariates),
    )


def _medians_by_season(effects: Array, history: History) -> Array:
    """Return the effects' daily or weekly shape, ``(seasons, d)``.

    A flag that is set in ordinary rows carries their whole shape, which would hide its events.
    What comes once a year is itself an event, so longer rows have no such shape.
    """
    medians = np.zeros((history.scales.n_seasons[0], effects.shape[1]))
    if history.calendar.step_in_days <= 1:
        by_season = pd.DataFrame(effects).groupby(history.dates.seasons[:, 0]).median()
        by_season = by_season.reindex(range(len(medians)))
        medians = by_season.fillna(by_season.median()).fillna(0).to_numpy()
    return medians


class PoolFit:
    """A pool of the experts that were asked for, beside a fitted additive model."""

    def __init__(
        self,
        history: History,
        screened: Screened,
        model: ForecastModel,
        means: list[MeanResult],
        experts: dict[str, Expert | None],
        control: Control,
    ) -> None:
        self._history = history
        self._screened = screened
        self._model = model
        self.notes: list[str] = []

        time_unit = history.scales.time_unit
        wanted = _CONTEXT * max(time_unit, history.calendar.cycle)
        # A lag that the trials never had would later come into play untried.
        context = int(min(wanted, cut_for(history), _MOST_CONTEXT))
        self._memory = min(round(_EFFECT_HALFLIFE * time_unit), context)
        usual_effects = self._find_events(means)
        self._training = self._training_rows(context, control)
        self._fits = self._fit_experts(experts)

        members = [cast(AnyMember, fits.early) for fits in self._fits.values()]
        sizes = [member.n_forecasts for member in members]
        owners = np.repeat(list(self._fits), sizes).tolist()
        # If every other expert has failed, the additive model stands in, asked for or not.
        named = experts if members else {ADDITIVE: None} | experts
        has_own_expert = any(experts.values())
        self._pool = replace(
            model.pool,
            members=tuple(members),
            owners=(ADDITIVE, *owners),
            names=tuple(named),
            schedule=replace(model.pool.schedule, waits=has_own_expert),
            context=context,
            usual_effects=usual_effects,
            effects_by_season=self._effects_by_season,
            memory=self._memory,
        )

    def _fit_experts(self, experts: dict[str, Expert | None]) -> dict[str, Fits]:
        """Return the fits of the experts beside the additive model, without those that fail."""
        covariates = self._model.mean_model.covariates
        by_name = {}
        for name, expert in experts.items():
            if name == ADDITIVE:
                continue
            if expert:
                fit = partial(OwnExpert.fit, expert, name, covariates, self._training)
            else:
                fit = partial(_BUILT_IN[name], self._training)
            if fits := self._unless_failing(name, fit):
                by_name[name] = fits
        return by_name

    def _unless_failing(self, name: str, fit: Callable[[], Any]) -> Any:
        """Return the fit, or None after noting its failure. Only an ImportError is raised."""
        try:
            return fit()
        except ImportError:
            raise
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            self.notes.append(f"The expert {name!r} is left out, since its fit failed ({problem}).")
            return None

    def _find_events(self, means: list[MeanResult]) -> Array:
        """Flag the training rows that are events, and return the range of the usual effects."""
        units = self._model.centre.screen.units
        effects = np.column_stack([each.effects for each in means]) / units
        effects[np.isnan(self._screened.for_experts)] = np.nan
        self._effects_by_season = _medians_by_season(effects, self._history)
        effects -= self._effects_by_season[self._history.dates.seasons[:, 0]]
        departures = effects - RunningMean.of(effects, self._memory).before

        (medians,) = known_quantiles(departures.T, [0.5]).T
        (distances,) = known_quantiles(np.abs(departures - medians).T, [0.5]).T
        margin = _FENCE * distances + _EVENT_UNITS
        lowest = medians - margin
        highest = medians + margin
        self.is_event = (departures < lowest) | (departures > highest)
        return np.array([lowest, highest])

    def _training_rows(self, context: int, control: Control) -> Training:
        """Return the latest rows, as the experts are given them to fit."""
        history = self._history
        mean_model = self._model.mean_model
        covariates = mean_model.covariates
        cut = cut_for(history)
        # Where the history allows, at least as many rows lie before the cut as after it.
        n_trial_rows = len(history) - cut
        start = min(len(history) - _MOST_ROWS, cut - n_trial_rows)
        start = max(start, 0)

        latest = recent_rows(history, mean_model, self._screened.for_experts, start)
        rows = FilledRows(history.calendar, covariates, latest)
        no_breaks = Regime(offsets=np.zeros(1), gains=np.ones(1))
        past = Past(
            start=start,
            context=context,
            outcomes=rows.rows.outcomes,
            present=Present(no_breaks, mean_model.warps),
            is_event=self.is_event[start:],
            covariates=rows.rows.covariates,
            dates=rows.dates,
            scales=history.scales,
            calendar=history.calendar,
            names=history.names,
        )

        values = rows.filled.values
        is_known_ahead = ~covariates.is_observed
        kinds = CovariateKinds.of(covariates, is_known_ahead, history.names, values[:, 0])
        return Training(
            past=past,
            covariates=values,
            names=history.names,
            kinds=kinds,
            n_leads=history.n_leads,
            cut=cut,
            n_jobs=control.n_jobs,
        )

    def _trials(self) -> tuple[Trials, float]:
        """Return the trials in training, and how many of the schedule's each stands for."""
        schedule = self._pool.schedule
        cut = self._training.cut
        # The last rows may all have been set aside.
        has_outcome = any_observed(self._screened.for_experts)
        end = 1 + int(np.flatnonzero(has_outcome)[-1])
        n_origins = max(end - cut, 1) / schedule.spacing

        n_most: float = _MOST_OWN_ORIGINS
        if not schedule.waits:
            n_series = len(self._history.names)
            affordable = _MOST_TRIALS / schedule.n_leads / n_series
            n_most = max(affordable, _MOST_OWN_ORIGINS)
        every = int(np.ceil(n_origins / n_most))

        trials = replace(schedule, waits=False).between(cut, end, every)
        return trials.take(trials.origins >= cut - 1), every

    def _answers(
        self, trials: Trials, forward: Forward, extremes: Extremes
    ) -> list[tuple[Array, Answers]]:
        """Return the places of a few trials at a time, and the experts' answers."""
        model = self._model
        means, targets, point = forward.forecast(trials.origins, trials.targets)
        no_scores = np.zeros(point.centres.shape)
        no_sums = CalibrationSums(no_scores, no_scores)
        point = point._replace(
            calibration=model.calibration.factors(no_sums),
            transform=model.bounds.applied(point.transform, extremes),
        )

        is_event = self.is_event[trials.targets]
        help = help_from(means, self.notes)
        past = self._training.past
        return list(answers_to(self._pool, model, past, targets, point, is_event, help))

    def _sums(self, trials: Trials, answered: list[tuple[Array, Answers]]) -> RecordSums:
        """Return the sums of the experts' losses, and of the pool's scores under their weights."""
        pool = self._pool
        history = self._history
        no_sums = pool.weighting.no_sums(self._training.cut, len(pool.owners))
        outcomes = self._screened.for_experts[trials.targets]
        scores = TrialScores.none(no_sums).padded(len(outcomes))
        ends = np.array([len(history)])

        factors = optimism(history.n_independent)
        for places, answers in answered:
            losses = answers.losses(outcomes[places])
            # The additive model's correction and spread have learnt from these rows.
            losses[..., 0] *= factors[:, None]
            scores.losses[places] = losses
        (sums,) = pool.weighting.continued(no_sums, trials, scores, ends)

        # Every trial is pooled under the weights that all those losses give.
        for places, answers in answered:
            own = trials.take(places)
            at_end = SumsAt(
                losses=sums.losses[None],
                calibration=sums.calibration[None],
                places=0 * places,
            )
            weights = pool.weights(at_end, own.leads)
            pooled = answers.pooled(weights)
            normal = answers.scores(pooled, outcomes[places], own.targets)
            scores.calibration[places] = pool.calibration_values(factors * normal)
        (sums,) = pool.weighting.continued(no_sums, trials, scores, ends)
        return sums

    def _final_members(
        self, losses: Array, answered: list[tuple[Array, Answers]]
    ) -> dict[int, AnyMember]:
        """Return the final fits of the members that are worth keeping, by their places."""
        pool = self._pool
        is_silent = np.full(len(pool.owners), bool(answered))
        for _, answers in answered:
            is_silent &= ~answers.is_given.any(axis=(1, 2))

        # What is kept for good is judged by the long record alone.
        long_losses = losses[[0, 0]]
        weights = pool.weighting.weights(long_losses, pool.is_pooled)
        largest_weights = weights.max(axis=(0, 1, 2))

        members = {}
        for k, (name, fits) in enumerate(self._fits.items()):
            is_own = np.array(pool.owners) == name
            # The simple experts cost little, and are the first to follow a change.
            is_wanted = name != "forest" or largest_weights[is_own].sum() > _LEAST_FOR_FOREST
            if not is_wanted or is_silent[is_own].all():
                continue
            if member := self._unless_failing(name, fits.final):
                members[k] = member
        return members

    def finish(self, forward: Forward, extremes: Extremes) -> tuple[Pool, RecordSums]:
        """Return the pool of the experts that have earned a weight, and the sums of its trials."""
        trials, every = self._trials()
        answered = []
        if len(trials.due):
            answered = self._answers(trials, forward, extremes)
        end, losses, calibration = self._sums(trials, answered)

        members = self._final_members(losses, answered)
        pool, kept = self._pool.keeping(members)
        if not pool.is_pooled.any():
            pool = replace(pool, names=(ADDITIVE, *pool.names))

        # Each trial stands for several of the schedule's.
        sums = RecordSums(
            end=end,
            losses=every * losses[..., kept],
            calibration=every * calibration,
        )
        return pool, sums
