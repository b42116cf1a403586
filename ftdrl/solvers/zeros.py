"""Puts exact zeros in a decision that a penalty makes sparse, where the solver has only come near them.

The lower bound is about the minimum, so it still holds. The upper bound is taken anew at the new point.
"""

import numpy as np

from ftdrl.geometry.flats import Flat
from ftdrl.geometry.region import Region
from ftdrl.numerics.arrays import EPS, Array
from ftdrl.solvers.newton import active_set
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

# A block is tried at zero if its penalty is below one of these multiples of the tolerance, the largest first.
_NEAR_ZERO = (100.0, 3.0, 0.1, 0.003)
# Zeros may use up this share of what is left of rho.
_SHARE_OF_SPARE = 0.25
# They may add so many roundings to an equality's residual.
_ROUNDINGS = 8


def with_exact_zeros(objective: Objective, found: Solution, rho: float) -> Solution:
    certificate = found.certificate
    if certificate.method == active_set.METHOD or not certificate.gap < np.inf or objective.penalties is None:
        return found
    blocks = objective.penalties.blocks
    costs = objective.penalties.costs(found.x)[blocks.numbers]
    tolerance = max(rho, certificate.gap)
    highest = certificate.upper + _SHARE_OF_SPARE * (tolerance - certificate.gap)
    if not rho:
        highest += certificate.allowance
    valued = objective if objective.history.surrogate is None else objective.on_surrogate()

    tried = np.zeros(0, dtype=int)
    for multiple in _NEAR_ZERO:
        columns = blocks.columns[costs <= multiple * tolerance]
        if columns.size == tried.size or not found.x[columns].any():
            continue
        tried = columns
        if (x := _zeroed(objective.geometry.region, found.x, columns)) is None:
            continue
        at_x = valued.history.at(x)
        upper = valued.upper(x, at_x)[0]
        if certificate.lower <= upper <= highest:
            minorant = found.minorant and at_x.with_plane_of(found.minorant)
            return found._replace(x=x, certificate=certificate._replace(upper=upper), minorant=minorant)
    return found


def _zeroed(region: Region, x: Array, columns: Array) -> Array | None:
    """Return x with zeros in these columns, or None if that leaves X. The other columns make up any equality."""
    zeroed = x.copy()
    zeroed[columns] = 0.0
    rows, levels = region.equalities
    if levels.size:
        others = np.setdiff1d(np.arange(x.size), columns)
        if others.size:
            zeroed[others] = Flat(rows[:, others], levels).nearest(zeroed[others])
        # X's tolerance for equalities is for rounding, and is not to be spent on zeros.
        rounding = _ROUNDINGS * EPS * (abs(rows) @ abs(x) + abs(levels))
        if (abs(rows @ zeroed - levels) > abs(rows @ x - levels) + rounding).any():
            return None
    return zeroed if region.contains(zeroed) and region.has_rounding_room(zeroed) else None
