"""Learn how forecast errors persist, and link forecasts along time."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.scales import dependent_responses
from skmvgam._distributions.paths.censored import normals_along_time
from skmvgam._distributions.paths.estimate import estimate_persistence
from skmvgam._distributions.paths.linked import LinkedPaths
from skmvgam._distributions.paths.process import Persistence
from skmvgam._distributions.paths.roughness import features_of
from skmvgam._distributions.public.base import JointDistribution, law_of, with_law
from skmvgam._distributions.public.labels import outcomes_for
from skmvgam._distributions.public.paths import PathDistribution, as_rows, linked
from skmvgam._estimators.forecast_rows import (
    covariates_of,
    has_issues,
    issue_rows,
    known_leads,
    order_of_issues,
)
from skmvgam._estimators.joining import AlongLeads, fit_dependence, scores_of
from skmvgam._estimators.mean_argument import is_auto
from skmvgam._estimators.score_copula import ScoreCopula, are_independent
from skmvgam._input.names import listing
from skmvgam._input.time.grid import TimeGrid
from skmvgam._model.core.problem import Control
from skmvgam._solver.linalg import independent_columns
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads
from skmvgam._utils.schema import require, stored

# A weight that moves a response by less than this share of its standard deviation is rounding.
_ROUNDING = 1e-6
# ``autocorrelation_`` covers two cycles, and at least this many lags.
_MIN_REPORTED_LAGS = 24
# The leads that were fitted are those up to this quantile. A link warns if over a quarter of its
# rows have leads of more than this many times those.
_USUAL_LEADS = 0.99
_LEAD_MARGIN = 2


def _free_responses(dist: JointDistribution) -> list[str]:
    """Return the names, sorted, of linearly independent responses that determine all the others.

    Of a total and its parts, for example, the one whose name comes last is left out.
    """
    names = sorted(dist.names)
    first_row = dist[:1].select(names)
    pattern = law_of(first_row).dependence_pattern()
    is_free = independent_columns(pattern)
    return [names[j] for j in np.flatnonzero(is_free)]


def _as_sums(law: Law, free: list[int]) -> tuple[Law, Array]:
    """Return the law of the free responses, and the matrix that makes all the responses of them.

    The matrix has shape ``(d, len(free))``. It is an error if it does not reproduce the forecast.
    """
    n, d = law.shape
    if len(free) == d:
        return law, np.eye(d)

    # The weights are those of the regression of every response on the free ones.
    pattern = law.dependence_pattern()
    among_free = pattern[np.ix_(free, free)]
    free_with_all = pattern[free]
    matrix = np.linalg.solve(among_free, free_with_all).T
    scales = pattern.diagonal() ** 0.5
    contributions = np.abs(matrix) * scales[free]
    is_rounding = contributions < _ROUNDING * scales[:, None]
    matrix[is_rounding] = 0

    first_and_last = law.take(np.array([0, n - 1]))
    mean, std = first_and_last.centre_and_spread()
    no_shift = np.zeros(d)
    rebuilt = first_and_last.select(free).linear(matrix, no_shift)
    rebuilt_mean, rebuilt_std = rebuilt.centre_and_spread()
    mean_error = np.abs(rebuilt_mean - mean)
    std_error = np.abs(rebuilt_std - std)
    tolerance = _ROUNDING**0.5 * std + _ROUNDING**2 * np.abs(mean)
    if (mean_error + std_error > tolerance).any():
        raise dependent_responses()
    return law.select(free), matrix


@stored("TemporalCopula", estimator=True)
class TemporalCopula(BaseEstimator):
    """Learns how errors persist, and turns forecasts of single rows into paths.

    Each row's outcome is mapped to independent normal variables, which follow a periodic vector
    autoregression whose covariance at one time is exactly the identity. So linking leaves every
    row's forecast as it was. The lags, and how much persistence differs between responses,
    through the cycle, and with the forecast's own spread and ramps, are chosen from the data. So is
    a slow part, which decides the spread of totals over weeks.

    Forecasts that have an ``origin``, as those of a `Forecaster` or of
    `~skmvgam.distributions.from_quantiles` do, come in *issues*, which may overlap. It then learns
    how the errors of one issue go together from lead to lead.

    Parameters
    ----------
    period : str, Timedelta, int or None, default="1D"
        The cycle through which persistence may vary, on the local clock of the fitted times. One
        that is not 2 to 336 whole steps long has no effect, and gets a warning.
    dependence : str, dict or None, default="auto"
        A formula for the dependence between the responses, as in `GaussianCopulaMarginals`, which
        then replaces the forecast's own. It may use the columns of ``X``, the local calendar's
        ``tod``, ``doy`` and ``dow``, and with issues ``lead``, in steps. None keeps the forecast's
        own. ``"auto"`` is ``"1"``, a constant, for a forecast whose responses are independent, as
        one `~skmvgam.distributions.from_quantiles` is; and None for any other.

    Attributes
    ----------
    responses_ : list of str
        The responses' names.
    step_ : Timedelta
        The usual time between rows.
    n_lags_ : int
        The order of the autoregression.
    autocorrelation_ : Series
        At each lag in steps, the correlation of the normal variables, averaged over the responses
        and the cycle.

    Notes
    -----
    A row's normal variables are ``u_t = sum_l A_l(t) u_(t-l) + B(t) e_t``, where ``e_t`` is
    independent noise, and the matrices depend on the position of ``t`` in the cycle.

    References
    ----------
    Pinson, Madsen, Nielsen, Papaefthymiou and Klöckl (2009), "From probabilistic forecasts to
    statistical scenarios of short-term wind power production", Wind Energy 12(1), 51-62.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from scipy.signal import lfilter
    >>> from skmvgam import TemporalCopula
    >>> from skmvgam.distributions import GaussianDistribution
    >>> hours = pd.date_range("2024-01-01", periods=5000, freq="h")
    >>> dist = GaussianDistribution(np.zeros((5000, 1)), [[1.0]], index=hours)
    >>> y = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=5000))  # simulated
    >>> along_time = TemporalCopula().fit(dist, y)
    >>> round(float(along_time.autocorrelation_[1]), 1)
    0.8
    >>> along_time.link(dist[:24]).reduce("sum").std().round()  # independent hours would give 5
    array([[13.]])
    """

    responses_: list[str]
    _free: list[str]
    _grid: TimeGrid
    _persistence: Persistence
    #: As in `AlongLeads`; or None if the fitted rows were one stretch of time.
    _by_lead: bool | None
    #: In steps, if the fitted forecasts said what their leads were.
    _longest_lead: int | None
    _copula: ScoreCopula | None

    def _check_stored(self) -> None:
        """Check that the process has one variable for each free response, in each season."""
        free = set(self._free)
        n_free = len(free)
        n_seasons = self._persistence.n_seasons if self._by_lead else self._grid.seasons.count
        fisher = self._persistence.fisher
        shapes_agree = fisher.shape[1:3] == (n_seasons, n_free)
        are_distinct = len(self._free) == n_free
        are_responses = free <= set(self.responses_)
        require(shapes_agree and are_distinct and are_responses, "the responses differ")
        require(
            (self._by_lead is None) or self._longest_lead is not None, "the issues have no lead"
        )
        has_same_order = not self._copula or list(self._copula.dependence.order) == self._free
        require(has_same_order, "the responses differ")

    def __init__(self, period: Any = "1D", *, dependence: Any = "auto") -> None:
        self.period = period
        self.dependence = dependence

    @property
    def step_(self) -> pd.Timedelta:
        return self._grid.step.nominal

    @property
    def n_lags_(self) -> int:
        if not self._persistence.fisher.any():
            return 0
        return self._persistence.n_lags

    @property
    def autocorrelation_(self) -> pd.Series:
        n_lags = max(2 * self._grid.seasons.count, _MIN_REPORTED_LAGS)
        values = self._persistence.autocorrelation(n_lags)
        series = pd.Series(values, name="autocorrelation")
        return series.rename_axis("lag")

    def fit(self, dist: Any, y: Any, X: Any = None) -> Self:
        """Learn from forecasts and their outcomes, such as a backtest.

        Parameters
        ----------
        dist : JointDistribution
            ``n`` forecasts with a time index, in order and without repeats unless they come in
            issues. Gaps are allowed.
        y : DataFrame or array-like of shape (n, d)
            The outcomes. A row that has a NaN is treated as a gap.
        X : DataFrame of shape (n, n_features), default=None
            Covariates for ``dependence``. With a time index, its rows are found by their times.

        Returns
        -------
        self
        """
        given = as_rows(dist, "TemporalCopula.fit")
        order = order_of_issues(given)
        dist = given[order]
        is_issued = has_issues(dist)
        grid = TimeGrid.of(
            dist.index.unique().sort_values() if is_issued else dist.index, self.period
        )
        rows = issue_rows(dist, grid, is_issued)

        free = _free_responses(dist)
        columns = [dist.names.index(name) for name in free]
        outcomes = outcomes_for(given, y, allow_missing=True)[order][:, columns]
        copula = by_lead = None
        with blas_threads():
            law = law_of(dist).select(columns)
            dependence = self.dependence
            if is_auto(dependence):
                dependence = "1" if are_independent(law) else None
            if dependence is not None:
                covariates = covariates_of(
                    given, X, order, rows.leads if is_issued else None, grid.step.zone
                )
                copula = fit_dependence(
                    covariates,
                    *scores_of(law, outcomes),
                    tuple(free),
                    dependence,
                    Control(check_bases=False),
                )
                law = copula.joining(law, covariates, free)
            if is_issued:
                along = AlongLeads.fit(law, outcomes, rows, grid.seasons.count)
                persistence, by_lead = along.persistence, along.by_lead
            else:
                normals = normals_along_time(law, outcomes, rows.follows)
                features = features_of(law, rows.follows)
                persistence = estimate_persistence(
                    normals, features, rows.seasons, rows.follows, grid.seasons.count
                )
        for note in dict.fromkeys(
            note for fit in (copula.fits if copula else ()) for note in fit.notes
        ):
            warnings.warn(note, UserWarning, stacklevel=2)

        leads = known_leads(dist, grid)
        self.responses_ = list(dist.names)
        self._free = free
        self._grid = grid
        self._persistence = persistence
        self._by_lead = by_lead
        self._longest_lead = None if leads is None else int(np.quantile(leads, _USUAL_LEADS))
        self._copula = copula
        return self

    def link(self, dist: Any, X: Any = None) -> PathDistribution:
        """Join a forecast's rows into paths. Every row keeps the distribution that it had.

        Parameters
        ----------
        dist : JointDistribution
            Any number of forecasts of the fitted responses, with a time index, in order and without
            repeats. They are on the fitted time step, with gaps allowed. Issues may overlap, and
            are independent of one another: reduce them with ``by="origin"``.
        X : DataFrame of shape (n, n_features), default=None
            Covariates for ``dependence``. With a time index, its rows are found by their times.

        Returns
        -------
        PathDistribution
        """
        check_is_fitted(self)
        dist = as_rows(dist, "TemporalCopula.link")
        if set(dist.names) != set(self.responses_):
            raise ValueError(
                f"The forecast has the responses {listing(dist.names)}, but the copula was fitted "
                f"to {listing(self.responses_)}. Link first, and select or aggregate afterwards."
            )

        given, in_order = dist, order_of_issues(dist)
        dist = given[in_order]
        is_issued = self._by_lead is not None
        if not is_issued and dist.index.has_duplicates and has_issues(dist):
            raise ValueError(
                "The forecast has overlapping issues, but the copula was fitted to rows without "
                "origins. Fit it to forecasts that have them, or link one issue at a time."
            )
        rows = issue_rows(dist, self._grid, is_issued)
        self._warn_of_leads(known_leads(dist, self._grid))

        # The forecast may list its responses in another order than the process does.
        free = [j for j, name in enumerate(dist.names) if name in self._free]
        free_names = [dist.names[j] for j in free]
        order = np.array([self._free.index(name) for name in free_names])
        with blas_threads():
            law, matrix = _as_sums(law_of(dist), free)
            if self._copula is not None:
                leads = rows.leads if is_issued else None
                covariates = covariates_of(given, X, in_order, leads, self._grid.step.zone)
                law = self._copula.joining(law, covariates, free_names)
            if self._by_lead is None:
                features = None
                if self._persistence.effects.slopes.any():
                    features = features_of(law, rows.follows)[:, np.argsort(order)]
                along = self._persistence.along(np.diff(rows.leads), rows.seasons, features)
            else:
                along = AlongLeads(self._persistence, self._by_lead).along(law, rows, order)

        paths = LinkedPaths(law, order, *along, matrix)
        if self._copula is not None:
            dist = with_law(dist, paths.rows())
        return linked(paths, dist, self._grid.step)

    def _warn_of_leads(self, leads: Array | None) -> None:
        longest = self._longest_lead
        if leads is None or longest is None or np.quantile(leads, 0.75) <= _LEAD_MARGIN * longest:
            return
        message = (
            f"The forecast looks up to {leads.max()} steps ahead, but the copula was fitted to "
            f"leads of up to {longest}. Errors that are further ahead have more in common, so "
            "totals will be too narrow. Fit it to forecasts that were made as this one was."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
