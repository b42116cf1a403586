"""The public geometries."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.memo import Memo
from ftdrl.expressions.parameters import ParameterWatch
from ftdrl.expressions.reader import Reader, too_deep
from ftdrl.expressions.variables import Declaration, Variables
from ftdrl.geometry.bases import Ball, Base, Simplex
from ftdrl.geometry.constraints import Constraints, declared_box, read_constraints, reader_for
from ftdrl.geometry.extent import Extent
from ftdrl.geometry.norm_limits import with_ball_taken_out
from ftdrl.geometry.potentials import Entropy, HalfSquaredNorm, Potential, Projection, Symbolic
from ftdrl.geometry.region import Region
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.numerics import arrays
from ftdrl.numerics.arrays import Array
from ftdrl.support import arguments
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

Decision: TypeAlias = cp.Variable | Sequence[cp.Variable]


def _listed(constraints: Iterable[cp.Constraint]) -> list[cp.Constraint]:
    return [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)


class AsWritten(NamedTuple):
    """X before any arithmetic was done on it, for exact verification."""

    base: Base
    constraints: list[cp.Constraint]

    @classmethod
    def of(cls, base: Base, constraints: Iterable[cp.Constraint]) -> "AsWritten":
        return cls(base, _listed(constraints))


class Geometry:
    """A regulariser of your own, on the set that `constraints` define.

    Args:
        x: the decision: a cvxpy variable of any shape, or a list of them. Their attributes are part of X.
        psi: a convex scalar expression in x.
        sigma: psi's modulus of strong convexity on X. Regret bounds rely on it; certificates do not.
        norm: the order p of the norm that sigma refers to, from 1 to infinity.
        constraints: cvxpy constraints in x.

    >>> x = cp.Variable(2)
    >>> geometry = ftdrl.Geometry(x, psi=cp.sum_squares(x - [1, 2]), sigma=2, constraints=[x <= 1.5])
    >>> ftdrl.FTDRL(geometry, eta=1, rho=1e-8).decision.round(2)
    array([1. , 1.5])
    """

    # None for a copy, and for a psi of the user's own.
    as_written: AsWritten | None = None

    def __init__(
        self,
        x: Decision,
        psi: cp.Expression,
        sigma: float,
        norm: float | str = 2,
        constraints: Iterable[cp.Constraint] = (),
    ) -> None:
        variables = Variables.of(x)
        order = math.inf if norm == "inf" else norm
        if not isinstance(order, Real) or not float(order) >= 1:
            raise FtdrlError(f"norm must be the order of a p-norm, from 1 to infinity, not {norm!r}.")
        if not isinstance(psi, cp.Expression) or psi.size != 1:
            raise FtdrlError("psi must be a scalar cvxpy expression in x.")
        try:
            formula = reader_for(variables).formula(psi)
        except (InvalidLoss, RecursionError) as error:
            raise FtdrlError(
                f"psi cannot be used: {error if isinstance(error, InvalidLoss) else too_deep()}."
            ) from None
        # psi's domain is part of X. Where it is linear, it joins the constraints, and so can bound X.
        listed = _listed(constraints)
        extra = read_constraints(variables, listed, formula.linear_domain())
        self.parameters = ParameterWatch([*variables.listed, psi, *listed])
        self._define(variables, Symbolic(formula), arguments.positive("sigma", sigma), float(order), extra)
        self._refute_sigma()

    def _define(
        self, variables: Variables, potential: Potential, sigma: float, order: float, extra: Constraints
    ) -> None:
        self.variables = variables
        self.dim = variables.dim
        self.potential = potential
        self.sigma = sigma
        self.norm = order
        self.dual_norm = arrays.dual_order(order)
        domain = potential.formula if isinstance(potential, Symbolic) and potential.formula.has_curved_domain else None
        self.region = Region(potential.base, extra, domain)

    def _define_on_ball(
        self, x: Decision, order: float, radius: float | None, constraints: Iterable[cp.Constraint]
    ) -> None:
        variables = Variables.of(x)
        ball = Ball(
            variables.dim, order, math.inf if radius in (None, math.inf) else arguments.positive("radius", radius)
        )
        self.as_written = written = AsWritten.of(ball, constraints)
        ball, extra = with_ball_taken_out(ball, read_constraints(variables, written.constraints))
        self._define(variables, HalfSquaredNorm(ball), order - 1, order, extra)
        self.parameters = ParameterWatch([*variables.listed, *written.constraints])

    @classmethod
    def restored(
        cls, variables: Variables, potential: Potential, sigma: float, order: float, extra: Constraints
    ) -> "Geometry":
        """From its stored parts."""
        geometry = object.__new__(cls)
        geometry._define(variables, potential, sigma, order, extra)
        return geometry

    @staticmethod
    def unconstrained(x: Decision) -> "Geometry":
        """Euclidean on all of space, with only the variables' declared signs and bounds. It is quick to make."""
        variables = Variables.of(x)
        box = declared_box(variables)
        extra = replace(Constraints.none(variables.dim), lower=box.low, upper=box.high)
        return Euclidean.restored(variables, HalfSquaredNorm(Ball(variables.dim)), 1.0, 2.0, extra)

    def _refute_sigma(self) -> None:
        """Sampling cannot prove sigma, but it can catch a wrong one."""
        rng = np.random.default_rng(0)
        region = self.region
        psi = self.potential.value
        for spread in (0.01, 0.1, 1.0, 10.0) * 4:
            a, b = (region.restore(region.interior_point + spread * rng.normal(size=self.dim)) for _ in range(2))
            average = (psi(a) + psi(b)) / 2
            needed = self.sigma * arrays.norm(a - b, self.norm) ** 2 / 8
            if average - psi((a + b) / 2) < needed * (1 - 1e-6) - 1e-10 * (1 + abs(average)):
                raise FtdrlError(
                    f"psi is not {self.sigma:g}-strongly convex in the {self.norm:g}-norm on X; lower sigma."
                )

    def __getstate__(self) -> dict[str, Any]:
        kept = ("dim", "potential", "sigma", "norm", "dual_norm", "region")
        return {name: getattr(self, name) for name in kept} | {"variables": copy.copy(self.variables)}

    @property
    def x(self) -> Any:
        """The decision's variable, or the list of them."""
        return list(self.variables.listed) if self.variables.is_list else self.variables.listed[0]

    def unpack(self, point: Any) -> list[Array]:
        """A flat point as one array for each variable, in its shape."""
        return self.variables.unpack(point)

    def pack(self, *values: Any) -> Array:
        """One value for each variable, as a flat point: the variables in order, each in C order."""
        return self.variables.pack(*values)

    @cached_property
    def psi(self) -> cp.Expression:
        """The regulariser, as a cvxpy expression in x."""
        return self.potential.expression(self.variables.flat)

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All of X, as cvxpy constraints in x."""
        return self.region.constraints(self.variables.flat)

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.region)

    @cached_property
    def radius(self) -> float:
        """R, a proven bound on the norm of the points of X. Infinite if none is known."""
        return self.extent.radius(self.norm)

    @cached_property
    def psi_range(self) -> float:
        """P, the scale of psi(u) - min psi that rates are tuned to. An unbounded X is tuned as a unit ball."""
        if isinstance(self.potential, Entropy):
            return math.log(max(self.dim, 2))
        radius = self.radius if 0 < self.radius < math.inf else 1.0
        if isinstance(self.potential, RescaledSquares):
            return float(self.potential.curvatures.max()) * radius**2 / 2
        return (self.sigma if isinstance(self.potential, Symbolic) else 1.0) * radius**2 / 2

    @property
    def psi_smoothness(self) -> float:
        """The Lipschitz constant of grad psi on X (the paper's Assumption 2). Infinite if there is none."""
        if isinstance(self.potential, Entropy):
            floor = float(self.region.lower.min())
            return 1 / floor if floor > 0 else math.inf
        euclidean = isinstance(self.potential, HalfSquaredNorm) and (self.potential.order == 2 or self.dim == 1)
        return 1.0 if euclidean else math.inf

    @cached_property
    def parameters(self) -> ParameterWatch:
        """A copy, or a geometry that was loaded, has no Parameters of its own to watch."""
        return ParameterWatch()

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def reader(self, own_losses: bool = True) -> Reader:
        """For one loss. Without `own_losses`, no `ScalarLoss` stands in for an atom."""
        reader = Reader(self.variables, self.extent.span, self._memo)
        reader.allows_recourse = True
        reader.uses_own_losses = own_losses
        return reader

    def euclidean(self) -> "Geometry":
        """The same X with psi = half the squared 2-norm."""
        if isinstance(self.potential, HalfSquaredNorm) and self.norm == 2:
            return self
        base = self.region.base
        is_round = isinstance(base, Ball) and base.order == 2
        return self._with_psi(HalfSquaredNorm(base) if isinstance(base, Ball) and is_round else Projection(base), 1.0)

    @property
    def _can_rescale(self) -> bool:
        return type(self.potential) is HalfSquaredNorm and self.norm == 2

    @cached_property
    def _is_round(self) -> bool:
        """Whether psi is half the squared 2-norm, and X is no more than its ball or all of space."""
        return self._can_rescale and self.region.is_simple

    @cached_property
    def _is_wide(self) -> bool:
        """Whether a leader keeps only the columns that its losses use."""
        return self.dim > MAX_HESSIAN_DIMENSION and self._is_round

    def _with_dimension(self, dim: int) -> "Geometry":
        """Return a round geometry with this one's radius."""
        variables = Variables([Declaration((dim,))], is_list=False)
        psi = HalfSquaredNorm(Ball(dim, 2.0, self.region.base.radius))
        return Euclidean.restored(variables, psi, 1.0, 2.0, Constraints.none(dim))

    def _rescaled(self, scales: Array) -> "Geometry":
        """Return the same X with psi = half the sum of (scales * x)^2. The history must hold no multiple of psi."""
        assert isinstance(self.region.base, Ball)
        psi = RescaledSquares(self.region.base, scales)
        return self._with_psi(psi, float(psi.curvatures.min()))

    def _with_psi(self, psi: Potential, sigma: float) -> "Geometry":
        """`sigma` is psi's modulus in the 2-norm."""
        twin = copy.copy(self)
        twin.variables = self.variables
        twin.extent = self.extent
        twin.potential = psi
        twin.sigma = sigma
        twin.norm = 2.0
        twin.dual_norm = 2.0
        return twin

    def _on_region(self, region: Region) -> "Geometry":
        """Return the same psi on a part of X."""
        twin = copy.copy(self)
        twin.variables = self.variables
        twin.region = region
        # Measuring the part would take conic solves, and whatever bounds X bounds it too.
        twin.extent = self.extent
        return twin

    def __repr__(self) -> str:
        base = self.region.base
        parts = [f"n={self.dim}"]
        if isinstance(base, Simplex):
            parts += [f"floor={base.floor:g}"] * bool(base.floor)
        else:
            parts += [f"p={base.order:g}"] * isinstance(self, PNorm)
            parts += [f"radius={base.radius:g}"] * (base.radius < math.inf)
        return f"{type(self).__name__}({', '.join(parts + ['constrained'] * bool(self.region.extra))})"


class Euclidean(Geometry):
    """psi = half the squared 2-norm, on the ball of `radius` or on all of space, cut by `constraints`.

    >>> w, b = cp.Variable(2, nonneg=True), cp.Variable()
    >>> geometry = ftdrl.Euclidean([w, b], radius=5, constraints=[cp.sum(w) <= 1])
    >>> geometry.unpack(np.array([0.2, 0.3, -1.0]))
    [array([0.2, 0.3]), array(-1.)]
    """

    def __init__(self, x: Decision, radius: float | None = None, constraints: Iterable[cp.Constraint] = ()) -> None:
        self._define_on_ball(x, 2.0, radius, constraints)


class PNorm(Geometry):
    """psi = half the squared p-norm, 1 < p <= 2, on the p-ball of `radius` or on all of space.

    >>> geometry = ftdrl.PNorm(cp.Variable(10), p=1.5, radius=2)
    >>> geometry.sigma, geometry.radius
    (0.5, 2.0)
    """

    def __init__(
        self, x: Decision, p: float, radius: float | None = None, constraints: Iterable[cp.Constraint] = ()
    ) -> None:
        if not isinstance(p, Real) or not 1 < float(p) <= 2:
            raise FtdrlError(
                f"p must be above 1 and at most 2, not {p!r}: psi is not strongly convex otherwise. "
                "Near the 1-norm, try p = 1 + 1/ln n, or Entropic."
            )
        self._define_on_ball(x, float(p), radius, constraints)


class Entropic(Geometry):
    """psi = sum x ln x + ln n, on the simplex with every entry at least `floor`, cut by `constraints`.

    >>> ftdrl.FTDRL(ftdrl.Entropic(cp.Variable(4), floor=0.01)).decision
    array([0.25, 0.25, 0.25, 0.25])
    """

    def __init__(self, x: Decision, floor: float = 0.0, constraints: Iterable[cp.Constraint] = ()) -> None:
        variables = Variables.of(x)
        dim = variables.dim
        floor = arguments.positive("floor", floor, or_zero=True)
        if floor * dim >= 1:
            raise FtdrlError(f"floor must be below 1/n = {1 / dim:g}, or X is empty or one point; not {floor:g}.")
        self.as_written = written = AsWritten.of(base := Simplex(dim, floor), constraints)
        self._define(variables, Entropy(base), 1.0, 1.0, read_constraints(variables, written.constraints))
        self.parameters = ParameterWatch([*variables.listed, *written.constraints])
