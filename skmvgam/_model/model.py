"""A fitted model, and how its predictors make a forecast."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.transformed.inverse_transform import InverseTransform
from skmvgam._distributions.transformed.mapped import through_maps
from skmvgam._input.names import listing
from skmvgam._input.table import Table
from skmvgam._model.core.fits import Component, Fit, Key
from skmvgam._model.core.margin_fit import margin_values
from skmvgam._model.core.transforms import (
    PLAIN,
    ResponseTransform,
    inverse_transform_of,
    warped_means,
)
from skmvgam._model.covariance.dependence import CopulaDependence, Dependence
from skmvgam._model.margins.base import Margin
from skmvgam._model.margins.shift import ShiftMargin
from skmvgam._model.parameters import MEAN, Role
from skmvgam._terms.formula.design import evaluate
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored


def _is_mean(component: Component) -> bool:
    return component.key.parameter.role is Role.MEAN


@stored("Model", stored_as={"transforms": "extents"})
@dataclass(frozen=True, eq=False)
class Model:
    """Fits give the predictors. From those, the dependence makes a latent law, and each margin
    maps one latent variable to its response.
    """

    names: tuple[str, ...]
    fits: tuple[Fit, ...]
    dependence: Dependence
    margins: tuple[Margin, ...]  # in the order of the names
    transforms: tuple[
        ResponseTransform, ...
    ] = ()  # likewise; or none, if no response has a warp or a bound
    warps_means: bool = False  # whether the means' fits give them in the user's units

    @classmethod
    def of_residuals(
        cls, names: tuple[str, ...], fits: tuple[Fit, ...], dependence: Dependence
    ) -> "Model":
        """A model whose latent variables are the residuals from the mean."""
        return cls(names, fits, dependence, (ShiftMargin(),) * len(names))

    def _check_stored(self) -> None:
        names, keys = self.names, Counter(c.key for _, c, _ in self.components())
        require(len(set(names)) == len(names) == len(self.margins) > 0, "the margins do not fit")
        require(len(self.transforms) in (0, len(names)), "the bounds do not fit")
        require(sorted(self.dependence.order) == sorted(names), "the order names other responses")
        is_copula = isinstance(self.dependence, CopulaDependence)
        require(all(m.keeps_mean != is_copula for m in self.margins), "the margins do not fit")
        needed = [
            Key(MEAN, name) for name in names if self.has_means
        ] + self.dependence.predictor_keys()
        needed += [key for name in names for key in self.margin_keys(name)]
        require(keys == Counter(needed), "the predictors are not those that a forecast needs")

    def components(self) -> Iterator[tuple[Fit, Component, slice]]:
        """Every predictor, with its fit and the place of its coefficients there."""
        for fit in self.fits:
            for component, at in fit.slices():
                yield fit, component, at

    def margin_keys(self, name: str) -> list[Key]:
        margin = self.margins[self.names.index(name)]
        return [Key(parameter, name) for parameter in margin.parameters]

    def notes(self) -> list[str]:
        return [note for fit in self.fits for note in fit.notes]

    @cached_property
    def _columns(self) -> set[str]:
        bounds = {name for transform in self.transforms for name in transform.columns()}
        return bounds | {name for c, _ in self._others for name in c.predictor.columns()}

    def columns(self) -> list[str]:
        return sorted(self._columns)

    @property
    def keeps_means(self) -> bool:
        """Whether the forecast's means are those of the first stage."""
        return not self.transforms and all(margin.keeps_mean for margin in self.margins)

    @property
    def has_means(self) -> bool:
        """Whether the means are additive. Those of a foreign regressor are not held here."""
        return any(_is_mean(c) for _, c, _ in self.components())

    @cached_property
    def _constants(self) -> dict[Key, Array]:
        """Their values, as `evaluate` gives them. With many responses they are nearly all."""
        return {
            component.key: fit.solution.coef[at].sum(keepdims=True)
            for fit, component, at in self.components()
            if component.predictor.is_constant and not _is_mean(component)
        }

    @cached_property
    def _others(self) -> list[tuple[Component, Array]]:
        """The means and the predictors that vary, with their coefficients."""
        placed = self.components()
        return [(c, fit.solution.coef[at]) for fit, c, at in placed if c.key not in self._constants]

    @property
    def n_varying(self) -> int:
        """How many of `predictors` differ between rows."""
        return sum(not _is_mean(component) for component, _ in self._others)

    def _evaluate(self, table: Table, of_means: bool) -> dict[Key, Array]:
        return {
            component.key: evaluate(component.predictor, coef, table)
            for component, coef in self._others
            if of_means == _is_mean(component)
        }

    def predictors(self, table: Table) -> dict[Key, Array]:
        """The values of every predictor but the means. Not to be modified."""
        return self._constants | self._evaluate(table, of_means=False)

    def means(self, table: Table) -> Array:
        """The additive means on the warped scale, ``(n, d)``."""
        eta, means = self._evaluate(table, of_means=True), np.empty((len(table), len(self.names)))
        for j, name in enumerate(self.names):
            means[:, j] = eta[Key(MEAN, name)]
        return (
            warped_means(self.transforms, self.inverse_transform(table), means)
            if self.warps_means
            else means
        )

    def inverse_transform(self, table: Table) -> InverseTransform:
        """What takes `law` and `means` to the user's units."""
        return inverse_transform_of(
            self.transforms or (PLAIN,) * len(self.names), self.names, table
        )

    def facts(self) -> list[str]:
        """What a summary says of the model as a whole."""
        by_transform: dict[str, list[str]] = {}
        for name, transform in zip(self.names, self.transforms, strict=False):
            by_transform.setdefault(str(transform), []).append(name)
        transforms = [f"{listing(names)}: {text}." for text, names in by_transform.items() if text]
        return [*self.dependence.facts(self.margins), *transforms]

    def law(self, eta: Mapping[Key, Array], means: Array) -> Law:
        """The forecast on the warped scale, for these predictors and around these means."""
        scale = self.dependence.cholesky(eta, self.names)
        maps = [
            margin.map(margin_values(eta, self.margin_keys(name)), means[:, j, None])
            for j, (name, margin) in enumerate(zip(self.names, self.margins, strict=True))
        ]
        return through_maps(self.dependence.latent(np.zeros(means.shape), scale), maps)
