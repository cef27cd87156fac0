"""The centre of a forecast: each series' mean, plus the correction from its recent errors."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.corrector import Correction, Corrector
from skmvgam._adaptive.correction.summaries import OriginPairs, Sizes, Summaries, TimeScales
from skmvgam._adaptive.faults.breaks import Regime
from skmvgam._adaptive.faults.screen import ErrorScreen, Faults, FaultState, Readings
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.data.calendar import Named
from skmvgam._forecaster.model.means import MeanModel, Means
from skmvgam._forecaster.model.state import CorrectionState, RecentRows
from skmvgam._forecaster.model.targets import Prospect
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored


class Placement(NamedTuple):
    """Where ``m`` forecasts of ``d`` series lie on the warped scale. Arrays are ``(m, d)``."""

    centres: Array
    #: As in `Correction`.
    scales: Array
    sizes: Sizes
    #: The part of the centres that comes from observed covariates.
    of_signs: Array
    #: The standard deviations that missing covariates add, beyond what the scales allow for.
    doubts: Array


class PointForecast(NamedTuple):
    """What is known of ``m`` forecasts, before their spread is."""

    #: The calendar and the covariates at each target.
    columns: Named
    #: The steps from each origin to its target.
    leads: Array
    placed: Placement
    transform: InverseTransform
    #: ``(m, d)``: the factors for the normal scores, from `calibration`.
    stretch: Array | None = None


def readings_of(sheet: RecentRows, foresight: MeanModel, units: Array) -> Readings:
    """Return the rows up to the last outcome, whose means must have been evaluated."""
    rows = slice(sheet.last + 1 - sheet.start)
    outcomes, foreseen = sheet.outcomes[rows], sheet.foreseen.take(rows)
    values = foresight.warped(outcomes)
    return Readings(sheet.start, outcomes, values, foreseen.means, foreseen.noise(units))


def summaries_of(
    sheet: RecentRows,
    findings: Faults,
    rhythm: TimeScales,
    memory: CorrectionState | None,
    as_of: int,
) -> Summaries:
    """Summarise the errors up to ``as_of``, from where the memory leaves off."""
    start, totals = (sheet.start, {}) if memory is None else (memory.start, memory.totals)
    rows = slice(start - sheet.start, as_of + 1 - sheet.start)
    foreseen, units = sheet.foreseen.take(rows), findings.screen.units
    ahead = foreseen.known_ahead(sheet.seasons[rows], sheet.days[rows], units)
    errors = findings.errors(start, as_of)
    return Summaries(errors, ahead, rhythm, start, totals, foreseen.noise(units))


@stored("Centre")
@dataclass(frozen=True, eq=False)
class Centre:
    """The fitted parts that correct the means from their errors. Updates change none."""

    screen: ErrorScreen
    rhythm: TimeScales
    corrector: Corrector
    #: The number of training rows.
    n_rows: int
    #: How many times larger the last training errors are out of fold than in the whole fit.
    optimism: Annotated[Array, floats("d")]

    def _check_stored(self) -> None:
        per_series = (self.screen.units, self.optimism, self.corrector.usual_miss.T)
        require(len(set(map(len, per_series))) == 1, "the series differ")

    def findings(self, sheet: RecentRows, foresight: MeanModel, noticed: FaultState) -> Faults:
        return Faults(self.screen, readings_of(sheet, foresight, self.screen.units), noticed)

    def pairs(self, prospect: Prospect, origins: Array, targets: Array) -> OriginPairs:
        dates = prospect.dates
        ahead = prospect.foreseen.known_ahead(dates.seasons, dates.days, self.screen.units)
        return OriginPairs(origins, targets - origins, ahead)

    def placed(
        self,
        correction: Correction,
        summaries: Summaries,
        origins: Array,
        foreseen: Means,
        regime: Regime,
    ) -> Placement:
        """Put a correction together with the means that it corrects."""
        units = self.screen.units
        # As far as the covariates were missing at the origin too, the errors have shown their
        # effect.
        noise = foreseen.noise(units)
        shared = np.minimum(noise, summaries.noise(origins))
        shifts = summaries.with_noise(correction.shift, origins, shared)
        doubts = units * np.sqrt(np.pi / 2 * (noise**2 - shared**2))

        # The errors' usual size is too small for as long as it rests on the training rows.
        in_training = self.rhythm.share_in_usual_size(np.maximum(origins + 1 - self.n_rows, 0))
        widening = 1 + in_training[:, None] * (self.optimism - 1)
        factors = regime.gains * units * shared
        return Placement(
            centres=regime.applied(foreseen.means + units * shifts),
            scales=factors * widening * correction.scale,
            sizes=correction.sizes,
            of_signs=factors * correction.of_signs,
            doubts=regime.gains * doubts,
        )
