"""The quickest solver: Newton's method in mirror coordinates.

Let F be the history, w the weight of psi, and x = mirror(theta) the point of X that maximises theta'x - psi(x). The
minimiser of F + w psi is mirror(theta) at the root of

    G(theta) = w theta + grad F(mirror(theta)).

With H the Hessian of F, and J the Jacobian of the mirror map, each step solves

    (w I + H J) d = -G(theta),

and shortens d until F + w psi falls, with F's kinks smoothed. A step is also taken if it meets rho, or if it lowers the
gap where the two values cannot be told apart. H leaves out kinks that are far from their corner.

Every iterate lies in X, weights on the simplex cannot underflow, and psi's unbounded Hessian never appears. The method
needs w > 0 and no extra constraints, and hands over when progress is poor.

G is the normal map of Robinson (1992), and this is the semismooth Newton method of Qi and Sun (1993) on it. The inverse
is lagged, within a solve and from one round to the next, as in the chord method (Kelley, 1995, chapter 5). Wide
problems use conjugate gradients with a diagonal preconditioner instead, or GMRES where J is not diagonal (Dembo,
 Eisenstat and Steihaug, 1982). Kinks are smoothed by tau, as `smoothed.py` says.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from ftdrl.geometry.potentials import Jacobian
from ftdrl.history.history import History
from ftdrl.numerics.arrays import Array, stored_entries
from ftdrl.numerics.minorant import Proposal
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.newton.smoothed import (
    BREAKDOWNS,
    LEAST_GAP,
    HessianWeights,
    Multipliers,
    SmoothedHistory,
    suits_newton,
)
from ftdrl.solvers.newton.smoothing_schedule import SmoothingSchedule
from ftdrl.solvers.newton.sparse_system import Density, Systems
from ftdrl.solvers.newton.systems import NewtonSystem
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

METHOD = "mirror newton"
_MAX_STEPS = 30
# Without a Hessian there is no barrier method to hand over to, so the search goes on for longer.
_MAX_MATRIX_FREE_STEPS = 150
# Above this dimension, a Hessian costs as much as a hundred steps.
_LARGE = 300
# A large history with fewer stored entries than this for each coordinate is solved without a Hessian.
_SPARSE_ENTRIES = 20
_CG = {"rtol": 0.1, "maxiter": 100}
_GMRES = {"rtol": 0.03, "restart": 30, "maxiter": 3}
# The Hessian may leave out kinks that add up to this share of psi's curvature.
_NEGLIGIBLE = 0.2

# The line search shortens the step by this factor, at most so many times.
_BACKTRACK = 0.4
_TRIALS = 10
# A lagged inverse gets one trial, or this many where a new one is dear.
_TRIALS_IF_DEAR = 3
# After more backtracks than this, the kinks are taken to be too sharp.
_MANY_BACKTRACKS = 3

# A lagged inverse is kept while each step multiplies the gap by less than this.
_QUICK = 0.3
_QUICK_WITH_KINKS = 0.03
# A step that does better than this is as good as one with a new inverse, and does not count against the old.
_AS_GOOD_AS_NEW = 1e-3
# A dear inverse serves for up to this many steps of a solve, however slowly they converge.
_STEPS_IF_DEAR = 8
# With kinks, an inverse serves for no more than this many steps of a solve.
_STEPS_WITH_KINKS = 3


class MirrorMemory(NamedTuple):
    """The lagged inverse of w I + H J, the extra steps that it may still cost, and the last tau."""

    inverse: Array | None = None
    spare_steps: int = 0
    smoothing: float = 0.0


class MirrorNewton(Solver):
    name = METHOD
    failures = BREAKDOWNS

    def applies(self, task: Task, best: Solution) -> bool:
        objective = task.objective
        return objective.psi_weight > 0 and objective.has_mirror_map and suits_newton(objective)

    def solve(self, task: Task, best: Solution) -> Solution:
        return mirror_newton(task.objective, best, task.rho)


def mirror_newton(objective: Objective, start: Solution, rho: float) -> Solution:
    iteration = _Iteration(objective, start, rho)
    best = start
    # At rho = 0, one more step after the gap has settled polishes the point.
    needs_polish = rho == 0
    for _ in range(_MAX_MATRIX_FREE_STEPS if iteration.is_matrix_free else _MAX_STEPS):
        if not iteration.step():
            break
        best = best.or_better(iteration.solution())
        if best.certificate.settles(rho):
            if not needs_polish:
                break
            needs_polish = False
        elif objective.has_outgrown_its_model(iteration.x, rho):
            break
    memory = start.memory.keeping(iteration.memory()).keeping(iteration.systems.density)
    return best._replace(memory=memory, iterations=start.iterations + iteration.steps)


class _Iteration:
    """The state of one solve. `local` is None until the history has been evaluated, which a warm start puts off."""

    def __init__(self, objective: Objective, start: Solution, rho: float) -> None:
        self.objective = objective
        self.history = objective.history
        self.psi = objective.closed_form_psi
        self.goal = max(rho, start.certificate.allowance, LEAST_GAP)
        self.steps = 0
        self.x = start.x
        self.theta = self.psi.gradient(start.x) if start.theta is None else start.theta
        self.certificate = start.certificate

        memory = start.memory.recall(MirrorMemory)
        self.smoothing = SmoothingSchedule(self.history, self.goal, start.certificate.gap, memory.smoothing)
        self.inverse = memory.inverse
        self.spare_steps = memory.spare_steps
        self.systems = Systems(objective.geometry.region.flat, start.memory.recall(Density))
        self.is_matrix_free = _is_matrix_free(self.history)
        self.is_inverse_dear = start.x.size > _LARGE and not self.smoothing.has_kinks and self.inverse is not None

        self.multipliers: Multipliers | None = None
        self.local: SmoothedHistory | None = None
        minorant = start.minorant
        if self.smoothing.has_kinked_rows or minorant is None or start.theta is None or minorant.intercept == -math.inf:
            self._smooth_again()
        else:
            self.minorant = minorant
            self.merit = minorant.value + objective.psi_weight * self.psi.value(self.x)

    def step(self) -> bool:
        """Take one Newton step. Return False if there is no use in another."""
        if not math.isfinite(self.merit):
            return False
        may_sharpen = self.smoothing.has_kinks and self.steps and self.local is not None
        if may_sharpen and self.smoothing.sharpen(self._gap_from_smoothing(), self.certificate.gap):
            self._smooth_again()
        self.steps += 1
        gap_before = self.certificate.gap

        # Kinked rows change the Hessian at every step.
        lagged = None if self.smoothing.has_kinked_rows or self.is_matrix_free else self.inverse
        if lagged is None:
            has_moved = self._search_line(self._newton_direction(), _TRIALS)
        else:
            has_moved = self._search_line(-(lagged @ self._residual()), _TRIALS_IF_DEAR if self.is_inverse_dear else 1)
        self._review_inverse(has_moved, self.certificate.gap / gap_before)
        return has_moved or lagged is not None

    def solution(self) -> Solution:
        proposal = None if self.local is None else Proposal(self.x, self.smoothing.tau, self.local.signs)
        return Solution(self.x, self.certificate, self.minorant, self.theta, proposal=proposal)

    def memory(self) -> MirrorMemory:
        tau = self.smoothing.for_next_solve(self._gap_from_smoothing()) if self.smoothing.has_kinks else 0.0
        return MirrorMemory(self.inverse, self.spare_steps, tau)

    def _residual(self) -> Array:
        """Return G(theta)."""
        return self.objective.psi_weight * self.theta + self.minorant.slope

    def _newton_direction(self) -> Array:
        """Solve (w I + H J) d = -G, with H and J as they are at this point."""
        if self.local is None and self.smoothing.has_kinks:
            self._smooth_again()
        local = self.local or SmoothedHistory(self.history, self.x, self.smoothing.tau)
        weights = local.hessian_weights(self.multipliers or local.multipliers)
        jacobian = self.psi.jacobian(self.theta, self.x)
        if local.groups and (sparse := self._sparse_system(local, weights, jacobian)) is not None:
            direction = -sparse.solve(self._residual())[0] / jacobian.diagonal
        elif self.is_matrix_free and _is_diagonal(jacobian) and not local.groups and self.history.model is None:
            direction = self._solve_by_conjugate_gradients(local, weights, jacobian.diagonal)
        elif self.is_matrix_free:
            direction = self._solve_by_gmres(local, weights, jacobian)
        else:
            direction = self._solve_densely(local, weights, jacobian)
        if self.smoothing.has_kinks:
            self.multipliers = local.predicted(weights, jacobian.times(direction))
        return direction

    def _sparse_system(
        self, local: SmoothedHistory, weights: HessianWeights, jacobian: Jacobian
    ) -> NewtonSystem | None:
        """Factor the system in J d, if that is symmetric and sparse. Kinks make it too stiff for iterative methods."""
        if not (self.smoothing.has_kinks and _is_diagonal(jacobian)):
            return None

        def fill(system: NewtonSystem) -> None:
            system.add_history(local, weights, 0.0)
            system.add_diagonal(self.objective.psi_weight / jacobian.diagonal)

        return self.systems.sparse(fill, 0.0)

    def _solve_densely(self, local: SmoothedHistory, weights: HessianWeights, jacobian: Jacobian) -> Array:
        psi_weight = self.objective.psi_weight
        dim = self.x.size
        system = jacobian.times(local.hessian(weights, _NEGLIGIBLE * psi_weight * self.objective.geometry.sigma))
        system.flat[:: dim + 1] += psi_weight
        if self.smoothing.has_kinked_rows:
            return -np.linalg.solve(system, self._residual())
        self.inverse = np.linalg.inv(system)
        # That cost about as much as this many steps.
        self.spare_steps = 5 + dim // 10
        return -(self.inverse @ self._residual())

    def _solve_by_conjugate_gradients(self, local: SmoothedHistory, weights: HessianWeights, diagonal: Any) -> Array:
        """Where J is diagonal, the system in J d is symmetric."""
        of_psi = self.objective.psi_weight / diagonal
        times_hessian, of_history = local.hessian_operator(weights)
        inverse = 1 / (of_psi + of_history)
        shape = (self.x.size, self.x.size)
        system = LinearOperator(shape, matvec=lambda move: of_psi * move + times_hessian(move), dtype=float)
        preconditioner = LinearOperator(shape, matvec=lambda residual: inverse * residual, dtype=float)
        return -cg(system, self._residual(), M=preconditioner, **_CG)[0] / diagonal

    def _solve_by_gmres(self, local: SmoothedHistory, weights: HessianWeights, jacobian: Jacobian) -> Array:
        def times(vector: Array) -> Array:
            return self.objective.psi_weight * vector + local.hessian_times(weights, jacobian.times(vector))

        system = LinearOperator((self.x.size, self.x.size), matvec=times, dtype=float)
        return -gmres(system, self._residual(), **_GMRES)[0]

    def _search_line(self, direction: Array, trials: int) -> bool:
        """Move along the direction, and say whether any length was accepted."""
        for backtracks in range(trials):
            theta = self.theta + direction
            local = SmoothedHistory(self.history, self.psi.mirror(theta)[0], self.smoothing.tau)
            certificate = self.objective.certify(local.x, local.minorant, METHOD)
            merit = self._merit(local)
            if self._accepts(merit, certificate):
                self.theta = theta
                self.certificate = certificate
                self._move_to(local, merit)
                if backtracks > _MANY_BACKTRACKS and self.smoothing.widen(certificate.gap):
                    self._smooth_again()
                return True
            direction = _BACKTRACK * direction
        return False

    def _accepts(self, merit: float, certificate: Certificate) -> bool:
        if merit < self.merit or certificate.gap <= self.goal:
            return True
        # Near the minimum the merit is flat to rounding, and at a warm start its smoothed value is not known.
        is_level = merit <= self.merit + certificate.allowance
        is_unknown = self.smoothing.has_kinks and self.local is None
        return (is_level or is_unknown) and certificate.gap < self.certificate.gap

    def _review_inverse(self, has_moved: bool, gap_ratio: float) -> None:
        """Drop the lagged inverse once it converges slowly, or has cost as many steps as a new one would."""
        has_kinks = self.smoothing.has_kinks
        if self.steps > 1 and gap_ratio > _AS_GOOD_AS_NEW:
            self.spare_steps -= 1
        if self.steps >= _STEPS_IF_DEAR:
            self.is_inverse_dear = False

        is_quick = has_moved if self.is_inverse_dear else gap_ratio < (_QUICK_WITH_KINKS if has_kinks else _QUICK)
        serves = (is_quick and self.spare_steps > 0) or self.certificate.settles(self.goal)
        if not serves or (has_kinks and self.steps > _STEPS_WITH_KINKS):
            self.inverse = None

    def _smooth_again(self) -> None:
        """Evaluate the history at the same point, with the present tau."""
        residuals = None if self.local is None else self.local.residuals
        local = SmoothedHistory(self.history, self.x, self.smoothing.tau, residuals)
        self._move_to(local, self._merit(local))

    def _move_to(self, local: SmoothedHistory, merit: float) -> None:
        self.local = local
        self.x = local.x
        self.minorant = local.minorant
        self.merit = merit

    def _merit(self, local: SmoothedHistory) -> float:
        return local.smoothed_value + self.objective.psi_weight * self.psi.value(local.x)

    def _gap_from_smoothing(self) -> float:
        """Return how far the minorant's plane is below the history at x."""
        return self.minorant.value - self.minorant.intercept - float(self.minorant.slope.dot(self.x))


def _is_diagonal(jacobian: Jacobian) -> bool:
    return (jacobian.vector is None or not jacobian.weight) and bool(np.min(jacobian.diagonal) > 0)


def _is_matrix_free(history: History) -> bool:
    if history.dim > MAX_HESSIAN_DIMENSION:
        return True
    if history.dim <= _LARGE or history.groups or history.model is not None:
        return False
    return sum(stored_entries(rows.matrix).size for rows in history.row_sets) < _SPARSE_ENTRIES * history.dim
