"""Reads a cvxpy loss into terms. Weights are pushed down the tree, so spelling does not matter."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from ftdrl.arrays import Array, to_dense
from ftdrl.conic.formula import Formula
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions import affine
from ftdrl.expressions.convexity import require_convex
from ftdrl.expressions.naming import describe
from ftdrl.expressions.tree import Node, Scope, constant, freeze, too_deep
from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import Symbolic
from ftdrl.losses.constants import derive_constants
from ftdrl.losses.loss import Loss
from ftdrl.losses.patterns import recognise, without_user_psi
from ftdrl.losses.terms import Terms, Weight

Weighted = list[tuple[cp.Expression, Weight]]


def read_loss(expression: Any, geometry: Geometry, scope: Scope | None = None) -> Loss:
    """Capture a loss as it stands now. Raises InvalidLoss with a clause that says what is wrong with "it"."""
    if type(expression) is Loss:
        return expression
    terms = Terms(geometry, scope or geometry.scope())
    try:
        unknown = _collect(_scalar_expression(expression), terms)
        loss = terms.finish()
        if unknown:
            _attach_formula(loss, unknown, terms)
        derive_constants(loss, geometry)
    except RecursionError:
        raise too_deep() from None
    return loss


def _scalar_expression(loss: Any) -> cp.Expression:
    if not isinstance(loss, cp.Expression):
        if isinstance(loss, Real) or (isinstance(loss, np.ndarray) and loss.size == 1 and loss.dtype.kind in "biuf"):
            return cp.Constant(np.asarray(loss, dtype=float).item())
        hint = "; pass the expression inside it" if isinstance(loss, cp.Minimize | cp.Problem) else ""
        raise InvalidLoss(f"it is of type {type(loss).__name__}, not a cvxpy expression or a number{hint}")
    if loss.shape and loss.size != 1:
        raise InvalidLoss(
            f"it has shape {loss.shape}, and a loss must be a scalar; add its entries with cp.sum, "
            "after checking that no column was broadcast against a row"
        )
    return loss


def _collect(expression: cp.Expression, terms: Terms) -> Weighted:
    """Hand every known part to `terms` and return the rest. A loop, so sums and multiples nest freely."""
    psi = terms.geometry.potential
    pending: Weighted = [(expression, 1.0)]
    unknown: Weighted = []
    while pending:
        node, weight = pending.pop()
        if type(psi) is Symbolic and (rest := without_user_psi(node, weight, psi, terms)) is not None:
            pending += [(part, float(np.sum(weight))) for part in rest]
            continue
        spread = _SPREADERS.get(type(node))
        if spread is None and recognise(node, weight, terms):
            continue
        parts = (spread or _through_other)(node, weight, terms)
        if parts is None:
            unknown.append((node, weight))
        else:
            pending += parts
    return unknown


def _onto(arg: cp.Expression, node: cp.Expression, weight: Weight) -> tuple[cp.Expression, Weight]:
    """The weights of an argument that was broadcast to the node's shape."""
    if arg.shape == node.shape or arg.size == node.size:
        return arg, weight
    sources = np.broadcast_to(np.arange(arg.size).reshape(arg.shape), node.shape).ravel()
    return arg, np.bincount(sources, np.broadcast_to(weight, sources.shape), arg.size)


def _through_sum(node: cp.Expression, weight: Weight, terms: Terms) -> Weighted | None:
    return [_onto(arg, node, weight) for arg in reversed(node.args)]


def _through_negation(node: cp.Expression, weight: Weight, terms: Terms) -> Weighted | None:
    return [(node.args[0], -weight)]


def _through_product(node: cp.Expression, weight: Weight, terms: Terms) -> Weighted | None:
    split = affine.split_product(node, terms.scope)
    if split is None:
        return None
    return [_onto(node.args[split[1]], node, weight * affine.entrywise(split[0], node.shape))]


def _through_quotient(node: cp.Expression, weight: Weight, terms: Terms) -> Weighted | None:
    divisor = affine.constant_value(node.args[1], terms.scope)
    if divisor is None:
        return None
    return [_onto(node.args[0], node, weight * affine.reciprocal(affine.entrywise(divisor, node.shape)))]


def _through_total(node: cp.Expression, weight: Weight, terms: Terms) -> Weighted | None:
    inner = node.args[0]
    if isinstance(weight, float) or node.size == 1:
        return [(inner, float(np.sum(weight)))]
    kept = np.ones(inner.shape).sum(axis=node.axis, keepdims=True).shape
    return [(inner, np.broadcast_to(weight.reshape(kept), inner.shape).ravel())]


def _through_matrix(node: cp.Expression, weight: Weight, terms: Terms) -> Weighted | None:
    if terms.add_linear(affine.read_affine(node, terms.scope), weight, node.size):
        return []
    split = affine.split_product(node, terms.scope)
    if split is None or node.args[split[1]].ndim != 1 or split[0].ndim not in (1, 2):
        return None
    left: Array = np.atleast_2d(to_dense(split[0] if split[1] == 1 else split[0].T))
    return [(node.args[split[1]], np.broadcast_to(weight, node.size) @ left)]


def _through_other(node: cp.Expression, weight: Weight, terms: Terms) -> Weighted | None:
    if terms.add_linear(affine.read_affine(node, terms.scope), weight, node.size):
        return []
    if type(node).__name__ not in affine.REARRANGING:
        return None
    ends = np.cumsum([arg.size for arg in node.args])
    weights = np.bincount(affine.entry_sources(node), np.broadcast_to(weight, node.size), ends[-1])
    return list(zip(node.args, np.split(weights, ends[:-1])))


_SPREADERS: dict[type, Callable[[cp.Expression, Weight, Terms], Weighted | None]] = {
    AddExpression: _through_sum,
    NegExpression: _through_negation,
    multiply: _through_product,
    DivExpression: _through_quotient,
    Sum: _through_total,
    MulExpression: _through_matrix,
}


def _attach_formula(loss: Loss, unknown: Weighted, terms: Terms) -> None:
    dim, sign = terms.geometry.dim, terms.geometry.sign
    pieces = [(node, _weighted_tree(node, weight, terms.scope), np.any(weight)) for node, weight in unknown]
    # A piece with no weight matters only if it has a domain.
    pieces = [piece for piece in pieces if piece[2] or Formula(piece[1], dim, sign).tape.is_restricted]
    if not pieces:
        return
    trees = tuple(tree for _, tree, _ in pieces)
    formula = Formula(trees[0] if len(trees) == 1 else Node("AddExpression", trees), dim, sign)
    if not formula.expression.is_convex():
        for tree in trees:
            require_convex(Formula(tree, dim, sign).expression)
    _ = formula.block  # Compiled now, so that a failure names this loss.
    loss.formula, loss.unknown = formula, describe(pieces[0][0])
    if not formula.expression.is_nonneg():
        loss.least = -math.inf


def _weighted_tree(node: cp.Expression, weight: Weight, scope: Scope) -> Node:
    tree = freeze(node, scope)
    if not np.all(weight == 1.0):
        factor = constant(np.broadcast_to(weight, math.prod(node.shape)).reshape(node.shape))
        tree = Node("multiply", (factor, tree))
    return Node("Sum", (tree,)) if node.shape else tree
