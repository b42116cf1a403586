"""Convex functions in ball arithmetic. Each gives its value, and a plane below it. Outside a domain, both are NaN."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from flint import arb

Balls = Sequence[arb]
ZERO = arb(0)
ONE = arb(1)
NAN = arb.nan()
# Where a slope is infinite at zero, the tangent is taken here.
_NEAR_ZERO = arb(1e-60)


def total(balls: Balls) -> arb:
    return sum(balls, ZERO)


def dot(first: Balls, second: Balls) -> arb:
    return total([a * b for a, b in zip(first, second, strict=True)])


def power(base: arb, exponent: arb) -> arb:
    """Of a base that is known to be at least zero, though its ball may reach below."""
    if base > 0 or not exponent > 0 or not base.is_finite():
        return base**exponent if base > 0 else NAN
    return ZERO if base.is_zero() else ZERO.union(base.abs_upper() ** exponent)


def p_norm(entries: Balls, order: arb) -> arb:
    return power(total([power(abs(entry), order) for entry in entries]), 1 / order)


def times_log(r: arb) -> arb:
    return ZERO if r.is_zero() else r * r.log()


class Smooth(NamedTuple):
    """It is above its tangent at any point, here the middle of the arguments' balls."""

    value: Callable[..., arb]
    gradient: Callable[..., Balls]

    def plane(self, arguments: Balls, proposed: Sequence[float] | None = None) -> tuple[Balls, arb]:
        point = [argument.mid() for argument in arguments]
        slopes = self.gradient(*point)
        if not all(slope.is_finite() for slope in slopes):
            point = [_NEAR_ZERO if entry.is_zero() else entry for entry in point]
            slopes = self.gradient(*point)
        return slopes, self.value(*point) - dot(slopes, point)


class Largest:
    """It is above any average of its arguments."""

    def value(self, *arguments: arb) -> arb:
        largest = arguments[0]
        for argument in arguments[1:]:
            largest = largest.max(argument)
        return largest if all(argument.is_finite() for argument in arguments) else NAN

    def plane(self, arguments: Balls, proposed: Sequence[float] | None = None) -> tuple[Balls, arb]:
        if proposed is None or not max(proposed) > 0:
            middles = [float(argument) for argument in arguments]
            proposed = [float(middle == max(middles)) for middle in middles]
        shares = [arb(share) if share > 0 else ZERO for share in proposed]
        whole = total(shares)
        return [share / whole for share in shares], ZERO


class Length:
    """The 2-norm. It is above its product with any vector no longer than one."""

    def value(self, *arguments: arb) -> arb:
        return p_norm(arguments, arb(2))

    def plane(self, arguments: Balls, proposed: Sequence[float] | None = None) -> tuple[Balls, arb]:
        direction = [argument.mid() for argument in arguments] if proposed is None else list(map(arb, proposed))
        length = self.value(*direction).upper()
        if length.is_zero() or (proposed is not None and length <= 1):
            return direction, ZERO
        return [entry / length for entry in direction], ZERO


Function = Smooth | Largest | Length
LARGEST = Largest()
LENGTH = Length()
SQUARE = Smooth(lambda r: r * r, lambda r: [2 * r])
EXPONENTIAL = Smooth(arb.exp, lambda r: [r.exp()])
LOGISTIC = Smooth(lambda r: r.exp().log1p(), lambda r: [1 / (1 + (-r).exp())])
NEGATIVE_LOG = Smooth(lambda r: -r.log(), lambda r: [-1 / r])
NEGATIVE_ENTROPY = Smooth(times_log, lambda r: [r.log() + 1])
TIMES_EXPONENTIAL = Smooth(lambda r: r * r.exp() if r >= 0 else NAN, lambda r: [(1 + r) * r.exp()])
RELATIVE_ENTROPY = Smooth(
    lambda a, b: NAN if not (a >= 0 and b >= 0) else ZERO if a.is_zero() else a * (a / b).log(),
    lambda a, b: [(a / b).log() + 1, -a / b],
)
LOG_SUM_EXP = Smooth(
    lambda *entries: total([entry.exp() for entry in entries]).log(),
    lambda *entries: _shares([entry.exp() for entry in entries]),
)


def _shares(amounts: Balls) -> Balls:
    whole = total(amounts)
    return [amount / whole for amount in amounts]


def huber(width: arb) -> Smooth:
    def value(r: arb) -> arb:
        inner = abs(r).min(width)
        return inner * (2 * abs(r) - inner)

    return Smooth(value, lambda r: [2 * r.min(width).max(-width)])


def convex_power(exponent: float) -> Smooth:
    """r^p, negated for 0 < p < 1. As in cvxpy, only an even power takes negative r."""
    p = arb(exponent)
    sign = -1 if 0 < exponent < 1 else 1
    is_even = exponent > 0 and exponent % 2 == 0

    def value(r: arb) -> arb:
        return sign * power(abs(r), p) if is_even or r >= 0 else NAN

    return Smooth(value, lambda r: [sign * p * power(abs(r), p - 1) * (-1 if r < 0 else 1)])


def norm_of_order(order: arb) -> Smooth:
    def gradient(*entries: arb) -> Balls:
        length = p_norm(entries, order)
        return (
            entries if length.is_zero() else [entry.sgn() * power(abs(entry) / length, order - 1) for entry in entries]
        )

    return Smooth(lambda *entries: p_norm(entries, order), gradient)
