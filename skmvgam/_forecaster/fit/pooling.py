"""Fit the experts, and begin their record with forecasts that are made forward in time.

Each is fitted to the rows before a *cut*, and forecasts the later ones. Folds in the middle of a
history would flatter a trend, and a covariate that drifts. Those that earn a weight are then fitted
to all the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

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
from skmvgam._forecaster.fit.out_of_fold import OutOfFold, recent_rows
from skmvgam._forecaster.fit.screening import Screened
from skmvgam._forecaster.model.calibration import Calibration, CalibrationSums
from skmvgam._forecaster.model.model import ForecastModel
from skmvgam._forecaster.model.pool import ADDITIVE, Pool
from skmvgam._forecaster.model.pool_run import PoolState, answers_to, help_from
from skmvgam._forecaster.model.record import ExpertRecord, Trials, TrialSchedule, WeightSettings
from skmvgam._forecaster.model.state import ForecasterState
from skmvgam._input.names import position_of
from skmvgam._input.parameters import check_integer
from skmvgam._model.core.problem import Control
from skmvgam._utils.arrays import Array, known_quantiles
from skmvgam._utils.ewma import RunningMean

_BUILT_IN: dict[str, Callable[[Training], Fits]] = {
    "autoregression": Autoregression.fit,
    "forest": Forest.fit,
    "simple": SimpleExperts.fit,
}
# Each of the simple forecasts starts with this share of the weight of any other.
_PRIOR_IF_SIMPLE = 1 / 6
# A forest is large, so it is kept only if it has earned this weight for some series and lead.
_LEAST_FOR_FOREST = 0.1
# The trials take this many time units, or this many horizons, but at most a third of the history.
_TRIAL_UNITS = 120
_TRIAL_HORIZONS = 5
# They have up to this many pairs of a target and a series; or with a user's expert, origins.
_MOST_TRIALS = 30_000
_MOST_OWN_ORIGINS = 40
# Trial origins are this irrational share of a time unit apart, or of an eighth of the horizon.
_SPACING = (5**0.5 - 1) / 2
_FEWEST_LEADS = 12
# In time units: the half-lives of a loss and of the covariates' usual effect, and the context.
_HALFLIFE = 60.0
_EFFECT_HALFLIFE = 7.0
_CONTEXT = 57
_MOST_CONTEXT = 20_000
# An effect is an event beyond its usual range by as much again, and by this many usual errors.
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
            experts[f"{name} {n_alike + 1}" if n_alike else name] = each
        elif not isinstance(each, str):
            raise TypeError(
                f"experts takes names, and instances of skmvgam.extend.Expert; got {each!r}."
            )
        else:
            name = choices[position_of(each, choices, "expert")]
            experts |= dict.fromkeys(choices[1:] if name == "auto" else [name])
    if not experts:
        raise ValueError('experts is empty. For the additive model alone, give "additive".')
    return experts


def cut_for(history: History) -> int:
    """Return the position of the first row that the experts are tried on."""
    wanted = max(_TRIAL_UNITS * history.scales.time_unit, _TRIAL_HORIZONS * history.n_leads)
    return len(history) - int(min(wanted, len(history) / 3))


def _schedule(history: History, reach: int, waits: bool) -> TrialSchedule:
    longest = min(history.n_leads, reach)
    spacing = max(_SPACING * max(history.scales.time_unit, longest / 8), 1.0)
    n_leads = min(max(round(spacing), _FEWEST_LEADS), longest)
    return TrialSchedule(spacing, n_leads, longest, waits)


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
        own = [each for each in experts.values() if each is not None]
        wanted = _CONTEXT * max(time_unit, history.calendar.cycle)
        # A lag that the trials never had would later come into play untried.
        context = int(min(wanted, cut_for(history), _MOST_CONTEXT))
        self._longest_context = max([context, *(each.context for each in own)])
        self._memory = min(round(_EFFECT_HALFLIFE * time_unit), context)
        usual_effects = self._find_events(means)
        self._training = self._training_rows(context, control)

        self._fits = {}
        for name, expert in experts.items():
            if name == ADDITIVE:
                continue
            own_fit = (
                partial(OwnExpert.fit, expert, name, model.mean_model.covariates)
                if expert
                else None
            )
            fit = partial(own_fit or _BUILT_IN[name], self._training)
            if fits := self._unless_failing(name, fit):
                self._fits[name] = fits

        members = [fits.early for fits in self._fits.values()]
        sizes = [member.n_forecasts for member in members]
        priors = [_PRIOR_IF_SIMPLE if size > 1 else 1.0 for size in sizes]
        schedule = _schedule(history, model.centre.corrector.reach, waits=bool(own))
        settings = model.calibration.settings
        as_expected = np.interp(1, *settings.table()[::-1])
        self._pool = Pool(
            members=tuple(members),
            owners=(ADDITIVE, *np.repeat(list(self._fits), sizes).tolist()),
            priors=np.append(float(ADDITIVE in experts), np.repeat(priors, sizes)),
            names=tuple(experts),
            schedule=schedule,
            weighting=WeightSettings(_HALFLIFE * time_unit, schedule.longest),
            calibration=Calibration(settings, np.full(len(history.names), as_expected)),
            context=context,
            usual_effects=usual_effects,
            memory=self._memory,
        )

    def _unless_failing(self, name: str, fit: Callable[[], Any]) -> Any:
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
        effects = (
            np.column_stack([each.effects for each in means]) / self._model.centre.screen.units
        )
        effects[np.isnan(self._screened.for_experts)] = np.nan
        departures = effects - RunningMean.of(effects, self._memory).before
        low, high = known_quantiles(departures.T, [0.05, 0.95]).T
        margin = high - low + _EVENT_UNITS
        self._is_event = (departures < low - margin) | (departures > high + margin)
        return np.array([low - margin, high + margin])

    def _training_rows(self, context: int, control: Control) -> Training:
        history, mean_model = self._history, self._model.mean_model
        covariates = mean_model.covariates
        cut = cut_for(history)
        start = max(min(len(history) - _MOST_ROWS, 2 * cut - len(history)), 0)
        rows = FilledRows(
            history.calendar,
            covariates,
            recent_rows(history, mean_model, self._screened.for_experts, start),
        )
        past = Past(
            start=start,
            context=context,
            outcomes=rows.rows.outcomes,
            present=Present(Regime(np.zeros(1), np.ones(1)), mean_model.warps),
            is_event=self._is_event[start:],
            covariates=rows.rows.covariates,
            dates=rows.dates,
            scales=history.scales,
            calendar=history.calendar,
        )
        values = rows.filled.values
        kinds = CovariateKinds.of(covariates, ~covariates.is_observed, history.names, values[:, 0])
        return Training(past, values, history.names, kinds, history.n_leads, cut, control.n_jobs)

    def _trials(self) -> tuple[Trials, float]:
        """Return the trials in training, and how many of the schedule's each stands for."""
        schedule = self._pool.schedule
        cut, end = self._training.cut, len(self._history)
        n_origins = (end - cut) / schedule.spacing
        n_most = max(_MOST_TRIALS / schedule.n_leads / len(self._history.names), _MOST_OWN_ORIGINS)
        every = int(np.ceil(n_origins / (_MOST_OWN_ORIGINS if schedule.waits else n_most)))
        trials = replace(schedule, waits=False).between(cut, end, every)
        return trials.take(trials.origins >= cut - 1), every

    def _record(self, out_of_fold: OutOfFold) -> Array:
        """Try the experts, and return the sums of their losses and of the pool's scores."""
        pool, past, model = self._pool, self._training.past, self._model
        d = len(self._history.names)
        sums = np.zeros((pool.weighting.n_knots, d, len(pool.priors) + 2))
        trials, every = self._trials()
        if not len(trials.due):
            return sums

        means, targets, point = out_of_fold.forward(trials.origins, trials.targets)
        no_scores = np.zeros((len(trials.due), d))
        point = point._replace(
            calibration=model.calibration.factors(CalibrationSums(no_scores, no_scores)),
            transform=model.bounds.applied(point.transform, self._extremes),
        )
        is_event = self._is_event[trials.targets]
        answered = list(
            answers_to(pool, model, past, targets, point, is_event, help_from(means, self.notes))
        )
        self._has_answered = np.any(
            [each.is_given.any(axis=(1, 2)) for _, each in answered], axis=0
        )

        outcomes = self._screened.for_experts[trials.targets]
        values = np.zeros((len(outcomes), d, sums.shape[-1]))
        for places, answers in answered:
            values[places, :, :-2] = every * answers.losses(outcomes[places])
        end = np.array([len(self._history)])
        summed = partial(pool.weighting.sums, sums, self._training.cut, trials, ends=end)
        losses = summed(values)
        for places, answers in answered:
            own = trials.take(places)
            weights = pool.weights(losses, 0 * places, own.targets - own.origins)
            scores = answers.scores(answers.pooled(weights), outcomes[places], own.targets)
            values[places, :, -2:] = every * pool.calibration_values(scores)
        return summed(values)[0]

    def finish(self, out_of_fold: OutOfFold, state: ForecasterState) -> tuple[Pool, PoolState]:
        """Return the pool of the experts that have earned a weight, and its first state."""
        self._extremes = state.extremes
        self._has_answered = np.ones(len(self._pool.priors), dtype=bool)
        sums = self._record(out_of_fold)
        pool = self._pool
        weights = pool.weighting.weights(sums[..., :-2], pool.priors).max(axis=(0, 1))
        members = {}
        for k, (name, fits) in enumerate(self._fits.items()):
            own = np.array(pool.owners) == name
            # The simple experts cost little, and are the first to follow a change.
            is_wanted = name != "forest" or weights[own].sum() > _LEAST_FOR_FOREST
            if is_wanted and self._has_answered[own].any():
                members[k] = self._unless_failing(name, fits.final)
        pool, kept = pool.keeping({k: member for k, member in members.items() if member})
        if not pool.priors.any():
            pool = replace(pool, priors=np.ones(1), names=(ADDITIVE, *pool.names))
        return pool, self._first_state(pool, sums[..., [*kept, -2, -1]], state.rows.start)

    def _first_state(self, pool: Pool, sums: Array, start: int) -> PoolState:
        """The record is put back to where it would have stood, before the rows that are open."""
        history = self._history
        first = history.first_open - max(pool.schedule.longest, self._model.centre.screen.hindsight)
        sums = sums * 2 ** ((len(history) - first) / pool.weighting.halflife)
        record = ExpertRecord(first, sums, first, np.zeros((0, *sums.shape[1:])))

        def earlier(values: Array, blank: float | bool) -> Array:
            padding = np.full((self._longest_context, values.shape[1]), blank)
            return np.vstack([padding, values[:start]])[start:]

        used = np.isin(history.covariates.names, self._model.mean_model.covariates.names)
        return PoolState(
            outcomes=earlier(self._screened.for_experts, np.nan),
            is_event=earlier(self._is_event, False),
            covariates=earlier(history.given[:, used], np.nan),
            totals=None,
            record=record,
        )
