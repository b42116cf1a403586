"""The sum of the k largest entries, smoothed: the least k t + sum(pos(entries - t)), with each pos a hyperbola.

Its tails fall off as a power. Newton's method converges far faster on that than on log_sum_exp.
"""

from typing import Any, NamedTuple

import numpy as np

from ftdrl.numerics.arrays import TINY, Array
from ftdrl.numerics.batches import row_sums

_MAX_STEPS = 40
_ACCURACY = 1e-10


class SoftLargest(NamedTuple):
    """Along the last axis. `shares`, the gradient, are from 0 to 1 and sum to k."""

    value: Array
    shares: Array
    hypots: Array

    @classmethod
    def of(cls, entries: Array, k: int, width: Any) -> "SoftLargest":
        size = entries.shape[-1]
        flat = entries.reshape(-1, entries.shape[-1])
        if k == size:
            return cls(row_sums(entries), np.ones(entries.shape), np.full(entries.shape, np.inf))
        widths = np.broadcast_to(2 * width / np.sqrt(size - 1), entries.shape[:-1]).reshape(-1, 1)
        below, above = np.sort(flat, axis=1).T[size - k - 1 : size - k + 1, :, None]
        middle = (below + above) / 2
        excess = (flat - middle) / widths
        shift = _threshold(excess, (above - below)[:, 0] / (2 * widths[:, 0]), k)[:, None]
        excess -= shift
        hypots = np.sqrt(excess * excess + 1)
        shares = 0.5 + 0.5 * excess / hypots
        value = k * middle[:, 0] + widths[:, 0] * (k * shift[:, 0] + row_sums(excess + hypots) / 2)
        # The plane is sound only if the sum is exact, however the search ended.
        surplus = row_sums(shares)[:, None] - k
        lift = np.maximum(-surplus, 0) / (size - k - surplus)
        shares = shares * ((1 - lift) * k / (k + np.maximum(surplus, 0))) + lift
        return cls(value.reshape(entries.shape[:-1]), *(a.reshape(entries.shape) for a in (shares, hypots * widths)))

    def spreads(self, guess: Array | None) -> tuple[Array, Array]:
        """d and s for which the Hessian is diag(d) - s d d'. With a `guess` at the next shares, it is primal-dual."""
        aimed = self.shares if guess is None else np.clip(guess, 0.0, 1.0)
        spreads = (self.shares + aimed - 2 * self.shares * aimed) / self.hypots
        return spreads, 1 / (row_sums(spreads) + TINY)


def _threshold(excess: Array, room: Array, k: int) -> Array:
    """By Newton steps, each at most half way to the nearest entry, which starts `room` away."""
    shift = np.zeros(len(excess))
    live = np.arange(len(excess))
    columns = np.ascontiguousarray(excess.T)
    for _ in range(_MAX_STEPS):
        gaps = columns - shift[live]
        inverse = 1 / np.sqrt(gaps * gaps + 1)
        surplus = (gaps * inverse).sum(axis=0) + (len(columns) - 2 * k)
        going = np.abs(surplus) > _ACCURACY
        if not going.any():
            break
        reach = 0.5 * np.sqrt((room[live] - np.abs(shift[live])) ** 2 + 4)
        shift[live] += going * np.clip(surplus / (inverse * inverse * inverse).sum(axis=0), -reach, reach)
        # A small surplus is as good as gone after that step.
        going = np.abs(surplus) > 1e-5
        if not going.all():
            live = live[going]
            columns = columns.compress(going, axis=1)
    return shift
