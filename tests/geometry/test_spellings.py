"""However a set is written, it is fast, and has its true radius."""

import math

import cvxpy as cp
import numpy as np
import pytest

import ftdrl

N = 9
SETS = {
    "norm": (lambda x: [cp.norm(x) <= 2], 2),
    "scaled norm": (lambda x: [cp.norm(2 * x) * 3 <= 12], 2),
    "sum_squares": (lambda x: [cp.sum_squares(x) <= 4], 2),
    "sum of squares": (lambda x: [cp.sum(x**2) <= 4], 2),
    "squared norm": (lambda x: [cp.norm(x) ** 2 <= 4], 2),
    "second-order cone": (lambda x: [cp.SOC(cp.Constant(2), x)], 2),
    "moved ball": (lambda x: [cp.norm(x - 1) <= 2], 5),
    "abs": (lambda x: [cp.abs(x) <= 1], 3),
    "norm_inf": (lambda x: [cp.norm_inf(x) <= 1], 3),
    "max of abs": (lambda x: [cp.max(cp.abs(x)) <= 1], 3),
    "max and min": (lambda x: [cp.max(x) <= 1, cp.min(x) >= -1], 3),
    "squares": (lambda x: [x**2 <= 1], 3),
    "1-ball": (lambda x: [cp.norm1(x) <= 4], 4),
    "sum of abs": (lambda x: [cp.sum(cp.abs(x)) <= 4], 4),
    "leverage": (lambda x: [cp.sum(x) == 1, cp.norm1(x) <= 2], math.hypot(1.5, 0.5)),
    "simplex": (lambda x: [cp.sum(x) == 1, x >= 0], 1),
    "budget": (lambda x: [cp.sum(x) <= 2, x >= 0], 2),
    "nuclear ball": (lambda x: [cp.normNuc(cp.reshape(x, (3, 3), order="C")) <= 2], 2),
}


def assert_fast_and_right(variable, constraints, radius):
    geometry, rng = ftdrl.Euclidean(variable, constraints=constraints), np.random.default_rng(0)
    assert geometry.radius == pytest.approx(radius, rel=1e-6)
    learner, history = ftdrl.FTDRL(geometry, 1, 1e-5, strict=True), cp.sum_squares(variable) / 2
    for _ in range(3):
        loss = cp.sum_squares(variable - 3 * rng.normal(size=variable.shape))
        step, history = learner.update(loss), history + loss
        assert learner.path == "fast"
        assert step.certificate.method != "clarabel"
    least = cp.Problem(cp.Minimize(history), constraints).solve(cp.CLARABEL)
    assert step.certificate.lower - 1e-5 <= least <= step.certificate.upper + 1e-5
    variable.value = learner.value(variable)
    assert max(np.max(constraint.violation()) for constraint in constraints) <= 1e-9


@pytest.mark.parametrize("name", SETS)
def test_a_set_is_fast_with_its_radius(name):
    x, (constraints, radius) = cp.Variable(N), SETS[name]
    assert_fast_and_right(x, constraints(x), radius)


@pytest.mark.parametrize("attribute", ["PSD", "symmetric"])
def test_a_semidefinite_matrix_with_a_trace_limit(attribute):
    X = cp.Variable((3, 3), **{attribute: True})
    assert_fast_and_right(X, [cp.trace(X) <= 2, *[X >> 0] * (attribute == "symmetric")], 2)


def test_a_ball_has_the_closed_form_of_a_radius():
    x = cp.Variable(100)
    step = ftdrl.FTDRL(ftdrl.Euclidean(x, constraints=[cp.norm(x) <= 2]), 1).update(cp.sum(x))
    assert step.certificate.method == "closed form"
    assert step.decision == pytest.approx(np.full(100, -0.2))
    assert ftdrl.Euclidean(x, constraints=[cp.norm1(x) <= 4]).radius == pytest.approx(4)


def test_the_constraint_that_forces_the_general_path_is_named():
    x = cp.Variable(2, "x")
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, constraints=[x <= 5, cp.sum(x) <= 1, cp.sum(x) >= 1]))
    assert learner.path_reason.startswith("constraint 3")
    assert "no interior" in learner.path_reason
