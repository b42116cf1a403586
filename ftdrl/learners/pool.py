"""A learner that mixes other learners, so that nobody has to choose a half-life."""

import copy
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np

from ftdrl.exceptions import FtdrlError, FtdrlWarning
from ftdrl.expressions.snapshot import snapshot
from ftdrl.geometry import Geometry
from ftdrl.geometry.restriction import Restriction
from ftdrl.guarantees.pool import MEMBERS, POOL, Mixing, PoolGuarantee
from ftdrl.guarantees.trace import ADAPTIVE
from ftdrl.history.buffered import BufferedHistory
from ftdrl.history.history import History
from ftdrl.learners.base import Learner, State
from ftdrl.learners.error_models import Errors
from ftdrl.learners.feedback import Amending, Feedback, Round, Stamp, as_batch
from ftdrl.learners.leader import FTDRL
from ftdrl.learners.members import NeverMoving, SeparateMember, Standing, Written, member_for
from ftdrl.learners.own import NO_CERTIFICATE
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import AdaptiveRho, Rho
from ftdrl.numerics.arrays import EPS, Array
from ftdrl.numerics.wide import Mixture, Point, WideVector
from ftdrl.solvers.certificate import Certificate

# These are the half-lives of the default members that learn. The first never forgets.
HALF_LIVES = (None, 128.0, 8.0)
# Setting one of these on a pool sets it on each member that is one of ftdrl's.
_PASSED_ON = ("rho", "solver", "errors")
# A member's decision may stand for this over its weight, in losses. That is at most a number, and a share of them all.
_SLIGHT_WEIGHT = 0.1
_MOST_PATIENCE = 128
_IDLE_SHARE = 0.05
_NOTHING_WRITTEN = Written([], None)


class PoolState(NamedTuple):
    """A pool's own part of its state.

    Attributes:
        standings: one for each member.
        points: the members' decisions in each round whose feedback is still out. Like the pending decisions, this alone
            is changed in place.
        history: the sum of the feedback, or None while a member keeps the same sum.
    """

    standings: tuple[Standing, ...]
    mixing: Mixing
    points: dict[int, tuple[Point, ...]]
    history: BufferedHistory | None


