"""Certifies a decision again and again, while losses arrive and it stands. Each costs O(the new losses' entries).

The history's minorant at the decision gains each new loss's tangent, and `Objective.certify` finishes it as ever.

On a wide geometry the slope g is never written out. With psi = sum d_j x_j^2 / 2 and any mu >= 0, psi's conjugate on a
ball of radius R is at most sum theta_j^2 / (2 (d_j + mu)) + mu R^2 / 2. So all that a bound needs of g is the sum of
g_j^2 / (d_j + mu), and a new row changes that only in its own columns.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.history.history import History
from ftdrl.history.spaces import Space
from ftdrl.losses.loss import UNDISTORTED, Loss
from ftdrl.numerics.arrays import EPS, Array, dot, norm, rounding_depth
from ftdrl.numerics.growing import GrowingList
from ftdrl.numerics.minorant import Minorant
from ftdrl.numerics.wide import Point, SlottedVector, SparseRow, WideVector
from ftdrl.solvers.certificate import Certificate, HeldWitness, RescaledCertificate, Witness
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import WARM_START, Solution


class Standing(NamedTuple):
    """A decision, with the history's minorant there.

    Attributes:
        point: the decision, in the user's coordinates.
        scales: those of a rescaled psi, likewise.
        objective: the last one that it was certified for. Its history lacks the losses that have come since the solve.
        psi_in_losses: the multiple of psi that those losses hold.
    """

    point: Point
    scales: Point
    objective: "_AtOnePoint"
    minorant: Minorant
    psi_in_losses: float = 0.0

    @classmethod
    def of(
        cls, point: Point, space: Space, geometry: Geometry, history: History, solution: Solution, regularisation: float
    ) -> "Standing | None":
        """Start from a solution for the history, which has the psi of this geometry. Return None if it cannot stand."""
        minorant = solution.minorant
        # A linear history has a closed form, which costs no more than standing still.
        if minorant is None or history.is_affine or not isinstance(geometry.potential, ClosedForm):
            return None
        if not (regularisation + history.psi_in_losses > 0 and minorant.intercept > -math.inf):
            return None
        psi = geometry.potential
        scales = space.outer_vector(psi.scales, 1.0) if isinstance(psi, RescaledSquares) else None
        if space.is_whole:
            return cls(point, scales, _AtOnePoint(geometry, history, regularisation, solution.x), minorant)
        objective = _OnWideRows(geometry, history, regularisation, space.inner(point))
        slope: Any = RunningSlope.of(space.outer_vector(minorant.slope), objective.inverse_curvatures(minorant.slope))
        return cls(point, scales, objective, minorant._replace(slope=slope))

    def after(self, losses: list[Loss], tangents: list[Minorant], weight: float, regularisation: float) -> "Standing":
        """Add the new losses, each at this weight. The tangents are theirs, at the decision."""
        minorant = self.minorant
        for tangent in tangents:
            minorant = minorant.plus(tangent if weight == 1 else tangent.scaled(weight))
        psi_in_losses = self.psi_in_losses
        for loss in losses:
            psi_in_losses += weight * loss.psi_weight
        objective = self.objective.with_psi(regularisation + psi_in_losses)
        return Standing(self.point, self.scales, objective, minorant, psi_in_losses)

    def certificate(self, unit: float) -> Certificate:
        """Return it in true units, where the history is held `unit` times too large."""
        certificate = self.objective.certify(self.objective.x, self.minorant, WARM_START)
        if unit != 1:
            certificate = certificate.scaled(1 / unit)
        return certificate if self.scales is None else RescaledCertificate.of(certificate, self.scales)

    def minorant_in(self, space: Space) -> Minorant:
        """Return the minorant with its slope written out, in a space that has all of its columns."""
        slope: Any = self.minorant.slope
        return (
            self.minorant if type(slope) is np.ndarray else self.minorant._replace(slope=space.inner(slope.slotted()))
        )


def tangents_at(point: Point, losses: list[Loss]) -> list[Minorant] | None:
    """Return the losses' tangents at a decision, or None if it cannot stand on those alone."""
    tangents = []
    for loss in losses:
        # The history's own sums are needed to charge for a distortion, or for dormant terms.
        if (loss.distortion is not UNDISTORTED and any(loss.distortion)) or loss.dormant is not None:
            return None
        if (type(point) is not np.ndarray and loss.columns_used() is None) or (tangent := loss.tangent(point)) is None:
            return None
        tangents.append(tangent)
    return tangents


