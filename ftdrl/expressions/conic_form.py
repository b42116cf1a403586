"""A tree's conic form, from those of its atoms. cvxpy's compiler is not used: it misreads some axes and weights."""

import math

import numpy as np

from ftdrl.atoms.rules import positions
from ftdrl.atoms.tree import Call, Tree
from ftdrl.conic.builder import Builder, Linear
from ftdrl.numerics.arrays import Array, nonzero_entries


def epigraph(builder: Builder, root: Tree, calls: list[Call], wanted: Array) -> Linear:
    """A vector whose least feasible value is the root's in the `wanted` entries. The whole domain is added too.

    An unused entry gets no variables: their multipliers would have to be exactly zero, which no solver gives.
    """
    needed = {call: np.zeros(call.count, dtype=bool) for call in calls}

    def mark(tree: Tree, entries: Array) -> None:
        for branch in tree.branches:
            rows, columns, _ = nonzero_entries(branch.matrix)
            needed[branch.call][columns[entries[rows]]] = True

    mark(root, wanted)
    for call in reversed(calls):
        for arg, shape in zip(call.args, call.shapes):
            mark(arg, np.repeat(needed[call] | call.atom.restricted, math.prod(shape)))

    heights: dict[Call, Linear] = {}

    def linear(tree: Tree) -> Linear:
        total = Linear.constant(tree.offsets)
        if tree.matrix is not None:
            total = Linear(*nonzero_entries(tree.matrix), tree.offsets)
        return sum((heights[call].after(weights) for weights, call in tree.branches), total)

    for call in calls:
        args = [linear(arg) for arg in call.args]
        used = needed[call]
        if used.all():
            heights[call] = call.atom.epigraph(builder, call.shapes, *args)
            continue
        heights[call] = Linear.constant(np.zeros(call.count))
        if used.any():
            height = call.atom.epigraph(builder, call.shapes, *_chosen(args, used))
            heights[call] = height.placed(np.flatnonzero(used), call.count)
        if call.atom.restricted:
            call.atom.domain(builder, call.shapes, *_chosen(args, ~used))
    return linear(root)


def _chosen(args: list[Linear], chosen: Array) -> list[Linear]:
    return [arg[positions((chosen.size, arg.size // chosen.size))[chosen]] for arg in args]
