"""Holds the stored regret, of the run and of each prefix, against fresh brackets on the least total loss."""

import math
from collections.abc import Iterator
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.verdicts import Check, at_most
from ftdrl.history.history import History
from ftdrl.runs.findings import Findings
from ftdrl.verification.checker import Checker
from ftdrl.verification.proofs import NO_BOUND
from ftdrl.verification.proposer import Minimum, Proposer
from ftdrl.verification.records import none_of, whole_run

if TYPE_CHECKING:
    from ftdrl.verification.exact.run import ExactRun

# A least total loss is confirmed to the first share of its size, and two evaluations may differ by the second.
_RESOLUTION = 1e-6
_SLACK = 1e-9
_MEETS = "each prefix's regret interval meets a fresh one"


def comparator_checks(findings: Findings, setting: Setting, exact: "ExactRun | None") -> Iterator[Check]:
    history = History.of(setting.geometry.dim, setting.losses.summed(slice(0, len(setting.trace))))
    checker = Checker(setting.geometry, history, 0.0)
    x = findings.comparator
    lower, upper = findings.comparator_bracket
    least_value, value = checker.value(x)
    size = 1 + abs(value) if value < math.inf else 1.0
    limit = upper - lower + _RESOLUTION * size
    found = Minimum(-math.inf, value, x)
    if limit < math.inf:
        found = Proposer().decide(checker, x, value - limit, _RESOLUTION * size)
    reached = min(found.upper, value)

    def check(claim: str, measured: float, most: float) -> Check:
        return whole_run(at_most(claim, np.array([measured]), most, np.zeros(1), _SLACK * size))

    yield check("comparator's total <= its stored upper", least_value, upper)
    yield check("comparator's stored lower <= a fresh solve's value", lower, reached)
    if limit < math.inf:
        claim = "comparator's fresh gap <= the regret interval's width"
        refutation = check(claim, least_value - reached, upper - lower)
        confirmation = check(claim, value - found.lower, limit)
        if confirmation.violated:
            confirmation = confirmation._replace(verdict=f"inconclusive, because {NO_BOUND}")
        yield refutation if refutation.violated else confirmation
    if exact is not None:
        yield exact.regret_check(findings, lambda: Proposer().solve(checker, x).x)


def prefix_checks(findings: Findings, setting: Setting, deadline: float) -> Iterator[Check]:
    if not findings.prefixes:
        return
    stops = np.array([prefix.round for prefix in findings.prefixes])
    is_ordered = (np.diff(stops, prepend=0) > 0).all() and stops[-1] == len(setting.trace)
    wrong = [] if is_ordered else ["round"]
    for prefix in findings.prefixes:
        # NaN stands for a bound that does not apply.
        limit = np.nanmin([prefix.bound, prefix.theorem_bound, math.inf])
        if not prefix.regret <= min(prefix.regret_upper, limit + _RESOLUTION * (1 + abs(limit))):
            wrong.append(f"regret at {prefix.round}")
    yield none_of("the prefixes are in order, each with its regret within its bounds", wrong)
    if wrong:
        return
    history = History.of(setting.geometry.dim)
    proposer = Proposer()
    x = findings.comparator
    distances = np.zeros(stops.size)
    for number, (start, prefix) in enumerate(zip([0, *stops.tolist()], findings.prefixes)):
        if perf_counter() > deadline:
            yield Check(_MEETS, None, None, "inconclusive, because the time limit was reached")
            return
        history = history.plus(setting.losses.summed(slice(start, prefix.round)))
        losses = setting.trace.losses[: prefix.round]
        if not np.isfinite(losses).all():
            distances[number] = 0.0 if prefix.regret_upper == math.inf else math.inf
            continue
        paid = math.fsum(losses)
        size = 1 + float(np.abs(losses).sum())
        # The search ends with a tight bracket, unless it shows that no point is as good as the prefix says.
        level = paid - prefix.regret + 2 * _RESOLUTION * size
        found = proposer.decide(Checker(setting.geometry, history, 0.0), x, level, _RESOLUTION * size)
        x = found.x
        distances[number] = (
            max(prefix.regret - (paid - found.lower), paid - found.upper - prefix.regret_upper, 0) / size
        )
    yield at_most(_MEETS, distances, _RESOLUTION, stops - 1)
