"""The history near one point, with its kinks smoothed, as both Newton methods see it.

For a row with the weight c and the residual r, smoothing replaces c |r| by sqrt((c r)^2 + tau^2), and other kinks
likewise. It steers the search only: certificates use the exact value, and multipliers that are feasible for it.

A kinked row has a multiplier u in [-1, 1], which Newton's method solves for too. With h = sqrt(r^2 + (tau / c)^2), the
row's weight in the Hessian is c (1 - u r / h) / h. Unlike the plain second derivative, that does not overshoot (Chan,
Golub and Mulet, 1999).
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.smoothing import Curvatures, Guesses, SmoothSweep, smoothing_widths
from ftdrl.expressions.sweep import Sweep
from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.history import History
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import Array, Diagonal, Matrix, add_gram
from ftdrl.numerics.batches import entrywise
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.objective import Objective
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

# The errors with which a Newton method breaks down. LinAlgError is a ValueError.
BREAKDOWNS = (ValueError, ArithmeticError)
# No gap below this is aimed at, so that tau^2 cannot underflow.
LEAST_GAP = 1e-100

# For each set of rows, the multiplier u of each row. A smooth set has None.
Signs: TypeAlias = list[Array | None]


def geometry_obstacle(geometry: Geometry) -> str | None:
    """Name what keeps the Newton methods from this geometry, if anything does."""
    region = geometry.region
    if not isinstance(geometry.potential, ClosedForm):
        return "a user-made psi"
    if not region.is_simple and region.obstacle is not None:
        return region.obstacle
    return None


def suits_newton(objective: Objective) -> bool:
    if geometry_obstacle(objective.geometry) is not None or not objective.history.is_smoothable:
        return False
    # Where the objective is open-ended, only a conic dual can show that a formula's slope vanishes.
    return not (objective.is_open_ended and objective.has_formulas)


def count_kinks(history: History) -> int:
    in_rows = sum(rows.offset.size for rows in history.row_sets if rows.kind is ABSOLUTE)
    return in_rows + sum(group.formula.kinks * len(group) for group in history.groups)


class Multipliers(NamedTuple):
    """The multipliers of the kinks, in the sets of rows and in the groups."""

    signs: Signs
    guesses: list[Guesses]


class HessianWeights(NamedTuple):
    """Each row's weight in the Hessian, by set, and each call's Hessian, by group."""

    rows: list[Array]
    groups: list[Curvatures]


class SmoothedGroup:
    """weights @ formula at one point. The minorant has the exact value, and a plane from the smoothed copy."""

    def __init__(self, formula: Formula, weights: Array, x: Array, tau: float) -> None:
        self.sweep = SmoothSweep(formula, smoothing_widths(formula, weights, tau) if formula.kinks else {}, x)
        exact = Sweep(formula.root, formula.calls, self.sweep.points, self.sweep) if formula.kinks else self.sweep
        self.smoothed_value = float((weights * self.sweep.values).sum())
        self.minorant = formula.measured(self.sweep.minorants(weights), exact, weights)


class SmoothedHistory:
    """A history at x. Its `minorant` has the exact value, and the smoothed gradient as its slope."""

    __slots__ = (
        "_hypots",
        "_modelled",
        "groups",
        "history",
        "minorant",
        "residuals",
        "row_sets",
        "signs",
        "smoothed_value",
        "x",
    )

    def __init__(self, history: History, x: Array, tau: float, residuals: list[Array] | None = None) -> None:
        self.history = history
        self.row_sets = history.row_sets
        self.x = x
        self.residuals = residuals or [rows.residual(x) for rows in self.row_sets]
        # This is how far the smoothed value is above the minorant's.
        excess = 0.0

        self.signs: Signs = [None] * len(self.row_sets)
        self._hypots: Signs = [None] * len(self.row_sets)
        for number, (rows, r) in enumerate(zip(self.row_sets, self.residuals)):
            if rows.kind is ABSOLUTE:
                width = tau / rows.weights
                hypot = np.sqrt(r * r + width * width)
                self._hypots[number] = hypot
                self.signs[number] = r / hypot
                excess += tau * float((width / (hypot + np.abs(r))).sum())

        self.groups = [SmoothedGroup(group.formula, group.weights[:, None], x, tau) for group in history.groups]
        for group in self.groups:
            excess += group.smoothed_value - group.minorant.value

        self._modelled: list[Minorant] = []
        if history.model is not None:
            estimate = history.model.at(x)
            self._modelled = [estimate.minorant]
            excess -= estimate.excess

        self.minorant = self.with_signs(self.signs)
        self.smoothed_value = self.minorant.value + excess

    @property
    def multipliers(self) -> Multipliers:
        """Those that the smoothed gradient uses."""
        return Multipliers(self.signs, [{}] * len(self.groups))

    def with_signs(self, signs: Signs) -> Minorant:
        """Return the minorant in which the kinked rows have these multipliers."""
        minorants = [rows.tangent(r, own) for rows, r, own in zip(self.row_sets, self.residuals, signs)]
        minorants += self._modelled
        minorants += [group.minorant for group in self.groups]
        sums = self.history.sums
        if sums.linear_size or sums.constant_size or self.history.dormant or not minorants:
            minorants.append(self.history.affine_part(self.x))
        return reduce(Minorant.plus, minorants)

    def hessian_weights(self, multipliers: Multipliers) -> HessianWeights:
        of_rows = []
        for rows, r, hypot, sign, multiplier in zip(
            self.row_sets, self.residuals, self._hypots, self.signs, multipliers.signs
        ):
            if sign is None or multiplier is None:
                of_rows.append(rows.weights * rows.kind.curvature(r))
            else:
                of_rows.append(rows.weights * (np.maximum(1 - multiplier * sign, 0.0) / hypot))
        of_groups = [group.sweep.curvatures(own) for group, own in zip(self.groups, multipliers.guesses)]
        return HessianWeights(of_rows, of_groups)

    def hessian(self, weights: HessianWeights, negligible: float = 0.0) -> Array:
        """Most kinks are far from their corner and add next to nothing. `negligible` is how much may be left out."""
        model = self.history.model
        total = np.zeros((self.x.size, self.x.size)) if model is None else model.expansion.hessian.copy()
        for rows, own in zip(self.row_sets, weights.rows):
            add_gram(total, *_heavy_rows(rows, own, negligible))
        for group, curvatures in zip(self.groups, weights.groups):
            group.sweep.add_hessian(total, curvatures, negligible)
        return total

    def hessian_among(self, weights: HessianWeights, columns: Array) -> Array | None:
        """Return the Hessian's rows and columns for some coordinates, or None if that needs a whole one too large."""
        if self.groups or self.history.model is not None:
            return self.hessian(weights)[columns][:, columns] if self.x.size <= MAX_HESSIAN_DIMENSION else None
        total = np.zeros((columns.size, columns.size))
        for rows, own in zip(self.row_sets, weights.rows):
            if type(rows.matrix) is Diagonal:
                add_gram(total, Diagonal(rows.matrix.entries[columns]), own[columns])
            else:
                add_gram(total, rows.matrix[:, columns], own)
        return total

    def hessian_times(self, weights: HessianWeights, vector: Array) -> Array:
        model = self.history.model
        total = np.zeros(vector.size) if model is None else model.expansion.hessian @ vector
        for rows, own in zip(self.row_sets, weights.rows):
            total += rows.matrix.T @ (own * (rows.matrix @ vector))
        for group, curvatures in zip(self.groups, weights.groups):
            total += group.sweep.hessian_times(curvatures, vector)
        return total

    def hessian_operator(self, weights: HessianWeights) -> tuple[Callable[[Array], Array], Array]:
        """Return a function that multiplies by the Hessian, and the diagonal of the rows' part in that."""
        # SciPy takes longer to transpose a small matrix than to multiply by it.
        factors = [(rows.matrix.T, own, rows.matrix) for rows, own in zip(self.row_sets, weights.rows)]

        def times(vector: Array) -> Any:
            return sum(transposed @ (own * (matrix @ vector)) for transposed, own, matrix in factors)

        diagonal = np.zeros(self.x.size)
        for _, own, matrix in factors:
            diagonal += entrywise(np.square, matrix).T @ own
        has_rows_alone = factors and not self.groups and self.history.model is None
        return times if has_rows_alone else partial(self.hessian_times, weights), diagonal

    def predicted(self, weights: HessianWeights, move: Array) -> Multipliers:
        """Return the multipliers that Newton's method expects after the move, with the signs kept in [-1, 1]."""
        signs = [
            None if sign is None else np.clip(sign + own / rows.weights * (rows.matrix @ move), -1.0, 1.0)
            for rows, sign, own in zip(self.row_sets, self.signs, weights.rows)
        ]
        guesses = [group.sweep.predicted(curvatures, move) for group, curvatures in zip(self.groups, weights.groups)]
        return Multipliers(signs, guesses)


def _heavy_rows(rows: Rows, weights: Array, negligible: float) -> tuple[Matrix, Array]:
    """Leave out the lightest of dense, kinked rows."""
    if not (negligible and rows.kind is ABSOLUTE and type(rows.matrix) is np.ndarray and rows.matrix_mass):
        return rows.matrix, weights
    order = np.argsort(weights)
    budget = negligible * float(rows.weights.sum()) / rows.matrix_mass
    kept = order[np.searchsorted(np.cumsum(weights[order]), budget) :]
    return rows.matrix[kept], weights[kept]
