"""Accumulated local effects, with bands from the posterior of the coefficients."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._compose.stages import FittedPipeline
from skmvgam._distributions.core.base import NoMomentError
from skmvgam._distributions.public.base import labelled
from skmvgam._estimators.fitted import NewRows
from skmvgam._input.frames import Columns, as_frame, has_names
from skmvgam._input.names import suggestion
from skmvgam._input.parameters import check_between, check_integer, is_integer, random_generator
from skmvgam._model.core.fits import Fit, Key
from skmvgam._model.parameters import MEAN
from skmvgam._solver.linalg import symmetric_root
from skmvgam._terms.formula.design import design_of
from skmvgam._utils.arrays import Array, join_columns, row_blocks
from skmvgam._utils.parallel import blas_threads
from skmvgam.inspection._ale_grid import Grid
from skmvgam.inspection._bands import with_bands
from skmvgam.inspection._jacobian import output_jacobian
from skmvgam.inspection._outputs import Output

_SIMULATED_ROWS_PER_BIN = 16


def _first_appearance(stages: FittedPipeline, X: Any, feature: Any) -> tuple[int, Any, int]:
    """The first step whose input has the feature, that input, and the feature's position in it."""
    known: list[str] = []
    for step in range(len(stages.steps) + 1):
        columns = Columns(as_frame(X))
        if str(feature) in columns:
            return step, X, columns.position(str(feature))
        if is_integer(feature) and 0 <= feature < len(columns.names):
            return step, X, int(feature)
        known += columns.names
        if step < len(stages.steps):
            X = stages.steps[step].transform(X)
    raise ValueError(f"X has no column {feature!r}. {suggestion(feature, known)}")


class _Effect:
    """The output on a grid's moved rows, and the covariance of its bins' differences."""

    def __init__(
        self, stages: FittedPipeline, output: Output, grid: Grid, inputs: dict[int, NewRows]
    ) -> None:
        self._stages, self._output, self._inputs = stages, output, inputs
        self._differences, self._model = grid.differences(), stages.last.model
        self._table = inputs[len(stages.steps)].table
        self._eta = self._model.predictors(self._table)
        self._means = np.zeros((len(self._table), len(stages.names)))
        self._inverse_transform = self._model.inverse_transform(self._table)
        #: Whether the mean acts on the output, but does not just add to it.
        self.draws_mean = bool(self._model.transforms) or output.kind == "quantile"
        if output.kind == "mean" or self.draws_mean:
            self._means = stages.last.means(inputs[len(stages.steps)])

    def steps(self, changes: Mapping[Key, Array]) -> Array:
        """With these added to the predictors."""
        eta = {key: values + changes.get(key, 0) for key, values in self._eta.items()}
        moves = [changes.get(Key(MEAN, name), np.zeros(1))[:, None] for name in self._model.names]
        law = self._inverse_transform.apply(self._model.law(eta, self._means + join_columns(moves)))
        return self._differences @ self._output.of(labelled(law, self._model.names, None))

    def _delta_method(self, slopes: Callable[[slice], dict[Key, Array]], keys: list[Key]) -> Array:
        """Propagate the posterior, given the output's row-wise slope in each predictor."""
        n_bins, n_rows = self._differences.shape
        located = {key: self._stages.predictors[key] for key in keys}
        located = {key: at for key, at in located.items() if at.step in self._inputs}
        designs = {
            k: design_of(at.component.predictor, self._inputs[at.step].table)
            for k, at in located.items()
        }
        jacobians: dict[Fit, Array] = {
            at.fit: np.zeros((n_bins, len(at.fit.solution.coef))) for at in located.values()
        }
        width = max([len(self._stages.names) ** 2, *(design.size for design in designs.values())])
        for rows in row_blocks(n_rows, width):
            differences, block_slopes = self._differences[:, rows], slopes(rows)
            for key, at in located.items():
                jacobians[at.fit][:, at.coefs] += (
                    differences @ (designs[key].block(rows) * block_slopes[key]).T
                )
        parts = (j @ fit.covariance @ j.T for fit, j in jacobians.items())
        return sum(parts, start=np.zeros((n_bins, n_bins)))

    def mean_covariance(self) -> Array:
        key = Key(MEAN, self._output.responses[0])
        if key not in self._stages.predictors:  # a foreign regressor has no posterior
            return np.full((self._differences.shape[0],) * 2, np.nan)
        return self._delta_method(lambda rows: {key: np.ones(1)}, [key])

    def cholesky_covariance(self) -> Array:
        model, output = self._model, self._output
        a, b = (model.dependence.order.index(output.responses[i]) for i in (0, -1))
        place = {name: j for j, name in enumerate(model.dependence.order[: max(a, b) + 1])}
        keys = [k for k in model.dependence.predictor_keys() if k.response in place]
        keys = [k for k in keys if k in self._stages.predictors]  # a mean model reports none
        scale = model.dependence.cholesky(self._eta, model.names)
        factor = model.dependence.variance_ratio ** {"std": 0.5, "corr": 0}.get(output.kind, 1)

        def slopes(rows: slice) -> dict[Key, Array]:
            jacobian = output_jacobian(scale.take(rows), output.kind, a, b)
            return {
                k: factor * jacobian[:, place[k.response], place[k.predecessor or k.response]]
                for k in keys
            }

        return self._delta_method(slopes, keys)

    def simulated_covariance(self, n_draws: int, rng: np.random.Generator) -> Array:
        """For a copula or a warp, whose moments have no handy Jacobian."""
        changes, everything = {}, slice(0, len(self._table))
        model, responses = self._model, set(self._output.responses)
        keys = {key for name in responses for key in model.margin_keys(name)}
        keys.update(model.dependence.predictor_keys() if len(responses) > 1 or not keys else ())
        keys.update(Key(MEAN, name) for name in responses if self.draws_mean)
        for fit in model.fits:
            if any(component.key in keys for component in fit.components):
                root = symmetric_root(fit.covariance)
                draws = rng.standard_normal((n_draws, len(root))) @ root.T
                for component, at in fit.slices():
                    rows = slice(0, 1) if component.predictor.is_constant else everything
                    changes[component.key] = draws[:, at] @ design_of(
                        component.predictor, self._table
                    ).block(rows)
        try:
            steps = np.array(
                [self.steps({k: v[i] for k, v in changes.items()}) for i in range(n_draws)]
            )
        except NoMomentError:  # a moment that may be infinite has no band
            return np.full((self._differences.shape[0],) * 2, np.nan)
        return np.atleast_2d(np.cov(steps, rowvar=False))


