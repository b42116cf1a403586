"""How a pool drives each kind of member."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ftdrl.exceptions import CertificationError, FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.guarantees.pool import NEVER_MOVING
from ftdrl.guarantees.trace import Method
from ftdrl.guarantees.unknown import NoGuarantee
from ftdrl.history.history import History
from ftdrl.history.spaces import Space
from ftdrl.learners.base import Learner, State
from ftdrl.learners.feedback import Feedback, Round, gradient_at, read_function
from ftdrl.learners.own import NO_CERTIFICATE, held_to, is_a_learner, method_of_own, own_step, takes
from ftdrl.learners.step import Step
from ftdrl.numerics.arrays import Array
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.closed_form import CLOSED_FORM
from ftdrl.solvers.inexact import shifted


class NeverMoving(Learner):
    """Plays `x1`, or else the origin, or the nearest point that a round's constraints allow.

    It has no objective, so there is nothing for it to miss.
    """

    name = NEVER_MOVING
    feedback = Feedback.LOSS
    guarantee = NoGuarantee()
    rho = 0.0

    def _start(self) -> tuple[Step, None]:
        space = Space.least_for(self.geometry)
        x = space.outer_vector(np.zeros(space.geometry.dim)) if self.x1 is None else self.x1
        return Step(x, 0.0, Certificate(0.0, 0.0, CLOSED_FORM), math.inf), None

    def _advance(self, state: State, now: Round) -> tuple[Step, None]:
        if now.restriction is None:
            return self._start() if state.step.constrained else (state.step.carried(), None)
        step = self._start()[0]
        step.point = np.asarray(step.point)
        if not now.restriction.allows(step.point):
            step.point = shifted(now.restriction.applied_to(self.geometry.euclidean()), step.point, 0.0)
        step.constrained = True
        return step, None

    def _solved_problem(self, algorithm: None) -> tuple[Geometry, History]:
        return self.geometry, History.of(self.geometry.dim)


class Standing(NamedTuple):
    """A member's last step and, if the pool holds it, its state. `why_out` is set once it has lost its weight."""

    step: Step
    state: State | None = None
    why_out: str | None = None


class Written(NamedTuple):
    """A round's feedback and hint, as the user wrote them."""

    feedback: list[Any]
    hint: Any


class Member(ABC):
    """A learner in a pool."""

    def __init__(self, learner: Any, geometry: Geometry) -> None:
        self.learner = learner
        self.geometry = geometry

    @property
    @abstractmethod
    def method(self) -> Method: ...

    @property
    def takes_constraints(self) -> bool:
        learner = self.learner
        is_descent = isinstance(learner, Learner) and learner.guarantee.has_moves
        return takes(learner.update, "constraints") and not is_descent

    @abstractmethod
    def first(self) -> Standing: ...

    @abstractmethod
    def after(self, standing: Standing, now: Round, written: Written) -> Standing:
        """End its round. The stamps in `now` are its own."""


class SharingMember(Member):
    """One of ftdrl's learners, new, on the pool's own geometry. It takes the losses that the pool has read.

    Its state is replaced only when the pool's is, so an error changes neither.
    """

    learner: Learner

    @property
    def method(self) -> Method:
        return self.learner.method

    def first(self) -> Standing:
        # The pool keeps the pending decisions, or each member would keep all the losses a second time.
        state = self.learner._state._replace(pending=None)
        return Standing(state.step, state)

    def after(self, standing: Standing, now: Round, written: Written) -> Standing:
        learner = self.learner
        assert standing.state is not None
        if learner.feedback is Feedback.GRADIENT:
            pairs = zip(now.batch, now.stamps or ())
            now = now._replace(batch=[gradient_at(loss, stamp.x, self.geometry) for loss, stamp in pairs])
            now = now._replace(stamps=_linearised(now))
        if now.hint is not None and learner.guarantee.has_moves:
            now = now._replace(hint=None)
        step, algorithm = learner._advance(standing.state, now)
        if learner.strict and not step.certified:
            raise CertificationError(f"Its certified gap is {step.certificate.gap:.3g}, above rho = {step.rho:.3g}.")
        return Standing(step, State(step.carried(), algorithm, now.t, now.received, now.waiting))


class SeparateMember(Member):
    """Any other learner. It is given the user's expressions through its own `update`, which cannot be undone."""

    def __init__(self, learner: Any, geometry: Geometry) -> None:
        super().__init__(learner, geometry)
        self._earlier_rounds = learner.round if isinstance(learner, Learner) else 0

    @property
    def method(self) -> Method:
        return method_of_own(self.learner)

    def first(self) -> Standing:
        return Standing(self._step(None))

    def after(self, standing: Standing, now: Round, written: Written) -> Standing:
        learner = self.learner
        feedback = written.feedback
        is_ftdrls = isinstance(learner, Learner)
        if is_ftdrls and learner.round != self._earlier_rounds + now.t - 1:
            raise FtdrlError("It has been updated outside the pool.")
        if is_ftdrls and learner.feedback is Feedback.GRADIENT:
            pairs = zip(feedback, now.stamps or ())
            feedback = [self._gradient(loss, stamp.x) for loss, stamp in pairs]
        options: dict[str, Any] = {}
        if takes(learner.update, "rounds"):
            options["rounds"] = [self._earlier_rounds + played for played in now.played or ()]
        takes_hints = takes(learner.update, "hint") and not (is_ftdrls and learner.guarantee.has_moves)
        if written.hint is not None and takes_hints:
            options["hint"] = written.hint
        if now.restriction is not None:
            options["constraints"] = now.restriction.written
        returned = learner.update(list(feedback), **options)
        # Its last certificate is for an objective without the new losses.
        is_outdated = feedback or is_ftdrls or now.restriction or standing.step.constrained
        step = self._step(returned if isinstance(returned, Step) else None if is_outdated else standing.step)
        return Standing(step if now.restriction is None else held_to(now.restriction, step, "Its decision"))

    def _step(self, known: Step | None) -> Step:
        if isinstance(self.learner, Learner):
            known = known or self.learner.last_step
        step = own_step(self.learner, self.geometry, known, "Its decision")
        region = self.geometry.region
        if region.contains(step.point):
            return step
        # It has strayed a little. The pool's bounds need it to be scored at a point of X.
        return Step(region.restore(step.point), 0.0, NO_CERTIFICATE, math.inf)

    def _gradient(self, loss: Any, x: Array) -> Array:
        return gradient_at(read_function(loss, self.learner.geometry), x, self.learner.geometry)


def member_for(learner: Any, geometry: Geometry, number: int) -> Member:
    if not is_a_learner(learner):
        raise FtdrlError(
            f"Member {number} must be a learner, such as ftdrl.FTDRL(geometry), "
            "or an object with a geometry, a decision and an update(losses)."
        )
    if learner.geometry.dim != geometry.dim:
        raise FtdrlError(f"Member {number} has {learner.geometry.dim} coordinates, and the pool has {geometry.dim}.")
    kind = type(learner)
    is_plain = isinstance(learner, Learner) and kind.update is Learner.update and kind.decision is Learner.decision
    # A pool within a pool has its own update, and so is kept separate.
    can_share = is_plain and learner.geometry is geometry and not learner.round
    return (SharingMember if can_share else SeparateMember)(learner, geometry)


def _linearised(now: Round) -> list[Any] | None:
    """A learner that sees only gradients is charged for the linear losses that they stand for."""
    if now.stamps is None:
        return None
    return [
        stamp._replace(paid=float(gradient.dot(np.asarray(stamp.x)))) for gradient, stamp in zip(now.batch, now.stamps)
    ]
