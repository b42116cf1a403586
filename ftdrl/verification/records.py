"""The checks of `verify` that need no loss: the folder against itself, and against the learner's settings."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ftdrl.arrays import Array
from ftdrl.guarantees.adaptive import Rule
from ftdrl.guarantees.leader import RegularisedLeader
from ftdrl.guarantees.setting import ADAPTIVE, Setting
from ftdrl.guarantees.verdicts import HOLDS, VIOLATED, Check, at_most, regret_check
from ftdrl.learners.tolerance import Decay, TheoremRho, as_rho
from ftdrl.runs.run_folder import RunFolder, row_checksums, summarise

_DERIVED_FIELDS = [
    "rounds",
    "dim",
    "regret",
    "regret_interval",
    "uncertified",
    "infinite_rounds",
    "total_loss",
    "comparator_loss",
    "total_delay",
    "max_delay",
    "never_arrived",
    "iterations",
    "checksum",
    "scores",
]


def agree(claim: str, stored: Array, fresh: Array, rounds: Array, tolerance: float = 1e-9) -> Check:
    """The difference between two sets of numbers, in units of 1 + their size."""
    stored, fresh = np.asarray(stored, float), np.asarray(fresh, float)
    differences = np.where(stored == fresh, 0.0, np.abs(stored - fresh) / (1 + np.abs(fresh)))
    differences = np.nan_to_num(differences, nan=math.inf, posinf=math.inf)
    return at_most(
        claim,
        differences.reshape(len(rounds), -1).max(axis=1, initial=0.0) if len(rounds) else differences,
        tolerance,
        rounds,
    )


def whole_run(check: Check) -> Check:
    return check._replace(round=None)


def record_checks(stored: RunFolder) -> Iterator[Check]:
    """The folder against itself."""
    findings, table, trace = stored.findings, stored.table, stored.findings.trace
    rounds = np.arange(len(trace))
    written = table["checksum"].tolist() if "checksum" in table else [None] * len(trace)
    changed = np.array([a != b for a, b in zip(written, row_checksums(table, trace))], float)
    yield at_most("rows and decisions match their checksums", changed, 0.0, rounds)
    yield agree("gap = upper - lower", table["gap"], trace.gaps, rounds, 0.0)
    yield agree("regret column = running sum of the losses", table["regret"], findings.regret_curve, rounds)
    claimed = table["certified"].to_numpy(bool)
    yield at_most(
        f"gap <= rho in the {claimed.sum()} rounds called certified",
        table["gap"].to_numpy(float)[claimed],
        trace.rhos[claimed],
        rounds[claimed],
    )
    fresh = summarise(findings)
    wrong = [
        name for name in _DERIVED_FIELDS if stored.summary.get(name, [] if name == "scores" else None) != fresh[name]
    ]
    named = f" ({', '.join(wrong)})" * bool(wrong)
    yield Check(f"the summary follows from the rounds{named}", float(len(wrong)), 0.0, VIOLATED if wrong else HOLDS)


def number_in(value: Any) -> float:
    """JSON writes infinity as null."""
    return math.inf if value is None else float(value) if isinstance(value, int | float) else math.nan


def schedule_checks(setting: Setting) -> Iterator[Check]:
    """The stored rho and eta against the learner's settings."""
    trace, method = setting.trace, setting.method
    rounds = np.arange(len(trace))
    if method.is_own:
        return
    yield at_most("eta is positive", 1.0 * ~(trace.etas > 0), 0.0, rounds)
    if method.eta == ADAPTIVE:
        safe = rounds[1:][trace.rules[:-1] == Rule.SAFE] if trace.rules is not None else rounds[:0]
        yield at_most("eta never rises under the safe rule", trace.etas[safe], trace.etas[safe - 1], safe)
    elif method.eta is not None:
        solved = np.isfinite(trace.etas) | (trace.moves is None)
        yield agree(
            "eta is the stated rate", trace.etas[solved], np.full(solved.sum(), method.eta), rounds[solved], 0.0
        )
    elif trace.moves is None:
        yield at_most("eta never rises", trace.etas[1:], trace.etas[:-1], rounds[1:])
    rho = None if method.rho == "a function of t" else as_rho(method.rho)
    chosen = np.flatnonzero((trace.arriving()[:-1] > 0) & (trace.epochs[1:] == 0)) + 1
    if isinstance(rho, Decay) and rho.scale:
        limits = np.array([rho(method.earlier_rounds + t) for t in chosen.tolist()])
        chosen, limits = chosen[limits > 0], limits[limits > 0]
    elif isinstance(rho, float) and rho:
        limits = np.full(chosen.size, rho)
    elif (
        isinstance(rho, TheoremRho)
        and rho.multiple
        and not method.earlier_rounds
        and type(setting.guarantee) is RegularisedLeader
    ):
        chosen = chosen[
            np.isfinite(trace.etas[chosen]) & (trace.rhos[chosen] > 1e-8 * np.maximum(1, np.abs(trace.uppers[chosen])))
        ]
        steepest = method.lipschitz or setting.slopes.max()
        limits = rho.multiple * trace.etas[chosen] * steepest**2 / (8 * setting.geometry.sigma)
    else:
        return
    yield at_most("rho is within the stated schedule", trace.rhos[chosen], limits, chosen, 1e-9 * limits)


def move_checks(setting: Setting) -> Iterator[Check]:
    """Mirror descent's inner steps against each other and the decisions."""
    trace = setting.trace
    if trace.moves is None:
        return
    moves = trace.moves
    last = np.searchsorted(moves.rounds, np.arange(len(trace))) - 1
    moved = last >= 0
    moved[moved] = moves.rounds[last[moved]] >= trace.epochs[moved]
    expected = trace.decisions[trace.epochs]
    expected[moved] = moves.points[last[moved]]
    yield agree("decisions are where the inner steps end", trace.decisions, expected, np.arange(len(trace)), 0.0)
    follows = np.flatnonzero((np.diff(trace.epochs[moves.rounds]) == 0) & (moves.applied[1:] > 0)) + 1
    yield agree(
        "each inner step starts where the last ended",
        moves.centres[follows],
        moves.thetas[follows - 1],
        moves.rounds[follows],
        0.0,
    )


def bound_checks(stored: RunFolder, setting: Setting) -> Iterator[Check]:
    findings = stored.findings
    for stated, fresh in zip((findings.derived, findings.theorem), setting.bounds()):
        yield regret_check(fresh, findings.regret, findings.trace.losses)
        if stated.value is not None or fresh.value is not None:
            same = fresh.value is not None and math.isclose(
                number_in(stated.value), fresh.value, rel_tol=1e-7, abs_tol=1e-9
            )
            yield Check(
                f"{fresh.name}, recomputed = stated", fresh.value, number_in(stated.value), HOLDS if same else VIOLATED
            )
