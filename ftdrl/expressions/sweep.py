"""Values by a sweep up a tree, and minorants by a sweep back down, for a batch of trees or of points at once.

Each atom lies above its plane. Where the plane's multipliers put a non-negative weight on every call below, those
calls can be replaced by their own planes in turn, down to x. The weights are checked, so the result is sound
whatever the DCP rules concluded.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ftdrl.arrays import Array
from ftdrl.atoms.tree import Call, Tree
from ftdrl.batches import entrywise, lengths, times, transposed_times


class Planes(NamedTuple):
    """For each member of the batch, the fields of a `Minorant`. An unknown one has the intercept -infinity."""

    intercepts: Array
    slopes: Array
    sizes: Array
    slope_sizes: Array


class Sweep:
    """`calls` are those under `root`, each after the ones that it uses. `points` has shape (batch, dim)."""

    def __init__(self, root: Tree, calls: list[Call], points: Array) -> None:
        self.root, self.calls, self.points = root, calls, points
        self.arguments: dict[Call, list[Array]] = {}
        self.results: dict[Call, Array] = {}
        inside = np.ones(len(points), dtype=bool)
        for call in calls:
            entries = [self._entries(arg) for arg in call.args]
            self.arguments[call] = [e.reshape(len(e), call.count, *shape) for e, shape in zip(entries, call.shapes)]
            self.results[call] = call.atom.value(*self.arguments[call])
            inside = inside & np.isfinite(self.results[call]).all(axis=1)
        values = self._entries(root)
        self.inside = inside & np.isfinite(values).all(axis=1)
        # Every entry is infinite where any atom is outside its domain, even one with no weight.
        self.values = np.where(self.inside[:, None], values, np.inf)

    def _entries(self, tree: Tree) -> Array:
        total = np.zeros((1, tree.size)) + tree.offset
        if tree.matrix is not None:
            total = total + times(tree.matrix, self.points)
        for weights, call in tree.branches:
            total = total + times(weights, self.results[call])
        return total

    def minorants(self, weights: Array) -> Planes:
        """Of weights @ root."""
        down = _Descent(len(self.values), self.points.shape[1])
        down.enter(self.root, np.atleast_2d(weights), np.abs(np.atleast_2d(weights)))
        known = self.inside
        for call in reversed(self.calls):
            weight, weight_size = down.weights[call], down.weight_sizes[call]
            known = known & (weight >= 0).all(axis=1)
            multipliers, intercept = call.atom.minorant(*self.arguments[call])
            down.intercepts += _weighted(weight, intercept + 0.0 * weight).sum(axis=1)
            down.sizes += _weighted(weight_size, np.abs(intercept) + np.abs(self.results[call])).sum(axis=1)
            for arg, entries, multiplier in zip(call.args, self.arguments[call], multipliers):
                sizes = call.atom.multiplier_sizes(multiplier, entries)
                down.sizes += _weighted(weight_size, sizes * np.abs(entries)).sum(axis=1)
                down.enter(arg, _weighted(weight, multiplier), _weighted(weight_size, sizes))
        slope_sizes = lengths(down.slope_sizes)
        known = known & np.isfinite(down.intercepts + down.sizes + slope_sizes + down.slopes.sum(axis=1))
        return Planes(
            np.where(known, down.intercepts, -np.inf),
            np.where(known[:, None], down.slopes, 0.0),
            np.where(known, down.sizes, 0.0),
            np.where(known, slope_sizes, 0.0),
        )


class _Descent:
    """The plane so far, and the weights that wait on each call. Beside each sum runs the sum of its magnitudes."""

    def __init__(self, batch: int, dim: int) -> None:
        self.intercepts, self.sizes = np.zeros((2, batch))
        self.slopes, self.slope_sizes = np.zeros((2, batch, dim))
        self.weights: dict[Call, Any] = defaultdict(float)
        self.weight_sizes: dict[Call, Any] = defaultdict(float)

    def enter(self, tree: Tree, multipliers: Array, sizes: Array) -> None:
        self.intercepts += (multipliers * tree.offset).sum(axis=1)
        self.sizes += (sizes * np.abs(tree.offset)).sum(axis=1)
        if tree.matrix is not None:
            self.slopes += transposed_times(tree.matrix, multipliers)
            self.slope_sizes += transposed_times(entrywise(np.abs, tree.matrix), sizes)
        for weights, call in tree.branches:
            self.weights[call] = self.weights[call] + transposed_times(weights, multipliers)
            self.weight_sizes[call] = self.weight_sizes[call] + transposed_times(entrywise(np.abs, weights), sizes)


def _weighted(weights: Array, arrays: Array) -> Array:
    """Each of a call's arrays times its weight, flattened. One with no weight is dropped, even if it is unknown."""
    weights = weights.reshape(weights.shape + (1,) * (arrays.ndim - 2))
    product = np.where(weights != 0, weights * arrays, 0.0)
    return product.reshape(len(product), -1)
