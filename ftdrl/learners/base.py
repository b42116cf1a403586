"""What all learners share: reading feedback, solving to rho, reporting a miss, and changing state all at once."""

import math
import os
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from time import perf_counter
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ftdrl import arguments
from ftdrl.arrays import Array, norm
from ftdrl.conic.solve import Outcome
from ftdrl.exceptions import CertificationError, FtdrlError, FtdrlWarning, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.learners.errors import Errors, as_errors
from ftdrl.learners.feedback import READERS, Feedback, as_batch, gradient_at, read_function, read_point
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import Rho, TheoremRho, as_rho
from ftdrl.losses.history import History
from ftdrl.losses.loss import Loss
from ftdrl.solvers import inexact
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.minimise import general_path_reason, minimise
from ftdrl.solvers.objective import Objective, Solution
from ftdrl.storage.archive import read_archive, write_archive
from ftdrl.storage.codec import storable

FORMAT, FORMAT_VERSION = "ftdrl learner", 1
_SOLVERS = ("auto", "clarabel")


@storable
class State(NamedTuple):
    """All that changes from round to round. It is replaced whole, so an error or Ctrl-C changes nothing.

    `waiting` is the sum over the rounds so far of the feedback outstanding in each.
    """

    step: Step
    core: Any
    round: int = 0
    received: int = 0
    waiting: int = 0


class Round(NamedTuple):
    """The round that is ending. `received` and `waiting` include it."""

    t: int
    batch: list[Any]
    received: int
    waiting: int
    upcoming: Any = None


