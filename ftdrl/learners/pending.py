"""What was played and paid, for a learner that is given time stamps. From it comes the regret so far."""

import math
from typing import Any, NamedTuple

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.history.buffered import BufferedHistory
from ftdrl.history.sums import RunningSum
from ftdrl.learners.feedback import Stamp, gradient_at
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import EPS
from ftdrl.numerics.wide import Point
from ftdrl.solvers.minimise import best_point
from ftdrl.support import arguments

# What was paid is known to this share of its size.
_SUM_ROUNDING = 16 * EPS


def read_rounds(rounds: Any, count: int, t: int) -> list[int]:
    listed = list(rounds) if type(rounds) is list or np.iterable(rounds) else [rounds]
    if len(listed) != count:
        raise FtdrlError(f"Round {t}: update needs rounds=, with one round for each of the {count} pieces of feedback.")
    for place, played in enumerate(listed):
        listed[place] = arguments.whole("Each of rounds", played, 1, t)
    return listed


class PendingDecisions(NamedTuple):
    """The decisions whose feedback is still out, and what the others have cost.

    Attributes:
        decisions: the point played in each such round. This alone is changed in place, since a copy would cost more
            with every round that is never answered.
        history: the sum of the feedback, or None where the algorithm keeps the same sum itself.
        paid: the sum of the losses where they were played.
        paid_size: the size by which the rounding of that sum is charged.
        is_overstated: whether `paid` is known only to be no less than the truth. That is so after a gradient, which
            stands for its loss's tangent, and after a loss that a solve could not value.
    """

    decisions: dict[int, Point]
    history: BufferedHistory | None
    paid: RunningSum = RunningSum(0.0)
    paid_size: float = 0.0
    is_overstated: bool = False

    def after(self, batch: list[Any], rounds: list[int], geometry: Geometry) -> tuple["PendingDecisions", list[Stamp]]:
        """Value each piece of feedback at the decision of its round."""
        paid = self.paid
        size = self.paid_size
        is_overstated = self.is_overstated
        stamps = []
        losses = []
        for item, played in zip(batch, rounds):
            x = self.decisions[played]
            loss = item if isinstance(item, Loss) else Loss.linear(gradient_at(item, x, geometry))
            value, low, high = loss.valuation(x, geometry.potential)
            losses.append(loss)
            stamps.append(Stamp(x, value))
            paid = paid.plus(value)
            is_overstated = is_overstated or loss is not item or low == -math.inf
            error = high - value if low == -math.inf else max(high - value, value - low)
            size += max(abs(value), error / _SUM_ROUNDING) if high < math.inf else math.inf
        history = None if self.history is None else self.history.plus(losses)
        return PendingDecisions(self.decisions, history, paid, size, is_overstated), stamps

    def forget(self, rounds: list[int]) -> None:
        """Drop the decisions of rounds whose feedback has been learned."""
        for played in rounds:
            self.decisions.pop(played, None)

    def regret(self, buffered: BufferedHistory, guess: Point) -> tuple[float, float]:
        space, history, _ = buffered.settled()
        best = best_point(space.geometry, history, space.inner(guess)).certificate
        low, high = regret_interval(self.paid.total, self.paid_size, best.upper, best.lower)
        return -math.inf if self.is_overstated else low, high


def regret_interval(paid: float, paid_size: float, upper: float, lower: float) -> tuple[float, float]:
    """Bound the regret against the true best point, whose total loss lies between `lower` and `upper`."""
    if paid_size == math.inf:
        return (math.inf if upper < math.inf else -math.inf), math.inf
    rounding = _SUM_ROUNDING * paid_size
    return paid - upper - rounding, paid - lower + rounding
