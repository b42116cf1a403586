"""What a solver hands on: a point, its certificate, and what the next solve can reuse."""

import math
from typing import Any, NamedTuple, TypeVar

from ftdrl.history.quadratic_model import QuadraticModel
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.minorant import Minorant, Proposal
from ftdrl.solvers.certificate import Certificate

WARM_START = "warm start"
UNSOLVED = Certificate(math.inf, -math.inf, WARM_START)

State = TypeVar("State")


class Memory:
    """What the solvers keep from one solve to the next. Each has a state type of its own, with defaults to start from.

    A memory never changes, so a round can be undone. Of all the states, only cutting planes enter a certificate.
    """

    __slots__ = ("_states",)

    def __init__(self, *states: Any) -> None:
        self._states = {type(state): state for state in states}

    def recall(self, kind: type[State]) -> State:
        return self._states[kind] if kind in self._states else kind()

    def keeping(self, state: Any) -> "Memory":
        """Return a memory in which this state replaces any other of its type."""
        new = Memory.__new__(Memory)
        new._states = self._states | {type(state): state}
        return new


class DualState(NamedTuple):
    """A history's minorant at the decision, in the two parts that a dual update needs.

    Attributes:
        model: the quadratic model of most of the rows.
        modelled: the model's minorant at the decision.
        rest: the minorant of all other terms, at the decision.
        theta: the mirror point at which the model's plane was last taken.
        slope: the slope of that plane.
        steps_saved: about how many Newton steps the dual updates have saved.
    """

    model: QuadraticModel
    modelled: Minorant
    rest: Minorant
    theta: Array
    slope: Array
    steps_saved: float = 0.0


class Solution(NamedTuple):
    """A point of X with its certificate.

    Attributes:
        minorant: the history's value at x, with the plane that proved the lower bound.
        theta: the mirror coordinates of x.
        iterations: those that the solvers have spent in this solve.
        proposal: a Newton method's multipliers, for a checker.
        dual_state: the minorant in parts, where the history has a surrogate.
        is_final: whether its solver knows that further work would be wasted, whatever the gap.
    """

    x: Array
    certificate: Certificate = UNSOLVED
    minorant: Minorant | None = None
    theta: Array | None = None
    memory: Memory = Memory()
    iterations: int = 0
    proposal: Proposal | None = None
    dual_state: DualState | None = None
    is_final: bool = False

    def settles(self, rho: float) -> bool:
        """Say whether to stop. This is the one test between one solver and the next."""
        return self.is_final or self.certificate.settles(rho)

    def or_better(self, other: "Solution") -> "Solution":
        mine = self.certificate
        theirs = other.certificate
        return other if (theirs.gap, theirs.upper) <= (mine.gap, mine.upper) else self

    def as_start(self) -> "Solution":
        """Return the point and the solvers' memory, without anything that is true of one objective only."""
        return Solution(self.x, UNSOLVED, None, self.theta, self.memory)

    def remembering(self, state: Any) -> "Solution":
        return self._replace(memory=self.memory.keeping(state))
