"""The pool, judged by its definition, by its members run alone, and by NumPy."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from zoo import LOSSES, N, make_geometry, oracle_geometry, violation

import ftdrl
from ftdrl.guarantees.pool import Mixing


class Fixed:
    """A learner of the user's own that stays where it is put."""

    def __init__(self, geometry, point, fails_in=None):
        self.geometry, self.decision, self.fails_in, self.seen = geometry, np.array(point, float), fails_in, []

    def update(self, losses, rounds):
        self.seen.append((losses, rounds))
        if len(self.seen) == self.fails_in:
            raise RuntimeError("no licence")


def shifting(rounds=300, seed=0):
    """Squares about a level that jumps from 2 to -3 half-way."""
    x = cp.Variable()
    levels = np.where(np.arange(rounds) < rounds / 2, 2.0, -3.0) + np.random.default_rng(seed).normal(0, 0.3, rounds)
    return x, [cp.square(x - level) for level in levels]


def weights_by_definition(losses, paid):
    """With the totals as they are, and lambda found by bisection."""
    totals, total_paid, temperature, price = np.zeros(losses.shape[1]), 0.0, 0.0, math.log(losses.shape[1])

    def mixed(value):
        return (
            totals.min() - value * np.log(np.mean(np.exp((totals.min() - totals) / value))) if value else totals.min()
        )

    for row, own in zip(losses, paid):
        totals, total_paid = totals + row, total_paid + max(own, row.min())
        low, high = temperature, 1e6
        if total_paid - mixed(low) > price * low:
            for _ in range(200):
                middle = (low + high) / 2
                low, high = (middle, high) if total_paid - mixed(middle) > price * middle else (low, middle)
            temperature = high
    odds = np.exp((totals.min() - totals) / temperature)
    return odds / odds.sum(), temperature


@given(st.integers(2, 6), st.integers(1, 30), st.integers(0, 10**6))
def test_the_mixing_is_its_definition(count, rounds, seed):
    rng = np.random.default_rng(seed)
    losses = rng.normal(size=(rounds, count)) * rng.lognormal(size=(rounds, 1))
    paid, mixing = losses.mean(axis=1), Mixing.of(count)
    for row, own in zip(losses.tolist(), paid.tolist()):
        mixing = mixing.after(row, own)
    weights, temperature = weights_by_definition(losses, paid)
    assert mixing.temperature == pytest.approx(temperature, rel=1e-7)
    assert mixing.weights == pytest.approx(weights, abs=1e-6)


@given(st.integers(2, 5), st.sampled_from(["constant", "uniform", "bursty"]), st.integers(1, 20))
def test_an_adversary_breaks_neither_bound(count, pattern, delay):
    x = cp.Variable(count)
    geometry = ftdrl.Entropic(x)
    pool = ftdrl.Pool(geometry, [Fixed(geometry, corner) for corner in np.eye(count)])
    against_the_leader = (x[int(pool.weights.argmax())] for _ in range(60))
    result = ftdrl.run(pool, against_the_leader, ftdrl.delays.by_name(pattern, 60, delay, 0))
    assert result.regret <= result.bound
    assert [check.verdict for check in result.checks() if "best member" in check.claim] == ["holds"]


def test_the_worst_case_check_fails_for_a_pool_that_only_follows_the_leader(monkeypatch):
    monkeypatch.setattr(Mixing, "_heated", lambda self: self)
    x = cp.Variable(2)
    geometry = ftdrl.Entropic(x)
    pool = ftdrl.Pool(geometry, [Fixed(geometry, corner) for corner in np.eye(2)])
    result = ftdrl.run(pool, (x[int(pool.weights.argmax())] * (1 if t else 0.5) for t in range(200)), 1)
    assert [check.verdict for check in result.checks() if "best member" in check.claim] == ["violated"]


def test_it_follows_a_shift_that_one_learner_does_not():
    x, losses = shifting()
    pool = ftdrl.Pool(ftdrl.Euclidean(x))
    pooled, alone = (ftdrl.run(each, losses, 3) for each in (pool, ftdrl.FTDRL(ftdrl.Euclidean(x), "adaptive")))
    assert pooled.losses.sum() < alone.losses.sum() / 4
    assert pool.members[pool.weights.argmax()].half_life == 8
    assert pooled.uncertified == 0


