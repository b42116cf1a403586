"""A long history in brief: a quadratic model of most of its rows, and the few others, which stay live.

A surrogate covers the first terms of each part. Histories only append to those, so it serves every later one too.
"""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.history.expansions import Chunk
from ftdrl.history.parts import GrowingPart, GrowingParts, Parts
from ftdrl.history.quadratic_model import Expansion, GramNorm, QuadraticModel
from ftdrl.history.stores import Stack
from ftdrl.numerics.arrays import TINY, Array, add_gram

# Each pass takes so many numbers at a time, so that its copies stay small.
_CHUNK = 200_000
# More live rows make solves dearer, and new expansions rarer. The sum is least near these multiples of
# (rows dim^2)^(1/3). Without kinks, few rounds need a solve.
_LIVE_WITH_KINKS = 3.0
_LIVE_WITHOUT_KINKS = 8.0
# The threshold is only a choice, so a sample of about this many rows will do for making it.
_SAMPLE = 10_000


class Surrogate(NamedTuple):
    """It covers the first `seen` terms of each part. Those with a clearance up to `threshold` are `live`."""

    model: QuadraticModel
    threshold: float
    seen: dict[Hashable, int]
    live: dict[Hashable, Stack]

    @classmethod
    def of(cls, parts: GrowingParts, point: Array) -> "Surrogate | None":
        """Expand the parts about the point. Return None if too few of their rows could be expanded."""
        gram = np.zeros((point.size, point.size))
        for part in parts.values():
            add_gram(gram, part.matrix, np.ones(part.matrix.shape[0]))
        if not np.isfinite(gram).all():
            return None
        model = QuadraticModel(point, GramNorm.of(gram), Expansion.empty(point.size))
        stacks = [part for part in parts.values() if isinstance(part, Stack)]
        surrogate = cls(model, _threshold(stacks, model), dict.fromkeys(parts, 0), {}).caught_up(parts)
        expansion = surrogate.model.expansion
        is_brief = expansion.terms > sum(map(len, surrogate.live.values()))
        return surrogate if is_brief and expansion.radius > 0 else None

    def caught_up(self, parts: GrowingParts) -> "Surrogate":
        """Take in the terms that the parts have gained."""
        model = self.model
        expansion = model.expansion
        live = self.live.copy()
        for key, start in self.seen.items():
            for chunk in _chunks(parts[key], start, model.point):
                expanded, rows = chunk.split(model.gram_norm, self.threshold)
                if expanded is not None:
                    expansion = expansion.plus(expanded)
                if rows is not None:
                    live[key] = live[key].plus(rows).part if key in live else Stack(rows)
        if expansion is not model.expansion:
            model = QuadraticModel(model.point, model.gram_norm, expansion)
        return Surrogate(model, self.threshold, {key: len(parts[key]) for key in self.seen}, live)

    def left_of(self, parts: Parts) -> Parts:
        """Return what its model leaves out of the parts, which it must have caught up with."""
        return {
            key: self.live.get(key, part) for key, part in parts.items() if key in self.live or key not in self.seen
        }


def _chunks(part: GrowingPart, start: int, point: Array) -> Iterator[Chunk]:
    count = len(part)
    rows_per_term = part.matrix.shape[0] // count
    # A chunk has at least dim rows, since its Hessian takes dim^2 numbers anyway.
    step = max(_CHUNK // (point.size * rows_per_term), point.size // rows_per_term, 1)
    for first in range(start, count, step):
        yield part.expand(slice(first, min(first + step, count)), point)


def _threshold(stacks: list[Stack], model: QuadraticModel) -> float:
    """Rows near a corner stay live, and so do outliers, which would narrow the radius for all."""
    stride = max(1, max(map(len, stacks), default=0) // _SAMPLE)
    clearances = np.concatenate([[], *(_sampled_clearances(stack, stride, model) for stack in stacks)])
    clearances = clearances[clearances < 1 / math.sqrt(TINY)]
    if not clearances.size:
        return 0.0

    has_kinks = any(stack.rows.kind is ABSOLUTE for stack in stacks)
    multiple = _LIVE_WITH_KINKS if has_kinks else _LIVE_WITHOUT_KINKS
    wanted = multiple * (stride * clearances.size * model.point.size**2) ** (1 / 3)
    # At most a third of the rows stay live, and none whose clearance is a third of the median or more.
    places = [min(int(wanted / stride), clearances.size // 3), clearances.size // 2]
    last_live, median = np.partition(clearances, places)[places]
    return float(min(last_live, median / 3))


def _sampled_clearances(stack: Stack, stride: int, model: QuadraticModel) -> Array:
    sample = np.random.default_rng(0).permutation(len(stack))[::stride]
    chunk = stack.expand(sample, model.point)
    return chunk.clearances(model.gram_norm.lengths(chunk.matrix))