class Learner(ABC):
    """An online algorithm: play `decision`, then call `update` with whatever feedback arrived.

    Args:
        geometry: the set X and the regulariser psi.
        rho: the tolerance: a number, a function of the round, a `Decay` or a `TheoremRho`. None is the theorem's,
            and 0 is as exact as floating point allows.
        lipschitz: G, a bound on the gradients' dual norm on X. None uses the largest seen so far.
        x1: the first decision. None is the minimiser of psi.
        solver: "auto", or "clarabel" to force the general path.
        strict: raise `CertificationError` on a miss, instead of warning once.
        errors: an `Errors`, or the name of its mode.
    """

    feedback: ClassVar[Feedback]

    def __init__(
        self,
        geometry: Geometry,
        rho: Rho | str | None,
        lipschitz: float | None,
        x1: Any,
        solver: str,
        strict: bool,
        errors: Errors | str,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise FtdrlError(
                f"The first argument must be a geometry, such as Euclidean(x), not {type(geometry).__name__}."
            )
        self.geometry, self.rho, self.errors = geometry, as_rho(rho), as_errors(errors)
        self.lipschitz = arguments.optional_positive("lipschitz", lipschitz)
        self.solver, self.strict = arguments.one_of("solver", solver, _SOLVERS), bool(strict)
        self._x1 = None if x1 is None else _feasible_start(x1, geometry)
        self._warned = False
        with np.errstate(all="ignore"):
            self._state = State(*self._start())

    @abstractmethod
    def _start(self) -> tuple[Step, Any]:
        """The first step, and the algorithm's own part of the state."""

    @abstractmethod
    def _advance(self, state: State, now: Round) -> tuple[Step, Any]:
        """The same after one more round. It must not change `state`."""

    @property
    def decision(self) -> Array:
        """The point to play now. It is a copy."""
        return self._state.step.decision

    @property
    def round(self) -> int:
        """How many rounds have ended."""
        return self._state.round

    @property
    def path(self) -> str:
        """Which solvers the history takes: "fast" or "general"."""
        return "fast" if self.path_reason is None else "general"

    @property
    def path_reason(self) -> str | None:
        """The subexpression or setting that forced the general path, if any."""
        return (
            'solver="clarabel"'
            if self.solver == "clarabel"
            else general_path_reason(*self._solved_problem(self._state.core))
        )

    @abstractmethod
    def _solved_problem(self, core: Any) -> tuple[Geometry, History]: ...

    @classmethod
    def stepping_geometry(cls, geometry: Geometry) -> Geometry:
        """The geometry whose psi and norm the algorithm steps in."""
        return geometry

    def update(self, feedback: Any = (), *, upcoming: Any = None) -> Step:
        """End the round with what arrived: none, one or many pieces of feedback, with no time stamps.

        `upcoming` is the next round's loss, for adversarial errors. Without it they aim at the newest feedback.
        """
        return self._update(feedback, upcoming)

    @np.errstate(all="ignore")
    def _update(self, feedback: Any, upcoming: Any) -> Step:
        started, state = perf_counter(), self._state
        t, read, batch = state.round + 1, READERS[self.feedback._name_], []
        try:
            for item in feedback if type(feedback) is list else as_batch(feedback, self.feedback):
                batch.append(read(item, self.geometry))
        except InvalidLoss as error:
            raise InvalidLoss(f"Round {t}: feedback {len(batch) + 1} cannot be used: {error}.") from None
        received = state.received + len(batch)
        waiting = state.waiting + max(t - received, 0)
        try:
            step, core = self._advance(state, Round(t, batch, received, waiting, upcoming))
        except InvalidLoss as error:
            raise InvalidLoss(f"Round {t}: the feedback cannot be used: {error}.") from None
        missed = not step.certificate.upper - step.certificate.lower <= step.rho
        if missed and self.strict:
            raise CertificationError(f"{_miss(t, step)} The learner is unchanged; raise rho, or rescale the data.")
        step.seconds = perf_counter() - started
        self._state = State(step.carried(), core, t, received, waiting)
        if missed and not self._warned and self.errors.mode != "shift":
            self._warned = True
            warnings.warn(f"{_miss(t, step)} Later misses show only in step.certified.", FtdrlWarning, stacklevel=4)
        return step

    def _tolerance(self, t: int, theorem: float) -> float:
        rho = self.rho
        if isinstance(rho, TheoremRho):
            return rho.multiple * min(theorem, 1e300)
        return arguments.positive(f"rho({t})", rho(t), or_zero=True) if callable(rho) else rho

    def _first_step(self, x: Array, certificate: Certificate, eta: float) -> Step:
        """Nothing is asked of the start, so it is never a miss."""
        rho = self._tolerance(1, 0.0) or certificate.exact_tolerance
        return Step(x, rho if certificate.gap <= rho else math.inf, certificate, eta)

    def _solve(
        self, objective: Objective, previous: Solution, rho: float, now: Round, added: list[Loss], inner: int = 0
    ) -> tuple[Solution, Solution]:
        """The solution to go on from, and the one to play under the error model. `inner` counts down to 0."""
        mode, force = self.errors.mode, self.solver == "clarabel"
        asked = {"lazy": rho, "shift": 0.0}.get(mode, rho * inexact.ACCURATE_SHARE)
        solved = minimise(objective, previous._replace(iterations=0), asked, added, force)
        if solved.outcome is Outcome.INFEASIBLE:
            raise InvalidLoss("no point of X lies in the domains of all the losses so far")
        if solved.outcome is Outcome.UNBOUNDED:
            raise FtdrlError(
                f"Round {now.t}: the objective is unbounded below on X, so there is no leader. "
                "Give the geometry a radius, add a ridge term to the losses, or use FTDRL."
            )
        if mode == "lazy" or (mode == "shift" and (inner or not self.errors.scale)):
            return solved, solved
        if mode == "shift":
            x = inexact.shifted(self.geometry, solved.x, self.errors.shift(now.t))
            return solved, inexact.played_at(objective, solved, x)
        played = inexact.spend_budget(objective, solved, rho, self._error_direction(solved.x, now, inner), force)
        return solved._replace(memory=played.memory), played

    def _error_direction(self, x: Array, now: Round, inner: int) -> Array:
        if self.errors.mode == "adversarial" and (now.upcoming is not None or now.batch):
            target = now.batch[-1] if now.upcoming is None else read_function(now.upcoming, self.geometry)
            try:
                gradient = gradient_at(target, x, self.geometry)
            except InvalidLoss:  # The loss is already infinite here.
                gradient = np.zeros(0)
            if norm(gradient) > 1e-150:
                return gradient
        return self.errors.random_direction(x.size, now.t, inner)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the learner to one file, atomically. `load_learner` reads it back."""
        write_archive(Path(path), FORMAT, FORMAT_VERSION, self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.geometry!r}, round={self.round})"


def load_learner(path: str | os.PathLike[str], *, rho: Rho | None = None) -> Learner:
    """Read a saved learner, running no code from the file. It takes losses in any variable of the right length.

    A `rho` that was a function of your own is not stored, so pass it again.
    """

    def schedule() -> Rho:
        if rho is None:
            raise FtdrlError(f"{path} was saved with a function for rho, and code is not stored; pass it as rho=.")
        return as_rho(rho)

    learner = read_archive(Path(path), FORMAT, FORMAT_VERSION, schedule)
    if not isinstance(learner, Learner) or not isinstance(getattr(learner, "_state", None), State):
        raise FtdrlError(f"{path} does not hold a whole learner.")
    if rho is not None and learner.rho is not rho:
        raise FtdrlError(f"{path} holds its own rho; pass rho= only for a learner saved with a function.")
    return learner


def psi_minimum(geometry: Geometry, weight: float = 1.0) -> Solution:
    return minimise(Objective(geometry, History.of(geometry.dim), weight), None, 0.0)


def _feasible_start(x1: Any, geometry: Geometry) -> Array:
    x = read_point("x1", x1, geometry.dim)
    inside = x if geometry.region.contains(x) else geometry.region.restore(x)
    if norm(inside - x) > 1e-8 * (1 + norm(x)):
        raise FtdrlError("x1 is not in X; pass a feasible point, or leave it out to start at the minimiser of psi.")
    return inside


def _miss(t: int, step: Step) -> str:
    return f"Round {t}: the certified gap is {step.certificate.gap:.3g}, above rho = {step.rho:.3g}."