def test_each_member_decides_as_it_would_alone_and_the_pool_plays_their_mean():
    x, losses = shifting(40)
    geometry, delays = ftdrl.Euclidean(x, 5), ftdrl.delays.uniform(40, 4)

    def members():
        return [
            # With no rho of its own, an adaptive member of slight weight would be solved for less often.
            ftdrl.FTDRL(geometry, "adaptive", 1e-3, half_life=5),
            ftdrl.LinearisedFTDRL(geometry, "adaptive"),
            ftdrl.SDMD(geometry, 0.1),
            ftdrl.DMD(geometry),
            ftdrl.Doubling(ftdrl.FTDRL, geometry, 20),
        ]

    pool, alone = ftdrl.Pool(geometry, members()), members()
    ftdrl.run(pool, losses, delays)
    for learner in alone:
        ftdrl.run(learner, losses, delays)
    points = np.array([learner.decision for learner in alone])
    np.testing.assert_allclose([member.decision for member in pool.members], points, atol=1e-9)
    assert pool.decision == pytest.approx(pool.weights @ points)


@pytest.mark.parametrize("geometry_name", ["euclidean+", "entropicfloor+", "pnorm", "custom"])
@pytest.mark.parametrize("name", ["hinge", "log_sum_exp", "ridge logistic"])
def test_it_takes_any_loss_and_geometry(name, geometry_name):
    x, rng = cp.Variable(N), np.random.default_rng(0)
    _, base, limits = oracle_geometry(geometry_name, x)
    pool = ftdrl.Pool(make_geometry(geometry_name, x), strict=True)
    for t in range(1, 5):
        step = pool.update([LOSSES[name](rng, x, 1)], rounds=[t])
        assert violation(base + limits, x, step.decision) <= 1e-12
    assert step.certificate.method == "members"
    assert step.certificate.gap in [member.certificate.gap for member in step.members]


def test_each_loss_is_read_once(monkeypatch):
    x, losses = shifting(10)
    pool, reads = ftdrl.Pool(ftdrl.Euclidean(x)), []
    reader = pool.geometry.reader
    monkeypatch.setattr(pool.geometry, "reader", lambda *given: reads.append(1) or reader(*given))
    for t, loss in enumerate(losses, start=1):
        pool.update([loss], rounds=[t])
    assert len(reads) == 10


def test_its_regret_is_that_of_its_own_points():
    x, losses = shifting(30)
    pool, paid = ftdrl.Pool(ftdrl.Euclidean(x)), 0.0
    for t, loss in enumerate(losses, start=1):
        paid += pool.value(loss)
        pool.update([loss], rounds=[t])
    least = cp.Problem(cp.Minimize(cp.sum(losses))).solve()
    assert pool.regret() == pytest.approx((paid - least, paid - least), rel=1e-6)


def test_a_member_of_the_users_own_gets_the_expressions_and_makes_no_claim():
    x, losses = shifting(3)
    geometry = ftdrl.Euclidean(x)
    own = Fixed(geometry, [2.0])
    pool = ftdrl.Pool(geometry, [ftdrl.FTDRL(geometry, 0.01, 1e-6), own])
    pool.update([])
    step = pool.update(losses[0], rounds=[1])
    assert own.seen == [([], []), ([losses[0]], [1])]
    assert pool.weights[1] > 0.5
    assert not step.certified


def test_a_member_whose_loss_is_infinite_loses_its_weight():
    x = cp.Variable()
    geometry = ftdrl.Euclidean(x, 5)
    pool = ftdrl.Pool(geometry, [ftdrl.FTDRL(geometry, 1.0, 1e-6, x1=[2.0]), Fixed(geometry, [-1.0])])
    with pytest.warns(ftdrl.FtdrlWarning, match="member 2 of the pool has lost its weight, since a loss is infinite"):
        step = pool.update(x - cp.log(x), rounds=[1])
    assert pool.weights.tolist() == [1, 0]
    assert step.certified
    assert step.decision == pytest.approx([(math.sqrt(5) - 1) / 2], abs=1e-2)


def test_a_loss_that_is_infinite_for_every_learner_costs_none_its_weight():
    x = cp.Variable()
    pool = ftdrl.Pool(ftdrl.Euclidean(x, 5))
    pool.update(cp.square(x + 3), rounds=[1])
    before = pool.weights
    pool.update(-cp.log(x + 0.1), rounds=[2])
    assert pool.weights.tolist() == before.tolist()


@pytest.mark.parametrize("failing", ["own", "the keeper of the history"])
def test_a_member_that_fails_loses_its_weight_and_the_pool_goes_on(failing):
    x, losses = shifting(20)
    geometry = ftdrl.Euclidean(x, 5)
    doomed = Fixed(geometry, [2.0], fails_in=4)
    if failing != "own":
        doomed = ftdrl.FTDRL(geometry, 1.0, lambda t: 1e-30 if t == 4 else 1e-6, strict=True)
    pool = ftdrl.Pool(geometry, [doomed, ftdrl.FTDRL(geometry, "adaptive", half_life=3)])
    with pytest.warns(ftdrl.FtdrlWarning, match="Round 4: member 1 .* its update failed") as caught:
        result = ftdrl.run(pool, losses, 1)
    assert len(caught) == 1
    assert pool.weights.tolist() == [0, 1]
    assert result.regret <= result.bound < np.inf
    assert pool.regret() == pytest.approx((result.regret, result.regret))


