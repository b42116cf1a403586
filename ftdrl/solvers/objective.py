"""The objective of one step, and the one place where a minorant becomes a lower bound."""

import math
from typing import cast

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.history.history import History
from ftdrl.history.penalties import Penalties
from ftdrl.numerics.arrays import EPS, Array, multiple_of, norm
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.certificate import Certificate, Witness

# A point this far out, with no lower bound, is taken as a sign that there is no minimum.
RUNAWAY = 1e12
# Once a point has used this share of a surrogate's model, more steps on it are wasted.
_OUTGROWN = 0.95


class Objective:
    """history(x) + regularisation * psi(x) over X. `psi_weight` adds any multiple of psi in the losses themselves."""

    __slots__ = ("_penalties", "geometry", "history", "psi", "psi_weight", "regularisation")

    def __init__(self, geometry: Geometry, history: History, regularisation: float) -> None:
        self.geometry = geometry
        self.history = history
        self.psi = geometry.potential
        self.regularisation = regularisation
        in_losses = history.psi_in_losses
        assert not (in_losses and type(self.psi) is RescaledSquares), "the losses hold a multiple of another psi"
        self.psi_weight: float = regularisation + in_losses

    @property
    def is_open_ended(self) -> bool:
        """Whether nothing is known to keep the minimiser near: there is neither psi nor a bound on X."""
        return not self.psi_weight and self.geometry.extent.reach == math.inf

    @property
    def has_formulas(self) -> bool:
        return bool(self.history.groups or self.geometry.region.extra.curved)

    @property
    def penalties(self) -> Penalties | None:
        """The terms that make the decision sparse. They are looked for once."""
        try:
            return self._penalties
        except AttributeError:
            self._penalties: Penalties | None = Penalties.of(self.history)
            return self._penalties

    @property
    def has_mirror_map(self) -> bool:
        """Whether a formula gives the minimiser over X of psi plus any linear function."""
        return self.geometry.region.is_simple and isinstance(self.psi, ClosedForm)

    @property
    def closed_form_psi(self) -> ClosedForm:
        """psi, for callers that have checked `has_mirror_map`."""
        return cast(ClosedForm, self.psi)

    def on_surrogate(self) -> "Objective":
        """Return the objective with its history condensed.

        This leaves `history` the same function, with its surrogate caught up. Whoever keeps that saves the work later.
        """
        self.history = self.history.caught_up()
        return Objective(self.geometry, self.history.condensed(), self.regularisation)

    def has_outgrown_its_model(self, x: Array, rho: float) -> bool:
        return self.history.model is not None and self.history.model.share_used(x, rho) > _OUTGROWN

    def certify(self, x: Array, minorant: Minorant, method: str) -> Certificate:
        """Bracket the minimum, given a point of X and the history's minorant there."""
        upper, above = self.upper(x, minorant)
        lower, below = self.lower(x, minorant)
        if not -math.inf < lower <= upper:  # Crossed bounds would mean that one is wrong.
            return Certificate(upper, -math.inf, method, None, above)
        return Certificate(upper, lower, method, self._witness(minorant), above + below)

    def upper(self, x: Array, minorant: Minorant) -> tuple[float, float]:
        """Return the objective at x, rounded up, and the allowance in it."""
        length, psi, psi_size = self._measured(x)
        allowance = self.allowance(minorant, length, psi_size)
        upper = minorant.value + self.psi_weight * psi + allowance
        return (upper, allowance) if math.isfinite(upper) else (math.inf, 0.0)

    def lower(self, x: Array, minorant: Minorant) -> tuple[float, float]:
        """Return the minimum over X of the minorant plus psi, rounded down, and the allowance in it."""
        if not self.psi_weight:
            least, allowance = self._least_without_psi(x, minorant)
        elif isinstance(self.psi, ClosedForm):
            least, allowance = self._least_with_psi(self.psi, minorant)
        else:
            return -math.inf, 0.0
        lower = minorant.intercept + least - allowance
        return (lower, allowance) if math.isfinite(lower) else (-math.inf, 0.0)

    def allowance(self, minorant: Minorant, length: float, psi_size: float = 0.0) -> float:
        """Return what rounding and the history's distortion can come to, at points no longer than `length`."""
        quadratic, constant = self.history.sums.distortion
        size = minorant.size + minorant.slope_size * length + self.psi_weight * (psi_size + self.psi.hidden_size)
        return EPS * minorant.depth * size + quadratic * length * length + constant

    def _measured(self, x: Array) -> tuple[float, float, float]:
        """Return the length of x, psi there, and the size of psi's terms."""
        length = math.sqrt(x.dot(x))
        if not self.psi_weight:
            return length, 0.0, 0.0
        psi = self.psi.value(x)
        return length, psi, self.psi.size(x, psi)

    def _witness(self, minorant: Minorant) -> Witness:
        minorant.slope.setflags(write=False)
        return Witness(minorant.intercept, minorant.slope, self.psi_weight)

    def _conjugate(self, psi: ClosedForm, slope: Array) -> tuple[float, float]:
        return psi.conjugate(multiple_of(slope, -1 / self.psi_weight))

    def _least_with_psi(self, psi: ClosedForm, minorant: Minorant) -> tuple[float, float]:
        """The minimum of g'x + w psi(x) is -w psi*(-g / w), where psi* is the conjugate on the base set."""
        weight = self.psi_weight
        conjugate, reach = self._conjugate(psi, minorant.slope)
        # Rounding the slope has also moved the point that attains this.
        reach += min(EPS * minorant.depth * minorant.slope_size / (weight * self.geometry.sigma), psi.base.radius)
        return -weight * conjugate, self.allowance(minorant, reach, psi.conjugate_size(conjugate, reach))

    def _least_without_psi(self, x: Array, minorant: Minorant) -> tuple[float, float]:
        """Take the better of the plane's minimum over X's extent, and the quadratic minorant's over all of space."""
        extent = self.geometry.extent
        slope = minorant.slope
        reach = extent.reach if extent.reach < math.inf else 2 * norm(x)
        options = [(extent.least(slope), self.allowance(minorant, reach))]
        if minorant.curvature:
            vertex = x - slope / minorant.curvature
            least = float(slope.dot(vertex)) + float(slope.dot(slope)) / (2 * minorant.curvature)
            options.append((least, self.allowance(minorant, norm(x) + norm(vertex))))
        return max(options, key=lambda option: option[0] - option[1])
