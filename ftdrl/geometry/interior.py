"""Finds a point well inside X and near the origin, and the inequalities that no point satisfies strictly.

Limits may be of any size, mixed. So the search measures each coordinate by the room that it has, and each inequality
by its own slack: a far limit then neither attracts the point nor passes for a tight one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftdrl.conic.builder import Builder, Linear
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import solve_tightly
from ftdrl.geometry.stated_set import StatedSet
from ftdrl.numerics.arrays import TINY, Array, Diagonal, Matrix, multiplied, nonzero_entries, stacked_rows
from ftdrl.numerics.batches import matrix_lengths

# A margin is a slack in units of its inequality's own size. Smaller ones are within Clarabel's error of zero.
_NEGLIGIBLE = 1e-7
# No margin above this is sought, so that far limits, whose margin is about one, never bind.
_AMPLE = 0.5
# How far one search may move, in units of each coordinate's scale, and how those grow when it was not enough.
_REACH = 4.0
_GROWTH = 100.0
_SEARCHES = 9
_POLISHES = 12


class Interior(NamedTuple):
    """`tight` has an entry for each of the region's slacks."""

    point: Array
    tight: Array


def candidates(region: StatedSet) -> Iterator[Interior]:
    """Guesses, for the region to check."""
    low, high = _implied_box(region)
    room = np.where(high > low, (high - low) / 2, math.inf)

    def scales_at(point: Array) -> Array:
        return np.minimum(room, np.maximum(1.0, 1e-3 * np.abs(point)))

    scales = scales_at(np.clip(0.0, low, high))
    point = np.where(high > low, np.clip(region.base.centre, low + scales, high - scales), low)
    fixed = np.zeros(region.slacks(point).size, dtype=bool)
    fixed[: 2 * region.dim] = np.tile(region.lower == region.extra.upper, 2)
    if region.is_box:
        yield Interior(point, fixed)
    growth = 1.0
    for _ in range(_SEARCHES):
        usual = scales_at(point)
        scales = np.minimum(room, np.maximum(growth * usual, _way_to_go(region, point, usual)))
        sizes = _sizes(region, point, scales)
        found = _centred(region, point, scales, sizes, fixed)
        found = None if found is None else _polished(region, found)
        options = [point] * region.meets_equalities(point) + ([] if found is None else [found])
        margins = [np.where(fixed, math.inf, _margins(region, option, sizes)) for option in options]
        best = max(range(len(options)), key=lambda i: margins[i].min(initial=math.inf), default=None)
        least = -math.inf if best is None else margins[best].min(initial=math.inf)
        if best is not None and least > _NEGLIGIBLE:
            yield Interior(options[best], fixed)
        elif found is not None and least > -_NEGLIGIBLE and (scales <= 10 * scales_at(found)).all():
            # An interior-point method ends inside the optimal face, so only the tight inequalities are near zero.
            yield Interior(found, fixed | (margins[-1] <= 10 * _NEGLIGIBLE))
        point = point if found is None else found
        growth = 1.0 if least > -_NEGLIGIBLE else growth * _GROWTH


def _margins(region: StatedSet, point: Array, sizes: Array) -> Array:
    """A curved constraint that surely holds strictly has an interior, however small its slack is beside its size."""
    margins = region.slacks(point) / sizes
    start = 2 * region.dim + region.extra.limits.size
    for formula in region.extra.curved:
        own = margins[start : start + formula.root.size]
        start = start + formula.root.size
        own[formula.upper_values(point) < 0] += 20 * _NEGLIGIBLE
    return margins


def _polished(region: StatedSet, point: Array) -> Array:
    """Subgradient steps into the curved constraints, for limits such as 1e-16 that Clarabel cannot tell from zero."""
    linear = 2 * region.dim + region.extra.limits.size
    for formula in region.extra.curved * _POLISHES:
        sweep = formula.sweep(point)
        values = sweep.values[0]
        if not 0 <= values.max() < math.inf:
            continue
        slope = region.flat.along(sweep.minorants(1.0 * (values == values.max())[None, :]).slopes[0])
        move = -values.max() * slope / (slope @ slope)
        floor = np.minimum(region.slacks(point)[:linear], 0.0)
        trials = [point, *(point + 2.0**k * move for k in range(6) if np.isfinite(move).all())]
        allowed = [trial for trial in trials if (region.slacks(trial)[:linear] >= floor).all()]
        point = min(allowed, key=lambda trial: max(each.values(trial).max() for each in region.extra.curved))
    return point