def test_bad_feedback_changes_neither_the_pool_nor_its_members():
    x = cp.Variable()
    pool = ftdrl.Pool(ftdrl.Euclidean(x, 1))
    pool.update(cp.square(x - 1), rounds=[1])
    before = [learner.decision.tolist() for learner in (pool, *pool.members)]
    with pytest.raises(ftdrl.FtdrlError, match="needs rounds="):
        pool.update(cp.square(x))
    with pytest.raises(ftdrl.InvalidLoss, match="no point of X"):
        pool.update(-cp.log(x - 0.5) - cp.log(-x), rounds=[2])
    assert [learner.decision.tolist() for learner in (pool, *pool.members)] == before
    assert {learner.round for learner in (pool, *pool.members)} == {1}


def test_members_that_cannot_serve_are_refused_by_name():
    geometry = ftdrl.Euclidean(cp.Variable(2), 1)
    learner = ftdrl.FTDRL(geometry)
    for members, message in (
        ([], "one or more"),
        ([learner, ftdrl.FTDRL], "Member 2 must be a learner"),
        ([learner, learner], "only once"),
        ([ftdrl.FTDRL(ftdrl.Euclidean(cp.Variable(3)))], "3 coordinates"),
        ([Fixed(geometry, [2, 2])], "Member 1: Its decision is not in X"),
    ):
        with pytest.raises(ftdrl.FtdrlError, match=message):
            ftdrl.Pool(geometry, members)
    pool = ftdrl.Pool(geometry, [learner])
    learner.update([])
    with pytest.raises(ftdrl.FtdrlError, match="outside the pool"):
        pool.update([])


@pytest.mark.parametrize("way", ["save", "pickle", "deepcopy", "copy"])
def test_a_copy_goes_on_as_the_original_does(way, tmp_path):
    x, losses = shifting(60)
    pool = ftdrl.Pool(ftdrl.Euclidean(x), rho=1e-4)

    def play(learner, rounds):
        return [
            learner.update(losses[t - 4 : t - 3] if t > 3 else [], rounds=[t - 3][: t > 3]).decision for t in rounds
        ]

    play(pool, range(1, 40))
    pool.save(tmp_path / "pool")
    twins = {"save": ftdrl.load_learner, "pickle": lambda _: pickle.loads(pickle.dumps(pool))}
    twin = twins.get(way, lambda _: getattr(copy, way)(pool))(tmp_path / "pool")
    assert np.array_equal(play(twin, range(40, 60)), play(pool, range(40, 60)))
    assert twin.regret() == pytest.approx(pool.regret())
    assert twin.members[0].rho == 1e-4


def test_a_pool_with_a_member_of_the_users_own_says_why_it_cannot_be_saved(tmp_path):
    geometry = ftdrl.Euclidean(cp.Variable(1))
    with pytest.raises(ftdrl.FtdrlError, match="use pickle"):
        ftdrl.Pool(geometry, [Fixed(geometry, [0])]).save(tmp_path / "pool")
    assert not list(tmp_path.iterdir())


def test_it_can_be_studied():
    x, losses = shifting(60)
    problem = ftdrl.Problem(ftdrl.Euclidean(x, 5), losses)
    table = ftdrl.study("algorithm", problem, values=["pool", "ftdrl"], eta="adaptive", seeds=1, jobs=1).table
    assert table["regret"].iloc[0] < table["regret"].iloc[1]


def test_a_member_that_returns_no_step_is_not_given_its_old_certificate():
    class Quiet(ftdrl.FTDRL):
        def update(self, losses):
            super().update(losses)

    x = cp.Variable()
    geometry = ftdrl.Euclidean(x, 1)
    pool = ftdrl.Pool(geometry, [Quiet(geometry, 1.0, 1e-6)])
    for t in (1, 2, 3):
        certificate = pool.update(cp.abs(x) + 5, rounds=[t]).members[0].certificate
        assert certificate.lower <= 5 * t <= certificate.upper


def test_a_member_that_strays_from_the_set_is_scored_inside_it():
    x = cp.Variable()
    geometry = ftdrl.Euclidean(x, 1)
    result = ftdrl.run(ftdrl.Pool(geometry, [Fixed(geometry, [1 + 1e-6])]), [-1000 * x] * 20, 1)
    assert result.regret <= result.bound
