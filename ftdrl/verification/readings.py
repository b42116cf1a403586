"""Holds a run's figures, and our reading of its losses, against cvxpy's own values of the user's expressions."""

import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from ftdrl.arrays import EPS, Array
from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.entries import entry_of
from ftdrl.geometry import Geometry
from ftdrl.geometry.region import equality_tolerances
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.verdicts import HOLDS, VIOLATED, Check, at_most, not_applicable
from ftdrl.limits import EQUALITY_TOLERANCE
from ftdrl.progress import with_progress
from ftdrl.runs.problem import Problem
from ftdrl.runs.run_folder import RunFolder
from ftdrl.verification.records import agree, number_in, whole_run

# cvxpy evaluates a longer vector only at common points, and our reading of it stands in at each round's own.
_LONG_VECTOR = 20_000


def _cvxpy_values(expression: Any, geometry: Geometry, point: Array) -> Array:
    if not isinstance(expression, cp.Expression):
        return np.ravel(expression).astype(float)
    try:
        values = geometry.reader().value_at(expression, point).ravel()
    except (FtdrlError, np.linalg.LinAlgError):  # A point that is not finite, or outside the domain.
        return np.full(expression.size, math.inf)
    return np.where(np.isfinite(values), values, math.inf)


def _cancelled(expression: Any, geometry: Geometry, point: Array) -> float:
    """What cvxpy's own value may have lost, where the expression's parts are far larger than it is."""
    largest, pending = 0.0, [expression]
    while pending and isinstance(node := pending.pop(), cp.Expression):
        values = np.abs(_cvxpy_values(node, geometry, point))
        largest, pending = max(largest, values[values < math.inf].max(initial=0.0)), pending + node.args
    return 16 * EPS * largest


class _Expressions:
    def __init__(self, problem: Problem) -> None:
        self.stream, self.geometry = problem.stream, problem.geometry
        self.is_vector = isinstance(self.stream, cp.Expression)

    def __getitem__(self, t: int) -> Any:
        return entry_of(self.stream, t) if self.is_vector else self.stream[t]

    def at(self, point: Array) -> Array:
        whole = [self.stream] if self.is_vector else self.stream
        return np.concatenate([_cvxpy_values(each, self.geometry, point) for each in whole])

    def settled(self, theirs: Array, ours: Array, points: Array) -> Array:
        """cvxpy's values, but ours where the two differ by no more than its rounding, or where ours is infinite.

        cvxpy's value can be finite outside the domain. There is one point, or one for each round.
        """
        values = np.where(np.isinf(ours), ours, theirs)
        for t in np.flatnonzero(~np.isclose(values, ours, 1e-10, 1e-10)).tolist():
            if not abs(values[t] - ours[t]) <= _cancelled(
                self[t], self.geometry, points[t] if points.ndim > 1 else points
            ):
                break
            values[t] = ours[t]
        return values


def feasibility_checks(stored: RunFolder, geometry: Geometry, progress: bool) -> Iterator[Check]:
    x, (rows, levels) = cp.Variable(geometry.dim), geometry.region.equalities
    inequalities = [rule for rule in geometry.region.constraints(x) if not isinstance(rule, Equality)]

    def violation(point: Array) -> float:
        """The rounding of an equality with large terms does not count."""
        if not np.isfinite(point).all():
            return math.inf
        x.save_value(point)
        rounding = np.maximum(equality_tolerances(rows, levels, point) - EQUALITY_TOLERANCE, 0.0)
        violations = [np.abs(rows @ point - levels) - rounding, *(rule.violation() for rule in inequalities)]
        return max(float(np.max(each, initial=0.0)) for each in violations)

    decisions = stored.findings.trace.decisions
    moved = np.flatnonzero(np.append(True, (decisions[1:] != decisions[:-1]).any(axis=1)))
    violations = np.array([violation(decisions[t]) for t in with_progress(moved, progress, "Feasibility", "round")])
    yield at_most("decisions lie in X", violations, EQUALITY_TOLERANCE, moved)
    best = np.array([violation(stored.findings.comparator)])
    yield whole_run(at_most("the comparator lies in X", best, EQUALITY_TOLERANCE, np.zeros(1)))


def loss_checks(stored: RunFolder, problem: Problem, setting: Setting, seed: int, progress: bool) -> Iterator[Check]:
    findings, trace, geometry = stored.findings, setting.trace, problem.geometry
    expressions, rounds, region = _Expressions(problem), np.arange(len(trace)), geometry.region
    # A random point of X, since the others were chosen by the run.
    scale = 0.1 * (np.abs(findings.comparator).max() or 1.0)
    probe = region.restore(
        (findings.comparator + region.anchor) / 2 + np.random.default_rng(seed).normal(0, scale, geometry.dim)
    )
    is_long = expressions.is_vector and len(trace) > _LONG_VECTOR
    ours, theirs = np.empty((3, len(trace))), np.empty(len(trace))
    for t in with_progress(range(len(trace)), progress, "Losses", "round"):
        loss, x = setting.losses[t], trace.decisions[t]
        ours[:, t] = [loss.value(point, geometry.potential) for point in (x, findings.comparator, probe)]
        theirs[t] = ours[0, t] if is_long else _cvxpy_values(expressions[t], geometry, x).sum()
    paid = expressions.settled(theirs, ours[0], trace.decisions)
    best, probed = (
        expressions.settled(expressions.at(x), own, x) for x, own in zip((findings.comparator, probe), ours[1:])
    )
    yield agree("our reading of each loss = cvxpy's values", ours.T, np.column_stack([paid, best, probed]), rounds)
    whose = "our reading's" if is_long else "cvxpy's"
    yield agree(f"losses = {whose} values at the decisions", trace.losses, paid, rounds)
    yield agree("comparator's losses = cvxpy's values", findings.comparator_losses, best, rounds)
    regret = math.inf if np.isinf(paid).any() else math.fsum(paid) - math.fsum(best)
    stated = number_in(stored.summary.get("regret"))
    close = regret == stated or abs(regret - stated) <= 1e-9 * (1 + np.abs(best).sum())
    yield Check("regret, recomputed = regret, stated", regret, stated, HOLDS if close else VIOLATED)
    yield from _figure_checks(stored, problem)


def _figure_checks(stored: RunFolder, problem: Problem) -> Iterator[Check]:
    findings, first = stored.findings, np.zeros(1)
    decisions, comparator = findings.trace.decisions, findings.comparator
    if problem.metrics is not None and findings.metrics:
        fresh = dict(problem.metrics(decisions, comparator))
        if stored.summary["format_version"] == 1 and problem.model is not None and "accuracy" in fresh:
            yield not_applicable("the accuracy", "this format counted a tie as wrong")
        else:
            figures = [[number_in(source.get(name)) for name in fresh] for source in (findings.metrics, fresh)]
            yield whole_run(agree("the problem's own figures", np.array(figures[:1]), np.array(figures[1:]), first))
    if problem.model is not None and findings.fitted is not None:
        stated = np.array([score[1:] for score in findings.fitted.scorecard.scores])
        scores = np.array(list(problem.model.evaluate(decisions, comparator).values()))
        stated, scores = (np.where(np.isfinite(each), each, math.inf).reshape(1, -1) for each in (stated, scores))
        yield whole_run(agree("the model's scores", stated, scores, first))
