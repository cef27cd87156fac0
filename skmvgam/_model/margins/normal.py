"""The Gaussian location-scale margin, on which others build."""

from typing import Self

import numpy as np

from skmvgam._distributions.core.maps import Affine
from skmvgam._distributions.core.truncated import censored_moments
from skmvgam._model.margins.base import Fitter, Margin, Values
from skmvgam._model.parameters import Parameter, Role, declare, exp
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._utils.arrays import Array
from skmvgam._utils.schema import stored

LOCATION = declare("location", Role.LOCATION, argument="location")
SCALE = declare("scale", Role.SPREAD, exp, label="log scale", argument="scale")


def location_and_scale(values: Values, mean: Array) -> Affine:
    """Return the map ``mean + location + scale * z``, which is the last step of most margins.

    Parameters
    ----------
    values : dict of Parameter to ndarray
        Has ``LOCATION`` and ``SCALE``: each ``(n, 1)``, or ``(1, 1)`` for a constant.
    mean : ndarray of shape (n, 1)
        The first stage's mean.

    Returns
    -------
    map : IncreasingMap
        Takes standardised values ``z``, ``(n, n_points)``, to the response.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import LOCATION, SCALE, location_and_scale
    >>> values = {LOCATION: np.array([[1.0]]), SCALE: np.array([[2.0]])}
    >>> to_response = location_and_scale(values, mean=np.array([[10.0], [20.0]]))
    >>> to_response(np.array([[0.0, 1.0]]))
    array([[11., 13.],
           [21., 23.]])
    """
    shift = mean + values[LOCATION]
    return Affine(shift, values[SCALE])


def residual_moments(fitter: Fitter) -> dict[Parameter, float]:
    """Return starting values for the location and the log scale.

    They are those of a normal distribution that is fitted to the residuals ``y - mean``, with
    their weights and their censoring.

    Parameters
    ----------
    fitter : Fitter
        The training rows of one response.

    Returns
    -------
    starts : dict of Parameter to float
        The residuals' mean under ``LOCATION``, and then their log standard deviation under
        ``SCALE``, as `Fitter.fit` takes them.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> import numpy as np
    >>> from skmvgam.extend import LOCATION, SCALE, residual_moments
    >>> fitter = SimpleNamespace(  # stands in for the one that a margin is given
    ...     y=np.array([9.0, 13.0]),
    ...     mean=np.full(2, 10.0),
    ...     weights=np.ones(2),
    ...     sides=np.zeros(2),
    ...     floor=0.0,
    ... )
    >>> starts = residual_moments(fitter)
    >>> print(f"{starts[LOCATION]:.1f} {np.exp(starts[SCALE]):.1f}")
    1.0 2.0
    """
    residuals = fitter.y - fitter.mean
    (centre,), (spread,) = censored_moments(residuals, fitter.sides, fitter.weights)
    variance = spread**2 + fitter.floor
    log_scale = np.log(variance) / 2
    return {LOCATION: centre, SCALE: log_scale}


@stored("NormalMargin")
class NormalMargin(Margin):
    """A shift and a stretch, so that the forecast stays Gaussian."""

    name = "gaussian"
    parameters = (LOCATION, SCALE)

    def map(self, values: Values, mean: Array) -> Affine:
        return location_and_scale(values, mean)

    def fit(self, fitter: Fitter) -> Self:
        family = Gaussian(fitter.floor, power=1)
        residuals = fitter.y - fitter.mean
        starts = residual_moments(fitter)
        fitter.fit(family, residuals[None], starts)
        return self
