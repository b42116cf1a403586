"""Following the delayed leader: the paper's Algorithms 1 and 2."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

from ftdrl import arguments
from ftdrl.arrays import norm
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.learners.base import Learner, Round, State, psi_minimum
from ftdrl.learners.errors import Errors
from ftdrl.learners.feedback import Feedback
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import Rho, TheoremRho
from ftdrl.losses.constants import strong_convexity
from ftdrl.losses.history import History
from ftdrl.losses.loss import Loss
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.inexact import played_at
from ftdrl.solvers.minimise import CLOSED_FORM
from ftdrl.solvers.objective import Objective, Solution
from ftdrl.storage.codec import storable


@storable
class Lead(NamedTuple):
    """The history, its last accurate solution, and the extreme constants among its losses."""

    history: History
    solution: Solution
    steepest: float = 0.0
    flattest: float = math.inf


class Leader(Learner):
    """Minimises the revealed history plus psi/eta."""

    feedback: ClassVar[Feedback] = Feedback.LOSS

    @abstractmethod
    def _rate(self, lipschitz: float, now: Round) -> float:
        """eta for the decision that follows `now`."""

    @abstractmethod
    def _theorem_rho(self, lipschitz: float, eta: float, lead: Lead, now: Round) -> float: ...

    def _start(self) -> tuple[Step, Lead]:
        eta, history = self._rate(self.lipschitz or 0.0, Round(0, [], 0, 0)), History.of(self.geometry.dim)
        solution = psi_minimum(self.geometry, 1 / eta or 1.0)
        if self._x1 is not None:
            solution = played_at(Objective(self.geometry, history, 1 / eta), solution, self._x1)
        if eta == math.inf:  # The objective is zero everywhere.
            zero = history.read(solution.x)
            solution = Solution(
                solution.x, Certificate(0.0, 0.0, CLOSED_FORM, Witness(0.0, zero.slope.copy(), 0.0)), zero
            )
        return self._first_step(solution.x, solution.certificate, eta), Lead(history, solution)

    def _advance(self, state: State, now: Round) -> tuple[Step, Lead]:
        losses = self._losses(now.batch)
        lead = self._with_losses(state.core, losses) if losses else state.core
        lipschitz = self.lipschitz or lead.steepest
        eta = self._rate(lipschitz, now)
        if not losses and eta == state.step.eta:
            return state.step.carried(), lead
        rho = self._tolerance(now.t, self._theorem_rho(lipschitz, eta, lead, now))
        solved, played = self._solve(Objective(self.geometry, lead.history, 1 / eta), lead.solution, rho, now, losses)
        step = Step(played.x, rho or played.certificate.exact_tolerance, played.certificate, eta, played.iterations)
        return step, Lead(lead.history, solved, lead.steepest, lead.flattest)

    def _losses(self, batch: list[Any]) -> list[Loss]:
        return batch

    def _with_losses(self, lead: Lead, losses: list[Loss]) -> Lead:
        history, solution, steepest, flattest = lead
        for loss in losses:
            steepest = max(steepest, loss.lipschitz if loss.lipschitz < math.inf else self._observed_slope(loss, lead))
            flattest = min(flattest, strong_convexity(loss, self.geometry))
        return Lead(history.plus(losses), solution, steepest, flattest)

    def _observed_slope(self, loss: Loss, lead: Lead) -> float:
        """Where X bounds no gradient, the one at the decision sets the rate and rho. No bound relies on it."""
        if self.lipschitz or not (isinstance(self.rho, TheoremRho) or self._rate(0.0, Round(0, [], 0, 0)) == math.inf):
            return 0.0
        try:
            return norm(loss.subgradient(lead.solution.x, self.geometry.potential), self.geometry.dual_norm)
        except InvalidLoss:
            return lead.steepest or 1.0

    def _solved_problem(self, core: Lead) -> tuple[Geometry, History]:
        return self.geometry, core.history


@storable
class FTDRL(Leader):
    """Follow the delayed regularised leader (Algorithm 1): minimise the revealed losses plus psi/eta, to within rho.

    With no `eta`, the anytime rate sqrt(sigma P / W_t) / G is used, which needs neither the horizon nor the delays.
    The theorem's rho is eta G^2 / (8 sigma). The other arguments are described in `Learner`.
    """

    def __init__(
        self,
        geometry: Geometry,
        eta: float | None = None,
        rho: Rho | str | None = None,
        *,
        lipschitz: float | None = None,
        x1: Any = None,
        solver: str = "auto",
        strict: bool = False,
        errors: Errors | str = "lazy",
    ) -> None:
        self.eta = arguments.optional_positive("eta", eta)
        super().__init__(geometry, rho, lipschitz, x1, solver, strict, errors)

    def _rate(self, lipschitz: float, now: Round) -> float:
        if self.eta is not None:
            return self.eta
        load = 2 * (now.t + 1 + now.waiting)
        return math.sqrt(self.geometry.sigma * self.geometry.psi_range / load) / lipschitz if lipschitz else math.inf

    def _theorem_rho(self, lipschitz: float, eta: float, lead: Lead, now: Round) -> float:
        return eta * lipschitz * lipschitz / (8 * self.geometry.sigma) if lipschitz else 0.0


@storable
class LinearisedFTDRL(FTDRL):
    """FTDRL on the gradients at the points played. Its history is one vector, so a round costs O(n)."""

    feedback: ClassVar[Feedback] = Feedback.GRADIENT

    def _losses(self, batch: list[Any]) -> list[Loss]:
        losses = [Loss.linear(gradient) for gradient in batch]
        for loss, gradient in zip(losses, batch):
            loss.lipschitz = norm(gradient, self.geometry.dual_norm)
        return losses


@storable
class FTDL(Leader):
    """Follow the delayed leader (Algorithm 2): minimise the revealed losses, to within rho.

    `gamma` is the losses' strong convexity relative to psi; None derives it from them. It is needed only for the
    theorem's rho, |F_t|^2 G^2 / (8 N_t gamma sigma). The other arguments are described in `Learner`.
    """

    def __init__(
        self,
        geometry: Geometry,
        rho: Rho | str | None = None,
        *,
        gamma: float | None = None,
        lipschitz: float | None = None,
        x1: Any = None,
        solver: str = "auto",
        strict: bool = False,
        errors: Errors | str = "lazy",
    ) -> None:
        self.gamma = arguments.optional_positive("gamma", gamma)
        super().__init__(geometry, rho, lipschitz, x1, solver, strict, errors)

    def _rate(self, lipschitz: float, now: Round) -> float:
        return math.inf

    def _theorem_rho(self, lipschitz: float, eta: float, lead: Lead, now: Round) -> float:
        if not isinstance(self.rho, TheoremRho):
            return 0.0
        modulus = lead.flattest if self.gamma is None else self.gamma * self.geometry.sigma
        if not modulus:
            raise FtdrlError(
                f"Round {now.t}: FTDL's default rho needs strongly convex losses, and this one is not provably so. "
                "Pass rho or gamma, add a multiple of geometry.psi to each loss, or use FTDRL."
            )
        return len(now.batch) ** 2 * lipschitz * lipschitz / (8 * now.received * modulus)
