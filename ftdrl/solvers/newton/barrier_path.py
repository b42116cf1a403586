"""One step of the barrier method, for a fixed tau.

Constraint i has the slack s_i = -c_i(x), the gradient a_i, and a multiplier lambda_i that is an unknown too. With g and
H the gradient and Hessian of F_tau + w psi, the step d solves

    (H + sum_i lambda_i hess c_i + sum_i (lambda_i / s_i) a_i a_i') d + E' nu = -g - sum_i (tau omega_i / s_i) a_i,
    E d = 0,

and the new multipliers are (tau omega_i + lambda_i a_i'd) / s_i (Nocedal and Wright, 2006, section 19.3). They
take that whole step, however far x goes, but none falls below a set share of its old value.

A straight step leaves a curved constraint. So a second-order correction e solves the same system with the right side
-sum_i (lambda_i / s_i) (c_i(x + d) - c_i(x) - a_i'd) a_i, and the line search follows x + alpha d + alpha^2 e. It keeps
a fraction of every slack, and then holds each multiplier near tau omega_i / s_i (Waechter and Biegler, 2006).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ftdrl.geometry.bases import Ball
from ftdrl.geometry.potentials import Entropy, HalfSquaredNorm
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.numerics.arrays import EPS, TINY, Array, norm
from ftdrl.solvers.newton.barrier_terms import (
    BallConstraint,
    BarrierTerm,
    LinearConstraints,
    NonlinearConstraint,
    Slacks,
)
from ftdrl.solvers.newton.smooth_norm import NormSmoothing, SmoothNorm
from ftdrl.solvers.newton.smoothed import LEAST_GAP, HessianWeights, SmoothedHistory, count_kinks
from ftdrl.solvers.newton.sparse_system import Density, Systems
from ftdrl.solvers.newton.systems import NewtonSystem
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

# The first m tau is this share of the start's gap, and the first point is about as much worse than the start.
_FIRST_SHARE = 0.3
# The first point is at least this share of the way to the interior point.
_LEAST_RETREAT = 1e-6
# A start with no bound is taken to have the size of its objective as its gap, or at least this.
_LEAST_GUESSED_GAP = 1e-6
# At first, smoothing a p-norm takes at most this share of the room inside the ball.
_NORM_SMOOTHING = 0.2
# Without a ball, it is as wide as if the first point had retreated at least this far.
_RETREAT_FOR_SMOOTHING = 0.01
# Ties among kinks multiply m by at most one more than this at a time.
_MORE_KINKS = 5

# The Hessian may leave out a group's kinks that add up to this share of psi's curvature.
_NEGLIGIBLE = 0.01
# The equilibrated system's diagonal is shifted by the first, or by the second if nothing else makes it definite.
_SHIFT = 1e-15
_SHIFT_IF_FLAT = 1e-13
# A step must gain this share of what the decrement promises (Armijo's rule).
_SUFFICIENT_DECREASE = 0.01
_MAX_HALVINGS = 60
_MAX_HALVINGS_AT_HIDDEN_EDGES = 20


class Point(NamedTuple):
    """All that is known at one x. `slacks` has an entry for each term, and `merit` is the barrier problem's value."""

    local: SmoothedHistory
    psi: SmoothNorm | None
    slacks: list[Slacks]
    merit: float


class Progress(NamedTuple):
    """A step's Newton decrement, -gradient'd, and the length alpha that was taken."""

    decrement: float
    length: float


