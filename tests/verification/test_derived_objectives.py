"""Runs that are true to themselves, but are not the named learner's; and what the verdict says of its own reach."""

import json
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from judge import quietly

import ftdrl
from ftdrl.guarantees.trace import Moves
from ftdrl.learners import guarantee_of
from ftdrl.numerics.points import PointTable
from ftdrl.runs.run_folder import write_run
from ftdrl.verification.recourse import solved_value
from ftdrl.verification.values import SecondOpinion

ROUNDS = 20
TARGETS = np.random.default_rng(0).normal(2, 1, ROUNDS)
DELAYS = 5 - np.arange(ROUNDS) % 5


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("ftdrl.reports.run_report.run_page", lambda _: "")


@pytest.fixture
def problem():
    x = cp.Variable()
    return ftdrl.Problem(ftdrl.Euclidean(x, 5), [cp.square(x - y) for y in TARGETS], DELAYS)


@pytest.fixture
def verified(problem, tmp_path):
    """Plays a learner, and verifies the run with some of its `settings` or arrays replaced, and its bounds to match."""

    def call(learner, settings=None, edit=lambda trace: trace, **options):
        result = ftdrl.run(learner, problem.losses, DELAYS)
        method = replace(result._findings.method, **(settings or {}))
        trace = edit(result._findings.trace)
        derived, theorem = replace(result._setting, method=method, guarantee=guarantee_of(method), trace=trace).bounds()
        findings = replace(result._findings, method=method, trace=trace, derived=derived, theorem=theorem, prefixes=())
        write_run(tmp_path / "run", findings, "", None, True, False)
        return ftdrl.verify(tmp_path / "run", problem, samples=0, **options)

    return call


def as_table(numbers):
    return PointTable.of_rows(numbers[:, None])


def objections(found):
    return [check.claim for check in found.checks if check.violated or "did not keep" in check.verdict]


@pytest.mark.parametrize(
    ("played", "eta", "settings", "claim"),
    [
        (ftdrl.LinearisedFTDRL, 0.4, {"algorithm": "FTDRL"}, "the folder has the arrays that the algorithm keeps"),
        (ftdrl.SDMD, 0.1, {"algorithm": "DOGD"}, "the inner steps applied just the feedback that had arrived"),
        (ftdrl.FTDRL, 0.05, {"algorithm": "FTDL", "eta": None}, "eta is infinite, as there is no regulariser"),
        (ftdrl.FTDRL, 0.05, {"eta": 0.06}, "eta is the stated rate"),
        (ftdrl.FTDRL, 0.05, {"eta": None}, "eta is the anytime rate"),
        (ftdrl.FTDRL, None, {"lipschitz": 50.0}, "eta is the anytime rate"),
        (ftdrl.FTDRL, 0.05, {"rho": "1e-09"}, "rho is what the settings give"),
        (ftdrl.SDMD, 0.1, {"eta": 0.01}, "each inner step's eta is what the settings give"),
        (ftdrl.SDMD, 0.1, {"eta": None}, "each inner step's eta is what the settings give"),
    ],
)
def test_a_run_under_another_learners_name(played, eta, settings, claim, problem, verified):
    found = verified(played(problem.geometry, eta, 1e-6), settings)
    assert claim in objections(found)
    assert not found.complete


def test_restarts_that_the_learner_does_not_have(problem, verified):
    def edit(trace):
        zero = np.zeros(ROUNDS)
        stays = {"decisions": as_table(zero), "losses": TARGETS**2, "uppers": zero + 1e-12, "lowers": zero - 1e-12}
        return replace(trace, epochs=np.arange(ROUNDS), **stays)

    assert objections(verified(ftdrl.FTDRL(problem.geometry, 0.05, 1e-6), edit=edit)) == ["there is no restart"]


def playing_the_answer(rounds, rho):
    """An edit of a run at eta = 1, whose brackets stay true."""

    def edit(trace):
        decisions = np.where(rounds, TARGETS, np.asarray(trace.decisions)[:, 0])
        values = np.array([((x - TARGETS[:known]) ** 2).sum() + x * x / 2 for x, known in zip(decisions, trace.known)])
        return replace(
            trace,
            decisions=as_table(decisions),
            losses=(decisions - TARGETS) ** 2,
            uppers=np.where(rounds, values + 1e-9, trace.uppers),
            rhos=np.where(rounds, rho, trace.rhos),
        )

    return edit


