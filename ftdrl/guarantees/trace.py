"""The record of a run: its learner's settings, and its rounds as arrays. Rounds are counted from 0 here."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ftdrl.numerics.arrays import Array
from ftdrl.numerics.points import PointTable

# The method of a point that was played in place of the one that the learner had certified.
OVERRIDDEN = "overridden"
Table = TypeVar("Table", "Moves", "Trace")


def _rows(table: Table, keep: Any) -> Table:
    columns = {field.name: getattr(table, field.name) for field in fields(table)}
    return replace(
        table, **{name: value[keep] for name, value in columns.items() if isinstance(value, np.ndarray | PointTable)}
    )


ADAPTIVE = "adaptive"
# Begins the name of an algorithm that is not ftdrl's.
OWN = "your own "


@dataclass(frozen=True)
class Method:
    """A learner's settings as plain data. `lipschitz` and `gamma` are the user's word, or None."""

    algorithm: str
    doubling: bool
    eta: float | str | None
    gamma: float | None
    lipschitz: float | None
    rho: str
    errors: str
    solver: str
    half_life: float | None = None
    # Played in the run that this one went on from.
    earlier_rounds: int = 0
    rescale: bool = False

    @property
    def is_own(self) -> bool:
        return self.algorithm.startswith(OWN)


@dataclass(frozen=True, eq=False)
class Moves:
    """Every inner step of a mirror descent run, with the round in which it was taken."""

    rounds: Array
    applied: Array
    etas: Array
    uppers: Array
    lowers: Array
    exact: Array
    gradients: Array
    centres: Array
    points: Array
    thetas: Array

    @property
    def gaps(self) -> Array:
        """Zero for a closed form, whose certificate shows only rounding."""
        return np.where(self.exact, 0.0, self.uppers - self.lowers)


class PsiScales(NamedTuple):
    """From each of these rounds on, psi had that row of `values` as its scales."""

    rounds: Array
    values: PointTable

    def at(self, t: int) -> Array | None:
        """Return the scales of decision t, or None if psi was the geometry's own."""
        place = int(np.searchsorted(self.rounds, t, side="right")) - 1
        scales = None if place < 0 else self.values[place]
        return None if scales is None or (scales == 1).all() else scales


class MemberTrace(NamedTuple):
    """A pool's member, as a run of its own. From round `lasted` on it is out, and its last decision is repeated."""

    method: Method
    trace: "Trace"
    lasted: int

    def window(self, start: int, stop: int) -> "MemberTrace":
        return MemberTrace(self.method, self.trace.window(start, stop), max(min(self.lasted, stop) - start, 0))


@dataclass(frozen=True, eq=False)
class Trace:
    """One row a round. The bracket, rho and eta are those of the point played; the work is the round's own update.

    `epochs` holds the first round of each round's epoch, which is 0 without the doubling trick. `hinted` and
    `constrained` are None where no round was, `rules` where the rate is not adaptive, and `scales` where psi was never
    rescaled.
    `loss_errors` has two columns: how far below and above each loss the true one may be.
    It is not stored, since a folder's brackets already allow for it.
    """

    delays: Array
    decisions: PointTable
    losses: Array
    uppers: Array
    lowers: Array
    rhos: Array
    etas: Array
    methods: Array
    iterations: Array
    seconds: Array
    epochs: Array
    gradients: Array | None = None
    moves: Moves | None = None
    hinted: Array | None = None
    rules: Array | None = None
    loss_errors: Array | None = None
    scales: PsiScales | None = None
    # A pool has its members' traces, and a column of weights for each.
    members: tuple[MemberTrace, ...] = ()
    pool_weights: Array | None = None
    constrained: Array | None = None

    def __len__(self) -> int:
        return self.losses.size

    def window(self, start: int, stop: int) -> "Trace":
        """These rounds as a run of their own."""
        moves = self.moves
        if moves is not None:
            moves = _rows(moves, (moves.rounds >= start) & (moves.rounds < stop))
            moves = replace(moves, rounds=moves.rounds - start)
        part = _rows(self, slice(start, stop))
        scales = self.scales and PsiScales(self.scales.rounds - start, self.scales.values)
        members = tuple(member.window(start, stop) for member in self.members)
        return replace(part, moves=moves, epochs=part.epochs - start, scales=scales, members=members)

    def psi_scales(self, t: int) -> Array | None:
        return None if self.scales is None else self.scales.at(t)

    def epoch_spans(self) -> list[tuple[int, int]]:
        starts = np.unique(self.epochs).tolist()
        return list(zip(starts, [*starts[1:], len(self)]))

    @property
    def gaps(self) -> Array:
        return self.uppers - self.lowers

    @cached_property
    def steered(self) -> Array:
        """For each round, whether its decision had a hint or constraints of its own."""
        marks = [column for column in (self.hinted, self.constrained) if column is not None]
        return np.any([np.zeros(len(self), dtype=bool), *marks], axis=0)

    @cached_property
    def arrivals(self) -> Array:
        """The round that each feedback ends. The last round stands for all later ones, as it affects no play."""
        return np.minimum(np.arange(len(self)) + self.delays - 1, len(self) - 1).astype(int)

    @cached_property
    def order(self) -> Array:
        """The rounds, in the order in which their feedback is applied."""
        return np.argsort(self.arrivals, kind="stable")

    @property
    def counted_delays(self) -> Array:
        return counted(self.delays)

    def arriving(self, amounts: Array | None = None) -> Array:
        """For each round, the sum of `amounts` over the feedback that ends it; by default, the count."""
        return np.bincount(self.arrivals, amounts, len(self))

    def outstanding(self, amounts: Array) -> Array:
        """For each round, the sum of `amounts` over the earlier rounds whose feedback has not arrived."""
        return np.maximum(np.concatenate([[0.0], np.cumsum(amounts - self.arriving(amounts))[:-1]]), 0.0)

    @property
    def known(self) -> Array:
        """For each round, how much feedback had arrived when it was played."""
        return np.concatenate([[0], np.cumsum(self.arriving())[:-1]])

    def weights(self, t: int, rounds: Array, half_life: float | None) -> Array:
        """Those of these rounds' losses, in the objective that chose the decision of round t."""
        return 2.0 ** ((self.arrivals[rounds] + 1 - t) / (half_life or np.inf))

    @property
    def played_moves(self) -> Moves:
        """The moves that come before the last play."""
        assert self.moves is not None
        return _rows(self.moves, self.moves.rounds < len(self) - 1)


def counted(delays: Array) -> Array:
    """Delays as the theorems count them: feedback that never arrives waits until the end."""
    return np.where(np.isinf(delays), delays.size - np.arange(delays.size), delays)


def spread_rounds(total: int, count: int) -> Array:
    """Up to `count` distinct numbers from 1 to `total`, evenly spaced and ending there."""
    return np.unique(np.ceil(np.arange(1, count + 1) * total / count).astype(int)) if total else np.zeros(0, int)
