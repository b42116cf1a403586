"""A copy of a cvxpy expression that later changes to Parameters, arrays and lists cannot reach."""

from collections.abc import Callable
from typing import Any, TypeAlias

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

ValueOf: TypeAlias = Callable[[cp.Parameter], Any] | None


class Frozen:
    """Marks an atom that nothing can change, so that it needs no copy."""


def snapshot(
    expression: cp.Expression, replaced: dict[int, cp.Expression] | None = None, value_of: ValueOf = parameter_value
) -> cp.Expression:
    """Return the same expression in the same variables, but for any nodes that are `replaced`.

    Each Parameter becomes the constant that `value_of` gives for it, or stays if that is None. This is a loop, so that
    sums nest freely.
    """
    twins = dict(replaced or {})

    def copied(item: Any) -> Any:
        if id(item) in twins:
            return twins[id(item)]
        if isinstance(item, cp.Constant):
            # A template's own copy is shared by its bindings.
            return _constant(item.value) if value_of in (None, parameter_value) else item
        if isinstance(item, cp.Parameter):
            return item if value_of is None else _constant(value_of(item))
        if isinstance(item, PartialProblem):
            return _copied_problem(item, replaced, value_of)
        if type(item) in (list, tuple):
            return type(item)(map(copied, item))
        return item.copy() if isinstance(item, np.ndarray) or sp.issparse(item) else item

    def copied_atom(atom: Any) -> cp.Expression:
        if isinstance(atom, Power) and atom.p_used is None and value_of is not None:
            # Its constructor derives more from a known exponent.
            return type(atom)(copied(atom.args[0]), float(snapshot(atom.p, value_of=value_of).value))
        # Not `atom.copy`, which shares the index lists and forgets which weights of a geo_mean are zero.
        twin = object.__new__(type(atom))
        vars(twin).update({name: copied(value) for name, value in vars(atom).items() if "cache" not in name})
        twin.id = get_id()
        return twin

    def is_waiting(item: Any) -> bool:
        return isinstance(item, Atom) and id(item) not in twins and not isinstance(item, Frozen)

    pending = [expression] if is_waiting(expression) else []
    while pending:
        # An atom's arguments, and any other expression that it holds, such as huber's M.
        waiting = list(filter(is_waiting, [*pending[-1].args, *vars(pending[-1]).values()]))
        pending += waiting
        if not waiting:
            atom = pending.pop()
            twins[id(atom)] = copied_atom(atom)
    return copied(expression)


def _constant(value: Any) -> cp.Expression:
    if not sp.issparse(value) or value.ndim == 2:
        return cp.Constant(value.copy())
    # cvxpy has no sparse vectors. It stores by columns, so a column costs only its entries.
    column = sp.csc_array((value.data, (value.coords[0], np.zeros(value.nnz, dtype=int))), shape=(value.shape[0], 1))
    return cp.reshape(cp.Constant(column), value.shape, order="F")


def _copied_problem(node: PartialProblem, replaced: dict[int, cp.Expression] | None, value_of: ValueOf) -> Any:
    """The outermost problem replaces each variable whose bounds could change, for all the problems inside it."""
    if replaced is None:
        free = free_variables(node)
        bounded = [each for each in node.variables() if each.bounds is not None and id(each) not in free]
        replaced = {id(each): _with_fixed_bounds(each, value_of) for each in bounded}
    inner = node.args[0]
    objective = type(inner.objective)(snapshot(inner.objective.args[0], replaced, value_of))
    rules = [rule.copy([snapshot(arg, replaced, value_of) for arg in rule.args]) for rule in inner.constraints]
    return PartialProblem(cp.Problem(objective, rules), *node.get_data())


def _with_fixed_bounds(variable: cp.Variable, value_of: ValueOf) -> cp.Variable:
    def fixed(bound: Any) -> Any:
        if isinstance(bound, cp.Expression):
            bound = snapshot(bound, value_of=value_of)
            if bound.parameters():
                return bound
            bound = bound.value
        return np.array(to_dense(bound), dtype=float)

    return cp.Variable(variable.shape, **(variable.attributes | {"bounds": list(map(fixed, variable.bounds))}))
