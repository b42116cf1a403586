"""One loss, once it has been read."""

import math
from dataclasses import dataclass

import numpy as np

from ftdrl.arrays import Array, rounding_depth
from ftdrl.conic.duality import DualBound
from ftdrl.conic.formula import Formula
from ftdrl.exceptions import InvalidLoss
from ftdrl.geometry.potentials import Potential
from ftdrl.losses.rows import Reading, Rows
from ftdrl.losses.scalar import LINEAR
from ftdrl.storage.codec import storable


def dual_reading(bound: DualBound, value: float = 0.0) -> Reading:
    return Reading(value, bound.intercept, bound.slope, bound.size + abs(value), bound.gain, bound.depth)


@storable
@dataclass(slots=True)
class Loss:
    """constant + terms + psi_weight * psi + formula, with constants proven on X.

    `formula` is whatever the fast path does not know, and `unknown` names it. `curvature` is a modulus of strong
    convexity in the 2-norm, psi aside. Factoring a quad_form moves the loss by at most fuzz[0] |x|^2 + fuzz[1].
    `least` is a lower bound on all of space, psi aside.
    """

    terms: list[Rows]
    constant: float = 0.0
    psi_weight: float = 0.0
    formula: Formula | None = None
    unknown: str | None = None
    fuzz: tuple[float, float] = (0.0, 0.0)
    lipschitz: float = math.inf
    curvature: float = 0.0
    least: float = -math.inf

    @classmethod
    def linear(cls, slope: Array, constant: float = 0.0) -> "Loss":
        return cls([Rows.of(LINEAR, slope[None, :], np.zeros(1), np.ones(1))], constant)

    def value(self, x: Array, psi: Potential) -> float:
        total = self.constant
        for rows in self.terms:
            total += rows.value(x)
        if self.psi_weight:
            total += self.psi_weight * psi.value(x)
        if self.formula is not None:
            total += self.formula.value(x)
        return math.inf if math.isnan(total) else total

    def add_tangent(self, reading: Reading, x: Array) -> Reading | None:
        """Extend a reading at x by this loss, psi aside. None if x is outside its domain."""
        for rows in self.terms:
            reading = reading.plus(rows.tangent(rows.residual(x)))
        if self.constant:
            constant = self.constant
            reading = reading.plus(Reading(constant, constant, np.zeros(1), abs(constant), 0.0, rounding_depth(1)))
        if self.formula is not None:
            value = self.formula.value(x)
            bound = self.formula.minorant(x, 1e-7) if value < math.inf else None
            if bound is None:
                return None
            reading = reading.plus(dual_reading(bound, value))
        return reading if math.isfinite(reading.size + reading.gain) else None

    def subgradient(self, x: Array, psi: Potential) -> Array:
        total = self.psi_weight * psi.gradient(x) if self.psi_weight else np.zeros(x.size)
        for rows in self.terms:
            total += rows.matrix.T @ (rows.weights * rows.kind.slope(rows.residual(x)))
        if self.formula is not None:
            total += self.formula.subgradient(x) if self.formula.value(x) < math.inf else math.nan
        if not np.isfinite(total).all():
            raise InvalidLoss(
                "it is infinite at the decision, so it has no gradient there; keep X inside its domain "
                "with a floor or constraints, or use FTDRL"
            )
        return total
