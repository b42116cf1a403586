"""Limits and coefficients of any size, mixed: the right decision or a reported miss, and never a slack bound."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import ftdrl

pytestmark = pytest.mark.filterwarnings("ignore::ftdrl.FtdrlWarning")
SOLVERS = ["auto", "clarabel"]
FAR_LIMITS = {
    "upper": lambda x, far: [x <= far],
    "box": lambda x, far: [x <= far, x >= -far],
    "lopsided box": lambda x, far: [x <= far, x >= -1],
    "row": lambda x, far: [cp.sum(x) <= far],
    "small row": lambda x, far: [(x[0] - 2 * x[1]) / far <= 1],
    "large row": lambda x, far: [far * (x[0] + x[1]) <= far],
    "norm": lambda x, far: [cp.norm(x) <= far],
    "1-norm": lambda x, far: [cp.norm1(x) <= far, x[0] <= 1],
    "squares": lambda x, far: [cp.sum_squares(x) <= far],
    "exp": lambda x, far: [cp.exp(x) <= far],
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("far", [1e3, 1e9, 1e12])
@pytest.mark.parametrize("name", [*FAR_LIMITS, "radius"])
def test_a_slack_limit_changes_nothing(name, far, solver):
    x = cp.Variable(2)
    geometry = (
        ftdrl.Euclidean(x, far, [x[0] <= 5]) if name == "radius" else ftdrl.Euclidean(x, None, FAR_LIMITS[name](x, far))
    )
    learner = ftdrl.FTDRL(geometry, 1.0, 1e-6, solver=solver)
    assert np.abs(learner.decision).max() < 1e-3
    step = learner.update(cp.logistic(x[0] - x[1]))
    half = brentq(lambda v: v - 1 / (1 + np.exp(2 * v)), 0, 1)
    assert step.certified
    np.testing.assert_allclose(step.decision, [-half, half], atol=2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (lambda x: [x >= 0, x[0] <= 1, x[1] <= 1e10], [1, 0]),
        (lambda x: [x >= 0, x[0] <= 1e-6, x[1] <= 1e12], [1e-6, 0]),
        (lambda x: [x >= 0, 1e6 * x[0] + 1e-6 * x[1] <= 1], [1e-6, 0]),
        (lambda x: [x[1] >= 1e9, x[1] <= 1e9 + 1, x[0] <= 1], [1, 1e9]),
        (lambda x: [x >= 0, 1e12 * (x[0] + x[1]) == 1e12], [1, 0]),
        (lambda x: [x >= 0, 1e-6 * (x[0] + x[1]) == 1e-6], [1, 0]),
        (lambda x: [x >= 0, x[0] + x[1] >= 1e9, x[0] + x[1] <= 1e9 + 1], [5e8 + 1, 5e8 - 1]),
        (lambda x: [cp.norm(x) <= 1e-6], [1e-6, 0]),
    ],
)
def test_narrow_and_distant_sets(constraints, expected, solver):
    x = cp.Variable(2)
    least = -2 * expected[0] + np.dot(expected, expected) / 2
    step = ftdrl.FTDRL(ftdrl.Euclidean(x, None, constraints(x)), 1.0, 1e-7 * abs(least), solver=solver).update(
        -2 * x[0]
    )
    assert step.certificate.lower <= least <= step.certificate.upper + 1e-9 * abs(least)
    # Clarabel cannot bound a set as far away as 1e9, and that is reported.
    assert step.certified or (solver == "clarabel" and max(expected) > 1e8)
    assert np.linalg.norm(step.decision - expected) <= np.sqrt(2 * step.certificate.gap)


@pytest.mark.parametrize(
    ("constraint", "least", "certified"),
    [
        (lambda r: cp.sum_squares(r) <= 1e-7, -np.sqrt(1e-7), True),
        (lambda r: cp.sum_squares(r) <= 1e-10, -1e-5, True),
        (lambda r: cp.power(r, 8) <= 1e-16, -0.01, False),
        (lambda r: cp.exp(-r[0] - 30) <= 1e-8, -30 - np.log(1e-8), False),
    ],
)
def test_a_curved_set_with_a_tiny_limit_keeps_its_decisions(constraint, least, certified):
    x, centre = cp.Variable(3), np.array([1, -2, 0.5])
    rule = constraint(x - centre)
    step = ftdrl.FTDL(ftdrl.Euclidean(x, 50, [rule]), 1e-4).update(x[0] - 1)
    x.value = step.decision
    assert np.max(rule.violation()) == 0
    assert step.certificate.lower <= least <= step.certificate.upper
    assert step.certified or not certified


def test_a_steep_constraint_with_no_interior_is_not_empty():
    x = cp.Variable(2)
    step = ftdrl.FTDRL(ftdrl.Euclidean(x, None, [1e5 * cp.abs(x[0] - x[1] - 0.1) <= 0]), 1.0, 1e-6).update(0)
    np.testing.assert_allclose(step.decision, [0.05, -0.05], atol=2e-3)


def test_a_far_bound_does_not_cancel_the_range_of_a_sum():
    x = cp.Variable(3)
    low, high = ftdrl.Euclidean(x, None, [cp.sum(x) == 1, x >= -1e20]).extent.span(np.ones((1, 3)))
    assert low <= 1 <= high


sizes = st.lists(st.integers(-6, 12).map(lambda power: 10.0**power), min_size=4, max_size=4).map(np.array)


@pytest.mark.slow
@settings(max_examples=120)
@given(sizes, sizes, sizes, sizes, st.sampled_from(SOLVERS), st.integers(0, 99))
def test_mixed_sizes_in_a_box_with_a_slack_row(below, above, weights, row, solver, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    targets = rng.normal(size=4)
    expected = np.clip(2 * weights * targets / (2 * weights + 1), -below, above)
    constraints = [x >= -below, x <= above, row @ x <= row @ np.abs(expected) * rng.choice([2, 1e6])]
    geometry = ftdrl.Euclidean(x, constraints=constraints)
    assert not geometry.region.tight.any()
    least = weights @ (expected - targets) ** 2 + expected @ expected / 2
    step = ftdrl.FTDRL(geometry, 1.0, 1e-6 * least, solver=solver).update(weights @ cp.square(x - targets))
    assert (-below <= step.decision).all()
    assert (step.decision <= above).all()
    assert step.certificate.lower <= least <= step.certificate.upper
    assert not step.certified or np.linalg.norm(step.decision - expected) <= np.sqrt(2 * step.rho)
    assert (np.abs(step.decision) < 1e3 * (1 + np.sqrt(least))).all()
