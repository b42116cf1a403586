"""Solves one step's objective, and picks the point to play under the error model."""

from typing import NamedTuple

import numpy as np

from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.learners.error_models import Errors
from ftdrl.learners.feedback import Round, gradient_at, read_function
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers import inexact
from ftdrl.solvers.diagnosis import NoFiniteValue, NoMinimum, require_minimum
from ftdrl.solvers.minimise import Added, minimise
from ftdrl.solvers.objective import Objective, Solution


class StepSolver(NamedTuple):
    geometry: Geometry
    errors: Errors
    force_general: bool

    def solve(self, objective: Objective, previous: Solution, rho: float, now: Round, added: Added) -> Solution:
        """The solution to go on from: within rho, or more accurate if errors are to be added to it."""
        mode = self.errors.mode
        asked = rho if mode == "lazy" else 0.0 if mode == "shift" else rho * inexact.ACCURATE_SHARE
        solved = minimise(
            objective,
            previous._replace(iterations=0) if previous.iterations else previous,
            asked,
            added,
            self.force_general,
        )
        try:
            require_minimum(objective, solved)
        except NoFiniteValue:
            raise InvalidLoss("no point of X lies in the domains of all the losses so far") from None
        except NoMinimum as error:
            raise FtdrlError(
                f"Round {now.t}: the objective {error}. "
                "Give the geometry a radius, add a ridge term to the losses, or use FTDRL."
            ) from None
        return solved

    def to_play(self, objective: Objective, solved: Solution, rho: float, now: Round, inner: int = 0) -> Solution:
        """`inner` numbers the steps of one round, counting down to 0."""
        errors = self.errors
        if errors.leaves_exact(inner):
            return solved
        if errors.mode == "shift":
            return inexact.played_at(objective, solved, inexact.shifted(self.geometry, solved.x, errors.shift(now.t)))
        return inexact.spend_budget(objective, solved, rho, self._direction(solved.x, now, inner), self.force_general)

    def _direction(self, x: Array, now: Round, inner: int) -> Array:
        if self.errors.mode == "adversarial" and (now.upcoming is not None or now.batch):
            target = now.batch[-1] if now.upcoming is None else read_function(now.upcoming, self.geometry)
            try:
                gradient = gradient_at(target, x, self.geometry)
            except InvalidLoss:  # The loss is already infinite here.
                gradient = np.zeros(0)
            if norm(gradient) > 1e-150:
                return gradient
        return self.errors.random_direction(x.size, now.t, inner)
