"""A loss that depends on x through one score, s = row'x. Nearly every sample's loss is one.

It is a `Loss` like any other, and it is several times quicker, since all but the score is done in Python's floats.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import Potential
from ftdrl.losses.constants import derive_constants
from ftdrl.losses.loss import UNDISTORTED, Loss, Valuation
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import LINEAR
from ftdrl.numerics.arrays import EPS, Array, Matrix, dot, multiple_of, rounding_depth, scale_rows
from ftdrl.numerics.batches import row_lengths
from ftdrl.numerics.minorant import Minorant
from ftdrl.numerics.wide import Point, SparseRow, stacked_rows

# Besides the score's own sum, this allows for the few products and sums that follow it.
_LINK_DEPTH = 2 * rounding_depth(1)
# A piece has a scale, a shift and a weight.
_PIECE_NUMBERS = 3


class Link(NamedTuple):
    """The function  constant + slope s + the sum over the pieces of weight phi(scale s + shift).

    Attributes:
        kinds: each piece's phi.
        pieces: each piece's scale, shift and weight. No weight is negative.
        slope_size: the sum of the magnitudes of the terms that made the slope, which may have cancelled.
        least: a lower bound on the function.
    """

    kinds: tuple[ScalarFunction, ...]
    pieces: tuple[tuple[float, float, float], ...]
    slope: float
    slope_size: float
    constant: float
    least: float


class ScoreLoss(Loss):
    """link(row'x) + psi_weight psi. If there are `columns`, the row has only the entries in those."""

    __slots__ = ("_depth", "_geometry", "_last", "_written_out", "columns", "length", "link", "row")

    formula = newton_obstacle = dormant = coefficients = _local = None
    distortion = UNDISTORTED

    def __init__(
        self, row: Array, columns: Array | None, length: float, link: Link, psi_weight: float, geometry: Geometry
    ) -> None:
        """`length` is the row's 2-norm."""
        self.row = row
        self.columns = columns
        self.length = length
        self.link = link
        self.psi_weight = psi_weight
        self._geometry = geometry
        self._depth = _LINK_DEPTH + rounding_depth(row.size)
        self._last: tuple[Point, Any] = (None, None)
        self._written_out: Loss | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ScoreLoss, (self.row, self.columns, self.length, self.link, self.psi_weight, self._geometry)

    @property
    def constant(self) -> float:  # type: ignore[override]
        return self.link.constant

    @property
    def least(self) -> float:  # type: ignore[override]
        return self.link.least

    @property
    def terms(self) -> list[Rows]:  # type: ignore[override]
        return self.written_out().terms

    @property
    def curvature(self) -> float:  # type: ignore[override]
        """One row is curved in every direction only if there is only one."""
        return self.written_out(with_constants=True).curvature if self._geometry.dim == 1 else 0.0

    @property
    def lipschitz(self) -> float:  # type: ignore[override]
        geometry = self._geometry
        if self.psi_weight or geometry.dim == 1 or not geometry._is_round:
            return self.written_out(with_constants=True).lipschitz
        if not self.length:
            return 0.0
        reach = self.length * geometry.radius
        steepest = abs(self.link.slope)
        for kind, (scale, shift, weight) in zip(self.link.kinds, self.link.pieces):
            if weight and scale:
                # phi' is monotone, so it is steepest at an end of the score's range.
                falling = kind.of_number(shift - abs(scale) * reach)[1]
                rising = kind.of_number(shift + abs(scale) * reach)[1]
                is_unknown = math.isnan(falling) or math.isnan(rising)
                steepest += math.inf if is_unknown else weight * abs(scale) * max(-falling, rising)
        return steepest * self.length

    def written_out(self, with_constants: bool = False) -> Loss:
        """Return the same loss with a matrix for each piece, as it would have been read from an expression."""
        loss = self._written_out
        if loss is None:
            loss = self._written_out = Loss(self._rows(), self.constant, self.psi_weight, least=self.least)
            loss.lipschitz = math.nan
        if with_constants and math.isnan(loss.lipschitz):
            derive_constants(loss, self._geometry)
        return loss

    def _rows(self) -> list[Rows]:
        link = self.link
        matrix = self.row[None, :] if self.columns is None else _sparse_rows([self])
        terms = [
            Rows.of(kind, scale_rows(matrix, scale), np.array((shift,)), np.array((weight,)))
            for kind, (scale, shift, weight) in zip(link.kinds, link.pieces)
            if weight
        ]
        if link.slope_size:
            size = link.slope_size * self.length
            terms.append(Rows(LINEAR, scale_rows(matrix, link.slope), np.zeros(1), np.ones(1), size * size, 0.0, 1))
        return terms

    def columns_used(self) -> Array | None:
        return self.written_out().columns_used() if self.columns is None else self.columns

    def with_matrices(self, changed: Callable[[Matrix], Matrix], dim: int) -> Loss:
        return self.written_out(with_constants=True).with_matrices(changed, dim)

    def with_psi_as_rows(self, dim: int) -> Loss:
        return self.written_out(with_constants=True).with_psi_as_rows(dim) if self.psi_weight else self

    def value(self, x: Point, psi: Potential) -> float:
        value = self._touching(x)[0]
        if self.psi_weight:
            value += self.psi_weight * psi.value(x)
        return value if value < math.inf else math.inf

    def valuation(self, x: Point, psi: Potential) -> Valuation:
        value, _, _, size, slope_size, near = self._touching(x)
        if not value < math.inf:
            return Valuation(math.inf, math.inf, math.inf)
        error = EPS * self._depth * (size + slope_size * math.sqrt(dot(near, near)))
        if self.psi_weight:
            of_psi, its_error = self._psi_term(x, psi)
            value += of_psi
            error += its_error
        error = error if error < math.inf else math.inf
        return Valuation(value, value - error, value + error)

    def tangent(self, x: Point) -> Minorant | None:
        columns = self.columns
        if columns is None and type(x) is not np.ndarray:
            return self.written_out().tangent(x)
        value, intercept, force, size, slope_size, _ = self._touching(x)
        if not size + slope_size < math.inf:
            return None
        slope: Any = multiple_of(self.row, force)
        if columns is not None:
            slope = SparseRow(columns, slope)
            slope = slope.dense(x.size) if type(x) is np.ndarray else slope
        return Minorant(value, intercept, slope, size, slope_size, self._depth)

    def _touching(self, x: Point) -> tuple[float, float, float, float, float, Array]:
        """Return the value, the tangent's intercept and its slope in the score, a `Minorant`'s sizes, and x's entries.

        A loss is often valued where it was played and then touched at the same point, so the last answer is kept.
        No point is ever changed in place.
        """
        last, found = self._last
        if x is last:
            return found
        near = np.asarray(x) if self.columns is None else x.take(self.columns)
        score = dot(self.row, near)

        kinds, pieces, force, steepness, intercept, _ = self.link
        value = intercept + force * score
        size = abs(intercept)
        for kind, (scale, shift, weight) in zip(kinds, pieces):
            if not weight:
                continue
            r = scale * score + shift
            height, slope = kind.of_number(r)
            height *= weight
            pull = weight * slope
            value += height
            force += pull * scale
            intercept += pull * shift if kind is ABSOLUTE else height + pull * (shift - r)
            # At a kink, a slope of zero says nothing of how rounding moves the value.
            steepest = weight if kind is ABSOLUTE else abs(pull)
            size += abs(height) + abs(pull * r) + steepest * abs(shift) + EPS * weight * shift * shift
            steepness += steepest * abs(scale)
        found = (value, intercept, force, size, steepness * self.length, near)
        self._last = (x, found)
        return found


def gathered(weighted: Iterable[tuple[Loss, float]]) -> list[Loss]:
    """Return few losses with the same sum as these, each at its weight. Like score losses become one."""
    alike: dict[Hashable, tuple[list[ScoreLoss], list[float]]] = {}
    others = []
    for loss, weight in weighted:
        if type(loss) is ScoreLoss:
            losses, weights = alike.setdefault((loss.link.kinds, loss.columns is None), ([], []))
            losses.append(loss)
            weights.append(weight)
        else:
            others.append(loss if weight == 1 else loss.scaled(weight))
    for losses, weights in alike.values():
        is_alone = weights == [1]
        others.append(losses[0] if is_alone else _summed(losses, np.array(weights)))
    return others


def _summed(losses: list[ScoreLoss], multiples: Array) -> Loss:
    matrix = np.array([loss.row for loss in losses]) if losses[0].columns is None else _sparse_rows(losses)
    kinds = losses[0].link.kinds
    pieces = np.array([loss.link.pieces for loss in losses]).reshape(len(losses), len(kinds), _PIECE_NUMBERS)
    slopes, slope_sizes, constants, leasts = np.array([loss.link[2:] for loss in losses]).T * multiples

    terms = []
    for kind, (scales, shifts, weights) in zip(kinds, pieces.transpose(1, 2, 0)):
        rows = Rows.of(kind, scale_rows(matrix, scales), shifts.copy(), weights * multiples)
        if weights.any():
            terms.append(rows if weights.all() else rows.only(weights > 0))
    if slope_sizes.any():
        terms.append(_linear_sum(matrix, slopes, slope_sizes))

    psi_weight = math.fsum(multiples * [loss.psi_weight for loss in losses])
    # The constants may cancel, and the history charges only for the size of their sum.
    distortion = UNDISTORTED.plus(0.0, EPS * float(np.abs(constants).sum())) if constants.any() else UNDISTORTED
    scales = np.abs(pieces[:, :, 0] * (pieces[:, :, 2] > 0)).max(axis=1) if kinds else np.abs(slopes / multiples)
    return Loss(
        terms,
        math.fsum(constants),
        psi_weight,
        distortion=distortion,
        least=math.fsum(leasts),
        coefficients=abs(scale_rows(matrix, scales)),
    )


def _linear_sum(matrix: Matrix, slopes: Array, slope_sizes: Array) -> Rows:
    """A history allows for the rounding of a short sum by the size of its result, so this one's size is raised."""
    size = float(slope_sizes.dot(row_lengths(matrix))) * (1 + rounding_depth(slopes.size) / rounding_depth(0))
    if type(matrix) is np.ndarray:
        row = (slopes @ matrix)[None, :]
    else:
        entries = scale_rows(matrix, slopes)
        row = sp.csr_array((entries.data, entries.indices, [0, entries.nnz]), shape=(1, matrix.shape[1]))
        row.sum_duplicates()
    return Rows(LINEAR, row, np.zeros(1), np.ones(1), size * size, 0.0, 1)


def _sparse_rows(losses: list[ScoreLoss]) -> Matrix:
    return stacked_rows([(loss.columns, loss.row) for loss in losses], losses[0]._geometry.dim)
