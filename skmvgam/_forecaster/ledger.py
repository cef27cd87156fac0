"""What a forecaster remembers: its latest rows as plain data, and totals of all the earlier ones.

Rows stay open to late and corrected values for a while. Then they are *settled*: the regression
learns from them for good. They leave the ledger once no open row can be forecast from them. So a
forecast is a pure function of the fit and the values given, in whatever order those came.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from skmvgam._adaptive.correction.averages import Totals
from skmvgam._adaptive.correction.corrector import Learnt
from skmvgam._adaptive.correction.summaries import KnownAhead
from skmvgam._forecaster.calibration import Record
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.schema import floats, require, stored


@stored("Ledger")
@dataclass(frozen=True, eq=False)
class Ledger:
    """``n`` consecutive rows from the position ``start``, with NaN for what has not been given."""

    start: int
    outcomes: Annotated[Array, floats("n", "d", finite=False)]
    covariates: Annotated[Array, floats("n", "c", finite=False)]
    #: These two follow from the covariates, and are kept because they are costly.
    means: Annotated[Array, floats("n", "d")]
    ahead: KnownAhead
    #: The running means as they stood before the first row.
    covariate_totals: dict[str, Totals]
    error_totals: dict[str, Totals]
    #: The regression's products of the settled rows.
    learnt: Learnt
    record: Record

    def _check_stored(self) -> None:
        require(self.ahead.guides.shape[:2] == self.means.shape, "the rows differ")
        require(any_observed(self.outcomes).any(), "there is no outcome")
        require(self.start <= self.learnt.end <= self.last, "settled rows are missing")

    @property
    def end(self) -> int:
        """The position after the last row."""
        return self.start + len(self.outcomes)

    @property
    def with_outcomes(self) -> Array:
        """The positions of the rows that have any outcome."""
        return self.start + np.flatnonzero(any_observed(self.outcomes))

    @property
    def last(self) -> int:
        """The position of the newest outcome."""
        return int(self.with_outcomes[-1])

    def from_row(self, row: int) -> Self:
        """Return the ledger without its first rows. The caller must bring the totals up to date."""
        return replace(
            self,
            start=self.start + row,
            outcomes=self.outcomes[row:].copy(),
            covariates=self.covariates[row:].copy(),
            means=self.means[row:].copy(),
            ahead=KnownAhead(*(part[row:].copy() for part in self.ahead)),
        )
