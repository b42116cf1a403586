"""What the bounds need to know about a run besides its trace: the algorithm, and the losses' constants."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ftdrl.arrays import Array, Diagonal, norm
from ftdrl.exceptions import InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.geometry.bases import row_norms
from ftdrl.learners.base import Learner, psi_minimum
from ftdrl.learners.doubling import Doubling
from ftdrl.learners.leader import FTDL, FTDRL, LinearisedFTDRL
from ftdrl.learners.mirror import DMD, DMDRSC, DOGD, DOGDSC, SDMD, SDMDRSC
from ftdrl.learners.tolerance import describe_rho
from ftdrl.losses.constants import euclidean_convexity, relative_convexity, strong_convexity
from ftdrl.losses.loss import Loss
from ftdrl.losses.scalar import ABSOLUTE, LINEAR, SQUARE
from ftdrl.runs.trace import Trace

# A subclass comes before its parent.
ALGORITHMS: dict[str, type[Learner]] = {
    cls.__name__: cls for cls in (LinearisedFTDRL, FTDRL, FTDL, DMD, DMDRSC, SDMD, SDMDRSC, DOGD, DOGDSC)
}
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Method:
    """A learner's settings as plain data. `lipschitz` and `gamma` are the user's word, or None."""

    algorithm: str
    doubling: bool
    eta: float | None
    gamma: float | None
    lipschitz: float | None
    rho: str
    errors: str
    solver: str

    @classmethod
    def of(cls, learner: Learner) -> "Method":
        kind: Any = learner.algorithm if isinstance(learner, Doubling) else type(learner)
        return cls(
            algorithm=next(name for name, known in ALGORITHMS.items() if issubclass(kind, known)),
            doubling=isinstance(learner, Doubling),
            eta=getattr(learner, "eta", None),
            gamma=getattr(learner, "gamma", None),
            lipschitz=learner.lipschitz,
            rho=describe_rho(learner.rho),
            errors=str(learner.errors),
            solver=learner.solver,
        )

    @property
    def is_baseline(self) -> bool:
        return self.algorithm in ("DOGD", "DOGDSC")


@dataclass(frozen=True, eq=False)
class Setting:
    """A run with its losses, measured against the point `comparator`."""

    method: Method
    geometry: Geometry
    losses: list[Loss]
    trace: Trace
    comparator: Array

    def window(self, start: int, stop: int, comparator: Array) -> "Setting":
        part = replace(
            self, losses=self.losses[start:stop], trace=self.trace.window(start, stop), comparator=comparator
        )
        if self.method.algorithm not in ("FTDL", "DMDRSC", "SDMDRSC", "DOGDSC"):
            vars(part)["least_psi"] = self.least_psi
        vars(part)["lipschitz"] = self.lipschitz[start:stop]
        return part

    @cached_property
    def steps_in(self) -> Geometry:
        return ALGORITHMS[self.method.algorithm].stepping_geometry(self.geometry)

    @cached_property
    def least_psi(self) -> float:
        """A proven lower bound on psi over X."""
        return psi_minimum(self.steps_in).certificate.lower

    @cached_property
    def lipschitz(self) -> Array:
        """Each loss's Lipschitz constant on X: derived, or else the user's unless a gradient in the run refutes it."""
        constants = np.array([loss.lipschitz for loss in self.losses])
        declared, unknown = self.method.lipschitz, np.flatnonzero(np.isinf(constants))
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
        derived = np.array([self._derived_gamma(loss) for loss in self.losses])
        declared = self.method.gamma
        if declared is None:
            return float(derived.min())
        doubtful = np.flatnonzero(derived * _SLACK < declared)
        return float(derived.min()) if any(self._refutes(t, declared) for t in doubtful.tolist()) else declared

    @cached_property
    def modulus(self) -> float:
        """lambda: the strong convexity, in the norm, that every loss has."""
        return max(self.gamma * self.geometry.sigma, min(strong_convexity(loss, self.geometry) for loss in self.losses))

    def _derived_gamma(self, loss: Loss) -> float:
        return (euclidean_convexity if self.method.is_baseline else relative_convexity)(loss, self.geometry)

    def _refutes(self, t: int, gamma: float) -> bool:
        """Whether loss t is provably flatter than declared: by its form, or along a chord of the run."""
        loss, geometry = self.losses[t], self.geometry
        curved = [rows for rows in loss.terms if rows.kind is not LINEAR and rows.kind is not ABSOLUTE]
        free = geometry.dim - geometry.region.equalities[1].size
        # Too few rows leave a direction in which psi is all the curvature there is.
        flat = loss.formula is None and sum(rows.offset.size for rows in curved) < free
        if flat and not (self.method.is_baseline and loss.psi_weight):
            return True
        only_centred = loss.formula is None and all(r.kind is SQUARE and type(r.matrix) is Diagonal for r in curved)
        if only_centred and len(curved) == 1 and geometry.psi_smoothness == 1 and free == geometry.dim:
            return True
        played, other = self.trace.decisions[t], self.comparator
        values = np.array([loss.value(x, geometry.potential) for x in (played, other, (played + other) / 2)])
        psis = np.array([self.steps_in.potential.value(x) for x in (played, other, (played + other) / 2)])
        bulge = (values - gamma * psis) @ [0.5, 0.5, -1.0]
        return bool(bulge < -1e-10 * (np.abs(values).sum() + gamma * (np.abs(psis).sum() + 1)))
