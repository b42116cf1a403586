"""The p-norms, for p from 1 to infinity. cvxpy's pnorm with p < 1 is a mean."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.pnorm import Pnorm, PnormApprox

from ftdrl.atoms.base import Atom, Curvature, Plane, Shape, each_in_cvxpy
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.means import NegativePowerMean
from ftdrl.atoms.rules import NotConvex, TreeReader, grouped, reads, reduced
from ftdrl.atoms.soft_largest import SoftLargest
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.numerics.arrays import TINY, Array
from ftdrl.numerics.batches import Box, lengths, row_maxima


class _OfMagnitudes(Atom):
    """A norm that grows with the magnitude of each entry."""

    is_kinked = is_evenly_steep = True

    def range(self, box: Box) -> Box:
        return Box(self.value(box.nearest), self.value(box.farthest))

    def slopes(self, box: Box) -> tuple[Box, ...]:
        return (Box(-1.0 * (box.low < 0), 1.0 * (box.high > 0)),)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return self.value(rates[0])


@dataclass(frozen=True)
class Norm(_OfMagnitudes):
    """For 1 < order < infinity."""

    name = "Norm"
    order: float

    def value(self, entries: Array) -> Array:
        return lengths(entries, self.order)

    def minorant(self, entries: Array) -> Plane:
        length = self.value(entries)[..., None]
        direction = np.sign(entries) * (np.abs(entries) / np.where(length > 0, length, 1.0)) ** (self.order - 1)
        # A large order magnifies the rounding of the ratio, which could leave the dual ball.
        return Plane((direction / np.maximum(lengths(direction, self.order / (self.order - 1)), 1.0)[..., None],))

    def _widened(self, width: Any, entries: Array) -> Array:
        return np.sqrt(entries * entries + (np.asarray(width)[..., None] / entries.shape[-1] ** (1 / self.order)) ** 2)

    def smoothed(self, width: Any, entries: Array) -> tuple[Array, Plane]:
        if self.order == 2:
            length = np.sqrt(np.einsum("...i,...i->...", entries, entries) + width * width)
            return length, Plane((entries / length[..., None],), work=length)
        hypots = self._widened(width, entries)
        length = self.value(hypots)
        return length, Plane((self.minorant(hypots).multipliers[0] * (entries / hypots),), work=length)

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array) -> Curvature:
        (direction,) = plane.multipliers
        length = plane.work
        if self.order == 2:
            agreement = (
                1.0 if guess is None else np.clip((guess * direction).sum(-1) / ((direction**2).sum(-1) + TINY), 0, 1)
            )
            return Curvature.less_one(
                np.broadcast_to(1 / length[..., None], direction.shape), direction, agreement / length
            )
        hypots = self._widened(width, entries)
        diagonal = (
            (hypots / length[..., None]) ** (self.order - 1) / hypots * (1 + (self.order - 2) * (entries / hypots) ** 2)
        )
        return Curvature.less_one(diagonal, direction, (self.order - 1) / length)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        ((width,),) = shapes
        length = builder.variables(entries.size // width)
        if self.order == 2:
            builder.second_order(length, entries)
            return length
        shares = builder.variables(entries.size)
        builder.zero(shares.sums(width) - length)
        builder.power(shares, length.repeated(width), entries, 1 / self.order)
        return length

    def expression(self, entries: cp.Expression) -> cp.Expression:
        if self.order == 2:
            return cp.norm(entries, 2, axis=1)
        return each_in_cvxpy(lambda row: cp.pnorm(row, self.order, approx=False), entries)


@dataclass(frozen=True)
class MaxNorm(_OfMagnitudes):
    name = "MaxNorm"
    is_piecewise_linear = True

    def value(self, entries: Array) -> Array:
        return row_maxima(np.abs(entries))

    def minorant(self, entries: Array) -> Plane:
        chosen = np.abs(entries).argmax(axis=-1)[..., None] == np.arange(entries.shape[-1])
        return Plane((np.sign(entries) * chosen,))

    def smoothed(self, width: Any, entries: Array) -> tuple[Array, Plane]:
        sizes, inner = ABSOLUTE.smoothed(np.asarray(width)[..., None] / 2, entries)
        largest = SoftLargest.of(sizes, 1, width)
        (signs,) = inner.multipliers
        return largest.value, Plane((largest.shares * signs,), work=(largest, sizes, signs))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array) -> Curvature:
        largest, sizes, signs = plane.work
        spreads, strength = largest.spreads(None if guess is None else guess * np.sign(signs))
        squares = signs * signs
        return Curvature.less_one(spreads * squares + largest.shares * (1 - squares) / sizes, spreads * signs, strength)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        ((width,),) = shapes
        height = builder.variables(entries.size // width)
        builder.nonnegative(Linear.joined([height.repeated(width) - entries, height.repeated(width) + entries]))
        return height

    def expression(self, entries: cp.Expression) -> cp.Expression:
        return cp.max(cp.abs(entries), axis=1)


MAX_NORM = MaxNorm()


def _norm_of(node: cp.Expression, reader: TreeReader, order: float) -> Tree:
    entries, width = grouped(node, reader)
    if not width:
        return Tree(node.size, None, 0.0)
    if order < 1:
        return -reduced(NegativePowerMean(order), entries, width)
    if order == 1 or width == 1:
        return applied(ABSOLUTE, entries).sums(width)
    return reduced(MAX_NORM if order == np.inf else Norm(order), entries, width)


@reads(cp.norm1)
def _one_norm(node: cp.Expression, reader: TreeReader) -> Tree:
    return _norm_of(node, reader, 1.0)


@reads(cp.norm_inf)
def _max_norm(node: cp.Expression, reader: TreeReader) -> Tree:
    return _norm_of(node, reader, np.inf)


@reads(Pnorm, PnormApprox)
def _p_norm(node: cp.Expression, reader: TreeReader) -> Tree:
    """`p` may have been rounded to a fraction, and it is then the fraction that cvxpy evaluates."""
    if node.p == 0:
        raise NotConvex
    return _norm_of(node, reader, float(node.p))
