"""`verify` on a pool, and on a rescaled psi: honest folders pass, and edited ones do not, even with fresh checksums."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import ftdrl
from ftdrl.guarantees.trace import PsiScales
from ftdrl.numerics.points import PointTable
from ftdrl.runs.run_folder import write_run

ROUNDS = 16


@pytest.fixture(scope="module")
def problem():
    rng, x = np.random.default_rng(0), cp.Variable(3)
    rows = rng.normal(size=(ROUNDS, 3)) * [100, 1, 0.1]
    losses = [cp.square(row @ x - row @ [0.01, 1, 5]) + 0.01 * cp.sum_squares(x) for row in rows]
    return ftdrl.Problem(ftdrl.Euclidean(x, 3), losses, ftdrl.delays.uniform(ROUNDS, 3))


@pytest.fixture(scope="module")
def findings(problem):
    return ftdrl.run(ftdrl.Pool(problem.geometry), problem.losses, problem.delays)._findings


def verified(findings, problem, folder, **options):
    write_run(folder / "run", findings, "", None, False, False)
    return ftdrl.verify(folder / "run", problem, **options)


@pytest.mark.parametrize("exact", [False, True])
def test_an_honest_pool_is_proved_whole(exact, findings, problem, tmp_path):
    assert verified(findings, problem, tmp_path, exact=exact).complete


def with_first_member(trace, **changes):
    first = trace.members[0]
    return replace(trace, members=(first._replace(trace=replace(first.trace, **changes)), *trace.members[1:]))


def with_even_weights(trace):
    return replace(trace, pool_weights=np.full(trace.pool_weights.shape, 0.25))


def with_smaller_scales(trace):
    rounds, values = trace.members[0].trace.scales
    return with_first_member(trace, scales=PsiScales(rounds, PointTable.of_rows(np.asarray(values) / 3)))


EDITS = {
    "weighted mean": with_even_weights,
    "weights follow": with_even_weights,
    "members' losses": lambda trace: with_first_member(trace, losses=trace.members[0].trace.losses * 0.9),
    "member 1: objective at the decision": lambda trace: with_first_member(trace, etas=trace.members[0].trace.etas / 9),
    "member 1: stored lower": with_smaller_scales,
    "gap and rho are a member's": lambda trace: replace(trace, uppers=trace.uppers / 2),
}


@pytest.mark.parametrize("claim", EDITS)
def test_an_edit_violates_its_claim(claim, findings, problem, tmp_path, monkeypatch):
    # Otherwise an edit of the losses would be caught by the bound alone.
    monkeypatch.setattr("ftdrl.verification.records.bound_checks", lambda *_: ())
    found = verified(replace(findings, trace=EDITS[claim](findings.trace)), problem, tmp_path)
    assert [check for check in found.checks if claim in check.claim and check.violated]


def test_members_of_every_kind_are_proved_with_a_hint(problem, tmp_path):
    geometry = problem.geometry
    members = [ftdrl.FTDRL(geometry, 0.1, 1e-4), ftdrl.SDMD(geometry, 1e-5), ftdrl.Doubling(ftdrl.DMD, geometry, 1e5)]
    hinted = ftdrl.Problem(geometry, problem.losses, problem.delays, hint=lambda t, x: cp.norm1(geometry.x - x) / t)
    ftdrl.run(ftdrl.Pool(geometry, members), hinted.losses, hinted.delays, hint=hinted.hint).save(tmp_path / "run")
    assert ftdrl.verify(tmp_path / "run", hinted).complete


def test_a_member_of_the_users_own_leaves_the_rounds_unproved(problem, tmp_path):
    class Mine(ftdrl.FTDRL):
        def update(self, losses):
            return super().update(losses)

    pool = ftdrl.Pool(problem.geometry, [ftdrl.FTDRL(problem.geometry, 0.1, 1e-4), Mine(problem.geometry, 1.0, 1e-4)])
    ftdrl.run(pool, problem.losses, problem.delays).save(tmp_path / "run")
    assert ftdrl.verify(tmp_path / "run", problem).verdict.startswith("NOT PROVED")


def test_the_command_runs_a_pool_goes_on_from_it_and_proves_both(command, tmp_path):
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(size=60), np.zeros(60)]
    table[:, 1] = 3 * table[:, 0] + rng.normal(size=60)
    for name, rows in (("first.csv", table[:40]), ("later.csv", table)):
        np.savetxt(tmp_path / name, rows, delimiter=",", header="a,y", comments="")
    status, said, _ = command("run", "regression", "--data", "first.csv", "--algorithm", "pool", "--out", "one")
    assert status == 0
    assert "half-life 128" in said
    assert "weighted mean of its members" in (tmp_path / "one" / "report.html").read_text()
    assert command("run", "regression", "--data", "later.csv", "--from", "one", "--out", "two")[0] == 0
    assert ftdrl.verify("one").complete
    assert ftdrl.verify("two").complete
    assert command("run", "regression", "--algorithm", "pool", "--half-life", 5, "--out", "three")[0] == 2


def test_a_pool_is_proved_after_a_member_that_descends_has_gone_out(tmp_path):
    x = cp.Variable()
    problem = ftdrl.Problem(ftdrl.Euclidean(x, 2), [2 * x - cp.log(x + 1)] * 8)
    pool = ftdrl.Pool(problem.geometry, [ftdrl.FTDRL(problem.geometry, "adaptive"), ftdrl.DOGD(problem.geometry, 5)])
    with pytest.warns(ftdrl.FtdrlWarning):
        ftdrl.run(pool, problem.losses, 1).save(tmp_path / "run")
    assert pool.weights.tolist() == [1, 0]
    assert ftdrl.verify(tmp_path / "run", problem).complete
