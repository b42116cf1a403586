"""How a leader chooses eta and rho. The adaptive rate has a file of its own."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.history.spaces import Space
from ftdrl.learners.argmin import Argmin
from ftdrl.learners.feedback import Round
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import TheoremRho
from ftdrl.losses.constants import steepness, strong_convexity
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.minorant import Minorant
from ftdrl.numerics.wide import Point
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.standing import Standing

# Each decision adds this to the load, and as much again for each piece of feedback that is outstanding.
_LOAD_PER_DECISION = 2.0


class Observed(NamedTuple):
    """What the rates know of the rounds so far.

    Attributes:
        steepest: the largest Lipschitz constant among the losses.
        flattest: the least modulus of strong convexity among them.
        load: the anytime rate's W.
        tuning: the adaptive rate's own measurements.
    """

    steepest: float = 0.0
    flattest: float = math.inf
    load: float = _LOAD_PER_DECISION
    tuning: Any = None


class Choice(NamedTuple):
    """The eta and rho of one step, with all that was observed in choosing them."""

    eta: float
    rho: float
    observed: Observed


class Stands(NamedTuple):
    """A decision that stands for this eta, with its certificate, and the new losses with their tangents there."""

    standing: Standing
    eta: float
    certificate: Certificate
    losses: list[Loss]
    tangents: list[Minorant]


@dataclass(frozen=True)
class Rate(ABC):
    """A policy for eta and rho. It holds the learner's settings, and all that it measures is in an `Observed`."""

    geometry: Geometry
    rho: Any
    lipschitz: float | None
    half_life: float | None

    @property
    def loosens_rho(self) -> bool:
        """Whether a decision that stands is allowed a larger rho than one that is solved for."""
        return False

    @abstractmethod
    def first_eta(self) -> float: ...

    @abstractmethod
    def observe(self, observed: Observed, losses: list[Loss], x: Point, now: Round) -> Observed:
        """Take note of a round that has ended, and of the losses that arrived in it. x is the last solution."""

    @abstractmethod
    def keeps(self, eta: float, observed: Observed) -> bool:
        """Say whether eta would stay as it is, in a round that leaves the history as it was."""

    @abstractmethod
    def choose(self, observed: Observed, argmin: Argmin, decision: Array, now: Round) -> Choice:
        """Choose for the step that follows `decision`. It may try solves of its own on the way."""

    @abstractmethod
    def standing_eta(self, observed: Observed, step: Step, stood: int, now: Round) -> float | None:
        """Return the eta for which the decision of `step` may stand, or None if it must be solved for again.

        It would then have stood through `stood` losses.
        """

    @abstractmethod
    def for_standing(self, observed: Observed, stands: Stands, now: Round) -> Choice | None:
        """Choose for a decision that stands, or return None if it must be solved for after all."""

    def geometry_in(self, space: Space, observed: Observed) -> Geometry:
        """Return the geometry that has the psi of the last step."""
        return space.geometry

    def annotate(self, step: Step, choice: Choice) -> None:  # noqa: B027
        """Add to the finished step whatever the rate has to report."""

    def _load_after(self, load: float, now: Round) -> float:
        # The load fades with the history, or psi would come to outweigh it.
        fade = 1.0 if self.half_life is None else 2 ** (-2 / self.half_life)
        return fade * load + _LOAD_PER_DECISION + _LOAD_PER_DECISION * now.outstanding


class WorstCaseRate(Rate):
    """A rate from the paper's theorems. It depends on the losses only through their constants."""

    @abstractmethod
    def eta(self, observed: Observed) -> float: ...

    def theorem_rho(self, eta: float, observed: Observed, now: Round) -> float:
        """Return eta G^2 / (8 sigma), as in Theorem 1."""
        lipschitz = self._lipschitz(observed)
        return eta * lipschitz * lipschitz / (8 * self.geometry.sigma) if lipschitz else 0.0

    def first_eta(self) -> float:
        return self.eta(Observed())

    def observe(self, observed: Observed, losses: list[Loss], x: Point, now: Round) -> Observed:
        steepest = observed.steepest
        flattest = observed.flattest
        for loss in losses:
            slope = loss.lipschitz if loss.lipschitz < math.inf else self._slope_at(loss, x, observed)
            steepest = max(steepest, slope)
            flattest = min(flattest, strong_convexity(loss, self.geometry))
        return Observed(steepest, flattest, self._load_after(observed.load, now))

    def keeps(self, eta: float, observed: Observed) -> bool:
        return self.eta(observed) == eta

    def choose(self, observed: Observed, argmin: Argmin, decision: Array, now: Round) -> Choice:
        return self._choice(observed, now)

    def standing_eta(self, observed: Observed, step: Step, stood: int, now: Round) -> float | None:
        return self.eta(observed)

    def for_standing(self, observed: Observed, stands: Stands, now: Round) -> Choice | None:
        return self._choice(observed, now)

    def _choice(self, observed: Observed, now: Round) -> Choice:
        eta = self.eta(observed)
        return Choice(eta, now.tolerance(self.rho, self.theorem_rho(eta, observed, now)), observed)

    def _lipschitz(self, observed: Observed) -> float:
        """Return G."""
        return self.lipschitz or observed.steepest

    def _slope_at(self, loss: Loss, x: Point, observed: Observed) -> float:
        """Where X bounds no gradient, the one at the decision sets the rate and rho. No bound relies on it."""
        is_unused = isinstance(self, ConstantRate) and not isinstance(self.rho, TheoremRho)
        if self.lipschitz or is_unused:
            return 0.0
        try:
            return steepness(loss, x, self.geometry)
        except InvalidLoss:
            return observed.steepest or 1.0


@dataclass(frozen=True)
class ConstantRate(WorstCaseRate):
    value: float

    def eta(self, observed: Observed) -> float:
        return self.value


class AnytimeRate(WorstCaseRate):
    """eta = sqrt(sigma P / W) / G, where P is psi's range on X. It needs no horizon and no bound on the delays."""

    def eta(self, observed: Observed) -> float:
        lipschitz = self._lipschitz(observed)
        if not lipschitz:
            return math.inf
        return math.sqrt(self.geometry.sigma * self.geometry.psi_range / observed.load) / lipschitz


@dataclass(frozen=True)
class NoRegulariser(WorstCaseRate):
    """eta is infinite, for losses that are `gamma`-strongly convex relative to psi."""

    gamma: float | None

    def eta(self, observed: Observed) -> float:
        return math.inf

    def theorem_rho(self, eta: float, observed: Observed, now: Round) -> float:
        """Return |F_t|^2 G^2 / (8 N_t gamma sigma), as in Theorem 2."""
        if not isinstance(self.rho, TheoremRho):
            return 0.0
        modulus = observed.flattest if self.gamma is None else self.gamma * self.geometry.sigma
        if not modulus:
            raise FtdrlError(
                f"Round {now.t}: FTDL's default rho needs strongly convex losses, and this one is not provably so. "
                "Pass rho or gamma, add a multiple of geometry.psi to each loss, or use FTDRL."
            )
        lipschitz = self._lipschitz(observed)
        return len(now.batch) ** 2 * lipschitz * lipschitz / (8 * max(now.received, 1) * modulus)
