"""The dual of each cone that Clarabel is given. Every method takes one cone a row."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np

from ftdrl.numerics.arrays import TINY, Array

# Rows, columns and values (one set a cone) of a matrix whose columns are the directions of a Dikin ellipsoid.
Frame = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Cone(ABC):
    """`size` rows of a program."""

    size: int

    @abstractmethod
    def for_clarabel(self) -> Any: ...

    @abstractmethod
    def margin(self, z: Array) -> Array:
        """Non-negative exactly where z is in the dual cone."""

    def contains(self, s: Array) -> Array:
        """Whether s is in the cone itself. Most are their own duals."""
        return self.margin(s) >= 0

    @abstractmethod
    def inward(self, z: Array, depth: float) -> Array:
        """A nearby point whose margin is at least `depth` times its size."""

    @abstractmethod
    def frame(self, z: Array) -> Frame:
        """Directions scaled so that a short combination of them stays in the dual cone."""


def _diagonal_frame(values: Array) -> Frame:
    positions = np.arange(values.shape[1])
    return positions, positions, values


class Zero(Cone):
    def for_clarabel(self) -> Any:
        return clarabel.ZeroConeT(self.size)

    def contains(self, s: Array) -> Array:
        return np.count_nonzero(s, axis=1) == 0

    def margin(self, z: Array) -> Array:
        return np.ones(len(z))

    def inward(self, z: Array, depth: float) -> Array:
        return z

    def frame(self, z: Array) -> Frame:
        return _diagonal_frame(np.abs(z) + (np.abs(z).mean() or 1.0))


class Nonnegative(Cone):
    def for_clarabel(self) -> Any:
        return clarabel.NonnegativeConeT(self.size)

    def margin(self, z: Array) -> Array:
        return z.min(axis=1)

    def inward(self, z: Array, depth: float) -> Array:
        return np.maximum(z, depth / 100 * np.abs(z).max(axis=1, keepdims=True) + TINY)

    def frame(self, z: Array) -> Frame:
        return _diagonal_frame(z)


class SecondOrder(Cone):
    def for_clarabel(self) -> Any:
        return clarabel.SecondOrderConeT(self.size)

    def margin(self, z: Array) -> Array:
        return z[:, 0] - np.linalg.norm(z[:, 1:], axis=1)

    def inward(self, z: Array, depth: float) -> Array:
        head = np.maximum(z[:, 0], np.linalg.norm(z[:, 1:], axis=1) * (1 + depth) + TINY)
        return np.column_stack([head, z[:, 1:]])

    def frame(self, z: Array) -> Frame:
        # Along z itself, along the boundary in each tail coordinate, and towards the boundary.
        margin = self.margin(z)[:, None]
        head = z[:, :1]
        tail = np.arange(1, self.size)
        width = np.sqrt(margin * head)
        rows = np.concatenate([np.arange(self.size), tail, 0 * tail, [0]])
        columns = np.concatenate([np.zeros(self.size, int), tail, tail, [self.size]])
        values = [z, np.repeat(width, tail.size, axis=1), width * (z[:, 1:] / head), margin]
        return rows, columns, np.hstack(values)


class ExponentialCone(Cone):
    """Dual: u < 0, w > 0 and v - u - u ln(-w/u) >= 0."""

    def for_clarabel(self) -> Any:
        return clarabel.ExponentialConeT()

    def contains(self, s: Array) -> Array:
        return (s[:, 1] > 0) & (s[:, 1] * np.exp(s[:, 0] / s[:, 1]) <= s[:, 2] * (1 + 1e-14))

    def margin(self, z: Array) -> Array:
        u, v, w = z.T
        return np.where((u < 0) & (w > 0), v - u - u * (np.log(w) - np.log(-u)), -1.0)

    def inward(self, z: Array, depth: float) -> Array:
        least = depth * depth * np.abs(z).max(axis=1) + TINY
        u = np.minimum(z[:, 0], -least)
        w = np.maximum(z[:, 2], least)
        edge = u + u * (np.log(w) - np.log(-u))
        return np.column_stack([u, np.maximum(z[:, 1], edge + depth * (np.abs(edge) - u)), w])

    def frame(self, z: Array) -> Frame:
        u, _, w = z.T
        margin = self.margin(z)
        width = np.sqrt(margin / (margin - u))
        sideways = [width * u, width * u * (np.log(w) - np.log(-u)), width * u, width * w]
        rows = np.array([0, 1, 2, 0, 1, 1, 2, 1])
        columns = np.array([0, 0, 0, 1, 1, 2, 2, 3])
        return rows, columns, np.column_stack([z, *sideways, margin])


@dataclass(frozen=True)
class PowerCone(Cone):
    """Dual: (u / share) ** share * (v / (1 - share)) ** (1 - share) >= |w|."""

    share: float

    @property
    def weights(self) -> Array:
        return np.array([self.share, 1 - self.share])

    def for_clarabel(self) -> Any:
        return clarabel.PowerConeT(self.share)

    def contains(self, s: Array) -> Array:
        return s[:, 0] ** self.share * s[:, 1] ** (1 - self.share) * (1 + 1e-14) >= np.abs(s[:, 2])

    def _mean(self, z: Array) -> Array:
        return np.exp(np.log(z[:, :-1] / self.weights) @ self.weights)

    def margin(self, z: Array) -> Array:
        return np.where((z[:, :-1] > 0).all(axis=1), self._mean(z) - np.abs(z[:, -1]), -1.0)

    def inward(self, z: Array, depth: float) -> Array:
        moved = np.maximum(z, depth * depth * np.abs(z).max(axis=1, keepdims=True) + TINY)
        limit = self._mean(moved) * (1 - depth)
        moved[:, -1] = np.clip(z[:, -1], -limit, limit)
        return moved

    def frame(self, z: Array) -> Frame:
        weights = self.weights
        last = self.size - 1
        margin = self.margin(z)[:, None]
        base = np.arange(last)
        width = np.sqrt(margin / (margin + self._mean(z)[:, None] * weights * (1 - weights)))
        rows = np.concatenate([np.arange(self.size), base, np.full(self.size, last)])
        columns = np.concatenate([np.zeros(self.size, int), base + 1, base + 1, [self.size]])
        return rows, columns, np.hstack([z, width * z[:, :-1], width * weights * z[:, -1:], margin])


class Semidefinite(Cone):
    """The upper triangle by columns, with off-diagonal entries times sqrt 2."""

    @property
    def order(self) -> int:
        return (math.isqrt(8 * self.size + 1) - 1) // 2

    def for_clarabel(self) -> Any:
        return clarabel.PSDTriangleConeT(self.order)

    def _layout(self) -> tuple[Array, Array, Array]:
        j, i = np.tril_indices(self.order)
        return i, j, np.where(i == j, 1.0, math.sqrt(2))

    def _matrices(self, z: Array) -> Array:
        i, j, scale = self._layout()
        matrices = np.empty((len(z), self.order, self.order))
        matrices[:, i, j] = matrices[:, j, i] = z / scale
        return matrices

    def margin(self, z: Array) -> Array:
        return np.linalg.eigvalsh(self._matrices(z))[:, 0]

    def inward(self, z: Array, depth: float) -> Array:
        i, j, _ = self._layout()
        shortfall = np.maximum(depth * np.abs(z).max(axis=1) + TINY - self.margin(z), 0.0)
        return z + shortfall[:, None] * (i == j)

    def frame(self, z: Array) -> Frame:
        # The map Y -> R Y R' with R R' = Z.
        values, vectors = np.linalg.eigh(self._matrices(z))
        root = vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]
        i, j, scale = self._layout()
        upper = root[:, i]
        lower = root[:, j]
        blocks = (upper[:, :, i] * lower[:, :, j] + upper[:, :, j] * lower[:, :, i]) * np.outer(scale, scale) / 2
        rows, columns = np.divmod(np.arange(self.size**2), self.size)
        return rows, columns, blocks.reshape(len(z), -1)


# A cone is stored as its position here, its size, and its share if it has one.
_KINDS = (Zero, Nonnegative, SecondOrder, ExponentialCone, PowerCone, Semidefinite)


def cone_codes(cones: Iterable[Cone]) -> Array:
    return np.array([(_KINDS.index(type(cone)), cone.size, getattr(cone, "share", 0.0)) for cone in cones], dtype=float)


def cones_from(codes: Array) -> tuple[Cone, ...]:
    return tuple(PowerCone(3, share) if share else _KINDS[int(kind)](int(size)) for kind, size, share in codes.tolist())  # type: ignore[call-arg]
