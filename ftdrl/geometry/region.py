"""The feasible set X: a base set cut by extra constraints."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.arrays import EPS, Array, Diagonal, Matrix, norm, to_sparse
from ftdrl.conic.duality import Duality
from ftdrl.conic.formula import Formula
from ftdrl.conic.program import Block, Program, compile_block
from ftdrl.conic.solve import RESCUES, Outcome, solve_program
from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.affine import Affine
from ftdrl.geometry.bases import Base, Simplex
from ftdrl.geometry.constraints import Constraints
from ftdrl.storage.codec import storable

EQUALITY_TOLERANCE = 1e-9
# The bounding box costs two conic solves a coordinate.
_MAX_BOX_DIMENSION = 500


def _pseudo_inverse(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1) + ~rows.any(axis=1)
    return np.linalg.pinv(rows / lengths[:, None], rcond=1e-12) / lengths


@storable
class Region:
    """X, with a point of its relative interior, the anchor, towards which stray points are drawn."""

    def __init__(self, base: Base, extra: Constraints, domain: Formula | None = None) -> None:
        self.base, self.extra, self.domain, self.dim = base, extra, domain, base.dim
        self.is_simple = not extra and domain is None
        self.anchor = base.centre
        # Inequalities that no point satisfies strictly. They are held like equalities.
        self.tight = np.zeros(0, dtype=bool)
        if not self.is_simple:
            self._find_anchor()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("base", "extra", "domain", "dim", "is_simple", "anchor", "tight")
        }

    def constraints(self, x: cp.Variable) -> list[cp.Constraint]:
        return self.base.constraints(x) + self.extra.written_in(x)

    @cached_property
    def base_block(self) -> Block:
        x = cp.Variable(self.dim)
        return compile_block(x, cp.Constant(0), self.base.constraints(x))

    @cached_property
    def extra_block(self) -> Block:
        x = cp.Variable(self.dim)
        return compile_block(x, cp.Constant(0), self.extra.written_in(x))

    @property
    def blocks(self) -> list[Block]:
        domain = [] if self.domain is None else [self.domain.block.scaled(0.0)]
        return [self.extra_block, self.base_block, *domain]

    @cached_property
    def lower(self) -> Array:
        """Bounds on each coordinate, with the simplex's floor."""
        return np.maximum(self.extra.lower, self.base.floor if isinstance(self.base, Simplex) else -math.inf)

    @cached_property
    def equalities(self) -> tuple[Array, Array]:
        """Every stated equality, with the simplex's."""
        rows, levels = self.extra.equalities, self.extra.levels
        if isinstance(self.base, Simplex):
            return np.vstack([rows, np.ones(self.dim)]), np.append(levels, 1.0)
        return rows, levels

    @property
    def is_polyhedral_with_interior(self) -> bool:
        """Whether the extra constraints are linear, and all but fixed coordinates can be strictly satisfied."""
        fixed = np.count_nonzero(self.extra.lower == self.extra.upper)
        return not self.extra.curved and self.domain is None and bool(self.tight.sum() <= 2 * fixed)

    @cached_property
    def _affine_hull(self) -> tuple[Array, Array, Array]:
        rows, levels = self.equalities
        low, high, general = np.split(self.tight[: 2 * self.dim + self.extra.limits.size], [self.dim, 2 * self.dim])
        pinned = np.flatnonzero(low | high)
        rows = np.vstack([rows, pinned[:, None] == np.arange(self.dim), self.extra.rows[general]])
        edges = np.where(low, self.lower, self.extra.upper)[pinned]
        levels = np.concatenate([levels, edges, self.extra.limits[general]])
        return rows, levels, _pseudo_inverse(rows)

    @cached_property
    def equality_inverse(self) -> Array:
        return _pseudo_inverse(self.equalities[0])

    def _slacks(self, x: Array) -> Array:
        """Concave functions of x that are non-negative on X: lower and upper bounds, rows, then the curved."""
        slacks = [x - self.lower, self.extra.upper - x, self.extra.limits - self.extra.rows @ x]
        for formula in self.extra.curved:
            value = formula.tape.evaluate(x)
            slacks.append(np.full(formula.expression.size, -math.inf) if value is None else -value.ravel())
        if not isinstance(self.base, Simplex):
            slacks.append(np.array([self.base.radius * (1 - 4 * EPS) - norm(x, self.base.order)]))
        return np.concatenate(slacks)

    def contains(self, x: Array) -> bool:
        if self.is_simple:
            return self.base.contains(x)
        rows, levels = self.equalities
        return bool(
            (self._slacks(x) >= -EQUALITY_TOLERANCE * self.tight).all()
            and (np.abs(rows @ x - levels) <= EQUALITY_TOLERANCE).all()
            and (self.domain is None or self.domain.value(x) < math.inf)
        )

    def _onto_hull(self, x: Array) -> Array:
        rows, levels, inverse = self._affine_hull
        for _ in range(2 * bool(levels.size)):
            x = x - inverse @ (rows @ x - levels)
        return x

    def restore(self, x: Array) -> Array:
        """A point exactly inside X, near x if x is nearly inside."""
        if self.is_simple:
            return self.base.pull(x)
        x = self._onto_hull(np.clip(x, self.lower, self.extra.upper))
        slacks = self._slacks(x)
        violated = (slacks < 0) & ~self.tight & np.isfinite(slacks)
        # By concavity, this share of the anchor cures every finite violation.
        shares = slacks[violated] / (slacks[violated] - self._anchor_slacks[violated])
        share = float(shares.max(initial=0.0))
        extra = 4 * EPS
        while share < 1:
            candidate = np.clip(x + share * (self.anchor - x), self.lower, self.extra.upper)
            if self.contains(candidate) and self._has_rounding_room(candidate):
                return candidate
            share, extra = share + extra, 4 * extra
        return self.anchor

    def _has_rounding_room(self, x: Array) -> bool:
        """Whether the general rows hold in whatever order their terms are summed."""
        rows, limits = self.extra.rows, self.extra.limits
        room = limits - rows @ x >= 2 * EPS * (np.abs(rows) @ np.abs(x))
        return bool((room | self.tight[2 * self.dim : 2 * self.dim + limits.size]).all())

    @cached_property
    def _anchor_slacks(self) -> Array:
        return self._slacks(self.anchor)

    def inner_point(self, domains: Sequence[Block] = ()) -> tuple[Array | None, Outcome]:
        """With nothing to minimise, an interior-point method ends well inside X and the blocks' domains."""
        program = Program(self.dim, [*self.blocks, *(block.scaled(0.0) for block in domains)])
        for overrides in (None, *RESCUES):
            answer = solve_program(program, 1e-10, 1e-11, overrides)
            if answer.outcome in (Outcome.SOLVED, Outcome.INFEASIBLE):
                break
        return (answer.primal[: self.dim] if answer.usable else None), answer.outcome

    def _find_anchor(self) -> None:
        point, _ = self.inner_point()
        if point is not None:
            self.tight = self._slacks(point) <= 1e-10 + 1e-9 * norm(point, math.inf)
            self.anchor = np.clip(self._onto_hull(point), self.lower, self.extra.upper)
        if point is None or not self.contains(self.anchor):
            raise FtdrlError(
                "X is empty: no point satisfies the constraints together with the geometry's own set "
                "(its ball, or its simplex and floor). Loosen or remove a constraint."
            )

    def least_point(self, slope: Array) -> Array | None:
        """A point of X where `slope` is about least, or None where X runs on for ever."""
        if self.is_simple:
            return self.base.least_point(slope) if self.base.radius < math.inf else None
        answer = solve_program(Program(self.dim, [*self.blocks, Block(slope / (norm(slope) or 1.0))]), 1e-8, 1e-8)
        return self.restore(answer.primal[: self.dim]) if answer.usable else None

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """Proven bounds on each coordinate, infinite where there is none."""
        sides = np.array([self.lower, -self.extra.upper])
        coupled = self.extra.limits.size or self.extra.levels.size or self.extra.curved
        if coupled and self.base.radius == math.inf and self.dim <= _MAX_BOX_DIMENSION:
            for side, index in zip(*np.nonzero(np.isinf(sides))):
                cost = (1.0 - 2 * side) * (np.arange(self.dim) == index)
                program = Program(self.dim, [self.extra_block, Block(cost)])
                answer = solve_program(program, 1e-7, 1e-7)
                found = Duality(program, True, True).bound(answer.dual, answer.primal) if answer.usable else None
                if found is None:
                    break
                sides[side, index] = found.proven
        return sides[0], -sides[1]

    @cached_property
    def _budget(self) -> tuple[Array, Array] | None:
        """Where an equality with positive coefficients and lower bounds make a simplex: its corner and edge lengths."""
        for row, level in zip(self.extra.equalities, self.extra.levels):
            if np.isfinite(self.lower).all() and ((row > 0).all() or (row < 0).all()):
                return self.lower, (level - row @ self.lower) / row
        return None

    def radius(self, order: float) -> float:
        """A bound on the given norm over X."""
        radius = self.base.radius * self.dim ** max(0.0, 1 / order - 1 / self.base.order)
        if self._budget is not None:
            corner, edges = self._budget
            radius = min(radius, norm(corner, order) + norm(edges, math.inf))
        return min(radius, norm(np.abs(self.box).max(axis=0), order)) if self.extra else radius

    @cached_property
    def reach(self) -> float:
        return self.radius(2.0)

    def least(self, slope: Array) -> float:
        """A lower bound on <slope, x> over X."""
        if self.base.radius < math.inf or self.is_simple:
            return self.base.least(slope)
        return float(self.span(slope[None, :])[0][0])

    def span(self, matrix: Matrix) -> tuple[Array, Array]:
        """Bounds on each entry of matrix @ x over X."""
        low, high = self.base.span(matrix)
        if self.is_simple:
            return low, high
        if self._budget is not None:
            corner, edges = self._budget
            along = Affine(Diagonal(edges), 0.0).after(matrix).matrix
            least, greatest = (end + matrix @ corner for end in Simplex(self.dim).span(along))
            low, high = np.maximum(low, least), np.minimum(high, greatest)
        lower, upper = self.box
        if type(matrix) is np.ndarray and np.isfinite(self.box).all():
            ends = np.array([matrix * lower, matrix * upper])
            return np.maximum(low, ends.min(axis=0).sum(axis=1)), np.minimum(high, ends.max(axis=0).sum(axis=1))
        # Sparse products skip the zeros, which would turn an infinite side into NaN.
        rows = to_sparse(matrix)
        rising, falling = rows.copy(), rows.copy()
        rising.data, falling.data = np.maximum(rows.data, 0), np.minimum(rows.data, 0)
        rising.eliminate_zeros()
        falling.eliminate_zeros()
        return np.maximum(low, rising @ lower + falling @ upper), np.minimum(high, rising @ upper + falling @ lower)
