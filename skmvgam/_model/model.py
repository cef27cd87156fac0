"""A fitted model: its blocks, and how their predictors make a forecast."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from skmvgam._arrays import Array
from skmvgam._forecasts.base import labelled
from skmvgam._formula.design import evaluate
from skmvgam._input.table import Table
from skmvgam._laws.base import Law
from skmvgam._laws.gaussian import GaussianLaw
from skmvgam._laws.mapped import through_maps
from skmvgam._laws.scales import ModifiedCholesky
from skmvgam._laws.student import StudentLaw
from skmvgam._model.blocks import Block, Component, Key
from skmvgam._model.margins import map_of
from skmvgam.distributions import (
    JointDistribution,
)


@dataclass(frozen=True, eq=False)
class Model:
    names: tuple[str, ...]
    order: tuple[str, ...]  # the Cholesky order
    blocks: tuple[Block, ...]
    df: float | None = None  # of a Student-t
    marginal: str | None = None  # of a copula model, whose Cholesky rows describe normal scores
    tail_probability: float = 0.0

    def components(self) -> Iterator[tuple[Block, Component, slice]]:
        for block in self.blocks:
            for component, at in block.slices():
                yield block, component, at

    def columns(self) -> list[str]:
        return sorted({name for _, c, _ in self.components() for name in c.predictor.columns()})

    def predictors(self, table: Table, mean: bool | None = None) -> dict[Key, Array]:
        """Each predictor's values: of the means alone, of all the others, or (None) of both."""
        return {
            component.key: evaluate(component.predictor, block.solution.coef[at], table)
            for block, component, at in self.components()
            if mean is None or mean == (component.key.parameter == "mean")
        }

    def means(self, eta: Mapping[Key, Array], n_rows: int) -> Array:
        means = np.empty((n_rows, len(self.names)))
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

    def distribution(self, eta: Mapping[Key, Array], means: Array) -> JointDistribution:
        """The forecast for these values of the predictors, around these means."""
        return labelled(self._law(eta, means), self.names, None)

    def _law(self, eta: Mapping[Key, Array], means: Array) -> Law:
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
