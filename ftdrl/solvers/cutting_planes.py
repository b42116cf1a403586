"""For terms that Newton's method cannot take, such as recourse: each is replaced by the largest of some of its planes.

The rest of the history stays on the fast path. The model is below the objective, so its lower bound is the
objective's too, and each of its minimisers adds a plane to every term until the true value there is within rho.
"""

import math
from collections.abc import Callable

import numpy as np

from ftdrl.history.cuts import Cuts, first_planes, largest_of, planes_at, split, with_planes
from ftdrl.numerics.arrays import norm
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.objective import Objective, Solution

METHOD = "cutting planes"
_MAX_PASSES = 40
# A plane this much steeper than the others is at the edge of a domain, which is better left to Clarabel.
_MAX_STEEPENING = 1e6


def cutting_planes(
    objective: Objective, start: Solution, rho: float, minimise: Callable[[Objective, Solution, float], Solution]
) -> Solution:
    history, geometry = objective.history, objective.geometry
    groups, rest = split(history)
    reach = geometry.extent.reach if geometry.extent.reach < math.inf else 10 * (1 + norm(start.x))
    # Where X is unbounded, old planes serve only while the point stays well within their reach.
    kept = [old for old in start.memory.cuts if old.reach >= min(reach, 3 * norm(start.x))]
    reach = min([reach, *(old.reach for old in kept)])
    cuts = [first_planes(group, kept, start.x, reach) for group in groups]
    best, iterations, memory = start, start.iterations, start.memory
    if not all(np.isfinite(own).all() for own in cuts):
        return start
    for _ in range(_MAX_PASSES):
        model = rest.plus(largest_of(own, group) for own, group in zip(cuts, groups))
        aim = max(rho or best.certificate.exact_tolerance / 2, 0.1 * min(best.certificate.gap, 1e3 * rho)) / 3
        found = minimise(
            Objective(geometry, model, objective.regularisation),
            Solution(best.x, start.certificate, memory=memory),
            aim,
        )
        iterations, memory = iterations + found.iterations, found.memory
        if reach < geometry.extent.reach and reach < 2 * norm(found.x) < math.inf:
            reach = 10 * (1 + norm(found.x))
            cuts = [first_planes(group, [], best.x, reach) for group in groups]
            continue
        touching = [planes_at(group.formula, group.multiples.total, found.x, reach) for group in groups]
        steepest = _MAX_STEEPENING * (1 + max(np.abs(own).max() for own in cuts))
        if not (found.certificate.gap < math.inf and all(np.abs(planes).max() < steepest for planes, _ in touching)):
            break
        cuts = [with_planes(own, planes, found.x) for own, (planes, _) in zip(cuts, touching)]
        at_x = rest.at(found.x)
        for _, value in touching:
            at_x = at_x.plus(value)
        upper, allowance = objective.upper(found.x, at_x)
        proven = found.certificate
        if not proven.lower <= upper:  # Crossed bounds would mean that one is wrong.
            break
        certificate = Certificate(upper, proven.lower, METHOD, proven.witness, max(allowance, proven.allowance))
        best = best.or_better(Solution(found.x, certificate, found.minorant and at_x.with_plane_of(found.minorant)))
        if best.certificate.settles(rho or best.certificate.exact_tolerance):
            break
    kept = [Cuts.of(group, own, reach) for group, own in zip(groups, cuts)]
    return best._replace(memory=memory._replace(cuts=tuple(kept)), iterations=iterations)
