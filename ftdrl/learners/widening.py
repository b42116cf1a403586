"""Moves a learner to a geometry with more coordinates, which its losses have not used. Its proofs still hold."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ftdrl.geometry import Geometry
from ftdrl.history.buffered import BufferedHistory
from ftdrl.history.history import History
from ftdrl.history.spaces import Space, UsedColumns
from ftdrl.learners.base import Learner, State
from ftdrl.learners.leader_state import LeaderState
from ftdrl.learners.members import Standing
from ftdrl.learners.pool import Pool, PoolState
from ftdrl.learners.step import Step
from ftdrl.numerics.arrays import Array, Matrix, nonzero_entries
from ftdrl.numerics.wide import Point, Slots, SortedVector, SparseRow, WideVector
from ftdrl.solvers.certificate import Certificate, RescaledCertificate
from ftdrl.solvers.solution import Solution


def widened(learner: Learner, fresh: Learner, places: Array) -> Learner:
    """Give a fresh learner the state of a leader or a pool of them, with coordinate j moved to places[j].

    The two must have the same settings, and be on all of space with the Euclidean psi.
    """
    mover = _Mover(learner.geometry, fresh.geometry, places)
    fresh._state = mover.state(learner._state)
    fresh._warned = learner._warned
    if isinstance(fresh, Pool):
        fresh._round_ended(fresh._state, None)
    return fresh


class _Mover(Space):
    """As a space, it stands for all of the old coordinates."""

    def __init__(self, old: Geometry, new: Geometry, places: Array) -> None:
        super().__init__(old)
        self._new = new
        self._places = places

    def state(self, state: State) -> State:
        pending = state.pending
        if pending is not None:
            decisions = {played: self._point(point) for played, point in pending.decisions.items()}
            pending = pending._replace(decisions=decisions, history=self._buffered(pending.history))
        own = state.algorithm
        if isinstance(own, LeaderState):
            own = self._leader(own)
        elif isinstance(own, PoolState):
            points = {played: tuple(map(self._point, points)) for played, points in own.points.items()}
            own = PoolState(tuple(map(self._standing, own.standings)), own.mixing, points, self._buffered(own.history))
        return state._replace(step=self._step(state.step), algorithm=own, pending=pending)

    def carried(self, vector: Any, later: Space, fill: float = 0.0) -> Any:
        if vector is None:
            return None
        moved = np.full(self._new.dim, fill)
        moved[self._places] = vector
        return moved

    def carried_history(self, history: History, later: Space) -> History:
        return history.with_coordinates(self._matrix, lambda vector: self.carried(vector, later))

    def _matrix(self, matrix: Matrix) -> Matrix:
        rows, columns, values = nonzero_entries(matrix)
        moved = sp.csr_array((values, (rows, self._places[columns])), shape=(matrix.shape[0], self._new.dim))
        return moved.toarray() if type(matrix) is np.ndarray else moved

    def _point(self, point: Point, fill: float = 0.0) -> Point:
        if not isinstance(point, WideVector):
            return self.carried(point, self, fill)
        columns, entries = point.sparse()
        order = np.argsort(columns)
        return SortedVector(SparseRow(self._places[columns[order]], entries[order]), self._new.dim, fill)

    def _step(self, step: Step) -> Step:
        upper, lower, method, _, allowance = step.certificate
        certificate = Certificate(upper, lower, method, None, allowance)
        if isinstance(step.certificate, RescaledCertificate):
            certificate = RescaledCertificate.of(certificate, self._point(step.certificate._scales, 1.0))
        members = tuple(map(self._step, step.members))
        return replace(step, point=self._point(step.point), certificate=certificate, members=members)

    def _standing(self, standing: Standing) -> Standing:
        assert standing.state is not None
        state = self.state(standing.state)
        return standing._replace(step=state.step, state=state)

    def _used_columns(self, space: Space) -> UsedColumns:
        assert isinstance(space, UsedColumns)
        return UsedColumns(self._new, Slots(self._new.dim, self._places[space.slots.columns]), space.geometry.dim)

    def _buffered(self, buffered: BufferedHistory | None) -> BufferedHistory | None:
        if buffered is None:
            return None
        space, history, _ = buffered.settled()
        if not space.is_whole:
            return BufferedHistory(self._used_columns(space), history)
        return BufferedHistory(Space(self._new), self.carried_history(history, self))

    def _leader(self, leader: LeaderState) -> LeaderState:
        leader = leader.settled()
        tuning = leader.observed.tuning
        if tuning is not None:
            tuning = tuning.copy()
            tuning.older = self._point(tuning.older)
            tuning.newer = self._point(tuning.newer)
        leader = leader._replace(observed=leader.observed._replace(tuning=tuning))
        if not leader.space.is_whole:
            return leader._replace(space=self._used_columns(leader.space))
        whole = Space(self._new)
        leader = leader._replace(space=self, solution=Solution(leader.solution.x))
        return leader.carried_to(whole, self.carried_history(leader.history, whole))
