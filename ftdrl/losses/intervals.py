"""A Lipschitz constant for any formula, by interval arithmetic. Infinite where no rule applies."""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ftdrl.arrays import EPS, Array, norm
from ftdrl.conic.formula import Formula
from ftdrl.expressions.affine import read_affine
from ftdrl.expressions.tape import domain_of
from ftdrl.expressions.tree import Scope, apply_atom
from ftdrl.geometry import Geometry
from ftdrl.geometry.bases import row_norms

# Atoms that move by at most this norm of the movement of their first argument's entries.
_CONTRACTIONS = {
    **dict.fromkeys(["max", "min", "log_sum_exp", "norm_inf", "cummax"], math.inf),
    **dict.fromkeys(["lambda_max", "sigma_max"], 2.0),
    **dict.fromkeys(["norm1", "sum_largest", "normNuc", "lambda_sum_largest"], 1.0),
}


class Enclosure(NamedTuple):
    """For each entry of a node: its range on X, and its Lipschitz constant there."""

    low: Array
    high: Array
    rate: Array


class _NoRule(Exception):
    pass


def formula_lipschitz(formula: Formula, geometry: Geometry) -> float:
    try:
        with np.errstate(all="ignore"):
            rate = float(_enclose(formula.expression, Scope(formula.variable, formula.dim), geometry).rate.sum())
    except (_NoRule, np.linalg.LinAlgError):
        return math.inf
    return rate if rate < math.inf else math.inf


def _enclose(node: cp.Expression, scope: Scope, geometry: Geometry) -> Enclosure:
    part = read_affine(node, scope)
    if part is not None:
        offset = part.offsets(node.size)
        if part.matrix is None:
            found = (offset, offset, np.zeros(node.size))
        else:
            low, high = geometry.region.span(part.matrix)
            found = (low + offset, high + offset, row_norms(part.matrix, geometry.dual_norm))
        return Enclosure(*(entries.reshape(node.shape) for entries in found))
    args = [_enclose(arg, scope, geometry) for arg in node.args]
    if isinstance(node, AffAtom):
        low, high, rate = _linear(node, args)
    elif isinstance(node, cp.maximum | cp.minimum):
        low, high = (_apply(node, [arg[side] for arg in args]) for side in (0, 1))
        rate = np.max(np.broadcast_arrays(*(arg.rate for arg in args)), axis=0)
    elif isinstance(node, Elementwise):
        low, high, rate = _univariate(node, args)
    else:
        low, high, rate = _reduction(node, args)
    low, high = (np.nan_to_num(low, nan=-np.inf, neginf=-np.inf), np.nan_to_num(high, nan=np.inf, posinf=np.inf))
    low = np.maximum(low, 0) if node.is_nonneg() else low
    high = np.minimum(high, 0) if node.is_nonpos() else high
    return Enclosure(*(np.broadcast_to(entries, node.shape) for entries in (low, high, rate)))


def _apply(node: cp.Expression, values: list[Array]) -> Array:
    return apply_atom(node, [np.array(value, dtype=float) for value in values])


def _linear(node: cp.Expression, args: list[Enclosure]) -> tuple[Array, Array, Array]:
    """Apart from constant factors and negation, cvxpy's linear atoms have non-negative coefficients."""
    scales = type(node).__name__ in ("multiply", "MulExpression", "DivExpression", "kron", "conv", "convolve")

    def spread(widths: list[Array]) -> Array:
        factors = [np.abs(arg.low) if scales and raw.is_constant() else None for arg, raw in zip(args, node.args)]
        return np.abs(_apply(node, [w if f is None else f for w, f in zip(widths, factors)]))

    rate = spread([arg.rate for arg in args])
    if all(node.is_incr(i) or raw.is_constant() for i, raw in enumerate(node.args)):
        return _apply(node, [arg.low for arg in args]), _apply(node, [arg.high for arg in args]), rate
    middle = _apply(node, [(arg.low + arg.high) / 2 for arg in args])
    width = spread([(arg.high - arg.low) / 2 for arg in args])
    return middle - width, middle + width, rate


def _univariate(node: cp.Expression, args: list[Enclosure]) -> tuple[Array, Array, Array]:
    """A convex or concave function is no steeper on an interval than its chords just outside it."""
    varying = [i for i, arg in enumerate(node.args) if not arg.is_constant()]
    if len(varying) != 1:
        raise _NoRule
    low, high, rate = args[varying[0]]

    def at(points: Array) -> Array:
        return _apply(node, [points if i in varying else arg.low for i, arg in enumerate(args)])

    step = 1e-6 * (high - low) + 1e-9 * (np.abs(low) + np.abs(high)) + 1e-100
    left, right = at(low), at(high)
    chords = [(high, right, step)]
    edge = -math.inf if not domain_of(node) else -1.0 if isinstance(node, cp.log1p) else 0.0
    if not (node.is_atom_convex() and node.is_incr(varying[0]) and (low >= edge).all()):
        if not (low > edge).all() and edge > -math.inf:
            raise _NoRule
        chords.append((low, left, -np.fmin(step, (low - edge) / 2)))
    rises = [(np.abs(at(end + out) - near) + 16 * EPS * np.abs(near)) / np.abs(out) for end, near, out in chords]
    steepest = np.max(rises, axis=0) * (1 + 1e-6)
    if isinstance(node, cp.abs | cp.logistic | cp.huber):
        steepest = np.fmin(steepest, 2 * float(node.M.value) if isinstance(node, cp.huber) else 1.0)
    least, most = np.minimum(left, right), np.maximum(left, right)
    if not (node.is_incr(varying[0]) or node.is_decr(varying[0])):
        overshoot = steepest * (high - low) / 2
        least, most = (least - overshoot, most) if node.is_atom_convex() else (least, most + overshoot)
    return least, most, np.where(rate > 0, steepest * rate, 0.0)


def _reduction(node: cp.Expression, args: list[Enclosure]) -> tuple[Array, Array, Array]:
    name, (low, high, rate) = type(node).__name__.removesuffix("Approx"), args[0]
    if name == "quad_over_lin" and node.args[1].is_constant():
        largest = np.maximum(-low, high)
        rise = (2 * largest * rate).sum(axis=node.axis, keepdims=node.keepdims) / args[1].low.item()
        return np.zeros(node.shape), _apply(node, [largest, args[1].low]), rise
    order = float(node.p) if name == "Pnorm" and node.p >= 1 else _CONTRACTIONS.get(name)
    if order is None:
        raise _NoRule
    total = np.array(norm(rate.ravel(), order))
    if name == "Pnorm":
        return np.zeros(node.shape), _apply(node, [np.maximum(-low, high)]), _apply(node, [rate])
    if not np.isfinite(high - low).all():
        return np.array(-math.inf), np.array(math.inf), total
    middle, width = _apply(node, [(low + high) / 2]), norm((high - low).ravel() / 2, order)
    return middle - width, middle + width, total
