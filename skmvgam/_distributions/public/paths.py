"""Forecasts whose rows are linked along time."""

import warnings
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skmvgam._distributions.paths.base import REDUCERS, LinkablePaths, Paths, UnlinkedPaths
from skmvgam._distributions.public.aggregation import Aggregation, Reduction
from skmvgam._distributions.public.base import JointDistribution, labelled, law_of
from skmvgam._distributions.public.labels import Labelled, groups_of, outcomes_for, paired_by_time
from skmvgam._input.frames import as_frame, index_of
from skmvgam._input.pairing import comparable, is_default_index
from skmvgam._input.parameters import check_choice, check_integer, random_generator
from skmvgam._input.time.stamps import as_times
from skmvgam._input.time.steps import Step
from skmvgam._utils.arrays import Array, any_observed
from skmvgam._utils.parallel import blas_threads

# Levels are taken for what they are if a response has at least this many changes,
_FEWEST_CHANGES = 6
# over this share of its outcomes is far from the forecast of ramps,
_MANY_FAR = 1 / 3
# and under this share of their changes is.
_FEW_FAR = 0.1


def _warn_of_gaps(index: pd.Index, step: Step) -> None:
    times = as_times(index, "The index")
    n_steps, _ = step.between(times)
    gaps = np.flatnonzero(n_steps > 1)
    if len(gaps):
        message = (
            f"{len(gaps)} change(s) span a gap in the times, such as that from {times[gaps[0]]} to "
            f"{times[gaps[0] + 1]}, and are no ramps of one step. Forecast the absent rows too, or "
            "leave these changes out."
        )
        warnings.warn(message, UserWarning, stacklevel=3)


