"""Why a solve ended with no bound. A solver's status only suggests the evidence, which is then checked here."""

import math
from collections.abc import Iterator

import numpy as np

from ftdrl.conic.duality import Duality
from ftdrl.conic.program import Program
from ftdrl.conic.solve import Outcome, solve_program
from ftdrl.exceptions import FtdrlError
from ftdrl.history.conic_form import domain_blocks
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.clarabel import ConicForm, fits_clarabel
from ftdrl.solvers.objective import RUNAWAY, Objective
from ftdrl.solvers.solution import Solution

_TOLERANCE = 1e-10
# Entries of a ray below this share of its largest are taken for the solver's error.
_NOISE = 1e-6


class NoFiniteValue(FtdrlError):
    """It is proven that no point of X lies in the objective's domain."""


class NoMinimum(FtdrlError):
    """The objective was seen to fall as far out as it can be followed. The message is a clause that says so."""


def require_minimum(objective: Objective, best: Solution) -> None:
    """Raise if there is evidence that the objective has no minimum. Without any, an infinite gap is only a miss."""
    certificate = best.certificate
    if certificate.gap < math.inf or not fits_clarabel(objective):
        return
    if certificate.upper == math.inf:
        if _has_empty_domain(objective):
            raise NoFiniteValue
    elif objective.is_open_ended and any(_keeps_falling(objective, *ray) for ray in _rays(objective, best)):
        raise NoMinimum(f"is unbounded below on X, or has its minimum beyond {RUNAWAY / 2:.0e}: it still falls there")


def _has_empty_domain(objective: Objective) -> bool:
    """By Farkas's lemma: with no cost, a dual point that proves a positive minimum proves that nothing is feasible."""
    domains = domain_blocks(objective.history)
    if not domains:
        return False
    region = objective.geometry.region
    program = Program(region.dim, [*region.blocks, *domains])
    answer = solve_program(program, _TOLERANCE, _TOLERANCE)
    if answer.outcome is not Outcome.INFEASIBLE:
        return False
    duality = Duality(program, eliminate_x=True, open_ended=True)
    bound = duality.bound(answer.dual, np.zeros(program.cost.size))
    return bound is not None and bound.proven > 0


def _rays(objective: Objective, best: Solution) -> Iterator[tuple[Array, Array]]:
    """Yield starts and directions: the way that the search went, and the ray that Clarabel offers."""
    centre = objective.geometry.region.interior_point
    start = best.x if norm(best.x) < math.sqrt(RUNAWAY) else centre
    yield centre, best.x - centre
    answer = solve_program(ConicForm(objective).program, _TOLERANCE, _TOLERANCE)
    direction = answer.primal[: centre.size]
    if direction.size and np.isfinite(direction).all():
        yield start, direction
        yield start, np.where(np.abs(direction) > _NOISE * np.abs(direction).max(), direction, 0.0)


def _keeps_falling(objective: Objective, start: Array, direction: Array) -> bool:
    """Say whether the objective is lower far along the ray than it is halfway there, beyond all rounding."""
    if not direction.any():
        return False
    region = objective.geometry.region
    move = RUNAWAY / norm(direction) * direction
    halfway = region.restore(start + move / 2)
    far = region.restore(start + move)
    if norm(far - start) < 0.9 * RUNAWAY:
        return False
    # A recourse loss's value is only an upper bound, so the nearer point is valued by its tangent.
    tangent = objective.history.at(halfway, tangent=True)
    least_halfway = tangent.intercept + float(tangent.slope.dot(halfway)) - objective.allowance(tangent, norm(halfway))
    return objective.upper(far, objective.history.at(far))[0] < least_halfway
