"""Chooses the solver: the last point if it certifies, then the fast path, on a summary first, then Clarabel."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.history import History
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.barrier import barrier_newton, exact_enough
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.clarabel import fits_clarabel, solve_general
from ftdrl.solvers.cutting_planes import cutting_planes
from ftdrl.solvers.dual_update import after_coasting, coasted, with_coast
from ftdrl.solvers.mirror_newton import fading_newton, mirror_newton
from ftdrl.solvers.objective import Objective, Solution
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

# New losses, or their tangents at the previous point where those are known.
Added: TypeAlias = Sequence[Loss | Minorant]
CLOSED_FORM, WARM_START = "closed form", "warm start"
UNSOLVED = Certificate(math.inf, -math.inf, WARM_START)
_NUMERICAL_FAILURES = (ValueError, ArithmeticError)  # LinAlgError is a ValueError.


def general_path_reason(geometry: Geometry, history: History) -> str | None:
    """What keeps this history off the fast path, if anything."""
    return _geometry_obstacle(geometry) or history.formula_name


def _geometry_obstacle(geometry: Geometry) -> str | None:
    region = geometry.region
    if not isinstance(geometry.potential, ClosedForm):
        return "a user-made psi"
    if not region.is_simple and region.obstacle is not None:
        return region.obstacle
    if not region.is_simple and region.dim > MAX_HESSIAN_DIMENSION:
        return f"constraints on more than {MAX_HESSIAN_DIMENSION} variables"
    return None


def minimise(
    objective: Objective, previous: Solution | None, rho: float, added: Added = (), force_general: bool = False
) -> Solution:
    """Solve to within rho, or as nearly as possible. `previous` solved the same history without `added`."""
    geometry, history = objective.geometry, objective.history
    previous = previous or Solution(geometry.region.interior_point, UNSOLVED)
    if not force_general and (exact := _closed_form(objective, previous)) is not None:
        return exact
    start = _warm_start(objective, previous, added, rho, force_general)
    if start.certificate.gap <= rho or (not added and start.certificate.settles(rho)):
        return start
    if start.coast is not None:  # The solvers start from a tangent, and its plane is none.
        start = _afresh(objective, after_coasting(start), force_general)
    if not force_general and _geometry_obstacle(geometry) is None:
        needs_cuts = history.formula_name is not None
        if history.summary is not None and not needs_cuts:
            brief = Objective(geometry, history.condensed(), objective.regularisation)
            start = _fast_path(brief, start, rho)
            if start.certificate.gap <= (rho or start.certificate.exact_tolerance / 100):
                return with_coast(brief, start)
            start = _from_all_rows(objective, start, False)
        start = cutting_planes(objective, start, rho, minimise) if needs_cuts else _fast_path(objective, start, rho)
        certificate = start.certificate
        # Clarabel is no more accurate than this, however long it runs.
        if certificate.gap <= max(rho or certificate.exact_tolerance, 30 * certificate.allowance):
            return start
    if not fits_clarabel(objective):
        return start
    general = solve_general(objective, start, rho)
    return start.or_better(general)._replace(memory=general.memory, iterations=general.iterations)


def minimise_quickly(objective: Objective, guess: Solution, rho: float) -> Solution:
    """By closed forms and Newton's methods alone, so that the result's `proposal`, or else its tangent, proves it."""
    history, geometry = objective.history, objective.geometry
    if (exact := _closed_form(objective, guess)) is not None:
        return exact
    start = _afresh(objective, guess, False)
    if start.certificate.settles(rho) or general_path_reason(geometry, history) is not None:
        return start
    return _fast_path(objective, start, rho)


def _fast_path(objective: Objective, start: Solution, rho: float) -> Solution:
    geometry, psi, best = objective.geometry, objective.psi, start
    has_formulas = objective.history.groups or geometry.region.extra.curved
    if has_formulas and not objective.psi_weight and geometry.extent.reach == math.inf:
        return start  # Only a conic dual can show that their slope vanishes.
    wide = geometry.dim > MAX_HESSIAN_DIMENSION
    if geometry.region.is_simple and isinstance(psi, ClosedForm):
        with suppress(*_NUMERICAL_FAILURES):
            if objective.psi_weight:
                best = mirror_newton(objective, psi, best, rho)
            elif wide and geometry.radius < math.inf:
                best = fading_newton(objective, psi, best, rho)
    is_done = best.certificate.settles(rho or bool(has_formulas) * exact_enough(best.certificate))
    if not (wide or is_done or objective.has_outgrown_its_model(best.x, rho)):
        with suppress(*_NUMERICAL_FAILURES):
            best = barrier_newton(objective, best, rho)
    return best


def _closed_form(objective: Objective, previous: Solution) -> Solution | None:
    """For a linear history on a simple X."""
    history, region = objective.history, objective.geometry.region
    if history.stores or history.groups or not region.is_simple or not isinstance(objective.psi, ClosedForm):
        return None
    slope, theta = history.linear.total, None
    if objective.psi_weight:
        x, theta = objective.psi.mirror(slope / -objective.psi_weight)
    elif not slope.any():
        x = previous.x
    elif (vertex := region.least_point(slope)) is not None:
        x = vertex
    else:
        return None
    minorant = history.affine_part(x)
    certificate = objective.certify(x, minorant, CLOSED_FORM)
    return Solution(x, certificate, minorant, theta, previous.memory) if certificate.gap < math.inf else None


def _warm_start(objective: Objective, previous: Solution, added: Added, rho: float, force_general: bool) -> Solution:
    """The previous point, certified by its old minorant plus the tangents of the new losses."""
    x, minorant, history = previous.x, previous.minorant, objective.history
    if added and (force_general or (history.formula_name and not rho)):
        minorant = None
    tangents: Any = [each.tangent(x) if isinstance(each, Loss) else each for each in added] if minorant else []
    if minorant is not None and all(tangents):
        if history.summary is not None and (kept := coasted(objective, previous, tangents, rho)) is not None:
            return kept
        for tangent in tangents:
            minorant = minorant.plus(tangent)
        certificate = objective.certify(x, minorant, WARM_START)
        # Rounding builds up over a long run of warm starts, and a fresh minorant clears it.
        if certificate.gap <= rho or minorant.depth < 1000 or history.formula_name or history.summary:
            return Solution(x, certificate, minorant, previous.theta, previous.memory)
    return _afresh(objective, previous, force_general)


def _afresh(objective: Objective, previous: Solution, force_general: bool) -> Solution:
    """The previous point, certified by a new tangent: from the summary, if that reaches it."""
    if objective.history.summary is not None and not force_general:
        brief = Objective(objective.geometry, objective.history.condensed(), objective.regularisation)
        if (found := _from_all_rows(brief, previous, False)).certificate.gap < math.inf:
            return found
    return _from_all_rows(objective, previous, force_general)


def _from_all_rows(objective: Objective, previous: Solution, force_general: bool) -> Solution:
    x, theta, memory, iterations = previous.x, previous.theta, previous.memory, previous.iterations
    minorant = objective.history.at(x, tangent=not force_general)
    if force_general:
        minorant = minorant._replace(intercept=-math.inf)
    return Solution(x, objective.certify(x, minorant, WARM_START), minorant, theta, memory, iterations)


def psi_minimum(geometry: Geometry, weight: float = 1.0) -> Solution:
    return minimise(Objective(geometry, History.of(geometry.dim), weight), None, 0.0)


def best_point(geometry: Geometry, history: History, guess: Array) -> Solution:
    """Of the history alone."""
    return minimise(Objective(geometry, history, 0.0), Solution(guess, UNSOLVED), 0.0)
