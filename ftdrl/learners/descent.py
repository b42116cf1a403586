"""The machinery that the mirror descent learners share: taking a run of certified inner steps."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

from ftdrl.arrays import Array
from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.learners.base import Learner, Round, State, psi_minimum
from ftdrl.learners.step import Move, Step
from ftdrl.learners.tolerance import TheoremRho
from ftdrl.losses.history import History
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.minimise import CLOSED_FORM, UNSOLVED
from ftdrl.solvers.mirror_step import Centre, closed_form_step, step_objective
from ftdrl.solvers.objective import Solution
from ftdrl.storage.codec import storable

# B(x; z) is never negative, and is zero at z.
_AT_REST = Certificate(0.0, 0.0, CLOSED_FORM)


@storable
class Position(NamedTuple):
    """Where descent stands, the rate that it has reached, and the steepest gradient so far."""

    centre: Centre
    eta: float = math.inf
    steepest: float = 0.0


class Descent(Learner):
    """Steps by  argmin <g, x> + B(x; z)/eta  over X."""

    @abstractmethod
    def _descend(self, position: Position, now: Round, walk: "Walk") -> Position:
        """Apply a non-empty batch, through `walk.step`."""

    def _start(self) -> tuple[Step, Position]:
        self._steps_in = geometry = self.stepping_geometry(self.geometry)
        simple = geometry.region.is_simple and isinstance(geometry.potential, ClosedForm)
        self._closed_form = simple and self.solver == "auto" and self.errors.mode in ("lazy", "shift")
        x = psi_minimum(geometry).x if self._x1 is None else self._x1
        self._origin = Centre.at(geometry.potential, x)
        return self._first_step(x, _AT_REST, math.inf), Position(self._origin)

    def _advance(self, state: State, now: Round) -> tuple[Step, Position]:
        if not now.batch:
            return state.step.carried(), state.core
        walk = Walk(self, now)
        position = self._descend(state.core, now, walk)
        # The round is certified only if every inner step is, so a miss is reported in place of the last step.
        shown = walk.missed or walk.moves[-1]
        step = Step(position.centre.x, shown.rho, shown.certificate, shown.eta, walk.iterations, tuple(walk.moves))
        return step, position

    def _solved_problem(self, core: Position) -> tuple[Geometry, History]:
        return self._steps_in, History.of(self.geometry.dim)


class Walk:
    """The inner steps of one round."""

    __slots__ = ("iterations", "learner", "missed", "moves", "now", "unapplied")

    def __init__(self, learner: Descent, now: Round) -> None:
        self.learner, self.now, self.unapplied, self.iterations = learner, now, len(now.batch), 0
        self.moves: list[Move] = []
        self.missed: Move | None = None

    def step(self, centre: Centre, gradient: Array, eta: float, applied: int) -> Centre:
        learner = self.learner
        geometry: Any = learner._steps_in
        rho = learner._tolerance(self.now.t, eta * eta * eta / (2 * geometry.sigma))
        self.unapplied -= applied
        if eta == math.inf:  # The anytime rate is unset while every gradient is zero, and the point stays.
            end, certificate, exact, eta, rho = centre, _AT_REST, True, 1.0, 0.0
        elif learner._closed_form and (self.unapplied or learner.errors.mode == "lazy"):
            end, certificate = closed_form_step(geometry.potential, centre, gradient, eta)
            exact = True
        else:
            objective = step_objective(geometry, centre, gradient, eta)
            inner = 2 * self.unapplied + (not applied)
            solved, played = learner._solve(objective, Solution(centre.x, UNSOLVED), rho, self.now, [], inner)
            exact = played is solved and played.certificate.method == CLOSED_FORM
            end = Centre.at(geometry.potential, played.x, played.theta if exact else None)
            certificate = played.certificate
            self.iterations += played.iterations
        gap = certificate.gap
        if not rho or (gap > rho and isinstance(learner.rho, TheoremRho)):
            # eta^3 soon falls below rounding, and then the theorem's rho is read as rho = 0.
            rho = max(rho, certificate.exact_tolerance)
        self.moves.append(Move(applied, gradient, eta, centre.theta, end.x, end.theta, certificate, rho, exact))
        if not gap <= rho:
            self.missed = self.moves[-1]
        return end
