from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from ftdrl.problems.classification import problem
from zoo import LOSSES, N, best_known, make_geometry, oracle_geometry, value_at, violation

import ftdrl


@pytest.mark.parametrize("errors", ["random", "adversarial"])
@pytest.mark.parametrize("geometry_name", ["euclidean", "entropic", "pnorm", "space", "entropic+", "custom"])
@pytest.mark.parametrize(("name", "rho"), [("logistic", 1e-4), ("hinge", 0.2), ("2-norm", 0.02), ("log wealth", 0.1)])
def test_the_true_gap_uses_up_the_budget(name, rho, geometry_name, errors):
    x, rng = cp.Variable(N), np.random.default_rng(0)
    psi, base, limits = oracle_geometry(geometry_name, x)
    learner = ftdrl.FTDRL(make_geometry(geometry_name, x), 0.5, rho, errors=errors)
    losses = [LOSSES[name](rng, x, 1) for _ in range(4)]
    for t in range(3):
        step = learner.update(losses[t], upcoming=losses[t + 1])
        objective = cp.sum(losses[: t + 1]) + 2 * psi
        gap = value_at(objective, x, step.decision) - best_known(objective, base + limits, x)
        assert step.certified
        assert 0.9 * rho <= gap <= rho
        assert violation(base + limits, x, step.decision) <= 1e-14


def test_adversarial_errors_raise_the_coming_loss_the_most():
    x, curvature, coming = cp.Variable(2), np.array([101.0, 1.0]), np.array([1.0, 1.0])
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 0.5, errors="adversarial")
    step = learner.update(50 * cp.square(x[0]), upcoming=coming @ x)
    assert coming @ step.decision >= 0.94 * np.sqrt(2 * 0.5 * coming @ (coming / curvature))


def test_a_budget_that_x_cannot_hold_is_still_certified():
    x = cp.Variable(3)
    step = ftdrl.FTDRL(ftdrl.Entropic(x), 1.0, 100, errors="adversarial").update(x[0], upcoming=x[1])
    assert step.certified
    assert step.decision.max() > 0.99


def test_random_errors_follow_their_seed():
    stream = problem(rounds=10, dim=3)
    first, again, other = (
        ftdrl.run(
            ftdrl.FTDRL(stream.geometry, 0.1, 0.1, errors=ftdrl.Errors("random", seed)), stream.losses, 1
        ).decisions
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert not np.allclose(first, other)


def test_a_shift_is_added_projected_and_measured():
    x, shift = cp.Variable(2), ftdrl.Errors("shift", scale=0.5, power=2)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 0.1, errors=shift)
    for t, certified in ((1, False), (2, True)):
        step = learner.update(x[0])
        np.testing.assert_allclose(step.decision, np.array([-t, 0]) + 0.5 / t**2)
        assert step.certificate.gap == pytest.approx(0.25 / t**4)
        assert step.certified == certified
    exact = np.array([1, np.e]) / (1 + np.e)
    np.testing.assert_allclose(
        ftdrl.SDMD(ftdrl.Entropic(x), 1.0, errors=shift).update(np.array([1, 0])).decision, (exact + 0.5) / 2
    )


@pytest.mark.parametrize(
    ("rho", "expected"),
    [
        (0.3, 0.3),
        ("2/t^3", 0.25),
        (ftdrl.Decay(1), 0.5),
        (lambda t: t * 0.1, 0.2),
        (None, 0.45),
        ("10*theorem", 4.5),
        (ftdrl.TheoremRho(2), 0.9),
    ],
)
def test_schedules(rho, expected):
    x = cp.Variable(1)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 1), 0.4, rho)
    learner.update([])
    assert learner.update(3 * x[0]).rho == pytest.approx(expected)


def test_adversarial_regret_rises_with_rho_and_stays_under_the_bound():
    stream, delays = problem(rounds=400), ftdrl.delays.uniform(400, 10)
    results = [
        ftdrl.run(ftdrl.FTDRL(stream.geometry, 0.005, rho, errors="adversarial"), stream.losses, delays)
        for rho in (0.01, 0.1, 1, 10)
    ]
    assert all(1.05 * a.regret < b.regret <= b.bound for a, b in pairwise(results))
    assert not any(result.uncertified for result in results)
