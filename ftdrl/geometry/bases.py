"""The simple sets under every X, on which linear functions have closed-form minima."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.norms import Norm
from ftdrl.conic.builder import Builder, Linear
from ftdrl.conic.program import Block
from ftdrl.numerics.arrays import EPS, TINY, Array, Diagonal, Matrix, dual_order, exact_reciprocal, norm
from ftdrl.numerics.batches import lengths, matrix_lengths, row_lengths

# Points are kept this far inside a ball, so that any sound way of computing their norm agrees.
INSIDE = 1 - 8 * EPS


def row_norms(matrix: Matrix, order: float) -> Array:
    if type(matrix) is Diagonal:
        return np.abs(matrix.entries)
    if type(matrix) is not np.ndarray:
        if order == 2 and np.abs(np.log10(np.abs(matrix.data[matrix.data != 0]))).max(initial=0.0) < 100:
            return row_lengths(matrix)
        return matrix_lengths(matrix, order)
    if len(matrix) == 1:
        return np.array([norm(matrix[0], order)])
    return lengths(matrix, order)


def norm_gradient(vector: Array, order: float) -> tuple[Array, float]:
    """The gradient of the norm (zero at the origin), and the norm."""
    length = norm(vector, order)
    if length == 0:
        return np.zeros_like(vector), 0.0
    return np.copysign((np.abs(vector) / length) ** (order - 1), vector), length


@dataclass(frozen=True)
class Ball:
    """The ball of a p-norm, 1 < p <= 2. An infinite radius gives all of space."""

    dim: int
    order: float = 2.0
    radius: float = math.inf

    @property
    def centre(self) -> Array:
        return np.zeros(self.dim)

    def constraints(self, x: cp.Expression) -> list[cp.Constraint]:
        if self.radius == math.inf:
            return []
        return [(cp.norm(x) if self.order == 2 else cp.pnorm(x, self.order, approx=False)) <= self.radius]

    def slack_form(self, builder: Builder) -> Linear:
        """The radius less the norm. The cones hold x in units of the radius, however large or small that is."""
        if self.radius == math.inf:
            return Linear.constant(np.array([math.inf]))
        length = Norm(self.order).epigraph(builder, ((self.dim,),), builder.x * self._unit)
        return length * (-1 / self._unit) + self.radius

    @property
    def _unit(self) -> float:
        return float(exact_reciprocal(np.array(self.radius)))

    def block(self) -> Block:
        builder = Builder(self.dim)
        if self.radius < math.inf and self.order == 2:
            builder.second_order(Linear.constant(np.array([self.radius * self._unit])), builder.x * self._unit)
        elif self.radius < math.inf:
            builder.nonnegative(self.slack_form(builder) * self._unit)
        return builder.block()

    def contains(self, x: Array) -> bool:
        return norm(x, self.order) <= self.radius * (1 - 4 * EPS)

    def pull(self, x: Array) -> Array:
        """A point exactly inside, near x if x is nearly inside."""
        length = norm(x, self.order)
        limit = self.radius * INSIDE
        return x if length <= limit else x * (limit / length)

    def least(self, slope: Array) -> float:
        if self.radius == math.inf:
            return -math.inf if slope.any() else 0.0
        return -self.radius * norm(slope, dual_order(self.order))

    def least_point(self, slope: Array) -> Array:
        return self.pull(-self.radius * norm_gradient(slope, dual_order(self.order))[0])

    def span(self, matrix: Matrix) -> tuple[Array, Array]:
        """The least and greatest value of each row on the set."""
        norms = row_norms(matrix, dual_order(self.order))
        reach = norms * self.radius if self.radius < math.inf else np.where(norms > 0, math.inf, 0.0)
        return -reach, reach

    def project(self, x: Array) -> Array:
        """The nearest point in the 2-norm."""
        if self.order == 2 or self.contains(x):
            return self.pull(x)
        return self.pull(np.copysign(self.radius * _shrink_to_unit(np.abs(x) / self.radius, self.order), x))


def _shrink_to_unit(target: Array, order: float) -> Array:
    """Solve y + c y^(p-1) = target with sum y^p = 1, by Newton's method in c and in u = y^(p-1)."""
    power = 1 / (order - 1)
    low = 0.0
    high = norm(target, dual_order(order))
    direction, length = norm_gradient(target, order)
    c = min((length - 1) / direction.dot(direction), high)
    for _ in range(100):
        # Convex in u, so Newton's steps from this upper bound fall straight to the root.
        u = np.minimum(target ** (order - 1), target / max(c, TINY))
        for _ in range(100):
            ratio = u ** (power - 1)
            step = (u * (ratio + c) - target) / (power * ratio + c + TINY)
            u -= step
            if (step <= 1e-9 * u + TINY).all():
                break
        y = u**power
        total = float(y.dot(u))
        low, high = (c, high) if total > 1 else (low, c)
        if abs(total - 1) <= 4 * EPS or high - low <= 2 * EPS * high:
            break
        decline = (power + 1) * float((y * u / (power * ratio + c + TINY)).sum())
        guess = c + total * math.log(total + TINY) / (decline + TINY)
        if abs(guess - c) <= 4 * EPS * c:
            break
        c = guess if low < guess < high else (low + high) / 2
    return y


@dataclass(frozen=True)
class Simplex:
    """Entries of at least `floor` that sum to one."""

    dim: int
    floor: float = 0.0

    order = 1.0
    radius = 1.0

    @property
    def centre(self) -> Array:
        return self.pull(np.full(self.dim, 1 / self.dim))

    @property
    def spare(self) -> float:
        """The weight left once every entry has its floor."""
        return 1 - self.dim * self.floor

    def constraints(self, x: cp.Expression) -> list[cp.Constraint]:
        return [cp.sum(x) == 1, x >= self.floor]

    def block(self) -> Block:
        builder = Builder(self.dim)
        builder.zero(builder.x.sums(self.dim) - 1.0)
        builder.nonnegative(builder.x - self.floor)
        return builder.block()

    def contains(self, x: Array) -> bool:
        return bool(x.min() >= self.floor and abs(x.sum() - 1) <= 1e-13)

    def pull(self, x: Array) -> Array:
        excess = np.maximum(x - self.floor, 0.0)
        total = excess.sum()
        return self.floor + excess * (self.spare / total) if total > 0 else np.full(self.dim, 1 / self.dim)

    def least(self, slope: Array) -> float:
        return float(self.floor * slope.sum() + self.spare * slope.min())

    def least_point(self, slope: Array) -> Array:
        return self.floor + self.spare * (np.arange(self.dim) == slope.argmin())

    def span(self, matrix: Matrix) -> tuple[Array, Array]:
        if type(matrix) is Diagonal:
            ends = np.multiply.outer([self.floor, self.floor + self.spare], matrix.entries)
            return ends.min(axis=0), ends.max(axis=0)
        low = matrix.min(axis=1)
        high = matrix.max(axis=1)
        if sp.issparse(matrix):
            low = low.toarray().ravel()
            high = high.toarray().ravel()
        if not self.floor:
            return low, high
        common = self.floor * matrix.sum(axis=1)
        return common + self.spare * low, common + self.spare * high

    def project(self, x: Array) -> Array:
        x = x - x.max()
        descending = np.sort(x)[::-1]
        levels = (np.cumsum(descending) - self.spare) / np.arange(1, self.dim + 1)
        return self.pull(self.floor + np.maximum(x - levels.max(), 0.0))


Base: TypeAlias = Ball | Simplex
