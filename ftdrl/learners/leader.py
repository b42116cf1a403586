"""Following the delayed leader: the paper's Algorithms 1 and 2."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.guarantees.leader import RegularisedLeader, StronglyConvexLeader
from ftdrl.guarantees.setting import ADAPTIVE
from ftdrl.history.history import History
from ftdrl.learners.adaptive import Tuner, Tuning, inner_start
from ftdrl.learners.argmin import Discounted, LeaderStep
from ftdrl.learners.base import Learner, State, first_step
from ftdrl.learners.feedback import Feedback, Round
from ftdrl.learners.settings import CHECKS, rate_or_adaptive
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import AdaptiveRho, Rho, TheoremRho, tolerance
from ftdrl.losses.constants import strong_convexity
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import norm
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.inexact import played_at
from ftdrl.solvers.minimise import CLOSED_FORM, psi_minimum
from ftdrl.solvers.objective import Objective, Solution

FIRST_LOAD = 2.0


class LeaderState(NamedTuple):
    """The history, the extreme constants among its losses, and what the adaptive rate has measured.

    `load` is the anytime rate's W: the sum of 2 + 2 m over the decisions so far, with m the feedback outstanding.
    """

    kept: Discounted
    steepest: float = 0.0
    flattest: float = math.inf
    tuning: Tuning | None = None
    load: float = FIRST_LOAD


class Leader(Learner):
    """Minimises the revealed history plus psi/eta."""

    feedback = Feedback.LOSS
    rho: Rho | str | None
    half_life: float | None = None

    @abstractmethod
    def _rate(self, lipschitz: float, load: float) -> float:
        """eta for the next decision."""

    @abstractmethod
    def _theorem_rho(self, lipschitz: float, eta: float, leader: LeaderState, now: Round) -> float: ...

    def _start(self) -> tuple[Step, LeaderState]:
        eta, history = self._rate(self.lipschitz or 0.0, FIRST_LOAD), History.of(self.geometry.dim)
        solution = psi_minimum(self.geometry, 1 / eta or 1.0)
        if self.x1 is not None:
            solution = played_at(Objective(self.geometry, history, 1 / eta), solution, self.x1.copy())
        if eta == math.inf:  # The objective is zero everywhere.
            zero = history.at(solution.x)
            certificate = Certificate(0.0, 0.0, CLOSED_FORM, Witness(0.0, zero.slope.copy(), 0.0))
            solution = Solution(solution.x, certificate, zero)
        return first_step(solution.x, solution.certificate, eta, self.rho), LeaderState(Discounted(history, solution))

    def _advance(self, state: State, now: Round) -> tuple[Step, LeaderState]:
        losses = self._losses(now.batch)
        leader = self._with_constants_of(losses, state.algorithm) if losses else state.algorithm
        lipschitz = self.lipschitz or leader.steepest
        # The load fades with the history, or psi would come to outweigh it.
        fade = 1.0 if self.half_life is None else 2 ** (-2 / self.half_life)
        leader = leader._replace(load=fade * leader.load + 2 + 2 * max(now.t - now.received, 0))
        eta = self._rate(lipschitz, leader.load)
        if eta == state.step.eta and self._objective_stands(state, now):
            return state.step.carried(), leader
        rho = tolerance(self.rho, now.t, self._theorem_rho(lipschitz, eta, leader, now))
        step = LeaderStep(self._solver, leader.kept, losses, now, self.half_life)
        return step.finished(eta, rho), LeaderState(step.kept, leader.steepest, leader.flattest, load=leader.load)

    def _objective_stands(self, state: State, now: Round) -> bool:
        fading = self.half_life is not None and now.received
        return not (now.batch or fading or state.step.hinted or now.hint is not None)

    def _losses(self, batch: list[Any]) -> list[Loss]:
        return batch

    def _with_constants_of(self, losses: list[Loss], leader: LeaderState) -> LeaderState:
        kept, steepest, flattest, tuning, load = leader
        for loss in losses:
            slope = loss.lipschitz if loss.lipschitz < math.inf else self._observed_slope(loss, leader)
            steepest, flattest = max(steepest, slope), min(flattest, strong_convexity(loss, self.geometry))
        return LeaderState(kept, steepest, flattest, tuning, load)

    def _plain_history(self, algorithm: LeaderState) -> History | None:
        return algorithm.kept.history if self.half_life is None else None

    def _observed_slope(self, loss: Loss, leader: LeaderState) -> float:
        """Where X bounds no gradient, the one at the decision sets the rate and rho. No bound relies on it."""
        if self.lipschitz or not (isinstance(self.rho, TheoremRho) or self._rate(0.0, FIRST_LOAD) == math.inf):
            return 0.0
        try:
            return norm(loss.subgradient(leader.kept.solution.x, self.geometry.potential), self.geometry.dual_norm)
        except InvalidLoss:
            return leader.steepest or 1.0

    def _solved_problem(self, algorithm: LeaderState) -> tuple[Geometry, History]:
        return self.geometry, algorithm.kept.history


@dataclass(eq=False, repr=False)
class FTDRL(Leader):
    """Follow the delayed regularised leader (Algorithm 1): minimise the revealed losses plus psi/eta, to within rho.

    Args:
        eta: "adaptive" tunes the rate from the learner's own regret, and rho too unless one is given. None is the
            worst-case anytime rate, sqrt(sigma P / W_t) / G, and a number is a constant one.
        rho: the theorem's is eta G^2 / (8 sigma).
        half_life: the rounds, from its arrival, after which a loss counts half.

    The other arguments are described in `Learner`.

    >>> x = cp.Variable(2)
    >>> learner = ftdrl.FTDRL(ftdrl.Euclidean(x, radius=1), eta=1, rho=1e-9)
    >>> learner.update([cp.sum_squares(x - [0.2, 0.4]) / 2]).decision.round(2)
    array([0.1, 0.2])
    """

    eta: float | str | None = None
    rho: Rho | str | None = None
    _: KW_ONLY
    half_life: float | None = None

    name = "FTDRL"
    guarantee = RegularisedLeader(theorem=1, step_lemma=2)
    _checks = CHECKS | {"eta": rate_or_adaptive}

    def __setattr__(self, name: str, value: Any) -> None:
        adaptive = vars(self).get("eta") == ADAPTIVE
        if name == "eta" and "_state" in vars(self) and not adaptive and self._checks[name](value) == ADAPTIVE:
            raise FtdrlError("The adaptive rate measures the whole run, so it cannot be turned on; make a new learner.")
        super().__setattr__(name, AdaptiveRho() if name == "rho" and value is None and adaptive else value)

    def _start(self) -> tuple[Step, LeaderState]:
        step, leader = super()._start()
        if self.eta != ADAPTIVE:
            return step, leader
        least = psi_minimum(self.geometry)
        if self.x1 is None:
            step.point = inner_start(self.geometry, least.x)
        tuning = Tuning.first(self.geometry, least.x, least.certificate.lower)
        step.rule, kept = tuning.rule, leader.kept._replace(solution=leader.kept.solution._replace(x=step.point))
        return step, LeaderState(kept, tuning=tuning)

    def _advance(self, state: State, now: Round) -> tuple[Step, LeaderState]:
        if self.eta != ADAPTIVE:
            return super()._advance(state, now)
        leader: LeaderState = state.algorithm
        assert leader.tuning is not None
        if self._objective_stands(state, now):
            return state.step.carried(), leader
        losses = self._losses(now.batch)
        tuning = leader.tuning if self.half_life is None else leader.tuning.faded(2 ** (-1 / self.half_life))
        tuner = Tuner(tuning, self.geometry, now, self.rho, follows=self.feedback is Feedback.LOSS)
        step = LeaderStep(self._solver, leader.kept, losses, now, self.half_life)
        tuner.absorb(step, state.step.point)
        weight, rho = tuner.tune(step)
        finished = step.finished(1 / weight if weight else math.inf, rho, raisable=isinstance(self.rho, TheoremRho))
        finished.rule = tuner.state.rule
        return finished, LeaderState(step.kept, tuner.state.steepest, tuning=tuner.state)

    def _rate(self, lipschitz: float, load: float) -> float:
        if self.eta is not None:
            return math.inf if isinstance(self.eta, str) else self.eta
        return math.sqrt(self.geometry.sigma * self.geometry.psi_range / load) / lipschitz if lipschitz else math.inf

    def _theorem_rho(self, lipschitz: float, eta: float, leader: LeaderState, now: Round) -> float:
        return eta * lipschitz * lipschitz / (8 * self.geometry.sigma) if lipschitz else 0.0


class LinearisedFTDRL(FTDRL):
    """FTDRL on the gradients at the points played. Its history is one vector, so a round costs O(n).

    >>> learner = ftdrl.LinearisedFTDRL(ftdrl.Euclidean(cp.Variable(2), radius=1), eta=0.1, rho=1e-9)
    >>> learner.update([np.array([1.0, -2.0])]).decision.round(2)
    array([-0.1,  0.2])
    """

    name = "LinearisedFTDRL"
    feedback = Feedback.GRADIENT

    def _losses(self, batch: list[Any]) -> list[Loss]:
        losses = [Loss.linear(gradient) for gradient in batch]
        for loss, gradient in zip(losses, batch):
            loss.lipschitz = norm(gradient, self.geometry.dual_norm)
        return losses


@dataclass(eq=False, repr=False)
class FTDL(Leader):
    """Follow the delayed leader (Algorithm 2): minimise the revealed losses, to within rho.

    `gamma` is the losses' strong convexity relative to psi; None derives it from them. It is needed only for the
    theorem's rho, |F_t|^2 G^2 / (8 N_t gamma sigma). The other arguments are described in `Learner`.

    >>> x = cp.Variable(2)
    >>> learner = ftdrl.FTDL(ftdrl.Euclidean(x, radius=1), rho=1e-9)
    >>> learner.update([cp.sum_squares(x - [0.2, 0.4]) / 2]).decision.round(2)
    array([0.2, 0.4])
    """

    rho: Rho | str | None = None
    _: KW_ONLY
    gamma: float | None = None

    name = "FTDL"
    guarantee = StronglyConvexLeader(theorem=2, step_lemma=5)

    def _rate(self, lipschitz: float, load: float) -> float:
        return math.inf

    def _theorem_rho(self, lipschitz: float, eta: float, leader: LeaderState, now: Round) -> float:
        if not isinstance(self.rho, TheoremRho):
            return 0.0
        modulus = leader.flattest if self.gamma is None else self.gamma * self.geometry.sigma
        if not modulus:
            raise FtdrlError(
                f"Round {now.t}: FTDL's default rho needs strongly convex losses, and this one is not provably so. "
                "Pass rho or gamma, add a multiple of geometry.psi to each loss, or use FTDRL."
            )
        return len(now.batch) ** 2 * lipschitz * lipschitz / (8 * max(now.received, 1) * modulus)
