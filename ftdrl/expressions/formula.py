"""Any convex expression in x, as a function that can be evaluated, bounded below, compiled and written out."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import EDGE_GAP
from ftdrl.atoms.spectral import Vanishes
from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.conic.builder import Builder, Linear
from ftdrl.conic.program import Block
from ftdrl.exceptions import NOT_FINITE, InvalidLoss
from ftdrl.expressions.conic_form import epigraph
from ftdrl.expressions.ranges import Ranges
from ftdrl.expressions.rounding import interval_errors, uniform_error
from ftdrl.expressions.sweep import Planes, Sweep
from ftdrl.numerics.arrays import EPS, Array, Diagonal, Matrix, norm, rounding_depth, stored_entries
from ftdrl.numerics.batches import is_batch
from ftdrl.numerics.minorant import Minorant

# The quick bound on a value's rounding serves if it adds no more than this many times the plane's own allowance.
_SLACK = 30


class Formula:
    """A tree with convex entries. As one function it is their sum; if it holds a batch, the sum over that too."""

    def __init__(self, root: Tree, dim: int) -> None:
        self.root = root
        self.dim = dim

    def __getstate__(self) -> dict[str, Any]:
        return {"root": self.root, "dim": self.dim}

    @cached_property
    def calls(self) -> list[Call]:
        """Each once, after the ones that it uses."""
        found: dict[Call, None] = {}

        def visit(tree: Tree) -> None:
            for _, call in tree.branches:
                if call not in found:
                    for arg in call.args:
                        visit(arg)
                    found[call] = None

        visit(self.root)
        return list(found)

    @property
    def trees(self) -> list[Tree]:
        return [*(arg for call in self.calls for arg in call.args), self.root]

    @cached_property
    def is_restricted(self) -> bool:
        return any(call.atom.restricted for call in self.calls)

    @cached_property
    def kinks(self) -> int:
        """How many there are in one member of a batch."""
        return sum(call.count for call in self.calls if call.atom.is_kinked)

    @cached_property
    def is_smoothable(self) -> bool:
        return all(call.atom.is_smoothable for call in self.calls)

    @cached_property
    def needs_solve(self) -> bool:
        return any(call.atom.needs_solve for call in self.calls)

    @cached_property
    def inner_calls(self) -> set[Call]:
        """Those inside another."""
        return {inner for call in self.calls for arg in call.args for _, inner in arg.branches}

    @cached_property
    def batched_calls(self) -> set[Call]:
        """Those whose results differ along the batch."""
        found: set[Call] = set()
        for call in self.calls:
            for arg in call.args:
                weights = [branch.weights for branch in arg.branches]
                if (
                    np.ndim(arg.offset) == 2
                    or any(map(is_batch, [arg.matrix, *weights]))
                    or any(b.call in found for b in arg.branches)
                ):
                    found.add(call)
        return found

    def scaled(self, factor: float) -> "Formula":
        return Formula(self.root.scaled(factor), self.dim)

    def with_matrices(self, changed: Callable[[Matrix], Matrix], dim: int) -> "Formula":
        """Return it in other coordinates, of which there are `dim`."""
        calls: dict[Call, Call] = {}

        def moved(tree: Tree) -> Tree:
            branches = tuple(Branch(weights, calls[call]) for weights, call in tree.branches)
            return Tree(tree.size, None if tree.matrix is None else changed(tree.matrix), tree.offset, branches)

        for call in self.calls:
            calls[call] = Call(call.atom, call.count, tuple(map(moved, call.args)), call.shapes)
        return Formula(moved(self.root), dim)

    @property
    def has_curved_domain(self) -> bool:
        """Whether there is more to the domain than the closed set of `linear_domain`."""
        restricted = [call for call in self.calls if call.atom.restricted and type(call.atom) is not Vanishes]
        return any(not (call.is_of_affine and call.atom.floors()) for call in restricted)

    def linear_domain(self) -> Iterator[tuple[Tree, bool]]:
        """Affine trees that are <= 0 in the domain, or = 0 where the flag is set."""
        for call in self.calls:
            if type(call.atom) is Vanishes:
                yield call.args[0], True
            for arg, floor in zip(call.args, call.atom.floors()):
                if floor > -math.inf and not arg.branches:
                    yield (-arg).shifted(floor), False

    @np.errstate(all="ignore")
    def sweep(self, x: Array) -> Sweep:
        return Sweep(self.root, self.calls, np.atleast_2d(x))

    def values(self, x: Array) -> Array:
        """Each entry. All are infinite outside the domain."""
        return self.sweep(x).values[0]

    def upper_values(self, x: Array) -> Array:
        """Bounds on each entry that allow for rounding."""
        return np.maximum(Ranges.around(x[None, :], EPS * self.depth).of(self.root).high[0], self.values(x))

    def value(self, x: Array) -> float:
        return float(self.sweep(x).values.sum())

    @cached_property
    def depth(self) -> float:
        return rounding_depth(self.dim) + rounding_depth(sum(tree.size for tree in self.trees))

    def minorant(self, planes: Planes, values: Array) -> Minorant:
        """From summed planes, and the terms of the value. It leaves out the rounding inside those terms."""
        (intercept,), (slope,), (size,), (slope_size,) = planes
        size = size + np.abs(values).sum()
        depth = self.depth + rounding_depth(values.size)
        return Minorant(float(values.sum()), float(intercept), slope, float(size), float(slope_size), depth)

    @np.errstate(all="ignore")
    def measure(self, x: Array, multiples: Array | None = None, *, tangent: bool = False) -> Minorant:
        """The value with its rounding error and, if asked for, a minorant that touches there.

        `multiples` weigh the members of a batch.
        """
        sweep = self.sweep(x)
        weights = np.ones((1, self.root.size)) if multiples is None else multiples[:, None]
        unknown = Planes(np.full(1, -math.inf), np.zeros((1, self.dim)), np.zeros(1), np.zeros(1))
        return self.measured(sweep.minorants(weights) if tangent else unknown, sweep, weights)

    def measured(self, planes: Planes, exact: Sweep, weights: Array) -> Minorant:
        """Summed planes, with the exact value of weights @ root and its rounding error."""
        found = self.minorant(planes, weights * exact.values)
        if self.needs_solve:  # Such a value is rounded up already.
            return found
        share = EPS * self.depth
        error = float(weights.sum()) * uniform_error(exact, share)
        if not error <= _SLACK * EPS * found.depth * (found.size + found.slope_size * norm(exact.points[0])):
            error = float((weights * interval_errors(exact, share)).sum())
        size = found.size + error / (EPS * found.depth)
        return found._replace(size=size if size < math.inf else math.inf)

    @np.errstate(all="ignore")
    def subgradient(self, x: Array) -> Array:
        """NaN where there is none. At an infinitely steep edge of the domain, a steep slope that all but touches."""
        sweep = self.sweep(x)
        found = self.minorant(sweep.minorants(np.ones((1, self.root.size))), sweep.values)
        room = 1e4 * EDGE_GAP * (1 + abs(found.value)) + EPS * found.depth * (found.size + found.slope_size * norm(x))
        touches = abs(found.value - found.intercept - found.slope @ x) <= room < math.inf
        return found.slope if touches else np.full(self.dim, math.nan)

    def epigraph(self, builder: Builder, wanted: bool = True) -> Linear:
        return epigraph(builder, self.root, self.calls, np.full(self.root.size, wanted))

    @cached_property
    def block(self) -> Block:
        builder = Builder(self.dim)
        return builder.block(self.epigraph(builder))

    @cached_property
    def domain_block(self) -> Block:
        builder = Builder(self.dim)
        self.epigraph(builder, wanted=False)
        return builder.block()

    def written_in(self, x: cp.Expression) -> cp.Expression:
        """The vector of its entries, in cvxpy. Equalities in the domain are left out."""
        results: dict[Call, cp.Expression] = {}

        def written(tree: Tree) -> cp.Expression:
            parts = [_times(branch.matrix, results[branch.call]) for branch in tree.branches]
            if tree.matrix is not None:
                parts.append(_times(tree.matrix, x))
            if not parts or np.any(tree.offset):
                parts.append(cp.Constant(tree.offsets))
            return sum(parts[1:], parts[0])

        for call in self.calls:
            args = [_in_shape(written(arg), call.count, shape) for arg, shape in zip(call.args, call.shapes)]
            results[call] = call.atom.expression(*args)
        return written(self.root)


def require_finite(root: Tree, dim: int) -> None:
    for tree in Formula(root, dim).trees if root.branches else [root]:
        matrices = [branch.matrix for branch in tree.branches] + [tree.matrix] * (tree.matrix is not None)
        if not all(np.isfinite(numbers).all() for numbers in (tree.offset, *map(stored_entries, matrices))):
            raise InvalidLoss(NOT_FINITE)


def _times(matrix: Matrix, vector: cp.Expression) -> cp.Expression:
    return cp.multiply(matrix.entries, vector) if type(matrix) is Diagonal else cp.Constant(matrix) @ vector


def _in_shape(vector: cp.Expression, count: int, shape: tuple[int, ...]) -> Any:
    if len(shape) < 2:
        return cp.reshape(vector, (count, *shape), order="C")
    size = math.prod(shape)
    return [cp.reshape(vector[i * size : (i + 1) * size], shape, order="C") for i in range(count)]
