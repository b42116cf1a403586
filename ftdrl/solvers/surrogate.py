"""Solving on a long history's surrogate, and deciding when to make a new one."""

import math
from dataclasses import replace
from typing import NamedTuple

from ftdrl.history.history import History
from ftdrl.history.surrogate import Surrogate
from ftdrl.numerics.arrays import stored_entries
from ftdrl.solvers.base import Solver, SolverList, Task
from ftdrl.solvers.newton.mirror import MirrorMemory
from ftdrl.solvers.newton.smoothed import count_kinks, suits_newton
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import DualState, Solution
from ftdrl.solvers.warm_start import new_tangents
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

# Stored certificates name the dual update so.
DUAL_UPDATE = "summary"
# At rho = 0, the surrogate's answer is taken if its gap is within this share of what counts as exact.
_SHARE_OF_EXACT = 0.01
# No loss counts as having saved more than this many Newton steps.
_MOST_SAVED_PER_LOSS = 0.5

# Below so many numbers, a pass over the rows is quick.
_FEWEST_ENTRIES = 10_000
# Below so many times dim^2 numbers, an expansion does not last.
_FEWEST_PER_HESSIAN_ENTRY = 30
# A Newton step on a surrogate earns this share of a step on the whole history.
_EARNED = 0.6
# A step without one earns only this, which bounds what is lost on expansions that do not last.
_VENTURED = 0.1
# Credit can be saved up for so many expansions.
_SAVED_UP = 3
# A model is renewed once this share of it is used, since a model that fails wastes a solve.
_RENEW_AT = 0.7


class Credit(NamedTuple):
    """Newton steps on the whole history that surrogates have saved. New ones are paid for from it."""

    steps: float = 0.0


class OnSurrogate(Solver):
    """Run other solvers on the condensed history. Their bounds hold for the whole history too."""

    name = "surrogate"
    uses_surrogate = True

    def __init__(self, *solvers: Solver) -> None:
        self._solvers = SolverList(*solvers)

    def applies(self, task: Task, best: Solution) -> bool:
        return task.objective.history.surrogate is not None and suits_newton(task.objective)

    def solve(self, task: Task, best: Solution) -> Solution:
        condensed = task.objective.on_surrogate()
        found = self._solvers.improve(task._replace(objective=condensed), best)
        certificate = found.certificate
        if certificate.gap <= (task.rho or _SHARE_OF_EXACT * certificate.exact_tolerance):
            return found._replace(dual_state=_dual_state(condensed.history, found), is_final=True)
        # The model's remainder or rounding may be what is in the way, so the next solver starts from all the rows.
        return found.as_start()._replace(iterations=found.iterations)


class DualUpdate(Solver):
    """Keep the decision, and move only the plane of the surrogate's model.

    Tangents at the decision ignore the history's curvature, so the gap seems to grow far faster than it does. The
    model's plane may be taken anywhere. One step of the mirror Newton method, with its lagged inverse, finds the
    point at which that plane nearly cancels the new losses' tangents.
    """

    name = "dual update"

    def applies(self, task: Task, best: Solution) -> bool:
        has_state = task.previous.dual_state is not None and task.objective.history.surrogate is not None
        return has_state and task.rho > 0 and task.objective.psi_weight > 0

    def solve(self, task: Task, best: Solution) -> Solution:
        objective = task.objective
        state = task.previous.dual_state
        inverse = best.memory.recall(MirrorMemory).inverse
        tangents = new_tangents(task)
        if state is None or inverse is None or tangents is None:
            return best

        rest = state.rest
        steps_saved = state.steps_saved
        for tangent in tangents:
            rest = rest.plus(tangent)
            # A warm start would have used this share of rho, and so of a Newton step.
            share_of_rho = tangent.slope_size**2 / (2 * objective.psi_weight) / task.rho
            steps_saved += min(share_of_rho, _MOST_SAVED_PER_LOSS)

        theta = state.theta - inverse.dot(objective.psi_weight * state.theta + state.slope + rest.slope)
        plane = state.model.at(objective.closed_form_psi.mirror(theta)[0]).minorant
        minorant = rest.plus(state.modelled.with_plane_of(plane))
        certificate = objective.certify(best.x, minorant, DUAL_UPDATE)
        if not certificate.gap <= task.rho:
            return best.remembering(Credit(best.memory.recall(Credit).steps + steps_saved))
        state = DualState(state.model, state.modelled, rest, theta, plane.slope, steps_saved)
        return Solution(best.x, certificate, minorant, best.theta, best.memory, dual_state=state)


def _dual_state(condensed: History, solved: Solution) -> DualState | None:
    model = condensed.model
    has_inverse = solved.memory.recall(MirrorMemory).inverse is not None
    if model is None or solved.theta is None or not has_inverse or count_kinks(condensed):
        return None
    modelled = model.at(solved.x).minorant
    rest = replace(condensed, model=None).at(solved.x, tangent=True)
    return DualState(model, modelled, rest, solved.theta, modelled.slope)


def with_surrogate_renewed(objective: Objective, solved: Solution, rho: float, steps: int) -> tuple[History, Solution]:
    """Make, renew or drop the surrogate, after a round that took so many Newton steps to reach `solved`."""
    history = objective.history
    surrogate = history.surrogate
    if surrogate is None and _is_short(history):
        return history, solved

    # In Newton steps, an expansion costs three products of the rows with a square matrix, and some fixed work.
    cost = 10 + history.dim / 2
    earned = (_VENTURED if surrogate is None else _EARNED) * steps
    credit = min(solved.memory.recall(Credit).steps + earned, _SAVED_UP * cost)
    share_used = math.inf if surrogate is None else surrogate.model.share_used(solved.x, rho)
    if share_used > _RENEW_AT and credit >= cost:
        surrogate = _new_surrogate(objective, solved, rho)
        credit -= cost
    elif share_used > 1:
        surrogate = None

    solved = solved.remembering(Credit(credit))
    if surrogate is history.surrogate:
        return history, solved
    return history.with_surrogate(surrogate), solved._replace(dual_state=None)


def _fewest_entries(dim: int) -> int:
    return max(_FEWEST_ENTRIES, _FEWEST_PER_HESSIAN_ENTRY * dim * dim)


def _is_short(history: History) -> bool:
    return not history.groups and sum(map(len, history.parts.values())) * history.dim < _fewest_entries(history.dim)


def _new_surrogate(objective: Objective, solved: Solution, rho: float) -> Surrogate | None:
    history = objective.history
    # Where the objective is open-ended, a bound needs a slope that cancels row by row.
    if history.dim > MAX_HESSIAN_DIMENSION or not history.is_smoothable or objective.is_open_ended:
        return None
    if not solved.certificate.gap <= max(rho, solved.certificate.exact_tolerance):
        return None
    parts = history.expandable_parts
    if sum(stored_entries(part.matrix).size for part in parts.values()) < _fewest_entries(history.dim):
        return None
    return Surrogate.of(parts, solved.x)
