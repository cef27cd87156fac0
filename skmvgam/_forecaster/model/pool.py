"""The experts of a forecaster, and what is made of their answers."""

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

    def are_events(self, departures: Array) -> Array:
        lowest, highest = self.usual_effects
        return (departures < lowest) | (departures > highest)

    def answers(self, past: Past, questions: Questions, additive: Additive, help: Help) -> Answers:
        """Ask every expert. A built-in one that misses an event gives the additive answer."""
        steady = past.present.undone(additive.at_levels.swapaxes(-1, -2)).swapaxes(-1, -2)
        help = help._replace(
            additive=steady, is_imputed=additive.is_imputed, is_resting=additive.is_resting
        )
        usual = past.values.mean(questions.origins, self.memory)
        quantiles = [additive.at_levels[None]]
        for member in self.members:
            own = member.quantiles(past, questions, help)
            if not isinstance(member, OwnExpert):
                is_foreseen = are_expected(steady[..., MEDIAN], own[..., MEDIAN], usual)
                own = np.where((additive.is_event & ~is_foreseen)[..., None], steady, own)
            quantiles.append(past.present.applied(own.swapaxes(-1, -2)).swapaxes(-1, -2))
        return Answers(np.concatenate(quantiles), additive)

    def weights(self, sums: SumsAt, leads: Array) -> Array:
        """Return the weights ``(m, d, parts, experts)``."""
        at_knots = self.weighting.weights(sums.losses, self.is_pooled)
        return np.einsum("mk,mkdpe->mdpe", self.weighting.shares(leads), at_knots[sums.places])

    def calibration_values(self, scores: Array) -> Array:
        """Return what the record sums of normal scores ``(m, d)``, as ``(m, d, 2)``."""
        settings = self.calibration.settings
        clipped = np.clip(np.abs(scores), settings.lowest, settings.highest)
        return np.dstack([np.nan_to_num(clipped), ~np.isnan(clipped)])

    def factors(self, sums: SumsAt, leads: Array) -> Array:
        """Return the factors ``(m, d)`` for the normal scores."""
        of_knots = sums.calibration
        of_knots = of_knots + self.weighting.of_all_leads * of_knots.sum(axis=1, keepdims=True)
        at_knots = self.calibration.factors(CalibrationSums(*np.moveaxis(of_knots, -1, 0)))
        return np.einsum("mk,mkd->md", self.weighting.shares(leads), at_knots[sums.places])

    def keeping(self, members: dict[int, AnyMember]) -> tuple[Self, Array]:
        """Return it with only these members, by their places, and which forecasts remain."""
        sizes = [member.n_forecasts for member in self.members]
        is_kept = [k in members for k in range(len(sizes))]
        kept = np.flatnonzero(np.repeat([True, *is_kept], [1, *sizes]))
        owners = tuple(self.owners[k] for k in kept)
        return replace(self, members=tuple(members.values()), owners=owners), kept
