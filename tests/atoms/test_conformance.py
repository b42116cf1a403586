"""Every declaration of every atom, held against cvxpy's values."""

import importlib
import inspect
import pkgutil
import zlib

import cvxpy as cp
import numpy as np
import pytest
from catalogue import ATOMS, Draw
from cvxpy.transforms.partial_optimize import PartialProblem
from judge import Judge, quietly

from ftdrl.atoms import base
from ftdrl.atoms.rules import REFUSED, RULES
from ftdrl.atoms.tree import Tree
from ftdrl.conic.builder import Builder
from ftdrl.conic.program import Program
from ftdrl.conic.solve import solve_program
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.ranges import Ranges, lipschitz_constant
from ftdrl.expressions.reader import Reader
from ftdrl.expressions.rounding import interval_errors, uniform_error
from ftdrl.expressions.smoothing import SmoothSweep, smoothing_widths
from ftdrl.expressions.variables import Variables
from ftdrl.geometry.bases import Ball, row_norms
from ftdrl.history.history import History
from ftdrl.learners.saving.functions import read_formula, write_formula
from ftdrl.losses.loss import Loss
from ftdrl.numerics.batches import lengths
from ftdrl.templates.template import Binding, Bindings

DIM, VARIANTS = 4, 12
CENTRE = np.array([0.3, -0.2, 0.1, 0.4])
# Classes that cvxpy only derives from.
BASES = {"Atom", "AffAtom", "AxisAtom", "Elementwise", "BinaryOperator", "UnaryOperator", "Wrap", "Leaf"}
BASES |= {"LogicExpression", "_NaryLogicExpression"}


class Case:
    """One use of an atom, made convex, with some points in its domain."""

    def __init__(self, name, variant):
        self.rng = np.random.default_rng([zlib.crc32(name.encode()), variant])
        self.x = cp.Variable(DIM, value=CENTRE)
        with quietly():
            expression = ATOMS[name](Draw(self.x, self.rng))
            self.expression = expression if expression.is_convex() else -expression
        self.formula = Reader(Variables.of(self.x)).formula(self.expression)
        self.judge = Judge(self.x, self.expression, [], CENTRE)
        self.targets = CENTRE + self.rng.normal(size=(6, DIM)) * [[0.01], [0.1], [0.5], [1], [1], [3]]
        self.points = np.array([CENTRE, *(self.judge.drawn_in(target, (0, 0.5, 0.9)) for target in self.targets)])
        self.values = np.array([self.judge.entries(point) for point in self.points])


@pytest.fixture(scope="module", params=ATOMS)
def cases(request):
    return [Case(request.param, variant) for variant in range(VARIANTS)]


