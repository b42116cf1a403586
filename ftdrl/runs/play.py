"""Replays a stream of losses under delays, giving a learner only the feedback that it is entitled to."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl import delays as delay_patterns
from ftdrl.arrays import Array
from ftdrl.exceptions import FtdrlError, FtdrlWarning, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.guarantees.trace import OVERRIDDEN, Moves, Trace
from ftdrl.learners.base import Learner
from ftdrl.learners.error_models import as_errors
from ftdrl.learners.feedback import Feedback, read_point
from ftdrl.learners.step import Move
from ftdrl.limits import MAX_DENSE_ENTRIES, MAX_ROUNDS
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.solvers.certificate import Certificate


def require_stream(losses: Any) -> None:
    if isinstance(losses, cp.Expression | str) or not isinstance(losses, Iterable):
        raise FtdrlError("losses must be a list or an iterable of cvxpy expressions, one for each round.")


def read_stream(losses: Iterable[Any], geometry: Geometry) -> Iterator[tuple[Loss, float]]:
    """Read each loss as it is drawn, with the seconds that took."""
    owners: dict[int, int] = {}
    warned = not isinstance(losses, Sized)
    for t, expression in enumerate(losses, start=1):
        started, reader = perf_counter(), geometry.reader()
        try:
            loss = read_loss(expression, geometry, reader)
        except InvalidLoss as error:
            raise InvalidLoss(f"Round {t}: the loss cannot be used: {error}.") from None
        shared = [parameter for parameter in reader.parameters if owners.setdefault(id(parameter), t) != t]
        if shared and not warned:
            warned = True
            warnings.warn(
                f"Several losses in the list share the Parameter {shared[0].name()}, so all of them use its present "
                "value. If it was reassigned for each, pass a generator, or use NumPy arrays in its place.",
                FtdrlWarning,
                stacklevel=2,
            )
        yield loss, perf_counter() - started


def _require_room(rounds: int, dim: int) -> None:
    if rounds > MAX_ROUNDS or rounds * dim > MAX_DENSE_ENTRIES:
        raise FtdrlError(
            f"A run keeps every decision, and {rounds:,} rounds of dimension {dim:,} are past the limit of "
            f"{MAX_ROUNDS:,} rounds and {MAX_DENSE_ENTRIES:,} numbers. "
            "Use fewer rounds, or call update in your own loop."
        )


class Replay:
    """One pass of a learner over a stream. A list is read whole first; a generator is drawn round by round."""

    def __init__(self, learner: Learner, losses: Iterable[Any], delays: Any) -> None:
        if not isinstance(learner, Learner):
            raise FtdrlError("The first argument of run must be a learner, such as ftdrl.FTDRL(geometry).")
        if learner.round:
            raise FtdrlError("This learner has already played, and regret is counted from round 1; make a new one.")
        require_stream(losses)
        self.learner, self.delays = learner, delay_patterns.checked(delays)
        self.length = len(losses) if isinstance(losses, Sized) else self.delays.size if self.delays.ndim else None
        _require_room(self.length or 0, learner.geometry.dim)
        self.stream = read_stream(losses, learner.geometry)
        if isinstance(losses, Sized):
            delay_patterns.require_same_length(self.delays.size if self.delays.ndim else len(losses), len(losses))
            self.stream = iter(list(self.stream))
        self.losses: list[Loss] = []
        self._reading_times: list[float] = []
        self._gradients: list[Array] = []
        self._rows: list[tuple[Any, ...]] = []
        self._moves: list[tuple[int, Move]] = []
        self._due: dict[float, list[int]] = defaultdict(list)

    def _draw(self, t: int) -> Loss | None:
        if t == len(self.losses) and (drawn := next(self.stream, None)) is not None:
            self.losses.append(drawn[0])
            self._reading_times.append(drawn[1])
        return self.losses[t] if t < len(self.losses) else None

    def rounds(self) -> Iterator[int]:
        for t in itertools.count():
            loss = self._draw(t)
            if self.delays.ndim and (loss is None) != (t == self.delays.size):
                delay_patterns.require_same_length(self.delays.size, t if loss is None else f"more than {t}")
            if loss is None:
                break
            _require_room(t + 1, self.learner.geometry.dim)
            self._play(t, loss)
            yield t
        if not self.losses:
            raise FtdrlError("There are no losses to play; if they come from a generator, it may be used up.")

    def _play(self, t: int, loss: Loss) -> None:
        learner, psi = self.learner, self.learner.geometry.potential
        played, x = learner.last_step, learner.decision
        certificate = played.certificate
        if type(learner).decision is not Learner.decision:
            x = read_point(f"The decision of round {t + 1}", x, learner.geometry.dim)
            if not np.array_equal(x, played.decision):
                certificate = Certificate(math.inf, certificate.lower, OVERRIDDEN)
        started = perf_counter()
        feedback: Sequence[Any] = self.losses
        if learner.feedback is Feedback.GRADIENT:
            try:
                self._gradients.append(loss.subgradient(x, psi))
            except InvalidLoss as error:
                raise InvalidLoss(f"Round {t + 1}: the loss cannot be used: {error}.") from None
            feedback = self._gradients
        seconds = perf_counter() - started
        delay = float(self.delays[t] if self.delays.ndim else self.delays)
        self._due[t + delay - 1].append(t)
        due = self._due.pop(t, [])
        options: dict[str, Any] = {}
        if as_errors(learner.errors).mode == "adversarial":
            options["upcoming"] = self._draw(t + 1) or loss
        if learner.needs_rounds:
            options["rounds"] = [k + 1 for k in due]
        step = learner.update([feedback[k] for k in due], **options)
        seconds += step.seconds + sum(self._reading_times[k] for k in due)
        self._moves += [(t, move) for move in step.moves]
        upper, lower, method, *_ = certificate
        value, epoch = loss.value(x, psi), played.epoch_start - 1
        self._rows.append(
            (delay, x, value, upper, lower, played.rho, played.eta, method, step.iterations, seconds, epoch)
        )

    def trace(self) -> Trace:
        gradients = np.array(self._gradients) if self._gradients else None
        columns: list[Any] = [np.array(column) for column in zip(*self._rows)]
        moves = self._move_table() if self.learner.guarantee.has_moves else None
        return replace(Trace(*columns), gradients=gradients, moves=moves)

    def _move_table(self) -> Moves:
        moves, dim = [move for _, move in self._moves], self.learner.geometry.dim
        return Moves(
            rounds=np.array([t for t, _ in self._moves], dtype=int),
            applied=np.array([move.applied for move in moves], dtype=int),
            etas=np.array([move.eta for move in moves]),
            uppers=np.array([move.certificate.upper for move in moves]),
            lowers=np.array([move.certificate.lower for move in moves]),
            exact=np.array([move.exact for move in moves], dtype=bool),
            gradients=np.array([move.gradient for move in moves]).reshape(-1, dim),
            centres=np.array([move.centre for move in moves]).reshape(-1, dim),
            points=np.array([move.x for move in moves]).reshape(-1, dim),
            thetas=np.array([move.theta for move in moves]).reshape(-1, dim),
        )


def warn_of_infinite_losses(losses: Array) -> None:
    rounds = np.flatnonzero(losses == math.inf) + 1
    if rounds.size:
        warnings.warn(
            f"The loss of round {rounds[0]} is infinite at the point played ({rounds.size} such in all), so the regret "
            "is infinite. Keep X inside the losses' domains, with a floor or constraints.",
            FtdrlWarning,
            stacklevel=4,
        )
