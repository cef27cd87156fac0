"""Everything that a forecaster has learnt in its fit, and how that makes a joint forecast."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.core.maps import Affine, Composed
from skmvgam._distributions.core.matrices import with_added_part
from skmvgam._distributions.paths.linked import LinkedPaths
from skmvgam._distributions.transformed.mapped import through_maps
from skmvgam._estimators.joining import AlongLeads, IssueRows
from skmvgam._estimators.score_copula import ScoreCopula
from skmvgam._forecaster.data.horizon import Horizon
from skmvgam._forecaster.model.centre import Centre, PointForecast
from skmvgam._forecaster.model.means import MeanModel, table_of
from skmvgam._forecaster.model.spread import Spread
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import floats, require, stored


def joint_law(spread: Spread, copula: ScoreCopula, of_doubts: Array, outlook: PointForecast) -> Law:
    """Return the law of each row's outcomes, in the user's units."""
    latent = copula.latent(table_of(spread.columns(outlook), len(outlook.leads)))
    maps, doubts = spread.maps_and_doubts(outlook)
    if doubts.any():
        assert isinstance(latent, Correlated)
        latent = latent.with_correlation(
            with_added_part(latent.correlation_root(), doubts, of_doubts)
        )
    if outlook.stretch is not None:
        no_shift = np.zeros((1, 1))
        stretches = [Affine(no_shift, factors[:, None]) for factors in outlook.stretch.T]
        maps = list(map(Composed, stretches, maps))
    return outlook.transform.apply(through_maps(latent, maps))


@stored("ForecastModel")
@dataclass(frozen=True, eq=False)
class ForecastModel:
    """The part of a forecaster that updates leave as it is."""

    horizon: Horizon
    #: The longest lead within the horizon, in steps.
    n_leads: int
    foresight: MeanModel
    centre: Centre
    spread: Spread
    #: From `expected_after_training`.
    in_training: Annotated[Array, floats("d")]
    copula: ScoreCopula
    #: The correlation of the errors that missing covariates cause.
    of_doubts: Annotated[Array, floats("d", "d")]
    along_leads: AlongLeads

    def _check_stored(self) -> None:
        names = self.foresight.names
        sizes = {len(self.in_training), len(self.centre.optimism)}
        sizes.add(self.along_leads.persistence.fisher.shape[-1])
        orders = {names, self.spread.names, self.copula.dependence.order}
        require(sizes == {len(names)} and len(orders) == 1, "the series differ")
        require(self.n_leads > 0, "a size is not positive")

    def law(self, outlook: PointForecast) -> Law:
        return joint_law(self.spread, self.copula, self.of_doubts, outlook)

    def paths(self, law: Law, targets: Array, leads: Array) -> LinkedPaths:
        """Join the rows of one origin's forecast, whose leads increase."""
        seasons = self.foresight.calendar.at(targets).seasons[:, 0]
        rows = IssueRows(leads, seasons, is_first=leads == leads[0])
        order = np.arange(law.n_responses)
        along = self.along_leads.along(law, rows, order)
        return LinkedPaths(law, order, *along, np.eye(len(order)))
