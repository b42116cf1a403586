"""Losses of one tree are held together, and a term that recurs is read and held once."""

import copy

import cvxpy as cp
import numpy as np
import pytest

import ftdrl

COMPOSITIONS = {
    "pos of max": lambda r: cp.pos(cp.max(r) - 1),
    "power of norm": lambda r: cp.norm(r) ** 1.5,
    "norm_inf": cp.norm_inf,
    "log_sum_exp of abs": lambda r: cp.log_sum_exp(cp.abs(r)),
    "largest squares": lambda r: cp.sum_largest(cp.square(r), 2),
}


def history_of(learner):
    return learner._state.algorithm.history


@pytest.mark.parametrize("box", [False, True])
@pytest.mark.parametrize("name", COMPOSITIONS)
def test_a_composition_is_one_group_that_needs_no_conic_solve(name, box, monkeypatch):
    # Otherwise Clarabel goes first where it is the quicker, though it is not needed.
    monkeypatch.setattr("ftdrl.solvers.quicker._LOSSES_TO_NOTICE", np.inf)
    x, rng = cp.Variable(4), np.random.default_rng(0)
    limits = [x <= 0.2] * box
    losses = [COMPOSITIONS[name](rng.normal(size=(3, 4)) @ (x - 0.5) + rng.normal(size=3)) for _ in range(25)]
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, constraints=limits), 1, 1e-3, strict=True)
    steps = [learner.update(loss) for loss in losses]
    assert len(history_of(learner).groups) == 1
    assert "clarabel" not in {step.certificate.method for step in steps}
    least = cp.Problem(cp.Minimize(sum(losses) + cp.sum_squares(x) / 2), limits).solve(cp.CLARABEL)
    assert steps[-1].certificate.lower - 1e-6 <= least <= steps[-1].certificate.upper + 1e-6


def test_a_penalty_with_any_weight_is_kept_once():
    x = cp.Variable(4)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 1, 1e-9)
    for weight in (1, 0.5, 1.5):
        step = learner.update(weight * cp.norm(x) - 2 * x[0] - 2 * x[1] / 0.75)
    assert [multiple for _, multiple in history_of(learner).formulas] == [3]
    assert step.decision == pytest.approx([4.2, 5.6, 0, 0], abs=1e-4)


def test_a_term_is_read_again_when_its_numbers_change():
    x, centre, shift = cp.Variable(2), np.zeros(2), cp.Parameter(2, value=np.zeros(2))
    geometry, moving = ftdrl.Euclidean(x, 10), cp.norm(x - shift)
    for where in ([1.0, 2.0], [-3.0, 0.5]):
        centre[:] = shift.value = where
        assert ftdrl.solve(cp.norm(centre - x) + moving, geometry, 1e-6).decision == pytest.approx(where, abs=1e-5)


def test_terms_that_differ_only_in_a_setting_are_told_apart():
    X, point = cp.Variable((2, 3)), np.array([[1.0, -2, 3], [0.5, 4, -1]])
    geometry = ftdrl.Euclidean(X)
    terms = [cp.sum(cp.norm(X, 2, axis=axis)) for axis in (0, 1)] + [cp.pnorm(X[0], p) for p in (2, 3)]
    terms += [cp.sum_largest(X, k) for k in (1, 2)] + [cp.norm(X[:, column]) for column in (0, 1)]
    terms += [cp.norm(cp.vec(X, order=order)[:3]) for order in "CF"] + [cp.sum(cp.huber(X, m)) for m in (1, 2)]
    X.value = point
    for term in terms * 2:
        paid = ftdrl.run(ftdrl.FTDRL(geometry, 1, 1, x1=point.ravel()), [term], 1).losses
        assert paid == pytest.approx([term.value])


def test_copies_of_a_learner_grow_apart():
    x, rng = cp.Variable(3), np.random.default_rng(0)
    losses = [cp.norm(rng.normal(size=(2, 3)) @ x - 1) for _ in range(7)]
    first = ftdrl.FTDRL(ftdrl.Euclidean(x), 1, 1e-9)
    first.update(losses[:3])
    second = copy.copy(first)
    for learner, loss in zip((first, second, first, second), losses[3:]):
        learner.update(loss)
    for learner, own in ((first, losses[3::2]), (second, losses[4::2])):
        fresh = ftdrl.FTDRL(ftdrl.Euclidean(x), 1, 1e-9).update(losses[:3] + own)
        assert learner.decision == pytest.approx(fresh.decision, abs=1e-4)


def test_terms_whose_numbers_read_alike_when_joined_are_told_apart():
    x = cp.Variable(2)
    losses = [cp.maximum(a * cp.abs(x[0] - 1) + b * cp.square(x[1] - 2), 0.1) for a, b in ((0.5, 12.0), (0.51, 2.0))]
    step = ftdrl.FTDRL(ftdrl.Euclidean(x, 5), 0.01, 1e-6).update(losses)
    least = cp.Problem(cp.Minimize(sum(losses) + 50 * cp.sum_squares(x))).solve(cp.CLARABEL)
    assert step.certificate.upper == pytest.approx(least, abs=1e-5)