class PathDistribution(Labelled):
    """One joint distribution of ``n`` rows of ``d`` responses, linked along time.

    It comes from `Forecaster.predict_paths` or `TemporalCopula.link`.

    ``paths[rows]`` and ``paths.loc[labels]`` take rows, which must stay in order of time. Wherever
    a method takes ``by``, it is a frequency such as ``"1D"``, which follows the index's local
    clock; or a label for each row; or None for one group of all the rows.

    Attributes
    ----------
    names : list of str
        The responses.
    index : pandas.Index of shape (n,)
        The rows' times.

    Examples
    --------
    >>> from skmvgam import TemporalCopula
    >>> from skmvgam.datasets import make_net_demand
    >>> data = make_net_demand(n_days=30, n_regions=2, random_state=0)
    >>> paths = TemporalCopula().fit(data.truth, data.y).link(data.truth[-96:])
    >>> paths.sample(1000).shape
    (1000, 96, 2)
    >>> paths.aggregate({"total": ["R01", "R02"]}).reduce("max", by="1D")
    <SampledDistribution: 2 rows of total>
    >>> paths.condition(data.y[-96:-90]).diff()
    <PathDistribution: 89 rows of R01, R02>
    """

    _paths: LinkablePaths
    _step: Step | None
    # The value of `rows`, or None until it has been computed.
    _rows: JointDistribution | None

    def __init__(self) -> None:
        raise TypeError("Paths come from TemporalCopula().fit(past, y).link(dist).")

    def __len__(self) -> int:
        return self._paths.shape[0]

    def _derived(
        self, paths: LinkablePaths, names: list[str], rows: slice | Array, aggregation: Aggregation
    ) -> Self:
        """Return other paths, on some or all of these rows, which keep their origins."""
        derived = copy(self)
        derived._paths = paths
        derived._aggregation = aggregation
        derived._rows = None
        derived._set_labels(paths.shape, names, self.index[rows])
        derived._take_origins(self, rows)
        return derived

    def _take(self, rows: slice | Array) -> Self:
        """Return the paths of the rows at these positions, which must increase."""
        positions = np.arange(len(self))[rows]
        is_increasing = (np.diff(positions) > 0).all()
        if not len(positions) or not is_increasing:
            raise ValueError("Paths need at least one row, in order of time and without repeats.")
        paths = self._paths.take(positions)
        return self._derived(paths, self.names, positions, self._aggregation)

    @property
    def rows(self) -> JointDistribution:
        """The distribution of each row by itself.

        Linking leaves it as it was. After `condition` or `diff` it is exact for a Gaussian, and
        after `condition` for a copula; otherwise it is a seeded sample.
        """
        if self._rows is None:
            with blas_threads():
                law = self._paths.rows()
            self._rows = labelled(law, self.names, self.index, self._aggregation)
            self._rows._take_origins(self)
        return self._rows

    def sample(self, size: int = 1, random_state: Any = None) -> Array:
        """Draw scenarios that are coherent across the responses and along the rows.

        Parameters
        ----------
        size : int, default=1
            The number of scenarios.
        random_state : int, Generator, RandomState or None, default=None
            The seed.

        Returns
        -------
        ndarray of shape (size, n, d)
        """
        check_integer("size", size, 1)
        n, d = self._paths.shape
        draws = np.empty((size, n, d))
        rng = random_generator(random_state)
        start = 0
        with blas_threads():
            for block in self._paths.stream(size, rng):
                stop = start + len(block)
                draws[:, start:stop] = block.transpose(2, 0, 1)
                start = stop
        return draws

    def to_frame(self, size: int = 1, random_state: Any = None) -> pd.DataFrame:
        """Draw scenarios as a long table, for an optimiser.

        Parameters
        ----------
        size : int, default=1
            The number of scenarios.
        random_state : int, Generator, RandomState or None, default=None
            The seed.

        Returns
        -------
        DataFrame of shape (size * n, 2 + d)
            With the columns ``scenario`` and ``time``, and one for each response.
        """
        keys = ["scenario", "time"]
        clashes = set(keys) & set(self.names)
        if clashes:
            name = clashes.pop()
            raise ValueError(f"A response is named {name!r}, as is a column of this table.")

        draws = self.sample(size, random_state)
        draws = draws.reshape(-1, len(self.names))
        scenarios = range(size)
        rows = pd.MultiIndex.from_product([scenarios, self.index], names=keys)
        table = pd.DataFrame(draws, rows, self.names)
        return table.reset_index()

    def aggregate(self, weights: Any) -> Self:
        """The paths of linear combinations of the responses.

        Parameters
        ----------
        weights : dict, DataFrame or array of shape (k, d)
            As in `JointDistribution.aggregate`.

        Returns
        -------
        PathDistribution
        """
        matrix, names, aggregation = self._read_weights(weights)
        paths = self._paths.linear(matrix)
        return self._derived(paths, names, slice(None), aggregation)

    def select(self, names: Any) -> Self:
        """The paths of some responses.

        Parameters
        ----------
        names : str or list of str
            The responses, in the order wanted.

        Returns
        -------
        PathDistribution
        """
        selection = self._read_selection(names)
        identity = np.eye(len(self.names))
        paths = self._paths.linear(identity[selection.positions])
        return self._derived(paths, selection.names, slice(None), selection.aggregation)

    def diff(self) -> Self:
        """The paths of the ramps: each row minus the one before.

        A change across a gap in the times is kept, with a warning.

        Returns
        -------
        PathDistribution
            Of ``n - 1`` rows, each labelled by its later time. Score it against ``y.diff()``.
        """
        if len(self) < 2:
            raise ValueError("Ramps need at least two rows.")
        ramps = self._paths.diff()
        later = np.arange(1, len(self))
        if not self.index.is_unique and self.origin is not None:
            # There is no ramp from one of several overlapping issues to the next.
            later = later[self.origin[1:] == self.origin[:-1]]
            ramps = ramps.take(later - 1)
        elif self._step is not None:
            _warn_of_gaps(self.index, self._step)
        aggregation = replace(self._aggregation, of_ramps=True)
        return self._derived(ramps, self.names, later, aggregation)

    def reduce(
        self, how: Any, by: Any = None, *, n_samples: int | None = None, random_state: Any = 0
    ) -> JointDistribution:
        """Forecast a function of each group of rows, such as a day's energy or its peak.

        A Gaussian's sums and means are exact, and the rest are samples. The result can be scored
        against the original rows of ``y``, unless it is a function of ramps.

        Parameters
        ----------
        how : {"sum", "mean", "max", "min"} or callable
            A function ``f(samples, axis)`` reduces an array ``(size, rows, d)`` along ``axis``.
        by : str, array-like of shape (n,) or None, default=None
            The groups.
        n_samples : int, default=None
            The number of scenarios. By default it is 20,000 for short paths and 2,000 for long
            ones, or as few as 500 if the result would be large.
        random_state : int, Generator or None, default=0
            The seed for those.

        Returns
        -------
        JointDistribution
            With one row for each group that has any.
        """
        if not callable(how):
            check_choice("how", how, REDUCERS)
        if n_samples is not None:
            check_integer("n_samples", n_samples, 2)
        groups, labels = groups_of(self, by)
        if not self.index.is_unique and any(self.index[rows].has_duplicates for rows in groups):
            raise ValueError(
                "These paths have overlapping issues, so a group would count one time twice. "
                'Reduce each issue by itself, with by="origin".'
            )
        rng = random_generator(random_state)
        with blas_threads():
            law = self._paths.reduce(how, groups, n_samples, rng)

        reduction = Reduction(
            how=how,
            index=self.index,
            groups=groups,
            names=self.names,
            aggregation=self._aggregation,
            needs_reduced_y=self._paths.are_ramps,
        )
        aggregation = Aggregation(reduction=reduction)
        return labelled(law, self.names, labels, aggregation)

    def condition(self, y: Any) -> Self:
        """The paths of the later rows, given the outcomes of the first ones.

        Parameters
        ----------
        y : DataFrame or array-like of shape (m, d)
            The first ``m`` rows' outcomes, with NaN where there is none. A frame's rows are matched
            by label. If it covers every row, the rows after its last outcome are forecast.

        Returns
        -------
        PathDistribution
            Of ``n - m`` rows.
        """
        if not len(as_frame(y, "y")):
            return self
        y, _ = paired_by_time(self, y)
        n_rows = len(as_frame(y, "y"))
        if not self.index.is_unique:
            raise ValueError("These paths have overlapping issues. Condition one issue at a time.")
        outcomes = self._first_outcomes(y, n_rows)
        n_given = len(outcomes)
        if n_given == len(self):
            observed_rows = np.flatnonzero(any_observed(outcomes))
            last_observed = observed_rows.max(initial=-1)
            n_given = int(last_observed) + 1
        if n_given == len(self):
            raise ValueError("The last row is given, so none is left to forecast.")

        paths = self._paths
        if n_given:
            with blas_threads():
                paths = paths.condition(outcomes[:n_given])
        return self._derived(paths, self.names, slice(n_given, None), self._aggregation)

    def _first_outcomes(self, y: Any, n_rows: int) -> Array:
        """Return the outcomes ``(m, d)`` of the rows up to the last one that ``y`` has.

        ``y`` has ``n_rows`` rows. If they have labels, any row that they skip is NaN.
        """
        labels = index_of(y)
        if labels is not None and not is_default_index(labels):
            index = comparable(self.index)
            labels = comparable(labels)
            unknown = labels[~labels.isin(index)]
            if len(unknown):
                raise ValueError(
                    f"y has the row {unknown[0]}, which the paths do not. To learn from "
                    "earlier rows, link their forecasts too."
                )
            given_rows = np.flatnonzero(index.isin(labels))
            n_rows = int(given_rows[-1]) + 1
            y = y.set_axis(labels)
            y = y.reindex(index[:n_rows])
        return outcomes_for(self[:n_rows], y, allow_missing=True)

    def logpdf(self, y: Any, by: Any = None, *, missing: str = "raise") -> Array:
        """The joint log density of each group of rows, each without the others.

        Parameters
        ----------
        y : DataFrame or array-like of shape (n, d)
            The outcomes.
        by : str, array-like of shape (n,) or None, default=None
            The groups.
        missing : {"raise", "drop"}, default="raise"
            ``"drop"`` gives the density of the outcomes that are observed, or NaN if none is.

        Returns
        -------
        ndarray of shape (n_groups,)
        """
        check_choice("missing", missing, ("raise", "drop"))
        allow_missing = missing == "drop"
        outcomes = outcomes_for(self, y, allow_missing)
        groups, _ = groups_of(self, by)

        def group_logpdf(values: Array, paths: Paths) -> float:
            return paths.logpdf(values)

        return self._paths.score_groups(outcomes, groups, group_logpdf)


