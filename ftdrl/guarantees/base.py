"""What an algorithm declares, so that a run of it can be bounded and checked."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ftdrl import theory
from ftdrl.geometry import Geometry
from ftdrl.guarantees.trace import OVERRIDDEN
from ftdrl.guarantees.verdicts import Bound, NotApplicable
from ftdrl.losses.constants import Constants, relative_convexity
from ftdrl.numerics.arrays import Array
from ftdrl.solvers.objective import Objective

if TYPE_CHECKING:
    from ftdrl.guarantees.setting import Setting


class Steps(NamedTuple):
    """Lengths, the limits that a lemma puts on them, and their rounds."""

    lengths: Array
    limits: Array
    rounds: Array


class Solved(NamedTuple):
    """An objective of the run, the point chosen for it, that point's gap, and its modulus of strong convexity."""

    round: int
    objective: Objective
    x: Array
    gap: float
    modulus: float


@dataclass(frozen=True)
class AlgorithmGuarantee(ABC):
    """`theorem` and `step_lemma` are the paper's numbers. A baseline has neither, and takes Euclidean steps."""

    theorem: int | None = None
    step_lemma: int | None = None

    bound_name: ClassVar[str]
    # Whether the user sets the rate. If not, the losses must be strongly convex.
    takes_eta: ClassVar[bool] = True
    # Whether a round is a run of inner steps, which the trace then keeps.
    has_moves: ClassVar[bool] = False

    @property
    def is_baseline(self) -> bool:
        return self.theorem is None

    def stepping_geometry(self, geometry: Geometry) -> Geometry:
        """The geometry whose psi and norm the algorithm steps in."""
        return geometry

    def convexity(self, losses: Constants, geometry: Geometry) -> Array:
        """Each loss's strong convexity relative to that psi."""
        return relative_convexity(losses, geometry)

    def modulus(self, setting: "Setting", eta: float, received: int) -> float:
        """The strong convexity of one step's objective."""
        return setting.steps_in.sigma / eta

    def _bound(self, setting: "Setting") -> float:
        """For the gaps that one epoch really certified."""
        raise NotImplementedError

    def _stated(self, setting: "Setting") -> theory.Guarantee:
        """The theorem at the run's constants."""
        raise NotImplementedError

    def _gaps(self, setting: "Setting") -> tuple[Array, Array]:
        """The gaps that the theorem limits, and the round that each answers to."""
        raise NotImplementedError

    def steps(self, setting: "Setting") -> Steps:
        """Those of `step_lemma`."""
        raise NotImplementedError

    @abstractmethod
    def sampled(self, setting: "Setting", count: int) -> Iterator[Solved]:
        """Up to so many, evenly spread."""

    @abstractmethod
    def typical_rho(self, setting: "Setting", eta: float, steepest: float) -> float:
        """The theorem's rho in a typical round, for marking on a plot."""

    def derived_bound(self, setting: "Setting") -> Bound:
        try:
            _require_plain_objectives(setting)
            if np.isinf(setting.trace.losses).any():
                raise NotApplicable("no finite value was found for a loss at the point played")
            if np.isinf(setting.slopes).any():
                raise NotApplicable(setting.lipschitz_problem())
            total = float(sum(map(self._bound, setting.epochs())))
            if not total < math.inf:
                raise NotApplicable("a step has no finite certificate")
        except NotApplicable as reason:
            return Bound(self.bound_name, None, str(reason))
        return Bound(self.bound_name, total)

    def theorem_bound(self, setting: "Setting") -> Bound:
        name = "The paper's theorem" if self.is_baseline else f"Theorem {self.theorem}"
        try:
            return Bound(name, self.checked_theorem(setting).bound)
        except NotApplicable as reason:
            return Bound(name, None, str(reason))

    def checked_theorem(self, setting: "Setting") -> theory.Guarantee:
        """Raises NotApplicable with the first assumption that fails."""
        method = setting.method
        if self.is_baseline:
            raise NotApplicable("the paper proves nothing about its baselines")
        if method.doubling:
            raise NotApplicable("the paper only names the doubling trick")
        if not self.takes_eta and (not setting.gamma or setting.gamma < (method.gamma or 0.0)):
            modulus = "" if method.gamma is None else f"{method.gamma:g}-"
            raise NotApplicable(f"the losses are not {modulus}strongly convex relative to psi")
        _require_plain_objectives(setting)
        try:
            found = self._stated(setting)
        except OverflowError:
            raise NotApplicable("its constants overflow") from None
        batches = setting.trace.arriving()
        received = np.cumsum(batches)
        for gap, t in zip(*(column.tolist() for column in self._gaps(setting))):
            rho = found.rho(t + 1, int(received[t]), int(batches[t])) if callable(found.rho) else found.rho
            if not gap <= rho * (1 + 1e-12):
                raise NotApplicable(
                    f"the gap {gap:.3g} certified in round {t + 1} exceeds the theorem's rho, {rho:.3g}"
                )
        return found


def _require_plain_objectives(setting: "Setting") -> None:
    trace = setting.trace
    if (replaced := np.flatnonzero(trace.methods == OVERRIDDEN)).size:
        raise NotApplicable(f"the point played in round {replaced[0] + 1} is not the one that was certified")
    if setting.method.earlier_rounds:
        raise NotApplicable("the learner went on from an earlier run, and the bounds count from its first round")
    if setting.method.half_life is not None:
        raise NotApplicable("a half-life forgets old losses, and regret counts them all")
    if trace.hinted is not None and trace.hinted.any():
        raise NotApplicable(f"a hint was in the objective of the decision of round {trace.hinted.argmax() + 1}")


def constant_rate(setting: "Setting", etas: Array) -> float:
    if setting.method.eta is None or isinstance(setting.method.eta, str):
        raise NotApplicable("it assumes a constant rate, and this run used the anytime rate")
    if (etas != setting.method.eta).any():
        raise NotApplicable("it assumes a constant rate, and eta was changed during the run")
    return setting.method.eta


def spare_rate(setting: "Setting") -> float:
    """Where no rate was ever set, as every loss was constant, a proof may use any."""
    geometry = setting.steps_in
    return math.sqrt(geometry.sigma * geometry.psi_range) / (len(setting.trace) * (setting.slopes.max() or 1.0))
