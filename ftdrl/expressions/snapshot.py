"""A copy of a cvxpy expression that later changes to Parameters, arrays and lists cannot reach."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.transforms.partial_optimize import PartialProblem

from ftdrl.expressions.reader import parameter_value
from ftdrl.expressions.scopes import free_variables
from ftdrl.numerics.arrays import to_dense


def snapshot(expression: cp.Expression, replaced: dict[int, cp.Expression] | None = None) -> cp.Expression:
    """The same expression in the same variables, but for any `replaced`. A loop, so that sums nest freely."""
    twins = dict(replaced or {})

    def copied(item: Any) -> Any:
        if isinstance(item, cp.Constant | cp.Parameter):
            return cp.Constant(parameter_value(item).copy())
        if isinstance(item, PartialProblem):
            return _copied_problem(item, replaced)
        if type(item) in (list, tuple):
            return type(item)(map(copied, item))
        return item.copy() if isinstance(item, np.ndarray) or sp.issparse(item) else twins.get(id(item), item)

    def copied_atom(atom: Any) -> cp.Expression:
        if isinstance(atom, Power) and atom.p_used is None:  # Its constructor derives more from a known exponent.
            return type(atom)(copied(atom.args[0]), float(parameter_value(atom.p)))
        # Not `atom.copy`, which shares the index lists and forgets which weights of a geo_mean are zero.
        twin = object.__new__(type(atom))
        vars(twin).update({name: copied(value) for name, value in vars(atom).items() if "cache" not in name})
        twin.id = get_id()
        return twin

    pending = [expression] if isinstance(expression, Atom) else []
    while pending:
        # An atom's arguments, and any other expression that it holds, such as huber's M.
        held = [*pending[-1].args, *vars(pending[-1]).values()]
        waiting = [item for item in held if isinstance(item, Atom) and id(item) not in twins]
        pending += waiting
        if not waiting:
            atom = pending.pop()
            twins[id(atom)] = copied_atom(atom)
    return copied(expression)


def _copied_problem(node: PartialProblem, replaced: dict[int, cp.Expression] | None) -> PartialProblem:
    """The outermost problem replaces each variable whose bounds could change, for all the problems inside it."""
    if replaced is None:
        free = free_variables(node)
        bounded = [each for each in node.variables() if each.bounds is not None and id(each) not in free]
        replaced = {id(each): _with_fixed_bounds(each) for each in bounded}
    inner = node.args[0]
    objective = type(inner.objective)(snapshot(inner.objective.args[0], replaced))
    rules = [rule.copy([snapshot(arg, replaced) for arg in rule.args]) for rule in inner.constraints]
    return PartialProblem(cp.Problem(objective, rules), *node.get_data())


def _with_fixed_bounds(variable: cp.Variable) -> cp.Variable:
    bounds = [snapshot(bound).value if isinstance(bound, cp.Expression) else bound for bound in variable.bounds]
    fixed = [np.array(to_dense(bound), dtype=float) for bound in bounds]
    return cp.Variable(variable.shape, **(variable.attributes | {"bounds": fixed}))
