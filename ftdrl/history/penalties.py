"""Finds the terms of a history that make a decision sparse: 1-norms and group norms of its coordinates."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.norms import MaxNorm, Norm
from ftdrl.atoms.tree import Tree
from ftdrl.history.groups import Group
from ftdrl.history.history import History
from ftdrl.history.stores import Store
from ftdrl.numerics.arrays import Array, Diagonal, Matrix, nonzero_entries, norm, rounding_depth
from ftdrl.numerics.batches import Stacked, is_batch, transposed_times
from ftdrl.numerics.minorant import Minorant


class Blocks(NamedTuple):
    """Norms of blocks of coordinates. Entry i is strengths[i] * x[columns[i]], and it is in block numbers[i].

    They are `round` if each norm is the 2-norm, and has one strength throughout.
    """

    columns: Array
    numbers: Array
    strengths: Array
    are_round: bool

    @property
    def are_single(self) -> bool:
        return self.are_round and not (self.numbers[1:] == self.numbers[:-1]).any()


class Penalties(NamedTuple):
    """A history's penalties, in blocks. A coordinate under a 1-norm is a block of its own.

    `depth` is that of the sums that gave the strengths, and `keys` are those of the parts that they come from.
    """

    blocks: Blocks
    block_count: int
    depth: float
    keys: frozenset[Hashable]

    @classmethod
    def of(cls, history: History) -> "Penalties | None":
        found = {key: blocks for key, part in history.parts.items() if (blocks := _blocks_of(part)) is not None}
        if not found:
            return None
        singles = [blocks for blocks in found.values() if blocks.are_single]
        sets = [blocks for blocks in found.values() if not blocks.are_single]
        if singles:
            sets.append(_merged(singles, history.dim))
        blocks = _joined(sets)
        terms = sum(each.columns.size for each in found.values())
        return cls(blocks, int(blocks.numbers.max(initial=-1)) + 1, rounding_depth(terms), frozenset(found))

    def left_of(self, history: History) -> History:
        return replace(history, parts={key: part for key, part in history.parts.items() if key not in self.keys})

    @property
    def are_separable(self) -> bool:
        """Whether they are a sum of multiples of 2-norms with no coordinate in common."""
        return self.blocks.are_round and np.bincount(self.blocks.columns).max(initial=0) == 1

    def lengths(self, entries: Array) -> Array:
        """Return each block's 2-norm, given a number for each entry."""
        if self.block_count == entries.size and self.blocks.are_round:
            return np.abs(entries)
        return np.sqrt(np.bincount(self.blocks.numbers, entries * entries, self.block_count))

    def costs(self, x: Array) -> Array:
        """Return each block's term at x. For a norm that is not the 2-norm, this is only of about the right size."""
        return self.lengths(self.blocks.strengths * x[self.blocks.columns])

    def minorant(self, x: Array, wanted: Array) -> Minorant:
        """Return the value at x of separable penalties, and the plane below them whose slope is nearest to `wanted`.

        c |y| is at least s'y for any s no longer than c. The allowance covers an s that rounding has left too long.
        """
        columns, numbers, strengths, _ = self.blocks
        entries = wanted[columns]
        slope = np.zeros(x.size)
        slope[columns] = entries / np.maximum(self.lengths(entries / strengths), 1.0)[numbers]
        value = float(self.costs(x).sum())
        return Minorant(value, 0.0, slope, value, norm(strengths), self.depth + rounding_depth(x.size))


def _blocks_of(part: object) -> Blocks | None:
    if isinstance(part, Group):
        return _norms_in(part)
    assert isinstance(part, Store)
    rows = part.rows
    if rows.kind is not ABSOLUTE or rows.offset_mass or rows.offset.any() or _most_entries(rows.matrix) > 2:
        return None
    if type(rows.matrix) is Diagonal:
        each = np.arange(rows.weights.size)
        return Blocks(each, each, rows.weights * np.abs(rows.matrix.entries), True)
    numbers, columns, values = nonzero_entries(rows.matrix)
    # An entry of a symmetric matrix is the mean of two coordinates.
    is_pair = numbers[1:] == numbers[:-1]
    if (values[1:] != values[:-1])[is_pair].any():
        return None
    return Blocks(columns, numbers, rows.weights[numbers] * np.abs(values), not is_pair.any())


def _most_entries(matrix: Matrix) -> int:
    """Return the most that any row has."""
    if type(matrix) is Diagonal:
        return 1
    counts = np.count_nonzero(matrix, axis=1) if type(matrix) is np.ndarray else np.diff(matrix.indptr)
    return int(counts.max(initial=0))


def _is_of_coordinates(arg: Tree) -> bool:
    matrix = arg.matrix.rows if type(arg.matrix) is Stacked else arg.matrix
    return not (arg.branches or np.any(arg.offset) or is_batch(matrix)) and _most_entries(matrix) <= 1


def _norms_in(group: Group) -> Blocks | None:
    first, *inner = group.first.formula.calls
    # The first member nearly always settles it, and is far quicker to look at than all of them.
    if inner or type(first.atom) not in (Norm, MaxNorm) or not _is_of_coordinates(first.args[0]):
        return None
    ((root_weights, call),) = group.formula.root.branches
    (arg,) = call.args
    if not _is_of_coordinates(arg):
        return None
    weights = transposed_times(root_weights, group.weights[:, None])
    is_stacked = type(arg.matrix) is Stacked
    weights = weights.ravel() if is_stacked else weights.sum(axis=0)
    rows, columns, values = nonzero_entries(arg.matrix.rows if is_stacked else arg.matrix)
    numbers = rows // (arg.size // call.count)
    strengths = weights[numbers] * np.abs(values)
    is_even = bool((strengths[1:] == strengths[:-1])[numbers[1:] == numbers[:-1]].all())
    is_kept = strengths > 0
    numbers = np.unique(numbers[is_kept], return_inverse=True)[1]
    return Blocks(columns[is_kept], numbers, strengths[is_kept], is_even and call.atom == Norm(2.0))


def _merged(singles: list[Blocks], dim: int) -> Blocks:
    """Add up the 1-norms of each coordinate."""
    strengths = sum((np.bincount(each.columns, each.strengths, dim) for each in singles), np.zeros(dim))
    columns = np.flatnonzero(strengths)
    return Blocks(columns, np.arange(columns.size), strengths[columns], True)


def _joined(sets: list[Blocks]) -> Blocks:
    if len(sets) == 1:
        return sets[0]
    starts = np.cumsum([0, *(each.numbers.max(initial=-1) + 1 for each in sets)])
    return Blocks(
        np.concatenate([each.columns for each in sets]),
        np.concatenate([each.numbers + start for each, start in zip(sets, starts)]),
        np.concatenate([each.strengths for each in sets]),
        all(each.are_round for each in sets),
    )
