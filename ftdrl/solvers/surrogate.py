"""When to summarise a history afresh. Anchors are paid for out of the steps that they save, so they never dominate."""

from dataclasses import replace

from ftdrl.history.history import History
from ftdrl.history.surrogate import Surrogate, entries_in
from ftdrl.solvers.objective import Objective, Solution
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

# Below so many numbers, a pass over the rows is quick. Below so many times dim^2, anchors do not last.
_FEWEST_ENTRIES, _FEWEST_PER_HESSIAN_ENTRY = 10_000, 30
# A Newton step on a summary earns this share of a step on the whole history, and so many anchors can be saved up.
_EARNED, _SAVED_UP = 0.6, 3
# A step without one earns only this, which bounds what is lost on anchors that do not last.
_VENTURED = 0.1
# A model is renewed before it fails, since a failure wastes a solve.
_WORN = 0.7


def with_summary_renewed(objective: Objective, solved: Solution, rho: float, steps: int) -> tuple[History, Solution]:
    """After a round that took so many Newton steps to reach `solved`."""
    history, dim, summary = objective.history, objective.history.dim, objective.history.summary
    if summary is None and not history.groups and _is_short(history):
        return history, solved
    # In Newton steps: three products of the rows with a square matrix, and the rest.
    cost = 10 + dim / 2
    credit = min(solved.memory.credit + (_VENTURED if summary is None else _EARNED) * steps, _SAVED_UP * cost)
    wear = float("inf") if summary is None else summary.model.wear(solved.x, rho)
    if wear > _WORN and credit >= cost:
        history, credit = replace(history, summary=_summary(objective, solved, rho)), credit - cost
    elif wear > 1 and summary is not None:
        history = replace(history, summary=None)
    if history.summary is not summary and solved.coast is not None:
        solved = solved._replace(coast=None)
    if credit == solved.memory.credit:
        return history, solved
    return history, solved._replace(memory=solved.memory._replace(credit=credit))


def _fewest_entries(dim: int) -> int:
    return max(_FEWEST_ENTRIES, _FEWEST_PER_HESSIAN_ENTRY * dim * dim)


def _is_short(history: History) -> bool:
    return sum(store.rows.offset.size for store in history.stores.values()) * history.dim < _fewest_entries(history.dim)


def _summary(objective: Objective, solved: Solution, rho: float) -> Surrogate | None:
    history, dim = objective.history, objective.history.dim
    # Without psi on an unbounded X, a bound needs a slope that cancels row by row.
    is_bounded = objective.psi_weight or objective.geometry.extent.reach < float("inf")
    if (
        dim > MAX_HESSIAN_DIMENSION
        or history.formula_name
        or not is_bounded
        or not solved.certificate.gap <= max(rho, solved.certificate.exact_tolerance)
    ):
        return None
    parts = history.summarisable
    if sum(map(entries_in, parts.values())) < _fewest_entries(dim):
        return None
    return Surrogate.of(parts, solved.x)
