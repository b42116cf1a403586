"""Losses as users write them."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize
from zoo import LOSSES, N, make_geometry, value_at

import ftdrl
from ftdrl.atoms.norms import Norm
from ftdrl.losses.constants import strong_convexity
from ftdrl.losses.reader import read_loss

A, B = np.random.default_rng(0).normal(size=(2, 3, N))
a, b, w = A[0], B[0], np.array([0.5, 0.0, 2.0])

SPELLINGS = [
    lambda x: cp.logistic(-2 * (a @ x)),
    lambda x: cp.logistic(x @ (-2 * a) + 1) * 3 / 2,
    lambda x: cp.logistic(a[None, :] @ x),
    lambda x: cp.logistic(cp.sum(cp.multiply(a, x))),
    lambda x: cp.logistic(cp.vdot(a, x)),
    lambda x: cp.log_sum_exp(cp.hstack([0, a @ x])),
    lambda x: cp.log_sum_exp(cp.hstack([b @ x, a @ x])),
    lambda x: w @ cp.logistic(A @ x),
    lambda x: cp.mean(cp.multiply(w, cp.exp(A @ x - 1))),
    lambda x: cp.logistic(sp.csr_matrix(A) @ x)[1],
    lambda x: cp.sum(cp.logistic(x @ sp.csc_array(A.T))),
    lambda x: (a @ x - 1) ** 2,
    lambda x: cp.power(cp.abs(a[:3] @ x[:-1] + x[-1]), 2.0),
    lambda x: cp.norm(A @ x - w) ** 2,
    lambda x: cp.sum_squares(cp.reshape(x, (2, 2), order="F") @ np.array([[1, 2], [3, 4]]) - 1),
    lambda x: cp.sum(cp.square(x - w[:, None])),
    lambda x: w @ cp.sum(cp.square(x - w[:, None]), axis=1),
    lambda x: cp.quad_over_lin(cp.cumsum(x), 2),
    lambda x: cp.quad_form(x - a, A.T @ A),
    lambda x: cp.quad_form(x, sp.diags_array([1.0, 0, 2, 3])),
    lambda x: -cp.quad_form(x, -np.eye(N)),
    lambda x: cp.sum_squares(cp.pos(A @ x)) + cp.square(cp.neg(a @ x - 1)),
    lambda x: cp.maximum(0, 1 - a @ x),
    lambda x: -cp.minimum(a @ x, b @ x + 1),
    lambda x: cp.sum(cp.scalene(A @ x, 2, 3)),
    lambda x: cp.norm(x[::-1][1:], 1) + cp.tv(x) + cp.sum(cp.abs(x[[0, 2, 2]] / 4)),
    lambda x: cp.sum(cp.huber(A @ x - w, 0.3)),
    lambda x: -cp.log1p(a @ x / 10) - cp.sum(cp.log(x + 5)),
    lambda x: cp.trace(cp.diag(x)) + cp.sum(np.arange(N) @ x + cp.convolve(w, x)) + cp.square(2),
    lambda x: 0 * cp.abs(a @ x) + 7,
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_take_the_fast_path_with_cvxpys_value(spelling):
    x = cp.Variable(N)
    geometry, expression = ftdrl.Euclidean(x, 2), spelling(x)
    loss = read_loss(expression, geometry)
    assert loss.formula is None
    for x.value in np.random.default_rng(1).normal(size=(4, N)):
        assert loss.value(x.value, geometry.potential) == pytest.approx(np.sum(expression.value), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("euclidean", lambda x: 0.15 * cp.sum_squares(x)),
        ("euclidean", lambda x: 0.6 * cp.norm(x / 2) ** 2),
        ("pnorm", lambda x: 0.15 * cp.square(cp.norm(x, 1.5))),
        ("entropic", lambda x: -0.3 * cp.sum(cp.entr(x))),
        ("entropic", lambda x: 0.3 * cp.sum(cp.kl_div(x, np.abs(a)))),
        ("entropic", lambda x: 0.3 * cp.sum(cp.rel_entr(x, 0.25))),
    ],
)
def test_multiples_of_psi_are_recognised(name, loss):
    x = cp.Variable(N, value=[0.1, 0.2, 0.3, 0.4])
    geometry = make_geometry(name, x)
    read = read_loss(loss(x), geometry)
    assert read.formula is None
    assert read.psi_weight == pytest.approx(0.3)
    assert read.value(x.value, geometry.potential) == pytest.approx(loss(x).value)


@pytest.mark.parametrize("geometry_name", ["euclidean", "entropicfloor", "pnorm+", "custom"])
@pytest.mark.parametrize("name", LOSSES)
def test_derived_constants_hold_between_points_of_x(name, geometry_name):
    x, rng = cp.Variable(N), np.random.default_rng(2)
    geometry, expression = make_geometry(geometry_name, x), LOSSES[name](rng, x, 1)
    with np.errstate(all="ignore"):
        loss = read_loss(expression, geometry)
    assert loss.lipschitz < np.inf or expression.domain
    for _ in range(15):
        start = geometry.region.restore(3 * rng.normal(size=N))
        end = geometry.region.restore(start + rng.choice([1e-3, 1]) * rng.normal(size=N))
        values = [value_at(expression, x, point) for point in (start, end, (start + end) / 2)]
        distance = np.linalg.norm(end - start, geometry.norm)
        if max(values) < np.inf and distance:
            assert abs(values[0] - values[1]) <= loss.lipschitz * distance + 1e-12
            assert np.dot(values, [0.5, 0.5, -1]) >= strong_convexity(loss, geometry) * distance**2 / 8 - 1e-12


def test_constants_match_closed_forms():
    x = cp.Variable(N)
    ball, simplex, length = ftdrl.Euclidean(x, 2), ftdrl.Entropic(x), np.linalg.norm(a)
    assert read_loss(cp.square(a @ x - 1) / 2, ball).lipschitz == pytest.approx((2 * length + 1) * length)
    assert read_loss(cp.pos(1 - a @ x), simplex).lipschitz == pytest.approx(np.abs(a).max())
    assert read_loss(-cp.log(np.array([1, 2, 3, 4]) @ x), simplex).lipschitz == pytest.approx(4)
    budget = ftdrl.Euclidean(x, constraints=[np.array([1, 1, 2, 2]) @ x == 2, x >= 0.1])
    assert read_loss(-cp.log(np.array([1, 2, 3, 4]) @ x), budget).lipschitz == pytest.approx(np.sqrt(30) / 2.4)
    assert read_loss(cp.sum_squares(x - a), ball).lipschitz == pytest.approx(4 + 2 * length)
    assert read_loss(cp.sum_squares(x - a), ball).curvature == pytest.approx(2)
    assert read_loss(cp.square(a @ x), ball).curvature == 0


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda x: cp.square(A @ x - w), r"shape \(3,\).*cp.sum"),
        (lambda x: cp.square(x - a[:, None]), r"shape \(4, 4\)"),
        (lambda x: cp.logistic(np.array([1, np.nan, 0, 0]) @ x), "NaN"),
        (lambda x: cp.norm(x - np.inf), "NaN or infinity"),
        (lambda x: cp.abs(x[0]) + np.inf, "NaN or infinity"),
        (lambda x: float("nan"), "NaN"),
        (lambda x: cp.log(1 + cp.exp(a @ x)), r"log\(1 \+ exp.*cp.logistic"),
        (lambda x: cp.abs(x[0]) - cp.square(a @ x), "power.*concave"),
        (lambda x: x[0] * x[1], "not convex"),
        (lambda x: cp.square(cp.Variable(N, name="other")[0]), "variable other"),
        (lambda x: cp.norm(x + cp.Variable(name="other")), "variable other"),
        (lambda x: cp.quad_form(x, 1e-11 * np.diag([1.0, -1, 0, 0])), "indefinite"),
        (lambda x: cp.Parameter(name="p") * x[0], "Parameter p has no value"),
        (lambda x: cp.abs(1j * x[0]), "complex"),
        (lambda x: x[0] / 0, "zero"),
        (lambda x: -cp.log(x[0] - 5), "infinite on all of X"),
        (lambda x: cp.inv_pos(x[0] - 5), "domains"),
        (lambda x: "x**2", "type str"),
    ],
)
def test_a_bad_loss_is_named_and_no_part_of_its_batch_is_applied(loss, message):
    x = cp.Variable(N)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 2), 1.0, 0)
    learner.update([])
    with pytest.raises(ftdrl.InvalidLoss, match=f"Round 2.*{message}"):
        learner.update([cp.square(x[1] - 9), loss(x)])
    np.testing.assert_allclose(learner.update([cp.square(x[0] - 1), 3.0]).decision, [2 / 3, 0, 0, 0], atol=1e-7)


@pytest.mark.parametrize("shape", [cp.sum_squares, lambda r: cp.sum(cp.power(r, 4))])
def test_parameters_are_captured_when_the_loss_arrives(shape):
    x, centre, buffer = cp.Variable(1), cp.Parameter(1), np.zeros(1)
    geometry, loss = ftdrl.Euclidean(x, 10), shape(x - centre)

    def stream():
        for buffer[0] in (1.0, 3.0):
            centre.value = buffer
            yield loss

    learner = ftdrl.FTDL(geometry, 1e-9)
    for each in stream():
        learner.update(each)
    assert learner.decision == pytest.approx([2], abs=1e-3)
    for losses in (stream(), ftdrl.Problem(geometry, stream()).losses):
        assert ftdrl.run(ftdrl.FTDRL(geometry), losses, [1, 1]).comparator == pytest.approx([2], abs=1e-3)
    with pytest.warns(ftdrl.FtdrlWarning, match="share the Parameter"):
        ftdrl.run(ftdrl.FTDRL(geometry), [loss, loss], [1, 1])


def test_the_variables_value_is_neither_read_nor_written_even_across_threads():
    x = cp.Variable(N)
    geometry = ftdrl.Euclidean(x, 2)
    losses = [cp.norm(x - row, 3) + cp.logistic(row @ x) for row in (*A, *B)]

    def play(_):
        return ftdrl.run(ftdrl.FTDRL(geometry, 1.0, 1e-6), losses, 2).decisions

    alone = play(0)
    assert x.value is None
    x.value = a
    with ThreadPoolExecutor(2) as pool:
        for decisions in pool.map(play, range(4)):
            np.testing.assert_array_equal(decisions, alone)
    np.testing.assert_array_equal(x.value, a)


def test_singular_quad_forms_are_accepted():
    x = cp.Variable(30)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-8)
    rows = np.random.default_rng(0).normal(size=(20, 30))
    for row in rows:
        step = learner.update(cp.quad_form(x, np.outer(row, row)) - row @ x)
    assert step.certified
    np.testing.assert_allclose(
        step.decision, np.linalg.solve(2 * rows.T @ rows + np.eye(30), rows.sum(axis=0)), atol=1e-3
    )


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: 50 * cp.abs(x[0] - 3) ** 1.0003,
        lambda x: cp.norm(x - a * 9, 1.0001),
        lambda x: (x[0] + 3) ** 6 + (x[1] + 2) ** 2.0,
    ],
)
def test_a_rounded_exponent_is_certified_for_the_function_evaluated(loss):
    x = cp.Variable(N)
    step = ftdrl.FTDRL(ftdrl.Euclidean(x, 1), 1.0, 1e-6).update(loss(x))
    x.value = step.decision
    assert step.certified
    assert step.certificate.lower <= loss(x).value + x.value @ x.value / 2 <= step.certificate.upper


def test_an_infinite_loss_is_reported_and_decisions_return_to_the_domain():
    x = cp.Variable(2)
    losses = [x[0], -cp.log(x[0] + 0.5), cp.inv_pos(x[0] + 0.5), x[1]]
    with pytest.warns(ftdrl.FtdrlWarning, match="round 2 is infinite"):
        result = ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x, 1), 1.0, 1e-6), losses, [1, 2, 1, 1])
    assert np.isinf(result.losses).tolist() == [False, True, True, False]
    assert result.regret == result.bound == np.inf
    assert result.decisions[3, 0] > -0.5
    assert not result.uncertified


def test_deep_sums_work_and_other_deep_nesting_is_refused():
    x = cp.Variable(1)
    discounted = nested = cp.square(x[0] - 1)
    for _ in range(400):
        discounted = 0.99 * discounted + cp.square(x[0] - 1)
    for _ in range(150):
        nested = cp.maximum(nested, 0)
    learner = ftdrl.FTDL(ftdrl.Euclidean(x), 1e-9)
    assert learner.update(discounted).decision == pytest.approx([1], abs=1e-4)
    with pytest.raises(ftdrl.InvalidLoss, match="100 atoms deep"):
        learner.update(nested)


@pytest.mark.parametrize(
    ("loss", "point", "expected"),
    [
        (cp.norm_inf, [1, -3, 0, 0], [0, -1, 0, 0]),
        (lambda x: cp.sum(cp.cummax(x)), [1, 0, 3, 2], [2, 0, 2, 0]),
        (lambda x: cp.quad_form(x, sp.eye_array(N)), [1, 2, 3, 4], [2, 4, 6, 8]),
        (lambda x: cp.sum(cp.abs(x) ** 1.5), [0, 4, 0, -1], [0, 3, 0, -1.5]),
        (cp.log_sum_exp, [800, 0, 0, 0], [1, 0, 0, 0]),
        (lambda x: cp.norm(x, 4), [1, 1, 1, 1], [4**-0.75] * 4),
    ],
)
def test_subgradients_where_cvxpy_has_none(loss, point, expected):
    x = cp.Variable(N)
    np.testing.assert_allclose(ftdrl.subgradient(loss(x), x, point), expected, atol=1e-4)


def test_entropy_at_zero_gets_a_steep_finite_slope():
    x = cp.Variable(2)
    slope = ftdrl.subgradient(-cp.sum(cp.entr(x)), x, [0, 1])
    assert -np.inf < slope[0] < -10
    assert slope[1] == pytest.approx(1, abs=1e-3)


def test_the_learner_names_what_forced_the_general_path():
    x = cp.Variable(N)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 1))
    learner.update(cp.logistic(a @ x))
    assert (learner.path, learner.path_reason) == ("fast", None)
    learner.update(cp.logistic(a @ x) + 2 * cp.norm(x - a, 3))
    assert (learner.path, learner.path_reason) == ("fast", None)
    own = cp.Variable()
    learner.update(partial_optimize(cp.Problem(cp.Minimize(cp.abs(own)), [own >= a @ x]), [own]))
    assert learner.path == "general"
    assert "partial_optimize" in learner.path_reason


def test_each_loss_is_put_in_conic_form_once(monkeypatch):
    x, calls, real = cp.Variable(N), [], Norm.epigraph
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 1), 1.0, 1e-6, solver="clarabel")
    learner.update(cp.norm(x - a))
    monkeypatch.setattr(Norm, "epigraph", lambda *given: calls.append(1) or real(*given))
    for row in B:
        learner.update(cp.norm(x - row))
    assert len(calls) == len(B)


def test_squares_and_repeated_penalties_do_not_grow_the_history():
    import pickle

    x, rng, sizes = cp.Variable(N), np.random.default_rng(0), []
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 1), 0.1, 1.0)
    for _ in range(400):
        row = rng.normal(size=N)
        learner.update(cp.square(row @ x - 1) + cp.sum_squares(x - row) + row @ x + cp.norm1(x) + cp.norm1(x[1:]))
        sizes.append(len(pickle.dumps(learner)))
    assert max(sizes[300:]) < 1.05 * max(sizes[:100])
