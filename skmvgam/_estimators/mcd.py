"""The additive covariance matrix model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

from skmvgam._distributions.public.arguments import read_names
from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.mean_argument import is_auto, read_mean
from skmvgam._estimators.transform_arguments import read_transforms
from skmvgam._estimators.two_stage import BaseTwoStageRegressor, variance_texts, without_auto
from skmvgam._input.names import listing
from skmvgam._input.parameters import check_choice
from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.problem import check_smooth_sizes
from skmvgam._model.core.residuals import lost_rows_notes, training_residuals
from skmvgam._model.covariance.dependence import Dependence, GaussianDependence, StudentDependence
from skmvgam._model.covariance.joint_fit import JointProblem
from skmvgam._model.covariance.shrinkage import overfitting_loss, with_shrinkage
from skmvgam._model.model import Model
from skmvgam._model.parameters import VARIANCE
from skmvgam._model.reporting.mean_errors import with_mean_errors
from skmvgam._selection.procedure import ModelSpecification
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.schema import OPTIONAL, stored

_FAMILIES: dict[str, type[Dependence]] = {"gaussian": GaussianDependence, "t": StudentDependence}
# In nats for each new row. Beyond it, a 90% joint region holds under about 85%.
_MOST_JOINT_LOSS = 0.25


@stored("MCDCovarianceRegressor", estimator=True)
class MCDCovarianceRegressor(BaseTwoStageRegressor):
    """A joint Gaussian or Student-t model whose covariance matrix varies with covariates.

    The inverse covariance is ``T' inv(D²) T``, its modified Cholesky decomposition. Row ``j`` of
    the unit lower triangular ``T`` holds minus the coefficients of a regression of response ``j``
    on its predecessors, and ``D²`` holds the variances that those regressions leave. Each
    ``log D²`` and each element of ``T`` is an additive model.

    Parameters
    ----------
    mean : str, dict, regressor or None, default=None
        A formula, ``{response: formula}``, or any scikit-learn regressor; a single-output one is
        cloned for each response. None takes the ``mean__<response>`` columns of ``X`` if they are
        there, and is ``"auto"`` otherwise.
    variance : str or dict, default="auto"
        The formula for ``log D²``, or ``{response: formula}``, with constants for the rest.
        Here and in ``dependence``, ``mean__{y}`` is the fitted mean.
    dependence : str or dict, default="1"
        The formula for the elements of ``T``, or ``{(response, predecessor): formula}``, with
        constants for the rest.
    dependence_band : int, default=None
        Apply ``dependence`` only to each response's nearest predecessors, this many. The other
        elements are free constants.
    family : {"gaussian", "t"}, default="gaussian"
        For ``"t"`` the decomposition is of the scale matrix, and the degrees of freedom are
        estimated. An additive mean then gives little weight to gross outliers.
    joint : bool, default=False
        Estimate an additive mean together with the covariance, rather than before it. That is
        maximum likelihood, without folds or shrinkage, so it refuses too few rows.
    mean_cv : "auto", int, splitter or None, default="auto"
        Fit the covariance to out-of-fold residuals, or with None to in-sample ones. ``"auto"`` is 5
        folds; or for an additive mean of under 40 rows, residuals that are enlarged to the size of
        new errors. An int gives folds by time: one stretch each, or several shorter ones if that
        would hold out a whole season or level.
        Rows that a splitter never tests are left out of the covariance fit.
    order : list of str, default=None
        The Cholesky order; by default that of ``y``. Results always come in the order of ``y``.
    warp : {None, "log", "sqrt", "asinh"} or dict, default=None
        Model this function of each response, or ``{response: warp}``. Formulas and an external
        mean act on its scale. Forecasts, scores and ``mean__`` columns are in the user's units.
    shrinkage : {"auto", None}, default="auto"
        ``"auto"`` shrinks the constant part of the dependence toward a mixture of simple
        structures, such as a few common factors or a chain, which held-out rows choose. It does
        nothing where rows are plentiful, and works with fewer rows than responses. None is the
        paper's maximum likelihood.
    handle_unknown : {"error", "ignore"}, default="error"
        ``"ignore"`` gives a factor level that was not seen in training the average effect.
    missing : {"raise", "drop"}, default="raise"
        With ``"drop"``, each mean uses its own observed rows, and each equation those where
        it and its predecessors are observed.
    max_iter : int, default=200
        The most Newton steps for one fit.
    warm_start : bool, default=False
        Start from the last fit's smoothing parameters and coefficients.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    responses_ : list of str
        The responses' names.
    df_ : float
        The degrees of freedom, for ``family="t"``.
    mean_estimators_ : list of regressors
        The fitted clones of an external ``mean``; otherwise empty.
    edf_ : ndarray of shape (d,)
        The effective degrees of freedom of each response's mean and equation together.
    n_dropped_ : ndarray of shape (d,)
        How many rows each response's equation left out.
    converged_ : bool
        Whether every fit converged.
    n_iter_ : int
        The most Newton steps that a fit took.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they are all text.

    Notes
    -----
    With ``r = y - mean`` and ``h_j = log D²_jj``, the errors ``e_j = r_j + sum_k T_jk r_k`` over
    ``k < j`` are uncorrelated. The Gaussian log density is
    ``-sum_j (log(2 pi) + h_j + exp(-h_j) e_j²) / 2``.

    References
    ----------
    Gioia, Fasiolo, Browell and Bellio (2025), "Additive covariance matrix models: modeling regional
    electricity net-demand in Great Britain", Journal of the American Statistical Association
    120(549), 107-119, doi:10.1080/01621459.2024.2412361.

    Pourahmadi (1999), "Joint mean-covariance models with applications to longitudinal data",
    Biometrika 86(3), 677-690.

    Examples
    --------
    >>> from skmvgam import MCDCovarianceRegressor
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=3, random_state=0)
    >>> model = MCDCovarianceRegressor(
    ...     "dow + s(tod, k=20) + s(wsp100_{y})",
    ...     variance="s(tod) + s(wsp100_{y}, k=5)",
    ...     dependence="s(tod)",
    ...     dependence_band=1,
    ... ).fit(data.X, data.y)
    >>> model.predict_dist(data.X[:48]).corr().shape
    (48, 3, 3)
    """

    df_: Annotated[float, OPTIONAL]

    def __init__(
        self,
        mean: Any = None,
        *,
        variance: Any = "auto",
        dependence: Any = "1",
        dependence_band: int | None = None,
        family: str = "gaussian",
        joint: bool = False,
        mean_cv: Any = "auto",
        order: Any = None,
        warp: Any = None,
        shrinkage: str | None = "auto",
        handle_unknown: str = "error",
        missing: str = "raise",
        max_iter: int = 200,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.mean = mean
        self.variance = variance
        self.dependence = dependence
        self.dependence_band = dependence_band
        self.family = family
        self.joint = joint
        self.mean_cv = mean_cv
        self.order = order
        self.warp = warp
        self.shrinkage = shrinkage
        self.handle_unknown = handle_unknown
        self.missing = missing
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _cholesky_order(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Return the responses' names in the order of the equations."""
        if self.order is None:
            return names
        positions = read_names(self.order, names)
        order = tuple(names[j] for j in positions)
        absent = [name for name in names if name not in order]
        if absent:
            raise ValueError(f"order must name every response, but leaves out {listing(absent)}.")
        return order

    def _shrinks(self) -> bool:
        return super()._shrinks() and not self.joint

    def _folds(self) -> Any:
        """Return ``mean_cv``. A joint fit has no first stage, so by default it has no folds."""
        inner = self._inner_estimator()
        has_own_folds = inner is not None and not is_auto(inner.get_params()["cv"])
        return None if self.joint and is_auto(self.mean_cv) and not has_own_folds else self.mean_cv

    def _specify(self, data: FitArguments, variance: Any, dependence: Any) -> ModelSpecification:
        """Check the parameters, and return the model to fit, with these formulas for D and T."""
        check_choice("family", self.family, _FAMILIES)
        check_choice("joint", self.joint, (False, True))
        dependence_type = _FAMILIES[self.family]

        order = self._cholesky_order(data.names)
        formulas = data.per_response(variance, "variance", VARIANCE)
        formulas |= data.dependence(dependence, self.dependence_band, order)

        stage = replace(
            read_mean(self.mean, self._folds(), data),
            resists_outliers=dependence_type.has_heavy_tails,
            transforms=read_transforms(
                self.warp, bounds=None, names=data.names, columns=data.columns
            ),
        )
        return ModelSpecification(
            stage=stage,
            order=order,
            formulas=formulas,
            dependence_type=dependence_type,
            control=self._control(data),
            band=self.dependence_band,
        )

    def _check_joint(self, spec: ModelSpecification, n_rows: float) -> None:
        """Refuse a model whose mean cannot be estimated together with its covariance."""
        stage = spec.stage
        if stage.regressor is not None or stage.given:
            raise ValueError(
                "joint=True needs an additive mean: give mean a formula, rather than a regressor "
                "or mean__ columns."
            )
        if stage.cv is not None:
            raise ValueError("joint=True has no first-stage residuals to cross-fit: unset mean_cv.")
        d = len(spec.order)
        if self.shrinkage is not None and overfitting_loss(d, n_rows) > _MOST_JOINT_LOSS:
            raise ValueError(
                f"joint=True cannot shrink the dependence, and {n_rows:.0f} rows are too few for "
                f"{d} responses without that. Unset joint, or to accept overconfident joint "
                "forecasts, set shrinkage=None."
            )
        check_smooth_sizes(stage.formulas | spec.formulas)

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        """Fit the mean, the equations, and with ``joint`` both again. Return the attributes."""
        spec = self._specify(data, self.variance, self.dependence)
        order = spec.order
        control = spec.control
        if self.joint:
            self._check_joint(spec, data.weights.sum())

        observed, mean = self._first_stage(data, spec.stage, spec.formulas, previous)
        residuals = training_residuals(observed, mean, order)
        data.notes += lost_rows_notes(residuals, spec.formulas, order)
        if data.shrinks:
            residuals = with_shrinkage(residuals, observed.times)

        warm_starts = () if self.joint else previous
        equation_fits, dependence = spec.dependence_type.fit(
            order, residuals, spec.formulas, control, warm_starts
        )

        if self.joint:
            # The joint fit takes the responses and their two-stage fits in Cholesky order.
            positions = [data.names.index(name) for name in order]
            # Under a tracker, the errors around the mean are those that tracking leaves.
            y = observed.y if mean.tracked is None else observed.y - mean.tracked + mean.in_sample
            y = y.T[positions]
            mean_fits = [mean.fits[j] for j in positions]
            problem = JointProblem(y, residuals, [*mean_fits, *equation_fits], control, previous)
            joint_fit, dependence = dependence.fit_jointly(problem)
            model = Model.of_residuals(data.names, (joint_fit,), dependence)
        else:
            fits = (*mean.fits, *equation_fits)
            model = Model.of_residuals(data.names, fits, dependence)
            if not data.mean_source.is_preliminary:
                model = with_mean_errors(model, observed, mean, control)
        return self._fitted_attributes(model, data, observed, mean)

    def _selection_start(self, data: FitArguments) -> ModelSpecification:
        variance = without_auto(self.variance)
        dependence = without_auto(self.dependence)
        return self._specify(data, variance, dependence)

    def _selected_parameters(self, formulas: Formulas) -> dict[str, Any]:
        """Return the formulas as arguments. Constant elements of T need not be named."""
        constant = Formula()
        dependence = {}
        for key, formula in formulas.items():
            if key.predecessor is not None and formula != constant:
                dependence[key.response, key.predecessor] = str(formula)
        return {
            "variance": variance_texts(formulas),
            "dependence": dependence or "1",
            "dependence_band": None,
        }
