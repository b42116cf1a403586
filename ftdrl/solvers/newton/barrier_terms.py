"""The kinds of constraint in the barrier method. The symbols are those of `barrier_path.py`."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ftdrl.expressions.formula import Formula
from ftdrl.expressions.smoothing import Guesses, SmoothSweep, smoothing_widths
from ftdrl.geometry.region import Region
from ftdrl.numerics.arrays import TINY, Array, norm, row_times
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.newton.smooth_norm import NormSmoothing
from ftdrl.solvers.newton.systems import NewtonSystem

# One step leaves at least this share of a multiplier.
_KEPT_OF_MULTIPLIER = 0.01
# Its straight part leaves this share of a linear constraint's slack, and this share of a curved one's.
_KEPT_OF_LINEAR_SLACK = 0.01
_KEPT_OF_CURVED_SLACK = 0.005
# Smoothing a constraint's kinks takes at most this share of its slack.
_SMOOTHING_SHARE = 0.3
# The pull on an open-ended X stops a slack at about 1 / this times the size of the interior point.
_PULL = 0.3


class Slacks(NamedTuple):
    """A term at one point. `values` are the s_i, and `detail` is whatever else the term needs for its derivatives."""

    values: Array
    detail: Any = None


class BarrierTerm(ABC):
    """`size` constraints c_i(x) <= 0 that share one omega, with their multipliers."""

    size: int
    omega: float = 1.0
    multipliers: Array
    # A multiplier is held within this factor of its value on the central path.
    spread = 1e3

    @abstractmethod
    def slacks_at(self, x: Array) -> Slacks: ...

    @abstractmethod
    def add_hessian(self, system: NewtonSystem, slacks: Slacks) -> None:
        """Add the term's part of the Newton system. A step calls this before any of the abstract methods below."""

    @abstractmethod
    def gradient(self, slacks: Slacks, tau: float) -> Array:
        """Return that of tau times the barrier."""

    @abstractmethod
    def rates(self, slacks: Slacks, move: Array) -> Array:
        """Return each a_i'd."""

    @abstractmethod
    def correction_right_side(self, slacks: Slacks, x: Array, move: Array) -> Array | None:
        """Return the term's right side for the second-order correction, or None if it needs none."""

    def smooth_for(self, x: Array) -> None:  # noqa: B027
        """Smooth any kinks, narrowly enough that x stays inside."""

    def sharpen(self, tau: float) -> None:  # noqa: B027
        """Narrow any smoothing to suit a lower tau."""

    def start(self, slacks: Slacks, tau: float) -> None:
        self.multipliers = self.omega * tau / slacks.values

    def barrier(self, slacks: Slacks) -> float:
        return -self.omega * float(np.log(slacks.values).sum())

    def longest_step(self, slacks: Slacks, move: Array) -> float:
        """Return the length beyond which the line search need not look."""
        return math.inf

    def keeps_distance(self, old: Slacks, new: Slacks) -> bool:
        return bool((new.values >= _KEPT_OF_CURVED_SLACK * old.values).all())

    def newton_multipliers(self, slacks: Slacks, move: Array, tau: float) -> Array:
        return (self.omega * tau + self.multipliers * self.rates(slacks, move)) / slacks.values

    def update_multipliers(self, slacks: Slacks, move: Array, tau: float) -> None:
        self.multipliers = np.maximum(
            self.newton_multipliers(slacks, move, tau), _KEPT_OF_MULTIPLIER * self.multipliers
        )

    def hold_near_central_path(self, slacks: Slacks, tau: float) -> None:
        """Multipliers far from the central path would stall the next steps."""
        central = self.omega * tau / slacks.values
        self.multipliers = np.minimum(np.maximum(self.multipliers, central / self.spread), central * self.spread)


