"""The half-life: how a history counts time, and how it drops the losses that have faded to nothing.

A faded loss is replaced by its tangent, and the difference is charged. A function with Lipschitz constant G on X is
above its tangent at x0 by at most 2 G |x - x0|.
"""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.history.parts import Parts, growing_parts
from ftdrl.history.sums import Sums
from ftdrl.losses.constants import derive_constants
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array, norm

# Old losses are scaled down only once new ones have grown by this many half-lives.
_HALVINGS_AT_ONCE = 4
# While a decision stands, that can wait for so many.
_MOST_HALVINGS_DUE = 32
# A loss has faded at these shares of the heaviest weight. One that is very steep on X must wait for a later share.
_FADED = (1e-16, 1e-32, 1e-64, 1e-90)
# The charge stays within this share of the objective's terms, which is about the allowance for rounding them.
_AFFORDABLE = 1e-14


class Clock(NamedTuple):
    """The time, for a history with a half-life.

    New losses are scaled up instead of the old ones down, so that most rounds leave the old ones alone. Weights are
    held as they were `halvings` half-lives from the start, and a loss that arrives now has the weight `unit`.
    """

    half_life: float
    halvings: int = 0
    unit: float = 1.0

    def in_round(self, t: int) -> "Clock":
        """Return the clock in round t. If its `halvings` have risen, the history must be halved as many times."""
        whole, fraction = self._half_lives_in(t)
        halvings = whole if whole - self.halvings >= _HALVINGS_AT_ONCE else self.halvings
        return Clock(self.half_life, halvings, 2.0 ** (whole - halvings) * 2.0**fraction)

    def unit_in(self, t: int) -> float | None:
        whole, fraction = self._half_lives_in(t)
        return 2.0 ** (whole - self.halvings) * 2.0**fraction if whole - self.halvings < _MOST_HALVINGS_DUE else None

    def factor_to_round(self, t: int) -> float:
        """Return what the held weights must be multiplied by, for a loss of round t to count once."""
        whole, fraction = self._half_lives_in(t)
        return 2.0 ** (self.halvings - whole) * 2.0**-fraction

    def _half_lives_in(self, t: int) -> tuple[int, float]:
        """Return the whole half-lives in t rounds, and the fraction left. That is exact, so no error grows with t."""
        whole, remainder = divmod(t, self.half_life)
        return int(whole), remainder / self.half_life


def has_faded_terms(parts: Parts) -> bool:
    lightest = min((part.weights.min() for part in growing_parts(parts).values()), default=math.inf)
    return bool(lightest <= _FADED[0] * _heaviest(parts))


def without_faded(sums: Sums, parts: Parts, geometry: Geometry, x: Array, size: float) -> tuple[Sums, Parts]:
    """Replace faded terms by their tangents at x, where the objective's terms have this size."""
    growing = growing_parts(parts)
    heaviest = _heaviest(parts)
    budget = _AFFORDABLE * size / len(growing)
    if not budget < math.inf:
        return sums, parts

    parts = parts.copy()
    for key, part in growing.items():
        for share in _FADED:
            is_faded = part.weights <= share * heaviest
            charged = _with_tangents(sums, part.droppable(np.flatnonzero(is_faded)), geometry, x, budget)
            if charged is None:
                continue
            sums = charged
            if is_faded.all():
                del parts[key]
            else:
                parts[key] = part.taken(np.flatnonzero(~is_faded))
            break
    return sums, parts


def _heaviest(parts: Parts) -> float:
    return max((float(part.weights.max()) for part in growing_parts(parts).values()), default=0.0)


def _with_tangents(sums: Sums, losses: list[Loss], geometry: Geometry, x: Array, budget: float) -> Sums | None:
    """Add the losses' tangents at x, and what they may be above those. Return None if that is beyond the budget."""
    if not losses:
        return None
    length = norm(x) or 1.0
    to_two_norm = x.size ** max(0.0, 1 / geometry.norm - 0.5)
    slope = 0.0
    for loss in losses:
        derive_constants(loss, geometry)
        slope += 2 * to_two_norm * loss.lipschitz
        if not 2 * slope * length <= budget:
            return None
        tangent = loss.tangent(x)
        if tangent is None or tangent.intercept == -math.inf:
            return None
        sums = sums.plus_plane(tangent)
    # |y - x| <= |y| + length <= |y|^2 / (2 length) + 3 length / 2.
    return sums._replace(distortion=sums.distortion.plus(slope / (2 * length), 1.5 * slope * length))
