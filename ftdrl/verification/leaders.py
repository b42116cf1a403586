"""Works out the rate and the tolerance of each of a leader's decisions, and holds the folder against them."""

import itertools
import math

import numpy as np

from ftdrl.exceptions import InvalidLoss
from ftdrl.geometry.bases import row_norms
from ftdrl.guarantees.adaptive import RateRule
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import ADAPTIVE, OVERRIDDEN
from ftdrl.losses.constants import strong_convexity
from ftdrl.numerics.arrays import Array, norm
from ftdrl.verification.audit import Audit, differ, is_theorems
from ftdrl.verification.timeline import Algorithm, Timeline


def doubling_rates(setting: Setting, timeline: Timeline) -> Array:
    """For each decision, sqrt(2 sigma P / 2^j) / G in epoch j."""
    geometry = setting.steps_in
    return np.sqrt(2 * geometry.sigma * geometry.psi_range / 2.0**timeline.doublings) / setting.method.lipschitz


def _running_sums(terms: list[float], discount: float) -> Array:
    return np.array(list(itertools.accumulate(terms, lambda total, term: discount * total + term)))


class LeaderAudit:
    """`solved` says, for each round, whether its decision was chosen anew. NaN stands for "cannot be worked out"."""

    def __init__(self, setting: Setting, algorithm: Algorithm, timeline: Timeline, audit: Audit) -> None:
        self._setting = setting
        self._algorithm = algorithm
        self._timeline = timeline
        self._audit = audit
        self._steered = setting.trace.steered
        self._steepest = self._gradient_bounds()
        self.solved = self._new_objectives()

    def _new_objectives(self) -> Array:
        method = self._setting.method
        etas = self._setting.trace.etas
        changes = (self._timeline.batches[:-1] > 0) | self._steered[1:] | self._steered[:-1]
        if method.half_life is not None:
            changes |= (self._timeline.received[1:-1] > 0) | bool(method.earlier_rounds)
        if method.eta != ADAPTIVE:
            changes |= etas[1:] != etas[:-1]
        return np.append(True, changes) | self._timeline.starts

    def _gradient_bounds(self) -> Array:
        """For each round, G as the learner knew it: declared, or the largest among the feedback so far."""
        setting = self._setting
        method = setting.method
        order = self._timeline.order
        if method.lipschitz is not None:
            return np.full(len(setting.trace), method.lipschitz)
        if method.earlier_rounds or method.eta == ADAPTIVE:
            return np.full(len(setting.trace), math.nan)
        if setting.trace.gradients is not None:
            slopes = row_norms(setting.trace.gradients[order], setting.geometry.dual_norm)
        else:
            slopes = setting.losses.constants().lipschitz[order]
            for place in np.flatnonzero(np.isinf(slopes)).tolist():
                slopes[place] = self._observed_slope(place, slopes)
        return np.maximum(self._timeline.running_max(slopes)[:-1], 0.0)

    def _observed_slope(self, place: int, slopes: Array) -> float:
        """A loss with no bound on its gradient counts with the one at the leader, in the round that it arrives."""
        setting = self._setting
        t = self._timeline.applied_in[place]
        if setting.method.errors != "lazy" or setting.trace.methods[t] == OVERRIDDEN or self._steered[t]:
            return math.nan  # The leader is not the point that was played.
        loss = setting.losses[int(self._timeline.order[place])]
        try:
            gradient = loss.subgradient(setting.trace.decisions[t], setting.geometry.potential)
        except InvalidLoss:
            return float(slopes[: self._timeline.received[t]].max(initial=0.0)) or 1.0
        return norm(gradient, setting.geometry.dual_norm)

    def check_rates(self) -> None:
        method = self._setting.method
        etas = self._setting.trace.etas
        if self._setting.trace.scales is not None:
            self._check_scales()
        if not self._algorithm.has_regulariser:
            self._audit.forbid("eta is infinite, as there is no regulariser", np.flatnonzero(etas != math.inf))
        elif method.eta == ADAPTIVE:
            self._check_adaptive_rate()
        elif method.doubling:
            derived = doubling_rates(self._setting, self._timeline)[:-1]
            self._audit.expect("eta is the rate of its epoch", np.flatnonzero(differ(etas, derived)))
        elif method.eta is None:
            self._check_anytime_rate()
        else:
            self._audit.expect("eta is the stated rate", np.flatnonzero(etas != method.eta))

    def _check_scales(self) -> None:
        trace = self._setting.trace
        assert trace.scales is not None
        self._audit.trust("the adaptive rate's choices of psi's scales")
        self._audit.require("only a Euclidean psi is rescaled", self._setting.geometry._can_rescale)
        changes = trace.scales.rounds[(trace.scales.rounds > 0) & (trace.scales.rounds < len(trace))]
        is_hidden = (trace.methods[changes] == OVERRIDDEN) | (trace.methods[changes - 1] == OVERRIDDEN)
        self._audit.forbid("psi's scales change only with the objective", changes[~self.solved[changes] & ~is_hidden])
        safe = np.flatnonzero(trace.rules == RateRule.SAFE) if trace.rules is not None else np.zeros(0, dtype=int)
        is_rescaled = np.array([trace.psi_scales(t) is not None for t in safe.tolist()], dtype=bool)
        self._audit.forbid("the safe rule has the geometry's own psi", safe[is_rescaled])

    def _check_anytime_rate(self) -> None:
        """It is sqrt(sigma P / W_t) / G. Under a half-life W_t is discounted, except in runs of early versions."""
        method = self._setting.method
        geometry = self._setting.geometry
        etas = self._setting.trace.etas
        is_known = ~np.isnan(self._steepest) & (not method.earlier_rounds)
        terms = (2.0 + 2 * self._timeline.outstanding[:-1]).tolist()
        candidates = []
        for discount in (1.0,) if method.half_life is None else (2 ** (-2 / method.half_life), 1.0):
            derived = np.sqrt(geometry.sigma * geometry.psi_range / _running_sums(terms, discount)) / self._steepest
            candidates.append(np.flatnonzero(is_known & differ(etas, derived)))
        if is_known.any():
            self._audit.expect("eta is the anytime rate", min(candidates, key=len))
        if not is_known.all():
            self._audit.trust(f"the anytime rate, {self._why_unknown()}")
            if method.half_life is None:
                self._audit.expect("eta never rises", np.flatnonzero(etas[1:] > etas[:-1]) + 1)

    def _why_unknown(self) -> str:
        if self._setting.method.earlier_rounds:
            return "which depends on the earlier run"
        return "whose G was measured at points that the folder does not keep"

    def _check_adaptive_rate(self) -> None:
        method = self._setting.method
        trace = self._setting.trace
        assert trace.rules is not None
        self._audit.trust("the adaptive rate's choices of eta, and the rule that made each")
        # A point that was played in place of the learner's has no rule.
        rounds = np.flatnonzero(trace.methods != OVERRIDDEN)
        rules = trace.rules[rounds]
        before = np.append(RateRule.WATCHED, rules[:-1])
        is_wrong = ~np.isin(rules, list(RateRule))
        # The watched rule can give way to either other, and the safe rule only to the unwatched one.
        is_wrong |= (rules != before) & (before != RateRule.WATCHED) & (rules != RateRule.UNWATCHED)
        is_unwatched = self._steered | (self._setting.geometry.radius == math.inf)
        if method.half_life is not None:
            is_unwatched[1:] |= self.solved[1:]
        is_wrong |= is_unwatched[rounds] & (rules != RateRule.UNWATCHED)
        is_wrong |= (rounds > 0) & ~self.solved[rounds] & (rules != before) & (np.diff(rounds, prepend=-1) == 1)
        self._audit.forbid("the adaptive rate's rules follow each other as they can", rounds[is_wrong])
        safe = np.flatnonzero(trace.rules[:-1] == RateRule.SAFE)
        safe = safe[trace.rules[safe + 1] == RateRule.SAFE]
        self._audit.forbid("eta never rises under the safe rule", safe[trace.etas[safe + 1] > trace.etas[safe]] + 1)
        if not method.earlier_rounds:
            is_unset = trace.etas[0] == math.inf and trace.rules[0] != RateRule.SAFE
            self._audit.require("the adaptive rate is unset in round 1", bool(is_unset))

    def checked_rhos(self, rounds: Array) -> Array:
        """What was asked of the decisions of these rounds, each of which an update solved for."""
        method = self._setting.method
        trace = self._setting.trace
        asked = self._audit.asked_rhos(method, method.earlier_rounds + rounds, self._theorem_rhos()[rounds])
        if is_theorems(method) and np.isnan(asked).any():
            is_adaptive = method.eta == ADAPTIVE
            self._audit.trust(
                "the adaptive rate's choices of rho" if is_adaptive else f"the theorem's rho, {self._why_unknown()}"
            )
        return self._audit.checked_rhos("rho is what the settings give", trace.rhos[rounds], asked, asked == 0, rounds)

    def _theorem_rhos(self) -> Array:
        """For each round: eta G^2 / (8 sigma), or for FTDL |F_t|^2 G^2 / (8 N_t lambda)."""
        setting = self._setting
        method = setting.method
        timeline = self._timeline
        squares = self._steepest**2
        if method.eta == ADAPTIVE or (method.earlier_rounds and not self._algorithm.has_regulariser):
            return np.full(len(setting.trace), math.nan)
        if self._algorithm.has_regulariser:
            return np.where(squares == 0, 0.0, setting.trace.etas * squares / (8 * setting.geometry.sigma))
        if method.gamma is None:
            moduli = strong_convexity(setting.losses.constants(), setting.geometry)[timeline.order]
            modulus = -timeline.running_max(-moduli)[:-1]
        else:
            modulus = np.full(len(setting.trace), method.gamma * setting.geometry.sigma)
        batches = np.append(0, timeline.batches[:-1])
        rhos = batches**2 * squares / (8 * np.maximum(timeline.received[:-1], 1) * modulus)
        # Without strong convexity the theorem allows no error at all.
        return np.where(modulus > 0, rhos, 0.0)
