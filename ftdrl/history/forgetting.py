"""Under a half-life, replaces the losses that have faded to nothing by their tangent, and charges the difference.

A function with Lipschitz constant G on X is above its tangent at x0, by at most 2 G |x - x0|.
"""

import math
from dataclasses import replace

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.history.groups import Group
from ftdrl.history.history import History
from ftdrl.history.stacks import Stack
from ftdrl.losses.constants import derive_constants
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array, norm, rounding_depth

# Shares of the heaviest weight. A loss that is very steep somewhere on X must wait for a later one.
_FADED = (1e-16, 1e-32, 1e-64, 1e-90)
# The charge stays within this share of the objective's terms, which is about the allowance for rounding them.
_AFFORDABLE = 1e-14


def without_faded(history: History, geometry: Geometry, x: Array) -> History:
    """For a history with no summary."""
    parts = {key: store for key, store in history.stores.items() if isinstance(store, Stack)} | history.groups
    heaviest = max((float(_weights(part).max()) for part in parts.values()), default=0.0)
    if not any(_weights(part).min() <= _FADED[0] * heaviest for part in parts.values()):
        return history
    here = history.at(x)
    budget = _AFFORDABLE * (here.size + here.slope_size * norm(x)) / len(parts)
    for key, part in parts.items():
        for share in _FADED if budget < math.inf else ():
            faded = _weights(part) <= share * heaviest
            charged = _charged(history, _losses(part, np.flatnonzero(faded)), geometry, x, budget)
            if charged is not None:
                history, kept = charged, np.flatnonzero(~faded)
                if isinstance(part, Stack):
                    history.stores = _with(history.stores, key, Stack(part.rows.taken(kept)) if kept.size else None)
                else:
                    history.groups = _with(history.groups, key, part.taken(kept) if kept.size else None)
                break
    return history


def _weights(part: Stack | Group) -> Array:
    return part.rows.weights if isinstance(part, Stack) else part.multiples.total


def _with(parts: dict, key: object, new: object) -> dict:
    return {own: new if own == key else part for own, part in parts.items() if own != key or new is not None}


def _losses(part: Stack | Group, chosen: Array) -> list[Loss]:
    if isinstance(part, Stack):
        return [Loss([part.rows.taken(chosen)])] if chosen.size else []
    # A loss's domain never fades.
    if part.formula.is_restricted or not part.formula.is_smoothable:
        return []
    taken = part.taken(chosen)
    return [Loss([], formula=taken.member(n).scaled(w)) for n, w in enumerate(taken.multiples.total.tolist())]


def _charged(history: History, losses: list[Loss], geometry: Geometry, x: Array, budget: float) -> History | None:
    """With their tangents at x added, and what they may be above those. None if that is beyond the budget."""
    length, widening = norm(x) or 1.0, history.dim ** max(0.0, 1 / geometry.norm - 0.5)
    new, slope = replace(history), 0.0
    for loss in losses:
        derive_constants(loss, geometry)
        slope += 2 * widening * loss.lipschitz
        if not 2 * slope * length <= budget or (tangent := loss.tangent(x)) is None or tangent.intercept == -math.inf:
            return None
        depths = tangent.depth / rounding_depth(history.dim)
        new.linear, new.constant = new.linear.plus(tangent.slope), new.constant.plus(tangent.intercept)
        new.linear_size += depths * tangent.slope_size
        new.constant_size += depths * tangent.size
    # |y - x| <= |y| + length <= |y|^2 / (2 length) + 3 length / 2.
    new.distortion = history.distortion.plus(slope / (2 * length), 1.5 * slope * length)
    return new if losses else None
