"""How a replay talks to a learner: one of ftdrl's, or any object with `geometry`, `decision` and `update`."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.guarantees.base import AlgorithmGuarantee
from ftdrl.guarantees.trace import OVERRIDDEN, OWN, Method
from ftdrl.learners import Learner, guarantee_of
from ftdrl.learners.error_models import as_errors
from ftdrl.learners.feedback import Feedback, read_point
from ftdrl.learners.step import Step
from ftdrl.numerics.arrays import norm
from ftdrl.solvers.certificate import Certificate

# How far outside X a point may be, relative to its size. Solvers of the user's own leave about this much.
_STRAY = 1e-6


def takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        return keyword in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def player_for(learner: Any) -> "Player":
    if isinstance(learner, Learner):
        return Player(learner)
    is_learner = callable(getattr(learner, "update", None)) and hasattr(learner, "decision")
    if isinstance(learner, type) or not is_learner or not isinstance(getattr(learner, "geometry", None), Geometry):
        raise FtdrlError(
            "The first argument of run must be a learner, such as ftdrl.FTDRL(geometry), "
            "or an object with a geometry, a decision and an update(losses)."
        )
    return OwnPlayer(learner)


class Player:
    """One of ftdrl's learners, or a subclass."""

    # Whether it is given the user's expressions, instead of the losses that were read from them.
    takes_expressions = False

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
        return Step(self._own_point(t), step.rho, unknown, step.eta, epoch_start=step.epoch_start)

    def _own_point(self, t: int) -> np.ndarray:
        x = read_point(f"The decision of round {t}", self.learner.decision, self.geometry.dim)
        region = self.geometry.region
        if not region.contains(x) and norm(region.restore(x) - x) > _STRAY * (1 + norm(x)):
            raise FtdrlError(f"The decision of round {t} is not in X, so its regret would mean nothing.")
        return x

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

    @property
    def method(self) -> Method:
        return Method(OWN + type(self.learner).__name__, False, None, None, None, "its own", "lazy", "auto")

    def to_play(self, t: int) -> Step:
        x = self._own_point(t)
        if self._last is not None and np.array_equal(x, self._last.decision):
            return self._last
        return Step(x, 0.0, Certificate(math.inf, -math.inf, "none"), math.inf)

    def update(self, feedback: list[Any], rounds: list[int], options: dict[str, Any]) -> Step:
        if options and not takes(self.learner.update, "hint"):
            raise FtdrlError(f"There is a hint, but {type(self.learner).__name__}.update takes no hint=.")
        started = perf_counter()
        returned = super().update(feedback, rounds, options)
        self._last = returned if isinstance(returned, Step) else self._last
        iterations = returned.iterations if isinstance(returned, Step) else 0
        return Step(
            np.zeros(0),
            0.0,
            Certificate(math.inf, -math.inf, "none"),
            math.inf,
            iterations,
            (),
            perf_counter() - started,
        )
