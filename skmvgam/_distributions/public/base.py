"""What every forecast can do."""

import warnings
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law, NoMomentError
from skmvgam._distributions.public.aggregation import Aggregation, weighted_sums
from skmvgam._distributions.public.arguments import (
    read_aggregation,
    read_observed,
    read_probabilities,
    read_thresholds,
)
from skmvgam._distributions.public.labels import Labelled, outcomes_for
from skmvgam._input.names import listing
from skmvgam._input.parameters import check_between, check_integer, random_generator
from skmvgam._utils.arrays import Array

_KINDS: dict[type[Law], type["JointDistribution"]] = {}


class JointDistribution(Labelled):
    """``n`` joint forecasts of ``d`` responses. Estimators return one from ``predict_dist``.

    Wherever a method takes ``y``, of shape ``(n, d)``, a frame may have more rows and columns,
    which are matched by label. For an aggregate it may have the parts instead. ``dist[rows]`` takes
    rows by position, slice or mask, and ``dist.loc[labels]`` by label.

    Attributes
    ----------
    names : list of str
        The responses.
    index : pandas.Index of shape (n,)
        The rows' labels.
    origin : pandas.Index of shape (n,) or None
        For a backtest, each row's origin: its time if the splitter has one, and otherwise the
        label of its fold's first test row.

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

    _law: Law

    def __init_subclass__(cls, laws: Sequence[type[Law]] = ()) -> None:
        _KINDS.update(dict.fromkeys(laws, cls))

    def _hold(self, law: Law, names: Sequence[Any] | None, index: Any) -> Self:
        self._law = law
        self._label(law.shape, names, index)
        return self

    def __len__(self) -> int:
        return len(self._law)

    def _take(self, rows: slice | Array) -> Self:
        index = None if self._index is None else self._index[rows]
        taken = copy(self)._hold(self._law.take(rows), self.names, index)
        taken.origin = None if self.origin is None else self.origin[rows]
        return taken

    def _derived(self, law: Law, names: list[str], aggregation: Aggregation) -> "JointDistribution":
        """Other responses, in the same rows."""
        derived = labelled(law, names, self._index, aggregation)
        derived.origin = self.origin
        return derived

    def _existing(self, moments: Array, what: str) -> Array:
        lacking = np.isnan(np.einsum("njj->nj", moments) if moments.ndim == 3 else moments)
        if lacking.any():
            raise NoMomentError(
                f"{_no_moment(lacking, self.names, what)} Use quantile or interval."
            )
        return moments

    def mean(self) -> Array:
        """The means, of shape ``(n, d)``. A moment that does not exist is an error."""
        return self._existing(self._law.mean(), "mean")

    def std(self) -> Array:
        """The standard deviations, of shape ``(n, d)``."""
        return self._existing(self._law.std(), "variance")

    def cov(self) -> Array:
        """The covariance matrices, of shape ``(n, d, d)``."""
        return self._existing(self._law.cov(), "variance")

    def corr(self) -> Array:
        """The correlation matrices, of shape ``(n, d, d)``."""
        return self._existing(self._law.corr(), "variance")

    def logpdf(self, y: Any) -> Array:
        """The joint log density at ``y``, of shape ``(n,)``. On a bound it is a log probability."""
        return self._law.logpdf(outcomes_for(self, y))

    def marginal_logpdf(self, y: Any) -> Array:
        """Each response's own log density at ``y``, of shape ``(n, d)``."""
        return self._law.marginal_logpdf(outcomes_for(self, y))

    def marginal_cdf(self, y: Any) -> Array:
        """Each response's probability of being at most ``y``, of shape ``(n, d)``.

        ``y`` may also be one threshold, or one for each response, as a list or by name.
        """
        thresholds = read_thresholds(y, self.names, len(self))
        return self._law.marginal_cdf(outcomes_for(self, y) if thresholds is None else thresholds)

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
        """Draw each row by itself. For scenarios along time, see `~skmvgam.TemporalCopula`.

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
        matrix, names, aggregation = self._read_weights(weights)
        return self._derived(self._law.linear(matrix, np.zeros(len(matrix))), names, aggregation)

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
        positions, chosen, aggregation = self._selection(names)
        return self._derived(self._law.select(positions), chosen, aggregation)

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
        _, names, aggregation = self._selection([self.names[j] for j in rest])
        return self._derived(self._law.condition(given, values, rest), names, aggregation)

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
            A moment that does not exist is NaN.
        """
        levels = np.atleast_1d(read_probabilities(quantiles, "quantiles"))
        values = np.stack([self._law.mean(), self._law.std(), *self._law.quantile(levels)], axis=2)
        statistics = ["mean", "std", *(f"q{level:g}" for level in levels)]
        columns = pd.MultiIndex.from_product(
            [self.names, statistics], names=["response", "statistic"]
        )
        return pd.DataFrame(values.reshape(len(self), len(columns)), self.index, columns)


def _no_moment(lacking: Array, names: Sequence[str], what: str) -> str:
    return (
        f"The {what} of {listing(np.array(names)[lacking.any(axis=0)])} does not exist in "
        f"{lacking.any(axis=1).sum()} row(s): in the user's units the tail is too heavy."
    )


def point_forecast(dist: JointDistribution, flat: bool, return_std: bool) -> Any:
    """What ``predict`` returns: the mean, or with a warning the median."""
    means, columns = dist._law.mean(), 0 if flat else slice(None)
    spreads = dist.std()[:, columns] if return_std else None
    if np.isnan(means).any():
        message = f"{_no_moment(np.isnan(means), dist.names, 'mean')} The median is given instead."
        warnings.warn(message, UserWarning, stacklevel=3)
    means = dist._law.usual(means)[:, columns]
    return (means, spreads) if return_std else means


def labelled(
    law: Law, names: Sequence[Any] | None, index: Any, aggregation: Aggregation | None = None
) -> JointDistribution:
    """The forecast that a user sees for a law. Without ``index`` it pairs with any rows."""
    dist = object.__new__(_KINDS[type(law)])._hold(law, names, index)
    dist._aggregation = aggregation or dist._aggregation
    return dist


def law_of(dist: JointDistribution) -> Law:
    """The mathematics inside a forecast."""
    return dist._law


def with_row_labels(dist: JointDistribution, index: pd.Index | None) -> JointDistribution:
    return copy(dist)._hold(dist._law, dist.names, index)


def as_backtest(
    dist: JointDistribution, index: pd.Index, origin: pd.Index, counts_rows: bool
) -> JointDistribution:
    """With ``counts_rows``, the labels are positions in the data."""
    backtest = labelled(dist._law, dist.names, index, Aggregation(counts_rows=counts_rows))
    backtest.origin = origin
    return backtest


def aggregate_outcomes(
    y: Array, dist: JointDistribution, weights: Any
) -> tuple[Array, JointDistribution]:
    """Apply one aggregation to outcomes and forecasts."""
    return weighted_sums(y, read_aggregation(weights, dist.names)[0]), dist.aggregate(weights)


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
    law = filled[0].concatenate(filled) if filled else laws[0]
    joined = labelled(
        law, first.names, index, Aggregation.joined([part._aggregation for part in parts])
    )
    if first.origin is not None and all(part.origin is not None for part in parts):
        joined.origin = first.origin.append([part.origin for part in parts[1:]])
    return joined
