"""Minimisers that need no search: that of a linear history, and one step of mirror descent."""

import math
from typing import NamedTuple

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm, Potential
from ftdrl.history.history import History
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import EPS, Array, rounding_depth
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

CLOSED_FORM = "closed form"


class LinearHistory(Solver):
    """The minimiser of g'x + w psi(x) is mirror(-g / w). Without psi it is an extreme point of X."""

    name = CLOSED_FORM

    def applies(self, task: Task, best: Solution) -> bool:
        return task.objective.history.is_affine and task.objective.has_mirror_map

    def solve(self, task: Task, best: Solution) -> Solution:
        objective = task.objective
        slope = objective.history.sums.linear.total
        theta = None
        if objective.psi_weight:
            x, theta = objective.closed_form_psi.mirror(slope / -objective.psi_weight)
        elif not slope.any():
            x = best.x
        elif (extreme_point := objective.geometry.region.least_point(slope)) is not None:
            x = extreme_point
        else:
            return best
        minorant = objective.history.affine_part(x)
        certificate = objective.certify(x, minorant, CLOSED_FORM)
        return Solution(x, certificate, minorant, theta, best.memory) if certificate.gap < math.inf else best


class Centre(NamedTuple):
    """A point z with theta = grad psi(z), so that the Bregman divergence B(x; z) is psi(x) - theta'x + intercept."""

    x: Array
    theta: Array
    intercept: float

    @classmethod
    def at(cls, psi: Potential, x: Array, theta: Array | None = None) -> "Centre":
        theta = psi.gradient(x) if theta is None else theta
        return cls(x, theta, float(theta.dot(x)) - psi.value(x))


def step_objective(geometry: Geometry, centre: Centre, gradient: Array, eta: float) -> Objective:
    """Return the objective of a mirror descent step, g'x + B(x; z) / eta."""
    # The losses are separate, so that the rounding allowance sees both sizes before they cancel.
    losses = [Loss.linear(gradient), Loss.linear(centre.theta / -eta, centre.intercept / eta)]
    return Objective(geometry, History.of(geometry.dim, losses), 1 / eta)


def closed_form_step(psi: ClosedForm, centre: Centre, gradient: Array, eta: float) -> tuple[Centre, Certificate]:
    """Minimise that objective exactly where X has no extra constraints, in O(n) or O(n log n)."""
    slope = gradient - centre.theta / eta
    x, theta, attained, conjugate, intercept, size = psi.mirrored(slope * -eta)
    constant = centre.intercept
    allowance = 2 * EPS * rounding_depth(x.size) * (size + abs(constant)) / eta
    upper = (constant - attained) / eta + allowance
    lower = (constant - conjugate) / eta - allowance
    certificate = Certificate(upper, lower, CLOSED_FORM, Witness(constant / eta, slope, 1 / eta), 2 * allowance)
    return Centre(x, theta, intercept), certificate
