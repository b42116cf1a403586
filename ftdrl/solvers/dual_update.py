"""Keeps a decision for many rounds, by moving only the multipliers of a summary's rows.

Tangents at the decision ignore the history's curvature, so a gap seems to grow far faster than it does. The model's
plane may be taken anywhere, and one Newton step finds the point at which it nearly cancels the new losses' tangents.
"""

from dataclasses import replace

from ftdrl.geometry.potentials import ClosedForm
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.objective import Coast, Objective, Solution
from ftdrl.solvers.smoothed import count_kinks

METHOD = "summary"


def with_coast(brief: Objective, solved: Solution) -> Solution:
    """For the solution of an objective whose history is condensed."""
    history, model, x = brief.history, brief.history.model, solved.x
    if model is None or solved.theta is None or solved.memory.inverse is None or count_kinks(history):
        return solved
    rest, modelled = replace(history, model=None).at(x, tangent=True), model.at(x).minorant
    return solved._replace(coast=Coast(model, modelled, rest, solved.theta, modelled.slope))


def coasted(objective: Objective, previous: Solution, tangents: list[Minorant], rho: float) -> Solution | None:
    """The previous point, after losses with these tangents there. None if there is no way to coast."""
    coast, inverse, psi = previous.coast, previous.memory.inverse, objective.psi
    if coast is None or inverse is None or not objective.psi_weight * rho or not isinstance(psi, ClosedForm):
        return None
    model, at_x, rest, theta, slope, saved = coast
    for tangent in tangents:
        rest = rest.plus(tangent)
        # About the share of rho that it would have used up, and so of a Newton step, without the curvature.
        saved += min(tangent.slope_size**2 / (2 * objective.psi_weight * rho), 0.5)
    theta = theta - inverse.dot(objective.psi_weight * theta + slope + rest.slope)
    plane = model.at(psi.mirror(theta)[0]).minorant
    minorant = rest.plus(at_x.with_plane_of(plane))
    certificate = objective.certify(previous.x, minorant, METHOD)
    coast = Coast(model, at_x, rest, theta, plane.slope, saved)
    return Solution(previous.x, certificate, minorant, previous.theta, previous.memory, coast=coast)


def after_coasting(solution: Solution) -> Solution:
    """With what the coast saved put towards the next summary."""
    memory, saved = solution.memory, solution.coast.saved if solution.coast else 0.0
    return solution._replace(coast=None, memory=memory._replace(credit=memory.credit + saved))
