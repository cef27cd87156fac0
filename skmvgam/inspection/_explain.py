"""Explain one output with interpret-community."""

from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from typing import Any

import numpy as np
import pandas as pd

from skmvgam._input.frames import as_frame, column_names, has_names, index_of
from skmvgam._input.parameters import check_choice, check_integer, import_extra, random_generator
from skmvgam._utils.arrays import Array
from skmvgam._utils.silence import ignoring_warnings
from skmvgam.inspection._output_regressor import OutputRegressor

_DEFAULT_ROWS = {"permutation": 2000, "shap": 50, "mimic": 2000}
_BACKGROUND_ROWS = 10  # that stand in for an absent feature, in kernel SHAP
# Outputs are rounded to this many spreads. Otherwise rounding error, which differs with the units,
# would settle a tree's choice between two splits that are equally good.
_RESOLUTION = 2.0**-20


def _reads_index(regressor: OutputRegressor, X: Any) -> bool:
    """Whether the model fails, or gives other results, without the index of ``X``."""
    if index_of(X) is None:
        return False
    frame = as_frame(X)
    expected = regressor.predict(frame)
    try:
        found = regressor.predict(frame.reset_index(drop=True))
    except (ValueError, TypeError, KeyError, AttributeError):
        return True
    return not np.array_equal(found, expected, equal_nan=True)


class _RankedModel:
    """The regressor as a function of each feature's rank among the rows of ``X``.

    The explainers take numbers alone, and treat values that are close, or tiny, as equal. They
    only swap values between rows or split on their order. So ranks lose nothing, serve text and
    times too, and make the result the same in any units.
    """

    def __init__(self, regressor: OutputRegressor, X: Any) -> None:
        """Rank each column, and the index too if the model reads it."""
        self._regressor = regressor
        self._frame = as_frame(X)
        self._is_named = has_names(X)
        self._reads_index = _reads_index(regressor, X)

        self.names = column_names(self._frame)
        features = [column for _, column in self._frame.items()]
        if self._reads_index:
            index = self._frame.index
            self.names.append(str(index.name or "time"))
            features.append(index.to_flat_index().to_series())

        ranks = []
        #: For each feature and rank, a row that has it.
        self._examples = []
        for feature in features:
            own_ranks, _ = pd.factorize(feature, sort=True, use_na_sentinel=False)
            _, first_rows = np.unique(own_ranks, return_index=True)
            ranks.append(own_ranks)
            self._examples.append(first_rows)
        self.ranks = np.column_stack(ranks).astype(float)

        #: What the explanation shows of each row: numbers as they are, and ranks for the rest.
        self.shown = self.ranks.copy()
        for i, feature in enumerate(features):
            if feature.dtype.kind in "iuf" and not feature.isna().any():
                self.shown[:, i] = feature
            else:
                self._rank_by_effect(i)

    def _rank_by_effect(self, feature: int) -> None:
        """Order labels or times by their effect in the first row, which a tree can split on."""
        n_levels = len(self._examples[feature])
        rows = np.tile(self.ranks[0], (n_levels, 1))
        rows[:, feature] = np.arange(n_levels)
        standard = _Standardised(self, self.predict(rows))
        effects = standard.predict(rows)

        order = np.argsort(effects, kind="stable")
        self._examples[feature] = self._examples[feature][order]
        old_ranks = self.ranks[:, feature].astype(int)
        self.ranks[:, feature] = np.argsort(order)[old_ranks]

    def predict(self, ranks: Any) -> Array:
        """The output, for rows that combine the values of these ranks."""
        ranks = np.atleast_2d(np.asarray(ranks, dtype=float))
        whole = np.rint(ranks).astype(int)
        rows = []
        for examples, own_ranks in zip(self._examples, whole.T, strict=True):
            rows.append(examples.take(own_ranks, mode="clip"))

        n_columns = self._frame.shape[1]
        columns = {}
        for i in range(n_columns):
            values = self._frame.iloc[rows[i], i]
            columns[i] = values.array
        index = self._frame.index[rows[-1]] if self._reads_index else None
        frame = pd.DataFrame(columns, index)
        frame = frame.set_axis(self._frame.columns, axis=1)
        X = frame if self._is_named else frame.to_numpy()
        return self._regressor.predict(X)


