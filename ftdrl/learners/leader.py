"""Following the delayed leader: the paper's Algorithms 1 and 2."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.guarantees.leader import RegularisedLeader, StronglyConvexLeader
from ftdrl.guarantees.trace import ADAPTIVE
from ftdrl.history.history import History
from ftdrl.learners.adaptive import AdaptiveRate
from ftdrl.learners.argmin import Argmin
from ftdrl.learners.base import Learner, State, first_step
from ftdrl.learners.feedback import Feedback, Round
from ftdrl.learners.rates import AnytimeRate, ConstantRate, NoRegulariser, Observed, Rate
from ftdrl.learners.settings import CHECKS, rate_or_adaptive
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import AdaptiveRho, Rho
from ftdrl.learners.tuning import Tuning, inner_start
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import norm
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.closed_form import CLOSED_FORM
from ftdrl.solvers.inexact import played_at
from ftdrl.solvers.minimise import psi_minimum
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution


class LeaderState(NamedTuple):
    """The losses so far, the last solution for them, and what the rate has observed."""

    history: History
    solution: Solution
    observed: Observed = Observed()


class Leader(Learner):
    """After round t, play

        x_(t+1) = argmin over X of  (the sum of the losses revealed so far) + psi / eta_t,  to within rho_t.

    The subclasses differ in their `Rate`, which chooses eta_t and rho_t, and in what they take a loss to be.
    """

    feedback = Feedback.LOSS
    rho: Rho | str | None
    half_life: float | None = None

    _derived = (*Learner._derived, "_rate")

    def _advance(self, state: State, now: Round) -> tuple[Step, LeaderState]:
        history, solution, observed = state.algorithm
        losses = self._losses(now.batch)
        observed = self._rate.observe(observed, losses, solution.x, now)
        if self._history_stands(state, now) and self._rate.keeps(state.step.eta, observed):
            return state.step.carried(), LeaderState(history, solution, observed)

        argmin = Argmin(self._solver, history, solution, losses, now)
        choice = self._rate.choose(observed, argmin, state.step.point, now)
        step = argmin.step(choice.eta, choice.rho)
        self._rate.annotate(step, choice)
        return step, LeaderState(argmin.history, argmin.solution, choice.observed)

    def _history_stands(self, state: State, now: Round) -> bool:
        """Say whether nothing has arrived or faded, and no hint has come or gone."""
        is_fading = self.half_life is not None and now.received > 0
        return not (now.batch or is_fading or state.step.hinted or now.hint is not None)

    def _losses(self, batch: list[Any]) -> list[Loss]:
        return batch

    @abstractmethod
    def _make_rate(self) -> Rate:
        """Return the policy that the present settings ask for."""

    @cached_property
    def _rate(self) -> Rate:
        return self._make_rate()

    def _start(self) -> tuple[Step, LeaderState]:
        eta = self._rate.first_eta()
        history = History.of(self.geometry.dim, half_life=self.half_life)
        solution = psi_minimum(self.geometry, 1 / eta or 1.0)
        if self.x1 is not None:
            solution = played_at(Objective(self.geometry, history, 1 / eta), solution, self.x1.copy())
        if eta == math.inf:  # The objective is zero everywhere.
            zero = history.at(solution.x)
            certificate = Certificate(0.0, 0.0, CLOSED_FORM, Witness(0.0, zero.slope.copy(), 0.0))
            solution = Solution(solution.x, certificate, zero)
        return first_step(solution.x, solution.certificate, eta, self.rho), LeaderState(history, solution)

    def _plain_history(self, algorithm: LeaderState) -> History | None:
        return algorithm.history if self.half_life is None else None

    def _solved_problem(self, algorithm: LeaderState) -> tuple[Geometry, History]:
        return self.geometry, algorithm.history


@dataclass(eq=False, repr=False)
class FTDRL(Leader):
    """Follow the delayed regularised leader (Algorithm 1): minimise the revealed losses plus psi/eta, to within rho.

    Args:
        eta: "adaptive" tunes the rate from the learner's own regret, and rho too unless one is given. None is the
            worst-case anytime rate, sqrt(sigma P / W_t) / G, and a number is a constant one.
        rho: the theorem's is eta G^2 / (8 sigma).
        half_life: the rounds, from its arrival, after which a loss counts half.
        rescale: with the adaptive rate on a `Euclidean` geometry, weigh each coordinate in psi by the size of its
            coefficients, so that units do not matter. Each certificate's `psi_scales` then names its psi.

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
    rescale: bool = False

    name = "FTDRL"
    guarantee = RegularisedLeader(theorem=1, step_lemma=2)
    _checks = CHECKS | {"eta": rate_or_adaptive, "rescale": bool}

    def __setattr__(self, name: str, value: Any) -> None:
        is_adaptive = vars(self).get("eta") == ADAPTIVE
        has_begun = "_state" in vars(self)
        if name == "eta" and has_begun and not is_adaptive and self._checks[name](value) == ADAPTIVE:
            raise FtdrlError("The adaptive rate measures the whole run, so it cannot be turned on; make a new learner.")
        if name == "rho" and value is None and is_adaptive:
            value = AdaptiveRho()
        super().__setattr__(name, value)

    def _advance(self, state: State, now: Round) -> tuple[Step, LeaderState]:
        if self.rescale and self.geometry._can_rescale:
            dim = self.geometry.dim
            batch = [loss.with_psi_as_rows(dim) for loss in now.batch]
            now = now._replace(batch=batch, hint=now.hint and now.hint.with_psi_as_rows(dim))
        return super()._advance(state, now)

    def _make_rate(self) -> Rate:
        settings = (self.geometry, self.rho, self.lipschitz, self.half_life)
        if self.eta is None:
            return AnytimeRate(*settings)
        if isinstance(self.eta, str):
            return AdaptiveRate(*settings, takes_losses=self.feedback is Feedback.LOSS, rescale=self.rescale)
        return ConstantRate(*settings, self.eta)

    def _start(self) -> tuple[Step, LeaderState]:
        if self.rescale and (self.eta != ADAPTIVE or self.feedback is not Feedback.LOSS):
            raise FtdrlError('rescale is only for FTDRL with eta="adaptive".')
        step, leader = super()._start()
        if self.eta != ADAPTIVE:
            return step, leader
        tuning = Tuning.first(self.geometry, self.feedback is Feedback.LOSS)
        if self.x1 is None:
            step.point = inner_start(self.geometry, tuning.centre)
        step.rule = tuning.rule
        return step, LeaderState(leader.history, leader.solution._replace(x=step.point), Observed(tuning=tuning))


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

    def _make_rate(self) -> Rate:
        return NoRegulariser(self.geometry, self.rho, self.lipschitz, self.half_life, self.gamma)
