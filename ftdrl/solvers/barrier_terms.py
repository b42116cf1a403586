"""The parts of the barrier method's Newton system that do not come from the history."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ftdrl.geometry.region import Region
from ftdrl.numerics.arrays import TINY, Array, add_gram, norm


class Inequalities:
    """X's linear inequalities C x <= d, with the bounds kept as indices."""

    def __init__(self, region: Region) -> None:
        lower, upper = region.lower, region.extra.upper
        free = region.extra.lower != upper
        low, high = np.flatnonzero(np.isfinite(lower) & free), np.flatnonzero(np.isfinite(upper) & free)
        self.dim, self.rows = region.dim, region.extra.rows
        self.index = np.concatenate([low, high])
        self.sign = np.repeat([-1.0, 1.0], [low.size, high.size])
        self.limits = np.concatenate([-lower[low], upper[high], region.extra.limits])
        # The simplex's own floor needs no multiplier: the conjugate handles it exactly.
        floor = getattr(region.base, "floor", -math.inf)
        self.has_multiplier = np.concatenate([lower[low] > floor, np.ones(self.limits.size - low.size, dtype=bool)])

    def times(self, x: Array) -> Array:
        return np.concatenate([self.sign * x[self.index], self.rows @ x])

    def combine(self, weights: Array) -> Array:
        """C' weights."""
        on_bounds, on_rows = self.split(weights)
        return on_bounds + on_rows @ self.rows

    def split(self, weights: Array) -> tuple[Array, Array]:
        """Each coordinate's weight on its upper bound less that on its lower, and the weights on the rows."""
        count = self.index.size
        return np.bincount(self.index, self.sign * weights[:count], self.dim), weights[count:]

    def magnitudes(self, weights: Array) -> Array:
        """|C|' weights."""
        count = self.index.size
        return np.bincount(self.index, weights[:count], self.dim) + weights[count:] @ np.abs(self.rows)

    def add_gram(self, total: Array, weights: Array) -> None:
        count = self.index.size
        total.flat[:: self.dim + 1] += np.bincount(self.index, weights[:count], self.dim)
        if len(self.rows):
            add_gram(total, self.rows, weights[count:])


class SmoothNorm(NamedTuple):
    """Half the squared p-norm at a point, with each |x_i| widened to sqrt(x_i^2 + width^2).

    Plain Newton steps on |x|^p overshoot zero, so the Hessian uses `lean`, the predicted derivative of |x|^p / p.
    """

    order: float
    x: Array
    hypots: Array
    length: float

    @classmethod
    def at(cls, x: Array, order: float, width: float) -> "SmoothNorm":
        hypots = x if order == 2 else np.sqrt(x * x + width * width)
        return cls(order, x, hypots, norm(hypots, order))

    @property
    def value(self) -> float:
        return self.length**2 / 2

    @property
    def gradient(self) -> Array:
        return self.x if self.order == 2 else self.x * (self.hypots / self.length) ** (self.order - 2)

    def _bends(self, lean: Array | None) -> Array:
        ratio = self.x / self.hypots
        agreement = ratio if lean is None else np.clip(lean / self.hypots ** (self.order - 1), -1.0, 1.0)
        return 1 - (2 - self.order) * agreement * ratio

    def add_hessian(self, total: Array, weight: float, lean: Array | None) -> None:
        if self.order == 2:
            total.flat[:: len(total) + 1] += weight
            return
        total.flat[:: len(total) + 1] += weight * (self.hypots / self.length) ** (self.order - 2) * self._bends(lean)
        direction = self.gradient / self.length
        total += np.outer(weight * (2 - self.order) * direction, direction)

    def predicted_lean(self, lean: Array | None, move: Array) -> Array | None:
        return None if self.order == 2 else self.hypots ** (self.order - 2) * (self.x + self._bends(lean) * move)


class NewtonSystem:
    """[H N'; N 0], equilibrated and factored."""

    def __init__(self, hessian: Array, normals: Array, shift: float) -> None:
        dim, diagonal = len(hessian), hessian.diagonal()
        scale = 1 / np.sqrt(np.where(diagonal > TINY, diagonal, diagonal.max() or 1.0))
        self.scale = np.concatenate([scale, 1 / np.linalg.norm(normals * scale, axis=1)])
        matrix = np.zeros((self.scale.size, self.scale.size))
        matrix[:dim, :dim], matrix[dim:, :dim], matrix[:dim, dim:] = hessian, normals, normals.T
        matrix *= self.scale[:, None]
        matrix *= self.scale
        matrix[np.arange(dim), np.arange(dim)] += shift
        self.dim, self.matrix = dim, matrix
        self.factor, self.pivots, singular = lapack.dgetrf(matrix)
        if singular:
            raise np.linalg.LinAlgError

    def solve(self, force: Array) -> tuple[Array, Array]:
        target = np.concatenate([force, np.zeros(self.scale.size - self.dim)]) * self.scale
        answer = lapack.dgetrs(self.factor, self.pivots, target)[0]
        answer += lapack.dgetrs(self.factor, self.pivots, target - self.matrix @ answer)[0]
        answer *= self.scale
        return answer[: self.dim], answer[self.dim :]
