"""Newton's method on the coordinates that a 1-norm or group penalty leaves free. The others are exactly zero.

The objective is S(x) + sum_b c_b |x_b|, where S is smooth and has psi in it, and the blocks x_b are disjoint. With g
the gradient of S, a block is active if it is not zero, or if |g_b| > c_b. It then has the direction u_b, which is that
of x_b, or else that of -g_b. On the active blocks, each step solves

    (H + sum_b (c_b / |x_b|) (I - u_b u_b')) d = -(g + c u).

A block that would pass through zero stops there, and the rest are solved for again. This is the projected Newton method
of Bertsekas (1982), as Schmidt, Fung and Rosales (2007) use it for the 1-norm. The last decision carries the active set
to the next round, so that one step is usually enough.

The certificate takes the tangent of the smooth terms, and the plane under the penalties that cancels most of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from ftdrl.geometry.potentials import HalfSquaredNorm
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.history.penalties import Penalties
from ftdrl.numerics.arrays import TINY, Array, norm
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.newton.smoothed import BREAKDOWNS, SmoothedHistory, count_kinks
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

METHOD = "active set"
_MAX_STEPS = 40
# The line search shortens the step by this factor, at most so many times.
_BACKTRACK = 0.4
_TRIALS = 12
# After blocks have stopped at zero, a step is solved for again at most so many times.
_RESOLVES = 4
# Up to so many active coordinates, their Hessian is written out. Conjugate gradients take the larger systems.
_MOST_IN_FULL = 400
_CG = {"rtol": 0.01, "maxiter": 100}
# A start beyond this share of the ball's radius is taken to be held by the ball, which this method does not see.
_NEAR_THE_SURFACE = 0.999


class ActiveSet(Solver):
    name = METHOD
    failures = BREAKDOWNS

    def applies(self, task: Task, best: Solution) -> bool:
        objective = task.objective
        psi = objective.psi
        is_diagonal = type(psi) is RescaledSquares or (type(psi) is HalfSquaredNorm and psi.order == 2)
        if not (is_diagonal and objective.psi_weight > 0 and objective.has_mirror_map):
            return False
        is_free = norm(best.x) < _NEAR_THE_SURFACE * psi.base.radius
        return is_free and objective.history.is_smoothable and _are_the_only_kinks(objective)

    def solve(self, task: Task, best: Solution) -> Solution:
        search = _Search(task.objective)
        point = search.visit(best.x)
        found = best
        steps = 0
        # At rho = 0, one more step after the gap has settled polishes the point.
        needs_polish = task.rho == 0
        while steps < _MAX_STEPS:
            steps += 1
            moved = search.step(point)
            point = moved or point
            found = found.or_better(search.certified(point))
            if moved is None or task.objective.has_outgrown_its_model(point.x, task.rho):
                break
            if found.certificate.settles(task.rho):
                if not needs_polish:
                    break
                needs_polish = False
        return found._replace(memory=best.memory, iterations=best.iterations + steps)


def _are_the_only_kinks(objective: Objective) -> bool:
    penalties = objective.penalties
    return penalties is not None and penalties.are_separable and not count_kinks(penalties.left_of(objective.history))


class _Point(NamedTuple):
    """The smooth terms at x, and the whole objective's value there."""

    x: Array
    local: SmoothedHistory
    merit: float


class _Model(NamedTuple):
    """The Newton system, on the active coordinates. Each of those outside every penalty has the block number -1.

    Attributes:
        columns: the active coordinates.
        numbers: the block of each.
        directions: u.
        residual: g + c u.
    """

    columns: Array
    numbers: Array
    directions: Array
    residual: Array

    def passes_zero(self, entries: Array) -> Array:
        """Mark the entries of the blocks that have not kept to their direction."""
        along = np.bincount(self.numbers + 1, self.directions * entries)
        return (along[self.numbers + 1] <= 0) & (self.numbers >= 0)


