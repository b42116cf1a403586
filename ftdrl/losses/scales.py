"""The scale of each coordinate of x, as the losses show it. A rescaled psi weighs the coordinates by these."""

from typing import NamedTuple

import numpy as np

from ftdrl.losses.loss import Loss
from ftdrl.losses.scalar import LINEAR
from ftdrl.numerics.arrays import Array, Diagonal, Matrix

# A scale is held within these limits, so that its square and that one's inverse are far from overflow.
_SMALLEST = 1e-50
_LARGEST = 1e50
# After m sightings, a scale is raised towards the median by up to 1 + this / m^3. A coefficient that happens to be tiny
# in the first rows would otherwise let its coordinate run far.
_EARLY_DOUBT = 100
# A scale is at least this share of the largest coefficient, since one outlier warns of others.
_SHARE_OF_LARGEST = 1 / 8
# The scales are worked out again when the losses have grown by this share, or a coefficient is this many scales.
_GROWTH = 1 / 8
_SURPRISE = 8
# New scales take over only if one differs by more than this factor, since each change costs a solve.
_WORTH_CHANGING = 1.2


class Scales(NamedTuple):
    """A coordinate's scale is the root mean square of its coefficients, leaving out zeros. So a one-hot column has 1.

    The constants above raise it after an outlier, and in the first rows.

    Attributes:
        values: the scales in force, with 1 for a coordinate that no loss has shown.
        squares: for each coordinate, the sum of its squared coefficients.
        counts: how many of those there were.
        largest: the largest of them.
        surprises: a coefficient above this brings on a review at once.
        losses: how many losses there have been.
        reviewed: how many there had been at the last review.
    """

    values: Array
    squares: Array
    counts: Array
    largest: Array
    surprises: Array
    losses: int = 0
    reviewed: int = 0

    @classmethod
    def unseen(cls, dim: int) -> "Scales":
        return cls(np.ones(dim), np.zeros(dim), np.zeros(dim), np.zeros(dim), np.zeros(dim))

    def plus(self, losses: list[Loss]) -> "Scales":
        """Take in more losses. `values` stays the same array unless it changes."""
        squares = self.squares
        counts = self.counts
        largest = self.largest
        is_surprised = False
        for loss in losses:
            magnitudes = _magnitudes(loss, squares.size)
            squares = squares + magnitudes * magnitudes
            counts = counts + np.sign(magnitudes)
            largest = np.maximum(largest, magnitudes)
            is_surprised = is_surprised or bool(np.count_nonzero(magnitudes > self.surprises))
        scales = Scales(self.values, squares, counts, largest, self.surprises, self.losses + len(losses), self.reviewed)
        return scales._reviewed() if is_surprised or scales.losses >= (1 + _GROWTH) * self.reviewed else scales

    @property
    def typical(self) -> float:
        """The median scale of the coordinates that have been shown."""
        return _lower_median(self.values[self.counts > 0])

    def _reviewed(self) -> "Scales":
        is_seen = self.counts > 0
        counts = np.maximum(self.counts, 1)
        measured = np.maximum(np.sqrt(self.squares / counts), _SHARE_OF_LARGEST * self.largest)
        measured = np.clip(measured, _SMALLEST, _LARGEST)
        highest = measured * (1 + _EARLY_DOUBT / counts**3)
        values = np.where(is_seen, np.clip(_lower_median(measured[is_seen]), measured, highest), 1.0)

        ratios = values / self.values
        has_new = (is_seen & (self.surprises == 0) & (ratios != 1)).any()
        if not has_new and max(ratios.max(), 1 / ratios.min()) <= _WORTH_CHANGING:
            values = self.values
        return self._replace(values=values, surprises=_SURPRISE * values * is_seen, reviewed=self.losses)


def _lower_median(values: Array) -> float:
    middle = (values.size - 1) // 2
    return float(np.partition(values, middle)[middle]) if values.size else 1.0


def _magnitudes(loss: Loss, dim: int) -> Array:
    """Return each coordinate's largest coefficient in the loss's data.

    That is in the arguments of its nonlinear atoms. Penalties on single coordinates count only if there is nothing
    else, and a linear term only if there is not even such a penalty.
    """
    matrices = [rows.matrix for rows in loss.terms if rows.kind is not LINEAR]
    if loss.formula is not None:
        matrices += [arg.matrix for call in loss.formula.calls for arg in call.args if arg.matrix is not None]
    data = [matrix for matrix in matrices if type(matrix) is not Diagonal]
    largest = None
    for matrix in data or matrices or [rows.matrix for rows in loss.terms]:
        own = _column_maxima(matrix)
        largest = own if largest is None else np.maximum(largest, own)
    return np.zeros(dim) if largest is None else largest


def _column_maxima(matrix: Matrix) -> Array:
    if type(matrix) is np.ndarray:
        return np.abs(matrix[0]) if len(matrix) == 1 else np.abs(matrix).max(axis=0, initial=0.0)
    if type(matrix) is Diagonal:
        return np.abs(matrix.entries)
    largest = np.zeros(matrix.shape[1])
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    return largest
