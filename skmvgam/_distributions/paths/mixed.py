"""A mixture of paths, in which each scenario follows one member throughout."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_softmax, logsumexp

from skmvgam._distributions.core.base import Law, concatenated
from skmvgam._distributions.paths.base import LinkablePaths
from skmvgam._distributions.paths.linked import LinkedPaths
from skmvgam._distributions.paths.process import Belief, Timeline
from skmvgam._distributions.transformed.mixture import MixtureLaw
from skmvgam._utils.arrays import Array, consecutive_slices

# Each member, and the scenarios that it draws.
_Shares = Sequence[tuple[LinkedPaths, slice]]


@dataclass(frozen=True, eq=False)
class _Timelines(Timeline):
    """The members' processes, which are run as one, since they differ only at the first lag."""

    shares: _Shares = ()

    def first_state(self, belief: Belief, size: int, rng: np.random.Generator) -> Array:
        states = [
            each.timeline.first_state(each.initial_belief(), own.stop - own.start, rng)
            for each, own in self.shares
        ]
        return np.hstack(states)

    def stage(
        self, position: int, lag: int, forward: Array, backward: Array
    ) -> tuple[Array, Array]:
        if lag > 1 or not self.shifts.size:
            return super().stage(position, lag, forward, backward)
        for each, own in self.shares:
            turned = each.timeline.stage(position, lag, forward[:, own], backward[:, own])
            forward[:, own], backward[:, own] = turned
        return forward, backward


@dataclass(frozen=True, eq=False)
class _SideBySide(LinkedPaths):
    """Paths that serve only to draw, with each member's law for its own scenarios."""

    shares: _Shares = ()

    def initial_belief(self) -> Belief:
        first, _ = self.shares[0]
        return first.initial_belief()

    def from_normals(self, rows: slice, normals: Array) -> Array:
        parts = [each.from_normals(rows, normals[..., own]) for each, own in self.shares]
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class MixedPaths(LinkablePaths):
    members: Sequence[LinkedPaths]
    log_weights: Array

    @classmethod
    def of(cls, members: Sequence[LinkedPaths]) -> Self:
        return cls(members, log_softmax(np.zeros(len(members))))

    @property
    def shape(self) -> tuple[int, int]:
        return self.members[0].shape

    @property
    def n_drawn(self) -> int:
        return self.members[0].n_drawn

    @property
    def are_ramps(self) -> bool:
        return self.members[0].are_ramps

    def n_moments(self) -> Array:
        return np.min([each.n_moments() for each in self.members], axis=0)

    def take(self, rows: Array) -> Self:
        return replace(self, members=[each.take(rows) for each in self.members])

    def linear(self, matrix: Array) -> Self:
        return replace(self, members=[each.linear(matrix) for each in self.members])

    def diff(self) -> Self:
        return replace(self, members=[each.diff() for each in self.members])

    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Give each member its share of the scenarios, to within one, and shuffle them."""
        levels = (np.arange(size) + rng.random()) / size
        chosen = np.searchsorted(np.cumsum(np.exp(self.log_weights))[:-1], levels)
        used, counts = np.unique(chosen, return_counts=True)
        shares = list(
            zip(
                [self.members[k] for k in used.tolist()],
                consecutive_slices(counts.tolist()),
                strict=True,
            )
        )

        first = self.members[0]
        process = first.timeline
        timeline = _Timelines(
            process.persistence, process.seasons, process.shifts, process.restarts, shares
        )
        together = replace(_SideBySide(**vars(first), shares=shares), timeline=timeline)
        order = rng.permutation(size)
        return (block[..., order] for block in together.stream(size, rng))

    def rows(self) -> Law:
        if self.are_ramps:
            return self.sampled_rows()
        laws = concatenated([each.rows() for each in self.members])
        return MixtureLaw.of(laws, len(self.members), self.log_weights)

    def _joint_logs(self, y: Array) -> Array:
        """Return the log density of each member together with the first rows' outcomes."""
        first_rows = np.arange(len(y))
        return self.log_weights + [each.take(first_rows).logpdf(y) for each in self.members]

    def logpdf(self, y: Array) -> float:
        return float(logsumexp(self._joint_logs(y)))

    def condition(self, y: Array) -> Self:
        """The outcomes also say which members are the likelier."""
        members = [each.condition(y) for each in self.members]
        return type(self)(members, log_softmax(self._joint_logs(y)))
