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


def snapshot(expression: cp.Expression) -> cp.Expression:
    """The same expression in the same variable. A loop, so that sums nest freely."""
    twins: dict[int, cp.Expression] = {}

    def copied(item: Any) -> Any:
        if isinstance(item, cp.Constant | cp.Parameter):
            return cp.Constant(parameter_value(item).copy())
        if isinstance(item, PartialProblem):
            inner = item.args[0]
            rules = [rule.copy(list(map(snapshot, rule.args))) for rule in inner.constraints]
            return PartialProblem(
                cp.Problem(type(inner.objective)(snapshot(inner.objective.args[0])), rules), *item.get_data()
            )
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
