"""Reads a cvxpy loss into terms. Weights are pushed down the tree, so spelling does not matter."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from ftdrl.atoms.linear import constant_factor, entries_of, reciprocal
from ftdrl.atoms.rules import RULES, positions
from ftdrl.atoms.tree import Branch, Tree
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.naming import describe
from ftdrl.expressions.reader import Reader, too_deep
from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import Symbolic
from ftdrl.losses.constants import call_facts, derive_constants
from ftdrl.losses.loss import Loss
from ftdrl.losses.own_psi import without_psi
from ftdrl.losses.patterns import add_call
from ftdrl.losses.scalar import USERS_OWN, ScalarLoss, users_own_call
from ftdrl.losses.terms import Terms, Weight, WeightedCalls, weighted_calls
from ftdrl.numerics.arrays import EPS, filled

Weighted = list[tuple[cp.Expression, Weight]]


def read_loss(expression: Any, geometry: Geometry, reader: Reader | None = None) -> Loss:
    """Capture a loss as it stands now. Raises InvalidLoss with a clause that says what is wrong with "it"."""
    if isinstance(expression, Loss):
        return expression
    terms = Terms(geometry)
    reader = reader or geometry.reader()
    try:
        calls = _collect(_scalar_expression(expression), reader, terms)
        loss, others = _gathered(calls, terms)
        derive_constants(loss, geometry, _attach_formula(loss, others, reader, geometry) if others else None)
    except RecursionError:
        raise too_deep() from None
    return loss


def loss_of_tree(tree: Tree, geometry: Geometry, name: str, *, with_constants: bool) -> Loss:
    """The sum of a tree's entries, which are known to be convex. `name` stands for any part of it in messages."""
    terms = Terms(geometry)
    terms.add_linear(tree, 1.0)
    loss, others = _gathered(weighted_calls(tree, 1.0), terms)
    of_formula = _attach_formula(loss, others, geometry.reader(), geometry, name) if others else None
    if with_constants:
        derive_constants(loss, geometry, of_formula)
    return loss


def _gathered(calls: WeightedCalls, terms: Terms) -> tuple[Loss, WeightedCalls]:
    """The loss with all that becomes rows or psi, and the other calls."""
    psi = terms.geometry.potential
    if type(psi) is Symbolic:
        calls = without_psi(calls, psi.formula.root, terms)
    others = [(call, weight) for call, weight in calls if not add_call(call, weight, terms)]
    return terms.finish(), others


def _scalar_expression(loss: Any) -> cp.Expression:
    if type(loss) not in RULES and not isinstance(loss, cp.Expression):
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


def _collect(expression: cp.Expression, reader: Reader, terms: Terms) -> WeightedCalls:
    """Hand the linear part to `terms`, and return the calls. A loop, so that sums and multiples nest freely."""
    pending: Weighted = [(expression, 1.0)]
    calls: WeightedCalls = []
    while pending:
        node, weight = pending.pop()
        spread = _SPREADERS.get(type(node))
        if spread is not None and 0 not in node.shape and (parts := spread(node, weight, reader)) is not None:
            pending += parts
            continue
        tree = with_users_own(node, weight, reader) if USERS_OWN and reader.uses_own_losses else reader.read(node)
        if tree.matrix is not None or tree.has_offset:
            terms.add_linear(tree, weight)
        if tree.branches:
            calls += weighted_calls(tree, weight)
    return calls


def with_users_own(node: cp.Expression, weight: Weight, reader: Reader) -> Tree:
    """With any `ScalarLoss` that matches, unless its weights keep it from becoming rows."""
    reader.shortcut = users_own_call
    tree = reader.read(node)
    reader.shortcut = None
    own = [
        (call.atom, np.min(each)) for call, each in weighted_calls(tree, weight) if isinstance(call.atom, ScalarLoss)
    ]
    return tree if all(least > 0 or (least == 0 and not kind.restricted) for kind, least in own) else reader.read(node)


def _onto(arg: cp.Expression, node: cp.Expression, weight: Weight) -> tuple[cp.Expression, Weight]:
    """The weights of an argument that was broadcast to the node's shape."""
    if arg.shape == node.shape or arg.size == node.size:
        return arg, weight
    sources = np.broadcast_to(positions(arg.shape), node.shape).ravel()
    return arg, np.bincount(sources, np.broadcast_to(weight, sources.shape), arg.size)


def _through_sum(node: cp.Expression, weight: Weight, reader: Reader) -> Weighted | None:
    return [_onto(arg, node, weight) for arg in reversed(node.args)]


def _through_negation(node: cp.Expression, weight: Weight, reader: Reader) -> Weighted | None:
    return [(node.args[0], -weight)]


def _through_product(node: cp.Expression, weight: Weight, reader: Reader) -> Weighted | None:
    found = constant_factor(node, reader)
    return None if found is None else [_onto(node.args[found[1]], node, weight * entries_of(found[0], node.shape))]


def _through_quotient(node: cp.Expression, weight: Weight, reader: Reader) -> Weighted | None:
    divisor = reader.constant(node.args[1])
    return (
        None if divisor is None else [_onto(node.args[0], node, weight * reciprocal(entries_of(divisor, node.shape)))]
    )


def _through_total(node: cp.Expression, weight: Weight, reader: Reader) -> Weighted | None:
    return [(node.args[0], float(np.sum(weight)))] if isinstance(weight, float) or node.size == 1 else None


_SPREADERS: dict[type, Callable[[cp.Expression, Weight, Reader], Weighted | None]] = {
    AddExpression: _through_sum,
    NegExpression: _through_negation,
    multiply: _through_product,
    DivExpression: _through_quotient,
    Sum: _through_total,
}


@np.errstate(all="ignore")
def _attach_formula(loss: Loss, calls: WeightedCalls, reader: Reader, geometry: Geometry, name: str = "") -> float:
    """Returns the formula's Lipschitz constant."""
    branches = []
    lipschitz = 0.0
    for call, weight in calls:
        branch = Branch(filled(weight, call.count)[None, :], call)
        lightest, heaviest = (weight, weight) if isinstance(weight, float) else (weight.min(), weight.max())
        is_plain = 0 <= lightest <= heaviest < math.inf and heaviest
        # `convex` refuses a bad weight. A call with no weight matters only if there is a domain in it.
        if not (is_plain or reader.convex(Tree(1, None, 0.0, (branch,))).is_restricted):
            continue
        facts = reader.memo.facts(call, lambda call: call_facts(call, reader.ranges, geometry))
        lipschitz += float(branch.weights[0].dot(facts.rates))
        branches.append(branch)
        if not facts.is_nonnegative:
            loss.least = -math.inf
    if branches:
        loss.formula = Formula(Tree(1, None, 0.0, tuple(branches)), geometry.dim)
        unsmoothable = [call for call in loss.formula.calls if not call.atom.is_smoothable]
        loss.newton_obstacle = (name or describe(reader.sources[unsmoothable[0]])) if unsmoothable else None
    return lipschitz * (1 + 16 * EPS * len(branches))
