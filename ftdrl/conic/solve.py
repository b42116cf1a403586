"""Calls Clarabel. What comes back is a suggestion: no status or value from here enters a certificate."""

import logging
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from ftdrl.conic.program import Program
from ftdrl.conic.signals import deferred_handler_errors
from ftdrl.numerics.arrays import Array

_log = logging.getLogger(__name__)

# Settings to try in turn when the usual ones stall.
RESCUES: tuple[Mapping[str, Any], ...] = (
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-11},
    {"equilibrate_enable": False, "max_step_fraction": 0.9, "min_switch_step_length": 0.1},
    {"max_step_fraction": 0.6, "equilibrate_max_scaling": 1e8, "equilibrate_min_scaling": 1e-8},
)
# These tolerances are about the tightest that Clarabel reaches reliably.
_TIGHT_GAP = 1e-10
_TIGHT_FEASIBILITY = 1e-11
_USUAL = {
    "verbose": False,
    "tol_gap_rel": 0.0,
    "max_threads": 1,
    "min_switch_step_length": 1e-3,
    "iterative_refinement_abstol": 1e-15,
    "iterative_refinement_reltol": 1e-15,
    # Decomposed cones come back with completed duals, which need not be feasible.
    "chordal_decomposition_enable": False,
}


class Outcome(Enum):
    SOLVED = auto()
    STALLED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    CRASHED = auto()


_OUTCOMES = {"Solved": Outcome.SOLVED, "PrimalInfeasible": Outcome.INFEASIBLE, "DualInfeasible": Outcome.UNBOUNDED}


class Answer(NamedTuple):
    outcome: Outcome
    primal: Array
    dual: Array
    iterations: int
    slack: Array

    @property
    def usable(self) -> bool:
        finite = np.isfinite(self.primal).all() and np.isfinite(self.dual).all()
        return self.outcome in (Outcome.SOLVED, Outcome.STALLED) and bool(finite)


def solve_program(
    program: Program, gap: float, feasibility: float, overrides: Mapping[str, Any] | None = None
) -> Answer:
    settings = clarabel.DefaultSettings()
    for name, value in {**_USUAL, "tol_gap_abs": gap, "tol_feas": feasibility, **(overrides or {})}.items():
        setattr(settings, name, value)
    made = {cone: cone.for_clarabel() for cone in program.cone_rows}
    curved = np.flatnonzero(program.curvature)
    quadratic = sp.csc_array((program.curvature[curved], (curved, curved)), shape=(program.cost.size,) * 2)
    layout = [made[cone] for cone in program.cones]
    # Outside the try, so that what a signal handler raises is not taken for a crash.
    with deferred_handler_errors() as errors:
        try:
            solver = clarabel.DefaultSolver(quadratic, program.cost, program.matrix, program.rhs, layout, settings)
            solver.set_termination_callback(lambda _: bool(errors))
            solution = solver.solve()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A Rust panic is not an Exception.
            _log.info("Clarabel broke down: %r", error)
            return Answer(Outcome.CRASHED, np.zeros(0), np.zeros(0), 0, np.zeros(0))
    outcome = _OUTCOMES.get(str(solution.status), Outcome.STALLED)
    if outcome is Outcome.STALLED:
        _log.debug("Clarabel stalled with the status %s, at iteration %d", solution.status, solution.iterations)
    return Answer(outcome, np.array(solution.x), np.array(solution.z), solution.iterations, np.array(solution.s))


def attempts(
    program: Program, gap: float = _TIGHT_GAP, feasibility: float = _TIGHT_FEASIBILITY, **settings: Any
) -> Iterator[Answer]:
    """Yield Clarabel's answer with the usual settings, and then with each rescue, until the caller is content."""
    for rescue in ({}, *RESCUES):
        yield solve_program(program, gap, feasibility, {**settings, **rescue})


def solve_tightly(program: Program) -> Answer:
    """Return the first attempt that is solved or infeasible, or else the last."""
    for answer in attempts(program):
        if answer.outcome in (Outcome.SOLVED, Outcome.INFEASIBLE):
            break
    return answer
