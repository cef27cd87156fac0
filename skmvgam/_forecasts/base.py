"""What every forecast can do."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._arrays import Array
from skmvgam._forecasts.arguments import (
    read_aggregation,
    read_names,
    read_observed,
    read_probabilities,
)
from skmvgam._input.frames import check_same_rows, check_unique_names, index_of
from skmvgam._input.parameters import check_between, check_integer, random_generator
from skmvgam._input.responses import read_outcomes
from skmvgam._laws.base import Law

_KINDS: dict[type[Law], type["JointDistribution"]] = {}


class JointDistribution:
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
    _law: Law
    _index: pd.Index | None  # None for rows that have no labels to be checked against

    def __init_subclass__(cls, law: type[Law] | None = None) -> None:
        if law is not None:
            _KINDS[law] = cls

    def _hold(self, law: Law, names: Sequence[Any] | None, index: Any) -> Self:
        self._law, (n, d) = law, law.shape
        self.names = [f"y{j}" for j in range(d)] if names is None else [str(n) for n in names]
        self._index = index if index is None or isinstance(index, pd.Index) else pd.Index(index)
        check_unique_names(self.names, "names")
        if len(self.names) != d or len(self.index) != n:
            raise ValueError(f"names and index must have lengths {d} and {n}.")
        return self

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return pd.RangeIndex(len(self)) if self._index is None else self._index

    def __len__(self) -> int:
        return len(self._law)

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
        index = None if self._index is None else self._index[rows]
        return copy(self)._hold(self._law.take(rows), self.names, index)

    def mean(self) -> Array:
        """The means, of shape ``(n, d)``."""
        return self._law.mean()

    def std(self) -> Array:
        """The standard deviations, of shape ``(n, d)``."""
        return self._law.std()

    def cov(self) -> Array:
        """The covariance matrices, of shape ``(n, d, d)``."""
        return self._law.cov()

    def corr(self) -> Array:
        """The correlation matrices, of shape ``(n, d, d)``."""
        return self._law.corr()

    def logpdf(self, y: Any) -> Array:
        """The joint log density at ``y``, of shape ``(n,)``."""
        return self._law.logpdf(outcomes_for(self, y))

    def marginal_logpdf(self, y: Any) -> Array:
        """Each response's own log density at ``y``, of shape ``(n, d)``."""
        return self._law.marginal_logpdf(outcomes_for(self, y))

    def marginal_cdf(self, y: Any) -> Array:
        """Each response's probability of being at most ``y``, of shape ``(n, d)``."""
        return self._law.marginal_cdf(outcomes_for(self, y))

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
        quantiles = self._law.quantile(np.atleast_1d(levels))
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
        for rows, block in self._law.blocks(d * (size + d)):
            draws[:, rows] = block.draw(size, rng).transpose(2, 0, 1)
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
        return labelled(self._law.linear(matrix, np.zeros(len(matrix))), names, self._index)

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
        chosen = [self.names[j] for j in positions]
        return labelled(self._law.select(positions), chosen, self._index)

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
        return labelled(self._law.condition(given, values, rest), names, self._index)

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
        values = np.stack([self.mean(), self.std(), *self._law.quantile(levels)], axis=2)
        statistics = ["mean", "std", *(f"q{level:g}" for level in levels)]
        columns = pd.MultiIndex.from_product(
            [self.names, statistics], names=["response", "statistic"]
        )
        return pd.DataFrame(values.reshape(len(self), len(columns)), self.index, columns)


def labelled(law: Law, names: Sequence[Any] | None, index: Any) -> JointDistribution:
    """The forecast that a user sees for a law. Without ``index`` it pairs with any rows."""
    return object.__new__(_KINDS[type(law)])._hold(law, names, index)


def law_of(dist: JointDistribution) -> Law:
    """The mathematics inside a forecast."""
    return dist._law


def row_labels_of(dist: JointDistribution) -> pd.Index | None:
    """A forecast's index, or None if it only counts rows that came without labels."""
    return dist._index


def with_row_labels(dist: JointDistribution, index: pd.Index | None) -> JointDistribution:
    return copy(dist)._hold(dist._law, dist.names, index)


def outcomes_for(dist: JointDistribution, y: Any, allow_missing: bool = False) -> Array:
    """What a user gave as ``y``, checked against a forecast and in its order: ``(n, d)``."""
    return read_outcomes(y, dist.names, len(dist), dist._index, allow_missing)


def aggregate_outcomes(
    y: Array, dist: JointDistribution, weights: Any
) -> tuple[Array, JointDistribution]:
    """Apply one aggregation to outcomes and forecasts. A sum with a missing part is missing."""
    matrix, _ = read_aggregation(weights, dist.names)
    totals = np.where(np.isnan(y) @ (matrix != 0).T, np.nan, np.nan_to_num(y) @ matrix.T)
    return totals, dist.aggregate(weights)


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
    laws, first = [part._law for part in parts], parts[0]
    for kind in {type(law) for law in laws}:
        laws = [kind.adopt(law) for law in laws]
    if len(set(map(type, laws))) > 1 or any(part.names != first.names for part in parts):
        raise ValueError("Only forecasts of one kind, of the same responses, can be concatenated.")
    has_labels = all(part._index is not None for part in parts)
    index = first.index.append([part.index for part in parts[1:]]) if has_labels else None
    filled = [law for law in laws if len(law)]
    return labelled(filled[0].concatenate(filled) if filled else laws[0], first.names, index)
