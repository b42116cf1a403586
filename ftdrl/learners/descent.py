"""The machinery that the mirror descent learners share: taking a run of certified inner steps."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.history import History
from ftdrl.learners.base import Learner, State, first_step
from ftdrl.learners.feedback import Round
from ftdrl.learners.step import Move, Step
from ftdrl.learners.tolerance import Rho, TheoremRho, tolerance
from ftdrl.numerics.arrays import Array
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.closed_form import CLOSED_FORM, Centre, closed_form_step, step_objective
from ftdrl.solvers.minimise import psi_minimum
from ftdrl.solvers.solution import Solution

# B(x; z) is never negative, and is zero at z.
_AT_REST = Certificate(0.0, 0.0, CLOSED_FORM)


class DescentState(NamedTuple):
    """Where descent stands and started, the rate that it has reached, and the steepest gradient so far."""

    centre: Centre
    start: Centre
    eta: float = math.inf
    steepest: float = 0.0


class Descent(Learner):
    """Steps by  argmin <g, x> + B(x; z)/eta  over X."""

    rho: Rho | str | None

    @abstractmethod
    def _descend(self, position: DescentState, now: Round, walk: "Walk") -> DescentState:
        """Apply a non-empty batch, through `walk.step`."""

    def _start(self) -> tuple[Step, DescentState]:
        self._steps_in = geometry = self.guarantee.stepping_geometry(self.geometry)
        self._has_closed_form = geometry.region.is_simple and isinstance(geometry.potential, ClosedForm)
        start = Centre.at(geometry.potential, psi_minimum(geometry).x if self.x1 is None else self.x1.copy())
        return first_step(start.x, _AT_REST, math.inf, self.rho), DescentState(start, start)

    def _advance(self, state: State, now: Round) -> tuple[Step, DescentState]:
        if not now.batch:
            return state.step.carried(), state.algorithm
        walk = Walk(self, now)
        position = self._descend(state.algorithm, now, walk)
        # The round is certified only if every inner step is, so a miss is reported in place of the last step.
        shown = walk.missed or walk.moves[-1]
        step = Step(position.centre.x, shown.rho, shown.certificate, shown.eta, walk.iterations, tuple(walk.moves))
        return step, position

    def _solved_problem(self, algorithm: DescentState) -> tuple[Geometry, History]:
        return self._steps_in, History.of(self.geometry.dim)


class Walk:
    """The inner steps of one round."""

    __slots__ = ("iterations", "learner", "missed", "moves", "now", "unapplied")

    def __init__(self, learner: Descent, now: Round) -> None:
        self.learner = learner
        self.now = now
        self.unapplied = len(now.batch)
        self.iterations = 0
        self.moves: list[Move] = []
        self.missed: Move | None = None

    def step(self, centre: Centre, gradient: Array, eta: float, applied: int) -> Centre:
        """Step from the centre, along a gradient that stands for `applied` pieces of the batch."""
        learner = self.learner
        geometry: Any = learner._steps_in
        errors = learner._solver.errors
        rho = tolerance(learner.rho, self.now.t, eta * eta * eta / (2 * geometry.sigma))
        self.unapplied -= applied
        is_exact = True
        if eta == math.inf:
            # The anytime rate is unset while every gradient is zero, and the point stays.
            end = centre
            certificate = _AT_REST
            eta = 1.0
            rho = 0.0
        elif learner._has_closed_form and learner.solver == "auto" and errors.leaves_exact(self.unapplied):
            end, certificate = closed_form_step(geometry.potential, centre, gradient, eta)
        else:
            end, certificate, is_exact = self._solved_step(centre, gradient, eta, rho, applied)

        gap = certificate.gap
        if not rho or (gap > rho and isinstance(learner.rho, TheoremRho)):
            # eta^3 soon falls below rounding, and then the theorem's rho is read as rho = 0.
            rho = max(rho, certificate.exact_tolerance)
        self.moves.append(Move(applied, gradient, eta, centre.theta, end.x, end.theta, certificate, rho, is_exact))
        if not gap <= rho:
            self.missed = self.moves[-1]
        return end

    def _solved_step(
        self, centre: Centre, gradient: Array, eta: float, rho: float, applied: int
    ) -> tuple[Centre, Certificate, bool]:
        """Take the step by the solvers, with any errors. Also say whether it came out exact."""
        geometry = self.learner._steps_in
        solver = self.learner._solver
        objective = step_objective(geometry, centre, gradient, eta)
        solved = solver.solve(objective, Solution(centre.x), rho, self.now, [])
        # A step that only lowers the rate has a number of its own, between those of the others.
        inner = 2 * self.unapplied + (0 if applied else 1)
        played = solver.with_errors(objective, solved, rho, self.now, inner)
        self.iterations += played.iterations
        is_exact = played is solved and played.certificate.method == CLOSED_FORM
        return Centre.at(geometry.potential, played.x, played.theta if is_exact else None), played.certificate, is_exact
