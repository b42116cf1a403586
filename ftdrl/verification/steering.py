"""A run's hints and constraints, asked for again from its problem."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ftdrl.expressions.snapshot import snapshot
from ftdrl.geometry.restriction import Restriction
from ftdrl.guarantees.trace import Trace
from ftdrl.guarantees.verdicts import Check, at_most
from ftdrl.numerics.arrays import EPS, Array
from ftdrl.runs.problem import Problem
from ftdrl.support.limits import EQUALITY_TOLERANCE

_DIFFERS = "the run and the problem differ on whether there {}; pass a Problem with just the run's {}"
HINT_DIFFERS = _DIFFERS.format("is a hint", "hint")
CONSTRAINTS_DIFFER = _DIFFERS.format("are constraints", "constraints")


class Steered(NamedTuple):
    """The hints and the constraints, by the decision, from 0, that they are for."""

    hints: dict[int, Any]
    restrictions: dict[int, Restriction]

    @classmethod
    def of(cls, problem: Problem, trace: Trace) -> "Steered":
        """Ask once a round and in order, as the run did, since the functions may keep a state."""
        steering = problem._steering
        found = cls({}, {})
        for t in range(1, len(trace)) if steering else ():
            options = steering.options(t, trace.decisions[t - 1])
            if (hint := options.get("hint")) is not None:
                found.hints[t] = snapshot(hint) if isinstance(hint, cp.Expression) else hint
            if (restriction := Restriction.of(problem.geometry, options.get("constraints"), t)) is not None:
                found.restrictions[t] = restriction
        return found

    def difference(self, trace: Trace, t: int) -> str | None:
        """Say how the trace and the problem differ on decision t, if they do."""
        if (t in self.hints) != (trace.hinted is not None and trace.hinted[t]):
            return HINT_DIFFERS
        if (t in self.restrictions) != (trace.constrained is not None and trace.constrained[t]):
            return CONSTRAINTS_DIFFER
        return None

    def feasibility_checks(self, problem: Problem, trace: Trace) -> list[Check]:
        """Hold each decision, and each of a pool's members', against its constraints as cvxpy itself values them."""
        if not self.restrictions:
            return []
        violations = []
        for t, restriction in self.restrictions.items():
            traces = [trace, *(member.trace for member in trace.members if t < member.lasted)]
            violations.append(max(_violation(problem, restriction, each.decisions[t]) for each in traces))
        rounds = np.array(list(self.restrictions))
        return [at_most("decisions meet their round's constraints", np.array(violations), EQUALITY_TOLERANCE, rounds)]


def _violation(problem: Problem, restriction: Restriction, point: Array) -> float:
    """The rounding of large terms does not count."""
    if not np.isfinite(point).all():
        return math.inf
    geometry = problem.geometry
    variables = geometry.variables.listed
    values = [variable.value for variable in variables]
    try:
        for variable, value in zip(variables, geometry.unpack(point)):
            variable.save_value(value)
        worst = 0.0
        for rule in restriction.written:
            size = max(float(np.max(np.abs(side.value))) for side in rule.args)
            rounding = EPS * point.size * size if size < math.inf else 0.0
            worst = max(worst, float(np.nan_to_num(np.max(rule.violation()), nan=math.inf)) - rounding)
        return worst
    finally:
        for variable, value in zip(variables, values):
            variable.save_value(value)
