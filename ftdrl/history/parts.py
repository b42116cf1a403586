"""The interface that the parts of a history share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeAlias

from ftdrl.history.expansions import Chunk
from ftdrl.losses.loss import Loss
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import Array, Matrix
from ftdrl.numerics.minorant import Minorant


class Added(NamedTuple):
    """A part after an addition, with any constant that it could not hold and the size of that constant's rounding."""

    part: Any
    constant: float = 0.0
    size: float = 0.0


class Faded(NamedTuple):
    """What becomes of a part when it is scaled down.

    `part` stays in its place, `loose` rows must be added to the history again, and `dormant` terms have become too
    light for the solvers.
    """

    part: "Part | None"
    loose: Rows | None
    dormant: list[Loss]


class Part(ABC):
    """Like terms, held together. A part never changes: each method returns a new one, so a round can be undone."""

    __slots__ = ()

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The weight of each term."""

    def __len__(self) -> int:
        return self.weights.size

    @abstractmethod
    def plus(self, new: Any) -> Added:
        """Add terms of this part's kind."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """Multiply every weight by the factor."""

    @abstractmethod
    def faded(self, factor: float) -> Faded:
        """Scale by a factor of at most one, and set apart the terms that become too light."""

    @abstractmethod
    def with_matrices(self, changed: Callable[[Matrix], Matrix], dim: int) -> "Part":
        """Return it in other coordinates, of which there are `dim`. Only the columns of its matrices may move."""

    @abstractmethod
    def at(self, x: Array, tangent: bool) -> Minorant:
        """Return the value at x. The tangent there may be left unknown unless it is asked for."""


class GrowingPart(Part):
    """A part that gains a term with each loss. Its cost would grow for ever, so terms can be expanded or dropped."""

    __slots__ = ()

    @abstractmethod
    def taken(self, chosen: Array | slice) -> Self:
        """Keep only the chosen terms. A slice must give its start and its stop."""

    @abstractmethod
    def droppable(self, chosen: Array) -> list[Loss]:
        """Return the chosen terms as losses, or nothing if a tangent could not stand in for them."""

    @property
    @abstractmethod
    def can_expand(self) -> bool:
        """Whether its terms have a second-order expansion with a proven remainder."""

    @property
    @abstractmethod
    def matrix(self) -> Matrix:
        """The rows through which the terms of an expandable part depend on x, one term after another."""

    @abstractmethod
    def expand(self, chosen: Array | slice, point: Array) -> Chunk:
        """Expand the chosen terms about the point."""


# The key of a part decides which new terms join it.
Parts: TypeAlias = dict[Hashable, Part]
GrowingParts: TypeAlias = dict[Hashable, GrowingPart]


def growing_parts(parts: Parts) -> GrowingParts:
    return {key: part for key, part in parts.items() if isinstance(part, GrowingPart)}
