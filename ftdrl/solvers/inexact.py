"""Moves away from an accurate solution on purpose, so that the error a tolerance permits is really there."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.history import History
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.base import SolverList
from ftdrl.solvers.minimise import minimise
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

# The accurate solve gets this share of rho, which leaves room to land between 0.9 rho and rho.
ACCURATE_SHARE = 0.02
# The point played is at least the first share of rho above the accurate one, and is certified to the second.
_LEAST_RISE = 0.905
_MOST_GAP = 0.999

_MAX_TILTS = 7
# A tilted objective is solved to this share of rho. Its minimiser should rise by this multiple of rho.
_TILTED_ACCURACY = 1 / 30
_AIMED_RISE = 1.2
# One try changes the tilt by at most this factor.
_MOST_CHANGE = 20.0
# A tilt is remembered if its rise was between these multiples of rho.
_GOOD_RISES = (0.3, 10)
# A point that rose by more than this multiple is passed over in the first few tries.
_OVERSHOOT = 3
_CHOOSY_TRIES = 3

# Extreme points are sought along at most so many axes, and by so many steps uphill from the direction itself.
_MAX_AXES = 200
_UPHILL_STEPS = 4
# Where X runs on for ever, points at these distances stand in for an extreme one.
_DISTANCES = tuple(8.0**power for power in range(12))
# The search of a segment interpolates for the first few tries, and then bisects.
_INTERPOLATIONS = 4
_MAX_TRIES = 80


class TiltMemory(NamedTuple):
    """The last tilt that came near to using up rho, in units of sqrt(rho)."""

    tilt: float = 0.0


def played_at(objective: Objective, accurate: Solution, x: Array) -> Solution:
    """Certify x by the accurate solution's lower bound."""
    upper, allowance = objective.upper(x, objective.history.at(x))
    certificate = accurate.certificate._replace(upper=upper, allowance=max(allowance, accurate.certificate.allowance))
    return Solution(x, certificate, memory=accurate.memory, iterations=accurate.iterations)


def shifted(geometry: Geometry, x: Array, amount: float) -> Array:
    """Add the amount to every coordinate, and put the point back into X by the geometry's own (Bregman) projection."""
    if not isinstance(geometry.potential, ClosedForm):
        geometry = geometry.euclidean()
    psi = geometry.potential
    theta = psi.gradient(x + amount)
    if geometry.region.is_simple and isinstance(psi, ClosedForm):
        return psi.mirror(theta)[0]
    return minimise(Objective(geometry, History.of(geometry.dim, [Loss.linear(-theta)]), 1.0)).x


def spend_budget(
    objective: Objective, accurate: Solution, rho: float, direction: Array, solvers: SolverList
) -> Solution:
    """Return a point whose true gap is between 0.9 rho and rho, as far along `direction` as that allows."""
    search = _BudgetSearch(objective, accurate, rho, solvers)
    if not search.low < search.high < math.inf:
        return accurate
    found = search.run(direction / norm(direction, objective.geometry.dual_norm))
    memory = accurate.memory.keeping(TiltMemory(search.tilt))
    return found._replace(memory=memory, iterations=accurate.iterations + search.iterations)


class _BudgetSearch:
    """Looks for a point at which the objective is between `low` and `high`."""

    def __init__(self, objective: Objective, accurate: Solution, rho: float, solvers: SolverList) -> None:
        certificate = accurate.certificate
        self.low = certificate.upper + _LEAST_RISE * rho + 2 * certificate.allowance
        self.high = certificate.lower + _MOST_GAP * rho
        self.iterations = 0
        # At first, this is the tilt that would be right if psi were the only curvature.
        curvature = objective.geometry.sigma * (objective.psi_weight or 1.0)
        self.tilt = accurate.memory.recall(TiltMemory).tilt or math.sqrt(2 * curvature)
        self._objective = objective
        self._region = objective.geometry.region
        self._accurate = accurate
        self._rho = rho
        self._solvers = solvers

    def run(self, direction: Array) -> Solution:
        near = self._accurate
        for far, is_tilted in self._candidates(direction):
            if far.certificate.upper >= self.low:
                near = self._between(near, far)
                if near.certificate.upper >= self.low:
                    break
            elif is_tilted or far.certificate.upper > near.certificate.upper + self._rho / 2:
                near = far
        return near

    def _candidates(self, direction: Array) -> Iterator[tuple[Solution, bool]]:
        for point in self._tilted(direction):
            yield point, True
        # The objective is convex, so it is highest at an extreme point of X.
        for outward in (direction, -direction):
            for point in self._extremes(outward, _UPHILL_STEPS if isinstance(self._objective.psi, ClosedForm) else 1):
                yield point, False
        for axis in range(min(direction.size, _MAX_AXES)):
            for sign in (1.0, -1.0):
                for point in self._extremes(sign * (np.arange(direction.size) == axis), 1):
                    yield point, False

    def _tilted(self, direction: Array) -> Iterator[Solution]:
        """The minimiser of objective - s direction'x goes furthest along the direction for its gap."""
        objective = self._objective
        tilt = self.tilt
        for attempt in range(_MAX_TILTS):
            push = Loss.linear(-tilt * math.sqrt(self._rho) * direction)
            tilted = Objective(objective.geometry, objective.history.plus([push]), objective.regularisation)
            solved = self._solvers.minimise(tilted, self._accurate, _TILTED_ACCURACY * self._rho, [push])
            self.iterations += solved.iterations
            point = self._at(solved.x)

            # The rise grows as the square of the tilt.
            rise = self._rise(point) / self._rho
            change = math.sqrt(_AIMED_RISE / rise) if rise else math.inf
            tilt *= min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
            if _GOOD_RISES[0] < rise < _GOOD_RISES[1]:
                self.tilt = tilt
            if rise < _OVERSHOOT or attempt >= _CHOOSY_TRIES:
                yield point

    def _extremes(self, outward: Array, count: int) -> Iterator[Solution]:
        """Yield the extreme point in this direction, and then those that the objective's gradient leads to."""
        objective = self._objective
        for remaining in reversed(range(count)):
            corner = self._region.least_point(-outward)
            if corner is None:
                for distance in _DISTANCES:
                    yield self._at(self._region.restore(self._accurate.x + distance * outward))
                return
            yield self._at(corner)
            if not remaining:
                return
            slope = objective.history.at(corner, tangent=True).slope
            outward = slope + objective.psi_weight * objective.psi.gradient(corner)
            if not np.isfinite(outward).all():
                return

    def _between(self, near: Solution, far: Solution) -> Solution:
        """Return a point of the segment that is in the window, or else the highest one found below it."""
        goal = math.sqrt((self.low + self.high) / 2 - self._accurate.certificate.upper)
        for attempt in range(_MAX_TRIES):
            if far.certificate.upper <= self.high:
                return far
            start = math.sqrt(self._rise(near))
            end = math.sqrt(self._rise(far))
            share = (goal - start) / (end - start) if attempt < _INTERPOLATIONS and end < math.inf else 0.5
            point = self._at(self._region.restore(near.x + share * (far.x - near.x)))
            if point.certificate.upper < self.low:
                near = point
            else:
                far = point
        return near

    def _at(self, x: Array) -> Solution:
        return played_at(self._objective, self._accurate, x)

    def _rise(self, point: Solution) -> float:
        return max(point.certificate.upper - self._accurate.certificate.upper, 0.0)
