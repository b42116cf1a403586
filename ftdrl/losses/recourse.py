"""Reads cvxpy's partial_optimize: a loss that minimises over variables of its own."""

import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import PartialProblem

from ftdrl.atoms.programs import ConicProgram, LinearProgram
from ftdrl.atoms.rules import reads
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder
from ftdrl.conic.cones import Nonnegative, Zero, cone_codes
from ftdrl.conic.program import Block
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.scopes import shared_and_own
from ftdrl.expressions.variables import Variables
from ftdrl.geometry.constraints import read_constraints, reader_for
from ftdrl.numerics.arrays import Array, exact_reciprocal, from_entries, to_sparse

# A batch of linear programs is solved by dense algebra, which pays only while they are small.
_MAX_ENTRIES = 1_000_000
_MAX_EQUATIONS = 100


@reads(PartialProblem)
def _partial_minimum(node: PartialProblem, reader: Any) -> Tree:
    problem = node.args[0]
    if not reader.allows_recourse:
        raise InvalidLoss("partial_optimize may be used in a loss, but not in a constraint or psi")
    shared, own = shared_and_own(node, reader.variables.given or [])
    sign = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
    x = [reader.read(each) for each in shared]
    block, least = _inner_block(problem, sign, shared, own, reader)
    dim = sum(each.size for each in x)
    block = _with_even_rows(block, dim)
    on_x = block.columns < dim
    height = block.rhs.size
    costs = block.cost[dim:]
    # The matrix keeps it a call even with no x in it: its value is only bracketed, so it cannot become a constant.
    levels = Tree(height, None if dim else to_sparse((height, reader.dim)), block.rhs)
    linear = Tree(1, None, block.constant)
    if dim:
        coupling = from_entries(block.rows[on_x], block.columns[on_x], -block.values[on_x], (height, dim))
        levels = Tree.joined(x).after(coupling).shifted(block.rhs)
    if block.cost[:dim].any():
        linear = linear.plus(Tree.joined(x).after(block.cost[None, :dim]))
    if not height:
        if costs.any():
            raise InvalidLoss("its partial_optimize is unbounded")
        return linear.scaled(sign)
    # The inner objective's sign holds for the program only if all of it is in there.
    least = least if linear.is_zero else -math.inf
    found = _as_linear_program(block, dim, levels, least)
    if found is None:
        triplets = block.rows[~on_x], block.columns[~on_x] - dim, block.values[~on_x]
        atom = ConicProgram(*triplets, cone_codes(block.cones), least)
        found = applied(atom, levels, Tree.constant(costs), shapes=((height,), (costs.size,)))
    return found.plus(linear).scaled(sign)


def _inner_block(
    problem: cp.Problem, sign: float, shared: list[cp.Variable], own: list[cp.Variable], outer: Any
) -> tuple[Block, float]:
    """The program in the shared variables and then its own, and a lower bound on its objective."""
    try:
        # A program needs a variable of its own, even where those around it have taken them all.
        variables = Variables.of([*shared, *(own or [cp.Variable(bounds=[0, 1])])])
        extra = read_constraints(variables, problem.constraints, declared_from=len(shared))
    except FtdrlError as error:
        raise InvalidLoss(f"in its partial_optimize: {str(error).removesuffix('.')}") from None
    reader = reader_for(variables)
    builder = Builder(variables.dim)
    reader.allows_recourse = True
    objective = reader.formula(problem.objective.args[0] if sign > 0 else -problem.objective.args[0])
    in_bounds = [parameter for variable in own for parameter in variable.parameters()]
    outer.parameters += [*problem.parameters(), *in_bounds, *reader.parameters]
    slacks = extra.slack_forms(builder, extra.lower)
    builder.nonnegative(slacks[np.flatnonzero(np.isfinite(slacks.offset))])
    builder.zero(builder.x.after(extra.equalities) - extra.levels)
    return builder.block(objective.epigraph(builder)), 0.0 if reader.is_nonnegative(objective.root) else -math.inf


def _rows_in(block: Block, *kinds: type) -> Array:
    return np.repeat([type(cone) in kinds for cone in block.cones], [cone.size for cone in block.cones]).astype(bool)


def _with_even_rows(block: Block, dim: int) -> Block:
    """Linear rows are scaled to about one, by powers of two, so that a tolerance means the same in each."""
    sizes = np.zeros((2, block.rhs.size))
    own = block.columns >= dim
    np.maximum.at(sizes, (own * 1, block.rows), np.abs(block.values))
    factors = np.where(
        _rows_in(block, Zero, Nonnegative), exact_reciprocal(np.where(sizes[1], sizes[1], sizes[0])), 1.0
    )
    return replace(block, values=block.values * factors[block.rows], rhs=block.rhs * factors)


def _as_linear_program(block: Block, dim: int, levels: Tree, least: float) -> Tree | None:
    """In standard form, which rounds nothing: each free variable is a difference, and each inequality gets a slack."""
    height = levels.size
    costs = block.cost[dim:]
    has_slack = _rows_in(block, Nonnegative)
    if not _rows_in(block, Zero, Nonnegative).all() or not 0 < height * costs.size <= _MAX_ENTRIES:
        return None
    own = block.columns >= dim
    entries = np.bincount(block.rows, block.values != 0, height)
    rows = block.rows[own]
    columns = block.columns[own] - dim
    values = block.values[own]
    is_sign = (has_slack & (entries == 1) & (block.rhs == 0))[rows] & (values < 0)
    kept = np.ones(height, dtype=bool)
    free = np.ones(costs.size, dtype=bool)
    kept[rows[is_sign]] = free[columns[is_sign]] = False
    count = int(kept.sum())
    if not 0 < count <= _MAX_EQUATIONS:
        return None
    matrix = np.bincount(rows * costs.size + columns, values, height * costs.size).reshape(height, -1)[kept]
    equalities = matrix[~has_slack[kept]]
    if len(equalities) and np.linalg.matrix_rank(equalities) < len(equalities):
        return None
    matrix = np.hstack([matrix, -matrix[:, free], np.eye(count)[:, has_slack[kept]]])
    costs = np.concatenate([costs, -costs[free], np.zeros(has_slack[kept].sum())])
    units = exact_reciprocal(np.abs(matrix).max(axis=0))
    arguments = levels.take(np.flatnonzero(kept)), Tree.constant(costs * units)
    return applied(LinearProgram(matrix * units, least), *arguments, shapes=((count,), (costs.size,)))
