"""What was played and paid, for a learner that is given time stamps. From it comes the regret so far."""

import math
from typing import Any, NamedTuple

import numpy as np

from ftdrl import arguments
from ftdrl.arrays import EPS, Array
from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.learners.feedback import Stamp, gradient_at
from ftdrl.losses.history import History
from ftdrl.losses.loss import Loss
from ftdrl.losses.stacks import RunningSum
from ftdrl.solvers.minimise import best_point


def read_rounds(rounds: Any, count: int, t: int) -> list[int]:
    listed = list(rounds) if np.iterable(rounds) else [rounds]
    if len(listed) != count:
        raise FtdrlError(f"Round {t}: update needs rounds=, with one round for each of the {count} pieces of feedback.")
    return [arguments.whole("Each of rounds", played, 1, t) for played in listed]


class Ledger(NamedTuple):
    """`waiting` has the decision of each round whose feedback is still out.

    It alone is changed in place, as a copy would cost more with every round that is never answered. `history` is None
    where the algorithm keeps the same sum itself. A gradient stands for its loss's tangent, and sets `linearised`.
    """

    waiting: dict[int, Array]
    history: History | None
    paid: RunningSum = RunningSum(0.0)
    paid_size: float = 0.0
    linearised: bool = False

    def after(self, batch: list[Any], rounds: list[int], geometry: Geometry) -> tuple["Ledger", list[Stamp]]:
        paid, size, linearised = self.paid, self.paid_size, self.linearised
        stamps, losses = [], []
        for item, played in zip(batch, rounds):
            x = self.waiting[played]
            linearised |= type(item) is not Loss
            losses.append(item if type(item) is Loss else Loss.linear(gradient_at(item, x, geometry)))
            stamps.append(Stamp(x, value := losses[-1].value(x, geometry.potential)))
            paid, size = paid.plus(value), size + abs(value)
        return Ledger(self.waiting, self.history and self.history.plus(losses), paid, size, linearised), stamps

    def regret(self, history: History, geometry: Geometry, guess: Array) -> tuple[float, float]:
        best = best_point(geometry, history, guess).certificate
        low, high = regret_interval(self.paid.total, self.paid_size, best.upper, best.lower)
        # A loss lies above its tangent, so the true regret can be any amount less.
        return -math.inf if self.linearised else low, high


def regret_interval(paid: float, paid_size: float, upper: float, lower: float) -> tuple[float, float]:
    """Bounds on the regret against the true best point, whose total loss lies between `lower` and `upper`."""
    if paid_size == math.inf:
        return (math.inf if upper < math.inf else -math.inf), math.inf
    rounding = 16 * EPS * paid_size
    return paid - upper - rounding, paid - lower + rounding
