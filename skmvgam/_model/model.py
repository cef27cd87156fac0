"""A fitted model: its fits, and how their predictors make a forecast."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from skmvgam._arrays import Array
from skmvgam._formula.design import evaluate
from skmvgam._input.table import Table
from skmvgam._laws.base import Law
from skmvgam._laws.gaussian import GaussianLaw
from skmvgam._laws.mapped import through_maps
from skmvgam._laws.scales import ModifiedCholesky
from skmvgam._laws.student import StudentLaw
from skmvgam._model.fits import Component, Fit, Key
from skmvgam._model.margin_fit import map_of
from skmvgam._schema import stored


@stored("Model")
@dataclass(frozen=True, eq=False)
class Model:
    names: tuple[str, ...]
    order: tuple[str, ...]  # the Cholesky order
    fits: tuple[Fit, ...]
    df: float | None = None  # of a Student-t
    marginal: str | None = None  # of a copula model, whose equations describe normal scores
    tail_probability: float = 0.0

    def components(self) -> Iterator[tuple[Fit, Component, slice]]:
        for fit in self.fits:
            for component, at in fit.slices():
                yield fit, component, at

    def notes(self) -> list[str]:
        return [note for fit in self.fits for note in fit.notes]

    def columns(self) -> list[str]:
        return sorted({name for _, c, _ in self.components() for name in c.predictor.columns()})

    @property
    def keeps_means(self) -> bool:
        """Whether the forecast's means are those of the first stage."""
        return self.marginal is None

    @property
    def has_means(self) -> bool:
        """Whether the means are additive. Those of a foreign regressor are not held here."""
        keys = {component.key for _, component, _ in self.components()}
        return all(Key("mean", name) in keys for name in self.names)

    def _evaluate(self, table: Table, of_means: bool) -> dict[Key, Array]:
        return {
            component.key: evaluate(component.predictor, fit.solution.coef[at], table)
            for fit, component, at in self.components()
            if of_means == (component.key.parameter == "mean")
        }

    def predictors(self, table: Table) -> dict[Key, Array]:
        """The values of every predictor but the means."""
        return self._evaluate(table, of_means=False)

    def means(self, table: Table) -> Array:
        """The additive means, ``(n, d)``."""
        eta, means = self._evaluate(table, of_means=True), np.empty((len(table), len(self.names)))
        for j, name in enumerate(self.names):
            means[:, j] = eta[Key("mean", name)]
        return means

    def cholesky(self, eta: Mapping[Key, Array]) -> ModifiedCholesky:
        d = len(self.order)
        constant, varying = np.eye(d), {}
        for j, response in enumerate(self.order):
            for k, predecessor in enumerate(self.order[:j]):
                values = eta[Key("dependence", response, predecessor)]
                if len(values) == 1:
                    constant[j, k] = values[0]
                else:
                    varying[j, k] = values
        log_variances = np.broadcast_arrays(*(eta[Key("variance", name)] for name in self.order))
        return ModifiedCholesky(
            log_variance=np.clip(np.column_stack(log_variances), -600, 600),
            constant_t=constant,
            varying_at=np.array(list(varying), dtype=int).reshape(-1, 2),
            varying_t=np.column_stack(list(varying.values())) if varying else np.zeros((1, 0)),
            order=np.array([self.names.index(name) for name in self.order]),
            factors=np.ones((1, d)),
        )

    def law(self, eta: Mapping[Key, Array], means: Array) -> Law:
        """The forecast for these values of the predictors, around these means."""
        scale = self.cholesky(eta)
        if self.df is not None:
            return StudentLaw.of(means, scale, self.df)
        if self.marginal is None:
            return GaussianLaw(means, scale)
        latent = GaussianLaw(np.zeros(means.shape), scale.times(scale.diagonal() ** -0.5))
        maps = [
            map_of(eta, n, means[:, [j]], self.tail_probability) for j, n in enumerate(self.names)
        ]
        return through_maps(latent, maps)