class LinearConstraints(BarrierTerm):
    """X's linear inequalities C x <= limits. The bounds come first, and are kept as indices and signs."""

    spread = 1e4

    def __init__(self, region: Region, is_open_ended: bool) -> None:
        lower = region.lower
        upper = region.extra.upper
        is_free = region.extra.lower != upper
        has_lower = np.flatnonzero(np.isfinite(lower) & is_free)
        has_upper = np.flatnonzero(np.isfinite(upper) & is_free)
        self.rows = region.extra.rows
        self.limits = np.concatenate([-lower[has_lower], upper[has_upper], region.extra.limits])
        self.size = self.limits.size
        self._dim = region.dim
        self._indices = np.concatenate([has_lower, has_upper])
        self._signs = np.repeat([-1.0, 1.0], [has_lower.size, has_upper.size])

        # The simplex's own floor needs no multiplier in a bound, since psi's conjugate handles it exactly.
        self._enters_bound = np.ones(self.size, dtype=bool)
        self._enters_bound[: has_lower.size] = lower[has_lower] > getattr(region.base, "floor", -math.inf)
        # In a flat, open direction the barrier alone would push x out for ever. So the term gains pull * s_i.
        self._pull = _PULL / (1 + norm(region.interior_point, math.inf)) if is_open_ended else 0.0
        self._unclipped = np.zeros(self.size)

    def slacks_at(self, x: Array) -> Slacks:
        return Slacks(self.limits - self._times(x))

    def barrier(self, slacks: Slacks) -> float:
        return -float((np.log(slacks.values) - self._pull * slacks.values).sum())

    def add_hessian(self, system: NewtonSystem, slacks: Slacks) -> None:
        weights = self.multipliers / slacks.values
        bounds = self._indices.size
        system.add_diagonal(np.bincount(self._indices, weights[:bounds], self._dim))
        if self.size > bounds:
            system.add_rows(self.rows, weights[bounds:])

    def gradient(self, slacks: Slacks, tau: float) -> Array:
        on_bounds, on_rows = self.split(tau / slacks.values - tau * self._pull)
        return on_bounds + row_times(on_rows, self.rows)

    def rates(self, slacks: Slacks, move: Array) -> Array:
        return self._times(move)

    def correction_right_side(self, slacks: Slacks, x: Array, move: Array) -> None:
        return None

    def longest_step(self, slacks: Slacks, move: Array) -> float:
        fastest = float((self.rates(slacks, move) / slacks.values).max())
        return (1 - _KEPT_OF_LINEAR_SLACK) / max(fastest, TINY)

    def keeps_distance(self, old: Slacks, new: Slacks) -> bool:
        """`longest_step` has seen to that, but for the small second-order correction."""
        return True

    def update_multipliers(self, slacks: Slacks, move: Array, tau: float) -> None:
        self._unclipped = self.newton_multipliers(slacks, move, tau)
        self.multipliers = np.maximum(self._unclipped, _KEPT_OF_MULTIPLIER * self.multipliers)

    def multipliers_for_bound(self, tau: float) -> Array:
        """Newton's own multipliers cancel the gradient best. Any that are not negative give a true bound."""
        return np.maximum(self._unclipped - tau * self._pull, 0.0) * self._enters_bound

    def split(self, weights: Array) -> tuple[Array, Array]:
        """Return each coordinate's weight on its upper bound less that on its lower, and the weights on the rows."""
        bounds = self._indices.size
        return np.bincount(self._indices, self._signs * weights[:bounds], self._dim), weights[bounds:]

    def magnitudes(self, weights: Array) -> Array:
        """Return |C|' weights."""
        bounds = self._indices.size
        return np.bincount(self._indices, weights[:bounds], self._dim) + row_times(weights[bounds:], abs(self.rows))

    def _times(self, x: Array) -> Array:
        return np.concatenate([self._signs * x[self._indices], self.rows @ x])


