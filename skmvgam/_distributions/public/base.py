"""What every forecast can do."""

import warnings
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._distributions.core.base import Law, NoMomentError, as_one_kind
from skmvgam._distributions.paths.base import Paths
from skmvgam._distributions.public.aggregation import Aggregation, weighted_sums
from skmvgam._distributions.public.arguments import (
    read_aggregation,
    read_observed,
    read_probabilities,
    read_thresholds,
)
from skmvgam._distributions.public.labels import Labelled, outcomes_for
from skmvgam._distributions.sums.empirical import EmpiricalLaw
from skmvgam._input.names import listing
from skmvgam._input.parameters import check_between, check_choice, check_integer, random_generator
from skmvgam._input.time.stamps import is_time_index
from skmvgam._utils.arrays import Array

# The public class that holds each kind of law. Subclasses of `JointDistribution` enter themselves.
_PUBLIC_CLASSES: dict[type[Law], type["JointDistribution"]] = {}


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
        For a `~skmvgam.Forecaster`, the last time that was known to each row's forecast. For any
        other backtest it is the fold's origin: its time if the splitter has one, and otherwise
        the label of its first test row.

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
        for kind in laws:
            _PUBLIC_CLASSES[kind] = cls

    def _set_law(self, law: Law, names: Sequence[Any] | None, index: Any) -> Self:
        """Store a law and its labels, and return this forecast."""
        self._law = law
        self._set_labels(law.shape, names, index)
        return self

    def __len__(self) -> int:
        return len(self._law)

    def _take(self, rows: slice | Array) -> Self:
        """Return a forecast of the rows at these positions, with their labels and origins."""
        index = self._index
        if index is not None:
            index = index[rows]
        law = self._law.take(rows)
        taken = copy(self)._set_law(law, self.names, index)
        taken._take_origins(self, rows)
        return taken

    def _derived(self, law: Law, names: list[str], aggregation: Aggregation) -> "JointDistribution":
        """Return a forecast of other responses, in the same rows."""
        derived = labelled(law, names, self._index, aggregation)
        derived._take_origins(self)
        return derived

    def _require_moments(self, moments: Array, what: str) -> Array:
        """Return moments ``(n, d)`` or ``(n, d, d)``, or raise if a response's does not exist."""
        marginal = moments
        if moments.ndim == 3:
            marginal = np.einsum("njj->nj", moments)
        is_lacking = np.isnan(marginal)
        if is_lacking.any():
            problem = _no_moment_message(is_lacking, self.names, what)
            raise NoMomentError(f"{problem} Use quantile or interval.")
        if isinstance(self._law, EmpiricalLaw):
            order = 1 if what == "mean" else 2
            warn_of_moments(self._law, order, what=f"The sample's {what}")
        return moments

    def mean(self) -> Array:
        """The means, of shape ``(n, d)``. A moment that does not exist is an error."""
        return self._require_moments(self._law.mean(), "mean")

    def std(self) -> Array:
        """The standard deviations, of shape ``(n, d)``."""
        return self._require_moments(self._law.std(), "variance")

    def cov(self) -> Array:
        """The covariance matrices, of shape ``(n, d, d)``."""
        return self._require_moments(self._law.cov(), "variance")

    def corr(self) -> Array:
        """The correlation matrices, of shape ``(n, d, d)``."""
        return self._require_moments(self._law.corr(), "variance")

    def logpdf(self, y: Any) -> Array:
        """The joint log density at ``y``, of shape ``(n,)``. On a bound it is a log probability."""
        outcomes = outcomes_for(self, y)
        return self._law.logpdf(outcomes)

    def marginal_logpdf(self, y: Any) -> Array:
        """Each response's own log density at ``y``, of shape ``(n, d)``."""
        outcomes = outcomes_for(self, y)
        return self._law.marginal_logpdf(outcomes)

    def marginal_cdf(self, y: Any) -> Array:
        """Each response's probability of being at most ``y``, of shape ``(n, d)``.

        ``y`` may also be one threshold, or one for each response, as a list or by name.
        """
        thresholds = read_thresholds(y, self.names, len(self))
        if thresholds is None:
            thresholds = outcomes_for(self, y)
        return self._law.marginal_cdf(thresholds)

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
        if levels.ndim == 0:
            return quantiles[0]
        return quantiles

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
        lower_level = (1 - level) / 2
        upper_level = (1 + level) / 2
        lower, upper = self.quantile([lower_level, upper_level])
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
        rng = random_generator(random_state)
        d = len(self.names)
        draws = np.empty((size, len(self), d))
        numbers_per_row = d * (size + d)
        for rows, block in self._law.blocks(numbers_per_row):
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
        no_shift = np.zeros(len(matrix))
        law = self._law.linear(matrix, no_shift)
        return self._derived(law, names, aggregation)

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
        selection = self._read_selection(names)
        law = self._law.select(selection.positions)
        return self._derived(law, selection.names, selection.aggregation)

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
        other_names = [name for j, name in enumerate(self.names) if j not in given]
        others = self._read_selection(other_names)
        law = self._law.condition(given, values, others.positions)
        return self._derived(law, others.names, others.aggregation)

    def to_frame(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, layout: str = "wide"
    ) -> pd.DataFrame:
        """A labelled table of the margins.

        Parameters
        ----------
        quantiles : list of float, default=(0.05, 0.5, 0.95)
            The quantiles to add after the mean and the standard deviation.
        layout : {"wide", "long"}, default="wide"
            ``"long"`` gives a row for each time and series, time after time. Its columns are
            ``time``, ``series``, ``origin`` and ``lead`` if there are any, and the statistics.

        Returns
        -------
        DataFrame of shape (n, d * (2 + len(quantiles)))
            Columns are ``(response, statistic)``; statistics are ``mean``, ``std``, ``q0.05``, ...
            A moment that does not exist is NaN.
        """
        check_choice("layout", layout, ("wide", "long"))
        levels = np.atleast_1d(read_probabilities(quantiles, "quantiles"))
        law = self._law
        moments = [law.mean(), law.std()]
        at_levels = law.quantile(levels)
        values = np.stack([*moments, *at_levels], axis=2)

        quantile_names = [f"q{level:g}" for level in levels]
        statistics = ["mean", "std", *quantile_names]
        if layout == "long":
            table = values.reshape(-1, len(statistics))
            long = pd.DataFrame(table, columns=statistics)
            return self._long_keys().join(long)
        columns = pd.MultiIndex.from_product(
            [self.names, statistics], names=["response", "statistic"]
        )
        table = values.reshape(len(self), len(columns))
        return pd.DataFrame(table, self.index, columns)

    def _long_keys(self) -> pd.DataFrame:
        """Return the columns that say which row and response each row of a long table is."""
        d = len(self.names)
        times = self.index.to_flat_index().repeat(d)
        series = self.names * len(self)
        keys = {"time": times, "series": series}
        optional = {"origin": self.origin, "lead": self.lead}
        for name, labels in optional.items():
            if labels is not None:
                keys[name] = labels.repeat(d)
        return pd.DataFrame(keys)


