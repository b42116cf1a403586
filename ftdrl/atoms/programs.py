"""The least value of a program, as a function of its right-hand side: what is left of a partial minimisation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import Atom, Plane, Shape, between
from ftdrl.conic.builder import Builder, Linear
from ftdrl.conic.cones import Cone, cones_from
from ftdrl.conic.duality import Duality
from ftdrl.conic.linear_programs import solve_linear_programs
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import Answer, attempts
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import EPS, Array
from ftdrl.numerics.batches import Box
from ftdrl.support.limits import EQUALITY_TOLERANCE


class _Program(Atom):
    """Its arguments are the right-hand side and the costs, which are constants. `least` is a bound below it."""

    restricted = needs_solve = True
    is_smoothable = False
    least: float

    def value(self, levels: Array, costs: Array) -> Array:
        return self.smoothed(0.0, levels, costs)[0]

    def minorant(self, levels: Array, costs: Array) -> Plane:
        return self.smoothed(0.0, levels, costs)[1]

    def smoothed(self, width: Any, levels: Array, costs: Array) -> tuple[Array, Plane]:
        batch = max(len(levels), len(costs))
        values, slopes, intercepts = self._solved(
            *(np.broadcast_to(each[:, 0], (batch, each.shape[2])) for each in (levels, costs))
        )
        return np.maximum(values, self.least)[:, None], Plane(
            (slopes[:, None], np.zeros(costs.shape)), intercepts[:, None]
        )

    def _solved(self, levels: Array, costs: Array) -> tuple[Array, Array, Array]:
        """For each program, a bound above its value, and the slope and intercept of a plane below it."""
        raise NotImplementedError

    def range(self, levels: Box, costs: Box) -> Box:
        return Box(np.full((1, 1), self.least), np.full((1, 1), np.inf))

    def slopes(self, *boxes: Box) -> tuple[Box, ...]:
        return tuple(between(-np.inf, np.inf, box) for box in boxes)

    def domain(self, builder: Builder, shapes: tuple[Shape, ...], *args: Any) -> None:
        self.epigraph(builder, shapes, *args)

    def expression(self, *args: Any) -> cp.Expression:
        raise InvalidLoss("partial_optimize may be used in a loss, but not in a constraint or psi")


@dataclass(frozen=True, eq=False)
class LinearProgram(_Program):
    """The least costs'w with matrix @ w = levels and w >= 0. A batch of these is solved at once."""

    name = "LinearProgram"
    matrix: Array
    least: float

    def _solved(self, levels: Array, costs: Array) -> tuple[Array, Array, Array]:
        return *solve_linear_programs(self.matrix, levels, costs), np.zeros(len(levels))

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], levels: Linear, costs: Linear) -> Linear:
        own = builder.variables(costs.size)
        builder.nonnegative(own)
        builder.zero(own.after(self.matrix) - levels)
        return (own * costs.offset).sums(costs.size)


@dataclass(frozen=True, eq=False)
class ConicProgram(_Program):
    """The least costs'w with levels - A w in some cones. A is in triplets, and `cones` are from `cone_codes`."""

    name = "ConicProgram"
    rows: Array
    columns: Array
    values: Array
    cones: Array
    least: float

    @cached_property
    def _layout(self) -> tuple[Cone, ...]:
        return cones_from(self.cones)

    def _solved(self, levels: Array, costs: Array) -> tuple[Array, Array, Array]:
        values = np.full(len(levels), np.inf)
        slopes = np.full(levels.shape, np.nan)
        intercepts = np.zeros(len(levels))
        for number, (level, cost) in enumerate(zip(levels, costs)):
            program = Program(0, [Block(cost, 0.0, self.rows, self.columns, self.values, level, self._layout)])
            for answer in attempts(program, tol_gap_rel=1e-10):
                if answer.usable:
                    values[number] = min(values[number], _value_of(program, answer))
                    if (bound := Duality(program, open_ended=True).bound(answer.dual, answer.primal)) is not None:
                        slopes[number] = -bound.dual
                        intercepts[number] = bound.proven + bound.dual @ level
                gap = values[number] - intercepts[number] - slopes[number] @ level
                if gap <= 1e-8 * (1 + abs(values[number])) < np.inf:
                    break
        return values, slopes, intercepts

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], levels: Linear, costs: Linear) -> Linear:
        own = builder.variables(costs.size)
        builder.add(levels - (own[self.columns] * self.values).placed(self.rows, levels.size), list(self._layout))
        return (own * costs.offset).sums(costs.size)


def _value_of(program: Program, answer: Answer) -> float:
    """The cost of the solver's point, if that is feasible to the tolerance. The miss is charged at twice its price."""
    slack = answer.slack
    sizes = abs(program.matrix) @ np.abs(answer.primal) + np.abs(program.rhs)
    misses = np.abs(program.rhs - program.matrix @ answer.primal - slack)
    inside = all(cone.contains(slack[rows]).all() for cone, rows in program.cone_rows.items())
    if not (inside and (misses <= EQUALITY_TOLERANCE * np.maximum(sizes, 1.0)).all()):
        return np.inf
    # A solve that missed a small constraint altogether has no dual for it, so no price counts as below the top cost.
    prices = np.maximum(np.abs(answer.dual), np.abs(program.cost).max())
    rounding = 16 * EPS * (np.abs(answer.dual) @ sizes + np.abs(program.cost) @ np.abs(answer.primal))
    return float(program.cost @ answer.primal + 2 * prices @ misses + rounding)
