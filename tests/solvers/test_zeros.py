"""A 1-norm or a group penalty gives exact zeros, under a certificate that plain cvxpy agrees with."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet

import ftdrl

N = 24
FITS = {
    "squares": lambda scores, y: cp.sum_squares(scores - y),
    "logistic": lambda scores, y: 4 * cp.sum(cp.logistic(-cp.multiply(np.sign(y), scores))),
    "hinge": lambda scores, y: 1.5 * cp.sum(cp.pos(1 - cp.multiply(np.sign(y), scores))),
    "fourth powers": lambda scores, y: cp.sum((scores - y) ** 4),
}
PENALTIES = {
    "1-norm": cp.norm1,
    "weighted": lambda w: cp.sum(cp.abs(cp.multiply(np.linspace(1, -2, N), w)[1:])) + cp.norm1(w[1:]) / 2,
    "groups": lambda w: 2 * sum(cp.norm(w[first : first + 4]) for first in range(0, N, 4)),
    "rows": lambda w: 2 * cp.sum(cp.norm(cp.reshape(w, (6, 4), order="C"), axis=1)),
    "sparse groups": lambda w: cp.norm1(w) / 2 + cp.sum(cp.norm(cp.reshape(w, (6, 4), order="C"), axis=1)),
    "largest of each": lambda w: 4 * sum(cp.norm_inf(w[first : first + 4]) for first in range(0, N, 4)),
}
SETS = {
    "space": lambda w: [],
    "ball": lambda w: [cp.norm(w) <= 1.5],
    "signs": lambda w: [w >= -0.3, w <= 1],
    "budget": lambda w: [cp.sum(w) == 1],
}


def data(seed, count=120, dim=N):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((count, dim))
    return rows, rows[:, :4] @ [1.0, -1.0, 1.5, 0.5] + 0.2 * rng.standard_normal(count)


def assert_brackets(step, objective, w, constraints=()):
    """Return cvxpy's minimiser."""
    least = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    minimiser = w.value.copy()
    w.value = step.decision.reshape(w.shape)
    assert step.certificate.lower <= least + 1e-6 * (1 + abs(least))
    assert objective.value <= step.certificate.upper + 1e-9
    assert all(np.max(rule.violation()) <= 1e-9 for rule in constraints)
    return minimiser


def check_zeros(fit, penalty, region, seed=0):
    w = cp.Variable(N)
    rows, targets = data(seed)
    losses = [
        FITS[fit](rows[t : t + 20] @ w, targets[t : t + 20]) + 4 * PENALTIES[penalty](w) for t in range(0, 120, 20)
    ]
    learner = ftdrl.FTDRL(ftdrl.Euclidean(w, constraints=SETS[region](w)), 1.0, 1e-4, strict=True)
    step = [learner.update(loss) for loss in losses][-1]
    exact = assert_brackets(step, sum(losses) + cp.sum_squares(w) / 2, w, SETS[region](w))
    is_zero = np.abs(exact) < 1e-6
    assert is_zero.sum() >= 4
    assert (step.decision[is_zero] == 0).mean() >= 0.9
    assert (step.decision[np.abs(exact) > 0.01] != 0).all()


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("fit", FITS)
def test_each_penalty_gives_the_zeros_of_the_minimiser(fit, penalty):
    check_zeros(fit, penalty, "space")


@pytest.mark.parametrize("penalty", ["1-norm", "groups"])
@pytest.mark.parametrize("region", ["ball", "signs", "budget"])
def test_constraints_do_not_spoil_them(region, penalty):
    check_zeros("squares", penalty, region)


def test_a_lasso_has_the_zeros_of_scikit_learn_after_about_one_step_a_round():
    w = cp.Variable(100)
    rows, targets = data(1, 300, 100)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(w), 1.0, 1e-6, strict=True)
    steps = [learner.update(cp.square(row @ w - y) + 0.1 * cp.norm1(w)) for row, y in zip(rows, targets)]
    theirs = ElasticNet((0.1 + 1 / 300) / 2, l1_ratio=30 / 31, fit_intercept=False, tol=1e-12).fit(rows, targets).coef_
    np.testing.assert_array_equal(steps[-1].decision == 0, theirs == 0)
    np.testing.assert_allclose(steps[-1].decision, theirs, atol=1e-4)
    assert np.mean([step.iterations for step in steps[200:]]) < 1.5


@pytest.mark.parametrize("penalty", [cp.norm1, lambda w: cp.sum(cp.norm(cp.reshape(w, (600, 4), order="C"), axis=1))])
def test_thousands_of_sparse_columns_need_no_hessian(penalty):
    rng = np.random.default_rng(2)
    w = cp.Variable(2400)
    rows = sp.random_array((1500, 2400), density=0.004, format="csr", rng=rng)
    loss = cp.sum_squares(rows @ w - rng.standard_normal(1500)) + 1.5 * penalty(w)
    step = ftdrl.FTDRL(ftdrl.Euclidean(w), 1.0, 1e-5, strict=True).update(loss)
    exact = assert_brackets(step, loss + cp.sum_squares(w) / 2, w)
    assert step.certificate.method == "active set"
    assert (step.decision != 0).sum() > 400
    assert (step.decision[np.abs(exact) < 1e-8] == 0).all()


def test_a_precision_matrix_has_zeros_on_both_sides_of_its_diagonal():
    draws = np.random.default_rng(3).standard_normal((200, 5))
    draws[:, 1] += draws[:, 0]
    precision = cp.Variable((5, 5), PSD=True)
    loss = cp.trace(precision @ (draws.T @ draws)) + 200 * (0.3 * cp.sum(cp.abs(precision)) - cp.log_det(precision))
    found = ftdrl.FTDRL(ftdrl.Euclidean(precision), 1.0, 1e-3, strict=True).update(loss).decision
    expected = np.eye(5, dtype=bool)
    expected[:2, :2] = True
    np.testing.assert_array_equal(found.reshape(5, 5) != 0, expected)


@pytest.mark.parametrize("settings", [{"half_life": 15}, {"rescale": True}])
def test_the_adaptive_rate_gives_zeros_too(settings):
    w = cp.Variable(N)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(w), "adaptive", strict=True, **settings)
    for t, (row, y) in enumerate(zip(*data(4)), start=1):
        learner.update(cp.square(row @ w - y) + 0.5 * cp.norm1(w), rounds=[t])
    assert (learner.decision[4:] == 0).sum() >= 16
    assert (learner.decision[:3] != 0).all()


@given(st.integers(0, 10**6), st.floats(-3, 3), st.floats(-6, 0))
def test_the_certificate_brackets_the_closed_form_of_a_soft_threshold(seed, log_size, log_rho):
    size = 10**log_size
    target = size * np.random.default_rng(seed).standard_normal((4, 3))
    w = cp.Variable((4, 3))
    loss = cp.sum_squares(w - target) / 2 + size * cp.sum(cp.norm(w[:2], axis=1)) + size * cp.sum(cp.abs(w[2:]))
    step = ftdrl.FTDRL(ftdrl.Euclidean(w), 1.0, 10**log_rho, strict=True).update(loss)
    lengths = np.concatenate([np.linalg.norm(target[:2], axis=1), np.abs(target[2:]).ravel()])
    least = np.sum(target**2) / 2 - np.sum(np.maximum(lengths - size, 0) ** 2) / 4
    assert step.certificate.lower <= least <= step.certificate.upper