def warn_of_moments(law: Law | Paths, order: int, what: str) -> None:
    """Warn if ``what`` is estimated from samples, and needs a moment that does not exist."""
    if (law.n_moments() < order).any():
        moment = "mean" if order == 1 else "variance"
        message = (
            f"{what} needs a {moment} that does not exist, since the forecast's tail is too heavy. "
            "A few extreme draws may decide it. Use quantiles, the pinball loss or the log score."
        )
        warnings.warn(message, UserWarning, stacklevel=4)


def _no_moment_message(is_lacking: Array, names: Sequence[str], what: str) -> str:
    """Say which responses lack a moment, and in how many rows, from flags ``(n, d)``."""
    is_affected = is_lacking.any(axis=0)
    responses = np.array(names)[is_affected]
    n_rows = is_lacking.any(axis=1).sum()
    return (
        f"The {what} of {listing(responses)} does not exist in "
        f"{n_rows} row(s): in the user's units the tail is too heavy."
    )


def point_forecast(dist: JointDistribution, flat: bool, return_std: bool) -> Any:
    """Return what ``predict`` does: the mean, or with a warning the median where there is none.

    The shape is ``(n, d)``, or ``(n,)`` if ``flat``. With ``return_std``, the standard deviations
    are a second result.
    """
    columns = 0 if flat else slice(None)
    means = dist._law.mean()
    stds = None
    if return_std:
        stds = dist.std()[:, columns]

    is_lacking = np.isnan(means)
    if is_lacking.any():
        problem = _no_moment_message(is_lacking, dist.names, "mean")
        warnings.warn(f"{problem} The median is given instead.", UserWarning, stacklevel=3)
    points = dist._law.filled_with_median(means)[:, columns]
    if return_std:
        return points, stds
    return points


