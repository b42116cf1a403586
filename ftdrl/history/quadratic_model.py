"""Many rows as one quadratic about an anchor, with a proven remainder. docs/long-runs.md derives the bounds."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ftdrl.numerics.arrays import Array, Matrix, rounding_depth
from ftdrl.numerics.minorant import Minorant

# The model serves while R, the most that rate * |change in a row| can be, is at most this.
MAX_CHANGE = 0.6
# The ridge keeps the gram_norm's condition below 1e5, so that its rounding is far inside the margin.
_RIDGE, _MARGIN = 1e-6, 1 + 1e-6


class GramNorm(NamedTuple):
    """Bounds |row's| by length(row) * distance(s). Made from the rows' Gram matrix, it ignores their scales."""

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
    """Some rows at the anchor. They hold within the distance `radius`, where R is `steepest` times the distance.

    For rounding: `squares` are the sums of curvature * entry^2 down each column, and `offset_squares` likewise.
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
        mine, theirs, terms = self.tangent, other.tangent, self.terms + other.terms
        # It is one sum of all the rows, however many parts they came in.
        depth = max(rounding_depth(terms) + 2 * rounding_depth(self.squares.size), mine.depth, theirs.depth)
        sizes = (mine.size + theirs.size, mine.slope_size + theirs.slope_size, depth)
        return Expansion(
            Minorant(mine.value + theirs.value, mine.intercept + theirs.intercept, mine.slope + theirs.slope, *sizes),
            self.hessian + other.hessian,
            self.squares + other.squares,
            self.offset_squares + other.offset_squares,
            min(self.radius, other.radius),
            max(self.steepest, other.steepest),
            terms,
        )


class Estimate(NamedTuple):
    """The `minorant`'s value is an upper bound, `excess` above the quadratic. The remainder adds `gap` to a bracket."""

    minorant: Minorant
    excess: float
    gap: float


class QuadraticModel:
    def __init__(self, anchor: Array, gram_norm: GramNorm, expansion: Expansion) -> None:
        self.anchor, self.gram_norm, self.expansion = anchor, gram_norm, expansion

    @cached_property
    def _rounding(self) -> tuple[Array, float, float, float]:
        """Rounding moves u'Hv by a multiple of spread(u) spread(v), where spread(u) is scales @ |u|.

        Gives the scales; a minorant's size at the anchor; and what each unit of spread adds to its two sizes.
        """
        tangent, scales = self.expansion.tangent, np.sqrt(self.expansion.squares)
        size = tangent.size + 2 * tangent.slope_size * math.sqrt(self.anchor.dot(self.anchor))
        per_spread = 2 * float(scales.dot(np.abs(self.anchor))) + math.sqrt(self.expansion.offset_squares)
        return scales, size, per_spread, math.sqrt(scales.dot(scales))

    def at(self, x: Array) -> Estimate:
        """The minorant holds everywhere. Beyond the radius, nothing is known."""
        (value, intercept, slope, _, slope_size, depth, _), hessian, _, _, radius, steepest, _ = self.expansion
        step = x - self.anchor
        distance, pull = self.gram_norm.distance(step), hessian.dot(step)
        if not distance <= radius:
            return Estimate(Minorant(math.inf, -math.inf, slope + pull, math.inf, 0.0, depth), 0.0, math.inf)
        square, change = max(float(step.dot(pull)), 0.0), steepest * distance
        # Above the series of (e^R - 1 - R) / R^2 and ((1 - R) ln(1 - R) + R) / R^2, each less its 1/2.
        above = square * change * (1 / 6 + change / 20)
        below = square * change * (1 / 6 + change / (12 * (1 - change)))
        scales, size, size_per_spread, slope_size_per_spread = self._rounding
        spread = float(scales.dot(np.abs(step)))
        minorant = Minorant(
            value + float(slope.dot(step)) + square / 2 + above,
            intercept - float(pull.dot(self.anchor)) - square / 2 - below,
            slope + pull,
            size + spread * (spread + size_per_spread),
            slope_size + spread * slope_size_per_spread,
            depth,
        )
        return Estimate(minorant, above, above + below)

    def wear(self, x: Array, rho: float) -> float:
        """How much of its radius, or of rho, is used up at x: whichever is more."""
        gap = self.at(x).gap
        if gap == math.inf:
            return math.inf
        distance = self.gram_norm.distance(x - self.anchor)
        return max(distance and distance / self.expansion.radius, gap and (gap / rho if rho else math.inf))
