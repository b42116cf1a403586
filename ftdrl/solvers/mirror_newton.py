"""The quickest solver: Newton's method on  weight * theta + grad history(mirror(theta)) = 0.

In mirror coordinates every iterate lies in the base set, weights cannot underflow, and psi's unbounded Hessian
never appears. It needs psi in the objective and no extra constraints, and gives up when progress is poor.
"""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.geometry.bases import Ball
from ftdrl.geometry.potentials import ClosedForm, Jacobian
from ftdrl.numerics.arrays import Array, norm, stored_entries
from ftdrl.numerics.minorant import Minorant, Proposal
from ftdrl.solvers.objective import Objective, Solution
from ftdrl.solvers.smoothed import Curvature, Local, Multipliers, count_kinks
from ftdrl.solvers.unregularised import floor_minorant
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

METHOD = "mirror newton"
_MAX_STEPS = 30
_MAX_HALVINGS = 10
_MAX_FADES = 25


def mirror_newton(objective: Objective, psi: ClosedForm, start: Solution, rho: float) -> Solution:
    search = _Search(objective, psi, start, rho)
    best, polished = start, rho > 0
    # Without a Hessian there is no barrier method to hand over to, so persist.
    for _ in range(_MAX_STEPS * (5 if search.matrix_free else 1)):
        if not search.step():
            break
        proposal = None if search.local is None else Proposal(search.x, search.tau, search.local.signs)
        best = best.or_better(Solution(search.x, search.certificate, search.minorant, search.theta, proposal=proposal))
        if best.certificate.settles(rho):
            if polished:
                break
            polished = True
        elif objective.has_outgrown_its_model(search.x, rho):
            break
    memory = start.memory._replace(
        inverse=search.inverse, spare_steps=search.spare_steps, smoothing=search.next_smoothing()
    )
    return best._replace(memory=memory, iterations=start.iterations + search.steps)


def fading_newton(objective: Objective, psi: ClosedForm, start: Solution, rho: float) -> Solution:
    """For an objective without psi: add some, and fade it out. Each point is certified for the true objective."""
    geometry, history = objective.geometry, objective.history
    best = current = start
    floor, weight = floor_minorant(history), start.certificate.gap / geometry.psi_range
    for _ in range(_MAX_FADES):
        if best.certificate.settles(rho or best.certificate.exact_tolerance / 2) or not weight < math.inf:
            break
        weight = min(weight, best.certificate.gap / geometry.psi_range) / 4
        aided, minorant = Objective(geometry, history, weight), history.at(current.x)
        theta = psi.gradient(current.x) if current.theta is None else current.theta
        if isinstance(psi.base, Ball) and norm(theta, geometry.dual_norm) > psi.base.radius:
            theta = theta * (norm(minorant.slope, geometry.dual_norm) / weight / norm(theta, geometry.dual_norm))
            theta = theta * max(1.0, psi.base.radius / norm(theta, geometry.dual_norm))
        current = current._replace(
            certificate=aided.certify(current.x, minorant, METHOD), minorant=minorant, theta=theta
        )
        current = mirror_newton(aided, psi, current, 0.01 * weight * geometry.psi_range)
        minorant = current.minorant or minorant
        for plane in (minorant, floor or minorant):
            certificate = objective.certify(current.x, minorant.with_plane_of(plane), METHOD)
            best = best.or_better(Solution(current.x, certificate, minorant, proposal=current.proposal))
        if current.certificate.gap > 10 * weight * geometry.psi_range:
            break
    return best._replace(iterations=current.iterations)


