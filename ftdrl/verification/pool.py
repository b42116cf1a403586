"""Checks a pool's mixing from its definition, and proves each member's steps as those of any learner."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from ftdrl.guarantees.pool import MEMBERS, NEVER_MOVING, Mixing
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import MemberTrace, Trace
from ftdrl.guarantees.verdicts import HOLDS, Check
from ftdrl.history.history import History
from ftdrl.learners import Learner, Pool, guarantee_of
from ftdrl.numerics.arrays import Array
from ftdrl.runs.problem import Problem
from ftdrl.verification.audit import Audit
from ftdrl.verification.readings import decisions_in_set
from ftdrl.verification.records import agree
from ftdrl.verification.rounds import Proved, Scope, prove_rounds
from ftdrl.verification.schedule import DerivedSchedule, check_form
from ftdrl.verification.steering import Steered
from ftdrl.verification.timeline import Timeline
from ftdrl.workflows.earlier import history_of

# The weights depend on a root that is found by another method here.
_WEIGHT_TOLERANCE = 1e-6
# The mean of the members' points may have been drawn back into X, by no more than a learner of the user's may stray.
_POINT_TOLERANCE = 1e-6
_DIRECTIONS = 2


def prove_pool(
    problem: Problem,
    setting: Setting,
    steered: Steered,
    earlier: Learner | None,
    asked: list[int],
    audit: Audit,
    scope: Scope,
) -> Proved:
    """A round is proved if its mixing holds, and the gap of every member that is still in is proved."""
    trace = setting.trace
    before = earlier if isinstance(earlier, Pool) and len(earlier.members) == len(trace.members) else None
    start = None if setting.method.earlier_rounds else Mixing.of(len(trace.members))
    _check_mixing(setting, start if before is None else before._state.algorithm.mixing, audit)
    if audit.is_violated:
        return Proved([], [], [], None)

    proven = set(asked)
    results = {}
    for place, member in enumerate(trace.members):
        if member.lasted:
            history = None if before is None else history_of(before.members[place])
            own = results[place + 1] = _prove_member(problem, setting, member, steered, history, asked, audit, scope)
            proven &= {*own.proven, *range(member.lasted, len(trace))}
    solved = sorted({t for own in results.values() for t in own.solved})
    checks = list(_merged({number: own.checks for number, own in results.items()}))
    rhos = [own.largest_rho for own in results.values() if own.largest_rho is not None]
    return Proved(sorted(proven), solved, checks, max(rhos, default=None))


def _prove_member(
    problem: Problem,
    pool: Setting,
    member: MemberTrace,
    steered: Steered,
    earlier: History | None,
    asked: list[int],
    pools_audit: Audit,
    scope: Scope,
) -> Proved:
    method = member.method
    trace = member.trace.window(0, member.lasted)
    if member.lasted < len(member.trace):
        # In its last round it went out, and applied none of the feedback.
        is_applied = np.arange(member.lasted) + trace.delays < member.lasted
        trace = replace(trace, delays=np.where(is_applied, trace.delays, math.inf))
    asked = [t for t in asked if t < member.lasted]
    audit = Audit(len(trace), pools_audit.has_fixed_settings)
    audit.checks.append(decisions_in_set(trace.decisions, pool.geometry, scope.progress))
    audit.require("it counts the pool's earlier rounds", method.earlier_rounds == pool.method.earlier_rounds)
    if method.algorithm == NEVER_MOVING:
        audit.forbid("one that never moves stays", _moves_unforced(trace, steered))
        return Proved([] if audit.is_violated else asked, [], audit.checks, None)

    losses = pool.losses.window(0, member.lasted)
    setting = Setting.of(method, guarantee_of(method), pool.geometry, losses, trace, pool.comparator)
    check_form(method, trace, audit)
    schedule = None if audit.is_violated else DerivedSchedule(setting, audit)
    if schedule is None or audit.is_violated:
        return Proved([], [], audit.checks, None)
    exact = None
    if scope.exact:
        from ftdrl.verification.exact.run import ExactRun

        exact = ExactRun(problem, setting)
    found = prove_rounds(setting, schedule, exact, steered, earlier, asked, audit, scope)
    for what in audit.trusted:
        pools_audit.trust(what)
    return found._replace(checks=[*audit.checks, *found.checks])


def _moves_unforced(trace: Trace, steered: Steered) -> Array:
    """Return the rounds without constraints in which the decision differs from that of the last such round."""
    if not steered.restrictions and trace.constrained is None:
        return np.flatnonzero(trace.decisions.moved)[1:]
    is_forced = np.isin(np.arange(len(trace)), list(steered.restrictions))
    free = np.flatnonzero(~(is_forced if trace.constrained is None else is_forced | trace.constrained))
    return free[1:][np.diff(np.asarray(trace.decisions)[free], axis=0).any(axis=1)]


def _check_mixing(setting: Setting, start: Mixing | None, audit: Audit) -> None:
    """`start` is the mixing that the run began with, or None if that is not known."""
    trace = setting.trace
    assert trace.pool_weights is not None
    rounds = np.arange(len(trace))
    audit.checks.append(_mean_check(trace, trace.pool_weights))
    audit.forbid("the pool's gap and rho are a member's, and miss if any does", _unlike_the_members(trace))
    audit.checks.append(_losses_check(setting))
    if start is None:
        audit.trust("the pool's weights, since the pool that the run went on from is missing or has changed")
    else:
        claim = "the weights follow from the members' losses"
        audit.checks.append(agree(claim, trace.pool_weights, _weights(trace, start, audit), rounds, _WEIGHT_TOLERANCE))


def _mean_check(trace: Trace, weights: Array) -> Check:
    claim = "each decision is the weighted mean of the members'"
    rounds = np.arange(len(trace))
    tables = [member.trace.decisions for member in trace.members]
    if not trace.decisions.is_wide:
        mean = sum(own[:, None] * np.asarray(table) for own, table in zip(weights.T, tables))
        return agree(claim, np.asarray(trace.decisions), np.asarray(mean), rounds, _POINT_TOLERANCE)
    # Wide decisions are compared along a few random directions, in which any difference shows. They are seeded by the
    # decisions, so that those cannot be chosen to suit them.
    directions = np.random.default_rng(zlib.crc32(trace.decisions.distinct.data)).normal(
        size=(trace.decisions.shape[1], _DIRECTIONS)
    )
    mean = sum(own[:, None] * table.times(directions) for own, table in zip(weights.T, tables))
    return agree(claim, trace.decisions.times(directions), np.asarray(mean), rounds, _POINT_TOLERANCE)


def _losses_check(setting: Setting) -> Check:
    members = setting.trace.members
    psi = setting.geometry.potential
    rounds = np.arange(len(setting.trace))
    fresh = [
        [loss.value(member.trace.decisions.point(t), psi) for member in members]
        for t, loss in enumerate(setting.losses)
    ]
    stored = np.column_stack([member.trace.losses for member in members])
    return agree("the members' losses = our reading's values at their decisions", stored, np.array(fresh), rounds)


def _unlike_the_members(trace: Trace) -> Array:
    is_in = np.array([np.arange(len(trace)) < member.lasted for member in trace.members])
    gaps = np.array([member.trace.gaps for member in trace.members])
    rhos = np.array([member.trace.rhos for member in trace.members])
    is_a_members = (is_in & (gaps == trace.gaps) & (rhos == trace.rhos)).any(axis=0)
    all_meet_rho = ((gaps <= rhos) | ~is_in).all(axis=0)
    is_right = is_a_members & (all_meet_rho == (trace.gaps <= trace.rhos)) & (trace.methods == MEMBERS)
    return np.flatnonzero(~is_right)


def _weights(trace: Trace, start: Mixing, audit: Audit) -> Array:
    """Return the weights of every round. Totals are kept less the least of them, so that ties fall as in the run."""
    timeline = Timeline(trace.delays, doubling=False)
    losses = np.column_stack([member.trace.losses for member in trace.members])
    learns = np.array([member.method.algorithm != NEVER_MOVING for member in trace.members])
    lasted = np.array([member.lasted for member in trace.members])
    totals = np.array(start.deficits)
    paid = start.paid
    temperature = start.temperature
    weights = np.zeros(losses.shape)
    for t in range(len(trace)):
        if ((lasted <= t) & np.isfinite(totals)).any():
            audit.trust("that a member's update failed where the pool says")
            totals = np.where(lasted <= t, math.inf, totals)
            paid -= totals.min()
            totals = totals - totals.min()
        weights[t] = softmax(-totals / temperature) if temperature else (totals == 0) / np.sum(totals == 0)
        for k in timeline.batch(t).tolist():
            is_counted = np.isfinite(totals + losses[k])
            if not (is_counted & learns).any():
                continue
            counted = losses[k][is_counted]
            paid += max(trace.losses[k], counted.min()) if trace.losses[k] < math.inf else counted.max()
            totals = totals + losses[k]
            paid -= totals.min()
            totals = totals - totals.min()
            temperature = _least_temperature(totals, paid, temperature)
    return weights


def _least_temperature(totals: Array, paid: float, temperature: float) -> float:
    """Return the least lambda, from this one up, at which paid - M <= lambda ln K."""
    price = math.log(totals.size)

    def shortfall(value: float) -> float:
        mixed = -value * math.log(np.exp(-totals / value).mean()) if value else 0.0
        return paid - mixed - price * value

    if not price or not shortfall(temperature) > 0:
        return temperature
    return brentq(shortfall, temperature, 2 * paid / price, xtol=1e-300, rtol=1e-12, maxiter=500)


def _merged(checks_by_member: dict[int, list[Check]]) -> Iterator[Check]:
    """Give a claim once if it holds for every member. Otherwise give it for each member for which it does not."""
    by_claim: dict[str, dict[int, Check]] = defaultdict(dict)
    for number, checks in checks_by_member.items():
        for check in checks:
            by_claim[check.claim][number] = check
    for claim, checks_of in by_claim.items():
        doubtful = {
            number: check
            for number, check in checks_of.items()
            if check.violated or check.verdict.startswith("inconclusive")
        }
        for number, check in doubtful.items():
            yield check._replace(claim=f"member {number}: {claim}")
        if not doubtful:
            closest = max(checks_of.values(), key=lambda check: (check.verdict == HOLDS, _closeness(check)))
            yield closest._replace(claim=f"members: {claim}")


def _closeness(check: Check) -> float:
    return check.measured / check.limit if check.measured and check.limit else 0.0
