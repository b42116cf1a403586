"""Random DCP trees as losses and constraints, with every claim about them judged by plain cvxpy.

For a long run on a fresh seed:  python tests/random_trees.py SEED COUNT
"""

import gc
import sys
import traceback
from collections import Counter

import cvxpy as cp
import numpy as np
from catalogue import ATOMS, Draw
from joblib import Parallel, delayed
from judge import Judge, assign, quietly, value_of

import ftdrl
from ftdrl.losses.reader import read_loss

_TOO_LARGE = 1e3


class Nested(Draw):
    """Arguments that are trees themselves."""

    def __init__(self, x, rng, depth):
        super().__init__(x, rng)
        self.depth = depth

    def any(self, shape=None):
        shape = self.shape() if shape is None else shape
        if self.depth == 0 or self.rng.random() < 0.25:
            return self.affine(shape)
        tree = cp.vec(Nested(self.x, self.rng, self.depth - 1).tree(), order=self.pick("C", "F"))
        size = int(np.prod(shape))
        flat = tree if tree.size == size else tree[self.rng.integers(tree.size, size=size)]
        return self.pick(1, 1, 0.5, -1) * cp.reshape(flat, shape, order="C") + self.pick(0, 0, 1) * self.affine(shape)

    def tree(self):
        """One that cvxpy calls convex or concave, of a moderate size at x's present value."""
        while True:
            expression = self.pick(*ATOMS.values())(self)
            if expression.is_dcp() and not expression.is_constant() and np.abs(value_of(expression)).max() < _TOO_LARGE:
                return expression

    def convex(self):
        tree = self.tree()
        return tree if tree.is_convex() else -tree


def _decision(rng):
    """The entries of one vector, one matrix, or several variables."""
    vectors = [[(size,)] for size in range(2, 6)]
    layouts = [*vectors, [(2, 2)], [(3, 2)], [(2,), ()], [(), (2, 2), (1,)]]
    nonneg = rng.random() < 0.15
    variables = [cp.Variable(shape, nonneg=nonneg) for shape in layouts[rng.integers(len(layouts))]]
    if len(variables) == 1 and variables[0].ndim == 1:
        return variables[0]
    return cp.hstack([cp.vec(variable, order="C") for variable in variables])


def _twin(loss, x, rng):
    """The same tree with other numbers, and the same value at x's present one."""
    moved = {id(each): each + rng.uniform(-0.3, 0.3) * (each - each.value) for each in x.variables()}
    try:
        return loss.tree_copy(moved)
    except ValueError:  # cvxpy cannot copy some products that it has broadcast.
        return loss


def _geometry(draw, x, inside):
    """ftdrl's geometry, and psi and X in cvxpy."""
    limits = []
    for _ in range(draw.pick(0, 0, 1, 1, 2)):
        tree = Nested(x, draw.rng, draw.pick(0, 1)).convex()
        limits.append(tree <= value_of(tree) + draw.rng.uniform(0.05, 1))
    if draw.rng.random() < 0.05:
        limits.append(draw.definite(2) >> 0)
    if draw.rng.random() < 0.15:
        size = draw.pick(cp.norm, cp.norm1, cp.norm_inf, cp.sum_squares, cp.abs, cp.square)(x - draw.pick(0, 0.1))
        limits.append(size <= np.max(value_of(size)) + draw.rng.uniform(0.05, 1))
    kind, variables = draw.pick("ball", "ball", "space", "pnorm", "simplex"), x.variables()
    if kind == "simplex":
        psi = np.log(x.size) - cp.sum(cp.entr(x))
        return ftdrl.Entropic(variables, constraints=limits), psi, [*limits, cp.sum(x) == 1, x >= 0]
    if kind == "pnorm":
        return ftdrl.PNorm(variables, 1.5, 1.5, limits), cp.pnorm(x, 1.5) ** 2 / 2, [*limits, cp.pnorm(x, 1.5) <= 1.5]
    ball = [cp.norm(x) <= 1.5] if kind == "ball" else []
    return ftdrl.Euclidean(variables, 1.5 if ball else None, limits), cp.sum_squares(x) / 2, limits + ball


