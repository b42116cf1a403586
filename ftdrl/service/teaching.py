"""Turns a service's arrivals into feedback, in the form that its learner takes."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.exceptions import CertificationError, FtdrlError, InvalidLoss
from ftdrl.learners import Learner, Pool
from ftdrl.learners.feedback import Amending, Feedback
from ftdrl.learners.own import copy_of, own_point, takes
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.numerics.wide import Point, SortedVector, SparseRow
from ftdrl.service.ledger import Arrival, Use
from ftdrl.service.values import from_text
from ftdrl.templates.template import Binding, Template

Maker = Callable[..., cp.Expression]
# A correction must equal the difference of the two losses, to this share of their size.
_AGREEMENT = 1e-6
_OFF_ZERO = 0.1


class Teacher:
    """Holds the learner, and the user's functions that make its losses."""

    def __init__(self, learner: Any, ended: int, loss: Maker, correction: Maker | None) -> None:
        """`ended` is the number of rounds that the learner has ended."""
        self.learner = learner
        self.ended = ended
        self._loss = loss
        self._correction = correction
        self._is_ftdrls = isinstance(learner, Learner)
        self._takes_rounds = takes(learner.update, "rounds")
        self._takes_gradients = self._is_ftdrls and learner.feedback is Feedback.GRADIENT
        if self._takes_gradients and learner._state.pending is None:
            raise FtdrlError("This learner takes gradients, but has had feedback without rounds=. Use a new one.")

    def copied(self) -> "Teacher":
        learner = self.learner
        is_plain = type(learner).__module__.startswith("ftdrl.")
        has_own_members = isinstance(learner, Pool) and learner._needs_expressions
        twin = copy.copy(learner) if is_plain and not has_own_members else copy_of(learner, learner.geometry)
        return Teacher(twin, self.ended, self._loss, self._correction)

    def played_in(self, played: int) -> Point:
        """Return that round's decision, or the present one if the learner has not kept it."""
        learner = self.learner
        if not self._is_ftdrls:
            return own_point(learner, learner.geometry, "The learner's decision")
        if learner._state.pending is not None and played in learner._state.pending.decisions:
            return learner._state.pending.decisions[played]
        return learner._state.step.point if type(learner).decision is Learner.decision else learner.decision

    @np.errstate(all="ignore")
    def value_at(self, expression: cp.Expression, x: Point) -> Any:
        geometry = self.learner.geometry
        if type(expression) is Binding and (value := expression.affine_value(geometry, x)) is not None:
            return value
        return geometry.reader().value_at(expression, x)[()]

    def check_data(self, data: list[Any]) -> None:
        """Refuse what no outcome could make a loss of, as far as a template can tell."""
        if not isinstance(self._loss, Template):
            return
        places = self._loss._places[:-1]
        if len(data) != len(places):
            raise InvalidLoss(f"the loss takes {len(places)} values before the outcome, and was given {len(data)}")
        for place, value in zip(places, data):
            place.checked(value)

    @np.errstate(all="ignore")
    def check(self, arrival: Arrival, silence: str | None) -> None:
        """Refuse an outcome that the learner could not take."""
        loss = self._read(self._expression(arrival))
        psi = self.learner.geometry.potential
        if self._takes_gradients:
            loss.subgradient(np.asarray(self.played_in(arrival.round)), psi)
        if arrival.use is not Use.CORRECT or silence is None:
            return
        final, first = (self._loss_of(arrival, outcome) for outcome in (arrival.outcome, silence))
        # At a score of zero, many a wrong correction would pass.
        for x in (self.played_in(arrival.round), self._point_off_zero(loss)):
            wanted, before, change = (each.value(x, psi) for each in (final, first, loss))
            tolerance = _AGREEMENT * (abs(before) + abs(change))
            if math.isfinite(tolerance) and not math.isclose(before + change, wanted, abs_tol=tolerance):
                raise InvalidLoss(
                    f"the correction is {change:.6g}, but this outcome's loss less that of silence "
                    f"is {wanted - before:.6g}"
                )

    def _point_off_zero(self, loss: Loss) -> Point:
        geometry = self.learner.geometry
        columns = loss.columns_used() if geometry._is_wide else None
        if columns is None:
            return np.full(geometry.dim, _OFF_ZERO)
        return SortedVector(SparseRow(np.sort(columns), np.full(columns.size, _OFF_ZERO)), geometry.dim, 0.0)

    @np.errstate(all="ignore")
    def end_round(self, arrivals: list[Arrival]) -> None:
        lessons = [arrival for arrival in arrivals if arrival.use in (Use.LEARN, Use.CORRECT)]
        feedback = list(map(self._feedback, lessons))
        rounds = [arrival.round for arrival in lessons]
        if self._correction is not None and self._is_ftdrls:
            ages = [self.ended + 1 - played for played in rounds]
            closed = [arrival for arrival in arrivals if arrival.use is Use.SCORE]
            finals = [(arrival.round, self._loss_of(arrival, arrival.outcome)) for arrival in closed]
            self.learner._amend(feedback, rounds, Amending(ages, finals))
        elif self._takes_rounds:
            self.learner.update(feedback, rounds=rounds)
        else:
            self.learner.update(feedback)
        self.ended += 1
        if self._is_ftdrls and (dropped := [arrival.round for arrival in arrivals if arrival.use is Use.DROP]):
            self.learner._give_up(dropped)

    def faults_among(self, arrivals: list[Arrival]) -> dict[int, str]:
        """Find, by trials on copies, the arrivals that keep the round from ending. Return the errors, by place."""
        self.copied().end_round([])
        faults = {}
        taken: list[Arrival] = []
        for place, arrival in enumerate(arrivals):
            try:
                self.copied().end_round([*taken, arrival])
            except CertificationError:
                raise
            except Exception as error:
                faults[place] = str(error)
            else:
                taken.append(arrival)
        return faults

    def _feedback(self, arrival: Arrival) -> Any:
        expression = self._expression(arrival)
        if not self._takes_gradients:
            return expression
        x = np.asarray(self.played_in(arrival.round))
        return self._read(expression).subgradient(x, self.learner.geometry.potential)

    def _expression(self, arrival: Arrival) -> cp.Expression:
        data = from_text(arrival.data)
        if arrival.use is not Use.CORRECT or self._correction is None:
            return self._loss(*data, from_text(arrival.outcome))
        if _needs_more_than(self._correction, len(data)):
            data.append(from_text(arrival.outcome))
        return self._correction(*data)

    def _loss_of(self, arrival: Arrival, outcome: str) -> Loss:
        return self._read(self._loss(*from_text(arrival.data), from_text(outcome)))

    def _read(self, expression: cp.Expression) -> Loss:
        geometry = self.learner.geometry
        return expression.loss_on(geometry) if type(expression) is Binding else read_loss(expression, geometry)


def _needs_more_than(maker: Maker, count: int) -> bool:
    if isinstance(maker, Template):
        return len(maker.parameters) > count
    try:
        inspect.signature(maker).bind(*range(count))
    except TypeError:
        return True
    return False
