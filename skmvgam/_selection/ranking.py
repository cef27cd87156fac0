"""Rank candidate effects by boosting.

A step changes one equation alone, so each equation has a path of its own. They run ahead in
parallel, and the path of the whole model is their greedy merge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skmvgam._model.core.fits import Formulas, Key
from skmvgam._model.core.problem import Control
from skmvgam._model.core.residuals import Residuals
from skmvgam._selection.booster import Step
from skmvgam._selection.runner import Boosting, Candidates, Course, Runner, run_on
from skmvgam._terms.formula.syntax import Term
from skmvgam._utils.arrays import Array
from skmvgam._utils.parallel import progress_bar, run_tasks

# The open steps are shared out as if this many more rounds were to come.
_ROUNDS_LEFT = 4


class Pick(NamedTuple):
    """One step of the whole model's path."""

    key: Key
    term: Term
    gain: float
    validation_loss: float


class Path(NamedTuple):
    """The whole model's steps, in order."""

    picks: list[Pick]
    initial_loss: float  # on the validation rows, before any step
    notes: list[str]

    def best_n_steps(self) -> int:
        return int(np.nanargmin([self.initial_loss, *(p.validation_loss for p in self.picks)]))


def _merge_paths(paths: Sequence[Sequence[Step]]) -> tuple[Array, Array, Array]:
    """Order the steps as if each global step took the equation that offers the largest gain.

    A step cannot come before its equation's earlier ones, so it ranks by the least gain up to it.
    Returns each step's equation, its position in that equation's path, and that least gain.
    """
    least = np.concatenate([np.minimum.accumulate([s.gain for s in path]) for path in paths])
    equations = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    positions = np.concatenate([np.arange(len(path)) for path in paths])
    order = np.argsort(-least, kind="stable")
    return equations[order], positions[order], least[order]


class _Race:
    """The equations' paths, run ahead in rounds until their merge is known for every step."""

    def __init__(self, course: Course, runners: list[Runner]) -> None:
        self._course, self._runners, self._n_steps = course, runners, course.boosting.n_steps
        self._share = -(-self._n_steps // len(runners))
        self._behind = list(range(len(runners)))[::-1]  # long equations go first
        self._stride, self._threshold = self._share, -np.inf
        self._which = self._positions = np.zeros(0, dtype=int)

    def run(self) -> Path:
        with progress_bar(self._n_steps, self._course.control.progress("Boosting")) as advance:
            while self._behind:
                self._run_ahead()
                self._merge()
                if settled := self._plan_next_round():
                    advance(settled, validation_loss=f"{self._losses()[settled]:.4f}")
        return self._path()

    def _run_ahead(self) -> None:
        behind = [self._runners[j] for j in self._behind]
        tasks = [
            (r, min(self._stride, self._n_steps - len(r.steps)), self._threshold) for r in behind
        ]
        advanced = run_tasks(run_on, self._course, tasks, n_jobs=self._course.control.n_jobs)
        for j, runner in zip(self._behind, advanced, strict=True):
            self._runners[j] = runner

    def _merge(self) -> None:
        """A step that gains less than the threshold can no longer get onto the path."""
        merged = _merge_paths([runner.steps for runner in self._runners])
        self._which, self._positions, least = (values[: self._n_steps] for values in merged)
        self._threshold = least[-1] if len(least) == self._n_steps else -np.inf

    def _plan_next_round(self) -> int:
        """Find who must go on, and how far. Returns how many steps of the path are final."""
        # An equation all of whose steps are on the path might have another that belongs there.
        on_path = np.bincount(self._which, minlength=len(self._runners))
        spent = [j for j, r in enumerate(self._runners) if 0 < len(r.steps) == on_path[j]][::-1]
        last = {j: int(np.flatnonzero(self._which == j)[-1]) for j in spent}
        self._behind = [j for j in spent if last[j] < self._n_steps - 1]
        settled = min(last.values()) + 1 if self._behind else len(self._which)
        open_steps = (self._n_steps - settled) // (_ROUNDS_LEFT * max(len(self._behind), 1))
        self._stride = max(self._share // 2, open_steps, 1)
        return settled

    def _steps(self) -> list[Step]:
        return [
            self._runners[j].steps[i] for j, i in zip(self._which, self._positions, strict=True)
        ]

    def _losses(self) -> Array:
        """The validation loss before the first step, and after each."""
        weight = self._course.validation.table.weights.sum()
        initial = sum(runner.initial_loss for runner in self._runners) / weight
        return initial - np.cumsum([0, *(step.validation_gain for step in self._steps())]) / weight

    def _path(self) -> Path:
        initial, *losses = self._losses().tolist()
        runners = [self._runners[j] for j in self._which]
        picks = [
            Pick(
                list(runner.formulas)[step.element], runner.learners[step.learner], step.gain, loss
            )
            for runner, step, loss in zip(runners, self._steps(), losses, strict=True)
        ]
        return Path(picks, initial, [note for runner in self._runners for note in runner.notes])


def boost(
    train: Residuals,
    validation: Residuals,
    equations: Sequence[Formulas],
    candidates: Candidates,
    boosting: Boosting,
    control: Control,
) -> Path:
    """Boost from the fit of ``equations``."""
    runners = [
        Runner(each, {k: candidates[k] for k in each if k in candidates}) for each in equations
    ]
    return _Race(Course(train, validation, boosting, control), runners).run()


def rank(path: Sequence[Pick]) -> list[tuple[Key, Term, float]]:
    """Effects by cumulative gain, largest first."""
    totals: dict[tuple[Key, Term], float] = {}
    for pick in path:
        totals[pick.key, pick.term] = totals.get((pick.key, pick.term), 0.0) + pick.gain
    return sorted(((*effect, gain) for effect, gain in totals.items()), key=lambda item: -item[2])
