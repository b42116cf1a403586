"""Each algorithm against a few lines of NumPy written from its definition."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import ftdrl

T, N, ETA, GAMMA = 40, 3, 0.3, 0.7
RNG = np.random.default_rng(0)
ROWS, TARGETS = RNG.normal(size=(T, N)), 2 * RNG.normal(size=T)
PATTERNS = {"out of order": RNG.integers(1, 9, T), "no delay": np.ones(T, int)}


def gradient(k, x):
    return (ROWS[k] @ x - TARGETS[k]) * ROWS[k]


def arrivals(delays):
    return [[k for k in range(T) if k + delays[k] - 1 == t] for t in range(T)]


def duality_map(v, p):
    return np.sign(v) * np.abs(v) ** (p - 1) * np.linalg.norm(v, p) ** (2 - p) if v.any() else v


def ball_step(p):
    def step(x, push):
        theta = duality_map(x, p) - push
        return duality_map(theta, p / (p - 1)) / max(1, np.linalg.norm(theta, p / (p - 1)))

    return step


def onto_simplex(v):
    return np.maximum(v - brentq(lambda c: np.maximum(v - c, 0).sum() - 1, v.min() - 1, v.max(), xtol=1e-15), 0)


def onto_pball(v):
    def shrunk(c):  # y + c sqrt(y) = |v|, for p = 1.5
        return ((np.sqrt(c * c + 4 * np.abs(v)) - c) / 2) ** 2

    inside = np.linalg.norm(v, 1.5) <= 1
    return (
        v if inside else np.sign(v) * shrunk(brentq(lambda c: np.linalg.norm(shrunk(c), 1.5) - 1, 0, 1e3, xtol=1e-15))
    )


# Each has its constructor, start, mirror step and Euclidean projection.
GEOMETRIES = {
    "euclidean": (lambda x: ftdrl.Euclidean(x, 1), np.zeros(N), ball_step(2), lambda v: v / max(1, np.linalg.norm(v))),
    "entropic": (ftdrl.Entropic, np.ones(N) / N, lambda x, push: x * np.exp(-push) / (x @ np.exp(-push)), onto_simplex),
    "pnorm": (lambda x: ftdrl.PNorm(x, 1.5, 1), np.zeros(N), ball_step(1.5), onto_pball),
}


def reference(algorithm, geometry, delays):
    _, start, step, project = GEOMETRIES[geometry]
    x, played, received, total = start, [], 0, np.zeros(N)
    for t, batch in enumerate(arrivals(delays), start=1):
        played.append(x)
        stale, received = [gradient(k, played[k]) for k in batch], received + len(batch)
        total = total + sum(stale)
        if algorithm in ("DMD", "SDMD"):
            for k, old in zip(batch, stale):
                x = step(x, ETA * (gradient(k, x) if algorithm == "DMD" else old))
        elif batch:
            x = {
                "DMDRSC": step(x, sum(gradient(k, x) for k in batch) / (GAMMA * received)),
                "SDMDRSC": step(x, sum(stale) / (GAMMA * t)),
                "DOGD": project(x - ETA * sum(stale)),
                "DOGDSC": project(x - 2 * sum(stale) / (GAMMA * received)),
                "LinearisedFTDRL": step(start, ETA * total),
            }[algorithm]
    return played


def squares(x):
    return [cp.square(row @ x - target) / 2 for row, target in zip(ROWS, TARGETS)]


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("algorithm", ["DMD", "SDMD", "DMDRSC", "SDMDRSC", "DOGD", "DOGDSC", "LinearisedFTDRL"])
def test_descent_matches_its_definition(algorithm, geometry, pattern):
    x = cp.Variable(N)
    learner = getattr(ftdrl, algorithm)(GEOMETRIES[geometry][0](x), GAMMA if algorithm.endswith("SC") else ETA)
    result = ftdrl.run(learner, squares(x), PATTERNS[pattern])
    np.testing.assert_allclose(result.decisions, reference(algorithm, geometry, PATTERNS[pattern]), atol=1e-10)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_leaders_match_ridge_regression(pattern, solver):
    x, delays = cp.Variable(N), PATTERNS[pattern]
    space = ftdrl.Euclidean(x)
    regularised = ftdrl.run(ftdrl.FTDRL(space, ETA, 0, solver=solver), squares(x), delays)
    anytime = ftdrl.run(ftdrl.FTDRL(space, rho=0, lipschitz=2, solver=solver), squares(x), delays)
    leader = ftdrl.run(ftdrl.FTDL(space, 0, solver=solver), [f + GAMMA * space.psi for f in squares(x)], delays)
    load = 0
    for t in range(T):
        known = [k for k in range(T) if k + delays[k] <= t]
        load += 2 + 2 * (t - len(known))
        for result, ridge in (
            (regularised, 1 / ETA),
            (anytime, 2 * np.sqrt(2 * load)),
            (leader, GAMMA * len(known) or 1),
        ):
            expected = np.linalg.solve(ROWS[known].T @ ROWS[known] + ridge * np.eye(N), ROWS[known].T @ TARGETS[known])
            np.testing.assert_allclose(result.decisions[t], expected, atol=1e-6)


def test_without_delay_they_are_hedge():
    x = cp.Variable(N)
    weights = np.exp(-ETA * (np.cumsum(ROWS, axis=0) - ROWS))
    for algorithm in (ftdrl.FTDRL, ftdrl.DMD, ftdrl.SDMD, ftdrl.LinearisedFTDRL):
        result = ftdrl.run(algorithm(ftdrl.Entropic(x), ETA), [row @ x for row in ROWS], 1)
        np.testing.assert_allclose(result.decisions, weights / weights.sum(axis=1, keepdims=True), atol=1e-12)


def test_doubling_restarts_and_discards_old_feedback():
    x, delays = cp.Variable(N), PATTERNS["out of order"]
    point, played, epoch, first, load = np.zeros(N), [], 0, 0, 0
    for t, batch in enumerate(arrivals(delays)):
        cost = 1 + 2 * sum(k + delays[k] > t for k in range(first, t))
        if load + cost > 2**epoch:
            point, epoch, first, load, cost = np.zeros(N), epoch + 1, t, 0, 1
        load += cost
        played.append(point)
        for k in (k for k in batch if k >= first):
            point = ball_step(2)(point, gradient(k, played[k]) * np.sqrt(1 / 2**epoch) / 4)
    result = ftdrl.run(ftdrl.Doubling(ftdrl.SDMD, ftdrl.Euclidean(x, 1), 4), squares(x), delays)
    np.testing.assert_allclose(result.decisions, played, atol=1e-12)


def test_dmd_takes_gradient_functions():
    learner, played = ftdrl.DMD(ftdrl.Entropic(cp.Variable(N)), ETA), []
    for batch in arrivals(PATTERNS["out of order"]):
        played.append(learner.decision)
        learner.update([lambda z, k=k: gradient(k, z) for k in batch])
    np.testing.assert_allclose(played, reference("DMD", "entropic", PATTERNS["out of order"]), atol=1e-12)


def test_steps_under_constraints_match_clipping():
    x = cp.Variable(N, bounds=[-0.3, 0.2])
    learner, point = ftdrl.SDMD(ftdrl.Euclidean(x), ETA, 0), np.zeros(N)
    for row in ROWS:
        point = np.clip(point - ETA * row, -0.3, 0.2)
        np.testing.assert_allclose(learner.update(row).decision, point, atol=1e-6)


def test_a_weight_comes_back_after_underflowing_by_a_million_nats():
    learner, push = ftdrl.SDMD(ftdrl.Entropic(cp.Variable(2)), 250.0, strict=True), np.array([1.0, 0.0])
    for _ in range(4):
        learner.update([push] * 1000)
    assert learner.decision.tolist() == [0, 1]
    for _ in range(4):
        learner.update([-push] * 1000)
    np.testing.assert_allclose(learner.decision, [0.5, 0.5], atol=1e-9)


@pytest.mark.parametrize("algorithm", [ftdrl.FTDRL, ftdrl.SDMD, ftdrl.DOGD])
def test_the_anytime_rate_follows_a_change_of_leader(algorithm):
    x, rounds = cp.Variable(2), 3000
    losses = [x[0]] * (rounds // 3) + [x[1]] * (2 * rounds // 3)
    result = ftdrl.run(algorithm(ftdrl.Entropic(x)), losses, 3)
    assert result.regret <= result.bound <= 3 * np.sqrt(6 * rounds)


def test_delay_patterns():
    delays = ftdrl.delays
    assert set(delays.uniform(500, 4)) == {1, 2, 3, 4}
    assert delays.constant(2, 3).tolist() == [3, 3]
    assert delays.geometric(20_000, 5).mean() == pytest.approx(5, rel=0.03)
    assert np.mean(delays.heavy_tailed(20_000, 1.5) >= 4) == pytest.approx(1 / 8, rel=0.05)
    bursts = delays.bursty(500, 7)
    assert bursts.max() == 7
    assert ((np.diff(bursts) == -1) | (bursts[:-1] == 1)).all()
