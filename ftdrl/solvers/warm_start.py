"""Ways to certify the previous point, so that a round needs no search."""

import math

from ftdrl.losses.loss import Loss
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.solution import WARM_START, Solution

# Rounding builds up over a long run of warm starts. From this depth, a fresh tangent is worth its pass over the rows.
_MAX_DEPTH = 1000


class WarmStart(Solver):
    """Add the new losses' tangents to the previous minorant. The cost does not depend on the history's length."""

    name = WARM_START
    lets_decisions_stand = True

    def applies(self, task: Task, best: Solution) -> bool:
        if task.previous.minorant is None or task.previous.dual_state is not None:
            return False
        # At rho = 0 it cannot succeed, and a tangent of a term that is not smoothable costs a solve.
        return bool(task.rho or not task.new_losses or task.objective.history.is_smoothable)

    def solve(self, task: Task, best: Solution) -> Solution:
        minorant = task.previous.minorant
        tangents = new_tangents(task)
        if minorant is None or tangents is None:
            return best
        for tangent in tangents:
            minorant = minorant.plus(tangent)
        found = _certified(task, best, minorant)
        return best if found.certificate.gap > task.rho and _needs_fresh_tangent(task, found, minorant) else found


class FreshTangent(Solver):
    """Take the whole history's tangent at the point. The Newton methods start from this, or from a warm start."""

    name = "fresh tangent"

    def applies(self, task: Task, best: Solution) -> bool:
        return best.minorant is None

    def solve(self, task: Task, best: Solution) -> Solution:
        return _certified(task, best, task.objective.history.at(best.x, tangent=True))


class LastBound(Solver):
    """Use the previous minorant if the history is unchanged. It takes no tangent, so every bound stays Clarabel's."""

    name = "last bound"

    def applies(self, task: Task, best: Solution) -> bool:
        return True

    def solve(self, task: Task, best: Solution) -> Solution:
        minorant = task.previous.minorant
        if minorant is None or task.new_losses:
            minorant = task.objective.history.at(best.x)._replace(intercept=-math.inf)
        return _certified(task, best, minorant)


def new_tangents(task: Task) -> list[Minorant] | None:
    """Return the new losses' tangents at the previous point, or None if one of them has none there."""
    tangents = []
    for new in task.new_losses:
        tangent = new.tangent(task.previous.x) if isinstance(new, Loss) else new
        if tangent is None:
            return None
        tangents.append(tangent)
    return tangents


def _needs_fresh_tangent(task: Task, found: Solution, minorant: Minorant) -> bool:
    """Say whether the rounding that the minorant has gathered is in the way."""
    # Its gap is above rho, so if it settles, that is only because its allowance has grown.
    if task.rho and task.new_losses and found.certificate.settles(task.rho):
        return True
    # The minorant has the multipliers of X's constraints in it, which a tangent would lose.
    if not task.objective.geometry.region.is_simple:
        return False
    history = task.objective.history
    return minorant.depth >= _MAX_DEPTH and history.surrogate is None and history.is_smoothable


def _certified(task: Task, start: Solution, minorant: Minorant) -> Solution:
    certificate = task.objective.certify(start.x, minorant, WARM_START)
    return Solution(start.x, certificate, minorant, start.theta, start.memory, start.iterations)
