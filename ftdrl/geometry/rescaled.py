"""The rescaled psi: half the sum of (s_j x_j)^2, on a Euclidean ball or on all of space."""

import math

import cvxpy as cp
import numpy as np

from ftdrl.conic.program import Block
from ftdrl.geometry.bases import Ball
from ftdrl.geometry.potentials import ClosedForm, Jacobian
from ftdrl.numerics.arrays import Array, norm

# Newton's method for the ball's multiplier stops once the point is this near the surface, as a share of the radius.
_ON_THE_SURFACE = 1e-15
_MAX_STEPS = 50


class RescaledSquares(ClosedForm):
    """With d = s^2 and mu >= 0 the ball's multiplier, the mirror map is x = theta / (d + mu)."""

    base: Ball

    def __init__(self, base: Ball, scales: Array) -> None:
        self.base = base
        self.scales = scales
        self.curvatures = scales * scales

    def value(self, x: Array) -> float:
        return 0.5 * float(x.dot(self.curvatures * x))

    def gradient(self, x: Array) -> Array:
        return self.curvatures * x

    def hessian_diagonal(self, x: Array) -> Array:
        return self.curvatures

    def expression(self, x: cp.Expression) -> cp.Expression:
        return 0.5 * cp.sum_squares(cp.multiply(self.scales, x))

    def block(self) -> Block:
        return Block(np.zeros(self.base.dim), curvature=self.curvatures)

    def mirror(self, theta: Array) -> tuple[Array, Array]:
        x = self.point_and_multiplier(theta)[0]
        if self.base.radius < math.inf:
            x = self.base.pull(x)
        return x, self.curvatures * x

    def conjugate(self, theta: Array) -> tuple[float, float]:
        """This is the Lagrangian's maximum over all of space, which bounds the conjugate even if mu is inexact."""
        x, multiplier = self.point_and_multiplier(theta)
        value = 0.5 * float(theta.dot(x))
        if multiplier:
            value += multiplier * self.base.radius**2 / 2
        return value, norm(x)

    def conjugate_size(self, conjugate: float, reach: float) -> float:
        """No term of the conjugate is negative."""
        return conjugate

    def jacobian(self, theta: Array, x: Array) -> Jacobian:
        multiplier = self.point_and_multiplier(theta)[1]
        inverse = 1 / (self.curvatures + multiplier)
        if not multiplier:
            return Jacobian(inverse)
        normal = inverse * x
        return Jacobian(inverse, -1 / float(normal.dot(x)), normal)

    def point_and_multiplier(self, theta: Array) -> tuple[Array, float]:
        """Return x and mu. Newton's method on 1 / |x(mu)| rises to the root from below (More and Sorensen, 1983)."""
        radius = self.base.radius
        multiplier = 0.0
        x = theta / self.curvatures
        for _ in range(_MAX_STEPS if radius < math.inf else 0):
            length = norm(x)
            if not radius * (1 + _ON_THE_SURFACE) < length < math.inf:
                break
            direction = x / length
            multiplier += (length / radius - 1) / float(direction.dot(direction / (self.curvatures + multiplier)))
            x = theta / (self.curvatures + multiplier)
        return x, multiplier
