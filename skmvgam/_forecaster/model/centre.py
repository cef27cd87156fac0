"""The centre of a forecast: each series' mean, plus the correction from its recent errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Annotated, Any, NamedTuple

import numpy as np

from skmvgam._adaptive.correction.corrector import Corrector
from skmvgam._adaptive.correction.state import Corrected
from skmvgam._adaptive.correction.summaries import Sizes
from skmvgam._adaptive.faults.screen import ErrorScreen, Staying
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._forecaster.data.calendar import Named
from skmvgam._forecaster.model.targets import Targets
from skmvgam._utils.arrays import Array, rejoined
from skmvgam._utils.schema import floats, require, stored


class PointForecast(NamedTuple):
    """What is known of ``m`` forecasts of ``d`` series, before their spread is."""

    #: The calendar and the covariates at each target.
    columns: Named
    #: The steps from each origin to its target.
    leads: Array
    transform: InverseTransform
    #: As in `Corrected`, on the warped scale. Arrays are ``(m, d)``.
    centres: Array
    scales: Array
    sizes: Sizes
    of_nowcasts: Array
    imputation_sds: Array
    #: ``(m, d)``: the factors for the normal scores, from `Calibration`.
    calibration: Array | None = None
    #: The flat runs at the origins, and flags ``(m, k)`` for the `Identities` that then held.
    staying: Staying | None = None
    identities_hold: Array | None = None
    #: If experts are pooled: their quantiles ``(m, d, scores)`` in the user's units, which replace
    #: the additive model's, and the factors for their normal scores.
    pooled: Array | None = None
    pooled_calibration: Array | None = None

    @classmethod
    def joined(
        cls, parts: Sequence["PointForecast"], groups: Sequence[Array], targets: Targets
    ) -> "PointForecast":
        """Put together the forecasts of some groups of the targets."""

        def of_all(name: str) -> Any:
            values = [attrgetter(name)(part) for part in parts]
            if values[0] is None:
                return None
            return rejoined(values, groups)

        lower = of_all("transform.lower")
        upper = of_all("transform.upper")
        return cls(
            columns=targets.columns,
            leads=of_all("leads"),
            transform=replace(targets.transform, lower=lower, upper=upper),
            centres=of_all("centres"),
            scales=of_all("scales"),
            sizes=of_all("sizes"),
            of_nowcasts=of_all("of_nowcasts"),
            imputation_sds=of_all("imputation_sds"),
            calibration=of_all("calibration"),
            pooled=of_all("pooled"),
            pooled_calibration=of_all("pooled_calibration"),
        )


@stored("Centre")
@dataclass(frozen=True, eq=False)
class Centre:
    """The fitted parts that correct the means from their errors. Updates change none."""

    screen: ErrorScreen
    corrector: Corrector
    n_training_rows: int
    #: How many times larger the last training errors are out of fold than in the whole fit.
    optimism: Annotated[Array, floats("d")]

    def _check_stored(self) -> None:
        per_series = (self.screen.units, self.optimism, self.corrector.roughness)
        sizes = {len(field) for field in per_series}
        require(len(sizes) == 1, "the series differ")

    def point_forecast(self, targets: Targets, made: Corrected) -> PointForecast:
        """The errors' usual size is too small for as long as it rests on the training rows."""
        pairs = targets.uncorrected.pairs
        settings = self.corrector.feature_set.settings
        halflife = settings.usual_size * self.corrector.time_unit
        n_later_rows = np.maximum(pairs.origins + 1 - self.n_training_rows, 0)
        in_training = 0.5 ** (n_later_rows / halflife)
        widening = 1 + in_training[:, None] * (self.optimism - 1)
        return PointForecast(
            columns=targets.columns,
            leads=pairs.leads,
            transform=targets.transform,
            centres=made.centres,
            scales=widening * made.scales,
            sizes=made.sizes,
            of_nowcasts=made.of_nowcasts,
            imputation_sds=made.imputation_sds,
        )
