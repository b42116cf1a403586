"""One loss, once it has been read."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ftdrl.arrays import Array, rounding_depth
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.formula import Formula
from ftdrl.geometry.potentials import Potential
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import LINEAR
from ftdrl.minorant import Minorant


class Distortion(NamedTuple):
    """Factoring quad_forms, or dropping faded losses, has moved a function by at most quadratic |x|^2 + constant."""

    quadratic: float
    constant: float

    def plus(self, quadratic: float, constant: float) -> "Distortion":
        return Distortion(self.quadratic + quadratic, self.constant + constant)

    def scaled(self, factor: float) -> "Distortion":
        return Distortion(self.quadratic * factor, self.constant * factor)


UNDISTORTED = Distortion(0.0, 0.0)


@dataclass(slots=True)
class Loss:
    """constant + terms + psi_weight * psi + formula, with constants proven on X.

    `formula` is whatever is not rows, and `formula_name` any part of it that Newton's method cannot take. `curvature`
    is a modulus of strong convexity in the 2-norm,
    and `least` a lower bound on X, both with psi aside.
    """

    terms: list[Rows]
    constant: float = 0.0
    psi_weight: float = 0.0
    formula: Formula | None = None
    formula_name: str | None = None
    distortion: Distortion = UNDISTORTED
    lipschitz: float = math.inf
    curvature: float = 0.0
    least: float = -math.inf

    @classmethod
    def linear(cls, slope: Array, constant: float = 0.0) -> "Loss":
        return cls([Rows.of(LINEAR, slope[None, :], np.zeros(1), np.ones(1))], constant)

    def scaled(self, factor: float) -> "Loss":
        """For adding to a history. The constants that only bounds use are left out."""
        return Loss(
            [rows.scaled(factor) for rows in self.terms],
            self.constant * factor,
            self.psi_weight * factor,
            self.formula and self.formula.scaled(factor),
            self.formula_name,
            self.distortion.scaled(factor),
            least=self.least * factor,
        )

    def value(self, x: Array, psi: Potential) -> float:
        total = self.constant
        for rows in self.terms:
            total += rows.value(x)
        if self.psi_weight:
            total += self.psi_weight * psi.value(x)
        if self.formula is not None:
            total += self.formula.value(x)
        return math.inf if math.isnan(total) else total

    def tangent(self, x: Array) -> Minorant | None:
        """With psi left out. None if x is outside its domain."""
        parts = [rows.tangent_at(x) for rows in self.terms]
        if self.constant or not parts:
            constant = self.constant
            parts.append(Minorant(constant, constant, np.zeros(x.size), abs(constant), 0.0, rounding_depth(1)))
        if self.formula is not None:
            parts.append(self.formula.measure(x, tangent=True))
        tangent = reduce(Minorant.plus, parts)
        return tangent if math.isfinite(tangent.size + tangent.slope_size) else None

    def subgradient(self, x: Array, psi: Potential) -> Array:
        total = self.psi_weight * psi.gradient(x) if self.psi_weight else np.zeros(x.size)
        for rows in self.terms:
            total += rows.matrix.T @ (rows.weights * rows.kind.slope(rows.residual(x)))
        if self.formula is not None:
            total += self.formula.subgradient(x)
        if not np.isfinite(total).all():
            raise InvalidLoss(
                "it is infinite or infinitely steep at the decision, so it has no gradient there; "
                "keep X inside its domain "
                "with a floor or constraints, or use FTDRL"
            )
        return total
