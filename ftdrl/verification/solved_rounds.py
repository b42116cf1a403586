"""The dear checks of `verify`, which solve the objectives of chosen rounds afresh."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftdrl.arrays import Array, norm
from ftdrl.guarantees.leader import StronglyConvexLeader
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.verdicts import Check, at_most, not_applicable
from ftdrl.runs.findings import Findings
from ftdrl.runs.problem import Problem
from ftdrl.verification.every_round import whole_run
from ftdrl.verification.minimiser import RESOLUTION, Minimiser, Minimum, Term


class Claim(NamedTuple):
    """What the folder says of one objective, beside what the minimiser found."""

    round: int
    upper: float
    lower: float
    rho: float
    value: float
    found: Minimum
    distance: float
    modulus: float


class SolvedRounds:
    """What fresh solves find in the rounds that it is given."""

    def __init__(self, setting: Setting, problem: Problem, minimiser: Minimiser) -> None:
        self.setting, self.losses, self.minimiser = setting, problem.losses, minimiser
        self.epochs = {start: setting.trace.window(start, stop) for start, stop in setting.trace.epoch_spans()}
        self.hint, self._received = problem.hint, 0
        self._read: dict[int, Term] = {}
        self.unknown_hints: list[int] = []
        self.claims: list[Claim] = []
        # For each gradient checked: its round, how far its tangent rises above the function, and the limit.
        self.tangents: list[tuple[int, float, float]] = []

    def _history(self, rounds: Array) -> list[Term]:
        for k in rounds.tolist():
            if k not in self._read:
                self._read[k] = self.minimiser.read(self.losses[k])
        self._received = rounds.size
        return [self._read[k] for k in rounds.tolist()]

    def _claim(
        self,
        t: int,
        terms: list[Term],
        weight: float,
        slope: Array,
        constant: float,
        x: Array,
        bracket: tuple[float, float, float],
    ) -> None:
        setting, minimiser = self.setting, self.minimiser
        found = minimiser.minimum(terms, weight, slope, x) if terms or weight else Minimum(0.0, 0.0, x)
        found = Minimum(found.lower + constant, found.upper + constant, found.x)
        modulus = setting.guarantee.modulus(setting, 1 / weight if weight else math.inf, self._received)
        value = minimiser.value(terms, weight, slope, x) + constant
        self.claims.append(Claim(t, *bracket, value, found, norm(x - found.x, setting.steps_in.norm), modulus))

    def _tangent(self, t: int, terms: list[Term], weight: float, x: Array, gradient: Array) -> None:
        """`gradient` is a subgradient at x exactly when x minimises the function less it."""
        value = self.minimiser.value(terms, weight, -gradient, x)
        least = self.minimiser.minimum(terms, weight, -gradient, x).upper
        self.tangents.append((t, max(value - least, 0.0), RESOLUTION * (1 + abs(value) + norm(gradient) * norm(x))))

    def check_round(self, t: int) -> None:
        trace = self.setting.trace
        start = int(trace.epochs[t])
        epoch = self.epochs[start]
        if trace.gradients is not None:
            self._tangent(t, [self.minimiser.read(self.losses[t])], 0.0, trace.decisions[t], trace.gradients[t])
        if trace.moves is not None:
            self._check_moves(t, start)
            return
        known = start + epoch.order[: epoch.known[t - start]]
        weights, flat = trace.weights(t, known, self.setting.method.half_life), np.zeros(self.setting.geometry.dim)
        slope = flat if trace.gradients is None else weights @ trace.gradients[known]
        terms = [] if trace.gradients is not None else self._history(known)
        terms = [term._replace(weight=weight) for term, weight in zip(terms, weights.tolist())]
        if trace.hinted is not None and trace.hinted[t]:
            hint = self.hint and self.hint(t, trace.decisions[t - 1].copy())
            if hint is None:
                self.unknown_hints.append(t)
                return
            terms.append(self.minimiser.read(hint))
        bracket = (trace.uppers[t], trace.lowers[t], max(trace.rhos[t], trace.gaps[t]))
        self._claim(t, terms, 1 / trace.etas[t], slope, 0.0, trace.decisions[t], bracket)

    def _check_moves(self, t: int, start: int) -> None:
        """The inner steps that chose the decision of round t."""
        trace, epoch = self.setting.trace, self.epochs[start]
        moves = epoch.played_moves if t - start == len(epoch) - 1 else epoch.moves
        assert moves is not None
        earlier = moves.rounds[moves.rounds < t - start]
        for j in np.flatnonzero(moves.rounds == earlier[-1]) if earlier.size else ():
            z, eta, theta = moves.points[j - 1] if j else epoch.decisions[0], moves.etas[j], moves.centres[j]
            applied = start + epoch.order[moves.applied[:j].sum() :][: moves.applied[j]]
            if applied.size:
                self._tangent(t, [], 1.0, z, theta)
            if trace.gradients is not None:
                total = trace.gradients[applied].sum(axis=0)
                self.tangents.append((t, norm(total - moves.gradients[j]), 1e-9 * (1 + norm(total))))
            elif applied.size:
                self._tangent(t, [self.minimiser.read(self.losses[k]) for k in applied], 0.0, z, moves.gradients[j])
            constant = -self.minimiser.value([], 1.0, -theta, z) / eta
            bracket = (moves.uppers[j], moves.lowers[j], max(trace.rhos[t], moves.uppers[j] - moves.lowers[j]))
            self._claim(t, [], 1 / eta, moves.gradients[j] - theta / eta, constant, moves.points[j], bracket)

    def round_checks(self) -> Iterator[Check]:
        if self.unknown_hints:
            verdict = "inconclusive, because the problem has no hint for that round; give the Problem its hint"
            yield Check("gap of a hinted decision <= rho", None, None, verdict, self.unknown_hints[0] + 1)
        if self.tangents:
            rounds, rises, limits = np.array(self.tangents).T
            yield at_most("stored gradients are subgradients", rises, limits, rounds)
        if not self.claims:
            return
        rounds, uppers, lowers, rhos, values = np.array([claim[:5] for claim in self.claims]).T
        least, reached = np.array([claim.found[:2] for claim in self.claims]).T
        rounding = 1e-9 * (1 + np.abs(np.nan_to_num(values, posinf=0.0)))
        yield at_most("objective at the decision <= stored upper", values, uppers, rounds, rounding)
        yield at_most("stored lower <= a fresh solve's value", lowers, reached, rounds, rounding)
        finite = np.isfinite(rhos)
        yield _gap_check(
            "gap from a fresh lower bound <= rho", *(part[finite] for part in (values, least, reached, rhos, rounds))
        )
        distances, moduli = np.array([claim[-2:] for claim in self.claims]).T
        claim, strong = "distance to the exact minimiser <= sqrt(2 eta rho / sigma)", (moduli > 0) & finite
        if isinstance(self.setting.guarantee, StronglyConvexLeader):
            claim = "distance to the exact minimiser <= sqrt(2 rho / (lambda N))"
        doubt = np.sqrt(2 * (np.maximum(reached - least, 0.0) + rounding) / moduli)
        known = strong & np.isfinite(doubt)
        if known.any():
            yield at_most(claim, distances[known], np.sqrt(2 * rhos / moduli)[known], rounds[known], doubt[known])
        else:
            yield not_applicable(claim, "no objective checked is strongly convex and freshly bounded")

    def comparator_checks(self, findings: Findings) -> Iterator[Check]:
        terms, flat = self._history(np.arange(len(self.losses))), np.zeros(findings.comparator.size)
        (lower, upper), found = (
            findings.comparator_bracket,
            self.minimiser.minimum(terms, 0.0, flat, findings.comparator),
        )
        value, first = np.array([self.minimiser.value(terms, 0.0, flat, findings.comparator)]), np.zeros(1)
        rounding = 1e-9 * (1 + np.abs(value))
        yield whole_run(at_most("comparator's total <= its stored upper", value, upper, first, rounding))
        yield whole_run(
            at_most(
                "comparator's stored lower <= a fresh solve's value", np.array([lower]), found.upper, first, rounding
            )
        )
        if upper - lower < math.inf:
            bracket = (np.array([found.lower]), np.array([found.upper]), np.array([upper - lower]))
            yield whole_run(_gap_check("comparator's fresh gap <= the regret interval's width", value, *bracket, first))


def _gap_check(claim: str, values: Array, least: Array, reached: Array, limits: Array, rounds: Array) -> Check:
    """A better point refutes a gap, and only a lower bound confirms it."""
    size = 1 + np.abs(np.nan_to_num(values, posinf=0.0))
    refuted = at_most(claim, values - reached, limits, rounds, 1e-9 * size)
    confirmed = at_most(claim, values - least, limits + RESOLUTION * size, rounds)
    if refuted.violated or not confirmed.violated:
        return refuted if refuted.violated else confirmed
    return confirmed._replace(
        verdict="inconclusive, because the fresh solve found neither a better point nor a tight bound"
    )