def trial(seed):
    """Asserts that no claim is false. Returns whether cvxpy solved the step, and whether ftdrl certified it."""
    rng = np.random.default_rng(seed)
    x = _decision(rng)
    assign(x, inside := rng.dirichlet(np.full(x.size, 3.0)))
    draw = Nested(x, rng, rng.integers(3))
    with quietly():
        terms = [draw.convex() for _ in range(draw.pick(1, 1, 2))]
        loss = sum(cp.sum(cp.multiply(rng.uniform(0.2, 1, term.shape), term)) for term in terms) + draw.affine(())
        geometry, psi, constraints = _geometry(draw, x, inside)
        constraints += [x >= 0] * x.is_nonneg()
        eta, rho = draw.pick(0.3, 1.0, 5.0), draw.pick(0.1, 1e-3, 1e-5)
        twins = [] if x.is_nonneg() else [_twin(loss, x, rng) for _ in range(draw.pick(0, 0, 2))]
        twins = [twin for twin in twins if twin.is_convex()]
        solver = "clarabel" if rng.random() < 0.15 else "auto"
        # At the shortest, one round leaves a weight too small for the solvers.
        half_life = draw.pick(None, None, 3.0, 0.1, 0.002) if twins else None
        learner = ftdrl.FTDRL(geometry, eta, rho, solver=solver, half_life=half_life)
        learner.update(twins)
        step = learner.update(loss)
    fade = 2 ** (-1 / half_life) if half_life else 1.0
    of_loss = Judge(x, loss, constraints, inside)
    of_objective = Judge(x, loss + fade * sum(twins) + psi / eta, constraints, inside)
    solution = of_objective.solved(of_objective.expression)
    targets = [inside + spread * rng.normal(size=x.size) for spread in (0.1, 1.0, 1.0)]
    if isinstance(geometry, ftdrl.Entropic):
        targets = [target + (1 - target.sum()) / x.size for target in targets]
        solution = None if solution is None else solution + (1 - solution.sum()) / x.size
    points = [of_loss.drawn_in(target, (0, 0.5, 0.8, 0.95)) for target in targets]
    _judge_certificate(step, of_objective, points + ([] if solution is None else [of_objective.drawn_in(solution)]))
    _judge_subgradients(loss, of_loss, [inside, *points], rng)
    with quietly():
        lipschitz = read_loss(loss, geometry).lipschitz
    _judge_lipschitz(lipschitz, of_loss, geometry, [inside, step.decision, *points])
    if lipschitz < np.inf and rng.random() < 1 / 3:  # A run costs as much as all the rest.
        _judge_regret(draw, loss, of_loss, geometry, [inside, *points])
    return solution is not None, step.certified


def _judge_certificate(step, judge, points):
    upper, lower = step.certificate.upper, step.certificate.lower
    assert judge.violation(step.decision) <= 1e-12, "the decision is infeasible"
    if upper < np.inf:
        assert lower <= judge.value(step.decision, slack=1e-13) <= upper, "the bracket misses the decision's value"
    assert lower <= min(map(judge.value, points)), "a feasible point is below the lower bound"


def _judge_subgradients(loss, judge, points, rng):
    for point in points[:2]:
        with quietly():
            slope = ftdrl.subgradient(loss, judge.x.variables(), point)
        value, direction = judge.value(point), rng.normal(size=point.size)
        for other in [point + 1e-4 * direction, point - 1e-4 * direction, *points]:
            room = 1e-10 * (1 + abs(value) + np.abs(slope).sum())
            inside = not judge.x.is_nonneg() or other.min() >= 0
            assert not inside or judge.value(other) >= value + slope @ (other - point) - room, "not a subgradient"


def _judge_lipschitz(lipschitz, judge, geometry, points):
    if lipschitz == np.inf:
        return
    for start, end in zip(points, points[1:] + points[:1]):
        for other in (end, start + 1e-3 * (end - start)):
            first, second = judge.value(start, 1e-13), judge.value(other, 1e-13)
            limit = lipschitz * np.linalg.norm(other - start, geometry.norm)
            assert abs(first - second) <= limit + 1e-11 * (1 + abs(first)), "the Lipschitz constant is too small"


def _judge_regret(draw, loss, judge, geometry, points):
    tilts = draw.numbers((3, geometry.dim))
    algorithm = draw.pick(ftdrl.FTDRL, ftdrl.FTDRL, ftdrl.DMD, ftdrl.SDMD)
    with quietly():
        learner = algorithm(geometry, draw.pick(None, 0.1, 2.0), 1e-2)
        result = ftdrl.run(learner, [loss + tilt @ judge.x for tilt in tilts], draw.pick(1, 2))

    def total(decisions):
        return sum(judge.value(point, 1e-13) + tilt @ point for point, tilt in zip(decisions, tilts))

    paid = total(result.decisions)
    room = 1e-10 * (1 + abs(paid))
    assert paid - total([result.comparator] * 3) <= result.bound + room, "the regret is above its bound"
    assert paid - min(total([point] * 3) for point in points) <= result.regret_interval[1] + room, (
        "regret above its interval"
    )


def _outcome(seed, number):
    try:
        solved, certified = trial([seed, number])
    except ftdrl.InvalidLoss as error:
        print(f"{number}: refused: {error}"[:300], flush=True)
        return "refused"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        print(f"{number}: {type(error).__name__} in {place.name}: {error}"[:300], flush=True)
        return "false claim" if isinstance(error, AssertionError) else "error"
    if solved and not certified:
        print(f"{number}: missed", flush=True)
    return f"{'solved' if solved else 'not solved'} by cvxpy, {'certified' if certified else 'missed'}"


if __name__ == "__main__":
    gc.freeze()  # Or every collection walks all of cvxpy.
    trials = (delayed(_outcome)(int(sys.argv[1]), number) for number in range(int(sys.argv[2])))
    print(dict(Counter(Parallel(-1, "multiprocessing", verbose=1)(trials))))
