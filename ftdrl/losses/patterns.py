"""Recognises the atoms that the fast path knows. Each pattern adds its terms and returns True, or adds nothing."""

import math
from collections.abc import Callable
from functools import cache

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from ftdrl.arrays import Diagonal, stored_entries
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.affine import Affine, constant_value, read_affine, read_broadcast
from ftdrl.expressions.coefficients import factor_quadratic
from ftdrl.expressions.tree import freeze
from ftdrl.geometry.potentials import Entropy, HalfSquaredNorm, Symbolic
from ftdrl.losses.scalar import ABSOLUTE, KINDS, LOGISTIC, SQUARE, SQUARED_HINGE
from ftdrl.losses.terms import Terms, Weight, uniform
from ftdrl.storage.codec import fingerprint


def recognise(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    pattern = _PATTERNS.get(type(node))
    if pattern is not None and pattern(node, weight, terms):
        return True
    for kind in _kinds_matching(node.__class__, len(KINDS)):
        if (match := KINDS[kind].match(node)) is not None:
            part = read_affine(match.argument, terms.scope)
            if part is not None and (match.scale != 1 or match.shift):
                part = part.scaled(float(match.scale)).plus(Affine(None, float(match.shift)))
            if terms.add_rows(KINDS[kind], part, weight * match.weight, math.prod(node.shape)):
                return True
    return False


@cache
def _kinds_matching(atom: type, registered: int) -> list[str]:
    """`registered` renews the cache when a kind is added."""
    return [name for name, kind in KINDS.items() if issubclass(atom, kind.atoms)]


def without_user_psi(node: cp.Expression, weight: Weight, psi: Symbolic, terms: Terms) -> list[cp.Expression] | None:
    """If `node` is psi, or a sum with psi in it, add that multiple and return the other summands.

    It is matched by content, since a loaded learner sees psi written anew, and cvxpy flattens `loss + psi`.
    """
    if node.size != 1 or not np.sum(weight) > 0:
        return None
    tree = psi.formula.tree
    wanted = [fingerprint(part) for part in (tree.args if tree.atom == "AddExpression" else [tree])]
    parts = node.args if type(node) is AddExpression else [node]
    found = [_fingerprint_of(part, terms) for part in parts] if len(parts) >= len(wanted) else []
    for start in range(len(found)):
        if found[start : start + len(wanted)] == wanted:
            terms.psi_weight += float(np.sum(weight))
            return [*parts[:start], *parts[start + len(wanted) :]]
    return None


def _fingerprint_of(node: cp.Expression, terms: Terms) -> str | None:
    try:
        return fingerprint(freeze(node, terms.scope))
    except InvalidLoss:  # Too deep to be psi, or a fault that reading it will name.
        return None


def _multiple_of_x(part: Affine | None) -> float | None:
    if part is None or type(part.matrix) is not Diagonal or np.any(part.offset):
        return None
    return uniform(part.matrix.entries)


def _add_norm_psi(part: Affine | None, order: float, weight: Weight, terms: Terms) -> bool:
    """weight * |c x|^2 is a multiple of psi when the norm is the geometry's."""
    psi = terms.geometry.potential
    if not isinstance(psi, HalfSquaredNorm) or psi.order != order:
        return False
    multiple = _multiple_of_x(part)
    each = None if multiple is None else uniform(weight)
    if multiple is None or each is None or each < 0:
        return False
    terms.psi_weight += 2 * each * multiple**2
    return True


def _add_squares(inner: cp.Expression, weight: Weight, terms: Terms) -> bool:
    """The weighted sum of the squares of inner's entries."""
    while type(inner) in (cp.abs, NegExpression):
        inner = inner.args[0]
    if isinstance(inner, Pnorm) and inner.size == 1:
        weight = float(np.sum(weight))
        if inner.p == 2:
            return _add_squares(inner.args[0], weight, terms)
        return _add_norm_psi(read_affine(inner.args[0], terms.scope), float(inner.p), weight, terms)
    if type(inner) in (cp.maximum, cp.minimum):
        sides = _two_sides(inner, terms)
        if sides is None or not (sides[0].is_zero or sides[1].is_zero):
            return False
        part: Affine | None = sides[sides[0].is_zero].scaled(1.0 if type(inner) is cp.maximum else -1.0)
        return terms.add_rows(SQUARED_HINGE, part, weight, inner.size)
    part = read_affine(inner, terms.scope)
    return _add_norm_psi(part, 2.0, weight, terms) or terms.add_rows(SQUARE, part, weight, math.prod(inner.shape))


def _two_sides(node: cp.Expression, terms: Terms) -> tuple[Affine, Affine] | None:
    if len(node.args) != 2:
        return None
    first, second = (read_broadcast(arg, node.shape, terms.scope) for arg in node.args)
    return None if first is None or second is None else (first, second)


def _power(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    return float(terms.scope.leaf_value(node.p)) == 2 and _add_squares(node.args[0], weight, terms)


def _sum_of_squares(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    divisor, each = constant_value(node.args[1], terms.scope), uniform(weight)
    if divisor is None or each is None or not 0 < divisor.item() < math.inf:
        return False
    return _add_squares(node.args[0], each / divisor.item(), terms)


def _quadratic_form(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    part, matrix = read_affine(node.args[0], terms.scope), constant_value(node.args[1], terms.scope)
    if part is None or part.matrix is None or matrix is None:
        return False
    factor, sign, error = factor_quadratic(matrix)
    weight, rooted = sign * float(np.sum(weight)), part.after(factor)
    if not (_add_norm_psi(rooted, 2.0, weight, terms) or terms.add_rows(SQUARE, rooted, weight, factor.shape[0])):
        return False
    entries, offset = stored_entries(part.matrix), part.offsets(node.args[0].size)
    stretch = np.abs(entries).max() ** 2 if type(part.matrix) is Diagonal else entries.dot(entries)
    error *= 2 * weight
    terms.fuzz = (terms.fuzz[0] + error * float(stretch), terms.fuzz[1] + error * float(offset.dot(offset)))
    return True


def _extreme(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    """max(a, b) = (a + b)/2 + |a - b|/2, and min with the other sign."""
    sides = _two_sides(node, terms)
    half, size = weight / 2, math.prod(node.shape)
    if sides is None:
        return False
    kink = sides[0].plus(sides[1].scaled(-1.0))
    least = terms.least + terms.constant
    if not terms.add_rows(ABSOLUTE, kink, half if type(node) is cp.maximum else -half, size):
        return False
    terms.add_linear(sides[0].plus(sides[1]), half, size)
    for side in sides:
        if side.matrix is None:  # The two halves are never below a constant side, though one of them is linear.
            terms.least = least + float((weight * side.offsets(size)).sum()) - terms.constant
    return True


def _stacked_pair(node: cp.Expression, terms: Terms) -> tuple[Affine, Affine] | None:
    stack = node.args[0]
    if type(stack) is not Hstack or node.size != 1 or [arg.size for arg in stack.args] != [1, 1]:
        return None
    first, second = (read_affine(arg, terms.scope) for arg in stack.args)
    return None if first is None or second is None else (first, second)


def _softplus(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    """log_sum_exp([a, b]) = a + logistic(b - a)."""
    pair = _stacked_pair(node, terms)
    if pair is None:
        return False
    base, other = pair if pair[1].matrix is not None else pair[::-1]
    return terms.add_rows(LOGISTIC, other.plus(base.scaled(-1.0)), weight, 1) and terms.add_linear(base, weight, 1)


def _one_norm(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    each, inner = uniform(weight), node.args[0]
    return each is not None and terms.add_rows(ABSOLUTE, read_affine(inner, terms.scope), each, inner.size)


def _add_entropy(inner: cp.Expression, weight: Weight, terms: Terms) -> bool:
    """weight * sum x ln x."""
    psi, each = terms.geometry.potential, uniform(weight)
    if not isinstance(psi, Entropy) or each is None or each < 0:
        return False
    if _multiple_of_x(read_affine(inner, terms.scope)) != 1:
        return False
    terms.psi_weight += each
    terms.constant -= each * psi.log_dim
    return True


def _entropy(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    return _add_entropy(node.args[0], -weight, terms)


def _relative_entropy(node: cp.Expression, weight: Weight, terms: Terms) -> bool:
    prior = constant_value(node.args[1], terms.scope)
    if prior is None or node.shape != (terms.geometry.dim,) or not np.all(prior > 0):
        return False
    prior, shifted = np.broadcast_to(prior, node.shape), float(type(node) is cp.kl_div)
    linear = Affine(Diagonal(-np.log(prior) - shifted), shifted * prior)
    return _add_entropy(node.args[0], weight, terms) and terms.add_linear(linear, weight, node.size)


_PATTERNS: dict[type, Callable[[cp.Expression, Weight, Terms], bool]] = {
    Power: _power,
    PowerApprox: _power,
    cp.quad_over_lin: _sum_of_squares,
    QuadForm: _quadratic_form,
    cp.maximum: _extreme,
    cp.minimum: _extreme,
    cp.log_sum_exp: _softplus,
    cp.norm1: _one_norm,
    cp.entr: _entropy,
    cp.rel_entr: _relative_entropy,
    cp.kl_div: _relative_entropy,
}
