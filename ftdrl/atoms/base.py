"""What each atom must declare. The conformance tests hold every declaration against cvxpy and against the others."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import fields
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np

from ftdrl.conic.builder import Builder, Linear
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.batches import Box

Shape = tuple[int, ...]

# Where a function is infinitely steep, its tangent is taken just inside the domain, and passes about this far below.
EDGE_GAP = 1e-10
ATOMS: dict[str, type["Atom"]] = {}


class Plane(NamedTuple):
    """atom(arguments) >= intercept + the sum of multipliers * arguments, everywhere.

    `work` is whatever `smoothed` leaves for `hessian`.
    """

    multipliers: tuple[Array, ...]
    intercept: Array | float = 0.0
    work: Any = None


class Curvature(NamedTuple):
    """A Hessian: each argument's `diagonals`, plus strengths * (the sum of directions * changes in the arguments)^2.

    Shapes are (batch, count, width) for a diagonal, (batch, count, terms, width) for a direction, and
    (batch, count, terms) for the strengths, which may be negative.
    """

    diagonals: tuple[Array, ...] = ()
    directions: tuple[Array, ...] = ()
    strengths: Array | None = None

    @classmethod
    def less_one(cls, diagonal: Array, direction: Array, strength: Array) -> "Curvature":
        """Of one argument: a diagonal less one square."""
        return cls((diagonal,), (direction[:, :, None, :],), -strength[:, :, None])

    def of(self, members: Any) -> "Curvature":
        def chosen(array: Array) -> Array:
            return array if len(array) == 1 else array[members]

        strengths = None if self.strengths is None else chosen(self.strengths)
        return Curvature(tuple(map(chosen, self.diagonals)), tuple(map(chosen, self.directions)), strengths)

    def traces(self) -> Array:
        total = sum(diagonal.sum(axis=2) for diagonal in self.diagonals)
        for direction in self.directions:
            total = total + (np.einsum("...i,...i->...", direction, direction) * self.strengths).sum(axis=2)
        return np.nan_to_num(total)

    def times(self, steps: list[Array]) -> list[Array]:
        """How each argument's multipliers change."""
        turns = [diagonal * step for diagonal, step in zip(self.diagonals, steps)] or [0.0 * step for step in steps]
        if self.strengths is None:
            return turns
        amounts = self.strengths * sum(np.einsum("...ti,...i->...t", *pair) for pair in zip(self.directions, steps))
        return [
            turn + np.einsum("...ti,...t->...i", direction, amounts) for turn, direction in zip(turns, self.directions)
        ]


class Steadiness(NamedTuple):
    """What a surrogate needs of a function of one number, at each point r.

    While |d| <= room and rate |d| <= 1, the function has no corner between r and r + d, and its second derivative at
    r + d is within a factor exp(rate |d|) of that at r.
    """

    rate: Array | float
    room: Array | float = math.inf


class Atom(ABC):
    """A convex function from some arrays to a number, infinite outside its domain.

    Arguments have shape (batch, count, *shape), and results (batch, count). An atom is a frozen dataclass of its
    parameters. Whatever cannot be computed is NaN, which its users read as unknown.
    """

    # The name under which it is stored.
    name: ClassVar[str]
    # Whether `value` is infinite somewhere.
    restricted: ClassVar[bool] = False
    # Whether it has corners for `smoothed` to round, and whether Newton's method can take it at all.
    is_kinked: ClassVar[bool] = False
    is_smoothable: ClassVar[bool] = True
    # Whether it is linear between its corners. This bears only on speed.
    is_piecewise_linear: ClassVar[bool] = False
    # Whether `lipschitz` is the same for all boxes, so that none need be worked out.
    is_evenly_steep: ClassVar[bool] = False
    # Whether its value comes from a solve. `smoothed` then gives that, rounded up, together with the plane.
    needs_solve: ClassVar[bool] = False
    # Whether a change d in its entries adds ln(sum of multipliers * exp(d)) to it. A surrogate can then hold it.
    adds_log_mean_exp: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            ATOMS[cls.name] = cls

    @property
    def parameters(self) -> dict[str, Any]:
        """What its class is called with to make it."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @cached_property
    def identity(self) -> Hashable:
        """Equal for atoms that are the same function."""
        return self.name, *(
            value.tobytes() if type(value) is np.ndarray else value for value in self.parameters.values()
        )

    def floors(self) -> tuple[float, ...]:
        """For each argument, a number that its entries never go below in the domain. Missing ones are -infinity."""
        return ()

    @abstractmethod
    def value(self, *args: Any) -> Array: ...

    @abstractmethod
    def minorant(self, *args: Any) -> Plane:
        """One that touches at these arguments."""

    def smoothed(self, width: Any, *args: Any) -> tuple[Array, Plane]:
        """A smooth convex function a few widths above it, and that function's gradient as a plane below the atom."""
        return self.value(*args), self.minorant(*args)

    def hessian(self, width: Any, plane: Plane, guess: Array | None, *args: Any) -> Curvature:
        """Of the smoothed atom, whose `plane` is given. A `guess` at its next multipliers lets a kink damp the step."""
        return Curvature()

    def multiplier_sizes(self, multipliers: Array, entries: Array) -> Array:
        """What the rounding errors in the multipliers of one argument, `entries`, are proportional to."""
        return np.abs(multipliers)

    @abstractmethod
    def range(self, *boxes: Any) -> Box:
        """Bounds on the value over the part of the boxes in the domain. The upper one must be tight on a tiny box."""

    @abstractmethod
    def slopes(self, *boxes: Any) -> tuple[Box, ...]:
        """Bounds on each partial derivative there. Their signs are the monotonicity that the DCP rules use."""

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        """How fast the value can move in boxes above the floors, if each entry moves at most at its rate."""
        moves = [np.where(rate > 0, slope.farthest * rate, 0.0) for slope, rate in zip(self.slopes(*boxes), rates)]
        return sum((move.reshape(*move.shape[:2], -1).sum(axis=2) for move in moves), np.zeros(1))

    def steepness(self, shapes: tuple[Shape, ...]) -> float:
        """How fast the value can move anywhere, if no entry moves faster than one."""
        return float(self.lipschitz(everywhere(shapes), [np.ones((1, 1, *shape)) for shape in shapes]).max())

    @abstractmethod
    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], *args: Any) -> Linear:
        """Add cones, and return a vector whose least feasible value is exactly this atom's."""

    def domain(self, builder: Builder, shapes: tuple[Shape, ...], *args: Any) -> None:
        """Add the closure of the domain alone."""
        for arg, floor in zip(args, self.floors()):
            if floor > -math.inf:
                builder.nonnegative(arg - floor)

    @abstractmethod
    def expression(self, *args: Any) -> cp.Expression:
        """The same function in cvxpy, of arguments of shape (count, *shape). Matrices come as a list."""


