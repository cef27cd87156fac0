"""Automatic choice of the effects in a covariance model."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import BaseAdditiveRegressor, fitted_model
from skmvgam._estimators.mcd import MCDCovarianceRegressor
from skmvgam._estimators.mean_argument import has_seen_its_rows
from skmvgam._estimators.two_stage import BaseTwoStageRegressor, fit_selected, is_auto, search_of
from skmvgam._input.frames import Columns, has_names
from skmvgam._input.names import position_of
from skmvgam._input.parameters import check_between, check_choice, check_integer, is_integer
from skmvgam._input.splits import Splits, read_splits
from skmvgam._model.core.fits import Fit, Key
from skmvgam._model.reporting.summary import Summary
from skmvgam._selection.procedure import Search, select
from skmvgam._selection.runner import Boosting
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.syntax import Formula, Term
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import OPTIONAL, require, stored

_EFFECT = ["response", "predecessor", "effect"]


def _effects_frame(effects: Sequence[Any], values: list[str]) -> pd.DataFrame:
    rows = [(key.response, key.predecessor, str(term), *rest) for key, term, *rest in effects]
    frame = pd.DataFrame(rows, columns=[*_EFFECT, *values])
    return frame.astype(dict.fromkeys(values, float))


@stored("BoostingEffectSelector", estimator=True)
class BoostingEffectSelector(TransformerMixin, BaseAdditiveRegressor):
    """Choose which effects act on which elements of the covariance, and fit that model.

    Gradient boosting on the first split's training rows ranks the pairs of an effect and an
    element of D or T. The test rows of all splits choose the best boosting step, and then how
    many of the ranked effects to keep. They are added to the estimator's explicit formulas, and
    replace a formula left at ``"auto"``.

    No row that ranks effects also judges them. A split that tests any of the first split's training
    rows, as in k-fold validation, ranks them again on its own. Give the mean to ``estimator``, so
    that each split refits it: means from an earlier pipeline step have seen the test rows.

    Parameters
    ----------
    estimator : MCDCovarianceRegressor or GaussianCopulaMarginals, default=None
        The model; by default ``MCDCovarianceRegressor()``. For a copula, effects are chosen for
        the scale, with T held at zero. Its ``dependence_band`` limits the elements of T that are
        searched.
    candidates : str, list of str or dict, default="auto"
        A formula, each of whose terms is one candidate; or a list of terms; or
        ``{response: formula}``. A term with ``{prev}`` is a candidate for T alone.
    elements : {"all", "diagonal"}, default="all"
        ``"diagonal"`` searches D alone.
    n_steps : int, default=3000
        The number of boosting steps.
    learning_rate : float, default=0.1
        The fraction of each fitted update that is taken.
    step : {"scaled", "gradient"}, default="scaled"
        ``"gradient"`` is the published update, on standardised residuals. ``"scaled"`` divides
        each gradient by its mean expected curvature, so that D and T compete on equal terms.
    edf : float, default=4
        The effective degrees of freedom of each base learner.
    n_effects : "auto", int or list of int, default="auto"
        The number of effects, or the numbers to try. ``"auto"`` tries 0 to 5, then every fifth.
        The fewest whose total test log-likelihood is within 3 of the best are kept, and never
        more than boosting has ranked.
    cv : int, splitter, list of splits or None, default=None
        The splits; for forecasts, a `~skmvgam.model_selection.RollingOriginSplit`. None holds out
        the last quarter of the rows.
    handle_unknown : {"error", "ignore"}, default="error"
        ``"ignore"``, here or on the estimator, gives an unseen level the average effect.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"``, here or on the estimator, works with what is observed.
    warm_start : bool, default=False
        Start the final fit from the last one. Selection itself is run again.
    n_jobs : int, default=None
        The number of joblib workers; by default the estimator's.
    verbose : int, default=0
        Show progress bars, with the validation loss.

    Attributes
    ----------
    best_estimator_ : estimator
        The chosen model, refitted on all rows. Its parameters are plain formulas, so ``clone``
        refits it without selecting again.
    path_ : DataFrame of shape (n_steps, 5)
        For each step: ``response``, ``predecessor`` (missing for D), ``effect``, the ``gain`` in
        training log-likelihood, and the ``validation_loss`` after it, a mean log score.
    best_n_steps_ : int
        The number of steps with the least validation loss; 0 if none helps.
    ranking_ : DataFrame of shape (n_ranked, 4)
        The effects of those steps, by cumulative ``gain``.
    n_effects_ : int
        How many of them are in the model.
    cv_results_ : dict of ndarray
        ``n_effects``, with the mean log density on the test rows as ``mean_test_score``,
        ``std_test_score`` and ``split<k>_test_score``. Empty if ``n_effects`` is an int.
    responses_, edf_, n_dropped_, converged_, n_iter_, n_features_in_, feature_names_in_
        Those of ``best_estimator_``.

    Notes
    -----
    A boosting step smooths the gradient of the log-likelihood in one element by one candidate, and
    adds ``learning_rate`` times the result to that element. Its gain is the rise in the training
    log-likelihood. Each step takes the pair with the largest gain.

    References
    ----------
    Gioia, Fasiolo, Browell and Bellio (2025), "Additive covariance matrix models: modeling regional
    electricity net-demand in Great Britain", Journal of the American Statistical Association
    120(549), 107-119, doi:10.1080/01621459.2024.2412361.

    Examples
    --------
    >>> from skmvgam import BoostingEffectSelector, MCDCovarianceRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=200, n_regions=2, random_state=0)
    >>> selector = BoostingEffectSelector(
    ...     MCDCovarianceRegressor("dow + lag_{y} + s(tod) + temp_{y} + irr_{y} + s(wsp100_{y})"),
    ...     candidates="s(n2ex, k=5) + s(wsp100_{y}, k=5)",
    ...     n_steps=100,
    ...     cv=4,
    ... ).fit(data.X, data.y)
    >>> selector.ranking_.loc[0, "effect"]
    's(wsp100_R01, k=5)'
    """

    best_estimator_: BaseTwoStageRegressor
    path_: pd.DataFrame
    best_n_steps_: int
    ranking_: pd.DataFrame
    n_effects_: int
    cv_results_: dict[str, np.ndarray]
    mean_estimators_: list[Any]
    df_: Annotated[float, OPTIONAL]
    _ranked_candidates: list[str]

    def _check_stored(self) -> None:
        super()._check_stored()
        require(
            getattr(self.best_estimator_, "responses_", None) == self.responses_,
            "best_estimator_ is not fitted",
        )
        require(list(self.path_) == [*_EFFECT, "gain", "validation_loss"], "path_ lacks a column")
        require(list(self.ranking_) == [*_EFFECT, "gain"], "ranking_ lacks a column")
        require(0 <= self.best_n_steps_ <= len(self.path_), "best_n_steps_ is off the path")
        n_ranked = len(self._ranked_candidates)
        require(0 <= self.n_effects_ <= n_ranked == len(self.ranking_), "the ranking is not whole")
        scores = {"n_effects", "mean_test_score", "std_test_score", "split0_test_score"}
        whole = (
            scores <= set(self.cv_results_)
            and len({v.shape for v in self.cv_results_.values()}) == 1
        )
        require(whole or not self.cv_results_, "cv_results_ is not whole")

    def __init__(
        self,
        estimator: Any = None,
        *,
        candidates: Any = "auto",
        elements: str = "all",
        n_steps: int = 3000,
        learning_rate: float = 0.1,
        step: str = "scaled",
        edf: float = 4,
        n_effects: Any = "auto",
        cv: Any = None,
        handle_unknown: str = "error",
        missing: str = "raise",
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.candidates = candidates
        self.elements = elements
        self.n_steps = n_steps
        self.learning_rate = learning_rate
        self.step = step
        self.edf = edf
        self.n_effects = n_effects
        self.cv = cv
        self.handle_unknown = handle_unknown
        self.missing = missing
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _inner(self) -> BaseAdditiveRegressor | None:
        return self.estimator if isinstance(self.estimator, BaseAdditiveRegressor) else None

    def _configured_estimator(self) -> BaseTwoStageRegressor:
        estimator = MCDCovarianceRegressor() if self.estimator is None else self.estimator
        if not isinstance(estimator, BaseTwoStageRegressor):
            raise TypeError(
                "estimator must be an MCDCovarianceRegressor or a GaussianCopulaMarginals; got "
                f"{estimator!r}. A regressor for the mean goes in MCDCovarianceRegressor(mean=...)."
            )
        defaults = {"handle_unknown": "error", "missing": "raise", "n_jobs": None, "verbose": 0}
        own = {name: getattr(self, name) for name in defaults}
        return clone(estimator).set_params(**{k: v for k, v in own.items() if v != defaults[k]})

    def _boosting(self) -> Boosting:
        check_choice("elements", self.elements, ("all", "diagonal"))
        check_choice("step", self.step, ("scaled", "gradient"))
        check_integer("n_steps", self.n_steps, 1)
        check_between("learning_rate", self.learning_rate, 0, 1, closed=True)
        check_between("edf", self.edf, 0, np.inf)
        return Boosting(self.n_steps, self.learning_rate, self.step == "scaled", self.edf)

    def _n_effects(self) -> int | list[int] | None:
        if isinstance(self.n_effects, str):
            check_choice("n_effects", self.n_effects, ("auto",))
            return None
        grid = list(self.n_effects) if np.iterable(self.n_effects) else [self.n_effects]
        for value in grid or [self.n_effects]:
            check_integer("n_effects", value, 0)
        return int(self.n_effects) if is_integer(self.n_effects) else list(map(int, grid))

    def _splits(self, data: FitArguments) -> Splits:
        rows = np.flatnonzero(data.weights)
        cut = len(rows) - max(len(rows) // 4, 1)
        cv = [(rows[:cut], rows[cut:])] if self.cv is None else self.cv
        splits = read_splits(cv, data.X, data.y, len(data.y), "cv")
        if not is_integer(self.n_effects) and any(
            np.isin(test, train).any() for train, test in splits
        ):
            data.notes.append(
                "A split of cv tests rows that it trains on, so every effect will seem to help. "
                "Give it test rows of its own."
            )
        return splits

    def _candidates(self, data: FitArguments, search: Search) -> dict[Key, dict[Term, str]]:
        """For each element, its candidates, each with its text before names are filled in."""

        def terms_of(given: Any) -> tuple[Term, ...]:
            texts = given if isinstance(given, list | tuple) else [given] if given != "" else []
            return tuple(term for text in texts for term in data.formula(text, "candidates").terms)

        if isinstance(self.candidates, Mapping):
            terms = {
                data.names[position_of(n, data.names)]: terms_of(f)
                for n, f in self.candidates.items()
            }
        else:
            terms = dict.fromkeys(data.names, terms_of(self.candidates))
        if any(term.kind == "offset" for own in terms.values() for term in own):
            raise ValueError("An offset has nothing to estimate, so it cannot be a candidate.")
        candidates = {}
        for key, formula in search.formulas.items():
            band = 0 if self.elements == "diagonal" else search.band
            place = search.order.index
            if (
                band is not None
                and place(key.response) - place(key.predecessor or key.response) > band
            ):
                continue
            resolved = {
                Formula((term,)).resolve(key.response, key.predecessor).terms[0]: str(term)
                for term in terms.get(key.response, ())
                if key.predecessor is not None or not term.uses_predecessor()
            }
            if new := {term: text for term, text in resolved.items() if term not in formula.terms}:
                candidates[key] = new
        if not candidates and not is_auto(self.candidates):
            raise ValueError(
                f"The candidate list is empty: candidates={self.candidates!r} has no term to add "
                "to the estimator's formulas."
            )
        return candidates

    def _fit_preliminary(self, data: FitArguments) -> dict[str, Any]:
        estimator = self._configured_estimator()
        return fit_selected(estimator, search_of(estimator, data).formulas, data, ())

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        estimator = self._configured_estimator()
        boosting, n_effects, search = (
            self._boosting(),
            self._n_effects(),
            search_of(estimator, data),
        )
        candidates = self._candidates(data, search)
        offered = [Formula(tuple(terms)) for terms in candidates.values()]
        if search.stage.given and has_seen_its_rows(data):
            data.notes.append(
                f"The {MEAN_PREFIX} columns were fitted to the rows that validate the selection, "
                "so its scores are too good, and it may choose the wrong effects. Let the selector "
                "fit the mean in each split: BoostingEffectSelector(MCDCovarianceRegressor("
                "mean=formula, mean_cv=5))."
            )
        observed = data.observations(search.stage, [*search.formulas.values(), *offered])
        observed = data.mean_source.warp(search.stage, observed, search.control)
        found = select(
            data.mean_source.for_selection(observed),
            search,
            self._splits(data),
            {key: list(terms) for key, terms in candidates.items()},
            boosting,
            n_effects,
        )
        attributes = fit_selected(estimator, found.formulas, data, previous)
        told = {*data.notes, *attributes["_model"].notes()}
        own = (note for note in found.path.notes if note not in told)
        data.notes += [f"{note} (This is in the rows that boosting trains on.)" for note in own]
        return attributes | {
            "best_estimator_": estimator,
            "path_": _effects_frame(found.path.picks, ["gain", "validation_loss"]),
            "best_n_steps_": found.best_n_steps,
            "ranking_": _effects_frame(found.ranking, ["gain"]),
            "n_effects_": found.n_effects,
            "cv_results_": found.cv_results,
            "_ranked_candidates": [candidates[key][term] for key, term, _ in found.ranking],
        }

    def get_support(self, indices: bool = False) -> Array:
        """Which columns of ``X`` the final model uses. A foreign mean uses them all.

        Parameters
        ----------
        indices : bool, default=False
            Return positions rather than a mask.

        Returns
        -------
        ndarray of shape (n_features,), or of shape (n_used,) with ``indices``
        """
        check_is_fitted(self)
        columns = Columns(pd.DataFrame(columns=list(self._layout.columns)))
        mask = np.full(len(columns.names), bool(self.mean_estimators_))
        mask[[columns.position(name) for name in self._model.columns() if name in columns]] = True
        return np.flatnonzero(mask) if indices else mask

    def transform(self, X: Any) -> Any:
        """Keep the columns that the final model uses.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            The covariates.

        Returns
        -------
        DataFrame or ndarray of shape (n, n_used)
        """
        frame = fitted_model(self).read(X).frame
        positions = [Columns(frame).position(name) for name in self.get_feature_names_out()]
        if not has_names(X):
            return frame.to_numpy()[:, positions]
        return X[:, positions] if hasattr(type(X), "get_columns") else frame.iloc[:, positions]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that ``transform`` keeps.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names for the input's columns.

        Returns
        -------
        ndarray of shape (n_used,)
        """
        support = self.get_support()
        return np.array(self._input_names(input_features), dtype=object)[support]

    def summary(self) -> Summary:
        """Describe the final model, and how it was chosen.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        summary = super().summary()
        summary.notes.insert(
            0,
            f"Boosting was best after {self.best_n_steps_} of {len(self.path_)} steps, and "
            f"{self.n_effects_} of its {len(self.ranking_)} effects are kept. Standard errors "
            "do not allow for this selection.",
        )
        if self.best_n_steps_ == len(self.path_) > 0:
            summary.notes.insert(
                1, "The best step was the last, so more could help: raise n_steps."
            )
        return summary


def ranked_candidates(selector: BoostingEffectSelector) -> list[str]:
    """For each line of ``ranking_``, its candidate before the responses' names were filled in."""
    return selector._ranked_candidates
