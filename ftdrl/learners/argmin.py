"""One round's minimisation of a leader's history."""

from ftdrl.geometry import Geometry
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.geometry.restriction import Restriction
from ftdrl.history.history import History
from ftdrl.history.spaces import Space
from ftdrl.learners.error_models import ErringSolver
from ftdrl.learners.feedback import Round
from ftdrl.learners.step import Step
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.base import NewLosses
from ftdrl.solvers.certificate import Certificate, HeldWitness, RescaledCertificate
from ftdrl.solvers.minimise import after_rescaling, minimise
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution
from ftdrl.solvers.surrogate import with_surrogate_renewed


class Argmin:
    """Minimises history + psi / eta. A rate may try several etas, and each solve starts where the last one ended.

    Under a half-life, the history is held `unit` times too large. Arguments and results here are in true units.

    Attributes:
        history: all the losses so far, the new ones included.
        solution: the last solution without a hint or errors, which the next round starts from.
    """

    def __init__(
        self, solver: ErringSolver, space: Space, history: History, solution: Solution, losses: list[Loss], now: Round
    ) -> None:
        """Add the losses to the history, which `solution` was found for. All are in the coordinates of the space."""
        if solver.geometry is not space.geometry:
            solver = solver._replace(geometry=space.geometry)
        self.space = space
        aged = history.in_round(now.t, solver.geometry, solution.x)
        weighted = aged.weighted(losses)
        self.losses = losses
        self.history = aged.plus(weighted)
        self.solution = after_rescaling(solution) if aged.was_rescaled_since(history) else solution
        self._solver = solver
        self._geometry = solver.geometry
        self._now = now
        self._unit = aged.unit
        # These are the losses that `solution` has not seen yet.
        self._unseen: NewLosses = weighted
        # These are the eta and rho of the last solve, and its objective.
        self._solved_for: tuple[float, float] | None = None
        self._solved: Objective
        self._iterations = 0

    def step(self, eta: float, rho: float) -> Step:
        """Find the next decision, to within rho. With rho = 0, the step reports the gap that counts as exact."""
        now = self._now
        if now.restriction is None:
            objective, solved = self._solve_on_x(eta, rho)
        else:
            objective, solved = self._solve_within(now.restriction, eta, rho)
        played = self._solver.with_errors(objective, solved, rho * self._unit, now)
        if played is not solved:
            self._iterations += played.iterations - solved.iterations
            if now.restriction is None:
                self.solution = self.solution._replace(memory=played.memory)
        if self._iterations and self._solver.solvers.uses_surrogate:
            self._renew_surrogate(eta, rho)

        space = self.space
        point = space.outer_vector(played.x)
        certificate = in_outer_space(self._in_true_units(played).certificate, space)
        if not space.is_whole:
            # This drops any rounding errors in the coordinates that stand for no column.
            self.solution = self.solution._replace(x=space.inner(space.outer_vector(self.solution.x)))
        if isinstance(objective.psi, RescaledSquares):
            certificate = RescaledCertificate.of(certificate, space.outer_vector(objective.psi.scales, 1.0))
        step = Step(point, rho or certificate.exact_tolerance, certificate, eta, self._iterations)
        step.hinted = now.hint is not None
        step.constrained = now.restriction is not None
        return step

    def solve(self, eta: float, rho: float) -> Solution:
        """Minimise to within rho, without any hint or errors."""
        objective = self._objective(self.history, eta)
        self.solution = self._solver.solve(objective, self.solution, rho * self._unit, self._now, self._unseen)
        # The solve may have brought the history's surrogate up to date.
        self.history = objective.history
        self._unseen = []
        self._solved_for = (eta, rho)
        self._solved = objective
        self._iterations += self.solution.iterations
        return self._in_true_units(self.solution)

    def use_psi_of(self, geometry: Geometry, *, is_new: bool) -> None:
        """Regularise with the psi of this geometry, which has the same X. It `is_new` if the last solve had another."""
        self._geometry = geometry
        if is_new:
            # The minorant is of the history alone, so it still holds.
            self.solution = after_rescaling(self.solution)._replace(theta=None, minorant=self.solution.minorant)

    def tangents(self, x: Array) -> list[Minorant | None]:
        """Return the new losses' tangents at x. If that is the last solution, the first solve reuses them."""
        tangents = [loss.tangent(x) for loss in self.losses]
        if x is self.solution.x and all(tangents):
            self._unseen = [each if self._unit == 1 else each.scaled(self._unit) for each in tangents if each]
        return tangents

    def proves_history_above(self, level: float) -> bool:
        """Say whether the history alone is nowhere on X below the level. The last minorant nearly always shows it."""
        objective = Objective(self._solver.geometry, self.history, 0.0)
        level *= self._unit
        x = self.solution.x
        minorant = self.solution.minorant
        if minorant is not None and objective.lower(x, minorant)[0] >= level:
            return True
        room = self.history.at(x).value - level
        found = minimise(objective, Solution(x), max(room / 4, 0.0))
        self._iterations += found.iterations
        return found.certificate.lower >= level

    def _solve_on_x(self, eta: float, rho: float) -> tuple[Objective, Solution]:
        if self._now.hint is not None:
            return self._solve_with_hint(self._now.hint, eta, rho)
        if self._solved_for != (eta, rho):
            self.solve(eta, rho)
        return self._solved, self.solution

    def _solve_within(self, restriction: Restriction, eta: float, rho: float) -> tuple[Objective, Solution]:
        """What is proved here holds on the smaller set only, so none of it is kept for the next round."""
        if self._objective(self.history, eta).is_open_ended:
            # There may be no minimum on all of X.
            start = self.solution = self.solution.as_start()
            hints = [] if self._now.hint is None else [self._now.hint.scaled(self._unit)]
            history = self.history.plus(hints)
        else:
            objective, start = self._solve_on_x(eta, rho)
            # The minimum over a smaller set is no lower, so a point that lies in it keeps its certificate.
            if self._solver.errors.mode == "lazy" and restriction.allows(start.x):
                return objective, start
            history = objective.history

        objective = Objective(restriction.applied_to(self._geometry), history, self._unit / eta)
        inside = Solution(restriction.region.restore(start.x))
        solved = self._solver.solve(objective, inside, rho * self._unit, self._now, [])
        self._iterations += solved.iterations
        return objective, solved

    def _solve_with_hint(self, hint: Loss, eta: float, rho: float) -> tuple[Objective, Solution]:
        hint = hint.scaled(self._unit)
        # Without this, each round's copy of the history would catch up from further back.
        self.history = self.history.caught_up()
        objective = self._objective(self.history.plus([hint]), eta)
        solved = self._solver.solve(objective, self.solution, rho * self._unit, self._now, [*self._unseen, hint])
        self._iterations += solved.iterations
        if self._solved_for is None:
            # Its minorant has the hint in it, so the next round can reuse only the point.
            self.solution = solved._replace(minorant=None, dual_state=None)
        return objective, solved

    def _renew_surrogate(self, eta: float, rho: float) -> None:
        objective = self._objective(self.history, eta)
        self.history, self.solution = with_surrogate_renewed(
            objective, self.solution, rho * self._unit, self._iterations
        )

    def _objective(self, history: History, eta: float) -> Objective:
        return Objective(self._geometry, history, self._unit / eta)

    def _in_true_units(self, solution: Solution) -> Solution:
        if self._unit == 1:
            return solution
        return solution._replace(certificate=solution.certificate.scaled(1 / self._unit))


def in_outer_space(certificate: Certificate, space: Space) -> Certificate:
    if space.is_whole or certificate.witness is None:
        return certificate
    intercept, slope, psi_weight, dual = certificate.witness
    return certificate._replace(witness=HeldWitness(intercept, space.outer_vector(slope), psi_weight, dual))
