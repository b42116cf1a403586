"""One loss, once it has been read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ftdrl.atoms.quadratics import SQUARE
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.formula import Formula
from ftdrl.geometry.potentials import Potential
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import LINEAR
from ftdrl.numerics.arrays import EPS, Array, Diagonal, Matrix, norm, rounding_depth, take_columns
from ftdrl.numerics.minorant import Minorant
from ftdrl.numerics.wide import Point, SparseRow
from ftdrl.support.limits import LEAST_WEIGHT

# A loss is sparse if it uses less than this share of the columns.
_FEW_COLUMNS = 1 / 4


class Distortion(NamedTuple):
    """Factoring quad_forms, or dropping faded losses, has moved a function by at most quadratic |x|^2 + constant."""

    quadratic: float
    constant: float

    def plus(self, quadratic: float, constant: float) -> "Distortion":
        return Distortion(self.quadratic + quadratic, self.constant + constant)

    def scaled(self, factor: float) -> "Distortion":
        return Distortion(self.quadratic * factor, self.constant * factor)


UNDISTORTED = Distortion(0.0, 0.0)


class Valuation(NamedTuple):
    """A loss at a point: the value that was computed, and proven bounds on the true one.

    An infinite `value` is a fact only if `low` is infinite too. Otherwise a solve found no finite one.
    """

    value: float
    low: float
    high: float


@dataclass(slots=True)
class Loss:
    """constant + terms + psi_weight * psi + formula, with constants proven on X.

    `formula` is what is not rows, and `newton_obstacle` any part of it that Newton's method cannot take. `curvature`
    is a modulus of strong convexity in the 2-norm, and `least` a lower bound on X, both with psi aside. `dormant`
    holds the terms of a loss that has been scaled to all but nothing, at a weight above their true one.
    Where it is the sum of many rounds' losses, `coefficients` has a row for each, with the sizes of its coefficients.
    """

    terms: list[Rows]
    constant: float = 0.0
    psi_weight: float = 0.0
    formula: Formula | None = None
    newton_obstacle: str | None = None
    distortion: Distortion = UNDISTORTED
    lipschitz: float = math.inf
    curvature: float = 0.0
    least: float = -math.inf
    dormant: "Loss | None" = None
    coefficients: Matrix = None
    _local: "tuple[Array | None, Loss | None] | None" = field(default=None, init=False, repr=False, compare=False)

    @classmethod
    def linear(cls, slope: Array, constant: float = 0.0) -> "Loss":
        return cls([Rows.of(LINEAR, slope[None, :], np.zeros(1), np.ones(1))], constant)

    def scaled(self, factor: float) -> "Loss":
        """For adding to a history. The constants that only bounds use are left out."""
        scaled = Loss(
            [rows.scaled(factor) for rows in self.terms],
            self.constant * factor,
            self.psi_weight * factor,
            self.formula and self.formula.scaled(factor),
            self.newton_obstacle,
            self.distortion.scaled(factor),
            least=self.least * factor if self.least > -math.inf else -math.inf,
        )
        if factor >= LEAST_WEIGHT:
            return scaled
        curved = [rows for rows in self.terms if rows.kind is not LINEAR]
        dormant = Loss(curved, formula=self.formula).scaled(LEAST_WEIGHT)
        linear = [rows for rows in scaled.terms if rows.kind is LINEAR]
        return replace(scaled, terms=linear, formula=None, newton_obstacle=None, dormant=dormant)

    def plus(self, other: "Loss", weight: float) -> "Loss":
        """Add a positive multiple of another loss. Neither may have dormant terms."""
        added = other if weight == 1 else other.scaled(weight)
        formula = self.formula or added.formula
        if self.formula is not None and added.formula is not None:
            formula = Formula(self.formula.root.plus(added.formula.root), self.formula.dim)
        return Loss(
            [*self.terms, *added.terms],
            self.constant + added.constant,
            self.psi_weight + added.psi_weight,
            formula,
            self.newton_obstacle or added.newton_obstacle,
            # The two constants may cancel.
            self.distortion.plus(*added.distortion).plus(0.0, EPS * min(abs(self.constant), abs(added.constant))),
            self.lipschitz + weight * other.lipschitz,
            self.curvature + weight * other.curvature,
            self.least + added.least,
        )

    def with_psi_as_rows(self, dim: int) -> "Loss":
        """Write out any multiple of the Euclidean psi as squares, so that it stays the same under a rescaled psi."""
        if not self.psi_weight:
            return self
        ridge = Rows.of(SQUARE, Diagonal(np.ones(dim)), np.zeros(dim), np.full(dim, self.psi_weight / 2))
        return replace(self, terms=[*self.terms, ridge], psi_weight=0.0)

    def columns_used(self) -> Array | None:
        """Return the columns of x that it uses, psi aside. That is None if they are not few."""
        if self._local is None:
            self._local = (self._few_columns(), None)
        return self._local[0]

    def _few_columns(self) -> Array | None:
        if self.dormant is not None or (self.formula is not None and self.formula.needs_solve):
            return None
        matrices = [rows.matrix for rows in self.terms]
        if self.formula is not None:
            matrices += [tree.matrix for tree in self.formula.trees if tree.matrix is not None]
        if not matrices:
            return np.zeros(0, dtype=int)
        if any(type(matrix) is Diagonal for matrix in matrices):
            return None
        used = [np.flatnonzero(each.any(axis=0)) if type(each) is np.ndarray else each.indices for each in matrices]
        columns = np.unique(np.concatenate(used))
        is_sum_of_rows = self.coefficients is not None and type(self.coefficients) is not np.ndarray
        return columns if is_sum_of_rows or columns.size < _FEW_COLUMNS * matrices[0].shape[1] else None

    def with_matrices(self, changed: Callable[[Matrix], Matrix], dim: int) -> "Loss":
        """Return it in other coordinates, of which there are `dim`. Only the columns of its matrices may move."""
        return replace(
            self,
            terms=[rows._replace(matrix=changed(rows.matrix)) for rows in self.terms],
            formula=self.formula and self.formula.with_matrices(changed, dim),
            coefficients=None if self.coefficients is None else changed(self.coefficients),
        )

    def _near(self, x: Point) -> tuple["Loss", Array]:
        """Return a loss and an array that have the same value, psi aside. At a wide point, both are small."""
        if type(x) is np.ndarray:
            return self, x
        columns = self.columns_used()
        if columns is None:
            return self, x.copy()
        local = self._local[1]  # type: ignore[index]
        if local is None:
            local = self.with_matrices(lambda matrix: take_columns(matrix, columns), columns.size)
            self._local = (columns, local)
        return local, x.take(columns)

    def _psi_term(self, x: Point, psi: Potential) -> tuple[float, float]:
        """Return its multiple of psi, and how far rounding may have moved that."""
        of_psi = psi.value(x)
        error = EPS * rounding_depth(x.size) * self.psi_weight * (psi.size(x, of_psi) + psi.hidden_size)
        return self.psi_weight * of_psi, error

    def value(self, x: Point, psi: Potential) -> float:
        local, near = self._near(x)
        total = self.constant
        for rows in local.terms:
            total += rows.value(near)
        if self.psi_weight:
            total += self.psi_weight * psi.value(x)
        if local.formula is not None:
            total += local.formula.value(near)
        return math.inf if math.isnan(total) else total

    def valuation(self, point: Point, psi: Potential) -> Valuation:
        local, x = self._near(point)
        formula = local.formula
        length = norm(x)
        value = self.constant
        error = EPS * abs(value) + self.distortion.quadratic * length * length + self.distortion.constant
        if self.psi_weight:
            of_psi, its_error = self._psi_term(point, psi)
            value += of_psi
            error += its_error
        needs_solve = formula is not None and formula.needs_solve
        parts = [rows.tangent_at(x) for rows in local.terms]
        if formula is not None and not needs_solve:
            parts.append(formula.measure(x))
        for part in parts:
            value += part.value
            error += part.rounding(length)
        if not value < math.inf:
            return Valuation(math.inf, math.inf, math.inf)
        if math.isnan(error):
            error = math.inf
        if formula is None or not needs_solve:
            return Valuation(value, value - error, value + error)
        # A solve gives the cost of a feasible point, and only its dual shows how far that is from the least.
        solved = formula.measure(x, tangent=True)
        if solved.value == math.inf:
            return Valuation(math.inf, -math.inf, math.inf)
        error += solved.rounding(length)
        below = solved.intercept + float(solved.slope.dot(x))
        return Valuation(value + solved.value, value + below - error, value + solved.value + error)

    def tangent(self, x: Point) -> Minorant | None:
        """Leave out psi. Return None if x is outside its domain. At a wide point, the slope is a `SparseRow`."""
        if type(x) is not np.ndarray:
            local, near = self._near(x)
            found = local.tangent(near)
            columns = np.arange(x.size) if local is self else self.columns_used()
            return found and found._replace(slope=SparseRow(columns, found.slope))  # type: ignore[arg-type]
        parts = [rows.tangent_at(x) for rows in self.terms]
        if self.constant or not parts:
            constant = self.constant
            parts.append(Minorant(constant, constant, np.zeros(x.size), abs(constant), 0.0, rounding_depth(1)))
        if self.formula is not None:
            parts.append(self.formula.measure(x, tangent=True))
        tangent = reduce(Minorant.plus, parts)
        return tangent if math.isfinite(tangent.size + tangent.slope_size) else None

    def subgradient(self, x: Point, psi: Potential) -> Array:
        x = np.asarray(x)
        total = self.psi_weight * psi.gradient(x) if self.psi_weight else np.zeros(x.size)
        for rows in self.terms:
            total += rows.matrix.T @ (rows.weights * rows.kind.slope(rows.residual(x)))
        if self.formula is not None:
            total += self.formula.subgradient(x)
        if not np.isfinite(total).all():
            raise InvalidLoss(
                "it is infinite or infinitely steep at the decision, so it has no gradient there; "
                "keep X inside its domain "
                "with a floor or constraints, or use FTDRL"
            )
        return total
