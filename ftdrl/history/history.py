"""The sum of the losses revealed so far."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ftdrl.expressions.formula import Formula
from ftdrl.geometry import Geometry
from ftdrl.history.forgetting import Clock, has_faded_terms, without_faded
from ftdrl.history.groups import Group, terms_of
from ftdrl.history.parts import Added, GrowingParts, Parts, growing_parts
from ftdrl.history.quadratic_model import QuadraticModel
from ftdrl.history.stores import Store, joined
from ftdrl.history.sums import RunningSum, Sums
from ftdrl.history.surrogate import Surrogate
from ftdrl.losses.loss import Loss
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import LINEAR
from ftdrl.numerics.arrays import EPS, Array, Matrix, norm
from ftdrl.numerics.minorant import Minorant


@dataclass(slots=True, kw_only=True)
class History:
    """The function sums + parts + model. Values and minorants leave out its multiple of psi.

    No public method changes a history. Each returns a new one, which shares what it can with the old.

    Attributes:
        sums: the affine terms, and the multiple of psi.
        parts: all other terms. The stores of rows come first, and then the groups of formulas.
        newton_obstacle: names a term that Newton's method cannot take, if there is one.
        clock: the time, under a half-life.
        dormant: the terms that have faded below what the solvers can take, each at a weight above its true one.
        surrogate: a cache, from which `condensed` is made.
        model: the quadratic that stands in for most rows. Only a condensed history has one.
    """

    sums: Sums
    parts: Parts = field(default_factory=dict)
    newton_obstacle: str | None = None
    clock: Clock | None = None
    dormant: "History | None" = None
    surrogate: Surrogate | None = None
    model: QuadraticModel | None = None

    @classmethod
    def of(cls, dim: int, losses: Iterable[Loss] = (), half_life: float | None = None) -> "History":
        clock = None if half_life is None else Clock(half_life)
        return cls(sums=Sums(RunningSum(np.zeros(dim))), clock=clock).plus(losses)

    @property
    def dim(self) -> int:
        return int(self.sums.linear.total.size)

    @property
    def psi_in_losses(self) -> float:
        """The multiple of psi that the losses themselves hold."""
        return float(self.sums.psi_weight.total)

    @property
    def is_affine(self) -> bool:
        """Whether it is affine, but for any multiple of psi."""
        return not self.parts and self.model is None

    @property
    def is_smoothable(self) -> bool:
        """Whether Newton's method can take all of its terms."""
        return self.newton_obstacle is None

    @property
    def has_recourse(self) -> bool:
        """Whether a term minimises over variables of its own, which nothing is known to bound."""
        return any(group.formula.needs_solve for group in self.groups)

    @property
    def row_sets(self) -> list[Rows]:
        """The rows of each store."""
        return [part.rows for part in self.parts.values() if type(part) is not Group]  # type: ignore[attr-defined]

    @property
    def groups(self) -> list[Group]:
        return [part for part in self.parts.values() if type(part) is Group]

    @property
    def formulas(self) -> list[tuple[Formula, float]]:
        """Each member of each group, with its weight."""
        return [
            (group.member(number), weight)
            for group in self.groups
            for number, weight in enumerate(group.weights.tolist())
        ]

    # Evaluating

    def at(self, x: Array, *, tangent: bool = False) -> Minorant:
        """Return the value at x, and the tangent there. That of any formulas is left unknown unless it is asked for."""
        minorant = self.affine_part(x)
        for part in self.parts.values():
            minorant = minorant.plus(part.at(x, tangent))
        if self.model is not None:
            minorant = minorant.plus(self.model.at(x).minorant)
        return minorant

    def affine_part(self, x: Array) -> Minorant:
        """Return the constant and linear terms at x, with the charge for any dormant terms."""
        minorant = self.sums.at(x)
        if self.dormant is None:
            return minorant
        return minorant.plus(_charge(self.dormant.at(x, tangent=True)))

    # Adding

    def plus(self, losses: Iterable[Loss]) -> "History":
        """Add the losses at the weights that they have. Under a half-life, pass them through `weighted` first."""
        # This runs in every round, and `replace` takes several times as long.
        new = History(
            sums=self.sums,
            parts=self.parts.copy(),
            newton_obstacle=self.newton_obstacle,
            clock=self.clock,
            dormant=self.dormant,
            surrogate=self.surrogate,
            model=self.model,
        )
        for loss in losses:
            for rows in loss.terms:
                new._add_rows(rows)
            new.sums = new.sums.plus(loss)
            if loss.formula is not None:
                new._add_formula(loss.formula)
                new.newton_obstacle = new.newton_obstacle or loss.newton_obstacle
            if loss.dormant is not None:
                new._add_dormant([loss.dormant])
        return new

    def with_psi_as_rows(self) -> "History":
        """Write out its multiple of the Euclidean psi, as `Loss.with_psi_as_rows` does."""
        ridge = Loss([], psi_weight=self.psi_in_losses, least=0.0).with_psi_as_rows(self.dim)
        return replace(self, sums=self.sums._replace(psi_weight=RunningSum(0.0))).plus([ridge])

    def with_coordinates(self, matrices: Callable[[Matrix], Matrix], vectors: Callable[[Array], Array]) -> "History":
        """Return it in other coordinates, given what becomes of a matrix and of a vector. Any surrogate is dropped."""
        total, lost = self.sums.linear
        linear = RunningSum(vectors(total), vectors(lost) if np.ndim(lost) else lost)
        parts: Parts = {}
        for key, part in self.parts.items():
            moved = part.with_matrices(matrices, linear.total.size)
            # A store's key may depend on its columns.
            parts[moved.key if isinstance(moved, Store) and moved.key not in parts else key] = moved
        dormant = self.dormant and self.dormant.with_coordinates(matrices, vectors)
        return replace(self, sums=self.sums._replace(linear=linear), parts=parts, dormant=dormant, surrogate=None)

    def _add_rows(self, rows: Rows) -> None:
        if rows.kind is LINEAR:
            self.sums = self.sums.plus_linear(rows)
        else:
            self._put(*joined(self.parts, rows))

    def _add_formula(self, formula: Formula) -> None:
        for term in terms_of(formula):
            group = self.parts.get(term.layout)
            if type(group) is not Group:
                added = Added(Group.of(term))
            elif self.surrogate is not None and term.layout in self.surrogate.seen:
                # The surrogate would not see an old member gain weight.
                added = Added(group.appended(term))
            else:
                added = group.plus(term)
            self._put(term.layout, added)

    def _put(self, key: Hashable, added: Added) -> None:
        is_new = key not in self.parts
        self.parts[key] = added.part
        if is_new:
            # A saved history has this order too, so that it rounds as the original does.
            self.parts = dict(sorted(self.parts.items(), key=lambda item: type(item[1]) is Group))
        if added.constant or added.size:
            self.sums = self.sums.plus_constant(added.constant, added.size)

    def _add_dormant(self, losses: list[Loss]) -> None:
        if losses:
            self.dormant = (self.dormant or History.of(self.dim)).plus(losses)

    # Fading

    @property
    def unit(self) -> float:
        """The weight of a loss that arrives now. All values and minorants are this many times their true size."""
        return 1.0 if self.clock is None else self.clock.unit

    def unit_in(self, t: int) -> float | None:
        """Return what `unit` would be in round t with no halving on the way, or None if one is long overdue."""
        return 1.0 if self.clock is None else self.clock.unit_in(t)

    def weighted(self, losses: list[Loss]) -> list[Loss]:
        """Give the losses the weight of those that arrive now."""
        unit = self.unit
        return losses if unit == 1 else [loss.scaled(unit) for loss in losses]

    def in_round(self, t: int, geometry: Geometry, x: Array) -> "History":
        """Move the clock on to round t. Any losses that have faded are replaced by their tangents at x."""
        if self.clock is None:
            return self
        clock = self.clock.in_round(t)
        if clock.halvings == self.clock.halvings:
            return replace(self, clock=clock)
        new = self.scaled(2.0 ** (self.clock.halvings - clock.halvings))
        new.clock = clock
        if has_faded_terms(new.parts):
            here = new.at(x)
            size = here.size + here.slope_size * norm(x)
            new.sums, new.parts = without_faded(new.sums, new.parts, geometry, x, size)
        return new

    def was_rescaled_since(self, earlier: "History") -> bool:
        """Say whether the old weights have been halved, so that a minorant of the earlier history no longer holds."""
        return self.clock is not None and earlier.clock is not None and self.clock.halvings != earlier.clock.halvings

    def in_true_units(self, t: int) -> "History":
        """Return the history with no clock, weighted so that a loss of round t counts once."""
        return self if self.clock is None else self.scaled(self.clock.factor_to_round(t))

    def scaled(self, factor: float) -> "History":
        """Multiply every weight by a factor of at most one. The result has no clock and no surrogate."""
        new = History(sums=self.sums.scaled(factor), dormant=self.dormant)
        faded = {key: part.faded(factor) for key, part in self.parts.items()}
        new.parts = {key: each.part for key, each in faded.items() if each.part is not None}
        for each in faded.values():
            if each.loose is not None:
                new._add_rows(each.loose)
            new._add_dormant(each.dormant)
        if not all(group.formula.is_smoothable for group in new.groups):
            new.newton_obstacle = self.newton_obstacle
        return new

    # Expanding

    @property
    def expandable_parts(self) -> GrowingParts:
        return {key: part for key, part in growing_parts(self.parts).items() if part.can_expand}

    def with_surrogate(self, surrogate: Surrogate | None) -> "History":
        return replace(self, surrogate=surrogate)

    def caught_up(self) -> "History":
        """Bring any surrogate up to date. Keeping the result saves doing that work again."""
        if self.surrogate is None or all(len(self.parts[key]) == seen for key, seen in self.surrogate.seen.items()):
            return self
        return self.with_surrogate(self.surrogate.caught_up(growing_parts(self.parts)))

    def condensed(self) -> "History":
        """Put the surrogate in place of the terms that it covers. Bounds on the result hold for this history too."""
        surrogate = self.caught_up().surrogate
        assert surrogate is not None
        return replace(self, parts=surrogate.left_of(self.parts), surrogate=None, model=surrogate.model)


def _charge(dormant: Minorant) -> Minorant:
    """Count the dormant terms as zero, since each true weight lies between zero and the one that is held.

    With a depth of 1 and sizes divided by EPS, the allowance for them is their whole magnitude.
    """
    value = 0.0 if math.isfinite(dormant.value) else math.inf
    intercept = 0.0 if math.isfinite(dormant.intercept) else -math.inf
    return Minorant(value, intercept, np.zeros(dormant.slope.size), dormant.size / EPS, dormant.slope_size / EPS, 1.0)
