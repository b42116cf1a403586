"""cvxpy's own values of the user's expressions, as a second opinion on ftdrl's reading of them."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.entries import entry_of
from ftdrl.geometry import Geometry
from ftdrl.numerics.arrays import EPS, Array
from ftdrl.runs.problem import Problem
from ftdrl.verification.recourse import recourses_in, solved_value, without_other_entries

# A solver's value is trusted to this share of the size of the terms.
_SOLVER_ACCURACY = 1e-6
# A point this near the edge of a domain, relative to its size, may be on either side of it for a solver.
_EDGE = 1e-5


def _cvxpy_values(expression: Any, geometry: Geometry, point: Array) -> Array:
    if not isinstance(expression, cp.Expression):
        return np.ravel(expression).astype(float)
    try:
        values = geometry.reader().value_at(expression, point).ravel()
    except (FtdrlError, np.linalg.LinAlgError):  # A point that is not finite, or outside the domain.
        return np.full(expression.size, math.inf)
    return np.where(np.isfinite(values), values, math.inf)


def _cancelled(expression: Any, geometry: Geometry, point: Array) -> float:
    """What cvxpy's own value may have lost, where the expression's parts are far larger than it is."""
    largest = 0.0
    pending = [expression]
    while pending and isinstance(node := pending.pop(), cp.Expression):
        values = np.abs(_cvxpy_values(node, geometry, point))
        largest = max(largest, values[values < math.inf].max(initial=0.0))
        pending += node.args
    return 16 * EPS * largest


def _is_well_inside_domain(expression: Any, geometry: Geometry, point: Array) -> bool:
    """cvxpy's value can be finite outside the domain, so only here does it refute an infinite one."""
    return all(
        isinstance(rule, Inequality)
        and (_cvxpy_values(rule.expr, geometry, point) < -_cancelled(rule.expr, geometry, point)).all()
        for rule in getattr(expression, "domain", ())
    )


class SecondOpinion:
    """Gives cvxpy's values, but ours where the two differ by no more than cvxpy's own error.

    `unconfirmed` holds the rounds, from 0, with a `partial_optimize` on which cvxpy could give no verdict.
    """

    def __init__(self, problem: Problem) -> None:
        self._stream = problem.stream
        self._geometry = problem.geometry
        self.is_vector = isinstance(self._stream, cp.Expression)
        self.has_recourse = bool(recourses_in(*([self._stream] if self.is_vector else self._stream)))
        self.unconfirmed: set[int] = set()

    def _expression(self, t: int) -> Any:
        return entry_of(self._stream, t) if self.is_vector else self._stream[t]

    def of_round(self, t: int, point: Array, ours: float) -> float:
        expression = self._expression(t)
        if self.has_recourse and recourses_in(expression):
            return self._with_recourse(t, without_other_entries(expression), point, ours)
        theirs = float(_cvxpy_values(expression, self._geometry, point).sum())
        if math.isclose(theirs, ours, rel_tol=1e-10, abs_tol=1e-10):
            return theirs
        if ours == math.inf:
            return theirs if _is_well_inside_domain(expression, self._geometry, point) else ours
        return ours if abs(theirs - ours) <= _cancelled(expression, self._geometry, point) else theirs

    def of_all_rounds(self, point: Array, ours: Array) -> Array:
        if self.has_recourse or not self.is_vector:
            return np.array([self.of_round(t, point, own) for t, own in enumerate(ours.tolist())])
        values = _cvxpy_values(self._stream, self._geometry, point)
        for t in np.flatnonzero(~np.isclose(values, ours, 1e-10, 1e-10)).tolist():
            values[t] = self.of_round(t, point, ours[t])
            if not np.isclose(values[t], ours[t], 1e-10, 1e-10):
                break  # One violation is enough, and each look is dear.
        return values

    def _with_recourse(self, t: int, expression: cp.Expression, point: Array, ours: float) -> float:
        """A solver can be wrong too, so it refutes our value only if two solves agree on another finite one."""
        first, error = self._solved(expression, point, tight=False)
        if first == ours or abs(first - ours) <= error:
            return ours
        second, error = self._solved(expression, point, tight=True)
        if second == ours or abs(second - ours) <= error:
            return ours
        if abs(first - second) <= error and not (ours == math.inf and self._is_at_an_edge(expression, point)):
            return second
        self.unconfirmed.add(t)
        return ours

    def _solved(self, expression: cp.Expression, point: Array, tight: bool) -> tuple[float, float]:
        """The value, or NaN if cvxpy fails, and how far off it may be."""
        if not np.isfinite(point).all():
            return math.inf, 0.0
        nodes = recourses_in(expression)
        values = [solved_value(node, self._geometry, point, tight) for node in nodes]
        if not np.isfinite(values).all():
            return math.nan if np.isnan(values).any() else math.inf, 0.0
        rest = expression.tree_copy({id(node): cp.Constant(value) for node, value in zip(nodes, values)})
        value = float(_cvxpy_values(rest, self._geometry, point).sum())
        if value == math.inf:
            return value, 0.0
        # The loss may magnify the error of a solve.
        nudged = {id(node): cp.Constant(each + _SOLVER_ACCURACY * (1 + abs(each))) for node, each in zip(nodes, values)}
        moved = abs(float(_cvxpy_values(expression.tree_copy(nudged), self._geometry, point).sum()) - value)
        return value, _SOLVER_ACCURACY * (1 + abs(value)) + (moved if moved < math.inf else 0.0)

    def _is_at_an_edge(self, expression: cp.Expression, point: Array) -> bool:
        """At the edge of a convex domain, one of any two opposite steps leaves it."""
        step = _EDGE * (1 + np.abs(point)) * np.random.default_rng(0).normal(size=point.size)
        nearby = [self._geometry.region.restore(moved) for moved in (point + step, point - step)]
        if not all(self._solved(expression, each, tight=False)[0] < math.inf for each in nearby):
            return True
        rest = expression.tree_copy({id(node): cp.Constant(1.0) for node in recourses_in(expression)})
        return not _is_well_inside_domain(rest, self._geometry, point)
