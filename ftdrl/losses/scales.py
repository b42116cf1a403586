"""The scale of each coordinate of x, as the losses show it. A rescaled psi weighs the coordinates by these."""

from collections.abc import Callable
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
        reviewed: how many there had been at the last review, or 0 after a surprise.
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
        """Take in more losses. `values` stays as it is until `updated` is called."""
        squares = self.squares.copy()
        counts = self.counts.copy()
        largest = self.largest.copy()
        count = self.losses
        for loss in losses:
            coefficients = _coefficients(loss, squares.size)
            count += coefficients.shape[0]
            if type(coefficients) is np.ndarray:
                squares += np.einsum("ij,ij->j", coefficients, coefficients)
                counts += np.sign(coefficients).sum(axis=0)
                np.maximum(largest, coefficients.max(axis=0), out=largest)
            else:
                np.add.at(squares, coefficients.indices, coefficients.data**2)
                np.add.at(counts, coefficients.indices, np.sign(coefficients.data))
                np.maximum.at(largest, coefficients.indices, coefficients.data)
        is_surprised = np.count_nonzero((largest > self.surprises) & (largest > self.largest))
        return Scales(
            self.values, squares, counts, largest, self.surprises, count, 0 if is_surprised else self.reviewed
        )

    def updated(self) -> "Scales":
        """Work the scales out again, if that is due. `values` stays the same array unless it changes."""
        return self._reviewed() if self.losses >= (1 + _GROWTH) * self.reviewed and self.losses else self

    def with_vectors(self, changed: Callable[[Array, float], Array]) -> "Scales":
        """Return them in other coordinates, given what becomes of a vector and the entry for a new coordinate."""
        measured = {name: changed(getattr(self, name), 0.0) for name in ("squares", "counts", "largest", "surprises")}
        return self._replace(values=changed(self.values, 1.0), **measured)  # type: ignore[arg-type]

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


def _coefficients(loss: Loss, dim: int) -> Matrix:
    """Return a row for each round in the loss, with each coordinate's largest coefficient in the loss's data.

    That is in the arguments of its nonlinear atoms. Penalties on single coordinates count only if there is nothing
    else, and a linear term only if there is not even such a penalty.
    """
    if loss.coefficients is not None:
        return loss.coefficients
    matrices = [rows.matrix for rows in loss.terms if rows.kind is not LINEAR]
    if loss.formula is not None:
        matrices += [arg.matrix for call in loss.formula.calls for arg in call.args if arg.matrix is not None]
    data = [matrix for matrix in matrices if type(matrix) is not Diagonal]
    chosen = data or matrices or [rows.matrix for rows in loss.terms]
    if len(chosen) == 1 and chosen[0].shape[0] == 1 and type(chosen[0]) is not Diagonal:
        return abs(chosen[0])
    largest = np.zeros(dim)
    for matrix in chosen:
        if type(matrix) is np.ndarray:
            np.maximum(largest, np.abs(matrix).max(axis=0, initial=0.0), out=largest)
        elif type(matrix) is Diagonal:
            np.maximum(largest, np.abs(matrix.entries), out=largest)
        else:
            np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    return largest[None, :]
