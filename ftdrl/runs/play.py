"""Replays a stream of losses under delays, giving a learner only the feedback that it is entitled to."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from ftdrl import delays as delay_patterns
from ftdrl.arrays import Array
from ftdrl.exceptions import FtdrlError, FtdrlWarning, InvalidLoss
from ftdrl.expressions.snapshot import snapshot
from ftdrl.geometry import Geometry
from ftdrl.guarantees.setting import ADAPTIVE
from ftdrl.guarantees.trace import Moves, Trace
from ftdrl.learners.step import Move, Step
from ftdrl.limits import MAX_DENSE_ENTRIES, MAX_ROUNDS
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.runs.players import Player

# From the round that is ending and the point played in it, to an expression or None.
Hint: TypeAlias = Callable[[int, Array], Any]


class Drawn(NamedTuple):
    loss: Loss
    seconds: float
    expression: Any
    has_parameters: bool


def require_stream(losses: Any) -> None:
    if isinstance(losses, cp.Expression | str) or not isinstance(losses, Iterable):
        raise FtdrlError("losses must be a list or an iterable of cvxpy expressions, one for each round.")


def read_stream(losses: Iterable[Any], geometry: Geometry) -> Iterator[Drawn]:
    """Read each loss as it is drawn."""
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
        yield Drawn(loss, perf_counter() - started, expression, bool(reader.parameters))


def _require_room(rounds: int, dim: int) -> None:
    if rounds > MAX_ROUNDS or rounds * dim > MAX_DENSE_ENTRIES:
        raise FtdrlError(
            f"A run keeps every decision, and {rounds:,} rounds of dimension {dim:,} are past the limit of "
            f"{MAX_ROUNDS:,} rounds and {MAX_DENSE_ENTRIES:,} numbers. "
            "Use fewer rounds, or call update in your own loop."
        )


class _Row(NamedTuple):
    """`played` chose the round's decision, and the work is that of the round's own update."""

    delay: float
    played: Step
    loss: float
    iterations: int
    seconds: float


class Replay:
    """One pass of a learner over a stream. A list is read whole first; a generator is drawn round by round."""

    def __init__(self, player: Player, losses: Iterable[Any], delays: Any, hint: Hint | None) -> None:
        if hint is not None and (not callable(hint) or isinstance(hint, cp.Expression)):
            raise FtdrlError("In a run, hint is a function of the round and its decision, and returns an expression.")
        require_stream(losses)
        self.player, self.hint, self.delays = player, hint, delay_patterns.checked(delays)
        self.length = len(losses) if isinstance(losses, Sized) else self.delays.size if self.delays.ndim else None
        _require_room(self.length or 0, player.geometry.dim)
        self.stream = read_stream(losses, player.geometry)
        if isinstance(losses, Sized):
            delay_patterns.require_same_length(self.delays.size if self.delays.ndim else len(losses), len(losses))
            self.stream = iter(list(self.stream))
        self.losses: list[Loss] = []
        self._expressions: list[Any] = []
        self._reading_times: list[float] = []
        self._gradients: list[Array] = []
        self._rows: list[_Row] = []
        self._moves: list[tuple[int, Move]] = []
        self._due: dict[float, list[int]] = defaultdict(list)

    def _draw(self, t: int) -> Loss | None:
        if t == len(self.losses) and (drawn := next(self.stream, None)) is not None:
            self.losses.append(drawn.loss)
            self._reading_times.append(drawn.seconds)
            if self.player.takes_expressions:
                self._expressions.append(snapshot(drawn.expression) if drawn.has_parameters else drawn.expression)
        return self.losses[t] if t < len(self.losses) else None

    def rounds(self) -> Iterator[int]:
        for t in itertools.count():
            loss = self._draw(t)
            if self.delays.ndim and (loss is None) != (t == self.delays.size):
                delay_patterns.require_same_length(self.delays.size, t if loss is None else f"more than {t}")
            if loss is None:
                break
            _require_room(t + 1, self.player.geometry.dim)
            self._play(t, loss)
            yield t
        if not self.losses:
            raise FtdrlError("There are no losses to play; if they come from a generator, it may be used up.")

    def _play(self, t: int, loss: Loss) -> None:
        player, psi = self.player, self.player.geometry.potential
        played = player.to_play(t + 1)
        x, started = played.point, perf_counter()
        feedback: Sequence[Any] = self._expressions if player.takes_expressions else self.losses
        if player.takes_gradients:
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
        if player.looks_ahead:
            options["upcoming"] = self._draw(t + 1) or loss
        if self.hint is not None and (hint := self.hint(t + 1, x.copy())) is not None:
            options["hint"] = hint
        step = player.update([feedback[k] for k in due], [k + 1 for k in due], options)
        seconds += step.seconds + sum(self._reading_times[k] for k in due)
        self._moves += [(t, move) for move in step.moves]
        # A witness is as large as the decision, and a run keeps none.
        played = replace(played, certificate=played.certificate._replace(witness=None))
        self._rows.append(_Row(delay, played, loss.value(x, psi), step.iterations, seconds))

    def trace(self) -> Trace:
        delays, steps, losses, iterations, seconds = zip(*self._rows)
        hinted = np.array([step.hinted for step in steps])
        return Trace(
            delays=np.array(delays),
            decisions=np.array([step.point for step in steps]),
            losses=np.array(losses),
            uppers=np.array([step.certificate.upper for step in steps]),
            lowers=np.array([step.certificate.lower for step in steps]),
            rhos=np.array([step.rho for step in steps]),
            etas=np.array([step.eta for step in steps]),
            methods=np.array([step.certificate.method for step in steps]),
            iterations=np.array(iterations),
            seconds=np.array(seconds),
            epochs=np.array([step.epoch_start - 1 for step in steps]),
            gradients=np.array(self._gradients) if self._gradients else None,
            moves=self._move_table() if self.player.guarantee.has_moves else None,
            hinted=hinted if hinted.any() else None,
            rules=np.array([int(step.rule) for step in steps]) if self.player.method.eta == ADAPTIVE else None,
        )

    def _move_table(self) -> Moves:
        moves, dim = [move for _, move in self._moves], self.player.geometry.dim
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
