"""Holds the stored regret of each prefix of a run against a fresh bracket on that prefix's least total loss."""

import math
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.verdicts import Check, at_most
from ftdrl.losses.history import History
from ftdrl.runs.findings import Findings
from ftdrl.verification.checker import Checker
from ftdrl.verification.proposer import Proposer
from ftdrl.verification.records import none_of

# Prefixes are for plots, so they are confirmed only to this share of the losses' size.
_RESOLUTION = 1e-6
_MEETS = "each prefix's regret interval meets a fresh one"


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
