"""Accumulated local effects, with bands from the posterior of the coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmvgam._compose.stages import FittedPipeline
from skmvgam._forecaster.composition import forecaster_in
from skmvgam._input.frames import Columns, as_frame, has_names
from skmvgam._input.names import suggestion
from skmvgam._input.parameters import check_between, check_integer, is_integer, random_generator
from skmvgam._model.core.fits import Key
from skmvgam._model.parameters import MEAN
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads
from skmvgam.inspection._ale_grid import AleGrid
from skmvgam.inspection._bands import with_bands
from skmvgam.inspection._local_effects import LocalEffects
from skmvgam.inspection._of_forecaster import for_lasting_change
from skmvgam.inspection._outputs import Output

# Every posterior draw needs a new forecast of the moved rows, so few of them are used.
_SIMULATED_ROWS_PER_BIN = 16


class _FeatureSource(NamedTuple):
    """Where a feature first appears in a pipeline."""

    step: int  # the first step whose input has it
    X: Any  # that input
    position: int  # the feature's, among the columns of that input


def _find_feature(pipeline: FittedPipeline, X: Any, feature: Any) -> _FeatureSource:
    """Pass ``X`` through the pipeline's steps until it has the feature, by name or position."""
    n_transformers = len(pipeline.steps)
    known: list[str] = []
    for step in range(n_transformers + 1):
        columns = Columns(as_frame(X))
        if str(feature) in columns:
            return _FeatureSource(step, X, columns.position(str(feature)))
        n_columns = len(columns.names)
        if is_integer(feature) and 0 <= feature < n_columns:
            return _FeatureSource(step, X, int(feature))

        known += columns.names
        if step < n_transformers:
            X = pipeline.steps[step].transform(X)
    raise ValueError(f"X has no column {feature!r}. {suggestion(feature, known)}")


def _can_simulate_mean(pipeline: FittedPipeline, response: str) -> bool:
    """Tell whether a response's mean is additive, on the warped scale, in the last estimator."""
    located = pipeline.predictors.get(Key(MEAN, response))
    if located is None:
        return False
    is_in_last_step = located.step == len(pipeline.steps)
    return is_in_last_step and not located.fitted.model.warps_means


def _posterior_covariance(
    pipeline: FittedPipeline,
    output: Output,
    effects: LocalEffects,
    simulate: Callable[[], Array],
) -> Array:
    """Return the covariance of the local effects, ``(n_bins, n_bins)``; NaN if it is unknown.

    The delta method is used where it applies. ``simulate`` gives the covariance elsewhere.
    """
    if effects.simulates_mean:
        covariance = simulate()
        if not _can_simulate_mean(pipeline, output.responses[0]):
            covariance.fill(np.nan)
        return covariance

    is_copula = not pipeline.last.model.keeps_means
    if output.kind == "mean":
        covariance = effects.mean_covariance()
        # A copula's margins add to the first stage's mean.
        if is_copula:
            covariance += simulate()
        return covariance

    if is_copula:
        return simulate()
    return effects.cholesky_covariance()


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
        A skmvgam estimator, alone or inside pipelines and searches. Of a `~skmvgam.Forecaster` it
        takes the means, under a lasting change: the feature's running means move with it.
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
        depends on a mean that has no posterior here: that of an external regressor or, under a
        warp, one that arrives as a column.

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
    if forecaster_in(model) is not None:
        model, X = for_lasting_change(model, X, feature, output)
    pipeline = FittedPipeline(model)
    output = Output.read(output, pipeline.names)

    source = _find_feature(pipeline, X, feature)
    frame = as_frame(source.X)
    if not len(frame):
        raise ValueError("X has no rows to average over.")
    name = str(frame.columns[source.position])
    column = frame.iloc[:, source.position]
    grid = AleGrid.of(column, name, bins)

    def effects_on(grid: AleGrid) -> LocalEffects:
        moved = grid.moved(frame, source.position)
        moved_X = moved if has_names(source.X) else moved.to_numpy()
        inputs = pipeline.inputs(moved_X, source.step)
        return LocalEffects(pipeline, output, grid, inputs)

    def simulate() -> Array:
        thinned = effects_on(grid.thinned(_SIMULATED_ROWS_PER_BIN))
        rng = random_generator(random_state)
        return thinned.simulated_covariance(n_draws, rng)

    # A feature with one value has no bins.
    local = np.zeros(0)
    covariance = np.zeros((0, 0))
    if grid.n_bins:
        with blas_threads():
            effects = effects_on(grid)
            local = effects.values(shifts={})
            covariance = _posterior_covariance(pipeline, output, effects, simulate)

    # The effect is A local, so its variances are the diagonal of A covariance A'.
    accumulation = grid.accumulation(centred=center)
    effect = accumulation @ local
    variance = ((accumulation @ covariance) * accumulation).sum(axis=1)

    dtype = object if grid.is_factor else float
    x = column.iloc[grid.point_rows].to_numpy(dtype=dtype)
    result = with_bands({"x": x}, effect, variance, level)
    result.attrs = {"x": name, "effect": f"ALE on the {output}"}
    return result
