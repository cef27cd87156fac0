"""Multivariate Student-t forecasts."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import special

from skmvgam._arrays import Array
from skmvgam._families.student import log_generator
from skmvgam.distributions._base import JointDistribution
from skmvgam.distributions._elliptical import Elliptical, read_parameters
from skmvgam.distributions._gaussian import GaussianDistribution


def _absolute_moment(squared_shift: Array, p: float, df: float) -> Array:
    """``E|m + T| ** p`` for a standard t, given ``m ** 2``."""
    central = np.exp(
        p / 2 * np.log(df)
        + special.gammaln((p + 1) / 2)
        + special.gammaln((df - p) / 2)
        - special.gammaln(df / 2)
    ) / np.sqrt(np.pi)
    if df < 60:
        return central * special.hyp2f1(-p / 2, (df - p) / 2, 0.5, -squared_shift / df)
    # hyp2f1 loses accuracy for large df. It is a mixture of 1F1 over a gamma variable, which is
    # then so concentrated that a few Gauss-Laguerre nodes integrate it to rounding.
    shape, order = (df - p) / 2, np.arange(8)
    jacobi = np.diag(2 * order + shape) + np.diag(np.sqrt(order[1:] * (order[1:] + shape - 1)), -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    terms = (special.hyp1f1(-p / 2, 0.5, -squared_shift * node / df) for node in nodes)
    return central * sum(w * term for w, term in zip(vectors[0] ** 2, terms, strict=True))


class StudentTDistribution(Elliptical):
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

    _df: Array  # (n, 1)

    def __init__(
        self,
        mean: Any,
        scale: Any,
        *,
        df: Any,
        names: Sequence[Any] | None = None,
        index: Any = None,
    ) -> None:
        self._location, self._scale = read_parameters(mean, scale, "scale")
        if np.shape(df) not in ((), (len(self),)) or not np.all(
            np.isfinite(df) & np.greater(df, 2)
        ):
            raise ValueError(f"df must be one finite number above 2, or {len(self)} of them.")
        self._set_df(df)._label(names, index)

    def _set_df(self, df: Any) -> Self:
        self._df = np.broadcast_to(np.array(df, dtype=float), len(self))[:, None]
        return self

    @property
    def df(self) -> Array:
        """The degrees of freedom, of shape ``(n,)``."""
        return self._df[:, 0].copy()

    def _take(self, rows: slice | Array) -> Self:
        return super()._take(rows)._set_df(self._df[rows, 0])

    @classmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self:
        return super()._concatenate(parts)._set_df(np.concatenate([part.df for part in parts]))

    @classmethod
    def _adopt(cls, other: JointDistribution) -> JointDistribution:
        if not isinstance(other, GaussianDistribution):
            return other
        return cls._of(other._location, other._scale)._set_df(1e7)._label(other.names, other._index)

    def _standard_variance(self) -> Array:
        return self._df / (self._df - 2)

    def _standard_quantile(self, levels: Array) -> Array:
        distinct, codes = np.unique(self.df, return_inverse=True)
        return special.stdtrit(distinct[:, None], levels)[:, codes]

    def _standard_absolute_moment(self, squared_shift: Array, p: float) -> Array:
        moments = np.empty(squared_shift.shape)
        for df in np.unique(self._df):
            rows = self._df[:, 0] == df
            moments[rows] = _absolute_moment(squared_shift[rows], p, df)
        return moments

    def _log_generator(self, distance: Array, dimension: int) -> Array:
        return log_generator(distance, dimension, self._df)

    def _marginal_cdf(self, y: Array) -> Array:
        return special.stdtr(self._df, self._standardise(y)[0])

    def _normal_scores(self, y: Array) -> Array:
        z = self._standardise(y)[0]
        tail = special.stdtr(self._df, -np.abs(z))
        # Where the tail probability underflows, density over hazard rate stands in for it.
        far = np.maximum(np.abs(z), 1)
        mills = self._log_generator(far**2, 1) + np.log((self._df + far**2) / (self._df * far))
        log_tail = np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), mills)
        return -np.sign(z) * special.ndtri_exp(log_tail)

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        df = self._df[:, :, None]
        mixing = np.sqrt(df / rng.chisquare(df, (len(self), 1, size)))
        return self._colour(rng.standard_normal((*self._shape, size)) * mixing)

    def _condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        regressed, distance = self._regress(given, values, rest)
        df = self.df + len(given)
        scale = regressed._scale.times(np.sqrt((self.df + distance) / df)[:, None])
        return regressed._with(regressed._location, scale)._set_df(df)

    def _crps(self, y: Array) -> Array:
        (z, spread), df = self._standardise(y), self._df
        density = np.exp(self._log_generator(z**2, 1))
        betas = np.exp(special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2))
        tails = 2 * (density * (df + z**2) - np.sqrt(df) * betas) / (df - 1)
        return spread * (z * (2 * special.stdtr(df, z) - 1) + tails)
