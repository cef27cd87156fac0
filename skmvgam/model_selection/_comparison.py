"""A table of scores, and a block bootstrap of their differences."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skmvgam._input.names import position_of
from skmvgam._input.parameters import check_between, random_generator
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution

# With fewer blocks, an interval holds its level only if the blocks' scores are nearly normal.
_ENOUGH_BLOCKS = 8
_LEAST_DF = 1.0  # two blocks have one degree of freedom, however unequal they are


class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    table : DataFrame of shape (n_models, n_scores)
        Mean scores. A log score is NaN where a forecast has no density, and so is a pinball loss at
        a level that its samples cannot resolve. With ``by``, the index is ``(group, model)``.
    overall : Comparison
        The same, without ``by``.
    losses : DataFrame of shape (n_test, n_scores * n_models)
        Each test row's scores, with columns ``(score, model)``.
    origin : pandas.Index of shape (n_test,) or None
        The origin of each of those rows, if any model is a backtest.
    forecasts : dict of JointDistribution
        Each model's forecasts, before aggregation. Pass them to `compare` to score another
        aggregation without refitting.

    Examples
    --------
    >>> from skmvgam.datasets import make_net_demand
    >>> from skmvgam.model_selection import compare
    >>> data = make_net_demand(n_days=28, n_regions=2, random_state=0)
    >>> compare({"truth": data.truth}, data.X, data.y).bootstrap("crps").shape
    (2000, 1)
    """

    def __init__(
        self, losses: pd.DataFrame, forecasts: dict[str, JointDistribution], resamples: pd.DataFrame
    ) -> None:
        self.losses, self.forecasts, self._resamples = losses, forecasts, resamples
        self.overall = self
        self._parts: dict[Any, Comparison] = {}
        self._n_blocks = np.inf  # how many equal ones the blocks are worth
        names = losses.columns.unique("score")
        means = losses.mean().to_numpy().reshape(len(names), len(forecasts))
        self.table = pd.DataFrame(means.T, pd.Index(list(forecasts), name="model"), list(names))

    @property
    def origin(self) -> pd.Index | None:
        origins = (dist.origin for dist in self.forecasts.values())
        return next((o for o in origins if o is not None and len(o) == len(self.losses)), None)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.6g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html()

    def bootstrap(self, score: str = "log_score") -> pd.DataFrame:
        """Each model's mean score in each block-bootstrap resample of the test rows.

        Parameters
        ----------
        score : str, default="log_score"
            A column of ``table``.

        Returns
        -------
        DataFrame of shape (n_resamples, n_models)
        """
        position_of(score, list(self.table.columns), "score")
        return self._resamples[score].copy()

    def _widening(self, level: float) -> float:
        """Resamples of few blocks vary too little, and the estimate of that variation is noisy."""
        df, upper = max(self._n_blocks - 1, _LEAST_DF), (1 + level) / 2
        return float(np.sqrt(1 + 1 / df) * stats.t.ppf(upper, df) / stats.norm.ppf(upper))

    def differences(
        self, score: str = "log_score", *, baseline: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Differences in a mean score, with block-bootstrap intervals. Negative favours ``model``.

        The bootstrap's own interval is widened as a t interval is, for the number of blocks. With
        fewer than eight it is still too rough to trust, and there is a warning.

        Parameters
        ----------
        score : str, default="log_score"
            A column of ``table``.
        baseline : str, default=None
            Compare every other model with this one. By default, compare all pairs.
        level : float, default=0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            With columns ``model``, ``baseline``, ``difference``, ``lower`` and ``upper``. With
            ``by``, the group comes first.
        """
        check_between("level", level, 0, 1)
        if self._parts:
            each = {
                k: p.differences(score, baseline=baseline, level=level)
                for k, p in self._parts.items()
            }
            name = self.table.index.names[0]
            return pd.concat(each, names=[name]).reset_index(name).reset_index(drop=True)
        resamples, models = self.bootstrap(score), list(self.table.index)
        pairs = [(later, earlier) for earlier, later in combinations(models, 2)]
        if baseline is not None:
            other = models[position_of(baseline, [str(model) for model in models], "model")]
            pairs = [(model, other) for model in models if model != other]
        if round(self._n_blocks) < _ENOUGH_BLOCKS and pairs:
            message = (
                f"The test rows make only {round(self._n_blocks)} block(s), such as weeks, and "
                f"intervals need {_ENOUGH_BLOCKS}. Test on a longer period. If errors persist for "
                "much less than a block, give compare a shorter block=."
            )
            warnings.warn(message, UserWarning, stacklevel=2)
        tails, widening, rows = np.array([1 - level, 1 + level]) / 2, self._widening(level), []
        for a, b in pairs:
            difference = self.table.loc[a, score] - self.table.loc[b, score]
            ends = (resamples[a] - resamples[b]).quantile(tails)
            rows.append((a, b, difference, *(difference + widening * (ends - difference))))
        return pd.DataFrame(rows, columns=["model", "baseline", "difference", "lower", "upper"])


def _resample(
    losses: pd.DataFrame, blocks: Array, n_resamples: int, random_state: Any
) -> pd.DataFrame:
    """Means over resampled blocks, the same blocks for every model. One block gives NaN."""
    grouped = losses.groupby(blocks)
    sums, counts = grouped.sum().to_numpy(), grouped.count().to_numpy()
    chances = np.full(len(sums), 1 / len(sums))
    picks = random_generator(random_state).multinomial(len(sums), chances, n_resamples)
    totals = picks @ counts
    with np.errstate(invalid="ignore"):
        means = picks @ sums / np.where((totals > 0) & (len(sums) > 1), totals, np.nan)
    return pd.DataFrame(means, columns=losses.columns)


def comparison_of(
    losses: pd.DataFrame,
    forecasts: dict[str, JointDistribution],
    blocks: Array,
    n_resamples: int,
    random_state: Any,
) -> Comparison:
    comparison = Comparison(losses, forecasts, _resample(losses, blocks, n_resamples, random_state))
    sizes = losses.notna().any(axis=1).groupby(blocks).sum().to_numpy(dtype=float)
    comparison._n_blocks = sizes.sum() ** 2 / max(sizes @ sizes, 1)
    return comparison


def split_into(overall: Comparison, labels: pd.Index, parts: Sequence[Comparison]) -> Comparison:
    split = Comparison(overall.losses, overall.forecasts, overall._resamples)
    split.overall, split._parts = overall, dict(zip(labels, parts, strict=True))
    split.table = pd.concat([part.table for part in parts], keys=labels, names=[labels.name])
    return split
