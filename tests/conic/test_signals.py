import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import ftdrl

USR1, USR2 = signal.SIGUSR1, signal.SIGUSR2
X = cp.Variable(2)
LOSS = cp.logistic(X[1])


class Stop(BaseException):
    pass


def new_learner():
    return ftdrl.FTDRL(ftdrl.Euclidean(X), 1.0, 1e-7, solver="clarabel")


def raising(error):
    def handler(*_):
        raise error

    return handler


def handlers():
    return {number: signal.getsignal(number) for number in signal.valid_signals()}


@pytest.fixture(autouse=True)
def original_handlers():
    before = {number: signal.getsignal(number) for number in (USR1, USR2, signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def send(monkeypatch):
    """Arranges signals for the steps of the next solve: 0 is its set-up. Returns the steps that were reached."""
    real = clarabel.DefaultSolver

    def arrange(schedule):
        steps = []

        def step():
            steps.append(len(steps))
            for number in schedule.get(steps[-1], ()):
                signal.raise_signal(number)

        class Signalled:
            def __init__(self, *arguments):
                step()
                self.solver = real(*arguments)
                self.solve = self.solver.solve

            def set_termination_callback(self, callback):
                self.solver.set_termination_callback(lambda info: step() or callback(info))

        monkeypatch.setattr(clarabel, "DefaultSolver", Signalled)
        return steps

    return arrange


@pytest.mark.parametrize("step", [0, 3])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, USR1])
@pytest.mark.parametrize("kind", [TimeoutError, ValueError, SystemExit, KeyboardInterrupt, Stop])
def test_what_a_handler_raises_stops_the_solve_and_changes_nothing(kind, number, step, send, capfd):
    learner, error = new_learner(), kind()
    signal.signal(number, raising(error))
    before, steps = handlers(), send({step: [number]})
    with pytest.raises(kind) as caught:
        learner.update(LOSS)
    assert caught.value is error
    assert steps[-1] == max(step, 1)
    assert handlers() == before
    assert learner.round == 0
    assert capfd.readouterr().err == ""
    np.testing.assert_allclose(learner.update(LOSS).decision, new_learner().update(LOSS).decision, 0, 1e-12)


def test_a_quiet_handler_runs_for_every_signal_and_the_solve_goes_on(send):
    expected, seen = new_learner().update(LOSS), []
    signal.signal(USR1, lambda number, _: seen.append((number, steps[-1])))
    before, steps = handlers(), send({1: [USR1, USR1], 3: [USR1]})
    np.testing.assert_allclose(new_learner().update(LOSS).decision, expected.decision, 0, 1e-12)
    assert seen == [(USR1, 1), (USR1, 1), (USR1, 3)]
    assert handlers() == before


def test_of_two_errors_neither_is_lost(send):
    signal.signal(USR1, raising(TimeoutError()))
    signal.signal(USR2, raising(Stop()))
    send({2: [USR1, USR2]})
    with pytest.raises(Stop) as caught:
        new_learner().update(LOSS)
    assert isinstance(caught.value.__context__, TimeoutError)


def test_a_handler_set_by_a_handler_is_heard_and_stays(send):
    second, replaced = raising(Stop()), []
    signal.signal(USR1, lambda *_: replaced.append(signal.signal(USR1, second)))
    send({1: [USR1], 3: [USR1]})
    with pytest.raises(Stop):
        new_learner().update(LOSS)
    assert signal.getsignal(USR1) is second
    assert len(replaced) == 1


def test_a_handler_that_was_set_aside_during_a_solve_still_raises_afterwards(send):
    replaced = []
    signal.signal(USR2, raising(Stop()))
    signal.signal(USR1, lambda *_: replaced.append(signal.signal(USR2, signal.SIG_IGN)))
    send({1: [USR1]})
    new_learner().update(LOSS)
    assert signal.signal(USR2, replaced[0]) is signal.SIG_IGN
    with pytest.raises(Stop):
        signal.raise_signal(USR2)


@pytest.mark.parametrize("restoring", [False, True])
def test_a_signal_while_handlers_are_exchanged_leaves_them_restored(restoring, monkeypatch):
    real, handler, sent = signal.signal, raising(Stop()), []
    signal.signal(USR1, handler)
    signal.signal(USR2, handler)

    def exchange(number, new):
        old = real(number, new)
        if number == USR1 and (new is handler) == restoring and not sent:
            sent.append(number)
            signal.raise_signal(USR1 if restoring else USR2)
        return old

    before = handlers()
    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(signal, "signal", exchange)
        new_learner().update(LOSS)
    assert handlers() == before


def test_a_crash_does_not_hide_a_handlers_error(monkeypatch):
    def crash(*_):
        signal.raise_signal(USR1)
        raise RuntimeError("Bad input data")

    signal.signal(USR1, raising(TimeoutError()))
    monkeypatch.setattr(clarabel, "DefaultSolver", crash)
    with pytest.raises(TimeoutError):
        new_learner().update(LOSS)


def test_a_solve_in_another_thread_gives_the_same_decision():
    with ThreadPoolExecutor(1) as pool:
        decision = pool.submit(new_learner().update, LOSS).result().decision
    np.testing.assert_allclose(decision, new_learner().update(LOSS).decision, 0, 1e-12)


TERMINATED = """
import os, signal, sys
import clarabel, cvxpy as cp, ftdrl

class Terminated:
    def __init__(self, *arguments, real=clarabel.DefaultSolver):
        self.solver = real(*arguments)
        self.solve = self.solver.solve

    def set_termination_callback(self, callback):
        self.solver.set_termination_callback(lambda info: os.kill(os.getpid(), signal.SIGTERM) or callback(info))

clarabel.DefaultSolver = Terminated
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
x = cp.Variable(2)
learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-7, solver="clarabel")
try:
    learner.update(cp.logistic(x[1]))
finally:
    print("cleaned up at round", learner.round)
"""


def test_exiting_from_a_handler_runs_finally_blocks():
    ended = subprocess.run([sys.executable, "-c", TERMINATED], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (7, "cleaned up at round 0\n", "")
