"""Rank candidate effects by boosting.

A step changes one equation alone, so each equation has a path of its own. They run ahead in
parallel, and the path of the whole model is their greedy merge.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from skmvgam._model.core.fits import Formulas, Key
from skmvgam._selection.booster import BoostingStep
from skmvgam._selection.equation_path import (
    BoostingProblem,
    Candidates,
    EquationPath,
    PathTask,
    extend_path,
)
from skmvgam._terms.formula.syntax import Term
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import progress_bar, run_tasks

# The steps that are not yet final are shared out as if this many more rounds were to come.
_ROUNDS_LEFT = 4


class PathStep(NamedTuple):
    """One step of the whole model's path."""

    key: Key
    term: Term
    gain: float
    validation_loss: float


class RankedEffect(NamedTuple):
    """A term in one element of D or T, and the total gain of the steps that chose it."""

    key: Key
    term: Term
    gain: float


class BoostingPath(NamedTuple):
    """The whole model's steps, in order."""

    steps: list[PathStep]
    initial_loss: float  # on the validation rows, before any step
    notes: list[str]

    def best_n_steps(self) -> int:
        """Return the number of steps with the least validation loss, which may be zero."""
        losses = [step.validation_loss for step in self.steps]
        return int(np.nanargmin([self.initial_loss, *losses]))


class _MergedSteps(NamedTuple):
    """Where the steps of the whole model's path come from. Each field is ``(steps,)``."""

    equations: Array
    positions: Array  # in the equation's own path
    least_gains: Array  # in that path, up to and including the step


def _merge_paths(paths: Sequence[EquationPath], n_steps: int) -> _MergedSteps:
    """Return the first ``n_steps`` steps, if each took the equation that offers the largest gain.

    A step cannot come before its equation's earlier ones, so it ranks by the least gain up to it.
    """
    running_minima = []
    for path in paths:
        gains = [step.gain for step in path.steps]
        running_minima.append(np.minimum.accumulate(gains))
    least_gains = np.concatenate(running_minima)

    lengths = [len(path.steps) for path in paths]
    equations = np.repeat(np.arange(len(paths)), lengths)
    positions = np.concatenate([np.arange(length) for length in lengths])

    order = np.argsort(-least_gains, kind="stable")
    taken = order[:n_steps]
    return _MergedSteps(equations[taken], positions[taken], least_gains[taken])


