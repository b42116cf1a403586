"""How far X reaches: proven bounds on its coordinates, on its norms, and on linear functions over it."""

import math
from functools import cached_property

import numpy as np

from ftdrl.conic.duality import Duality
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import solve_program
from ftdrl.geometry.bases import Simplex, row_norms
from ftdrl.geometry.norm_limits import norm_limits
from ftdrl.geometry.region import Region
from ftdrl.geometry.spellings import NormLimit
from ftdrl.numerics.arrays import EPS, Array, Diagonal, Matrix, dual_order, each_row, multiplied, norm, rounding_depth
from ftdrl.numerics.batches import Box, product_range

# The bounding box costs two conic solves a coordinate.
_MAX_BOX_DIMENSION = 500


class Extent:
    def __init__(self, region: Region) -> None:
        self.region = region
        self.base = region.base

    @cached_property
    def _limits(self) -> list[NormLimit]:
        return list(norm_limits(self.region.extra, self.region.lower))

    @cached_property
    def _disjoint_limits(self) -> tuple[list[NormLimit], Array]:
        """Some with no coordinate in common, the widest first, and the coordinates that they leave."""
        chosen = []
        left = np.ones(self.base.dim, dtype=bool)
        for limit in sorted(self._limits, key=lambda limit: (-limit.entries.size, limit.units.max())):
            if left[limit.entries].all():
                chosen.append(limit)
                left[limit.entries] = False
        return chosen, left

    def _radius_within(self, limit: NormLimit, order: float) -> float:
        entries, centre, units = limit[:3]
        radius = norm(centre, order) + units.max() * entries.size ** max(0.0, 1 / order - 1 / limit.order)
        if limit.order == 1 and not centre.any():
            # With their sum fixed too, the farthest points are long in one coordinate and short in one other.
            equalities, levels = self.region.equalities
            for (columns, values), level in zip(each_row(equalities), levels):
                if np.array_equal(columns, np.sort(entries)) and (values == values[0]).all():
                    net = level / values[0]
                    radius = min(radius, norm(np.array([units.max() + net, units.max() - net]) / 2, order))
        return min(radius, norm(self.box.farthest[entries], order))

    @cached_property
    def box(self) -> Box:
        """Bounds on each coordinate, infinite where there is none."""
        region = self.region
        extra = self.region.extra
        sides = np.array([region.lower, -extra.upper])
        if extra.curved:  # Conic solves are dear here, and a limit on a norm is nearly as tight.
            for entries, centre, units, *_ in self._limits:
                sides[:, entries] = np.maximum(sides[:, entries], [centre - units, -centre - units])
        coupled = extra.limits.size or extra.levels.size or extra.curved
        if coupled and self.base.radius == math.inf and region.dim <= _MAX_BOX_DIMENSION:
            for side, index in zip(*np.nonzero(np.isinf(sides))):
                cost = (1.0 - 2 * side) * (np.arange(region.dim) == index)
                program = Program(region.dim, [region.extra_block, Block(cost)])
                answer = solve_program(program, 1e-7, 1e-7)
                found = Duality(program, True, True).bound(answer.dual, answer.primal) if answer.usable else None
                if found is None:
                    break
                sides[side, index] = found.proven
        return Box(sides[0], -sides[1])

    @cached_property
    def _budget(self) -> tuple[Array, Array] | None:
        """Where an equality with positive coefficients and lower bounds make a simplex: its corner and edge lengths."""
        lower = self.region.lower
        extra = self.region.extra
        if not np.isfinite(lower).all():
            return None
        for (_, row), level in zip(each_row(extra.equalities), extra.levels):
            if row.size == lower.size and ((row > 0).all() or (row < 0).all()):
                return lower, (level - row @ lower) / row
        return None

    def radius(self, order: float) -> float:
        """A bound on the given norm over X."""
        radius = self.base.radius * self.base.dim ** max(0.0, 1 / order - 1 / self.base.order)
        if self._budget is not None:
            corner, edges = self._budget
            radius = min(radius, norm(corner, order) + norm(edges, math.inf))
        if not self.region.extra:
            return radius
        limits, left = self._disjoint_limits
        parts = [self._radius_within(limit, order) for limit in limits]
        return min(radius, norm(np.concatenate([parts, self.box.farthest[left]]), order))

    @cached_property
    def reach(self) -> float:
        return self.radius(2.0)

    def least(self, slope: Array) -> float:
        """A lower bound on <slope, x> over X."""
        if self.region.is_simple:
            return self.base.least(slope)
        return float(self.span(slope[None, :])[0][0])

    def span(self, matrix: Matrix) -> tuple[Array, Array]:
        """Bounds on each entry of matrix @ x over X."""
        low, high = self.base.span(matrix)
        if self.region.is_simple:
            return low, high
        if self._budget is not None:
            corner, edges = self._budget
            along = multiplied(matrix, Diagonal(edges))
            least, greatest = (end + matrix @ corner for end in Simplex(self.base.dim).span(along))
            # A corner far from the origin cancels against the edges.
            rounding = EPS * rounding_depth(corner.size) * (abs(matrix) @ np.abs(corner)) if corner.min() < 0 else 0.0
            low = np.maximum(low, least - rounding)
            high = np.minimum(high, greatest + rounding)
        (least,), (greatest,) = product_range(matrix, Box(self.box.low[None, :], self.box.high[None, :]))
        low = np.maximum(low, least)
        high = np.minimum(high, greatest)
        limits, left = self._disjoint_limits
        if not (limits and self.region.extra.curved):
            return low, high
        (least,), (greatest,) = product_range(matrix, Box(*(np.where(left, side, 0.0)[None, :] for side in self.box)))
        for entries, centre, units, order, _ in limits:
            spread = np.bincount(entries, units, left.size)
            reach = row_norms(multiplied(matrix, Diagonal(spread)), dual_order(order))
            middle = matrix @ np.bincount(entries, centre, left.size)
            least = least + middle - reach
            greatest = greatest + middle + reach
        return np.maximum(low, least), np.minimum(high, greatest)
