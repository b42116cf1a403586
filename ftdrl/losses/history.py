"""The sum of the losses revealed so far."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ftdrl.arrays import Array, Diagonal, rounding_depth, stored_entries, to_dense
from ftdrl.conic.formula import Formula
from ftdrl.losses.loss import Loss
from ftdrl.losses.rows import Reading, Rows
from ftdrl.losses.scalar import LINEAR, SQUARE
from ftdrl.losses.stacks import Centred, Repeated, RunningSum, Stack, stackable
from ftdrl.storage.codec import storable

_MAX_PENALTIES = 8
_NOTHING, _NO_FLOOR = RunningSum(0.0), RunningSum(-math.inf)


@storable
@dataclass(slots=True)
class History:
    """constant + linear'x + blocks + formulas + psi_weight * psi. Values and readings leave psi out.

    `plus` returns a new history, and this one stays as it was.
    """

    dim: int
    linear: RunningSum
    constant: RunningSum = _NOTHING
    psi_weight: RunningSum = _NOTHING
    linear_size: float = 0.0
    constant_size: float = 0.0
    fuzz: tuple[float, float] = (0.0, 0.0)
    stores: dict[str, Stack | Repeated | Centred] = field(default_factory=dict)
    formulas: tuple[Formula, ...] = ()
    unknown: str | None = None
    least: RunningSum = _NOTHING

    @classmethod
    def of(cls, dim: int, losses: Iterable[Loss] = ()) -> "History":
        return cls(dim, RunningSum(np.zeros(dim))).plus(losses)

    @property
    def blocks(self) -> list[Rows]:
        return [store.rows for store in self.stores.values()]

    def plus(self, losses: Iterable[Loss]) -> "History":
        new = History(
            self.dim,
            self.linear,
            self.constant,
            self.psi_weight,
            self.linear_size,
            self.constant_size,
            self.fuzz,
            self.stores.copy(),
            self.formulas,
            self.unknown,
            self.least,
        )
        for loss in losses:
            for rows in loss.terms:
                new._add_rows(rows)
            if loss.least and new.least is not _NO_FLOOR:
                new.least = new.least.plus(loss.least) if loss.least > -math.inf else _NO_FLOOR
            if loss.constant:
                new._add_constant(loss.constant)
            if loss.psi_weight:
                new.psi_weight = new.psi_weight.plus(loss.psi_weight)
            if loss.fuzz[0]:
                new.fuzz = (new.fuzz[0] + loss.fuzz[0], new.fuzz[1] + loss.fuzz[1])
            if loss.formula is not None:
                new.formulas += (loss.formula,)
                new.unknown = new.unknown or loss.unknown
        return new

    def _add_constant(self, constant: float) -> None:
        self.constant = self.constant.plus(constant)
        self.constant_size += abs(constant)

    def _add_rows(self, rows: Rows) -> None:
        stores, name = self.stores, type(rows.kind).__name__
        if rows.kind is LINEAR:
            self.linear = self.linear.plus(to_dense(rows.matrix)[0])
            self.linear_size += math.sqrt(rows.matrix_mass)
        elif rows.kind is SQUARE and type(rows.matrix) is Diagonal:
            centred = stores.get("centred")
            stores["centred"], left = (centred if type(centred) is Centred else Centred.empty(self.dim)).plus(rows)
            self._add_constant(left)
        elif not self._add_penalty(name, rows):
            rows = stackable(rows)
            key = name if type(rows.matrix) is np.ndarray else f"sparse {name}"
            stack = stores.get(key)
            stores[key] = stack.plus(rows) if type(stack) is Stack else Stack(rows)

    def _add_penalty(self, name: str, rows: Rows) -> bool:
        """Rows on coordinates or their differences tend to recur, so they are matched by content."""
        count, matrix = rows.offset.size, rows.matrix
        if count == 1 or np.count_nonzero(entries := stored_entries(matrix)) > 2 * count:
            return False
        digest = hashlib.sha256(entries.tobytes() + rows.offset.tobytes())
        if type(matrix) not in (Diagonal, np.ndarray):
            digest.update(matrix.indices.tobytes() + matrix.indptr.tobytes())
        key = f"{name} {digest.hexdigest()}"
        seen = self.stores.get(key)
        if type(seen) is Repeated:
            self.stores[key] = seen.plus(rows)
        elif sum(type(store) is Repeated for store in self.stores.values()) < _MAX_PENALTIES:
            self.stores[key] = Repeated(rows, RunningSum(rows.weights))
        else:
            return False
        return True

    def affine_part(self, x: Array) -> Reading:
        constant, linear = self.constant.total, self.linear.total
        value = constant + float(linear.dot(x)) if self.linear_size else constant
        return Reading(value, constant, linear, self.constant_size, self.linear_size, rounding_depth(self.dim))

    def read(self, x: Array) -> Reading:
        """The value at x, and the tangent there if there are no formulas, which have none to hand."""
        reading = self.affine_part(x)
        for rows in self.blocks:
            reading = reading.plus(rows.tangent(rows.residual(x)))
        if self.formulas:
            values = np.array([formula.value(x) for formula in self.formulas])
            size, depth = float(np.abs(values).sum()), rounding_depth(values.size) + rounding_depth(self.dim)
            reading = reading.plus(Reading(float(values.sum()), -math.inf, np.zeros(1), size, 0.0, depth))
        return reading
