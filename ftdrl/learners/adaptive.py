"""The rate that tunes itself. docs/adaptive-rate.md gives the rules, their constants and the proof.

Here `weight` is 1 / eta, and psi is measured from its minimum on X.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftdrl.exceptions import InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import Entropy
from ftdrl.guarantees.adaptive import BUDGET, SAFE_RAISE, RateRule
from ftdrl.learners.argmin import Argmin
from ftdrl.learners.feedback import Round
from ftdrl.learners.rates import Choice, Observed, Rate
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import TheoremRho, tolerance
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.solution import Solution

# The following rule aims at an excess of this many times weight * psi, and rho is this share of the excess.
_EXCESS_PER_PENALTY = 3.5
_RHO_SHARE = 1e-3
# That multiple grows by e to this rate for each standard error of evidence beyond the noise, up to a limit.
_BOLDNESS_RATE = 4.0
_NOISE_SCORE = 0.25
_MAX_LOG_BOLDNESS = 4.0
_EARLY_BOLDNESS = 1.5
_MAX_SOLVES = 4
_MAX_START_SOLVES = 24
_MAX_RAISES = 200
# The first move of the rule for linear histories, where nothing tells the scale of x.
_FIRST_LENGTH = 0.01
_FADING = (
    *("charged", "peak", "psi_sum", "psi_count", "gains", "gain_squares", "paid", "paid_peak"),
    *("squares", "outward_squares", "outward_count", "overshoots"),
)


@dataclass
class Tuning:
    """What the rules have measured. Each round works on a copy."""

    # psi's minimiser on X, and a lower bound on psi there.
    centre: Array
    least_psi: float
    weight: float = 0.0
    rule: RateRule = RateRule.WATCHED
    # The following rule: losses at the decision in force when they arrived, the largest excess, and psi's mean there.
    started: bool = False
    charged: float = 0.0
    peak: float = 0.0
    psi_sum: float = 0.0
    psi_count: float = 0.0
    # What the new losses would have gained from a longer decision: the sum, and that of the squares.
    gains: float = 0.0
    gain_squares: float = 0.0
    # With time stamps: the losses where they were played, their largest excess, and the largest gradient.
    paid: float = 0.0
    paid_peak: float = 0.0
    steepest: float = 0.0
    # The rule for linear histories: the length that it aims at, the longest played, and sums over the gradients.
    length: float = 0.0
    longest: float = 0.0
    squares: float = 0.0
    outward_squares: float = 0.0
    outward_count: float = 0.0
    overshoots: float = 0.0
    # Only a cache.
    last_point: Array | None = None
    last_psi: float = 0.0

    @classmethod
    def first(cls, geometry: Geometry, centre: Array, least_psi: float) -> "Tuning":
        whole = math.sqrt(2 * geometry.psi_range)
        length = whole if isinstance(geometry.potential, Entropy) else min(_FIRST_LENGTH, whole)
        rule = RateRule.WATCHED if geometry.radius < math.inf else RateRule.UNWATCHED
        return cls(centre, least_psi, rule=rule, length=length, longest=length)

    def copy(self) -> "Tuning":
        """`dataclasses.replace` would take a tenth of a round."""
        twin = object.__new__(Tuning)
        twin.__dict__ = self.__dict__.copy()
        return twin

    def faded(self, factor: float) -> "Tuning":
        twin = self.copy()
        vars(twin).update({name: getattr(self, name) * factor for name in _FADING}, rule=RateRule.UNWATCHED)
        return twin


@dataclass(frozen=True)
class AdaptiveRate(Rate):
    """`takes_losses` is False for a learner whose history is always linear."""

    takes_losses: bool

    def first_eta(self) -> float:
        return math.inf

    def observe(self, observed: Observed, losses: list[Loss], x: Array, now: Round) -> Observed:
        # The load is kept in case the user turns to the anytime rate.
        return Observed(observed.steepest, load=self._load_after(observed.load, now), tuning=observed.tuning)

    def keeps(self, eta: float, observed: Observed) -> bool:
        return True

    def choose(self, observed: Observed, argmin: Argmin, decision: Array, now: Round) -> Choice:
        tuning = observed.tuning if self.half_life is None else observed.tuning.faded(2 ** (-1 / self.half_life))
        tuner = Tuner(tuning, self.geometry, now, self.rho, self.takes_losses)
        tuner.absorb(argmin, decision)
        weight, rho = tuner.tune(argmin)
        observed = Observed(tuner.state.steepest, load=observed.load, tuning=tuner.state)
        return Choice(1 / weight if weight else math.inf, rho, observed)

    def annotate(self, step: Step, choice: Choice) -> None:
        step.rule = choice.observed.tuning.rule
        if isinstance(self.rho, TheoremRho) and not step.certified:
            # This rho is not the user's, so it is read as 0 where it is below rounding.
            step.rho = max(step.rho, step.certificate.exact_tolerance)


class Tuner:
    """One round: `absorb` what arrived, then `tune`."""

    def __init__(self, tuning: Tuning, geometry: Geometry, now: Round, rho: Any, follows: bool) -> None:
        """`follows` is False for a learner whose history is always linear."""
        self.state = tuning.copy()
        self.geometry = geometry
        self.now = now
        self._rho = rho
        self._follows = follows
        self._range = geometry.psi_range if geometry.radius < math.inf else math.inf
        self._unpriced: list[Loss] = []
        if now.hint is not None or (now.batch and now.stamps is None):
            self.state.rule = RateRule.UNWATCHED

    def _psi(self, x: Array) -> float:
        """In most rounds the decision stays, so the last answer is kept."""
        state = self.state
        if x is not state.last_point:
            state.last_point, state.last_psi = x, max(self.geometry.potential.value(x) - state.least_psi, 0.0)
        return state.last_psi

    def absorb(self, step: Argmin, current: Array) -> None:
        state = self.state
        stamps = self.now.stamps
        psi = self._psi(current)
        potential = self.geometry.potential
        tangents = step.tangents(current) if state.started and psi > 0 else [None] * len(step.losses)
        for number, (loss, tangent) in enumerate(zip(step.losses, tangents)):
            played, paid = (current, math.inf) if stamps is None else stamps[number]
            if tangent is not None:
                self._weigh_evidence(loss, tangent.slope, current)
            if stamps and played is current:
                value = paid
            else:
                value = loss.value(current, potential) if tangent is None or loss.psi_weight else tangent.value
            if value < math.inf:
                state.charged += value
            else:
                self._unpriced.append(loss)
            # Without a finite value where it was played, the floor on the weight uses what is charged.
            state.paid += paid if paid < math.inf else value if value < math.inf else 0.0
            if paid == math.inf:
                state.rule = RateRule.UNWATCHED
            if psi > 0:
                state.psi_sum, state.psi_count = state.psi_sum + psi, state.psi_count + 1
            needs_gradient = not state.started or (loss.lipschitz == math.inf and state.rule is not RateRule.UNWATCHED)
            slope = self._absorb_gradient(loss, played) if needs_gradient else 0.0
            state.steepest = max(state.steepest, loss.lipschitz if loss.lipschitz < math.inf else slope)

    def _weigh_evidence(self, loss: Loss, slope: Array, current: Array) -> None:
        """How much less this new loss would have cost a little further from psi's minimiser."""
        if loss.psi_weight:
            slope = slope + loss.psi_weight * self.geometry.potential.gradient(current)
        gain = float(slope.dot(self.state.centre - current))
        self.state.gains, self.state.gain_squares = self.state.gains + gain, self.state.gain_squares + gain * gain

    @property
    def _boldness(self) -> float:
        """Above one once new losses have shown, beyond their noise, that the decisions are held back too much."""
        state = self.state
        received = max(self.now.received, 1)
        score = state.gains / math.sqrt(state.gain_squares) if 0 < state.gain_squares < math.inf else 0.0
        # A bold mistake is paid for until its feedback comes, so evidence counts for little while much is out.
        heard = min(received / self.now.t, 1.0) ** 4
        earned = math.exp(min(_BOLDNESS_RATE * heard * max(score - _NOISE_SCORE, 0.0), _MAX_LOG_BOLDNESS))
        # With fewer losses than coordinates, the decision has only part of its final size.
        return earned * min(max(self.geometry.dim / received, 1.0), _EARLY_BOLDNESS)

    def _absorb_gradient(self, loss: Loss, played: Array) -> float:
        """Lengthen the aim where a longer decision would have paid less, and shorten it where not."""
        state = self.state
        try:
            gradient = loss.subgradient(played, self.geometry.potential)
        except InvalidLoss:
            return 0.0
        slope = norm(gradient, self.geometry.dual_norm)
        length = math.sqrt(2 * self._psi(played))
        state.squares += slope * slope
        if length and (outward := float(gradient @ (played - state.centre)) / length) * outward > 0:
            state.outward_squares, state.outward_count = state.outward_squares + outward**2, state.outward_count + 1
            push = float(np.clip(outward / math.sqrt(state.outward_squares / state.outward_count), -2, 2))
            state.overshoots, state.longest = state.overshoots + max(push, 0.0), max(state.longest, length)
            caution = math.sqrt((1 + max(self.now.t - self.now.received, 0)) * (1 + state.overshoots))
            state.length = min(state.length * math.exp(-push / caution), 4 * state.longest)
        return slope

    @property
    def rho(self) -> float:
        state = self.state
        own = _RHO_SHARE * (state.peak if state.started else state.squares / state.weight if state.weight else 0.0)
        if state.rule is RateRule.SAFE:
            own = min(own, state.steepest**2 / (8 * self.geometry.sigma * state.weight))
        return tolerance(self._rho, self.now.t, own)

    def tune(self, step: Argmin) -> tuple[float, float]:
        """Solve, and return the weight and the rho of the last solve."""
        state = self.state
        if state.rule is not RateRule.SAFE:
            if not state.started and self._should_start(step):
                self._start(step)
            if not state.started:
                state.weight = max(math.sqrt(state.squares) / state.length, self._floor) or float(bool(self._unpriced))
        for attempt in range(_MAX_RAISES):
            weight = state.weight
            rho = self.rho
            solution = step.solve(1 / weight if weight else math.inf, rho)
            if self._unpriced:
                self._price_the_rest(solution.x)
            if not (self._guard(step, solution) or (self._follow(solution) and attempt + 1 < _MAX_SOLVES)):
                return weight, rho
        state.rule = RateRule.UNWATCHED
        state.weight = weight
        return weight, rho

    @property
    def _floor(self) -> float:
        """Below this the penalty could not pay for the excess, even at the far end of X."""
        return self.state.paid_peak / self._range

    def _price_the_rest(self, x: Array) -> None:
        """A loss that was infinite at the old decision is charged at the first one that has seen it."""
        values = [loss.value(x, self.geometry.potential) for loss in self._unpriced]
        finite = sum(value for value in values if value < math.inf)
        self.state.charged, self.state.paid, self._unpriced = self.state.charged + finite, self.state.paid + finite, []

    def _should_start(self, step: Argmin) -> bool:
        """A failed search is dear, so it is tried again only each time that the feedback has doubled."""
        state = self.state
        received = self.now.received
        before = self.now.received - len(self.now.batch)
        possible = self._follows and not (
            step.history.is_affine and not step.history.psi_weight and self._range == math.inf
        )
        due = received.bit_length() > before.bit_length()
        return possible and due and state.squares > 0 and not self._unpriced

    def _start(self, step: Argmin) -> None:
        """Search for the weight at which the penalty is a quarter of the excess. That gives the scale of x."""
        state = self.state
        weight = math.sqrt(self.state.squares)
        too_light = 0.0
        too_heavy = math.inf
        best_share = 0.0
        for _ in range(_MAX_START_SOLVES):
            solution = step.solve(1 / weight if weight else math.inf, 0.0)
            psi = self._psi(solution.x)
            certificate = solution.certificate
            excess = state.charged - certificate.lower + weight * state.least_psi
            if not max(abs(excess), weight * psi) > 100 * certificate.gap:
                return  # The start is as good as any point, or the solve failed.
            share = 4 * weight * psi / excess if excess > 0 else math.inf
            past_its_peak = too_heavy == math.inf and share < best_share
            if 0.9 <= share <= 1.1 or past_its_peak or too_heavy < 1.1 * too_light:
                state.started = True
                state.weight = weight
                state.psi_sum = psi
                state.psi_count = 1.0
                return
            too_light, too_heavy = (too_light, weight) if share > 1 else (weight, too_heavy)
            best_share = max(best_share, share)
            bracketed = too_light and too_heavy < math.inf
            weight = math.sqrt(too_light * too_heavy) if bracketed else weight / 8 if share > 1 else weight * 8

    def _follow(self, solution: Solution) -> bool:
        """Set the weight from the excess and the size of the decision. Returns whether to solve again at once."""
        state = self.state
        certificate = solution.certificate
        if not certificate.gap < math.inf:
            return False
        # A loose rho of the user's must not pass for regret.
        least = max(certificate.lower, certificate.upper - _RHO_SHARE * state.peak) - state.weight * state.least_psi
        state.peak, state.paid_peak = max(state.peak, state.charged - least), max(state.paid_peak, state.paid - least)
        if not state.started or state.rule is RateRule.SAFE:
            return False
        old = state.weight
        psi = self._psi(solution.x)
        size = max(psi, state.psi_sum / (2 * state.psi_count) if state.psi_count else 0.0)
        share = _EXCESS_PER_PENALTY * self._boldness
        wanted = (state.peak + old * psi) / (share * size + psi) if size else old
        state.weight = max(wanted, old / 2, self._floor / share, 1e-100)
        return state.weight >= 2 * old

    def _guard(self, step: Argmin, solution: Solution) -> bool:
        """Keep the guarantee. Returns whether that changed the weight."""
        state = self.state
        now = self.now
        sigma = self.geometry.sigma
        if state.rule is RateRule.UNWATCHED:
            return False
        excess = state.paid - solution.certificate.lower + state.weight * state.least_psi
        if state.rule is RateRule.SAFE:
            if state.weight * self._range >= excess or excess == math.inf:
                return False
            state.weight = SAFE_RAISE * excess / self._range
            return True
        budget = BUDGET * state.steepest * math.sqrt(self._range * (now.t + now.waiting) / sigma)
        if not state.steepest or step.proves_history_above(state.paid - budget):
            return False
        least = state.steepest / math.sqrt(sigma * self._range)
        state.rule, state.weight = RateRule.SAFE, max(min(state.paid_peak, budget) / self._range, least)
        return True


def inner_start(geometry: Geometry, centre: Array) -> Array:
    """psi's minimiser, unless that is at the edge of X, where a loss such as -log(x) would be out of all proportion."""
    region = geometry.region
    if region.is_simple:
        return centre
    room = region.slacks(region.interior_point)
    counted = np.isfinite(room) & ~region.tight
    if (region.slacks(centre)[counted] >= 0.01 * room[counted]).all():
        return centre
    # The interior point may be a whole unit from each of many edges.
    return region.restore(centre + (region.interior_point - centre) / max(norm(region.interior_point - centre), 1.0))
