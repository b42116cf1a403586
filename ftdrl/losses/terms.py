"""Gathers the terms of one loss while it is being read."""

import math
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ftdrl.arrays import Array, Diagonal, filled, stored_entries, to_sparse
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.affine import Affine
from ftdrl.expressions.coefficients import require_finite
from ftdrl.expressions.tree import Scope
from ftdrl.geometry import Geometry
from ftdrl.losses.loss import Loss
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import ABSOLUTE, LINEAR, ScalarLoss

# One weight for every entry of a node, or one each in C order.
Weight: TypeAlias = float | Array


def uniform(weight: Weight) -> float | None:
    if isinstance(weight, float):
        return weight
    return float(weight[0]) if (weight == weight[0]).all() else None


class Terms:
    __slots__ = ("constant", "fuzz", "geometry", "least", "linear", "psi_weight", "rows", "scope")

    def __init__(self, geometry: Geometry, scope: Scope) -> None:
        self.geometry, self.scope = geometry, scope
        self.rows: list[Rows] = []
        self.linear: Affine | None = None
        # `least` bounds the sum of the rows and the linear part from below.
        self.constant = self.psi_weight = self.least = 0.0
        self.fuzz = (0.0, 0.0)

    def add_linear(self, part: Affine | None, weight: Weight, size: int) -> bool:
        if part is None:
            return False
        part = part.scaled(weight)
        self.constant += part.offset * size if isinstance(part.offset, float) else float(part.offset.sum())
        matrix = part.matrix
        if matrix is not None:
            if type(matrix) is Diagonal:
                matrix = matrix.entries[None, :]
            elif size > 1:
                ones = np.ones((1, size))
                matrix = (sp.csr_array(ones) if sp.issparse(matrix) else ones) @ matrix
            row, self.least = Affine(matrix, 0.0), -math.inf
            self.linear = row if self.linear is None else self.linear.plus(row)
        return True

    def add_rows(self, kind: ScalarLoss, part: Affine | None, weight: Weight, size: int) -> bool:
        """Add weight * phi(part), unless that is not a convex term of this kind."""
        if part is None:
            return False
        lightest = weight if isinstance(weight, float) else weight.min()
        if lightest < 0 or (lightest == 0 and kind.restricted):
            return False
        matrix, offset = part.matrix, part.offsets(size)
        weights = filled(weight, size)
        if matrix is None:
            self.constant += float(weights.dot(kind.value(offset)))
            return True
        rows = Rows.of(kind, matrix, offset, weights)
        _require_usable(rows)
        if lightest == 0:
            keep = np.flatnonzero(weights)
            matrix = matrix if type(matrix) is np.ndarray else to_sparse(matrix)
            rows = Rows.of(kind, matrix[keep], offset[keep], weights[keep])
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
            self.rows.append(Rows.of(LINEAR, self.linear.matrix, np.zeros(1), np.ones(1)))
            _require_usable(self.rows[-1])
        if not math.isfinite(self.constant + self.psi_weight):
            require_finite(np.array([self.constant, self.psi_weight]))
        return Loss(self.rows, self.constant, self.psi_weight, fuzz=self.fuzz, least=self.least + self.constant)


def _require_usable(rows: Rows) -> None:
    if not math.isfinite(rows.matrix_mass + rows.offset_mass):
        require_finite(np.concatenate([stored_entries(rows.matrix), rows.offset, rows.weights]))
        raise InvalidLoss("its data is so large that its square overflows; rescale it")
