"""Reads an affine cvxpy expression into `matrix @ x + offset`, by structure and without cvxpy's compiler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from ftdrl.arrays import Array, Diagonal, Matrix, canonical, filled, scale_rows, to_dense, to_sparse
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.tree import CONSTANT, Scope, freeze, too_deep
from ftdrl.limits import MAX_EXPRESSION_DEPTH, MAX_HESSIAN_DIMENSION

# Atoms whose every output entry is one input entry.
REARRANGING = frozenset(
    [
        "index",
        "special_index",
        "reshape",
        "transpose",
        "Promote",
        "broadcast_to",
        "Hstack",
        "Vstack",
        "Concatenate",
        "conj",
        "real",
        "nonneg_wrap",
        "nonpos_wrap",
    ]
)
_BILINEAR = frozenset({"MulExpression", "kron", "conv", "convolve"})
_LEAVES = (cp.Constant, cp.Parameter)


class Affine(NamedTuple):
    """One row an entry, in C order. `matrix` is None for a constant; a float `offset` stands for every row."""

    matrix: Matrix
    offset: float | Array

    def scaled(self, factor: float | Array) -> "Affine":
        return Affine(None if self.matrix is None else scale_rows(self.matrix, factor), self.offset * factor)

    def plus(self, other: "Affine") -> "Affine":
        first, second = self.matrix, other.matrix
        if first is None or second is None:
            matrix = second if first is None else first
        elif type(first) is Diagonal and type(second) is Diagonal:
            matrix = Diagonal(first.entries + second.entries)
        elif type(first) is np.ndarray or type(second) is np.ndarray:
            matrix = to_dense(first) + to_dense(second)
        else:
            matrix = to_sparse(first) + to_sparse(second)
        return Affine(matrix, self.offset + other.offset)

    def after(self, left: Matrix) -> "Affine":
        """left @ self."""
        if type(left) is Diagonal:
            return self.scaled(left.entries)
        inner = self.matrix
        if type(inner) is Diagonal:
            matrix = left * inner.entries if type(left) is np.ndarray else left @ to_sparse(inner)
        else:
            matrix = left @ inner
        return Affine(matrix, left @ self.offsets(left.shape[1]))

    def offsets(self, size: int) -> Array:
        return filled(self.offset, size)

    @property
    def is_zero(self) -> bool:
        return self.matrix is None and not np.any(self.offset)


def flat(value: Any) -> float | Array:
    """A constant's entries as a float or a fresh 1-D array."""
    if value.ndim == 0:
        return float(value)
    return np.array(to_dense(value), dtype=float).ravel()


def read_affine(node: cp.Expression, scope: Scope, depth: int = 0) -> Affine | None:
    """The coefficients of `node`, sharing no memory with it, or None if it is not affine."""
    if depth > MAX_EXPRESSION_DEPTH:
        raise too_deep()
    reader = _READERS.get(type(node))
    if reader is not None:
        return reader(node, scope, depth + 1)
    if isinstance(node, cp.Variable):
        scope.check(node)
        return Affine(Diagonal(np.ones(scope.dim)), 0.0)
    if isinstance(node, _LEAVES):
        return _leaf(node, scope, depth)
    if not isinstance(node, AffAtom):
        value = constant_value(node, scope)
        return None if value is None else Affine(None, flat(value))
    parts = [read_affine(arg, scope, depth + 1) for arg in node.args]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if type(node).__name__ in REARRANGING:
        return _rearranged(node, known, scope.dim)
    return _by_columns(node, known, scope.dim)


def constant_value(node: cp.Expression, scope: Scope) -> Any:
    """The value of a constant subtree, in its own shape, or None if a variable is in it."""
    if isinstance(node, _LEAVES):
        return scope.leaf_value(node)
    pending = [node]
    while pending:
        inner = pending.pop()
        if isinstance(inner, cp.Variable) or not hasattr(inner, "is_constant"):
            return None
        pending += inner.args
    frozen = freeze(node, scope)
    return frozen.data[0] if frozen.atom == CONSTANT else None


def split_product(node: cp.Expression, scope: Scope) -> tuple[Any, int] | None:
    """For a product, the value of its constant factor and the position of the other."""
    first = 1 if type(node.args[1]) is cp.Constant else 0
    for side in (first, 1 - first):
        value = constant_value(node.args[side], scope)
        if value is not None:
            return value, 1 - side
    return None


def entrywise(value: Any, shape: tuple[int, ...]) -> float | Array:
    """A constant factor, broadcast to `shape` and flattened."""
    return flat(value if value.ndim == 0 or value.shape == shape else np.broadcast_to(to_dense(value), shape))


def reciprocal(value: float | Array) -> float | Array:
    if not (value if isinstance(value, float) else value.all()):
        raise InvalidLoss("it divides by zero")
    return 1.0 / value


def entry_sources(node: cp.Expression) -> Array:
    """For a rearranging atom, the position of each output entry among its arguments' entries."""
    starts = np.cumsum([0] + [arg.size for arg in node.args])
    labels = [np.arange(a, a + arg.size, dtype=float).reshape(arg.shape) for a, arg in zip(starts, node.args)]
    return np.asarray(node.numeric(labels)).ravel().astype(int)


def _leaf(node: cp.Expression, scope: Scope, depth: int) -> Affine:
    return Affine(None, flat(scope.leaf_value(node)))


