"""The local effects that an ALE adds up, and their posterior covariance."""

from collections.abc import Callable, Mapping

import numpy as np

from skmvgam._compose.stages import FittedPipeline
from skmvgam._distributions.core.base import NoMomentError
from skmvgam._distributions.public.base import labelled
from skmvgam._estimators.fitted import NewRows
from skmvgam._model.core.fits import Fit, Key
from skmvgam._model.parameters import MEAN
from skmvgam._solver.linalg import symmetric_root
from skmvgam._terms.formula.design import design_of
from skmvgam._utils.arrays import Array, join_columns, row_blocks
from skmvgam.inspection._ale_grid import AleGrid
from skmvgam.inspection._jacobian import output_jacobian
from skmvgam.inspection._outputs import Output

#: Takes a block of rows to the output's derivative in each predictor, in each of those rows.
_Slopes = Callable[[slice], dict[Key, Array]]

#: The power of the covariance's units that each output has.
_VARIANCE_POWERS = {"var": 1, "cov": 1, "std": 0.5, "corr": 0}


class LocalEffects:
    """The mean change in an output across each bin of a grid.

    ``inputs`` has the grid's moved rows, as each estimator in the pipeline sees them, by its step.
    """

    def __init__(
        self, pipeline: FittedPipeline, output: Output, grid: AleGrid, inputs: dict[int, NewRows]
    ) -> None:
        """Evaluate the last estimator's predictors on the moved rows."""
        self._pipeline = pipeline
        self._output = output
        self._inputs = inputs
        self._n_bins = grid.n_bins
        self._differences = grid.differences()

        model = pipeline.last.model
        rows = inputs[len(pipeline.steps)]
        self._model = model
        self._table = rows.table
        self._eta = model.predictors(rows.table)
        self._inverse_transform = model.inverse_transform(rows.table)

        #: Whether the mean acts on the output, but is not simply a part of a "mean" output. Its
        #: uncertainty must then be simulated.
        self.simulates_mean = bool(model.transforms) or output.kind == "quantile"
        if output.kind == "mean" or self.simulates_mean:
            self._means = pipeline.last.means(rows)
        else:
            shape = (len(rows.table), len(model.names))
            self._means = np.zeros(shape)

    def values(self, shifts: Mapping[Key, Array]) -> Array:
        """Return the local effects, ``(n_bins,)``, with ``shifts`` added to the predictors."""
        names = self._model.names
        eta = {}
        for key, fitted in self._eta.items():
            eta[key] = fitted + shifts.get(key, 0)

        no_shift = np.zeros(1)
        mean_shifts = []
        for name in names:
            shift = shifts.get(Key(MEAN, name), no_shift)
            mean_shifts.append(shift[:, None])

        means = self._means + join_columns(mean_shifts)
        law = self._model.law(eta, means)
        law = self._inverse_transform.apply(law)
        dist = labelled(law, names, None)
        return self._differences @ self._output.of(dist)

    def _unknown_covariance(self) -> Array:
        return np.full((self._n_bins, self._n_bins), np.nan)

    def _delta_method(self, slopes: _Slopes, keys: list[Key]) -> Array:
        """Return the covariance ``(n_bins, n_bins)`` that these predictors' posterior causes.

        It is the sum over the fits of ``J V J'``, where ``V`` is the covariance of a fit's
        coefficients, and ``J`` has the derivatives of the local effects in those coefficients.
        """
        designs = {}
        jacobians: dict[Fit, Array] = {}
        for key in keys:
            located = self._pipeline.predictors[key]
            # A step that comes before the feature is made cannot depend on it.
            if located.step in self._inputs:
                predictor = located.component.predictor
                table = self._inputs[located.step].table
                designs[key] = design_of(predictor, table)
                n_coefs = len(located.fit.solution.coef)
                jacobians[located.fit] = np.zeros((self._n_bins, n_coefs))

        n_rows = self._differences.shape[1]
        design_sizes = [design.size for design in designs.values()]
        n_responses = len(self._model.names)
        width = max([n_responses**2, *design_sizes])
        for rows in row_blocks(n_rows, width):
            differences = self._differences[:, rows]
            block_slopes = slopes(rows)
            for key, design in designs.items():
                located = self._pipeline.predictors[key]
                derivatives = design.block(rows) * block_slopes[key]
                part = differences @ derivatives.T
                jacobians[located.fit][:, located.coefs] += part

        covariance = np.zeros((self._n_bins, self._n_bins))
        for fit, jacobian in jacobians.items():
            covariance += jacobian @ fit.covariance @ jacobian.T
        return covariance

    def mean_covariance(self) -> Array:
        """Return the covariance that the additive mean gives to the effects on a "mean" output."""
        key = Key(MEAN, self._output.responses[0])
        # An external regressor has no posterior.
        if key not in self._pipeline.predictors:
            return self._unknown_covariance()

        unit_slope = {key: np.ones(1)}
        return self._delta_method(lambda rows: unit_slope, [key])

    def cholesky_covariance(self) -> Array:
        """Return the covariance of the effects on a "std", "var", "cov" or "corr" output.

        This uses the delta method, and needs a model whose latent variables are its residuals.
        """
        dependence = self._model.dependence
        output = self._output
        order = dependence.order
        a = order.index(output.responses[0])
        b = order.index(output.responses[-1])

        # Later equations do not affect these two responses.
        n_equations = max(a, b) + 1
        relevant = order[:n_equations]
        position = {name: j for j, name in enumerate(relevant)}
        # A model of the mean alone reports none of its covariance's predictors.
        reported = self._pipeline.predictors
        keys = []
        for key in dependence.predictor_keys():
            if key.response in position and key in reported:
                keys.append(key)

        # The Jacobian is that of the scale matrix, which for a Student-t is not the covariance.
        scale = dependence.cholesky(self._eta, self._model.names)
        power = _VARIANCE_POWERS[output.kind]
        factor = dependence.variance_ratio**power

        def slopes(rows: slice) -> dict[Key, Array]:
            """Pick each predictor's element of the Jacobian. A variance's is on the diagonal."""
            block = scale.take(rows)
            jacobian = output_jacobian(block, output.kind, a, b)
            by_key = {}
            for key in keys:
                j = position[key.response]
                k = position[key.predecessor or key.response]
                by_key[key] = factor * jacobian[:, j, k]
            return by_key

        return self._delta_method(slopes, keys)

    def _simulated_keys(self) -> set[Key]:
        """Return the predictors whose uncertainty reaches the output by simulation."""
        responses = set(self._output.responses)
        keys: set[Key] = set()
        for name in responses:
            keys.update(self._model.margin_keys(name))

        # One response of a copula depends on its margin alone. A margin with no parameters takes
        # its spread from the Cholesky factor.
        if len(responses) > 1 or not keys:
            keys.update(self._model.dependence.predictor_keys())
        if self.simulates_mean:
            keys.update(Key(MEAN, name) for name in responses)
        return keys

    def _draw_shifts(self, n_draws: int, rng: np.random.Generator) -> dict[Key, Array]:
        """Draw predictors' posterior errors: ``(n_draws, n_rows)``, or one column if constant.

        A fit's coefficients are drawn together, if the output depends on any of its predictors.
        """
        keys = self._simulated_keys()
        shifts = {}
        for fit in self._model.fits:
            is_needed = any(component.key in keys for component in fit.components)
            if not is_needed:
                continue

            root = symmetric_root(fit.covariance)
            shape = (n_draws, len(root))
            coef_errors = rng.standard_normal(shape) @ root.T
            for component, coefs in fit.slices():
                predictor = component.predictor
                n_rows = 1 if predictor.is_constant else len(self._table)
                rows = slice(0, n_rows)
                design = design_of(predictor, self._table)
                shifts[component.key] = coef_errors[:, coefs] @ design.block(rows)
        return shifts

    def simulated_covariance(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return the sample covariance of the local effects over draws from the posterior.

        This serves a quantile, a copula or a warp, for which there is no simple Jacobian.
        """
        shifts = self._draw_shifts(n_draws, rng)
        effects = []
        for i in range(n_draws):
            one_draw = {key: draws[i] for key, draws in shifts.items()}
            try:
                effects.append(self.values(one_draw))
            except NoMomentError:
                # A moment that may be infinite has no band.
                return self._unknown_covariance()

        covariance = np.cov(np.array(effects), rowvar=False)
        return np.atleast_2d(covariance)
