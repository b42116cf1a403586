"""One vector with an entry for each round is the same run as the list of its entries."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import ftdrl
from ftdrl.expressions.entries import entry_of
from ftdrl.losses.sequences import VectorLosses

T, RNG = 12, np.random.default_rng(0)
A, Y, B = RNG.normal(size=(T, 6)), RNG.normal(size=T), RNG.normal(size=(T, 3))
VECTORS = {
    "logistic": lambda x: cp.logistic(cp.multiply(Y, A @ x)),
    "sparse hinge": lambda x: cp.pos(1 - sp.csr_array(A * (A > 0)) @ x),
    "weighted, with zeros": lambda x: cp.multiply(np.maximum(Y, 0), cp.huber(A @ x - Y, 0.5)) / 3,
    "with penalties": lambda x: cp.square(A @ x - Y) + 0.1 * cp.sum_squares(x) + 0.2 * cp.norm1(x) + cp.norm(x[:2]),
    "softmax": lambda x: cp.log_sum_exp(B @ cp.reshape(x, (3, 2), "C") + B[:, :2], axis=1) - A @ x,
    "norms of rows": lambda x: cp.norm(A - cp.reshape(x, (1, 6), "C"), 2, axis=1),
    "nested": lambda x: cp.square(cp.pos(cp.max(B @ cp.reshape(x, (3, 2), "F"), axis=1))) + cp.exp(cp.abs(A @ x / 4)),
    "reordered": lambda x: cp.hstack([cp.abs(A[:5] @ x)[::-1], cp.exp(A[5:] @ x)[[0, 0, 1, 2, 3, 6, 5]]]),
    "unused": lambda x: cp.exp(np.eye(T, k=-9) @ cp.abs(A @ x)),
    "coordinates": lambda x: cp.hstack([cp.square(x - 1), -x]),
}


@pytest.mark.parametrize("name", VECTORS)
def test_each_round_and_any_sum_of_rounds_have_cvxpys_values(name):
    x, point = cp.Variable(6), np.linspace(-0.5, 0.7, 6)
    vector, geometry = VECTORS[name](x), ftdrl.Euclidean(x, 2)
    x.value, losses, chosen = point, VectorLosses(vector, geometry), np.array([9, 2, 3, 7])
    expected = pytest.approx(vector.value, rel=1e-12)
    assert [loss.value(point, geometry.potential) for loss in losses] == expected
    assert losses.values(point) == expected
    assert [entry_of(vector, t).value for t in range(T)] == expected
    assert losses.window(3, 8).values(point) == pytest.approx(vector.value[3:8])
    assert sum(loss.value(point, geometry.potential) for loss in losses.summed(chosen)) == pytest.approx(
        vector.value[chosen].sum()
    )


@pytest.mark.parametrize("name", ["logistic", "with penalties", "softmax"])
def test_a_run_on_a_vector_is_that_on_its_list(name):
    x = cp.Variable(6)
    problem = ftdrl.Problem(ftdrl.Euclidean(x, 2), VECTORS[name](x), 2)
    whole = ftdrl.run(ftdrl.FTDRL(problem.geometry, 0.5, 1e-9), problem.stream, problem.delays)
    assert type(problem.losses) is list
    assert problem.rounds == len(problem.losses) == T
    listed = ftdrl.run(ftdrl.FTDRL(problem.geometry, 0.5, 1e-9), problem.losses, problem.delays)
    np.testing.assert_allclose(whole.decisions, listed.decisions, atol=1e-4)
    assert (whole.regret, whole.bound) == pytest.approx((listed.regret, listed.bound), rel=1e-3)


def test_faults_in_a_vector_are_named_before_any_round_is_played():
    x, broken = cp.Variable(6), A.copy()
    broken[8, 2] = np.inf
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 2))
    for losses, message in [
        (cp.abs(broken @ x), "Round 9.*infinity"),
        (cp.multiply(Y, cp.abs(A @ x)), "concave"),
        (cp.abs(cp.reshape(x, (2, 3), "C")), r"shape \(2, 3\)"),
        (cp.abs(A[:5] @ x), "5 losses but 12 delays"),
    ]:
        with pytest.raises(ftdrl.FtdrlError, match=message):
            ftdrl.run(learner, losses, np.ones(T))
    assert learner.round == 0


@pytest.mark.parametrize("large", [1e8, 1e17])
def test_rounds_that_cancel_are_allowed_for(large):
    x, slopes, shifts = cp.Variable(2), np.tile([0.125, 0.0], (30, 1)), np.full(30, 0.25)
    slopes[[0, 28], 0] = shifts[[0, 28]] = large, -large
    result = ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x, 1), 1.0, 1e30), slopes @ x + shifts, 1)
    low, high = result._findings.comparator_bracket
    assert low <= 28 * (0.25 - 0.125) <= high
