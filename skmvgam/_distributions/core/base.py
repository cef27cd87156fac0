"""What every kind of forecast computes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtr

from skmvgam._utils.arrays import Array, row_blocks


class NoDensityError(ValueError):
    """A forecast was asked for a density that does not exist, or has no closed form.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution, NoDensityError
    >>> dist = GaussianDistribution([[0.0]], [[1.0]]).aggregate([[1], [2]])
    >>> try:
    ...     dist.logpdf([[0.0, 0.0]])
    ... except NoDensityError as error:
    ...     print(error)
    The joint density does not exist...
    """


class NoMomentError(ValueError):
    """A tail is too heavy for a mean or a variance."""


class UnresolvedLevelError(ValueError):
    """A quantile is too far out for the points that a forecast has."""


class Law(ABC):
    """``n`` joint distributions of ``d`` responses. Outcomes ``y`` are ``(n, d)``.

    Points and draws are ``(n, d, size)``. In an argument, a first axis of length one stands for
    every row.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """``(n, d)``."""

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def take(self, rows: slice | Array) -> Self:
        """Some of the rows."""

    def blocks(self, width: int) -> Iterator[tuple[slice, Self]]:
        """Pieces that are small enough for work arrays of ``width`` numbers a row."""
        for rows in row_blocks(len(self), width):
            yield rows, self.take(rows)

    @classmethod
    @abstractmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The parts' rows, one after another."""

    @classmethod
    def adopt(cls, other: "Law") -> "Law":
        """``other`` as a law of this kind, if it is a special case of it."""
        return other

    @abstractmethod
    def mean(self) -> Array:
        """``(n, d)``. Like the other moments, it is NaN where it does not exist."""

    @abstractmethod
    def std(self) -> Array:
        """``(n, d)``."""

    @abstractmethod
    def cov(self) -> Array:
        """``(n, d, d)``."""

    def mixing(self) -> Array:
        """A ``(d, d)`` matrix that is singular just where responses are sums of one another."""
        return np.eye(self.shape[1])

    def outline(self) -> tuple[Array, Array]:
        """The means and standard deviations, or where there are none, the quantiles' like."""
        mean, std = self.mean(), self.std()
        if (lacking := np.isnan(std)).any():
            low, median, high = self.quantile(ndtr(np.array([-1.0, 0.0, 1.0])))
            mean, std = np.where(lacking, median, mean), np.where(lacking, (high - low) / 2, std)
        return mean, std

    def corr(self) -> Array:
        """``(n, d, d)``."""
        cov = self.cov()
        std = np.sqrt(np.einsum("njj->nj", cov))
        std[std == 0] = np.inf  # what is certain to be on a bound is correlated with nothing
        cov /= std[:, :, None]
        cov /= std[:, None, :]
        np.einsum("njj->nj", cov)[std == np.inf] = 1
        return cov

    @abstractmethod
    def logpdf(self, y: Array) -> Array:
        """The joint log density, ``(n,)``."""

    @abstractmethod
    def marginal_logpdf(self, y: Array) -> Array:
        """Each response's own log density."""

    @abstractmethod
    def marginal_cdf(self, y: Array) -> Array:
        """Each response's own distribution function."""

    @abstractmethod
    def normal_scores(self, y: Array) -> Array:
        """The standard normal quantile of the marginal cdf, finite however far out ``y`` is.

        On a point mass it is a seeded draw from `score_range`.
        """

    def score_range(self, y: Array) -> tuple[Array, Array]:
        """The least and greatest normal scores that give ``y``. They differ on a point mass."""
        scores = self.normal_scores(y)
        return scores, scores

    @property
    def has_point_masses(self) -> bool:
        """Whether it may have any."""
        return False

    def usual(self, y: Array) -> Array:
        """``y``, with the median where it is NaN."""
        missing = np.isnan(y)
        return np.where(missing, self.quantile(np.array([0.5]))[0], y) if missing.any() else y

    @abstractmethod
    def quantile(self, levels: Array) -> Array:
        """Marginal quantiles, ``(len(levels), n, d)``."""

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws."""

    def scenarios(self, size: int, rng: np.random.Generator) -> Array:
        """Draws to estimate a score from. A law that is a finite sample gives all of it."""
        return self.draw(size, rng)

    @abstractmethod
    def normal_root(self) -> Array:
        """The slope of `from_normals`, averaged over the bulk of the law: ``(n, d, d)``."""

    def score_whitening(self) -> Array:
        """The matrices that take normal scores to `to_normals`; exactly, for a Gaussian copula."""
        root = self.normal_root()
        return np.linalg.inv(root / np.linalg.norm(root, axis=2, keepdims=True))

    @abstractmethod
    def to_normals(self, y: Array) -> Array:
        """Map outcomes to variables that are independent and standard normal under this law.

        Reordering the responses reorders the result, and changes nothing else.
        """

    @abstractmethod
    def from_normals(self, normals: Array) -> Array:
        """The inverse of `to_normals`, for points."""

    @abstractmethod
    def affine(self, shift: Array, factors: Array) -> Self:
        """The law of ``shift + factors * y``. Both are ``(n, d)``, and ``factors`` is positive."""

    @abstractmethod
    def linear(self, matrix: Array, shift: Array) -> "Law":
        """The law of ``matrix @ y + shift``, with one matrix ``(k, d)`` for all rows."""

    def select(self, positions: Sequence[int] | Array) -> "Law":
        """The law of some of the responses."""
        return self.linear(np.eye(self.shape[1])[positions], np.zeros(len(positions)))

    @abstractmethod
    def condition(self, given: list[int], values: Array, rest: list[int]) -> "Law":
        """The law of the responses ``rest``, where those ``given`` have these values."""

    def crps(self, y: Array) -> Array | None:
        """Marginal CRPS, or None if it has to be estimated from samples."""
        return None

    def difference_moments(self, p: float) -> Array | None:
        """``E|y_j - y_k| ** p`` for ``j < k``, or None if it has to be estimated from samples."""
        return None

    def score_observed(self, y: Array, score: Callable[[Array, "Law"], Array]) -> Array:
        """Score each row by the law of its observed responses; NaN if there are none."""
        observed = np.isfinite(y)
        if observed.all():
            return score(y, self)
        scores = np.full(len(y), np.nan)
        patterns, codes = np.unique(observed, axis=0, return_inverse=True)
        for code, pattern in enumerate(patterns):
            if pattern.any():
                rows = np.flatnonzero(codes.ravel() == code)
                marginal = self.take(rows).select(np.flatnonzero(pattern))
                scores[rows] = score(y[np.ix_(rows, pattern)], marginal)
        return scores

    def observed_logpdf(self, y: Array) -> Array:
        """The joint log density of the responses that are not NaN."""
        return self.score_observed(y, lambda observed, marginal: marginal.logpdf(observed))


class Correlated(Law):
    """A law whose margins, and the correlation of whose latent variables, can be changed apart."""

    #: Whether `with_tail_df` changes anything.
    has_free_tails: ClassVar[bool] = False

    @property
    @abstractmethod
    def latent_df(self) -> float:
        """The degrees of freedom of the latent variables, which are huge for Gaussian ones."""

    @property
    def tail_df(self) -> float:
        """Those of a t that is like the margins."""
        return self.latent_df

    def with_tail_df(self, df: float) -> Self:
        return self

    @abstractmethod
    def standardised(self, y: Array) -> Array:
        """The latent variables, each over its scale."""

    @abstractmethod
    def at_scores(self, scores: Array) -> Array:
        """The outcomes ``(n, d)`` that have these normal scores."""

    @abstractmethod
    def correlation_root(self) -> Array:
        """Square roots of their correlation matrices, ``(n, d, d)``."""

    @abstractmethod
    def with_correlation(self, lower: Array) -> Self:
        """The same margins, under correlations with these triangular roots."""
