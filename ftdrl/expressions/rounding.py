"""How far rounding can have moved the value of a tree."""

import math

import numpy as np

from ftdrl.atoms.tree import Call, Tree
from ftdrl.expressions.ranges import Ranges
from ftdrl.expressions.sweep import Sweep
from ftdrl.numerics.arrays import Array, Diagonal, Matrix, norm
from ftdrl.numerics.batches import Box, Stacked, row_lengths


def interval_errors(sweep: Sweep, share: float) -> Array:
    """For each entry of each member, if floating point loses this share of each term."""
    return np.abs(Ranges.around(sweep.points, share).of(sweep.root).high - sweep.values)


def uniform_error(sweep: Sweep, share: float) -> float:
    """One bound for them all, from the largest numbers at each place in the tree. It is quick, but may be loose."""
    length = norm(sweep.points[0])
    errors = dict[Call, float]()

    def error_of(tree: Tree) -> float:
        own = share * (_largest(tree.offset) + (0.0 if tree.matrix is None else _longest_row(tree.matrix) * length))
        return own + sum(_heaviest_row(weights) * errors[call] for weights, call in tree.branches)

    for call in sweep.calls:
        atom = call.atom
        error = max(map(error_of, call.args))
        entries = sweep.arguments[call]
        if atom.is_evenly_steep:
            steepness = atom.steepness(call.shapes)
        else:
            ends = [(float(each.min()) - error, float(each.max()) + error) for each in entries]
            if not all(low > floor for (low, _), floor in zip(ends, atom.floors())):
                return math.inf
            boxes = [Box(*(np.full((1, 1, *shape), end) for end in both)) for both, shape in zip(ends, call.shapes)]
            steepness = float(atom.lipschitz(boxes, [np.ones((1, 1, *shape)) for shape in call.shapes]).max())
        # A smooth atom may round at the size of one, or of its arguments, where its result and slopes are small.
        inner = 0.0 if atom.is_kinked else 1.0 + sum(_largest(each) for each in entries)
        errors[call] = steepness * error + 2 * share * (_largest(sweep.results[call]) + inner)
    return error_of(sweep.root)


def _largest(numbers: float | Array) -> float:
    return abs(numbers) if isinstance(numbers, float) else float(np.abs(numbers).max())


def _longest_row(matrix: Matrix) -> float:
    return float((matrix.norms if type(matrix) is Stacked else row_lengths(matrix)).max())


def _heaviest_row(weights: Matrix) -> float:
    if isinstance(weights, float):
        return abs(weights)
    if type(weights) is Diagonal:
        return _largest(weights.entries)
    return float(abs(weights).sum(axis=-1).max())
