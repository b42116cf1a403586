"""Newton's linear system in sparse form, and the choice between that and the dense one.

A short row a with the weight c adds c a a' to H. A long one would fill H in, so it gets its own unknown y = c a'd:

    [ H   A'        E' ] [ d  ]   [ r ]
    [ A   -1 / c    0  ] [ y  ] = [ 0 ]
    [ E   0         0  ] [ nu ]   [ 0 ]

With a small negative number in place of the last zero, this has an LDL' factorisation in any order (Vanderbei, 1995).
Iterative refinement then removes what that number changed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ftdrl.atoms.tree import Tree
from ftdrl.expressions.smoothing import Curvatures, SmoothSweep
from ftdrl.expressions.sparse_jacobians import SparseJacobians
from ftdrl.geometry.flats import Flat
from ftdrl.numerics.arrays import DENSE_WIDTH, TINY, Array, Diagonal, Matrix, nonzero_entries, norm, stored_entries
from ftdrl.solvers.newton.smoothed import HessianWeights, SmoothedHistory
from ftdrl.solvers.newton.systems import DenseSystem, NewtonSystem, equilibration
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

# A row with more entries than this is long.
_SHORT = 20
# A system is too dense if its terms have more entries than this share of a full matrix, or than the most.
_SPARSE_SHARE = 0.25
_MOST_ENTRIES = 20_000_000
# A dense factorisation does so many operations in the time that a sparse one takes for one.
_DENSE_SPEED = 15
# Where there is no dense form to fall back on, the factors may take as much work as those of a band this wide.
_WIDEST_BAND = 400
_REGULARISATION = 1e-10
# Refinement ends when the residual is this share of the right side, or has stopped falling, or after so many passes.
_ACCURACY = 1e-13
_MAX_PASSES = 10
# If more than this share is left, the regularisation has swamped equalities that are nearly dependent.
_STALLED = 1e-9


class TooDense(ArithmeticError):
    """The sparse form would be the slower."""


class Density(NamedTuple):
    """Whether a solve has found the system too dense. A history only fills in, so that is not tested again."""

    is_dense: bool = False


class Systems:
    """Makes the systems of one solve. Sparse ones with the same pattern share the order of elimination."""

    def __init__(self, flat: Flat, density: Density) -> None:
        self._flat = flat
        self._dim = flat.rows.shape[1]
        self._last: _Factors | None = None
        self.density = density

    def sparse(self, fill: Callable[[NewtonSystem], None], shift: float) -> NewtonSystem | None:
        """Fill a sparse system and factor it. Return None if a dense one would be quicker."""
        if self.density.is_dense or self._dim <= DENSE_WIDTH:
            return None
        system = SparseSystem(self._flat, self._last)
        try:
            fill(system)
            if self._last is None and self._dim > MAX_HESSIAN_DIMENSION and system.would_fill_in():
                raise TooDense
        except TooDense:
            self.density = Density(True)
            return None
        system.factor(shift)
        if self._last is None and self._dim <= MAX_HESSIAN_DIMENSION:
            self.density = Density(_DENSE_SPEED * system.factors.operations() > self._dim**3)
        self._last = system.factors
        return system

    def quickest(self, fill: Callable[[NewtonSystem], None], shift: float) -> NewtonSystem:
        """Fill a system of either form, and factor it."""
        system = self.sparse(fill, shift)
        if system is not None:
            return system
        if self._dim > MAX_HESSIAN_DIMENSION:
            raise TooDense("the Newton system is too large to hold in full")
        system = DenseSystem(self._flat)
        fill(system)
        system.factor(shift)
        return system

    def turn_dense_if_stalled(self) -> bool:
        """Say whether the last solve was too inexact, so that it should be made again in dense form."""
        has_equalities = self._flat.levels.size > 0
        if self.density.is_dense or self._dim > MAX_HESSIAN_DIMENSION or self._last is None or not has_equalities:
            return False
        self.density = Density(self._last.has_stalled)
        return self.density.is_dense


class _Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def joined(cls, parts: list["_Entries"]) -> "_Entries":
        nothing = cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
        return cls(*map(np.concatenate, zip(nothing, *parts)))


class SparseSystem(NewtonSystem):
    def __init__(self, flat: Flat, last: "_Factors | None") -> None:
        super().__init__(flat)
        self._last = last
        self._room = min(_SPARSE_SHARE * self._dim**2, _MOST_ENTRIES)
        self._diagonal = np.zeros(self._dim)
        # H's entries above its diagonal, the long rows each times the root of its weight, and those weights' signs.
        self._above: list[_Entries] = []
        self._long: list[_Entries] = []
        self._signs = np.zeros(0)

    def add_history(self, local: SmoothedHistory, weights: HessianWeights, negligible: float) -> None:
        if local.history.model is not None:
            raise TooDense
        for rows, own in zip(local.row_sets, weights.rows):
            self.add_rows(rows.matrix, own)
        for group, curvatures in zip(local.groups, weights.groups):
            self.add_formula(group.sweep, curvatures)

    def add_formula(self, sweep: SmoothSweep, curvatures: Curvatures) -> None:
        self._spend(sum(direction.size for curvature in curvatures.values() for direction in curvature.directions))
        for rows, weights in SparseJacobians(sweep).hessian_terms(curvatures):
            self.add_rows(rows, weights)

    def add_diagonal(self, entries: Array | float) -> None:
        self._diagonal += entries

    def add_rows(self, rows: Matrix, weights: Array) -> None:
        """Here a weight may be negative."""
        if type(rows) is Diagonal:
            self._diagonal += weights * rows.entries**2
            return
        self._spend(stored_entries(rows).size)
        entries = _Entries(*nonzero_entries(rows))
        counts = np.bincount(entries.rows, minlength=weights.size)
        is_long = counts > _SHORT
        if is_long.any():
            in_long = is_long[entries.rows]
            self._add_long(_Entries(*(part[in_long] for part in entries)), weights, is_long)
            entries = _Entries(*(part[~in_long] for part in entries))
        self._add_short(entries, weights, int(counts[~is_long].max(initial=0)))

    def gradients(self, sweep: SmoothSweep, root: Tree) -> Matrix:
        return SparseJacobians(sweep).of(root)

    def would_fill_in(self) -> bool:
        """Say whether the factors may take too long, as they do for a pattern with no order in it.

        This counts the work within the narrowest band that is easily found. The few unknowns that meet very many others
        would come last, and are left out.
        """
        rows, columns, _ = self._flat.entries
        rows, columns, _ = _Entries.joined([*self._above, _Entries(columns, rows + self._dim, np.zeros(rows.size))])
        size = self._dim + self._flat.levels.size
        is_busy = np.bincount(np.concatenate([rows, columns]), minlength=size) > np.sqrt(size)
        is_kept = ~(is_busy[rows] | is_busy[columns])
        pattern = sp.csr_array((np.ones(is_kept.sum()), (rows[is_kept], columns[is_kept])), shape=(size, size))
        places = np.argsort(reverse_cuthill_mckee(pattern))
        ends = np.sort([places[rows[is_kept]], places[columns[is_kept]]], axis=0)
        widths = np.zeros(size)
        np.maximum.at(widths, ends[1], ends[1] - ends[0])
        widths += is_busy.sum() + self._signs.size
        return bool(widths @ widths > _WIDEST_BAND**2 * size)

    def factor(self, shift: float) -> None:
        dim = self._dim
        count = self._signs.size
        scale = equilibration(self._diagonal)
        equalities = _Entries(*self._flat.entries)
        below = _Entries.joined([*self._long, equalities._replace(rows=equalities.rows + count)])
        corner = np.concatenate([-self._signs, np.zeros(self._flat.levels.size)])
        squares = np.bincount(below.rows, (below.values * scale[below.columns]) ** 2, corner.size) + np.abs(corner)
        self._scale = scale = np.concatenate([scale, 1 / np.sqrt(np.where(squares > TINY, squares, 1.0))])

        above = _Entries.joined([*self._above, _Entries(below.columns, below.rows + dim, below.values)])
        above = above._replace(values=above.values * scale[above.rows] * scale[above.columns])
        diagonal = np.concatenate([self._diagonal, corner]) * scale * scale
        diagonal[:dim] += shift
        signs = np.concatenate([np.ones(dim), -self._signs, -np.ones(self._flat.levels.size)])
        self.factors = _Factors(above, diagonal, _REGULARISATION * signs, self._last)

    def solve(self, right_side: Array) -> tuple[Array, Array]:
        target = np.concatenate([right_side, np.zeros(self._scale.size - self._dim)])
        answer = self._scale * self.factors.solve(self._scale * target)
        return answer[: self._dim], self._flat.of_unit_rows(answer[self._dim + self._signs.size :])

    def _spend(self, entries: int) -> None:
        self._room -= entries
        if self._room < 0:
            raise TooDense

    def _add_long(self, entries: _Entries, weights: Array, is_long: Array) -> None:
        numbers = self._signs.size + np.cumsum(is_long) - 1
        values = np.sqrt(np.abs(weights))[entries.rows] * entries.values
        self._long.append(_Entries(numbers[entries.rows], entries.columns, values))
        self._signs = np.concatenate([self._signs, np.where(weights[is_long] < 0, -1.0, 1.0)])

    def _add_short(self, entries: _Entries, weights: Array, longest: int) -> None:
        rows, columns, values = entries
        pulls = weights[rows] * values
        self._diagonal += np.bincount(columns, pulls * values, self._dim)
        for distance in range(1, longest):
            first = np.flatnonzero(rows[distance:] == rows[:-distance])
            second = first + distance
            self._spend(first.size)
            pair = (columns[first], columns[second])
            self._above.append(_Entries(np.minimum(*pair), np.maximum(*pair), pulls[first] * values[second]))


class _Factors:
    """A symmetric matrix, with the LDL' factors of a regularised copy. It takes over the solver of the `last` one."""

    def __init__(self, above: _Entries, diagonal: Array, regularisation: Array, last: "_Factors | None") -> None:
        each = np.arange(diagonal.size)
        rows, columns, values = _Entries.joined([above, _Entries(each, each, diagonal + regularisation)])
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("the Newton system is not finite")
        self._upper = upper = sp.csc_array((values, (rows, columns)), shape=(each.size, each.size))
        self._lower = upper.T
        self._counted_twice = diagonal + 2 * regularisation
        self.has_stalled = False
        self._solver: Any
        try:
            if last is not None and last._has_pattern_of(upper):
                self._solver = last._solver
                self._solver.update(upper, upper=True)
            else:
                self._solver = qdldl.Solver(upper, upper=True)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def operations(self) -> float:
        """Return about how many multiplications the factorisation took."""
        counts = np.diff(self._solver.factors()[0].indptr).astype(float)
        return float(counts @ counts)

    def solve(self, target: Array) -> Array:
        answer = self._solver.solve(target)
        residual = target - self._times(answer)
        for _ in range(_MAX_PASSES):
            if not norm(residual) > _ACCURACY * norm(target):
                break
            better = answer + self._solver.solve(residual)
            left = target - self._times(better)
            if not norm(left) < norm(residual) / 2:
                break
            answer = better
            residual = left
        self.has_stalled = not norm(residual) <= _STALLED * norm(target)
        return answer

    def _times(self, vector: Array) -> Array:
        return self._upper @ vector + self._lower @ vector - self._counted_twice * vector

    def _has_pattern_of(self, upper: Matrix) -> bool:
        return np.array_equal(self._upper.indptr, upper.indptr) and np.array_equal(self._upper.indices, upper.indices)
