"""The additive covariance matrix model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

from skmvgam._distributions.public.arguments import read_names
from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.mean_argument import read_mean
from skmvgam._estimators.transform_arguments import read_transforms
from skmvgam._estimators.two_stage import BaseTwoStageRegressor, explicit
from skmvgam._input.names import listing
from skmvgam._input.parameters import check_choice
from skmvgam._model.core.fits import Fit, Formulas
from skmvgam._model.core.problem import check_smooth_sizes
from skmvgam._model.core.residuals import lost_rows_notes, training_residuals
from skmvgam._model.covariance.dependence import Dependence, GaussianDependence, StudentDependence
from skmvgam._model.covariance.joint_fit import JointProblem
from skmvgam._model.model import Model
from skmvgam._model.parameters import VARIANCE
from skmvgam._model.reporting.mean_errors import with_mean_errors
from skmvgam._selection.procedure import Search
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.schema import OPTIONAL, stored

_FAMILIES: dict[str, type[Dependence]] = {"gaussian": GaussianDependence, "t": StudentDependence}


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
        Estimate an additive mean together with the covariance, rather than before it.
    mean_cv : "auto", int, splitter or None, default="auto"
        Fit the covariance to out-of-fold residuals, or with None to in-sample ones. ``"auto"`` is 5
        for a foreign regressor and None for an additive mean. An int gives folds by time: one
        stretch each, or several shorter ones if that would hold out a whole season or level.
        Rows that a splitter never tests are left out of the covariance fit.
    order : list of str, default=None
        The Cholesky order; by default that of ``y``. Results always come in the order of ``y``.
    warp : {None, "log", "asinh"} or dict, default=None
        Model this function of each response, or ``{response: warp}``. Formulas and a foreign mean
        act on its scale. Forecasts, scores and ``mean__`` columns are in the user's units.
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
        The fitted clones of a foreign ``mean``; otherwise empty.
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
        self.handle_unknown = handle_unknown
        self.missing = missing
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _read(self, data: FitArguments, variance: Any, dependence: Any) -> Search:
        check_choice("family", self.family, _FAMILIES)
        check_choice("joint", self.joint, (False, True))
        order = data.names
        if self.order is not None:
            order = tuple(data.names[j] for j in read_names(self.order, data.names))
            if absent := [name for name in data.names if name not in order]:
                raise ValueError(
                    f"order must name every response, but leaves out {listing(absent)}."
                )
        formulas = data.per_response(variance, "variance", VARIANCE)
        formulas |= data.dependence(dependence, self.dependence_band, order)
        kind, stage = _FAMILIES[self.family], read_mean(self.mean, self.mean_cv, data)
        stage = replace(
            stage,
            resists_outliers=kind.has_heavy_tails,
            transforms=read_transforms(self.warp, None, data),
        )
        return Search(stage, order, formulas, kind, self._control(), self.dependence_band)

    def _check_joint(self, search: Search) -> None:
        if search.stage.regressor is not None or search.stage.given:
            raise ValueError(
                "joint=True needs an additive mean: give mean a formula, rather than a regressor "
                "or mean__ columns."
            )
        if search.stage.cv is not None:
            raise ValueError("joint=True has no first-stage residuals to cross-fit: unset mean_cv.")
        check_smooth_sizes(search.stage.formulas | search.formulas)

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        plan = self._read(data, self.variance, self.dependence)
        if self.joint:
            self._check_joint(plan)
        observed, mean = self._first_stage(data, plan.stage, plan.formulas, previous)
        residuals = training_residuals(observed, mean, plan.order)
        data.notes += lost_rows_notes(residuals, plan.formulas, plan.order)
        fits, dependence = plan.kind.fit(
            plan.order, residuals, plan.formulas, plan.control, () if self.joint else previous
        )
        if self.joint:
            positions = [data.names.index(name) for name in plan.order]
            y, two_stage = observed.y.T[positions], [*(mean.fits[j] for j in positions), *fits]
            problem = JointProblem(y, residuals, two_stage, plan.control, previous)
            joint, dependence = dependence.fit_jointly(problem)
            fits = [joint]
        else:
            fits = [*mean.fits, *fits]
        model = Model.of_residuals(data.names, tuple(fits), dependence)
        if not self.joint:
            model = with_mean_errors(model, observed, mean, plan.control)
        return self._finished(model, data, observed, mean)

    def _search(self, data: FitArguments) -> Search:
        return self._read(data, explicit(self.variance), explicit(self.dependence))

    def _selected_parameters(self, formulas: Formulas) -> dict[str, Any]:
        return {
            "variance": {k.response: str(f) for k, f in formulas.items() if k.predecessor is None},
            "dependence": {
                (key.response, key.predecessor): str(formula)
                for key, formula in formulas.items()
                if key.predecessor is not None and formula != Formula()
            }
            or "1",
            "dependence_band": None,
        }
