"""A cvxpy expression as plain data: free of variable ids and Parameters, so safe to keep and to store."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from ftdrl.arrays import Array, Diagonal, canonical, to_dense, to_sparse
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.coefficients import factor_quadratic, require_finite
from ftdrl.limits import MAX_EXPRESSION_DEPTH
from ftdrl.storage.codec import storable

VARIABLE, CONSTANT = "variable", "constant"
# cvxpy's conic form of these is a quadrature, or hides variables, so its dual says nothing of the value.
_UNCERTIFIABLE = {"quantum_rel_entr", "von_neumann_entr", "perspective", "SuppFuncAtom"}
_KEEP_SPARSE = {"MulExpression", "NegExpression", "transpose", "psd_wrap", "nsd_wrap"}


@storable
@dataclass(frozen=True)
class Node:
    """One atom: the name of its cvxpy class, its arguments and its other constructor data."""

    atom: str
    args: tuple["Node", ...] = ()
    data: tuple[Any, ...] = ()


class Scope:
    """Decides which variable is the decision. With none given, it adopts the first one that fits."""

    __slots__ = ("dim", "parameters", "variable")

    def __init__(self, variable: cp.Variable | None, dim: int) -> None:
        self.variable, self.dim = variable, dim
        self.parameters: list[cp.Parameter] = []

    def check(self, variable: cp.Variable) -> None:
        if self.variable is None and variable.shape == (self.dim,):
            self.variable = variable
        if variable is not self.variable:
            raise InvalidLoss(
                f"it uses the variable {variable.name()} of shape {variable.shape}, which is not the decision; "
                f"write it in the geometry's variable alone, of shape ({self.dim},)"
            )

    def leaf_value(self, leaf: cp.Expression) -> Any:
        """The value of a Constant or Parameter. It may alias the caller's array."""
        value = leaf.value
        if type(leaf) is not cp.Constant:
            self.parameters.append(leaf)
            if value is None:
                raise InvalidLoss(f"the Parameter {leaf.name()} has no value; assign one first")
            value = value if sp.issparse(value) else np.asarray(value)
        if value.dtype.kind == "c":
            raise InvalidLoss("it holds complex data; only real losses are supported")
        return value


def too_deep() -> InvalidLoss:
    return InvalidLoss(
        f"it nests more than {MAX_EXPRESSION_DEPTH} atoms deep; "
        "collapse the recursion into NumPy coefficients, or sum a list of terms"
    )


def freeze(expression: cp.Expression, scope: Scope, depth: int = 0) -> Node:
    """Copy an expression, with the present values of its Parameters, and fold its constant parts."""
    if depth > MAX_EXPRESSION_DEPTH:
        raise too_deep()
    if isinstance(expression, cp.Variable):
        scope.check(expression)
        return Node(VARIABLE)
    if isinstance(expression, cp.Constant | cp.Parameter):
        return constant(scope.leaf_value(expression))
    name = type(expression).__name__
    if name in _UNCERTIFIABLE or type(expression) not in (_atoms().get(name),):
        raise InvalidLoss(f"{name} has no exact conic form in x alone, so it cannot be certified")
    args = tuple(freeze(arg, scope, depth + 1) for arg in expression.args)
    if all(arg.atom == CONSTANT for arg in args):
        values = [arg.data[0] for arg in args]
        if name in _KEEP_SPARSE and any(map(sp.issparse, values)):
            return constant(expression.numeric(values))
        with np.errstate(all="ignore"):
            return constant(apply_atom(expression, [np.array(to_dense(value)) for value in values]))
    return _exact_node(expression, args, scope)


def apply_atom(atom: cp.Expression, values: list[Any]) -> Array:
    """The atom's value in its declared shape, which cvxpy's `numeric` does not always keep."""
    return np.asarray(to_dense(atom.numeric(values))).reshape(atom.shape)


def constant(value: Any) -> Node:
    require_finite(value)
    return Node(CONSTANT, data=(canonical(value) if sp.issparse(value) else np.array(value, dtype=float),))


def _exact_node(atom: cp.Expression, args: tuple[Node, ...], scope: Scope) -> Node:
    """The node whose conic form is the very function that cvxpy evaluates for `atom`."""
    name = type(atom).__name__
    if isinstance(atom, Power):
        # cvxpy evaluates the exponent as given but rounds it in the conic form.
        exponent = float(scope.leaf_value(atom.p))
        if exponent == 0:
            return constant(np.ones(atom.shape))
        return Node("PowerApprox" if exponent in (2, 4, 8, 0.5, -1) else "Power", args, (exponent,))
    if isinstance(atom, Pnorm):
        if atom.p == 1:
            return Node("norm1", args)
        return Node("PnormApprox" if atom.p == 2 else "Pnorm", args, (float(atom.p), atom.axis, atom.keepdims))
    if isinstance(atom, GeoMean):
        weights: Array = np.zeros(atom._keep.size)
        weights[atom._keep] = [float(weight) for weight in atom.w]
        return Node("GeoMean", args, (weights, atom.max_denom, atom.axis, atom.keepdims))
    if isinstance(atom, QuadForm) and args[1].atom == CONSTANT:
        factor, sign, _ = factor_quadratic(args[1].data[0])
        factor = to_sparse(factor) if type(factor) is Diagonal else factor
        squares = Node("quad_over_lin", (Node("MulExpression", (constant(factor), args[0])), constant(1.0)))
        return squares if sign > 0 else Node("NegExpression", (squares,))
    if name in ("norm1", "norm_inf"):
        return Node(name, args, (atom.axis, atom.keepdims))
    if name == "sum_largest":
        entries = atom.args[0].size // atom.size
        return Node(name, args, (min(atom.k, entries), atom.axis, atom.keepdims))
    if name == "huber":
        return Node(name, args, (float(scope.leaf_value(atom.M)),))
    data = tuple(item.copy() if isinstance(item, np.ndarray) else item for item in atom.get_data() or ())
    return Node(name, args, data)


def build(node: Node, x: cp.Expression) -> cp.Expression:
    """The cvxpy expression of a frozen tree, in `x`."""
    if node.atom == VARIABLE:
        return x
    if node.atom == CONSTANT:
        return cp.Constant(node.data[0])
    args = [build(arg, x) for arg in node.args]
    atom = _atoms()[node.atom]
    if node.atom == "AddExpression":
        return atom(args)
    if node.atom == "Concatenate":
        return cp.concatenate(args, axis=node.data[0])
    return atom(*args, *node.data)


@cache
def _atoms() -> dict[str, type]:
    """cvxpy's own atoms by name: the only classes that a stored tree can instantiate."""
    found, pending = {}, [Atom]
    while pending:
        atom = pending.pop()
        pending += atom.__subclasses__()
        if atom.__module__.startswith("cvxpy.atoms."):
            found[atom.__name__] = atom
    return found


def snapshot(expression: cp.Expression) -> cp.Expression:
    """The same expression, in the same variable, with each Parameter replaced by its present value."""
    if isinstance(expression, cp.Parameter):
        value = Scope(None, 0).leaf_value(expression)
        return cp.Constant(value.copy())
    if not expression.parameters():
        return expression
    args = [snapshot(arg) for arg in expression.args]
    if isinstance(expression, Power):
        return type(expression)(args[0], float(expression.p.value))
    if isinstance(expression, cp.huber):
        return cp.huber(args[0], float(expression.M.value))
    return expression.copy(args)