class CentralPath:
    """The barrier problem, with the point and multipliers reached so far. `count` is m."""

    def __init__(self, objective: Objective, density: Density) -> None:
        region = objective.geometry.region
        kinks = count_kinks(objective.history)
        counted_kinks = min(region.dim, kinks)
        self.objective = objective
        self.region = region
        # The barrier does not know where a formula's domain or a surrogate's radius ends.
        self.has_hidden_edges = objective.has_formulas or objective.history.model is not None
        self.norm_smoothing = NormSmoothing(region.base.order)
        # psi has the norm of the base set, except where gradient descent projects in the 2-norm.
        is_euclidean = isinstance(objective.psi, HalfSquaredNorm) and objective.psi.order == 2
        self._psi_smoothing = NormSmoothing(2.0) if is_euclidean else self.norm_smoothing

        self.linear = LinearConstraints(region, objective.is_open_ended)
        self.terms: list[BarrierTerm] = [self.linear] if self.linear.size else []
        self._ball = region.base if isinstance(region.base, Ball) and region.base.radius < math.inf else None
        if self._ball is not None:
            # The ball jams the steps unless it keeps as much distance as the inequalities and kinks together.
            omega = max(1, self.linear.size + counted_kinks)
            self.terms.append(BallConstraint(self._ball.radius, self.norm_smoothing, omega))
        self.terms += [NonlinearConstraint(formula, region.interior_point) for formula in region.extra.curved]

        self.count: float = max(1, counted_kinks + sum(term.omega * term.size for term in self.terms))
        self._uncounted_kinks: float = kinks - counted_kinks
        self.equality_multipliers = np.zeros(region.flat.levels.size)
        self.systems = Systems(region.flat, density)

    @property
    def x(self) -> Array:
        return self.point.local.x

    def begin(self, start: Solution) -> bool:
        """Retreat from the start towards the interior point, and choose tau. Say whether a first point was found."""
        gap, retreat = self._gap_and_retreat(start)
        self.tau = max(_FIRST_SHARE * gap / self.count, LEAST_GAP)
        self.norm_smoothing.width = self._first_width(start.x, retreat)
        # A shorter retreat may stay within a surrogate's radius, and a longer one may get inside a smoothed constraint.
        for share in (retreat, retreat / 30, 0.5):
            x = start.x + share * (self.region.interior_point - start.x)
            for term in self.terms:
                term.smooth_for(x)
            point = self._visit(x)
            if point is not None:
                self.point = point
                self.kink_multipliers = point.local.multipliers
                for term, slacks in zip(self.terms, point.slacks):
                    term.start(slacks, self.tau)
                return True
        return False

    def lower_tau(self, tau: float) -> None:
        self.norm_smoothing.narrow(tau / self.tau)
        self.tau = tau
        for term in self.terms:
            term.sharpen(tau)
        self.point = self._visit(self.x, self.point.local.residuals) or self.point

    def count_tied_kinks(self) -> None:
        """Each kink at its corner adds about tau to the gap. Usually at most dim are there, but whole numbers tie."""
        more = min(self._uncounted_kinks, _MORE_KINKS * self.count)
        self.count += more
        self._uncounted_kinks -= more

    def step(self) -> Progress:
        here = self.point
        terms = list(zip(self.terms, here.slacks))
        weights = here.local.hessian_weights(self.kink_multipliers)
        is_definite = self.terms or self.objective.psi_weight
        shift = _SHIFT if is_definite else _SHIFT_IF_FLAT
        system = self.systems.quickest(partial(self._add_hessians, weights), shift)
        gradient = self._gradient()
        move, self.equality_multipliers = system.solve(-gradient)
        if self.systems.turn_dense_if_stalled():
            return self.step()
        decrement = -float(gradient.dot(move) + self.equality_multipliers.dot(self.region.flat.rows @ move))
        correction = self._second_order_correction(system, move)

        longest = min([1.0, *(term.longest_step(slacks, move) for term, slacks in terms)])
        for term, slacks in terms:
            term.update_multipliers(slacks, move, self.tau)
        self.kink_multipliers = here.local.predicted(weights, move)
        if isinstance(self.region.base, Ball):
            self.norm_smoothing.predict(self.x, move)
        return Progress(decrement, self._search_line(move, correction, longest, decrement))

    def _add_hessians(self, weights: HessianWeights, system: NewtonSystem) -> None:
        local = self.point.local
        psi_weight = self.objective.psi_weight
        negligible = _NEGLIGIBLE * psi_weight * self.objective.geometry.sigma if local.groups else 0.0
        system.add_history(local, weights, negligible)
        if self.point.psi is not None:
            self._psi_smoothing.add_hessian(system, self.point.psi, psi_weight)
        elif psi_weight and isinstance(psi := self.objective.psi, Entropy | RescaledSquares):
            system.add_diagonal(psi_weight * psi.hessian_diagonal(local.x))
        for term, slacks in zip(self.terms, self.point.slacks):
            term.add_hessian(system, slacks)

    def _gradient(self) -> Array:
        """Return that of the barrier problem."""
        psi_weight = self.objective.psi_weight
        gradient = self.point.local.minorant.slope.copy()
        if self.point.psi is not None:
            gradient += psi_weight * self.point.psi.gradient
        elif psi_weight and isinstance(psi := self.objective.psi, Entropy | RescaledSquares):
            gradient += psi_weight * psi.gradient(self.x)
        for term, slacks in zip(self.terms, self.point.slacks):
            gradient += term.gradient(slacks, self.tau)
        return gradient

    def _second_order_correction(self, system: NewtonSystem, move: Array) -> Array:
        """Return e. A term's part in it is left out if it is longer than the move itself."""
        correction = np.zeros(move.size)
        for term, slacks in zip(self.terms, self.point.slacks):
            right_side = term.correction_right_side(slacks, self.x, move)
            if right_side is None:
                continue
            part = system.solve(right_side)[0]
            if norm(part) <= norm(move):
                correction += part
        return correction

    def _search_line(self, move: Array, correction: Array, length: float, decrement: float) -> float:
        """Halve the length until the merit falls enough, and go there. Return that length, or zero if none does."""
        here = self.point
        rounding = self.objective.allowance(here.local.minorant, norm(self.x)) + 8 * EPS * abs(here.merit)
        for _ in range(_MAX_HALVINGS_AT_HIDDEN_EDGES if self.has_hidden_edges else _MAX_HALVINGS):
            point = self._visit(self.x + length * move + length * length * correction)
            wanted = here.merit - _SUFFICIENT_DECREASE * length * decrement + rounding
            if point is not None and point.merit <= wanted and self._keeps_its_distance(point):
                self.point = point
                for term, slacks in zip(self.terms, point.slacks):
                    term.hold_near_central_path(slacks, self.tau)
                return length
            length /= 2
        return 0.0

    def _keeps_its_distance(self, point: Point) -> bool:
        return all(term.keeps_distance(old, new) for term, old, new in zip(self.terms, self.point.slacks, point.slacks))

    def _visit(self, x: Array, residuals: list[Array] | None = None) -> Point | None:
        """Evaluate everything at x. Return None if the merit is not finite there."""
        all_slacks = []
        barrier = 0.0
        for term in self.terms:
            slacks = term.slacks_at(x)
            if not slacks.values.min() > 0:
                return None
            all_slacks.append(slacks)
            barrier += term.barrier(slacks)

        objective = self.objective
        local = SmoothedHistory(objective.history, x, self.tau, residuals)
        merit = local.smoothed_value + self.tau * barrier
        psi = None
        if objective.psi_weight and isinstance(objective.psi, HalfSquaredNorm):
            psi = self._psi_smoothing.at(x)
            merit += objective.psi_weight * psi.value
        elif objective.psi_weight:
            merit += objective.psi_weight * objective.psi.value(x)
        return Point(local, psi, all_slacks, merit) if math.isfinite(merit) else None

    def _gap_and_retreat(self, start: Solution) -> tuple[float, float]:
        """Return the start's gap, and the share of the way to the interior point that costs about as much."""
        interior = self.region.interior_point
        at_interior = self.objective.upper(interior, self.objective.history.at(interior))[0]
        at_start = start.certificate.upper
        gap = start.certificate.gap
        if not gap < math.inf:
            gap = max(_LEAST_GUESSED_GAP, abs(min(at_start, at_interior)))
        if at_start > at_interior:
            return gap, 1.0
        if not self.terms:
            return gap, 0.0
        rise = max(at_interior - at_start, 0.0)
        return gap, max(_FIRST_SHARE * gap / (rise + gap + TINY), _LEAST_RETREAT)

    def _first_width(self, x: Array, retreat: float) -> float:
        interior = self.region.interior_point
        if self._ball is not None:
            room = retreat * (self._ball.radius - norm(interior, self._ball.order))
        else:
            room = max(retreat, _RETREAT_FOR_SMOOTHING) * (norm(x) + norm(interior) or 1.0)
        return _NORM_SMOOTHING * room / self.region.dim
