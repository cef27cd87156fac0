"""Multivariate Student-t forecasts.

A standard t point and a standard normal point are mapped to one another by keeping the direction,
and taking the radius of the same rank. In ``d`` dimensions, half the squared radius of a normal
point is Gamma(d / 2). For a t point, ``r ** 2 / (df + r ** 2)`` is Beta(d / 2, df / 2). Each map
works from the nearer tail, whose probability does not round to one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self, TypeVar

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.elliptical import Elliptical
from skmvgam._distributions.core.gaussian import GAUSSIAN_DF, GaussianLaw
from skmvgam._distributions.core.scales import Scale
from skmvgam._solver.families.student import log_generator, log_rising
from skmvgam._utils.arrays import TINY, Array

_Other = TypeVar("_Other", bound=Law)

# When there are many points, their radii are mapped by a table of this size.
_TABLE_SIZE = 4096
# The table spans all radii but those in tails of this probability.
_RAREST = 1e-30
# It starts at no less than this log of the squared radius.
_LEAST_LOG = -20.0
# From this many degrees of freedom on, SciPy's hyp2f1 loses accuracy.
_LARGE_DF = 60
# The gamma variable that replaces it is so concentrated that this many nodes are exact to rounding.
_LAGUERRE_NODES = 8


def _gamma_rule(shape: float) -> tuple[Array, Array]:
    """Return the Gauss-Laguerre nodes and weights for an expectation over a gamma variable."""
    # Golub and Welsch: the nodes are the eigenvalues of the polynomials' Jacobi matrix.
    degrees = np.arange(_LAGUERRE_NODES)
    positive = degrees[1:]
    diagonal = 2 * degrees + shape
    subdiagonal = np.sqrt(positive * (positive + shape - 1))
    jacobi = np.diag(diagonal) + np.diag(subdiagonal, k=-1)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors[0] ** 2


def _absolute_moment(squared_shift: Array, p: float, df: float) -> Array:
    """Return ``E|m + T| ** p`` for a standard t variable ``T``, given ``m ** 2``.

    It is ``E|T| ** p * 2F1(-p / 2, (df - p) / 2; 1 / 2; -m ** 2 / df)``.
    """
    half_p = p / 2
    shape = (df - p) / 2
    log_gamma = special.gammaln((p + 1) / 2)
    log_numerator = half_p * np.log(df) + log_gamma
    log_central = log_numerator - log_rising(shape, half_p)
    central = np.exp(log_central) / np.sqrt(np.pi)
    if df < _LARGE_DF:
        argument = -squared_shift / df
        return central * special.hyp2f1(-half_p, shape, 0.5, argument)

    # 2F1 is a mixture of 1F1 over a gamma variable of this shape.
    nodes, weights = _gamma_rule(shape)
    mixture = 0
    for node, weight in zip(nodes, weights, strict=True):
        argument = -squared_shift * node / df
        term = special.hyp1f1(-half_p, 0.5, argument)
        mixture = mixture + weight * term
    return central * mixture


def _stretch(squared_radius: Array, df: Array | float, d: int) -> Array:
    """Return the factor that takes a normal point of this radius to the t point of its rank."""
    half_d = d / 2
    half_df = df / 2
    gamma = squared_radius / 2
    inside = special.gammainc(half_d, gamma)
    outside = special.gammaincc(half_d, gamma)
    outside = np.maximum(outside, TINY)

    # The beta variable B of that rank, and 1 - B. The t point's squared radius is df B / (1 - B).
    lower_level = np.minimum(inside, 0.5)
    beta = special.betaincinv(half_d, half_df, lower_level)
    complement = special.betaincinv(half_df, half_d, outside)
    complement = np.maximum(complement, TINY)
    from_inside = beta / (1 - beta)
    from_outside = (1 - complement) / complement
    odds = np.where(inside < 0.5, from_inside, from_outside)
    return np.sqrt(df * odds / squared_radius)


@lru_cache(maxsize=64)
def _log_stretch_table(df: float, d: int) -> CubicSpline:
    """Return a spline from the log of the squared radius to the log of `_stretch`.

    It is right to nine digits, and far quicker.
    """
    half_d = d / 2
    least = 2 * special.gammaincinv(half_d, _RAREST)
    greatest = 2 * special.gammainccinv(half_d, _RAREST)
    start = max(np.log(least), _LEAST_LOG)
    stop = np.log(greatest)
    logs = np.linspace(start, stop, _TABLE_SIZE)
    factors = _stretch(np.exp(logs), df, d)
    return CubicSpline(logs, np.log(factors))


@dataclass(frozen=True, eq=False)
class StudentLaw(Elliptical):
    """Multivariate t distributions, whose covariance is ``scale * df / (df - 2)``."""

    df: Array  # (n, 1)
    has_free_tails = True

    @classmethod
    def of(cls, location: Array, scale: Scale, df: Any) -> Self:
        """Make the law from a ``df`` that is one number, or one for each row."""
        df = np.array(df, dtype=float)
        by_row = np.broadcast_to(df, len(location))
        return cls(location, scale, by_row[:, None])

    def take(self, rows: slice | Array) -> Self:
        taken = super().take(rows)
        return replace(taken, df=self.df[rows])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        location, scale = cls._stacked(parts)
        df = np.concatenate([part.df for part in parts])
        return cls(location, scale, df)

    @classmethod
    def adopt(cls, other: _Other) -> _Other | Self:
        if not isinstance(other, GaussianLaw):
            return other
        return cls.of(other.location, other.scale, GAUSSIAN_DF)

    @property
    def latent_df(self) -> float:
        return float(self.row_df.min())

    def with_tail_df(self, df: float) -> Self:
        return self.of(self.location, self.scale, df)

    @property
    def row_df(self) -> Array:
        return np.minimum(self.df, GAUSSIAN_DF)

    def _standard_to_normals(self, points: Array) -> Array:
        """Give each t point, ``(n, d, size)``, the normal radius of the same rank."""
        df = self.row_df[:, :, None]
        half_df = df / 2
        half_d = self.n_responses / 2
        squared_radius = (points**2).sum(axis=1, keepdims=True)
        squared_radius = np.maximum(squared_radius, TINY)

        total = df + squared_radius
        beta = squared_radius / total
        complement = df / total
        inside = special.betainc(half_d, half_df, beta)
        outside = special.betainc(half_df, half_d, complement)
        outside = np.maximum(outside, TINY)

        from_inside = special.gammaincinv(half_d, inside)
        from_outside = special.gammainccinv(half_d, outside)
        gamma = np.where(inside < 0.5, from_inside, from_outside)
        factors = np.sqrt(2 * gamma / squared_radius)
        return points * factors

    def _standard_from_normals(self, normals: Array) -> Array:
        """Give each normal point, ``(n, d, size)``, the t radius of the same rank."""
        n, d = self.shape
        size = normals.shape[2]
        squared_radius = np.einsum("ndm,ndm->nm", normals, normals)
        squared_radius = np.maximum(squared_radius, TINY)
        squared_radius = np.broadcast_to(squared_radius, (n, size))

        # Each value of df needs its own table, which pays only if there are many points.
        row_df = self.row_df
        distinct = np.unique(row_df)
        n_knots = len(distinct) * _TABLE_SIZE
        if n * size < 2 * n_knots:
            factors = _stretch(squared_radius, row_df, d)
            return normals * factors[:, None]

        factors = np.empty((n, size))
        logs = np.log(squared_radius)
        for df in distinct:
            rows = row_df[:, 0] == df
            table = _log_stretch_table(float(df), d)
            greatest_log = table.x[-1]
            in_range = np.clip(logs[rows], _LEAST_LOG, greatest_log)
            factors[rows] = np.exp(table(in_range))
        return normals * factors[:, None]

    def _standard_variance(self) -> Array:
        df = self.row_df
        return df / (df - 2)

    def _standard_quantile(self, levels: Array) -> Array:
        df = self.row_df[:, 0]
        distinct, codes = np.unique(df, return_inverse=True)
        quantiles = special.stdtrit(distinct[:, None], levels)
        return quantiles[:, codes]

    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array:
        moments = np.empty(squared_shift.shape)
        for df in np.unique(self.row_df):
            rows = self.row_df[:, 0] == df
            moments[rows] = _absolute_moment(squared_shift[rows], p, df)
        return moments

    def _log_generator(self, distance: Array, dimension: int) -> Array:
        return log_generator(distance, dimension, self.row_df)

    def marginal_cdf(self, y: Array) -> Array:
        z = self.standardised(y)
        return special.stdtr(self.row_df, z)

    def normal_scores(self, y: Array) -> Array:
        """Return the scores, ``(n, d)``, from the log probability of the nearer tail."""
        df = self.row_df
        z = self.standardised(y)
        size = np.abs(z)
        tail = special.stdtr(df, -size)

        # Where that underflows, the density times Mills' ratio stands in for it. Far out, the
        # ratio is (df + z^2) / (df |z|).
        far = np.maximum(size, 1)
        log_density = self._log_generator(far**2, dimension=1)
        mills_ratio = (df + far**2) / (df * far)
        log_far_tail = log_density + np.log(mills_ratio)

        log_tail = np.log(np.maximum(tail, TINY))
        log_tail = np.where(tail > TINY, log_tail, log_far_tail)
        return -np.sign(z) * special.ndtri_exp(log_tail)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        # A t point is a normal one times sqrt(df / chi-squared).
        n, d = self.shape
        df = self.row_df[:, :, None]
        chi_squared = rng.chisquare(df, (n, 1, size))
        stretch = np.sqrt(df / chi_squared)
        standard = rng.standard_normal((n, d, size)) * stretch
        return self.colour(standard)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        # Each given value adds a degree of freedom, and outlying values widen the scale.
        regressed, distance = self._regress(given, values, rest)
        df = self.df + len(given)
        inflation = (self.df + distance[:, None]) / df
        scale = regressed.scale.times(np.sqrt(inflation))
        return replace(regressed, scale=scale, df=df)

    def crps(self, y: Array) -> Array:
        """Return the CRPS, ``(n, d)``, in closed form.

        For a standard t with the cdf ``F`` and the density ``f``, it is
        ``z (2 F - 1) + 2 (f (df + z^2) - sqrt(df) B(1/2, df - 1/2) / B(1/2, df/2)^2) / (df - 1)``.
        """
        df = self.row_df
        log_numerator = special.betaln(0.5, df - 0.5)
        log_denominator = 2 * special.betaln(0.5, df / 2)
        beta_ratio = np.exp(log_numerator - log_denominator)
        constant = np.sqrt(df) * beta_ratio

        z = self.standardised(y)
        log_density = self._log_generator(z**2, dimension=1)
        density = np.exp(log_density)
        weighted_density = density * (df + z**2)
        density_term = 2 * (weighted_density - constant) / (df - 1)
        cdf = special.stdtr(df, z)
        cdf_term = z * (2 * cdf - 1)
        return self._positive_spread() * (cdf_term + density_term)
