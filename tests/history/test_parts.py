"""Every kind of part keeps the interface's promises, as judged by cvxpy's values."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import ftdrl
from ftdrl.history.groups import Group
from ftdrl.history.history import History
from ftdrl.history.stores import Centred, Repeated, Stack
from ftdrl.losses.reader import read_loss

LOSSES = {
    Stack: lambda rng, x: cp.logistic(rng.normal(size=3) @ x),
    Repeated: lambda rng, x: rng.uniform() * cp.norm1(x),
    Centred: lambda rng, x: cp.sum_squares(x - rng.normal(size=3)),
    Group: lambda rng, x: cp.log_sum_exp(rng.normal(size=(3, 3)) @ x),
}


@pytest.mark.parametrize("kind", LOSSES, ids=lambda kind: kind.__name__)
def test_adding_and_scaling_give_new_values_and_leave_the_old(kind):
    x, rng = cp.Variable(3), np.random.default_rng(0)
    x.value = rng.normal(size=3)
    losses = [LOSSES[kind](rng, x) for _ in range(4)]
    first, second, third, fourth = (read_loss(loss, ftdrl.Euclidean(x)) for loss in losses)
    values = np.array([loss.value for loss in losses])

    old = History.of(3, [first, second])
    one_way, other_way, halved = old.plus([third]), old.plus([fourth]), old.scaled(0.5)
    assert [type(part) for part in one_way.parts.values()] == [kind]
    found = [history.at(x.value).value for history in (old, one_way, other_way, halved)]
    assert found == pytest.approx([[1, 1, 0, 0], [1, 1, 1, 0], [1, 1, 0, 1], [0.5, 0.5, 0, 0]] @ values)


@pytest.mark.parametrize("kind", LOSSES, ids=lambda kind: kind.__name__)
def test_a_history_fades_by_its_own_clock(kind):
    x, rng = cp.Variable(3), np.random.default_rng(0)
    x.value = rng.normal(size=3)
    geometry = ftdrl.Euclidean(x)
    history, expected = History.of(3, half_life=1.5), 0.0
    for t in range(1, 30):
        loss = LOSSES[kind](rng, x)
        history = history.in_round(t, geometry, x.value)
        history = history.plus(history.weighted([read_loss(loss, geometry)]))
        expected = expected * 2 ** (-1 / 1.5) + loss.value
        assert history.in_true_units(t).at(x.value).value == pytest.approx(expected)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e12])
def test_a_heavy_square_after_a_light_and_distant_one_keeps_its_centre(far):
    x = cp.Variable(1)
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, radius=1), eta=1, rho=0)
    learner.update(far**-2 * cp.sum_squares(x - (far + 0.1)))
    certificate = learner.update(cp.sum_squares(x - 2.3)).certificate
    # The minimum is at the edge, x = 1.
    least = Fraction(far**-2) * (1 - Fraction(far + 0.1)) ** 2 + (1 - Fraction(2.3)) ** 2 + Fraction(1, 2)
    assert certificate.lower <= least <= certificate.upper
