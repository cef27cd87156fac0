"""Learn how forecast errors persist, and link forecasts along time."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.scales import dependent_responses
from skmvgam._distributions.paths.censored import impute_along_time
from skmvgam._distributions.paths.estimate import estimate_persistence
from skmvgam._distributions.paths.linked import LinkedPaths
from skmvgam._distributions.paths.process import Persistence
from skmvgam._distributions.paths.roughness import features_of
from skmvgam._distributions.public.base import JointDistribution, law_of
from skmvgam._distributions.public.labels import outcomes_for
from skmvgam._distributions.public.paths import PathDistribution, as_rows, linked
from skmvgam._input.names import listing
from skmvgam._input.time.cycle import TimeGrid
from skmvgam._solver.linalg import independent_columns
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import blas_threads
from skmvgam._utils.schema import require, stored

_ROUNDING = 1e-6  # of a standard deviation
_FARTHEST = 8.0  # a normal score beyond this says no more


def _free_responses(dist: JointDistribution) -> list[str]:
    """Those that the others do not determine, as a total's parts do. They are sorted by name."""
    names = sorted(dist.names)
    kept = independent_columns(law_of(dist[:1].select(names)).mixing())
    return [name for name, is_kept in zip(names, kept, strict=True) if is_kept]


def _as_sums(law: Law, free: list[int]) -> tuple[Law, Array]:
    """The law of the free responses, and the matrix that makes all the responses of them."""
    if len(free) == law.shape[1]:
        return law, np.eye(len(free))
    ends = law.take(np.array([0, len(law) - 1]))
    mixing, (mean, std) = law.mixing(), ends.outline()
    matrix, units = (
        np.linalg.solve(mixing[np.ix_(free, free)], mixing[free]).T,
        mixing.diagonal() ** 0.5,
    )
    matrix[np.abs(matrix) * units[free] < _ROUNDING * units[:, None]] = 0
    made_mean, made_std = ends.select(free).linear(matrix, np.zeros(len(matrix))).outline()
    if (
        np.abs(made_mean - mean) + np.abs(made_std - std)
        > _ROUNDING**0.5 * std + _ROUNDING**2 * np.abs(mean)
    ).any():
        raise dependent_responses()
    return law.select(free), matrix


@stored("TemporalCopula", estimator=True)
class TemporalCopula(BaseEstimator):
    """Learns how errors persist, and turns forecasts of single rows into paths.

    Each row's outcome is mapped to independent normal variables, which follow a periodic vector
    autoregression whose covariance at one time is exactly the identity. So linking leaves every
    row's forecast as it was. The lags, and how much persistence differs between responses,
    through the cycle, and with the forecast's own spread and ramps, are chosen from the data.

    Parameters
    ----------
    period : str, Timedelta, int or None, default="1D"
        The cycle through which persistence may vary, on the local clock of the fitted times. One
        that is not 2 to 336 whole steps long has no effect.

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

    def _check_stored(self) -> None:
        shape = self._grid.n_slots, len(set(self._free))
        fits = self._persistence.fisher.shape[1:3] == shape and len(self._free) == shape[1]
        require(fits and set(self._free) <= set(self.responses_), "the responses differ")

    def __init__(self, period: Any = "1D") -> None:
        self.period = period

    @property
    def step_(self) -> pd.Timedelta:
        return pd.Timedelta(self._grid.step, "us")

    @property
    def n_lags_(self) -> int:
        return len(self._persistence.fisher) * bool(self._persistence.fisher.any())

    @property
    def autocorrelation_(self) -> pd.Series:
        values = self._persistence.autocorrelation(max(2 * self._grid.n_slots, 24))
        return pd.Series(values, name="autocorrelation").rename_axis("lag")

    def fit(self, dist: Any, y: Any) -> Self:
        """Learn from forecasts and their outcomes, such as a backtest.

        Parameters
        ----------
        dist : JointDistribution
            ``n`` forecasts with a time index, in order and without repeats. Gaps are allowed.
        y : DataFrame or array-like of shape (n, d)
            The outcomes. A row that has a NaN is treated as a gap.

        Returns
        -------
        self
        """
        dist = as_rows(dist, "TemporalCopula.fit")
        grid = TimeGrid.of(dist.index, self.period)
        steps, slots = grid.read(dist.index)
        outcomes, free = outcomes_for(dist, y, allow_missing=True), _free_responses(dist)
        positions = [dist.names.index(name) for name in free]
        outcomes, normals = outcomes[:, positions], np.full((len(dist), len(free)), np.nan)
        follows = np.append(False, steps == 1)
        with blas_threads():
            law = law_of(dist).select(positions)
            if len(rows := np.flatnonzero(~np.isnan(outcomes).any(axis=1))):
                adjacent = follows[rows] & np.append(False, np.diff(rows) == 1)
                normals[rows] = impute_along_time(law.take(rows), outcomes[rows], adjacent)
            normals, features = np.clip(normals, -_FARTHEST, _FARTHEST), features_of(law, follows)
            persistence = estimate_persistence(normals, features, slots, follows, grid.n_slots)
        self.responses_, self._free = list(dist.names), free
        self._grid, self._persistence = grid, persistence
        return self

    def link(self, dist: Any) -> PathDistribution:
        """Join a forecast's rows into paths. Every row keeps the distribution that it had.

        Parameters
        ----------
        dist : JointDistribution
            Any number of forecasts of the fitted responses, with a time index, in order and without
            repeats. They are on the fitted time step, with gaps allowed.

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
        free = [j for j, name in enumerate(dist.names) if name in self._free]
        order = np.array([self._free.index(dist.names[j]) for j in free])
        (steps, slots), features = self._grid.read(dist.index), None
        with blas_threads():
            law, matrix = _as_sums(law_of(dist), free)
            if self._persistence.effects.slopes.any():
                features = features_of(law, np.append(False, steps == 1))[:, np.argsort(order)]
            timeline, places = self._persistence.along(steps, slots, features)
        return linked(LinkedPaths(law, order, timeline, places, matrix), dist)