def read_broadcast(node: cp.Expression, shape: tuple[int, ...], scope: Scope, depth: int = 0) -> Affine | None:
    part = read_affine(node, scope, depth)
    if part is None or node.shape == shape:
        return part
    rows = np.broadcast_to(np.arange(node.size).reshape(node.shape), shape).ravel()
    return _select([part], [node.size], rows, scope.dim)


def _sum_of_terms(node: cp.Expression, scope: Scope, depth: int) -> Affine | None:
    total = None
    for arg in node.args:
        part = read_broadcast(arg, node.shape, scope, depth)
        if part is None:
            return None
        total = part if total is None else total.plus(part)
    return total


def _negation(node: cp.Expression, scope: Scope, depth: int) -> Affine | None:
    part = read_affine(node.args[0], scope, depth)
    return None if part is None else part.scaled(-1.0)


def _entrywise_product(node: cp.Expression, scope: Scope, depth: int) -> Affine | None:
    split = split_product(node, scope)
    if split is None:
        return None
    part = read_broadcast(node.args[split[1]], node.shape, scope, depth)
    return None if part is None else part.scaled(entrywise(split[0], node.shape))


def _quotient(node: cp.Expression, scope: Scope, depth: int) -> Affine | None:
    divisor = constant_value(node.args[1], scope)
    part = read_broadcast(node.args[0], node.shape, scope, depth)
    return None if divisor is None or part is None else part.scaled(reciprocal(entrywise(divisor, node.shape)))


def _matrix_product(node: cp.Expression, scope: Scope, depth: int) -> Affine | None:
    split = split_product(node, scope)
    if split is None:
        return None
    value, side = split
    other = node.args[side]
    if len(other.shape) == 1 and value.ndim in (1, 2):
        value = value if side == 1 else value.T
        if type(value) is np.ndarray:
            left = np.array(value, dtype=float, ndmin=2, order="C")
        else:
            left = canonical(value.reshape((-1, other.size)))
        if other is scope.variable:
            return Affine(left, 0.0)
        part = read_affine(other, scope, depth)
        if part is not None and part.matrix is None:
            return Affine(None, left @ part.offsets(other.size))
        return None if part is None else part.after(left)
    part = read_affine(other, scope, depth)
    if part is None:
        return None
    parts = [Affine(None, flat(value)), part]
    return _by_columns(node, parts if side == 1 else parts[::-1], scope.dim)


def _total(node: cp.Expression, scope: Scope, depth: int) -> Affine | None:
    part = read_affine(node.args[0], scope, depth)
    if part is None:
        return None
    if node.size > 1 or part.matrix is None:
        return _by_columns(node, [part], scope.dim)
    return part.after(np.ones((1, node.args[0].size)))


def _rearranged(node: cp.Expression, parts: list[Affine], dim: int) -> Affine:
    if len(parts) == 1 and parts[0].matrix is None and isinstance(parts[0].offset, float):
        return parts[0]
    return _select(parts, [arg.size for arg in node.args], entry_sources(node), dim)


def _select(parts: list[Affine], sizes: list[int], rows: Array, dim: int) -> Affine:
    if len(parts) == 1 and np.array_equal(rows, np.arange(sizes[0])):
        return parts[0]
    offset = np.concatenate([part.offsets(size) for part, size in zip(parts, sizes)])[rows]
    matrices = [part.matrix for part in parts]
    if all(matrix is None for matrix in matrices):
        return Affine(None, offset)
    if dim > 200 or any(map(sp.issparse, matrices)):
        blocks = [to_sparse((size, dim) if m is None else m) for m, size in zip(matrices, sizes)]
        return Affine(sp.vstack(blocks, format="csr")[rows], offset)
    blocks = [np.zeros((size, dim)) if m is None else to_dense(m) for m, size in zip(matrices, sizes)]
    return Affine(np.vstack(blocks)[rows], offset)


def _by_columns(node: cp.Expression, parts: list[Affine], dim: int) -> Affine | None:
    """Any other linear atom: apply it to the offsets, then to each column."""

    def apply(values: list[Array]) -> Array:
        shaped = [value.reshape(arg.shape) for value, arg in zip(values, node.args)]
        return np.asarray(to_dense(node.numeric(shaped)), dtype=float).ravel()

    offsets = [part.offsets(arg.size) for part, arg in zip(parts, node.args)]
    varying = sum(part.matrix is not None for part in parts)
    if not varying:
        return Affine(None, apply(offsets))
    bilinear = type(node).__name__ in _BILINEAR
    if dim > MAX_HESSIAN_DIMENSION or (bilinear and varying > 1) or not node.is_affine():
        return None
    fixed = offsets if bilinear else [np.zeros_like(offset) for offset in offsets]
    dense = [None if part.matrix is None else to_dense(part.matrix) for part in parts]
    columns = [apply([f if m is None else m[:, j] for m, f in zip(dense, fixed)]) for j in range(dim)]
    return Affine(np.column_stack(columns), apply(offsets))


_READERS: dict[type, Callable[[cp.Expression, Scope, int], Affine | None]] = {
    cp.Constant: _leaf,
    AddExpression: _sum_of_terms,
    NegExpression: _negation,
    multiply: _entrywise_product,
    DivExpression: _quotient,
    MulExpression: _matrix_product,
    Sum: _total,
}
