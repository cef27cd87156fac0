"""What every kind of forecast computes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtr

from skmvgam._distributions.core.matrices import diagonals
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
    """A batch of ``n`` joint distributions of ``d`` responses, on plain arrays.

    A law does the mathematics of a forecast. It has no names or row labels, which
    ``JointDistribution`` adds, and it does not check its arguments. It is immutable: methods such
    as ``affine`` and ``take`` return a new law.

    Notes
    -----
    Outcomes ``y`` have the shape ``(n, d)``. Points and draws have the shape ``(n, d, size)``. In
    an argument, a first axis of length one stands for every row.

    A wrapper seldom needs a subclass, since it can adjust the law that it is given. A new kind of
    forecast must provide:

    - its rows: ``shape``, ``take`` and ``concatenate``;
    - its moments: ``mean``, ``std`` and ``cov``;
    - its densities: ``logpdf`` and ``marginal_logpdf``, which may raise ``NoDensityError``;
    - its margins: ``marginal_cdf``, ``normal_scores`` and ``quantile``;
    - its simulation: ``draw``, ``to_normals``, ``from_normals`` and ``normal_root``;
    - the laws that derive from it: ``affine``, ``linear`` and ``condition``.

    It may override ``crps`` and ``difference_moments``, which are otherwise estimated from draws.
    If it has point masses, it overrides ``has_point_masses`` and ``score_range``.

    Examples
    --------
    >>> import numpy as np
    >>> from skmvgam.extend import Law, law_of
    >>> from skmvgam.distributions import GaussianDistribution
    >>> law = law_of(GaussianDistribution([[0.0, 1.0]], [[9.0, 0.0], [0.0, 16.0]]))
    >>> isinstance(law, Law), law.shape
    (True, (1, 2))
    >>> law.affine(shift=np.zeros((1, 2)), factors=np.full((1, 2), 2.0)).std()
    array([[6., 8.]])
    >>> total = law.linear(matrix=np.ones((1, 2)), shift=np.zeros(1))
    >>> total.mean(), total.std()
    (array([[1.]]), array([[5.]]))
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of responses, ``(n, d)``."""

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def n_responses(self) -> int:
        """The number of responses, ``d``."""
        return self.shape[1]

    @abstractmethod
    def take(self, rows: slice | Array) -> Self:
        """Return the law of some of the rows."""

    def blocks(self, width: int) -> Iterator[tuple[slice, Self]]:
        """Yield slices of rows and their laws, sized for work arrays of ``width`` numbers a row."""
        for rows in row_blocks(len(self), width):
            yield rows, self.take(rows)

    @classmethod
    @abstractmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Return one law that has the parts' rows, one after another."""

    @classmethod
    def adopt(cls, other: "Law") -> "Law":
        """Convert ``other`` to this class if it is a special case of it, or else return it."""
        return other

    @abstractmethod
    def mean(self) -> Array:
        """Return the means, ``(n, d)``. Any moment is NaN where it does not exist."""

    @abstractmethod
    def std(self) -> Array:
        """Return the standard deviations, ``(n, d)``."""

    @abstractmethod
    def cov(self) -> Array:
        """Return the covariance matrices, as a new array ``(n, d, d)``."""

    def n_moments(self) -> Array:
        """Count how many of its mean and its variance each response has in all rows, ``(d,)``."""
        return np.full(self.n_responses, 2)

    def dependence_pattern(self) -> Array:
        """Return a ``(d, d)`` matrix that is singular just if responses are sums of one another."""
        return np.eye(self.n_responses)

    def centre_and_spread(self) -> tuple[Array, Array]:
        """Return a centre and a spread for each response, both ``(n, d)``, which always exist.

        They are the mean and the standard deviation. Where the latter does not exist, they are the
        median, and half the distance between the quantiles at the normal scores -1 and 1.
        """
        centre = self.mean()
        spread = self.std()
        no_variance = np.isnan(spread)
        if no_variance.any():
            levels = ndtr(np.array([-1.0, 0.0, 1.0]))
            low, median, high = self.quantile(levels)
            centre = np.where(no_variance, median, centre)
            half_width = (high - low) / 2
            spread = np.where(no_variance, half_width, spread)
        return centre, spread

    def corr(self) -> Array:
        """Return the correlation matrices, ``(n, d, d)``."""
        matrices = self.cov()
        std = np.sqrt(diagonals(matrices))

        # A response that is certain to be on a bound is correlated with nothing.
        std[std == 0] = np.inf
        matrices /= std[:, :, None]
        matrices /= std[:, None, :]
        diagonals(matrices)[std == np.inf] = 1
        return matrices

    @abstractmethod
    def logpdf(self, y: Array) -> Array:
        """Return the joint log density, ``(n,)``."""

    @abstractmethod
    def marginal_logpdf(self, y: Array) -> Array:
        """Return each response's own log density, ``(n, d)``."""

    @abstractmethod
    def marginal_cdf(self, y: Array) -> Array:
        """Return each response's own distribution function, ``(n, d)``."""

    @abstractmethod
    def normal_scores(self, y: Array) -> Array:
        """Return the standard normal quantiles of the marginal cdf, ``(n, d)``.

        They are finite however far out ``y`` is. On a point mass, the score is a seeded draw from
        ``score_range``.
        """

    def score_range(self, y: Array) -> tuple[Array, Array]:
        """Return the least and greatest normal scores that give ``y``, both ``(n, d)``.

        They differ only on a point mass.
        """
        scores = self.normal_scores(y)
        return scores, scores

    @property
    def has_point_masses(self) -> bool:
        """Whether a single value of some response may have a positive probability."""
        return False

    def filled_with_median(self, y: Array) -> Array:
        """Return ``y`` with each NaN replaced by the median of its response."""
        missing = np.isnan(y)
        if not missing.any():
            return y
        (median,) = self.quantile(np.array([0.5]))
        return np.where(missing, median, y)

    @abstractmethod
    def quantile(self, levels: Array) -> Array:
        """Return the marginal quantiles, ``(len(levels), n, d)``."""

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return independent draws, ``(n, d, size)``."""

    def scenarios(self, size: int, rng: np.random.Generator) -> Array:
        """Return draws to estimate a score from. A law that is a finite sample gives all of it."""
        return self.draw(size, rng)

    @abstractmethod
    def normal_root(self) -> Array:
        """Return the slope of ``from_normals``, averaged over the law's bulk, ``(n, d, d)``."""

    def score_whitening(self) -> Array:
        """Return the matrices that take normal scores to the result of ``to_normals``.

        They are exact for a Gaussian copula, and an approximation otherwise.
        """
        root = self.normal_root()
        lengths = np.linalg.norm(root, axis=2, keepdims=True)
        return np.linalg.inv(root / lengths)

    @abstractmethod
    def to_normals(self, y: Array) -> Array:
        """Map outcomes to variables that are independent and standard normal under this law.

        Reordering the responses reorders the result, ``(n, d)``, and changes nothing else.
        """

    @abstractmethod
    def from_normals(self, normals: Array) -> Array:
        """Apply the inverse of ``to_normals`` to points, ``(n, d, size)``."""

    @abstractmethod
    def affine(self, shift: Array, factors: Array) -> Self:
        """Return the law of ``shift + factors * y``. Both are ``(n, d)``; factors are positive."""

    @abstractmethod
    def linear(self, matrix: Array, shift: Array) -> "Law":
        """Return the law of ``matrix @ y + shift``.

        One matrix ``(k, d)`` and one shift ``(k,)`` serve all rows.
        """

    def select(self, positions: Sequence[int] | Array) -> "Law":
        """Return the law of the responses at these positions."""
        identity = np.eye(self.n_responses)
        no_shift = np.zeros(len(positions))
        return self.linear(identity[positions], no_shift)

    @abstractmethod
    def condition(self, given: list[int], values: Array, rest: list[int]) -> "Law":
        """Return the law of the responses ``rest``, where those ``given`` have these values.

        Both lists hold positions, and ``values`` is ``(n, len(given))``.
        """

    def crps(self, y: Array) -> Array | None:
        """Return the marginal CRPS, ``(n, d)``, or None if it has to be estimated from samples."""
        return None

    def difference_moments(self, p: float) -> Array | None:
        """Return ``E|y_j - y_k| ** p`` for ``j < k``, ``(n, pairs)``.

        The result is None if it has to be estimated from samples.
        """
        return None

    def score_observed(self, y: Array, score: Callable[[Array, "Law"], Array]) -> Array:
        """Score each row by the law of its observed responses, and return ``(n,)``.

        ``score(y, law)`` is called once for each pattern of missing values. A row in which nothing
        is observed gets NaN.
        """
        observed = np.isfinite(y)
        if observed.all():
            return score(y, self)

        scores = np.full(len(y), np.nan)
        patterns, codes = np.unique(observed, axis=0, return_inverse=True)
        for code, pattern in enumerate(patterns):
            if not pattern.any():
                continue
            rows = np.flatnonzero(codes.ravel() == code)
            responses = np.flatnonzero(pattern)
            marginal = self.take(rows).select(responses)
            outcomes = y[np.ix_(rows, pattern)]
            scores[rows] = score(outcomes, marginal)
        return scores

    def observed_logpdf(self, y: Array) -> Array:
        """Return the joint log density of the responses that are not NaN, ``(n,)``."""
        return self.score_observed(y, lambda observed, marginal: marginal.logpdf(observed))


