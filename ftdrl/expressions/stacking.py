"""Formulas that differ only in their numbers, as one formula with a batch axis."""

from collections.abc import Sequence

import numpy as np

from ftdrl.arrays import Diagonal, Matrix
from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.expressions.formula import Formula


def stacked(formulas: Sequence[Formula]) -> Formula:
    """Formulas of one layout, as a batch."""
    if len(formulas) == 1:
        return formulas[0]
    calls: dict[Call, Call] = {}

    def stack(trees: Sequence[Tree]) -> Tree:
        branches = tuple(
            Branch(_stacked_matrix([branch.weights for branch in alike]), calls[alike[0].call])
            for alike in zip(*(tree.branches for tree in trees))
        )
        offsets = np.array([tree.offsets for tree in trees])
        return Tree(trees[0].size, _stacked_matrix([tree.matrix for tree in trees]), offsets, branches)

    for alike in zip(*(formula.calls for formula in formulas)):
        first = alike[0]
        calls[first] = Call(
            first.atom, first.count, tuple(map(stack, zip(*(call.args for call in alike)))), first.shapes
        )
    return Formula(stack([formula.root for formula in formulas]), formulas[0].dim)


def _stacked_matrix(matrices: list[Matrix]) -> Matrix:
    first = matrices[0]
    if isinstance(first, float):
        return Diagonal(np.array(matrices)[:, None])
    if type(first) is Diagonal:
        return Diagonal(np.array([matrix.entries for matrix in matrices]))
    return np.array(matrices) if type(first) is np.ndarray else first
