"""What a history keeps as running sums: its affine terms, its multiple of psi, and what is known of its losses."""

import math
from typing import Any, NamedTuple

import numpy as np

from ftdrl.losses.loss import UNDISTORTED, Distortion, Loss
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import TINY, Array, rounding_depth, to_dense
from ftdrl.numerics.minorant import Minorant


class RunningSum(NamedTuple):
    """A compensated sum of floats or arrays (Kahan, 1965). Its error does not grow with the number of terms."""

    total: Any
    lost: Any = 0.0

    def plus(self, term: Any) -> "RunningSum":
        term = term + self.lost
        total = self.total + term
        return RunningSum(total, term - (total - self.total))

    def scaled(self, factor: float) -> "RunningSum":
        return RunningSum(self.total * factor, self.lost * factor)


_ZERO = RunningSum(0.0)
NO_FLOOR = RunningSum(-math.inf)


class Sums(NamedTuple):
    """The terms constant + linear'x + psi_weight * psi.

    The two sizes are sums of magnitudes, by which rounding is charged. `distortion` bounds how far the history is from
    the true sum of its losses. `least` is the sum of the losses' own lower bounds on X.
    """

    linear: RunningSum
    constant: RunningSum = _ZERO
    psi_weight: RunningSum = _ZERO
    linear_size: float = 0.0
    constant_size: float = 0.0
    distortion: Distortion = UNDISTORTED
    least: RunningSum = _ZERO

    def plus(self, loss: Loss) -> "Sums":
        """Add all of the loss but its rows and its formula."""
        sums = self
        if loss.least and sums.least.total > -math.inf:
            least = sums.least.plus(loss.least) if loss.least > -math.inf else NO_FLOOR
            sums = sums._replace(least=least)
        if loss.constant:
            sums = sums.plus_constant(loss.constant)
        if loss.psi_weight:
            sums = sums._replace(psi_weight=sums.psi_weight.plus(loss.psi_weight))
        if loss.distortion is not UNDISTORTED:
            sums = sums._replace(distortion=sums.distortion.plus(*loss.distortion))
        return sums

    def plus_constant(self, constant: float, hidden_size: float = 0.0) -> "Sums":
        """Add a constant. `hidden_size` is that of any terms which cancelled in working it out."""
        size = self.constant_size + abs(constant) + hidden_size
        return self._replace(constant=self.constant.plus(constant), constant_size=size)

    def plus_linear(self, row: Rows) -> "Sums":
        slope = to_dense(row.matrix)[0] * row.weights
        size = self.linear_size + math.sqrt(row.matrix_mass * row.weights.item())
        return self._replace(linear=self.linear.plus(slope), linear_size=size)

    def plus_plane(self, plane: Minorant) -> "Sums":
        """Add a minorant's plane, whose rounding may be deeper than that of these sums."""
        depths = plane.depth / rounding_depth(plane.slope.size)
        return self._replace(
            linear=self.linear.plus(plane.slope),
            constant=self.constant.plus(plane.intercept),
            linear_size=self.linear_size + depths * plane.slope_size,
            constant_size=self.constant_size + depths * plane.size,
        )

    def scaled(self, factor: float) -> "Sums":
        return Sums(
            linear=self.linear.scaled(factor),
            constant=self.constant.scaled(factor),
            psi_weight=self.psi_weight.scaled(factor),
            linear_size=self.linear_size * factor,
            constant_size=self.constant_size * factor,
            # The sums above may underflow.
            distortion=self.distortion.scaled(factor).plus(TINY, TINY),
            least=self.least.scaled(factor) if self.least.total > -math.inf else NO_FLOOR,
        )

    def at(self, x: Array) -> Minorant:
        """Return the affine terms at x. They are their own minorant."""
        constant = self.constant.total
        linear = self.linear.total
        value = constant + float(linear.dot(x)) if self.linear_size else constant
        return Minorant(value, constant, linear, self.constant_size, self.linear_size, rounding_depth(x.size))

    def floor(self) -> Minorant | None:
        """Return `least` as a flat minorant of the whole history. It is tight where the data can be fitted exactly."""
        least = self.least.total
        if not math.isfinite(least):
            return None
        dim = self.linear.total.size
        return Minorant(0.0, least, np.zeros(dim), self.constant_size + abs(least), 0.0, 2 * rounding_depth(dim))
