"""Half the squared p-norm, as the barrier method needs it for psi and for the ball.

For p < 2, each |x_i| is widened to h_i = sqrt(x_i^2 + width^2). Plain Newton steps on |x_i|^p would overshoot zero, so
the derivative of h_i^p / p is an unknown of its own, as a kink's multiplier is. It is called the dual estimate here.
"""

from typing import NamedTuple

import numpy as np

from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.newton.systems import NewtonSystem


class SmoothNorm(NamedTuple):
    """The function at x. `hypots` are the h_i, and `length` is their p-norm."""

    order: float
    x: Array
    hypots: Array
    length: float

    @property
    def value(self) -> float:
        return self.length**2 / 2

    @property
    def gradient(self) -> Array:
        return self.x if self.order == 2 else self.x * (self.hypots / self.length) ** (self.order - 2)


class NormSmoothing:
    """The width and the dual estimate, during one solve."""

    def __init__(self, order: float) -> None:
        self.width = 0.0
        self._order = order
        self._dual_estimate: Array | None = None

    def at(self, x: Array) -> SmoothNorm:
        hypots = x if self._order == 2 else np.sqrt(x * x + self.width * self.width)
        return SmoothNorm(self._order, x, hypots, norm(hypots, self._order))

    def narrow(self, factor: float) -> None:
        """Multiply what the smoothing adds to the value, which is about width^p, by the factor."""
        self.width *= factor ** (1 / min(self._order, 2.0))

    def add_hessian(self, system: NewtonSystem, here: SmoothNorm, weight: float) -> None:
        order = self._order
        if order == 2:
            system.add_diagonal(weight)
            return
        system.add_diagonal(weight * (here.hypots / here.length) ** (order - 2) * self._factors(here))
        system.add_rows(here.gradient[None, :] / here.length, np.array([weight * (2 - order)]))

    def predict(self, x: Array, move: Array) -> None:
        """Set the dual estimate to what Newton's method expects after the move."""
        if self._order != 2:
            here = self.at(x)
            self._dual_estimate = here.hypots ** (self._order - 2) * (x + self._factors(here) * move)

    def _factors(self, here: SmoothNorm) -> Array:
        """Return the second derivative of each h_i^p / p, as a multiple of h_i^(p - 2)."""
        sign = here.x / here.hypots
        if self._dual_estimate is None:
            estimated_sign = sign
        else:
            estimated_sign = np.clip(self._dual_estimate / here.hypots ** (self._order - 1), -1.0, 1.0)
        return 1 - (2 - self._order) * estimated_sign * sign
