"""Expose one output as a plain regressor, for model-agnostic explainers."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin

from skmvgam._compose.base import forecast, unwrap
from skmvgam._input.frames import as_frame, column_names, has_names
from skmvgam._input.parameters import check_choice, check_integer, import_extra, random_generator
from skmvgam._input.time.times import sole_time_column
from skmvgam._utils.arrays import Array
from skmvgam.inspection._outputs import Output
from skmvgam.preprocessing import CalendarFeatures


class OutputRegressor(RegressorMixin, BaseEstimator):
    """One output of a fitted model's forecast, as an already fitted single-output regressor.

    It works with ``permutation_importance``, ``PartialDependenceDisplay`` and other tools that
    expect ``predict``. As their target, pass the regressor's own predictions.

    Parameters
    ----------
    model : fitted estimator
        Anything that `~skmvgam.predict_dist` can reach. It is never refitted. Of an adaptive
        model, the output is that of the model inside.
    output : tuple, default="mean"
        ``("mean", a)``, ``("std", a)``, ``("var", a)``, ``("cov", a, b)``, ``("corr", a, b)`` or
        ``("quantile", a, q)``.
    aggregate : dict or array-like of shape (k, d), default=None
        Aggregate first; ``output`` then names aggregates. See `JointDistribution.aggregate`.

    Examples
    --------
    >>> from sklearn.inspection import permutation_importance
    >>> from skmvgam import MCDCovarianceRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import OutputRegressor
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> X = data.X[["dow", "tod", "n2ex"]]
    >>> model = MCDCovarianceRegressor("s(tod)", variance="dow").fit(X, data.y)
    >>> risk = OutputRegressor(model, output=("std", "R01"))
    >>> result = permutation_importance(risk, X, risk.predict(X), random_state=0)
    >>> X.columns[result.importances_mean.argmax()]
    'dow'
    """

    def __init__(self, model: Any, *, output: Any = "mean", aggregate: Any = None) -> None:
        self.model = model
        self.output = output
        self.aggregate = aggregate

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.model, output=self.output, aggregate=self.aggregate)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Do nothing: the model is already fitted.

        Parameters
        ----------
        X, y : None
            Ignored.

        Returns
        -------
        self
        """
        return self

    def predict(self, X: Any) -> Array:
        """The output in each row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates. An array's columns are taken to be the training columns.

        Returns
        -------
        ndarray of shape (n,)
        """
        names = getattr(self.model, "feature_names_in_", None)
        if not has_names(X) and names is not None and np.shape(X)[-1] == len(names):
            X = as_frame(np.atleast_2d(X)).set_axis(names, axis=1).infer_objects()
        dist = forecast(self.model, X, tracked=False)
        if self.aggregate is not None:
            dist = dist.aggregate(self.aggregate)
        return Output.read(self.output, dist.names).of(dist)


class _Coded:
    """The regressor as a function of numbers alone: other columns are codes for their values."""

    def __init__(self, regressor: OutputRegressor, X: Any) -> None:
        frame = as_frame(X)
        self._regressor, self._named, self._labels = regressor, has_names(X), list(frame.columns)
        self.names = column_names(frame)
        columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
        steps = unwrap(regressor.model)[0]
        by_default = any(isinstance(s, CalendarFeatures) and s.time is None for s in steps)
        self._reads_index = by_default and sole_time_column(X) is None
        if self._reads_index:
            self.names.append(str(frame.index.name or "time"))
            columns.append(frame.index.to_series())
        self._levels: dict[int, Any] = {}
        self.codes = np.empty((len(frame), len(columns)))
        for i, column in enumerate(columns):
            if column.dtype.kind in "iuf" and not column.isna().any():
                self.codes[:, i] = column
            else:
                self.codes[:, i], self._levels[i] = pd.factorize(
                    column, sort=True, use_na_sentinel=False
                )

    def predict(self, codes: Any) -> Array:
        columns = list(np.atleast_2d(np.asarray(codes, dtype=float)).T)
        for i, levels in self._levels.items():
            columns[i] = levels[np.clip(np.rint(columns[i]), 0, len(levels) - 1).astype(int)]
        index = columns.pop() if self._reads_index else None
        frame = pd.DataFrame(dict(enumerate(columns)), index).set_axis(self._labels, axis=1)
        return self._regressor.predict(frame if self._named else frame.to_numpy())


