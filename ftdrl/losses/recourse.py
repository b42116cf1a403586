"""Reads cvxpy's partial_optimize: a loss that minimises over variables of its own."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.linalg import null_space

from ftdrl.arrays import Array, from_entries
from ftdrl.atoms.programs import ConicProgram, LinearProgram
from ftdrl.atoms.rules import reads
from ftdrl.atoms.tree import Tree
from ftdrl.conic.builder import Builder
from ftdrl.conic.cones import Nonnegative, Zero, cone_codes
from ftdrl.conic.program import Block
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.variables import Variables
from ftdrl.geometry.constraints import read_constraints, reader_for

# A batch of linear programs is solved by dense algebra, which pays only while they are small.
_MAX_DENSE_ROWS, _MAX_EQUATIONS = 1000, 100


@reads(PartialProblem)
def _partial_minimum(node: PartialProblem, reader: Any) -> Tree:
    problem = node.args[0]
    if not reader.reads_loss:
        raise InvalidLoss("partial_optimize may be used in a loss, but not in a constraint or psi")
    used = problem.variables()
    shared = [variable for variable in used if any(variable is each for each in node.dont_opt_vars)]
    own = [variable for variable in used if not any(variable is each for each in shared)]
    sign, x = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0, [reader.read(each) for each in shared]
    block, least = _inner_block(problem, sign, shared, own, reader)
    dim = sum(each.size for each in x)
    on_x, height = block.columns < dim, block.rhs.size
    levels, linear = Tree.constant(block.rhs), Tree(1, None, block.constant)
    if dim:
        coupling = from_entries(block.rows[on_x], block.columns[on_x], -block.values[on_x], (height, dim))
        levels, linear = (
            levels.plus(Tree.joined(x).after(coupling)),
            linear.plus(Tree.joined(x).after(block.cost[None, :dim])),
        )
    triplets = (block.rows[~on_x], block.columns[~on_x] - dim, block.values[~on_x])
    costs = block.cost[dim:]
    if not height:
        if costs.any():
            raise InvalidLoss("its partial_optimize is unbounded")
        return linear.scaled(sign)
    found = _as_linear_program(block, triplets, levels, costs)
    if found is None:
        # The inner objective's sign holds for the program only if all of it is in there.
        atom = ConicProgram(*triplets, cone_codes(block.cones), least if linear.is_zero else -math.inf)
        found = atom(levels, Tree.constant(costs), shapes=((height,), (costs.size,)))
    return found.plus(linear).scaled(sign)


def _inner_block(
    problem: cp.Problem, sign: float, shared: list[cp.Variable], own: list[cp.Variable], outer: Any
) -> tuple[Block, float]:
    """The program in the shared variables and then its own, and a lower bound on its objective."""
    try:
        variables = Variables.of([*shared, *own])
        extra = read_constraints(variables, problem.constraints, declared_from=len(shared))
    except FtdrlError as error:
        raise InvalidLoss(f"in its partial_optimize: {str(error).removesuffix('.')}") from None
    reader, builder = reader_for(variables), Builder(variables.dim)
    reader.reads_loss = True
    objective = reader.formula(problem.objective.args[0] if sign > 0 else -problem.objective.args[0])
    outer.parameters += problem.parameters()
    slacks = extra.slack_forms(builder, extra.lower)
    builder.nonnegative(slacks[np.flatnonzero(np.isfinite(slacks.offset))])
    builder.zero(builder.x.after(extra.equalities) - extra.levels)
    return builder.block(objective.epigraph(builder)), 0.0 if reader.is_nonnegative(objective.root) else -math.inf


class _Elimination(NamedTuple):
    """`normals` span what is orthogonal to a matrix's columns, and `inverse` is its pseudo-inverse."""

    matrix: Array
    normals: Array
    inverse: Array


@lru_cache(maxsize=8)
def _eliminated(content: bytes, height: int) -> _Elimination:
    matrix = np.frombuffer(content).reshape(height, -1)
    return _Elimination(matrix, np.ascontiguousarray(null_space(matrix.T).T), np.linalg.pinv(matrix))


def _as_linear_program(block: Block, triplets: tuple[Array, Array, Array], levels: Tree, costs: Array) -> Tree | None:
    """In the slacks s = levels - A w alone: they are those with normals @ s = normals @ levels."""
    height = levels.size
    if not all(type(cone) in (Zero, Nonnegative) for cone in block.cones) or not costs.size or height > _MAX_DENSE_ROWS:
        return None
    dense = np.bincount(triplets[0] * costs.size + triplets[1], triplets[2], height * costs.size)
    matrix, normals, inverse = _eliminated(dense.tobytes(), height)
    # Eliminating must round no more than the certificate allows for.
    if (
        not 0 < len(normals) <= _MAX_EQUATIONS
        or np.abs(matrix).max() * np.abs(inverse).max() > 100
        or len(normals) != height - costs.size
    ):
        return None
    has_slack = np.repeat([type(cone) is Nonnegative for cone in block.cones], [cone.size for cone in block.cones])
    equations, prices = np.ascontiguousarray(normals[:, has_slack]), costs @ inverse
    if not has_slack.all() and np.linalg.matrix_rank(equations) < len(normals):
        return None
    shapes = ((len(normals),), (equations.shape[1],))
    minimum = LinearProgram(equations, -math.inf)(
        levels.after(normals), Tree.constant(-prices[has_slack]), shapes=shapes
    )
    return minimum.plus(levels.after(prices[None, :]))
