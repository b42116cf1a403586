"""Powers of a non-negative number. An even power is one of the absolute value, so it holds on all reals."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise import power

from ftdrl.atoms.base import EDGE_GAP, Shape, Univariate
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.quadratics import squared
from ftdrl.atoms.rules import TreeReader, reads
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import Array


@dataclass(frozen=True)
class Power(Univariate):
    """r ** exponent for r >= 0, negated where the exponent is between 0 and 1."""

    name = "Power"
    restricted = True
    floor = 0.0
    exponent: float

    @property
    def sign(self) -> float:
        return -1.0 if 0 < self.exponent < 1 else 1.0

    @property
    def minimiser(self) -> float:
        return 0.0 if self.exponent > 1 else math.inf

    def value(self, r: Array) -> Array:
        return np.where(r < 0, np.inf, self.sign * np.abs(r) ** self.exponent)

    def slope(self, r: Array) -> Array:
        return self.sign * self.exponent * np.abs(r) ** (self.exponent - 1)

    def curvature(self, r: Array) -> Array:
        return self.sign * self.exponent * (self.exponent - 1) * np.abs(r) ** (self.exponent - 2)

    def inside(self, r: Array) -> Array:
        return np.where(r > 0, r, max(EDGE_GAP ** (1 / self.exponent), 1e-100)) if self.sign < 0 else r

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        height = builder.variables(r.size)
        exponent = self.exponent
        if exponent > 1:
            builder.nonnegative(r)
            builder.power(height, 1.0, r, 1 / exponent)
        elif exponent > 0:
            builder.power(r, 1.0, height, exponent)
        else:
            builder.power(r, height, 1.0, exponent / (exponent - 1))
        return height * self.sign

    def expression(self, r: cp.Expression) -> cp.Expression:
        return self.sign * cp.power(r, self.exponent, approx=False)


@reads(
    power.Power,
    power.PowerApprox,
    remedy="write sqrt(sum of squares) as cp.norm(z), and take powers only of what is affine or has a known sign",
)
def _power(node: cp.Expression, reader: TreeReader) -> Tree:
    """cvxpy rounds the exponent in its conic form, but evaluates it as given. So does this."""
    exponent = float(reader.constant(node.p))
    base = reader.read(node.args[0])
    if exponent in (2, 4, 8):  # Second-order cones solve more reliably than power cones.
        for _ in range(int(math.log2(exponent))):
            base = squared(base)
        return base
    if not math.isfinite(exponent):
        raise InvalidLoss("its exponent is NaN or infinity")
    if exponent in (0, 1):
        return base if exponent else Tree(base.size, None, 1.0)
    atom = Power(exponent)
    is_absolute = (only := base.only_call) is not None and only[1].atom is ABSOLUTE and np.all(only[0] >= 0)
    if exponent > 0 and exponent % 2 == 0 and not is_absolute:
        base = applied(ABSOLUTE, base)
    return applied(atom, base).scaled(atom.sign)
