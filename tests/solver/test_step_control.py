"""The trust region of the smoothing parameters."""

import numpy as np

from skmvgam._solver.objective import Expansion
from skmvgam._solver.smoothing import Point
from skmvgam._solver.step_control import MAX_RETREATS, SLACK, StepControl, Visit


def visit(log_smoothing, marginal_likelihood):
    none = np.zeros(0)
    point = Point(np.array([log_smoothing, 0.0]), marginal_likelihood - 7, none, none, 1.0)
    return Visit(Expansion(none, 7.0, none, none), None, point)


def test_a_rise_or_a_slight_fall_is_accepted():
    control = StepControl()
    for each in (visit(0, 10), visit(-3, 12), visit(-4, 12 - 0.9 * SLACK)):
        assert control.accept(each, False) is each
    assert control.reach == np.inf


def test_slight_falls_cannot_add_up():
    control, best = StepControl(), visit(0, 10)
    control.accept(best, False)
    control.accept(visit(-1, 10 - 0.7 * SLACK), False)
    assert control.accept(visit(-2, 10 - 1.4 * SLACK), False) is best


def test_each_retreat_shortens_the_reach_and_the_last_ends_the_search():
    control, best, reaches = StepControl(), visit(0, 10), []
    control.accept(best, False)
    for _ in range(MAX_RETREATS):
        assert control.accept(visit(-8, 0), False) is best
        reaches.append(control.reach)
    assert reaches == [2, 0.5, 0]


def test_the_two_kinds_of_curvature_are_not_compared():
    control, lower = StepControl(), visit(-1, -50)
    control.accept(visit(0, 10), False)
    assert control.accept(lower, True) is lower


def test_an_oscillation_is_damped_and_steady_progress_is_not():
    control = StepControl()
    for move in (2.0, 1.0, -0.4):
        control.record(np.array([move]))
    assert control.reach == np.inf
    control.record(np.array([0.4]))
    assert control.reach == 0.2