def ale(
    model: Any,
    X: Any,
    feature: Any,
    output: Any = "mean",
    *,
    bins: int = 40,
    center: bool = True,
    level: float = 0.95,
    n_draws: int = 100,
    random_state: Any = 0,
) -> pd.DataFrame:
    """The accumulated local effect of a feature on one output of the forecast.

    Each row is moved a little along the feature, and the changes are averaged and added up
    (Apley and Zhu, 2020). Rows stay near real ones, so correlated features do not distort it.

    Parameters
    ----------
    model : fitted estimator
        A skmvgam estimator, alone or inside pipelines and searches.
    X : DataFrame or array-like of shape (n, n_features)
        The rows to average over, usually the training rows.
    feature : str or int
        A numeric or factor column of ``X``, or one that a step of the pipeline makes.
    output : tuple, default="mean"
        ``("mean", a)``, ``("std", a)``, ``("var", a)``, ``("cov", a, b)``, ``("corr", a, b)`` or
        ``("quantile", a, q)``. A model of one response needs no name.
    bins : int, default=40
        The number of quantile bins of a numeric feature.
    center : bool, default=True
        Make the effect average zero over ``X``. Otherwise it starts at zero.
    level : float, default=0.95
        The probability in the pointwise credible band.
    n_draws : int, default=100
        The number of posterior draws for a quantile, a copula or a warp. Others use the delta
        method.
    random_state : int, Generator or None, default=0
        The seed for those draws.

    Returns
    -------
    DataFrame of shape (n_points, 5)
        ``x``, ``effect``, ``se``, ``lower`` and ``upper``. The last three are NaN where the output
        depends on a mean that has no posterior here: a foreign one, or under a warp, a column.

    Examples
    --------
    >>> from skmvgam import MCDCovarianceRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import ale
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = MCDCovarianceRegressor("s(tod)", variance="s(tod)").fit(data.X, data.y)
    >>> ale(model, data.X, "tod", output=("corr", "R01", "R02"), bins=10).shape
    (11, 5)
    """
    check_integer("bins", bins, 1)
    check_integer("n_draws", n_draws, 2)
    check_between("level", level, 0, 1)
    stages = FittedPipeline(model)
    output = Output.read(output, stages.names)
    start, X, position = _first_appearance(stages, X, feature)
    frame = as_frame(X)
    if not len(frame):
        raise ValueError("X has no rows to average over.")
    name = str(frame.columns[position])
    grid = Grid.of(frame.iloc[:, position], name, bins)

    def on(grid: Grid) -> _Effect:
        moved = grid.moved(frame, position)
        return _Effect(
            stages, output, grid, stages.inputs(moved if has_names(X) else moved.to_numpy(), start)
        )

    steps, covariance = np.zeros(0), np.zeros((0, 0))
    if len(grid.rows):
        with blas_threads():
            effect = on(grid)
            steps = effect.steps({})
            covariance = np.zeros((len(steps),) * 2)
            if effect.draws_mean:
                own = stages.predictors.get(Key(MEAN, output.responses[0]))
                has_posterior = (
                    own and own.step == len(stages.steps) and not own.fitted.model.warps_means
                )
                covariance += 0 if has_posterior else np.nan
            elif output.kind == "mean":
                covariance = effect.mean_covariance()
            if effect.draws_mean or not stages.last.model.keeps_means:
                few = on(grid.thinned(_SIMULATED_ROWS_PER_BIN))
                covariance += few.simulated_covariance(n_draws, random_generator(random_state))
            elif output.kind != "mean":
                covariance += effect.cholesky_covariance()
    matrix = grid.accumulation(center)
    x = frame.iloc[grid.examples, position].to_numpy(dtype=object if grid.is_factor else float)
    result = with_bands(
        {"x": x}, matrix @ steps, ((matrix @ covariance) * matrix).sum(axis=1), level
    )
    result.attrs = {"x": name, "effect": f"ALE on the {output}"}
    return result
