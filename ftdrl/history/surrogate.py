"""A long history in brief: a quadratic model of most of its rows, and the few others, which stay live.

A summary covers the first rows of each store. Histories only append to those, so it serves every later one too.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.history.groups import Group
from ftdrl.history.quadratic_model import MAX_CHANGE, Expansion, GramNorm, QuadraticModel
from ftdrl.history.stacks import Stack
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import TINY, Array, Matrix, add_gram, stored_entries, to_dense
from ftdrl.numerics.batches import Stacked
from ftdrl.numerics.minorant import Minorant

# Each pass takes so many numbers at a time, so that its copies stay small.
_CHUNK = 200_000
# More live rows make solves dearer, and anchors rarer. The sum is least near these multiples of (rows dim^2)^(1/3).
# Without kinks, few rounds need a solve.
_LIVE_WITH_KINKS, _LIVE_WITHOUT = 3.0, 8.0
# The threshold is only a choice, so a sample of about this many rows will do for making it.
_SAMPLE = 10_000
Parts = Mapping[Hashable, Stack | Group]


def can_summarise(part: Any) -> bool:
    if type(part) is Stack:
        rows = part.rows
        is_compressed = rows.kind is SQUARE and type(rows.matrix) is np.ndarray
        return not is_compressed and rows.kind.steadiness(np.ones(0)) is not None
    if type(part) is not Group:
        return False
    call, *inner = part.first.formula.calls
    return not inner and call.atom.adds_log_mean_exp and type(_entries_matrix(part)) is Stacked


def entries_in(part: Stack | Group) -> int:
    return stored_entries(part.rows.matrix if isinstance(part, Stack) else _entries_matrix(part).rows).size


def _entries_matrix(group: Group) -> Any:
    return group.formula.calls[0].args[0].matrix


def _count(part: Stack | Group) -> int:
    return part.rows.offset.size if isinstance(part, Stack) else len(part)


class _Chunk(NamedTuple):
    """Rows, or members of a group, at the anchor. Each row of `matrix` has a curvature, a rate and a room."""

    matrix: Matrix
    curvatures: Array
    rates: Array | float
    rooms: Array | float
    rows: Rows | None = None
    residuals: Any = None
    # For a group: its tangent, and the `squares` and `offset_squares` of its rows before they were centred.
    whole: tuple[Minorant, Array, float] | None = None

    @classmethod
    def of_rows(cls, rows: Rows, anchor: Array) -> "_Chunk":
        residuals = rows.residual(anchor)
        steadiness = rows.kind.steadiness(residuals)
        assert steadiness is not None
        return cls(rows.matrix, rows.weights * rows.kind.curvature(residuals), *steadiness, rows, residuals)

    @classmethod
    def of_group(cls, group: Group, anchor: Array) -> "_Chunk":
        """Less their mean under the multipliers, the entries act as exponentials with those as weights."""
        formula, multiples = group.formula, group.multiples.total[:, None]
        (call,), sweep = formula.calls, formula.sweep(anchor)
        tangent = formula.measured(sweep.minorants(multiples), sweep, multiples)
        (shares,), argument = sweep.planes[call].multipliers, call.args[0]
        entries = to_dense(argument.matrix.rows).reshape(*shares.shape, -1)
        centred = entries - np.einsum("mci,mcij->mcj", shares, entries)[:, :, None, :]
        curvatures = sweep.weights[call][:, :, None] * shares
        squares = 4 * np.einsum("mci,mcij->j", curvatures, entries * entries)
        offset_squares = 4 * float((curvatures.reshape(len(shares), -1) * np.square(argument.offset)).sum())
        whole = (tangent, squares, offset_squares)
        return cls(centred.reshape(-1, anchor.size), curvatures.ravel(), 1.0, math.inf, whole=whole)

    def clearances(self, lengths: Array) -> Array:
        """The distance within which each row's expansion holds."""
        return np.minimum(self.rooms, MAX_CHANGE / (self.rates + TINY)) / (lengths + TINY)

    def split(self, model: QuadraticModel, threshold: float) -> tuple[Expansion | None, Rows | None]:
        """The expansion of the rows whose clearance is above the threshold, and the others. A group is never split."""
        lengths = model.gram_norm.lengths(self.matrix)
        clearances, chunk, live = self.clearances(lengths), self, None
        if self.rows is not None and not clearances.min() > threshold:
            folded = clearances > threshold
            if not folded.any():
                return None, self.rows
            live, lengths, clearances = self.rows.taken(np.flatnonzero(~folded)), lengths[folded], clearances[folded]
            rates = self.rates[folded] if isinstance(self.rates, np.ndarray) else self.rates
            rows = self.rows.taken(np.flatnonzero(folded))
            chunk = _Chunk(rows.matrix, self.curvatures[folded], rates, 0.0, rows, self.residuals[folded])
        return chunk._expansion(float(clearances.min()), float((chunk.rates * lengths).max())), live

    def _expansion(self, radius: float, steepest: float) -> Expansion:
        matrix, curvatures, rows = self.matrix, self.curvatures, self.rows
        # Not `add_gram`, which may leave out light rows: this Hessian enters a bound.
        if not curvatures.any():
            hessian = np.zeros((matrix.shape[1],) * 2)
        elif type(matrix) is np.ndarray:
            hessian = (matrix.T * curvatures).dot(matrix)
        else:
            hessian = to_dense(matrix.T @ matrix.multiply(curvatures[:, None]))
        if rows is None:
            assert self.whole is not None
            tangent, squares, offset_squares = self.whole
        else:
            tangent, squares = rows.tangent(self.residuals), hessian.diagonal()
            offset_squares = float(curvatures.dot(rows.offset * rows.offset))
        # NaN would pass through min and max unseen.
        is_known = math.isfinite(tangent.intercept + tangent.size + steepest + offset_squares) and radius >= 0
        return Expansion(
            tangent, hessian, squares, offset_squares, radius if is_known else -1.0, steepest, len(curvatures)
        )


