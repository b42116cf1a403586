"""The objective of one step, and the one place where a minorant becomes a lower bound."""

import math
from typing import NamedTuple

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.cuts import Cuts
from ftdrl.history.history import History
from ftdrl.history.quadratic_model import QuadraticModel
from ftdrl.numerics.arrays import EPS, Array, norm
from ftdrl.numerics.minorant import Minorant, Proposal
from ftdrl.solvers.certificate import Certificate, Witness

# A point this far out, with no lower bound, is taken as a sign that there is no minimum.
RUNAWAY = 1e12


class Memory(NamedTuple):
    """What one round's solve leaves to speed up the next. Only the cuts enter a certificate."""

    inverse: Array | None = None
    spare_steps: int = 0
    smoothing: float = 0.0
    tolerance_ratio: float = 0.5
    tilt: float = 0.0
    cuts: tuple[Cuts, ...] = ()
    # Towards the next summary, in Newton steps on the whole history.
    credit: float = 0.0


class Coast(NamedTuple):
    """A history at a point, in two parts: a model's minorant there, and that of all the other losses.

    The model's plane was last taken at the mirror point `theta`, and had this `slope`. So many steps were `saved`.
    """

    model: QuadraticModel
    modelled: Minorant
    rest: Minorant
    theta: Array
    slope: Array
    saved: float = 0.0


class Solution(NamedTuple):
    """A point of X and its certificate. `minorant` is the history's at x, and `theta` maps to x.

    `proposal` has the multipliers of a Newton method, for a checker. `coast` counts only with `minorant`.
    """

    x: Array
    certificate: Certificate
    minorant: Minorant | None = None
    theta: Array | None = None
    memory: Memory = Memory()
    iterations: int = 0
    proposal: Proposal | None = None
    coast: Coast | None = None

    def or_better(self, other: "Solution") -> "Solution":
        mine, theirs = self.certificate, other.certificate
        return other if (theirs.gap, theirs.upper) <= (mine.gap, mine.upper) else self


class Objective:
    """history(x) + regularisation * psi(x) over X."""

    __slots__ = ("geometry", "history", "psi", "psi_weight", "regularisation")

    def __init__(self, geometry: Geometry, history: History, regularisation: float) -> None:
        self.geometry, self.history, self.psi = geometry, history, geometry.potential
        self.regularisation = regularisation
        self.psi_weight: float = regularisation + history.psi_weight.total

    @property
    def is_open_ended(self) -> bool:
        """Whether nothing is known to keep the minimiser near: there is neither psi nor a bound on X."""
        return not self.psi_weight and self.geometry.extent.reach == math.inf

    def has_outgrown_its_model(self, x: Array, rho: float) -> bool:
        """If so, more steps on a summary are wasted."""
        return self.history.model is not None and self.history.model.wear(x, rho) > 0.95

    def allowance(self, minorant: Minorant, length: float, psi_size: float = 0.0) -> float:
        """For rounding, at points no longer than `length`."""
        quadratic, constant = self.history.distortion
        size = minorant.size + minorant.slope_size * length + self.psi_weight * (psi_size + self.psi.hidden_size)
        return EPS * minorant.depth * size + quadratic * length * length + constant

    def upper(self, x: Array, minorant: Minorant) -> tuple[float, float]:
        """The objective at x, rounded up, and the allowance in it."""
        psi = self.psi.value(x) if self.psi_weight else 0.0
        allowance = self.allowance(minorant, math.sqrt(x.dot(x)), self.psi.size(x, psi) if self.psi_weight else 0.0)
        upper = minorant.value + self.psi_weight * psi + allowance
        return (upper, allowance) if math.isfinite(upper) else (math.inf, 0.0)

    def lower(self, x: Array, minorant: Minorant) -> tuple[float, float]:
        """The minimum over X of the minorant plus psi, rounded down, and the allowance in it."""
        psi, weight = self.psi, self.psi_weight
        if not weight:
            least, allowance = self._least_without_psi(x, minorant)
        elif isinstance(psi, ClosedForm):
            conjugate, reach = psi.conjugate(minorant.slope * (-1 / weight))
            # Rounding the slope has also moved the point that attains this.
            reach += min(EPS * minorant.depth * minorant.slope_size / (weight * self.geometry.sigma), psi.base.radius)
            least, allowance = -weight * conjugate, self.allowance(minorant, reach, reach * reach / 2)
        else:
            return -math.inf, 0.0
        lower = minorant.intercept + least - allowance
        return (lower, allowance) if math.isfinite(lower) else (-math.inf, 0.0)

    def _least_without_psi(self, x: Array, minorant: Minorant) -> tuple[float, float]:
        extent, slope, curvature = self.geometry.extent, minorant.slope, minorant.curvature
        reach = extent.reach if extent.reach < math.inf else 2 * norm(x)
        options = [(extent.least(slope), self.allowance(minorant, reach))]
        if curvature:
            # The minimum of the quadratic minorant over all of space.
            free = x - slope / curvature
            curved = float(slope.dot(free)) + float(slope.dot(slope)) / (2 * curvature)
            options.append((curved, self.allowance(minorant, norm(x) + norm(free))))
        return max(options, key=lambda option: option[0] - option[1])

    def certify(self, x: Array, minorant: Minorant, method: str) -> Certificate:
        (upper, above), (lower, below) = self.upper(x, minorant), self.lower(x, minorant)
        if not -math.inf < lower <= upper:  # Crossed bounds would mean that one is wrong.
            return Certificate(upper, -math.inf, method, None, above)
        minorant.slope.flags.writeable = False
        witness = Witness(minorant.intercept, minorant.slope, self.psi_weight)
        return Certificate(upper, lower, method, witness, above + below)