class ScalarFunction(ABC):
    """A convex function of one number, applied entry by entry: what the Newton methods need of a term."""

    _instance: ClassVar[Any]
    name: ClassVar[str]
    # A lower bound on it.
    least: ClassVar[float] = -math.inf
    # Whether `value` is infinite somewhere.
    restricted: ClassVar[bool] = False

    def __new__(cls) -> Self:
        """Each class has one instance, so that a copied or unpickled history still knows its terms."""
        if "_instance" not in vars(cls):
            cls._instance = super().__new__(cls)
        return cls._instance

    @abstractmethod
    def expression(self, r: cp.Expression) -> cp.Expression:
        """The function in cvxpy."""

    @abstractmethod
    def value(self, r: Array) -> Array: ...

    @abstractmethod
    def slope(self, r: Array) -> Array:
        """The derivative. It must accept infinite r, and be infinite outside the domain."""

    @abstractmethod
    def curvature(self, r: Array) -> Array: ...

    @abstractmethod
    def point_of_slope(self, slope: Array) -> Array:
        """A finite point of the domain whose derivative is as near to `slope` as can be."""

    def of_number(self, r: float) -> tuple[float, float]:
        """Its value and slope. The commonest functions do without NumPy here, which is slow on one number."""
        array = np.array((r,))
        return self.value(array).item(), self.slope(array).item()

    def steadiness(self, r: Array) -> Steadiness | None:
        """None, for every r, if its rows cannot join a surrogate."""
        return None


class Univariate(Atom):
    """An atom of one number. Its minorant, range and monotonicity all follow from `value` and `slope`."""

    floor: ClassVar[float] = -math.inf

    @property
    @abstractmethod
    def minimiser(self) -> float:
        """Where it is least, which may be at either infinity."""

    @abstractmethod
    def slope(self, r: Array) -> Array: ...

    @abstractmethod
    def curvature(self, r: Array) -> Array: ...

    def hessian(self, width: Any, plane: Plane, guess: Array | None, r: Array) -> Curvature:
        return Curvature((self.curvature(self.inside(r))[:, :, None],))

    def inside(self, r: Array) -> Array:
        """r, moved off any point of the domain at which the slope is infinite."""
        return r

    def floors(self) -> tuple[float, ...]:
        return (self.floor,)

    def minorant(self, r: Array) -> Plane:
        r = self.inside(r)
        slope = self.slope(r)
        return Plane((slope,), self.value(r) - slope * r)

    def range(self, box: Box) -> Box:
        low, high = box.above(self.floor)
        return Box(self.value(np.clip(self.minimiser, low, high)), np.maximum(self.value(low), self.value(high)))

    def slopes(self, box: Box) -> tuple[Box, ...]:
        low, high = box.above(self.floor)
        return (Box(self.slope(low), self.slope(high)),)


@lru_cache(maxsize=256)
def everywhere(shapes: tuple[Shape, ...]) -> list[Box]:
    return [Box(np.full((1, 1, *shape), -np.inf), np.full((1, 1, *shape), np.inf)) for shape in shapes]


def between(low: float | Array, high: float | Array, like: Box) -> Box:
    """The same bounds for every entry."""
    return Box(np.broadcast_to(low, like.low.shape), np.broadcast_to(high, like.low.shape))


def each_in_cvxpy(function: Any, *args: cp.Expression) -> cp.Expression:
    """For a cvxpy atom that has no axis: apply it to each of the `count` arrays in turn."""
    count = len(args[0]) if isinstance(args[0], list) else args[0].shape[0]
    return cp.hstack([function(*(arg[i] for arg in args)) for i in range(count)])
