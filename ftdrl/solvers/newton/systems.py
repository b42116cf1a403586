"""Newton's linear system H d + E' nu = r with E d = 0, where E holds X's equalities. This file has the dense form."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from ftdrl.atoms.tree import Tree
from ftdrl.expressions.smoothing import Curvatures, SmoothSweep
from ftdrl.geometry.flats import Flat
from ftdrl.numerics.arrays import TINY, Array, Matrix, add_gram
from ftdrl.solvers.newton.smoothed import HessianWeights, SmoothedHistory

# With at least so many equalities, and so many for each coordinate, it pays to work in the directions that they leave.
_MANY_EQUALITIES = 50
_MANY_FOR_EACH_COORDINATE = 0.4


class NewtonSystem(ABC):
    """Add up H, factor it, and then solve with any number of right sides."""

    def __init__(self, flat: Flat) -> None:
        self._flat = flat
        self._dim: int = flat.rows.shape[1]

    @abstractmethod
    def add_history(self, local: SmoothedHistory, weights: HessianWeights, negligible: float) -> None:
        """Add the history's Hessian. `negligible` is how much of it may be left out."""

    @abstractmethod
    def add_formula(self, sweep: SmoothSweep, curvatures: Curvatures) -> None: ...

    @abstractmethod
    def add_diagonal(self, entries: Array | float) -> None: ...

    @abstractmethod
    def add_rows(self, rows: Matrix, weights: Array) -> None:
        """Add rows' diag(weights) rows, for weights that are not negative."""

    @abstractmethod
    def gradients(self, sweep: SmoothSweep, root: Tree) -> Matrix:
        """Return the gradient of each entry of a formula's root, as rows in the form that suits this system."""

    @abstractmethod
    def factor(self, shift: float) -> None:
        """The matrix is equilibrated, and its diagonal is then raised by the shift."""

    @abstractmethod
    def solve(self, right_side: Array) -> tuple[Array, Array]:
        """Return d and nu."""


class DenseSystem(NewtonSystem):
    def __init__(self, flat: Flat) -> None:
        super().__init__(flat)
        self._hessian = np.zeros((self._dim, self._dim))

    def add_history(self, local: SmoothedHistory, weights: HessianWeights, negligible: float) -> None:
        self._hessian += local.hessian(weights, negligible)

    def add_formula(self, sweep: SmoothSweep, curvatures: Curvatures) -> None:
        sweep.add_hessian(self._hessian, curvatures, 0.0)

    def add_diagonal(self, entries: Array | float) -> None:
        self._hessian.flat[:: self._dim + 1] += entries

    def add_rows(self, rows: Matrix, weights: Array) -> None:
        add_gram(self._hessian, rows, weights)

    def gradients(self, sweep: SmoothSweep, root: Tree) -> Matrix:
        return sweep.gradients()

    def factor(self, shift: float) -> None:
        normals = self._flat.normals
        self._is_reduced = max(_MANY_EQUALITIES, _MANY_FOR_EACH_COORDINATE * self._dim) <= len(normals) < self._dim
        if self._is_reduced:
            tangents = self._flat.tangents
            self._factored = _Factored(tangents @ self._hessian @ tangents.T, np.zeros((0, len(tangents))), shift)
        else:
            self._factored = _Factored(self._hessian, normals, shift)

    def solve(self, right_side: Array) -> tuple[Array, Array]:
        flat = self._flat
        if self._is_reduced:
            move = self._factored.solve(flat.tangents @ right_side)[0] @ flat.tangents
            on_normals = flat.normals @ (right_side - self._hessian @ move)
        else:
            move, on_normals = self._factored.solve(right_side)
        return move, flat.on_rows(on_normals)


def equilibration(diagonal: Array) -> Array:
    """Return the scales that give a matrix with this diagonal a diagonal of ones."""
    return 1 / np.sqrt(np.where(diagonal > TINY, diagonal, diagonal.max() or 1.0))


class _Factored:
    """The matrix [H N'; N 0], equilibrated and factored. The rows of N are orthonormal."""

    def __init__(self, hessian: Array, normals: Array, shift: float) -> None:
        dim = len(hessian)
        scale = equilibration(hessian.diagonal())
        self._dim = dim
        self._scale = np.concatenate([scale, 1 / np.linalg.norm(normals * scale, axis=1)])

        matrix = np.zeros((self._scale.size, self._scale.size))
        matrix[:dim, :dim] = hessian
        matrix[dim:, :dim] = normals
        matrix[:dim, dim:] = normals.T
        matrix *= self._scale[:, None]
        matrix *= self._scale
        matrix[np.arange(dim), np.arange(dim)] += shift
        self._matrix = matrix
        self._factor, self._pivots, is_singular = lapack.dgetrf(matrix)
        if is_singular:
            raise np.linalg.LinAlgError("the Newton system is singular")

    def solve(self, right_side: Array) -> tuple[Array, Array]:
        """Return d and the multipliers of N, after one pass of iterative refinement."""
        target = np.concatenate([right_side, np.zeros(self._scale.size - self._dim)]) * self._scale
        answer = lapack.dgetrs(self._factor, self._pivots, target)[0]
        answer += lapack.dgetrs(self._factor, self._pivots, target - self._matrix @ answer)[0]
        answer *= self._scale
        return answer[: self._dim], answer[self._dim :]
