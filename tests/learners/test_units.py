"""The rescaled psi, and learning in raw units and in time order."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.linear_model import Ridge
from zoo import LOSSES, N, best_known, make_geometry, oracle_geometry, value_at

import ftdrl
from ftdrl.geometry.bases import Ball
from ftdrl.geometry.rescaled import RescaledSquares


def incomes(rounds):
    """Age, income, a flag and an intercept, in their own units."""
    rng = np.random.default_rng(0)
    rows = np.c_[
        rng.uniform(18, 80, rounds), rng.lognormal(10, 0.5, rounds), rng.integers(0, 2, rounds), np.ones(rounds)
    ]
    return rows, rows @ [0.05, 1e-4, 2, 1] + rng.normal(size=rounds)


@given(st.integers(0, 10**6), st.sampled_from([0.1, 3.0, np.inf]))
def test_the_mirror_map_attains_the_conjugate_and_no_point_beats_it(seed, radius):
    rng = np.random.default_rng(seed)
    psi = RescaledSquares(Ball(3, 2.0, radius), 10 ** rng.uniform(-3, 3, 3))
    theta = rng.normal(size=3) * 10 ** rng.uniform(-2, 2)
    x, conjugate = psi.mirror(theta)[0], psi.conjugate(theta)[0]
    assert np.linalg.norm(x) <= radius
    assert theta @ x - np.sum((psi.scales * x) ** 2) / 2 == pytest.approx(conjugate, rel=1e-9)
    for other in map(psi.base.pull, x * (1 + 0.01 * rng.normal(size=(20, 3)))):
        assert theta @ other - np.sum((psi.scales * other) ** 2) / 2 <= conjugate * (1 + 1e-12)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("geometry_name", ["space", "euclidean", "euclidean+"])
@pytest.mark.parametrize("name", ["least squares", "hinge", "ridge logistic", "log_sum_exp"])
def test_each_step_is_certified_for_the_psi_that_it_names(name, geometry_name, solver):
    x, rng = cp.Variable(N), np.random.default_rng(0)
    psi, base, limits = oracle_geometry(geometry_name, x)
    learner = ftdrl.FTDRL(make_geometry(geometry_name, x), "adaptive", 1e-5, rescale=True, half_life=4, solver=solver)
    history = 0
    for t in range(1, 7):
        loss = LOSSES[name](rng, cp.multiply([30, 1, 1, 0.03], x), 1) + 0.1 * psi
        history = 2**-0.25 * history + loss
        step = learner.update([loss], rounds=[t])
    objective = history + cp.sum_squares(cp.multiply(step.certificate.psi_scales, x)) / (2 * step.eta)
    assert step.certified
    assert step.certificate.psi_scales[0] > 5 * step.certificate.psi_scales[1]
    assert step.certificate.lower <= best_known(objective, base + limits, x)
    assert value_at(objective, x, step.decision) == pytest.approx(step.certificate.upper, rel=1e-9)


def test_a_scale_is_the_root_mean_square_of_the_coefficients_that_are_not_zero():
    x = cp.Variable(4)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), "adaptive", rescale=True)
    rows = np.tile([[300, 1, 0.02, 0], [400, 0, -0.02, 0]], (100, 1))
    step = learner.update([cp.square(row @ x - 1) + 5 * cp.norm1(x) for row in rows])
    assert step.certificate.psi_scales == pytest.approx([np.sqrt(125_000), 1, 0.02, 1], rel=1e-3)


def test_without_rescale_the_certificate_is_for_the_geometrys_own_psi():
    rows, targets = incomes(50)
    x = cp.Variable(4)
    step = ftdrl.FTDRL(ftdrl.Euclidean(x), "adaptive").update(list(cp.square(rows @ x - targets)))
    best = np.linalg.solve(2 * rows.T @ rows + np.eye(4) / step.eta, 2 * rows.T @ targets)
    least = np.sum((rows @ best - targets) ** 2) + best @ best / (2 * step.eta)
    assert step.certificate.psi_scales is None
    assert step.certificate.lower - 1e-9 <= least <= step.certificate.upper + 1e-9


def test_rescale_needs_the_adaptive_rate():
    with pytest.raises(ftdrl.FtdrlError, match="only for FTDRL"):
        ftdrl.FTDRL(ftdrl.Euclidean(cp.Variable()), 1.0, rescale=True)


def test_the_safe_rule_goes_back_to_the_geometrys_own_psi(monkeypatch):
    for module in ("learners", "guarantees"):
        monkeypatch.setattr(f"ftdrl.{module}.adaptive.BUDGET", 0.05)
    x = cp.Variable(2)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 1), "adaptive", rescale=True)
    against_it = (np.sign(learner.decision + 1e-9) * [1, 0.1] @ x for _ in range(100))
    result = ftdrl.run(learner, against_it, 2)
    assert learner.last_step.rule == 2
    assert learner.last_step.certificate.psi_scales is None
    assert result.regret <= result.bound < np.inf


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("column", [0, 1, 2])
def test_a_features_units_do_not_matter_to_the_pool(column, factor):
    rows, targets = incomes(300)
    x = cp.Variable(4)
    usual, changed = (
        ftdrl.run(ftdrl.Pool(ftdrl.Euclidean(x)), cp.square(features @ x - targets), 5).losses.mean()
        for features in (rows, rows * np.where(np.arange(4) == column, factor, 1))
    )
    assert changed == pytest.approx(usual, rel=0.1)


@pytest.mark.parametrize("loss", ["squared", "quantile", lambda score, y: cp.abs(score - y)])
def test_neither_units_nor_shifts_matter_to_an_estimator(loss):
    rows, targets = incomes(300)
    rows, raw = rows[:, :3], rows[:, :3] * [1e-4, 1e4, 1] + [0, 0, 2020]
    usual = ftdrl.OnlineRegressor(loss).fit(rows, targets)
    changed = ftdrl.OnlineRegressor(loss).fit(raw, targets + 1e6)
    assert usual.score(rows, targets) > Ridge().fit(rows, targets).score(rows, targets) - 0.02
    assert changed.score(raw, targets + 1e6) == pytest.approx(usual.score(rows, targets), abs=0.01)


def test_one_feature_in_large_units_does_not_hold_the_plain_rate_back():
    rows, targets = incomes(1500)
    x = cp.Variable(4)
    adaptive, constant = (
        ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x), *settings), cp.square(rows @ x - targets), 5).regret
        for settings in (("adaptive",), (1.0, 1e-3))
    )
    assert adaptive < 3 * constant


@pytest.mark.parametrize("has_stamps", [True, False])
def test_the_rate_is_not_misled_by_rows_that_are_alike(has_stamps):
    """Labels come in long runs, and say nothing of those a delay later. So never moving is about the best."""
    rng, delay, rounds = np.random.default_rng(0), 48, 600
    rows = np.c_[lfilter([0.3], [1, -0.95], rng.normal(size=(rounds, 3)), axis=0), np.ones(rounds)]
    labels = np.sign(lfilter([1], [1, -0.95], rng.normal(size=rounds)))
    x = cp.Variable(4)
    learner, paid = ftdrl.FTDRL(ftdrl.Euclidean(x), "adaptive"), 0.0
    for t in range(rounds):
        paid += np.logaddexp(0, -labels[t] * rows[t] @ learner.decision)
        late = [t + 1 - delay] if t + 1 >= delay else []
        stamps = {"rounds": [k + 1 for k in late]} if has_stamps else {}
        learner.update([cp.logistic(-labels[k] * rows[k] @ x) for k in late], **stamps)
    assert paid / rounds < 1.5 * np.log(2)


def test_a_loss_that_weighs_large_targets_more_is_given_the_true_targets():
    """At the first target it looks like a loss of the error alone. Its minimiser is the weighted mean."""
    model = ftdrl.OnlineRegressor(lambda score, y: (9 if y > 100 else 1) * cp.square(score - y))
    model.fit(np.zeros((400, 1)), np.tile([90.0, 110.0], 200))
    assert model.intercept_ == pytest.approx(108, abs=1)
