"""The conic form of recognised terms: each kind is compiled once, for one row, and then tiled."""

from functools import cache

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import Atom, ScalarFunction
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.conic.builder import Builder, Linear
from ftdrl.conic.cones import Zero
from ftdrl.conic.program import Block
from ftdrl.expressions.reader import Reader
from ftdrl.expressions.variables import Variables
from ftdrl.history.history import History
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import Array, nonzero_entries, to_sparse
from ftdrl.numerics.minorant import Minorant


@cache
def _template(kind: ScalarFunction) -> Block:
    if kind is SQUARE:
        return Block(np.zeros(1), curvature=np.full(1, 2.0))
    r = cp.Variable(1)
    return Reader(Variables.of(r)).formula(kind.expression(r)).block


def rows_block(rows: Rows) -> Block:
    """The block's first rows define r = matrix @ x + offset, so their duals are the terms' weighted slopes."""
    one = _template(rows.kind)
    matrix = to_sparse(rows.matrix).tocoo()
    count, dim = matrix.shape
    each = np.arange(count)
    first_column = dim + one.cost.size * each
    first_row = count + one.rhs.size * each

    def weighted(part: Array) -> Array:
        return np.concatenate([np.zeros(dim), np.outer(rows.weights, part).ravel()])

    return Block(
        cost=weighted(one.cost),
        constant=one.constant * float(rows.weights.sum()),
        rows=np.concatenate([matrix.row, each, np.add.outer(first_row, one.rows).ravel()]),
        columns=np.concatenate([matrix.col, first_column, np.add.outer(first_column, one.columns).ravel()]),
        values=np.concatenate([matrix.data, -np.ones(count), np.tile(one.values, count)]),
        rhs=np.concatenate([-rows.offset, np.tile(one.rhs, count)]),
        cones=(Zero(count), *one.cones * count),
        curvature=None if one.curvature is None else weighted(one.curvature),
    )


def domain_blocks(history: History | None) -> list[Block]:
    """Return blocks with no cost, which keep x in the closure of each term's domain. Dormant terms count too."""
    if history is None:
        return []
    blocks = [_domain_block(rows) for rows in history.row_sets if rows.kind.restricted]
    blocks += [formula.domain_block for formula, _ in history.formulas if formula.is_restricted]
    return blocks + domain_blocks(history.dormant)


def _domain_block(rows: Rows) -> Block:
    if not isinstance(rows.kind, Atom):  # A user's function declares no domain, but its conic form has one.
        return rows_block(rows).scaled(0.0)
    builder = Builder(rows.matrix.shape[1])
    rows.kind.domain(builder, ((),), Linear(*nonzero_entries(rows.matrix), rows.offset))
    return builder.block()


def dual_tangent(rows: Rows, dual: Array) -> Minorant:
    """Return the tangent whose slopes the block's dual suggests. It is a minorant whatever the dual is."""
    slopes = dual[: rows.offset.size] / np.where(rows.weights > 0, rows.weights, 1.0)
    return rows.tangent(rows.kind.point_of_slope(slopes), np.clip(slopes, -1, 1) if rows.kind is ABSOLUTE else None)
