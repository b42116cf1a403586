"""Which variables a partial_optimize minimises over, and which it shares with the expression around it.

Its own lists cannot be taken at their word. cvxpy gives it new variables, and copying it, as an outer partial_optimize
does, replaces its variables again but leaves the lists as they were. So we go by where each variable occurs.
"""

from collections.abc import Iterable
from typing import TypeAlias

import cvxpy as cp
from cvxpy.transforms.partial_optimize import PartialProblem

from ftdrl.exceptions import InvalidLoss

# By identity, since cvxpy's == makes a constraint.
VariableSet: TypeAlias = dict[int, cp.Variable]


def shared_and_own(node: PartialProblem, known: Iterable[cp.Variable]) -> tuple[list[cp.Variable], list[cp.Variable]]:
    """`known` are the variables of the expression around it. One that only an inner problem uses is left to that."""
    outside = free_variables(node).keys() | set(map(id, known))
    direct = _contents(node)[0]
    if len(direct.keys() - outside) > len(node.opt_vars):
        raise InvalidLoss("its partial_optimize was copied with other variables; build it anew from them")
    shared = []
    own = []
    for variable in node.variables():
        if id(variable) in outside:
            shared.append(variable)
        elif not _problems_around(variable, node):
            own.append(variable)
    return shared, own


def free_variables(node: PartialProblem) -> VariableSet:
    """Those that neither it nor any problem inside it minimises over."""
    found, inner = _contents(node)
    for each in inner:
        found |= free_variables(each)
    return {id(variable): variable for variable in node.dont_opt_vars if id(variable) in found}


def _problems_around(variable: cp.Variable, node: PartialProblem) -> set[tuple[int, int]]:
    """Return the problems inside the node that, with their copies, hold every use of the variable.

    Copies of one problem have its variables in common, but each minimises over them on its own. A problem is known by
    its two lists, which its copies keep.
    """
    direct, inner = _contents(node)
    if id(variable) in direct:
        return set()
    users = [each for each in inner if any(other is variable for other in each.variables())]
    around = [{(id(each.opt_vars), id(each.dont_opt_vars))} | _problems_around(variable, each) for each in users]
    return set.intersection(*around)


def _contents(node: PartialProblem) -> tuple[VariableSet, list[PartialProblem]]:
    """The variables that occur outside any inner problem, and the inner problems."""
    problem = node.args[0]
    direct: VariableSet = {}
    inner = []
    visited = set()
    pending = [problem.objective, *problem.constraints]
    while pending:
        item = pending.pop()
        if id(item) in visited:
            continue
        visited.add(id(item))
        if isinstance(item, cp.Variable):
            direct[id(item)] = item
        elif isinstance(item, PartialProblem):
            inner.append(item)
        else:
            pending += item.args
    return direct, inner
