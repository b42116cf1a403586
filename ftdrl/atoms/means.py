"""The concave means of non-negative entries, negated: geo_mean, and pnorm with p < 1."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox

from ftdrl.atoms.base import EDGE_GAP, Atom, Curvature, Plane, Shape, each_in_cvxpy
from ftdrl.atoms.rules import TreeReader, groups, reads, reduced
from ftdrl.atoms.tree import Tree
from ftdrl.conic.builder import Builder, Linear
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.batches import Box


class _NegativeMean(Atom):
    """A mean is homogeneous, so its gradient at any positive point is a minorant with no intercept."""

    restricted = True
    # A geometric mean is the limit of order 0.
    order: float

    def mean(self, entries: Array) -> Array:
        raise NotImplementedError

    def gradient(self, entries: Array, mean: Array) -> Array:
        """It rises with the mean, and falls with each entry."""
        raise NotImplementedError

    def edge_exponent(self) -> Array | float:
        """The power of an entry near zero with which the mean moves."""
        raise NotImplementedError

    def floors(self) -> tuple[float, ...]:
        return (0.0,)

    def value(self, entries: Array) -> Array:
        return np.where((entries < 0).any(axis=-1), np.inf, -self.mean(np.abs(entries)))

    def minorant(self, entries: Array) -> Plane:
        scale = entries.max(axis=-1, keepdims=True)
        lifted = np.where(scale > 0, scale * np.maximum(EDGE_GAP ** (1 / self.edge_exponent()), 1e-100), 1.0)
        entries = np.where(entries > 0, entries, lifted)
        return Plane((-self.gradient(entries, self.mean(entries)[..., None]),))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array) -> Curvature:
        gradient = -plane.multipliers[0]
        return Curvature.less_one(
            (1 - self.order) * gradient / entries, gradient, (1 - self.order) / self.mean(entries)
        )

    def range(self, box: Box) -> Box:
        low, high = box.above(0.0)
        return Box(-self.mean(high), np.fmin(-self.mean(low), 0.0))

    def slopes(self, box: Box) -> tuple[Box, ...]:
        low, high = box.above(0.0)
        return (Box(-self.gradient(low, self.mean(high)[..., None]), np.zeros(low.shape)),)


@dataclass(frozen=True, eq=False)
class NegativeGeometricMean(_NegativeMean):
    """The weights are positive, and sum to one."""

    name = "NegativeGeometricMean"
    order = 0.0
    weights: Array

    def mean(self, entries: Array) -> Array:
        return np.prod(entries**self.weights, axis=-1)

    def gradient(self, entries: Array, mean: Array) -> Array:
        return self.weights * mean / entries

    def edge_exponent(self) -> Array:
        return self.weights

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        """A tree of means of two. Clarabel's cone for many at once is less reliable."""
        width = self.weights.size

        def mean_of(start: int, stop: int) -> Linear:
            if stop - start == 1:
                return entries[np.arange(start, entries.size, width)]
            middle = (start + stop) // 2
            mean = builder.variables(entries.size // width)
            share = float(self.weights[start:middle].sum() / self.weights[start:stop].sum())
            builder.power(mean_of(start, middle), mean_of(middle, stop), mean, share)
            return mean

        return -mean_of(0, width)

    def expression(self, entries: cp.Expression) -> cp.Expression:
        return -each_in_cvxpy(lambda row: cp.geo_mean(row, self.weights, approx=False), entries)


@dataclass(frozen=True)
class NegativePowerMean(_NegativeMean):
    """-(sum of entries ** order) ** (1 / order), for an order below 1 that is not 0."""

    name = "NegativePowerMean"
    order: float

    def mean(self, entries: Array) -> Array:
        dominant = entries.max(axis=-1) if self.order > 0 else entries.min(axis=-1)
        ratios = entries / dominant[..., None]
        mean = dominant * (ratios**self.order).sum(axis=-1) ** (1 / self.order)
        return np.where((dominant > 0) & (dominant < np.inf), mean, dominant)

    def gradient(self, entries: Array, mean: Array) -> Array:
        gradient = (mean / entries) ** (1 - self.order)
        return gradient if self.order > 0 else np.fmin(gradient, 1.0)

    def edge_exponent(self) -> float:
        return self.order if self.order > 0 else min(-self.order, 1.0)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        ((width,),) = shapes
        mean = builder.variables(entries.size // width)
        shares = builder.variables(entries.size)
        builder.zero(shares.sums(width) - mean)
        if self.order > 0:
            builder.power(entries, mean.repeated(width), shares, self.order)
        else:
            builder.power(entries, shares, mean.repeated(width), self.order / (self.order - 1))
        return -mean

    def expression(self, entries: cp.Expression) -> cp.Expression:
        return -each_in_cvxpy(lambda row: cp.pnorm(row, self.order, approx=False), entries)


@reads(GeoMean, GeoMeanApprox)
def _geometric_mean(node: cp.Expression, reader: TreeReader) -> Tree:
    """cvxpy pairs the weights with the entries in Fortran order, and ignores entries with no weight."""
    weights = np.array([float(weight) for weight in node.w])
    members = groups(node.args[0].shape, node.axis, "F")[:, node._keep][:, weights > 0]
    entries = reader.read(node.args[0]).take(members)
    width = members.shape[1]
    return entries if width == 1 else -reduced(NegativeGeometricMean(weights[weights > 0]), entries, width)
