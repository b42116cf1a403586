"""The barrier method's terms for X's nonlinear constraints. Each is smoothed from outside, so iterates stay in X."""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.expressions.formula import Formula
from ftdrl.expressions.smoothing import Curvatures, Guesses, SmoothSweep, smoothing_widths
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.minorant import Minorant


class Wall:
    """One constraint's entries, each <= 0, with their multipliers.

    A curved wall jams the steps unless it keeps its distance, so each entry's barrier has this `weight` times tau.
    """

    def __init__(self, formula: Formula, weight: float, anchor: Array) -> None:
        self.formula, self.weight, self._room = formula, weight, -formula.values(anchor)
        self.multipliers, self.guesses = np.zeros(formula.root.size), Guesses()
        self.widths: dict = {}
        self._share = math.inf

    def smooth(self, slacks: Array, afresh: bool = False) -> None:
        """Kinks are widened in step with the slacks. Never widening them again keeps the present point inside."""
        kinks = max(self.formula.kinks / self._room.size, 1.0)
        self._share = min(math.inf if afresh else self._share, 0.3 * float(np.min(slacks / self._room)) / kinks)
        self.widths = smoothing_widths(self.formula, 1 / self._room[None, :], self._share)

    def at(self, x: Array) -> "WallPoint":
        sweep = SmoothSweep(self.formula, self.widths, x)
        return WallPoint(sweep, -sweep.values[0])

    def minorant(self, point: "WallPoint") -> Minorant:
        """Of zero on X."""
        return self.formula.minorant(point.sweep.minorants(self.multipliers[None, :]), np.zeros(1))


class WallPoint(NamedTuple):
    sweep: SmoothSweep
    slacks: Array


class WallStep:
    """A wall's part in one Newton step."""

    def __init__(self, wall: Wall, point: WallPoint, tau: float) -> None:
        self.wall, self.point, self.force = wall, point, wall.weight * tau
        self.normals = point.sweep.gradients()
        point.sweep.minorants(wall.multipliers[None, :])
        self.curvatures: Curvatures = point.sweep.curvatures(wall.guesses)

    def add_to(self, gradient: Array, hessian: Array) -> None:
        gradient += (self.force / self.point.slacks) @ self.normals
        self.point.sweep.add_hessian(hessian, self.curvatures, 0.0)
        hessian += (self.normals.T * (self.wall.multipliers / self.point.slacks)) @ self.normals

    def pushback(self, x: Array, move: Array) -> Array:
        """The force with which the step must be bent, to follow the wall instead of leaving it."""
        bulge = self.point.slacks - self.wall.at(x + move).slacks - self.normals @ move
        return -(np.nan_to_num(bulge, posinf=0.0) * self.wall.multipliers / self.point.slacks) @ self.normals

    def update(self, move: Array) -> None:
        wall = self.wall
        aimed = (self.force + wall.multipliers * (self.normals @ move)) / self.point.slacks
        wall.multipliers = np.maximum(aimed, 0.01 * wall.multipliers)
        wall.guesses = self.point.sweep.predicted(self.curvatures, move)
