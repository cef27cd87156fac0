"""The experts of a forecaster, and what is made of their answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.faults.evidence import are_expected
from skmvgam._forecaster.experts.autoregression import Autoregression
from skmvgam._forecaster.experts.base import MEDIAN, Help, Past, Questions
from skmvgam._forecaster.experts.forest import Forest
from skmvgam._forecaster.experts.own import OwnExpert
from skmvgam._forecaster.experts.simple import SimpleExperts
from skmvgam._forecaster.model.averaging import Additive, Answers
from skmvgam._forecaster.model.calibration import Calibration, CalibrationSums
from skmvgam._forecaster.model.record import TrialSchedule
from skmvgam._forecaster.model.weights import SumsAt, WeightSettings
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

ADDITIVE = "additive"
AnyMember = Autoregression | Forest | SimpleExperts | OwnExpert


def _level_by_level(change: Callable[[Array], Array], quantiles: Array) -> Array:
    """Apply a function of values ``(..., d)`` to quantiles ``(..., d, levels)``."""
    series_last = quantiles.swapaxes(-1, -2)
    return change(series_last).swapaxes(-1, -2)


@stored("Pool")
@dataclass(frozen=True, eq=False)
class Pool:
    """The experts beside the additive model. Its forecast comes first, and then each of theirs."""

    members: tuple[AnyMember, ...]
    #: For each forecast, the name of its expert.
    owners: tuple[str, ...]
    #: Every expert that was asked for, of which some may have earned no weight.
    names: tuple[str, ...]
    schedule: TrialSchedule
    weighting: WeightSettings
    calibration: Calibration
    #: How many rows up to an origin the built-in experts read.
    context: int
    #: The covariates' effect is an event where it departs from its running mean by less or more.
    usual_effects: Annotated[Array, floats("two", "d", finite=False)]
    #: That effect's median in each season of the main cycle is first taken from it.
    effects_by_season: Annotated[Array, floats("seasons", "d")]
    #: The half-life of that mean, and the span in which outcomes beyond a bound are counted.
    memory: int

    def _check_stored(self) -> None:
        n_forecasts = 1 + sum(member.n_forecasts for member in self.members)
        require(n_forecasts == len(self.owners), "the experts differ")
        require(self.is_pooled.any(), "there is no expert")
        require(0 < self.memory <= self.context, "a size is out of range")

    @property
    def is_pooled(self) -> Array:
        """Flags the forecasts that may have weight. The additive one is made even if unasked."""
        return np.isin(self.owners, self.names)

    def deseasonalised(self, effects: Array, seasons: Array) -> Array:
        """Return effects ``(m, d)`` less their usual ones, given `Dates.seasons`."""
        return effects - self.effects_by_season.take(seasons[:, 0], axis=0, mode="clip")

    def are_events(self, departures: Array) -> Array:
        lowest, highest = self.usual_effects
        return (departures < lowest) | (departures > highest)

    def answers(self, past: Past, questions: Questions, additive: Additive, help: Help) -> Answers:
        """Ask every expert. A built-in one that misses an event gives the additive answer."""
        # The experts work with the breaks undone, and their answers have them put back.
        steady = _level_by_level(past.present.undone, additive.at_levels)
        help = help._replace(
            additive=steady,
            is_imputed=additive.is_imputed,
            is_resting=additive.is_resting,
        )
        usual = past.values.mean(questions.origins, self.memory)

        quantiles = [additive.at_levels[None]]
        for member in self.members:
            own = member.quantiles(past, questions, help)
            if not isinstance(member, OwnExpert):
                is_foreseen = are_expected(
                    values=steady[..., MEDIAN],
                    means=own[..., MEDIAN],
                    usual_means=usual,
                )
                misses_event = additive.is_event & ~is_foreseen
                own = np.where(misses_event[..., None], steady, own)
            quantiles.append(_level_by_level(past.present.applied, own))
        return Answers(np.concatenate(quantiles), additive)

    def weights(self, sums: SumsAt, leads: Array) -> Array:
        """Return the weights ``(m, d, parts, experts)``."""
        at_knots = self.weighting.weights(sums.losses, self.is_pooled)
        shares = self.weighting.shares(leads)
        return np.einsum("mk,mkdpe->mdpe", shares, at_knots[sums.places])

    def calibration_values(self, scores: Array) -> Array:
        """Return what the record sums of normal scores ``(m, d)``, as ``(m, d, 2)``."""
        settings = self.calibration.settings
        sizes = np.abs(scores)
        clipped = np.clip(sizes, settings.lowest, settings.highest)
        is_counted = ~np.isnan(clipped)
        return np.dstack([np.nan_to_num(clipped), is_counted])

    def factors(self, sums: SumsAt, leads: Array) -> Array:
        """Return the factors ``(m, d)`` for the normal scores."""
        # Each knot borrows from the sums of all the leads.
        over_knots = sums.calibration.sum(axis=1, keepdims=True)
        of_knots = sums.calibration + self.weighting.of_all_leads * over_knots
        clipped_sums, weights = np.moveaxis(of_knots, -1, 0)
        recent = CalibrationSums(clipped_sums, weights)

        at_knots = self.calibration.factors(recent)
        shares = self.weighting.shares(leads)
        return np.einsum("mk,mkd->md", shares, at_knots[sums.places])

    def keeping(self, members: dict[int, AnyMember]) -> tuple[Self, Array]:
        """Return it with only these members, by their places, and which forecasts remain."""
        sizes = [member.n_forecasts for member in self.members]
        is_kept = [k in members for k in range(len(sizes))]
        # The additive model's forecast comes first, and always remains.
        remains = np.repeat([True, *is_kept], [1, *sizes])
        kept = np.flatnonzero(remains)

        owners = tuple(self.owners[k] for k in kept)
        pool = replace(self, members=tuple(members.values()), owners=owners)
        return pool, kept
