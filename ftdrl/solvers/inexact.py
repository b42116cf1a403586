"""Moves away from an accurate solution on purpose, so that the error a tolerance permits is really there."""

import math
from collections.abc import Iterator

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.history import History
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.minimise import minimise
from ftdrl.solvers.objective import Objective, Solution

# The accurate solve gets this share of rho, which leaves room to land between 0.9 rho and rho.
ACCURATE_SHARE = 0.02
_TILTS = 7


def played_at(objective: Objective, accurate: Solution, x: Array, iterations: int = 0) -> Solution:
    """x, certified by the accurate solution's lower bound."""
    upper, allowance = objective.upper(x, objective.history.at(x))
    certificate = accurate.certificate._replace(upper=upper, allowance=max(allowance, accurate.certificate.allowance))
    return Solution(x, certificate, memory=accurate.memory, iterations=accurate.iterations + iterations)


def shifted(geometry: Geometry, x: Array, amount: float) -> Array:
    """x + amount in every coordinate, put back into X by the geometry's own (Bregman) projection."""
    if not isinstance(geometry.potential, ClosedForm):
        geometry = geometry.euclidean()
    psi = geometry.potential
    theta = psi.gradient(x + amount)
    if geometry.region.is_simple and isinstance(psi, ClosedForm):
        return psi.mirror(theta)[0]
    return minimise(Objective(geometry, History.of(geometry.dim, [Loss.linear(-theta)]), 1.0), None, 0.0).x


def spend_budget(
    objective: Objective, accurate: Solution, rho: float, direction: Array, force_general: bool
) -> Solution:
    """A point whose true gap is between 0.9 rho and rho, as far along `direction` as that allows."""
    certificate = accurate.certificate
    low, high = certificate.upper + 0.905 * rho + 2 * certificate.allowance, certificate.lower + 0.999 * rho
    if not low < high < math.inf:
        return accurate
    search = _Search(objective, accurate, rho, low, high)
    near = accurate
    for far in search.candidates(direction / norm(direction, objective.geometry.dual_norm), force_general):
        if far.certificate.upper >= low:
            near = search.between(near, far)
            if near.certificate.upper >= low:
                break
        elif search.tilting or far.certificate.upper > near.certificate.upper + 0.5 * rho:
            near = far
    memory = accurate.memory._replace(tilt=search.tilt)
    return near._replace(memory=memory, iterations=accurate.iterations + search.iterations)


class _Search:
    def __init__(self, objective: Objective, accurate: Solution, rho: float, low: float, high: float) -> None:
        self.objective, self.accurate, self.rho, self.low, self.high = objective, accurate, rho, low, high
        self.region, self.iterations, self.tilting = objective.geometry.region, 0, True
        self.tilt = accurate.memory.tilt or math.sqrt(2 * objective.geometry.sigma * (objective.psi_weight or 1.0))

    def _at(self, x: Array) -> Solution:
        return played_at(self.objective, self.accurate, x)

    def _rise(self, point: Solution) -> float:
        return max(point.certificate.upper - self.accurate.certificate.upper, 0.0)

    def candidates(self, direction: Array, force_general: bool) -> Iterator[Solution]:
        yield from self._tilted(direction, force_general)
        self.tilting = False
        yield from self._extremes(direction)

    def _tilted(self, direction: Array, force_general: bool) -> Iterator[Solution]:
        """The minimiser of objective - s <direction, x> goes furthest along the direction for its gap."""
        objective, tilt = self.objective, self.tilt
        for attempt in range(_TILTS):
            push = Loss.linear(-tilt * math.sqrt(self.rho) * direction)
            leaning = Objective(objective.geometry, objective.history.plus([push]), objective.regularisation)
            solved = minimise(leaning, self.accurate._replace(iterations=0), self.rho / 30, [push], force_general)
            self.iterations += solved.iterations
            point = self._at(solved.x)
            share = self._rise(point) / self.rho
            tilt *= min(max(math.sqrt(1.2 / (share + 1e-9)), 0.05), 20.0)
            if 0.3 < share < 10:
                self.tilt = tilt
            if share < 3 or attempt >= 3:
                yield point

    def _extremes(self, direction: Array) -> Iterator[Solution]:
        """Far corners of X. The objective is convex, so it is highest at one of them."""
        region, dim = self.region, direction.size
        axes = (sign * (np.arange(dim) == index) for index in range(min(dim, 200)) for sign in (1.0, -1.0))
        for number, outward in enumerate([direction, -direction, *axes]):
            for _ in range(4 if number < 2 else 1):
                corner = region.least_point(-outward)
                if corner is None:
                    yield from (self._at(region.restore(self.accurate.x + 8.0**k * outward)) for k in range(12))
                    break
                yield self._at(corner)
                objective = self.objective
                if number >= 2 or not isinstance(objective.psi, ClosedForm):
                    break
                outward = objective.history.at(
                    corner, tangent=True
                ).slope + objective.psi_weight * objective.psi.gradient(corner)
                if not np.isfinite(outward).all():
                    break

    def between(self, near: Solution, far: Solution) -> Solution:
        """The point of the segment in the window; failing that, the highest one below it."""
        goal = math.sqrt((self.low + self.high) / 2 - self.accurate.certificate.upper)
        for attempt in range(80):
            if far.certificate.upper <= self.high:
                return far
            start, end = math.sqrt(self._rise(near)), math.sqrt(self._rise(far))
            share = (goal - start) / (end - start) if attempt < 4 and end < math.inf else 0.5
            point = self._at(self.region.restore(near.x + share * (far.x - near.x)))
            near, far = (point, far) if point.certificate.upper < self.low else (near, point)
        return near
