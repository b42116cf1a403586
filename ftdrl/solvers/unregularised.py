"""Lower bounds for an objective without psi, where a tangent alone is loose or, on an unbounded X, useless."""

import math

import numpy as np

from ftdrl.arrays import EPS, Array, rounding_depth
from ftdrl.losses.constants import curvature_range
from ftdrl.losses.history import History
from ftdrl.losses.rows import Reading
from ftdrl.losses.scalar import ABSOLUTE, SQUARE
from ftdrl.solvers.local import Local


def least_curvature(history: History) -> float:
    """A modulus of strong convexity that the history's squares prove."""
    return sum(curvature_range(rows)[0] for rows in history.blocks if rows.kind is SQUARE)


def floor_minorant(history: History) -> Reading | None:
    """The sum of the losses' own lower bounds, which is tight where the data can be fitted perfectly."""
    least = history.least.total
    if not math.isfinite(least):
        return None
    size = history.constant_size + abs(least)
    return Reading(0.0, least, np.zeros(history.dim), size, 0.0, 2 * rounding_depth(history.dim))


def stationary_minorant(local: Local, reading: Reading, constraint_sizes: Array) -> Reading | None:
    """The reading without its slope, if that has cancelled to rounding in every coordinate.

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
    if not (np.abs(reading.slope) <= EPS * reading.depth * (sizes + np.minimum(jitter, 1e5 * sizes))).all():
        return None
    intercept = reading.intercept + float(reading.slope @ x) - 2 * float(np.abs(reading.slope) @ np.abs(x))
    return reading._replace(intercept=intercept, slope=np.zeros(x.size), bend=0.0)
