"""The DCP rules, entry by entry. Monotonicity comes from each atom's slopes over the range of its arguments."""

import itertools
import math

import numpy as np

from ftdrl.atoms.rules import NotConvex
from ftdrl.atoms.tree import Call, Tree
from ftdrl.expressions.ranges import Ranges
from ftdrl.numerics.arrays import Array, nonzero_entries


class OutsideDomain(Exception):
    """A convex argument may be below an atom's domain. What is left is not convex, and cvxpy solves something else."""


def concave_call(tree: Tree) -> Call | None:
    """A call that has a negative weight."""
    return next((branch.call for branch in tree.branches if (nonzero_entries(branch.matrix)[2] < 0).any()), None)


def require_composable(call: Call, ranges: Ranges) -> None:
    boxes = ranges.of_arguments(call)
    floors = itertools.chain(call.atom.floors(), itertools.repeat(-math.inf))
    for arg, box, slopes, floor in zip(call.args, boxes, call.atom.slopes(*boxes), floors):
        convex, concave = _curved_entries(arg)
        least, greatest = (np.broadcast_to(side, box.low.shape).ravel() for side in slopes)
        if not ((least[convex] >= 0).all() and (greatest[concave] <= 0).all()):
            raise NotConvex
        if not (box.low.ravel()[convex] >= floor).all():
            raise OutsideDomain


def _curved_entries(tree: Tree) -> tuple[Array, Array]:
    """Which entries have a convex part, and which a concave one."""
    convex, concave = np.zeros((2, tree.size), dtype=bool)
    for branch in tree.branches:
        rows, _, weights = nonzero_entries(branch.matrix)
        convex[rows[~(weights < 0)]] = concave[rows[~(weights > 0)]] = True
    return convex, concave
