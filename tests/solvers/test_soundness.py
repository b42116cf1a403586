"""No certificate is false, as judged by plain cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from zoo import FAST, GENERAL, LOSSES, N, best_known, make_geometry, oracle_geometry, value_at, violation

import ftdrl

pytestmark = pytest.mark.filterwarnings("ignore::ftdrl.FtdrlWarning")
RHOS = (1, 1e-2, 1e-4, 1e-6)
# Of the 24 steps in one geometry. The manual names these as the only losses that miss.
MOST_MISSES = {("inv_pos", 1e-3): 8, ("squared hinge", 1e3): 6}


def judged_steps(name, geometry_name, scale, eta=1.0, seed=0, rhos=RHOS):
    """Plays five losses in three rounds, at each rho on each path. Asserts that every certificate is true."""
    x, rng = cp.Variable(N), np.random.default_rng(seed)
    geometry = make_geometry(geometry_name, x)
    psi, base, limits = oracle_geometry(geometry_name, x)
    losses = [LOSSES[name](rng, x, scale) for _ in range(5)]
    best, steps = {}, []
    for solver in ("auto", "clarabel"):
        for rho in rhos:
            learner = (
                ftdrl.FTDRL(geometry, eta, rho, solver=solver) if eta else ftdrl.FTDL(geometry, rho, solver=solver)
            )
            for start, stop in ((0, 1), (1, 4), (4, 5)):
                step = learner.update(losses[start:stop])
                objective = cp.sum(losses[:stop]) + (psi / eta if eta else 0)
                if stop not in best:
                    best[stop] = best_known(objective, base + limits, x)
                value = value_at(objective, x, step.decision)
                if scale == eta == 1:
                    assert best[stop] <= value + 1e-6, "the judge is too weak to catch a false bound"
                best[stop] = min(best[stop], value)
                assert violation(base + limits, x, step.decision) <= 1e-14
                assert step.certificate.lower <= best[stop]
                assert value <= step.certificate.upper
                steps.append(step)
            fast = solver == "auto" and not geometry_name.startswith("custom")
            assert learner.path == ("fast" if fast else "general")
    return steps


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["euclidean", "entropic", "pnorm"])
@pytest.mark.parametrize("name", LOSSES)
def test_unit_scale_is_true_and_always_certified(name, geometry):
    assert all(step.certified for step in judged_steps(name, geometry, 1))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("geometry", ["euclidean", "entropic", "pnorm"])
@pytest.mark.parametrize("name", LOSSES)
def test_extreme_scales_are_true(name, geometry, scale, record_property):
    steps = judged_steps(name, geometry, scale)
    record_property("certified", f"{sum(step.certified for step in steps)}/{len(steps)}")
    assert sum(not step.certified for step in steps) <= MOST_MISSES.get((name, scale), 0)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["euclidean+", "entropicfloor+", "pnorm+", "custom"])
@pytest.mark.parametrize("name", LOSSES)
def test_constraints_and_user_made_geometry(name, geometry):
    assert all(step.certified for step in judged_steps(name, geometry, 1, rhos=(1e-1, 1e-6)))


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["euclidean", "entropic", "pnorm+"])
@pytest.mark.parametrize("name", [*FAST, *list(GENERAL)[::3]])
def test_without_a_regulariser(name, geometry):
    assert all(step.certified for step in judged_steps(name, geometry, 1, eta=None, rhos=(1e-1, 1e-6)))


@pytest.mark.parametrize("name", ["least squares", "distance", "lasso", "huber", "absolute", "2-norm", "logistic"])
def test_without_a_regulariser_on_all_of_space(name):
    steps = judged_steps(name, "space", 1, eta=None, rhos=(1e-5,))
    assert all(step.certified for step in steps[:3])


@pytest.mark.slow
@given(
    st.sampled_from(list(LOSSES)),
    st.sampled_from(["euclidean", "entropicfloor", "pnorm", "space", "entropic+"]),
    st.floats(-2, 2),
    st.floats(-3, 3),
    st.integers(1, 10**6),
)
def test_random_rates_scales_and_data(name, geometry, log_scale, log_eta, seed):
    assert judged_steps(name, geometry, 10**log_scale, 10**log_eta, seed, rhos=(1e-3,))


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["euclidean", "entropic", "pnorm", "euclidean+"])
@pytest.mark.parametrize("name", FAST)
def test_fast_path_does_not_need_clarabel(name, geometry, monkeypatch):
    x, rng = cp.Variable(N), np.random.default_rng(1)
    learner = ftdrl.FTDRL(make_geometry(geometry, x), 5.0, 1e-6)
    # Otherwise it goes first where it is the quicker, though it is not needed.
    monkeypatch.setattr("ftdrl.solvers.quicker._LOSSES_TO_NOTICE", np.inf)
    monkeypatch.setattr("ftdrl.solvers.clarabel.Clarabel.solve", lambda *_: pytest.fail("Clarabel was called"))
    assert all(learner.update([FAST[name](rng, x, 1)]).certified for _ in range(25))


def test_a_stalled_fast_path_hands_over_to_clarabel(monkeypatch):
    def stall(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("ftdrl.solvers.newton.mirror.MirrorNewton.solve", stall)
    monkeypatch.setattr("ftdrl.solvers.newton.barrier.BarrierNewton.solve", stall)
    x = cp.Variable(2)
    step = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 1e-8).update(cp.square(x[0] - 3) / 2)
    assert step.certified
    assert step.certificate.method == "clarabel"
    assert step.certificate.lower <= 2.25 <= step.certificate.upper


def test_folded_squares_keep_a_small_residual_beside_large_data():
    x, rng = cp.Variable(2), np.random.default_rng(0)
    rows, noise = rng.normal(size=(400, 2)), rng.normal(size=400)
    learner = ftdrl.FTDL(ftdrl.Euclidean(x), 1e-2)
    for row, target in zip(rows, rows @ [1e7, -1e7] + noise):
        step = learner.update(cp.square(row @ x - target))
    least = np.linalg.lstsq(rows, noise)[1][0]
    assert step.certified
    assert step.certificate.lower <= least + 1e-6
    assert least - 1e-6 <= step.certificate.upper


@pytest.mark.parametrize("loss", [cp.logistic, cp.pos])
def test_wide_sparse_rows_need_no_hessian(loss):
    rng, dim = np.random.default_rng(0), 20_000
    rows = sp.csr_array((rng.normal(size=300), (np.repeat(np.arange(30), 10), rng.integers(0, 40, 300))), (30, dim))
    x, small = cp.Variable(dim), cp.Variable(40)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), 0.5, 1e-4)
    for t in range(30):
        step = learner.update(loss(rows[[t]] @ x + 1))
    least = cp.Problem(cp.Minimize(cp.sum(loss(rows[:, :40] @ small + 1)) + cp.sum_squares(small))).solve(cp.CLARABEL)
    assert step.certified
    assert step.certificate.method != "clarabel"
    assert step.certificate.lower - 1e-6 <= least <= step.certificate.upper + 1e-6
