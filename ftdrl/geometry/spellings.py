"""Sees through how a set is written: boxes and polyhedra behind abs and max, and balls behind norms and squares."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftdrl.atoms.kinks import Absolute, Maximum
from ftdrl.atoms.norms import MaxNorm, Norm
from ftdrl.atoms.ordered import SortedSum
from ftdrl.atoms.quadratics import Square, SumOfSquares
from ftdrl.atoms.rules import positions
from ftdrl.atoms.singular_values import SingularValues
from ftdrl.atoms.tree import Tree
from ftdrl.numerics.arrays import Array, Matrix, each_row, nonzero_entries
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION


def without_kinks(tree: Tree) -> Iterator[Tree]:
    """Trees that are all <= 0 just where this one is, with any outermost abs or max written out."""
    pieces = _pieces(tree)
    if pieces is None:
        yield tree
    for piece in pieces or ():
        yield from without_kinks(piece)


def _pieces(tree: Tree) -> list[Tree] | None:
    if len(tree.branches) != 1 or (tree.matrix is not None and tree.matrix.shape[1] > MAX_HESSIAN_DIMENSION):
        return None
    (branch,) = tree.branches
    rest = tree._replace(branches=())
    rows, columns, values = nonzero_entries(branch.matrix)
    if (np.diff(rows) == 0).any() or not (values > 0).all():
        return None
    atom = branch.call.atom
    args = branch.call.args
    chosen = np.zeros(tree.size, dtype=int)
    weights = np.zeros(tree.size)
    chosen[rows] = columns
    weights[rows] = values
    if type(atom) is Maximum or (type(atom) is Absolute and not args[0].branches):
        sides = args if type(atom) is Maximum else (args[0], -args[0])
        return [rest.plus(side.take(chosen).scaled(weights)) for side in sides]
    is_max = type(atom) is SortedSum and list(atom.levels()) == [(1, 1.0)]
    if is_max or (type(atom) is MaxNorm and not args[0].branches):
        ((width,),) = branch.call.shapes
        entries = args[0].take(positions((branch.call.count, width))[chosen]).scaled(np.repeat(weights, width))
        rest = rest.take(np.repeat(np.arange(tree.size), width))
        return [rest.plus(side) for side in ([entries] if is_max else [entries, -entries])]
    if type(atom) is Square and not args[0].branches and rest.is_constant and (rest.offsets <= 0).all():
        root = Tree.constant(-np.sqrt(-rest.offsets))
        return [root.plus(side.take(chosen).scaled(np.sqrt(weights))) for side in (args[0], -args[0])]
    return None


class NormLimit(NamedTuple):
    """The norm of (x[entries] - centre) / units is at most one. It is `exact` if the constraint says no more."""

    entries: Array
    centre: Array
    units: Array
    order: float
    exact: bool = False


def norm_limit(tree: Tree, twins: Array) -> NormLimit | None:
    """What `tree` <= 0 says of a norm of some coordinates. `twins` pairs the coordinates that are equal on X."""
    if tree.size != 1 or tree.matrix is not None or len(tree.branches) != 1 or not tree.offsets[0] < 0:
        return None
    call = tree.branches[0].call
    (_, _, weights) = nonzero_entries(tree.branches[0].matrix)
    if weights.size < call.count or not (weights > 0).all():
        return None
    atom = call.atom
    limits = -tree.offsets[0] / weights
    inner = call.args[0]
    if type(atom) is Square and call.count == 1 and inner.only_call and np.all(inner.only_call[0] > 0):
        return norm_limit(inner.shifted(-math.sqrt(limits[0])), twins)
    if type(atom) in (Absolute, Square) or (type(atom) is SumOfSquares and call.count == 1):
        order, units = (1.0, limits) if type(atom) is Absolute else (2.0, np.sqrt(limits))
    elif type(atom) is Norm and call.count == 1:
        order = atom.order
        units = limits
    elif type(atom) is SingularValues:
        order = 2.0
        units = limits * (1.0 if atom.nuclear else math.sqrt(min(call.shapes[0])))
    else:
        return None
    if (selected := selection(inner, twins)) is None:
        return None
    entries, scales = selected
    return NormLimit(entries, -inner.offsets / scales, units / np.abs(scales), order, type(atom) is not SingularValues)


def selection(tree: Tree, twins: Array) -> tuple[Array, Array] | None:
    """If each entry is on X a multiple of a coordinate of its own, plus a constant: the coordinates and multiples."""
    if tree.branches or tree.matrix is None:
        return None
    rows, columns, values = nonzero_entries(tree.matrix)
    firsts = np.minimum(columns, twins[columns])
    chosen = np.full(tree.size, -1)
    chosen[rows] = firsts
    scales = np.bincount(rows, values, tree.size)
    if (chosen[rows] != firsts).any() or not scales.all():
        return None
    again = np.ones(tree.size, dtype=bool)
    again[np.unique(chosen, return_index=True)[1]] = False
    chosen[again] = twins[chosen[again]]
    return (chosen, scales) if np.unique(chosen).size == chosen.size else None


def twin_coordinates(equalities: Matrix, levels: Array) -> Array:
    """For each coordinate, another that an equality makes it equal to, as in a symmetric matrix; or else itself."""
    twins = np.arange(equalities.shape[1])
    for (pair, values), level in zip(each_row(equalities), levels):
        if pair.size == 2 and level == 0 and values.sum() == 0 and (twins[pair] == pair).all():
            twins[pair] = pair[::-1]
    return twins