class BallConstraint(BarrierTerm):
    """The geometry's own ball, as c(x) = (|x|^2 - radius^2) / 2. In a bound, psi's conjugate handles it exactly."""

    size = 1

    def __init__(self, radius: float, smoothing: NormSmoothing, omega: float) -> None:
        self.omega = omega
        self._radius = radius
        self._smoothing = smoothing

    def slacks_at(self, x: Array) -> Slacks:
        here = self._smoothing.at(x)
        return Slacks(np.array([(self._radius - here.length) * (self._radius + here.length) / 2]), here)

    def add_hessian(self, system: NewtonSystem, slacks: Slacks) -> None:
        self._smoothing.add_hessian(system, slacks.detail, self.multipliers.item())
        system.add_rows(slacks.detail.gradient[None, :], self.multipliers / slacks.values)

    def gradient(self, slacks: Slacks, tau: float) -> Array:
        return (self.omega * tau / slacks.values.item()) * slacks.detail.gradient

    def rates(self, slacks: Slacks, move: Array) -> Array:
        return np.array([slacks.detail.gradient.dot(move)])

    def correction_right_side(self, slacks: Slacks, x: Array, move: Array) -> Array:
        normal = slacks.detail.gradient
        remainder = self._smoothing.at(x + move).value - slacks.detail.value - float(normal.dot(move))
        return normal * (-remainder * self.multipliers.item() / slacks.values.item())


class NonlinearConstraint(BarrierTerm):
    """The entries of one formula. Its kinks are smoothed from outside, so that every iterate is in X."""

    def __init__(self, formula: Formula, interior_point: Array) -> None:
        self.size = formula.root.size
        # A curved constraint jams the steps unless it keeps its distance.
        self.omega = max(1.0, interior_point.size / 2 / self.size)
        self.widths: dict[Any, Any] = {}
        self._formula = formula
        self._room = -formula.values(interior_point)
        self._smoothing = math.inf
        self._guesses = Guesses()

    def smooth_for(self, x: Array) -> None:
        self._smoothing = math.inf
        self._narrow_to(-self._formula.values(x))

    def sharpen(self, tau: float) -> None:
        self._narrow_to(self.omega * tau / self.multipliers)

    def slacks_at(self, x: Array) -> Slacks:
        sweep = SmoothSweep(self._formula, self.widths, x)
        return Slacks(-sweep.values[0], sweep)

    def add_hessian(self, system: NewtonSystem, slacks: Slacks) -> None:
        sweep: SmoothSweep = slacks.detail
        self._normals = system.gradients(sweep, self._formula.root)
        # This pass gives each call in the formula its weight in sum_i lambda_i c_i.
        sweep.minorants(self.multipliers[None, :])
        self._curvatures = sweep.curvatures(self._guesses)
        system.add_formula(sweep, self._curvatures)
        system.add_rows(self._normals, self.multipliers / slacks.values)

    def gradient(self, slacks: Slacks, tau: float) -> Array:
        return (self.omega * tau / slacks.values) @ self._normals

    def rates(self, slacks: Slacks, move: Array) -> Array:
        return self._normals @ move

    def correction_right_side(self, slacks: Slacks, x: Array, move: Array) -> Array:
        remainder = slacks.values - self.slacks_at(x + move).values - self.rates(slacks, move)
        return -(np.nan_to_num(remainder, posinf=0.0) * self.multipliers / slacks.values) @ self._normals

    def update_multipliers(self, slacks: Slacks, move: Array, tau: float) -> None:
        super().update_multipliers(slacks, move, tau)
        self._guesses = slacks.detail.predicted(self._curvatures, move)

    def minorant(self, slacks: Slacks) -> Minorant:
        """Return a plane below sum_i lambda_i c_i, and so below zero on X."""
        return self._formula.minorant(slacks.detail.minorants(self.multipliers[None, :]), np.zeros(1))

    def _narrow_to(self, slacks: Array) -> None:
        """Kinks are as wide as these slacks allow. Never widening them again keeps the present point inside."""
        kinks_per_entry = max(self._formula.kinks / self.size, 1.0)
        allowed = _SMOOTHING_SHARE * float(np.min(slacks / self._room)) / kinks_per_entry
        self._smoothing = min(self._smoothing, allowed)
        self.widths = smoothing_widths(self._formula, 1 / self._room[None, :], self._smoothing)
