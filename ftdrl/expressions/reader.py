"""Reads a cvxpy expression into a tree that shares nothing with it, and refuses what it cannot vouch for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import MulExpression

from ftdrl.atoms.base import Shape
from ftdrl.atoms.rules import REFUSED, RULES, NotConvex, Rule, positions
from ftdrl.atoms.tree import Call, Tree
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.convexity import OutsideDomain, concave_call, require_composable
from ftdrl.expressions.formula import Formula, require_finite
from ftdrl.expressions.memo import Memo, key_of
from ftdrl.expressions.naming import describe
from ftdrl.expressions.ranges import Ranges, Span, span_of_box
from ftdrl.expressions.variables import Variables
from ftdrl.numerics.arrays import Array, to_dense, to_sparse
from ftdrl.numerics.batches import Box
from ftdrl.numerics.wide import Point, WideVector
from ftdrl.support.limits import MAX_EXPRESSION_DEPTH

_LEAVES = (cp.Constant, cp.Parameter)
_KEEP_SPARSE = {"MulExpression", "NegExpression", "transpose", "psd_wrap", "nsd_wrap"}


def too_deep() -> InvalidLoss:
    return InvalidLoss(
        f"it nests more than {MAX_EXPRESSION_DEPTH} atoms deep; "
        "collapse the recursion into NumPy coefficients, or sum a list of terms"
    )


class Reader:
    """Errors are clauses that say what is wrong with "it".

    `span` says where x can be, for the signs in the DCP rules.
    `shortcut` may claim an atom that is under no other nonlinear one.
    """

    allows_recourse = uses_own_losses = False
    shortcut: "Callable[[cp.Expression, Reader], Tree | None] | None" = None
    _depth = _nonlinear_depth = 0

    def __init__(self, variables: Variables, span: Span | None = None, memo: Memo | None = None) -> None:
        self.variables = variables
        self.dim = variables.dim
        self._span = span
        # Which variable of the expression stands for each of the decision's.
        self.adopted: dict[int, cp.Variable] = {}
        self.memo = memo or Memo()
        self.parameters: list[cp.Parameter] = []
        # The subexpression that each call came from, for messages.
        self.sources: dict[Call, cp.Expression] = {}
        self._trees: dict[int, Tree] = {}

    @cached_property
    def ranges(self) -> Ranges:
        return Ranges(self._span or span_of_box(Box(np.full(self.dim, -np.inf), np.full(self.dim, np.inf))))

    def formula(self, expression: cp.Expression) -> Formula:
        """An expression whose every entry must be convex."""
        with np.errstate(all="ignore"):
            return self.convex(self.read(expression))

    def convex(self, tree: Tree) -> Formula:
        self.require_convex(tree)
        require_finite(tree, self.dim)
        return Formula(tree, self.dim)

    def require_convex(self, tree: Tree) -> None:
        if (call := concave_call(tree)) is not None:
            raise InvalidLoss(
                f"{describe(self.sources[call])} enters as a concave term, not a convex one; "
                "a gain becomes a loss with a minus sign"
            )

    def read(self, node: cp.Expression) -> Tree:
        kind = type(node)
        if kind is cp.Constant:
            return Tree.constant(self._leaf_value(node))
        rule = RULES.get(kind)
        if rule is None and isinstance(node, cp.Variable):
            return self.variables.tree(self.variables.number_of(node, self.adopted))
        if 0 in node.shape:
            return Tree(0, None, 0.0)
        if (rule is None or not rule.is_linear) and (value := self.constant(node)) is not None:
            return Tree.constant(value)
        if self._depth > MAX_EXPRESSION_DEPTH:
            raise too_deep()
        return self._by_rule(node, rule)

    def start_of(self, node: cp.Expression) -> int | None:
        """Return where a variable's entries begin in x. It is None for any other node, or a symmetric variable."""
        if type(node) is not cp.Variable:
            return None
        number = self.variables.number_of(node, self.adopted)
        return None if self.variables.declarations[number].is_symmetric else self.variables.starts[number]

    def _by_rule(self, node: cp.Expression, rule: Rule | None) -> Tree:
        self._depth += 1
        try:
            return rule.read(node, self) if rule is not None and rule.is_linear else self._recalled(node, rule)
        except NotConvex:
            assert rule is not None
            raise InvalidLoss(f"{describe(node)} is not convex by the DCP rules; {rule.remedy}") from None
        finally:
            self._depth -= 1

    def broadcast(self, node: cp.Expression, shape: Shape) -> Tree:
        tree = self.read(node)
        return tree if node.shape == shape else tree.take(np.broadcast_to(positions(node.shape), shape))

    def is_nonnegative(self, tree: Tree) -> bool:
        return bool((self.ranges.of(tree).low >= 0).all())

    def _recalled(self, node: cp.Expression, rule: Rule | None) -> Tree:
        """An outermost atom is looked up before it is read, unless it is of one number, as a new sample's loss is."""
        if self._nonlinear_depth or self.shortcut or _is_of_one_row(node):
            return self._nonlinear(node, rule)
        key = key_of(node, lambda variable: self.variables.number_of(variable, self.adopted))
        if key is None:
            return self._nonlinear(node, rule)
        if (tree := self.memo.recall(key)) is None:
            self.memo.keep(key, tree := self._nonlinear(node, rule))
        for _, call in tree.branches:
            self.sources.setdefault(call, node)
        return tree

    def _nonlinear(self, node: cp.Expression, rule: Rule | None) -> Tree:
        self._nonlinear_depth += 1
        try:
            tree = self.shortcut(node, self) if self.shortcut and self._nonlinear_depth == 1 else None
            if tree is None:
                # A subexpression that is used twice is read once, or nesting such uses would take exponential time.
                tree = self._trees.get(id(node)) or (rule or _refuse(node)).read(node, self)
                if tree.branches and tree.branches[0].call not in self.sources:
                    self._trees[id(node)] = tree  # `sources` keeps the node alive, and so its id unique.
        finally:
            self._nonlinear_depth -= 1
        try:
            self._admit(tree, node)
        except OutsideDomain:
            raise InvalidLoss(
                f"the argument of {describe(node)} is convex and may be negative, which is outside its domain; "
                "write cp.pos or cp.abs around the argument"
            ) from None
        return tree

    def _admit(self, tree: Tree, node: cp.Expression) -> None:
        """Hold each new call against the DCP rules."""
        for _, call in tree.branches:
            if call not in self.sources:
                self.sources[call] = node
                if not call.is_of_affine:
                    for arg in call.args:
                        self._admit(arg, node)
                    require_composable(call, self.ranges)

    def constant(self, node: cp.Expression) -> Any:
        """cvxpy's value of a subexpression without x, or None. It may be sparse, and may alias the user's array."""
        # cvxpy's classes are abstract, which makes isinstance slow, so exact types are tried first.
        if type(node) is cp.Constant:
            return self._leaf_value(node)
        pending = [node]
        while pending:
            kind = type(inner := pending.pop())
            if kind is cp.Constant:
                continue
            if kind is cp.Variable or (kind not in RULES and not _is_atom_or_number(inner)):
                return None
            if 0 not in inner.shape and not _is_zeroth_power(inner):
                pending += inner.args
        return self._evaluated(node, self._depth, None)

    def value_at(self, node: cp.Expression, point: Point) -> Array:
        """cvxpy's value of any expression, convex or not, without setting a variable."""
        if not isinstance(point, WideVector):
            point = self.variables.checked(point)
        return np.array(to_dense(self._evaluated(node, 0, point)), dtype=float)

    def _evaluated(self, node: cp.Expression, depth: int, point: Point) -> Any:
        """`point` is None for a node without x."""
        if isinstance(node, cp.Variable):
            return self.variables.part_of(point, self.variables.number_of(node, self.adopted))
        if isinstance(node, _LEAVES):
            return self._leaf_value(node)
        if depth > MAX_EXPRESSION_DEPTH and point is None:
            raise too_deep()
        if 0 in node.shape or _is_zeroth_power(node):
            return np.ones(node.shape)
        if not hasattr(node, "numeric"):
            tree = self._nonlinear(node, RULES.get(type(node)))
            return Formula(tree, self.dim).values(np.asarray(point)).reshape(node.shape)
        if isinstance(point, WideVector) and _is_product_with_variable(node):
            return self._sparse_product(node, point)
        args = [self._evaluated(arg, depth + 1, point) for arg in node.args]
        if _is_sparse_vector(node, args):
            column = args[0]
            return sp.csr_array((column.data, column.indices, column.indptr), shape=node.shape)
        if type(node).__name__ in _KEEP_SPARSE and any(sp.issparse(arg) and arg.ndim == 2 for arg in args):
            return node.numeric(args)
        try:
            value = np.asarray(to_dense(node.numeric([np.array(to_dense(arg)) for arg in args])), dtype=float)
            return value.reshape(node.shape)  # cvxpy does not always keep the shape that it declares.
        except (ValueError, TypeError) as error:
            raise InvalidLoss(f"cvxpy cannot evaluate {describe(node)}: {error}") from None

    def _sparse_product(self, node: cp.Expression, point: WideVector) -> Array:
        """Look up only the entries of x that the other factor has a use for."""
        tree = self.read(node)
        matrix = to_sparse(tree.matrix)
        rows = np.repeat(np.arange(tree.size), np.diff(matrix.indptr))
        return np.bincount(rows, matrix.data * point.take(matrix.indices), tree.size).reshape(node.shape)

    def _leaf_value(self, leaf: cp.Expression) -> Any:
        if type(leaf) is cp.Constant:
            value = leaf.value
        else:
            self.parameters.append(leaf)
            value = parameter_value(leaf)
        if value.dtype.kind == "c":
            raise InvalidLoss("it holds complex data; only real losses are supported")
        return value


