"""A run in a few lines, for the terminal and the page alike."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ftdrl.guarantees.verdicts import Bound, Check
from ftdrl.learners import ALGORITHMS
from ftdrl.reports.terminal import aligned
from ftdrl.runs.findings import Findings

CHECK_HEADINGS = ("claim", "measured", "limit", "verdict")


def number(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _bound(bound: Bound) -> str:
    return f"not applicable, because {bound.reason}" if bound.value is None else number(bound.value)


def facts(findings: Findings) -> list[tuple[str, str]]:
    trace, method = findings.trace, findings.method
    rate = "doubling" if method.doubling else "anytime" if method.eta is None else number(method.eta)
    tuning = f"eta {rate}, " if ALGORITHMS[method.algorithm].guarantee.takes_eta else ""
    tuning += "" if method.gamma is None else f"gamma {number(method.gamma)}, "
    delays, never = trace.counted_delays, int(np.isinf(trace.delays).sum())
    missed, infinite = np.flatnonzero(~findings.certified), np.flatnonzero(np.isinf(trace.losses))
    low, high = findings.regret_interval
    if infinite.size:
        regret = f"infinite: the loss of round {infinite[0] + 1} is infinite at the point played"
    elif high == math.inf:
        regret = f"at least {number(low)}; no best fixed point could be certified, as X may be unbounded"
    else:
        regret = f"{number(findings.regret)} (certified to within {high - low:.1g})"
    lines = [
        ("Learner", f"{method.algorithm} on {findings.geometry}; {tuning}rho {method.rho}, errors {method.errors}"),
        (
            "Rounds",
            f"{len(trace)}; total delay {delays.sum():.0f}, largest {delays.max():.0f}"
            + f", {never} never arrived" * bool(never),
        ),
        (
            "Certified",
            f"{len(trace) - missed.size} of {len(trace)} steps"
            + (f"; first miss in round {missed[0] + 1}" if missed.size else ""),
        ),
        ("Regret", regret),
        (findings.derived.name, _bound(findings.derived)),
        (findings.theorem.name, _bound(findings.theorem)),
        (
            "Time",
            f"{1e3 * trace.seconds.mean():.3g} ms a round, "
            + (
                "on the fast path"
                if findings.path_reason is None
                else f"on the general path because of {findings.path_reason}"
            ),
        ),
    ]
    return lines + [
        (name[:1].upper() + name[1:].replace("_", " "), number(value)) for name, value in findings.metrics.items()
    ]


def check_rows(checks: Iterable[Check]) -> list[tuple[str, ...]]:
    def verdict(check: Check) -> str:
        if check.round is None or not (check.violated or check.measured):
            return check.verdict
        return (
            f"{check.verdict} in round {check.round}"
            if check.violated
            else f"{check.verdict} (closest: round {check.round})"
        )

    return [(check.claim, number(check.measured), number(check.limit), verdict(check)) for check in checks]


def run_text(findings: Findings) -> str:
    broken = [
        ("Violated", f"{claim}: {measured} > {limit}")
        for claim, measured, limit, _ in check_rows(c for c in findings.checks if c.violated)
    ]
    return aligned([*facts(findings), *broken, *(("Note", note) for note in findings.notes)])
