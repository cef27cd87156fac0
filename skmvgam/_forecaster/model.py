"""Everything that a forecaster has learnt in its fit, and how that makes a joint forecast."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from skmvgam._adaptive.correction.regression import evenly_spread
from skmvgam._adaptive.correction.summaries import Summaries
from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.maps import Affine, Composed
from skmvgam._distributions.transformed.mapped import through_maps
from skmvgam._estimators.score_copula import ScoreCopula
from skmvgam._forecaster.calibration import Record, banded
from skmvgam._forecaster.centre import Centre, Outlook, table_of
from skmvgam._forecaster.joining import AlongLeads
from skmvgam._forecaster.ledger import Ledger
from skmvgam._forecaster.spread import Spread
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored


def joint_law(spread: Spread, copula: ScoreCopula, outlook: Outlook) -> Law:
    """Return the law of each row's outcomes, in the user's units."""
    latent = copula.latent(table_of(spread.columns(outlook), len(outlook.leads)))
    maps = spread.maps(outlook)
    if outlook.stretch is not None:
        no_shift = np.zeros((1, 1))
        stretches = [Affine(no_shift, factors[:, None]) for factors in outlook.stretch.T]
        maps = list(map(Composed, stretches, maps))
    return outlook.transform.apply(through_maps(latent, maps))


@stored("ForecastModel")
@dataclass(frozen=True, eq=False)
class ForecastModel:
    """The part of a forecaster that updates leave as it is."""

    #: In steps.
    horizon: int
    centre: Centre
    spread: Spread
    #: From `expected_after_training`.
    in_training: Annotated[Array, floats("d")]
    copula: ScoreCopula
    along_leads: AlongLeads

    def _check_stored(self) -> None:
        names = self.centre.names
        sizes = {len(self.in_training), self.along_leads.persistence.fisher.shape[-1]}
        is_same = (
            sizes == {len(names)} and self.spread.names == self.copula.dependence.order == names
        )
        require(is_same, "the series differ")
        require(self.horizon > 0, "a size is not positive")

    def _first_open(self, ledger: Ledger, last: Array | int) -> Array:
        """Return the first position that is still open, once the newest outcome is at ``last``."""
        return np.maximum(last - self.centre.calendar.timetable.n_open, ledger.learnt.end)

    def first_open(self, ledger: Ledger) -> int:
        """Return the earliest position whose values may still be given or corrected."""
        return int(self._first_open(ledger, ledger.last))

    def _records(self, ledger: Ledger, summaries: Summaries, end: int) -> Record:
        """Return the record as each row is settled, from the first open one until ``end``."""
        centre = self.centre
        positions = np.arange(ledger.learnt.end, end)
        outcomes = ledger.outcomes[positions - ledger.start]
        n_leads = min(self.horizon, centre.corrector.reach)
        origins = positions - 1 - (n_leads * evenly_spread(positions, 1)).astype(int)
        is_new = (positions >= centre.n_rows) & (origins >= ledger.start)
        rows = np.flatnonzero(any_observed(outcomes) & is_new)

        values = np.full(outcomes.shape, np.nan)
        if len(rows):
            outlook = centre.outlook_by_period(ledger, summaries, origins[rows], positions[rows])
            scores = self.spread.scores(outlook, outcomes[rows])
            values[rows] = banded(scores, outlook.transform.sides(outcomes[rows]), positions[rows])
        return ledger.record.continued(values, centre.rhythm.pace)

    def settled(self, ledger: Ledger) -> Ledger:
        """Learn for good from the rows that are no longer open, and drop those no longer needed."""
        first_open = self.first_open(ledger)
        summaries = self.centre.summaries(ledger)
        record = self._records(ledger, summaries, first_open).at(-1)
        return self.centre.settled(replace(ledger, record=record), summaries, first_open)

    def outlook(self, ledger: Ledger, origins: Array, targets: Array) -> Outlook:
        """Forecast the positions ``targets``, each from the outcomes up to its origin."""
        # The lead is counted from the newest outcome, as it would have been at the time.
        with_outcomes = ledger.with_outcomes
        origins = with_outcomes[np.searchsorted(with_outcomes, origins, side="right") - 1]
        summaries = self.centre.summaries(ledger)
        first_open = self._first_open(ledger, origins)
        records = self._records(ledger, summaries, int(first_open.max()))
        record = records.at(first_open - ledger.learnt.end)
        stretch = record.stretch(self.in_training, self.centre.rhythm.pace)
        return self.centre.outlook(ledger, summaries, origins, targets)._replace(stretch=stretch)

    def law(self, outlook: Outlook) -> Law:
        return joint_law(self.spread, self.copula, outlook)