def _in_any_units(tree: Any, rows: Array, target: Array) -> Any:
    """A tree will not split values that are all tiny, so it gets them in units of their spread."""
    units, unit = (np.where(each.std(axis=0) > 0, each.std(axis=0), 1) for each in (rows, target))

    class Rescaled(tree):
        def fit(self, dataset: Array, labels: Array, **options: Any) -> Any:
            return super().fit(dataset / units, labels / unit, **options)

        def predict(self, dataset: Array, **options: Any) -> Array:
            return unit * super().predict(dataset / units, **options)

        def explain_local(self, examples: Array, *arguments: Any, **options: Any) -> Array:
            return unit * super().explain_local(examples / units, *arguments, **options)

        @property
        def expected_values(self) -> Array:
            return unit * super().expected_values

    return Rescaled


@contextmanager
def _seeded_and_quiet(seed: int) -> Iterator[None]:
    """The explainers draw from NumPy's global generator, and call deprecated functions."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def explain(
    model: Any,
    X: Any,
    output: Any = "mean",
    *,
    aggregate: Any = None,
    method: str = "permutation",
    max_rows: int | None = None,
    random_state: Any = 0,
) -> Any:
    """Explain one output with interpret-community, which comes with the ``explain`` extra.

    Parameters
    ----------
    model : fitted estimator
        Anything that `~skmvgam.predict_dist` can reach.
    X : DataFrame or array-like of shape (n, n_features)
        The rows to explain. Factor columns are coded for the explainer, and decoded for the model.
    output : tuple, default="mean"
        As in `OutputRegressor`.
    aggregate : dict or array-like of shape (k, d), default=None
        As in `OutputRegressor`.
    method : {"permutation", "shap", "mimic"}, default="permutation"
        ``PFIExplainer``; ``TabularExplainer``, which gives kernel SHAP values for each row; or
        ``MimicExplainer`` with a decision tree.
    max_rows : int, default=None
        Explain a random subset of this size; by default 50 rows for ``"shap"`` and 2,000 otherwise.
    random_state : int, Generator or None, default=0
        The seed for the subset, and for the explainer.

    Returns
    -------
    interpret_community global explanation

    Examples
    --------
    >>> from skmvgam import MCDCovarianceRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.inspection import explain
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = MCDCovarianceRegressor("s(tod)", variance="dow").fit(data.X, data.y)
    >>> explain(model, data.X, ("std", "R01")).get_ranked_global_names()[0]
    'dow'
    """
    check_choice("method", method, ("permutation", "shap", "mimic"))
    max_rows = (50 if method == "shap" else 2000) if max_rows is None else max_rows
    check_integer("max_rows", max_rows, 1)
    # On import it warns of its dependencies' deprecations, and prints about ones not used here.
    with warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()):
        community = import_extra("interpret_community", "explain")
        from interpret_community.mimic import MimicExplainer
        from interpret_community.mimic.models import DecisionTreeExplainableModel
        from interpret_community.permutation import PFIExplainer

    coded = _Coded(OutputRegressor(model, output=output, aggregate=aggregate), X)
    rng = random_generator(random_state)
    rows = coded.codes[np.sort(rng.permutation(len(coded.codes))[:max_rows])]
    target, options = coded.predict(rows), {"features": coded.names, "model_task": "regression"}
    with _seeded_and_quiet(int(rng.integers(2**31))):
        if method == "permutation":
            explainer = PFIExplainer(coded, is_error_metric=True, **options)
            return explainer.explain_global(rows, true_labels=target)
        if method == "shap":
            background = coded.codes[rng.permutation(len(coded.codes))[:10]]
            explainer = community.TabularExplainer(coded, background, **options)
        else:
            tree = _in_any_units(DecisionTreeExplainableModel, rows, target)
            explainer = MimicExplainer(coded, rows, tree, augment_data=False, **options)
        return explainer.explain_global(rows)
