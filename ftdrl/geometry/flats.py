"""A set of linear equalities, factored once so that each later projection onto it is cheap."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ftdrl.numerics.arrays import TINY, Array, Matrix, nonzero_entries, scale_rows, to_dense
from ftdrl.numerics.batches import matrix_lengths

# Singular values below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-12
# The sparse system is [alpha I, E'; E, -delta I]. It copes with rows that repeat others, and it is accurate for
# singular values well above the root of alpha times delta (Bjorck, 1996, section 2.5).
_ALPHA = 1e-4
_DELTA = 1e-14
# Rows that are nearly dependent need this finer delta. It is used only if more than this share of x's size is left.
_FINE_DELTA = 1e-28
_ROUNDING = 1e-14
# The finer system is badly conditioned. It gets so many passes, and counts only if it cuts the miss by this factor.
_FINE_PASSES = 3
_CLEAR_GAIN = 10


class Flat:
    """The points with rows @ x = levels."""

    def __init__(self, rows: Matrix, levels: Array) -> None:
        self.rows = rows
        self.levels = levels
        lengths = matrix_lengths(rows)
        self._scales = 1 / np.where(lengths > TINY, lengths, 1.0)

    @cached_property
    def unit_rows(self) -> Matrix:
        return scale_rows(self.rows, self._scales)

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the unit rows' entries."""
        return nonzero_entries(self.unit_rows)

    def nearest(self, x: Array) -> Array:
        """Project x. The second pass removes the rounding of the first."""
        for _ in range(2 if self.levels.size else 0):
            x = x - self._shortest_move(self.rows @ x - self.levels)
        if type(self.rows) is np.ndarray or not self._miss(x) > _ROUNDING * np.abs(x).max():
            return x
        finer = x
        for _ in range(_FINE_PASSES if self._fine_factor else 0):
            finer = finer - self._solved_by(self._fine_factor, self.rows @ finer - self.levels)
        return finer if self._miss(finer) < self._miss(x) / _CLEAR_GAIN else x

    def _miss(self, x: Array) -> float:
        return float(np.abs(self._scales * (self.rows @ x - self.levels)).max(initial=0.0))

    def along(self, direction: Array) -> Array:
        """Return the part of a direction that stays in the flat."""
        return direction - self._shortest_move(self.rows @ direction) if self.levels.size else direction

    @property
    def normals(self) -> Array:
        """An orthonormal basis of the rows. Like `tangents`, it is dense whatever they are."""
        return self._decomposition[2]

    @cached_property
    def tangents(self) -> Array:
        """An orthonormal basis of the directions in the flat, as rows."""
        return np.linalg.qr(self.normals.T, mode="complete")[0].T[len(self.normals) :].copy()

    def on_rows(self, on_normals: Array) -> Array:
        """Return the multipliers of the rows that add up to the same vector as these of the normals."""
        left, values, _ = self._decomposition
        return self._scales * (left @ (on_normals / values))

    def of_unit_rows(self, on_unit_rows: Array) -> Array:
        """Do the same for multipliers of the unit rows."""
        return self._scales * on_unit_rows

    def _shortest_move(self, change: Array) -> Array:
        """Return the shortest move that changes rows @ x by so much."""
        if type(self.rows) is not np.ndarray:
            return self._solved_by(self._sparse_factor, change)
        left, values, right = self._decomposition
        return (self._scales * change @ left / values) @ right

    def _solved_by(self, factor: Any, change: Array) -> Array:
        dim = self.rows.shape[1]
        return factor.solve(np.concatenate([np.zeros(dim), self._scales * change]))[:dim]

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array]:
        left, values, right = np.linalg.svd(to_dense(self.unit_rows), full_matrices=False)
        is_kept = values > _RANK_TOLERANCE * values.max(initial=0.0)
        return left[:, is_kept], values[is_kept], right[is_kept]

    @cached_property
    def _sparse_factor(self) -> Any:
        return self._factored(_DELTA)

    @cached_property
    def _fine_factor(self) -> Any:
        try:
            return self._factored(_FINE_DELTA)
        except RuntimeError:  # Rows that repeat others can make it singular.
            return None

    def _factored(self, delta: float) -> Any:
        rows = self.unit_rows
        count, dim = rows.shape
        blocks = [[_ALPHA * sp.eye_array(dim), rows.T], [rows, -delta * sp.eye_array(count)]]
        return splu(sp.block_array(blocks, format="csc"))
