"""How a replay talks to a learner: one of ftdrl's, or any object with `geometry`, `decision` and `update`."""

import inspect
import math
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry.restriction import Restriction
from ftdrl.guarantees.setting import AlgorithmGuarantee
from ftdrl.guarantees.trace import OVERRIDDEN, Method
from ftdrl.learners import Learner, Pool, guarantee_of
from ftdrl.learners.error_models import as_errors
from ftdrl.learners.feedback import Feedback
from ftdrl.learners.own import NO_CERTIFICATE, held_to, is_a_learner, method_of_own, own_point, own_step, takes
from ftdrl.learners.step import Step
from ftdrl.solvers.certificate import Certificate


def player_for(learner: Any) -> "Player":
    if isinstance(learner, Learner):
        return Player(learner)
    if not is_a_learner(learner):
        raise FtdrlError(
            "The first argument of run must be a learner, such as ftdrl.FTDRL(geometry), "
            "or an object with a geometry, a decision and an update(losses)."
        )
    return OwnPlayer(learner)


class Player:
    """One of ftdrl's learners, or a subclass."""

    def __init__(self, learner: Any, earlier_rounds: int = 0) -> None:
        if isinstance(learner, Learner) and learner.round != earlier_rounds:
            raise FtdrlError("This learner has already played, and regret is counted from round 1; make a new one.")
        self.learner = learner
        self.geometry = learner.geometry
        self._earlier_rounds = earlier_rounds
        parameters = inspect.signature(learner.update).parameters.values()
        passes_on = isinstance(learner, Learner) and any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._takes_rounds = passes_on or takes(learner.update, "rounds")

    @property
    def takes_expressions(self) -> bool:
        """Whether it is given the user's expressions, instead of the losses that were read from them."""
        return isinstance(self.learner, Pool) and self.learner._needs_expressions

    @property
    def method(self) -> Method:
        return replace(self.learner.method, earlier_rounds=self._earlier_rounds)

    @property
    def guarantee(self) -> AlgorithmGuarantee:
        return guarantee_of(self.method)

    @property
    def path_reason(self) -> str | None:
        return self.learner.path_reason

    @property
    def takes_gradients(self) -> bool:
        return self.learner.feedback is Feedback.GRADIENT

    @property
    def looks_ahead(self) -> bool:
        return as_errors(self.learner.errors).mode == "adversarial"

    def to_play(self, t: int) -> Step:
        """The decision of round t, with what is known of it."""
        step = self.learner.last_step
        if type(self.learner).decision is Learner.decision or np.array_equal(self.learner.decision, step.decision):
            return step
        unknown = Certificate(math.inf, step.certificate.lower, OVERRIDDEN)
        x = own_point(self.learner, self.geometry, f"The decision of round {t}")
        return Step(x, step.rho, unknown, step.eta, epoch_start=step.epoch_start, constrained=step.constrained)

    def update(self, feedback: list[Any], rounds: list[int], options: dict[str, Any]) -> Step:
        """The work of the round."""
        rounds = [self._earlier_rounds + t for t in rounds] if self._earlier_rounds else rounds
        return self.learner.update(feedback, **options, **({"rounds": rounds} if self._takes_rounds else {}))


class OwnPlayer(Player):
    """If its `update` returns the `Step` of its next decision, as `solve` gives, that certificate is recorded."""

    takes_expressions = True
    path_reason = None
    takes_gradients = looks_ahead = False
    _last: Step | None = None
    _restriction: Restriction | None = None
    _rounds_ended = 0

    @property
    def method(self) -> Method:
        return method_of_own(self.learner)

    def to_play(self, t: int) -> Step:
        name = f"The decision of round {t}"
        step = own_step(self.learner, self.geometry, self._last, name)
        return step if self._restriction is None else held_to(self._restriction, step, name)

    def update(self, feedback: list[Any], rounds: list[int], options: dict[str, Any]) -> Step:
        for name in options:
            if not takes(self.learner.update, name):
                what = "is a hint" if name == "hint" else "are constraints"
                raise FtdrlError(f"There {what}, but {type(self.learner).__name__}.update takes no {name}=.")
        self._restriction = Restriction.of(self.geometry, options.get("constraints"), self._rounds_ended + 1)
        started = perf_counter()
        returned = super().update(feedback, rounds, options)
        if isinstance(returned, Step):
            self._last = returned
        elif feedback or options:  # The last certificate is for another objective.
            self._last = None
        self._rounds_ended += 1
        iterations = returned.iterations if isinstance(returned, Step) else 0
        return Step(np.zeros(0), 0.0, NO_CERTIFICATE, math.inf, iterations, seconds=perf_counter() - started)
