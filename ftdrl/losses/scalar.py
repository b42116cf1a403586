"""The scalar functions phi that the fast path knows. A term of a loss is weight * phi(a'x + b)."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import expit, logit

from ftdrl.arrays import EPS, TINY, Array
from ftdrl.storage.codec import register_singleton

KINDS: dict[str, "ScalarLoss"] = {}


class Match(NamedTuple):
    """The atom equals weight * phi(scale * argument + shift), entry by entry."""

    argument: cp.Expression
    weight: float = 1.0
    scale: float = 1.0
    shift: float = 0.0


class ScalarLoss(ABC):
    """A differentiable convex function of one number. Defining a subclass puts it on the fast path.

    Methods work entry by entry on arrays. Certificates trust `value` and `slope`; the rest affects only speed.
    """

    # The cvxpy atom classes that `match` is asked about.
    atoms: ClassVar[tuple[type, ...]] = ()
    # A lower bound on phi.
    least: ClassVar[float] = -math.inf
    # Whether `value` is infinite somewhere.
    restricted: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        KINDS[cls.__name__] = cls()
        register_singleton(cls.__name__, KINDS[cls.__name__])

    def __reduce__(self) -> tuple[Any, ...]:
        return kind_of, (type(self),)

    def match(self, atom: cp.Expression) -> Match | None:
        return Match(atom.args[0])

    @abstractmethod
    def expression(self, r: cp.Expression) -> cp.Expression:
        """phi in cvxpy."""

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


def kind_of(kind: type[ScalarLoss]) -> ScalarLoss:
    return KINDS.setdefault(kind.__name__, kind())


class Linear(ScalarLoss):
    def expression(self, r: cp.Expression) -> cp.Expression:
        return r

    def value(self, r: Array) -> Array:
        return r

    def slope(self, r: Array) -> Array:
        return np.ones(r.shape)

    def curvature(self, r: Array) -> Array:
        return np.zeros(r.shape)

    def point_of_slope(self, slope: Array) -> Array:
        return np.zeros(slope.shape)


class Absolute(Linear):
    """The one kink. Hinge and quantile losses are a multiple of it plus a linear term."""

    atoms = (cp.abs,)
    least = 0.0

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.abs(r)

    def value(self, r: Array) -> Array:
        return np.abs(r)

    def slope(self, r: Array) -> Array:
        return np.sign(r)


class Square(ScalarLoss):
    least = 0.0

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.square(r)

    def value(self, r: Array) -> Array:
        return r * r

    def slope(self, r: Array) -> Array:
        return r + r

    def curvature(self, r: Array) -> Array:
        return np.full(r.shape, 2.0)

    def point_of_slope(self, slope: Array) -> Array:
        return slope / 2


class SquaredHinge(Square):
    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.square(cp.pos(r))

    def value(self, r: Array) -> Array:
        return np.maximum(r, 0.0) ** 2

    def slope(self, r: Array) -> Array:
        return 2 * np.maximum(r, 0.0)

    def curvature(self, r: Array) -> Array:
        return 2.0 * (r > 0)


class Huber(Square):
    """cvxpy's Huber function with M = 1."""

    atoms = (cp.huber,)

    def match(self, atom: cp.Expression) -> Match | None:
        width = float(atom.M.value) if type(atom.M) is cp.Constant else 0.0
        return Match(atom.args[0], width * width, 1 / width) if width else None

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.huber(r, 1)

    def value(self, r: Array) -> Array:
        size = np.abs(r)
        inner = np.minimum(size, 1.0)
        return inner * (size + size - inner)

    def slope(self, r: Array) -> Array:
        return 2 * np.minimum(np.maximum(r, -1.0), 1.0)

    def curvature(self, r: Array) -> Array:
        return 2.0 * (np.abs(r) < 1)


class Logistic(ScalarLoss):
    atoms = (cp.logistic,)
    least = 0.0

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.logistic(r)

    def value(self, r: Array) -> Array:
        # logaddexp and expit are one call each, but the processor does not vectorise them.
        return np.logaddexp(0.0, r) if r.size < 200 else np.maximum(r, 0.0) + np.log1p(np.exp(-np.abs(r)))

    def slope(self, r: Array) -> Array:
        return expit(r) if r.size < 200 else 1 / (1 + np.exp(-r))

    def curvature(self, r: Array) -> Array:
        return expit(r) * expit(-r)

    def point_of_slope(self, slope: Array) -> Array:
        return logit(np.clip(slope, TINY, 1 - EPS))


class Exponential(ScalarLoss):
    atoms = (cp.exp,)
    least = 0.0

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.exp(r)

    def value(self, r: Array) -> Array:
        return np.exp(r)

    slope = curvature = value

    def point_of_slope(self, slope: Array) -> Array:
        return np.log(np.maximum(slope, TINY))


class NegativeLog(ScalarLoss):
    atoms = (cp.log,)
    restricted = True

    def match(self, atom: cp.Expression) -> Match | None:
        return Match(atom.args[0], -1.0, shift=float(isinstance(atom, cp.log1p)))

    def expression(self, r: cp.Expression) -> cp.Expression:
        return -cp.log(r)

    def value(self, r: Array) -> Array:
        return -np.log(np.maximum(r, 0.0))

    def slope(self, r: Array) -> Array:
        return -1 / np.abs(np.maximum(r, 0.0))

    def curvature(self, r: Array) -> Array:
        return 1 / (r * r)

    def point_of_slope(self, slope: Array) -> Array:
        return -1 / np.minimum(slope, -1e-100)


LINEAR, ABSOLUTE, SQUARE = KINDS["Linear"], KINDS["Absolute"], KINDS["Square"]
SQUARED_HINGE, LOGISTIC = KINDS["SquaredHinge"], KINDS["Logistic"]