def parameter_value(parameter: cp.Parameter) -> Any:
    value = parameter.value
    if value is None:
        raise InvalidLoss(f"the Parameter {parameter.name()} has no value; assign one first")
    return value if sp.issparse(value) else np.asarray(value)


def _is_product_with_variable(node: cp.Expression) -> bool:
    if type(node) is not MulExpression:
        return False
    first, second = node.args
    return any(type(one) is cp.Variable and not other.variables() for one, other in (node.args, (second, first)))


def _is_sparse_vector(node: cp.Expression, args: list[Any]) -> bool:
    """cvxpy has none, so a template writes one as a column that is reshaped."""
    is_column = sp.issparse(args[0]) and args[0].format == "csc" and args[0].shape[1] == 1
    return type(node) is cp.reshape and node.ndim == 1 and is_column


def _is_of_one_row(node: cp.Expression) -> bool:
    return getattr(node.args[0], "shape", ()) in ((), (1,))


def _is_atom_or_number(node: Any) -> bool:
    return isinstance(node, cp.Expression) and not isinstance(node, cp.Variable)


def _is_zeroth_power(node: cp.Expression) -> bool:
    return getattr(node, "p_used", None) == 0 and node.p.value == 0


def _refuse(node: cp.Expression) -> Rule:
    name = type(node).__name__
    from_cvxpy = type(node).__module__.startswith("cvxpy.") and name in REFUSED
    raise InvalidLoss(
        f"{name} {REFUSED[name] if from_cvxpy else 'is not an atom that ftdrl knows'}, so it cannot be certified"
    )
