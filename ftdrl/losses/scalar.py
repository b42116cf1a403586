"""The scalar functions phi that the fast path knows. A term of a loss is weight * phi(a'x + b)."""

from typing import ClassVar, NamedTuple

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.exponentials import EXPONENTIAL, LOGISTIC
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.logarithms import NEGATIVE_LOG
from ftdrl.atoms.quadratics import HUBER, SQUARE, SQUARED_HINGE
from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.expressions.reader import Reader
from ftdrl.numerics.arrays import Array


class Identity(ScalarFunction):
    name = "Linear"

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

    def of_number(self, r: float) -> tuple[float, float]:
        return r, 1.0


LINEAR = Identity()
BUILT_IN: dict[str, ScalarFunction] = {
    kind.name: kind for kind in (LINEAR, ABSOLUTE, SQUARE, SQUARED_HINGE, HUBER, LOGISTIC, EXPONENTIAL, NEGATIVE_LOG)
}
USERS_OWN: dict[str, "ScalarLoss"] = {}


class Match(NamedTuple):
    """The atom equals weight * phi(scale * argument + shift), entry by entry.

    >>> x = cp.Variable()
    >>> ftdrl.Match(x, scale=2.0, shift=-1.0).weight  # For an atom that is phi(2 x - 1).
    1.0
    """

    argument: cp.Expression
    weight: float = 1.0
    scale: float = 1.0
    shift: float = 0.0


class ScalarLoss(ScalarFunction):
    """A differentiable convex function of one number. Defining a subclass puts it on the fast path.

    Methods work entry by entry on arrays. Certificates trust `value` and `slope`; the rest affects only speed.

    >>> class Exponential(ftdrl.ScalarLoss):
    ...     atoms, least = (cp.exp,), 0.0
    ...     value = slope = curvature = staticmethod(np.exp)
    ...     expression = staticmethod(cp.exp)
    >>> x = cp.Variable()
    >>> ftdrl.FTDRL(ftdrl.Euclidean(x), eta=1, rho=1e-9).update([cp.exp(x)]).decision.round(3)
    array([-0.567])
    """

    # The cvxpy atom classes that `match` is asked about.
    atoms: ClassVar[tuple[type, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls.name = cls.__name__
        USERS_OWN[cls.name] = cls()

    def match(self, atom: cp.Expression) -> Match | None:
        return Match(atom.args[0])


def users_own_call(node: cp.Expression, reader: Reader) -> Tree | None:
    """A tree whose one call is of a `ScalarLoss`. It is no atom, so the call must go straight into rows."""
    for kind in USERS_OWN.values():
        if issubclass(type(node), kind.atoms) and (match := kind.match(node)) is not None:
            argument = reader.broadcast(match.argument, node.shape)
            if not argument.branches:
                argument = argument.scaled(float(match.scale)).shifted(float(match.shift))
                call = Call(kind, argument.size, (argument,), ((),))  # type: ignore[arg-type]
                return Tree(argument.size, None, 0.0, (Branch(float(match.weight), call),))
    return None
