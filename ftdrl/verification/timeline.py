"""What each algorithm is, and what the delays alone decide: its epochs, and the feedback that each update applies.

This is written from the algorithms' definitions, and shares no code with the learners. Rounds count from 0, and the
update that ends round t chooses decision t + 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.numerics.arrays import Array


class Algorithm(NamedTuple):
    """`inverse_rate` is set for the strongly convex rates, which are 1 / (inverse_rate * gamma * count)."""

    takes_gradients: bool = False
    descends: bool = False
    # Whether one inner step takes all the feedback of a round.
    sums_batch: bool = False
    has_regulariser: bool = True
    inverse_rate: float | None = None
    # Whether that count is of rounds, and not of the feedback received.
    counts_rounds: bool = False

    @property
    def takes_eta(self) -> bool:
        return self.has_regulariser and self.inverse_rate is None


# By the name under which a run is stored.
KNOWN_ALGORITHMS = {
    "FTDRL": Algorithm(),
    "LinearisedFTDRL": Algorithm(takes_gradients=True),
    "FTDL": Algorithm(has_regulariser=False),
    "DMD": Algorithm(descends=True),
    "SDMD": Algorithm(takes_gradients=True, descends=True),
    "DOGD": Algorithm(takes_gradients=True, descends=True, sums_batch=True),
    "DMDRSC": Algorithm(descends=True, sums_batch=True, inverse_rate=1.0),
    "SDMDRSC": Algorithm(takes_gradients=True, descends=True, sums_batch=True, inverse_rate=1.0, counts_rounds=True),
    "DOGDSC": Algorithm(takes_gradients=True, descends=True, sums_batch=True, inverse_rate=0.5),
}


class Timeline:
    """An array with an entry for each decision has one more than there are rounds, for the one never played.

    Attributes:
        epochs: for each decision, the first round of its epoch.
        doublings: for each decision, how many restarts came before it.
        order: the rounds whose feedback was applied, in that order.
        applied_in: for each of those, the round whose update applied it.
        batches: for each round, how much feedback its update applied.
        received: for each decision, how much had been applied when it was chosen.
    """

    def __init__(self, delays: Array, doubling: bool) -> None:
        self.rounds = delays.size
        played = np.arange(self.rounds)
        due = np.minimum(played + delays - 1, self.rounds).astype(int)
        self.epochs = _doubling_epochs(due) if doubling else np.zeros(self.rounds + 1, dtype=int)
        self.doublings = np.append(0, np.cumsum(np.diff(self.epochs) > 0))
        # Feedback is discarded once there has been a restart since it was played.
        arrived = np.flatnonzero(due < self.rounds)
        kept = arrived[arrived >= self.epochs[due[arrived] + 1]]
        self.order = kept[np.argsort(due[kept], kind="stable")]
        self.applied_in = due[self.order]
        self.batches = np.bincount(self.applied_in, minlength=self.rounds)
        self.received = np.append(0, np.cumsum(self.batches))

    @property
    def starts(self) -> Array:
        """For each round, whether it is the first of an epoch."""
        return self.epochs[:-1] == np.arange(self.rounds)

    @property
    def outstanding(self) -> Array:
        """For each decision of a run without restarts, m_t: the feedback still awaited when it is played."""
        return np.arange(self.rounds + 1) - self.received

    def batch(self, t: int) -> Array:
        """The rounds whose feedback the update of round t applied."""
        return self.order[self.received[t] : self.received[t + 1]]

    def running_max(self, amounts: Array) -> Array:
        """For each decision, the largest of `amounts` so far. There is one for each of `order`."""
        return np.maximum.accumulate(np.append(-math.inf, amounts))[self.received]


def _doubling_epochs(due: Array) -> Array:
    """Epoch j ends when the sum of 1 + 2 m_t over its decisions, the coming one included, would pass 2^j."""
    epochs = np.zeros(due.size + 1, dtype=int)
    arriving: dict[int, int] = {}
    first = 0
    received = 0
    load = 1
    budget = 1
    for t, end in enumerate(due.tolist()):
        arriving[end] = arriving.get(end, 0) + 1
        received += arriving.pop(t, 0)
        load += 1 + 2 * (t + 1 - first - received)
        if load > budget:
            arriving.clear()
            first = t + 1
            received = 0
            load = 1
            budget *= 2
        epochs[t + 1] = first
    return epochs
