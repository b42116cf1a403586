"""For a wide objective without psi: add some psi, so that the mirror Newton method applies, and fade it out.

This is Tikhonov continuation. With psi at weight w, the minimiser is within w P of the true minimum, where P is psi's
range on X. Each stage starts from the last, and is certified for the true objective.
"""

import math

from ftdrl.geometry.bases import Ball
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.newton.mirror import METHOD, mirror_newton
from ftdrl.solvers.newton.smoothed import BREAKDOWNS, suits_newton
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

_MAX_STAGES = 25
# Each stage divides w by at least this.
_FADE = 4
# A stage is solved to this share of w P, and has failed if its gap ends above this multiple.
_ACCURACY = 0.01
_FAILED = 10


class Continuation(Solver):
    name = "continuation"
    failures = BREAKDOWNS

    def applies(self, task: Task, best: Solution) -> bool:
        objective = task.objective
        geometry = objective.geometry
        if objective.psi_weight or geometry.dim <= MAX_HESSIAN_DIMENSION:
            return False
        return objective.has_mirror_map and geometry.radius < math.inf and suits_newton(objective)

    def solve(self, task: Task, best: Solution) -> Solution:
        objective = task.objective
        psi_range = objective.geometry.psi_range
        floor = objective.history.sums.floor()
        psi_weight = best.certificate.gap / psi_range
        stage = best
        for _ in range(_MAX_STAGES):
            if best.certificate.settles(task.rho or best.certificate.exact_tolerance / 2) or not psi_weight < math.inf:
                break
            psi_weight = min(psi_weight, best.certificate.gap / psi_range) / _FADE
            regularised = Objective(objective.geometry, objective.history, psi_weight)
            stage = mirror_newton(regularised, _restarted(regularised, stage), _ACCURACY * psi_weight * psi_range)

            tangent = stage.minorant
            assert tangent is not None
            for plane in (tangent, floor or tangent):
                certificate = objective.certify(stage.x, tangent.with_plane_of(plane), METHOD)
                best = best.or_better(Solution(stage.x, certificate, tangent, proposal=stage.proposal))
            if stage.certificate.gap > _FAILED * psi_weight * psi_range:
                break
        return best._replace(iterations=stage.iterations)


def _restarted(objective: Objective, last: Solution) -> Solution:
    """Return the last stage's point as a start for this one."""
    minorant = objective.history.at(last.x)
    certificate = objective.certify(last.x, minorant, METHOD)
    return last._replace(certificate=certificate, minorant=minorant, theta=_theta(objective, last, minorant.slope))


def _theta(objective: Objective, last: Solution, slope: Array) -> Array:
    """On a ball's surface, longer thetas map to one point. Pick the length at which w theta cancels the slope."""
    psi = objective.closed_form_psi
    order = objective.geometry.dual_norm
    theta = psi.gradient(last.x) if last.theta is None else last.theta
    length = norm(theta, order)
    if not isinstance(psi.base, Ball) or length <= psi.base.radius:
        return theta
    return theta * (max(norm(slope, order) / objective.psi_weight, psi.base.radius) / length)
