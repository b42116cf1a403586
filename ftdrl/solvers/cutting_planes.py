"""Kelley's cutting planes (1960), for terms that Newton's method cannot take, such as recourse.

Each such term is replaced by the largest of some of its planes, and the other solvers minimise that relaxation. It is
below the objective, so its lower bound is the objective's too. Each of its minimisers adds a plane to every term,
until the true value there is within rho.
"""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.history.cuts import Cuts, first_planes, largest_of, planes_at, split, with_planes
from ftdrl.numerics.arrays import Array, norm
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.newton.smoothed import geometry_obstacle
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

_MAX_PASSES = 40
# A plane this much steeper than the others is at the edge of a domain, which is better left to Clarabel.
_MAX_STEEPENING = 1e6
# Where X is unbounded, a plane's rounding is paid for out to this many times the point's length.
_REACH = 10
# Planes are made again once a minimiser is beyond the first share of their reach, or a start beyond the second.
_OUTGROWN = 1 / 2
_NEARLY_OUTGROWN = 1 / 3
# A relaxation is solved to this share of rho. While the gap is far larger, a share of that stands in for rho.
_SHARE_OF_RHO = 1 / 3
_SHARE_OF_GAP = 0.1
_LOOSEST_MULTIPLE = 100


class CutMemory(NamedTuple):
    """The planes under each group that needs them."""

    cuts: tuple[Cuts, ...] = ()


class CuttingPlanes(Solver):
    name = "cutting planes"

    def applies(self, task: Task, best: Solution) -> bool:
        return not task.objective.history.is_smoothable and geometry_obstacle(task.objective.geometry) is None

    def solve(self, task: Task, best: Solution) -> Solution:
        relaxation = _Relaxation(task.objective, best)
        if not relaxation.is_finite:
            return best
        iterations = best.iterations
        memory = best.memory
        for _ in range(_MAX_PASSES):
            tolerance = _tolerance(task.rho, best.certificate)
            found = task.solvers.minimise(relaxation.objective(), Solution(best.x, memory=memory), tolerance)
            iterations += found.iterations
            memory = found.memory
            if relaxation.is_outgrown_by(found.x):
                relaxation.restart(best.x, _reach_from(found.x))
                continue
            at_x = relaxation.cut_at(found.x) if found.certificate.gap < math.inf else None
            if at_x is None:
                break
            upper, allowance = task.objective.upper(found.x, at_x)
            bound = found.certificate
            if not bound.lower <= upper:  # Crossed bounds would mean that one is wrong.
                break
            certificate = Certificate(upper, bound.lower, self.name, bound.witness, max(allowance, bound.allowance))
            minorant = None if found.minorant is None else at_x.with_plane_of(found.minorant)
            best = best.or_better(Solution(found.x, certificate, minorant))
            if best.certificate.settles(task.rho or best.certificate.exact_tolerance):
                break
        return best._replace(memory=memory.keeping(relaxation.memory()), iterations=iterations)


class _Relaxation:
    """The objective with planes in place of the groups that are not smoothable."""

    def __init__(self, objective: Objective, start: Solution) -> None:
        self._whole = objective
        self._groups, self._rest = split(objective.history)
        self._reach_of_set = objective.geometry.extent.reach
        reach = self._reach_of_set if self._reach_of_set < math.inf else _reach_from(start.x)
        needed = min(reach, norm(start.x) / _NEARLY_OUTGROWN)
        kept = [cuts for cuts in start.memory.recall(CutMemory).cuts if cuts.reach >= needed]
        self._reach = min([reach, *(cuts.reach for cuts in kept)])
        self._planes = [first_planes(group, kept, start.x, self._reach) for group in self._groups]

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(planes).all() for planes in self._planes)

    def objective(self) -> Objective:
        history = self._rest.plus(map(largest_of, self._planes, self._groups))
        return Objective(self._whole.geometry, history, self._whole.regularisation)

    def is_outgrown_by(self, x: Array) -> bool:
        return self._reach < self._reach_of_set and _OUTGROWN * self._reach < norm(x) < math.inf

    def restart(self, x: Array, reach: float) -> None:
        self._reach = reach
        self._planes = [first_planes(group, [], x, reach) for group in self._groups]

    def cut_at(self, x: Array) -> Minorant | None:
        """Add every term's plane at x, and return the true history's value there. Return None if one is too steep."""
        touching = [planes_at(group.formula, group.weights, x, self._reach) for group in self._groups]
        steepest = _MAX_STEEPENING * (1 + max(np.abs(planes).max() for planes in self._planes))
        if not all(np.abs(planes).max() < steepest for planes, _ in touching):
            return None
        self._planes = [with_planes(old, new, x) for old, (new, _) in zip(self._planes, touching)]
        at_x = self._rest.at(x)
        for _, value in touching:
            at_x = at_x.plus(value)
        return at_x

    def memory(self) -> CutMemory:
        return CutMemory(tuple(Cuts.of(group, own, self._reach) for group, own in zip(self._groups, self._planes)))


def _reach_from(x: Array) -> float:
    return _REACH * (1 + norm(x))


def _tolerance(rho: float, best: Certificate) -> float:
    while_far = min(_SHARE_OF_GAP * best.gap, _LOOSEST_MULTIPLE * rho)
    return _SHARE_OF_RHO * max(rho or best.exact_tolerance / 2, while_far)
