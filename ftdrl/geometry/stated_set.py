"""The feasible set X as it was stated: a base set cut by extra constraints."""

import math
from functools import cached_property

import cvxpy as cp
import numpy as np

from ftdrl.conic.builder import Builder, Linear
from ftdrl.expressions.formula import Formula
from ftdrl.geometry.bases import Ball, Base, Simplex
from ftdrl.geometry.constraints import Constraints
from ftdrl.geometry.flats import Flat
from ftdrl.numerics.arrays import EPS, Array, Matrix, norm, stacked_rows
from ftdrl.numerics.batches import matrix_lengths
from ftdrl.support.limits import EQUALITY_TOLERANCE


def equality_tolerances(rows: Matrix, levels: Array, x: Array) -> Array:
    """The usual tolerance, made smaller for a small row, and never below the rounding of a large one."""
    stated = EQUALITY_TOLERANCE * np.minimum(matrix_lengths(rows, math.inf), 1.0)
    return np.maximum(stated, 4 * EPS * (abs(rows) @ np.abs(x) + np.abs(levels)))


class StatedSet:
    """What can be said of X before any point of it is known. `domain` is a psi of the user's, which must be finite."""

    def __init__(self, base: Base, extra: Constraints, domain: Formula | None = None) -> None:
        self.base = base
        self.extra = extra
        self.domain = domain
        self.dim = base.dim
        self.is_simple = not extra and domain is None

    def constraints(self, x: cp.Expression) -> list[cp.Constraint]:
        return self.base.constraints(x) + self.extra.written_in(x)

    @cached_property
    def lower(self) -> Array:
        """Bounds on each coordinate, with the simplex's floor."""
        return np.maximum(self.extra.lower, self.base.floor if isinstance(self.base, Simplex) else -math.inf)

    @cached_property
    def equalities(self) -> tuple[Matrix, Array]:
        """Every stated equality, with the simplex's."""
        rows = self.extra.equalities
        levels = self.extra.levels
        if isinstance(self.base, Simplex):
            return stacked_rows([rows, np.ones((1, self.dim))], self.dim), np.append(levels, 1.0)
        return rows, levels

    @property
    def is_box(self) -> bool:
        coupled = self.extra.limits.size or self.extra.levels.size or self.extra.curved or self.domain
        return not coupled and self.base.radius == math.inf

    @cached_property
    def flat(self) -> Flat:
        return Flat(*self.equalities)

    def slacks(self, x: Array) -> Array:
        """Concave functions of x that are non-negative on X: lower and upper bounds, rows, the curved, the ball."""
        slacks = [x - self.lower, self.extra.upper - x, self.extra.limits - self.extra.rows @ x]
        slacks += [-formula.values(x) for formula in self.extra.curved]
        if isinstance(self.base, Ball):
            slacks.append(np.array([self.base.radius * (1 - 4 * EPS) - norm(x, self.base.order)]))
        return np.concatenate(slacks)

    def slack_forms(self, builder: Builder) -> Linear:
        """The same in conic form."""
        ball = [self.base.slack_form(builder)] if isinstance(self.base, Ball) else []
        return Linear.joined([self.extra.slack_forms(builder, self.lower), *ball])

    def meets_equalities(self, x: Array) -> bool:
        rows, levels = self.equalities
        if not levels.size:
            return True
        misses = np.abs(rows @ x - levels)
        if (misses <= self._usual_tolerances).all():
            return True
        return bool((misses <= equality_tolerances(rows, levels, x)).all())

    @cached_property
    def _usual_tolerances(self) -> Array:
        return equality_tolerances(*self.equalities, np.zeros(self.dim))