def labelled(
    law: Law, names: Sequence[Any] | None, index: Any, aggregation: Aggregation | None = None
) -> JointDistribution:
    """Make the forecast that a user sees, from a law and its labels.

    A law is a batch of ``n`` joint distributions of ``d`` responses, on plain arrays. A wrapper
    takes one out of a forecast with `law_of`, changes it, and labels it again with this function.

    Parameters
    ----------
    law : Law
        The distributions.
    names : list of str or None
        The ``d`` responses' names. None gives ``y0, y1, ...``.
    index : array-like of shape (n,) or None
        The rows' labels. With None, the forecast pairs with any ``n`` outcomes, by position.
    aggregation : Aggregation, default=None
        How the forecast was made from another, so that it can be scored against that one's
        outcomes. A wrapper leaves it out.

    Returns
    -------
    JointDistribution
        Of the subclass for this kind of law, such as `~skmvgam.distributions.GaussianDistribution`.

    See Also
    --------
    law_of : Take the law out of a forecast.

    Examples
    --------
    Double a forecast's spread, and keep its mean:

    >>> import numpy as np
    >>> from skmvgam.extend import labelled, law_of
    >>> from skmvgam.distributions import GaussianDistribution
    >>> dist = GaussianDistribution([[10.0]], [[9.0]], names=["load"])
    >>> law = law_of(dist).affine(shift=-dist.mean(), factors=np.array([[2.0]]))
    >>> wider = labelled(law, dist.names, dist.index)
    >>> wider
    <GaussianDistribution: 1 rows of load>
    >>> wider.mean(), wider.std()
    (array([[10.]]), array([[6.]]))
    """
    public_class = _PUBLIC_CLASSES[type(law)]
    # The constructors are bypassed, since they take a user's parameters and not a law.
    dist = object.__new__(public_class)
    dist._set_law(law, names, index)
    dist._aggregation = aggregation or dist._aggregation
    return dist


def law_of(dist: JointDistribution) -> Law:
    """Take the law out of a forecast: its distributions on plain arrays, without labels.

    Parameters
    ----------
    dist : JointDistribution
        A forecast of ``n`` rows and ``d`` responses.

    Returns
    -------
    Law
        The forecast's own law, not a copy. Its methods take and return arrays, in the order of the
        forecast's rows and names, and do not check their arguments. Those that transform it, such
        as ``affine``, ``linear`` and ``take``, return a new law.

    See Also
    --------
    labelled : Make a forecast of a law.

    Examples
    --------
    >>> from skmvgam.extend import law_of
    >>> from skmvgam.distributions import GaussianDistribution
    >>> dist = GaussianDistribution([[10, 20]], [[9, 6], [6, 16]], names=["north", "south"])
    >>> law = law_of(dist)
    >>> law.shape
    (1, 2)
    >>> law.select([1]).std()
    array([[4.]])
    """
    return dist._law


def with_row_labels(dist: JointDistribution, index: pd.Index | None) -> JointDistribution:
    """Return the same forecast under other row labels."""
    relabelled = copy(dist)
    return relabelled._set_law(dist._law, dist.names, index)


def with_law(dist: JointDistribution, law: Law) -> JointDistribution:
    """Return a forecast of the same rows and responses, under another law."""
    return dist._derived(law, dist.names, dist._aggregation)


def with_origins(dist: JointDistribution, origin: pd.Index, leads: pd.Index) -> JointDistribution:
    """Give a forecaster's new forecast its origins, and its leads in steps of equal length."""
    dist.origin = origin
    dist._whole_leads = leads
    return dist


def as_backtest(
    dist: JointDistribution, index: pd.Index, origin: pd.Index | None, counts_rows: bool
) -> JointDistribution:
    """Return the forecast with a backtest's row labels and origins.

    With ``counts_rows``, the labels are positions in the data. Without ``origin`` it keeps its own.
    """
    aggregation = Aggregation(counts_rows=counts_rows)
    backtest = labelled(dist._law, dist.names, index, aggregation)
    backtest._take_origins(dist)
    if is_time_index(dist._index):
        backtest._times = dist._index
    if origin is not None:
        backtest.origin = origin
    return backtest


def aggregate_outcomes(
    y: Array, dist: JointDistribution, weights: Any
) -> tuple[Array, JointDistribution]:
    """Apply one aggregation to outcomes and to their forecast, and return both."""
    matrix, _ = read_aggregation(weights, dist.names)
    sums = weighted_sums(y, matrix)
    return sums, dist.aggregate(weights)


def _joined_labels(parts: list[pd.Index | None]) -> pd.Index | None:
    """Put labels end to end, unless a part has none."""
    present = [part for part in parts if part is not None]
    if len(present) < len(parts):
        return None
    first, *others = present
    return first.append(others)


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
    first, *others = parts
    laws = as_one_kind([part._law for part in parts])
    kinds = {type(law) for law in laws}
    names_differ = any(part.names != first.names for part in others)
    if len(kinds) > 1 or names_differ:
        raise ValueError("Only forecasts of one kind, of the same responses, can be concatenated.")

    index = _joined_labels([part._index for part in parts])
    with_rows = [law for law in laws if len(law)]
    law = laws[0]
    if with_rows:
        law = with_rows[0].concatenate(with_rows)
    aggregations = [part._aggregation for part in parts]
    aggregation = Aggregation.joined(aggregations)

    joined = labelled(law, first.names, index, aggregation)
    joined.origin = _joined_labels([part.origin for part in parts])
    joined._whole_leads = _joined_labels([part._whole_leads for part in parts])
    joined._tracked_leads = _joined_labels([part._tracked_leads for part in parts])
    joined._times = _joined_labels([part._times for part in parts])
    return joined
