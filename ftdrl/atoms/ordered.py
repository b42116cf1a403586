"""Weighted sums of sorted entries: max, min, ptp, sum_largest and dotsort."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap

from ftdrl.atoms.base import Atom, Curvature, Plane, Shape, between, each_in_cvxpy
from ftdrl.atoms.kinks import ABSOLUTE, MAXIMUM
from ftdrl.atoms.norms import MAX_NORM
from ftdrl.atoms.rules import TreeReader, grouped, reads, reduced
from ftdrl.atoms.soft_largest import SoftLargest
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import Array, to_dense
from ftdrl.numerics.batches import Box, row_maxima


@dataclass(frozen=True, eq=False)
class SortedSum(Atom):
    """weights @ the entries from largest to smallest. The weights never rise, which makes it convex."""

    name = "SortedSum"
    is_kinked = is_evenly_steep = is_piecewise_linear = True
    weights: Array

    @classmethod
    def of_largest(cls, k: float, width: int) -> "SortedSum":
        """A fraction of k counts the next entry in part."""
        return cls(np.clip(float(k) - np.arange(width), 0.0, 1.0))

    def levels(self) -> Iterator[tuple[int, float]]:
        """Each k and c for which this is the sum of c * (the sum of the k largest). Only the last c can be negative."""
        drops = self.weights - np.append(self.weights[1:], 0.0)
        return ((int(k) + 1, float(drops[k])) for k in np.flatnonzero(drops))

    def _weighted(self, entries: Array, chosen: Array) -> Array:
        return np.sort(entries, axis=-1)[..., ::-1][..., chosen] @ self.weights[chosen]

    def value(self, entries: Array) -> Array:
        if self.weights[0] and not self.weights[1:].any():  # A multiple of the largest needs no sorting.
            return self.weights[0] * row_maxima(entries)
        return self._weighted(entries, self.weights != 0)

    def minorant(self, entries: Array) -> Plane:
        return Plane((self.weights[np.argsort(np.argsort(-entries, axis=-1, kind="stable"), axis=-1)],))

    def smoothed(self, width: Any, entries: Array) -> tuple[Array, Plane]:
        parts = [(weight, SoftLargest.of(entries, k, width)) for k, weight in self.levels()]
        value = sum((weight * part.value for weight, part in parts), np.zeros(entries.shape[:2]))
        multipliers = sum((weight * part.shares for weight, part in parts), np.zeros(entries.shape))
        # Rounding in the sum must not turn a weight of zero negative.
        return value, Plane((np.clip(multipliers, self.weights[-1], self.weights[0]),), work=parts)

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array) -> Curvature:
        spreads = []
        strengths = []
        for weight, part in plane.work:
            own, strength = part.spreads(guess / weight if guess is not None and len(plane.work) == 1 else None)
            spreads.append(abs(weight) * own)
            strengths.append(-strength / abs(weight))
        if not spreads:
            return Curvature()
        return Curvature((sum(spreads[1:], spreads[0]),), (np.stack(spreads, axis=2),), np.stack(strengths, axis=2))

    def range(self, box: Box) -> Box:
        if self.weights[-1] >= 0:
            return Box(self.value(box.low), self.value(box.high))
        rising = self.weights > 0
        falling = self.weights < 0
        return Box(
            self._weighted(box.low, rising) + self._weighted(box.high, falling),
            self._weighted(box.high, rising) + self._weighted(box.low, falling),
        )

    def slopes(self, box: Box) -> tuple[Box, ...]:
        return (between(self.weights[-1], self.weights[0], box),)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return np.sort(rates[0], axis=-1) @ np.sort(np.abs(self.weights))

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        width = self.weights.size
        total = Linear.constant(np.zeros(entries.size // width))
        for k, weight in self.levels():
            if k == width:
                total += entries.sums(width) * weight
                continue
            threshold = builder.variables(total.size)
            room = threshold.repeated(width) - entries
            total = total + threshold * (k * weight)
            if k > 1:
                excess = builder.variables(entries.size)
                builder.nonnegative(excess)
                room = room + excess
                total = total + excess.sums(width) * weight
            builder.nonnegative(room)
        return total

    def expression(self, entries: cp.Expression) -> cp.Expression:
        if list(self.levels()) == [(1, 1.0)]:
            return cp.max(entries, axis=1)
        return each_in_cvxpy(lambda row: cp.dotsort(row, self.weights), entries)


def largest(entries: Tree, width: int, k: float = 1.0) -> Tree:
    if not width:
        raise InvalidLoss("it takes the largest of no entries")
    if k == 1 and (only := entries.only_call) and only[1].atom is ABSOLUTE and np.all(only[0] > 0):
        return reduced(MAX_NORM, only[1].args[0].scaled(only[0]), width)
    return reduced(SortedSum.of_largest(k, width), entries, width)


@reads(cp.max)
def _max(node: cp.Expression, reader: TreeReader) -> Tree:
    return largest(*grouped(node, reader))


@reads(cp.min)
def _min(node: cp.Expression, reader: TreeReader) -> Tree:
    entries, width = grouped(node, reader)
    return -largest(-entries, width)


@reads(cp.sum_largest)
def _sum_largest(node: cp.Expression, reader: TreeReader) -> Tree:
    entries, width = grouped(node, reader)
    return largest(entries, width, node.k) if width else Tree(node.size, None, 0.0)


@reads(cp.dotsort)
def _dotsort(node: cp.Expression, reader: TreeReader) -> Tree:
    entries = reader.read(node.args[0])
    given = np.ravel(to_dense(reader.constant(node.args[1])))
    if not np.isfinite(given).all():
        raise InvalidLoss("the weights of its dotsort hold NaN or infinity")
    weights = np.concatenate([given, np.zeros(entries.size - given.size)])
    return reduced(SortedSum(-np.sort(-weights) + 0.0), entries, entries.size) if entries.size else Tree(1, None, 0.0)


def _same(first: cp.Expression, second: cp.Expression) -> bool:
    """Copying an expression, as partial_optimize does, keeps its leaves but makes two of a part that is used twice."""
    if first is second or type(first) is not type(second) or not first.args or len(first.args) != len(second.args):
        return first is second
    settings = [pickle.dumps(each.get_data()) for each in (first, second)]
    return settings[0] == settings[1] and all(map(_same, first.args, second.args))


@reads(nonneg_wrap)
def _declared_nonnegative(node: cp.Expression, reader: TreeReader) -> Tree:
    """As with every wrap, the declaration is not taken on trust. It is true of cvxpy's ptp, max(z) - min(z)."""
    inner = node.args[0]
    tree = reader.read(node.args[0])
    if type(inner) is AddExpression and [type(arg) for arg in inner.args] == [cp.max, NegExpression]:
        top = inner.args[0]
        bottom = inner.args[1].args[0]
        if type(bottom) is cp.min and bottom.get_data() == top.get_data() and _same(top.args[0], bottom.args[0]):
            return applied(MAXIMUM, tree, Tree(tree.size, None, 0.0))
    return tree
