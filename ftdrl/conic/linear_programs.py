"""Many small linear programs with one matrix, solved at once: the least costs'w with matrix @ w = levels, w >= 0."""

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog

from ftdrl.numerics.arrays import EPS, TINY, Array
from ftdrl.support.limits import EQUALITY_TOLERANCE

_LEAST_PIVOT = 1e-9
# Relative to the terms that make it: how negative a weight or a reduced cost may be from rounding alone.
_NOISE = 32 * EPS
_ACCURACY = 1e-9


def solve_linear_programs(matrix: Array, levels: Array, costs: Array) -> tuple[Array, Array]:
    """For each row of `levels` and `costs`, a bound above the minimum, and multipliers y with matrix'y <= costs.

    The bound is infinite where there is no feasible point, and y is NaN where none was found.
    """
    basis = qr(matrix, mode="r", pivoting=True)[1][: len(matrix)]
    if len(levels) > 10:  # The average program's optimum is a few pivots from each one's.
        basis = _simplex(matrix, levels.mean(axis=0)[None], costs.mean(axis=0)[None], basis)[0][0]
    values, multipliers = _checked(matrix, levels, costs, *_simplex(matrix, levels, costs, basis)[1:])
    gaps = values - (levels * multipliers).sum(axis=1)
    for number in np.flatnonzero(~(gaps <= _ACCURACY * (1 + np.abs(values)))):
        slow = linprog(costs[number], A_eq=matrix, b_eq=levels[number])
        one = slice(number, number + 1)
        if slow.status == 0:
            value, dual = _checked(matrix, levels[one], costs[one], slow.x[None], slow.eqlin.marginals[None])
            values[one] = np.minimum(values[one], value)
            multipliers[one] = dual if np.isfinite(dual).all() else multipliers[one]
    return values, multipliers


def _checked(matrix: Array, levels: Array, costs: Array, primal: Array, dual: Array) -> tuple[Array, Array]:
    """As in X, equalities hold to a tolerance. What they miss by is charged at twice its price."""
    primal = np.maximum(primal, 0.0)
    dual = _cleaned(dual)
    magnitudes = np.abs(matrix)
    misses = np.abs(primal @ matrix.T - levels)
    sizes = primal @ magnitudes.T + np.abs(levels)
    least_size = np.minimum(np.abs(levels).max(axis=1, keepdims=True), 1.0)
    feasible = (misses <= EQUALITY_TOLERANCE * least_size + _NOISE * sizes).all(axis=1)
    charge = (np.abs(dual) * (2 * misses + _NOISE * sizes)).sum(axis=1)
    values = ((costs + _NOISE * np.abs(costs)) * primal).sum(axis=1) + charge
    # Each column is judged at its own scale, or one large cost would excuse the others.
    sound = (dual @ matrix - costs <= 2 * _NOISE * (np.abs(costs) + np.abs(dual) @ magnitudes)).all(axis=1)
    return np.where(feasible & ~np.isnan(values), values, np.inf), np.where(sound[:, None], dual, np.nan)


def _cleaned(dual: Array) -> Array:
    """A slack's price must be zero exactly."""
    sizes = np.abs(dual)
    return dual * (sizes > _NOISE * sizes.max(axis=1, keepdims=True))


def _simplex(matrix: Array, levels: Array, costs: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Each program's last basis, point and multipliers.

    The dual method finds a feasible basis for costs that are shifted to suit the first, and to break ties. The primal
    method then restores the true costs.
    """
    bases = _Bases(matrix, basis, levels)
    count = len(levels)
    scales = np.abs(costs).max(axis=1, keepdims=True) + TINY
    nudges = 1e-8 * scales * (1 + np.cos(np.arange(matrix.shape[1])) ** 2)
    shifted = np.abs(costs - costs[:, basis] @ bases.inverses[0] @ matrix) + nudges
    shifted[:, basis] = 0.0
    bases.run_dual(shifted, np.minimum(10 * _NOISE * np.abs(levels).max(axis=1), 0.01 * EQUALITY_TOLERANCE))
    bases.run_primal(costs)
    primal = np.zeros(costs.shape)
    each = np.arange(count)[:, None]
    primal[each, bases.columns] = bases.weights
    # One refinement clears the rounding that the pivots left in the inverses.
    primal[each, bases.columns] += (bases.inverses @ (levels - primal @ matrix.T)[:, :, None])[:, :, 0]
    dual = bases.multipliers(costs, each[:, 0])
    return bases.columns, primal, dual + bases.multipliers(costs - dual @ matrix, each[:, 0])


class _Bases:
    """For each program: the columns in its basis, their inverse, and their weights."""

    def __init__(self, matrix: Array, basis: Array, levels: Array) -> None:
        inverse = np.linalg.inv(matrix[:, basis])
        self.matrix = matrix
        self.columns = np.tile(basis, (len(levels), 1))
        self.inverses = np.tile(inverse, (len(levels), 1, 1))
        self.weights = levels @ inverse.T
        self._pivots = range(10 * len(matrix) + 20)

    def multipliers(self, costs: Array, live: Array) -> Array:
        return (costs[live[:, None], self.columns[live]][:, None, :] @ self.inverses[live])[:, 0]

    def run_dual(self, reduced: Array, noise: Array) -> None:
        live = np.arange(len(reduced))
        for _ in self._pivots:
            going = self.weights[live].min(axis=1) < -noise[live]
            if not going.any():
                return
            live = live[going]
            reduced = reduced[going]
            leaving = self.weights[live].argmin(axis=1)
            each = np.arange(live.size)
            row = self.inverses[live, leaving] @ self.matrix
            rates = np.where(row < -_LEAST_PIVOT, row / (np.abs(reduced) + 1e-100), 0.0)
            entering = rates.argmin(axis=1)
            possible = rates[each, entering] < 0
            reduced -= row * (reduced[each, entering] / np.where(possible, row[each, entering], 1.0))[:, None]
            if not possible.all():
                live, reduced, leaving, entering = (part[possible] for part in (live, reduced, leaving, entering))
            self._pivot(live, leaving, entering)

    def run_primal(self, costs: Array) -> None:
        live = np.arange(len(costs))
        for _ in self._pivots:
            dual = _cleaned(self.multipliers(costs, live))
            reduced = costs[live] - dual @ self.matrix
            reduced += _NOISE * (np.abs(costs[live]) + np.abs(dual) @ np.abs(self.matrix))
            reduced[np.arange(live.size)[:, None], self.columns[live]] = 0.0
            going = reduced.min(axis=1) < 0
            if not going.any():
                return
            live = live[going]
            entering = reduced[going].argmin(axis=1)
            column = (self.inverses[live] @ self.matrix.T[entering][:, :, None])[:, :, 0]
            rates = np.where(column > _LEAST_PIVOT, column / (np.abs(self.weights[live]) + 1e-100), 0.0)
            bounded = rates.max(axis=1) > 0
            live = live[bounded]
            self._pivot(live, rates[bounded].argmax(axis=1), entering[bounded])

    def _pivot(self, live: Array, leaving: Array, entering: Array) -> None:
        inverses = self.inverses[live]
        each = np.arange(live.size)
        column = (inverses @ self.matrix.T[entering][:, :, None])[:, :, 0]
        pivots = column[each, leaving]
        column[each, leaving] -= 1.0
        column /= pivots[:, None]
        inverses -= np.einsum("bi,bj->bij", column, inverses[each, leaving])
        self.inverses[live] = inverses
        self.columns[live, leaving] = entering
        self.weights[live] -= column * self.weights[live, leaving][:, None]
