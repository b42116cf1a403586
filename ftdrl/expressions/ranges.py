"""Interval arithmetic through a tree: for signs, for rounding errors, and for Lipschitz constants."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ftdrl.atoms.base import everywhere
from ftdrl.atoms.tree import Call, Tree
from ftdrl.numerics.arrays import EPS, Array, Matrix
from ftdrl.numerics.batches import Box, entrywise, product_range, term_sizes, times

# Bounds on each entry of matrix @ x, over a set of x.
Span: TypeAlias = Callable[[Matrix], tuple[Array, Array]]


def span_of_box(box: Box) -> Span:
    return partial(product_range, box=Box(box.low[None, :], box.high[None, :]))


class Ranges:
    """Boxes of shape (batch, entries). With `slack`, every term is widened by that share of itself."""

    def __init__(self, span: Span, slack: float = 0.0) -> None:
        self._span = span
        self._slack = slack
        self._arguments: dict[Call, list[Box]] = {}
        self._values: dict[Call, Box] = {}

    @classmethod
    def around(cls, points: Array, slack: float) -> "Ranges":
        """What exact arithmetic could give at these points, if floating point loses this share of each term."""

        def span(matrix: Matrix) -> Box:
            middle = times(matrix, points)
            error = slack * term_sizes(matrix, points)
            return Box(middle - error, middle + error)

        return cls(span, slack)

    @np.errstate(all="ignore")
    def of(self, tree: Tree) -> Box:
        offset = np.zeros((1, tree.size)) + tree.offset
        low, high = self._widened(Box(offset, offset))
        parts = [product_range(weights, self.of_call(call)) for weights, call in tree.branches]
        for least, most in parts if tree.matrix is None else [self._span(tree.matrix), *parts]:
            low = low + least
            high = high + most
        return Box(low, high).known()

    def of_arguments(self, call: Call) -> list[Box]:
        if call not in self._arguments:
            self._arguments[call] = [
                Box(*(side.reshape(len(side), call.count, *shape) for side in self.of(arg)))
                for arg, shape in zip(call.args, call.shapes)
            ]
        return self._arguments[call]

    def of_call(self, call: Call) -> Box:
        if call not in self._values:
            self._values[call] = self._widened(call.atom.range(*self.of_arguments(call)).known())
        return self._values[call]

    def _widened(self, box: Box) -> Box:
        if not self._slack:
            return box
        return Box(box.low - self._slack * np.abs(box.low), box.high + self._slack * np.abs(box.high))


def rates_of(call: Call, ranges: Ranges, row_norms: Callable[[Matrix], Array], known: dict[Call, Array]) -> Array:
    """How fast each result can move with x. Infinite where a domain may cut the set, or anything is unknown."""
    if call in known:
        return known[call]
    inner = []
    for arg, shape in zip(call.args, call.shapes):
        total = np.zeros((1, arg.size)) if arg.matrix is None else row_norms(arg.matrix)
        for weights, below in arg.branches:
            total = total + times(entrywise(np.abs, weights), rates_of(below, ranges, row_norms, known))
        inner.append(total.reshape(1, call.count, *shape))
    boxes = everywhere(call.shapes) if call.atom.is_evenly_steep else ranges.of_arguments(call)
    rates = call.atom.lipschitz(boxes, inner) * (1 + 16 * EPS)
    inside = all((box.low >= floor).all() for box, floor in zip(boxes, call.atom.floors()))
    finite = inside and math.isfinite(rates.sum()) and all(math.isfinite(each.sum()) for each in inner)
    known[call] = rates if finite else np.full((1, call.count), math.inf)
    return known[call]


def lipschitz_constant(root: Tree, ranges: Ranges, row_norms: Callable[[Matrix], Array]) -> float:
    """For the sum of the root's entries."""
    known: dict[Call, Array] = {}
    parts = [times(entrywise(np.abs, own), rates_of(call, ranges, row_norms, known)) for own, call in root.branches]
    own = 0.0 if root.matrix is None else row_norms(root.matrix).sum()
    total = float(own + sum(part.sum() for part in parts)) * (1 + 16 * EPS)
    return total if total < math.inf else math.inf
