"""A Parameter whose change would be lost gets a warning. Any other warning fails a test here."""

import cvxpy as cp
import numpy as np
import pytest

import ftdrl

ROWS = np.random.default_rng(0).normal(size=(4, 3))


def in_a_constraint(level):
    x = cp.Variable(3)
    return ftdrl.Euclidean(x, constraints=(rule for rule in [cp.sum(x) <= level]))


def in_a_bound(level):
    return ftdrl.PNorm(cp.Variable(3, bounds=[0, level]), 1.5)


def on_the_simplex(level):
    x = cp.Variable(3)
    return ftdrl.Entropic(x, constraints=[x[0] <= level])


def in_psi(level):
    x = cp.Variable(3)
    return ftdrl.Geometry(x, cp.sum_squares(x - level), sigma=2)


@pytest.mark.parametrize("make", [in_a_constraint, in_a_bound, on_the_simplex, in_psi])
def test_a_geometrys_parameter_warns_once_it_has_changed(make):
    level = cp.Parameter(name="budget", value=0.9)
    geometry = make(level)
    learner = ftdrl.FTDRL(geometry, 1.0, 1e-3)
    learner.update(-geometry.x[0])
    level.value = 0.2
    for use in (
        lambda: learner.update(-geometry.x[0]),
        lambda: ftdrl.FTDRL(geometry),
        lambda: ftdrl.solve(cp.sum_squares(geometry.x), geometry, 1e-3),
    ):
        with pytest.warns(ftdrl.FtdrlWarning, match=r"budget has changed.*new geometry"):
            use()


def test_the_warning_points_at_the_users_line():
    level = cp.Parameter(value=0.9)
    learner = ftdrl.FTDRL(in_a_constraint(level), 1.0, 1e-3)
    level.value = 0.2
    with pytest.warns(ftdrl.FtdrlWarning) as caught:
        learner.update([cp.square(learner.geometry.x[0] - level)] * 2)
    assert [each.filename for each in caught] == [__file__] * 2


@pytest.mark.parametrize("algorithm", [ftdrl.FTDRL, ftdrl.DMD])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x, row, y: cp.square(x[0] - y),
        lambda x, row, y: cp.logistic(-y * (row @ x)) + 0.1 * cp.norm1(x),
        lambda x, row, y: 0.5 * (cp.square(row @ x) - y * x[0]) + abs(row[0]) * cp.abs(x[1] - y),
    ],
)
def test_shared_data_warns(loss, algorithm):
    x, y = cp.Variable(3), cp.Parameter(name="label", value=1.0)
    with pytest.warns(ftdrl.FtdrlWarning, match=r"share the Parameter label.*generator"):
        algorithm(ftdrl.Euclidean(x, 2), 1.0, 1e-3).update([loss(x, row, y) for row in ROWS])


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, row, p: cp.square(row @ x - 1) + p * cp.norm1(x),
        lambda x, row, p: (cp.square(row @ x - 1) + cp.norm1(x) * p) / 2,
        lambda x, row, p: cp.square(row @ x - 1) + cp.sum_squares(x - p),
        lambda x, row, p: cp.huber(row @ x - 1, p),
        lambda x, row, p: p * cp.square(row @ x - 1),
    ],
)
def test_a_setting_that_never_changes_is_quiet(loss):
    x, setting = cp.Variable(3), cp.Parameter(nonneg=True, value=0.1)
    losses = [loss(x, row, setting) for row in ROWS]
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 2), 1.0, 1e-3)
    assert all(learner.update(batch).certified for batch in (losses[:2], losses[2:]))
    for setting.value in (0.1, 0.5):
        assert ftdrl.run(ftdrl.FTDRL(learner.geometry, 1.0, 1e-3), losses, 1).losses.size == 4


def test_a_weight_that_changes_between_updates_warns():
    x, weight = cp.Variable(3), cp.Parameter(nonneg=True, value=0.1)
    losses = [cp.square(row @ x - 1) + weight * cp.norm1(x) for row in ROWS]
    learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 2), 1.0, 1e-3)
    learner.update(losses[:2])
    weight.value = 0.2
    with pytest.warns(ftdrl.FtdrlWarning, match="share the Parameter"):
        learner.update(losses[2:])


def test_a_generator_gives_each_loss_its_own_value():
    x, y = cp.Variable(), cp.Parameter()

    def losses():
        for y.value in (1.0, 2.0, 9.0):
            yield cp.square(x - y)

    assert ftdrl.FTDL(ftdrl.Euclidean(x), 1e-9).update(losses()).decision == pytest.approx([4], abs=1e-4)