class _AtOnePoint(Objective):
    """An objective that is only ever valued at x, so that what depends on x alone is worked out once."""

    __slots__ = ("_measures", "x")

    def __init__(self, geometry: Geometry, history: History, regularisation: float, x: Array) -> None:
        super().__init__(geometry, history, regularisation)
        self.x = x
        self._measures = super()._measured(x)

    def with_psi(self, regularisation: float) -> "_AtOnePoint":
        if regularisation == self.regularisation:
            return self
        twin = object.__new__(type(self))
        Objective.__init__(twin, self.geometry, self.history, regularisation)
        twin.x = self.x
        twin._measures = self._measures
        return twin

    def _measured(self, x: Array) -> tuple[float, float, float]:
        return self._measures

    def _witness(self, minorant: Minorant) -> Witness:
        return HeldWitness(minorant.intercept, minorant.slope, self.psi_weight)


class _InverseCurvatures(NamedTuple):
    """1 / (d_j + mu), as one number or by slot. `largest` bounds them, and `ball_term` is mu R^2 / 2."""

    values: Any
    largest: float
    ball_term: float


class RunningSlope(WideVector):
    """A slope at the last solve, plus the sparse rows that have come since.

    `squares` is the sum of g_j^2 / (d_j + mu), and `error` bounds what rounding has done to that sum. The entries are
    kept up to date in one array, which each sum takes over from the one before. If that one is used again, as it is
    after an error, it adds up its rows anew.
    """

    __slots__ = ("_first", "_rows", "_totals", "error", "inverse", "size", "squares")

    def __init__(
        self,
        first: SlottedVector,
        inverse: _InverseCurvatures,
        rows: GrowingList,
        totals: list[Array],
        squares: float,
        error: float,
    ) -> None:
        self._first = first
        self._rows = rows
        self._totals = totals
        self.inverse = inverse
        self.squares = squares
        self.error = error
        self.size = first.size

    @classmethod
    def of(cls, first: SlottedVector, inverse: _InverseCurvatures) -> "RunningSlope":
        entries = first.entries
        weights = inverse.values if type(inverse.values) is float else inverse.values[: entries.size]
        squares = float(entries.dot(weights * entries))
        return cls(first, inverse, GrowingList(), [], squares, EPS * rounding_depth(entries.size) * squares)

    def __add__(self, row: SparseRow) -> "RunningSlope":
        slots = self._first.slots
        places = slots.assigned(row.columns, are_distinct=True)
        try:
            totals = self._totals.pop()
        except IndexError:
            totals = self._summed(2 * slots.count)
        try:
            old = totals.take(places)
        except IndexError:
            totals = np.concatenate([totals, np.zeros(2 * slots.count - totals.size)])
            old = totals.take(places)
        new = old + row.entries
        totals[places] = new
        weights = self.inverse.values
        if type(weights) is float:
            before = weights * dot(old, old)
            after = weights * dot(new, new)
        else:
            weights = weights.take(places, mode="clip")
            before = dot(old, weights * old)
            after = dot(new, weights * new)
        squares = self.squares + (after - before)
        error = self.error + EPS * (rounding_depth(places.size) * (after + before) + abs(squares))
        return RunningSlope(
            self._first, self.inverse, self._rows.plus([(places, row.entries)]), [totals], squares, error
        )

    def slotted(self) -> SlottedVector:
        slots = self._first.slots
        return SlottedVector(slots, self._summed(slots.count + 1))

    def take(self, columns: Array) -> Array:
        return self.slotted().take(columns)

    def sparse(self) -> SparseRow:
        return self.slotted().sparse()

    def _summed(self, size: int) -> Array:
        totals = np.zeros(size)
        totals[: self._first.entries.size] = self._first.entries
        if self._rows:
            places, entries = map(np.concatenate, zip(*self._rows))
            np.add.at(totals, places, entries)
        return totals


class _OnWideRows(_AtOnePoint):
    """Its minorants have a `RunningSlope`."""

    __slots__ = ()

    def inverse_curvatures(self, slope: Array) -> _InverseCurvatures:
        """Take the mu that is best for this slope. Any other would give a true bound too."""
        psi = self.psi
        radius = psi.base.radius
        theta = slope / -self.psi_weight
        if isinstance(psi, RescaledSquares):
            multiplier = psi.point_and_multiplier(theta)[1]
            curvatures = psi.curvatures
        else:
            multiplier = max(norm(theta) / radius - 1, 0.0)
            curvatures = np.ones(1)
        inverse = 1 / (curvatures + multiplier)
        largest = float(inverse.max())
        ball_term = multiplier * radius * radius / 2 if multiplier else 0.0
        return _InverseCurvatures(largest if inverse.min() == largest else inverse, largest, ball_term)

    def _conjugate(self, psi: ClosedForm, slope: Any) -> tuple[float, float]:
        squares = (slope.squares + slope.error) / self.psi_weight / self.psi_weight
        conjugate = (squares / 2 + slope.inverse.ball_term) * (1 + 8 * EPS)
        # Without the ball, the maximiser would be theta / d, and the ball only shortens it.
        reach = math.inf if slope.inverse.ball_term else math.sqrt(squares * slope.inverse.largest)
        return conjugate, min(reach, psi.base.radius)
