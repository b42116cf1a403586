"""Planes under terms that Newton's method cannot take, such as recourse. The largest of them stands in for the term."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftdrl.atoms.ordered import SortedSum
from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.expressions.formula import Formula
from ftdrl.history.groups import Group
from ftdrl.history.history import History
from ftdrl.history.sums import NO_FLOOR
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import EPS, Array
from ftdrl.numerics.minorant import Minorant

# A few terms need more planes each than many do, which have theirs in different places.
_FEWEST_PLANES = 8
_PLANES_IN_ALL = 200
# Planes count as the same when they differ by this share of the largest entry.
_ALIKE = 1e-7


class Cuts(NamedTuple):
    """Planes under some members of a group, as (members, planes, dim + 1), with rounding paid for up to `reach`."""

    layout: Hashable
    digests: Array
    planes: Array
    reach: float

    @classmethod
    def of(cls, group: Group, planes: Array, reach: float) -> "Cuts":
        return cls(group.first.layout, group.digests[: len(planes)], planes, reach)

    def under(self, group: Group) -> Array:
        """Return the planes of as many of its members, from the first, as these were made for."""
        count = min(len(group), len(self.digests)) if group.first.layout == self.layout else 0
        alike = (group.digests[:count] == self.digests[:count]).all(axis=1)
        return self.planes[: int(np.logical_and.accumulate(alike).sum())]


def split(history: History) -> tuple[list[Group], History]:
    """Return the groups that need planes, and the rest of the history."""
    groups = [group for group in history.groups if not group.formula.is_smoothable]
    others = {key: part for key, part in history.parts.items() if part not in groups}
    return groups, replace(history, parts=others, newton_obstacle=None, sums=history.sums._replace(least=NO_FLOOR))


def planes_at(formula: Formula, multiples: Array, x: Array, reach: float) -> tuple[Array, Minorant]:
    """Return each member's slope and intercept, lowered by their rounding within `reach`, and the whole's value."""
    sweep = formula.sweep(x)
    intercepts, slopes, sizes, slope_sizes = sweep.minorants(np.ones((multiples.size, 1)), summed=False)
    values = multiples * sweep.values[:, 0]
    depth = formula.depth + math.sqrt(4 * multiples.size)
    size = float(np.abs(values).sum() + multiples @ sizes)
    value = Minorant(float(values.sum()), -math.inf, np.zeros(x.size), size, float(multiples @ slope_sizes), depth)
    return np.column_stack([slopes, intercepts - EPS * depth * (sizes + slope_sizes * reach)]), value


def first_planes(group: Group, kept: list[Cuts], x: Array, reach: float) -> Array:
    """Return the planes kept for the members that the group still begins with, and one at x for each other."""
    for cuts in kept:
        if len(old := cuts.under(group)):
            new = [planes_at(group.member(number), np.ones(1), x, reach)[0] for number in range(len(old), len(group))]
            return np.concatenate([old, *(np.repeat(planes[:, None, :], old.shape[1], axis=1) for planes in new)])
    return planes_at(group.formula, group.weights, x, reach)[0][:, None, :]


def with_planes(cuts: Array, planes: Array, x: Array) -> Array:
    """Where there are enough, the new plane replaces one that it repeats, or else the lowest at x."""
    members, count, _ = cuts.shape
    if count < max(_FEWEST_PLANES, _PLANES_IN_ALL // members):
        return np.concatenate([cuts, planes[:, None, :]], axis=1)
    heights = cuts @ np.append(x, 1.0)
    tolerance = _ALIKE * np.abs(cuts).max()
    are_alike = np.abs(cuts[:, :, None, :] - cuts[:, None, :, :]).max(axis=3) <= tolerance
    repeats_an_old_one = np.tril(are_alike, -1).any(axis=2)
    repeats_the_new_one = np.abs(cuts - planes[:, None, :]).max(axis=2) <= tolerance
    dropped = np.where(repeats_an_old_one | repeats_the_new_one, -np.inf, heights).argmin(axis=1)
    cuts = cuts[:, :count].copy()
    cuts[np.arange(members), dropped] = planes
    return cuts


def largest_of(cuts: Array, group: Group) -> Loss:
    members, count, width = cuts.shape
    planes = Tree(members * count, np.ascontiguousarray(cuts[:, :, :-1]).reshape(-1, width - 1), cuts[:, :, -1].ravel())
    call = Call(SortedSum.of_largest(1, count), members, (planes,), ((count,),))
    return Loss([], formula=Formula(Tree(1, None, 0.0, (Branch(group.weights[None, :], call),)), width - 1))
