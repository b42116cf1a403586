"""An affine function below a convex one: the evidence behind every lower bound."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftdrl.numerics.arrays import EPS, Array, multiple_of


class Minorant(NamedTuple):
    """A function is at least intercept + slope'y + curvature |y - x|^2 / 2, and at the point x it is `value`.

    At a point y, rounding moves either by at most EPS * depth * (size + slope_size * |y|). An intercept of -infinity
    means that only the value is known. Minorants taken at one point add.
    """

    value: float
    intercept: float
    slope: Array
    size: float
    slope_size: float
    depth: float
    curvature: float = 0.0

    def rounding(self, length: float) -> float:
        """How far rounding can have moved the value or the plane, at a point no longer than this."""
        return EPS * self.depth * (self.size + self.slope_size * length)

    def plus(self, other: "Minorant") -> "Minorant":
        return Minorant(
            self.value + other.value,
            self.intercept + other.intercept,
            self.slope + other.slope,
            self.size + other.size,
            self.slope_size + other.slope_size,
            max(self.depth, other.depth) + 0.5,
            self.curvature + other.curvature,
        )

    def scaled(self, factor: float) -> "Minorant":
        value, intercept, slope, size, slope_size, depth, curvature = self
        is_array = type(slope) is np.ndarray
        sizes = (size * factor, slope_size * factor, depth + 0.5)
        return Minorant(
            value * factor,
            intercept * factor,
            multiple_of(slope, factor) if is_array else slope * factor,
            *sizes,
            curvature * factor,
        )

    def with_plane_of(self, other: "Minorant") -> "Minorant":
        """This value, with another intercept and slope for the same function."""
        sizes = (max(self.size, other.size), max(self.slope_size, other.slope_size), max(self.depth, other.depth))
        return Minorant(self.value, other.intercept, other.slope, *sizes)


class Proposal(NamedTuple):
    """Multipliers from which a minorant of a history can be made. A checker takes none of them on trust.

    Smooth terms get their tangent at `point`, and kinks in formulas that of a copy smoothed by `smoothing`. `signs`
    has the kinked rows' slopes, set by set. `on_bounds` is positive for an upper bound and negative for a lower.
    `on_curved` has each nonlinear constraint's multipliers, and the widths that smooth its kinks.
    """

    point: Array
    smoothing: float = 0.0
    signs: Sequence[Array | None] = ()
    on_bounds: Array | None = None
    on_rows: Array | None = None
    on_equalities: Array | None = None
    on_curved: Sequence[tuple[Array, dict[Any, Any]]] = ()
