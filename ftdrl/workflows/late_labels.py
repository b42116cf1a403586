"""Labels that a later export has filled in, for rows that an earlier run played."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ftdrl.data.seen import Lineage
from ftdrl.guarantees.trace import ADAPTIVE, spread_rounds
from ftdrl.learners import Learner, Pool
from ftdrl.learners.feedback import Feedback, gradient_at
from ftdrl.losses.sequences import Losses
from ftdrl.numerics.arrays import Array

# The adaptive rate moves little in one update, so a single large batch would leave it far too cautious.
_ADAPTIVE_UPDATES = 8


class LateLabels(NamedTuple):
    """The loss of each such row, in the order in which the labels came."""

    losses: Losses
    lineage: Lineage


def pending_decisions(learner: Learner) -> dict[int, Array]:
    """The point played in each round whose feedback has not come."""
    pending = learner._state.pending
    return {} if pending is None else pending.decisions


def learn_late(learner: Learner, late: LateLabels, earlier_rounds: int) -> None:
    """After the new rounds, so that none of those is scored with a label from its future."""
    updates = _ADAPTIVE_UPDATES if learner.method.eta == ADAPTIVE or isinstance(learner, Pool) else 1
    stops = spread_rounds(len(late.losses), updates).tolist()
    for start, stop in pairwise([0, *stops]):
        batch = LateLabels(late.losses.window(start, stop), late.lineage.take(slice(start, stop)))
        _learn_batch(learner, batch, earlier_rounds)


@np.errstate(all="ignore")
def _learn_batch(learner: Learner, late: LateLabels, earlier_rounds: int) -> None:
    assert late.lineage.arrivals is not None
    pending = pending_decisions(learner)
    now = learner.round + 1
    # Each label counts as if it had been fading since it came.
    ages = np.maximum(now - earlier_rounds - late.lineage.arrivals, 0)
    weights = 0.5 ** (ages / (learner.method.half_life or math.inf))
    feedback = []
    rounds = []
    for loss, played, weight in zip(late.losses, late.lineage.states.tolist(), weights.tolist()):
        # Drawn delays answer every round, even one with no label. Its label then counts as this round's.
        rounds.append(played if played in pending else now)
        if learner.feedback is Feedback.GRADIENT:
            feedback.append(weight * gradient_at(loss, pending.get(played, learner.decision), learner.geometry))
        else:
            feedback.append(loss if weight == 1 else loss.scaled(weight))
    learner._update(feedback, rounds, None, None, is_backfill=True)
