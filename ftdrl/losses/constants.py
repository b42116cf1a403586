"""Lipschitz and strong-convexity constants that are proven on X. Nothing here is sampled."""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ftdrl.atoms.base import Atom, Shape, everywhere
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.atoms.tree import Call
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.formula import Formula, require_finite
from ftdrl.expressions.memo import Facts
from ftdrl.expressions.ranges import Ranges, lipschitz_constant, rates_of
from ftdrl.geometry import Geometry
from ftdrl.geometry.bases import Ball, row_norms
from ftdrl.geometry.potentials import Entropy, Symbolic
from ftdrl.losses.loss import Loss
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import EPS, Array, Diagonal, norm, scale_rows, stored_entries
from ftdrl.numerics.wide import Point


class Constants(NamedTuple):
    """Those of `Loss`, for each round of a run."""

    lipschitz: Array
    psi_weight: Array
    curvature: Array


def derive_constants(loss: Loss, geometry: Geometry, of_formula: float | None = None) -> None:
    """`of_formula` is its formula's Lipschitz constant, if that is known."""
    lipschitz = 0.0
    for rows in loss.terms:
        bound = _rows_lipschitz(rows, geometry)
        if rows.kind is SQUARE and (rows.offset.size > 1 or geometry.dim == 1):
            least, greatest = curvature_range(rows)
            loss.curvature += least
            bound = min(bound, _quadratic_lipschitz(rows, greatest, geometry))
        lipschitz += bound
    if loss.psi_weight:
        lipschitz += loss.psi_weight * _psi_lipschitz(geometry)
    if loss.formula is not None:
        lipschitz += _formula_lipschitz(loss.formula, geometry) if of_formula is None else of_formula
    loss.lipschitz = math.inf if math.isnan(lipschitz) else lipschitz


def _rows_lipschitz(rows: Rows, geometry: Geometry) -> float:
    """phi' is monotone, so on X it is steepest at an end of each row's range."""
    kind = rows.kind
    matrix = rows.matrix
    region = geometry.region
    base = region.base
    if rows.offset.size == 1:
        length = norm(entries, geometry.dual_norm) if (entries := stored_entries(matrix)).size else 0.0
        if region.is_simple and type(base) is Ball and base.order == geometry.norm and length:
            middle = rows.offset.item()
            reach = length * base.radius
            lowest = middle - reach
            highest = middle + reach
        else:
            lowest, highest = (end.item() + rows.offset.item() for end in geometry.extent.span(matrix))
        if kind.restricted:
            _require_domain(rows, np.array([highest]))
        falling = kind.of_number(lowest)[1]
        rising = kind.of_number(highest)[1]
        steepest = math.inf if math.isnan(falling) or math.isnan(rising) else max(-falling, rising)
        return rows.weights.item() * length * steepest if length else 0.0
    low, high = (end + rows.offset for end in geometry.extent.span(matrix))
    _require_domain(rows, high)
    steepest = rows.weights * np.maximum(-kind.slope(low), kind.slope(high))
    return norm(abs(matrix).T @ steepest, geometry.dual_norm) if np.isfinite(steepest).all() else math.inf


def _require_domain(rows: Rows, high: Array) -> None:
    if rows.kind.restricted and (rows.kind.slope(high) == -math.inf).any():
        raise InvalidLoss("it is infinite on all of X: no feasible point puts its argument in the domain")


def curvature_range(squares: Rows) -> tuple[float, float]:
    """Bounds on the extreme eigenvalues of the Hessian of some squares."""
    if type(squares.matrix) is Diagonal:
        diagonal = 2 * squares.weights * squares.matrix.entries**2
        return float(diagonal.min()), float(diagonal.max())
    if type(squares.matrix) is not np.ndarray:
        return 0.0, 2 * squares.matrix_mass
    scaled = scale_rows(squares.matrix, np.sqrt(2 * squares.weights))
    tall = scaled.shape[0] >= scaled.shape[1]
    values = np.linalg.eigvalsh(scaled.T @ scaled if tall else scaled @ scaled.T)
    noise = 8 * EPS * max(scaled.shape) * values[-1]
    return max(0.0, float(values[0] - noise)) if tall else 0.0, float(values[-1] + noise)


def _quadratic_lipschitz(squares: Rows, greatest: float, geometry: Geometry) -> float:
    at_origin = norm(squares.matrix.T @ (2 * squares.weights * squares.offset), geometry.dual_norm)
    widening = geometry.dim ** max(0.0, 1 / geometry.dual_norm - 0.5)
    return at_origin + (widening * greatest * geometry.extent.reach if greatest else 0.0)


def call_facts(call: Call, ranges: Ranges, geometry: Geometry) -> Facts:
    for arg in call.args:
        require_finite(arg, geometry.dim)
    if call.atom.needs_solve:
        return Facts(np.full(call.count, math.inf), _is_never_negative(call.atom, call.shapes))
    rates = rates_of(call, ranges, partial(row_norms, order=geometry.dual_norm), {})
    # One that is steep in the same way everywhere has its sign everywhere, or none worth the search.
    anywhere = call.atom.is_evenly_steep and call.is_of_affine
    return Facts(
        rates[0], _is_never_negative(call.atom, call.shapes) if anywhere else ranges.of_call(call).low.min() >= 0
    )


@lru_cache(maxsize=256)
def _is_never_negative(atom: Atom, shapes: tuple[Shape, ...]) -> bool:
    return bool(atom.range(*everywhere(shapes)).low.min() >= 0)


@np.errstate(all="ignore")
def _formula_lipschitz(formula: Formula, geometry: Geometry) -> float:
    return lipschitz_constant(formula.root, Ranges(geometry.extent.span), partial(row_norms, order=geometry.dual_norm))


def _psi_lipschitz(geometry: Geometry) -> float:
    if isinstance(geometry.potential, Symbolic):
        return _formula_lipschitz(geometry.potential.formula, geometry)
    if isinstance(geometry.potential, Entropy):
        return max(1.0, math.log(geometry.psi_smoothness) - 1)
    return geometry.radius


def steepness(loss: Loss, x: Point, geometry: Geometry) -> float:
    """Return the dual norm of a subgradient at x. It raises InvalidLoss if there is none."""
    if type(x) is not np.ndarray and not loss.psi_weight and (tangent := loss.tangent(x)) is not None:
        return norm(tangent.slope.entries)  # type: ignore[attr-defined]
    return norm(loss.subgradient(x, geometry.potential), geometry.dual_norm)


def relative_convexity(loss: Loss | Constants, geometry: Geometry) -> Any:
    """gamma: the loss is at least gamma times as curved as psi."""
    return loss.psi_weight + loss.curvature / geometry.psi_smoothness


def strong_convexity(loss: Loss | Constants, geometry: Geometry) -> Any:
    """lambda: the modulus of strong convexity in the geometry's norm."""
    return loss.psi_weight * geometry.sigma + loss.curvature * geometry.dim ** min(0.0, 1 - 2 / geometry.norm)


def euclidean_convexity(loss: Loss | Constants, geometry: Geometry) -> Any:
    """The modulus of strong convexity in the 2-norm."""
    return loss.curvature + loss.psi_weight * geometry.sigma * geometry.dim ** min(0.0, 2 / geometry.norm - 1)