class _PathMerger:
    """Extends the equations' paths in rounds, until their merge is known for every step."""

    def __init__(self, problem: BoostingProblem, paths: list[EquationPath]) -> None:
        """Plan the first round, in which the equations share a third of the steps equally."""
        self._problem = problem
        self._paths = paths
        self._n_steps = problem.settings.n_steps
        self._equal_share = ceil(self._n_steps / len(paths))

        # Long equations go first, so that the workers finish together.
        self._unfinished = list(reversed(range(len(paths))))
        self._steps_per_round = ceil(self._equal_share / 3)
        self._threshold = -np.inf
        no_steps = np.zeros(0, dtype=int)
        self._merged = _MergedSteps(no_steps, no_steps, no_steps)

    def run(self) -> BoostingPath:
        """Run all the rounds, and return the whole model's path."""
        label = self._problem.control.progress("Boosting")
        with progress_bar(self._n_steps, label) as advance:
            while self._unfinished:
                self._extend_paths()
                self._merge()
                n_final = self._plan_next_round()
                if n_final:
                    loss = self._validation_losses()[n_final]
                    advance(n_final, validation_loss=f"{loss:.4f}")
        return self._whole_path()

    def _extend_paths(self) -> None:
        """Let the half of the unfinished equations that now gain most take a round's steps."""
        gains = [
            min((step.gain for step in self._paths[j].steps), default=np.inf)
            for j in self._unfinished
        ]
        middle = sorted(gains)[(len(gains) - 1) // 2]
        chosen = [j for j, gain in zip(self._unfinished, gains, strict=True) if gain >= middle]
        tasks = []
        for j in chosen:
            path = self._paths[j]
            n_left = self._n_steps - len(path.steps)
            n_steps = min(self._steps_per_round, n_left)
            tasks.append(PathTask(path, n_steps, self._threshold))

        n_jobs = self._problem.control.n_jobs
        extended = run_tasks(extend_path, self._problem, tasks, n_jobs=n_jobs)
        for j, path in zip(chosen, extended, strict=True):
            self._paths[j] = path

    def _merge(self) -> None:
        """Merge the paths, and find the gain below which a step can no longer get on the merge."""
        self._merged = _merge_paths(self._paths, self._n_steps)
        least_gains = self._merged.least_gains
        is_full = len(least_gains) == self._n_steps
        self._threshold = least_gains[-1] if is_full else -np.inf

    def _plan_next_round(self) -> int:
        """Find which equations must go on, and how far. Return how many merged steps are final."""
        equations = self._merged.equations
        n_merged = np.bincount(equations, minlength=len(self._paths))

        # An equation all of whose steps are in the merge might have another that belongs there,
        # anywhere after its last.
        last_places = {}
        for j in reversed(range(len(self._paths))):
            n_taken = len(self._paths[j].steps)
            if n_taken > 0 and n_taken == n_merged[j]:
                places = np.flatnonzero(equations == j)
                last_places[j] = int(places[-1])

        end = self._n_steps - 1
        self._unfinished = [j for j, place in last_places.items() if place < end]
        if not self._unfinished:
            return len(equations)

        n_final = min(last_places.values()) + 1
        n_open = self._n_steps - n_final
        open_share = n_open // (_ROUNDS_LEFT * len(self._unfinished))
        self._steps_per_round = max(self._equal_share // 3, open_share, 1)
        return n_final

    def _merged_steps(self) -> list[BoostingStep]:
        origins = zip(self._merged.equations, self._merged.positions, strict=True)
        return [self._paths[j].steps[position] for j, position in origins]

    def _validation_losses(self) -> Array:
        """Return the mean validation loss before the first step and after each, ``(steps+1,)``."""
        total_weight = self._problem.validation.table.weights.sum()
        initial_loss = sum(path.initial_loss for path in self._paths) / total_weight
        gains = [step.validation_gain for step in self._merged_steps()]
        return initial_loss - np.cumsum([0, *gains]) / total_weight

    def _whole_path(self) -> BoostingPath:
        """Return the merged steps, each with its element's key and its term."""
        initial_loss, *losses = self._validation_losses().tolist()
        steps = []
        for j, step, loss in zip(self._merged.equations, self._merged_steps(), losses, strict=True):
            path = self._paths[j]
            key = list(path.formulas)[step.element]
            term = path.learners[step.learner]
            steps.append(PathStep(key, term, step.gain, loss))

        notes = [note for path in self._paths for note in path.notes]
        return BoostingPath(steps, initial_loss, notes)


def boost(
    problem: BoostingProblem, equations: Sequence[Formulas], candidates: Candidates
) -> BoostingPath:
    """Boost from the fit of ``equations``, and return the whole model's path."""
    paths = []
    for formulas in equations:
        own_candidates = {key: candidates[key] for key in formulas if key in candidates}
        paths.append(EquationPath(formulas, own_candidates))
    return _PathMerger(problem, paths).run()


def rank(steps: Sequence[PathStep]) -> list[RankedEffect]:
    """Return the effects that these steps chose, by cumulative gain, largest first."""
    totals: dict[tuple[Key, Term], float] = {}
    for step in steps:
        effect = (step.key, step.term)
        totals[effect] = totals.get(effect, 0.0) + step.gain

    effects = [RankedEffect(key, term, gain) for (key, term), gain in totals.items()]
    return sorted(effects, key=lambda effect: -effect.gain)
