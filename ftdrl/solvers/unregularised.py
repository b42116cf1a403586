"""Lower bounds for an objective without psi, where a tangent alone is loose or, on an unbounded X, useless."""

import math

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.history.history import History
from ftdrl.losses.constants import curvature_range
from ftdrl.numerics.arrays import EPS, Array, rounding_depth
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.smoothed import Local


def least_curvature(history: History) -> float:
    """A modulus of strong convexity that the history's squares prove."""
    return sum(curvature_range(rows)[0] for rows in history.blocks if rows.kind is SQUARE)


def floor_minorant(history: History) -> Minorant | None:
    """The sum of the losses' own lower bounds, which is tight where the data can be fitted perfectly."""
    least = history.least.total
    if not math.isfinite(least):
        return None
    size = history.constant_size + abs(least)
    return Minorant(0.0, least, np.zeros(history.dim), size, 0.0, 2 * rounding_depth(history.dim))


def stationary_minorant(local: Local, minorant: Minorant, constraint_sizes: Array) -> Minorant | None:
    """The minorant without its slope, if that has cancelled to rounding in every coordinate.

    It is then an exact minorant for data within rounding of ours. No more can be proven on an unbounded set.
    """
    x = local.x
    sizes, jitter = np.abs(local.history.linear.total) + constraint_sizes, np.zeros(x.size)
    for rows, r in zip(local.blocks, local.residuals):
        magnitudes = abs(rows.matrix)
        steepness = 1.0 if rows.kind is ABSOLUTE else np.abs(rows.kind.slope(r))
        sizes = sizes + magnitudes.T @ (rows.weights * steepness)
        jitter += magnitudes.T @ (
            rows.weights * rows.kind.curvature(r) * (magnitudes @ np.abs(x) + np.abs(rows.offset))
        )
    # Rounding x moves the slope too, but a runaway x must not pass for a minimiser on that account.
    if not (np.abs(minorant.slope) <= EPS * minorant.depth * (sizes + np.minimum(jitter, 1e5 * sizes))).all():
        return None
    intercept = minorant.intercept + float(minorant.slope @ x) - 2 * float(np.abs(minorant.slope) @ np.abs(x))
    return minorant._replace(intercept=intercept, slope=np.zeros(x.size), curvature=0.0)