class _Search:
    def __init__(self, objective: Objective, psi: ClosedForm, start: Solution, rho: float) -> None:
        self.objective, self.psi, self.history = objective, psi, objective.history
        self.x, self.certificate, self.steps = start.x, start.certificate, 0
        self.theta = psi.gradient(start.x) if start.theta is None else start.theta
        self.inverse, self.spare_steps = start.memory.inverse, start.memory.spare_steps
        self.kinked, self.goal = count_kinks(self.history) > 0, max(rho, start.certificate.allowance, 1e-100)
        dim = start.x.size
        self.matrix_free = dim > MAX_HESSIAN_DIMENSION or (
            dim > 300
            and not (self.history.groups or self.history.model)
            and sum(stored_entries(rows.matrix).size for rows in self.history.blocks) < 20 * dim
        )
        # Kinked rows change the Hessian at every step. The many kinks of a group even out, as a smooth loss would.
        self.jagged = any(rows.kind is ABSOLUTE for rows in self.history.blocks)
        # A large Hessian costs as much as a hundred steps.
        self.patient = dim > 300 and not self.kinked and start.memory.inverse is not None
        self.tau = start.memory.smoothing or self.goal
        if self.kinked and start.certificate.gap < math.inf:
            self.tau = min(self.tau, start.certificate.gap)
            if self.jagged or not start.memory.smoothing:
                self.tau = max(self.tau, self._wide_smoothing())
        self.local: Local | None = None
        self.duals: Multipliers | None = None
        if self.jagged or start.minorant is None or start.theta is None or start.minorant.intercept == -math.inf:
            self._move_to(Local(self.history, self.x, self.tau))
        else:
            self.minorant: Minorant = start.minorant
            self.merit = start.minorant.value + objective.psi_weight * psi.value(self.x)

    def _wide_smoothing(self) -> float:
        """Far from the goal, sharp kinks would make Newton's method crawl."""
        return min(self.certificate.gap, 1e6 * self.goal) / 300

    def _move_to(self, local: Local) -> None:
        self.local, self.x, self.minorant = local, local.x, local.minorant
        self.merit = self._merit(local)

    def _merit(self, local: Local) -> float:
        return local.smoothed + self.objective.psi_weight * self.psi.value(local.x)

    def _smoothing_gap(self) -> float:
        return self.minorant.value - self.minorant.intercept - float(self.minorant.slope.dot(self.x))

    def next_smoothing(self) -> float:
        if not self.kinked:
            return 0.0
        cost = self._smoothing_gap() / self.goal
        return self.tau * (1.5 if cost < 0.15 else 1.1 if cost < 0.3 and not self.jagged else 1.0)

    def _sharpen(self) -> None:
        """Smooth less, once the smoothing is a large part of the gap."""
        cost = self._smoothing_gap()
        if self.local is not None and cost > max(0.4 * self.goal, 0.2 * self.certificate.gap):
            excess = 0.3 * self.goal / cost
            self.tau *= max(0.05, min(0.7, excess if self.jagged else excess**0.6))
            self._move_to(Local(self.history, self.x, self.tau, self.local.residuals))

    def step(self) -> bool:
        if not math.isfinite(self.merit):
            return False
        if self.kinked and self.steps:
            self._sharpen()
        self.steps += 1
        fresh = self.inverse is None or self.jagged or self.matrix_free
        if fresh and self.kinked and self.local is None:
            self._move_to(Local(self.history, self.x, self.tau))
        residual = self.objective.psi_weight * self.theta + self.minorant.slope
        gap = self.certificate.gap
        direction = self._fresh_direction(residual) if self.inverse is None or fresh else -(self.inverse @ residual)
        moved = self._search_line(direction, _MAX_HALVINGS if fresh else 3 if self.patient else 1)
        # An old inverse serves until it converges slowly, or has cost as many steps as a new one would.
        progress = self.certificate.gap / gap
        self.spare_steps -= self.steps > 1 and progress > 1e-3
        self.patient = self.patient and self.steps < 8
        quick = (moved if self.patient else progress < (0.03 if self.kinked else 0.3)) and self.spare_steps > 0
        if not (quick or self.certificate.settles(self.goal)) or (self.kinked and self.steps > 3):
            self.inverse = None
        return moved or not fresh

    def _fresh_direction(self, residual: Array) -> Array:
        local = self.local or Local(self.history, self.x, self.tau)
        curvatures = local.curvature(self.duals or local.multipliers)
        jacobian, weight, dim = self.psi.jacobian(self.theta, self.x), self.objective.psi_weight, self.x.size
        if self.matrix_free:
            direction = _solve_iteratively(local, curvatures, jacobian, weight, residual)
        else:
            system = jacobian.times(local.hessian(curvatures, 0.2 * weight * self.objective.geometry.sigma))
            system.flat[:: dim + 1] += weight
            if self.jagged:
                direction = -np.linalg.solve(system, residual)
            else:
                self.inverse, self.spare_steps = np.linalg.inv(system), 5 + dim // 10
                direction = -(self.inverse @ residual)
        if self.kinked:
            self.duals = local.predicted(curvatures, jacobian.times(direction))
        return direction

    def _search_line(self, direction: Array, trials: int) -> bool:
        for trial in range(trials):
            theta = self.theta + direction
            local = Local(self.history, self.psi.mirror(theta)[0], self.tau)
            certificate, merit = self.objective.certify(local.x, local.minorant, METHOD), self._merit(local)
            level = merit <= self.merit + certificate.allowance and certificate.gap < self.certificate.gap
            if self.kinked and self.local is None:  # The smoothed value at the start is not known.
                level = certificate.gap < self.certificate.gap
            if merit < self.merit or level or certificate.gap <= self.goal:
                self.theta, self.certificate = theta, certificate
                self.local, self.x, self.minorant, self.merit = local, local.x, local.minorant, merit
                if trial > 3 and self.kinked and not self.jagged and self.tau < self._wide_smoothing():
                    self.tau = min(5 * self.tau, self._wide_smoothing())
                    self._move_to(Local(self.history, self.x, self.tau, local.residuals))
                return True
            direction = 0.4 * direction
        return False


def _solve_iteratively(
    local: Local, curvatures: Curvature, jacobian: Jacobian, weight: float, residual: Array
) -> Array:
    def times(vector: Array) -> Array:
        return weight * vector + local.hessian_times(curvatures, jacobian.times(vector))

    operator = LinearOperator((residual.size, residual.size), matvec=times, dtype=float)
    return -gmres(operator, residual, rtol=0.03, restart=30, maxiter=3)[0]
