"""The barrier method's certificate. The rest of the method only steers, but soundness rests on this file.

On X, the history is at least its own minorant plus sum_i lambda_i c_i(x) + nu'(E x - levels), for any lambda >= 0 and
any nu. That Lagrangian's plane is a minorant on X, and `Objective.certify` finishes it.
"""

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.history.history import History
from ftdrl.losses.constants import curvature_range
from ftdrl.numerics.arrays import EPS, Array, norm, rounding_depth, row_times
from ftdrl.numerics.minorant import Minorant, Proposal
from ftdrl.solvers.newton.barrier_path import CentralPath
from ftdrl.solvers.newton.barrier_terms import NonlinearConstraint
from ftdrl.solvers.newton.smoothed import SmoothedHistory
from ftdrl.solvers.solution import Solution

METHOD = "barrier newton"
# Rounding x moves the slope too, but by no more than this many times the slope's own terms. So a point that has run
# away does not pass for a minimiser.
_MOST_FROM_ROUNDING_X = 1e5


class BarrierBound:
    """Certifies each point of a path. Without psi, a tangent alone is loose, so the history's own facts help."""

    def __init__(self, path: CentralPath) -> None:
        objective = path.objective
        self._path = path
        self._curvature = 0.0 if objective.psi_weight else _least_curvature(objective.history)
        self._floor = objective.history.sums.floor() if objective.is_open_ended else None

    def solution(self) -> Solution:
        path = self._path
        objective = path.objective
        local = path.point.local
        minorant, proposal, constraint_sizes = self._lagrangian()
        if self._curvature:
            minorant = minorant._replace(curvature=self._curvature)
        x = path.region.restore(local.x)
        if not np.array_equal(x, local.x):
            minorant = _moved(minorant, local.x, x, objective.history.at(x))

        flat_planes = [self._floor]
        if objective.is_open_ended and not objective.has_formulas:
            flat_planes.append(_without_slope(local, minorant, constraint_sizes))
        best = self._certified(x, minorant, proposal)
        for plane in flat_planes:
            if plane is not None:
                best = best.or_better(self._certified(x, minorant.with_plane_of(plane), proposal))
        return best

    def _certified(self, x: Array, minorant: Minorant, proposal: Proposal) -> Solution:
        return Solution(x, self._path.objective.certify(x, minorant, METHOD), minorant, proposal=proposal)

    def _lagrangian(self) -> tuple[Minorant, Proposal, Array]:
        """Return its plane, its multipliers, and the sizes of the linear constraints' terms in its slope."""
        path = self._path
        local = path.point.local
        signs = path.kink_multipliers.signs
        minorant = local.with_signs(signs) if any(own is not None for own in signs) else local.minorant
        proposal = Proposal(local.x, path.tau, signs)
        sizes = np.zeros(local.x.size)
        if path.region.is_simple:
            return minorant, proposal, sizes

        plane, proposal, sizes = self._linear_constraints(proposal)
        minorant = minorant.plus(plane)
        on_curved = []
        for term, slacks in zip(path.terms, path.point.slacks):
            if isinstance(term, NonlinearConstraint):
                minorant = minorant.plus(term.minorant(slacks))
                on_curved.append((term.multipliers, term.widths))
        return minorant, proposal._replace(on_curved=on_curved), sizes

    def _linear_constraints(self, proposal: Proposal) -> tuple[Minorant, Proposal, Array]:
        """Do the same for lambda'(C x - limits) + nu'(E x - levels)."""
        path = self._path
        linear = path.linear
        equalities, levels = path.region.equalities
        multipliers = linear.multipliers_for_bound(path.tau)
        on_bounds, on_rows = linear.split(multipliers)
        on_equalities = path.equality_multipliers

        slope = on_bounds + row_times(on_rows, linear.rows) + row_times(on_equalities, equalities)
        intercept = -float(multipliers @ linear.limits + on_equalities @ levels)
        slope_sizes = linear.magnitudes(multipliers) + row_times(np.abs(on_equalities), abs(equalities))
        size = float(multipliers @ np.abs(linear.limits) + np.abs(on_equalities) @ np.abs(levels))
        depth = rounding_depth(multipliers.size + on_equalities.size)
        plane = Minorant(0.0, intercept, slope, size, norm(slope_sizes), depth)
        return plane, proposal._replace(on_bounds=on_bounds, on_rows=on_rows, on_equalities=on_equalities), slope_sizes


def _least_curvature(history: History) -> float:
    """Return a modulus of strong convexity that the history's squares prove."""
    return sum(curvature_range(rows)[0] for rows in history.row_sets if rows.kind is SQUARE)


def _moved(minorant: Minorant, old: Array, new: Array, at_new: Minorant) -> Minorant:
    """Return the same minorant, with its quadratic part centred on `new` and the value there."""
    shift = minorant.curvature * (new - old)
    intercept = minorant.intercept + float(shift.dot(new - old)) / 2 - float(shift.dot(new))
    centred = minorant._replace(intercept=intercept, slope=minorant.slope + shift)
    return at_new.with_plane_of(centred)._replace(curvature=minorant.curvature)


def _without_slope(local: SmoothedHistory, minorant: Minorant, constraint_sizes: Array) -> Minorant | None:
    """Drop the minorant's slope, if that has cancelled to rounding in every coordinate.

    It is then an exact minorant for data within rounding of ours. No more can be proven on an unbounded set.
    """
    x = local.x
    sizes = np.abs(local.history.sums.linear.total) + constraint_sizes
    from_rounding_x = np.zeros(x.size)
    for rows, r in zip(local.row_sets, local.residuals):
        magnitudes = abs(rows.matrix)
        steepness = 1.0 if rows.kind is ABSOLUTE else np.abs(rows.kind.slope(r))
        residual_sizes = magnitudes @ np.abs(x) + np.abs(rows.offset)
        sizes = sizes + magnitudes.T @ (rows.weights * steepness)
        from_rounding_x += magnitudes.T @ (rows.weights * rows.kind.curvature(r) * residual_sizes)
    rounding = EPS * minorant.depth * (sizes + np.minimum(from_rounding_x, _MOST_FROM_ROUNDING_X * sizes))
    if not (np.abs(minorant.slope) <= rounding).all():
        return None
    intercept = minorant.intercept + float(minorant.slope @ x) - 2 * float(np.abs(minorant.slope) @ np.abs(x))
    return minorant._replace(intercept=intercept, slope=np.zeros(x.size), curvature=0.0)
