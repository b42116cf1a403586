"""A trace as it is being played, held as bare numbers so that a million rounds stay small."""

import math
from array import array
from dataclasses import replace

import numpy as np

from ftdrl.exceptions import InvalidLoss
from ftdrl.guarantees.trace import ADAPTIVE, MemberTrace, Method, Moves, PsiScales, Trace
from ftdrl.learners import Pool, guarantee_of
from ftdrl.learners.feedback import Feedback
from ftdrl.learners.members import SharingMember
from ftdrl.learners.step import Move, Step
from ftdrl.losses.loss import Loss, Valuation
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.points import PointTableBuilder
from ftdrl.numerics.wide import Point, are_equal


class Record:
    def __init__(self, dim: int) -> None:
        self._moves: list[tuple[int, Move]] = []
        self._dim = dim
        self._methods = list[str]()
        self._figures = array("d")
        self._decisions = PointTableBuilder(dim)
        self._gradients = array("d")
        self._loss_errors = array("d")
        # psi's scales, and the rounds from which they were in force.
        self._scales = PointTableBuilder(dim, fill=1.0)
        self._scale_rounds: list[int] = []
        self._last_scales: Point = None

    @property
    def numbers_kept(self) -> int:
        return self._decisions.numbers_kept + self._scales.numbers_kept

    def add(
        self, played: Step, delay: float, loss: Valuation, update: Step, seconds: float, gradient: Array | None
    ) -> None:
        """`played` chose the round's decision, and `update` ended the round."""
        self._moves += [(len(self._methods), move) for move in update.moves]
        upper, lower, method, *_ = played.certificate
        self._figures.extend((delay, loss.value, upper, lower, played.rho, played.eta, seconds))
        self._figures.extend(
            (update.iterations, played.epoch_start - 1, played.hinted, played.constrained, played.rule)
        )
        if loss.value < math.inf:
            self._loss_errors.extend((loss.value - loss.low, loss.high - loss.value))
        else:
            self._loss_errors.extend((0.0 if loss.low == math.inf else math.inf, 0.0))
        self._note_scales(getattr(played.certificate, "_scales", None))
        self._methods.append(method)
        self._decisions.add(played.point)
        if gradient is not None:
            self._gradients.frombytes(gradient.tobytes())

    def _note_scales(self, scales: Point) -> None:
        last = self._last_scales
        if scales is last:
            return
        self._last_scales = scales
        if scales is None or last is None or not are_equal(scales, last):
            self._scales.add(np.ones(self._dim) if scales is None else scales)
            self._scale_rounds.append(len(self._methods))

    def trace(self, method: Method) -> Trace:
        columns = np.frombuffer(self._figures).reshape(len(self._methods), -1).T
        delays, losses, uppers, lowers, rhos, etas, seconds = columns[:-5].copy()
        iterations, epochs, hinted, constrained, rules = columns[-5:].astype(int, order="C")
        return Trace(
            delays=delays,
            decisions=self._decisions.table(),
            losses=losses,
            uppers=uppers,
            lowers=lowers,
            rhos=rhos,
            etas=etas,
            methods=np.array(self._methods),
            iterations=iterations,
            seconds=seconds,
            epochs=epochs,
            gradients=np.frombuffer(self._gradients).reshape(-1, self._dim) if self._gradients else None,
            moves=self._move_table() if guarantee_of(method).has_moves else None,
            hinted=hinted.astype(bool) if hinted.any() else None,
            constrained=constrained.astype(bool) if constrained.any() else None,
            rules=rules if method.eta == ADAPTIVE else None,
            loss_errors=np.frombuffer(self._loss_errors).reshape(-1, 2),
            scales=PsiScales(np.array(self._scale_rounds), self._scales.table()) if self._scale_rounds else None,
        )

    def _move_table(self) -> Moves:
        moves = [move for _, move in self._moves]
        dim = self._dim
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


class PoolRecord:
    """A record of each of a pool's members, and of their weights."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._earlier_rounds = pool.round
        self._records = [Record(pool.geometry.dim) for _ in pool.members]
        self._weights = array("d")
        self._lasted = [0] * len(self._records)

    @property
    def numbers_kept(self) -> int:
        return sum(record.numbers_kept for record in self._records)

    def begin_round(self) -> None:
        """Note the weights of the decision that is being played."""
        mixing = self._pool._state.algorithm.mixing
        self._weights.extend(mixing.weights)
        for number in range(len(self._lasted)):
            self._lasted[number] += mixing.is_in(number)

    def add(self, played: Step, delay: float, loss: Loss, update: Step) -> None:
        psi = self._pool.geometry.potential
        for record, member, step, own_update in zip(self._records, self._pool._members, played.members, update.members):
            # This is the very number that the pool scores the member by.
            value = loss.value(step.point, psi)
            gradient = None
            if isinstance(member, SharingMember) and member.learner.feedback is Feedback.GRADIENT:
                try:
                    gradient = loss.subgradient(step.point, psi)
                except InvalidLoss:  # The member fails when this loss arrives, so it never uses the gradient.
                    gradient = np.zeros(step.point.size)
            record.add(step, delay, Valuation(value, value, value), own_update, 0.0, gradient)

    def added_to(self, trace: Trace) -> Trace:
        methods = [replace(member.method, earlier_rounds=self._earlier_rounds) for member in self._pool._members]
        traces = [record.trace(method) for record, method in zip(self._records, methods)]
        weights = np.frombuffer(self._weights).reshape(len(trace), -1)
        return replace(trace, members=tuple(map(MemberTrace, methods, traces, self._lasted)), pool_weights=weights)
