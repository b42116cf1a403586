"""Reads a cvxpy expression into a tree that shares nothing with it, and refuses what it cannot vouch for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.base import Shape
from ftdrl.atoms.rules import REFUSED, RULES, NotConvex, Rule, positions
from ftdrl.atoms.tree import Call, Tree
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.convexity import OutsideDomain, concave_call, require_composable
from ftdrl.expressions.formula import Formula, require_finite
from ftdrl.expressions.memo import Memo, key_of
from ftdrl.expressions.naming import describe
from ftdrl.expressions.one_row import ROW_ATOMS, one_row
from ftdrl.expressions.ranges import Ranges, Span, span_of_box
from ftdrl.expressions.variables import Variables
from ftdrl.numerics.arrays import Array, to_dense
from ftdrl.numerics.batches import Box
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
    _row: tuple[cp.Expression | None, Tree | None] = (None, None)

    def __init__(self, variables: Variables, span: Span | None = None, memo: Memo | None = None) -> None:
        self.variables = variables
        self.dim = variables.dim
        self._span = span
        # Which variable of the expression stands for each of the decision's.
        self.adopted: dict[int, cp.Variable] = {}
        self.variable = variables.whole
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
        if kind in ROW_ATOMS and (row := self._row[1] if node is self._row[0] else one_row(node, self.variable)):
            return row
        if rule is None and isinstance(node, cp.Variable):
            return self.variables.trees[self.variables.number_of(node, self.adopted)]
        if 0 in node.shape:
            return Tree(0, None, 0.0)
        if (
            rule is not None
            and not rule.is_linear
            and self._depth < MAX_EXPRESSION_DEPTH
            and self._starts_with_row(node)
        ):
            return self._by_rule(node, rule)
        if (rule is None or not rule.is_linear) and (value := self.constant(node)) is not None:
            return Tree.constant(value)
        if self._depth > MAX_EXPRESSION_DEPTH:
            raise too_deep()
        return self._by_rule(node, rule)

    def _starts_with_row(self, node: cp.Expression) -> bool:
        """If so, it is no constant, and the row is kept for when its rule asks."""
        first = node.args[0]
        self._row = (first, one_row(first, self.variable)) if type(first) in ROW_ATOMS else (None, None)
        return self._row[1] is not None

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
        if (
            self._nonlinear_depth
            or self.shortcut
            or (node.args[0] is self._row[0] and self._row[1])
            or _is_of_one_row(node)
        ):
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
        return self._evaluated(node, self._depth, [])

    def value_at(self, node: cp.Expression, point: Array) -> Array:
        """cvxpy's value of any expression, convex or not, without setting a variable."""
        return np.array(to_dense(self._evaluated(node, 0, self.variables.unpack(point))), dtype=float)

    def _evaluated(self, node: cp.Expression, depth: int, values: list[Array]) -> Any:
        if isinstance(node, cp.Variable):
            return values[self.variables.number_of(node, self.adopted)]
        if isinstance(node, _LEAVES):
            return self._leaf_value(node)
        if depth > MAX_EXPRESSION_DEPTH and not values:
            raise too_deep()
        if 0 in node.shape or _is_zeroth_power(node):
            return np.ones(node.shape)
        if not hasattr(node, "numeric"):
            tree = self._nonlinear(node, RULES.get(type(node)))
            return Formula(tree, self.dim).values(self.variables.pack(*values)).reshape(node.shape)
        args = [self._evaluated(arg, depth + 1, values) for arg in node.args]
        if type(node).__name__ in _KEEP_SPARSE and any(sp.issparse(arg) and arg.ndim == 2 for arg in args):
            return node.numeric(args)
        try:
            value = np.asarray(to_dense(node.numeric([np.array(to_dense(arg)) for arg in args])), dtype=float)
            return value.reshape(node.shape)  # cvxpy does not always keep the shape that it declares.
        except (ValueError, TypeError) as error:
            raise InvalidLoss(f"cvxpy cannot evaluate {describe(node)}: {error}") from None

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
