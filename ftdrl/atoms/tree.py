"""The form in which every expression is held: linear maps and convex atoms in alternate layers, as plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.base import Atom, Shape
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import (
    DENSE_WIDTH,
    Array,
    Diagonal,
    Matrix,
    added,
    filled,
    from_entries,
    multiplied,
    scale_rows,
    take_rows,
    to_dense,
    to_sparse,
)


@dataclass(eq=False, slots=True)
class Call:
    """An atom applied `count` times over. Each argument holds `count` arrays of its shape, in C order."""

    atom: Atom
    count: int
    args: tuple["Tree", ...]
    shapes: tuple[Shape, ...]

    @property
    def is_of_affine(self) -> bool:
        return not any(arg.branches for arg in self.args)


class Branch(NamedTuple):
    """weights @ call. A float is that multiple of the identity."""

    weights: Matrix
    call: Call

    @property
    def matrix(self) -> Matrix:
        return Diagonal(np.full(self.call.count, self.weights)) if isinstance(self.weights, float) else self.weights

    def scaled(self, factor: float | Array) -> "Branch":
        if isinstance(self.weights, float) and isinstance(factor, float):
            return Branch(self.weights * factor, self.call)
        return Branch(scale_rows(self.matrix, factor), self.call)


class Tree(NamedTuple):
    """The vector matrix @ x + offset + the sum of the branches: an expression's entries in C order.

    `matrix` is None where x does not appear directly, and a float `offset` stands for every entry.
    """

    size: int
    matrix: Matrix
    offset: float | Array
    branches: tuple[Branch, ...] = ()

    @classmethod
    def constant(cls, value: Array) -> "Tree":
        """A copy of a dense or sparse array."""
        if value.ndim == 0:
            return cls(1, None, float(value))
        entries = np.array(to_dense(value), dtype=float).ravel()
        return cls(entries.size, None, entries)

    @classmethod
    def joined(cls, parts: Sequence["Tree"]) -> "Tree":
        """One after the other."""
        if len(parts) == 1:
            return parts[0]
        size = sum(part.size for part in parts)
        start = 0
        branches: list[Branch] = []
        for part in parts:
            if part.branches:
                each = np.arange(part.size)
                place = from_entries(start + each, each, np.ones(part.size), (size, part.size))
                branches += [Branch(multiplied(place, branch.matrix), branch.call) for branch in part.branches]
            start += part.size
        return cls(size, _stacked_matrices(parts), np.concatenate([part.offsets for part in parts]), tuple(branches))

    @property
    def offsets(self) -> Array:
        return filled(self.offset, self.size)

    @property
    def is_constant(self) -> bool:
        return self.matrix is None and not self.branches

    @property
    def has_offset(self) -> bool:
        return bool(self.offset if isinstance(self.offset, float) else self.offset.any())

    @property
    def is_zero(self) -> bool:
        return self.is_constant and not self.has_offset

    @property
    def only_call(self) -> tuple[float | Array, Call] | None:
        """The factors and the call, if each entry is a multiple of that entry of one call, and nothing else."""
        if len(self.branches) != 1 or self.matrix is not None or self.has_offset:
            return None
        weights, call = self.branches[0]
        if type(weights) is Diagonal:
            return weights.entries, call
        return (weights, call) if isinstance(weights, float) else None

    def scaled(self, factor: float | Array) -> "Tree":
        size, matrix, offset, branches = self
        return Tree(
            size,
            None if matrix is None else scale_rows(matrix, factor),
            offset * factor,
            branches and tuple(branch.scaled(factor) for branch in branches),
        )

    def __neg__(self) -> "Tree":
        return self.scaled(-1.0)

    def shifted(self, amount: float | Array) -> "Tree":
        return Tree(self.size, self.matrix, self.offset + amount, self.branches)

    def plus(self, other: "Tree") -> "Tree":
        first = self.matrix
        second = other.matrix
        matrix = second if first is None else first if second is None else added(first, second)
        return Tree(self.size, matrix, self.offset + other.offset, self.branches + other.branches)

    def after(self, left: Matrix) -> "Tree":
        """left @ self."""
        if type(left) is Diagonal:
            return self.scaled(left.entries)
        return Tree(
            left.shape[0],
            None if self.matrix is None else multiplied(left, self.matrix),
            left @ self.offsets,
            tuple(Branch(multiplied(left, branch.matrix), branch.call) for branch in self.branches),
        )

    def take(self, entries: Array) -> "Tree":
        """The entries at these positions, in C order."""
        entries = entries.ravel()
        if entries.size == self.size and (entries == np.arange(self.size)).all():
            return self
        return Tree(
            entries.size,
            None if self.matrix is None else take_rows(self.matrix, entries),
            self.offset if isinstance(self.offset, float) else self.offset[entries],
            tuple(Branch(take_rows(branch.matrix, entries), branch.call) for branch in self.branches),
        )

    def sums(self, width: int) -> "Tree":
        """The sum of each run of `width` entries."""
        if width == 1:
            return self
        each = np.arange(self.size)
        if width == self.size and not sp.issparse(self.matrix):
            return self.after(np.ones((1, width)))
        return self.after(from_entries(each // width, each, np.ones(self.size), (self.size // width, self.size)))


def _stacked_matrices(parts: Sequence[Tree]) -> Matrix:
    present = [part.matrix for part in parts if part.matrix is not None]
    if not present:
        return None
    dim = present[0].shape[1]
    if dim > DENSE_WIDTH or any(map(sp.issparse, present)):
        blocks = [to_sparse((part.size, dim) if part.matrix is None else part.matrix) for part in parts]
        return sp.vstack(blocks, format="csr")
    return np.vstack([np.zeros((part.size, dim)) if part.matrix is None else to_dense(part.matrix) for part in parts])


def applied(atom: Atom, *args: Tree, shapes: tuple[Shape, ...] | None = None) -> Tree:
    """Return the tree that applies the atom to each array of `shapes` in the arguments; by default, to each entry."""
    count = args[0].size if shapes is None else args[0].size // math.prod(shapes[0])
    shapes = shapes or ((),) * len(args)
    for arg in args:
        if arg.matrix is not None or arg.branches:
            return Tree(count, None, 0.0, (Branch(1.0, Call(atom, count, args, shapes)),))
    values = atom.value(*(arg.offsets.reshape(1, count, *shape) for arg, shape in zip(args, shapes)))
    if not np.isfinite(values).all():
        raise InvalidLoss("a part of it that does not depend on x is NaN or infinity; clean or drop that value")
    return Tree.constant(values)