class Pool(Learner):
    """Plays a weighted mean of its members' decisions, and moves the weight to those that have cost least.

    Its `update` needs `rounds`. Its step is certified when every member's is, and has theirs in `step.members`. A
    member whose loss is infinite, or whose update fails, loses its weight for good, with a warning.

    Args:
        members: learners of any kind, a user's own included. The default is adaptive `FTDRL` with a rescaled psi, at
            three half-lives, and a member that never moves. That needs no tuning, and ignores the features' units.
        rho, solver, errors: if given, these are set on each member that is one of ftdrl's. See `Learner`.

    >>> x = cp.Variable()
    >>> pool = ftdrl.Pool(ftdrl.Euclidean(x))
    >>> for t, demand in enumerate([2.0] * 100 + [5.0] * 100, start=1):
    ...     step = pool.update([cp.square(x - demand)], rounds=[t])
    >>> pool.decision.round(), step.certified, pool.members[pool.weights.argmax()].half_life
    (array([5.]), True, 8.0)
    """

    name = POOL
    feedback = Feedback.LOSS
    guarantee = PoolGuarantee()
    _written = _NOTHING_WRITTEN

    def __init__(
        self,
        geometry: Geometry,
        members: Iterable[Any] | None = None,
        *,
        rho: Rho | str | None = None,
        solver: str = "auto",
        strict: bool = False,
        errors: Errors | str = "lazy",
    ) -> None:
        self.geometry = geometry
        learners = _default_members(geometry) if members is None else _listed(members)
        self._members = [member_for(learner, geometry, number) for number, learner in enumerate(learners, start=1)]
        self.rho = rho
        super().__init__(geometry, solver=solver, strict=strict, errors=errors)
        given = {"rho": rho is not None, "solver": solver != "auto", "errors": errors != "lazy"}
        for name in _PASSED_ON:
            if given[name]:
                self._pass_on(name)
        self._round_ended(self._state, None)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, AdaptiveRho() if name == "rho" and value is None else value)
        if name in _PASSED_ON and "_state" in vars(self):
            self._pass_on(name)

    def __copy__(self) -> Self:
        twin = super().__copy__()
        pool: PoolState = self._state.algorithm
        state = twin._state._replace(algorithm=pool._replace(points=pool.points.copy()))
        vars(twin).update(_state=state, _members=list(map(copy.copy, self._members)))
        for member in twin._members:
            member.learner = copy.copy(member.learner)
        return twin

    @property
    def members(self) -> tuple[Any, ...]:
        """The learners that it mixes. The pool updates them, so nothing else may."""
        return tuple(member.learner for member in self._members)

    @property
    def weights(self) -> Array:
        """Each member's share in the decision."""
        return np.array(self._state.algorithm.mixing.weights)

    def update(
        self, feedback: Any = (), *, rounds: Any = None, hint: Any = None, upcoming: Any = None, constraints: Any = None
    ) -> Step:
        """End the round for every member. The arguments are those of `Learner.update`, and feedback needs `rounds`."""
        if self._needs_expressions:
            # A generator may assign a Parameter anew for each loss.
            feedback = [_frozen(loss) for loss in as_batch(feedback, Feedback.LOSS)]
            vars(self)["_written"] = Written(feedback, hint)
        return self._update(feedback, rounds, hint, upcoming, constraints)

    def _read_constraints(self, constraints: Any, t: int) -> Restriction | None:
        restriction = Restriction.of(self.geometry, constraints, t)
        if restriction is None:
            return None
        for number, (member, standing) in enumerate(zip(self._members, self._state.algorithm.standings), start=1):
            if standing.why_out is None and not member.takes_constraints:
                raise FtdrlError(f"Round {t}: member {number} of the pool takes no constraints for one round.")
        # An empty set must be found out now, or the members would be blamed for it.
        if not restriction.allows(self.decision):
            restriction.require_a_point()
        return restriction

    def _advance(self, state: State, now: Round) -> tuple[Step, PoolState]:
        if now.stamps is None:
            raise FtdrlError(
                f"Round {now.t}: a Pool needs rounds=, with the round in which each piece of feedback was played."
            )
        pool: PoolState = state.algorithm
        self._require_untouched_members(pool)
        pool.points[now.t] = tuple(standing.step.point for standing in pool.standings)

        mixing, stamps = self._score(pool, now)
        if now.amending is not None:
            mixing = self._score(pool, _with_final_losses(now, now.amending, state, self.geometry))[0]
        standings = self._update_members(pool, mixing, stamps, now)
        for number, standing in enumerate(standings):
            if standing.why_out is not None and mixing.is_in(number):
                mixing = mixing.without(number)

        history = pool.history
        if history is None and self._members_history(standings) is None:
            history = self._members_history(pool.standings)
        history = None if history is None else history.plus(now.batch)
        step = self._mixed(standings, mixing)
        if now.restriction is not None:
            step.constrained = True
            # The members' points meet the constraints, and so does their mean, but for rounding.
            if not now.restriction.allows(step.point):
                step.point = now.restriction.region.restore(step.point)
        return step, PoolState(standings, mixing, pool.points, history)

    def _score(self, pool: PoolState, now: Round) -> tuple[Mixing, list[list[Stamp]]]:
        """Value each new loss at each member's point of its round. Return the mixing, and each member's stamps."""
        psi = self.geometry.potential
        learning = self._learning
        mixing = pool.mixing
        stamps: list[list[Stamp]] = [[] for _ in self._members]
        for loss, played, own in zip(now.batch, now.played or (), now.stamps or ()):
            points = pool.points[played]
            values = [loss.value(point, psi) for point in points]
            if mixing.can_score(values, learning):
                mixing = mixing.after(values, own.paid)
            for members_stamps, point, value in zip(stamps, points, values):
                members_stamps.append(Stamp(point, value))
        return mixing, stamps

    def _update_members(
        self, pool: PoolState, mixing: Mixing, stamps: list[list[Stamp]], now: Round
    ) -> tuple[Standing, ...]:
        """If every member that learns fails, the feedback is at fault, and the first error is raised."""
        standings = list(pool.standings)
        errors = []
        weights = mixing.weights
        for number, member in enumerate(self._members):
            standing = standings[number]
            if not mixing.is_in(number):
                standings[number] = _out(standing, standing.why_out or "a loss is infinite at its decision")
                continue
            try:
                standings[number] = member.after(
                    standing,
                    now._replace(stamps=stamps[number], patience=_patience(weights[number], now)),
                    self._written,
                )
            except Exception as error:
                errors.append(error)
                standings[number] = _out(standing, f"its update failed ({type(error).__name__}: {error})")
        if errors and all(each.why_out for each, learns in zip(standings, self._learning) if learns):
            raise errors[0]
        return tuple(standings)

    def _mixed(self, standings: tuple[Standing, ...], mixing: Mixing) -> Step:
        """The certificate has only a gap, which is that of the member that came nearest to its rho."""
        steps = tuple(standing.step for standing in standings)
        shared = [(weight, step.point) for weight, step in zip(mixing.weights, steps) if weight]
        x = self._mean(*zip(*shared))
        worst = max((each.step for each in standings if each.why_out is None), key=_share_of_rho)
        certificate = Certificate(worst.certificate.gap, 0.0, MEMBERS)
        return Step(x, worst.rho, certificate, math.inf, sum(step.iterations for step in steps), members=steps)

    def _mean(self, weights: Sequence[float], points: Sequence[Point]) -> Point:
        if len(points) == 1:
            return points[0]
        region = self.geometry.region
        if all(isinstance(point, WideVector) for point in points):
            # Rounding must not take the mean out of a ball.
            shrink = 1.0 if region.base.radius == math.inf else 1 - 4 * EPS * len(points)
            return Mixture([shrink * weight for weight in weights], points)
        # Summing the differences leaves a coordinate on which all members agree exactly as it is.
        x = first = np.asarray(points[0])
        for weight, point in zip(weights[1:], points[1:]):
            x = x + weight * (np.asarray(point) - first)
        return x if region.contains(x) else region.restore(x)

    def _round_ended(self, before: State, played: list[int] | None) -> None:
        super()._round_ended(before, played)
        pool: PoolState = self._state.algorithm
        vars(self).pop("_written", None)
        for number in played or ():
            pool.points.pop(number, None)
        for member, standing in zip(self._members, pool.standings):
            if standing.state is not None:
                vars(member.learner)["_state"] = standing.state
        for number, (old, new) in enumerate(zip(before.algorithm.standings, pool.standings), start=1):
            if new.why_out is not None and old.why_out is None:
                message = f"Round {self.round}: member {number} of the pool has lost its weight, since {new.why_out}."
                warnings.warn(message, FtdrlWarning, stacklevel=5)

    def _is_miss(self, uncertified: Step) -> bool:
        """A member that offers no certificate leaves the step uncertified, but has not missed."""
        pairs = zip(uncertified.members, self._state.algorithm.standings)
        steps = [step for step, standing in pairs if standing.why_out is None]
        return any(not step.certified and step.certificate.method != NO_CERTIFICATE.method for step in steps)

    def _start(self) -> tuple[Step, PoolState]:
        standings = []
        for number, member in enumerate(self._members, start=1):
            try:
                standings.append(member.first())
            except FtdrlError as error:
                raise FtdrlError(f"Member {number}: {error}") from None
        mixing = Mixing.of(len(standings))
        history = None if self._members_history(standings) else BufferedHistory.of(self.geometry)
        return self._mixed(tuple(standings), mixing), PoolState(tuple(standings), mixing, {}, history)

    def _plain_history(self, algorithm: PoolState) -> BufferedHistory | None:
        return algorithm.history or self._members_history(algorithm.standings)

    def _members_history(self, standings: Iterable[Standing]) -> BufferedHistory | None:
        """Return the sum of the feedback, if a member that is still in keeps that."""
        for member, standing in zip(self._members, standings):
            if standing.state is None or standing.why_out is not None or member.learner.feedback is not Feedback.LOSS:
                continue
            if (history := member.learner._plain_history(standing.state.algorithm)) is not None:
                return history
        return None

    def _solved_problem(self, algorithm: PoolState) -> tuple[Geometry, History]:
        space, history, _ = (self._plain_history(algorithm) or BufferedHistory.of(self.geometry)).settled()
        return space.geometry, history

    @property
    def _learning(self) -> list[bool]:
        return [type(member.learner) is not NeverMoving for member in self._members]

    @property
    def _needs_expressions(self) -> bool:
        return any(type(member) is SeparateMember for member in self._members)

    def _pass_on(self, name: str) -> None:
        value = getattr(self, name)
        for learner in self.members:
            if isinstance(learner, Learner) and type(learner) is not NeverMoving:
                # Each member has its own default rho.
                setattr(learner, name, None if type(value) is AdaptiveRho else value)

    def _require_untouched_members(self, pool: PoolState) -> None:
        for number, (member, standing) in enumerate(zip(self._members, pool.standings), start=1):
            if standing.state is not None and member.learner._state.round > standing.state.round:
                raise FtdrlError(f"Member {number} has been updated outside the pool. Only the pool may update it.")


