"""For terms that Newton's method cannot take, such as recourse: each is replaced by the largest of some of its planes.

The rest of the history stays on the fast path. The model is below the objective, so its lower bound is the
objective's too, and each of its minimisers adds a plane to every term until the true value there is within rho.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ftdrl.arrays import EPS, Array, norm
from ftdrl.atoms.ordered import SortedSum
from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.expressions.formula import Formula
from ftdrl.losses.groups import Group
from ftdrl.losses.loss import Loss
from ftdrl.minorant import Minorant
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.objective import Cuts, Objective, Solution

METHOD = "cutting planes"
_MAX_PASSES = 40
# A plane this much steeper than the others is at the edge of a domain, which is better left to Clarabel.
_MAX_STEEPENING = 1e6
# A few terms need more planes each than many do, which have theirs in different places.
_FEWEST_PLANES, _PLANES_IN_ALL = 8, 200


def cutting_planes(
    objective: Objective, start: Solution, rho: float, minimise: Callable[[Objective, Solution, float], Solution]
) -> Solution:
    history, geometry = objective.history, objective.geometry
    groups = [group for group in history.groups.values() if not group.formula.is_smoothable]
    smoothable = {key: group for key, group in history.groups.items() if group.formula.is_smoothable}
    rest = replace(history, groups=smoothable, formula_name=None, least=history.least._replace(total=-math.inf))
    reach = geometry.extent.reach if geometry.extent.reach < math.inf else 10 * (1 + norm(start.x))
    # Where X is unbounded, old planes serve only while the point stays well within their reach.
    kept = [old for old in start.memory.cuts if old.reach >= min(reach, 3 * norm(start.x))]
    reach = min([reach, *(old.reach for old in kept)])
    cuts = [_first_planes(group, kept, start.x, reach) for group in groups]
    best, iterations, memory = start, start.iterations, start.memory
    if not all(np.isfinite(own).all() for own in cuts):
        return start
    for _ in range(_MAX_PASSES):
        model = rest.plus(_largest_of(own, group) for own, group in zip(cuts, groups))
        aim = max(rho or best.certificate.exact_tolerance / 2, 0.1 * min(best.certificate.gap, 1e3 * rho)) / 3
        found = minimise(
            Objective(geometry, model, objective.regularisation),
            Solution(best.x, start.certificate, memory=memory),
            aim,
        )
        iterations, memory = iterations + found.iterations, found.memory
        if reach < geometry.extent.reach and reach < 2 * norm(found.x) < math.inf:
            reach = 10 * (1 + norm(found.x))
            cuts = [_first_planes(group, [], best.x, reach) for group in groups]
            continue
        touching = [_planes(group.formula, group.multiples.total, found.x, reach) for group in groups]
        steepest = _MAX_STEEPENING * (1 + max(np.abs(own).max() for own in cuts))
        if not (found.certificate.gap < math.inf and all(np.abs(planes).max() < steepest for planes, _ in touching)):
            break
        cuts = [_added(own, planes, found.x) for own, (planes, _) in zip(cuts, touching)]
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


def _planes(formula: Formula, multiples: Array, x: Array, reach: float) -> tuple[Array, Minorant]:
    """Each member's slope and intercept, lowered by their rounding within `reach`; and the value of the whole."""
    sweep = formula.sweep(x)
    intercepts, slopes, sizes, slope_sizes = sweep.minorants(np.ones((multiples.size, 1)), summed=False)
    values = multiples * sweep.values[:, 0]
    depth = formula.depth + math.sqrt(4 * multiples.size)
    size = float(np.abs(values).sum() + multiples @ sizes)
    value = Minorant(float(values.sum()), -math.inf, np.zeros(x.size), size, float(multiples @ slope_sizes), depth)
    return np.column_stack([slopes, intercepts - EPS * depth * (sizes + slope_sizes * reach)]), value


def _first_planes(group: Group, kept: list[Cuts], x: Array, reach: float) -> Array:
    """Those kept for the members that the group still begins with, and one at x for each of the others."""
    for cuts in kept:
        if len(old := cuts.under(group)):
            new = [_planes(group.member(number), np.ones(1), x, reach)[0] for number in range(len(old), len(group))]
            return np.concatenate([old, *(np.repeat(planes[:, None, :], old.shape[1], axis=1) for planes in new)])
    return _planes(group.formula, group.multiples.total, x, reach)[0][:, None, :]


def _added(cuts: Array, planes: Array, x: Array) -> Array:
    """Where there are enough, the new plane replaces one that it repeats, or else the lowest at x."""
    members, count, _ = cuts.shape
    if count < max(_FEWEST_PLANES, _PLANES_IN_ALL // members):
        return np.concatenate([cuts, planes[:, None, :]], axis=1)
    heights = cuts @ np.append(x, 1.0)
    alike = np.abs(cuts[:, :, None, :] - cuts[:, None, :, :]).max(axis=3) <= 1e-7 * np.abs(cuts).max()
    repeated = np.tril(alike, -1).any(axis=2) | (
        np.abs(cuts - planes[:, None, :]).max(axis=2) <= 1e-7 * np.abs(cuts).max()
    )
    dropped = np.where(repeated, -np.inf, heights).argmin(axis=1)
    cuts = cuts[:, :count].copy()
    cuts[np.arange(members), dropped] = planes
    return cuts


def _largest_of(cuts: Array, group: Group) -> Loss:
    members, count, width = cuts.shape
    planes = Tree(members * count, np.ascontiguousarray(cuts[:, :, :-1]).reshape(-1, width - 1), cuts[:, :, -1].ravel())
    call = Call(SortedSum.of_largest(1, count), members, (planes,), ((count,),))
    return Loss([], formula=Formula(Tree(1, None, 0.0, (Branch(group.multiples.total[None, :], call),)), width - 1))
