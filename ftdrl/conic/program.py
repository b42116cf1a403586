"""Conic blocks, each compiled once, and the programs stacked from them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ftdrl.conic.cones import Cone
from ftdrl.numerics.arrays import Array


def _no_indices() -> Array:
    return np.zeros(0, dtype=int)


def _no_values() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Block:
    """f(x) = min over w of cost'v + v' diag(curvature) v / 2 + constant, with rhs - A v in the cones.

    v is (x, w), and A is held as triplets. The auxiliary variables w belong to this block alone.
    """

    cost: Array
    constant: float = 0.0
    rows: Array = field(default_factory=_no_indices)
    columns: Array = field(default_factory=_no_indices)
    values: Array = field(default_factory=_no_values)
    rhs: Array = field(default_factory=_no_values)
    cones: tuple[Cone, ...] = ()
    curvature: Array | None = None

    def scaled(self, weight: float) -> "Block":
        curvature = None if self.curvature is None else weight * self.curvature
        return replace(self, cost=weight * self.cost, constant=weight * self.constant, curvature=curvature)


class Program:
    """The sum of some blocks, which share x. Rows and auxiliary columns follow the order of the blocks."""

    def __init__(self, dim: int, blocks: Sequence[Block]) -> None:
        self.dim = dim
        heights = [block.rhs.size for block in blocks]
        widths = [block.cost.size - dim for block in blocks]
        self.row_starts = np.cumsum([0, *heights])
        self.row_owner = np.repeat(np.arange(len(blocks)), heights)
        self.auxiliary_owner = np.repeat(np.arange(len(blocks)), widths)
        counts = [block.values.size for block in blocks]
        rows = np.concatenate([block.rows for block in blocks]) + np.repeat(self.row_starts[:-1], counts)
        columns = np.concatenate([block.columns for block in blocks])
        columns = columns + (columns >= dim) * np.repeat(np.cumsum([0, *widths[:-1]]), counts)
        values = np.concatenate([block.values for block in blocks])
        self.matrix = sp.csc_array((values, (rows, columns)), shape=(sum(heights), dim + sum(widths)))
        self.rhs = np.concatenate([block.rhs for block in blocks])
        self.cones = [cone for block in blocks for cone in block.cones]
        shared = np.array([block.cost[:dim] for block in blocks])
        self.cost = np.concatenate([shared.sum(axis=0), *(block.cost[dim:] for block in blocks)])
        self.cost_size = np.concatenate([np.abs(shared).sum(axis=0), np.abs(self.cost[dim:])])
        self.constants = np.array([block.constant for block in blocks])
        self.curvature = np.zeros(self.cost.size)
        for block, start in zip(blocks, dim + np.cumsum([0, *widths])):
            if block.curvature is not None:
                self.curvature[:dim] += block.curvature[:dim]
                self.curvature[start : start + block.cost.size - dim] = block.curvature[dim:]

    @cached_property
    def cone_rows(self) -> dict[Cone, Array]:
        """For each distinct cone, the rows of all its copies, one copy a line."""
        starts = defaultdict(list)
        row = 0
        for cone in self.cones:
            starts[cone].append(row)
            row += cone.size
        return {cone: np.add.outer(first, np.arange(cone.size)) for cone, first in starts.items()}