class Correlated(Law):
    """A law whose margins and latent correlation can each be changed without the other."""

    #: Whether `with_tail_df` changes anything.
    has_free_tails: ClassVar[bool] = False

    @property
    @abstractmethod
    def latent_df(self) -> float:
        """The degrees of freedom of the latent variables, which are huge for Gaussian ones."""

    @property
    def tail_df(self) -> float:
        """The degrees of freedom of a t distribution that resembles the margins."""
        return self.latent_df

    def with_tail_df(self, df: float) -> Self:
        """Return this law with other degrees of freedom, if it has any to change."""
        return self

    @abstractmethod
    def standardised(self, y: Array) -> Array:
        """Return the latent variables, centred and each divided by its scale, ``(n, d)``."""

    @abstractmethod
    def at_scores(self, scores: Array) -> Array:
        """Return the outcomes ``(n, d)`` that have these normal scores."""

    @abstractmethod
    def correlation_root(self) -> Array:
        """Return square roots of the latent variables' correlation matrices, ``(n, d, d)``."""

    @abstractmethod
    def with_correlation(self, lower: Array) -> Self:
        """Return a law with the same margins, whose correlations have these triangular roots."""


def as_one_kind(laws: Sequence[Law]) -> list[Law]:
    """Convert each law to any other kind among them of which it is a special case."""
    for kind in {type(law) for law in laws}:
        laws = [kind.adopt(law) for law in laws]
    return list(laws)


def concatenated(laws: Sequence[Law]) -> Law:
    first, *_ = laws = as_one_kind(laws)
    return first.concatenate(laws)
