"""The feasible set X with a point inside it: testing points, and putting stray ones back."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ftdrl.conic.builder import Builder
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import solve_program, solve_tightly
from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.formula import Formula
from ftdrl.geometry import interior
from ftdrl.geometry.bases import Base
from ftdrl.geometry.constraints import Constraints
from ftdrl.geometry.flats import Flat
from ftdrl.geometry.stated_set import StatedSet, equality_tolerances
from ftdrl.numerics.arrays import EPS, Array, coordinate_rows, exact_reciprocal, norm, stacked_rows
from ftdrl.numerics.batches import matrix_lengths
from ftdrl.support.limits import EQUALITY_TOLERANCE

_TOUCHING = 0.1 * EQUALITY_TOLERANCE


class Region(StatedSet):
    """X, with a point of its relative interior towards which stray points are drawn.

    `tight` marks the inequalities that no point satisfies strictly. They are held like equalities.
    """

    def __init__(self, base: Base, extra: Constraints, domain: Formula | None = None) -> None:
        super().__init__(base, extra, domain)
        self.interior_point = base.centre
        self.tight = np.zeros(0, dtype=bool)
        if not self.is_simple:
            self._find_interior_point()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("base", "extra", "domain", "dim", "is_simple", "interior_point", "tight")
        }

    @np.errstate(all="ignore")
    def _find_interior_point(self) -> None:
        for point, near in interior.candidates(self):
            # An equality may hold a coordinate just off its bound, so that it is near without being tight.
            for tight in (near, near & (self.slacks(point) <= _TOUCHING)):
                self.tight = tight
                vars(self).pop("_affine_hull", None)
                self.interior_point = np.clip(self._affine_hull.nearest(point), self.lower, self.extra.upper)
                if self.contains(self.interior_point):
                    return
        raise FtdrlError(
            "X is empty, or too thin or too badly scaled to search: no point was found that satisfies the constraints "
            "together with the geometry's own set (its ball, or its simplex and floor). Loosen or rescale a constraint."
        )

    @cached_property
    def obstacle(self) -> str | None:
        """The constraint, if any, that keeps the barrier method off X."""
        extra = self.extra
        fixed = np.zeros(self.tight.size, dtype=bool)
        fixed[: 2 * self.dim] = np.tile(self.lower == extra.upper, 2)[: fixed.size]
        if (tight := np.flatnonzero(self.tight & ~fixed)).size:
            name = extra.names[extra.origins[tight[tight < extra.origins.size]].max(initial=0)]
            return f"{name}, which leaves X no interior"
        start = 2 * self.dim + extra.limits.size
        for formula in extra.curved:
            if not formula.is_smoothable:
                return extra.names[extra.origins[start]]
            start += formula.root.size
        return None

    @cached_property
    def base_block(self) -> Block:
        return self.base.block()

    @cached_property
    def extra_block(self) -> Block:
        """Each inequality is scaled by its slack at the interior point, or a far limit would swamp the tolerances."""
        builder = Builder(self.dim)
        extra = self.extra
        slacks = extra.slack_forms(builder, extra.lower)
        sizes = np.ones(slacks.size)
        sizes[2 * self.dim : 2 * self.dim + extra.limits.size] = matrix_lengths(extra.rows, math.inf)
        present = np.flatnonzero(np.isfinite(slacks.offset))
        if present.size:
            inside = np.concatenate([self.interior_point - extra.lower, self._interior_slacks[self.dim : slacks.size]])
            builder.nonnegative(slacks[present] * exact_reciprocal(np.maximum(sizes, inside)[present]))
        residuals = builder.x.after(extra.equalities) - extra.levels
        builder.zero(residuals * exact_reciprocal(matrix_lengths(extra.equalities, math.inf)))
        return builder.block()

    @property
    def blocks(self) -> list[Block]:
        return [self.extra_block, self.base_block, *([] if self.domain is None else [self.domain.domain_block])]

    @cached_property
    def _affine_hull(self) -> Flat:
        rows, levels = self.equalities
        low, high, general = np.split(self.tight[: 2 * self.dim + self.extra.limits.size], [self.dim, 2 * self.dim])
        pinned = np.flatnonzero(low | high)
        held = np.flatnonzero(general)
        if not (pinned.size or held.size):
            return self.flat
        rows = stacked_rows([rows, coordinate_rows(pinned, self.dim), self.extra.rows[held]], self.dim)
        edges = np.where(low, self.lower, self.extra.upper)[pinned]
        return Flat(rows, np.concatenate([levels, edges, self.extra.limits[held]]))

    def contains(self, x: Array) -> bool:
        if self.is_simple:
            return self.base.contains(x)
        tolerances = EQUALITY_TOLERANCE * self.tight
        rows = slice(2 * self.dim, 2 * self.dim + self.extra.limits.size)
        if self.tight[rows].any():
            tolerances[rows] = self.tight[rows] * equality_tolerances(self.extra.rows, self.extra.limits, x)
        return bool(
            (self.slacks(x) >= -tolerances).all()
            and self.meets_equalities(x)
            and (self.domain is None or self.domain.value(x) < math.inf)
        )

    def restore(self, x: Array) -> Array:
        """A point exactly inside X, near x if x is nearly inside."""
        if self.is_simple:
            return self.base.pull(x)
        x = self._affine_hull.nearest(np.clip(x, self.lower, self.extra.upper))
        slacks = self.slacks(x)
        violated = (slacks < 0) & ~self.tight & np.isfinite(slacks)
        # By concavity, this share of the interior point cures every finite violation.
        shares = slacks[violated] / (slacks[violated] - self._interior_slacks[violated])
        share = float(shares.max(initial=0.0))
        extra = 4 * EPS
        while share < 1:
            candidate = np.clip(x + share * (self.interior_point - x), self.lower, self.extra.upper)
            if self.contains(candidate) and self.has_rounding_room(candidate):
                return candidate
            share = share + extra
            extra = 4 * extra
        return self.interior_point

    def has_rounding_room(self, x: Array) -> bool:
        """Whether the general rows hold in whatever order their terms are summed."""
        rows = self.extra.rows
        limits = self.extra.limits
        if not limits.size:
            return True
        room = limits - rows @ x >= 2 * EPS * (abs(rows) @ np.abs(x))
        return bool((room | self.tight[2 * self.dim : 2 * self.dim + limits.size]).all())

    @cached_property
    def _interior_slacks(self) -> Array:
        return self.slacks(self.interior_point)

    def point_in_domains(self, domains: Sequence[Block]) -> Array | None:
        """With nothing to minimise, an interior-point method ends well inside X and these domains."""
        program = Program(self.dim, [*self.blocks, *domains])
        answer = solve_tightly(program)
        return self.restore(answer.primal[: self.dim]) if answer.usable else None

    def least_point(self, slope: Array) -> Array | None:
        """A point of X where `slope` is about least, or None where X runs on for ever."""
        if self.is_simple:
            return self.base.least_point(slope) if self.base.radius < math.inf else None
        answer = solve_program(Program(self.dim, [*self.blocks, Block(slope / (norm(slope) or 1.0))]), 1e-8, 1e-8)
        return self.restore(answer.primal[: self.dim]) if answer.usable else None