def test_values_and_domains_are_cvxpys(cases):
    for case in cases:
        for point in case.targets:
            np.testing.assert_allclose(case.formula.values(point), case.judge.entries(point), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(case.formula.sweep(case.points).values + 0 * case.values, case.values, 1e-9, 1e-12)


def test_the_conic_form_gives_the_value(cases):
    for case in cases:
        weights = case.rng.uniform(0.5, 1.5, case.expression.size)
        for point, values in zip(case.points[2:5:2], case.values[2:5:2]):
            builder = Builder(DIM)
            builder.zero(builder.x - point)
            block = builder.block(case.formula.epigraph(builder) * weights)
            answer = solve_program(Program(DIM, [block]), 1e-9, 1e-9)
            assert block.cost @ answer.primal + block.constant == pytest.approx(weights @ values, rel=1e-5, abs=1e-5)


def test_the_conic_form_has_the_domain(cases):
    for case in (case for case in cases if case.formula.is_restricted):
        for point in case.targets[3:]:
            builder = Builder(DIM)
            builder.zero(builder.x - point)
            for block in (case.formula.block.scaled(0.0), case.formula.domain_block):
                outcome = solve_program(Program(DIM, [builder.block(), block]), 1e-9, 1e-9).outcome.name
                assert (outcome == "INFEASIBLE") == (case.judge.value(point) == np.inf)


def test_minorants_touch_and_stay_below(cases):
    for case in cases:
        weights = case.rng.uniform(0, 1, case.expression.size)
        with quietly():
            intercepts, slopes, *_ = case.formula.sweep(case.points).minorants(weights[None, :], summed=False)
        values, planes = case.values @ weights, intercepts[:, None] + slopes @ case.points.T
        room = 1e-10 * (1 + np.abs(values).max())
        assert (planes <= values + room).all()
        np.testing.assert_allclose(np.diagonal(planes + 0 * values[:, None]), values, rtol=0, atol=room)


@pytest.mark.parametrize("radius", [0.01, 0.3, 3.0])
def test_ranges_and_lipschitz_constants_hold_on_a_ball(cases, radius):
    def span(matrix):
        return tuple(side + matrix @ CENTRE for side in Ball(DIM, 2.0, radius).span(matrix))

    for case in cases:
        directions = case.rng.normal(size=(8, DIM))
        points = CENTRE + radius * directions / lengths(directions)[:, None]
        points = np.vstack([points, points[:4] + 1e-3 * (points[4:] - points[:4])])
        values, formula = np.array([case.judge.entries(point) for point in points]), case.formula
        with quietly():
            low, high = Ranges(span).of(formula.root)
            constant = lipschitz_constant(formula.root, Ranges(span), lambda matrix: row_norms(matrix, 2.0))
        finite = values[np.isfinite(values).all(axis=1)]
        assert (low - 1e-9 <= finite).all()
        assert (finite <= high * (1 + 1e-12 * np.sign(high)) + 1e-9).all()
        assert constant < np.inf or (formula.is_restricted and radius > 0.01)
        if constant < np.inf:
            rises = np.abs(values[:, None] - values).sum(axis=2)
            assert (rises <= constant * lengths(points[:, None] - points) + 1e-10).all()


def test_the_rounding_allowance_is_small_and_covers_cvxpys_value(cases):
    for case in cases:
        measured = case.formula.measure(CENTRE)
        error = np.finfo(float).eps * measured.depth * measured.size
        assert abs(measured.value - case.values[0].sum()) <= error <= 1e-9 * (1 + np.abs(case.values[0]).sum())


def test_slopes_bound_each_partial_derivative(cases):
    """Monotonicity is read from these."""
    for case in cases:
        ranges = Ranges(lambda matrix: tuple(side + matrix @ CENTRE for side in Ball(DIM, 2.0, 0.5).span(matrix)))
        sweep = case.formula.sweep(CENTRE + 0.25 * case.rng.uniform(-1, 1, (5, DIM)))
        for call in case.formula.calls:
            with quietly():
                bounds, plane = call.atom.slopes(*ranges.of_arguments(call)), call.atom.minorant(*sweep.arguments[call])
            for (least, greatest), slope in zip(bounds, plane.multipliers):
                outside = (slope < least - 1e-9) | (slope > greatest + 1e-9)
                assert not (outside.reshape(len(outside), -1).any(axis=1) & sweep.inside).any()


def test_it_is_written_back_and_stored_as_the_same_function(cases):
    for case in cases:
        with quietly():
            written = case.formula.written_in(case.x)
        assert written.is_convex()
        np.testing.assert_allclose(Judge(case.x, written, [], CENTRE).entries(CENTRE), case.values[0], 1e-9, 1e-11)
        np.testing.assert_array_equal(
            read_formula(write_formula(case.formula), DIM).values(CENTRE), case.formula.values(CENTRE)
        )


def smoothed_at(formula, weights, point, tau):
    """The smoothed sweep, its value, and its plane."""
    with quietly():
        sweep = SmoothSweep(formula, smoothing_widths(formula, weights, tau), point)
        (intercept,), (slope,), *_ = sweep.minorants(weights)
    return sweep, (weights * sweep.values).sum(), intercept, slope


@pytest.mark.parametrize("tau", [0.1, 1e-7])
def test_the_smoothed_copy_is_just_above_and_its_plane_is_below(cases, tau):
    for case in cases:
        weights = case.rng.uniform(0.1, 1, (1, case.expression.size))
        values = case.values @ weights[0]
        _, value, intercept, slope = smoothed_at(case.formula, weights, CENTRE, tau)
        room = 1e-10 * (1 + np.abs(values).max())
        assert (intercept + case.points @ slope <= values + room).all()
        assert values[0] - room <= value <= intercept + slope @ CENTRE + 20 * tau * case.formula.kinks + room


def assert_derivatives_match_differences(formula, weights, rng):
    sweep, _, _, slope = smoothed_at(formula, weights, CENTRE, 0.1)
    direction, hessian = rng.normal(size=DIM), np.zeros((DIM, DIM))
    with quietly():
        sweep.add_hessian(hessian, curvatures := sweep.curvatures({}), 0.0)
        product = sweep.hessian_times(curvatures, direction)
    ahead, behind = (smoothed_at(formula, weights, CENTRE + step * direction, 0.1) for step in (1e-5, -1e-5))
    assert slope @ direction == pytest.approx((ahead[1] - behind[1]) / 2e-5, rel=1e-4, abs=1e-6)
    scale = 1 + np.abs(hessian).max()
    np.testing.assert_allclose(hessian @ direction, (ahead[3] - behind[3]) / 2e-5, rtol=0, atol=2e-3 * scale)
    np.testing.assert_allclose(product, hessian @ direction, rtol=0, atol=1e-9 * scale)


def test_the_smoothed_copy_has_its_gradient_and_hessian(cases):
    for case in (case for case in cases if case.formula.calls):
        assert_derivatives_match_differences(case.formula, np.ones((1, case.expression.size)), case.rng)


def test_the_quick_bound_on_rounding_covers_a_move_of_that_size(cases):
    for case in cases:
        with quietly():
            sweep = case.formula.sweep(CENTRE)
            quick, by_intervals = uniform_error(sweep, 1e-6), interval_errors(sweep, 1e-6)
        moved_by = np.abs(case.judge.entries(CENTRE * (1 + 1e-6 * case.rng.choice([-1, 1], DIM))) - case.values[0])
        assert (moved_by <= quick + 1e-14).all()
        assert np.isfinite(by_intervals).all()


def test_a_group_of_trees_is_each_tree_at_once(cases):
    for case in (case for case in cases if case.formula.calls):
        total = Formula(
            Tree(case.formula.root.size, None, 0.0, case.formula.root.branches).sums(case.expression.size), DIM
        )
        twins = [total, total, *(moved(total, factor) for factor in (0.999, 1.001))]
        history = History.of(DIM, [Loss([], formula=twin) for twin in twins])
        assert len(history.groups) <= len(total.root.branches)
        together = history.at(CENTRE, tangent=True)
        assert together.value == pytest.approx(sum(twin.value(CENTRE) for twin in twins), rel=1e-12, abs=1e-12)
        assert together.intercept + together.slope @ CENTRE == pytest.approx(together.value, rel=1e-9, abs=1e-9)
        for group in history.groups:
            assert_derivatives_match_differences(group.formula, group.weights[:, None], case.rng)


def moved(formula, factor) -> Formula:
    """The same layout with other numbers."""
    document = write_formula(formula)
    for tree in (arg for call in document["calls"] for arg in call["arguments"]):
        tree["offset"] = tree["offset"] * factor
        if isinstance(tree["matrix"], np.ndarray):
            tree["matrix"] = tree["matrix"] * factor
    return read_formula(document, DIM)


def test_the_catalogue_covers_every_rule_and_every_atom():
    cases = [Case(name, variant) for name in ATOMS for variant in range(VARIANTS)]
    assert set(RULES) - {atom for case in cases for atom in case.expression.atoms()} == {
        PartialProblem,
        Binding,
        Bindings,
    }
    used = {call.atom.name for case in cases for call in case.formula.calls}
    # tests/atoms/test_known_faults.py has the matrices that are not symmetric, and test_recourse.py the programs.
    assert set(base.ATOMS) - used == {"Vanishes", "LinearProgram", "ConicProgram"}


def test_every_atom_of_cvxpy_is_read_or_refused_by_name():
    for package in ("cvxpy.atoms", "cvxpy.transforms"):
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            importlib.import_module(module.name)
    found, pending = set(), list(cp.Expression.__subclasses__())
    while pending:
        found.add(cls := pending.pop())
        pending += cls.__subclasses__()
    leaves = (cp.Variable, cp.Constant, cp.Parameter)
    atoms = {
        cls for cls in found if inspect.getmodule(cls).__name__.startswith("cvxpy.") and not issubclass(cls, leaves)
    }
    assert {cls.__name__ for cls in atoms - set(RULES)} - BASES == set(REFUSED)
