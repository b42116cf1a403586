"""The regularisers psi, each with its mirror map and conjugate on a base set."""

import math
from abc import abstractmethod
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from ftdrl.conic.program import Block
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.reader import Reader
from ftdrl.expressions.variables import Variables
from ftdrl.geometry.bases import INSIDE, Ball, Base, Simplex, norm_gradient
from ftdrl.numerics.arrays import TINY, Array, dual_order, norm


class Jacobian(NamedTuple):
    """The symmetric matrix diag(diagonal) + weight * vector vector'."""

    diagonal: float | Array
    weight: float = 0.0
    vector: Array | None = None

    def times(self, other: Array) -> Array:
        """other @ self, for a vector or a matrix."""
        product = other * self.diagonal
        if self.vector is not None:
            product += np.multiply.outer(self.weight * (other @ self.vector), self.vector)
        return product


class Mirrored(NamedTuple):
    """The mirror map at theta, with what a certificate of it needs.

    `attained` is <theta, x> - psi(x), and `conjugate` bounds it above on the base set. `intercept` is
    <gradient, x> - psi(x), the constant in B(.; x). `size` is the magnitude of the terms in them.
    """

    x: Array
    gradient: Array
    attained: float
    conjugate: float
    intercept: float
    size: float


class Potential:
    """psi on a base set. It is no ABC, since that would make `isinstance` slow in every round."""

    base: Base
    # The magnitude of the terms that cancel inside psi's value, for rounding allowances.
    hidden_size = 0.0

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def expression(self, x: cp.Expression) -> cp.Expression: ...

    @abstractmethod
    def block(self) -> Block: ...

    def size(self, x: Array, value: float) -> float:
        """The magnitude of the terms in psi's `value` at x, besides `hidden_size`."""
        return abs(value)

    def divergence(self, u: Array, x: Array) -> float:
        return max(0.0, self.value(u) - self.value(x) - float(self.gradient(x) @ (u - x)))


class ClosedForm(Potential):
    """A potential whose mirror map is known."""

    @abstractmethod
    def mirror(self, theta: Array) -> tuple[Array, Array]:
        """The x in the base set that maximises <theta, x> - psi(x), and grad psi(x)."""

    @abstractmethod
    def conjugate(self, theta: Array) -> tuple[float, float]:
        """That maximum, and a bound on the 2-norm of its x."""

    @abstractmethod
    def jacobian(self, theta: Array, x: Array) -> Jacobian:
        """The derivative of the mirror map."""

    def conjugate_size(self, conjugate: float, reach: float) -> float:
        """Return the magnitude of psi's terms in a conjugate, whose x is no longer than `reach`."""
        return reach * reach / 2

    def mirrored(self, theta: Array) -> Mirrored:
        x, gradient = self.mirror(theta)
        value = self.value(x)
        (conjugate, _) = self.conjugate(theta)
        size = float(np.abs(theta).dot(np.abs(x))) + abs(value) + self.hidden_size
        return Mirrored(x, gradient, float(theta.dot(x)) - value, conjugate, float(gradient.dot(x)) - value, size)


class HalfSquaredNorm(ClosedForm):
    """Half the squared norm of a ball, on that ball."""

    base: Ball

    def __init__(self, base: Ball) -> None:
        self.base = base
        self.order = base.order
        self.dual = dual_order(base.order)

    def value(self, x: Array) -> float:
        return 0.5 * (float(x.dot(x)) if self.order == 2 else norm(x, self.order) ** 2)

    def gradient(self, x: Array) -> Array:
        if self.order == 2:
            return x
        direction, length = norm_gradient(x, self.order)
        return direction * length

    def expression(self, x: cp.Expression) -> cp.Expression:
        return 0.5 * (cp.sum_squares(x) if self.order == 2 else cp.square(cp.pnorm(x, self.order, approx=False)))

    def block(self) -> Block:
        return _norm_block(self.base.dim, self.order)

    def mirror(self, theta: Array) -> tuple[Array, Array]:
        limit = self.base.radius * INSIDE
        if self.order == 2:
            length = math.sqrt(theta.dot(theta))
            x = theta if length <= limit else theta * (limit / length)
            return x, x
        direction, length = norm_gradient(theta, self.dual)
        x = self.base.pull(direction * min(length, limit))
        return x, theta if length <= limit else theta * (limit / length)

    def mirrored(self, theta: Array) -> Mirrored:
        if self.order != 2:
            return super().mirrored(theta)
        # x is a multiple of theta, so every product follows from one length.
        length = math.sqrt(theta.dot(theta))
        radius = self.base.radius
        if length <= radius * INSIDE:
            half = length * length / 2
            return Mirrored(theta, theta, half, half, half, 3 * half)
        kept = radius * INSIDE
        reach = min(length, radius)
        x = theta * (kept / length)
        return Mirrored(
            x, x, kept * (length - kept / 2), reach * (length - reach / 2), kept * kept / 2, 2 * reach * length
        )

    def conjugate(self, theta: Array) -> tuple[float, float]:
        length = norm(theta, self.dual)
        reach = min(length, self.base.radius)
        return reach * (length - reach / 2), reach

    def jacobian(self, theta: Array, x: Array) -> Jacobian:
        direction, length = norm_gradient(theta, self.dual)
        if length == 0:
            return Jacobian(1.0)
        diagonal = (self.dual - 1) * (np.abs(theta) / length) ** (self.dual - 2)
        if length <= self.base.radius:
            return Jacobian(diagonal, 2 - self.dual, direction)
        shrink = self.base.radius / length
        return Jacobian(shrink * diagonal, shrink * (1 - self.dual), direction)


