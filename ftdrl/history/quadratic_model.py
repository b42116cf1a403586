"""Many rows as one quadratic about an expansion point, with a proven remainder.

Let F, g and H be the rows' value, gradient and Hessian at the point z. Each row's curvature changes by a factor of at
most exp(rate * |change in the row|), which is generalised self-concordance (Bach, 2010). For s = x - z, q = s'Hs, and
R < 1 a bound on rate * |a's| over the rows a,

    rows(x) <= F + g's + q (e^R - 1 - R) / R^2
    rows(y) >= F + (g + Hs)'(y - z) - q ((1 - R) ln(1 - R) + R) / R^2    for every y.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ftdrl.numerics.arrays import Array, Matrix, rounding_depth
from ftdrl.numerics.minorant import Minorant

# The model serves while R is at most this.
MAX_CHANGE = 0.6
# The ridge keeps the condition of the Gram norm below 1e5, so that its rounding is far inside the margin.
_RIDGE = 1e-6
_MARGIN = 1 + 1e-6


class GramNorm(NamedTuple):
    """Bounds |row's| by length(row) * distance(s). It comes from the rows' Gram matrix, so it ignores their scales."""

    root: Array
    inverse: Array

    @classmethod
    def of(cls, gram: Array) -> "GramNorm":
        scales = np.sqrt(gram.diagonal())
        scales = np.where(scales > 0, scales, scales.max() or 1.0)
        identity = np.eye(len(gram))
        factor = np.linalg.cholesky(gram / scales / scales[:, None] + _RIDGE * identity).T
        return cls(factor * scales, solve_triangular(factor, identity) * (_MARGIN / scales[:, None]))

    def lengths(self, rows: Matrix) -> Array:
        whitened = rows @ self.inverse
        return np.sqrt(np.einsum("ij,ij->i", whitened, whitened))

    def distance(self, step: Array) -> float:
        stretched = self.root.dot(step)
        return math.sqrt(stretched.dot(stretched))


class Expansion(NamedTuple):
    """Some rows at the expansion point. It holds within `radius`, where R is `steepest` times the distance.

    Two fields size its rounding. `squares` are the sums of curvature * entry^2 down each column, and `offset_squares`
    is the same sum over the offsets.
    """

    tangent: Minorant
    hessian: Array
    squares: Array
    offset_squares: float
    radius: float
    steepest: float
    terms: int

    @classmethod
    def empty(cls, dim: int) -> "Expansion":
        zero = Minorant(0.0, 0.0, np.zeros(dim), 0.0, 0.0, 0.0)
        return cls(zero, np.zeros((dim, dim)), np.zeros(dim), 0.0, math.inf, 0.0, 0)

    def plus(self, other: "Expansion") -> "Expansion":
        terms = self.terms + other.terms
        # It is one sum of all the rows, however many chunks they came in.
        depth_of_sum = rounding_depth(terms) + 2 * rounding_depth(self.squares.size)
        depth = max(depth_of_sum, self.tangent.depth, other.tangent.depth)
        return Expansion(
            tangent=self.tangent.plus(other.tangent)._replace(depth=depth),
            hessian=self.hessian + other.hessian,
            squares=self.squares + other.squares,
            offset_squares=self.offset_squares + other.offset_squares,
            radius=min(self.radius, other.radius),
            steepest=max(self.steepest, other.steepest),
            terms=terms,
        )


class Estimate(NamedTuple):
    """The `minorant`'s value is an upper bound, `excess` above the quadratic. The remainder adds `gap` to a bracket."""

    minorant: Minorant
    excess: float
    gap: float


class _Rounding(NamedTuple):
    """Rounding moves u'Hv by a multiple of spread(u) spread(v), where spread(u) is scales @ |u|.

    `size` is that of a minorant at the expansion point. The other two are what each unit of spread adds to its sizes.
    """

    scales: Array
    size: float
    size_per_spread: float
    slope_size_per_spread: float


class QuadraticModel:
    """An expansion about `point`, with the norm in which its radius is measured."""

    def __init__(self, point: Array, gram_norm: GramNorm, expansion: Expansion) -> None:
        self.point = point
        self.gram_norm = gram_norm
        self.expansion = expansion

    @cached_property
    def _rounding(self) -> _Rounding:
        tangent = self.expansion.tangent
        scales = np.sqrt(self.expansion.squares)
        size = tangent.size + 2 * tangent.slope_size * math.sqrt(self.point.dot(self.point))
        per_spread = 2 * float(scales.dot(np.abs(self.point))) + math.sqrt(self.expansion.offset_squares)
        return _Rounding(scales, size, per_spread, math.sqrt(scales.dot(scales)))

    def at(self, x: Array) -> Estimate:
        """Apply the two bounds at the top of this file. Beyond the radius, nothing is known."""
        expansion = self.expansion
        tangent = expansion.tangent
        step = x - self.point
        distance = self.gram_norm.distance(step)
        slope_change = expansion.hessian.dot(step)
        slope = tangent.slope + slope_change
        if not distance <= expansion.radius:
            return Estimate(Minorant(math.inf, -math.inf, slope, math.inf, 0.0, tangent.depth), 0.0, math.inf)

        square = max(float(step.dot(slope_change)), 0.0)  # q
        change = expansion.steepest * distance  # R
        # These are above the series of the two factors of q, each less its 1/2.
        above = square * change * (1 / 6 + change / 20)
        below = square * change * (1 / 6 + change / (12 * (1 - change)))
        value = tangent.value + float(tangent.slope.dot(step)) + square / 2 + above
        intercept = tangent.intercept - float(slope_change.dot(self.point)) - square / 2 - below

        rounding = self._rounding
        spread = float(rounding.scales.dot(np.abs(step)))
        size = rounding.size + spread * (spread + rounding.size_per_spread)
        slope_size = tangent.slope_size + spread * rounding.slope_size_per_spread
        return Estimate(Minorant(value, intercept, slope, size, slope_size, tangent.depth), above, above + below)

    def share_used(self, x: Array, rho: float) -> float:
        """Return the share of its radius that x has used, or that of rho which its remainder has, if that is more."""
        gap = self.at(x).gap
        if gap == math.inf or (gap and not rho):
            return math.inf
        distance = self.gram_norm.distance(x - self.point)
        of_radius = distance / self.expansion.radius if distance else 0.0
        of_rho = gap / rho if gap else 0.0
        return max(of_radius, of_rho)
