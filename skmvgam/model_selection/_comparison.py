"""A table of scores, and a block bootstrap of their differences."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from skmvgam._input.names import position_of
from skmvgam._input.parameters import check_between, random_generator
from skmvgam._utils.arrays import Array
from skmvgam.distributions import JointDistribution
from skmvgam.model_selection._blocks import ENOUGH_BLOCKS, blocks_to_join, joined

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
        self.losses = losses
        self.forecasts = forecasts
        self.overall = self
        self._resamples = resamples
        self._parts: dict[Any, Comparison] = {}
        # For each score, how many equal blocks its own are worth.
        self._n_blocks: dict[str, float] = {}

        scores = losses.columns.unique("score")
        shape = (len(scores), len(forecasts))
        means = losses.mean().to_numpy().reshape(shape)
        models = pd.Index(list(forecasts), name="model")
        self.table = pd.DataFrame(means.T, index=models, columns=list(scores))

    @property
    def origin(self) -> pd.Index | None:
        for dist in self.forecasts.values():
            origin = dist.origin
            if origin is not None and len(origin) == len(self.losses):
                return origin
        return None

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

    def _pairs(self, baseline: str | None) -> list[tuple[Any, Any]]:
        """Each model that is compared, and its baseline."""
        models = list(self.table.index)
        if baseline is None:
            return [(later, earlier) for earlier, later in combinations(models, 2)]

        names = [str(model) for model in models]
        other = models[position_of(baseline, names, "model")]
        return [(model, other) for model in models if model != other]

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
            by_group = {}
            for group, part in self._parts.items():
                by_group[group] = part.differences(score, baseline=baseline, level=level)
            name = self.table.index.names[0]
            stacked = pd.concat(by_group, names=[name])
            return stacked.reset_index(name).reset_index(drop=True)

        resamples = self.bootstrap(score)
        pairs = self._pairs(baseline)
        n_blocks = self._n_blocks.get(score, np.inf)
        if np.round(n_blocks) < ENOUGH_BLOCKS and pairs:
            message = (
                f"The test rows make only {round(n_blocks)} block(s), each a week or as long as "
                f"the scores persist, and intervals need {ENOUGH_BLOCKS}. Test on a longer period. "
                "If errors persist for much less than a block, give compare a shorter block=."
            )
            warnings.warn(message, UserWarning, stacklevel=2)

        tails = np.array([1 - level, 1 + level]) / 2
        widening = _widening(n_blocks, level)
        rows = []
        for model, other in pairs:
            difference = self.table.loc[model, score] - self.table.loc[other, score]
            resampled_differences = resamples[model] - resamples[other]
            ends = resampled_differences.quantile(tails)
            lower, upper = difference + widening * (ends - difference)
            rows.append((model, other, difference, lower, upper))
        columns = ["model", "baseline", "difference", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns)


def _widening(n_blocks: float, level: float) -> float:
    """Resamples of few blocks vary too little, and the estimate of that variation is noisy."""
    df = max(n_blocks - 1, _LEAST_DF)
    upper = (1 + level) / 2
    # The root of n / (n - 1) undoes the bias of the resamples' variance.
    bias_correction = np.sqrt(1 + 1 / df)
    t_quantile = stats.t.ppf(upper, df)
    normal_quantile = stats.norm.ppf(upper)
    return float(bias_correction * t_quantile / normal_quantile)


def _resample(
    losses: pd.DataFrame, blocks: Array, n_resamples: int, random_state: Any
) -> pd.DataFrame:
    """Means over resampled blocks, the same blocks for every model. One block gives NaN."""
    grouped = losses.groupby(blocks)
    sums = grouped.sum().to_numpy()
    counts = grouped.count().to_numpy()
    n_blocks = len(sums)
    chances = np.full(n_blocks, 1 / n_blocks)
    rng = random_generator(random_state)
    picks = rng.multinomial(n_blocks, chances, n_resamples)

    totals = picks @ counts
    is_defined = (totals > 0) & (n_blocks > 1)
    totals = np.where(is_defined, totals, np.nan)
    with np.errstate(invalid="ignore"):
        means = picks @ sums / totals
    return pd.DataFrame(means, columns=losses.columns)


class Bootstrap(NamedTuple):
    """How test rows are resampled."""

    n_resamples: int
    random_state: Any
    follows_autocorrelation: bool  # whether blocks are joined where a score persists beyond them


def comparison_of(
    losses: pd.DataFrame, forecasts: dict[str, JointDistribution], blocks: Array, how: Bootstrap
) -> Comparison:
    """Resample the rows' losses, whose columns are ``(score, model)``, by numbered blocks."""
    scores_by_length: dict[int, list[str]] = {}
    for score in losses.columns.unique("score"):
        length = 1
        if how.follows_autocorrelation:
            length = blocks_to_join(losses[score], blocks)
        scores_by_length.setdefault(length, []).append(score)

    resamples = []
    n_blocks: dict[str, float] = {}
    is_scored = losses.notna().any(axis=1)
    for length, scores in scores_by_length.items():
        runs = joined(blocks, length)
        means = _resample(losses[scores], runs, how.n_resamples, how.random_state)
        resamples.append(means)

        sizes = is_scored.groupby(runs).sum().to_numpy(dtype=float)
        # Kish's effective number: as many equal blocks would give a mean the same variance.
        n_effective = sizes.sum() ** 2 / max(sizes @ sizes, 1)
        for score in scores:
            n_blocks[score] = n_effective

    all_resamples = pd.concat(resamples, axis=1)[losses.columns]
    comparison = Comparison(losses, forecasts, all_resamples)
    comparison._n_blocks = n_blocks
    return comparison


def split_into(overall: Comparison, labels: pd.Index, parts: Sequence[Comparison]) -> Comparison:
    """Return the comparison with a part for each group, and with their tables stacked."""
    split = Comparison(overall.losses, overall.forecasts, overall._resamples)
    split.overall = overall
    split._parts = dict(zip(labels, parts, strict=True))
    tables = [part.table for part in parts]
    split.table = pd.concat(tables, keys=labels, names=[labels.name])
    return split
