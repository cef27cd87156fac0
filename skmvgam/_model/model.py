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
from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.formula.design import evaluate
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import require, stored


def _is_mean(component: Component) -> bool:
    return component.key.parameter.role is Role.MEAN


@stored("Model", stored_as={"transforms": "extents"})
@dataclass(frozen=True, eq=False)
class Model:
    """Everything that a forecast needs.

    The fits give the predictors. From those, the dependence makes a latent law, and each margin
    maps one latent variable to its response.
    """

    names: tuple[str, ...]
    fits: tuple[Fit, ...]
    dependence: Dependence
    #: In the order of the names.
    margins: tuple[Margin, ...]
    #: In the order of the names; or none, if no response has a warp or a bound.
    transforms: tuple[ResponseTransform, ...] = ()
    #: Whether the means' fits give them in the user's units, so that they have to be warped.
    warps_means: bool = False

    @classmethod
    def of_residuals(
        cls, names: tuple[str, ...], fits: tuple[Fit, ...], dependence: Dependence
    ) -> "Model":
        """Return a model whose latent variables are the residuals from the mean."""
        margins = (ShiftMargin(),) * len(names)
        return cls(names, fits, dependence, margins)

    def _check_stored(self) -> None:
        """Raise ValueError unless the names, margins, dependence and predictors agree."""
        n_responses = len(self.names)
        n_distinct = len(set(self.names))
        has_margins = n_distinct == n_responses == len(self.margins) > 0
        require(has_margins, "the margins do not fit")
        require(len(self.transforms) in (0, n_responses), "the bounds do not fit")

        same_responses = sorted(self.dependence.order) == sorted(self.names)
        require(same_responses, "the order names other responses")

        # A copula's margins carry the spread. Under any other dependence they only add the mean.
        is_copula = isinstance(self.dependence, CopulaDependence)
        for margin in self.margins:
            require(margin.keeps_mean != is_copula, "the margins do not fit")

        found = Counter(component.key for _, component, _ in self.components())
        needed = Counter(self._needed_keys())
        require(found == needed, "the predictors are not those that a forecast needs")

    def _needed_keys(self) -> list[Key]:
        """Return the names of the predictors that a forecast needs."""
        keys = list(self.dependence.predictor_keys())
        has_means = self.has_means
        for name in self.names:
            keys += self.margin_keys(name)
            if has_means:
                keys.append(Key(MEAN, name))
        return keys

    def components(self) -> Iterator[tuple[Fit, Component, slice]]:
        """Yield each fit, a predictor in it, and the place of that predictor's coefficients."""
        for fit in self.fits:
            for component, at in fit.slices():
                yield fit, component, at

    def margin_keys(self, name: str) -> list[Key]:
        """Return the names of the predictors of one response's margin."""
        position = self.names.index(name)
        margin = self.margins[position]
        return [Key(parameter, name) for parameter in margin.parameters]

    def notes(self) -> list[str]:
        """Return what all the fits have to tell the user."""
        return [note for fit in self.fits for note in fit.notes]

    @cached_property
    def _columns(self) -> set[str]:
        columns: set[str] = set()
        for transform in self.transforms:
            columns.update(transform.columns())
        for component, _ in self._evaluated:
            columns.update(component.predictor.columns())
        return columns

    def columns(self) -> list[str]:
        """Return the sorted names of the columns that the predictors and the bounds use."""
        return sorted(self._columns)

    @cached_property
    def continued_columns(self) -> set[str]:
        """The columns whose effects go on in a straight line beyond their training range."""
        columns: set[str] = set()
        for component, _ in self._evaluated:
            predictor = component.predictor
            columns.update(variable.column for variable in predictor.offsets)
            axes = [axis for term in predictor.terms for axis in term.axes()]
            for axis in [] if predictor.hold_edges else axes:
                if isinstance(axis, Interval) and not axis.period:
                    columns.add(axis.variable.column)
        return columns

    @property
    def keeps_means(self) -> bool:
        """Whether the forecast's means are those of the first stage."""
        if self.transforms:
            return False
        return all(margin.keeps_mean for margin in self.margins)

    @property
    def has_means(self) -> bool:
        """Whether the means are additive. Those of an external regressor are not held here."""
        return any(_is_mean(component) for _, component, _ in self.components())

    @cached_property
    def _constants(self) -> dict[Key, Array]:
        """The values, ``(1,)`` as from `evaluate`, of the constant predictors other than means.

        With many responses nearly all predictors are constant, so they are found only once.
        """
        constants = {}
        for fit, component, at in self.components():
            if component.predictor.is_constant and not _is_mean(component):
                coef = fit.solution.coef[at]
                constants[component.key] = coef.sum(keepdims=True)
        return constants

    @cached_property
    def _evaluated(self) -> list[tuple[Component, Array]]:
        """The means and the predictors that vary, each with its coefficients."""
        evaluated = []
        for fit, component, at in self.components():
            if component.key not in self._constants:
                coef = fit.solution.coef[at]
                evaluated.append((component, coef))
        return evaluated

    @property
    def n_varying(self) -> int:
        """How many of `predictors` differ between rows."""
        return sum(not _is_mean(component) for component, _ in self._evaluated)

    def _evaluate(self, table: Table, of_means: bool) -> dict[Key, Array]:
        """Return the values of the means, or else those of the other predictors that vary."""
        values = {}
        for component, coef in self._evaluated:
            if _is_mean(component) == of_means:
                values[component.key] = evaluate(component.predictor, coef, table)
        return values

    def predictors(self, table: Table) -> dict[Key, Array]:
        """Return the values of every predictor but the means: ``(n,)``, or ``(1,)`` if constant.

        The arrays must not be modified.
        """
        varying = self._evaluate(table, of_means=False)
        return self._constants | varying

    def means(self, table: Table) -> Array:
        """Return the additive means on the warped scale, ``(n, d)``."""
        eta = self._evaluate(table, of_means=True)
        shape = (len(table), len(self.names))
        means = np.empty(shape)
        for j, name in enumerate(self.names):
            means[:, j] = eta[Key(MEAN, name)]

        if not self.warps_means:
            return means
        inverse_transform = self.inverse_transform(table)
        return warped_means(self.transforms, inverse_transform, means)

    def inverse_transform(self, table: Table) -> InverseTransform:
        """Return what takes `law` and `means` to the user's units, in the table's rows."""
        transforms = self.transforms
        if not transforms:
            transforms = (PLAIN,) * len(self.names)
        return inverse_transform_of(transforms, self.names, table)

    def facts(self) -> list[str]:
        """Return the sentences that a summary says of the model as a whole."""
        names_by_transform: dict[str, list[str]] = {}
        for name, transform in zip(self.names, self.transforms, strict=False):
            description = str(transform)
            if description:
                names_by_transform.setdefault(description, []).append(name)

        facts = list(self.dependence.facts(self.margins))
        for description, names in names_by_transform.items():
            facts.append(f"{listing(names)}: {description}.")
        return facts

    def law(self, eta: Mapping[Key, Array], means: Array) -> Law:
        """Return the forecast on the warped scale, for the predictors and the means ``(n, d)``."""
        scale = self.dependence.cholesky(eta, self.names)

        maps = []
        for j, name in enumerate(self.names):
            margin = self.margins[j]
            values = margin_values(eta, self.margin_keys(name))
            maps.append(margin.map(values, means[:, j, None]))

        latent_means = np.zeros(means.shape)
        latent = self.dependence.latent(latent_means, scale)
        return through_maps(latent, maps)
