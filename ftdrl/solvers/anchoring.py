"""When to summarise a history afresh. Anchors are paid for out of the steps that they save, so they never dominate."""

from dataclasses import replace

from ftdrl.limits import MAX_HESSIAN_DIMENSION
from ftdrl.losses.history import History
from ftdrl.losses.summary import Summary, entries_in
from ftdrl.solvers.objective import Objective, Solution

# Below so many numbers, or so many times dim^2, a pass over the rows is as quick as the model.
_FEWEST_ENTRIES, _FEWEST_PER_HESSIAN_ENTRY = 10_000, 6
# Each Newton step earns this share of its cost on the whole history, and so many anchors can be saved up.
_EARNED, _SAVED_UP = 0.5, 3
# A model is renewed before it fails, since a failure wastes a solve.
_WORN = 0.7


def with_summary_renewed(objective: Objective, solved: Solution, rho: float, steps: int) -> tuple[History, Solution]:
    """After a round that took so many Newton steps to reach `solved`."""
    history, dim, summary = objective.history, objective.history.dim, objective.history.summary
    # In Newton steps: three products of the rows with a square matrix, and the rest.
    cost = 8 + dim / 5
    credit = min(solved.memory.credit + _EARNED * steps, _SAVED_UP * cost)
    wear = float("inf") if summary is None else summary.model.wear(solved.x, rho)
    if wear > _WORN and credit >= cost:
        history, credit = replace(history, summary=_summary(objective, solved, rho)), credit - cost
    elif wear > 1 and summary is not None:
        history = replace(history, summary=None)
    if credit == solved.memory.credit:
        return history, solved
    return history, solved._replace(memory=solved.memory._replace(credit=credit))


def _summary(objective: Objective, solved: Solution, rho: float) -> Summary | None:
    history, dim = objective.history, objective.history.dim
    # Without psi on an unbounded X, a bound needs a slope that cancels row by row.
    is_bounded = objective.weight or objective.geometry.extent.reach < float("inf")
    if (
        dim > MAX_HESSIAN_DIMENSION
        or history.formula_name
        or not is_bounded
        or not solved.certificate.gap <= max(rho, solved.certificate.exact_tolerance)
    ):
        return None
    parts = history.summarisable
    if sum(map(entries_in, parts.values())) < max(_FEWEST_ENTRIES, _FEWEST_PER_HESSIAN_ENTRY * dim * dim):
        return None
    return Summary.of(parts, solved.x)
