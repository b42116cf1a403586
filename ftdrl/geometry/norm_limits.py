"""The limits on norms of coordinates that X's constraints imply. They give X its radius."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ftdrl.atoms.eigenvalues import LargestEigenvalues
from ftdrl.atoms.tree import Tree
from ftdrl.geometry.bases import Ball
from ftdrl.geometry.constraints import Constraints
from ftdrl.geometry.spellings import NormLimit, norm_limit, selection, twin_coordinates
from ftdrl.numerics.arrays import Array, each_row, stacked_rows


def with_ball_taken_out(ball: Ball, extra: Constraints) -> tuple[Ball, Constraints]:
    """A constraint that is the geometry's own kind of ball becomes its radius, which has closed forms."""
    twins = twin_coordinates(extra.equalities, extra.levels)
    linear = 2 * ball.dim + extra.limits.size
    origins = np.split(extra.origins, linear + np.cumsum([0, *(formula.root.size for formula in extra.curved)])[:-1])
    curved = []
    kept_origins = origins[:1]
    for formula, own in zip(extra.curved, origins[1:]):
        limit = norm_limit(formula.root, twins)
        whole = limit is not None and limit.exact and (limit.order, limit.entries.size) == (ball.order, ball.dim)
        if limit is not None and whole and not limit.centre.any() and (limit.units == limit.units[0]).all():
            ball = replace(ball, radius=min(ball.radius, float(limit.units[0])))
        else:
            curved.append(formula)
            kept_origins.append(own)
    return ball, replace(extra, curved=tuple(curved), origins=np.concatenate(kept_origins))


def norm_limits(extra: Constraints, lower: Array) -> Iterator[NormLimit]:
    twins = twin_coordinates(extra.equalities, extra.levels)
    rows = stacked_rows([extra.rows, extra.equalities, -extra.equalities], lower.size)
    limits = np.concatenate([extra.limits, extra.levels, -extra.levels])
    budgets = [
        (entries, costs, limit)
        for (entries, costs), limit in zip(each_row(rows), limits)
        if costs.size and (costs > 0).all()
    ]
    for formula in extra.curved:
        if (found := norm_limit(formula.root, twins)) is not None:
            yield found
        elif (matrix := _semidefinite_entries(formula.root, twins)) is not None:
            # The trace of a semidefinite matrix is at least its Frobenius norm.
            for entries, costs, limit in budgets:
                if limit > 0 and np.array_equal(entries, np.sort(matrix.diagonal())):
                    yield NormLimit(
                        matrix.ravel(), np.zeros(matrix.size), np.full(matrix.size, limit / costs.min()), 2.0
                    )
    for entries, costs, limit in budgets:
        # With lower bounds that are not negative, nothing cancels in what is left to spend.
        if (lower[entries] >= 0).all() and (spare := limit - costs @ lower[entries]) > 1e-3 * limit:
            yield NormLimit(entries, lower[entries], spare / costs, 1.0)


def _semidefinite_entries(tree: Tree, twins: Array) -> Array | None:
    """The coordinates of a symmetric matrix, if `tree` <= 0 says that it is positive semidefinite."""
    if tree.size != 1 or (only := tree.only_call) is None or not np.all(only[0] > 0):
        return None
    atom = only[1].atom
    (matrix, *_) = only[1].args
    if type(atom) is not LargestEigenvalues or atom.k != 1 or np.any(matrix.offset):
        return None
    selected = selection(matrix, twins)
    if selected is None or not (selected[1] == selected[1][0]).all() or selected[1][0] > 0:
        return None
    return selected[0].reshape(math.isqrt(matrix.size), -1)
