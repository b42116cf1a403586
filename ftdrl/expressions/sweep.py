"""Values by a sweep up a tree, and minorants by a sweep back down, for a whole batch of trees at once.

Each atom lies above its plane. Where the plane's multipliers put a non-negative weight on every call below, those
calls can be replaced by their own planes in turn, down to x. The weights are checked, so the result is sound
whatever the DCP rules concluded, and whichever planes are used.
"""

from typing import Any, NamedTuple

import numpy as np

from ftdrl.atoms.base import Plane
from ftdrl.atoms.tree import Call, Tree
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.batches import entrywise, slope_sizes, summed_transposed_times, times, transposed_times


class Planes(NamedTuple):
    """The fields of a `Minorant`, for each member of a batch or for their sum. An unknown intercept is -infinity."""

    intercepts: Array
    slopes: Array
    sizes: Array
    slope_sizes: Array


class Sweep:
    """`calls` are those under `root`, each after the ones that it uses. `points` has shape (batch, dim).

    An `earlier` sweep of the same tree at the same points lends its products with x.
    """

    def __init__(self, root: Tree, calls: list[Call], points: Array, earlier: "Sweep | None" = None) -> None:
        self.root = root
        self.calls = calls
        self.points = points
        self.arguments: dict[Call, list[Array]] = {}
        self.results: dict[Call, Array] = {}
        self.planes: dict[Call, Plane] = {}
        # After `minorants`: the weight that each call had.
        self.weights: dict[Call, Array] = {}
        self.affine_parts: dict[int, Array] = {} if earlier is None else earlier.affine_parts
        inside = np.ones(len(points), dtype=bool)
        for call in calls:
            entries = [self._entries(arg) for arg in call.args]
            self.arguments[call] = [e.reshape(len(e), call.count, *shape) for e, shape in zip(entries, call.shapes)]
            self.results[call] = self._result(call)
            inside = inside & np.isfinite(self.results[call]).all(axis=1)
        values = self._entries(root)
        self.inside = inside & np.isfinite(values).all(axis=1)
        # Every entry is infinite where any atom is outside its domain, even one with no weight.
        self.values = np.where(self.inside[:, None], values, np.inf)

    def _result(self, call: Call) -> Array:
        if not call.atom.needs_solve:
            return call.atom.value(*self.arguments[call])
        value, self.planes[call] = call.atom.smoothed(0.0, *self.arguments[call])
        return value

    def _entries(self, tree: Tree) -> Array:
        total = self.affine_parts.get(id(tree))
        if total is None:
            start = np.zeros((1, tree.size)) if tree.matrix is None else times(tree.matrix, self.points)
            total = self.affine_parts[id(tree)] = start + tree.offset
        for weights, call in tree.branches:
            total = total + times(weights, self.results[call])
        return total

    def minorants(self, weights: Array, summed: bool = True) -> Planes:
        """Of weights @ root, where `weights` has shape (batch, entries). If `summed`, the result is a batch of one."""
        down = _BackwardPass(self.points.shape[1], summed)
        down.enter(self.root, weights, np.abs(weights))
        known = self.inside
        for call in reversed(self.calls):
            weight, weight_size = down.weights[call]
            if summed and len(self.results[call]) < len(weight):  # One call serves the whole batch.
                weight = weight.sum(axis=0, keepdims=True)
                weight_size = weight_size.sum(axis=0, keepdims=True)
            known = known & (weight >= 0).all(axis=1)
            self.weights[call] = weight
            if call not in self.planes:
                self.planes[call] = call.atom.minorant(*self.arguments[call])
            multipliers, intercept, _ = self.planes[call]
            down.add(
                _weighted(weight, intercept), _weighted(weight_size, np.abs(intercept) + np.abs(self.results[call]))
            )
            for arg, entries, multiplier in zip(call.args, self.arguments[call], multipliers):
                sizes = _weighted(weight_size, call.atom.multiplier_sizes(multiplier, entries))
                down.enter(arg, _weighted(weight, multiplier), sizes, entries.reshape(len(entries), -1))
        return down.planes(known.all(keepdims=True) if summed else known)


class _BackwardPass:
    """The plane so far, and the weights that wait on each call. Beside each sum runs the sum of its magnitudes."""

    def __init__(self, dim: int, summed: bool) -> None:
        self._axis = None if summed else 1
        self._summed = summed
        self._intercepts: Any = 0.0
        self._sizes: Any = 0.0
        self._slope_sizes: Any = 0.0
        self._slopes = np.zeros((1, dim))
        self.weights: dict[Call, tuple[Array, Array]] = {}

    def add(self, intercepts: Array, sizes: Array) -> None:
        self._intercepts, self._sizes = (
            self._intercepts + intercepts.sum(self._axis),
            self._sizes + sizes.sum(self._axis),
        )

    def enter(self, tree: Tree, multipliers: Array, sizes: Array, entries: Array | float = 0.0) -> None:
        self.add(multipliers * tree.offset, sizes * (np.abs(tree.offset) + np.abs(entries)))
        if tree.matrix is not None:
            product = summed_transposed_times if self._summed else transposed_times
            self._slopes = self._slopes + product(tree.matrix, multipliers)
            each = slope_sizes(tree.matrix, sizes)
            self._slope_sizes = self._slope_sizes + (each.sum() if self._summed else each)
        for weights, call in tree.branches:
            new = transposed_times(weights, multipliers), transposed_times(entrywise(np.abs, weights), sizes)
            old = self.weights.get(call)
            self.weights[call] = (
                new if old is None else (_added(old[0], new[0], self._summed), _added(old[1], new[1], self._summed))
            )

    def planes(self, known: Array) -> Planes:
        known = known & np.isfinite(self._intercepts + self._sizes + self._slope_sizes + self._slopes.sum(axis=1))
        return Planes(
            np.where(known, self._intercepts, -np.inf),
            np.where(known[:, None], self._slopes, 0.0),
            np.where(known, self._sizes, 0.0),
            np.where(known, self._slope_sizes, 0.0),
        )


def _added(first: Array, second: Array, summed: bool) -> Array:
    """Weights that are already summed over the batch must not be broadcast along it again."""
    if summed and len(first) != len(second):
        return first.sum(axis=0, keepdims=True) + second.sum(axis=0, keepdims=True)
    return first + second


def _weighted(weights: Array, arrays: Any) -> Array:
    """Each of a call's arrays times its weight, flattened. One with no weight is dropped, even if it is unknown."""
    weights = weights.reshape(weights.shape + (1,) * (np.ndim(arrays) - 2))
    product = weights * arrays if weights.all() else np.where(weights != 0, weights * arrays, 0.0)
    return product.reshape(len(product), -1)
