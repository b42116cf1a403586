"""Replays a stream of losses under delays, giving a learner only the feedback that it is entitled to."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np

from ftdrl import delays as delay_patterns
from ftdrl.exceptions import FtdrlError, FtdrlWarning, InvalidLoss
from ftdrl.guarantees.trace import Trace
from ftdrl.learners import Learner, Pool
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.wide import WideVector
from ftdrl.runs.players import Player
from ftdrl.runs.record import PoolRecord, Record
from ftdrl.runs.steering import Steering
from ftdrl.runs.streams import Drawn, as_stream, drawn_from, length_of
from ftdrl.support.limits import MAX_DENSE_ENTRIES, MAX_ROUNDS


def _require_room(rounds: int, numbers: int, dim: int) -> None:
    if rounds > MAX_ROUNDS or numbers > MAX_DENSE_ENTRIES:
        raise FtdrlError(
            f"A run keeps every decision, and {rounds:,} rounds of dimension {dim:,} are past the limit of "
            f"{MAX_ROUNDS:,} rounds and {MAX_DENSE_ENTRIES:,} numbers. "
            "Use fewer rounds, or call update in your own loop."
        )


class Replay:
    """One pass of a learner over a stream. A list or a vector is read whole first; a generator, round by round."""

    def __init__(self, player: Player, losses: Any, delays: Any, steering: Steering) -> None:
        losses = as_stream(losses)
        geometry = player.geometry
        self.player = player
        self._steering = steering
        self.delays = delay_patterns.checked(delays)
        self.length = length_of(losses)
        if self.length is not None:
            delay_patterns.require_same_length(self.delays.size if self.delays.ndim else self.length, self.length)
        elif self.delays.ndim:
            self.length = self.delays.size
        # A pool's run keeps its members' decisions too.
        members = player.learner.members if isinstance(player.learner, Pool) else ()
        # Wide decisions are kept sparsely, so their size is known only as they come.
        is_wide = isinstance(player.learner, Learner) and isinstance(player.learner.last_step.point, WideVector)
        self._numbers_a_round = 0 if is_wide else geometry.dim * (1 + len(members))
        _require_room(self.length or 0, (self.length or 0) * self._numbers_a_round, geometry.dim)
        self.losses, self._stream = drawn_from(losses, geometry, keep_expressions=player.takes_expressions)
        self._record = Record(geometry.dim)
        self._pool_record = PoolRecord(player.learner) if isinstance(player.learner, Pool) else None
        self._ahead: Drawn | None = None
        # By the round that they end: each round played, its feedback, and the seconds spent in reading that.
        self._due: dict[float, list[tuple[int, Any, float]]] = defaultdict(list)

    def rounds(self) -> Iterator[int]:
        for t in itertools.count():
            drawn = self._ahead or next(self._stream, None)
            self._ahead = None
            if self.delays.ndim and (drawn is None) != (t == self.delays.size):
                delay_patterns.require_same_length(self.delays.size, t if drawn is None else f"more than {t}")
            if drawn is None:
                break
            kept = (t + 1) * self._numbers_a_round or self._numbers_kept()
            _require_room(t + 1, kept, self.player.geometry.dim)
            self._play(t, drawn)
            yield t
        if not self.losses:
            raise FtdrlError("There are no losses to play; if they come from a generator, it may be used up.")

    def _numbers_kept(self) -> int:
        return self._record.numbers_kept + (0 if self._pool_record is None else self._pool_record.numbers_kept)

    def _play(self, t: int, drawn: Drawn) -> None:
        player = self.player
        psi = self.player.geometry.potential
        loss = drawn.loss
        played = player.to_play(t + 1)
        x = played.point
        started = perf_counter()
        gradient = None
        if player.takes_gradients:
            try:
                gradient = loss.subgradient(x, psi)
            except InvalidLoss as error:
                raise InvalidLoss(f"Round {t + 1}: the loss cannot be used: {error}.") from None
        seconds = perf_counter() - started
        delay = float(self.delays[t] if self.delays.ndim else self.delays)
        if delay < math.inf:
            feedback = drawn.expression if player.takes_expressions else loss if gradient is None else gradient
            self._due[t + delay - 1].append((t + 1, feedback, drawn.seconds))
        due = self._due.pop(t, [])
        options: dict[str, Any] = {}
        if player.looks_ahead:
            self._ahead = next(self._stream, None)
            options["upcoming"] = (self._ahead or drawn).loss
        if self._steering:
            options |= self._steering.options(t + 1, x)
        if self._pool_record is not None:
            self._pool_record.begin_round()
        step = player.update([each[1] for each in due], [each[0] for each in due], options)
        seconds += step.seconds + sum(each[2] for each in due)
        self._record.add(played, delay, loss.valuation(x, psi), step, seconds, gradient)
        if self._pool_record is not None:
            self._pool_record.add(played, delay, loss, step)

    def hand_over_the_rest(self) -> None:
        """In one more update, the feedback that is due after the last round."""
        if due := [each for _, batch in sorted(self._due.items()) for each in batch]:
            self.player.update([each[1] for each in due], [each[0] for each in due], {})

    def trace(self) -> Trace:
        trace = self._record.trace(self.player.method)
        return trace if self._pool_record is None else self._pool_record.added_to(trace)


def warn_of_infinite_losses(losses: Array) -> None:
    rounds = np.flatnonzero(losses == math.inf) + 1
    if rounds.size:
        warnings.warn(
            f"The loss of round {rounds[0]} is infinite at the point played, or no solve found it finite "
            f"({rounds.size} such in all), so the regret counts as infinite. "
            "Keep X inside the losses' domains, with a floor or constraints. "
            "For a partial_optimize, no feasible point was found: give it a slack, or rescale it.",
            FtdrlWarning,
            stacklevel=5,
        )
