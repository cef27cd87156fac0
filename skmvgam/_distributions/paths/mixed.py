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
        """Return draws ``(state_size, size)``, each from its own member's initial belief."""
        states = []
        for member, scenarios in self.shares:
            n_scenarios = scenarios.stop - scenarios.start
            own_belief = member.initial_belief()
            states.append(member.timeline.first_state(own_belief, n_scenarios, rng))
        return np.hstack(states)

    def stage(
        self, position: int, lag: int, forward: Array, backward: Array
    ) -> tuple[Array, Array]:
        """Apply one lag's rotation. Under row effects, each member has its own at the first."""
        if lag > 1 or not self.shifts.size:
            return super().stage(position, lag, forward, backward)
        for member, scenarios in self.shares:
            new_forward, new_backward = member.timeline.stage(
                position, lag, forward[:, scenarios], backward[:, scenarios]
            )
            forward[:, scenarios] = new_forward
            backward[:, scenarios] = new_backward
        return forward, backward


@dataclass(frozen=True, eq=False)
class _SideBySide(LinkedPaths):
    """Paths that serve only to draw, with each member's law for its own scenarios."""

    shares: _Shares = ()

    def initial_belief(self) -> Belief:
        first, _ = self.shares[0]
        return first.initial_belief()

    def from_normals(self, rows: slice, normals: Array) -> Array:
        parts = []
        for member, scenarios in self.shares:
            own_normals = normals[..., scenarios]
            parts.append(member.from_normals(rows, own_normals))
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class MixedPaths(LinkablePaths):
    members: Sequence[LinkedPaths]
    log_weights: Array

    @classmethod
    def of(cls, members: Sequence[LinkedPaths]) -> Self:
        """Give the members equal weights."""
        log_weights = log_softmax(np.zeros(len(members)))
        return cls(members, log_weights)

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
        by_member = [each.n_moments() for each in self.members]
        return np.min(by_member, axis=0)

    def take(self, rows: Array) -> Self:
        members = [each.take(rows) for each in self.members]
        return replace(self, members=members)

    def linear(self, matrix: Array) -> Self:
        members = [each.linear(matrix) for each in self.members]
        return replace(self, members=members)

    def diff(self) -> Self:
        members = [each.diff() for each in self.members]
        return replace(self, members=members)

    def _shares(self, size: int, rng: np.random.Generator) -> _Shares:
        """Deal the scenarios to the members by systematic sampling. Some may get none."""
        levels = (np.arange(size) + rng.random()) / size
        weights = np.exp(self.log_weights)
        boundaries = np.cumsum(weights)[:-1]
        chosen = np.searchsorted(boundaries, levels)

        used, counts = np.unique(chosen, return_counts=True)
        members = [self.members[k] for k in used.tolist()]
        scenarios = consecutive_slices(counts.tolist())
        return list(zip(members, scenarios, strict=True))

    def stream(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Give each member its share of the scenarios, to within one, and shuffle them."""
        shares = self._shares(size, rng)
        first = self.members[0]
        timeline = _Timelines(
            persistence=first.timeline.persistence,
            seasons=first.timeline.seasons,
            shifts=first.timeline.shifts,
            restarts=first.timeline.restarts,
            shares=shares,
        )
        together = _SideBySide(**vars(first), shares=shares)
        together = replace(together, timeline=timeline)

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
        log_likelihoods = [each.take(first_rows).logpdf(y) for each in self.members]
        return self.log_weights + log_likelihoods

    def logpdf(self, y: Array) -> float:
        return float(logsumexp(self._joint_logs(y)))

    def condition(self, y: Array) -> Self:
        """The outcomes also say which members are the likelier."""
        members = [each.condition(y) for each in self.members]
        log_posterior = log_softmax(self._joint_logs(y))
        return type(self)(members, log_posterior)