def _chunks(part: Stack | Group, start: int, anchor: Array) -> Iterator[_Chunk]:
    count = _count(part)
    height = 1 if isinstance(part, Stack) else part.first.formula.calls[0].args[0].size
    step = max(_CHUNK // (anchor.size * height), anchor.size // height, 1)
    for first in range(start, count, step):
        chosen = slice(first, min(first + step, count))
        if isinstance(part, Stack):
            yield _Chunk.of_rows(part.rows.taken(chosen), anchor)
        else:
            yield _Chunk.of_group(part.taken(chosen), anchor)


class Surrogate(NamedTuple):
    """It covers the first `seen` rows or members of each part. Rows with a clearance up to `threshold` are `live`."""

    model: QuadraticModel
    threshold: float
    seen: dict[Hashable, int]
    live: dict[Hashable, Stack]

    @classmethod
    def of(cls, parts: Parts, anchor: Array) -> "Surrogate | None":
        """None where it would be of no use."""
        gram = np.zeros((anchor.size, anchor.size))
        for part in parts.values():
            matrix = part.rows.matrix if isinstance(part, Stack) else _entries_matrix(part).rows
            add_gram(gram, matrix, np.ones(matrix.shape[0]))
        if not np.isfinite(gram).all():
            return None
        model = QuadraticModel(anchor, GramNorm.of(gram), Expansion.empty(anchor.size))
        stacks = [part for part in parts.values() if isinstance(part, Stack)]
        summary = cls(model, _threshold(stacks, model), dict.fromkeys(parts, 0), {}).caught_up(parts)
        expansion = summary.model.expansion
        is_short = expansion.terms > sum(map(_count, summary.live.values()))
        return summary if is_short and expansion.radius > 0 else None

    def caught_up(self, parts: Parts) -> "Surrogate":
        """With the rows that have come since."""
        model, threshold, seen, live = self
        expansion = model.expansion
        for key, start in self.seen.items():
            part = parts[key]
            if start == _count(part):
                continue
            seen = seen | {key: _count(part)}
            for chunk in _chunks(part, start, model.anchor):
                folded, others = chunk.split(model, threshold)
                expansion = expansion if folded is None else expansion.plus(folded)
                if others is not None:
                    live = live | {key: live[key].plus(others) if key in live else Stack(others)}
        if expansion is not model.expansion:
            model = QuadraticModel(model.anchor, model.gram_norm, expansion)
        return Surrogate(model, threshold, seen, live)


def _threshold(stacks: list[Stack], model: QuadraticModel) -> float:
    """Rows near a corner stay live, and so do outliers, which would narrow the radius for all."""
    stride = max(1, max(map(_count, stacks), default=0) // _SAMPLE)
    samples = (
        _Chunk.of_rows(stack.rows.taken(np.random.default_rng(0).permutation(_count(stack))[::stride]), model.anchor)
        for stack in stacks
    )
    clearances = np.concatenate([[], *(chunk.clearances(model.gram_norm.lengths(chunk.matrix)) for chunk in samples)])
    clearances = clearances[clearances < 1 / math.sqrt(TINY)]
    if not clearances.size:
        return 0.0
    multiple = _LIVE_WITH_KINKS if any(stack.rows.kind is ABSOLUTE for stack in stacks) else _LIVE_WITHOUT
    live = multiple * (stride * clearances.size * model.anchor.size**2) ** (1 / 3)
    count = min(int(live / stride), clearances.size // 3)
    nearest, usual = np.partition(clearances, [count, clearances.size // 2])[[count, clearances.size // 2]]
    return float(min(nearest, usual / 3))
