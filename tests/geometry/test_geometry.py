import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from zoo import violation

import ftdrl
from ftdrl.geometry.bases import Ball, Simplex

vectors = st.lists(st.floats(-30, 30), min_size=4, max_size=4).map(np.array)


@given(
    vectors,
    st.sampled_from(
        [Ball(4, 1.05, 2.0), Ball(4, 1.5, 2.0), Ball(4, 1.99, 0.1), Ball(4, 2.0, 1.0), Simplex(4), Simplex(4, 0.1)]
    ),
)
def test_projection_meets_the_optimality_condition(point, base):
    nearest = base.project(point)
    assert base.contains(nearest)
    assert (nearest - point) @ nearest - base.least(nearest - point) <= 1e-10


@given(vectors, st.sampled_from([0.0, 0.01, 0.2]))
def test_entropic_mirror_map_matches_bisection(theta, floor):
    low, high = -100.0, 100.0
    for _ in range(200):
        level = (low + high) / 2
        low, high = (level, high) if np.maximum(floor, np.exp(theta - level)).sum() > 1 else (low, level)
    expected, psi = np.maximum(floor, np.exp(theta - level)), ftdrl.Entropic(cp.Variable(4), floor).potential
    np.testing.assert_allclose(psi.mirror(theta)[0], expected, rtol=1e-9)
    assert psi.conjugate(theta)[0] == pytest.approx(theta @ expected - expected @ np.log(4 * expected), abs=1e-9)


def test_a_zero_gradient_leaves_a_pnorm_point_where_it_is():
    learner = ftdrl.SDMD(ftdrl.PNorm(cp.Variable(2), 1.5), 1.0, x1=[3, 4])
    np.testing.assert_allclose(learner.update(np.zeros(2)).decision, [3, 4])


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= 0.1, x[0] <= 0.3],
        lambda x: [x[0] >= 0.2, x[0] <= 0.2],
        lambda x: [x[0] + x[1] <= 0.5, x[0] + x[1] >= 0.5],
        lambda x: [x[0] == x[1], 2 * x[0] == 2 * x[1]],
        lambda x: [cp.norm1(x - 0.3) <= 0.4],
        lambda x: [cp.quad_form(x, np.diag([9.0, 1, 1])) <= 0.6],
        lambda x: [cp.SOC(x[2] + 0.1, x[:2])],
        lambda x: [cp.bmat([[x[1], x[0]], [x[0], x[2]]]) >> 0],
        lambda x: [cp.ExpCone(x[0] - 1, x[1] + 0.1, x[2])],
        lambda x: [cp.PowCone3D(x[1], x[2], x[0], 0.3)],
    ],
)
@pytest.mark.parametrize(
    "make", [ftdrl.Euclidean, ftdrl.Entropic, lambda x, constraints: ftdrl.PNorm(x, 1.2, 2, constraints)]
)
def test_extra_constraints_match_cvxpy(make, constraints):
    x = cp.Variable(3)
    geometry, loss = make(x, constraints=constraints(x)), cp.square(x[0] - 2) + cp.abs(x[1] + 1)
    step = ftdrl.FTDRL(geometry, 1.0, 1e-6).update(loss)
    written = geometry.region.base.constraints(x) + constraints(x)
    least = cp.Problem(cp.Minimize(loss + geometry.psi), written).solve(cp.CLARABEL)
    assert step.certified
    assert step.certificate.lower - 1e-6 <= least <= step.certificate.upper + 1e-6
    assert violation([c for c in written if not isinstance(c, cp.ExpCone | cp.PowCone3D)], x, step.decision) <= 1e-9


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [({"nonneg": True}, [2, 0]), ({"nonpos": True}, [0, -2]), ({"bounds": [-1, np.array([0.5, 1])]}, [0.5, -1])],
)
def test_the_variables_attributes_are_part_of_x(attributes, expected):
    x = cp.Variable(2, **attributes)
    step = ftdrl.FTDRL(ftdrl.Euclidean(x), 1.0, 0).update(cp.sum_squares(x - [3, -3]))
    np.testing.assert_allclose(step.decision, expected, atol=1e-7)


def test_constraints_alone_can_bound_x():
    x = cp.Variable(2)
    assert 2 <= ftdrl.Euclidean(x, constraints=[cp.abs(x[0]) + 2 * cp.abs(x[1]) <= 2]).radius < 2.24
    assert ftdrl.Euclidean(x, constraints=[x[0] + x[1] <= 1]).radius == np.inf


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: ftdrl.PNorm(x, 1), "above 1"),
        (lambda x: ftdrl.Euclidean(x, -1), "radius"),
        (lambda x: ftdrl.Entropic(x, 0.6), "below 1/n"),
        (lambda x: ftdrl.Entropic(x, constraints=[x <= 0.4]), "X is empty"),
        (lambda x: ftdrl.Euclidean(x, 1, [x[0] >= 2]), "X is empty"),
        (lambda x: ftdrl.Euclidean(x, constraints=[x >= 1, x <= 0]), "X is empty"),
        (lambda x: ftdrl.Euclidean(x, constraints=[cp.norm(x) >= 1]), "Constraint 1.*concave"),
        (lambda x: ftdrl.Euclidean(x, constraints=[x >= 0, x <= cp.Variable(2)]), "Constraint 2.*variable"),
        (lambda x: ftdrl.Euclidean(cp.Variable(2, integer=True)), "integer"),
        (lambda x: ftdrl.Euclidean(cp.Variable(2, complex=True)), "complex"),
        (lambda x: ftdrl.Euclidean([x, x]), "twice"),
        (lambda x: ftdrl.Euclidean(cp.Variable(10**9)), "20,000,000"),
        (lambda x: ftdrl.Geometry(x, cp.sum_squares(x), 3), "lower sigma"),
        (lambda x: ftdrl.Geometry(x, -cp.sum_squares(x), 1), "concave"),
        (lambda x: ftdrl.FTDRL(ftdrl.Euclidean(x), rho=-1), "rho must"),
        (lambda x: ftdrl.FTDRL(ftdrl.Euclidean(x), eta=0), "eta must"),
        (lambda x: ftdrl.FTDRL(ftdrl.Euclidean(x), solver="scs"), "auto, clarabel"),
        (lambda x: ftdrl.FTDRL(ftdrl.Euclidean(x, 1), x1=[2, 0]), "not in X"),
        (lambda x: ftdrl.FTDRL(x), "geometry"),
        (lambda x: ftdrl.FTDL(ftdrl.Euclidean(x, 1)).update(cp.square(x[0])), "Pass rho or gamma"),
        (lambda x: ftdrl.FTDL(ftdrl.Euclidean(x), 0.1).update(x[0]), "unbounded"),
        (lambda x: ftdrl.SDMD(ftdrl.Euclidean(x)).update(x[0]), "ftdrl.subgradient"),
        (lambda x: ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x)), [x[0]], [0]), "1 means no delay"),
        (lambda x: ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x)), [x[0]], [1.5]), "whole numbers"),
        (lambda x: ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x)), [x[0]], [1, 1]), "1 losses but 2 delays"),
        (lambda x: ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x)), iter([x[0]] * 3), [1, 1]), "more than 2 losses"),
        (lambda x: ftdrl.run(ftdrl.FTDRL(ftdrl.Euclidean(x)), [], []), "no losses"),
    ],
)
def test_bad_options_say_what_to_change(make, message):
    with pytest.raises(ftdrl.FtdrlError, match=message):
        make(cp.Variable(2))
