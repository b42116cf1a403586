"""Constraints that hold for one decision only."""

from functools import cached_property
from typing import Any

import cvxpy as cp

from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.snapshot import snapshot
from ftdrl.geometry.bases import Ball
from ftdrl.geometry.constraints import read_constraints
from ftdrl.geometry.geometries import Geometry
from ftdrl.geometry.region import Region
from ftdrl.geometry.stated_set import StatedSet
from ftdrl.numerics.arrays import Array


class Restriction:
    """The part of a geometry's X that further constraints leave. They are read at once, with their present values.

    Attributes:
        written: the constraints, with each Parameter replaced by its value.
    """

    def __init__(self, geometry: Geometry, constraints: list[cp.Constraint], t: int) -> None:
        variables = geometry.variables
        try:
            self._extra = read_constraints(variables, constraints, declared_from=len(variables.listed))
        except FtdrlError as error:
            raise FtdrlError(f"Round {t}: {error}") from None
        self.written = [rule.copy([snapshot(side) for side in rule.args]) for rule in constraints]
        self._geometry = geometry
        self._t = t

    @classmethod
    def of(cls, geometry: Geometry, constraints: Any, t: int) -> "Restriction | None":
        """Read what the user gave in round t: one constraint, a list of them, or None."""
        if isinstance(constraints, cp.Constraint):
            constraints = [constraints]
        if not (constraints is None or isinstance(constraints, list | tuple)):
            raise FtdrlError(
                f"Round {t}: constraints must be a list of cvxpy constraints, not {type(constraints).__name__}."
            )
        return cls(geometry, list(constraints), t) if constraints else None

    def allows(self, x: Array) -> bool:
        """Say whether a point of X meets the constraints. This needs no search for a point inside them."""
        stated = StatedSet(Ball(self._geometry.dim), self._extra)
        return bool((stated.slacks(x) >= 0).all()) and stated.meets_equalities(x)

    @cached_property
    def region(self) -> Region:
        whole = self._geometry.region
        try:
            return Region(whole.base, whole.extra.joined(self._extra), whole.domain)
        except FtdrlError:
            raise FtdrlError(
                f"Round {self._t}: no point of X was found that meets this round's constraints. The set that they "
                "leave is empty, or too thin or too badly scaled to search. The learner is unchanged."
            ) from None

    def require_a_point(self) -> None:
        _ = self.region

    def applied_to(self, geometry: Geometry) -> Geometry:
        """Return the geometry's psi on the smaller set. Its X must be the one that the constraints were read for."""
        return geometry._on_region(self.region)