def test_a_loose_rho_between_arrivals(problem, verified):
    edit = playing_the_answer(np.arange(ROUNDS) % 5 > 0, 1e4)
    found = verified(ftdrl.FTDRL(problem.geometry, 1.0, 1e-6), edit=edit)
    assert objections(found) == ["a decision and its figures stand while nothing changes"]


def with_last_rhos(rho):
    return lambda trace: replace(trace, rhos=np.where(np.arange(ROUNDS) >= 15, rho, trace.rhos))


def test_a_rho_that_is_taken_on_trust_shows_in_the_verdict(problem, verified):
    found = verified(ftdrl.FTDRL(problem.geometry, "adaptive"), edit=with_last_rhos(1e4))
    assert found.largest_rho == 1e4
    assert "the adaptive rate's choices of rho" in found.trusted
    assert found.verdict == "Passed, on that trust. The largest rho proved is 1e+04."


def test_an_infinite_rho_is_not_taken_on_trust(problem, verified):
    found = verified(ftdrl.FTDRL(problem.geometry, "adaptive"), edit=with_last_rhos(math.inf))
    assert objections(found) == ["rho is finite in every solve"]


def test_a_jump_that_is_called_a_pull_towards_the_start(problem, verified):
    def edit(trace):
        """The last step that is played is followed by an exact one, whose centre is the next target."""
        place = np.searchsorted(trace.moves.rounds, 15)
        x = TARGETS[15]
        value = -((x - trace.decisions[15][0]) ** 2) / 0.2
        jump = (14, 0, 0.1, value + 1e-12, value - 1e-12, True, 0.0, x, x, x)
        moves = Moves(*(np.insert(array, place, entry, 0) for array, entry in zip(vars(trace.moves).values(), jump)))
        decisions = np.where(np.arange(ROUNDS) >= 15, x, np.asarray(trace.decisions)[:, 0])
        losses = (decisions - TARGETS) ** 2
        return replace(trace, moves=moves, decisions=as_table(decisions), losses=losses)

    found = verified(ftdrl.DMD(problem.geometry, 0.1, 1e-6), edit=edit)
    assert "the inner steps applied just the feedback that had arrived" in objections(found)


@pytest.mark.parametrize("discount", [2 ** (-2 / 4), 1.0, 0.9])
def test_the_anytime_rate_under_a_half_life(discount, problem, verified):
    """Its load is discounted, or in an early folder it is not. Any other discount is another learner."""
    outstanding = np.arange(ROUNDS) % 5
    loads = [sum(discount ** (t - s) * (2 + 2 * outstanding[s]) for s in range(t + 1)) for t in range(ROUNDS)]
    etas = np.sqrt(12.5 / np.array(loads)) / 20

    class Scheduled(ftdrl.FTDRL):
        def update(self, *arguments, **options):
            self.eta = float(etas[min(self.round + 1, ROUNDS - 1)])
            return super().update(*arguments, **options)

    learner = Scheduled(problem.geometry, float(etas[0]), 1e-6, lipschitz=20, half_life=4)
    assert verified(learner, {"eta": None}).complete == (discount != 0.9)


def test_nothing_is_taken_on_trust_where_the_settings_decide(problem, verified):
    found = verified(ftdrl.FTDRL(problem.geometry, 0.5, ftdrl.Decay(0.01)))
    assert found.trusted == ()
    assert found.verdict == "Passed. The largest rho proved is 0.01."


@pytest.mark.parametrize("algorithm", [ftdrl.FTDRL, ftdrl.DMD])
@pytest.mark.parametrize(
    ("options", "trusted"),
    [
        ({"x1": 1.0}, "the first decision, which is not psi's minimiser"),
        ({"rho": lambda t: 0.01 / (1 + t % 3)}, "rho, which was a function of your own"),
    ],
)
def test_what_a_folder_does_not_keep_is_named(algorithm, options, trusted, problem, verified):
    found = verified(algorithm(problem.geometry, 0.1, **options))
    assert found.complete
    assert found.trusted == (trusted,)


