"""exp, logistic, xexp and log_sum_exp."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import expit, logit

from ftdrl.atoms.base import Atom, Curvature, Plane, ScalarFunction, Shape, Steadiness, Univariate, between
from ftdrl.atoms.rules import NotConvex, TreeReader, grouped, reads, reduced
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import EPS, TINY, Array
from ftdrl.numerics.batches import Box, row_maxima, row_sums

# logaddexp and expit are one call each, but the processor does not vectorise them, so they lose on longer arrays.
_SHORT = 200


@dataclass(frozen=True)
class Exponential(Univariate, ScalarFunction):
    name = "Exponential"
    least = 0.0
    minimiser = -math.inf

    def value(self, r: Array) -> Array:
        return np.exp(r)

    slope = curvature = value

    def point_of_slope(self, slope: Array) -> Array:
        return np.log(np.maximum(slope, TINY))

    def steadiness(self, r: Array) -> Steadiness:
        return Steadiness(1.0)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        height = builder.variables(r.size)
        builder.exponential(r, 1.0, height)
        return height

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.exp(r)


@dataclass(frozen=True)
class Logistic(Univariate, ScalarFunction):
    name = "Logistic"
    least = 0.0
    minimiser = -math.inf

    def value(self, r: Array) -> Array:
        return np.logaddexp(0.0, r) if r.size < _SHORT else np.maximum(r, 0.0) + np.log1p(np.exp(-np.abs(r)))

    def slope(self, r: Array) -> Array:
        return expit(r) if r.size < _SHORT else 1 / (1 + np.exp(-r))

    def curvature(self, r: Array) -> Array:
        small = np.exp(-np.abs(r))
        return small / np.square(1 + small)

    def of_number(self, r: float) -> tuple[float, float]:
        small = math.exp(-abs(r))
        if r > 0:
            return r + math.log1p(small), 1 / (1 + small)
        return math.log1p(small), small / (1 + small)

    def point_of_slope(self, slope: Array) -> Array:
        return logit(np.clip(slope, TINY, 1 - EPS))

    def steadiness(self, r: Array) -> Steadiness:
        return Steadiness(1.0)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        return LOG_SUM_EXP.epigraph(builder, ((2,),), r.placed(2 * np.arange(r.size), 2 * r.size))

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.logistic(r)


@dataclass(frozen=True)
class TimesExponential(Univariate):
    """r exp(r), for r >= 0."""

    name = "TimesExponential"
    restricted = True
    floor = minimiser = 0.0

    def value(self, r: Array) -> Array:
        return np.where(r < 0, np.inf, r * np.exp(r))

    def slope(self, r: Array) -> Array:
        return (1 + r) * np.exp(r)

    def curvature(self, r: Array) -> Array:
        return (2 + r) * np.exp(r)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        height = builder.variables(r.size)
        square = builder.variables(r.size)
        builder.rotated(square, 1.0, r)
        builder.exponential(square, r, height)
        return height

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.xexp(r)


@dataclass(frozen=True)
class LogSumExp(Atom):
    name = "LogSumExp"
    is_evenly_steep = adds_log_mean_exp = True

    def value(self, entries: Array) -> Array:
        top = row_maxima(entries)
        return np.where(np.isinf(top), top, top + np.log(row_sums(np.exp(entries - top[..., None]))))

    def minorant(self, entries: Array) -> Plane:
        return self.smoothed(0.0, entries)[1]

    def smoothed(self, width: Any, entries: Array) -> tuple[Array, Plane]:
        top = row_maxima(entries)
        below = entries - top[..., None]
        weights = np.exp(below)
        total = row_sums(weights)
        weights /= total[..., None]
        # The entropy of the weights, without the cancellation of value - weights @ entries.
        return top + np.log(total), Plane((weights,), np.log(total) - row_sums(weights * below))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array) -> Curvature:
        (weights,) = plane.multipliers
        return Curvature.less_one(weights, weights, np.ones(weights.shape[:2]))

    def range(self, box: Box) -> Box:
        # The sum rounds at the size of its largest term, one, however small the result.
        return Box(self.value(box.low), self.value(box.high) + EPS * box.high.shape[-1])

    def slopes(self, box: Box) -> tuple[Box, ...]:
        return (between(0.0, 1.0, box),)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return rates[0].max(axis=-1)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        ((width,),) = shapes
        height = builder.variables(entries.size // width)
        shares = builder.variables(entries.size)
        builder.nonnegative(-shares.sums(width) + 1.0)
        builder.exponential(entries - height.repeated(width), 1.0, shares)
        return height

    def expression(self, entries: cp.Expression) -> cp.Expression:
        return cp.log_sum_exp(entries, axis=1)


EXPONENTIAL = Exponential()
LOGISTIC = Logistic()
LOG_SUM_EXP = LogSumExp()


@reads(cp.exp)
def _exp(node: cp.Expression, reader: TreeReader) -> Tree:
    return applied(EXPONENTIAL, reader.read(node.args[0]))


@reads(cp.logistic)
def _logistic(node: cp.Expression, reader: TreeReader) -> Tree:
    return applied(LOGISTIC, reader.read(node.args[0]))


@reads(cp.xexp, remedy="z exp(z) needs an argument that is known to be non-negative, such as cp.pos(z)")
def _xexp(node: cp.Expression, reader: TreeReader) -> Tree:
    argument = reader.read(node.args[0])
    if not reader.is_nonnegative(argument):
        raise NotConvex
    return applied(TimesExponential(), argument)


@reads(cp.log_sum_exp)
def _log_sum_exp(node: cp.Expression, reader: TreeReader) -> Tree:
    entries, width = grouped(node, reader)
    if not width:
        raise InvalidLoss("it takes the log_sum_exp of no entries")
    return entries if width == 1 else reduced(LOG_SUM_EXP, entries, width)
