"""Surrogates of long histories, and losses that have faded, judged by NumPy on all the rows and by plain cvxpy."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from judge import quietly
from scipy.special import logsumexp
from zoo import make_geometry, oracle_geometry

import ftdrl
from ftdrl.history.history import History
from ftdrl.history.surrogate import Surrogate
from ftdrl.losses.reader import read_loss
from ftdrl.losses.scalar import BUILT_IN

N = 4
# Each loss of scores s and targets y, in cvxpy and in NumPy.
KINDS = {
    "logistic": (lambda s, y: cp.logistic(cp.multiply(-np.sign(y), s)), lambda s, y: np.logaddexp(0, -np.sign(y) * s)),
    "poisson": (lambda s, y: cp.exp(s) - cp.multiply(np.abs(y), s), lambda s, y: np.exp(s) - np.abs(y) * s),
    "log": (lambda s, y: -cp.log(s + 12 + np.abs(y)), lambda s, y: -np.log(s + 12 + np.abs(y))),
    "huber": (lambda s, y: cp.huber(s - y), lambda s, y: np.where(abs(s - y) < 1, (s - y) ** 2, 2 * abs(s - y) - 1)),
    "hinge": (lambda s, y: cp.pos(1 - cp.multiply(np.sign(y), s)), lambda s, y: np.maximum(1 - np.sign(y) * s, 0)),
    "squared hinge": (lambda s, y: cp.square(cp.pos(y - s)), lambda s, y: np.maximum(y - s, 0) ** 2),
    "quantile": (
        lambda s, y: cp.maximum(0.3 * (y - s), 0.7 * (s - y)),
        lambda s, y: np.maximum(0.3 * (y - s), 0.7 * (s - y)),
    ),
    "softmax": (
        lambda s, y: cp.log_sum_exp(cp.vstack([s, -s / 2, y - s]), axis=0),
        lambda s, y: logsumexp([s, -s / 2, y - s], axis=0),
    ),
}


@pytest.fixture
def eager(monkeypatch):
    """Surrogates from the first rounds."""
    for name, value in {"_FEWEST_ENTRIES": 100, "_FEWEST_PER_HESSIAN_ENTRY": 0, "_VENTURED": 5}.items():
        monkeypatch.setattr(f"ftdrl.solvers.surrogate.{name}", value)


def stream(shape, count, seed=0):
    rng = np.random.default_rng(seed)
    rows, signal = rng.uniform(-1, 1, (count, N)), np.tile([0.4, 0.1, 0.3, 0.2], (count, 1))
    if shape == "drifting":
        signal[:, 0] *= np.cos(np.arange(count) / 100)
    targets = (rows * signal).sum(axis=1) + (shape != "separable") * rng.normal(size=count)
    return rows * [1e-3, 1, 1, 30] if shape == "badly scaled" else rows, targets


def batches(kind, x, rows, targets):
    """Single rows, after a start that comes in blocks. With each, how many rows there have been."""
    starts = [*range(0, len(rows) - 60, 20), *range(len(rows) - 60, len(rows))]
    for start, stop in zip(starts, [*starts[1:], len(rows)]):
        yield cp.sum(KINDS[kind][0](rows[start:stop] @ x, targets[start:stop])), stop


def history_of(learner):
    return learner._state.algorithm.history


def judge(step, kind, name, x, rows, targets, weights=1.0):
    psi, base, limits = oracle_geometry(name, x)

    def value(point):
        x.value = point
        with quietly():
            return (weights * KINDS[kind][1](rows @ point, targets)).sum() + psi.value / step.eta

    objective = cp.sum(cp.multiply(weights, KINDS[kind][0](rows @ x, targets))) + psi / step.eta
    with quietly():
        cp.Problem(cp.Minimize(objective), base + limits).solve(cp.CLARABEL)
    least = value(make_geometry(name, x).region.restore(x.value))
    assert step.certificate.lower <= least
    assert value(step.decision) <= step.certificate.upper
    assert step.certificate.gap <= step.rho


@pytest.mark.parametrize(
    ("kind", "shape", "name"),
    [
        ("logistic", "steady", "space"),
        ("logistic", "separable", "euclidean"),
        ("logistic", "badly scaled", "space"),
        ("logistic", "drifting", "pnorm"),
        ("logistic", "steady", "euclidean+"),
        ("poisson", "drifting", "entropicfloor"),
        ("log", "steady", "entropic"),
        ("huber", "badly scaled", "euclidean"),
        ("huber", "drifting", "pnorm+"),
        ("hinge", "separable", "space"),
        ("squared hinge", "steady", "entropic"),
        ("quantile", "drifting", "euclidean"),
        ("softmax", "steady", "space"),
        ("softmax", "drifting", "entropic+"),
    ],
)
def test_certificates_from_a_surrogate_hold_for_all_the_rows(kind, shape, name, eager):
    x, (rows, targets) = cp.Variable(N), stream(shape, 500)
    learner, on_surrogate = ftdrl.FTDRL(make_geometry(name, x), "adaptive", 0.02), []
    for loss, count in batches(kind, x, rows, targets):
        had_surrogate, step = history_of(learner).surrogate is not None, learner.update(loss)
        on_surrogate += [(step, count)] * had_surrogate
    assert len(on_surrogate) > 20
    for step, count in (on_surrogate[len(on_surrogate) // 2], on_surrogate[-1]):
        judge(step, kind, name, x, rows[:count], targets[:count])


@given(st.sampled_from(list(KINDS)), st.integers(0, 10**6), st.floats(0, 1))
def test_the_model_is_above_the_rows_at_a_point_and_its_plane_below_them_everywhere(kind, seed, share):
    x, rng, (rows, targets) = cp.Variable(N), np.random.default_rng(seed), stream("steady", 60, seed)
    geometry, centre, direction = ftdrl.Euclidean(x), rng.uniform(-1, 1, N), rng.normal(size=N)
    with np.errstate(all="ignore"):
        history = History.of(
            N, (read_loss(cp.sum(KINDS[kind][0](rows[i::3] @ x, targets[i::3])), geometry) for i in range(3))
        )
        history = history.with_surrogate(Surrogate.of(history.expandable_parts, centre))
        model = history.surrogate.model
        point = centre + 0.999 * share * model.expansion.radius / model.gram_norm.distance(direction) * direction
        found = history.condensed().at(point, tangent=True)
    assert KINDS[kind][1](rows @ point, targets).sum() <= found.value + 1e-11 < np.inf
    for other in centre + np.outer([-2, -0.5, 0, 0.9, 1, 1.05, 1.1, 1.2, 1.4, 2], point - centre):
        assert found.intercept + found.slope @ other <= KINDS[kind][1](rows @ other, targets).sum() + 1e-11
    assert (
        model.at(centre + 1.01 * model.expansion.radius / model.gram_norm.distance(direction) * direction).gap == np.inf
    )


@pytest.mark.parametrize("kind", BUILT_IN.values(), ids=BUILT_IN)
def test_what_a_function_of_one_number_declares(kind):
    r = np.concatenate([np.linspace(-30, 30, 241), [1e-9, -1e-9]])
    r = r[r > 0] if kind.restricted else r
    np.testing.assert_allclose(
        [kind.of_number(each) for each in r.tolist()], np.c_[kind.value(r), kind.slope(r)], 1e-14
    )
    if (steadiness := kind.steadiness(r)) is not None:
        reach = np.minimum(steadiness.room, 1 / (steadiness.rate + 1e-3))
        for d in np.multiply.outer([-0.999, -0.3, 0.5, 0.999], reach + 0 * r):
            factor, here, there = np.exp(steadiness.rate * np.abs(d)) + 1e-12, kind.curvature(r), kind.curvature(r + d)
            assert (there <= factor * here).all()
            assert (here <= factor * there).all()
            assert (np.abs(kind.slope(r + d) - kind.slope(r)) <= factor * here * np.abs(d) + 1e-9).all()


@pytest.mark.parametrize("kind", ["logistic", "hinge", "softmax"])
def test_copies_and_saved_learners_go_on_alike_with_hints_and_regret(kind, eager, tmp_path):
    x, (rows, targets) = cp.Variable(N), stream("steady", 400)
    learner, losses = (
        ftdrl.FTDRL(ftdrl.Euclidean(x, 2), "adaptive"),
        [loss for loss, _ in batches(kind, x, rows, targets)],
    )
    for t, loss in enumerate(losses[:-10], start=1):
        learner.update(loss, rounds=t, hint=cp.sum(KINDS[kind][0](x[:1], np.ones(1))) if t % 7 == 0 else None)
    assert history_of(learner).surrogate is not None
    assert np.ptp(learner.regret()) < 1e-4
    learner.save(tmp_path / "saved")
    twins = [copy.copy(learner), pickle.loads(pickle.dumps(learner)), ftdrl.load_learner(tmp_path / "saved")]
    for loss in losses[-10:]:
        steps = [each.update(loss) for each in (learner, *twins)]
        np.testing.assert_allclose([step.decision for step in steps[1:]], [steps[0].decision] * 3, atol=1e-12)
    judge(steps[-1], kind, "space", x, rows, targets)


def test_passes_over_the_rows_thin_out(monkeypatch):
    x, (rows, targets), build, centres = cp.Variable(N), stream("steady", 40_000), Surrogate.of, []
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), eta=1, rho=lambda t: 1e-4 * t, strict=True)
    monkeypatch.setattr(Surrogate, "of", lambda *given: centres.append(learner.round) or build(*given))
    for start in range(0, len(rows), 50):
        learner.update(cp.sum(KINDS["logistic"][0](rows[start : start + 50] @ x, targets[start : start + 50])))
    early = sum(t <= 400 for t in centres)
    assert early > 0
    assert 2 * (len(centres) - early) <= early


def test_the_adaptive_rate_solves_ever_more_rarely():
    x, (rows, targets) = cp.Variable(N), stream("steady", 40_000)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x), "adaptive", strict=True)
    sums = [cp.sum(KINDS["logistic"][0](rows[t : t + 50] @ x, targets[t : t + 50])) for t in range(0, len(rows), 50)]
    solves = np.array([learner.update(loss).iterations > 0 for loss in sums])
    assert 0 < 2 * solves[400:].sum() <= solves[:400].sum()


@pytest.mark.parametrize(
    ("kind", "name"), [("logistic", "space"), ("hinge", "pnorm"), ("log", "entropic"), ("softmax", "space")]
)
def test_faded_losses_are_dropped_and_still_counted(kind, name):
    x, (rows, targets), sizes = cp.Variable(N), stream("drifting", 150), []
    learner = ftdrl.FTDRL(make_geometry(name, x), 1.0, 1e-6, half_life=0.5)
    for t in range(len(rows)):
        step = learner.update(cp.sum(KINDS[kind][0](rows[t : t + 1] @ x, targets[t : t + 1])))
        history = history_of(learner)
        sizes.append(sum(block.offset.size for block in history.row_sets) + sum(map(len, history.groups)))
    assert max(sizes) <= 35
    assert history.sums.distortion.constant > 0
    judge(step, kind, name, x, rows, targets, 4.0 ** np.arange(-149, 1))


def test_a_faded_loss_that_may_be_steep_or_infinite_is_kept():
    x = cp.Variable(1)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 3), 1.0, 1e-3, half_life=0.2)
    learner.update(-cp.log(1 - x[0]))
    for _ in range(40):
        learner.update(cp.huber(x[0] + 30))
    assert sorted(block.kind.name for block in history_of(learner).row_sets) == ["Huber", "NegativeLog"]
