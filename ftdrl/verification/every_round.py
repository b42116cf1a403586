"""The cheap checks of `verify`, which cover every round."""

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
from ftdrl.limits import EQUALITY_TOLERANCE
from ftdrl.runs.problem import Problem
from ftdrl.runs.run_folder import RunFolder, row_checksums, summarise
from ftdrl.verification.minimiser import Minimiser, evaluate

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
    wrong = [name for name in _DERIVED_FIELDS if stored.summary.get(name) != fresh[name]]
    named = f" ({', '.join(wrong)})" * bool(wrong)
    yield Check(f"the summary follows from the rounds{named}", float(len(wrong)), 0.0, VIOLATED if wrong else HOLDS)


def loss_checks(stored: RunFolder, problem: Problem, minimiser: Minimiser) -> Iterator[Check]:
    """The folder against the rebuilt losses."""
    findings, trace = stored.findings, stored.findings.trace
    rounds, first = np.arange(len(trace)), np.zeros(1)
    yield at_most(
        "decisions lie in X", np.array(list(map(minimiser.violation, trace.decisions))), EQUALITY_TOLERANCE, rounds
    )
    yield whole_run(
        at_most(
            "the comparator lies in X", np.array([minimiser.violation(findings.comparator)]), EQUALITY_TOLERANCE, first
        )
    )
    paid = np.array([evaluate(loss, problem.geometry, x) for loss, x in zip(problem.losses, trace.decisions)])
    for t in np.flatnonzero(np.isinf(trace.losses)):  # cvxpy's value can be finite outside the domain.
        paid[t] = minimiser.read(problem.losses[t]).formula.value(trace.decisions[t])
    best = np.array([evaluate(loss, problem.geometry, findings.comparator) for loss in problem.losses])
    yield agree("losses = cvxpy's values at the decisions", trace.losses, paid, rounds)
    yield agree("comparator's losses = cvxpy's values", findings.comparator_losses, best, rounds)
    regret, stated = (
        math.inf if np.isinf(paid).any() else math.fsum(paid) - math.fsum(best),
        _number(stored.summary.get("regret")),
    )
    close = regret == stated or abs(regret - stated) <= 1e-9 * (1 + np.abs(best).sum())
    yield Check("regret, recomputed = regret, stated", regret, stated, HOLDS if close else VIOLATED)
    if problem.metrics is not None and findings.metrics:
        fresh = problem.metrics(trace.decisions, findings.comparator)
        figures = [[_number(source.get(name)) for name in fresh] for source in (findings.metrics, fresh)]
        yield whole_run(agree("the problem's own figures", np.array(figures[:1]), np.array(figures[1:]), first))


def _number(value: Any) -> float:
    """JSON writes infinity as null."""
    return math.inf if value is None else float(value) if isinstance(value, int | float) else math.nan


def schedule_checks(setting: Setting) -> Iterator[Check]:
    """The stored rho and eta against the learner's settings."""
    trace, method = setting.trace, setting.method
    rounds = np.arange(len(trace))
    if method.is_own:
        return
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
        chosen = chosen[np.array([rho(t) > 0 for t in chosen.tolist()], dtype=bool)]
        limits = np.array([rho(t) for t in chosen.tolist()])
    elif isinstance(rho, float) and rho:
        limits = np.full(chosen.size, rho)
    elif isinstance(rho, TheoremRho) and rho.multiple and type(setting.guarantee) is RegularisedLeader:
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
                _number(stated.value), fresh.value, rel_tol=1e-7, abs_tol=1e-9
            )
            yield Check(
                f"{fresh.name}, recomputed = stated", fresh.value, _number(stated.value), HOLDS if same else VIOLATED
            )
