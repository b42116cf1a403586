"""The sum of the losses revealed so far."""

import hashlib
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.expressions.formula import Formula
from ftdrl.history.groups import Group, terms_of
from ftdrl.history.quadratic_model import QuadraticModel
from ftdrl.history.stacks import Centred, Repeated, RunningSum, Stack, stackable
from ftdrl.history.surrogate import Parts, Surrogate, can_summarise
from ftdrl.losses.loss import UNDISTORTED, Distortion, Loss
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import LINEAR
from ftdrl.numerics.arrays import EPS, TINY, Array, Diagonal, rounding_depth, stored_entries, to_dense
from ftdrl.numerics.minorant import Minorant
from ftdrl.support.limits import LEAST_WEIGHT

Store: TypeAlias = Stack | Repeated | Centred
_MAX_PENALTIES = 8
_NOTHING, _NO_FLOOR = RunningSum(0.0), RunningSum(-math.inf)


@dataclass(slots=True)
class History:
    """constant + linear'x + blocks + groups + psi_weight * psi. Values and minorants leave psi out.

    `plus` returns a new history, and this one stays as it was. `summary` is only a cache of its stores and groups.
    A `model` is one more term, which only a `condensed` history has. `dormant` has the terms whose weights have faded
    below what the solvers can take, each at a weight above its true one.
    """

    dim: int
    linear: RunningSum
    constant: RunningSum = _NOTHING
    psi_weight: RunningSum = _NOTHING
    linear_size: float = 0.0
    constant_size: float = 0.0
    distortion: Distortion = UNDISTORTED
    stores: dict[Hashable, Store] = field(default_factory=dict)
    groups: dict[Hashable, Group] = field(default_factory=dict)
    formula_name: str | None = None
    least: RunningSum = _NOTHING
    summary: Surrogate | None = None
    model: QuadraticModel | None = None
    dormant: "History | None" = None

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
            self.distortion,
            self.stores.copy(),
            self.groups,
            self.formula_name,
            self.least,
            self.summary,
            self.model,
            self.dormant,
        )
        for loss in losses:
            for rows in loss.terms:
                new._add_rows(rows)
            if loss.least and new.least.total > -math.inf:
                new.least = new.least.plus(loss.least) if loss.least > -math.inf else _NO_FLOOR
            if loss.constant:
                new._add_constant(loss.constant)
            if loss.psi_weight:
                new.psi_weight = new.psi_weight.plus(loss.psi_weight)
            if loss.distortion is not UNDISTORTED:
                new.distortion = new.distortion.plus(*loss.distortion)
            if loss.formula is not None:
                new._add_formula(loss.formula)
                new.formula_name = new.formula_name or loss.formula_name
            if loss.dormant is not None:
                new._add_dormant([loss.dormant])
        return new

    def scaled(self, factor: float) -> "History":
        """Multiply every weight by a factor of at most one."""
        new = History(
            self.dim,
            self.linear.scaled(factor),
            self.constant.scaled(factor),
            self.psi_weight.scaled(factor),
            self.linear_size * factor,
            self.constant_size * factor,
            # The sums above may underflow.
            self.distortion.scaled(factor).plus(TINY, TINY),
            least=self.least.scaled(factor) if self.least.total > -math.inf else _NO_FLOOR,
            dormant=self.dormant,
        )
        fading = []
        for key, store in self.stores.items():
            if store.rows.too_light(factor).any():
                fading.append(store.rows)
            else:
                new.stores[key] = store.scaled(factor)
        for rows in fading:
            live, dormant = rows.faded(factor)
            if live.offset.size:
                new._add_rows(live)
            if dormant.offset.size:
                new._add_dormant([Loss([dormant])])
        for key, group in self.groups.items():
            new._add_faded_group(key, group, factor)
        if not all(group.formula.is_smoothable for group in new.groups.values()):
            new.formula_name = self.formula_name
        return new

    def _add_faded_group(self, key: Hashable, group: Group, factor: float) -> None:
        is_light = group.multiples.total * factor < LEAST_WEIGHT
        if is_light.any():
            light = group.taken(np.flatnonzero(is_light))
            members = (light.member(number).scaled(LEAST_WEIGHT) for number in range(len(light)))
            self._add_dormant([Loss([], formula=member) for member in members])
            group = group.taken(np.flatnonzero(~is_light))
        if len(group):
            self.groups[key] = group.scaled(factor)

    def _add_dormant(self, losses: list[Loss]) -> None:
        self.dormant = (self.dormant or History.of(self.dim)).plus(losses)

    @property
    def summarisable(self) -> Parts:
        parts: dict[Hashable, Any] = self.stores | self.groups
        return {key: part for key, part in parts.items() if can_summarise(part)}

    def condensed(self) -> "History":
        """With its summary in place of the rows that that covers. Its bounds on values and minima hold for this one."""
        assert self.summary is not None
        parts: dict[Hashable, Any] = self.stores | self.groups
        summary = self.summary = self.summary.caught_up(parts)
        brief = self.plus(())
        kept = (key for key in self.stores if key in summary.live or key not in summary.seen)
        brief.stores = {key: summary.live.get(key) or self.stores[key] for key in kept}
        brief.groups = {key: group for key, group in self.groups.items() if key not in summary.seen}
        brief.summary, brief.model = None, summary.model
        return brief

    def _add_formula(self, formula: Formula) -> None:
        groups = self.groups = self.groups.copy()
        for term in terms_of(formula):
            is_covered = self.summary is not None and term.layout in self.summary.seen
            old = groups.get(term.layout)
            groups[term.layout] = Group.of(term) if old is None else old.plus(term, at_the_end=is_covered)

    @property
    def formulas(self) -> list[tuple[Formula, float]]:
        """Each member of each group, with its multiple."""
        return [
            (group.member(number), multiple)
            for group in self.groups.values()
            for number, multiple in enumerate(group.multiples.total.tolist())
        ]

    def _add_constant(self, constant: float) -> None:
        self.constant = self.constant.plus(constant)
        self.constant_size += abs(constant)

    def _add_rows(self, rows: Rows) -> None:
        stores = self.stores
        if rows.kind is LINEAR:
            self.linear = self.linear.plus(to_dense(rows.matrix)[0] * rows.weights)
            self.linear_size += math.sqrt(rows.matrix_mass * rows.weights.item())
        elif rows.kind is SQUARE and type(rows.matrix) is Diagonal:
            centred = stores.get(Centred)
            stores[Centred], left, size = (centred if type(centred) is Centred else Centred.empty(self.dim)).plus(rows)
            self._add_constant(left)
            self.constant_size += size
        elif not self._add_penalty(rows):
            rows = stackable(rows)
            key = _stack_key(rows)
            stack = stores.get(key)
            stores[key] = stack.plus(rows) if type(stack) is Stack else Stack(rows)

    def _add_penalty(self, rows: Rows) -> bool:
        """Rows on coordinates or their differences tend to recur, so they are matched by content."""
        count = rows.offset.size
        if count == 1 or np.count_nonzero(stored_entries(rows.matrix)) > 2 * count:
            return False
        key = _penalty_key(rows)
        seen = self.stores.get(key)
        if type(seen) is Repeated:
            self.stores[key] = seen.plus(rows)
        elif sum(type(store) is Repeated for store in self.stores.values()) < _MAX_PENALTIES:
            self.stores[key] = Repeated(rows, RunningSum(rows.weights))
        else:
            return False
        return True

    def affine_part(self, x: Array) -> Minorant:
        """The constant and linear terms at x, with the charge for any dormant ones."""
        constant, linear = self.constant.total, self.linear.total
        value = constant + float(linear.dot(x)) if self.linear_size else constant
        minorant = Minorant(value, constant, linear, self.constant_size, self.linear_size, rounding_depth(self.dim))
        return minorant if self.dormant is None else minorant.plus(_charge(self.dormant.at(x, tangent=True)))

    def at(self, x: Array, *, tangent: bool = False) -> Minorant:
        """The value at x, and the tangent there. That of any formulas is left unknown unless it is asked for."""
        minorant = self.affine_part(x)
        for rows in self.blocks:
            minorant = minorant.plus(rows.tangent(rows.residual(x)))
        for group in self.groups.values():
            minorant = minorant.plus(group.formula.measure(x, group.multiples.total, tangent=tangent))
        return minorant if self.model is None else minorant.plus(self.model.at(x).minorant)


def _charge(dormant: Minorant) -> Minorant:
    """Each true weight lies between zero and the one that is held. So count the terms as zero, give or take it all."""
    value = 0.0 if math.isfinite(dormant.value) else math.inf
    intercept = 0.0 if math.isfinite(dormant.intercept) else -math.inf
    return Minorant(value, intercept, np.zeros(dormant.slope.size), dormant.size / EPS, dormant.slope_size / EPS, 1.0)


def store_key(store: Store) -> Hashable:
    """What decides which new rows join it."""
    return Centred if type(store) is Centred else (_stack_key if type(store) is Stack else _penalty_key)(store.rows)


def _stack_key(rows: Rows) -> tuple[ScalarFunction, bool]:
    return rows.kind, type(rows.matrix) is np.ndarray


def _penalty_key(rows: Rows) -> tuple[ScalarFunction, type, bytes]:
    matrix = rows.matrix
    digest = hashlib.sha256(stored_entries(matrix).tobytes() + rows.offset.tobytes())
    if type(matrix) not in (Diagonal, np.ndarray):
        digest.update(np.concatenate([matrix.indices, matrix.indptr]).astype(np.int64).tobytes())
    return rows.kind, type(matrix), digest.digest()
