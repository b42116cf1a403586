"""What the bounds need to know about a run besides its trace: the algorithm, and the losses' constants."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.exceptions import InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.geometry.bases import row_norms
from ftdrl.guarantees.base import AlgorithmGuarantee
from ftdrl.guarantees.trace import Trace
from ftdrl.guarantees.verdicts import Bound, NotApplicable
from ftdrl.losses.constants import strong_convexity
from ftdrl.losses.scalar import LINEAR
from ftdrl.losses.sequences import Losses
from ftdrl.numerics.arrays import Array, Diagonal, norm
from ftdrl.solvers.minimise import psi_minimum

ADAPTIVE = "adaptive"
# Begins the name of an algorithm that is not ftdrl's.
OWN = "your own "
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Method:
    """A learner's settings as plain data. `lipschitz` and `gamma` are the user's word, or None."""

    algorithm: str
    doubling: bool
    eta: float | str | None
    gamma: float | None
    lipschitz: float | None
    rho: str
    errors: str
    solver: str
    half_life: float | None = None
    # Played in the run that this one went on from.
    earlier_rounds: int = 0

    @property
    def is_own(self) -> bool:
        return self.algorithm.startswith(OWN)


@dataclass(frozen=True, eq=False)
class Setting:
    """A run with its losses, measured against the point `comparator`.

    `steps_in` is the geometry that the algorithm steps in, and `least_psi` gives a proven lower bound on its psi.
    """

    method: Method
    guarantee: AlgorithmGuarantee
    geometry: Geometry
    steps_in: Geometry
    least_psi: Callable[[], float]
    losses: Losses
    trace: Trace
    comparator: Array

    @classmethod
    def of(
        cls,
        method: Method,
        guarantee: AlgorithmGuarantee,
        geometry: Geometry,
        losses: Losses,
        trace: Trace,
        comparator: Array,
    ) -> "Setting":
        steps_in = guarantee.stepping_geometry(geometry)
        least_psi = cache(partial(_least_psi, steps_in))
        return cls(method, guarantee, geometry, steps_in, least_psi, losses, trace, comparator)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"least_psi": partial(_least_psi, self.steps_in)}

    def window(self, start: int, stop: int, comparator: Array) -> "Setting":
        part = replace(
            self, losses=self.losses.window(start, stop), trace=self.trace.window(start, stop), comparator=comparator
        )
        vars(part)["lipschitz"] = self.lipschitz[start:stop]
        return part

    def epochs(self) -> list["Setting"]:
        spans = self.trace.epoch_spans()
        return [self.window(*span, self.comparator) for span in spans] if len(spans) > 1 else [self]

    def bounds(self) -> tuple[Bound, Bound]:
        """For the gaps that were certified, and the paper's."""
        return self.guarantee.derived_bound(self), self.guarantee.theorem_bound(self)

    def gradient_bound(self) -> float:
        """G. A larger one than needed is valid too, and is what a declared constant set rho by."""
        if problem := self.lipschitz_problem():
            raise NotApplicable(problem)
        return max(float(self.lipschitz.max()), self.method.lipschitz or 0.0)

    @cached_property
    def lipschitz(self) -> Array:
        """Each loss's Lipschitz constant on X: derived, or else the user's unless a gradient in the run refutes it."""
        constants = self.losses.constants().lipschitz.copy()
        declared = self.method.lipschitz
        unknown = np.flatnonzero(np.isinf(constants))
        if declared is not None and all(self._slope(t) <= declared * _SLACK for t in unknown.tolist()):
            constants[unknown] = declared
        return constants

    def _slope(self, t: int) -> float:
        try:
            gradient = self.losses[t].subgradient(self.trace.decisions[t], self.geometry.potential)
        except InvalidLoss:
            return math.inf
        return norm(gradient, self.geometry.dual_norm)

    def lipschitz_problem(self) -> str | None:
        unknown = np.flatnonzero(np.isinf(self.lipschitz))
        if not unknown.size:
            return None
        if self.method.lipschitz is not None:
            return f"a gradient in the run is steeper than the declared lipschitz = {self.method.lipschitz:g}"
        remedy = "give X a radius" if self.geometry.radius == math.inf else "keep X off the edge of its domain"
        return (
            f"the loss of round {unknown[0] + 1} has no known Lipschitz constant on X; "
            f"{remedy}, or give the learner or the Problem a lipschitz"
        )

    @cached_property
    def slopes(self) -> Array:
        """G_t in the derived bounds. A learner that sees only gradients is charged only for those."""
        gradients = self.trace.gradients
        return self.lipschitz if gradients is None else row_norms(gradients, self.steps_in.dual_norm)

    @cached_property
    def gamma(self) -> float:
        """The strong convexity, relative to the psi that is stepped in, that every loss has. Zero if unknown."""
        derived = self.guarantee.convexity(self.losses.constants(), self.geometry)
        declared = self.method.gamma
        if declared is None:
            return float(derived.min())
        doubtful = np.flatnonzero(derived * _SLACK < declared)
        return float(derived.min()) if any(self._refutes(t, declared) for t in doubtful.tolist()) else declared

    @cached_property
    def modulus(self) -> float:
        """lambda: the strong convexity, in the norm, that every loss has."""
        derived = float(strong_convexity(self.losses.constants(), self.geometry).min())
        return max(self.gamma * self.geometry.sigma, derived)

    def _refutes(self, t: int, gamma: float) -> bool:
        """Whether loss t is provably flatter than declared: by its form, or along a chord of the run."""
        loss = self.losses[t]
        geometry = self.geometry
        curved = [rows for rows in loss.terms if rows.kind is not LINEAR and rows.kind is not ABSOLUTE]
        free = geometry.dim - geometry.region.equalities[1].size
        # Too few rows leave a direction in which psi is all the curvature there is.
        flat = loss.formula is None and sum(rows.offset.size for rows in curved) < free
        if flat and not (self.guarantee.is_baseline and loss.psi_weight):
            return True
        only_centred = loss.formula is None and all(r.kind is SQUARE and type(r.matrix) is Diagonal for r in curved)
        if only_centred and len(curved) == 1 and geometry.psi_smoothness == 1 and free == geometry.dim:
            return True
        played = self.trace.decisions[t]
        other = self.comparator
        values = np.array([loss.value(x, geometry.potential) for x in (played, other, (played + other) / 2)])
        psis = np.array([self.steps_in.potential.value(x) for x in (played, other, (played + other) / 2)])
        bulge = (values - gamma * psis) @ [0.5, 0.5, -1.0]
        return bool(bulge < -1e-10 * (np.abs(values).sum() + gamma * (np.abs(psis).sum() + 1)))


def _least_psi(geometry: Geometry) -> float:
    return psi_minimum(geometry).certificate.lower
