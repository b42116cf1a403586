"""abs, and the larger or smaller of some expressions, entry by entry."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import Atom, Curvature, Plane, ScalarFunction, Shape, Steadiness, Univariate, between
from ftdrl.atoms.rules import TreeReader, groups, reads
from ftdrl.atoms.soft_largest import SoftLargest
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.batches import Box


@dataclass(frozen=True)
class Absolute(Univariate, ScalarFunction):
    """The one kink of the Newton methods. Hinge and quantile losses are a multiple of it plus a linear term."""

    name = "Absolute"
    is_kinked = is_evenly_steep = is_piecewise_linear = True
    least = minimiser = 0.0

    def value(self, r: Array) -> Array:
        return np.abs(r)

    def slope(self, r: Array) -> Array:
        return np.sign(r)

    def curvature(self, r: Array) -> Array:
        return np.zeros(r.shape)

    def point_of_slope(self, slope: Array) -> Array:
        return np.zeros(slope.shape)

    def of_number(self, r: float) -> tuple[float, float]:
        return abs(r), 1.0 if r > 0 else -1.0 if r < 0 else r

    def steadiness(self, r: Array) -> Steadiness:
        return Steadiness(0.0, np.abs(r))

    def smoothed(self, width: Any, r: Array) -> tuple[Array, Plane]:
        hypot = np.sqrt(r * r + width * width)
        return hypot, Plane((r / hypot,))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, r: Array) -> Curvature:
        (signs,) = plane.multipliers
        agreement = signs * (signs if guess is None else np.clip(guess, -1.0, 1.0))
        return Curvature(((np.maximum(1 - agreement, 0.0) / np.sqrt(r * r + width * width))[:, :, None],))

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return rates[0]

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        height = builder.variables(r.size)
        builder.nonnegative(Linear.joined([height - r, height + r]))
        return height

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.abs(r)


@dataclass(frozen=True)
class Maximum(Atom):
    name = "Maximum"
    is_kinked = is_evenly_steep = is_piecewise_linear = True

    def value(self, *args: Array) -> Array:
        return reduce(np.maximum, args)

    def minorant(self, *args: Array) -> Plane:
        largest = self.value(*args)
        ties = [(arg == largest) * 1.0 for arg in args]
        count = sum(ties)
        return Plane(tuple(tie / count for tie in ties))

    def smoothed(self, width: Any, *args: Array) -> tuple[Array, Plane]:
        if len(args) > 2:
            largest = SoftLargest.of(np.stack(np.broadcast_arrays(*args), axis=-1), 1, width)
            return largest.value, Plane(tuple(np.moveaxis(largest.shares, -1, 0)), work=largest)
        hypot, ((signs,), *_) = ABSOLUTE.smoothed(2 * width, args[0] - args[1])
        return (args[0] + args[1] + hypot) / 2, Plane(((1 + signs) / 2, (1 - signs) / 2))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, *args: Array) -> Curvature:
        if len(args) > 2:
            spreads, strength = plane.work.spreads(None)
            each = np.split(spreads, len(args), axis=2)
            return Curvature(tuple(each), tuple(own[..., None] for own in each), -strength[:, :, None])
        signs = Plane((plane.multipliers[0] - plane.multipliers[1],))
        (strengths,) = ABSOLUTE.hessian(
            2 * width, signs, None if guess is None else 2 * guess - 1, args[0] - args[1]
        ).diagonals
        return Curvature(
            (), (np.ones((1, args[0].shape[1], 1, 1)), -np.ones((1, args[0].shape[1], 1, 1))), strengths / 2
        )

    def range(self, *boxes: Box) -> Box:
        return Box(self.value(*(box.low for box in boxes)), self.value(*(box.high for box in boxes)))

    def slopes(self, *boxes: Box) -> tuple[Box, ...]:
        return tuple(between(0.0, 1.0, box) for box in boxes)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return self.value(*rates)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], *args: Linear) -> Linear:
        height = builder.variables(args[0].size)
        builder.nonnegative(Linear.joined([height - arg for arg in args]))
        return height

    def expression(self, *args: cp.Expression) -> cp.Expression:
        return cp.maximum(*args)


ABSOLUTE = Absolute()
MAXIMUM = Maximum()


@reads(cp.abs)
def _absolute(node: cp.Expression, reader: TreeReader) -> Tree:
    return applied(ABSOLUTE, reader.read(node.args[0]))


@reads(cp.maximum)
def _maximum(node: cp.Expression, reader: TreeReader) -> Tree:
    return applied(MAXIMUM, *(reader.broadcast(arg, node.shape) for arg in node.args))


@reads(cp.minimum)
def _minimum(node: cp.Expression, reader: TreeReader) -> Tree:
    return -applied(MAXIMUM, *(-reader.broadcast(arg, node.shape) for arg in node.args))


@reads(cp.cummax)
def _running_maximum(node: cp.Expression, reader: TreeReader) -> Tree:
    """Each pass doubles how far back an entry looks."""
    members = groups(node.args[0].shape, node.axis)
    running = reader.read(node.args[0])
    reach = 1
    while reach < members.shape[1]:
        earlier = np.empty(node.size, dtype=int)
        earlier[members] = members[:, np.maximum(np.arange(members.shape[1]) - reach, 0)]
        running = applied(MAXIMUM, running, running.take(earlier))
        reach = 2 * reach
    return running
