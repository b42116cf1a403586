"""Some entries of a vector on their own, at a cost that does not grow with its length."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.pnorm import Pnorm, PnormApprox

from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.numerics.arrays import DENSE_WIDTH, Array, Diagonal, Matrix, take_rows

# A slice gives its start and its stop.
Chosen = slice | Array
_OF_EACH_ROW = (Sum, cp.log_sum_exp, cp.max, cp.min, cp.norm1, cp.norm_inf, Pnorm, PnormApprox)


def part_of(tree: Tree, chosen: Chosen) -> Tree:
    """Unlike `Tree.take`, it keeps only what those entries use of each call."""
    size = chosen.stop - chosen.start if isinstance(chosen, slice) else chosen.size
    branches = []
    for weights, call in tree.branches:
        if isinstance(weights, float):
            branches.append(Branch(weights, _part_of_call(call, chosen, size)))
        elif type(weights) is Diagonal:
            branches.append(Branch(Diagonal(weights.entries[chosen]), _part_of_call(call, chosen, size)))
        elif (branch := _used_part(weights, call, chosen, size)) is not None:
            branches.append(branch)
    offset = tree.offset if isinstance(tree.offset, float) else tree.offset[chosen]
    return Tree(size, None if tree.matrix is None else _rows(tree.matrix, chosen), offset, tuple(branches))


def _rows(matrix: Matrix, chosen: Chosen) -> Matrix:
    if type(matrix) is np.ndarray:
        return matrix[chosen]
    if type(matrix) is Diagonal:
        return take_rows(matrix, np.arange(chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen)
    if not isinstance(chosen, slice):
        return matrix[chosen]
    starts = matrix.indptr[chosen.start : chosen.stop + 1]
    own = slice(starts[0], starts[-1])
    shape = (starts.size - 1, matrix.shape[1])
    if shape[1] > DENSE_WIDTH or shape[0] > DENSE_WIDTH:
        return sp.csr_array((matrix.data[own], matrix.indices[own], starts - starts[0]), shape=shape)
    places = np.repeat(shape[1] * np.arange(shape[0]), np.diff(starts)) + matrix.indices[own]
    return np.bincount(places, matrix.data[own], shape[0] * shape[1]).astype(float).reshape(shape)


def _used_part(weights: Matrix, call: Call, chosen: Chosen, size: int) -> Branch | None:
    rows = _rows(weights, chosen)
    used = np.flatnonzero(rows.any(axis=0)) if type(rows) is np.ndarray else np.unique(rows.indices).astype(int)
    if not used.size:
        return None
    if used.size == call.count:
        return Branch(rows, call)
    if type(rows) is not np.ndarray:
        rows = sp.csr_array((rows.data, np.searchsorted(used, rows.indices), rows.indptr), shape=(size, used.size))
        rows = rows.toarray() if size == 1 else rows
    else:
        rows = rows[:, used]
    is_run = used[-1] - used[0] + 1 == used.size
    return Branch(rows, _part_of_call(call, slice(int(used[0]), int(used[-1]) + 1) if is_run else used, used.size))


def _part_of_call(call: Call, chosen: Chosen, count: int) -> Call:
    args = []
    for arg in call.args:
        width = arg.size // call.count
        if isinstance(chosen, slice):
            args.append(part_of(arg, slice(chosen.start * width, chosen.stop * width)))
        else:
            args.append(part_of(arg, (chosen[:, None] * width + np.arange(width)).ravel()))
    return Call(call.atom, count, tuple(args), call.shapes)


def entry_of(node: cp.Expression, t: int) -> cp.Expression:
    """node[t] in cvxpy, with the index pushed down to the data where the atoms allow."""
    kind = type(node)
    args = node.args
    if kind is cp.Constant and not sp.issparse(node.value):
        return cp.Constant(node.value[t])
    if kind is Promote:
        return args[0] if node.ndim == 1 else cp.promote(args[0], node.shape[1:])
    if kind is MulExpression and type(args[0]) is cp.Constant and args[0].ndim == 2 and args[1].ndim <= 2:
        left = args[0].value
        return cp.reshape(left[[t]] @ args[1], node.shape[1:], "C") if sp.issparse(left) else left[t] @ args[1]
    if kind in _OF_EACH_ROW and node.ndim == 1 and args[0].ndim == 2 and node.axis in (1, -1):
        row = entry_of(args[0], t)
        return cp.pnorm(row, node.p, approx=False) if isinstance(node, Pnorm) else kind(row)
    is_entrywise = kind in (AddExpression, NegExpression, multiply, DivExpression) or isinstance(node, Elementwise)
    if is_entrywise and all(arg.shape in (node.shape, ()) for arg in args):
        return node.copy([entry_of(arg, t) if arg.shape else arg for arg in args])
    return node[t]
