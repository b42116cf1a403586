"""Delayed mirror descent, the paper's Algorithms 3 to 6, and the gradient descent baselines."""

import math
from typing import Any, ClassVar

import numpy as np

from ftdrl import arguments
from ftdrl.arrays import norm
from ftdrl.geometry import Geometry
from ftdrl.learners.base import Round
from ftdrl.learners.descent import Descent, Position, Walk
from ftdrl.learners.errors import Errors
from ftdrl.learners.feedback import Feedback, gradient_at
from ftdrl.learners.tolerance import Rho
from ftdrl.solvers.mirror_step import Centre
from ftdrl.storage.codec import storable

# The anytime rate falls in steps of this size, so it needs few pulls towards the start.
_RATE_CUT = 0.9


class ConvexDescent(Descent):
    """For convex losses: a constant `eta`, or with None an anytime rate. The theorem's rho is eta^3 / (2 sigma)."""

    def __init__(
        self,
        geometry: Geometry,
        eta: float | None = None,
        rho: Rho | str | None = None,
        *,
        lipschitz: float | None = None,
        x1: Any = None,
        solver: str = "auto",
        strict: bool = False,
        errors: Errors | str = "lazy",
    ) -> None:
        self.eta = arguments.optional_positive("eta", eta)
        super().__init__(geometry, rho, lipschitz, x1, solver, strict, errors)

    def _descend(self, position: Position, now: Round, walk: Walk) -> Position:
        if self.eta is None:
            position = self._slow_down(position, now, walk)
        centre, eta, steepest = position
        for item in now.batch:
            gradient = gradient_at(item, centre.x, self.geometry)
            centre = walk.step(centre, gradient, self.eta or eta, 1)
        return Position(centre, eta, steepest)

    def _slow_down(self, position: Position, now: Round, walk: Walk) -> Position:
        """Keep eta below sqrt(sigma P / W_t) / G.

        Each cut pulls the point towards the start by the same share. Without that, a falling rate can have linear
        regret wherever B is unbounded, as on the simplex.
        """
        centre, eta, steepest = position
        geometry = self._steps_in
        slopes = (norm(gradient_at(item, centre.x, self.geometry), geometry.dual_norm) for item in now.batch)
        steepest = self.lipschitz or max(steepest, *slopes)
        load = now.t + 2 * now.waiting
        limit = math.sqrt(geometry.sigma * geometry.psi_range / load) / steepest if steepest else math.inf
        if limit >= eta:
            return Position(centre, eta, steepest)
        lower = _RATE_CUT * limit
        if eta < math.inf:
            theta = self._origin.theta + (lower / eta) * (centre.theta - self._origin.theta)
            centre = walk.step(Centre.at(geometry.potential, centre.x, theta), np.zeros(theta.size), lower, 0)
        return Position(centre, lower, steepest)


class StronglyConvexDescent(Descent):
    """For losses that are `gamma`-strongly convex relative to psi: one step on the sum of the batch's gradients."""

    def __init__(
        self,
        geometry: Geometry,
        gamma: float,
        rho: Rho | str | None = None,
        *,
        lipschitz: float | None = None,
        x1: Any = None,
        solver: str = "auto",
        strict: bool = False,
        errors: Errors | str = "lazy",
    ) -> None:
        self.gamma = arguments.positive("gamma", gamma)
        super().__init__(geometry, rho, lipschitz, x1, solver, strict, errors)

    def _rate(self, t: int, received: int) -> float:
        """eta in round t, once so much feedback has been received."""
        return 1 / (self.gamma * received)

    def _descend(self, position: Position, now: Round, walk: Walk) -> Position:
        total = np.sum([gradient_at(item, position.centre.x, self.geometry) for item in now.batch], axis=0)
        return Position(walk.step(position.centre, total, self._rate(now.t, now.received), len(now.batch)))


@storable
class DMD(ConvexDescent):
    """Delayed mirror descent (Algorithm 3): for each loss in turn, a step along its gradient at the current point."""

    feedback: ClassVar[Feedback] = Feedback.FUNCTION


@storable
class DMDRSC(StronglyConvexDescent):
    """Algorithm 4: gradients at the current point, and eta_t = 1 / (gamma N_t)."""

    feedback: ClassVar[Feedback] = Feedback.FUNCTION


@storable
class SDMD(ConvexDescent):
    """Simplified delayed mirror descent (Algorithm 5): a step along each gradient, taken where it was played."""

    feedback: ClassVar[Feedback] = Feedback.GRADIENT


@storable
class SDMDRSC(StronglyConvexDescent):
    """Algorithm 6: gradients at the points played, and eta_t = 1 / (gamma t)."""

    feedback: ClassVar[Feedback] = Feedback.GRADIENT

    def _rate(self, t: int, received: int) -> float:
        return 1 / (self.gamma * t)


@storable
class DOGD(ConvexDescent):
    """Delayed online gradient descent: one step on the batch's sum, projected onto X in the 2-norm.

    `lipschitz` bounds the gradients' 2-norm, whatever the geometry.
    """

    feedback: ClassVar[Feedback] = Feedback.GRADIENT

    @classmethod
    def stepping_geometry(cls, geometry: Geometry) -> Geometry:
        return geometry.euclidean()

    def _descend(self, position: Position, now: Round, walk: Walk) -> Position:
        centre, eta, steepest = position if self.eta else self._slow_down(position, now, walk)
        return Position(walk.step(centre, np.sum(now.batch, axis=0), self.eta or eta, len(now.batch)), eta, steepest)


@storable
class DOGDSC(StronglyConvexDescent):
    """DOGD with eta_t = 2 / (gamma N_t), for losses that are `gamma`-strongly convex in the 2-norm."""

    feedback: ClassVar[Feedback] = Feedback.GRADIENT

    @classmethod
    def stepping_geometry(cls, geometry: Geometry) -> Geometry:
        return geometry.euclidean()

    def _rate(self, t: int, received: int) -> float:
        return 2 / (self.gamma * received)
