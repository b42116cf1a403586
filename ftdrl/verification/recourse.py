"""The value of a `partial_optimize` by a plain cvxpy solve, which owes nothing to ftdrl's reading of it."""

import math
import warnings
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index
from cvxpy.error import DCPError, SolverError
from cvxpy.transforms.partial_optimize import PartialProblem

from ftdrl.geometry import Geometry
from ftdrl.numerics.arrays import Array

_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def recourses_in(*expressions: Any) -> list[PartialProblem]:
    """Each outermost `partial_optimize`, once."""
    found = []
    seen = set()
    pending = list(expressions)
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, PartialProblem):
            found.append(node)
        else:
            pending += getattr(node, "args", ())
    return found


def without_other_entries(expression: cp.Expression) -> cp.Expression:
    """The same, with any entry of a stack of scalars picked out, so that the other rounds need no solve."""
    if type(expression) is index and expression.size == 1:
        stack = expression.args[0]
        if type(stack) is Hstack and stack.shape == (len(stack.args),):
            return cp.sum(stack.args[expression.key[0].start])
    if isinstance(expression, PartialProblem) or not recourses_in(expression):
        return expression
    return expression.copy(list(map(without_other_entries, expression.args)))


def solved_value(node: PartialProblem, geometry: Geometry, point: Array, tight: bool) -> float:
    """Infinite if cvxpy calls it infeasible, and NaN if cvxpy fails.

    Every variable is replaced by a new one, so the user's keep their values. Those of the decision are then fixed.
    `dont_opt_vars` is not used, since cvxpy leaves it out of date in a nested `partial_optimize`.
    """
    twins = {id(variable): cp.Variable(variable.shape, **variable.attributes) for variable in node.variables()}
    decision = zip(geometry.variables.listed, geometry.variables.unpack(point))
    constraints = [twins[id(variable)] == value for variable, value in decision if id(variable) in twins]
    goal = type(node.args[0].objective)
    try:
        objective = _inlined(node, twins, constraints)
        problem = cp.Problem(goal(objective), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL, ignore_dpp=True, **(_TIGHT if tight else {}))
    except (SolverError, DCPError, ValueError, NotImplementedError):
        return math.nan
    return float(problem.value) if problem.status in (cp.OPTIMAL, cp.INFEASIBLE) else math.nan


def _inlined(node: PartialProblem, twins: dict[int, Any], constraints: list[Any]) -> cp.Expression:
    """Its objective in the twin variables. Its constraints, and those of any within it, are added to the list."""
    problem = node.args[0]
    for inner in recourses_in(problem.objective, *problem.constraints):
        if id(inner) not in twins:
            twins[id(inner)] = _inlined(inner, twins, constraints)
    constraints += [rule.tree_copy(twins) for rule in problem.constraints]
    return problem.objective.args[0].tree_copy(twins)
