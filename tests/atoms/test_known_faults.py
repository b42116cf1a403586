"""Input that cvxpy's compiler, its DCP rules or its gradients get wrong, each with the right value."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap

import ftdrl
from ftdrl.atoms.base import ATOMS
from ftdrl.losses.reader import read_loss

FAR = 2.0 * np.isin(np.arange(12), [5, 7, 9])
IDENTITIES = np.stack([np.eye(2)] * 2)


def step_on(loss, dim, radius=None, constraints=lambda x: [], rho=1e-7):
    x = cp.Variable(dim)
    return ftdrl.FTDRL(ftdrl.Euclidean(x, radius, constraints(x)), 1.0, rho).update(loss(x))


def assert_brackets(step, least):
    assert step.certified
    assert step.certificate.lower <= least + 1e-9
    assert least - 1e-9 <= step.certificate.upper


def square_matrix(x):
    return cp.bmat([[1, x[0]], [x[1], 1]])


def test_a_norm_along_an_axis_of_three():
    step = step_on(lambda x: cp.sum(cp.norm(cp.reshape(x - FAR, (3, 2, 2), order="C"), 2, axis=1)), 12, 1)
    # Entries 5 and 7 share a norm, and 9 has its own. Each group moves 1 / sqrt 2.
    assert_brackets(step, np.sqrt(8) + 2 - np.sqrt(2) + 0.5)


def test_geometric_means_that_differ_only_in_their_zero_weights():
    step = step_on(lambda x: x[0] + x[1] - cp.geo_mean(x + 1, [1, 1, 0, 0]) - cp.geo_mean(x + 1, [0, 0, 1, 1]), 4)
    assert_brackets(step, -2.5)


def test_a_batch_of_semidefinite_constraints():
    step = step_on(
        lambda x: 3 * (x[1] + x[2]), 8, None, lambda x: [cp.PSD(cp.reshape(x, (2, 2, 2), order="C") + IDENTITIES)]
    )
    assert_brackets(step, -7.0)
    matrices = step.decision.reshape(2, 2, 2) + IDENTITIES
    assert np.linalg.eigvalsh(matrices + matrices.swapaxes(1, 2)).min() >= 0


@pytest.mark.parametrize(
    ("loss", "least"),
    [
        (lambda x: cp.matrix_frac(np.array([1.0, 0]), square_matrix(x)), 1.0),
        (lambda x: cp.tr_inv(square_matrix(x)), 2.0),
        (lambda x: cp.lambda_max(square_matrix(x)) + x[0] - x[1], 1.0),
        (lambda x: cp.lambda_sum_largest(square_matrix(x), 2) + x[0] - x[1], 2.0),
    ],
)
def test_symmetry_is_part_of_the_domain(loss, least):
    x = cp.Variable(2)
    geometry = ftdrl.Euclidean(x, 1)
    assert_brackets(ftdrl.FTDL(geometry, 1e-6).update(loss(x)), least)
    read = read_loss(loss(x), geometry)
    assert read.value(np.array([0.7, -0.7]), geometry.potential) == read.lipschitz == np.inf
    assert type(read.formula.calls[-1].atom) is ATOMS["Vanishes"]


def test_symmetry_that_a_constraint_needs_is_part_of_x():
    step = step_on(lambda x: -x[0], 2, None, lambda x: [cp.lambda_max(square_matrix(x)) <= 1.25])
    assert_brackets(step, -0.25 + 0.25**2)


def test_an_even_power_has_its_lipschitz_constant_on_all_reals():
    x = cp.Variable(2)
    assert read_loss((x[0] - 1) ** 6, ftdrl.Euclidean(x, 1)).lipschitz == pytest.approx(192)
    result = ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x, 1)), [(x[0] - 1) ** 6] * 20, 1)
    assert 1 <= result.regret <= result.bound < np.inf


@pytest.mark.parametrize(
    ("loss", "constant"),
    [
        (lambda x: cp.square(cp.square(x[0] - 2)), np.inf),
        (lambda x: cp.huber(cp.square(x[0])), np.inf),
        (lambda x: cp.exp(cp.exp(x[0] + 700)), np.inf),
        (lambda x: cp.logistic(x[0] ** 1), 1.0),
        (lambda x: cp.logistic(cp.abs(3 * x[0])), 3.0),
    ],
)
def test_a_constant_that_is_unknown_is_infinite(loss, constant):
    x = cp.Variable(2)
    with np.errstate(all="ignore"):
        assert read_loss(loss(x), ftdrl.Euclidean(x)).lipschitz == pytest.approx(constant)


def test_no_lipschitz_constant_gives_no_bound():
    x = cp.Variable(2)
    result = ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-6), [cp.square(cp.square(x[0] - 2))] * 5, 1)
    assert result.regret > 16
    assert result.bound == np.inf
    assert "no known Lipschitz" in result.bound_reason


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda x: (cp.abs(x[0]) - 2) ** 6, "not convex"),
        (lambda x: (cp.abs(x[0]) - 0.5) ** 2.0, "not convex"),
        (lambda x: cp.square(nonneg_wrap(cp.abs(x[0]) - 2)), "not convex"),
        (lambda x: cp.xexp(x[0]), "non-negative"),
        (lambda x: cp.power(cp.norm(x) - 1, 3) + x[0] / 2, "outside its domain; write cp.pos"),
        (lambda x: cp.power(cp.max(x), 1.5), "outside its domain"),
        (lambda x: cp.von_neumann_entr(cp.diag(x)), "von_neumann_entr has only an approximate"),
        (lambda x: cp.ceil(x[0]), "ceil is neither convex nor concave"),
        (lambda x: type("mine", (cp.abs,), {})(x[0]), "mine is not an atom that ftdrl knows"),
    ],
)
def test_what_is_not_convex_or_not_known_is_refused(loss, message):
    with pytest.raises(ftdrl.InvalidLoss, match=message):
        step_on(loss, 2, 1)
    with pytest.raises(ftdrl.FtdrlError, match=f"Constraint 1.*{message}"):
        step_on(lambda x: x[0], 2, 1, lambda x: [loss(x) <= 1])


def test_a_base_that_x_keeps_positive_may_be_raised_to_a_power():
    assert_brackets(step_on(lambda x: cp.power(cp.norm(x - [3, 0]) - 1, 3), 2, 1), 1.5)


@pytest.mark.parametrize(
    ("loss", "point", "expected"),
    [
        (lambda x: x[0] ** 4, [300, 0, 0], [1.08e8, 0, 0]),
        (lambda x: cp.exp(cp.norm(x)), [0, 90, 0], [0, np.exp(90), 0]),
        (lambda x: cp.dotsort(x - [1, 2, 3], [2, 1, 1]), [5, 0, 0], [2, 1, 1]),
        (lambda x: cp.dotsort(x, [3, -1]), [1, 2, 0], [0, 3, -1]),
        (lambda x: cp.lambda_sum_largest(cp.diag(x), 3), [1, 1, 1], [1, 1, 1]),
    ],
)
def test_subgradients_are_exact(loss, point, expected):
    x = cp.Variable(3)
    np.testing.assert_allclose(ftdrl.subgradient(loss(x), x, point), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("loss", "least"),
    [
        (lambda x: cp.lambda_sum_largest(cp.reshape(x, (2, 2), order="C") + cp.reshape(x, (2, 2), order="F"), 2), -4.0),
        (lambda x: cp.dotsort(x[:3] - 1, [2, 1, 1]), -4 - 8 / 3),
        (lambda x: cp.sum(cp.pos(1 - np.zeros((0, 4)) @ x)) + x[0], -0.5),
        (lambda x: cp.norm(np.zeros((0, 4)) @ x) + cp.sum_squares(x[:0]) + np.zeros(0) @ cp.exp(x[:0]) + x[0], -0.5),
        (
            lambda x: -cp.geo_mean(x[:2] + 1) - cp.geo_mean(x + 1, [0, 0, 1, 0]) - cp.geo_mean(np.ones(3) * x[3] + 1),
            -4.25,
        ),
        (lambda x: cp.sum_squares(x) ** 1.5 - 4 * x[0], -2.5),
        (lambda x: cp.minimum(x[0] - 1, 0) ** 16 - 2 * x[0], -2.0),
        (lambda x: cp.quad_form(cp.abs(x[:2] - 1), np.array([[2.0, 1], [1, 2]])), 6 / 7),
        (lambda x: cp.sum(cp.multiply(sp.coo_array(np.ones((1, 2, 2))), cp.reshape(x, (1, 2, 2), order="C"))), -2.0),
        (lambda x: cp.sum(cp.square(cp.reshape(x, (1, 2, 2), order="C") - sp.coo_array(np.ones((1, 2, 2))))), 4 / 3),
        (lambda x: 0 * -cp.log(x[0] + 1) + 5 * x[0], -4.5),
        (lambda x: cp.square(cp.ptp(x[:2])) + x[0], -0.3),
        (lambda x: x[0] ** 0 * x[1], -0.5),
    ],
)
def test_valid_losses_are_certified(loss, least):
    assert_brackets(step_on(loss, 4, rho=1e-6), least)


@pytest.mark.parametrize(
    ("dim", "constraints", "least"),
    [
        (5, lambda x: [cp.geo_mean(x[:2]) >= 1, cp.geo_mean(x[2:]) >= 1], 2.5),
        (2004, lambda x: [cp.sum(cp.reshape(x, (2, 1002), order="C"), axis=1) == 1], 1 / 1002),
        (2, lambda x: [x**1 == 1], 1.0),
        (2, lambda x: [cp.abs(x - 2) <= np.array([1, np.inf])], 0.5),
        (4, lambda x: [cp.SOC(np.ones(2), cp.reshape(x - 2, (2, 2), order="C"), axis=1)], (np.sqrt(8) - 1) ** 2),
    ],
)
def test_valid_constraints_are_certified(dim, constraints, least):
    assert_brackets(step_on(lambda x: 0, dim, None, constraints, 1e-6), least)


@pytest.mark.parametrize("collect", [lambda geometry, losses: losses, lambda *given: ftdrl.Problem(*given).losses])
def test_lists_and_arrays_that_a_generator_reuses_are_captured(collect):
    x, entries, row = cp.Variable(3), [0], sp.csc_array(np.array([[1.0, 0, 0]]))

    def losses():
        for t in range(3):
            entries[0], row.data[0] = t, t
            yield cp.norm(x[entries] - t - 1, 3) + 1e-3 * cp.sum(cp.square(row @ x - t))

    geometry = ftdrl.Euclidean(x, 9)
    stream = collect(geometry, losses())
    np.testing.assert_allclose(ftdrl.run(ftdrl.FTDRL(geometry), stream, 1).comparator, [1, 2, 3], atol=1e-5)
    x.value = np.array([1.0, 2, 3])
    assert [loss.value for loss in stream] in ([], [0, 0, 0])


def test_a_subexpression_that_is_used_twice_is_read_once():
    x = cp.Variable(2)
    nested = cp.norm(x - 1)
    for _ in range(12):
        nested = cp.maximum(nested, 0.5 * nested)
    assert len(read_loss(nested, ftdrl.Euclidean(x)).formula.calls) == 13


def test_asymmetry_is_told_from_rounding():
    with pytest.raises(ftdrl.InvalidLoss, match="must be symmetric"):
        step_on(lambda x: cp.lambda_max(np.array([[1, 1 + 1e-7], [1, 1]]) + cp.diag(x)), 2)
    assert_brackets(step_on(lambda x: cp.lambda_max(np.array([[1, 1 + 1e-15], [1, 1]]) + cp.diag(x)), 2), 1.75)
    x = cp.Variable(2)
    loss = read_loss(cp.lambda_max(cp.bmat([[-1e10 * x[0], x[0]], [0, x[1]]])), geometry := ftdrl.Euclidean(x))
    assert loss.value(np.array([1.0, 0]), geometry.potential) == np.inf


def test_an_even_power_of_a_base_that_rounds_below_zero_is_finite():
    x = cp.Variable(3)
    result = ftdrl.run(ftdrl.DMD(ftdrl.Entropic(x), 0.1), [(1 - cp.sum(x)) ** 6 + np.array([1, -2, 0.5]) @ x] * 30, 1)
    assert result.regret <= result.bound < np.inf


def test_tiny_and_huge_coefficients_lose_nothing():
    x = cp.Variable(2)
    assert read_loss(1e170 * cp.abs(1e-170 * (x[0] - 5)), ftdrl.Euclidean(x, 1)).lipschitz == pytest.approx(1)
    assert ftdrl.FTDL(ftdrl.Euclidean(x, 1), 1e-6).update(1e-170 * x[0]).certificate.lower <= -1e-170
    assert ftdrl.subgradient(cp.maximum(x[0], 1e17 * x[1] + 1e17), x, [1, -1]).tolist() == [1, 0]
    with pytest.raises(ftdrl.InvalidLoss, match="infinity"):
        step_on(lambda x: cp.sum_squares(1e200 * x), 2)


def test_a_problem_takes_a_deep_sum_from_a_generator():
    x, loss = cp.Variable(1), 0
    for _ in range(400):
        loss = 0.9 * loss + cp.abs(x[0] - 1)
    problem = ftdrl.Problem(ftdrl.Euclidean(x, 2), iter([loss]))
    assert ftdrl.run(ftdrl.FTDRL(problem.geometry), problem.losses, 1).regret == pytest.approx(10, abs=1e-5)


def test_a_copy_of_ptp_is_still_known_to_be_nonnegative():
    x = cp.Variable(3)
    loss = cp.square(cp.ptp(2 * x[::-1] + 1)).tree_copy()
    assert ftdrl.subgradient(loss, x, [1, 0, 2]).tolist() == [0, -16, 16]
