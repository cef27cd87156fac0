"""Automatic choice of the effects in a covariance model."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.base import BaseAdditiveRegressor, fitted_model
from skmvgam._estimators.mcd import MCDCovarianceRegressor
from skmvgam._estimators.mean_argument import given_means_are_in_sample
from skmvgam._estimators.selector_arguments import read_candidates, read_cv, read_n_effects
from skmvgam._estimators.two_stage import BaseTwoStageRegressor, fit_selected, selection_start
from skmvgam._input.frames import Columns, has_names
from skmvgam._input.parameters import check_between, check_choice, check_integer, is_integer
from skmvgam._model.core.fits import Fit
from skmvgam._model.reporting.summary import Summary
from skmvgam._selection.equation_path import BoostingSettings, Candidates
from skmvgam._selection.procedure import ModelSpecification, Selection, select
from skmvgam._selection.ranking import PathStep, RankedEffect
from skmvgam._terms.formula.automatic import MEAN_PREFIX
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import OPTIONAL, require, stored

# The columns that name an effect, in both `path_` and `ranking_`.
_EFFECT_COLUMNS = ["response", "predecessor", "effect"]
# The numeric columns of `path_`.
_PATH_VALUES = ["gain", "validation_loss"]
# The numeric columns of `ranking_`.
_RANKING_VALUES = ["gain"]
# The options that the selector hands on to its estimator, unless they have these default values.
_SHARED_DEFAULTS = {"handle_unknown": "error", "missing": "raise", "n_jobs": None, "verbose": 0}


def _effects_frame(effects: Sequence[PathStep | RankedEffect], values: list[str]) -> pd.DataFrame:
    """Return one row for each effect, with its names and then its numbers, called ``values``."""
    rows = []
    for key, term, *numbers in effects:
        rows.append((key.response, key.predecessor, str(term), *numbers))
    frame = pd.DataFrame(rows, columns=[*_EFFECT_COLUMNS, *values])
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
        """Require the stored results of the selection to agree with one another."""
        super()._check_stored()
        best_responses = getattr(self.best_estimator_, "responses_", None)
        require(best_responses == self.responses_, "best_estimator_ is not fitted")
        require(list(self.path_) == _EFFECT_COLUMNS + _PATH_VALUES, "path_ lacks a column")
        require(list(self.ranking_) == _EFFECT_COLUMNS + _RANKING_VALUES, "ranking_ lacks a column")
        require(0 <= self.best_n_steps_ <= len(self.path_), "best_n_steps_ is off the path")

        n_ranked = len(self._ranked_candidates)
        require(0 <= self.n_effects_ <= n_ranked == len(self.ranking_), "the ranking is not whole")

        results = self.cv_results_
        if results:
            needed = {"n_effects", "mean_test_score", "std_test_score", "split0_test_score"}
            shapes = {values.shape for values in results.values()}
            require(needed <= set(results) and len(shapes) == 1, "cv_results_ is not whole")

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

    def _inner_estimator(self) -> BaseAdditiveRegressor | None:
        return self.estimator if isinstance(self.estimator, BaseAdditiveRegressor) else None

    def _shrinks(self) -> bool:
        return self._configured_estimator()._shrinks()

    def _configured_estimator(self) -> BaseTwoStageRegressor:
        """Return a clone of the estimator, with the options that were set on the selector."""
        estimator = MCDCovarianceRegressor() if self.estimator is None else self.estimator
        if not isinstance(estimator, BaseTwoStageRegressor):
            raise TypeError(
                "estimator must be an MCDCovarianceRegressor or a GaussianCopulaMarginals; got "
                f"{estimator!r}. A regressor for the mean goes in MCDCovarianceRegressor(mean=...)."
            )

        options = {}
        for name, default in _SHARED_DEFAULTS.items():
            value = getattr(self, name)
            if value != default:
                options[name] = value
        return clone(estimator).set_params(**options)

    def _boosting_settings(self) -> BoostingSettings:
        """Check the parameters of boosting, and return those that shape its path."""
        check_choice("elements", self.elements, ("all", "diagonal"))
        check_choice("step", self.step, ("scaled", "gradient"))
        check_integer("n_steps", self.n_steps, 1)
        check_between("learning_rate", self.learning_rate, 0, 1, closed=True)
        check_between("edf", self.edf, 0, np.inf)
        scaled = self.step == "scaled"
        return BoostingSettings(self.n_steps, self.learning_rate, scaled, self.edf)

    def _fit_preliminary(self, data: FitArguments) -> dict[str, Any]:
        """Fit the model that selection would start from, and return its attributes."""
        estimator = self._configured_estimator()
        start = selection_start(estimator, data)
        return fit_selected(estimator, start.formulas, data, previous=())

    def _select(
        self,
        data: FitArguments,
        start: ModelSpecification,
        candidates: Candidates,
        settings: BoostingSettings,
        n_effects: int | list[int] | None,
    ) -> Selection:
        """Read the columns that the candidates need and the splits, and run the selection."""
        if start.stage.given and given_means_are_in_sample(data):
            data.notes.append(
                f"The {MEAN_PREFIX} columns were fitted to the rows that validate the selection, "
                "so its scores are too good, and it may choose the wrong effects. Let the selector "
                "fit the mean in each split: BoostingEffectSelector(MCDCovarianceRegressor("
                "mean=formula))."
            )

        formulas = list(start.formulas.values())
        formulas += [Formula(tuple(terms)) for terms in candidates.values()]
        observed = data.observations(start.stage, formulas)
        observed = data.mean_source.warp(start.stage, observed, start.control)
        observed = data.mean_source.for_selection(observed)
        splits = read_cv(self.cv, data, chooses_n_effects=not is_integer(self.n_effects))
        return select(observed, start, splits, candidates, settings, n_effects)

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        """Select the effects, fit the chosen model to all rows, and return the attributes."""
        estimator = self._configured_estimator()
        settings = self._boosting_settings()
        n_effects = read_n_effects(self.n_effects)
        start = selection_start(estimator, data)
        diagonal_only = self.elements == "diagonal"
        texts = read_candidates(self.candidates, data, start, diagonal_only)
        candidates = {key: list(terms) for key, terms in texts.items()}

        selection = self._select(data, start, candidates, settings, n_effects)
        attributes = fit_selected(estimator, selection.formulas, data, previous)

        already_noted = {*data.notes, *attributes["_model"].notes()}
        for note in selection.path.notes:
            if note not in already_noted:
                data.notes.append(f"{note} (This is in the rows that boosting trains on.)")

        ranking = selection.ranking
        return attributes | {
            "best_estimator_": estimator,
            "path_": _effects_frame(selection.path.steps, _PATH_VALUES),
            "best_n_steps_": selection.best_n_steps,
            "ranking_": _effects_frame(ranking, _RANKING_VALUES),
            "n_effects_": selection.n_effects,
            "cv_results_": selection.cv_results,
            "_ranked_candidates": [texts[effect.key][effect.term] for effect in ranking],
        }

    def get_support(self, indices: bool = False) -> Array:
        """Which columns of ``X`` the final model uses. An external mean uses them all.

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
        has_external_mean = bool(self.mean_estimators_)
        mask = np.full(len(columns.names), has_external_mean)
        for name in self._model.columns():
            if name in columns:
                mask[columns.position(name)] = True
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
        columns = Columns(frame)
        positions = [columns.position(name) for name in self.get_feature_names_out()]
        if not has_names(X):
            return frame.to_numpy()[:, positions]

        is_polars = hasattr(type(X), "get_columns")
        if is_polars:
            return X[:, positions]
        return frame.iloc[:, positions]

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
        names = self._input_names(input_features)
        return np.array(names, dtype=object)[support]

    def summary(self) -> Summary:
        """Describe the final model, and how it was chosen.

        Returns
        -------
        skmvgam.inspection.Summary
        """
        summary = super().summary()
        n_steps = len(self.path_)
        outcome = (
            f"Boosting was best after {self.best_n_steps_} of {n_steps} steps, and "
            f"{self.n_effects_} of its {len(self.ranking_)} effects are kept. Standard errors "
            "do not allow for this selection."
        )
        summary.notes.insert(0, outcome)
        if n_steps > 0 and self.best_n_steps_ == n_steps:
            advice = "The best step was the last, so more could help: raise n_steps."
            summary.notes.insert(1, advice)
        return summary


def ranked_candidates(selector: BoostingEffectSelector) -> list[str]:
    """Return the candidate of each line of ``ranking_``, before names were filled in."""
    return selector._ranked_candidates
