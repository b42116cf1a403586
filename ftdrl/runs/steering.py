"""The hints and constraints of a run, each of which holds for one decision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp

from ftdrl.exceptions import FtdrlError
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.wide import Point

# From the round that is ending and the point played in it, to that update's hint or constraints, or None.
OfRound: TypeAlias = Callable[[int, Array], Any]


@dataclass(frozen=True)
class Steering:
    hint: OfRound | None = None
    constraints: OfRound | None = None

    def __post_init__(self) -> None:
        for name, result in (("hint", "an expression"), ("constraints", "a list of constraints")):
            function = getattr(self, name)
            if function is not None and (not callable(function) or isinstance(function, cp.Expression)):
                raise FtdrlError(f"In a run, {name} is a function of the round and its decision, and returns {result}.")

    def __bool__(self) -> bool:
        return self.hint is not None or self.constraints is not None

    def options(self, t: int, x: Point) -> dict[str, Any]:
        """Return the arguments of the update that ends round t, in which x was played."""
        found = {name: function(t, x.copy()) for name, function in vars(self).items() if function is not None}
        return {name: value for name, value in found.items() if value is not None}
