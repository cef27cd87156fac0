"""What a forecaster remembers: its latest rows as plain data, and totals of all the earlier ones.

Rows stay open to late and corrected values for a while, and are then settled. They are let go when
no later row can be forecast from them. So a forecast is a pure function of the fit and the values
given, in whatever order those came.
"""

from dataclasses import dataclass, replace
from typing import Self

from skmvgam._adaptive.correction.state import CorrectionState, OpenEquations
from skmvgam._adaptive.faults.screen import FaultState
from skmvgam._forecaster.data.rows import LatestRows
from skmvgam._forecaster.model.calibration import CalibrationSums
from skmvgam._forecaster.model.constraints import Extremes
from skmvgam._forecaster.model.means import Means
from skmvgam._forecaster.model.pool_run import PoolState
from skmvgam._utils.arrays import n_same_rows
from skmvgam._utils.schema import require, stored


@stored("ForecasterState", only=("rows", "faults", "correction", "calibration", "extremes", "pool"))
@dataclass(frozen=True, eq=False)
class ForecasterState:
    """All that an update changes."""

    rows: LatestRows
    faults: FaultState
    correction: CorrectionState
    calibration: CalibrationSums
    #: Of the outcomes before the first row.
    extremes: Extremes
    pool: PoolState
    #: The means of the first rows, and what all the rows teach. Both only save time.
    known_means: Means | None = None
    known_equations: OpenEquations | None = None

    def _check_stored(self) -> None:
        """Check that the rows cover the correction's, and that all parts have as many series."""
        rows = self.rows
        correction = self.correction
        is_whole = rows.start == correction.start <= correction.equations.end <= rows.last
        require(is_whole, "settled rows are missing")
        sizes = {
            rows.outcomes.shape[1],
            len(self.faults.levels),
            self.calibration.sums.shape[1],
            len(self.extremes.lowest),
        }
        require(len(sizes) == 1, "the series differ")

    def with_rows(self, rows: LatestRows) -> Self:
        """A covariate enters running means, so a change in it reaches every later row's mean."""
        n_same_covariates = n_same_rows(self.rows.covariates, rows.covariates)
        known_means = self.known_means
        if known_means is not None:
            known_means = known_means.take(slice(n_same_covariates))

        n_same_outcomes = n_same_rows(self.rows.outcomes, rows.outcomes)
        changed = rows.start + min(n_same_covariates, n_same_outcomes)
        if rows.issues is not None:
            issue_changed = rows.issues.first_change(self.rows.issues)
            changed = int(min(changed, issue_changed))
        pool = self.pool.changed_from(changed)
        return replace(self, rows=rows, known_means=known_means, pool=pool)
