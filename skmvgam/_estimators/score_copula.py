"""The dependence between normal scores whose margins were fitted elsewhere."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Correlated, Law
from skmvgam._distributions.core.matrices import triangular_root
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.copula import copula_formulas, fit_copula
from skmvgam._input.frames import Columns
from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Fit
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import FLOOR, Residuals
from skmvgam._model.covariance.censored_copula import latent_law
from skmvgam._model.covariance.dependence import CopulaDependence
from skmvgam._model.mean.stage import MeanStage
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored


def are_independent(law: Law) -> bool:
    """Tell whether a law has several responses, and says nothing of how they go together."""
    free = law.free if isinstance(law, CensoredLaw) else law
    if not isinstance(free, Correlated) or law.n_responses < 2:
        return False
    return not (free.correlation_root() * (1 - np.eye(law.n_responses))).any()


@stored("ScoreCopula")
@dataclass(frozen=True, eq=False)
class ScoreCopula:
    """An additive Cholesky model of the scores, rescaled to a correlation matrix."""

    fits: tuple[Fit, ...]
    dependence: CopulaDependence

    def _check_stored(self) -> None:
        keys = {component.key for fit in self.fits for component in fit.components}
        require(keys == set(self.dependence.predictor_keys()), "a predictor is missing")

    @classmethod
    def fit(
        cls, X: pd.DataFrame, scores: pd.DataFrame, sides: Array, formula: Any, control: Control
    ) -> Self:
        """Fit scores ``(n, d)``, which may be NaN. ``sides`` flags those that are on a bound."""
        data = FitArguments(
            X, scores, sample_weight=None, allow_missing=True, shrinks=True, is_raw=False
        )
        formulas = copula_formulas(data, formula, band=None)
        table = data.observations(MeanStage({}), formulas.values()).table
        residuals = Residuals(
            table, np.ascontiguousarray(data.y.T), np.full(len(data.names), FLOOR)
        )
        fits, dependence = fit_copula(
            data.names, residuals, sides, formulas, control, previous=(), shrinks=True
        )
        return cls(tuple(fits), dependence)

    def latent(self, table: Table) -> Law:
        """Return the law of the scores in the table's rows."""
        return latent_law(self.fits, self.dependence, table)

    def joining(self, law: Law, covariates: pd.DataFrame, names: list[str]) -> Law:
        """Return the margins of ``law``, whose responses have these names, under this copula."""
        free = law.free if isinstance(law, CensoredLaw) else law
        if not isinstance(free, Correlated):
            raise ValueError(
                "dependence cannot replace that of a forecast made of samples. Make one of its "
                "quantiles first, with distributions.from_quantiles."
            )
        columns = Columns(covariates)
        needed = {
            name for fit in self.fits for own in fit.components for name in own.predictor.columns()
        }
        if absent := sorted(name for name in needed if name not in columns):
            raise ValueError(f"dependence uses the column(s) {listing(absent)}, which X lacks.")
        latent = self.latent(Table.read(columns, needed, ignore_unknown=True))
        assert isinstance(latent, Correlated)
        order = [self.dependence.order.index(name) for name in names]
        joined = free.with_correlation(triangular_root(latent.correlation_root()[:, order]))
        return (
            replace(law, free=joined)
            if isinstance(law, CensoredLaw) and isinstance(joined, MappedLaw)
            else joined
        )
