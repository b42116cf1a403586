"""The checks can fail, and a failure is reported and costs nothing."""

import os
import signal
import threading
import warnings

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from zoo import GENERAL, N

import ftdrl
from ftdrl.conic import solve
from ftdrl.conic.duality import Duality
from ftdrl.conic.program import Block, Program
from ftdrl.losses.reader import read_loss
from ftdrl.solvers import clarabel as general

CONES = {
    "max norm": "Nonnegative",
    "2-norm": "SecondOrder",
    "log_sum_exp": "ExponentialCone",
    "power 1.5": "PowerCone",
    "geo_mean": "PowerCone",
    "lambda_max": "Semidefinite",
}


@pytest.mark.parametrize("name", CONES)
def test_a_corrupted_dual_is_rejected_or_repaired_into_a_true_bound(name):
    x, rng = cp.Variable(N), np.random.default_rng(0)
    formula = read_loss(GENERAL[name](rng, x, 1), ftdrl.Euclidean(x)).formula
    assert CONES[name] in {type(cone).__name__ for cone in formula.block.cones}
    answer = solve.solve_program(Program(N, [formula.block, Block(np.zeros(N), curvature=np.ones(N))]), 1e-6, 1e-6)
    duality = Duality(Program(N, [formula.block]))
    good = duality.bound(answer.dual, answer.primal).dual
    assert duality.check(good, answer.primal) is not None
    for bad in (good * 1.001, -good, good * np.nan, good + 1e-6 * rng.normal(size=good.size)):
        assert duality.check(bad, answer.primal) is None
        repaired = duality.bound(bad, answer.primal)
        for point in answer.primal[:N] + 0.1 * rng.normal(size=(20, N)) if repaired else ():
            assert repaired.intercept + repaired.slope @ point <= formula.value(point) + 1e-12


def test_a_dual_outside_its_cone_is_rejected_though_its_residual_vanishes():
    x = cp.Variable(2)
    duality = Duality(Program(2, [read_loss(cp.norm(x), ftdrl.Euclidean(x)).formula.block]))
    assert duality.check(np.array([1.0, 0.6, 0.79]), np.ones(3)) is not None
    assert duality.check(np.array([1.0, 0.6, 0.81]), np.ones(3)) is None


@pytest.mark.parametrize("loss", [cp.norm, lambda r: cp.sum(cp.abs(r))])
def test_a_lying_solver_cannot_make_a_false_certificate(loss, monkeypatch):
    def lie(*arguments):
        answer = solve.solve_program(*arguments)
        return answer._replace(primal=answer.primal + 0.3, dual=answer.dual * 3)

    monkeypatch.setattr(general, "solve_program", lie)
    x = cp.Variable(1)
    with pytest.warns(ftdrl.FtdrlWarning):
        step = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-6, solver="clarabel").update(loss(x - 3))
    assert not step.certified
    assert step.certificate.lower <= 2.5 <= step.certificate.upper


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_an_unreachable_rho_is_a_miss_that_warns_once(solver):
    x = cp.Variable(2)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-30, solver=solver)
    with pytest.warns(ftdrl.FtdrlWarning, match="Round 1.*above rho") as caught:
        steps = [learner.update(cp.logistic(x[0] - t)) for t in range(3)]
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert all(not step.certified and 1e-30 < step.certificate.gap < 1e-6 for step in steps)


def test_strict_raises_and_leaves_the_learner_as_it_was():
    x = cp.Variable(2)
    tolerances = [1, 1e-9, 1e-30, 1e-12]
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, lambda t: tolerances.pop(0), strict=True)
    learner.update(cp.square(x[0] - 1))
    with pytest.raises(ftdrl.CertificationError, match="Round 2"):
        learner.update(cp.square(x[1] - 100))
    assert learner.round == 1
    np.testing.assert_allclose(learner.update(cp.square(x[0] - 4)).decision, [2, 0], atol=1e-6)


def test_a_solver_panic_costs_no_feedback(monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*_):
        raise Panic

    x = cp.Variable(1)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-8, solver="clarabel")
    with monkeypatch.context() as patch, pytest.warns(ftdrl.FtdrlWarning):
        patch.setattr(clarabel, "DefaultSolver", panic)
        assert learner.update(cp.max(cp.hstack([x - 5, 5 - x]))).certificate.gap == np.inf
    np.testing.assert_allclose(learner.update(cp.max(cp.hstack([x - 5, 5 - x]))).decision, [2], atol=1e-3)


def test_ctrl_c_inside_clarabel_stops_it_and_changes_nothing(monkeypatch):
    real, iterations = clarabel.DefaultSolver, []

    class Interrupted:
        def __init__(self, *arguments):
            self.solver = real(*arguments)

        def set_termination_callback(self, callback):
            def press(info):
                iterations.append(info.iterations)
                os.kill(os.getpid(), signal.SIGINT)
                return callback(info)

            self.solver.set_termination_callback(press)

        def solve(self):
            return self.solver.solve()

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    x = cp.Variable(2)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-9, solver="clarabel")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(clarabel, "DefaultSolver", Interrupted)
        learner.update(cp.logistic(x[1]))
    signal.signal(signal.SIGINT, previous)
    assert len(iterations) <= 2
    assert learner.round == 0
    np.testing.assert_allclose(learner.update(cp.square(x[0] - 3)).decision, [2, 0], atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("loss", [lambda x: x[0], lambda x: cp.square(x[0]) + x[1], lambda x: -cp.log(x[0] + 1)])
def test_an_unbounded_objective_never_gets_a_finite_gap(loss, solver):
    x = cp.Variable(2)
    learner = ftdrl.FTDL(ftdrl.Euclidean(x), 1.0, solver=solver)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ftdrl.FtdrlWarning)
        try:
            assert learner.update(loss(x)).certificate.gap == np.inf
        except ftdrl.FtdrlError as error:
            assert "radius" in str(error)
            assert learner.round == 0


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_larger_rho_takes_less_work(solver):
    from ftdrl.problems.classification import problem

    stream = problem(rounds=60, dim=10)
    work = [
        ftdrl.run(ftdrl.FTDRL(stream.geometry, 0.3, rho, solver=solver), stream.losses, 3)
        .to_frame()["iterations"]
        .sum()
        for rho in (1e-7, 1e-4, 1e-2, 1)
    ]
    assert work == sorted(set(work), reverse=True)
    assert work[0] > 2 * work[-1]


def test_kinks_that_tie_stay_on_the_fast_path():
    demands, x = np.random.default_rng(0).poisson(np.linspace(5, 50, 10), size=(130, 10)), cp.Variable(10, nonneg=True)
    losses = [cp.sum(cp.pos(x - demand) + 3 * cp.pos(demand - x)) for demand in demands]
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, constraints=[cp.sum(x) <= 280]), eta=500, rho=100, strict=True)
    learner.update(losses[:120])
    assert {learner.update(loss).certificate.method for loss in losses[120:]} <= {"barrier newton", "warm start"}
