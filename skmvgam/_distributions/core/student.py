"""Multivariate Student-t forecasts."""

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
# Many points are mapped by a table of this size, which spans all but the rarest of them.
_TABLE_SIZE, _RAREST, _LEAST_LOG = 4096, 1e-30, -20.0


def _absolute_moment(squared_shift: Array, p: float, df: float) -> Array:
    """``E|m + T| ** p`` for a standard t, given ``m ** 2``."""
    log_central = (
        p / 2 * np.log(df) + special.gammaln((p + 1) / 2) - log_rising((df - p) / 2, p / 2)
    )
    central = np.exp(log_central) / np.sqrt(np.pi)
    if df < 60:
        return central * special.hyp2f1(-p / 2, (df - p) / 2, 0.5, -squared_shift / df)
    # hyp2f1 loses accuracy for large df. It is a mixture of 1F1 over a gamma variable, which is
    # then so concentrated that a few Gauss-Laguerre nodes integrate it to rounding.
    shape, order = (df - p) / 2, np.arange(8)
    jacobi = np.diag(2 * order + shape) + np.diag(np.sqrt(order[1:] * (order[1:] + shape - 1)), -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    terms = (special.hyp1f1(-p / 2, 0.5, -squared_shift * node / df) for node in nodes)
    return central * sum(w * term for w, term in zip(vectors[0] ** 2, terms, strict=True))


def _stretch(square: Array, df: Array | float, d: int) -> Array:
    """The factor that gives a normal point of this squared length the same rank under a t."""
    inside = special.gammainc(d / 2, square / 2)
    outside = np.maximum(special.gammaincc(d / 2, square / 2), TINY)
    near = special.betaincinv(d / 2, df / 2, np.minimum(inside, 0.5))
    far = np.maximum(special.betaincinv(df / 2, d / 2, outside), TINY)
    return np.sqrt(df * np.where(inside < 0.5, near / (1 - near), (1 - far) / far) / square)


@lru_cache(maxsize=64)
def _log_stretch(df: float, d: int) -> CubicSpline:
    """The same, by the log of the squared length, to nine digits. It is far quicker."""
    ends = 2 * special.gammaincinv(d / 2, _RAREST), 2 * special.gammainccinv(d / 2, _RAREST)
    logs = np.linspace(max(np.log(ends[0]), _LEAST_LOG), np.log(ends[1]), _TABLE_SIZE)
    return CubicSpline(logs, np.log(_stretch(np.exp(logs), df, d)))


@dataclass(frozen=True, eq=False)
class StudentLaw(Elliptical):
    """The covariance is ``scale * df / (df - 2)``."""

    df: Array  # (n, 1)
    has_free_tails = True

    @classmethod
    def of(cls, location: Array, scale: Scale, df: Any) -> Self:
        """``df`` is one number, or one for each row."""
        column = np.broadcast_to(np.array(df, dtype=float), len(location))[:, None]
        return cls(location, scale, column)

    def take(self, rows: slice | Array) -> Self:
        return replace(super().take(rows), df=self.df[rows])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*cls._stacked(parts), np.concatenate([part.df for part in parts]))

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

    # A point keeps its direction, and gets the radius of the same rank. Each map works from the
    # nearer tail, whose probability does not round to one.

    def _standard_to_normals(self, points: Array) -> Array:
        df, half_d = self.row_df[:, :, None], self.shape[1] / 2
        square = np.maximum((points**2).sum(axis=1, keepdims=True), TINY)
        inside = special.betainc(half_d, df / 2, square / (df + square))
        outside = np.maximum(special.betainc(df / 2, half_d, df / (df + square)), TINY)
        near, far = special.gammaincinv(half_d, inside), special.gammainccinv(half_d, outside)
        return points * np.sqrt(2 * np.where(inside < 0.5, near, far) / square)

    def _standard_from_normals(self, normals: Array) -> Array:
        square = np.maximum(np.einsum("ndm,ndm->nm", normals, normals), TINY)
        square, d = np.broadcast_to(square, (len(self), square.shape[1])), self.shape[1]
        distinct = np.unique(self.row_df)
        if square.size < 2 * len(distinct) * _TABLE_SIZE:
            return normals * _stretch(square, self.row_df, d)[:, None]
        factors, logs = np.empty(square.shape), np.log(square)
        for df in distinct:
            rows = self.row_df[:, 0] == df
            table = _log_stretch(float(df), d)
            factors[rows] = np.exp(table(np.clip(logs[rows], _LEAST_LOG, table.x[-1])))
        return normals * factors[:, None]

    def _standard_variance(self) -> Array:
        return self.row_df / (self.row_df - 2)

    def _standard_quantile(self, levels: Array) -> Array:
        distinct, codes = np.unique(self.row_df[:, 0], return_inverse=True)
        return special.stdtrit(distinct[:, None], levels)[:, codes]

    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array:
        moments = np.empty(squared_shift.shape)
        for df in np.unique(self.row_df):
            rows = self.row_df[:, 0] == df
            moments[rows] = _absolute_moment(squared_shift[rows], p, df)
        return moments

    def _log_generator(self, distance: Array, dimension: int) -> Array:
        return log_generator(distance, dimension, self.row_df)

    def marginal_cdf(self, y: Array) -> Array:
        return special.stdtr(self.row_df, self._standardise(y)[0])

    def normal_scores(self, y: Array) -> Array:
        z = self._standardise(y)[0]
        tail = special.stdtr(self.row_df, -np.abs(z))
        # Where the tail probability underflows, density over hazard rate stands in for it.
        far = np.maximum(np.abs(z), 1)
        mills = self._log_generator(far**2, 1) + np.log(
            (self.row_df + far**2) / (self.row_df * far)
        )
        log_tail = np.where(tail > TINY, np.log(np.maximum(tail, TINY)), mills)
        return -np.sign(z) * special.ndtri_exp(log_tail)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        df = self.row_df[:, :, None]
        mixing = np.sqrt(df / rng.chisquare(df, (len(self), 1, size)))
        return self.colour(rng.standard_normal((*self.shape, size)) * mixing)

    def condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        regressed, distance = self._regress(given, values, rest)
        df = self.df + len(given)
        scale = regressed.scale.times(np.sqrt((self.df + distance[:, None]) / df))
        return replace(regressed, scale=scale, df=df)

    def crps(self, y: Array) -> Array:
        (z, spread), df = self._standardise(y), self.row_df
        density = np.exp(self._log_generator(z**2, 1))
        betas = np.exp(special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2))
        tails = 2 * (density * (df + z**2) - np.sqrt(df) * betas) / (df - 1)
        return spread * (z * (2 * special.stdtr(df, z) - 1) + tails)
