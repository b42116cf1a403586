"""The history near one point, with its kinks smoothed, as both Newton methods see it.

Smoothing replaces w |r| by sqrt((w r)^2 + tau^2). It steers the search only: certificates use the exact value,
and multipliers in [-1, 1].
"""

from functools import reduce

import numpy as np

from ftdrl.arrays import Array, add_gram
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.losses.history import History
from ftdrl.minorant import Minorant

# One multiplier a kinked row, by block; None for smooth blocks.
Signs = list[Array | None]


def has_kinks(history: History) -> bool:
    return any(rows.kind is ABSOLUTE for rows in history.blocks)


class Local:
    __slots__ = ("_hypots", "blocks", "history", "minorant", "residuals", "signs", "smoothed", "x")

    def __init__(self, history: History, x: Array, tau: float, residuals: list[Array] | None = None) -> None:
        self.history, self.blocks, self.x = history, history.blocks, x
        self.residuals = residuals or [rows.residual(x) for rows in self.blocks]
        self.signs: Signs = []
        self._hypots: list[Array | None] = []
        excess = 0.0
        for rows, r in zip(self.blocks, self.residuals):
            hypot = signs = None
            if rows.kind is ABSOLUTE:
                width = tau / rows.weights
                hypot = np.sqrt(r * r + width * width)
                signs = r / hypot
                excess += tau * float((width / (hypot + np.abs(r))).sum())
            self.signs.append(signs)
            self._hypots.append(hypot)
        self.minorant = self.with_signs(self.signs)
        self.smoothed = self.minorant.value + excess

    def with_signs(self, signs: Signs) -> Minorant:
        parts = [rows.tangent(r, own) for rows, r, own in zip(self.blocks, self.residuals, signs)]
        if self.history.linear_size or self.history.constant_size or not parts:
            parts.append(self.history.affine_part(self.x))
        return reduce(Minorant.plus, parts)

    def curvatures(self, duals: Signs) -> list[Array]:
        """Each row's weight in the Hessian. Kinks use the primal-dual form, which does not overshoot."""
        return [
            rows.weights * (rows.kind.curvature(r) if hypot is None else np.maximum(1 - dual * own, 0.0) / hypot)  # type: ignore[operator]
            for rows, r, own, dual, hypot in zip(self.blocks, self.residuals, self.signs, duals, self._hypots)
        ]

    def hessian(self, curvatures: list[Array], negligible: float = 0.0) -> Array:
        """Most kinks are far from their corner and add next to nothing; `negligible` is how much may be left out."""
        total = np.zeros((self.x.size, self.x.size))
        for rows, weights in zip(self.blocks, curvatures):
            matrix = rows.matrix
            if negligible and rows.kind is ABSOLUTE and type(matrix) is np.ndarray and rows.matrix_mass:
                order = np.argsort(weights)
                budget = negligible * float(rows.weights.sum()) / rows.matrix_mass
                kept = order[np.searchsorted(np.cumsum(weights[order]), budget) :]
                matrix, weights = matrix[kept], weights[kept]
            add_gram(total, matrix, weights)
        return total

    def hessian_times(self, curvatures: list[Array], vector: Array) -> Array:
        total = np.zeros(vector.size)
        for rows, weights in zip(self.blocks, curvatures):
            total += rows.matrix.T @ (weights * (rows.matrix @ vector))
        return total

    def predicted_signs(self, curvatures: list[Array], move: Array) -> Signs:
        """The multipliers that Newton's method expects after the move, kept in [-1, 1]."""
        return [
            None if own is None else np.clip(own + weights / rows.weights * (rows.matrix @ move), -1.0, 1.0)
            for rows, own, weights in zip(self.blocks, self.signs, curvatures)
        ]
