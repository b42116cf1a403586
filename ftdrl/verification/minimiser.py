"""Values and minima from the user's own cvxpy expressions. Nothing here reads a loss into terms or uses a conjugate."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ftdrl.arrays import Array
from ftdrl.conic.duality import Duality
from ftdrl.conic.formula import Formula
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import RESCUES, solve_program
from ftdrl.expressions.tree import Node, freeze
from ftdrl.geometry import Geometry

# cvxpy compiles a few dozen losses together faster than one by one or all at once.
_CHUNK = 50
# Claims are confirmed to this share of the objective, which is what a conic solve can prove.
RESOLUTION = 1e-6


class Minimum(NamedTuple):
    """lower <= the minimum <= upper, the value at the feasible point `x`."""

    lower: float
    upper: float
    x: Array


def evaluate(expression: Any, point: Array) -> float:
    """cvxpy's own value, with the variable left as it was."""
    if not isinstance(expression, cp.Expression):
        return float(np.sum(expression))
    variables = expression.variables()
    before = [variable.value for variable in variables]
    try:
        for variable in variables:
            variable.save_value(point)
        value = float(np.sum(expression.value))
    finally:
        for variable, old in zip(variables, before):
            variable.save_value(old)
    return value if math.isfinite(value) else math.inf


class Minimiser:
    """Minimises sums of cvxpy expressions over X, bounding each minimum by a repaired conic dual."""

    def __init__(self, steps_in: Geometry, geometry: Geometry) -> None:
        self.geometry = geometry
        self.psi = self.compile([steps_in.potential.expression(geometry.x)])[0]
        x = cp.Variable(geometry.dim)
        self._violations = geometry.region.constraints(x)
        self._x = x

    def compile(self, expressions: Sequence[Any]) -> list[Formula]:
        geometry = self.geometry
        trees = [freeze(cp.sum(cp.Expression.cast_to_const(e)), geometry.scope()) for e in expressions]
        chunks = [tuple(trees[start : start + _CHUNK]) for start in range(0, len(trees), _CHUNK)]
        return [Formula(Node("AddExpression", chunk), geometry.dim, geometry.sign) for chunk in chunks]

    def violation(self, point: Array) -> float:
        if not np.isfinite(point).all():
            return math.inf
        self._x.save_value(point)
        return max((float(np.max(constraint.violation())) for constraint in self._violations), default=0.0)

    def value(self, formulas: list[Formula], psi_weight: float, slope: Array, point: Array) -> float:
        parts = [(1.0, formula) for formula in formulas] + [(psi_weight, self.psi)] * bool(psi_weight)
        if any(formula.value(point) == math.inf for _, formula in parts):
            return math.inf
        return sum(weight * evaluate(formula.expression, point) for weight, formula in parts) + float(slope @ point)

    def minimum(self, formulas: list[Formula], psi_weight: float, slope: Array, known: Array) -> Minimum:
        """Of sum(formulas) + psi_weight * psi + <slope, x>. `known` is a point where it is finite."""
        region = self.geometry.region
        blocks = [formula.block for formula in formulas] + [self.psi.block.scaled(psi_weight)] * bool(psi_weight)
        program = Program(region.dim, [*blocks, *region.blocks, Block(slope)])
        duality = Duality(program, True, not psi_weight and region.reach == math.inf)
        nonnegative = not (psi_weight or slope.any()) and all(formula.expression.is_nonneg() for formula in formulas)
        best = Minimum(0.0 if nonnegative else -math.inf, math.inf, known)
        for overrides in (None, *RESCUES):
            answer = solve_program(program, 1e-9, 1e-9, {"tol_gap_rel": 1e-9, **(overrides or {})})
            if not answer.usable:
                continue
            solved = region.restore(answer.primal[: region.dim])
            for share in (0.0, 1e-8, 1e-5, 1e-2):  # Back into the losses' domains, if need be.
                point = region.restore(solved + share * (known - solved))
                if (value := self.value(formulas, psi_weight, slope, point)) < math.inf:
                    best = best._replace(upper=value, x=point) if value < best.upper else best
                    break
            if (found := duality.bound(answer.dual, answer.primal)) is not None:
                best = best._replace(lower=max(best.lower, found.proven))
            if best.upper - best.lower <= RESOLUTION * (1 + abs(best.upper)) < math.inf:
                break
        return best
