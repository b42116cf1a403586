"""The history near one point, with its kinks smoothed, as both Newton methods see it.

Smoothing replaces w |r| by sqrt((w r)^2 + tau^2), and other kinks likewise. It steers the search only: certificates
use the exact value, and multipliers that are feasible for the exact function.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.smoothing import Curvatures, Guesses, SmoothSweep, smoothing_widths
from ftdrl.expressions.sweep import Sweep
from ftdrl.history.history import History
from ftdrl.numerics.arrays import Array, add_gram
from ftdrl.numerics.minorant import Minorant

# One multiplier a kinked row, by block; None for smooth blocks.
Signs = list[Array | None]


class Multipliers(NamedTuple):
    """Those of the kinks, in the blocks of rows and in the groups."""

    signs: Signs
    guesses: list[Guesses]


class Curvature(NamedTuple):
    """Each row's weight in the Hessian, by block; and each call's Hessian, by group."""

    rows: list[Array]
    groups: list[Curvatures]


def count_kinks(history: History) -> int:
    kinks = sum(rows.offset.size for rows in history.blocks if rows.kind is ABSOLUTE)
    return kinks + sum(group.formula.kinks * len(group) for group in history.groups.values())


class Smoothed:
    """weights @ formula at one point: its exact value with a plane from its smoothed copy, and that copy's value."""

    def __init__(self, formula: Formula, weights: Array, x: Array, tau: float) -> None:
        self.sweep = SmoothSweep(formula, smoothing_widths(formula, weights, tau) if formula.kinks else {}, x)
        exact = Sweep(formula.root, formula.calls, self.sweep.points, self.sweep) if formula.kinks else self.sweep
        self.value = float((weights * self.sweep.values).sum())
        self.minorant = formula.measured(self.sweep.minorants(weights), exact, weights)


class Local:
    __slots__ = (
        "_hypots",
        "_modelled",
        "blocks",
        "groups",
        "history",
        "minorant",
        "residuals",
        "signs",
        "smoothed",
        "x",
    )

    def __init__(self, history: History, x: Array, tau: float, residuals: list[Array] | None = None) -> None:
        self.history, self.blocks, self.x = history, history.blocks, x
        self.residuals = residuals or [rows.residual(x) for rows in self.blocks]
        self.signs: Signs = []
        self._hypots: list[Any] = []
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
        self.groups = [
            Smoothed(group.formula, group.multiples.total[:, None], x, tau) for group in history.groups.values()
        ]
        for group in self.groups:
            excess += group.value - group.minorant.value
        self._modelled: list[Minorant] = []
        if history.model is not None:
            estimate = history.model.at(x)
            self._modelled, excess = [estimate.minorant], excess - estimate.excess
        self.minorant = self.with_signs(self.signs)
        self.smoothed = self.minorant.value + excess

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.signs, [{}] * len(self.groups))

    def with_signs(self, signs: Signs) -> Minorant:
        parts = [rows.tangent(r, own) for rows, r, own in zip(self.blocks, self.residuals, signs)] + self._modelled
        if self.groups:
            parts += [group.minorant for group in self.groups]
        if self.history.linear_size or self.history.constant_size or self.history.dormant or not parts:
            parts.append(self.history.affine_part(self.x))
        return reduce(Minorant.plus, parts)

    def curvature(self, multipliers: Multipliers) -> Curvature:
        """Kinks use the primal-dual form, which does not overshoot."""
        rows = [
            rows.weights * (rows.kind.curvature(r) if hypot is None else np.maximum(1 - dual * own, 0.0) / hypot)  # type: ignore[operator]
            for rows, r, own, dual, hypot in zip(
                self.blocks, self.residuals, self.signs, multipliers.signs, self._hypots
            )
        ]
        return Curvature(rows, [group.sweep.curvatures(own) for group, own in zip(self.groups, multipliers.guesses)])

    def hessian(self, curvature: Curvature, negligible: float = 0.0) -> Array:
        """Most kinks are far from their corner and add next to nothing; `negligible` is how much may be left out."""
        model = self.history.model
        total = np.zeros((self.x.size, self.x.size)) if model is None else model.expansion.hessian.copy()
        for rows, weights in zip(self.blocks, curvature.rows):
            matrix = rows.matrix
            if negligible and rows.kind is ABSOLUTE and type(matrix) is np.ndarray and rows.matrix_mass:
                order = np.argsort(weights)
                budget = negligible * float(rows.weights.sum()) / rows.matrix_mass
                kept = order[np.searchsorted(np.cumsum(weights[order]), budget) :]
                matrix, weights = matrix[kept], weights[kept]
            add_gram(total, matrix, weights)
        for group, own in zip(self.groups, curvature.groups):
            group.sweep.add_hessian(total, own, negligible)
        return total

    def hessian_times(self, curvature: Curvature, vector: Array) -> Array:
        model = self.history.model
        total = np.zeros(vector.size) if model is None else model.expansion.hessian @ vector
        for rows, weights in zip(self.blocks, curvature.rows):
            total += rows.matrix.T @ (weights * (rows.matrix @ vector))
        for group, own in zip(self.groups, curvature.groups):
            total += group.sweep.hessian_times(own, vector)
        return total

    def predicted(self, curvature: Curvature, move: Array) -> Multipliers:
        """Those that Newton's method expects after the move. The signs are kept in [-1, 1]."""
        signs = [
            None if own is None else np.clip(own + weights / rows.weights * (rows.matrix @ move), -1.0, 1.0)
            for rows, own, weights in zip(self.blocks, self.signs, curvature.rows)
        ]
        return Multipliers(
            signs, [group.sweep.predicted(own, move) for group, own in zip(self.groups, curvature.groups)]
        )
