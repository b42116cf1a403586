"""Brackets hold where large numbers cancel, as judged in rational arithmetic."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import ftdrl

pytestmark = pytest.mark.filterwarnings("ignore::ftdrl.FtdrlWarning")


@pytest.mark.parametrize("level", [1e3, 1e9])
def test_squares_of_large_targets(level):
    x = cp.Variable()
    learner = ftdrl.FTDL(ftdrl.Euclidean(x), 1e-2)
    targets = []
    for target in level + np.random.default_rng(0).normal(size=100):
        step = learner.update(cp.square(x - target))
        targets.append(Fraction(target))
        mean, point = sum(targets) / len(targets), Fraction(step.decision.item())
        assert step.certificate.lower <= sum((mean - each) ** 2 for each in targets)
        assert sum((point - each) ** 2 for each in targets) <= step.certificate.upper
    assert step.decision.item() == pytest.approx(float(mean), abs=0.1)


def test_linear_terms_that_cancel():
    x = cp.Variable()
    certificate = ftdrl.solve(1e12 * x + 0.1 * x - 1e12 * x, ftdrl.Euclidean(x, 1), 1e-9).certificate
    assert certificate.lower <= -0.1 <= certificate.upper
