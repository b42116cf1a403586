"""Gathers the terms of one loss while it is being read."""

import math
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.tree import Call, Tree
from ftdrl.exceptions import NOT_FINITE, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.losses.loss import UNDISTORTED, Loss
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import LINEAR
from ftdrl.numerics.arrays import (
    EPS,
    Array,
    Diagonal,
    Matrix,
    added,
    filled,
    rounding_depth,
    scale_rows,
    stored_entries,
    take_rows,
)
from ftdrl.numerics.batches import row_lengths

# One weight for every entry of a node, or one each in C order.
Weight: TypeAlias = float | Array
WeightedCalls: TypeAlias = list[tuple[Call, Weight]]


def uniform(weight: Weight) -> float | None:
    if isinstance(weight, float):
        return weight
    return float(weight[0]) if (weight == weight[0]).all() else None


def weighted_calls(tree: Tree, weight: Weight) -> WeightedCalls:
    """The calls in weight @ tree."""
    return [
        (call, weight * own if isinstance(own, float) else own.T @ filled(weight, tree.size))
        for own, call in tree.branches
    ]


class Terms:
    __slots__ = ("_lost", "_summed_size", "constant", "distortion", "geometry", "least", "linear", "psi_weight", "rows")

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.rows: list[Rows] = []
        self.linear: Matrix = None
        # `least` bounds the sum of the rows and the linear part from below.
        self.constant = self._lost = self._summed_size = self.psi_weight = self.least = 0.0
        self.distortion = UNDISTORTED

    def add_linear(self, tree: Tree, weight: Weight) -> None:
        """Add the part of weight @ tree that is in no call."""
        size, matrix, offset, _ = tree
        offset = offset * weight
        if isinstance(offset, float) or size == 1:
            term = offset * size if isinstance(offset, float) else offset.item()
        else:  # The entries may cancel.
            term = float(offset.sum())
            self.distortion = self.distortion.plus(0.0, EPS * rounding_depth(size) * float(np.abs(offset).sum()))
        total = self.constant + term
        # What that sum lost, so that large constants can cancel.
        large, small = (self.constant, term) if abs(self.constant) > abs(term) else (term, self.constant)
        self.constant, self._lost = total, self._lost + (small - (total - large))
        if matrix is None:
            return
        row = scale_rows(matrix, weight)
        if type(row) is Diagonal:
            row = row.entries[None, :]
        elif size != 1:
            # A history allows for the rounding of a short sum, by the size of its result.
            self._summed_size += float(row_lengths(row).sum()) * rounding_depth(size) / rounding_depth(0)
            row = (sp.csr_array(np.ones((1, size))) if sp.issparse(row) else np.ones((1, size))) @ row
        if self.linear is not None:  # The two may cancel.
            self._summed_size += float(row_lengths(row).sum())
            row = added(self.linear, row)
        self.linear = row
        self.least = -math.inf

    def add_rows(self, kind: ScalarFunction, argument: Tree, weight: Weight) -> bool:
        """Add weight * phi(argument), unless that is not a convex term of this kind."""
        lightest = weight if isinstance(weight, float) else weight.min()
        if argument.branches or lightest < 0 or (lightest == 0 and kind.restricted):
            return False
        matrix = argument.matrix
        offset = argument.offsets
        weights = filled(weight, argument.size)
        if matrix is None:
            self.constant += float(weights.dot(kind.value(offset)))
            return True
        rows = Rows.of(kind, matrix, offset, weights)
        _require_usable(rows)
        if lightest == 0:
            keep = np.flatnonzero(weights)
            rows = Rows.of(kind, take_rows(matrix, keep), offset[keep], weights[keep])
        if kind.least:
            self.least += kind.least * float(weights.sum()) if kind.least > -math.inf else -math.inf
        if rows.offset.size and not self._merge_kink(rows):
            self.rows.append(rows)
        return True

    def _merge_kink(self, rows: Rows) -> bool:
        """pos(r) and pos(-r), the two halves of a quantile loss, share one kink."""
        if rows.kind is not ABSOLUTE or not self.rows or type(rows.matrix) is not np.ndarray:
            return False
        last = self.rows[-1]
        if last.kind is not ABSOLUTE or type(last.matrix) is not np.ndarray or len(last.matrix) != len(rows.matrix):
            return False
        for sign in (-1.0, 1.0):
            if (last.offset == sign * rows.offset).all() and (last.matrix == sign * rows.matrix).all():
                self.rows[-1] = Rows.of(ABSOLUTE, last.matrix, last.offset, last.weights + rows.weights)
                return True
        return False

    def finish(self) -> Loss:
        if self.linear is not None:
            linear = Rows.of(LINEAR, self.linear, np.zeros(1), np.ones(1))
            if self._summed_size:
                size = math.sqrt(linear.matrix_mass) + self._summed_size
                linear = linear._replace(matrix_mass=size * size)
            _require_usable(linear)
            self.rows.append(linear)
        self.constant += self._lost
        if not math.isfinite(self.constant + self.psi_weight):
            raise InvalidLoss(NOT_FINITE)
        least = self.least + self.constant
        return Loss(self.rows, self.constant, self.psi_weight, distortion=self.distortion, least=least)


def _require_usable(rows: Rows) -> None:
    if not math.isfinite(rows.matrix_mass + rows.offset_mass):
        finite = np.isfinite(np.concatenate([stored_entries(rows.matrix), rows.offset, rows.weights])).all()
        raise InvalidLoss("its data is so large that its square overflows; rescale it" if finite else NOT_FINITE)
