"""Linear atoms that add and multiply."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression

from ftdrl.atoms.base import Shape
from ftdrl.atoms.rules import NotConvex, TreeReader, grouped, groups, positions, reads
from ftdrl.atoms.tree import Tree
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import Array, Matrix, canonical, from_entries, nonzero_entries, to_dense
from ftdrl.support.limits import MAX_CONIC_ENTRIES


def constant_factor(node: cp.Expression, reader: TreeReader) -> tuple[Any, int] | None:
    """For a product, the value of its constant factor and the position of the other."""
    first = 1 if type(node.args[1]) is cp.Constant else 0
    for side in (first, 1 - first):
        value = reader.constant(node.args[side])
        if value is not None:
            return value, 1 - side
    return None


def entries_of(value: Any, shape: Shape) -> float | Array:
    """A constant factor, broadcast to `shape` and flattened."""
    if value.ndim == 0:
        return float(value)
    return np.array(np.broadcast_to(to_dense(value), shape), dtype=float).ravel()


def reciprocal(value: float | Array) -> float | Array:
    if not (value if isinstance(value, float) else value.all()):
        raise InvalidLoss("it divides by zero")
    return 1.0 / value


def _factors(node: cp.Expression, reader: TreeReader) -> tuple[Any, int]:
    found = constant_factor(node, reader)
    if found is None:
        raise NotConvex
    return found


@reads(AddExpression, linear=True)
def _addition(node: cp.Expression, reader: TreeReader) -> Tree:
    total = reader.broadcast(node.args[0], node.shape)
    for arg in node.args[1:]:
        total = total.plus(reader.broadcast(arg, node.shape))
    return total


@reads(NegExpression, linear=True)
def _negation(node: cp.Expression, reader: TreeReader) -> Tree:
    return reader.read(node.args[0]).scaled(-1.0)


@reads(multiply, linear=True, remedy="write z * z as cp.square(z), and z * log(z) as -cp.entr(z)")
def _product(node: cp.Expression, reader: TreeReader) -> Tree:
    value, side = _factors(node, reader)
    return reader.broadcast(node.args[side], node.shape).scaled(entries_of(value, node.shape))


@reads(DivExpression, linear=True, remedy="write 1 / z as cp.inv_pos(z), and z**2 / y as cp.quad_over_lin(z, y)")
def _quotient(node: cp.Expression, reader: TreeReader) -> Tree:
    divisor = reader.constant(node.args[1])
    if divisor is None:
        raise NotConvex
    return reader.broadcast(node.args[0], node.shape).scaled(reciprocal(entries_of(divisor, node.shape)))


@reads(MulExpression, linear=True, remedy="write z @ z as cp.sum_squares(z), and z @ P @ z as cp.quad_form(z, P)")
def _matrix_product(node: cp.Expression, reader: TreeReader) -> Tree:
    value, side = _factors(node, reader)
    other = node.args[side]
    shape = other.shape
    if len(shape) == 1 and value.ndim in (1, 2):
        return _after(_as_rows(value if side == 1 else value.T), other, reader)
    if not shape or not value.ndim:
        return reader.broadcast(other, node.shape).scaled(entries_of(value, node.shape))
    if len(shape) == 2 and side == 1 and sp.issparse(value):
        return _after(_for_each_column(_as_rows(value), shape[1]), other, reader)
    return _after(_product_coefficients(value, shape, side == 1, math.prod(node.shape)), other, reader)


def _as_rows(value: Any) -> Matrix:
    """Return a copy of a vector or a matrix, with two axes."""
    if type(value) is np.ndarray:
        return np.array(value, dtype=float, ndmin=2, order="C")
    if value.ndim == 1:
        value = value.tocsr()
        return canonical(sp.csr_array((value.data, value.indices, value.indptr), shape=(1, value.shape[0])))
    if value.format == "csc" and value.shape[0] == 1:
        # SciPy's conversion would pass over every column.
        columns = np.searchsorted(value.indptr, np.arange(value.nnz, dtype=value.indptr.dtype), side="right") - 1
        return from_entries(np.zeros(value.nnz, dtype=int), columns, value.data.astype(float), value.shape)
    return canonical(value)


def _for_each_column(rows: Matrix, width: int) -> Matrix:
    """Return the matrix that takes the entries of Z to those of rows @ Z, where Z has `width` columns."""
    own_rows, own_columns, entries = nonzero_entries(rows)
    targets, sources = ((each[:, None] * width + np.arange(width)).ravel() for each in (own_rows, own_columns))
    return from_entries(targets, sources, np.repeat(entries, width), (rows.shape[0] * width, rows.shape[1] * width))


def _after(left: Matrix, other: cp.Expression, reader: TreeReader) -> Tree:
    """Return left @ other. A variable's columns need only be moved to their place in x."""
    start = reader.start_of(other)
    if start is not None and left.shape[1] == reader.dim:
        return Tree(left.shape[0], left, 0.0)
    if start is None or type(left) is np.ndarray:
        return reader.read(other).after(left)
    moved = sp.csr_array((left.data, left.indices + start, left.indptr), shape=(left.shape[0], reader.dim))
    return Tree(left.shape[0], moved, 0.0)


