"""The public name of each kind of law, and the constructors that users call."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skmvgam._distributions.core.gaussian import GaussianLaw
from skmvgam._distributions.core.scales import Scale, TriangularScale
from skmvgam._distributions.core.student import StudentLaw
from skmvgam._distributions.public.base import JointDistribution, labelled
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._distributions.sums.sampled import SampledLaw
from skmvgam._distributions.transformed.censored import CensoredLaw
from skmvgam._distributions.transformed.coherent import CoherentLaw
from skmvgam._distributions.transformed.mapped import MappedLaw
from skmvgam._distributions.transformed.mixture import MixtureLaw
from skmvgam._input.columns import find_missing
from skmvgam._utils.arrays import Array

# The asymmetry allowed in a correlation, which admits matrices made in single precision.
_SYMMETRY_TOLERANCE = 1e-6


def _read_parameters(mean: Any, matrix: Any, what: str) -> tuple[Array, Scale]:
    """Check a user's means and matrices, and return them as a location ``(n, d)`` and a scale.

    ``what`` is the name of the matrices' argument, for messages.
    """
    location = np.array(mean, dtype=float)
    matrices = np.asarray(matrix, dtype=float)
    if location.ndim != 2:
        raise ValueError(f"mean must have shape (n, d); got {location.shape}.")
    n, d = location.shape
    valid_shapes = ((d, d), (n, d, d))
    if matrices.shape not in valid_shapes:
        raise ValueError(f"{what} must have shape {(d, d)} or {(n, d, d)}; got {matrices.shape}.")
    find_missing(location.ravel(), "mean", allow=False)
    find_missing(matrices.ravel(), what, allow=False)

    matrices = matrices.reshape(-1, d, d)
    try:
        scale = TriangularScale(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        raise ValueError(f"{what} must be positive definite.") from None

    spread = np.sqrt(scale.diagonal())
    asymmetry = abs(matrices - matrices.transpose(0, 2, 1))
    tolerance = _SYMMETRY_TOLERANCE * spread[:, None] * spread[..., None]
    if (asymmetry > tolerance).any():
        raise ValueError(f"{what} must be symmetric.")
    return location, scale


class GaussianDistribution(JointDistribution, laws=[GaussianLaw]):
    """``n`` multivariate Gaussian forecasts. The methods are those of `JointDistribution`.

    Parameters
    ----------
    mean : array-like of shape (n, d)
        The means.
    cov : array-like of shape (n, d, d) or (d, d)
        The covariance matrices.
    names : list of str, default=None
        The responses' names; by default ``y0, y1, ...``.
    index : array-like of shape (n,), default=None
        The rows' labels.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> GaussianDistribution([[0.0, 5.0]], [[1.0, 0.5], [0.5, 4.0]]).std()
    array([[1., 2.]])
    """

    def __init__(
        self, mean: Any, cov: Any, *, names: Sequence[Any] | None = None, index: Any = None
    ) -> None:
        location, scale = _read_parameters(mean, cov, "cov")
        law = GaussianLaw(location, scale)
        self._set_law(law, names, index)


class StudentTDistribution(JointDistribution, laws=[StudentLaw]):
    """``n`` multivariate Student-t forecasts. The methods are those of `JointDistribution`.

    Parameters
    ----------
    mean : array-like of shape (n, d)
        The means.
    scale : array-like of shape (n, d, d) or (d, d)
        The scale matrices. ``cov()`` is ``scale * df / (df - 2)``.
    df : float or array-like of shape (n,)
        The degrees of freedom, above 2.
    names : list of str, default=None
        The responses' names; by default ``y0, y1, ...``.
    index : array-like of shape (n,), default=None
        The rows' labels.

    Examples
    --------
    >>> from skmvgam.distributions import StudentTDistribution
    >>> StudentTDistribution([[0.0]], [[1.0]], df=4).cov()
    array([[[2.]]])
    """

    _law: StudentLaw

    def __init__(
        self,
        mean: Any,
        scale: Any,
        *,
        df: Any,
        names: Sequence[Any] | None = None,
        index: Any = None,
    ) -> None:
        """Check the parameters, and hold them as a law."""
        location, matrices = _read_parameters(mean, scale, "scale")
        n_rows = len(location)
        has_valid_shape = np.shape(df) in ((), (n_rows,))
        is_valid = has_valid_shape and np.all(np.isfinite(df) & np.greater(df, 2))
        if not is_valid:
            raise ValueError(f"df must be one finite number above 2, or {n_rows} of them.")
        law = StudentLaw.of(location, matrices, df)
        self._set_law(law, names, index)

    @property
    def df(self) -> Array:
        """The degrees of freedom, of shape ``(n,)``."""
        return self._law.df[:, 0].copy()


class CopulaDistribution(JointDistribution, laws=[MappedLaw, CensoredLaw, CoherentLaw]):
    """Margins of any shape, joined by a copula. See `JointDistribution` for the methods.

    It comes from `~skmvgam.GaussianCopulaMarginals`, or from any model with a warp. Densities,
    cdfs, quantiles and conditionals are exact. Moments and the CRPS come from quadrature, and sums
    of responses are a `SampledDistribution`.

    With bounds it has point masses. The joint probability of several outcomes on bounds, and a
    conditional given any, are seeded estimates. So are the quantiles of a series that a
    `~skmvgam.Forecaster` found to be a sum of others. The density is then that of those others.

    Examples
    --------
    >>> from skmvgam import GaussianCopulaMarginals
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> model = GaussianCopulaMarginals("s(tod)", scale="1").fit(data.X, data.y)
    >>> model.predict_dist(data.X[:3]).quantile([0.1, 0.9]).shape
    (2, 3, 2)
    """


class MixtureDistribution(JointDistribution, laws=[MixtureLaw]):
    """The mixture of the forecasts under an ensemble's members. See `JointDistribution`.

    Its moments, densities, cdfs, quantiles and conditionals are as exact as the members' own. The
    quantiles of a sum, and the CRPS, come from seeded draws.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmvgam import Forecaster
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=1, random_state=0)
    >>> weather = data.X[["temp_R01"]]
    >>> members = pd.concat({k: weather[-12:] + k for k in (-2, 0, 2)}, names=["member"])
    >>> model = Forecaster(12).fit(weather[:-12], data.y[:-12])
    >>> model.predict_dist(members, ensemble="member")
    <MixtureDistribution: 12 rows of R01>
    """


class SampledDistribution(JointDistribution, laws=[SampledLaw, EmpiricalLaw]):
    """A forecast that is known by samples. See `JointDistribution` for the methods.

    It is an aggregate of a `CopulaDistribution`, a function of paths, or your own scenarios. An
    aggregate's means and covariances follow from the parent's, and its quantiles and cdfs come from
    seeded quasi-random points, so a row's result does not depend on the other rows. Its tails
    beyond 0.01 are sampled by importance, down to a probability of 1e-9. A level that is too far
    out to be resolved is an error. Densities and conditionals raise `NoDensityError`.

    Examples
    --------
    >>> from skmvgam import GaussianCopulaMarginals
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> model = GaussianCopulaMarginals("s(tod)", scale="1").fit(data.X, data.y)
    >>> model.predict_dist(data.X[:3]).aggregate({"total": list(data.y)})
    <SampledDistribution: 3 rows of total>
    """

    @classmethod
    def from_samples(
        cls, samples: Any, names: Sequence[Any] | None = None, index: Any = None
    ) -> JointDistribution:
        """Make a forecast of your own scenarios, to score or plot beside the others.

        Scores use every scenario. With ``by=``, scenario ``i`` is one path through all the rows.

        Parameters
        ----------
        samples : array-like of shape (size, n, d)
            As ``sample`` returns them. Shape ``(size, n)`` is one response.
        names : list of str, default=None
            The responses' names; by default ``y0, y1, ...``.
        index : array-like of shape (n,), default=None
            The rows' labels.

        Returns
        -------
        SampledDistribution

        Examples
        --------
        >>> from skmvgam.distributions import SampledDistribution
        >>> SampledDistribution.from_samples([[[1.0]], [[2.0]], [[6.0]]], ["load"]).quantile(0.5)
        array([[2.]])
        """
        values = np.asarray(samples, dtype=float)
        if values.ndim == 2:
            values = values[:, :, None]
        if values.ndim != 3 or len(values) < 2 or not values.size:
            raise ValueError(
                f"samples must have shape (size, n, d), with size 2 or more; got {values.shape}."
            )
        find_missing(values.ravel(), "samples", allow=False)
        draws = values.transpose(1, 2, 0).copy()
        return labelled(EmpiricalLaw(draws), names, index)
