"""log, log1p, entr, rel_entr and kl_div."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr, xlogy

from ftdrl.atoms.base import Atom, Curvature, Plane, ScalarFunction, Shape, Steadiness, Univariate
from ftdrl.atoms.rules import TreeReader, reads
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.numerics.arrays import EPS, TINY, Array
from ftdrl.numerics.batches import Box


@dataclass(frozen=True)
class NegativeLog(Univariate, ScalarFunction):
    name = "NegativeLog"
    restricted = True
    floor = 0.0
    minimiser = math.inf

    def value(self, r: Array) -> Array:
        return -np.log(np.maximum(r, 0.0))

    def slope(self, r: Array) -> Array:
        return -1 / np.abs(np.maximum(r, 0.0))

    def curvature(self, r: Array) -> Array:
        return 1 / (r * r)

    def point_of_slope(self, slope: Array) -> Array:
        return -1 / np.minimum(slope, -1e-100)

    def steadiness(self, r: Array) -> Steadiness:
        # For u = |d| / r up to 1 / 2.6, the factor 1 / (1 - u)^2 is below exp(2.6 u).
        return Steadiness(2.6 / np.abs(np.maximum(r, 0.0)))

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        logarithm = builder.variables(r.size)
        builder.exponential(logarithm, 1.0, r)
        return -logarithm

    def expression(self, r: cp.Expression) -> cp.Expression:
        return -cp.log(r)


@dataclass(frozen=True)
class NegativeEntropy(Univariate):
    """r ln r."""

    name = "NegativeEntropy"
    restricted = True
    floor = 0.0
    minimiser = 1 / math.e

    def value(self, r: Array) -> Array:
        return np.where(r < 0, np.inf, xlogy(r, r))

    def slope(self, r: Array) -> Array:
        return np.log(r) + 1

    def curvature(self, r: Array) -> Array:
        return 1 / r

    def inside(self, r: Array) -> Array:
        return np.maximum(r, TINY)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        entropy = builder.variables(r.size)
        builder.exponential(entropy, r, 1.0)
        return -entropy

    def expression(self, r: cp.Expression) -> cp.Expression:
        return -cp.entr(r)


@dataclass(frozen=True)
class RelativeEntropy(Atom):
    """a ln(a / b). With `centred` it is cvxpy's kl_div, which adds b - a, and so is never negative."""

    name = "RelativeEntropy"
    restricted = True
    centred: bool

    def floors(self) -> tuple[float, ...]:
        return (0.0, 0.0)

    def value(self, a: Array, b: Array) -> Array:
        return np.maximum(rel_entr(a, b) - a + b, 0.0) if self.centred else rel_entr(a, b)

    def _gradient(self, ratio: Array) -> tuple[Array, Array]:
        return np.log(ratio) + (not self.centred), self.centred - ratio

    def minorant(self, a: Array, b: Array) -> Plane:
        return Plane(self._gradient(np.where(b > 0, np.maximum(a / b, TINY), 1.0)))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, a: Array, b: Array) -> Curvature:
        ratio = (a / b)[:, :, None, None]
        return Curvature((), (np.ones(ratio.shape), -ratio), np.broadcast_to(1 / a, ratio.shape[:2])[:, :, None])

    def multiplier_sizes(self, multipliers: Array, entries: Array) -> Array:
        return np.abs(multipliers) + 1

    def range(self, a: Box, b: Box) -> Box:
        a = a.above(0.0)
        b = b.above(0.0)
        highest = np.max(np.broadcast_arrays(*(self.value(first, second) for first in a for second in b)), axis=0)
        lowest = np.zeros(highest.shape) if self.centred else a.low - b.high
        # Near a = b the logarithm, and the sum that centres it, round at the size of a and b.
        return Box(lowest, highest + 4 * EPS * (a.high + self.centred * b.high))

    def slopes(self, a: Box, b: Box) -> tuple[Box, ...]:
        a = a.above(0.0)
        b = b.above(0.0)
        least = self._gradient(np.fmax(a.low / b.high, 0.0))
        most = self._gradient(np.fmin(a.high / b.low, np.inf))
        return Box(least[0], most[0]), Box(most[1], least[1])

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], a: Linear, b: Linear) -> Linear:
        height = builder.variables(a.size)
        builder.exponential(-height, a, b)
        return height + b - a if self.centred else height

    def expression(self, a: cp.Expression, b: cp.Expression) -> cp.Expression:
        return (cp.kl_div if self.centred else cp.rel_entr)(a, b)


NEGATIVE_LOG = NegativeLog()


@reads(cp.log, remedy="write log(1 + exp(z)) as cp.logistic(z), and log(sum(exp(z))) as cp.log_sum_exp(z)")
def _log(node: cp.Expression, reader: TreeReader) -> Tree:
    return -applied(NEGATIVE_LOG, reader.read(node.args[0]))


@reads(cp.log1p, remedy="write log1p(exp(z)) as cp.logistic(z)")
def _log1p(node: cp.Expression, reader: TreeReader) -> Tree:
    return -applied(NEGATIVE_LOG, reader.read(node.args[0]).shifted(1.0))


@reads(cp.entr)
def _entropy(node: cp.Expression, reader: TreeReader) -> Tree:
    return -applied(NegativeEntropy(), reader.read(node.args[0]))


@reads(cp.rel_entr, cp.kl_div)
def _relative_entropy(node: cp.Expression, reader: TreeReader) -> Tree:
    return applied(RelativeEntropy(type(node) is cp.kl_div), *(reader.broadcast(arg, node.shape) for arg in node.args))