class _Search:
    def __init__(self, objective: Objective) -> None:
        assert objective.penalties is not None
        self._objective = objective
        self._penalties: Penalties = objective.penalties
        self._smooth = self._penalties.left_of(objective.history)
        dim = self._smooth.dim
        psi = objective.psi
        self._of_psi = objective.psi_weight * (psi.curvatures if type(psi) is RescaledSquares else np.ones(dim))

        blocks = self._penalties.blocks
        self._numbers = np.full(dim, -1)
        self._numbers[blocks.columns] = blocks.numbers
        self._strengths = np.zeros(dim)
        self._strengths[blocks.columns] = blocks.strengths
        self._has_groups = self._penalties.block_count < blocks.columns.size

    def visit(self, x: Array) -> _Point:
        local = SmoothedHistory(self._smooth, x, 0.0)
        merit = local.smoothed_value + float(self._penalties.costs(x).sum()) + float(x.dot(self._of_psi * x)) / 2
        return _Point(x, local, merit)

    def certified(self, point: _Point) -> Solution:
        tangent = point.local.minorant
        minorant = tangent.plus(self._penalties.minorant(point.x, -tangent.slope))
        return Solution(point.x, self._objective.certify(point.x, minorant, METHOD), minorant)

    def step(self, point: _Point) -> _Point | None:
        """Return a better point, or None if none is found inside the ball."""
        gradient = point.local.minorant.slope + self._of_psi * point.x
        lengths = self._lengths(point.x)
        pulls = self._lengths(gradient)
        columns = np.flatnonzero((lengths > 0) | (pulls > self._strengths) | (self._numbers < 0))
        if not columns.size:
            return None
        directions = np.where(lengths > 0, point.x / (lengths + TINY), -gradient / (pulls + TINY))
        directions[self._numbers < 0] = 0.0
        residual = gradient + self._strengths * directions
        model = _Model(columns, self._numbers[columns], directions[columns], residual[columns])

        hessian = self._hessian(point, columns)
        curvature = float(hessian.diagonal().max())
        if self._has_groups:
            strengths = self._strengths[columns]
            # A block that is still zero is given about the length that it will have.
            expected = np.where(
                lengths[columns] > 0, lengths[columns], (pulls[columns] - strengths) / hessian.diagonal()
            )
            hessian.add_turning(model, np.where(model.numbers < 0, 0.0, strengths / (expected + TINY)))
        rounding = self._objective.allowance(point.local.minorant, norm(point.x))
        for move in _moves(model, hessian, point.x[columns]):
            for trial in range(_TRIALS):
                entries = point.x[columns] + _BACKTRACK**trial * move
                entries[model.passes_zero(entries)] = 0.0
                x = np.zeros(point.x.size)
                x[columns] = entries
                if not self._objective.geometry.region.contains(x):
                    return None
                found = self.visit(x)
                if found.merit < point.merit + (0.0 if trial else rounding):
                    return found
        return self._proximal_step(point, gradient, curvature)

    def _proximal_step(self, point: _Point, gradient: Array, curvature: float) -> _Point | None:
        """Take a proximal gradient step. It can turn a block that is too short for Newton's model to hold."""
        for trial in range(_TRIALS):
            size = _BACKTRACK**trial / curvature
            target = point.x - size * gradient
            lengths = self._lengths(target)
            x = target * np.maximum(lengths - size * self._strengths, 0.0) / (lengths + TINY)
            x = np.where(self._numbers < 0, target, x)
            if self._objective.geometry.region.contains(x) and (found := self.visit(x)).merit < point.merit:
                return found
        return None

    def _lengths(self, vector: Array) -> Array:
        """Return, for each coordinate, the length of its block."""
        if not self._has_groups:
            return np.abs(vector)
        return self._penalties.lengths(vector[self._penalties.blocks.columns])[self._numbers]

    def _hessian(self, point: _Point, columns: Array) -> "_Hessian":
        """Return H, on these coordinates."""
        local = point.local
        weights = local.hessian_weights(local.multipliers)
        if columns.size <= _MOST_IN_FULL and (part := local.hessian_among(weights, columns)) is not None:
            return _FullHessian(part, self._of_psi[columns])
        return _ImplicitHessian(*local.hessian_operator(weights), columns, self._of_psi[columns])


def _moves(model: _Model, hessian: "_Hessian", entries: Array) -> list[Array]:
    """Return the step in which blocks stop at zero, if that leads downhill, and then the plain Newton step."""
    is_stopped = np.zeros(entries.size, dtype=bool)
    plain = move = hessian.solve(-model.residual, ~is_stopped)
    for _ in range(_RESOLVES):
        is_passing = model.passes_zero(entries + move) & ~is_stopped
        if not is_passing.any():
            break
        is_stopped |= is_passing
        move = np.where(is_stopped, -entries, 0.0)
        if not is_stopped.all():
            move[~is_stopped] = hessian.solve(-model.residual - hessian.times(move), ~is_stopped)
    return [move, plain] if move is not plain and move.dot(model.residual) < 0 else [plain]


class _FullHessian:
    def __init__(self, of_history: Array, of_psi: Array) -> None:
        self._matrix = of_history
        self._matrix.flat[:: of_psi.size + 1] += of_psi

    def diagonal(self) -> Array:
        return self._matrix.diagonal()

    def add_turning(self, model: _Model, stiffness: Array) -> None:
        """Add the curvature of the blocks' norms, which resist only a change of direction."""
        turning = np.eye(stiffness.size) - np.outer(model.directions, model.directions)
        self._matrix += stiffness[:, None] * turning * (model.numbers[:, None] == model.numbers)

    def times(self, move: Array) -> Array:
        return self._matrix @ move

    def solve(self, right_side: Array, is_free: Array) -> Array:
        """Solve for the free entries alone."""
        _, answer, failure = lapack.dposv(self._matrix[is_free][:, is_free], right_side[is_free])
        if failure:
            raise np.linalg.LinAlgError("the Newton system is not definite")
        return answer


class _ImplicitHessian:
    """The same, known only by its products."""

    def __init__(self, times: Callable[[Array], Array], diagonal: Array, columns: Array, of_psi: Array) -> None:
        self._of_history = times
        self._dim = diagonal.size
        self._columns = columns
        self._added = of_psi
        self._diagonal = diagonal[columns] + of_psi
        self._turning: tuple[_Model, Array] | None = None

    def diagonal(self) -> Array:
        return self._diagonal

    def add_turning(self, model: _Model, stiffness: Array) -> None:
        self._turning = (model, stiffness)
        self._diagonal = self._diagonal + stiffness * (1 - model.directions**2)

    def times(self, move: Array) -> Array:
        whole = np.zeros(self._dim)
        whole[self._columns] = move
        product = self._of_history(whole)[self._columns] + self._added * move
        if self._turning is not None:
            model, stiffness = self._turning
            along = np.bincount(model.numbers + 1, model.directions * move)[model.numbers + 1]
            product += stiffness * (move - along * model.directions)
        return product

    def solve(self, right_side: Array, is_free: Array) -> Array:
        shape = (is_free.size, is_free.size)
        system = LinearOperator(shape, matvec=lambda move: is_free * self.times(move), dtype=float)
        preconditioner = LinearOperator(shape, matvec=lambda residual: residual / self._diagonal, dtype=float)
        return cg(system, is_free * right_side, M=preconditioner, **_CG)[0][is_free]


_Hessian = _FullHessian | _ImplicitHessian