@cache
def _norm_block(dim: int, order: float) -> Block:
    if order == 2:
        return Block(np.zeros(dim), curvature=np.ones(dim))
    x = cp.Variable(dim)
    return Reader(Variables.of(x)).formula(HalfSquaredNorm(Ball(dim, order)).expression(x)).block


class Projection(HalfSquaredNorm):
    """Half the squared 2-norm on any base set, whose mirror map is the Euclidean projection."""

    def __init__(self, base: Base) -> None:
        super().__init__(Ball(base.dim))
        self.base = base  # type: ignore[assignment]

    def mirror(self, theta: Array) -> tuple[Array, Array]:
        x = self.base.project(theta)
        return x, x

    def mirrored(self, theta: Array) -> Mirrored:
        x = self.base.project(theta)
        half = 0.5 * float(x.dot(x))
        # An upper bound for any x, since x'y - |x|^2/2 <= |y|^2/2; so the projection need not be exact.
        conjugate = half - self.base.least(x - theta)
        return Mirrored(x, x, float(theta.dot(x)) - half, conjugate, half, 2 * half + norm(theta) * self.reach(x))

    def reach(self, x: Array) -> float:
        return self.base.radius if self.base.radius < math.inf else norm(x)

    def conjugate(self, theta: Array) -> tuple[float, float]:
        found = self.mirrored(theta)
        return found.conjugate, self.reach(found.x)

    def jacobian(self, theta: Array, x: Array) -> Jacobian:
        return Jacobian(1.0)  # The projection's Lipschitz bound. Only linear objectives use this potential.


class Entropy(ClosedForm):
    """sum x ln x + ln n on a simplex. Mirror coordinates are log-weights, so underflow loses nothing."""

    base: Simplex

    def __init__(self, base: Simplex) -> None:
        self.base = base
        self.log_dim = math.log(base.dim)
        self.hidden_size = 1 + 2 * self.log_dim

    def value(self, x: Array) -> float:
        return float(xlogy(x, x).sum()) + self.log_dim

    def gradient(self, x: Array) -> Array:
        return np.log(np.maximum(x, TINY)) + 1

    def hessian_diagonal(self, x: Array) -> Array:
        return 1 / x

    def expression(self, x: cp.Expression) -> cp.Expression:
        return self.log_dim - cp.sum(cp.entr(x))

    def block(self) -> Block:
        return _entropy_block(self.base.dim)

    def _level(self, theta: Array) -> tuple[Array, float, Array]:
        """theta - max theta; the c for which max(floor, exp(that - c)) sums to one; and exp(that - c)."""
        shifted = theta - theta.max()
        weights = np.exp(shifted)
        total = float(weights.sum())
        floor = self.base.floor
        if floor and weights.min() < floor * total:
            # With the k largest weights free, the level is their sum over what the floors leave.
            free = np.arange(1, theta.size + 1)
            total = float((np.cumsum(np.sort(weights)[::-1]) / (self.base.spare + floor * free)).max())
        return shifted, math.log(total), weights / total

    def mirror(self, theta: Array) -> tuple[Array, Array]:
        shifted, level, x = self._level(theta)
        floor = self.base.floor
        if not floor:
            return x, shifted + (1 - level)
        return np.maximum(x, floor), np.maximum(shifted - level, math.log(floor)) + 1

    def conjugate(self, theta: Array) -> tuple[float, float]:
        shifted, level, x = self._level(theta)
        value = float(theta.max()) + level - self.log_dim
        if self.base.floor:
            # The Lagrangian at this level, which bounds the maximum even if the level is inexact.
            floor = self.base.floor
            floored = floor * (shifted - level + 1 - math.log(floor))
            value += float(np.where(x >= floor, x, floored).sum()) - 1
        return value, 1.0

    def jacobian(self, theta: Array, x: Array) -> Jacobian:
        free = np.where(x > self.base.floor, x, 0.0)
        return Jacobian(free, -1 / (float(free.sum()) + TINY), free)


@cache
def _entropy_block(dim: int) -> Block:
    x = cp.Variable(dim)
    return Reader(Variables.of(x)).formula(Entropy(Simplex(dim)).expression(x)).block


class Symbolic(Potential):
    """A user's psi. It has no closed forms, so every step takes the general path."""

    def __init__(self, formula: Formula) -> None:
        self.base = Ball(formula.dim)
        self.formula = formula

    def value(self, x: Array) -> float:
        return self.formula.value(x)

    def gradient(self, x: Array) -> Array:
        gradient = self.formula.subgradient(x)
        if not np.isfinite(gradient).all():
            raise InvalidLoss("psi has no gradient at the decision; keep X off the edge of psi's domain")
        return gradient

    def size(self, x: Array, value: float) -> float:
        return self.formula.measure(x).size

    def expression(self, x: cp.Expression) -> cp.Expression:
        return cp.sum(self.formula.written_in(x))

    def block(self) -> Block:
        return self.formula.block
