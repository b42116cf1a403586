"""Settings that are changed between rounds, and subclasses that change what is played."""

import cvxpy as cp
import numpy as np
import pytest
from zoo import LEARNERS, feed

import ftdrl


@pytest.mark.parametrize("make", LEARNERS.values(), ids=LEARNERS)
def test_settings_are_checked_like_the_constructors(make):
    x = cp.Variable(2)
    learner = make(ftdrl.Euclidean(x, 1), rho=0.5)
    for name, value in {
        "rho": -1,
        "lipschitz": 0,
        "solver": "scs",
        "errors": "wild",
        "geometry": learner.geometry,
    }.items():
        with pytest.raises(ftdrl.FtdrlError, match=name):
            setattr(learner, name, value)
    assert learner.rho == 0.5
    for _ in range(9):
        feed(learner, [cp.sum_squares(x - 1)], x)
    learner.rho = "1/t^1.5"
    assert feed(learner, [cp.sum_squares(x - 1)], x).rho == pytest.approx(10**-1.5)
    learner.rho, learner.solver = None, "clarabel"
    assert learner.rho == make(learner.geometry).rho
    assert learner.path == "general"


@pytest.mark.parametrize(
    ("make", "name", "value", "reason"),
    [
        (lambda geometry: ftdrl.FTDRL(geometry, 0.01), "eta", 100.0, "rate rose in round 7"),
        (lambda geometry: ftdrl.SDMD(geometry, 0.01), "eta", 100.0, "eta was changed"),
        (lambda geometry: ftdrl.SDMD(geometry, 100.0), "eta", 0.01, "eta was changed"),
        (lambda geometry: ftdrl.SDMDRSC(geometry, 50.0), "gamma", 1.0, "gamma was changed"),
    ],
)
def test_a_change_that_voids_a_bound_is_named(make, name, value, reason):
    x = cp.Variable(1)
    learner = make(ftdrl.Euclidean(x, 1))

    def losses():
        for t in range(10):
            if t == 5:
                setattr(learner, name, value)
            yield cp.square(x[0] - (-1) ** t)

    result = ftdrl.run(learner, losses(), 1)
    assert result.bound == np.inf
    assert reason in result.bound_reason
    assert result.theorem_bound is None


@pytest.mark.parametrize("algorithm", [ftdrl.FTDRL, ftdrl.SDMD])
def test_a_run_scores_what_a_subclass_plays(algorithm):
    class Timid(algorithm):
        @property
        def decision(self):
            return super().decision / 2

    x = cp.Variable(1)
    result = ftdrl.run(Timid(ftdrl.Euclidean(x, 1), 10.0, 0), [-x[0]] * 4, 1)
    np.testing.assert_allclose(result.decisions[:, 0], [0, 0.5, 0.5, 0.5])
    assert result.regret == pytest.approx(2.5)
    assert result.uncertified == 3
    assert result.bound == np.inf
    assert "round 2 is not the one that was certified" in result.bound_reason
