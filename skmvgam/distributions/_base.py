"""What every forecast can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._arrays import Array, row_blocks
from skmvgam._input.frames import check_same_rows, check_unique_names, index_of
from skmvgam._input.parameters import check_between, check_integer, random_generator
from skmvgam._input.responses import read_outcomes
from skmvgam.distributions._arguments import (
    read_aggregation,
    read_names,
    read_observed,
    read_probabilities,
)


class NoDensityError(ValueError):
    """A forecast was asked for a density that does not exist, or has no closed form.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> dist = GaussianDistribution([[0.0]], [[1.0]]).aggregate([[1], [2]])
    >>> dist.logpdf([[0.0, 0.0]])
    Traceback (most recent call last):
    skmvgam.distributions._base.NoDensityError: The joint density does not exist...
    """


class JointDistribution(ABC):
    """``n`` joint forecasts of ``d`` responses. Estimators return one from ``predict_dist``.

    Wherever a method takes ``y``, of shape ``(n, d)``, named columns are matched by name.
    ``dist[rows]`` takes rows by position, slice or mask.

    Attributes
    ----------
    names : list of str
        The responses.
    index : pandas.Index of shape (n,)
        The rows' labels.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution
    >>> dist = GaussianDistribution([[10, 20]], [[9, 6], [6, 16]], names=["north", "south"])
    >>> dist.corr()[0]
    array([[1. , 0.5],
           [0.5, 1. ]])
    >>> dist.aggregate({"total": ["north", "south"]}).quantile(0.5)
    array([[30.]])
    >>> dist.condition({"north": 13}).mean()
    array([[22.]])
    >>> dist.select(["south"]).to_frame(quantiles=[0.5])["south"]
    statistic  mean  std  q0.5
    0          20.0  4.0  20.0
    """

    names: list[str]
    _index: pd.Index | None  # None for rows that have no labels to be checked against

    def _label(self, names: Sequence[Any] | None, index: Any) -> Self:
        d = self._shape[1]
        self.names = [f"y{j}" for j in range(d)] if names is None else [str(n) for n in names]
        self._index = index if index is None or isinstance(index, pd.Index) else pd.Index(index)
        check_unique_names(self.names, "names")
        if len(self.names) != d or len(self.index) != len(self):
            raise ValueError(f"names and index must have lengths {d} and {len(self)}.")
        return self

    def _with_index(self, index: pd.Index | None) -> Self:
        return copy(self)._label(self.names, index)

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return pd.RangeIndex(len(self)) if self._index is None else self._index

    def __len__(self) -> int:
        return self._shape[0]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} rows of {', '.join(self.names)}>"

    def __getitem__(self, rows: Any) -> Self:
        given = np.asarray([rows.start or 0, rows.stop or 0] if isinstance(rows, slice) else rows)
        if isinstance(rows, tuple) or (given.size and given.dtype.kind not in "biu"):
            raise TypeError(
                "dist[...] takes row positions or a mask, such as dist[dist.index >= '2019']. "
                "Choose responses with dist.select(names)."
            )
        if given.dtype == bool:
            check_same_rows(self._index, index_of(rows), ("the forecast", "mask"))
        if not isinstance(rows, slice):
            rows = np.atleast_1d(np.arange(len(self))[given if given.size else []])
        return self._take(rows)._label(
            self.names, None if self._index is None else self._index[rows]
        )

    def _blocks(self, width: int) -> Iterator[tuple[slice, Self]]:
        """Unlabelled pieces, small enough for work arrays of ``width`` numbers a row."""
        for rows in row_blocks(len(self), width):
            yield rows, self._take(rows)

    def _outcomes(self, y: Any, allow_missing: bool = False) -> Array:
        return read_outcomes(y, self.names, len(self), self._index, allow_missing)

    def _by_pattern(self, y: Array, score: Callable[[Array, "JointDistribution"], Array]) -> Array:
        """Score each row by the marginal of its observed responses; NaN if there are none."""
        observed = np.isfinite(y)
        if observed.all():
            return score(y, self)
        scores = np.full(len(y), np.nan)
        patterns, codes = np.unique(observed, axis=0, return_inverse=True)
        for code, pattern in enumerate(patterns):
            if pattern.any():
                rows = np.flatnonzero(codes.ravel() == code)
                marginal = self[rows].select([self.names[j] for j in np.flatnonzero(pattern)])
                scores[rows] = score(y[np.ix_(rows, pattern)], marginal)
        return scores

    def _observed_logpdf(self, y: Array) -> Array:
        return self._by_pattern(y, lambda observed, marginal: marginal._logpdf(observed))

    @abstractmethod
    def mean(self) -> Array:
        """The means, of shape ``(n, d)``."""

    @abstractmethod
    def std(self) -> Array:
        """The standard deviations, of shape ``(n, d)``."""

    @abstractmethod
    def cov(self) -> Array:
        """The covariance matrices, of shape ``(n, d, d)``."""

    def corr(self) -> Array:
        """The correlation matrices, of shape ``(n, d, d)``."""
        cov = self.cov()
        std = np.sqrt(np.einsum("njj->nj", cov))
        cov /= std[:, :, None]
        cov /= std[:, None, :]
        return cov

    def logpdf(self, y: Any) -> Array:
        """The joint log density at ``y``, of shape ``(n,)``."""
        return self._logpdf(self._outcomes(y))

    def marginal_logpdf(self, y: Any) -> Array:
        """Each response's own log density at ``y``, of shape ``(n, d)``."""
        return self._marginal_logpdf(self._outcomes(y))

    def marginal_cdf(self, y: Any) -> Array:
        """Each response's probability of being at most ``y``, of shape ``(n, d)``."""
        return self._marginal_cdf(self._outcomes(y))

    def quantile(self, q: Any) -> Array:
        """Marginal quantiles.

        Parameters
        ----------
        q : float or list of float
            Probabilities inside (0, 1).

        Returns
        -------
        ndarray of shape (n, d), or (len(q), n, d) for a list
        """
        levels = read_probabilities(q)
        quantiles = self._quantile(np.atleast_1d(levels))
        return quantiles if levels.ndim else quantiles[0]

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """Central marginal intervals.

        Parameters
        ----------
        level : float, default=0.9
            The probability inside each interval.

        Returns
        -------
        lower, upper : ndarray of shape (n, d)
        """
        check_between("level", level, 0, 1)
        lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return lower, upper

    def sample(self, size: int = 1, random_state: Any = None) -> Array:
        """Draw joint scenarios. Rows are independent of one another.

        Parameters
        ----------
        size : int, default=1
            The number of draws for each row.
        random_state : int, Generator, RandomState or None, default=None
            The seed.

        Returns
        -------
        ndarray of shape (size, n, d)
        """
        check_integer("size", size, 1)
        rng, d = random_generator(random_state), len(self.names)
        draws = np.empty((size, len(self), d))
        for rows, block in self._blocks(d * (size + d)):
            draws[:, rows] = block._draw(size, rng).transpose(2, 0, 1)
        return draws

    def aggregate(self, weights: Any) -> "JointDistribution":
        """The joint distribution of linear combinations of the responses.

        Parameters
        ----------
        weights : dict, DataFrame or array of shape (k, d)
            ``{name: [responses]}`` for sums, ``{name: {response: weight}}``, a frame with one row
            for each aggregate, or a matrix, whose rows are named ``a0, a1, ...``.

        Returns
        -------
        JointDistribution
            Of ``k`` responses.
        """
        matrix, names = read_aggregation(weights, self.names)
        return self._linear(matrix, np.zeros(len(matrix)))._label(names, self._index)

    def select(self, names: Any) -> "JointDistribution":
        """The joint distribution of some responses.

        Parameters
        ----------
        names : str or list of str
            The responses, in the order wanted.

        Returns
        -------
        JointDistribution
        """
        positions = read_names(names, self.names)
        return self.aggregate({self.names[j]: [self.names[j]] for j in positions})

    def condition(self, observed: Any) -> "JointDistribution":
        """The distribution of the other responses, given the values of some.

        Parameters
        ----------
        observed : dict or DataFrame
            ``{response: values}``, with one value or ``n`` for each response.

        Returns
        -------
        JointDistribution
        """
        given, values = read_observed(observed, self.names, len(self), self._index)
        rest = [j for j in range(len(self.names)) if j not in given]
        names = [self.names[j] for j in rest]
        return self._condition(given, values, rest)._label(names, self._index)

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """A labelled table of the margins.

        Parameters
        ----------
        quantiles : list of float, default=(0.05, 0.5, 0.95)
            The quantiles to add after the mean and the standard deviation.

        Returns
        -------
        DataFrame of shape (n, d * (2 + len(quantiles)))
            Columns are ``(response, statistic)``; statistics are ``mean``, ``std``, ``q0.05``, ...
        """
        levels = np.atleast_1d(read_probabilities(quantiles, "quantiles"))
        values = np.stack([self.mean(), self.std(), *self._quantile(levels)], axis=2)
        statistics = ["mean", "std", *(f"q{level:g}" for level in levels)]
        columns = pd.MultiIndex.from_product(
            [self.names, statistics], names=["response", "statistic"]
        )
        return pd.DataFrame(values.reshape(len(self), len(columns)), self.index, columns)

    # The rest is what a new kind of forecast implements. Results are labelled by the caller.

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def _take(self, rows: slice | Array) -> Self: ...

    @classmethod
    @abstractmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self: ...

    @abstractmethod
    def _logpdf(self, y: Array) -> Array: ...

    @abstractmethod
    def _marginal_logpdf(self, y: Array) -> Array: ...

    @abstractmethod
    def _marginal_cdf(self, y: Array) -> Array: ...

    @abstractmethod
    def _normal_scores(self, y: Array) -> Array:
        """The standard normal quantile of the marginal cdf, finite however far out ``y`` is."""

    @abstractmethod
    def _quantile(self, levels: Array) -> Array: ...

    @abstractmethod
    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws, ``(n, d, size)``."""

    @abstractmethod
    def _linear(self, matrix: Array, shift: Array) -> "JointDistribution":
        """The distribution of ``matrix @ y + shift``."""

    @abstractmethod
    def _condition(
        self, given: list[int], values: Array, rest: list[int]
    ) -> "JointDistribution": ...

    @classmethod
    def _adopt(cls, other: "JointDistribution") -> "JointDistribution":
        """``other`` as a forecast of this kind, if it is a special case of it."""
        return other

    def _crps(self, y: Array) -> Array | None:
        """Marginal CRPS, ``(n, d)``, or None if it has to be estimated from samples."""
        return None

    def _difference_moments(self, p: float) -> Array | None:
        """``E|y_j - y_k| ** p`` for ``j < k``, or None if it has to be estimated from samples."""
        return None


def concatenate(distributions: Sequence[JointDistribution]) -> JointDistribution:
    """Join forecasts of the same responses, one after another.

    Parameters
    ----------
    distributions : list of JointDistribution
        All of one kind, or Gaussian, with ``n_1, n_2, ...`` rows.

    Returns
    -------
    JointDistribution
        Of ``n_1 + n_2 + ...`` rows.

    Examples
    --------
    >>> from skmvgam.distributions import GaussianDistribution, concatenate
    >>> today = GaussianDistribution([[1.0]], [[4.0]])
    >>> concatenate([today, GaussianDistribution([[2.0]], [[9.0]])]).std()
    array([[2.],
           [3.]])
    """
    parts = list(distributions)
    if not parts:
        raise ValueError("There are no forecasts to concatenate.")
    for kind in {type(part) for part in parts}:
        parts = [kind._adopt(part) for part in parts]
    first = parts[0]
    if any(type(part) is not type(first) or part.names != first.names for part in parts):
        raise ValueError("Only forecasts of one kind, of the same responses, can be concatenated.")
    labelled = all(part._index is not None for part in parts)
    index = first.index.append([part.index for part in parts[1:]]) if labelled else None
    return first._concatenate(parts)._label(first.names, index)
