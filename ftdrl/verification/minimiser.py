"""Values and minima from the user's own cvxpy expressions. Values are cvxpy's, and no solver of a learner is used."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from ftdrl.arrays import Array
from ftdrl.conic.duality import Duality
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import RESCUES, solve_program
from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.formula import Formula
from ftdrl.geometry import Geometry
from ftdrl.geometry.region import equality_tolerances
from ftdrl.limits import EQUALITY_TOLERANCE

# Claims are confirmed to this share of the objective, which is what a conic solve can prove.
RESOLUTION = 1e-6


class Minimum(NamedTuple):
    """lower <= the minimum <= upper, the value at the feasible point `x`."""

    lower: float
    upper: float
    x: Array


class Term(NamedTuple):
    """A user's expression, for its values, and our reading of it, for its domain and conic form."""

    expression: Any
    formula: Formula
    is_nonnegative: bool
    weight: float = 1.0


def evaluate(expression: Any, geometry: Geometry, point: Array) -> float:
    """cvxpy's own value."""
    if not isinstance(expression, cp.Expression):
        return float(np.sum(expression))
    try:
        value = float(geometry.reader().value_at(expression, point).sum())
    except (FtdrlError, np.linalg.LinAlgError):  # A point that is not finite, or outside the domain.
        return math.inf
    return value if math.isfinite(value) else math.inf


class Minimiser:
    """Minimises sums of cvxpy expressions over X, bounding each minimum by a repaired conic dual."""

    def __init__(self, steps_in: Geometry, geometry: Geometry) -> None:
        self.geometry = geometry
        self.psi = self.read(steps_in.potential.expression(geometry.variables.flat))
        self._x = cp.Variable(geometry.dim)
        self._inequalities = [rule for rule in geometry.region.constraints(self._x) if not isinstance(rule, Equality)]

    def read(self, expression: Any) -> Term:
        reader = self.geometry.reader()
        formula = reader.formula(cp.Expression.cast_to_const(expression))
        return Term(expression, formula, reader.is_nonnegative(formula.root))

    def violation(self, point: Array) -> float:
        """The rounding of an equality with large terms does not count."""
        if not np.isfinite(point).all():
            return math.inf
        self._x.save_value(point)
        rows, levels = self.geometry.region.equalities
        rounding = np.maximum(equality_tolerances(rows, levels, point) - EQUALITY_TOLERANCE, 0.0)
        violations = [np.abs(rows @ point - levels) - rounding, *(rule.violation() for rule in self._inequalities)]
        return max(float(np.max(violation, initial=0.0)) for violation in violations)

    def value(self, terms: list[Term], psi_weight: float, slope: Array, point: Array) -> float:
        parts = [(term.weight, term) for term in terms] + [(psi_weight, self.psi)] * bool(psi_weight)
        if any(term.formula.is_restricted and term.formula.value(point) == math.inf for _, term in parts):
            return math.inf
        return sum(weight * evaluate(term.expression, self.geometry, point) for weight, term in parts) + float(
            slope @ point
        )

    def minimum(self, terms: list[Term], psi_weight: float, slope: Array, known: Array) -> Minimum:
        """Of sum(terms) + psi_weight * psi + <slope, x>. `known` is a point where it is finite."""
        region = self.geometry.region
        blocks = [term.formula.block.scaled(term.weight) for term in terms] + [
            self.psi.formula.block.scaled(psi_weight)
        ] * bool(psi_weight)
        program = Program(region.dim, [*blocks, *region.blocks, Block(slope)])
        duality = Duality(program, True, not psi_weight and self.geometry.extent.reach == math.inf)
        nonnegative = not (psi_weight or slope.any()) and all(term.is_nonnegative for term in terms)
        best = Minimum(0.0 if nonnegative else -math.inf, math.inf, known)
        for overrides in (None, *RESCUES):
            answer = solve_program(program, 1e-9, 1e-9, {"tol_gap_rel": 1e-9, **(overrides or {})})
            if not answer.usable:
                continue
            solved = region.restore(answer.primal[: region.dim])
            for share in (0.0, 1e-8, 1e-5, 1e-2):  # Back into the losses' domains, if need be.
                point = region.restore(solved + share * (known - solved))
                if (value := self.value(terms, psi_weight, slope, point)) < math.inf:
                    best = best._replace(upper=value, x=point) if value < best.upper else best
                    break
            if (found := duality.bound(answer.dual, answer.primal)) is not None:
                best = best._replace(lower=max(best.lower, found.proven))
            if best.upper - best.lower <= RESOLUTION * (1 + abs(best.upper)) < math.inf:
                break
        return best
