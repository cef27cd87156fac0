"""Additive margins joined by a Gaussian copula."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from skmvgam._estimators.arguments import FitArguments
from skmvgam._estimators.mean_argument import read_mean
from skmvgam._estimators.transform_arguments import read_transforms
from skmvgam._estimators.two_stage import BaseTwoStageRegressor, variance_texts, without_auto
from skmvgam._input.parameters import check_between, check_choice
from skmvgam._model.core.fits import Fit, Formulas, Key
from skmvgam._model.core.margin_fit import fit_margins
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._model.covariance.censored_copula import fit_censored_copula
from skmvgam._model.covariance.dependence import CopulaDependence, GaussianDependence
from skmvgam._model.covariance.equations import equation_keys
from skmvgam._model.covariance.shrinkage import with_shrinkage
from skmvgam._model.margins.base import MARGINS, Margin
from skmvgam._model.margins.normal import SCALE
from skmvgam._model.mean.stage import MeanStage
from skmvgam._model.model import Model
from skmvgam._model.parameters import VARIANCE
from skmvgam._model.reporting.mean_errors import with_mean_errors
from skmvgam._selection.procedure import ModelSpecification
from skmvgam._terms.formula.syntax import Formula
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored


def copula_formulas(data: FitArguments, dependence: Any, band: int | None) -> dict[Key, Formula]:
    """Return the formulas of the normal scores' Cholesky model, for both T and D."""
    formulas = data.dependence(dependence, band, data.names)

    # A score's variance is one, so what its predecessors leave varies with their effect on it.
    # Each log variance therefore gets the terms of its equation's elements of T.
    for j in range(len(data.names)):
        *element_keys, variance_key = equation_keys(data.names, j)
        terms = []
        for key in element_keys:
            terms += [term for term in formulas[key].terms if term.kind != "offset"]
        formulas[variance_key] = Formula().plus(*terms)
    return formulas


def fit_copula(
    names: tuple[str, ...],
    scores: Residuals,
    sides: Array | None,
    formulas: Formulas,
    control: Control,
    previous: Sequence[Fit],
    shrinks: bool,
    times: Array | None = None,
) -> tuple[list[Fit], CopulaDependence]:
    """Fit the normal scores. That of an outcome on a bound, which ``sides`` flags, is censored."""
    if sides is not None and sides.any():
        return fit_censored_copula(
            names, scores, sides, formulas, control, previous, shrinks, times
        )
    scores = with_shrinkage(scores, times) if shrinks else scores
    return CopulaDependence.fit(names, scores, formulas, control, previous)