class _Standardised:
    """A model whose output has mean zero and spread one, since SHAP rounds tiny values to zero."""

    def __init__(self, model: _RankedModel, outputs: Array) -> None:
        self._model = model
        self.centre = outputs.mean()
        self.spread = outputs.std() or abs(self.centre) or 1.0

    def predict(self, ranks: Any) -> Array:
        outputs = self._model.predict(ranks)
        standard = (outputs - self.centre) / self.spread
        return np.round(standard / _RESOLUTION) * _RESOLUTION


def _import_explainers() -> None:
    """On import the package warns of deprecations, and prints about libraries not used here."""
    with ignoring_warnings(), redirect_stdout(StringIO()):
        for module in ("", ".adapter", ".mimic.models", ".permutation"):
            import_extra(f"interpret_community{module}", "explain")


@contextmanager
def _seeded_and_quiet(seed: int) -> Iterator[None]:
    """The explainers draw from NumPy's global generator, and call deprecated functions."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        with ignoring_warnings(DeprecationWarning):
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _by_permutation(model: _RankedModel, rows: Array) -> Any:
    """Explain by how much the output changes in these rows when each feature is shuffled."""
    from interpret_community.permutation import PFIExplainer

    ranks = model.ranks[rows]
    explainer = PFIExplainer(
        model, is_error_metric=True, features=model.names, model_task="regression"
    )
    return explainer.explain_global(ranks, true_labels=model.predict(ranks))


def _by_rows(model: _RankedModel, rows: Array, method: str, rng: np.random.Generator) -> Any:
    """Explain each row by kernel SHAP or a mimic tree, and restore the output's own units."""
    from interpret_community import TabularExplainer
    from interpret_community.adapter import ExplanationAdapter
    from interpret_community.explanation.explanation import _aggregate_global_from_local_explanation
    from interpret_community.mimic import MimicExplainer
    from interpret_community.mimic.models import DecisionTreeExplainableModel

    ranks = model.ranks[rows]
    outputs = model.predict(ranks)
    standard = _Standardised(model, outputs)
    options = {"features": model.names, "model_task": "regression"}
    if method == "shap":
        background = rng.permutation(len(model.ranks))[:_BACKGROUND_ROWS]
        explainer = TabularExplainer(standard, model.ranks[background], **options)
    else:
        background = rows
        tree = DecisionTreeExplainableModel
        explainer = MimicExplainer(standard, ranks, tree, augment_data=False, **options)
    found = explainer.explain_global(ranks)

    importances = standard.spread * np.asarray(found.local_importance_values)
    expected = standard.centre + standard.spread * np.asarray(found.expected_values)
    adapter = ExplanationAdapter(model.names, method=found.method)
    # The adapter's own `create_global` calls this too, but leaves out the rows and their outputs.
    return _aggregate_global_from_local_explanation(
        local_explanation=adapter.create_local(importances, expected_values=expected),
        method=found.method,
        expected_values=expected,
        init_data=model.shown[background],
        eval_data=model.shown[rows],
        eval_ys_predicted=outputs,
        **options,
    )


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
        The rows to explain. If the model reads their index, that is one more feature.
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
    check_choice("method", method, list(_DEFAULT_ROWS))
    if max_rows is None:
        max_rows = _DEFAULT_ROWS[method]
    check_integer("max_rows", max_rows, 1)
    _import_explainers()

    regressor = OutputRegressor(model, output=output, aggregate=aggregate)
    ranked = _RankedModel(regressor, X)
    rng = random_generator(random_state)
    shuffled = rng.permutation(len(ranked.ranks))
    rows = np.sort(shuffled[:max_rows])
    seed = int(rng.integers(2**31))
    with _seeded_and_quiet(seed):
        if method == "permutation":
            return _by_permutation(ranked, rows)
        return _by_rows(ranked, rows, method, rng)