def linked(paths: LinkablePaths, rows: JointDistribution, step: Step | None) -> PathDistribution:
    """Return the paths that a user sees, labelled as the forecast ``rows`` that they link."""
    empty = object.__new__(PathDistribution)
    empty._index = rows.index
    dist = empty._derived(paths, rows.names, slice(None), rows._aggregation)
    dist._rows = rows
    dist._step = step
    dist._take_origins(rows)
    return dist


def paths_of(dist: JointDistribution | PathDistribution) -> Paths:
    """Return a forecast's paths on plain arrays. A `JointDistribution` gives its rows, unlinked."""
    if isinstance(dist, PathDistribution):
        return dist._paths
    return UnlinkedPaths(law_of(dist))


def as_rows(dist: Any, what: str) -> JointDistribution:
    """Return a user's forecast, or the rows of their paths. ``what`` names the caller."""
    if not isinstance(dist, JointDistribution | PathDistribution):
        raise TypeError(
            f"{what} takes a forecast from predict_dist as dist; got {type(dist).__name__}. For "
            "scoring=, wrap a score in make_dist_scorer."
        )
    if isinstance(dist, PathDistribution):
        return dist.rows
    return dist


def check_not_levels(dist: JointDistribution | PathDistribution, outcomes: Array) -> None:
    """Refuse to score ramps against outcomes ``(n, d)`` whose changes fit them far better."""
    if not dist._aggregation.of_ramps or len(dist) <= _FEWEST_CHANGES:
        return
    lower, upper = as_rows(dist, "A score").interval(0.9)
    width = upper - lower

    def n_far(values: Array) -> Array:
        return ((values < lower - width) | (values > upper + width)).sum(axis=0)

    changes = np.diff(outcomes, axis=0, prepend=np.nan)
    n_changes = np.isfinite(changes).sum(axis=0)
    outcomes_miss = n_far(outcomes) > _MANY_FAR * np.isfinite(outcomes).sum(axis=0)
    changes_fit = (n_changes >= _FEWEST_CHANGES) & (n_far(changes) < _FEW_FAR * n_changes)
    if (outcomes_miss & changes_fit).any():
        raise ValueError(
            "This is a forecast of ramps, but y seems to hold levels: they lie far outside it, "
            "and their changes do not. Score it against y.diff()."
        )