@stored("GaussianCopulaMarginals", estimator=True)
class GaussianCopulaMarginals(BaseTwoStageRegressor):
    """A distributional additive model for each response, joined by a Gaussian copula.

    The margins are fitted to the residuals of ``mean``. Their normal scores then get a Cholesky
    model, whose covariance is rescaled to a correlation matrix. Each margin's formula may also be
    a dict ``{response: formula}``.

    Parameters
    ----------
    mean : str, dict, regressor or None, default=None
        As in `MCDCovarianceRegressor`.
    marginal : {"gaussian", "shash", "shash-gpd", "johnson"}, default="shash"
        Gaussian location-scale; sinh-arcsinh; sinh-arcsinh with generalised Pareto tails; or
        Johnson's unbounded law, which suits errors with spikes.
    scale : str or dict, default="auto"
        The formula for the log scale.
    skew : str or dict, default="1"
        The formula for the sinh-arcsinh skewness. Positive values lengthen the upper tail.
    kurtosis : str or dict, default="1"
        The formula for the log of the sinh-arcsinh tail parameter. Negative is heavy-tailed.
    tail_scale : str or dict, default="1"
        The formula for the log scale of each Pareto tail. Its shape is a constant between 0.001
        and 0.49.
    tail_probability : float, default=0.05
        The probability in each Pareto tail.
    dependence : str or dict, default="1"
        ``"1"`` is a static copula. Any other formula, or ``{(response, predecessor): formula}``,
        makes the correlation matrix vary.
    dependence_band : int, default=None
        Apply ``dependence`` only to each response's nearest predecessors, this many.
    mean_cv : "auto", int, splitter or None, default="auto"
        As in `MCDCovarianceRegressor`.
    location : str or dict, default="1"
        The formula for the location of the residuals. With ``mean="0"`` it is the whole location,
        fitted together with the other parameters, as by mgcv's ``gaulss`` and ``shash``.
    bounds : (lower, upper), dict or None, default=None
        Limits for every response, or ``{response: (lower, upper)}``. Each is a number, None, or the
        name of a column, such as ``"capacity_{y}"``. An outcome on a bound is censored there, so
        the forecast has a point mass on it. An outcome outside is an error.
    warp : {None, "log", "sqrt", "asinh", "logit"} or dict, default=None
        As in `MCDCovarianceRegressor`. ``"logit"`` needs both bounds, which it widens by an
        estimated share of their range, so that they keep their point masses.
    shrinkage : {"auto", None}, default="auto"
        As in `MCDCovarianceRegressor`, for the copula.
    handle_unknown : {"error", "ignore"}, default="error"
        ``"ignore"`` gives a factor level that was not seen in training the average effect.
    missing : {"raise", "drop"}, default="raise"
        With ``"drop"``, each margin uses its own observed rows, and each equation of the copula
        those where it and its predecessors are observed.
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
    mean_estimators_ : list of regressors
        The fitted clones of an external ``mean``; otherwise empty.
    edf_ : ndarray of shape (d,)
        The effective degrees of freedom of all of each response's predictors.
    n_dropped_ : ndarray of shape (d,)
        How many rows each response's equation in the copula left out.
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
    If ``F_j`` is a margin's cdf and ``Phi`` the standard normal one, the scores
    ``z_j = Phi^-1(F_j(y_j))`` are jointly normal. A sinh-arcsinh margin has
    ``z = sinh(delta asinh((y - location) / (delta scale)) - skew)``, where ``delta`` is
    ``exp(kurtosis)``. A Johnson margin has no outer ``sinh``, and twice that ``delta``. The chance
    that a value in a Pareto tail is over ``x`` beyond the tail's start is ``(1 + shape x /
    tail_scale)^(-1 / shape)``.

    References
    ----------
    Jones and Pewsey (2009), "Sinh-arcsinh distributions", Biometrika 96(4), 761-780.

    Gioia, Fasiolo, Browell and Bellio (2025), "Additive covariance matrix models: modeling regional
    electricity net-demand in Great Britain", Journal of the American Statistical Association
    120(549), 107-119, doi:10.1080/01621459.2024.2412361.

    Examples
    --------
    >>> from skmvgam import GaussianCopulaMarginals
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> model = GaussianCopulaMarginals(
    ...     "dow + s(tod, k=20)", marginal="shash-gpd", scale="s(tod)", dependence="s(tod)"
    ... ).fit(data.X, data.y)
    >>> model.predict_dist(data.X[:48]).quantile(0.999).shape
    (48, 2)
    """

    def __init__(
        self,
        mean: Any = None,
        *,
        marginal: str = "shash",
        scale: Any = "auto",
        skew: Any = "1",
        kurtosis: Any = "1",
        tail_scale: Any = "1",
        tail_probability: float = 0.05,
        dependence: Any = "1",
        dependence_band: int | None = None,
        mean_cv: Any = "auto",
        location: Any = "1",
        bounds: Any = None,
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
        self.marginal = marginal
        self.scale = scale
        self.skew = skew
        self.kurtosis = kurtosis
        self.tail_scale = tail_scale
        self.tail_probability = tail_probability
        self.dependence = dependence
        self.dependence_band = dependence_band
        self.mean_cv = mean_cv
        self.location = location
        self.bounds = bounds
        self.warp = warp
        self.shrinkage = shrinkage
        self.handle_unknown = handle_unknown
        self.missing = missing
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _margin(self) -> Margin:
        check_choice("marginal", self.marginal, sorted(MARGINS))
        check_between("tail_probability", self.tail_probability, 0, 0.5)
        return MARGINS[self.marginal].from_arguments(self.get_params(deep=False))

    def _margin_formulas(self, margin: Margin, data: FitArguments) -> dict[Key, Formula]:
        """Return a formula for each parameter of each response's margin."""
        formulas: dict[Key, Formula] = {}
        for parameter in margin.parameters:
            if parameter.argument is None:
                formulas |= data.per_response("1", parameter.name, parameter)
            else:
                given = getattr(self, parameter.argument)
                formulas |= data.per_response(given, parameter.argument, parameter)
        return formulas

    def _mean_stage(self, data: FitArguments, scales: Formulas) -> MeanStage:
        """Return the first stage. A censored mean is fitted together with these ``scales``."""
        transforms = read_transforms(self.warp, self.bounds, data.names, data.columns)
        stage = read_mean(self.mean, self.mean_cv, data)
        return replace(stage, transforms=transforms, scales=scales)

    def _fit(self, data: FitArguments, previous: Sequence[Fit]) -> dict[str, Any]:
        """Fit the mean, then the margins, then the copula, and return the fitted attributes."""
        names = data.names
        margin = self._margin()
        margin_formulas = self._margin_formulas(margin, data)
        of_copula = copula_formulas(data, self.dependence, self.dependence_band)
        stage = self._mean_stage(data, scales=margin_formulas)
        control = self._control(data)
        observed, mean = self._first_stage(data, stage, margin_formulas | of_copula, previous)

        means = mean.out_of_sample_means(observed.y)
        warm_starts = previous or mean.warm_starts
        margins, margin_fits, scores = fit_margins(
            margin, observed, means, margin_formulas, control, warm_starts
        )

        copula_fits, dependence = fit_copula(
            names,
            scores,
            observed.sides,
            of_copula,
            control,
            previous,
            data.shrinks,
            observed.times,
        )

        fits = (*mean.fits, *margin_fits, *copula_fits)
        model = Model(names, fits, dependence, margins)
        if not data.mean_source.is_preliminary:
            model = with_mean_errors(model, observed, mean, control)
        return self._fitted_attributes(model, data, observed, mean)

    def _selection_start(self, data: FitArguments) -> ModelSpecification:
        """Return a Gaussian model with T held at zero, whose variances stand in for the scales."""
        scale = without_auto(self.scale)
        formulas = data.per_response(scale, "scale", VARIANCE)
        formulas |= data.dependence("0", band=None, order=data.names)
        scales = data.per_response(scale, "scale", SCALE)
        return ModelSpecification(
            stage=self._mean_stage(data, scales),
            order=data.names,
            formulas=formulas,
            dependence_type=GaussianDependence,
            control=self._control(data),
            band=0,
        )

    def _selected_parameters(self, formulas: Formulas) -> dict[str, Any]:
        return {"scale": variance_texts(formulas)}
