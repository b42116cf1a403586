"""Weak duality for a conic program: repair a solver's dual point, check it, and read off the bound.

For z in the dual cones and any feasible v, the objective is at least (cost + A'z)'v + v'Pv/2 - rhs'z + constant.
Where the residual cost + A'z vanishes on the auxiliary variables, that is an affine minorant in x alone.
"""

import logging
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ftdrl.conic.program import Program
from ftdrl.numerics.arrays import EPS, TINY, Array, Matrix, norm, rounding_depth

_log = logging.getLogger(__name__)

_PASSES = 12
_INWARD_DEPTHS = (1e-13, 1e-11, 1e-9, 1e-6)


class DualBound(NamedTuple):
    """The objective is at least intercept + slope'x, up to EPS * depth * (size + slope_size * |x|) of rounding."""

    intercept: float
    slope: Array
    size: float
    slope_size: float
    depth: float
    dual: Array

    @property
    def proven(self) -> float:
        """The bound on the minimum, where x was eliminated too."""
        return self.intercept - EPS * self.depth * self.size


class Duality:
    """Bounds for one program.

    With `eliminate_x`, the residual must vanish on x too, and the slope is zero. `open_ended` says that nothing is
    known to keep the minimiser near: there is neither a bounded set nor a strongly convex term.
    """

    def __init__(self, program: Program, eliminate_x: bool = False, open_ended: bool = False) -> None:
        self.program = program
        self.open_ended = open_ended
        self.eliminated = np.arange(program.cost.size) >= (0 if eliminate_x else program.dim)
        # A variable with curvature is minimised out in closed form, whatever its residual.
        self.vanishing = np.flatnonzero(self.eliminated & (program.curvature == 0))
        self.transposed = program.matrix.T
        self.magnitudes = abs(self.transposed)
        self.tolerance = EPS * (8 + 2 * np.sqrt(np.diff(self.transposed.indptr)[self.vanishing]))
        # Blocks that share no vanishing column are repaired independently.
        owner = np.concatenate([np.zeros(program.dim, int), program.auxiliary_owner])
        self.row_group = program.row_owner * (not eliminate_x)
        self.column_group = owner[self.vanishing] * (not eliminate_x)
        self.groups = len(program.constants)

    def check(self, dual: Array, primal: Array) -> DualBound | None:
        """The bound that `dual` proves, or None if it is infeasible. `primal` only sizes the rounding allowance."""
        program = self.program
        with np.errstate(all="ignore"):
            if not np.isfinite(dual).all() or self._outside(dual).any():
                return None
        residual, size = self._residual(dual)
        leftover = np.abs(residual[self.vanishing])
        scale = size[self.vanishing]
        if not self.open_ended:
            # Multipliers that must be zero only approach it, so measure costless columns against their block. That
            # would not do when open-ended, where a tiny slope can hide a minimum that is far off or missing.
            costs = program.cost_size[self.vanishing]
            largest = np.zeros(self.groups)
            np.maximum.at(largest, self.column_group, scale)
            largest = np.where(
                np.bincount(self.column_group, costs, self.groups) > 0, largest, np.maximum(largest, 1.0)
            )
            scale = np.where(costs > 0, scale, largest[self.column_group])
        if (leftover > self.tolerance * scale).any():
            return None
        curved = self.eliminated & (program.curvature > 0)
        quadratic = float((residual[curved] ** 2 / (2 * program.curvature[curved])).sum())
        reach = np.abs(primal)
        reach[curved] = np.abs(residual[curved]) / program.curvature[curved]
        charge = 2 * float(leftover @ (reach[self.vanishing] + 1))
        products = program.rhs * dual
        kept = ~self.eliminated[: program.dim]
        total = np.abs(products).sum() + np.abs(program.constants).sum() + (size * reach)[self.eliminated].sum()
        return DualBound(
            intercept=float(program.constants.sum() - products.sum() - quadratic - charge),
            slope=residual[: program.dim] * kept,
            size=float(total + quadratic),
            slope_size=norm(size[: program.dim] * kept),
            depth=rounding_depth(dual.size) + rounding_depth(program.dim),
            dual=dual,
        )

    def bound(self, dual: Array, primal: Array) -> DualBound | None:
        """Repair `dual`, then check it."""
        for depth in _INWARD_DEPTHS:
            try:
                with np.errstate(all="ignore"):
                    found = self.check(self._repair(dual, depth), primal)
            except (RuntimeError, np.linalg.LinAlgError) as error:
                _log.info("The repair of a dual point broke down: %r", error)
                continue
            if found is not None:
                return found
        return None

    def _residual(self, dual: Array) -> tuple[Array, Array]:
        program = self.program
        return program.cost + self.transposed @ dual, program.cost_size + self.magnitudes @ np.abs(dual)

    def _outside(self, dual: Array) -> Array:
        """For each group, whether one of its cones is violated."""
        outside = np.zeros(self.groups, dtype=bool)
        for cone, rows in self.program.cone_rows.items():
            outside[self.row_group[rows[~(cone.margin(dual[rows]) >= 0), 0]]] = True
        return outside

    def _repair(self, given: Array, depth: float) -> Array:
        """Least-squares corrections in the cones' barrier metric, each damped to stay inside."""
        dual = given.copy()
        for cone, rows in self.program.cone_rows.items():
            dual[rows] = cone.inward(dual[rows], depth)
        correct = None
        for _ in range(_PASSES):
            residual, size = (part[self.vanishing] for part in self._residual(dual))
            if (np.abs(residual) <= self.tolerance * size).all() or not dual.size:
                break
            correct = correct or _Correction(self.transposed[self.vanishing], self._frame(dual))
            direction = correct(residual)
            lengths = self._step_lengths(dual, direction)
            dual += lengths[self.row_group] * direction
            if lengths.min() == 0:
                break
            if lengths.min() < 1:
                correct = None
            # Entries that must be zero only approach it.
            snapped = dual * (np.abs(dual) > 1e-12 * np.abs(given))
            if (snapped != dual).any() and not self._outside(snapped).any():
                dual = snapped
        return dual

    def _step_lengths(self, dual: Array, direction: Array) -> Array:
        lengths = np.ones(self.groups)
        for _ in range(10):
            outside = self._outside(dual + 1.01 * lengths[self.row_group] * direction)
            if not outside.any():
                return lengths
            lengths[outside] *= np.where(lengths[outside] > 0.5, 0.9, 0.5)
        return np.where(outside, 0.0, lengths)

    def _frame(self, dual: Array) -> Matrix:
        rows = []
        columns = []
        values = []
        width = 0
        for cone, members in self.program.cone_rows.items():
            local_rows, local_columns, entries = cone.frame(dual[members])
            span = local_columns.max() + 1
            rows.append(members[:, local_rows].ravel())
            columns.append(np.add.outer(width + span * np.arange(len(members)), local_columns).ravel())
            values.append(entries.ravel())
            width += span * len(members)
        triplets = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        return sp.csr_array(triplets, shape=(dual.size, width))


class _Correction:
    """The shortest combination of a frame's directions that cancels a residual."""

    def __init__(self, constraints: Matrix, frame: Matrix) -> None:
        system = (constraints @ frame).tocoo()
        height, self.width = system.shape
        largest = np.full(height, TINY)
        np.maximum.at(largest, system.row, np.abs(system.data))
        self.frame = frame
        self.scale = np.where(largest > TINY, 1 / largest, 0.0)
        values = system.data * self.scale[system.row]
        rows = system.row + self.width
        # The augmented form has the square root of the normal equations' condition number, and stays sparse.
        diagonal = np.arange(self.width + height)
        shifts = np.where(diagonal < self.width, 1e-9, -1e-15)
        positions = (np.concatenate([rows, system.col, diagonal]), np.concatenate([system.col, rows, diagonal]))
        self.factor = splu(sp.csc_array((np.concatenate([values, values, shifts]), positions)))

    def __call__(self, residual: Array) -> Array:
        solution = self.factor.solve(np.concatenate([np.zeros(self.width), -residual * self.scale]))
        return self.frame @ solution[: self.width]
