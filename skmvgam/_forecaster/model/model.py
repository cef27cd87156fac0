"""Everything that a forecaster has learnt in its fit, and how that makes a joint forecast."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.core.maps import Affine, Composed, IncreasingMap
from skmvgam._distributions.core.matrices import with_added_part
from skmvgam._distributions.core.quantile_map import QuantileMap
from skmvgam._distributions.paths.linked import LinkedPaths
from skmvgam._distributions.transformed.atoms import with_atoms
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.coherent import CoherentLaw
from skmvgam._distributions.transformed.mapped import through_maps
from skmvgam._estimators.joining import AlongLeads, IssueRows
from skmvgam._estimators.score_copula import ScoreCopula
from skmvgam._forecaster.data.horizon import Horizon
from skmvgam._forecaster.data.set_aside import SetAside
from skmvgam._forecaster.data.timetable import Timetable
from skmvgam._forecaster.model.averaging import SCORES
from skmvgam._forecaster.model.calibration import Calibration
from skmvgam._forecaster.model.centre import Centre, PointForecast
from skmvgam._forecaster.model.constraints import Identities, InferredBounds
from skmvgam._forecaster.model.means import NOWCASTS, MeanModel
from skmvgam._forecaster.model.pool import Pool
from skmvgam._forecaster.model.series_mean import COMPONENTS
from skmvgam._forecaster.model.spread import Spread
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored

_ZERO = np.zeros((1, 1))


def joint_law(
    spread: Spread, copula: ScoreCopula, of_imputation: Array, point: PointForecast
) -> Law:
    """Return the law of each row's outcomes, in the user's units."""
    latent = copula.latent(spread.table(point))
    has_imputation = point.imputation_sds.any()
    maps: list[IncreasingMap] = []
    if point.pooled is None or has_imputation:
        maps, added = spread.maps(point)
    if has_imputation:
        assert isinstance(latent, Correlated)
        roots = with_added_part(latent.correlation_root(), added, of_imputation)
        latent = latent.with_correlation(roots)

    transform = point.transform
    factors = point.calibration
    has_flats = False
    if point.pooled is not None:
        by_series = point.pooled.swapaxes(0, 1)
        tables = [QuantileMap.through(SCORES, own) for own in by_series]
        has_flats = any(table.has_flats for table in tables)
        maps = list(tables)
        # The pool's quantiles are in the user's units, so no warp is left to undo.
        identity = Affine(_ZERO, 1 + _ZERO)
        transform = replace(transform, maps=[identity] * len(maps))
        factors = point.pooled_calibration

    if factors is not None:
        for j, own_factors in enumerate(factors.T):
            widening = Affine(_ZERO, own_factors[:, None])
            maps[j] = Composed(widening, maps[j])

    law = through_maps(latent, maps)
    if has_flats:
        law = CensoredLaw.adopt(law)
    return transform.apply(law)


@stored("ForecastModel")
@dataclass(frozen=True, eq=False)
class ForecastModel:
    """The part of a forecaster that updates leave as it is."""

    horizon: Horizon
    #: The longest lead within the horizon, in steps.
    n_leads: int
    mean_model: MeanModel
    centre: Centre
    spread: Spread
    calibration: Calibration
    copula: ScoreCopula
    #: The correlation of the errors that missing covariates cause.
    of_imputation: Annotated[Array, floats("d", "d")]
    along_leads: AlongLeads
    bounds: InferredBounds
    identities: Identities
    #: What training learnt nothing from.
    set_aside: tuple[SetAside, ...]
    #: It has no members if the additive model forecasts alone.
    pool: Pool

    def _check_stored(self) -> None:
        """Check that all the parts are for the same series, and that the features are known."""
        names = self.mean_model.names
        sizes = {
            len(names),
            len(self.calibration.in_training),
            len(self.centre.optimism),
            len(self.bounds.lower),
            self.identities.weights.shape[1],
            self.along_leads.persistence.fisher.shape[-1],
        }
        orders = {names, self.spread.names, self.copula.dependence.order}
        require(len(sizes) == len(orders) == 1, "the series differ")
        require(self.n_leads > 0, "a size is not positive")
        features = self.centre.corrector.feature_set
        require(set(features.components) <= set(COMPONENTS), "a component is unknown")
        require(set(features.nowcasts) <= set(NOWCASTS), "a nowcast is unknown")

    @property
    def timetable(self) -> Timetable:
        return self.mean_model.calendar.timetable

    def own_law(self, point: PointForecast) -> Law:
        """Return the law in which a total, too, is forecast from its own past."""
        assert point.staying is not None
        law = joint_law(self.spread, self.copula, self.of_imputation, point)
        return with_atoms(law, point.staying.given, point.staying.chances)

    def law(self, point: PointForecast) -> Law:
        """Return the law in which each total that still holds is the sum of its parts."""
        law = self.own_law(point)
        holds = point.identities_hold
        assert holds is not None
        if not holds.any():
            return law
        return CoherentLaw.of(law, self.identities.matrices(holds))

    def paths(self, point: PointForecast, targets: Array, members: Array) -> list[LinkedPaths]:
        """Join each member's rows of one origin's forecast, which are at the rising ``targets``."""
        assert point.identities_hold is not None
        (matrix,) = self.identities.matrices(point.identities_hold)
        leads = point.leads[members[0]]
        dates = self.mean_model.calendar.at(targets)
        issue = IssueRows(
            leads=leads,
            seasons=dates.seasons[:, 0],
            is_first=leads == leads[0],
        )
        order = np.arange(len(matrix))

        of_all_members = self.own_law(point)
        paths = []
        for rows in members:
            law = of_all_members.take(rows)
            timeline, positions = self.along_leads.along(law, issue, order)
            of_member = LinkedPaths(
                law=law,
                order=order,
                timeline=timeline,
                positions=positions,
                matrix=matrix,
            )
            paths.append(of_member)
        return paths