def _implied_box(region: StatedSet) -> tuple[Array, Array]:
    """The bounds, narrowed by what each row leaves to each coordinate. It only guides the search."""
    radius = region.base.radius
    (equalities, levels) = region.equalities
    low = np.maximum(region.lower, -radius)
    high = np.minimum(region.extra.upper, radius)
    rows, columns, values = nonzero_entries(stacked_rows([region.extra.rows, equalities, -equalities], region.dim))
    limits = np.concatenate([region.extra.limits, levels, -levels])
    for _ in range(3 * bool(limits.size)):
        least = np.minimum(values * low[columns], values * high[columns])
        endless = np.isinf(least)
        least[endless] = 0.0
        edges = (limits[rows] - np.bincount(rows, least)[rows] + least) / values
        usable = np.bincount(rows, endless)[rows] == endless
        np.minimum.at(high, columns, np.where(usable & (values > 0), edges, math.inf))
        np.maximum.at(low, columns, np.where(usable & (values < 0), edges, -math.inf))
    low = np.minimum(low, region.extra.upper)
    # What is left of a coordinate that the rows pin down is rounding, not room.
    pinned = (high - low <= 1e-13 * np.abs(low)) & np.isfinite(low)
    return low, np.where(pinned, low, high)


def _way_to_go(region: StatedSet, point: Array, scales: Array) -> Array:
    """For each coordinate, the longest move that any one violated row or equality asks of it."""
    equalities, levels = region.equalities
    matrix = multiplied(stacked_rows([region.extra.rows, equalities], region.dim), Diagonal(scales))
    misses = np.concatenate([region.extra.rows @ point - region.extra.limits, np.abs(equalities @ point - levels)])
    norms = matrix_lengths(matrix) + TINY
    rows, columns, values = nonzero_entries(matrix)
    longest = np.zeros(region.dim)
    np.maximum.at(longest, columns, np.abs(values) / norms[rows] * (misses / norms)[rows])
    return scales * longest


def _scaled_lengths(rows: Matrix, scales: Array) -> Array:
    return matrix_lengths(multiplied(rows, Diagonal(scales)))


def _sizes(region: StatedSet, point: Array, scales: Array) -> Array:
    """For each inequality, its slack or how much a move of one scale changes it, whichever is larger."""
    slacks = region.slacks(point)
    linear = np.concatenate([scales, scales, _scaled_lengths(region.extra.rows, scales)])
    probes = scales * np.random.default_rng(0).choice([-1.0, 1.0], (4, point.size))
    changes = np.abs([region.slacks(point + probe) - slacks for probe in probes])[:, linear.size :]
    # A curved constraint can enclose far less than a scale, so one that already holds is measured by its slack.
    curved = np.where(slacks[linear.size :] > 0, 0.0, np.nan_to_num(changes, posinf=0.0).max(axis=0))
    sizes = np.maximum(np.concatenate([linear, curved]), np.nan_to_num(np.abs(slacks), posinf=0.0))
    return np.where(sizes > 0, sizes, 1.0)


def _centred(region: StatedSet, point: Array, scales: Array, sizes: Array, fixed: Array) -> Array | None:
    """The point within reach whose least margin is largest."""
    builder = Builder(region.dim)
    slacks = region.slack_forms(builder) * (1 / sizes)
    margin = builder.variables(1)
    present = np.flatnonzero(np.isfinite(slacks.offset) & ~fixed)
    builder.nonnegative(slacks[present] - margin.repeated(present.size))
    builder.nonnegative(-margin + _AMPLE)
    moves = (builder.x - point) * (1 / scales)
    builder.nonnegative(Linear.joined([moves, -moves]) + _REACH)
    equalities, levels = region.equalities
    lengths = np.maximum(_scaled_lengths(equalities, scales), 1e-100)
    builder.zero((builder.x.after(equalities) - levels) * (1 / lengths))
    blocks = [builder.block(-margin), *([] if region.domain is None else [region.domain.domain_block])]
    program = Program(region.dim, [_in_units(block, point, scales) for block in blocks])
    answer = solve_tightly(program)
    return point + scales * answer.primal[: region.dim] if answer.usable else None


def _in_units(block: Block, point: Array, scales: Array) -> Block:
    """The same block in y, where x = point + scales * y."""
    on_x = block.columns < point.size
    columns = block.columns[on_x]
    values = block.values.copy()
    rhs = block.rhs - np.bincount(block.rows[on_x], values[on_x] * point[columns], block.rhs.size)
    values[on_x] *= scales[columns]
    return replace(block, values=values, rhs=rhs)
