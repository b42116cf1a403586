"""What every learner must do."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from zoo import LEARNERS, N, feed, make_geometry, oracle_geometry, strongly_convex_stream, violation

import ftdrl

pytestmark = pytest.mark.parametrize("make", LEARNERS.values(), ids=LEARNERS)
DELAYS = [3, 1, 5, 1, None, 2, 2, 1, 9, 1, 1, 4, 1, 1, 2, 1]


@pytest.mark.parametrize("name", ["euclidean", "entropicfloor", "pnorm", "entropicfloor+", "custom"])
def test_a_run_is_feasible_certified_and_within_its_bounds(make, name):
    x = cp.Variable(N)
    geometry = make_geometry(name, x)
    losses = strongly_convex_stream(geometry, len(DELAYS))
    result = ftdrl.run(make(geometry), losses, DELAYS)
    _, base, limits = oracle_geometry(name, x)
    for point, loss, paid in zip(result.decisions, losses, result.losses):
        assert violation(base + limits, x, point) <= 1e-14
        assert loss.value == pytest.approx(paid)
    least = cp.Problem(cp.Minimize(cp.sum(losses)), base + limits).solve(cp.CLARABEL)
    low, high = result.regret_interval
    assert low - 1e-6 <= result.losses.sum() - least <= high + 1e-6
    assert high - low < 1e-6
    assert not result.uncertified
    assert result.regret <= result.bound < np.inf
    assert not any(check.violated for check in result.checks())


def test_decisions_cannot_change_the_learner(make):
    geometry = make_geometry("euclidean", cp.Variable(N))
    vandalised, intact = make(geometry), make(geometry)
    for loss in strongly_convex_stream(geometry, 6):
        feed(vandalised, [loss], geometry.x).decision[:] = 9
        vandalised.decision[:] = 9
        np.testing.assert_array_equal(feed(intact, [loss], geometry.x).decision, vandalised.decision)


def test_without_feedback_it_stays_at_the_start(make):
    learner = make(make_geometry("entropicfloor", cp.Variable(N)))
    assert all(learner.update([]).certified for _ in range(5))
    assert learner.round == 5
    assert learner.decision == pytest.approx([0.25] * N)


def test_bad_feedback_changes_nothing(make):
    geometry = make_geometry("pnorm", cp.Variable(N))
    learner, twin = make(geometry), make(geometry)
    for loss in strongly_convex_stream(geometry, 8):
        with pytest.raises(ftdrl.InvalidLoss, match="feedback 2"):
            feed(learner, [loss, np.full(N, np.nan)], geometry.x)
        np.testing.assert_array_equal(
            feed(learner, [loss], geometry.x).decision, feed(twin, [loss], geometry.x).decision
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss", "errors"),
    [("entropicfloor", "logistic", "lazy"), ("pnorm+", "hinge", "random"), ("custom", "3-norm", "lazy")],
)
def test_copies_go_on_identically_in_a_new_variable(make, name, loss, errors, tmp_path):
    geometry = make_geometry(name, cp.Variable(N))
    learner, losses = (
        make(geometry, rho=ftdrl.Decay(0.01), errors=errors),
        strongly_convex_stream(geometry, 9, loss=loss),
    )
    for each in losses[:5]:
        feed(learner, [each], geometry.x)
    learner.save(tmp_path / "learner")
    copies = [ftdrl.load_learner(tmp_path / "learner"), pickle.loads(pickle.dumps(learner)), copy.deepcopy(learner)]
    fresh = make_geometry(name, cp.Variable(N))
    for old, new in zip(losses[5:], strongly_convex_stream(fresh, 9, loss=loss)[5:]):
        expected = feed(learner, [old], geometry.x).decision
        for twin in copies:
            np.testing.assert_array_equal(feed(twin, [new], fresh.x).decision, expected)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["random", "adversarial", "shift"])
def test_every_error_model_runs_and_verifies(make, errors, tmp_path):
    geometry = make_geometry("entropicfloor", cp.Variable(N))
    problem = ftdrl.Problem(geometry, strongly_convex_stream(geometry, len(DELAYS)), DELAYS)
    result = ftdrl.run(make(geometry, rho=0.01, errors=errors), problem.losses, DELAYS)
    assert result.regret <= result.bound
    assert result.gaps.max() > 1e-4
    assert errors == "shift" or not result.uncertified
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ftdrl.reports.run_report.run_page", lambda _: "")
        result.save(tmp_path)
    found = ftdrl.verify(tmp_path, problem, samples=2)
    assert found.passed, found
    assert len(found.proven_rounds) >= len(DELAYS) - result.uncertified, found