def _product_coefficients(value: Any, shape: Shape, on_left: bool, size: int) -> Any:
    """The matrix that takes the entries of Z to those of value @ Z, or of Z @ value. Leading axes are batches."""
    sources = positions(shape if len(shape) > 1 else (*shape, 1) if on_left else (1, *shape))
    if value.ndim == 1:
        value = value.reshape((1, -1) if on_left else (-1, 1))
    batch = np.broadcast_shapes(value.shape[:-2], sources.shape[:-2])
    if value.shape[:-2] != batch:
        value = np.broadcast_to(to_dense(value), batch + value.shape[-2:])
    sources = np.broadcast_to(sources, batch + sources.shape[-2:])
    *batches, rows, columns = value.tocoo().coords if sp.issparse(value) else np.nonzero(value)
    entries = value.tocoo().data if sp.issparse(value) else value[(*batches, rows, columns)]
    if on_left:
        targets = positions((*batch, value.shape[-2], sources.shape[-1]))[(*batches, rows)]
        sources = sources[(*batches, columns)]
    else:
        targets = positions((*batch, sources.shape[-2], value.shape[-1])).swapaxes(-1, -2)[(*batches, columns)]
        sources = sources.swapaxes(-1, -2)[(*batches, rows)]
    values = np.repeat(entries.astype(float), targets.shape[1])
    return from_entries(targets.ravel(), sources.ravel(), values, (size, math.prod(shape)))


@reads(Sum, linear=True)
def _sum(node: cp.Expression, reader: TreeReader) -> Tree:
    arg, width = grouped(node, reader)
    return arg.sums(width) if width else Tree(node.size, None, 0.0)


@reads(Trace, linear=True)
def _trace(node: cp.Expression, reader: TreeReader) -> Tree:
    diagonals = np.diagonal(positions(node.args[0].shape), axis1=-2, axis2=-1)
    return reader.read(node.args[0]).take(diagonals).sums(diagonals.shape[-1])


@reads(cp.cumsum, linear=True)
def _running_sum(node: cp.Expression, reader: TreeReader) -> Tree:
    members = groups(node.args[0].shape, node.axis)
    if members.size * members.shape[1] > 4 * MAX_CONIC_ENTRIES:
        raise InvalidLoss(f"its cumsum over {members.shape[1]:,} entries is too long; make the sums the variable")
    later, earlier = np.tril_indices(members.shape[1])
    targets = members[:, later].ravel()
    sources = members[:, earlier].ravel()
    return reader.read(node.args[0]).after(from_entries(targets, sources, np.ones(targets.size), (node.size,) * 2))


@reads(cp.kron, linear=True)
def _kronecker_product(node: cp.Expression, reader: TreeReader) -> Tree:
    value, side = _factors(node, reader)
    value = to_dense(value).astype(float)
    sources = positions(node.args[side].shape)

    def spread(constant: Array, varying: Array) -> Array:
        return (np.kron(constant, varying) if side == 1 else np.kron(varying, constant)).ravel()

    copies = reader.read(node.args[side]).take(spread(np.ones(value.shape, dtype=int), sources))
    return copies.scaled(spread(value, np.ones(sources.shape)))


@reads(cp.convolve, cp.conv, linear=True)
def _convolution(node: cp.Expression, reader: TreeReader) -> Tree:
    value, side = _factors(node, reader)
    taps = np.ravel(to_dense(value)).astype(float)
    size = node.args[side].size
    lags, sources = np.divmod(np.arange(taps.size * size), size)
    return reader.read(node.args[side]).after(from_entries(lags + sources, sources, taps[lags], (node.size, size)))