def _default_members(geometry: Geometry) -> list[Learner]:
    leaders = [FTDRL(geometry, ADAPTIVE, half_life=half_life, rescale=True) for half_life in HALF_LIVES]
    return [*leaders, NeverMoving(geometry, x1=None if geometry._is_wide else leaders[0].decision)]


def _listed(members: Any) -> list[Any]:
    learners = list(members) if isinstance(members, Iterable) else []
    if not learners:
        raise FtdrlError("members must be a list of one or more learners, or None for the default ones.")
    if len(set(map(id, learners))) < len(learners):
        raise FtdrlError("A learner can be in a pool only once; make another for each member.")
    return learners


def _frozen(loss: Any) -> Any:
    return snapshot(loss) if isinstance(loss, cp.Expression) and loss.parameters() else loss


def _with_final_losses(now: Round, amending: Amending, state: State, geometry: Geometry) -> Round:
    assert state.pending is not None
    played = [number for number, _ in amending.finals]
    batch = [loss for _, loss in amending.finals]
    points = [state.pending.decisions[number] for number in played]
    stamps = [Stamp(x, loss.value(x, geometry.potential)) for x, loss in zip(points, batch)]
    return now._replace(batch=batch, played=played, stamps=stamps)


def _patience(weight: float, now: Round) -> float:
    """A member with next to no weight need not be solved for as often as it would be on its own."""
    return min(_IDLE_SHARE * now.received, _MOST_PATIENCE, _SLIGHT_WEIGHT / weight if weight else math.inf)


def _out(standing: Standing, reason: str) -> Standing:
    return Standing(standing.step.carried(), standing.state, reason)


def _share_of_rho(step: Step) -> float:
    gap = step.certificate.gap
    if not gap <= step.rho:
        return math.inf
    return gap / step.rho if 0 < gap < math.inf else 0.0