@pytest.mark.parametrize(
    ("flags", "opening", "strict_status"),
    [((), "Passed", 0), (("--rounds", "2-4"), "Passed", 0), (("--time-limit", 1e-9), "NOT PROVED", 1)],
)
def test_the_command_says_how_much_was_proved(flags, opening, strict_status, command):
    command("run", "regression", "--rounds", 8, "--dim", 2, "--rho", 0.01, "--out", "run")
    status, out, _ = command("verify", "run", *flags)
    assert status == 0
    assert out.splitlines()[-1].startswith(opening)
    status, out, _ = command("verify", "run", *flags, "--strict", "--json")
    assert status == strict_status
    assert json.loads(out)["verdict"].startswith(opening)
    assert json.loads(out)["largest_rho"] == (None if strict_status else 0.01)


def test_a_run_that_owns_up_to_misses_is_partly_proved(command):
    command("run", "regression", "--rounds", 12, "--dim", 2, "--rho", 1e-6, "--errors", "shift", "--out", "run")
    status, out, _ = command("verify", "run", "--strict")
    assert status == 1
    assert out.splitlines()[-1].startswith("PARTLY PROVED")


LEARNERS = {
    "anytime": lambda geometry: ftdrl.FTDRL(geometry),
    "faded": lambda geometry: ftdrl.FTDRL(geometry, half_life=3),
    "exact": lambda geometry: ftdrl.FTDRL(geometry, 0.3, 0),
    "linearised": lambda geometry: ftdrl.LinearisedFTDRL(geometry, errors="adversarial"),
    "ftdl": lambda geometry: ftdrl.FTDL(geometry),
    "dmd": lambda geometry: ftdrl.DMD(geometry, rho=1e-3, errors="random"),
    "sdmd": lambda geometry: ftdrl.SDMD(geometry),
    "dogd": lambda geometry: ftdrl.DOGD(geometry),
    "dmd-rsc": lambda geometry: ftdrl.DMDRSC(geometry, 1.0),
    "sdmd-rsc": lambda geometry: ftdrl.SDMDRSC(geometry, 1.0),
    "dogd-sc": lambda geometry: ftdrl.DOGDSC(geometry, 1.0),
    "doubling": lambda geometry: ftdrl.Doubling(ftdrl.FTDRL, geometry, 9.0),
    "doubling-dmd": lambda geometry: ftdrl.Doubling(ftdrl.DMD, geometry, 9.0),
}


@pytest.mark.parametrize("space", ["simplex", pytest.param("polytope", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", LEARNERS)
def test_an_honest_run_is_proved_with_nothing_on_trust(name, space, tmp_path):
    x = cp.Variable(3)
    rng = np.random.default_rng(0)
    geometry = ftdrl.Entropic(x) if space == "simplex" else ftdrl.Euclidean(x, 3, [x >= 0.1, cp.sum(x) <= 2])
    losses = [cp.sum_squares(x - target) for target in rng.normal(size=(14, 3))]
    delays = np.where(rng.random(14) < 0.2, math.inf, rng.integers(1, 5, 14))
    with quietly():
        ftdrl.run(LEARNERS[name](geometry), losses, delays).save(tmp_path)
    found = ftdrl.verify(tmp_path, ftdrl.Problem(geometry, losses, delays), samples=0)
    assert found.complete, found
    assert found.trusted == ()


def test_the_value_of_a_nested_recourse_is_a_plain_solve():
    x = cp.Variable()
    y = cp.Variable()
    z = cp.Variable()
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.square(z - y) + cp.square(z))), [z])
    outer = partial_optimize(cp.Problem(cp.Minimize(inner + cp.square(y - x))), [y])
    assert solved_value(outer, ftdrl.Euclidean(x, 5), np.array([3.0]), tight=False) == pytest.approx(3.0)
    assert x.value is None


@pytest.mark.parametrize("ours", [6.0, 5.0, math.inf])
def test_our_reading_of_a_recourse_has_no_say_in_the_second_opinion(ours):
    x = cp.Variable()
    y = cp.Variable()
    loss = partial_optimize(cp.Problem(cp.Minimize(2 * y), [y >= x]), [y])
    opinion = SecondOpinion(ftdrl.Problem(ftdrl.Euclidean(x, 5), [loss]))
    assert opinion.of_round(0, np.array([3.0]), ours) == pytest.approx(6.0)
