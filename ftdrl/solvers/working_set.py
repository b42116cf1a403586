"""Solves with only those of many piecewise-linear losses that are near a corner. The others are as good as linear.

Each of the others is replaced by its tangent, which is below it everywhere. So a lower bound for the smaller problem is
one for the whole. The upper bound is the whole history's value, at the smaller problem's answer.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftdrl.expressions.smoothing import SmoothSweep, smoothing_widths
from ftdrl.history.groups import Group
from ftdrl.history.history import History
from ftdrl.numerics.arrays import Array
from ftdrl.solvers.base import Solver, SolverList, Task
from ftdrl.solvers.newton.smoothed import BREAKDOWNS, suits_newton
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

# The working set has so many members for each coordinate, and this multiple of the root of the group's size besides.
_PER_COORDINATE = 3
_PER_ROOT = 2
# It pays only for a group that is at least so many times as large.
_LEAST_SHRINKING = 4
# The smaller problem is solved to this share of rho. The rest is for other members that have crossed a corner.
_SHARE_OF_RHO = 0.9
# After a failure it sits out some solves. Their number doubles with each failure, up to this, and halves with success.
_LONGEST_PAUSE = 512


class Pause(NamedTuple):
    """For how many solves the method sat out after its last failure, and how many of those are left."""

    length: int = 0
    solves_left: int = 0


class WorkingSet(Solver):
    name = "working set"
    failures = BREAKDOWNS

    def __init__(self, *solvers: Solver) -> None:
        self._solvers = SolverList(*solvers)

    def applies(self, task: Task, best: Solution) -> bool:
        objective = task.objective
        # Without a last solution, the point may have far to go.
        is_warm = task.previous.minorant is not None and len(task.new_losses) < objective.history.dim
        can_finish = task.rho > 0 and objective.psi_weight > 0
        return is_warm and can_finish and bool(_large_groups(objective.history)) and suits_newton(objective)

    def solve(self, task: Task, best: Solution) -> Solution:
        pause = best.memory.recall(Pause)
        if pause.solves_left:
            return best.remembering(pause._replace(solves_left=pause.solves_left - 1))

        objective = task.objective
        relaxed = _relaxed(objective.history, best.x, task.rho)
        smaller = Objective(objective.geometry, relaxed, objective.regularisation)
        start = best.as_start()
        found = self._solvers.improve(Task(smaller, _SHARE_OF_RHO * task.rho, start, (), task.solvers), start)
        iterations = best.iterations + found.iterations
        if found.minorant is not None:
            minorant = objective.history.at(found.x).with_plane_of(found.minorant)
            certificate = objective.certify(found.x, minorant, found.certificate.method)
            if certificate.gap <= task.rho:
                memory = found.memory.keeping(Pause(pause.length // 2))
                return Solution(found.x, certificate, minorant, found.theta, memory, iterations)
        length = min(2 * pause.length + 1, _LONGEST_PAUSE)
        return best.remembering(Pause(length, length))._replace(iterations=iterations)


def _size_of_working_set(group: Group) -> int:
    return _PER_COORDINATE * group.first.formula.dim + _PER_ROOT * round(len(group) ** 0.5)


def _large_groups(history: History) -> dict[Hashable, Group]:
    return {
        key: part
        for key, part in history.parts.items()
        if type(part) is Group
        and len(part) >= _LEAST_SHRINKING * _size_of_working_set(part)
        and all(call.atom.is_piecewise_linear for call in part.first.formula.calls)
    }


def _nearest_a_corner(group: Group, x: Array, tau: float) -> Array:
    """Return the members whose smoothed copies bend most at x."""
    weights = group.weights[:, None]
    sweep = SmoothSweep(group.formula, smoothing_widths(group.formula, weights, tau), x)
    sweep.minorants(weights)
    bends = np.zeros(len(group))
    for call, curvature in sweep.curvatures({}).items():
        bends += (sweep.weights[call] * curvature.traces()).sum(axis=1)
    return np.argsort(-bends)[: _size_of_working_set(group)]


def _relaxed(history: History, x: Array, tau: float) -> History:
    sums = history.sums
    parts = history.parts.copy()
    for key, group in _large_groups(history).items():
        working = np.sort(_nearest_a_corner(group, x, tau))
        of_others = group.weights.copy()
        of_others[working] = 0.0
        sums = sums.plus_plane(group.formula.measure(x, of_others, tangent=True))
        parts[key] = group.taken(working)
    return replace(history, sums=sums, parts=parts, surrogate=None)
