"""One mirror step: minimise <g, x> + B(x; z)/eta over X."""

from typing import NamedTuple

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm, Potential
from ftdrl.history.history import History
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import EPS, Array, rounding_depth
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.minimise import CLOSED_FORM
from ftdrl.solvers.objective import Objective


class Centre(NamedTuple):
    """A point z with theta = grad psi(z), so that B(x; z) = psi(x) - <theta, x> + intercept."""

    x: Array
    theta: Array
    intercept: float

    @classmethod
    def at(cls, psi: Potential, x: Array, theta: Array | None = None) -> "Centre":
        theta = psi.gradient(x) if theta is None else theta
        return cls(x, theta, float(theta.dot(x)) - psi.value(x))


def step_objective(geometry: Geometry, centre: Centre, gradient: Array, eta: float) -> Objective:
    # Separate losses, so that the rounding allowance sees both sizes before they cancel.
    parts = [Loss.linear(gradient), Loss.linear(centre.theta / -eta, centre.intercept / eta)]
    return Objective(geometry, History.of(geometry.dim, parts), 1 / eta)


def closed_form_step(psi: ClosedForm, centre: Centre, gradient: Array, eta: float) -> tuple[Centre, Certificate]:
    """The exact step on a base set, in O(n) or O(n log n)."""
    slope = gradient - centre.theta / eta
    x, theta, attained, conjugate, intercept, size = psi.mirrored(slope * -eta)
    constant = centre.intercept
    allowance = 2 * EPS * rounding_depth(x.size) * (size + abs(constant)) / eta
    upper, lower = (constant - attained) / eta + allowance, (constant - conjugate) / eta - allowance
    certificate = Certificate(upper, lower, CLOSED_FORM, Witness(constant / eta, slope, 1 / eta), 2 * allowance)
    return Centre(x, theta, intercept), certificate
