"""Input on which cvxpy, SciPy or the cones behave unexpectedly."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import ftdrl
from ftdrl.losses.reader import read_loss


@pytest.mark.parametrize("make", [ftdrl.Entropic, lambda x: ftdrl.Euclidean(x, 1)])
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
def test_sparse_rows_with_repeated_and_unsorted_indices_equal_dense_ones(make, layout):
    x, centre = cp.Variable(4), np.array([0.3, -0.2, 0.5, 0.1])
    row = sp.csr_array((np.array([2.0, 1, 1, 1, -3]), np.array([3, 0, 0, 0, 1]), np.array([0, 5])), shape=(1, 4))
    geometry, dense, point = make(x), row.toarray(), np.array([0.1, 0.2, 0.3, 0.4])
    for write in (
        lambda a: np.array([2.0]) @ cp.pos(1 - a @ (x - centre)),
        lambda a: a @ x,
        lambda a: cp.norm_inf(a @ x),
    ):
        ours, theirs = read_loss(write(layout(row)), geometry), read_loss(write(dense), geometry)
        assert ours.lipschitz == pytest.approx(theirs.lipschitz)
        assert ours.value(point, geometry.potential) == pytest.approx(theirs.value(point, geometry.potential))


@pytest.mark.parametrize(
    ("loss", "by_hand"),
    [
        (
            lambda x: cp.max(cp.upper_tri(cp.outer(x, np.ones(3))) - np.array([[1], [0], [2]])),
            lambda v: max(v[0], v[1] - 2),
        ),
        (lambda x: sum(cp.sum(x**k) for k in range(3)), lambda v: 3 + v.sum() + v @ v),
        (lambda x: cp.maximum(cp.sum(cp.exp(x**0)), cp.norm(x - 9)), lambda v: max(3 * np.e, np.linalg.norm(v - 9))),
        (lambda x: cp.sum_largest(x, 5), np.sum),
        (lambda x: 0 * cp.log_sum_exp(x) + x[0], lambda v: v[0]),
        (lambda x: 0 * cp.inv_pos(x[0] + 2) + x[1], lambda v: v[1]),
        (lambda x: np.array([1, 0, 2]) @ (x + 1) ** 4, lambda v: (v[0] + 1) ** 4 + 2 * (v[2] + 1) ** 4),
    ],
)
def test_the_certificate_brackets_the_function_as_defined(loss, by_hand):
    from scipy.optimize import minimize

    def objective(v):
        return by_hand(v) + v @ v / 2

    x = cp.Variable(3)
    step = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-6).update(loss(x))
    least = minimize(objective, step.decision, method="Nelder-Mead", options={"fatol": 1e-12, "xatol": 1e-9}).fun
    assert step.certified
    assert step.certificate.lower <= least <= objective(step.decision) <= step.certificate.upper


def test_the_domain_of_a_user_made_psi_is_part_of_x():
    x = cp.Variable(3)
    geometry = ftdrl.Geometry(x, 1 - cp.sum(cp.entr(x)), 1, 1, [cp.sum(x) == 1])
    assert geometry.radius < np.inf
    np.testing.assert_allclose(
        ftdrl.FTDL(geometry, 1e-7).update(np.array([2, 1, 3]) @ x).decision, [0, 1, 0], atol=1e-6
    )
    assert read_loss(x[0] + geometry.psi, geometry).psi_weight == 1


def test_the_simplex_lends_x_its_sign():
    x = cp.Variable(2)
    step = ftdrl.FTDL(ftdrl.Entropic(x), 1e-7).update(cp.square(cp.max(x)))
    assert step.certificate.lower <= 0.25 <= step.certificate.upper <= 0.25 + 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_separable_data_on_an_open_set_is_certified_nearby(seed):
    x, rng = cp.Variable(6, nonneg=True), np.random.default_rng(seed)
    learner = ftdrl.FTDL(ftdrl.Euclidean(x), 1e-6)
    for row in rng.normal(size=(3, 6)) + np.eye(6)[0] * 3:
        step = learner.update(cp.pos(1 - row @ x))
        assert step.certified
        assert step.certificate.upper <= 1e-6
        assert step.decision.max() < 100


@pytest.mark.parametrize("loss", [np.array(["a"]), np.array([1j]), None])
def test_things_that_are_not_real_numbers_are_refused(loss):
    with pytest.raises(ftdrl.InvalidLoss, match="not a cvxpy expression or a number"):
        ftdrl.FTDRL(ftdrl.Euclidean(cp.Variable(1))).update([loss])


def test_a_wide_comparator_needs_neither_a_hessian_nor_clarabel(monkeypatch):
    monkeypatch.setattr("ftdrl.solvers.clarabel.Clarabel.solve", lambda *_: pytest.fail("Clarabel was called"))
    x, row = cp.Variable(100_000), np.full(100_000, 1e-2)
    result = ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x, 1)), [cp.logistic(row @ x)] * 3, 1)
    expected = result.losses.sum() - 3 * np.logaddexp(0, -np.linalg.norm(row))
    assert result.regret_interval[0] <= expected <= result.regret_interval[1] <= expected + 1e-7


@pytest.mark.parametrize("algorithm", [ftdrl.FTDRL, ftdrl.DMD, ftdrl.SDMD, ftdrl.DOGD])
@pytest.mark.parametrize("first", [lambda x: 0, lambda x: 1e-140 * x[0], lambda x: cp.exp(400 * x[0])])
@pytest.mark.filterwarnings("ignore::ftdrl.FtdrlWarning")
def test_anytime_rates_survive_zero_tiny_and_huge_gradients(algorithm, first):
    x = cp.Variable(2)
    result = ftdrl.run(algorithm(ftdrl.Euclidean(x, 1), errors="random"), [first(x), first(x), x[0], x[1]], 1)
    assert result.regret <= result.bound
    assert not any(check.violated for check in result.checks())
