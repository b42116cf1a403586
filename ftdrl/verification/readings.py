"""Holds a run's figures, and our reading of its losses, against cvxpy's own values of the user's expressions."""

import math
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from ftdrl.geometry import Geometry
from ftdrl.geometry.region import equality_tolerances
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.verdicts import HOLDS, VIOLATED, Check, at_most, not_applicable
from ftdrl.numerics.arrays import Array, norm
from ftdrl.numerics.points import PointTable
from ftdrl.runs.problem import Problem
from ftdrl.runs.run_folder import RunFolder
from ftdrl.support.limits import EQUALITY_TOLERANCE
from ftdrl.support.progress import with_progress
from ftdrl.verification.audit import Audit
from ftdrl.verification.records import agree, number_in, whole_run
from ftdrl.verification.values import SecondOpinion

# cvxpy evaluates a longer vector only at common points, and our reading of it stands in at each round's own.
_LONG_VECTOR = 20_000


def feasibility_checks(stored: RunFolder, geometry: Geometry, progress: bool) -> Iterator[Check]:
    yield decisions_in_set(stored.findings.trace.decisions, geometry, progress)
    of_comparator = decisions_in_set(PointTable.of_rows(stored.findings.comparator[None, :]), geometry, False)
    yield whole_run(of_comparator._replace(claim="the comparator lies in X"))


def decisions_in_set(decisions: PointTable, geometry: Geometry, progress: bool) -> Check:
    x = cp.Variable(geometry.dim)
    rows, levels = geometry.region.equalities
    inequalities = [rule for rule in geometry.region.constraints(x) if not isinstance(rule, Equality)]

    def violation(point: Array) -> float:
        """The rounding of an equality with large terms does not count."""
        if not np.isfinite(point).all():
            return math.inf
        x.save_value(point)
        rounding = np.maximum(equality_tolerances(rows, levels, point) - EQUALITY_TOLERANCE, 0.0)
        violations = [np.abs(rows @ point - levels) - rounding, *(rule.violation() for rule in inequalities)]
        return max(float(np.max(each, initial=0.0)) for each in violations)

    def wide_violation(t: int) -> float:
        length = norm(decisions.point(t).sparse().entries)
        return max(length - geometry.radius, 0.0) if length < math.inf else math.inf

    is_wide = decisions.is_wide and geometry._is_round
    if is_wide and geometry.radius == math.inf and decisions.largest_entry() < math.inf:
        decisions = decisions[:1]
    moved = np.flatnonzero(decisions.moved)
    violations = np.array(
        [
            wide_violation(t) if is_wide else violation(decisions[t])
            for t in with_progress(moved.tolist(), progress, "Feasibility", "round")
        ]
    )
    return at_most("decisions lie in X", violations, EQUALITY_TOLERANCE, moved)


def loss_checks(
    stored: RunFolder, problem: Problem, setting: Setting, audit: Audit, seed: int, progress: bool
) -> Iterator[Check]:
    findings = stored.findings
    trace = setting.trace
    geometry = problem.geometry
    opinion = SecondOpinion(problem)
    rounds = np.arange(len(trace))
    region = geometry.region
    # A random point of X, since the others were chosen by the run.
    scale = 0.1 * (np.abs(findings.comparator).max() or 1.0)
    probe = region.restore(
        (findings.comparator + region.interior_point) / 2 + np.random.default_rng(seed).normal(0, scale, geometry.dim)
    )
    is_long = opinion.is_vector and len(trace) > _LONG_VECTOR
    ours = np.empty((3, len(trace)))
    paid = np.empty(len(trace))
    for t in with_progress(range(len(trace)), progress, "Losses", "round"):
        loss = setting.losses[t]
        x = trace.decisions[t]
        ours[:, t] = [loss.value(point, geometry.potential) for point in (x, findings.comparator, probe)]
        is_skipped = is_long and ours[0, t] < math.inf
        paid[t] = ours[0, t] if is_skipped else opinion.of_round(t, x, ours[0, t])
    best = opinion.of_all_rounds(findings.comparator, ours[1])
    probed = opinion.of_all_rounds(probe, ours[2])
    yield agree("our reading of each loss = cvxpy's values", ours.T, np.column_stack([paid, best, probed]), rounds)
    if opinion.unconfirmed:
        claim = f"our reading of {len(opinion.unconfirmed)} of the losses = a cvxpy solve"
        yield Check(claim, None, None, "inconclusive, because cvxpy gave no sure value", min(opinion.unconfirmed) + 1)
        audit.trust("our reading of a partial_optimize, where cvxpy gave no sure value")
    whose = "our reading's" if is_long else "cvxpy's"
    yield agree(f"losses = {whose} values at the decisions", trace.losses, paid, rounds)
    yield agree("comparator's losses = cvxpy's values", findings.comparator_losses, best, rounds)
    regret = math.inf if np.isinf(paid).any() else math.fsum(paid) - math.fsum(best)
    stated = number_in(stored.summary.get("regret"))
    close = regret == stated or abs(regret - stated) <= 1e-9 * (1 + np.abs(best).sum())
    yield Check("regret, recomputed = regret, stated", regret, stated, HOLDS if close else VIOLATED)
    yield from _figure_checks(stored, problem)


def _figure_checks(stored: RunFolder, problem: Problem) -> Iterator[Check]:
    findings = stored.findings
    first = np.zeros(1)
    decisions = findings.trace.decisions
    comparator = findings.comparator
    if findings.metrics:
        fresh = {} if problem.metrics is None else dict(problem.metrics(decisions.if_small(), comparator))
        if stored.summary["format_version"] == 1 and problem.model is not None and "accuracy" in fresh:
            yield not_applicable("the accuracy", "this format counted a tie as wrong")
        else:
            # A figure that only one side has is NaN on the other, which agrees with nothing.
            names = [*findings.metrics, *fresh]
            figures = [[number_in(each.get(name, math.nan)) for name in names] for each in (findings.metrics, fresh)]
            yield whole_run(agree("the problem's own figures", np.array(figures[:1]), np.array(figures[1:]), first))
    if problem.model is not None and findings.fitted is not None:
        stated = np.array([score[1:] for score in findings.fitted.scorecard.scores])
        scores = np.array(list(problem.model.evaluate(decisions, comparator).values()))
        stated, scores = (np.where(np.isfinite(each), each, math.inf).reshape(1, -1) for each in (stated, scores))
        yield whole_run(agree("the model's scores", stated, scores, first))
