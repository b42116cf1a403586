"""The loop over the solvers, and what it logs."""

import logging

import cvxpy as cp
import numpy as np
import pytest

import ftdrl
from ftdrl.history.history import History
from ftdrl.losses.reader import read_loss
from ftdrl.solvers.base import Solver, SolverList
from ftdrl.solvers.clarabel import Clarabel, ClarabelMemory
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Memory, Solution
from ftdrl.solvers.surrogate import Credit
from ftdrl.solvers.warm_start import FreshTangent


class Guess(Solver):
    """Moves to a fixed point, and certifies it by the tangent there."""

    name = "guess"
    failures = (ArithmeticError,)

    def __init__(self, point, error=None, is_wanted=True):
        self.point, self.error, self.is_wanted, self.calls = np.array(point), error, is_wanted, 0

    def applies(self, task, best):
        return self.is_wanted

    def solve(self, task, best):
        self.calls += 1
        if self.error:
            raise self.error
        minorant = task.objective.history.at(self.point)
        return best.or_better(Solution(self.point, task.objective.certify(self.point, minorant, self.name), minorant))


@pytest.fixture
def objective():
    """(x - 3)^2 / 2 + x^2 / 2, which is 2.25 at its minimiser 1.5."""
    x = cp.Variable(1)
    geometry = ftdrl.Euclidean(x)
    return Objective(geometry, History.of(1, [read_loss(cp.square(x[0] - 3) / 2, geometry)]), 1.0)


def test_solvers_are_tried_in_order_until_one_settles_rho(objective):
    solvers = [Guess([1.5], is_wanted=False), Guess([1.0]), Guess([1.5]), Guess([0.0])]
    found = SolverList(*solvers).minimise(objective, rho=1e-6)
    assert [solver.calls for solver in solvers] == [0, 1, 1, 0]
    assert found.certificate.lower == pytest.approx(2.25)


def test_a_hand_over_is_logged_with_the_gap_that_was_left(objective, caplog):
    with caplog.at_level(logging.DEBUG, "ftdrl"):
        SolverList(Guess([1.0]), Clarabel()).minimise(objective, rho=1e-6)
    assert caplog.messages[0] == "guess hands over at iteration 0, with a gap of 0.5 for rho = 1e-06"
    assert caplog.messages[1].startswith("clarabel settles")


def test_a_breakdown_is_logged_and_the_next_solver_takes_over(objective, caplog):
    with caplog.at_level(logging.INFO, "ftdrl"):
        found = SolverList(Guess([1.5], ZeroDivisionError("no pivot")), Clarabel()).minimise(objective, rho=1e-6)
    assert found.certificate.method == "clarabel"
    assert caplog.messages == ["guess broke down, and hands over: ZeroDivisionError('no pivot')"]


def test_an_error_that_a_solver_does_not_declare_is_not_swallowed(objective):
    with pytest.raises(KeyError):
        SolverList(Guess([1.5], KeyError()), Clarabel()).minimise(objective, rho=1e-6)


def test_a_list_that_runs_out_reports_the_gap_that_it_proved(objective):
    found = SolverList(FreshTangent()).minimise(objective, rho=1e-6)
    assert (found.certificate.lower, found.certificate.upper) == pytest.approx((0, 4.5), abs=1e-9)


def test_each_solver_has_a_state_of_its_own_and_old_memories_stand():
    first = Memory().keeping(Credit(2.0))
    second = first.keeping(ClarabelMemory(0.1)).keeping(Credit(3.0))
    assert (first.recall(Credit), first.recall(ClarabelMemory)) == (Credit(2.0), ClarabelMemory())
    assert (second.recall(Credit), second.recall(ClarabelMemory)) == (Credit(3.0), ClarabelMemory(0.1))


def test_a_learner_logs_each_round_only_when_asked(caplog):
    x = cp.Variable(2)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-8)
    learner.update(cp.logistic(x[0]))
    assert caplog.messages == []
    with caplog.at_level(logging.DEBUG, "ftdrl"):
        learner.update(cp.logistic(x[1]))
    assert caplog.messages[0].startswith("warm start hands over")
    assert caplog.messages[-1].startswith("Round 2 took")
