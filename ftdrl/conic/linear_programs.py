"""Many small linear programs with one matrix, solved at once: the least costs'w with matrix @ w = levels, w >= 0."""

import numpy as np
from scipy.optimize import linprog

from ftdrl.arrays import EPS, Array
from ftdrl.limits import EQUALITY_TOLERANCE

_MAX_STEPS = 40
_ACCURACY = 2e-10


def solve_linear_programs(matrix: Array, levels: Array, costs: Array) -> tuple[Array, Array]:
    """For each row of `levels` and `costs`, a bound above the minimum, and multipliers y with matrix'y <= costs.

    The bound is infinite where there is no feasible point, and y is NaN where none was found.
    """
    primal, dual = _interior_point(matrix, levels, costs)
    values, multipliers = _checked(matrix, levels, costs, primal, dual)
    gaps = values - (levels * multipliers).sum(axis=1)
    for number in np.flatnonzero(~(gaps <= 100 * _ACCURACY * (1 + np.abs(values)))):
        found = linprog(costs[number], A_eq=matrix, b_eq=levels[number])
        if found.status == 0:
            one = slice(number, number + 1)
            again = _checked(
                matrix, levels[one], costs[one], np.maximum(found.x, 0.0)[None], found.eqlin.marginals[None]
            )
            values[one] = np.minimum(values[one], again[0])
            multipliers[one] = again[1] if np.isfinite(again[1]).all() else multipliers[one]
    return values, multipliers


def _checked(matrix: Array, levels: Array, costs: Array, primal: Array, dual: Array) -> tuple[Array, Array]:
    """As in X, equalities hold to a tolerance. What they miss by is charged at twice its price."""
    misses, sizes = np.abs(primal @ matrix.T - levels), primal @ np.abs(matrix).T + np.abs(levels)
    feasible = (misses <= EQUALITY_TOLERANCE * np.maximum(sizes, 1.0)).all(axis=1) & (primal >= 0).all(axis=1)
    charge = (np.abs(dual) * (2 * misses + 16 * EPS * sizes)).sum(axis=1) + 16 * EPS * (np.abs(costs) * primal).sum(
        axis=1
    )
    values = np.where(feasible, (costs * primal).sum(axis=1) + charge, np.inf)
    rounding = (
        16 * EPS * np.sqrt(len(matrix)) * (np.abs(costs) + np.abs(dual) @ np.abs(matrix)).max(axis=1, keepdims=True)
    )
    sound = (costs - dual @ matrix >= -rounding).all(axis=1, keepdims=True)
    return np.where(np.isnan(values), np.inf, values), np.where(sound, dual, np.nan)


def _interior_point(matrix: Array, levels: Array, costs: Array) -> tuple[Array, Array]:
    """Mehrotra's predictor and corrector. Each program leaves the batch once it has converged or broken down."""
    height, width = matrix.shape
    squares = (matrix[:, None, :] * matrix[None, :, :]).reshape(-1, width).T
    level_scales, cost_scales = (
        np.abs(each).max(axis=1, keepdims=True, initial=0.0) + 1e-9 for each in (levels, costs)
    )
    primal, dual, slack = (
        level_scales * np.ones(costs.shape),
        np.zeros(levels.shape),
        cost_scales * np.ones(costs.shape),
    )
    live = np.arange(len(costs))
    for _ in range(_MAX_STEPS):
        w, y, z = primal[live], dual[live], slack[live]
        misses, excesses = levels[live] - w @ matrix.T, costs[live] - y @ matrix - z
        gaps = (w * z).sum(axis=1)
        done = gaps <= _ACCURACY * (1 + np.abs((costs[live] * w).sum(axis=1)))
        done &= (np.abs(misses) <= 0.1 * EQUALITY_TOLERANCE * np.maximum(level_scales[live], 1.0)).all(axis=1)
        done &= (excesses >= -z).all(axis=1)
        going = ~done & np.isfinite(gaps)
        if not going.any():
            break
        live, w, y, z, misses, excesses, gaps = (each[going] for each in (live, w, y, z, misses, excesses, gaps))
        ratios = w / z
        normal = (ratios @ squares).reshape(-1, height, height)
        normal += 1e-15 * np.einsum("bii->b", normal)[:, None, None] / max(height, 1) * np.eye(height)
        try:
            inverse = np.linalg.inv(normal)
        except np.linalg.LinAlgError:
            break
        aim = -w * z
        for corrects in (False, True):
            force = misses + (ratios * excesses - aim / z) @ matrix.T
            dy = (inverse @ force[:, :, None])[:, :, 0]
            dz = excesses - dy @ matrix
            dw = aim / z - ratios * dz
            if corrects:  # One refinement, as the normal equations lose digits near the end.
                fix = (inverse @ (misses - dw @ matrix.T)[:, :, None])[:, :, 0]
                dy, dz, dw = dy + fix, dz - fix @ matrix, dw + ratios * (fix @ matrix)
            forward, back = (
                1 / np.maximum((-step / now).max(axis=1, keepdims=True), 0.995) for step, now in ((dw, w), (dz, z))
            )
            reached = ((w + np.minimum(forward, 1) * dw) * (z + np.minimum(back, 1) * dz)).sum(axis=1)
            aim = aim - dw * dz + ((reached / gaps) ** 3 * gaps / width)[:, None]
        primal[live], dual[live], slack[live] = w + 0.995 * forward * dw, y + 0.995 * back * dy, z + 0.995 * back * dz
    return primal, dual
