"""Non-Gaussian margins joined by a Gaussian copula."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from skmvgam._arrays import Array
from skmvgam._families.base import LOG_2PI
from skmvgam.distributions._base import JointDistribution
from skmvgam.distributions._gaussian import GaussianDistribution
from skmvgam.distributions._margins import Margins
from skmvgam.distributions._sampled import SampledDistribution

# Gauss-Legendre panels over a standard normal variable. Pareto tails need the far ones.
_PANELS = np.array([1.3, 2.8, 4.5, 6.5, 9.0])
_FAR_PANELS = np.array([13.0, 20.0, 30.0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_HERMITE_TERMS = 40


class CopulaDistribution(JointDistribution):
    """Forecasts of `~skmvgam.GaussianCopulaMarginals`. See `JointDistribution` for the methods.

    Densities, cdfs, quantiles and conditionals are exact. Moments and the CRPS come from
    quadrature, and sums of responses are a `SampledDistribution`.

    Examples
    --------
    >>> from skmvgam import GaussianCopulaMarginals
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=20, n_regions=2, random_state=0)
    >>> model = GaussianCopulaMarginals("s(tod)", scale="1").fit(data.X, data.y)
    >>> model.predict_dist(data.X[:3]).quantile([0.1, 0.9]).shape
    (2, 3, 2)
    """

    _margins: Margins
    _latent: GaussianDistribution  # of the normal scores
    _standard: bool  # whether each score is standard normal, as it is before conditioning

    @classmethod
    def _of(cls, margins: Margins, latent: GaussianDistribution, standard: bool) -> Self:
        self = cls.__new__(cls)
        self._margins, self._latent, self._standard = margins, latent, standard
        return self

    @property
    def _shape(self) -> tuple[int, int]:
        return self._latent._shape

    def _take(self, rows: slice | Array) -> Self:
        return self._of(self._margins.take(rows), self._latent._take(rows), self._standard)

    @classmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self:
        margins = Margins.stack([part._margins for part in parts], [len(part) for part in parts])
        latent = GaussianDistribution._concatenate([part._latent for part in parts])
        return cls._of(margins, latent, all(part._standard for part in parts))

    @classmethod
    def _adopt(cls, other: JointDistribution) -> JointDistribution:
        if not isinstance(other, GaussianDistribution):
            return other
        std, ones = other.std(), np.ones((1, len(other.names), 1))
        margins = Margins.body(other._location[:, :, None], std[:, :, None], 0 * ones, ones)
        latent = GaussianDistribution._of(0 * std, other._scale.times(1 / std))
        return cls._of(margins, latent, standard=True)._label(other.names, other._index)

    def _score_moments(self) -> tuple[Array, Array]:
        """The normal scores' means and standard deviations, ``(n, d, 1)`` or ``(1, d, 1)``."""
        if self._standard:
            return np.zeros((1, self._shape[1], 1)), np.ones((1, self._shape[1], 1))
        return self._latent._location[:, :, None], self._latent._spread()[:, :, None]

    def _quadrature(
        self, kinks: Array | None = None
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """By block of rows: standard normal nodes, their weights, and the responses there.

        Panels end wherever the integrand has a kink: at the splices, and at ``kinks``, ``(n, d)``.
        """
        half = np.append(_PANELS, _FAR_PANELS) if self._margins.has_tails else _PANELS
        fixed = np.concatenate([-half, [0], half])
        for rows, block in self._blocks(self._shape[1] * len(fixed) * len(_NODES) * 8):
            centre, spread = block._score_moments()
            extra = [] if kinks is None else [kinks[rows, :, None]]
            if self._margins.has_tails:
                extra += [(s * block._margins.splice_score() - centre) / spread for s in (-1, 1)]
            shape = np.broadcast_shapes(centre.shape, *(edge.shape for edge in extra))[:2]
            edges = [np.broadcast_to(e, (*shape, e.shape[-1])) for e in (fixed, *extra)]
            ends = np.sort(np.clip(np.concatenate(edges, axis=2), -half[-1], half[-1]), axis=2)
            widths = np.diff(ends, axis=2)[..., None] / 2
            nodes = (ends[:, :, :-1, None] + widths * (1 + _NODES)).reshape(*shape, -1)
            weights = (widths * _WEIGHTS).reshape(*shape, -1) * np.exp(-(LOG_2PI + nodes**2) / 2)
            weights /= weights.sum(axis=2, keepdims=True)
            yield rows, nodes, weights, block._margins.from_normal(centre + spread * nodes)

    def mean(self) -> Array:
        """The means, of shape ``(n, d)``."""
        mean = np.empty(self._shape)
        for rows, _, weights, values in self._quadrature():
            mean[rows] = (weights * values).sum(axis=2)
        return mean

    def std(self) -> Array:
        """The standard deviations, of shape ``(n, d)``."""
        variance = np.empty(self._shape)
        for rows, _, weights, values in self._quadrature():
            values = values - (weights * values).sum(axis=2, keepdims=True)
            variance[rows] = (weights * values**2).sum(axis=2)
        return np.sqrt(variance)

    def cov(self) -> Array:
        """The covariance matrices, of shape ``(n, d, d)``."""
        # Mehler's formula: with each response expanded in Hermite polynomials of its score, the
        # covariance is a power series in the scores' correlation.
        n, d = self._shape
        cov = np.zeros((n, d, d))
        for rows, nodes, weights, values in self._quadrature():
            values = values - (weights * values).sum(axis=2, keepdims=True)
            hermite = [np.ones(nodes.shape), nodes]
            for m in range(1, _HERMITE_TERMS):
                hermite.append((nodes * hermite[m] - m**0.5 * hermite[m - 1]) / (m + 1) ** 0.5)
            terms = (np.stack(hermite[1:], axis=2) @ (weights * values)[..., None])[..., 0]
            correlation = self._latent._take(rows).corr()
            for term in terms.transpose(2, 0, 1)[::-1]:
                cov[rows] = (cov[rows] + term[:, :, None] * term[:, None, :]) * correlation
            np.einsum("njj->nj", cov[rows])[...] = (weights * values**2).sum(axis=2)
        return cov

    def _scores(self, y: Array) -> tuple[Array, Array]:
        z, log_slope = self._margins.to_normal(y[:, :, None])
        return z[:, :, 0], log_slope[:, :, 0]

    def _logpdf(self, y: Array) -> Array:
        z, log_slope = self._scores(y)
        return self._latent._logpdf(z) + log_slope.sum(axis=1)

    def _marginal_logpdf(self, y: Array) -> Array:
        z, log_slope = self._scores(y)
        return self._latent._marginal_logpdf(z) + log_slope

    def _normal_scores(self, y: Array) -> Array:
        centre, spread = self._score_moments()
        return (self._scores(y)[0] - centre[:, :, 0]) / spread[:, :, 0]

    def _marginal_cdf(self, y: Array) -> Array:
        return ndtr(self._normal_scores(y))

    def _quantile(self, levels: Array) -> Array:
        centre, spread = self._score_moments()
        quantiles = self._margins.from_normal(centre + spread * ndtri(levels))
        return np.broadcast_to(quantiles, (*self._shape, len(levels))).transpose(2, 0, 1).copy()

    def _colour(self, standard: Array) -> Array:
        """Map independent standard normal draws, ``(n, d, size)``, to this distribution."""
        return self._margins.from_normal(self._latent._colour(standard))

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._colour(rng.standard_normal((*self._shape, size)))

    def _linear(self, matrix: Array, shift: Array) -> JointDistribution:
        rows, columns = np.nonzero(matrix)
        if len(rows) > len(matrix) or len(set(columns)) < len(columns):
            return SampledDistribution._of(self, matrix, shift)
        margins = self._margins.select(columns).affine(matrix[rows, columns], shift)
        return self._of(margins, self._latent._linear(np.sign(matrix), 0 * shift), self._standard)

    def _condition(self, given: list[int], values: Array, rest: list[int]) -> Self:
        z = self._margins.select(given).to_normal(values[:, :, None])[0][:, :, 0]
        return self._of(self._margins.select(rest), self._latent._condition(given, z, rest), False)

    def _crps(self, y: Array) -> Array:
        crps = np.empty(self._shape)
        for rows, nodes, weights, values in self._quadrature(kinks=self._normal_scores(y)):
            error = values - y[rows, :, None]
            crps[rows] = 2 * (weights * error * ((error > 0) - ndtr(nodes))).sum(axis=2)
        return crps
